"""The saved forms of xarray's Datasets, DataArrays and Variables."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from spdekit.storage.scalars import Form

if TYPE_CHECKING:
    import xarray as xr


def form(value: object) -> Form | None:
    if not type(value).__module__.startswith("xarray."):
        return None
    import xarray as xr

    if isinstance(value, xr.DataArray):
        return "raster_variable", {"raster": value.to_dataset(name="$values"), "name": value.name}
    if isinstance(value, xr.Dataset):
        return "raster", {
            "variables": dict(value.data_vars.variables),
            "coords": dict(value.coords.variables),
            "attrs": _plain(value.attrs),
        }
    if isinstance(value, xr.Variable):
        # Of how a variable was encoded in its file, only this says something about its values.
        mapping = value.encoding.get("grid_mapping")
        values = value.to_numpy() if isinstance(value.dtype, np.dtype) else value.data
        return "variable", {
            "dims": list(value.dims),
            "values": values,
            "attrs": _plain(value.attrs),
            "grid_mapping": mapping,
        }
    return None


def _plain(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """The attributes, with objects replaced by their text. A CRS or a unit may be an object of any library."""
    kept = str | int | float | np.generic | np.ndarray | list | tuple | None
    return {name: value if isinstance(value, kept) else str(value) for name, value in attrs.items()}


def _variable(dims: list[str], values: Any, attrs: dict[str, Any], grid_mapping: str | None) -> xr.Variable:
    import xarray as xr

    return xr.Variable(dims, values, attrs, None if grid_mapping is None else {"grid_mapping": grid_mapping})


def _raster(variables: dict[str, xr.Variable], coords: dict[str, xr.Variable], attrs: dict[str, Any]) -> xr.Dataset:
    import xarray as xr

    return xr.Dataset(variables, coords, attrs)


READERS: dict[str, Callable[..., Any]] = {
    "variable": _variable,
    "raster": _raster,
    "raster_variable": lambda raster, name: raster["$values"].rename(name),
}
