"""Summaries of a mixture of several fits. Quantiles come from the mixed distribution function."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spdekit.common.arrays import Floats, Ints
from spdekit.design.table import Table
from spdekit.posterior.marginals.components import COLUMNS, Components, probabilities
from spdekit.posterior.marginals.mixing import mixture_quantiles
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.observations.means import GeneralMean, LinkedMean, mean_of
from spdekit.posterior.observations.predictive import Predictive, observation_summary, with_normal_noise
from spdekit.posterior.predict import prediction
from spdekit.posterior.predict.targets import Chunk, Tally, Target

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Member:
    """One fit's answer for r quantities: its summary (r, 5), and ``cdf(y, rows)`` for one y in each of those rows."""

    summary: Floats
    cdf: Callable[[Floats, Ints], Floats]

    def take(self, kept: Ints) -> Member:
        return Member(self.summary[kept], lambda y, rows: self.cdf(y, kept[rows]))


def member(quantity: LinkedMean | GeneralMean, probs: Floats) -> Member:
    return Member(quantity.summary(probs), lambda y, rows: 1 - quantity.take(rows).tail(y, 1))


def pool(members: Sequence[Member], weights: Floats, probs: Floats, whole: bool = False) -> Floats:
    """The mixture's mean, sd and quantiles. With `whole`, the quantities are counts."""
    summaries = np.stack([one.summary for one in members], axis=-1)
    with np.errstate(invalid="ignore", over="ignore"):
        mean = summaries[:, 0] @ weights
        sd = np.sqrt(((summaries[:, 0] - mean[:, None]) ** 2 + summaries[:, 1] ** 2) @ weights)

    def cdf(y: Floats, rows: Ints) -> Floats:
        return weights @ np.array([one.cdf(y, rows) for one in members])

    quantiles = mixture_quantiles(cdf, summaries[:, 2:], probs, whole)
    return np.column_stack([mean, np.where(np.isinf(mean), np.inf, sd), quantiles])


class _InStep(Target):
    """A target whose chunks have a set length, so that all fits answer for the same rows at a time."""

    def __init__(self, rows: int, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._rows = rows

    def tables(self, rows: int) -> Iterator[tuple[Ints, Table]]:
        return super().tables(self._rows)


def _predicted(
    posterior: Posterior, target: Target, chunk: Chunk, eta: Components, scale: str, probs: Floats
) -> Member:
    if scale == "link":
        return member(LinkedMean(eta), probs)
    likelihood, hyper = target.likelihood, prediction.family_hyper(posterior, target.key)
    if scale == "response":
        return member(mean_of(likelihood, eta, hyper, chunk.columns), probs)
    if likelihood.has_normal_noise and not eta.bends.any():
        return member(with_normal_noise(likelihood, eta, hyper, chunk.columns)[0], probs)
    predictive = Predictive(likelihood, eta, hyper, chunk.columns, 3.3 + max(ndtri(probs.max()), 2))
    return Member(observation_summary(likelihood, eta, hyper, chunk.columns, probs), predictive.cdf)


def predict(
    posteriors: Sequence[Posterior], weights: Floats, question: tuple[Any, ...], level: float
) -> pd.DataFrame | xr.Dataset:
    """`question` is (new, scale, terms, part). A row that any fit cannot predict is NaN."""
    probs = probabilities(level)
    width = sum(len(p.weights) for p in posteriors) + max(p.specification.design.n_fixed for p in posteriors) + 8
    rows = max(2_000_000 // width, 100)
    targets = [_InStep(rows, posterior.specification, *question) for posterior in posteriors]
    # Each generator would warn of unpredicted rows at its end. None is run that far, and one warning is given below.
    streams = [prediction.marginals(*pair) for pair in zip(posteriors, targets, strict=True)]
    first, tallies = targets[0], [Tally() for _ in targets]
    result, answered, n_far = np.full((len(COLUMNS), first.size), np.nan), np.zeros(len(targets)), 0

    def pooled(answers: Sequence[tuple[Chunk, Components]], common: Ints, scale: str, probs: Floats) -> Floats:
        members = [
            _predicted(posterior, target, chunk, eta, scale, probs).take(np.searchsorted(chunk.positions, common))
            for posterior, target, (chunk, eta) in zip(posteriors, targets, answers, strict=True)
        ]
        return pool(members, weights, probs, scale == "observation" and first.likelihood.discrete)

    for _ in range(0, first.size, rows):
        answers = [next(stream) for stream in streams]
        positions = np.concatenate([chunk.positions for chunk, _ in answers])
        positions, counts = np.unique(positions, return_counts=True)
        common = positions[counts == len(answers)]
        for k, (chunk, _) in enumerate(answers):
            tallies[k].add(chunk)
            answered[k] += len(chunk.positions)
        summary, far = prediction.judged_rows(partial(pooled, answers, common), first, probs)
        result[:, common], n_far = summary.T, n_far + int(far.sum())
    tallies[int(np.argmin(answered))].warn()
    prediction.warn_of_far_rows(n_far, first)
    attrs = {"source": "spdekit", "response": first.predictor.formula.response.text, "scale": first.scale}
    return first.wrap(dict(zip(COLUMNS, result, strict=True)), {**attrs, "level": level, "models": len(posteriors)})
