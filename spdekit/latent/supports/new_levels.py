"""The order in which a support's new levels are drawn, and the key of each one's random numbers.

Each new level is drawn given the fitted levels and the new ones before it. Its draws are the same in two predictions
if it has the same key in both, and if the earlier levels that it depends on are the same too.
"""

from __future__ import annotations

import datetime
import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spdekit.common.arrays import Ints
from spdekit.common.keyed_noise import Keys, keys_of
from spdekit.latent.supports.base import Support
from spdekit.latent.supports.ordered import Ordered, Times

TICKS = 256  # in one step of an autoregression; a power of two
NEAR = 1e-3  # a time within this share of a tick from one counts as on it


@dataclass(frozen=True, eq=False)
class NewLevels:
    """How to draw the levels that a prediction has added to a support.

    Attributes
    ----------
    support : Support
        The extended support, with any further levels that have to be drawn on the way.
    order, keys
        The positions in it of all the new levels, from the first to be drawn to the last, and their keys.
    wanted : int array
        The positions in it of the extended support's own levels.
    """

    support: Support
    order: Ints
    keys: Keys
    wanted: Ints


def new_levels(support: Support) -> NewLevels:
    """For an extended support that is not a product."""
    everything = np.arange(support.size)
    new = np.delete(everything, support.fitted())
    if isinstance(support, Times):
        return _by_halving(support, new)
    if isinstance(support, Ordered):  # a walk has every knot on the way already, and goes outwards from either end
        steps = new - np.clip(new, *support.fitted()[[0, -1]])
        keys, order = keys_of([str(step) for step in steps]), np.argsort(np.abs(steps))
    else:
        keys = keys_of([_spelling(label) for label in support.labels()[new]])
        order = np.argsort(keys)
    return NewLevels(support, new[order], keys[order], everything)


def _spelling(label: object) -> str:
    """One text for the forms that a level can take, such as 2017, 2017.0 and "2017"."""
    if isinstance(label, datetime.date):
        moment = pd.Timestamp(label)
        return (moment.tz_convert(None) if moment.tzinfo else moment).isoformat().removesuffix("T00:00:00")
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _ticks(support: Times) -> tuple[float, int]:
    """The length of a tick, and how many make a step. With irregular times, whole numbers still fall on ticks."""
    if support.whole:
        return 1.0, 1
    steps = (support.known - support.known[0]) / support.step
    regular = np.abs(steps - np.round(steps)).max() < NEAR / TICKS
    return (support.step if regular else 2.0 ** round(math.log2(support.step))) / TICKS, TICKS


def _route(distance: float, step: int) -> dict[int, tuple[int, int]]:
    """The ticks that lead to a time at this distance from a fitted one, each with its rank in the order of drawing.

    They lie 1, 2, 4, ... steps on until the time is passed, and then halve the interval around it again and again.
    """
    width, route = step, {step: (0, step)}
    while width < distance - NEAR:
        width *= 2
        route[width] = (0, width)
    low, high = 0, width
    while width > 1 and low + NEAR < distance < high - NEAR:
        width //= 2
        route.setdefault(low + width, (1, -width))
        low, high = (low, low + width) if distance < low + width else (low + width, high)
    return route


def _by_halving(support: Times, new: Ints) -> NewLevels:
    """An autoregression may be asked for any times, so each is reached by a route that depends on no other.

    Given its neighbours on either side, a time is independent of all the rest. So the times on other routes change
    nothing, as in Lévy's construction of Brownian motion.
    """
    known, asked, (tick, step) = support.known, support.times[new], _ticks(support)
    room = np.diff(known, append=known[0] + support.period if support.cyclic else np.inf) / tick
    stops: dict[tuple[int, int], tuple[int, int]] = {}  # by the number of the fitted time, and the ticks from it
    for time, before in zip(asked.tolist(), (np.searchsorted(known, asked) - 1).tolist(), strict=True):
        start, sign = max(before, 0), -1 if before < 0 else 1
        for count, rank in _route(abs(time - known[start]) / tick, step).items():
            if sign < 0 or count < room[start] - NEAR:
                stops[start, sign * count] = rank
    ranked = sorted(stops, key=stops.__getitem__)
    at = np.array([known[start] + count * tick for start, count in ranked])
    nearest = asked[np.searchsorted((asked[1:] + asked[:-1]) / 2, at)]
    # Times that lie between ticks come last. The others come a second time here, which is dropped.
    at = np.append(np.where(np.abs(nearest - at) <= NEAR * tick, nearest, at), asked)
    keys = keys_of([*map(str, ranked), *map(str, asked.tolist())])
    first, times = np.sort(np.unique(at, return_index=True)[1]), np.union1d(support.times, at)
    order, wanted = np.searchsorted(times, at[first]), np.searchsorted(times, support.times)
    return NewLevels(replace(support, times=times), order, keys[first], wanted)
