"""NetCDF and GeoTIFF files."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spdekit.errors import InputError, listing, require
from spdekit.geo.axes import decoded, find_axes, horizontal_axes, unit_factor
from spdekit.geo.crs import as_crs, crs_of, grid_mappings, spatial_ref
from spdekit.geo.grids import MAX_CELLS, axis_attributes
from spdekit.io.paths import existing_file

if TYPE_CHECKING:
    import pyproj
    import xarray as xr

GEOTIFF = (".tif", ".tiff")
_NETCDF = (".nc", ".nc4", ".cdf")
_MAX_VALUES = 5 * MAX_CELLS  # the largest map that can be made, with its five fields


def read_raster(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a NetCDF file or a GeoTIFF, with no-data cells as NaN.

    NetCDF variables are read on demand, and the file stays open until the Dataset is closed. Each
    band of a GeoTIFF becomes a variable, named by its description or else ``band_1``, ``band_2``
    and so on; a single band without a description takes the name of the file.
    """
    file = existing_file(path)
    if file.suffix.lower() not in (*_NETCDF, *GEOTIFF):
        raise InputError(f"Cannot tell the format of the raster {file}. Give a NetCDF (.nc) or GeoTIFF (.tif) file.")
    try:
        return _read_geotiff(file) if file.suffix.lower() in GEOTIFF else _read_netcdf(file)
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:  # HDF5 and GDAL report damage with many kinds of error
        raise InputError(
            f"{file} is damaged, cut short or not a {file.suffix} raster ({error!s:.120}). Export it again."
        ) from error


def write_netcdf(raster: xr.Dataset, path: Path) -> None:
    """Write CF-1.8 NetCDF-4. The horizontal dimensions go last, as (y, x), which is what GDAL expects."""
    crs, axes = crs_of(raster), find_axes(raster)
    out = raster.drop_vars(grid_mappings(raster)).copy()
    if axes is not None:
        out = out.transpose(..., *dict.fromkeys((*out.variables[axes[1]].dims, *out.variables[axes[0]].dims)))
        for name, attrs in zip(axes, axis_attributes(crs), strict=True):
            if name in out.dims:
                out.variables[name].attrs = attrs | out.variables[name].attrs
    for key, variable in out.variables.items():
        if "/" in str(key):
            raise InputError(f"NetCDF does not allow '/' in the name {key!r}. Rename it, or write a .csv file.")
        if not isinstance(variable.dtype, np.dtype):  # pandas' categories and nullable types
            variable.data = np.asarray(variable.data)
        variable.attrs = _storable({k: v for k, v in variable.attrs.items() if k != "grid_mapping"})
        # Packing inherited from an input file would round or overflow new values.
        keep = ("units", "calendar", "bounds") if variable.dtype.kind in "MO" else ("bounds",)
        variable.encoding = {k: v for k, v in variable.encoding.items() if k in keep}
        if key in out.dims and "_FillValue" not in variable.attrs:
            variable.encoding["_FillValue"] = None
        if key in out.data_vars and crs is not None:
            variable.encoding["grid_mapping"] = "spatial_ref"
        if key in out.data_vars and variable.size > 1 and variable.dtype.kind in "iuf":
            variable.encoding.update(zlib=True, complevel=1)
    if crs is not None:
        out.coords["spatial_ref"] = spatial_ref(crs)
    out.attrs = _storable(out.attrs) | {"Conventions": "CF-1.8"}
    out.to_netcdf(path, engine="h5netcdf")


