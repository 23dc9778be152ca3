"""Dates as people write them."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pandas as pd

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY = rf"\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.]) ?\d\d?\3 ?(\d\d){{1,2}}|\d\d?[- ]{_MONTH}[- ,]+(\d\d){{1,2}}"
_DATE = re.compile(rf"({_DAY}|{_MONTH}\.? \d\d?,? \d{{4}})(,?[ T]\d\d?:\d\d.*)?", re.IGNORECASE)
_ZONE = re.compile(r":\d\d(\.\d+)? ?(Z|[-+]\d\d(:?\d\d)?)$")
_DAYS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


def is_date(shape: str) -> bool:
    """Whether a cell, or its shape, looks like a date."""
    return _DATE.fullmatch(shape) is not None


def date_readings(cells: Sequence[str], date_format: str | None) -> list[pd.Series]:
    """The ways to read cells as dates, with NaT where a way fails. A year of two digits needs `date_format`."""
    text = pd.Series(cells, dtype=object)
    if date_format is not None:
        given = pd.to_datetime(text, format=date_format, errors="coerce", utc="%z" in date_format)
        if not text.str.match(r"\d{4}-\d\d-\d\d").all() or given.notna().any():
            return [given]
    if text.str.match(r"\d{4}-").all():
        zoned = pd.Series([_ZONE.search(cell) is not None for cell in cells])
        # Times with and without a zone cannot be compared.
        return [pd.to_datetime(text.where(zoned == zoned[0]), format="ISO8601", errors="coerce", utc=bool(zoned[0]))]
    spaced = text.str.replace(r"[-/.,\s]+", " ", regex=True)
    clocks = _CLOCKS if text.str.contains(":").any() else _CLOCKS[:1]
    results = []
    for day in _DAYS:
        result = pd.to_datetime(spaced, format=day, errors="coerce")
        for clock in clocks[1:]:
            result = result.fillna(pd.to_datetime(spaced, format=day + clock, errors="coerce"))
        results.append(result)
    if results[1].notna().all() and text.str.match(r"\d+\.").all():  # where dates take points, the day is first
        return [results[1]]
    # "May" fits both the short and the long names of months, so a column may need both.
    return [*results[:3], results[3].fillna(results[4]).fillna(results[5]).fillna(results[6])]
