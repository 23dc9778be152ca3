"""Locations on the sphere: longitude and latitude, unit vectors, and map projections."""

from __future__ import annotations

from typing import Any

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import InputError, listing
from spdekit.geo.coordinates import as_columns, reproject

LONLAT = "EPSG:4326"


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
    """The rows are east, north and up at a unit vector."""
    lon = np.arctan2(centre[1], centre[0])
    east = np.array([-np.sin(lon), np.cos(lon), 0.0])
    return np.array([east, np.cross(centre, east), centre])


def as_vectors(loc: Any, *, radius: float, crs: Any, name: str) -> Floats:
    """Unit vectors from (lon, lat), from coordinates in `crs`, or from 3D points. Missing rows are NaN."""
    labels = [str(label) for label in getattr(loc, "columns", ())]
    if len(labels) == 2 and labels[0].lower() in ("lat", "latitude"):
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


def as_lonlat(xy: Floats, crs: Any, name: str) -> Floats:
    """Checked degrees from coordinates in `crs` (None for degrees). Points off a projection's map are NaN."""
    if crs is not None:
        from spdekit.geo.crs import as_crs

        crs = as_crs(crs)
    if crs is None or crs.is_geographic:
        _check_degrees(xy, name)
        return reproject(xy, crs, LONLAT)
    lonlat = reproject(xy, crs, LONLAT)
    # Beyond the edge of a world map, many inverse projections wrap round rather than fail.
    error = np.abs(reproject(lonlat, LONLAT, crs) - xy).sum(axis=1)
    lonlat[~(error <= 1e-3 * np.abs(xy).sum(axis=1) + 1)] = np.nan
    return lonlat


def _check_degrees(lonlat: Floats, name: str) -> None:
    lon, lat = np.abs(np.where(np.isfinite(lonlat), lonlat, 0)).T
    bad = np.flatnonzero((lat > 90 + 1e-9) | (lon > 720))
    if not len(bad):
        return
    if lat.max() <= 360 and lon.max() <= 720:
        remedy = "The columns may be swapped: longitude comes first."
    else:
        remedy = "They look projected: transform them to degrees, or pass GeoPandas geometry with its CRS."
    raise InputError(
        f"{name} must be (longitude, latitude) in degrees, with latitudes from −90 to 90, but has "
        f"({lonlat[bad[0], 0]:.7g}, {lonlat[bad[0], 1]:.7g}); see rows {listing(bad)}. {remedy}"
    )
