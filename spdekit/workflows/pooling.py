"""Summaries of a mixture of several fits. Quantiles come from the mixed distribution function."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from spdekit.common.arrays import Floats, Ints
from spdekit.design.table import Table
from spdekit.families import Gaussian, LogNormal
from spdekit.families.links import LINKS, Link
from spdekit.posterior.marginal import SCORES, Marginal
from spdekit.posterior.marginals.components import COLUMNS, Components, probabilities, skewed
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.observations.predictive import Predictive, observation_summary, with_normal_noise
from spdekit.posterior.predict import prediction
from spdekit.posterior.predict.targets import Chunk, Tally, Target


@dataclass(frozen=True, eq=False)
class Member:
    """One fit's answer for r quantities: its summary (r, 5), and ``cdf(y, rows)`` for one y in each of those rows."""

    summary: Floats
    cdf: Callable[[Floats, Ints], Floats]

    def take(self, kept: Ints) -> Member:
        return Member(self.summary[kept], lambda y, rows: self.cdf(y, kept[rows]))


def _cdf(eta: Components, link: Link, multiple: Floats, y: Floats, rows: Ints) -> Floats:
    bends = eta.bends[rows, None]
    with np.errstate(all="ignore"):
        at = link.forward(y / multiple[rows])
        at = np.where(np.isnan(at), np.where(y > 0, np.inf, -np.inf), at)  # beyond the range of this fit's link
        z = np.clip(np.nan_to_num((at[:, None] - eta.means[rows]) / eta.sds[rows], nan=50), -50, 50)
    if bends.any():
        t = 2 * bends + 2 * (z - skewed(0.0, bends)) / (skewed(1.0, bends) - skewed(-1.0, bends))  # z + b √(z² + 4)
        z = (t - bends * np.sqrt(t**2 + 4 * (1 - bends**2))) / (1 - bends**2)
    return ndtr(z) @ eta.weights


def member(eta: Components, probs: Floats, link: Link = LINKS["identity"], multiple: Any = 1.0) -> Member:
    """The distribution of `multiple` times the inverse link of η."""
    multiple = np.broadcast_to(np.ravel(multiple), len(eta.means))
    return Member(eta.summary(probs, link) * multiple[:, None], partial(_cdf, eta, link, multiple))


