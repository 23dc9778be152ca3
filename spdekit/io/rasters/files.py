"""Reading and writing rasters as NetCDF and GeoTIFF files."""

from __future__ import annotations

import json
import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spdekit.errors import InputError, listing, require
from spdekit.geo.axes import find_axes
from spdekit.geo.cells import RasterCells
from spdekit.geo.crs import as_crs, crs_of, grid_mappings, spatial_ref
from spdekit.geo.decoding import decoded
from spdekit.geo.grids import MAX_CELLS, affine_coordinates, axis_attributes
from spdekit.io.paths import existing_file

if TYPE_CHECKING:
    import xarray as xr

    from spdekit.typing import FilePath

GEOTIFF = (".tif", ".tiff")
_NETCDF = (".nc", ".nc4", ".cdf")
_MAX_VALUES = 5 * MAX_CELLS  # the largest map that can be made, with its five fields


def read_raster(path: FilePath) -> xr.Dataset:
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
    cells = RasterCells(raster)
    crs, (x, y) = cells.crs, cells.names
    if not cells.is_rectilinear:
        raise InputError(f"A GeoTIFF needs a regular grid, and {x!r} and {y!r} do not form one. Write a .nc file.")
    (west, dx), (south, dy) = _spacing(cells, 0), _spacing(cells, 1)
    height, width = cells.sizes.values()
    bands = _bands(raster, *cells.sizes)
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

    def convert(value: Any) -> object:
        flat = isinstance(value, list | tuple | np.ndarray) and len(value) > 0
        if all(
            isinstance(v, int | float | np.number) and not isinstance(v, bool) for v in (value if flat else [value])
        ):
            return value
        return json.dumps(value, default=str) if isinstance(value, dict | list | tuple | bool) else str(value)

    return {key: convert(value) for key, value in attrs.items() if value is not None}


def _spacing(cells: RasterCells, axis: int) -> tuple[float, float]:
    """The lowest edge of x or y and its signed step; an error if a GeoTIFF cannot describe that axis."""
    name, (height, width) = cells.names[axis], cells.sizes.values()
    if (width, height)[axis] < 2:
        raise InputError(f"The raster is one cell wide along {name!r}, so its cell size is unknown. Write a .nc file.")
    spacing = cells.even_spacing(axis)
    if spacing is None:
        raise InputError(f"A GeoTIFF needs evenly spaced cells, and those along {name!r} are not. Write a .nc file.")
    return spacing


def _bands(raster: xr.Dataset, y: Hashable, x: Hashable) -> list[tuple[str, xr.DataArray]]:
    """Each (y, x) layer of the raster's variables, with a name such as "rain time=2020-01-31"."""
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
        raster = xr.Dataset(coords=affine_coordinates(tuple(source.transform), source.shape, crs))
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
