"""Where to predict: the default raster, or the user's table or raster, in chunks and in the CRS of the data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spdekit.common.arrays import Floats
from spdekit.common.names import match_name
from spdekit.design.expressions import as_numbers
from spdekit.design.table import as_frame
from spdekit.errors import InputError
from spdekit.geo.axes import as_dataset, is_raster
from spdekit.geo.crs import transform_points
from spdekit.geo.grids import make_grid
from spdekit.io.rasters.table import RasterTable
from spdekit.kriging.spaces import Space
from spdekit.kriging.survey import Survey, check_degrees, coordinate_columns, has_geometry, locations, says_degrees

_CELLS = 200
_ROWS_AT_ONCE = 500_000
_CENTRE = "_spdekit_centre"  # names no variable, so that a raster's own axes stand in


def default_raster(survey: Survey, space: Space, resolution: Any) -> Any:
    """An empty raster over the region. For data on a grid, its cells line up with theirs."""
    box = np.array(space.bounds(), dtype=float)
    extent, steps = box[2:] - box[:2], resolution
    if resolution is None and space.lattice is not None:
        # Whole fractions of the data's cells, as near as can be to the usual size.
        lengths = extent * [np.cos(np.radians(box[1::2].mean())) if survey.geographic else 1, 1]
        parts = np.maximum(np.rint(_CELLS * lengths / lengths.max() / [axis.count for axis in space.lattice] + 1e-6), 1)
        steps = np.array([axis.step for axis in space.lattice]) / parts
        box += np.outer([1, -1], (parts % 2 == 0) * steps / 2).ravel()
    elif resolution is None and survey.geographic:
        # Cells that are square on the ground at the middle latitude.
        lengths = extent * [np.cos(np.radians(box[1::2].mean())), 1]
        steps = extent / np.maximum(np.rint(_CELLS * lengths / lengths.max()), 2)
    grid = make_grid(box, resolution=steps, crs=survey.crs, names=("lon", "lat") if survey.geographic else ("x", "y"))
    if resolution is not None and max(grid.sizes.values()) < 2:
        raise InputError(
            f"resolution={resolution!r} leaves one cell. The map is {extent[0]:.4g} by {extent[1]:.4g} "
            f"{'degrees' if survey.geographic else space.units}: give a smaller cell size, in that unit."
        )
    return grid


class Places:
    """The rows of a table or the cells of a raster.

    Attributes
    ----------
    size : int
    assumed : list of str
        The family's columns, such as trials or exposure, that the places lack. They are taken to be 1.
    """

    def __init__(self, at: Any, survey: Survey) -> None:
        self._survey, self._raster = survey, None
        if is_raster(at):
            self._names = _present(list(as_dataset(at).variables), survey.columns.columns)
            self._raster = RasterTable(at, list(self._names.values()), coordinates=[(_CENTRE, _CENTRE)])
            self.size, self._crs = self._raster.size, self._raster.crs
        else:
            self._table = as_frame(at, "at")
            self._names = _present(list(self._table.columns), survey.columns.columns)
            self._xy, self._crs = _table_locations(self._table, survey)
            self.size = len(self._table)
        self.assumed = [name for name in survey.columns if name not in self._names]
        if survey.crs is None and self._crs is not None and self._crs.is_geographic:
            raise InputError("at is in longitude and latitude, but the CRS of the data is unknown. Give it with crs=.")

    def chunks(self) -> Iterator[tuple[int, Floats, dict[str, Floats]]]:
        """The position of the first row, the coordinates, and the family's columns. Unusable coordinates are NaN."""
        for start in range(0, self.size, _ROWS_AT_ONCE):
            stop = start + _ROWS_AT_ONCE
            if self._raster is None:
                rows, xy = self._table.iloc[start:stop], self._xy[start:stop]
            else:
                rows = self._raster.table(start, stop)
                xy = rows[[f"{_CENTRE}.x", f"{_CENTRE}.y"]].to_numpy(float)
            xy = transform_points(xy, self._crs, self._survey.crs)
            usable = np.isfinite(xy[:, 0]) & np.isfinite(xy[:, 1])
            if self._survey.geographic:
                usable &= (np.abs(xy) <= [720, 90]).all(axis=1)
            columns = {name: as_numbers(rows[own], "at") for name, own in self._names.items()}
            yield start, np.where(usable[:, None], xy, np.nan), columns | {k: np.ones(len(xy)) for k in self.assumed}

    def wrap(self, fields: Mapping[str, Floats], attrs: Mapping[str, Any]) -> Any:
        if self._raster is not None:
            return self._raster.wrap(fields, attrs)
        table = pd.DataFrame(dict(fields), index=self._table.index)
        table.attrs.update(attrs)
        return table


def _present(available: list[Any], wanted: Any) -> dict[str, Any]:
    found = {}
    for name in wanted:
        if any(str(other).strip().casefold() == str(name).strip().casefold() for other in available):
            found[name] = match_name(available, name)
    return found


def _table_locations(table: pd.DataFrame, survey: Survey) -> tuple[Floats, Any]:
    """By geometry, else by the columns that the data used, else by the usual names."""
    if has_geometry(table):
        return locations(table, None, None)[::2]
    same = _present(list(table.columns), survey.coords or ())
    if len(same) == 2:
        xy = np.column_stack([as_numbers(table[name], "A coordinate of at") for name in same.values()])
        if survey.geographic:
            check_degrees(xy, survey.crs, table.index)
        return xy, survey.crs
    try:
        coords = coordinate_columns(table, None)
    except InputError:
        wanted = "x and y" if survey.coords is None else f"{survey.coords[0]!r} and {survey.coords[1]!r}"
        raise InputError(f"at needs one pair of coordinate columns, such as {wanted}, or a geometry.") from None
    in_degrees = says_degrees(coords) and not survey.geographic
    return locations(table, coords, None if in_degrees else survey.crs)[::2]
