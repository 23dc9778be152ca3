"""Coordinate reference systems: reading, finding and comparing them, and moving points between them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from spdekit.common.arrays import Floats
from spdekit.common.options import option
from spdekit.errors import InputError, listing
from spdekit.geo.axes import as_dataset, find_axes, is_raster
from spdekit.geo.degrees import holds_degrees, too_large_for_degrees

if TYPE_CHECKING:
    import pyproj
    import xarray as xr

    from spdekit.typing import CRSLike

LONLAT = "EPSG:4326"
_WKT_ATTRIBUTES = ("crs_wkt", "spatial_ref")


def as_crs(value: Any) -> pyproj.CRS | None:
    """A pyproj CRS from an EPSG code, WKT, a PROJ string or another library's CRS. None stays None."""
    return None if value is None else _read_crs(value)


def lonlat_crs() -> pyproj.CRS:
    """WGS 84, in which longitudes and latitudes are taken to be unless they say otherwise."""
    return _read_crs(LONLAT)


def _read_crs(value: Any) -> pyproj.CRS:
    import pyproj

    try:
        return pyproj.CRS.from_user_input(value)
    except (pyproj.exceptions.CRSError, TypeError, ValueError) as error:
        raise InputError(
            f"{option('crs')}={value!r:.80} is not a known coordinate reference system. Give an EPSG code such as "
            "'EPSG:4326' (longitude and latitude), a PROJ string or WKT."
        ) from error


def named_crs(projection: CRSLike | None) -> pyproj.CRS | None:
    """`as_crs`, which also knows "longlat" and "mollweide"."""
    known = {"longlat": LONLAT, "mollweide": "ESRI:54009"}
    return as_crs(known.get(projection.lower(), projection) if isinstance(projection, str) else projection)


def same_crs(a: pyproj.CRS | None, b: pyproj.CRS | None) -> bool:
    """Whether two systems are the same, or both unknown. Declared axis order does not count: x always comes first."""
    if a is None or b is None:
        return a is b
    return a.equals(b, ignore_axis_order=True)


def known_to_differ(a: pyproj.CRS | None, b: pyproj.CRS | None) -> bool:
    """Whether both systems are known and are not the same. An unknown one is taken to agree with any other."""
    return a is not None and b is not None and not same_crs(a, b)


def is_geographic(crs: pyproj.CRS | None) -> bool:
    """Whether the system is known and its coordinates are angles."""
    return crs is not None and crs.is_geographic


def is_ordinary_lonlat(crs: pyproj.CRS) -> bool:
    """Whether coordinates are longitude from Greenwich and latitude, on any datum, and not about a rotated pole."""
    return crs.is_geographic and not crs.is_derived and not (crs.prime_meridian and crs.prime_meridian.longitude)


def require_degree_unit(crs: pyproj.CRS) -> None:
    """Refuse a geographic CRS whose angles are in another unit, such as grads."""
    if not math.isclose(crs.axis_info[0].unit_conversion_factor, math.radians(1)):
        raise InputError(f"The angles of the CRS {crs.name!r} are not degrees. Transform the data to {LONLAT}.")


def semi_axes(crs: pyproj.CRS) -> tuple[float, float]:
    """The equatorial and polar radii, in metres, of the ellipsoid of a geographic CRS."""
    if crs.ellipsoid is None:
        raise InputError(
            f"The CRS {crs.name!r} does not give the shape of the Earth. Use one that does, such as {LONLAT}."
        )
    return crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre


def is_geopandas(obj: object) -> bool:
    """Whether `obj` is a GeoDataFrame, a GeoSeries or its array. Never imports GeoPandas."""
    return hasattr(type(obj), "to_crs")


def transform_points(xy: ArrayLike, source: CRSLike | None, target: CRSLike | None) -> Floats:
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

    source, target = _read_crs(source), _read_crs(target)
    if same_crs(source, target) or not len(points):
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
    if is_geopandas(obj):
        return as_crs(getattr(obj, "crs", None))  # a GeoDataFrame without an active geometry has no such attribute
    if hasattr(obj, "columns") and hasattr(obj, "iloc") and obj.shape[1] == 1:
        obj = obj.iloc[:, 0]
    return as_crs(getattr(obj, "array", obj).crs) if str(getattr(obj, "dtype", "")) == "geometry" else None


def crs_of_variables(raster: xr.Dataset, pair: tuple[str, str], grid_crs: pyproj.CRS | None) -> pyproj.CRS | None:
    """The CRS of two coordinate variables of a raster whose own axes are in `grid_crs`.

    The two need not be those axes: a projected grid often also lists the longitude and latitude of each cell.
    """
    axes = find_axes(raster)
    if axes is None or set(pair) == set(axes):
        return grid_crs
    if not _in_degrees(raster, pair):
        # Lengths that come with a grid of longitudes and latitudes are in some other CRS, which the raster omits.
        largest = (abs(raster[name]).max().to_numpy() for name in pair)
        return None if is_geographic(grid_crs) and any(map(too_large_for_degrees, largest)) else grid_crs
    base = None if grid_crs is None else grid_crs.geodetic_crs
    if base is not None and base.is_derived:  # a rotated pole
        base = base.source_crs
    return base or lonlat_crs()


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
    if any(not same_crs(crs, found[0]) for crs in found[1:]):
        raise InputError(f"The raster has several CRSs, in {listing(used)}. Keep the variables of one of them.")
    if found:
        return found[0]
    for holder in (raster, *raster.data_vars.values()):
        if holder.attrs.get("crs") not in (None, ""):
            return as_crs(holder.attrs["crs"])
    axes = find_axes(raster)
    return lonlat_crs() if axes is not None and _in_degrees(raster, axes) else None


def _in_degrees(raster: xr.Dataset, pair: tuple[str, str]) -> bool:
    return all(holds_degrees(name, raster.variables[name], axis) for axis, name in enumerate(pair))


def _from_grid_mapping(name: str, attrs: dict[Any, Any]) -> pyproj.CRS:
    import pyproj

    try:
        return pyproj.CRS.from_cf(dict(attrs))
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The raster's grid mapping {name!r} does not describe a known CRS ({error!s:.80}). "
            f"Drop it with raster.drop_vars({name!r}) and set raster.attrs['crs']."
        ) from error
