"""Turn the many ways of giving locations into arrays of coordinates."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from spdekit.common.arrays import Floats
from spdekit.errors import InputError, listing
from spdekit.geo.crs import crs_of, transform_points

if TYPE_CHECKING:
    import pandas as pd
    import pyproj

    from spdekit.typing import CRSLike

Geometries = NDArray[Any]  # a 1D array of shapely geometries, with None where one is missing


def as_points(loc: Any, *, crs: CRSLike | None = None, name: str = "points", allow_nan: bool = False) -> Floats:
    """Read locations in the plane.

    Parameters
    ----------
    loc
        An (n, 2) array or DataFrame, one (x, y) pair, shapely points, a GeoSeries or a GeoDataFrame.
    crs
        The reference system to return. Input that carries another is transformed.
    name
        What error messages call the argument.
    allow_nan
        Whether missing coordinates may pass.

    Returns
    -------
    A new float array of shape (n, 2).
    """
    shapes = as_geometries(loc)
    xy = as_columns(loc, name=name) if shapes is None else point_coordinates(shapes, name=name)
    if not allow_nan:
        require_finite(xy, name, loc.index if hasattr(loc, "iloc") and len(loc) == len(xy) else None)
    source = crs_of(loc)
    if source is not None and crs is not None:
        xy = reproject(xy, source, crs)
        if not allow_nan and not np.isfinite(xy).all():
            rows = listing(np.flatnonzero(~np.isfinite(xy).all(axis=1)))
            raise InputError(f"{name} cannot be transformed to the mesh's CRS in rows {rows}. Check both CRSs.")
    return xy


def require_finite(coordinates: Floats, name: str, labels: pd.Index | None = None) -> None:
    """Refuse rows with a missing or infinite coordinate. A table's rows are named by their `labels`."""
    if not np.isfinite(coordinates).all():
        bad = np.flatnonzero(~np.isfinite(coordinates).all(axis=1))
        rows = listing(bad if labels is None else labels[bad])
        raise InputError(f"{name} has a missing or infinite coordinate in rows {rows}. Drop or correct those rows.")


def as_columns(loc: Any, *, name: str, widths: tuple[int, ...] = (2,)) -> Floats:
    """A new C-ordered float array with a row for each location, and one of the given numbers of columns."""
    try:
        if np.ma.isMaskedArray(loc):
            loc = np.ma.filled(loc.astype(float), np.nan)
        elif hasattr(loc, "columns") and hasattr(loc, "iloc"):
            loc = loc.to_numpy(dtype=float, na_value=np.nan)
        array = np.array(loc, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numeric coordinates, a row for each point ({error}).") from error
    if array.ndim == 1 and len(array) in (0, *widths):
        return array.reshape(-1, len(array) or widths[0])
    if array.ndim != 2 or array.shape[1] not in widths:
        expected = " or ".join(f"(n, {width})" for width in widths)
        transposed = array.ndim == 2 and array.shape[0] in widths
        remedy = "Transpose it, or use np.column_stack([x, y])." if transposed else "Pass only the coordinate columns."
        raise InputError(f"{name} has shape {array.shape}, but must have shape {expected}. {remedy}")
    return array


def as_geometries(loc: Any) -> Geometries | None:
    """A 1D object array of shapely geometries (None where missing), or None if `loc` holds plain numbers."""
    shapely = sys.modules.get("shapely")  # nobody can hold a geometry without having imported it
    if shapely is None or getattr(getattr(loc, "dtype", None), "kind", "O") != "O":
        return None
    if isinstance(loc, shapely.MultiPoint):
        return shapely.get_parts(loc)
    if isinstance(loc, shapely.Geometry):
        loc = [loc]
    elif _is_geo_frame(loc):
        loc = loc.geometry
    elif hasattr(loc, "columns") and hasattr(loc, "iloc"):
        if loc.shape[1] != 1:
            return None
        loc = loc.iloc[:, 0]
    if isinstance(loc, list | tuple) and loc and isinstance(loc[0], list | tuple | np.ndarray):
        return None
    array = np.array(loc, dtype=object)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        return None
    present = shapely.is_geometry(array)
    if not present.any() and str(getattr(loc, "dtype", "")) != "geometry":
        return None
    # Whatever is not a geometry must be a missing value: None, NaN or pandas' NA.
    if any(item is not None and item == item for item in array[~present] if type(item).__name__ != "NAType"):
        raise InputError("The locations mix shapely geometries with other values. Pass geometries or numbers.")
    array[~present] = None
    return array


def _is_geo_frame(loc: object) -> bool:
    geopandas = sys.modules.get("geopandas")
    return geopandas is not None and isinstance(loc, geopandas.GeoDataFrame)


def has_geometry(table: pd.DataFrame) -> bool:
    """Whether the table is a GeoDataFrame with an active geometry column."""
    return getattr(type(table), "active_geometry_name", None) is not None and table.active_geometry_name in table


def point_coordinates(shapes: Geometries, *, name: str) -> Floats:
    """The (n, 2) coordinates of shapely points, NaN where one is missing or empty. Heights are left out."""
    import shapely

    present = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    other = np.flatnonzero(present & (shapely.get_type_id(shapes) != shapely.GeometryType.POINT))
    if len(other):
        raise InputError(
            f"{name} has a {shapes[other[0]].geom_type} where a point is needed, in rows {listing(other)}. "
            "Use centroids, or shapely.get_coordinates for the vertices."
        )
    xy = np.full((len(shapes), 2), np.nan)
    xy[present] = shapely.get_coordinates(shapes[present])
    return xy


def reproject(xy: Floats, source: CRSLike | None, target: CRSLike | None) -> Floats:
    """As `transform_points`, but always a new array unless either system is unknown."""
    if source is None or target is None:
        return xy
    return np.array(transform_points(xy, source, target), dtype=float, order="C")


def centroids(shapes: Geometries) -> Floats:
    """The (n, 2) centroids of shapes, NaN where one is missing or empty."""
    import shapely

    return shapely.bounds(shapely.centroid(shapes))[:, :2]


def repeats_geometry(xy: Floats, frame: pd.DataFrame, rival: pyproj.CRS | None) -> bool:
    """Whether (n, 2) values from plain columns of a GeoDataFrame repeat its geometry, perhaps rounded.

    If they could instead be in the CRS `rival`, they must be ten times closer to the geometry as it stands than to
    the geometry in that CRS. With no rival, they must be within a hundredth of the geometry's extent.
    """
    points = centroids(np.asarray(frame.geometry))
    known = np.isfinite(xy + points).all(axis=1)
    if not known.any():
        return False
    xy, points = xy[known], points[known]
    gap = np.median(np.hypot(*(xy - points).T))
    if rival is None:
        return bool(gap <= 0.01 * np.ptp(points, axis=0).max())
    moved = np.nan_to_num(transform_points(points, crs_of(frame), rival), nan=np.inf)
    return bool(gap <= 0.1 * np.median(np.hypot(*(xy - moved).T)))
