"""Summaries of the linear predictor, the mean or a new observation, exact given the points in θ."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spdekit.common.arrays import Floats
from spdekit.common.notices import warn
from spdekit.hyper.parameter import by_name
from spdekit.linalg import blas_threads
from spdekit.linalg.products import pairs
from spdekit.posterior.marginals.components import COLUMNS, Components, probabilities
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.observations.means import mean_of
from spdekit.posterior.observations.predictive import observation_summary
from spdekit.posterior.predict.targets import Chunk, Tally, Target

if TYPE_CHECKING:
    import xarray as xr

WIDEST_ROW = 64  # a wider row, such as an area average, would make the factor dense, so it is solved for
WILD = (
    "the mean and sd come from a far tail, where they may not even be finite, as the data say so little there. Use the "
    "median and the interval, or scale='link'."
)


def _chunks(posterior: Posterior, target: Target) -> Iterator[Chunk]:
    rows = max(2_000_000 // (len(posterior.weights) + posterior.specification.design.n_fixed + 8), 100)
    for positions, table in target.tables(rows):
        yield target.chunk(posterior.specification, positions, table)


def _covering(posterior: Posterior, target: Target) -> Posterior:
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
            posterior, covered = _covering(posterior, target), True
        tally.add(chunk)
        yield chunk, posterior.components(chunk.A, chunk.offset)
    if faults is None:
        tally.warn()


def family_hyper(posterior: Posterior, key: str) -> dict[str, Floats]:
    """The hyperparameters of a likelihood, with the points in θ on the last axis."""
    hyper = posterior.specification.hyper
    return by_name(hyper.owners[key], posterior.h[hyper.slots[key]])


def _summary(posterior: Posterior, target: Target, chunk: Chunk, eta: Components, probs: Floats) -> Floats:
    if target.scale == "link":
        return eta.summary(probs)
    hyper = family_hyper(posterior, target.key)
    if target.scale == "observation":
        return observation_summary(target.likelihood, eta, hyper, chunk.columns, probs)
    return mean_of(target.likelihood, eta, hyper, chunk.columns).summary(probs)


def summaries(posterior: Posterior, target: Target, level: float, tally: Tally | None = None) -> Floats:
    """A row for each of `COLUMNS`, and a column for each row of the target."""
    probs = probabilities(level)
    result = np.full((len(COLUMNS), target.size), np.nan)
    with blas_threads(1):  # the products here are too thin to gain from more
        for chunk, eta in marginals(posterior, target, tally):
            result[:, chunk.positions] = _summary(posterior, target, chunk, eta, probs).T
    return result


def count_wild(result: Floats, target: Target, level: float) -> int:
    """How many rows have an sd over ten times as long as their interval, which only a far tail can cause."""
    if target.scale != "response" or level <= 0.9:
        return 0
    return int(np.count_nonzero(result[1] > 10 * (result[-1] - result[2])))


def warn_if_wild(result: Floats, target: Target, level: float) -> None:
    if wild := count_wild(result, target, level):
        warn("far_tail", f"In {wild:,} rows or cells {WILD}")


def attributes(target: Target, level: float) -> dict[str, object]:
    formula = target.predictor.formula
    attrs = {"source": "spdekit", "formula": formula.text, "response": formula.response.text, "scale": target.scale}
    chosen = {} if target.terms is None else {"terms": ", ".join(sorted(target.terms))}
    return {**attrs, **chosen, "level": level}


def predict(posterior: Posterior, target: Target, level: float) -> pd.DataFrame | xr.Dataset:
    result = summaries(posterior, target, level)
    warn_if_wild(result, target, level)
    return target.wrap(dict(zip(COLUMNS, result, strict=True)), attributes(target, level))
