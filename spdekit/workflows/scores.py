"""Scores of predictions against what was observed."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import erf, ndtri

from spdekit.common.arrays import Floats
from spdekit.errors import InputError, listing
from spdekit.posterior.marginals.components import probabilities


def summarise(y: Floats, mean: Floats, sd: Floats, lower: Floats, upper: Floats, level: float) -> dict[str, float]:
    """The five `scores`. CRPS is that of a normal, and (lower, upper) is the interval of probability `level`."""
    error = np.abs(y - mean)
    with np.errstate(over="ignore"):
        z = np.divide(error, sd, out=np.full(len(y), np.inf), where=sd > 0)
        crps = error * erf(z / np.sqrt(2)) + sd * (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)
    missed = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    return {
        "mae": float(error.mean()),
        "rmse": float(np.sqrt(np.mean(error**2))),
        "crps": float(crps.mean()),
        "interval": float(np.mean(upper - lower + 2 / (1 - level) * missed)),
        "coverage": float(np.mean(missed == 0)),
    }


def _labels(values: Any) -> list[tuple[Hashable, pd.Index]] | None:
    """The name and the index of each axis of a Series or a DataArray. None for values that have no labels."""
    if isinstance(values, pd.Series):
        return [(None, values.index)]
    if hasattr(values, "dims") and hasattr(values, "get_index"):
        return [(dim if values.ndim > 1 else None, values.get_index(dim)) for dim in values.dims]
    return None


def _check_aligned(given: Mapping[str, object]) -> None:
    labelled = [(name, axes) for name, values in given.items() if (axes := _labels(values))]
    for name, axes in labelled[1:]:
        first, wanted = labelled[0]
        if not all(a == b and ours.equals(theirs) for (a, ours), (b, theirs) in zip(axes, wanted, strict=True)):
            raise InputError(
                f"{name} and {first} have different indices or coordinates. Put them in the same order, or pass "
                "arrays to pair them by position."
            )


def _numbers(values: Any, name: str) -> Floats:
    try:
        plain = values.to_numpy(float, na_value=np.nan) if isinstance(values, pd.Series) else values
        numbers = np.ma.filled(plain.astype(float), np.nan) if np.ma.isMA(plain) else np.asarray(plain, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None
    bad = np.flatnonzero(~np.isfinite(numbers))
    if len(bad):
        rows = values.index[bad] if isinstance(values, pd.Series) else bad
        raise InputError(
            f"{name} is missing or infinite in rows {listing(rows)}. To score the others, drop those rows from y, "
            "mean and sd."
        )
    return numbers


def scores(y: ArrayLike, mean: ArrayLike, sd: ArrayLike, *, level: float = 0.95) -> pd.Series:
    """How well normal predictions N(mean, sd²) describe y, by the five scores of Heaton et al. (2019).

    Parameters
    ----------
    y, mean, sd : array-like
        Of one shape, and with one index if they have any; `sd` may be one number. It must include the noise, as from
        ``fit.predict(new, scale="observation")``.
    level : float
        The probability of the central interval (l, u).

    Returns
    -------
    Series
        ``mae``, ``rmse``, ``crps`` (the continuous ranked probability score) and ``interval``, which is
        u - l + 2 / (1 - level) × the distance from y to the interval: averages in the unit of y, where lower is
        better. ``coverage`` is the share of y in the interval.
    """
    reach = ndtri(probabilities(level)[2])
    given = {"y": y, "mean": mean, "sd": sd}
    y, mean, sd = (_numbers(values, name) for name, values in given.items())
    if mean.shape != y.shape or sd.shape not in (y.shape, ()):
        raise InputError(f"y, mean and sd must have the same shape, but have {y.shape}, {mean.shape} and {sd.shape}.")
    if not y.size:
        raise InputError("y is empty, so there is nothing to score.")
    _check_aligned(given)
    y, mean, sd = y.ravel(), mean.ravel(), np.broadcast_to(sd, y.shape).ravel()
    if (sd < 0).any():
        raise InputError(f"sd is negative at the positions {listing(np.flatnonzero(sd < 0))}. Correct it.")
    return pd.Series(summarise(y, mean, sd, mean - reach * sd, mean + reach * sd, level))
