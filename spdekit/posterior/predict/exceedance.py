"""Probabilities of passing a threshold: row by row from the marginals, and jointly over a set of rows from draws."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.common.notices import warn
from spdekit.posterior.marginals.components import Components
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.observations.means import mean_of
from spdekit.posterior.observations.predictive import BLOCK, Predictive, with_normal_noise
from spdekit.posterior.predict.annotated import Annotated
from spdekit.posterior.predict.prediction import family_hyper, marginals
from spdekit.posterior.predict.targets import Chunk, Target
from spdekit.posterior.sampling.draws import ROWS, Joint

if TYPE_CHECKING:
    import xarray as xr


def _check_units(posterior: Posterior, target: Target, threshold: object) -> None:
    """Warn of a threshold in the units of a column that the formula transforms.

    With ``log(zinc) ~ ...``, a limit in the units of zinc would give a map of zeros that looks like good news.
    """
    part = posterior.specification.parts[target.key]
    response = part.formula.response
    if not isinstance(threshold, Real) or target.scale == "link" or response.name or len(response.columns) != 1:
        return
    (name,) = response.columns
    raw, limit, low, high = part.table.data[name], float(threshold), part.y.min(), part.y.max()
    far = not 2 * low - high <= limit <= 2 * high - low
    if far and raw.dtype.kind in "iuf" and raw.min() <= limit <= raw.max():
        warn(
            "threshold",
            f"The threshold {limit:g} looks like a value of {name}, but it is compared with {response.text}, which "
            f"runs from {low:.4g} to {high:.4g} in the data. Transform it in the same way.",
        )


def _observation_tail(
    target: Target, chunk: Chunk, eta: Components, hyper: Mapping[str, Floats], limit: Floats, sign: int
) -> Floats:
    likelihood, result, left = target.likelihood, np.empty(len(limit)), np.arange(len(limit))
    if likelihood.has_normal_noise:
        noisy, left = with_normal_noise(likelihood, eta, hyper, chunk.columns)
        result = noisy.tail(limit, sign)
    # Strictly below a count is at or below anything just short of it.
    at = limit if sign > 0 else np.nextafter(limit, -np.inf)
    left, step = left[~np.isnan(limit[left])], max(BLOCK // len(eta.weights), 1)
    for start in range(0, len(left), step):
        rows = left[start : start + step]
        predictive = Predictive(likelihood, eta.take(rows), hyper, {k: v[rows] for k, v in chunk.columns.items()}, 7.0)
        with np.errstate(all="ignore"):
            below = predictive.cdf(np.clip(at[rows], -1e300, 1e300), np.arange(len(rows)))
        result[rows] = 1 - below if sign > 0 else below
    return result


def _chances(posterior: Posterior, target: Target, limits: Floats, sign: int) -> Floats:
    """For each row, the probability of being above its limit if `sign` is 1, and below it if -1."""
    result, hyper = np.full(target.size, np.nan), family_hyper(posterior, target.key)
    for chunk, eta in marginals(posterior, target):
        limit = limits[chunk.positions]
        if target.scale == "link":
            found = eta.tail(limit, sign)
        elif target.scale == "observation":
            found = _observation_tail(target, chunk, eta, hyper, limit, sign)
        else:
            found = mean_of(target.likelihood, eta, hyper, chunk.columns).tail(limit, sign)
        result[chunk.positions] = np.where(np.isnan(limit), np.nan, np.clip(found, 0, 1))
    return result


def _limits(target: Annotated, threshold: Any) -> Floats:
    key = target.attach(threshold, "threshold")
    if np.isscalar(threshold) and not isinstance(threshold, str):
        return np.broadcast_to(np.float64(threshold), target.size)  # type: ignore[arg-type]
    limits = np.full(target.size, np.nan)
    for positions, table in target.tables(ROWS):
        limits[positions] = target.numbers(key, positions, table, "threshold")
    return limits


def _attrs(target: Target) -> dict[str, object]:
    return {"source": "spdekit", "response": target.predictor.formula.response.text, "scale": target.scale}


def exceedance(posterior: Posterior, target: Annotated, threshold: Any) -> pd.Series | xr.DataArray:
    """For each row by itself, the probability of being above the threshold."""
    _check_units(posterior, target, threshold)
    chances = _chances(posterior, target, _limits(target, threshold), 1)
    result = target.wrap({"probability": chances})["probability"]
    result.attrs.update(_attrs(target))
    return result


def excursions(
    posterior: Posterior, target: Annotated, threshold: Any, prob: float, sign: int, n: int, rng: np.random.Generator
) -> pd.DataFrame | xr.Dataset:
    """The largest set of rows that all pass the threshold at once, with probability `prob`.

    Candidate sets take in the rows in order of their marginal probability p. The excursion function of a row is the
    probability that it passes together with every row before it.

    In one draw, a candidate set passes exactly if it stops short of the first row that fails. So the p of that row is
    all that is kept of a draw, and rows with a smaller p than that need not be drawn at all.
    """
    _check_units(posterior, target, threshold)
    limits = _limits(target, threshold)
    joint = Joint(posterior, target.design(posterior.specification), n, rng)
    chances, failures = _chances(posterior, target, limits, sign), []
    for batch in joint.batches():
        worst = np.zeros(len(batch.draws))

        def matters(rows: Ints, worst: Floats = worst) -> Bools:
            return chances[rows] > worst.min()

        for positions, table in batch.tables(target):
            chunk = target.chunk(joint.specification, positions, table)
            for rows, values in batch.values(target, chunk, matters):
                fails = values <= limits[rows, None] if sign > 0 else values >= limits[rows, None]
                np.maximum(worst, (fails * chances[rows, None]).max(axis=0), out=worst)
        failures.append(worst)
    # No joint probability is above a marginal one, which is known without sampling error.
    function = np.minimum(np.searchsorted(np.sort(np.concatenate(failures)), chances) / n, chances)
    fields = {"excursion": function >= prob, "function": function, "probability": chances}
    return target.wrap(fields, {**_attrs(target), "prob": prob, "side": "above" if sign > 0 else "below", "draws": n})