def pool(members: Sequence[Member], weights: Floats, probs: Floats, whole: bool = False) -> Floats:
    """The mixture's mean, sd and quantiles. With `whole`, the quantities are counts."""
    from scipy.optimize.elementwise import find_root

    summaries = np.stack([one.summary for one in members], axis=-1)
    with np.errstate(invalid="ignore", over="ignore"):
        mean = summaries[:, 0] @ weights
        sd = np.sqrt(((summaries[:, 0] - mean[:, None]) ** 2 + summaries[:, 1] ** 2) @ weights)

    def excess(y: Floats, rows: Ints, prob: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return weights @ np.array([one.cdf(y, rows) for one in members]) - prob

    # A mixture's quantile lies between the least and the greatest of its members'.
    least, greatest = summaries[:, 2:].min(axis=-1), summaries[:, 2:].max(axis=-1)
    rows, which = np.nonzero((least < greatest) & np.isfinite(greatest))
    low, high, prob = least[rows, which], greatest[rows, which], probs[which]
    if whole:
        while len(at := np.flatnonzero(high - low > 1e-12 * high)):
            middle = np.floor((low[at] + high[at]) / 2)
            enough = excess(middle, rows[at], prob[at]) >= 0
            low[at], high[at] = np.where(enough, low[at], middle + 1), np.where(enough, middle, high[at])
    elif len(rows):
        tolerances = {"fatol": 1e-5 * probs.min(), "xrtol": 1e-12}
        found = find_root(excess, (low, high), args=(rows, prob), tolerances=tolerances)
        # With no change of sign the quantile is an end, to rounding or because of an atom at zero.
        high = np.where(found.status == -1, np.where(found.f_bracket[0] >= 0, low, high), found.x)
    greatest[rows, which] = high
    return np.column_stack([mean, np.where(np.isinf(mean), np.inf, sd), greatest])


def pool_marginals(marginals: Sequence[Marginal], weights: Floats) -> Marginal:
    if marginals[0].name.endswith(".angle"):  # directions 180° apart are the same
        centre = marginals[int(np.argmax(weights))].ppf(0.5)
        marginals = [Marginal(m.name, m._x + 180 * np.round((centre - m.ppf(0.5)) / 180)) for m in marginals]
    x = np.unique(np.concatenate([marginal._x for marginal in marginals]))
    below, above = np.zeros((2, len(x)))
    for weight, marginal in zip(weights, marginals, strict=True):
        scores = np.interp(x, marginal._x, SCORES)
        below, above = below + weight * ndtr(scores), above + weight * ndtr(-scores)
    return Marginal(marginals[0].name, np.interp(SCORES, np.where(below < 0.5, ndtri(below), -ndtri(above)), x))


class _InStep(Target):
    """A target whose chunks have a set length, so that all fits answer for the same rows at a time."""

    def __init__(self, rows: int, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._rows = rows

    def tables(self, rows: int) -> Iterator[tuple[Any, Table]]:
        return super().tables(self._rows)


def _predicted(posterior: Posterior, target: Target, chunk: Chunk, eta: Components, probs: Floats) -> Member:
    if target.scale == "link":
        return member(eta, probs)
    family, hyper = target.family, prediction.family_hyper(posterior, target.key)
    if target.scale == "response":
        shift, multiple = family._mean_form(**hyper, **chunk.columns)
        return member(eta.shifted(shift), probs, family._link, multiple)
    if type(family) in (Gaussian, LogNormal) and not eta.bends.any():
        return member(with_normal_noise(eta, hyper, chunk.columns)[0], probs, family._link)
    predictive = Predictive(family, eta, hyper, chunk.columns, 3.3 + max(ndtri(probs[-1]), 2))
    return Member(observation_summary(family, eta, hyper, chunk.columns, probs), predictive.cdf)


def predict(posteriors: Sequence[Posterior], weights: Floats, question: tuple[Any, ...], level: float) -> Any:
    """`question` is (new, scale, terms, part). A row that any fit cannot predict is NaN."""
    probs = probabilities(level)
    width = sum(len(p.weights) for p in posteriors) + max(p.specification.design.n_fixed for p in posteriors) + 8
    rows = max(2_000_000 // width, 100)
    targets = [_InStep(rows, posterior.specification, *question) for posterior in posteriors]
    # These are never run to their end, where each would give its own warning.
    streams = [prediction.marginals(*pair) for pair in zip(posteriors, targets, strict=True)]
    first, tallies = targets[0], [Tally() for _ in targets]
    whole = first.scale == "observation" and first.family._discrete
    result, answered = np.full((len(COLUMNS), first.size), np.nan), np.zeros(len(targets))
    for _ in range(0, first.size, rows):
        answers = [next(stream) for stream in streams]
        positions = np.concatenate([chunk.positions for chunk, _ in answers])
        positions, counts = np.unique(positions, return_counts=True)
        common, members = positions[counts == len(answers)], []
        for k, (chunk, eta) in enumerate(answers):
            tallies[k].add(chunk)
            answered[k] += len(chunk.positions)
            own = _predicted(posteriors[k], targets[k], chunk, eta, probs)
            members.append(own.take(np.searchsorted(chunk.positions, common)))
        result[:, common] = pool(members, weights, probs, whole).T
    tallies[int(np.argmin(answered))].warn()
    prediction.warn_if_wild(result, first, level)
    attrs = {"source": "spdekit", "response": first.predictor.formula.response.text, "scale": first.scale}
    return first.wrap(dict(zip(COLUMNS, result, strict=True)), {**attrs, "level": level, "models": len(posteriors)})
