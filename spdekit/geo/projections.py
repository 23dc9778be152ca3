"""A map projection for a small region that is given in longitude and latitude."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.geo.crs import semi_axes

if TYPE_CHECKING:
    import pyproj


class Stereographic:
    """A conformal projection to kilometres. Lengths 15° from the centre are 1.7% too long.

    Attributes
    ----------
    per_degree : (2,)
        About how many kilometres a degree of longitude and one of latitude are at the centre.
    """

    def __init__(self, centre: Floats, crs: pyproj.CRS) -> None:
        import pyproj

        major, minor = semi_axes(crs)
        lon, lat = map(float, centre)
        self._project = pyproj.Proj(
            proj="stere", lon_0=lon, lat_0=90 * np.sign(lat) if abs(lat) > 89.99 else lat, a=major, b=minor
        )
        self.per_degree = np.radians(major) / 1000 * np.array([np.cos(np.radians(lat)), 1])

    def forward(self, lonlat: Floats) -> Floats:
        """(n, 2) kilometres from the centre; NaN where the projection fails."""
        # pyproj mistakes an array of one element for a scalar, but not a list.
        xy = np.column_stack(self._project(*(lonlat.T if len(lonlat) > 1 else lonlat.T.tolist()))) / 1000
        return np.where(np.isfinite(xy), xy, np.nan)

    def inverse(self, xy: Floats) -> Floats:
        """(n, 2) degrees."""
        return np.column_stack(self._project(1000 * xy[:, 0], 1000 * xy[:, 1], inverse=True))
