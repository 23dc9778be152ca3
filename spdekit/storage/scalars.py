"""The saved forms of single values that JSON lacks, such as dates, NaN and bytes."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from spdekit.errors import InputError

# How a value is saved: the name of its kind, and the keyword arguments from which that kind's reader rebuilds it.
Form = tuple[str, dict[str, Any]]


def form(value: Any) -> Form | None:
    if value is pd.NA or value is pd.NaT:
        return "missing", {"name": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, float):
        return "float", {"text": repr(float(value))}
    if isinstance(value, np.datetime64 | np.timedelta64):
        return "ticks", {"dtype": value.dtype.name, "count": int(value.astype(np.int64))}
    if isinstance(value, dt.datetime):
        zone = None if value.tzinfo is None else zone_name(value.tzinfo)
        plain = not isinstance(value, pd.Timestamp)
        return "timestamp", {"utc": pd.Timestamp(value).to_datetime64(), "zone": zone, "plain": plain}
    if isinstance(value, dt.date | dt.time):
        return "date" if isinstance(value, dt.date) else "time", {"text": value.isoformat()}
    if isinstance(value, dt.timedelta):
        return "duration", {"length": pd.Timedelta(value).to_timedelta64()}
    if isinstance(value, pd.Period):
        return "period", {"ordinal": value.ordinal, "freq": value.freqstr}
    if isinstance(value, pd.Interval):
        return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
    if isinstance(value, Decimal):
        return "decimal", {"text": str(value)}
    if isinstance(value, bytes):
        return "bytes", {"hex": value.hex()}
    return None


def zone_name(zone: dt.tzinfo) -> str | float:
    """The IANA name of a time zone, or its seconds east of UTC if it has none and they never change."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    name = name or str(getattr(zone, "_filename", "")).partition("zoneinfo/")[2]  # dateutil's zones
    if name:
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise InputError(f"the time zone {zone!r} has no name. Convert to one such as 'Europe/Oslo'.")
    return offset.total_seconds()


def as_zone(name: str | float) -> dt.tzinfo:
    """The inverse of `zone_name`. A name gives the kind of zone that pandas makes: before pandas 3, one of pytz."""
    if isinstance(name, str):
        return pd.DatetimeTZDtype(tz=ZoneInfo(name).key).tz  # ZoneInfo refuses names that pandas would take for paths
    return dt.timezone(dt.timedelta(seconds=name))


def _ticks(dtype: str, count: int) -> Any:
    if np.dtype(dtype).kind not in "mM":
        raise ValueError(f"{dtype} is not a type of time")
    return np.array(count, dtype=np.int64).view(dtype)[()]


def _timestamp(utc: np.datetime64, zone: str | float | None, plain: bool) -> dt.datetime:
    stamp = pd.Timestamp(utc) if zone is None else pd.Timestamp(utc).tz_localize("UTC").tz_convert(as_zone(zone))
    return stamp.to_pydatetime() if plain else stamp


READERS: dict[str, Callable[..., Any]] = {
    "missing": lambda name: {"NA": pd.NA, "NaT": pd.NaT}[name],
    "float": lambda text: float(text),
    "ticks": _ticks,
    "timestamp": _timestamp,
    "date": lambda text: dt.date.fromisoformat(text),
    "time": lambda text: dt.time.fromisoformat(text),
    "duration": lambda length: pd.Timedelta(length),
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": lambda left, right, closed: pd.Interval(left, right, closed),
    "decimal": lambda text: Decimal(text),
    "bytes": lambda hex: bytes.fromhex(hex),
}
