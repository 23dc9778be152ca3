"""Turns a column of numbers or dates into elapsed time, in a unit that the fitted data set and predictions keep."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spdekit.common.arrays import Floats, Ints
from spdekit.errors import InputError, listing

_SECOND = 1_000_000
_DAY = 86_400 * _SECOND
_MONTH_END = 0  # stands for the last day, whichever that is


def distinct(column: pd.Series) -> tuple[Ints, pd.Index]:
    """For a column with no missing values: each row's position among the distinct values, and those values."""
    codes, found = pd.factorize(column)
    if isinstance(found, pd.CategoricalIndex):
        found = found.astype(found.categories.dtype)
    return codes, pd.Index(found)


def _numbers(values: pd.Index) -> Floats | None:
    """The values as floats, if all are numbers or text that spells one."""
    if values.dtype.kind == "f" and values.to_numpy().itemsize < 8:
        return values.to_numpy().astype(str).astype(float)  # so that a single-precision 0.1 is the level 0.1
    if values.dtype.kind in "iuf":
        return values.to_numpy(float)
    if not all(isinstance(value, str | Real) and not isinstance(value, bool | np.timedelta64) for value in values):
        return None
    numbers = pd.to_numeric(values.to_numpy(object), errors="coerce").astype(float)
    return numbers if np.isfinite(numbers).all() else None


def _is_cftime(value: object) -> bool:
    return hasattr(value, "calendar") and hasattr(value, "has_year_zero")


def _stamps(values: pd.Index, what: str) -> pd.DatetimeIndex:
    if isinstance(values, pd.DatetimeIndex):
        return values
    items = [value.start_time if isinstance(value, pd.Period) else value for value in values]
    if all(isinstance(item, str | datetime.date | np.datetime64) for item in items):
        for utc in (False, True):  # only UTC can hold a mixture of offsets
            try:
                stamps = pd.to_datetime(items, format="ISO8601", utc=utc)
            except ValueError:
                continue
            if isinstance(stamps, pd.DatetimeIndex) and not stamps.hasnans:
                return stamps
    raise InputError(
        f"{what} must be all numbers or all dates such as '2020-03-25', but holds {listing(values)}. Convert it with "
        "pandas.to_numeric or pandas.to_datetime; for levels in no order, use sk.IID."
    )


