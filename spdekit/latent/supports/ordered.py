"""Supports whose levels are ordered along a line or round a circle: times, or the values of a covariate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdekit.common.arguments import as_flag
from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.errors import InputError, listing
from spdekit.latent.supports.base import Arguments, NewLevels, Support, indicators, numbered
from spdekit.latent.supports.labels import as_levels, given_support
from spdekit.latent.supports.new_levels import TICKS, by_halving, tick_length
from spdekit.latent.supports.time_units import Clock, distinct

MAX_NEW_TIMES = 10_000  # that one prediction may add to an autoregression

_Ordered = TypeVar("_Ordered", bound="Ordered")


def rounding(times: Floats) -> float:
    """The tolerance within which two times count as the same, since they may differ by rounding."""
    return float(1e-9 * np.ptp(times) / len(times) + 4 * np.finfo(float).eps * np.abs(times).max())


def lattice_steps(times: Floats, most: int) -> int | None:
    """The fewest equal steps from the first time to the last that land on every time; None unless under `most`."""
    span, least = times[-1] - times[0], np.diff(times).min()
    fractions = (times - times[0]) / span
    for parts in range(1, most):
        steps = round(parts * span / least)
        if steps >= most:
            break
        if np.abs(fractions * steps - np.round(fractions * steps)).max() < 1e-6:
            return steps
    return None


@dataclass(frozen=True, eq=False)
class Ordered(Support):
    """Levels along one axis. Subclasses say what happens at a time that is not a level.

    Attributes
    ----------
    clock : Clock
        Turns the user's numbers or dates into times.
    times : array
        Those of all the levels, increasing, with any that a prediction has added.
    known : array
        Those of the fitted levels.
    names : pandas.Index
        The fitted levels as the user wrote them.
    cyclic : bool
    by_position : bool
        ``index=`` and ``group=`` number the fitted levels instead of giving a time. That is so if the user gave them.
    """

    clock: Clock
    times: Floats
    known: Floats
    names: pd.Index
    cyclic: bool
    by_position: bool
    growing = ordered = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", len(self.times))

    def time_units(self) -> list[str]:
        return [self.clock.unit_name] if self.clock.unit_name else []

    @classmethod
    def given(cls: type[_Ordered], values: Any, cyclic: bool) -> _Ordered:
        """The levels that the user states in ``values=``."""
        names = as_levels(values)
        clock = Clock.of(names, "values")
        times = clock.positions(names, "values")
        if not np.isfinite(times).all():
            raise InputError(f"values must be finite, but has {listing(names[~np.isfinite(times)])}.")
        if (early := np.diff(times) <= rounding(times)).any():
            raise InputError(f"values must increase, but does not at {listing(names[1:][early])}. Sort them.")
        return cls(clock, times, times, names, cyclic, True)

    @classmethod
    def of(cls: type[_Ordered], uses: Sequence[Arguments], cyclic: bool) -> _Ordered:
        """A level at each time in the data."""
        first, *others = (distinct(use.single())[1] for use in uses)
        names, what = first.append(others) if others else first, _described(uses[0])
        clock = Clock.of(names, what)
        times, which = np.unique(clock.positions(names, what), return_index=True)
        apart = np.diff(times, prepend=-np.inf) > rounding(times)
        names = names[which[apart]].rename(uses[0].single().name)
        if names.dtype.kind == "f":
            names = pd.Index(clock.values(times[apart]), name=names.name)  # years are floats beside missing values
        return cls(clock, times[apart], times[apart], names, cyclic, False)

    @cached_property
    def step(self) -> float:
        """The step of the lattice that the fitted levels lie on, or else their median gap."""
        if len(self.known) < 2:
            return 1.0
        steps = lattice_steps(self.known, 10 * len(self.known))
        return float(np.ptp(self.known) / steps if steps else np.median(np.diff(self.known)))

    @property
    def period(self) -> float:
        """On a circle the first level comes again one step after the last."""
        return float(np.ptp(self.known)) + self.step

    @property
    def coverage(self) -> str:
        return f"{self.names[0]} to {self.names[-1]}"

    @property
    def learnt(self) -> bool:
        return not self.by_position

    @property
    def line(self) -> Ordered:
        return self

    @property
    def only_positive(self) -> bool:
        """Whether the model has a correlation per unit of time, which cannot be negative."""
        return False

    def duration(self, time: float) -> str:
        """A length of time in words."""
        return f"{time:,.6g}" if self.clock.origin is None else self.clock.duration(time)

    def choices(self) -> list[str]:
        if not self.cyclic:
            return []
        source = "the data's span" if self.learnt else "the span of values="
        return [f"It repeats with a period of {self.duration(self.period)}, which is {source} plus one step."]

    def labels(self) -> pd.Index:
        if self.size == len(self.known):
            return self.names
        return labelled(self.clock, self.times, self.fitted(), self.names)

    def fitted(self) -> Ints:
        return np.searchsorted(self.times, self.known)

    def project(self, arguments: Arguments) -> tuple[sp.csr_array, Bools]:
        if arguments.direct and self.by_position:
            A, outside = numbered(arguments, len(self.known))
            return A @ indicators(self.fitted(), self.size)[0], outside
        return self._rows(self._read(arguments), arguments)

    def extended(self, arguments: Arguments) -> Support:
        if arguments.direct and self.by_position:
            return self
        new = self._needed(self._read(arguments), arguments)
        return replace(self, times=np.union1d(self.times, new)) if len(new) else self

    def _rows(self, t: Floats, arguments: Arguments) -> tuple[sp.csr_array, Bools]:
        """`project`, for rows at the times `t`."""
        raise NotImplementedError

    def _needed(self, t: Floats, arguments: Arguments) -> Floats:
        """The times to add, so that rows at `t` can be predicted."""
        raise NotImplementedError

    def _read(self, arguments: Arguments) -> Floats:
        """The time of each row, wrapped round if cyclic. One within rounding of a level becomes that level's."""
        codes, values = distinct(arguments.single())
        t, slack = self.clock.positions(values, _described(arguments)), rounding(self.known)
        if self.cyclic:
            t = t - self.period * np.floor((t - self.known[0] + slack) / self.period)
        # The fitted levels come last, so that they win over a new level just beside one.
        snapped = t
        for levels in (self.times, self.known):
            nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, t)]
            snapped = np.where(np.abs(t - nearest) <= slack, nearest, snapped)
        return snapped[codes]


