"""Coordinate reference systems: reading them, finding them on objects, and moving points between them."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import InputError, listing
from spdekit.geo.axes import as_dataset, find_axes, in_degrees, is_raster

if TYPE_CHECKING:
    import pyproj
    import xarray as xr

_WKT_ATTRIBUTES = ("crs_wkt", "spatial_ref")


def as_crs(value: Any) -> pyproj.CRS | None:
    """A pyproj CRS from an EPSG code, WKT, a PROJ string or another library's CRS. None stays None."""
    if value is None:
        return None
    import pyproj

    try:
        return pyproj.CRS.from_user_input(value)
    except (pyproj.exceptions.CRSError, TypeError, ValueError) as error:
        raise InputError(
            f"crs={value!r:.80} is not a known coordinate reference system. Give an EPSG code such as "
            "'EPSG:4326' (longitude and latitude), a PROJ string or WKT."
        ) from error


def named_crs(projection: Any) -> pyproj.CRS | None:
    """`as_crs`, which also knows "longlat" and "mollweide"."""
    known = {"longlat": "EPSG:4326", "mollweide": "ESRI:54009"}
    return as_crs(known.get(projection.lower(), projection) if isinstance(projection, str) else projection)


def transform_points(xy: Any, source: Any, target: Any) -> Floats:
    """Move points from one CRS to another.

    Parameters
    ----------
    xy : array_like, shape (n, 2)
        x or longitude first, whatever axis order the CRS declares.
    source, target : CRS-like or None
        If either is None, or they are equal, the points stay as they are.

    Returns
    -------
    ndarray, shape (n, 2)
        NaN in the rows that cannot be transformed.
    """
    points = np.asarray(xy, dtype=float)
    if points.ndim != 2 or points.shape[1] != 2:
        raise InputError(f"Points must have shape (n, 2), with x or longitude first, not {points.shape}.")
    if source is None or target is None:
        return points
    import pyproj

    source, target = as_crs(source), as_crs(target)
    if source == target or not len(points):
        return points
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"No transformation is known from the CRS {source.name!r} to {target.name!r}. Check both."
        ) from error
    # pyproj mistakes an array of one element for a scalar, but not a list.
    x, y = points.T if len(points) > 1 else points.T.tolist()
    moved = np.column_stack(transformer.transform(x, y))
    moved[~np.isfinite(moved).all(axis=1)] = np.nan
    return moved


def crs_of(obj: Any) -> pyproj.CRS | None:
    """The CRS of a raster, a GeoDataFrame or a column of geometry; None if it has none, and for anything else.

    On a raster this looks for a CF grid mapping (which is what rioxarray writes), then a ``crs``
    attribute, then for axes that are longitude and latitude, which are taken as WGS 84.
    """
    if is_raster(obj):
        return _raster_crs(as_dataset(obj))
    geopandas = sys.modules.get("geopandas")
    if geopandas is not None and isinstance(obj, geopandas.GeoDataFrame):
        return as_crs(getattr(obj, "crs", None))
    if hasattr(obj, "columns") and hasattr(obj, "iloc") and obj.shape[1] == 1:
        obj = obj.iloc[:, 0]
    return as_crs(getattr(obj, "array", obj).crs) if str(getattr(obj, "dtype", "")) == "geometry" else None


def grid_mappings(raster: xr.Dataset) -> list[str]:
    """The names of the variables that describe a CRS."""
    marks = (*_WKT_ATTRIBUTES, "grid_mapping_name")
    return [str(name) for name, v in raster.variables.items() if v.size == 1 and any(key in v.attrs for key in marks)]


def spatial_ref(crs: pyproj.CRS) -> xr.Variable:
    """The scalar variable from which CF readers, GDAL and rioxarray take a CRS."""
    import xarray as xr

    attrs = crs.to_cf()
    return xr.Variable((), np.int32(0), {**attrs, "spatial_ref": attrs["crs_wkt"]})


def _raster_crs(raster: xr.Dataset) -> pyproj.CRS | None:
    mappings = grid_mappings(raster)
    # CF's long form is "crs_a: x y crs_b: lat lon"; its first entry describes the grid's own axes.
    named = {
        str(v.attrs.get("grid_mapping", v.encoding.get("grid_mapping"))).split(":")[0].strip()
        for v in raster.data_vars.values()
    }
    used = [name for name in mappings if name in named] or mappings
    found = [_from_grid_mapping(name, raster.variables[name].attrs) for name in used]
    if any(not crs.equals(found[0], ignore_axis_order=True) for crs in found[1:]):
        raise InputError(f"The raster has several CRSs, in {listing(used)}. Keep the variables of one of them.")
    if found:
        return found[0]
    for holder in (raster, *raster.data_vars.values()):
        if holder.attrs.get("crs") not in (None, ""):
            return as_crs(holder.attrs["crs"])
    axes = find_axes(raster)
    if axes is not None and in_degrees(raster, axes[0], 0) and in_degrees(raster, axes[1], 1):
        return as_crs("EPSG:4326")
    return None


def _from_grid_mapping(name: str, attrs: dict[Any, Any]) -> pyproj.CRS:
    import pyproj

    try:
        return pyproj.CRS.from_cf(dict(attrs))
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The raster's grid mapping {name!r} does not describe a known CRS ({error!s:.80}). "
            f"Drop it with raster.drop_vars({name!r}) and set raster.attrs['crs']."
        ) from error
