"""Summaries of the linear predictor, the mean or a new observation, exact given the points in θ."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spdekit.common.arrays import Bools, Floats
from spdekit.common.options import worded
from spdekit.hyper.parameter import by_name
from spdekit.linalg import blas_threads
from spdekit.linalg.products import pairs
from spdekit.posterior.far_tails import USUAL, judged, warn_of_far_tail
from spdekit.posterior.marginals.components import COLUMNS, Components, probabilities
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.observations.means import mean_of
from spdekit.posterior.observations.predictive import observation_summary
from spdekit.posterior.predict.targets import Chunk, Tally, Target

if TYPE_CHECKING:
    import xarray as xr

WIDEST_ROW = 64  # a wider row, such as an area average, would make the factor dense, so it is solved for


def rows_at_once(posterior: Posterior) -> int:
    """How many rows' marginals to hold at a time."""
    return max(2_000_000 // (len(posterior.weights) + posterior.specification.design.n_fixed + 8), 100)


def _chunks(posterior: Posterior, target: Target) -> Iterator[Chunk]:
    for positions, table in target.tables(rows_at_once(posterior)):
        yield target.chunk(posterior.specification, positions, table)


def covering(posterior: Posterior, target: Target) -> Posterior:
    """The posterior, widened to hold the covariances that the target's rows need.

    Widening means factorising again at every point. For up to 100 rows it is cheaper to solve for each one instead.
    """
    found, count, n = [], 0, posterior.problem.n
    for chunk in _chunks(posterior, target):
        narrow = np.diff(chunk.A.base.indptr) <= WIDEST_ROW + posterior.specification.design.n_fixed
        lacking = np.flatnonzero(posterior.lacking(chunk.A) & narrow)
        rows, columns = pairs(chunk.A.base[lacking])
        found.append(rows.astype(np.int64) * n + columns)
        count += len(lacking)
    return posterior if count <= 100 else posterior.widened(np.divmod(np.unique(np.concatenate(found)), n))


def marginals(posterior: Posterior, target: Target, faults: Tally | None = None) -> Iterator[tuple[Chunk, Components]]:
    """The marginals of η for each chunk of the target.

    Rows that have none are counted in `faults`, or without it give one warning at the end.
    """
    posterior = posterior.extended(target.design(posterior.specification))
    tally, covered = faults or Tally(), False
    for chunk in _chunks(posterior, target):
        if not covered and posterior.lacking(chunk.A).any():
            posterior, covered = covering(posterior, target), True
        tally.add(chunk)
        yield chunk, posterior.components(chunk.A, chunk.offset)
    if faults is None:
        tally.warn()


def family_hyper(posterior: Posterior, key: str) -> dict[str, Floats]:
    """The hyperparameters of a likelihood, with the points in θ on the last axis."""
    hyper = posterior.specification.hyper
    return by_name(hyper.owners[key], posterior.h[hyper.slots[key]])


def judged_rows(summarise: Callable[[str, Floats], Floats], target: Target, probs: Floats) -> tuple[Floats, Bools]:
    """``summarise(scale, probs)`` on the target's scale, and in which rows a far tail drives the mean.

    A new observation has the mean that the response scale has, and is judged there. Its own interval can mislead: that
    of a rare count has no length.
    """
    if target.scale != "observation" or target.likelihood.is_additive:
        return judged(partial(summarise, target.scale), probs)
    return summarise("observation", probs), judged(partial(summarise, "response"), USUAL)[1]


def _summary(posterior: Posterior, target: Target, chunk: Chunk, eta: Components, scale: str, probs: Floats) -> Floats:
    if scale == "link":
        return eta.summary(probs)
    hyper = family_hyper(posterior, target.key)
    if scale == "observation":
        return observation_summary(target.likelihood, eta, hyper, chunk.columns, probs)
    return mean_of(target.likelihood, eta, hyper, chunk.columns).summary(probs)


def summaries(posterior: Posterior, target: Target, level: float, tally: Tally | None = None) -> tuple[Floats, int]:
    """A row for each of `COLUMNS` and a column for each row of the target; and how many of those a far tail drives."""
    probs = probabilities(level)
    result, n_far = np.full((len(COLUMNS), target.size), np.nan), 0
    with blas_threads(1):  # the products here are too thin to gain from more
        for chunk, eta in marginals(posterior, target, tally):
            summary, far = judged_rows(partial(_summary, posterior, target, chunk, eta), target, probs)
            result[:, chunk.positions], n_far = summary.T, n_far + int(far.sum())
    return result, n_far


def other_scale(target: Target) -> str:
    """The remedy for a far tail that the inverse link has made."""
    if target.scale == "link" or target.likelihood.is_additive:
        return ""
    return worded("scale", "scale='link'", "--scale link")


def warn_of_far_rows(count: int, target: Target) -> None:
    if count:
        warn_of_far_tail(f"In {count:,} rows or cells", other_scale(target))


def attributes(target: Target, level: float) -> dict[str, object]:
    formula = target.predictor.formula
    attrs = {"source": "spdekit", "formula": formula.text, "response": formula.response.text, "scale": target.scale}
    chosen = {} if target.terms is None else {"terms": ", ".join(sorted(target.terms))}
    return {**attrs, **chosen, "level": level}


def predict(posterior: Posterior, target: Target, level: float) -> pd.DataFrame | xr.Dataset:
    result, n_far = summaries(posterior, target, level)
    warn_of_far_rows(n_far, target)
    return target.wrap(dict(zip(COLUMNS, result, strict=True)), attributes(target, level))
