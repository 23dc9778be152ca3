"""Locations on a line: numbers, or dates counted in days."""

from __future__ import annotations

import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, NDArray


_EPOCH = np.datetime64("1970-01-01", "us")
_DAY = np.timedelta64(86_400_000_000, "us")


def as_line_positions(loc: Any, *, name: str, parse_text: bool = False) -> tuple[Floats, bool]:
    """A new (n,) float array, NaN where a value is missing, and whether the values were dates.

    Dates become days since 1970-01-01, in UTC if they have a time zone. `parse_text` admits ISO 8601 dates.
    """
    if np.ma.isMaskedArray(loc) and loc.dtype.kind in "iuf":
        loc = np.ma.filled(loc.astype(float), np.nan)
    try:
        values = np.atleast_1d(np.asarray(loc))
    except ValueError as error:
        raise InputError(f"{name} must be a flat list of numbers or dates.") from error
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise InputError(f"{name} has shape {values.shape}, but a 1D mesh needs shape (n,). Pass one column.")
    if values.dtype.kind in "OU":
        values = _from_objects(values.astype(object), name, parse_text)
    if values.dtype.kind == "M":
        return (values.astype("datetime64[us]") - _EPOCH) / _DAY, True
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name} must be numbers or dates, not {values.dtype}. Convert it to one of them.")
    return values.astype(float), False


def _from_objects(values: NDArray[np.object_], name: str, parse_text: bool) -> np.ndarray:
    """Python objects as an array of floats if they are all numbers, or of datetime64 if they are all dates."""
    import pandas as pd

    missing = pd.isna(values)
    present = values[~missing]
    if all(isinstance(value, int | float | np.integer | np.floating) for value in present):
        return np.where(missing, np.nan, values).astype(float)
    kinds = (datetime.date, np.datetime64, pd.Period, *([str] if parse_text else []))
    for value in present:
        if not isinstance(value, kinds):
            raise InputError(
                f"{name} must be all numbers or all dates, but holds {value!r}. "
                "Convert it with pandas.to_numeric or pandas.to_datetime."
            )
    starts = [value.start_time if isinstance(value, pd.Period) else value for value in values]
    try:
        return pd.to_datetime(starts, utc=True, format="ISO8601").tz_localize(None).to_numpy()
    except ValueError as error:
        raise InputError(
            f"{name} holds text that is not a date such as '2020-03-25'. Convert it with pandas.to_datetime."
        ) from error


def as_dates(days: ArrayLike) -> NDArray[np.datetime64]:
    """The inverse of `as_line_positions`, to the millisecond."""
    return _EPOCH + np.round(np.asarray(days) * 86_400_000).astype("timedelta64[ms]")


def as_days(duration: Any) -> Any:
    """A timedelta in days. Anything else passes unchanged."""
    return np.timedelta64(duration) / _DAY if isinstance(duration, datetime.timedelta | np.timedelta64) else duration
