"""Places on the sphere: longitude and latitude as unit vectors, the angles between them, and caps around them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import InputError, listing
from spdekit.geo.coordinates import as_columns, reproject
from spdekit.geo.crs import LONLAT, as_crs, semi_axes
from spdekit.geo.degrees import is_latitude, require_degrees

if TYPE_CHECKING:
    import pyproj

    from spdekit.typing import CRSLike

EARTH_RADIUS = 6371.0  # km
POLES = ((0.0, -90.0), (0.0, 90.0))  # south and north, as (longitude, latitude)


def to_vectors(lonlat: Floats) -> Floats:
    """Unit vectors from (n, 2) degrees."""
    lon, lat = np.radians(np.where(np.isfinite(lonlat), lonlat, np.nan)).T
    ring = np.cos(lat)
    return np.column_stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)])


def to_lonlat(vectors: Floats) -> Floats:
    """(n, 2) degrees, with longitudes from −180 to 180."""
    x, y, z = vectors.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def normalised(vectors: Floats) -> Floats:
    """Scale the last axis to length one."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def arc(a: Floats, b: Floats) -> Floats:
    """The angle between unit vectors, accurate both near zero and near π."""
    return 2 * np.arctan2(np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1))


def local_frame(centre: Floats) -> Floats:
    """A 3 × 3 matrix whose rows point east, north and up at the unit vector `centre`."""
    lon = np.arctan2(centre[1], centre[0])
    east = np.array([-np.sin(lon), np.cos(lon), 0.0])
    return np.array([east, np.cross(centre, east), centre])


def enclosing_cap(sites: Floats) -> tuple[Floats, float]:
    """The centre and angular radius of a cap around unit vectors; nearly the smallest, if they fit a hemisphere."""
    sample = sites[:: 1 + len(sites) // 5000] - sites[0]
    # The centre of the least ball is the limit of ever shorter steps towards the furthest point.
    centre, squares = np.zeros(3), (sample**2).sum(axis=1)
    for step in range(2, 400):
        centre += (sample[(squares - 2 * sample @ centre).argmax()] - centre) / step
    centre += sites[0]
    centre = normalised(centre) if np.linalg.norm(centre) > 1e-6 else sites[0]
    return centre, float(arc(sites, centre).max())


def mean_radius(crs: pyproj.CRS) -> float:
    """The radius in km of the sphere that stands in for the ellipsoid of a geographic CRS."""
    major, minor = semi_axes(crs)
    return (2 * major + minor) / 3000


def as_vectors(loc: Any, *, radius: float, crs: CRSLike | None, name: str) -> Floats:
    """Unit vectors from (lon, lat), from coordinates in `crs`, or from 3D points. Missing rows are NaN."""
    labels = [str(label) for label in getattr(loc, "columns", ())]
    if len(labels) == 2 and is_latitude(labels[0]):
        raise InputError(f"{name} has the columns {listing(labels)}, which look swapped: longitude comes first.")
    columns = as_columns(loc, name=name, widths=(2, 3))
    if columns.shape[1] == 2:
        return to_vectors(as_lonlat(columns, crs, name))
    columns[~np.isfinite(columns).all(axis=1)] = np.nan
    length = np.linalg.norm(columns, axis=1)
    # 1% admits the Earth's flattening, but not (lon, lat, height) taken for a vector.
    off = np.flatnonzero((np.abs(length / radius - 1) > 0.01) & (np.abs(length - 1) > 0.01))
    if len(off):
        raise InputError(
            f"{name} has three columns, but rows {listing(off)} are not on the sphere: their length is "
            f"{length[off[0]]:.6g}, not 1 or the radius {radius:.6g}. Scale them, or pass only (lon, lat)."
        )
    return columns / length[:, None]


def as_lonlat(xy: Floats, crs: CRSLike | None, name: str) -> Floats:
    """WGS 84 degrees from (n, 2) coordinates in `crs`, or from degrees if that is None.

    Degrees that are out of range are an error. Points that lie off a projection's map of the world are NaN.
    """
    crs = as_crs(crs)
    if crs is None or crs.is_geographic:
        require_degrees(xy, name)
        return reproject(xy, crs, LONLAT)
    lonlat = reproject(xy, crs, LONLAT)
    # Beyond the edge of a world map, many inverse projections wrap round rather than fail.
    error = np.abs(reproject(lonlat, LONLAT, crs) - xy).sum(axis=1)
    lonlat[~(error <= 1e-3 * np.abs(xy).sum(axis=1) + 1)] = np.nan
    return lonlat
