"""Writing maps so that a file is either complete or not there."""

from __future__ import annotations

import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from spdekit.errors import InputError, require
from spdekit.geo.axes import as_dataset, bounds_name, find_axes, is_raster
from spdekit.geo.crs import grid_mappings
from spdekit.io.rasters.files import GEOTIFF, write_geotiff, write_netcdf
from spdekit.io.rasters.table import RasterTable

if TYPE_CHECKING:
    import xarray as xr

    from spdekit.typing import FilePath, Raster


MAP_SUFFIXES = (".nc", *GEOTIFF, ".csv")
_ROWS_AT_ONCE = 250_000
_FORMULA = re.compile(r"[\t\r]|\s*[-+=@]")
_SIGNED_NUMBER = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


@contextmanager
def atomic(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that replaces `path` once the block has succeeded.

    After an error or Ctrl-C nothing is left, and a file that was at `path` is untouched.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))  # write through a link, as open() would
    _check_place(target)
    temporary = target.with_name(f".{target.stem[:40]}-{secrets.token_hex(6)}{Path(path).suffix}")
    try:
        temporary.touch(exist_ok=False)  # unlike mkstemp, this gives the permissions of any new file
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def check_output(path: FilePath, suffixes: Iterable[str] = MAP_SUFFIXES) -> Path:
    """Check that `path` can be written, so that a long fit is not wasted on a bad name. Returns the path."""
    target, allowed = Path(path).expanduser(), tuple(suffixes)
    if target.suffix.lower() not in allowed:
        raise InputError(f"Cannot tell which format to write to {target}. End its name in one of {', '.join(allowed)}.")
    _check_place(Path(os.path.realpath(target)))
    if target.suffix.lower() in GEOTIFF:
        require("rasterio", "geo", "Writing a GeoTIFF")
    return target


def write_map(result: Raster | pd.DataFrame, path: FilePath) -> None:
    """Write a raster as NetCDF (``.nc``), GeoTIFF (``.tif``) or ``.csv``, or a table as ``.csv`` or ``.nc``."""
    target = check_output(path)
    suffix = target.suffix.lower()
    if not (is_raster(result) or isinstance(result, pd.DataFrame)):
        raise InputError(f"result must be an xarray Dataset or a DataFrame, not {type(result).__name__}.")
    if isinstance(result, pd.DataFrame) and suffix in GEOTIFF:
        raise InputError(f"A table of points cannot be written as the GeoTIFF {target}. Write it to a .csv file.")
    with atomic(target) as temporary:
        if suffix == ".csv":
            _write_csv([_plain(result)] if isinstance(result, pd.DataFrame) else _rows(as_dataset(result)), temporary)
        elif isinstance(result, pd.DataFrame):
            write_netcdf(_plain(result).reset_index(drop=True).rename_axis("row").to_xarray(), temporary)
        else:
            (write_netcdf if suffix == ".nc" else write_geotiff)(as_dataset(result), temporary)


def _check_place(target: Path) -> None:
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target.name}: the folder {target.parent} does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {target}: it is a folder or a device. Give the name of a file.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise InputError(f"Cannot write {target}: permission is denied. Choose another place.")


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    """The table with a named index as columns, and geometry as WKT."""
    plain = pd.DataFrame(table).rename(columns=str)
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    if named:
        plain = plain.reset_index(named)
    for position, dtype in enumerate(plain.dtypes):
        if dtype.name == "geometry":
            plain.isetitem(position, plain.iloc[:, position].array.to_wkt(rounding_precision=-1))
    return plain


def _rows(raster: xr.Dataset) -> Iterator[pd.DataFrame]:
    """A row for each cell, a chunk at a time: x and y, other coordinates, then the variables."""
    bounds = [bounds_name(v) for v in raster.variables.values()]
    names: Any = dict.fromkeys((*(find_axes(raster) or ()), *raster.coords, *raster.data_vars))
    cells = RasterTable(raster, [name for name in names if name not in (*grid_mappings(raster), *bounds)])
    for start in range(0, max(cells.size, 1), _ROWS_AT_ONCE):
        yield cells.table(start, start + _ROWS_AT_ONCE)


def _write_csv(chunks: Iterable[pd.DataFrame], path: Path) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        for number, chunk in enumerate(chunks):
            safe = chunk.rename(columns=_as_text)
            for position, dtype in enumerate(safe.dtypes):
                if dtype.kind in "OSU":
                    safe.isetitem(position, safe.iloc[:, position].astype(object).map(_as_text))
            # With this terminator a lone carriage return in a cell is quoted, and cannot start a row.
            safe.to_csv(file, index=False, header=number == 0, lineterminator="\r\n")


def _as_text(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and _FORMULA.match(value) and not _SIGNED_NUMBER.fullmatch(value):
        return "'" + value
    return value
