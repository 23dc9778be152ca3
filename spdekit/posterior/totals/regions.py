"""The geometry of totals: the areas of a target's cells, and the polygons that its rows lie in."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.common.notices import warn
from spdekit.design.design import Design
from spdekit.design.table import Table
from spdekit.errors import InputError, listing
from spdekit.geo.axes import find_axes
from spdekit.geo.cells import RasterCells
from spdekit.geo.coordinates import Geometries, as_geometries, as_points
from spdekit.geo.crs import crs_of
from spdekit.geo.shapes import is_polygon, is_valid, points_in_polygons, polygons_beyond_grid
from spdekit.mesh import basis_of
from spdekit.posterior.predict.annotated import Annotated

if TYPE_CHECKING:
    import pyproj
    import xarray as xr


def _mesh_crs(design: Design, target: Annotated) -> pyproj.CRS | None:
    """The CRS of the first surface in the formula. Coordinates that have none of their own are taken to be in it."""
    for call in target.predictor.calls(None):
        mesh = design.support(call.name).mesh
        if mesh is not None and basis_of(mesh).dimension == 2:
            return mesh.crs
    return None


def _cells(design: Design, target: Annotated, raster: xr.Dataset) -> RasterCells:
    """The grid of the target's raster. If it has no axes that can be recognised, the formula's coordinates serve."""
    named = (pair for pair in target.pairs if set(pair) <= set(raster.variables))
    return RasterCells(raster, find_axes(raster) or next(named, None), _mesh_crs(design, target))


def area_factors(design: Design, target: Annotated, raster: xr.Dataset) -> list[xr.Variable]:
    """Variables along x and along y whose product is a cell's area: in the CRS's unit, or in km² for degrees."""
    factors = _cells(design, target, raster).area_factors()
    if factors is None:
        raise InputError(
            "weights='area' needs x and y axes that are sorted, one-dimensional and at least two cells long. Give this "
            "raster's cell areas as a variable."
        )
    return factors


def as_shapes(by: Any) -> tuple[Geometries, pd.Index] | None:
    """The geometries in `by` and their labels, or None if it holds something else."""
    if isinstance(by, Mapping):
        by = pd.Series(dict(by), dtype=object)
    if isinstance(by, str) or hasattr(by, "dims"):
        return None
    if isinstance(by, list | tuple) and not any(hasattr(item, "geom_type") for item in by):
        return None
    shapes = as_geometries(by)
    if shapes is None:
        return None
    return shapes, by.index if isinstance(by, pd.Series | pd.DataFrame) else pd.RangeIndex(len(shapes), name="polygon")


def _row_coordinates(frame: pd.DataFrame, pairs: list[tuple[str, str]]) -> pd.DataFrame:
    """The part of a table that locates its rows: the formula's first pair of coordinates, or else its own geometry."""
    if pairs and set(pairs[0]) <= set(frame.columns):
        return frame[list(dict.fromkeys(pairs[0]))]
    if hasattr(frame, "geom_type") and not isinstance(frame.get("geom_type"), pd.Series):
        return frame
    if pairs and set(standing_in := [f"{pairs[0][0]}.{axis}" for axis in "xy"]) <= set(frame.columns):
        return frame[standing_in]
    raise InputError("To group by polygons, new needs a field's coordinates or must be a GeoDataFrame of points.")


class Polygons:
    """Groups a target's rows by the polygons that they lie in, which may overlap. A cell is where its centre is.

    `shapes` and `labels` are what `as_shapes` found in the user's `by`.
    """

    def __init__(self, by: object, shapes: Geometries, labels: pd.Index, design: Design, target: Annotated) -> None:

        wrong = ~is_polygon(shapes)
        if wrong.any() or not len(shapes):
            raise InputError(f"by must hold polygons, but has none at {listing(labels[wrong]) or 'all'}.")
        invalid = ~is_valid(shapes)
        if invalid.any():
            raise InputError(f"by has invalid polygons at {listing(labels[invalid])}. Repair them with make_valid.")
        self.labels, self._shapes, self._target = labels, shapes, target
        axes: list[Floats] | list[xr.Variable]
        if isinstance(source := target.new.source, Table):
            located = _row_coordinates(source.data, target.pairs)
            self._rows_crs = crs_of(located) or _mesh_crs(design, target)
            axes, edges = list(as_points(located, name="new", allow_nan=True).T), None
        else:
            cells = _cells(design, target, source.dataset)
            self._rows_crs, axes, edges = cells.crs, cells.centres(), cells.edges()
        self._crs = crs_of(by) or self._rows_crs
        self._keys = [target.attach(axis, "by") for axis in axes]
        if edges is not None and len(beyond := polygons_beyond_grid(shapes, self._crs, edges, self._rows_crs)):
            warn(
                "outside",
                f"The polygons {listing(self.labels[beyond])} reach beyond the raster, and only its cells are counted.",
            )

    def members(self, positions: Ints, table: Table) -> tuple[Ints, Ints, Bools]:
        """Each polygon and row of the table that lies in it, as two arrays; and which rows lack coordinates."""
        xy = np.column_stack([self._target.numbers(key, positions, table, "by") for key in self._keys])
        groups, rows = points_in_polygons(xy, self._rows_crs, self._shapes, self._crs)
        return groups, rows, np.asarray(~np.isfinite(xy).all(axis=1))
