"""Which variables of a raster are its horizontal axes, and what its stored values mean."""

from __future__ import annotations

import re
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.common.notices import warn
from spdekit.errors import InputError, listing

if TYPE_CHECKING:
    import pyproj
    import xarray as xr

_LONLAT_NAMES = (("lon", "longitude", "long", "nav_lon", "xlong"), ("lat", "latitude", "nav_lat", "xlat"))
_PLANE_NAMES = (("x", "easting", "xc"), ("y", "northing", "yc"))
_PLANE_STANDARD_NAMES = (("projection_x_coordinate", "grid_longitude"), ("projection_y_coordinate", "grid_latitude"))
_DEGREES = (re.compile(r"degrees?_?e(ast)?"), re.compile(r"degrees?_?n(orth)?"))
_METRES = {"m": 1.0, "metre": 1.0, "meter": 1.0, "km": 1e3, "kilometre": 1e3, "kilometer": 1e3}
_FILL_ATTRIBUTES = ("_FillValue", "missing_value", "nodata", "nodatavals")
_USUAL_FILLS = (-9999, -99999, -999999, -32767, -32768, -2147483647, -2147483648)


def is_raster(obj: object) -> bool:
    """Whether `obj` is an xarray Dataset or DataArray. Never imports xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(obj, xarray.Dataset | xarray.DataArray)


def as_dataset(raster: Any) -> xr.Dataset:
    """A Dataset that shares the raster's data. An unnamed DataArray becomes the variable ``value``."""
    import xarray as xr

    if isinstance(raster, xr.Dataset):
        return raster
    if not isinstance(raster, xr.DataArray):
        raise InputError(f"raster must be an xarray Dataset or DataArray, not {type(raster).__name__}.")
    if raster.name in raster.coords:
        return raster.coords.to_dataset()
    return raster.to_dataset(name="value" if raster.name is None else raster.name)


def in_degrees(raster: xr.Dataset, name: str, axis: int) -> bool:
    """Whether a variable holds longitudes (`axis` 0) or latitudes (`axis` 1)."""
    variable = raster.variables[name]
    units = str(variable.attrs.get("units", "")).lower()
    if _DEGREES[axis].fullmatch(units) or variable.attrs.get("standard_name") == ("longitude", "latitude")[axis]:
        return True
    if str(name).lower() not in _LONLAT_NAMES[axis] or variable.dtype.kind not in "iuf":
        return False
    if units:
        return units.startswith("deg")
    # A bare name is believed only if the values fit: metres are often stored as "lon" and "lat".
    sample = variable[tuple(slice(None, None, max(1, n // 64)) for n in variable.shape)].values
    return not (np.abs(sample) > (360, 90)[axis]).any()


def find_axes(raster: xr.Dataset) -> tuple[str, str] | None:
    """The names of the x and y variables, or None. Those that index a dimension come first."""
    numeric = [name for name, v in raster.variables.items() if isinstance(name, str) and v.dtype.kind in "iuf"]

    def planar(name: str, axis: int) -> bool:
        attrs = raster.variables[name].attrs
        return (
            name.lower() in _PLANE_NAMES[axis]
            or str(attrs.get("axis", "")).upper() == "XY"[axis]
            or attrs.get("standard_name") in _PLANE_STANDARD_NAMES[axis]
        )

    def angular(name: str, axis: int) -> bool:
        return name.lower() in _LONLAT_NAMES[axis] or in_degrees(raster, name, axis)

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
    """What turns an axis into the unit of its CRS: CF files often pair axes in km with a CRS in metres."""
    metres = _METRES.get(str(variable.attrs.get("units", "")).lower().removesuffix("s"))
    if metres is None or crs is None or not crs.is_projected:
        return 1.0
    return metres / crs.axis_info[0].unit_conversion_factor


def is_packed(attrs: dict[Any, Any]) -> bool:
    """Whether stored numbers have a scale or an offset."""
    return bool(attrs.get("scale_factor", 1) != 1 or attrs.get("add_offset", 0) != 0)


def warn_of_fill(values: Any, name: object) -> bool:
    """Warn if decoded values still hold a usual no-data code, and return whether they do."""
    if values.dtype.kind not in "if":
        return False
    far = values[np.abs(values.astype(float, copy=False)) >= 9999]
    codes = far[np.isin(far, _USUAL_FILLS) | (np.isfinite(far) & (np.abs(far.astype(float)) > 1e36))]
    if len(codes):
        warn(
            "fill_value",
            f"The raster's {name!r} holds {codes[0]:.10g}, which usually means no data, but is not declared so and "
            f"counts as a value. If it is a code, mask those cells with raster.where(...).",
        )
    return bool(len(codes))


def decoded(values: Floats, attrs: dict[Any, Any]) -> Floats:
    """Apply the no-data value, scale and offset that are still in `attrs`.

    xarray moves these to ``encoding`` once it has applied them, so nothing is applied twice.
    The type of the result depends on `attrs` and not on the values, so that all chunks agree.
    """
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind not in "iuf":
        return values
    fills = [fill for key in _FILL_ATTRIBUTES for fill in np.ravel(attrs.get(key, ())) if fill is not None]
    if not fills and not is_packed(attrs):
        return values
    result = values.astype(float)
    for fill in fills:
        # Compare in the stored precision: -9999.9 is another number in 32 bits than in 64.
        with np.errstate(over="ignore"):
            result[values == (values.dtype.type(fill) if values.dtype.kind == "f" else float(fill))] = np.nan
    if is_packed(attrs):
        result = result * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    return np.asarray(result)