def write_geotiff(raster: xr.Dataset, path: Path) -> None:
    """Write a north-up GeoTIFF with a named band for each variable, and each step of any further dimension."""
    rasterio = require("rasterio", "geo", "Writing a GeoTIFF")
    crs, (x, y) = crs_of(raster), horizontal_axes(raster)
    x_dims, y_dims = raster.variables[x].dims, raster.variables[y].dims
    if len(x_dims) != 1 or len(y_dims) != 1 or x_dims == y_dims:
        raise InputError(f"A GeoTIFF needs a regular grid, and {x!r} and {y!r} do not form one. Write a .nc file.")
    (west, dx), (south, dy) = (_spacing(raster, name, crs) for name in (x, y))
    height, width = raster.variables[y].size, raster.variables[x].size
    bands = _bands(raster, y_dims[0], x_dims[0])
    profile = {
        "crs": None if crs is None else crs.to_wkt(),
        "transform": rasterio.Affine(abs(dx), 0, west, 0, -abs(dy), south + height * abs(dy)),
        "dtype": "float64",  # 32 bits would flatten a field that varies little about a large mean
        "nodata": np.nan,
        "compress": "deflate",
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    with rasterio.open(path, "w", driver="GTiff", height=height, width=width, count=len(bands), **profile) as file:
        for number, (name, band) in enumerate(bands, start=1):
            values = decoded(band.values, band.attrs).astype(float, copy=False)
            file.write(values[:: -1 if dy > 0 else 1, :: 1 if dx > 0 else -1], number)
            file.set_band_description(number, name)
            if "units" in band.attrs:
                file.set_band_unit(number, str(band.attrs["units"]))
            if "flag_values" in band.attrs:  # or classes would be interpolated once they are read back as floats
                file.update_tags(number, flag_values=" ".join(map(str, np.ravel(band.attrs["flag_values"]))))
        tags = {str(key): str(value) for key, value in _storable(raster.attrs).items()}
        file.update_tags(**{key: value for key, value in tags.items() if key not in ("bidx", "ns", "AREA_OR_POINT")})


def _storable(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Attributes as text and numbers, which is all that these formats hold."""

    def convert(value: Any) -> Any:
        flat = isinstance(value, list | tuple | np.ndarray) and len(value) > 0
        if all(
            isinstance(v, int | float | np.number) and not isinstance(v, bool) for v in (value if flat else [value])
        ):
            return value
        return json.dumps(value, default=str) if isinstance(value, dict | list | tuple | bool) else str(value)

    return {key: convert(value) for key, value in attrs.items() if value is not None}


def _spacing(raster: xr.Dataset, name: str, crs: pyproj.CRS | None) -> tuple[float, float]:
    """The lower edge of an axis and its signed step, in the unit of the CRS."""
    stored = raster.variables[name]
    centres = stored.values.astype(float)
    if len(centres) < 2:
        raise InputError(f"The raster is one cell wide along {name!r}, so its cell size is unknown. Write a .nc file.")
    step = (centres[-1] - centres[0]) / (len(centres) - 1)
    rounding = 2 * np.spacing(np.abs(stored.values).max()) if stored.dtype.kind == "f" else 0
    if (
        step == 0
        or not (np.abs(centres - centres[0] - step * np.arange(len(centres))) <= abs(step) / 100 + rounding).all()
    ):
        raise InputError(f"A GeoTIFF needs evenly spaced cells, and those along {name!r} are not. Write a .nc file.")
    factor = unit_factor(stored, crs)
    return (centres.min() - abs(step) / 2) * factor, step * factor


def _bands(raster: xr.Dataset, y: Hashable, x: Hashable) -> list[tuple[str, xr.DataArray]]:
    fields = {name: field for name, field in raster.data_vars.items() if {x, y} <= set(field.dims)}
    text = [name for name, field in fields.items() if field.dtype.kind not in "biuf"]
    if text or not fields:
        problem = f"{listing(text)} is not numeric" if text else "the raster has no variable on its grid"
        raise InputError(f"A GeoTIFF holds grids of numbers, but {problem}. Write a .nc or .csv file.")
    bands = []
    for name, field in fields.items():
        others = [dim for dim in field.dims if dim not in (x, y)]
        for position in np.ndindex(*(field.sizes[dim] for dim in others)):
            at = dict(zip(others, position, strict=True))
            steps = [f"{dim}={field.get_index(dim)[k]}" for dim, k in at.items() if field.sizes[dim] > 1]
            label = " ".join([str(name), *(step.removesuffix(" 00:00:00") for step in steps)])
            bands.append((label, field.isel(at).transpose(y, x)))
    return bands


def _read_netcdf(file: Path) -> xr.Dataset:
    import xarray as xr

    with open(file, "rb") as stream:
        classic = stream.read(3) == b"CDF"
    return xr.open_dataset(file, engine="scipy" if classic else "h5netcdf", decode_coords="all", decode_timedelta=False)


def _read_geotiff(file: Path) -> xr.Dataset:
    import xarray as xr

    rasterio = require("rasterio", "geo", "Reading a GeoTIFF")
    with rasterio.open(file.resolve(), driver="GTiff") as source:
        if source.count * source.height * source.width > _MAX_VALUES:
            raise InputError(
                f"{file} has {source.count} band(s) of {source.height:,} × {source.width:,} cells; the limit is "
                f"{_MAX_VALUES:,} values. Crop or coarsen it, for example with gdal_translate."
            )
        if source.transform.is_identity:
            raise InputError(f"{file} does not say where its cells are. Export it again as a georeferenced GeoTIFF.")
        crs = as_crs(source.crs.to_wkt()) if source.crs else None
        raster = xr.Dataset(coords=_cell_centres(source.transform, source.shape, crs))
        for k, description in enumerate(source.descriptions):
            name = description or (file.stem if source.count == 1 else f"band_{k + 1}")
            name = f"band_{k + 1}" if name in raster.variables or name in ("x", "y") else name
            band = source.read(k + 1, masked=True)
            values, encoding = band.data, ({} if crs is None else {"grid_mapping": "spatial_ref"})
            packing = {"scale_factor": source.scales[k], "add_offset": source.offsets[k]}
            if np.ma.is_masked(band):
                values = band.astype(np.result_type(band.dtype, np.float32)).filled(np.nan)
            attrs: dict[str, Any] = {"units": source.units[k]} if source.units[k] else {}
            if flags := re.findall(r"-?\d+\.?\d*", source.tags(k + 1).get("flag_values", "")):
                attrs["flag_values"] = [float(flag) for flag in flags]
            # The stored type tells classes from measurements, as it does when xarray decodes a file.
            raster[name] = (("y", "x"), decoded(values, packing), attrs, {**encoding, **packing, "dtype": band.dtype})
    return raster


def _cell_centres(transform: Any, shape: tuple[int, int], crs: pyproj.CRS | None) -> dict[str, Any]:
    row, column = np.arange(shape[0]) + 0.5, np.arange(shape[1]) + 0.5
    x, y = transform.c + transform.a * column, transform.f + transform.e * row
    x_attrs, y_attrs = axis_attributes(crs)
    coords: dict[str, Any] = {"y": ("y", y, y_attrs), "x": ("x", x, x_attrs)}
    if transform.b or transform.d:  # a rotated grid
        coords = {
            "xc": (("y", "x"), x + transform.b * row[:, None], x_attrs),
            "yc": (("y", "x"), y[:, None] + transform.d * column, y_attrs),
        }
    return coords if crs is None else {**coords, "spatial_ref": spatial_ref(crs)}