@dataclass(frozen=True, eq=False)
class Times(Ordered):
    """A level at every time that is asked about. With `whole`, new times must be whole steps from the fitted ones."""

    whole: bool = False

    @property
    def only_positive(self) -> bool:
        return not self.whole

    def choices(self) -> list[str]:
        levels = [f"It has a level at each of the {self.size:,} times in the data."] if self.learnt else []
        sign = "may be negative, so only whole steps can be predicted" if self.whole else "cannot be negative"
        return [*levels, f"rho is the correlation over a gap of {self.duration(1)}. It {sign}.", *super().choices()]

    def new_levels(self) -> NewLevels:
        tick, step = (1.0, 1) if self.whole else (tick_length(self.known, self.step), TICKS)
        drawn, keys = by_halving(
            self.known, self.times[self.added()], self.period if self.cyclic else np.inf, tick, step
        )
        times = np.union1d(self.times, drawn)
        order, wanted = np.searchsorted(times, drawn), np.searchsorted(times, self.times)
        return NewLevels(replace(self, times=times), order, keys, wanted)

    def _rows(self, t: Floats, arguments: Arguments) -> tuple[sp.csr_array, Bools]:
        at = np.searchsorted(self.times, t).clip(max=self.size - 1)
        unknown = self.times[at] != t
        if unknown.any() and not arguments.lenient:
            raise InputError(
                f"{offending(arguments, unknown)}, which is not among its levels {listing(self.names)}. Add it to "
                "values=, or leave values= out."
            )
        return indicators(np.where(unknown, -1, at), self.size)

    def _needed(self, t: Floats, arguments: Arguments) -> Floats:
        new = np.setdiff1d(t, self.times)
        if self.whole:
            new = self._on_whole_steps(new, t, arguments)
        new = new[np.diff(new, prepend=-np.inf) > rounding(self.known)]
        if (count := self.size + len(new) - len(self.known)) > MAX_NEW_TIMES:
            raise InputError(
                f"{_described(arguments)} has {count:,} times that the fit has not seen; the limit is "
                f"{MAX_NEW_TIMES:,}. Predict fewer at once."
            )
        return new

    def _on_whole_steps(self, new: Floats, t: Floats, arguments: Arguments) -> Floats:
        """The `new` times, rounded to whole steps from the first fitted one. Any between steps is an error."""
        rounded = self.known[0] + np.round(new - self.known[0])
        between = np.abs(new - rounded) > rounding(self.known)
        if between.any():
            raise InputError(
                f"{offending(arguments, np.isin(t, new[between]))}, which is not a whole number of steps from "
                f"{self.names[0]}. A negative rho has no meaning there. Fit with a positive rho, such as "
                "rho=scipy.stats.uniform()."
            )
        return rounded


def ordered_support(kind: type[Ordered], values: Any, basis: Any, cyclic: object) -> tuple[Support | None, bool]:
    """The support that ``values=`` or ``basis=`` names, if either does, and whether the model wraps round."""
    cyclic = as_flag(cyclic, "cyclic")
    if basis is None:
        return None if values is None else kind.given(values, cyclic), cyclic
    support = given_support(values, basis)
    if cyclic and "cyclic" not in basis.boundary:
        raise InputError("cyclic=True needs a basis that wraps round. Build it with boundary='cyclic'.")
    return support, "cyclic" in basis.boundary


def gaps_of(support: Support, cyclic: bool) -> Floats:
    """The time from each level to the next, and on a circle back to the first. A basis has steps of one."""
    if not isinstance(support, Ordered):
        return np.ones(support.size - (not cyclic))
    return np.diff(np.append(support.times, support.times[0] + support.period) if cyclic else support.times)


def labelled(clock: Clock, times: Floats, at: Ints, names: pd.Index) -> pd.Index:
    """Labels for all times, which are the user's own `names` at the positions `at`."""
    if len(at) == len(times):
        return names
    labels = clock.values(times)
    for position, name in zip(at, names, strict=True):
        labels[position] = name
    return pd.Index(labels, name=names.name)


def _described(arguments: Arguments) -> str:
    return f"{arguments.single().name!r} in {arguments.term}"


def offending(arguments: Arguments, rows: Bools) -> str:
    column = arguments.single()[rows]
    return f"{_described(arguments)} has {listing(column.unique())} (rows {listing(column.index)})"
