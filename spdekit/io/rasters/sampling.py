"""The values of a raster at points."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spdekit.common.arrays import Floats, Ints
from spdekit.common.names import find_column
from spdekit.common.notices import warn
from spdekit.errors import InputError, listing
from spdekit.geo.axes import as_dataset, bounds_name
from spdekit.geo.cells import RasterCells
from spdekit.geo.crs import as_crs, crs_of, is_geographic, lonlat_crs, same_crs, transform_points
from spdekit.geo.decoding import decoded, is_packed, warn_of_fill
from spdekit.geo.degrees import beyond_the_poles
from spdekit.geo.names import named_coordinates

if TYPE_CHECKING:
    import pyproj
    import xarray as xr

    from spdekit.typing import CRSLike, PointsLike, Raster

_TILE = 1024  # cells along the side of the largest window that is read at once


def sample_raster(
    raster: Raster,
    points: PointsLike,
    *,
    crs: CRSLike | None = None,
    time: Any = None,
    method: str | Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """The raster's variables at points, for example covariates at the observations.

    Parameters
    ----------
    raster : xarray.Dataset or xarray.DataArray
    points : array_like of shape (n, 2), DataFrame or GeoDataFrame
        x or longitude first. A DataFrame has coordinate columns with the usual names, or only two columns.
    crs : CRS-like, optional
        The CRS of `points`. By default a GeoDataFrame's own, WGS 84 for columns named as longitude
        and latitude, and otherwise the raster's.
    time : column name, value or array_like of shape (n,), optional
        Where each point lies along the raster's further dimension: on a step, or within its CF bounds.
    method : {"bilinear", "nearest"} or a dict of them by variable, optional
        By default, nearest for classes (text, integers, or a ``flag_values`` attribute) and bilinear
        for the rest. Bilinear weights leave out neighbours that are NaN.

    Returns
    -------
    DataFrame
        A column for each variable, with the index of `points`. NaN outside the raster and in its NaN cells.
    """
    dataset = as_dataset(raster)
    xy, index, source = _locations(points, as_crs(crs))
    cells = RasterCells(dataset)
    dims, positions = tuple(cells.sizes), cells.positions(transform_points(xy, source, cells.crs))
    fields = {name: field.variable for name, field in dataset.data_vars.items() if set(dims) <= set(field.dims)}
    if not fields:
        raise InputError(f"The raster has no variable with the dimensions {listing(dims)} to sample.")
    methods = _methods(fields, method)
    step_dim, steps = _steps(dataset, fields, dims, points, time, len(xy))
    outside = np.count_nonzero(np.isfinite(xy).all(axis=1) & ~np.isfinite(positions).all(axis=1))
    if outside == len(xy) > 0:
        warn(
            "outside",
            "All the points lie outside the raster, so their values are NaN. Check their units and column order, "
            "and give crs= if they are not in the raster's CRS.",
        )
    columns = {}
    for name, field in fields.items():
        field = field.isel({dim: 0 for dim in field.dims if dim not in (*dims, step_dim)})
        layers = steps if step_dim in field.dims else np.zeros(len(xy), int)
        field = field.transpose(..., *dims)
        columns[name] = _sample(name, field, layers, positions, bilinear=methods[name] == "bilinear")
    return pd.DataFrame(columns, index=pd.RangeIndex(len(xy))).set_axis(index)


def _locations(points: Any, crs: pyproj.CRS | None) -> tuple[Floats, pd.Index, pyproj.CRS | None]:
    """The (n, 2) coordinates of the points, their labels, and their CRS if it is given or can be told."""
    index = points.index if isinstance(points, pd.DataFrame | pd.Series) else None
    if hasattr(points, "geom_type") and index is not None:
        own, shapes = crs_of(points), points.geometry
        if crs is not None and own is not None and not same_crs(crs, own):
            raise InputError(f"crs is {crs.name!r}, but the points say that they are in {own.name!r}. Leave crs out.")
        other = shapes.geom_type.notna() & (shapes.geom_type != "Point")
        if other.any():
            raise InputError(f"points holds other shapes in rows {listing(index[other])}. Use their .centroid.")
        return shapes.bounds.to_numpy()[:, :2], index, own or crs
    if isinstance(points, pd.DataFrame):
        if named := named_coordinates(points.columns):
            x, y, is_lonlat = named
            points, crs = points[[x, y]], crs or (lonlat_crs() if is_lonlat else None)
        elif points.shape[1] != 2:
            raise InputError(
                f"Cannot tell which of {listing(points.columns, 30)} are the coordinates of the points. "
                "Pass just those two columns, x or longitude first."
            )
    try:
        xy = np.asarray(points, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"points must hold numbers: {error}.") from error
    if xy.ndim != 2 or xy.shape[1] != 2:
        raise InputError(f"points must have shape (n, 2), with x or longitude first, not {xy.shape}.")
    if is_geographic(crs) and (beyond := beyond_the_poles(xy[:, 1])).any():
        raise InputError(
            f"points has latitudes beyond ±90 in rows {listing(np.flatnonzero(beyond))}. "
            "Longitude comes first: are the columns swapped? If they are not degrees, give their crs."
        )
    return xy, pd.RangeIndex(len(xy)) if index is None else index, crs


def _methods(fields: dict[Hashable, xr.Variable], method: str | Mapping[Any, str] | None) -> dict[Hashable, str]:
    """How each variable is to be sampled: as the user asks, or else as suits its values."""
    methods = {name: "nearest" if _holds_classes(field) else "bilinear" for name, field in fields.items()}
    if method is not None:
        methods.update(method if isinstance(method, Mapping) else dict.fromkeys(fields, method))
    for name, choice in methods.items():
        if name not in fields:
            raise InputError(f"method names {name!r}, but the raster's variables are {listing(fields, 20)}.")
        if choice not in ("bilinear", "nearest"):
            raise InputError(f"method must be 'bilinear' or 'nearest', not {choice!r}.")
        if choice == "bilinear" and fields[name].dtype.kind not in "biuf":
            raise InputError(f"{name!r} does not hold numbers, so its method must be 'nearest'.")
    return methods


def _holds_classes(field: xr.Variable) -> bool:
    if field.dtype.kind not in "iuf" or "flag_values" in field.attrs:
        return True
    # Masking turns integer classes into floats, but the encoding remembers how they were stored.
    stored = np.dtype(field.encoding.get("rasterio_dtype", field.encoding.get("dtype", field.dtype)))
    return stored.kind in "iu" and not is_packed(field.attrs) and not is_packed(field.encoding)


def _steps(
    raster: xr.Dataset, fields: dict[Hashable, xr.Variable], dims: tuple[Hashable, ...], points: Any, time: Any, n: int
) -> tuple[Hashable | None, Ints]:
    """The raster's further dimension, and each point's step along it; -1 where it has none."""
    further = list(dict.fromkeys(dim for field in fields.values() for dim in field.dims if dim not in dims))
    long = [dim for dim in further if raster.sizes[dim] > 1]
    if len(long) > 1 or (long and time is None):
        remedy = "Select along all but one" if len(long) > 1 else "Give time=, or select one step"
        raise InputError(f"The raster also varies along {listing(long)}. {remedy} with raster.sel(...).")
    if time is None:
        return None, np.zeros(n, int)
    dim = next((dim for dim in long or further if dim != "band" or long), None)
    if dim not in raster.indexes:
        raise InputError("time was given, but the raster has no time dimension with coordinates. Leave time out.")
    if isinstance(time, str) and isinstance(points, pd.DataFrame) and not time[:1].isdigit():
        time = points[find_column(points, time)]
    if np.ndim(time) > 1 or (np.ndim(time) == 1 and len(time) != n):
        raise InputError(f"time must be one value, or one for each of the {n} points, not of shape {np.shape(time)}.")
    return dim, _match_times(raster, dim, pd.Index(time if np.ndim(time) else [time] * n))


def _match_times(raster: xr.Dataset, dim: Hashable, times: pd.Index) -> Ints:
    """The step along `dim` that each time is on, or within the bounds of; -1 if it is missing or out of range."""
    axis = raster.indexes[dim]
    bounds = bounds_name(raster.variables[dim])
    try:
        if axis.dtype.kind == "M":
            if times.dtype.kind in "iuf":
                raise TypeError("numbers are not dates")
            times = pd.to_datetime(times, format="ISO8601", utc=True).tz_convert(axis.tz)
        elif axis.dtype.kind in "iuf":
            if times.dtype.kind == "M":
                raise TypeError("dates are not numbers")
            times = pd.to_numeric(times)
        steps = axis.get_indexer(times)
        if bounds in raster.variables:
            edges = np.sort(raster[bounds].transpose(dim, ...).values, axis=1)
            for step, (first, last) in enumerate(edges):
                steps[(times >= first) & (times < last)] = step
            return np.asarray(steps)
        between = (steps < 0) & (times > axis.min()) & (times < axis.max())
    except (TypeError, ValueError, pd.errors.InvalidIndexError) as error:
        raise InputError(
            f"time ({listing(times.unique(), 3)}) cannot be matched to the raster's {dim!r} ({listing(axis, 3)}). "
            "Give values of the same kind, and dates as YYYY-MM-DD; the raster's steps must not repeat."
        ) from error
    if between.any():
        # The nearest step is not safe: in monthly data stamped on the 1st, it puts 20 January in February.
        raise InputError(
            f"time has values between the raster's steps along {dim!r}: {listing(times[between].unique(), 3)}. "
            f"Round them to the steps ({listing(axis, 3)}), or use raster.interp(...)."
        )
    return np.asarray(steps)


def _sample(name: Hashable, field: xr.Variable, layers: Ints, positions: Floats, *, bilinear: bool) -> pd.Series:
    """Sample a (row, column) or (step, row, column) variable. A position past the last column wraps to the first."""
    inside = np.flatnonzero(np.isfinite(positions).all(axis=1) & (layers >= 0))
    at, layers, shape = positions[inside], layers[inside], field.shape[-2:]
    values = _gather(field, layers, np.floor(at + 0.5).astype(int) % shape)
    warned = warn_of_fill(values, name)
    if bilinear:
        corner = np.floor(at).astype(int)
        offsets = np.array([[[0, 0]], [[0, 1]], [[1, 0]], [[1, 1]]])
        weights = np.where(offsets, at - corner, 1 - (at - corner)).prod(axis=2)
        around = _gather(field, np.tile(layers, 4), ((corner + offsets) % shape).reshape(-1, 2)).reshape(4, -1)
        known = np.isfinite(around) & (weights > 0)
        if not warned:
            warn_of_fill(around[known], name)
        total = np.maximum((weights * known).sum(axis=0), 0.25)  # a known nearest cell weighs at least this
        values = np.where(np.isfinite(values), (weights * np.where(known, around, 0)).sum(axis=0) / total, values)
    return pd.Series(values, index=inside).reindex(pd.RangeIndex(len(positions)))


def _gather(field: xr.Variable, layers: Ints, cells: Ints) -> Floats:
    """The values of cells, read a window at a time so that a lazy raster is never loaded whole."""
    values = np.empty(len(cells), field.dtype)
    windows = pd.DataFrame(np.column_stack([layers, cells // _TILE])).groupby([0, 1, 2]).indices
    for (layer, _, _), members in windows.items():
        low, high = cells[members].min(axis=0), cells[members].max(axis=0) + 1
        window = (int(layer), slice(low[0], high[0]), slice(low[1], high[1]))[-field.ndim :]
        values[members] = field[window].values[tuple((cells[members] - low).T)]
    return decoded(values, field.attrs)
