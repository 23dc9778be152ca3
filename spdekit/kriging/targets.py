"""Where to predict: the default raster, or the user's table or raster, in chunks and in the CRS of the data."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spdekit.common.arrays import Floats, Ints
from spdekit.common.names import folded, match_name
from spdekit.common.options import option
from spdekit.design.expressions import as_numbers
from spdekit.design.table import Table, as_frame
from spdekit.errors import InputError
from spdekit.geo.areas import ground_extent
from spdekit.geo.axes import as_dataset, is_raster
from spdekit.geo.coordinates import has_geometry
from spdekit.geo.crs import is_geographic, transform_points
from spdekit.geo.degrees import out_of_range, says_degrees
from spdekit.geo.grids import make_grid
from spdekit.geo.names import coordinate_columns
from spdekit.io.rasters.table import RasterTable
from spdekit.kriging.spaces import Space
from spdekit.kriging.survey import Survey, check_degrees, locations
from spdekit.posterior.predict.new_data import NewData

if TYPE_CHECKING:
    import pyproj
    import xarray as xr

    from spdekit.typing import Raster, Resolution, TableLike

_CELLS = 200  # along the longer side of the default raster
_ROWS_AT_ONCE = 500_000
_CENTRE = "_spdekit_centre"  # names no variable, so that a raster's own axes stand in


def default_raster(survey: Survey, space: Space, resolution: Resolution | None) -> xr.Dataset:
    """An empty raster over the region. For data on a grid, its cells line up with theirs."""
    box = np.array(space.bounds(), dtype=float)
    extent = box[2:] - box[:2]
    lengths = ground_extent(box) if survey.geographic else extent
    steps: Resolution | Floats | None = resolution
    if resolution is None and space.lattice is not None:
        # Whole fractions of the data's cells, as near as can be to the usual size.
        parts = np.maximum(np.rint(_CELLS * lengths / lengths.max() / [axis.count for axis in space.lattice] + 1e-6), 1)
        steps = np.array([axis.step for axis in space.lattice]) / parts
        # An even number of parts would put the sites on the edges of cells, so the box then shrinks by half a cell.
        box += np.outer([1, -1], (parts % 2 == 0) * steps / 2).ravel()
    elif resolution is None and survey.geographic:
        # Cells that are square on the ground at the middle latitude.
        steps = extent / np.maximum(np.rint(_CELLS * lengths / lengths.max()), 2)
    grid = make_grid(box, resolution=steps, crs=survey.crs, names=("lon", "lat") if survey.geographic else ("x", "y"))
    if resolution is not None and max(grid.sizes.values()) < 2:
        raise InputError(
            f"{option('resolution')}={resolution!r} leaves one cell. The map is {extent[0]:.4g} by {extent[1]:.4g} "
            f"{'degrees' if survey.geographic else space.units}: give a smaller cell size, in that unit."
        )
    return grid


class Places:
    """The places to map, read in the survey's terms: coordinates in its CRS, and the columns that its family needs.

    Attributes
    ----------
    new : NewData
        The rows or cells as they were given.
    assumed : list of str
        The family's columns, such as trials or exposure, that the places lack. They are taken to be 1.
    """

    def __init__(self, at: TableLike | Raster, survey: Survey) -> None:
        self._survey = survey
        self._xy: Floats | None = None  # a raster's coordinates are read with each chunk instead
        if is_raster(at):
            dataset = as_dataset(at)
            self._names = _present(dataset.variables, survey.columns.columns)
            cells = RasterTable(dataset, list(self._names.values()), coordinates=[(_CENTRE, _CENTRE)])
            self.new, self._crs = NewData(cells), cells.crs
        else:
            frame = as_frame(at, "at")
            self._names = _present(frame.columns, survey.columns.columns)
            self._xy, self._crs = _table_locations(frame, survey)
            self.new = NewData(Table(frame))
        self.assumed = [name for name in survey.columns if name not in self._names]
        if survey.crs is None and is_geographic(self._crs):
            raise InputError(
                f"at is in longitude and latitude, but the CRS of the data is unknown. Give it with {option('crs=')}."
            )

    def chunks(self) -> Iterator[tuple[Ints, Floats, dict[str, Floats]]]:
        """The positions of some rows, their coordinates, and the family's columns. Unusable coordinates are NaN."""
        for positions, table in self.new.tables(_ROWS_AT_ONCE):
            rows = table.data
            xy = rows[[f"{_CENTRE}.x", f"{_CENTRE}.y"]].to_numpy(float) if self._xy is None else self._xy[positions]
            xy = transform_points(xy, self._crs, self._survey.crs)
            usable = np.isfinite(xy[:, 0]) & np.isfinite(xy[:, 1])
            if self._survey.geographic:
                usable &= ~out_of_range(xy, computed=True)
            columns = {name: as_numbers(rows[own], "at") for name, own in self._names.items()}
            columns |= {name: np.ones(len(xy)) for name in self.assumed}
            yield positions, np.where(usable[:, None], xy, np.nan), columns


def _present(available: Iterable[Hashable], wanted: Iterable[str]) -> dict[str, Any]:
    """For each wanted name that is available, whatever its case and spaces, how it is spelt there."""
    names = list(available)
    known = set(map(folded, names))
    return {name: match_name(names, name) for name in wanted if folded(name) in known}


def _table_locations(table: pd.DataFrame, survey: Survey) -> tuple[Floats, pyproj.CRS | None]:
    """The rows' coordinates and their CRS: from geometry, else the columns that the data used, else the usual names."""
    if has_geometry(table):
        return locations(table, None, None)[::2]
    same = _present(table.columns, survey.coords or ())
    if len(same) == 2:
        xy = np.column_stack([as_numbers(table[name], "A coordinate of at") for name in same.values()])
        if survey.crs is not None and survey.geographic:
            check_degrees(xy, survey.crs, table.index)
        return xy, survey.crs
    try:
        coords = coordinate_columns(table, None)
    except InputError:
        wanted = "x and y" if survey.coords is None else f"{survey.coords[0]!r} and {survey.coords[1]!r}"
        raise InputError(f"at needs one pair of coordinate columns, such as {wanted}, or a geometry.") from None
    in_degrees = says_degrees(coords) and not survey.geographic
    return locations(table, coords, None if in_degrees else survey.crs)[::2]
