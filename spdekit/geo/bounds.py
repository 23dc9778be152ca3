"""The box that holds a region of the sphere, in degrees or on a map."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from spdekit.common.arrays import Bools, Floats
from spdekit.geo.coordinates import reproject
from spdekit.geo.crs import LONLAT
from spdekit.geo.lonlat import POLES
from spdekit.geo.wrapping import TURN, without_jumps

if TYPE_CHECKING:
    import pyproj


def lonlat_bounds(rim: Floats, contains: Callable[[Floats], Bools]) -> tuple[float, float, float, float]:
    """(west, south, east, north). Across the dateline, east is above 180.

    `rim` has (lon, lat) at several places along each edge of the region's outline, with shape (edges, places, 2). With
    no edge, the region is the whole sphere. `contains` says which of some (lon, lat) lie in the region.
    """
    if not len(rim):
        return -180, -90, 180, 90
    poles = contains(np.array(POLES))
    south, north = np.where(poles, (-90, 90), (rim[..., 1].min(), rim[..., 1].max()))
    # Each edge spans a range of longitudes. Going east, a gap opens where an edge starts beyond all that the earlier
    # ones reached. The region spans every longitude outside the widest gap.
    lon = without_jumps(rim[..., 0])
    starts = lon.min(axis=1) % TURN
    order = np.argsort(starts)
    starts, stops = starts[order], (starts + np.ptp(lon, axis=1))[order]
    reached = np.maximum.accumulate(np.append(stops.max() - TURN, stops[:-1]))
    gaps = starts - reached
    if poles.any() or gaps.max() < 1e-6:
        return -180, south, 180, north
    west = (starts[gaps.argmax()] + 180) % TURN - 180
    return west, south, west + TURN - gaps.max(), north


def projected_bounds(
    rim: Floats, contains: Callable[[Floats], Bools], crs: pyproj.CRS, wide: bool
) -> tuple[float, ...] | None:
    """(left, bottom, right, top) on a map, from the outline and the whole degrees inside it; None if none of it shows.

    Far from where it is meant for, a projection runs off to infinity. So a `wide` region is cut to that part.
    """
    lon, lat = np.meshgrid(np.linspace(-180, 180, 361), np.linspace(-90, 90, 181))
    graticule = np.column_stack([lon.ravel(), lat.ravel()])
    lonlat = np.vstack([graticule[contains(graticule)], rim.reshape(-1, 2)])
    if wide and crs.area_of_use is not None:
        west, south, east, north = crs.area_of_use.bounds
        across = (lonlat[:, 0] - west) % TURN <= ((east - west) % TURN or TURN)
        lonlat = lonlat[across & (lonlat[:, 1] >= south) & (lonlat[:, 1] <= north)]
    xy = reproject(lonlat, LONLAT, crs)
    xy = xy[np.isfinite(xy).all(axis=1)]
    return (*xy.min(axis=0), *xy.max(axis=0)) if len(xy) >= 3 else None
