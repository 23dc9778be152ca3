"""Longitude and latitude: boxes across the dateline, and a projection for a small region."""

from __future__ import annotations

from typing import Any

import numpy as np

from spdekit.common.arrays import Floats


def unwrapped(lonlat: Floats) -> Floats:
    """The points with longitudes in one unbroken interval. Across the dateline, that runs past 180."""
    lon = lonlat[:, 0]
    around = np.sort(lon % 360)
    gaps = np.diff(around, prepend=around[-1] - 360)
    if np.ptp(lon) <= 360 - gaps.max() + 1e-6 or (gaps.max() < 30 and np.ptp(lon) <= 360):
        return lonlat
    west = (around[gaps.argmax()] + 180) % 360 - 180
    return np.column_stack([near(lon, west + 180 - gaps.max() / 2), lonlat[:, 1]])


def near(lon: Floats, middle: float) -> Floats:
    """The same longitudes, within 180° of `middle`."""
    return lon - 360 * np.rint((lon - middle) / 360)


def full_circle(lon: Floats) -> tuple[float, float]:
    """All longitudes, in the convention that these follow."""
    return (0.0, 360.0) if lon.max() > 270 and lon.min() >= 0 else (-180.0, 180.0)


class Stereographic:
    """A conformal projection to kilometres. Lengths 15° from the centre are 1.7% too long."""

    def __init__(self, centre: Floats, crs: Any) -> None:
        import pyproj

        shape = {"a": crs.ellipsoid.semi_major_metre, "b": crs.ellipsoid.semi_minor_metre}
        lon, lat = map(float, centre)
        self._project = pyproj.Proj(
            proj="stere", lon_0=lon, lat_0=90 * np.sign(lat) if abs(lat) > 89.99 else lat, **shape
        )
        self.per_degree = np.radians(shape["a"]) / 1000 * np.array([np.cos(np.radians(lat)), 1])

    def forward(self, lonlat: Floats) -> Floats:
        # pyproj mistakes an array of one element for a scalar, but not a list.
        xy = np.column_stack(self._project(*(lonlat.T if len(lonlat) > 1 else lonlat.T.tolist()))) / 1000
        return np.where(np.isfinite(xy), xy, np.nan)

    def inverse(self, xy: Floats) -> Floats:
        return np.column_stack(self._project(1000 * xy[:, 0], 1000 * xy[:, 1], inverse=True))