@dataclass(frozen=True, eq=False)
class _Dates:
    """Dates as whole numbers, whatever their calendar or time zone.

    Attributes
    ----------
    ticks, wall
        Microseconds since the origin: those that elapsed, and those that the local clock shows. They differ by summer
        time.
    month
        12 × year + the month from 0.
    day, month_length
        The day of the month from 1, and the number of days in that month.
    """

    ticks: Ints
    wall: Ints
    month: Ints
    day: Ints
    month_length: Ints

    @classmethod
    def read(cls, values: pd.Index, like: Any, what: str) -> _Dates:
        """`like` is the origin: a Timestamp, which gives the time zone too, or a cftime date, with its calendar."""
        if _is_cftime(like):
            if not all(_is_cftime(value) and value.calendar == like.calendar for value in values):
                raise InputError(f"{what} must be cftime dates in the {like.calendar} calendar, not {listing(values)}.")
            tick = datetime.timedelta(microseconds=1)
            rows = [((v - like) // tick, 12 * v.year + v.month - 1, v.day, v.daysinmonth) for v in values]
            ticks, month, day, length = np.array(rows, dtype=np.int64).T
            return cls(ticks, ticks, month, day, length)
        stamps = _stamps(values, what).as_unit("us")
        if stamps.tz is not None:
            stamps = stamps.tz_convert(like.tz)
        elif like.tz is not None:
            stamps = stamps.tz_localize(like.tz, ambiguous=np.ones(len(stamps), bool), nonexistent="shift_forward")
        ticks, wall = stamps.asi8 - like.asm8.view(np.int64), stamps.tz_localize(None) - like.tz_localize(None)
        parts = (wall.as_unit("us").asi8, 12 * stamps.year + stamps.month - 1, stamps.day, stamps.days_in_month)
        return cls(ticks, *(np.asarray(part, dtype=np.int64) for part in parts))

    def days_of_month(self) -> tuple[int, int] | None:
        """For monthly dates, the first and last day of the month that they may fall on; for others None.

        Monthly dates each have a month to themselves, and all fall at its end, in its middle, or on the same day.
        """
        if not 1 < len(np.unique(self.month)) == len(np.unique(self.ticks)):
            return None
        if (self.day == self.month_length).all():
            return _MONTH_END, _MONTH_END
        if ((self.day >= 14) & (self.day <= 16)).all():
            return 14, 16
        return None if np.ptp(self.day) else (int(self.day[0]), int(self.day[0]))


@dataclass(frozen=True, eq=False)
class Clock:
    """Turns values into positions in time. A number is its own position; a date's is the `unit`s since `origin`.

    Attributes
    ----------
    example
        One of the user's values, whose type the labels take.
    origin : Timestamp, cftime date, or None for numbers
    unit : int
        In months if `days` is set, and otherwise in microseconds.
    days : (int, int) or None
        For monthly dates, the first and last day of the month that count as exactly that month. Other days lie
        between two months.
    wall : bool
        Follow the local clock, on which the day that summer time starts is as long as any other.
    """

    example: Any
    origin: Any = None
    unit: int = 1
    days: tuple[int, int] | None = None
    wall: bool = False

    @classmethod
    def of(cls, values: pd.Index, what: str) -> Clock:
        """The clock that suits these values. `what` names them in messages."""
        if _numbers(values) is not None:
            return cls(values[0])
        origin = min(values) if all(map(_is_cftime, values)) else _stamps(values, what).as_unit("us").min()
        dates, clock = _Dates.read(values, origin, what), cls(values[0], origin)
        if days := dates.days_of_month():
            months = int(np.gcd.reduce(dates.month - dates.month.min()))
            return replace(clock, unit=months if months % 12 else 12, days=days)
        wall = not (dates.wall % _DAY).any()
        return replace(clock, unit=_unit(np.diff(np.unique(dates.wall if wall else dates.ticks))), wall=wall)

    def positions(self, values: pd.Index, what: str) -> Floats:
        if self.origin is None:
            numbers = _numbers(values)
            if numbers is None:
                raise InputError(f"{what} must be numbers, as the model's levels are, but holds {listing(values)}.")
            return numbers
        if values.dtype.kind in "iuf":
            raise InputError(f"{what} must be dates, as the model's levels are, but holds {listing(values)}.")
        dates = _Dates.read(values, self.origin, what)
        if self.days is None:
            return (dates.wall if self.wall else dates.ticks) / self.unit
        nearest = np.minimum(dates.day.clip(*self.days) if self.days[0] != _MONTH_END else 31, dates.month_length)
        return (dates.month - self._first_month + (dates.day - nearest) / dates.month_length) / self.unit

    def values(self, positions: Floats) -> list[Any]:
        """The inverse of `positions`, in the type of the user's values where that can hold them."""
        if self.origin is None:
            whole = (positions % 1 == 0).all() and np.abs(positions).max() < 2**53
            numbers = (positions.astype(np.int64) if whole else positions).tolist()
            return [str(number) for number in numbers] if isinstance(self.example, str) else numbers
        dates = [self.date(position) for position in positions]
        if isinstance(self.example, pd.Period):
            periods = [date.to_period(self.example.freq) for date in dates]
            return periods if len(set(periods)) == len(periods) else dates
        daily = isinstance(self.origin, pd.Timestamp) and all(date == date.normalize() for date in dates)
        if isinstance(self.example, str):
            if daily and len(self.example) <= 10:
                return [date.isoformat()[: 7 if len(self.example) == 7 and date.day == 1 else 10] for date in dates]
            return [date.isoformat() for date in dates]
        return [date.date() for date in dates] if daily and type(self.example) is datetime.date else dates

    @property
    def unit_name(self) -> str | None:
        """The unit in words, such as "7 days"; None for plain numbers."""
        return None if self.origin is None else self.duration(1)

    def duration(self, count: float) -> str:
        """So many units between dates in words: three units of a week are "21 days"."""
        units = {"day": _DAY, "hour": 3600 * _SECOND, "minute": 60 * _SECOND, "second": _SECOND, "microsecond": 1}
        units = {"year": 12, "month": 1} if self.days else units
        name, count = next((name, count * (self.unit // size)) for name, size in units.items() if not self.unit % size)
        return f"{round(count, 2):,.15g} {name}{'' if count == 1 else 's'}"

    @property
    def _first_month(self) -> int:
        return 12 * self.origin.year + self.origin.month - 1

    def date(self, position: float) -> Any:
        """The date at a position."""
        elapsed = position * self.unit  # in months if `days` is set, and otherwise in microseconds
        zone = self.origin.tzinfo if self.wall or self.days else None
        start = self.origin if zone is None else self.origin.tz_localize(None)
        if self.days is None:
            date = start + datetime.timedelta(microseconds=round(elapsed))
        else:
            months = int(np.floor(elapsed + 1e-9))
            year, month = divmod(self._first_month + months, 12)
            date = start.replace(year=year, month=month + 1, day=1)
            length = date.days_in_month if isinstance(date, pd.Timestamp) else date.daysinmonth
            day = min(31 if self.days[0] == _MONTH_END else start.day, length)
            date += datetime.timedelta(days=day - 1 + round((elapsed - months) * length))
        return date if zone is None else date.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


def _unit(gaps: Ints) -> int:
    """The unit, in microseconds, for dates that are `gaps` apart.

    For regular dates it is their common step. Others count in days, or in a shorter unit if they are so close that a
    correlation per day would underflow.
    """
    if not len(gaps):
        return _DAY
    step, typical = int(np.gcd.reduce(gaps)), np.median(gaps)
    if typical <= 4 * step:
        return step
    return next((unit for unit in (_DAY, 3600 * _SECOND, 60 * _SECOND, _SECOND) if typical >= unit / 100), 1000)
