"""The order in which a support's new levels are drawn, and the key of each one's random numbers.

Each new level is drawn given the fitted levels and the new ones before it. Its draws are the same in two predictions
if it has the same key in both, and if the earlier levels that it depends on are the same too.
"""

from __future__ import annotations

import datetime
import math

import numpy as np
import pandas as pd

from spdekit.common.arrays import Floats, Ints
from spdekit.common.keyed_noise import Keys, keys_of

TICKS = 256  # in one step of an autoregression; a power of two
NEAR = 1e-3  # a time within this share of a tick from one counts as on it


def by_name(labels: pd.Index) -> tuple[Ints, Keys]:
    """The order in which to draw levels that have only names, and their keys in that order."""
    keys = keys_of([_spelling(label) for label in labels])
    order = np.argsort(keys)
    return order, keys[order]


def outwards(steps: Ints) -> tuple[Ints, Keys]:
    """The same for knots that lie these steps beyond the fitted ones. Steps before the first are negative."""
    order = np.argsort(np.abs(steps))
    return order, keys_of([str(step) for step in steps[order]])


def _spelling(label: object) -> str:
    """One text for the forms that a level can take, such as 2017, 2017.0 and "2017"."""
    if isinstance(label, datetime.date):
        moment = pd.Timestamp(label)
        return (moment.tz_convert(None) if moment.tzinfo else moment).isoformat().removesuffix("T00:00:00")
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def tick_length(known: Floats, step: float) -> float:
    """The length of a tick. With irregular times, whole numbers still fall on ticks."""
    steps = (known - known[0]) / step
    regular = np.abs(steps - np.round(steps)).max() < NEAR / TICKS
    return (step if regular else 2.0 ** round(math.log2(step))) / TICKS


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


def by_halving(known: Floats, asked: Floats, period: float, tick: float, step: int) -> tuple[Floats, Keys]:
    """An autoregression may be asked for any times, so each is reached by a route that depends on no other.

    Given its neighbours on either side, a time is independent of all the rest. So the times on other routes change
    nothing, as in Lévy's construction of Brownian motion.

    Returns the times to draw, in order, and their keys: those `asked` for, and the stops on the routes to them from
    the `known` ones. `period` is infinite on a line. `tick` is the length of a tick, and `step` of them make a step.
    """
    room = np.diff(known, append=known[0] + period) / tick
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
    first = np.sort(np.unique(at, return_index=True)[1])
    return at[first], keys[first]
