"""Longitudes repeat every 360°. These choose among the equal values, so that the dateline breaks nothing."""

from __future__ import annotations

import numpy as np

from spdekit.common.arrays import Floats

TURN = 360


def near(lon: Floats, middle: float) -> Floats:
    """The same longitudes, within 180° of `middle`."""
    return lon - TURN * np.rint((lon - middle) / TURN)


def east_of(lon: Floats, west: float) -> Floats:
    """The same longitudes, from `west` up to a turn further east."""
    return lon - TURN * np.floor((lon - west) / TURN)


def without_jumps(lon: Floats) -> Floats:
    """A sequence of longitudes with each near the one before, so that 179, −179 becomes 179, 181."""
    return np.unwrap(lon, period=TURN)


def unwrapped(lonlat: Floats) -> Floats:
    """The points with longitudes in one unbroken interval. Across the dateline, that runs past 180."""
    lon = lonlat[:, 0]
    around = np.sort(lon % TURN)
    gaps = np.diff(around, prepend=around[-1] - TURN)
    # They stay if their span already leaves out the widest gap, or if they go all round the globe.
    if np.ptp(lon) <= TURN - gaps.max() + 1e-6 or (gaps.max() < 30 and np.ptp(lon) <= TURN):
        return lonlat
    west = (around[gaps.argmax()] + 180) % TURN - 180
    return np.column_stack([near(lon, west + 180 - gaps.max() / 2), lonlat[:, 1]])


def full_circle(lon: Floats) -> tuple[float, float]:
    """The west and east ends of a map of all longitudes, in the convention that these follow."""
    return (0.0, 360.0) if lon.max() > 270 and lon.min() >= 0 else (-180.0, 180.0)
