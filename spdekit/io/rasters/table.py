"""The cells of a raster as the rows of a table, and back."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spdekit.common.arrays import Floats
from spdekit.errors import InputError, listing
from spdekit.geo.axes import as_dataset, bounds_name, find_axes, horizontal_axes, unit_factor
from spdekit.geo.crs import crs_of, crs_of_variables, grid_mappings, same_crs, spatial_ref
from spdekit.geo.decoding import decoded

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import ArrayLike

    from spdekit.typing import Raster


class RasterTable:
    """A raster seen as a table with a row for each cell.

    Parameters
    ----------
    raster : xarray.Dataset or xarray.DataArray
    columns : sequence of str
        The variables and coordinates that are needed. The cells are their broadcast, in C order;
        if none is needed, those of all the raster's dimensions.
    coordinates : sequence of (str, str)
        The columns that are (x, y) pairs. Where the raster lacks such a name, its horizontal axis
        stands in. ``("geometry", "geometry")`` gives the columns ``geometry.x`` and ``geometry.y``.

    Attributes
    ----------
    dataset : xarray.Dataset
    sources : dict
        The name of the raster's variable behind each column.
    dims, shape : tuple
        The dimensions that the cells span, and their lengths.
    crs : pyproj.CRS or None
        The CRS of the table's coordinate columns. It is the raster's own, unless these are the
        longitudes and latitudes that come with a projected grid.
    """

    def __init__(self, raster: Raster, columns: Sequence[str], *, coordinates: Sequence[tuple[str, str]] = ()) -> None:
        self.dataset = dataset = as_dataset(raster)
        self._grid_crs = crs_of(dataset)
        self.sources, pairs = _resolve(dataset, columns, coordinates)
        systems = [crs_of_variables(dataset, pair, self._grid_crs) for pair in pairs] or [self._grid_crs]
        if not all(same_crs(crs, systems[0]) for crs in systems):
            raise InputError(f"The raster's coordinates {listing(pairs)} are in different CRSs. Keep one pair.")
        self.crs = systems[0]
        self._factors = {name: unit_factor(dataset.variables[name], self.crs) for pair in pairs for name in pair}
        self.dims = _dimensions(dataset, list(self.sources.values()))
        self.shape = tuple(dataset.sizes[dim] for dim in self.dims)

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    def window(self, variables: Mapping[str, xr.Variable], sizes: Mapping[Hashable, int]) -> RasterTable:
        """The table of a block of the raster, given the `variables` as cut to it and the `sizes` of its dimensions.

        The axes, units and CRS remain those of the whole, since a block may be too small to show them. A column whose
        variable is not given is left out.
        """
        import xarray as xr

        block = copy.copy(self)
        block.dataset = xr.Dataset(coords=xr.Coordinates(variables, indexes={}))
        block.dims, block.shape = tuple(sizes), tuple(sizes.values())
        return block

    def table(self, start: int, stop: int) -> pd.DataFrame:
        """The cells `start` to `stop` (exclusive, and at most `size`), indexed by their flat number."""
        start, stop, _ = slice(start, stop).indices(self.size)
        stop = max(start, stop)
        blocks = list(_blocks(self.shape, start, stop))
        held = self.dataset.variables
        data = {column: self._read(name, blocks) for column, name in self.sources.items() if name in held}
        return pd.DataFrame(data, index=pd.RangeIndex(start, stop), copy=False)

    def wrap(self, fields: Mapping[str, ArrayLike], attrs: Mapping[str, object] | None = None) -> xr.Dataset:
        """A Dataset of `fields`, each with `size` values, on the raster's coordinates and in its CRS."""
        import xarray as xr

        mappings = grid_mappings(self.dataset)
        kept = (*self.dataset.coords, *(find_axes(self.dataset) or ()))
        coords = {
            name: self.dataset.variables[name].copy(deep=False)
            for name in kept
            if set(self.dataset.variables[name].dims) <= set(self.dims) and name not in (*mappings, *fields)
        }
        for variable in coords.values():  # the cell bounds are not carried over
            variable.attrs.pop("bounds", None)
            variable.encoding.pop("bounds", None)
        encoding = {}
        if self._grid_crs is not None:
            coords["spatial_ref"] = spatial_ref(self._grid_crs)
            for name in mappings:  # rioxarray needs this for rotated grids
                if "GeoTransform" in self.dataset[name].attrs:
                    coords["spatial_ref"].attrs["GeoTransform"] = self.dataset[name].attrs["GeoTransform"]
            encoding["grid_mapping"] = "spatial_ref"
        variables = {
            name: xr.Variable(self.dims, np.asarray(values).reshape(self.shape), encoding=dict(encoding))
            for name, values in fields.items()
        }
        return xr.Dataset(variables, coords=coords, attrs=dict(attrs or {}))

    def _read(self, name: str, blocks: list[tuple[slice, ...]]) -> Floats | pd.api.extensions.ExtensionArray:
        """A variable's decoded value in each cell of the blocks. Coordinates come in the unit of the CRS."""
        variable = self.dataset.variables[name]
        if isinstance(variable.dtype, pd.api.extensions.ExtensionDtype):  # categories, or dates with a zone
            positions = type(variable.to_base_variable())(variable.dims, np.arange(variable.size))
            return pd.array(variable.to_index()).take(self._flatten(positions, blocks))
        values = decoded(self._flatten(variable, blocks), variable.attrs)
        factor = self._factors.get(name, 1.0)
        return values if factor == 1.0 else values.astype(float) * factor

    def _flatten(self, variable: xr.Variable, blocks: list[tuple[slice, ...]]) -> Floats:
        """A stored value for each cell of the blocks, repeated along the dimensions that the variable lacks."""
        pieces = []
        for block in blocks:
            window = dict(zip(self.dims, block, strict=True))
            part = variable.isel(window, missing_dims="ignore").to_base_variable().compute()
            pieces.append(part.set_dims({dim: cut.stop - cut.start for dim, cut in window.items()}).values.ravel())
        return np.concatenate(pieces) if pieces else np.empty(0, variable.dtype)


