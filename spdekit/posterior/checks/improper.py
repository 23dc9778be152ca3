"""Posteriors that are improper, or that only a vague prior of the fixed effects makes proper.

These checks read the prior and the data alone, so they can also explain why a fit failed.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from spdekit.assembly.specification import Specification
from spdekit.common.arrays import Bools, Floats
from spdekit.errors import FitError, listing
from spdekit.posterior.checks.findings import Finding
from spdekit.posterior.checks.flat import Candidates, has_flat_prior
from spdekit.posterior.checks.naming import coefficient_names, level_names, row_names
from spdekit.posterior.checks.separation import FIRM_SD, informative_rows, sides
from spdekit.posterior.checks.typical import typical_hyper
from spdekit.posterior.mixture import Posterior

NEGLIGIBLE = 2e-5  # share of a direction's largest move, below which a term has no part in it

_PROPER = (
    "Give it a proper prior: sk.AR1 in place of a random walk, sk.Matern2D in place of sk.RW2D, and sk.Leroux in place "
    "of an areal model that has no constraint. The second factor of a product has none unless you give it "
    "constraint=True, which removes its free level."
)


@dataclass(frozen=True, eq=False)
class Direction:
    """A direction x of the latent field. `moves` is its size at each value of an effect, on the scale of η."""

    specification: Specification
    A: sp.csr_array
    x: Floats
    moves: Floats

    @cached_property
    def _b(self) -> Floats:
        return self.x[self.specification.design.n_random :]

    @cached_property
    def _X(self) -> Floats:
        return self.A[:, self.specification.design.n_random :].toarray()

    @cached_property
    def _fixed_move(self) -> float:
        return float(np.abs(self._X @ self._b).max())

    @cached_property
    def _largest(self) -> float:
        return max(self.moves.max(), self._fixed_move)

    @cached_property
    def effects(self) -> list[str]:
        slices = self.specification.design.slices
        return [name for name, at in slices.items() if self.moves[at].max() > 1e-3 * self._largest]

    @cached_property
    def coefficients(self) -> list[str]:
        moved = self._fixed_move > NEGLIGIBLE * self._largest
        return coefficient_names(self.specification, self._X, self._b) if moved else []

    @cached_property
    def _prior_sd(self) -> float:
        """How many times x the prior of the fixed effects allows, in units of the spread of η."""
        problem = self.specification.problem
        prior, working = problem.blocks[-1].field, problem.guess - problem.offset
        unit = max(np.std(working[p.rows]) or 1.0 if p.likelihood.has_units else 1.0 for p in problem.likelihoods)
        precision = self._b @ (prior.pattern.matrix(prior.values(np.empty(0))) @ self._b)
        return 1 / (unit * np.sqrt(max(precision, 1e-200)))

    @property
    def firm(self) -> bool:
        """Whether the prior of the fixed effects keeps all moves in this direction small."""
        return self._prior_sd * self._largest < FIRM_SD

    @property
    def improper(self) -> bool:
        """Whether no fixed effect with a proper prior has a part in it."""
        return not self.coefficients or self._prior_sd * self._fixed_move > 1e4

    @property
    def verdict(self) -> str:
        if self.improper:
            return "Nothing else bounds it, so the posterior is improper."
        return (
            f"The posterior would be improper but for the prior of {listing(self.coefficients)}, which moves with it."
        )

    def where(self, chosen: Bools) -> str:
        """The effects that move, each with its levels among the `chosen` latent values."""
        slices = self.specification.design.slices
        named = [name for name in self.effects if chosen[slices[name]].any()] or self.effects
        return " and ".join(level_names(self.specification, name, chosen[slices[name]]) for name in named)


def _touched(A: sp.csr_array) -> Bools:
    return np.bincount(A.indices[A.data != 0], minlength=A.shape[1]) > 0


def _without_data(directions: list[Direction]) -> Finding | None:
    """Directions that move no fitted row: a level with too few data, or terms that can stand in for each other."""
    if not (directions := [one for one in directions if one.effects and not one.firm]):
        return None
    touched = _touched(directions[0].A)
    # Terms that only trade with each other move the levels without data no further than those with data.
    loose = [one.moves > max(1.5 * one.moves[touched].max(), 1e-3 * one.moves.max()) for one in directions]
    one = directions[int(np.argmax([values.any() for values in loose]))]
    if (lacking := np.logical_or.reduce(loose)).any():
        where, cause = one.where(lacking), "there are too few data there to fix that"
        if where in one.effects and one.moves[touched].max() < 1e-3 * one.moves.max():
            cause = "no observation depends on that, as none does on the spatial part of BYM or BYM2 alone"
        problem = f"The prior of {where} is flat in a level or slope, and {cause}. {one.verdict}"
        return Finding("improper", ", ".join(one.effects), True, problem, _PROPER)
    problem = (
        f"The data cannot tell {listing([*one.effects, *one.coefficients])} apart: the prior of "
        f"{' and '.join(one.effects)} is flat in a level or slope that the rest can take back. {one.verdict} Only the "
        "sum of these terms has a meaning."
    )
    remedy = "Drop the term that repeats another. For the intercept, start the formula's right side with 0 +."
    return Finding("improper", ", ".join(one.effects), bool(one.improper), problem, remedy)


def _one_sided(one: Direction, side: Floats, informative: Bools) -> Finding:
    """A direction in which the likelihood only rises."""
    move, separated = side[informative] * (one.A @ one.x), informative.copy()
    separated[informative] = own = move > min(0.01 * move.max(), 0.1)
    cause = "is zero" if (side[separated] < 0).all() else "is predicted perfectly"
    terms = one.where(_touched(one.A[np.flatnonzero(own)])) if one.effects else listing(one.coefficients)
    problem = (
        f"The prior of {terms} is flat in a level or slope that can set apart {separated.sum():,} rows, in all of "
        f"which the response {cause} ({row_names(one.specification, separated)}). With such separation the data bound "
        f"it on one side only. {one.verdict}"
    )
    remedy = _PROPER if one.effects else "State what is plausible with fixed=sk.priors.Normal(mean, sd)."
    return Finding("improper", ", ".join(one.effects or one.coefficients), True, problem, remedy)


def _findings(specification: Specification, h: Floats) -> Iterator[tuple[Finding, bool]]:
    """Each finding, and whether it concerns an effect and not only fixed terms."""
    problem, informative = specification.problem, informative_rows(specification)
    if not informative.any():
        return
    A, side = problem.design(h), sides(problem)
    A = A if informative.all() else A[np.flatnonzero(informative)]
    candidates = Candidates(problem, A)

    def direction(x: Floats) -> Direction:
        return Direction(specification, A, x, np.abs(x) * candidates.sizes)

    if finding := _without_data([direction(x) for x in candidates.unseen()]):
        # Some of those directions may need no fixed effect, and then not even a vague prior bounds them.
        alone = Candidates(problem, A, with_fixed=False).unseen()
        yield _without_data([direction(x) for x in alone]) or finding, True
    x = candidates.separating(side[informative]) if side[informative].any() else None
    if x is not None and not (one := direction(x)).firm:
        yield _one_sided(one, side, informative), bool(one.effects)


def effects(posterior: Posterior) -> Iterator[Finding]:
    """Flat directions of the effects. Those of fixed terms alone are left to `separation.fixed_effects`."""
    if any(map(has_flat_prior, posterior.problem.blocks[:-1])):
        found = _findings(posterior.specification, typical_hyper(posterior))
        yield from (finding for finding, of_effect in found if of_effect)


@contextmanager
def naming_improper(specification: Specification) -> Iterator[None]:
    """If fitting fails within the block and a flat direction explains that, the error names it."""
    try:
        yield
    except FitError as error:
        problem = specification.problem
        start = problem.hyper.natural(problem.hyper.start)
        found = _findings(specification, start) if any(map(has_flat_prior, problem.blocks)) else ()
        if causes := [f"{finding.problem} {finding.remedy}" for finding, _ in found if finding.serious]:
            raise FitError(f"The fit failed. {' '.join(causes)}") from error
        raise
