"""Which variables of a raster are its horizontal axes, and in what unit they are."""

from __future__ import annotations

import sys
from collections.abc import Hashable
from typing import TYPE_CHECKING

from spdekit.errors import InputError, listing
from spdekit.geo.degrees import holds_degrees, is_grid_name

if TYPE_CHECKING:
    import pyproj
    import xarray as xr

_PLANE_NAMES = (("x", "easting", "xc"), ("y", "northing", "yc"))
_PLANE_STANDARD_NAMES = (("projection_x_coordinate", "grid_longitude"), ("projection_y_coordinate", "grid_latitude"))
_METRES = {"m": 1.0, "metre": 1.0, "meter": 1.0, "km": 1e3, "kilometre": 1e3, "kilometer": 1e3}


def is_raster(obj: object) -> bool:
    """Whether `obj` is an xarray Dataset or DataArray. Never imports xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(obj, xarray.Dataset | xarray.DataArray)


def as_dataset(raster: object) -> xr.Dataset:
    """A Dataset that shares the raster's data. An unnamed DataArray becomes the variable ``value``."""
    import xarray as xr

    if isinstance(raster, xr.Dataset):
        return raster
    if not isinstance(raster, xr.DataArray):
        raise InputError(f"raster must be an xarray Dataset or DataArray, not {type(raster).__name__}.")
    if raster.name in raster.coords:
        return raster.coords.to_dataset()
    return raster.to_dataset(name="value" if raster.name is None else raster.name)


def find_axes(raster: xr.Dataset) -> tuple[str, str] | None:
    """The names of the x and y variables, or None.

    Variables that index a dimension are preferred, then other coordinates in lengths, then those in degrees, and
    last the data variables. So a projected grid that also lists its longitudes and latitudes gives its x and y.
    """
    numeric = [name for name, v in raster.variables.items() if isinstance(name, str) and v.dtype.kind in "iuf"]

    def planar(name: str, axis: int) -> bool:
        attrs = raster.variables[name].attrs
        return (
            name.lower() in _PLANE_NAMES[axis]
            or str(attrs.get("axis", "")).upper() == "XY"[axis]
            or attrs.get("standard_name") in _PLANE_STANDARD_NAMES[axis]
        )

    def angular(name: str, axis: int) -> bool:
        return is_grid_name(name, axis) or holds_degrees(name, raster.variables[name], axis)

    def either(name: str, axis: int) -> bool:
        return planar(name, axis) or angular(name, axis)

    indexes = [name for name in numeric if name in raster.dims]
    coordinates = [name for name in numeric if name in raster.coords]
    for names, fits in ((indexes, either), (coordinates, planar), (coordinates, angular), (numeric, either)):
        x, y = (next((name for name in names if fits(name, axis)), None) for axis in (0, 1))
        if x is not None and y is not None and x != y:
            return x, y
    return None


def horizontal_axes(raster: xr.Dataset) -> tuple[str, str]:
    """The names of the x and y variables; an error if the raster has none."""
    axes = find_axes(raster)
    if axes is None:
        raise InputError(
            f"The raster has no horizontal coordinates that can be recognised; it has "
            f"{listing(raster.variables, 20) or 'no variables'}. Name them x and y, or lon and lat, "
            "with raster.rename(...) or raster.assign_coords(...)."
        )
    return axes


def unit_factor(variable: xr.Variable, crs: pyproj.CRS | None) -> float:
    """The factor that converts an axis to the unit of its CRS: CF files often pair axes in km with a CRS in metres."""
    metres = _METRES.get(str(variable.attrs.get("units", "")).lower().removesuffix("s"))
    if metres is None or crs is None or not crs.is_projected:
        return 1.0
    return metres / crs.axis_info[0].unit_conversion_factor


def bounds_name(variable: xr.Variable) -> Hashable | None:
    """The name of the variable that holds the CF bounds of a coordinate's cells, if it has one."""
    return variable.attrs.get("bounds", variable.encoding.get("bounds"))
