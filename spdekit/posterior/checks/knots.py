"""Random walks whose knots are too far apart for the data that lie between them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats, Ints
from spdekit.latent.supports.knots import MOST_KNOTS, Knots
from spdekit.linalg.products import row_quadratics
from spdekit.posterior.checks.findings import Finding, rounded
from spdekit.posterior.checks.typical import Residuals
from spdekit.posterior.mixture import Posterior

# Variance that is left out, as a share of the posterior variance of η. A half would widen intervals by a fifth.
NOTABLE, MISLEADING = 0.2, 0.5
SURE = 5.0  # standard errors


@dataclass(frozen=True, eq=False)
class Interpolated:
    """Where the observations lie among the knots of one factor of an effect.

    Attributes
    ----------
    knots, stride
        As `Support.strides` gives them.
    rows, left, share
        The observations that rest on one knot or two neighbours, the first of those, and the way from it to the next.
    owner, base, weights
        For each entry of the design matrix in those rows: its place among `rows`, the latent value that it would have
        at the first knot, and its weight.
    """

    knots: Knots
    stride: int
    rows: Ints
    left: Ints
    share: Floats
    owner: Ints
    base: Ints
    weights: Floats

    @classmethod
    def of(cls, A: sp.csr_array, columns: slice, knots: Knots, stride: int) -> Interpolated:
        own = (A.indices >= columns.start) & (A.indices < columns.stop) & (A.data != 0)
        row, column, weights = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))[own], A.indices[own], A.data[own]
        level = (column - columns.start) // stride % knots.size
        rows, first, owner = np.unique(row, return_index=True, return_inverse=True)
        left, right = np.minimum.reduceat(level, first), np.maximum.reduceat(level, first)
        share = np.bincount(owner, np.abs(weights) * (level > left[owner])) / np.bincount(owner, np.abs(weights))
        at_end, simple = left == knots.size - 1, right - left <= 1
        kept = simple[owner]
        places = rows[simple], (left - at_end)[simple], (share + at_end)[simple]
        return cls(
            knots, stride, *places, (np.cumsum(simple) - 1)[owner[kept]], (column - level * stride)[kept], weights[kept]
        )

    def expected(self, posterior: Posterior) -> float:
        """The mean variance that interpolation leaves out, judged by how much the fitted walk changes at its knots."""
        levels, weights = (part[self.owner] for part in self.knots.left_out(self.left, self.share))
        entries = np.repeat(self.owner, levels.shape[1]), (self.base[:, None] + self.stride * levels).ravel()
        D = sp.csr_array(((self.weights[:, None] * weights).ravel(), entries), (len(self.rows), posterior.problem.n))
        k = posterior.central
        variances, lacking = row_quadratics(posterior.system.pattern, posterior.covariances[:, [k]], D)
        return float(np.mean((D @ posterior.means[:, k]) ** 2 + np.where(lacking, 0, variances[:, 0])))

    def observed(self, residuals: Residuals) -> float:
        """The variance that the residuals at neighbouring values have in common; zero unless that is beyond chance.

        A walk that cannot follow a short cycle at all takes it for noise and looks smooth, which `expected` misses.
        """
        size = np.bincount(self.owner, self.weights)
        place = np.unique(self.left + self.share.round(9), return_inverse=True)[1]
        scores = np.bincount(place, size * residuals.scores[self.rows])
        precisions = np.bincount(place, size**2 * residuals.precisions[self.rows])
        products = scores[1:] * scores[:-1]
        if products.sum() <= SURE * np.linalg.norm(products):
            return 0.0
        return float(products.sum() / (precisions[1:] @ precisions[:-1]) * np.mean(size**2))


def _numbering(posterior: Posterior, name: str) -> str:
    """What else changes when an effect is given ``values=``, if one of its terms has ``index=``."""
    specification = posterior.specification
    calls = (call for part in specification.parts.values() for call in part.formula.calls)
    terms = dict.fromkeys(call.text for call in calls if call.direct and specification.design.source(call.name) == name)
    if not terms:
        return ""
    return (
        f" Once the knots are given, index= and group= count them from 0. So write {' and '.join(terms)} with plain "
        "arguments, or replace the walk's column by the position of each row's nearest knot."
    )


def _remedy(knots: Knots, numbering: str) -> str:
    """`numbering` follows any advice to give ``values=``."""
    column = knots.names.name if knots.learnt else "the same column"
    if knots.order == 1 and not knots.cyclic:
        advice = "Give it a knot at each value of its column, with values=sorted(set(column))."
        return f"{advice} The fit will take longer.{numbering}"
    if (count := min(max(10 * knots.size, knots.values_between), MOST_KNOTS[knots.order])) < 2 * knots.size:
        return f"It cannot take many more knots. Add an sk.AR1 of {column} for the short-lived variation."
    first, last = knots.known[0], knots.known[-1]
    last = first + knots.period * (1 - 1 / count) if knots.cyclic else last
    if knots.clock.origin is None:
        return f"Give it more knots, with values=numpy.linspace({float(first)!r}, {float(last)!r}, {count}).{numbering}"
    start, end = (knots.clock.date(time) for time in (first, last))
    return f"Give it more knots, with values=pandas.date_range('{start}', '{end}', periods={count}).{numbering}"


def _walks(posterior: Posterior, chosen_only: bool) -> Iterator[tuple[str, Knots, int]]:
    """Each walk that may have data between its knots, with its effect's name and its stride."""
    for name, support in posterior.specification.design.supports.items():
        for factor, stride in support.strides():
            knots = factor.knots
            if knots is not None and (knots.values_between if knots.learnt else not chosen_only):
                yield name, knots, stride


def spacing(posterior: Posterior, chosen_only: bool = False) -> Iterator[Finding]:
    """Knots that the user gave are part of the stated model, so only those that a default chose can be serious."""
    if not (walks := list(_walks(posterior, chosen_only))):
        return
    residuals = Residuals.of(posterior)
    for name, knots, stride in walks:
        data = Interpolated.of(residuals.A, posterior.specification.design.slices[name], knots, stride)
        if not (data.share % 1).any():
            continue
        missed, held = max(data.expected(posterior), data.observed(residuals)), residuals.variances[data.rows].mean()
        if missed > NOTABLE * held:
            yield Finding(
                "knots",
                name,
                bool(knots.learnt and missed > MISLEADING * held),
                f"{name} is taken to be straight between its {knots.size:,} knots, but it varies there with an sd of "
                f"about {rounded(np.sqrt(missed), 2)}, beside a posterior sd of {rounded(np.sqrt(held), 2)}. That "
                "variation is taken for noise, and the intervals are too short.",
                _remedy(knots, _numbering(posterior, name) if knots.learnt else ""),
            )