def _blocks(shape: tuple[int, ...], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """Cut a range of flat cells into at most 2 ndim − 1 boxes, which a lazy array can read as slices."""
    while start < stop:
        box: list[slice] = []
        count, corner = 1, np.unravel_index(start, shape) if shape else ()
        whole = True  # whether the box spans every later dimension
        for length, first in zip(shape[::-1], map(int, corner[::-1]), strict=True):
            taken = max(1, min(length - first, (stop - start) // count)) if whole else 1
            box.append(slice(first, first + taken))
            count, whole = count * taken, whole and taken == length
        yield tuple(box[::-1])
        start += count


def _resolve(
    raster: xr.Dataset, columns: Sequence[str], coordinates: Sequence[tuple[str, str]]
) -> tuple[dict[str, str], list[tuple[str, str]]]:
    """The raster variable behind each column, and the pairs of variables that are coordinates."""
    sources = {name: name for name in columns}
    pairs = []
    for x, y in coordinates:
        if x == y:
            sources.pop(x, None)
            x, y = f"{x}.x", f"{y}.y"
        pair = (x, y)
        if x not in raster.variables or y not in raster.variables:
            axes = horizontal_axes(raster)
            pair = (x if x in raster.variables else axes[0], y if y in raster.variables else axes[1])
            if pair != axes:  # half of one pair and half of another would be no place at all
                raise InputError(
                    f"The raster has only one of the coordinates {x!r} and {y!r}, and its own axes are "
                    f"{listing(axes)}. Give it both or neither."
                )
        sources[x], sources[y] = pair
        pairs.append(pair)
    absent = [name for name in sources.values() if name not in raster.variables]
    if absent:
        raise InputError(
            f"The raster lacks {listing(absent)}; it has {listing(raster.variables, 20) or 'no variables'}. "
            "Add what is missing with raster.assign(...), or rename a variable with raster.rename(...)."
        )
    return sources, pairs


def _dimensions(raster: xr.Dataset, needed: list[str]) -> tuple[Hashable, ...]:
    """The dimensions of the cells, in the order of the raster's own variables."""
    bounds = {bounds_name(v) for v in raster.variables.values()}
    everything = [name for name in raster.variables if name not in bounds]
    dims = list(dict.fromkeys(dim for name in needed or everything for dim in raster.variables[name].dims))
    for name in (*needed, *raster.data_vars, *raster.coords):
        if set(dims) <= set(raster.variables[name].dims):
            return tuple(dim for dim in raster.variables[name].dims if dim in dims)
    # No variable spans them all. The horizontal ones go last, as (y, x) unless a variable says otherwise.
    plane = list(dict.fromkeys(dim for name in (find_axes(raster) or ())[::-1] for dim in raster.variables[name].dims))
    for name in (*needed, *raster.data_vars):
        if set(plane) <= set(raster.variables[name].dims):
            plane = [dim for dim in raster.variables[name].dims if dim in plane]
            break
    return (*(dim for dim in dims if dim not in plane), *(dim for dim in plane if dim in dims))
