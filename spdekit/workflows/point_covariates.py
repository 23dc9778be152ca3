"""A raster as the covariates of a point process: constant in each cell, and known all over the domain."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spdekit.common.arrays import Bools, Floats
from spdekit.common.notices import held_back
from spdekit.errors import InputError, listing
from spdekit.geo.cells import RasterCells
from spdekit.geo.crs import known_to_differ, transform_points
from spdekit.io.rasters.sampling import sample_raster
from spdekit.workflows.point_nodes import Window, check_count, places

if TYPE_CHECKING:
    import pyproj
    import xarray as xr


def _nearest(raster: xr.Dataset, xy: Floats, crs: pyproj.CRS | None) -> pd.DataFrame:
    with held_back():  # `complete` reports the places that have no value
        return sample_raster(raster, xy, crs=crs, method="nearest")


class Covariates:
    """The variables `names` of a raster, read within `window` without interpolation.

    Interpolating would smooth the values at the points more than those at the cells' centres, and so bias the slopes.
    With a constant value in each cell, one node integrates it exactly.
    """

    def __init__(self, raster: xr.Dataset, names: list[str], window: Window) -> None:
        self.names, self.window = names, window
        # The fit keeps copies, so that later changes to the user's raster do not reach it.
        self._cells = copy.deepcopy(RasterCells(raster, default_crs=window.crs))
        axes = self._cells.names
        self._dims = list(dict.fromkeys(dim for axis in axes for dim in raster[axis].dims))
        mapped = [name for name, field in raster.data_vars.items() if set(self._dims) <= set(field.dims)]
        if flat := [name for name in names if name not in mapped]:
            raise InputError(f"The covariate {listing(flat)} does not vary along both of {listing(self._dims)}.")
        self.raster = raster.drop_vars([name for name in mapped if name not in {*names, *axes}]).copy(deep=True)
        if further := [
            dim for name in names for dim, n in raster[name].sizes.items() if n > 1 and dim not in self._dims
        ]:
            raise InputError(f"covariates also varies along {further[0]!r}. Select one step with covariates.sel(...).")

    def at(self, xy: Floats, crs: pyproj.CRS | None) -> pd.DataFrame:
        """The values in the cells that hold these places; NaN where there is none."""
        return _nearest(self.raster, xy, crs)[self.names]

    def _centres(self) -> xr.Dataset:
        """The raster with the coordinates of each cell's centre as the variables ``_x`` and ``_y``."""
        x, y = self._cells.centres()
        sizes = {dim: self.raster.sizes[dim] for dim in self._dims}
        both = {"_x": x.set_dims(sizes), "_y": y.set_dims(sizes)}
        return self.raster.assign({name: (field.dims, field.values) for name, field in both.items()})

    def _placed(self, centres: Floats) -> Floats:
        """Centres of cells in the window's CRS."""
        return transform_points(centres, self._cells.crs, self.window.crs)

    def _typical_sides(self) -> Floats:
        """The two sides of a typical cell, in the window's coordinates."""
        centres = self._centres()
        x, y = centres["_x"].to_numpy(), centres["_y"].to_numpy()
        i, j = (k.ravel() for k in np.meshgrid(*(np.linspace(0, n - 2, 20).astype(int) for n in x.shape)))
        here, *beside = (self._placed(np.column_stack([x[k], y[k]])) for k in ((i, j), (i + 1, j), (i, j + 1)))
        sides = np.linalg.norm(np.array(beside) - here, axis=2)
        known = np.isfinite(sides).all(axis=0)
        if not known.any():
            raise InputError("The cells of covariates cannot be transformed to the CRS of the mesh. Check both CRSs.")
        within = known & self.window.covers(np.nan_to_num(here))
        return np.median(sides[:, within if within.any() else known], axis=1)

    def lines(self) -> list[Floats]:
        """The x and y that no integration cell may cross: the edges of the raster's cells.

        If those are not straight in the window's CRS, the lines of a grid that is twice as fine stand in.
        """
        window = self.window
        self.at(np.array([window.polygon.bounds[:2]]), window.crs)  # raises if the raster's axes form no grid
        edges = None if known_to_differ(self._cells.crs, window.crs) else self._cells.edges()
        if edges is not None:
            return [np.add.outer(window.turns, edges[0]).ravel(), edges[1]]
        step, (west, south, east, north) = self._typical_sides().min() / 2, window.polygon.bounds
        check_count(window.polygon.area / step**2)
        return [np.arange(west, east, step), np.arange(south, north, step)]

    def _on_edge(self, xy: Floats, diagonal: float) -> Bools:
        """Which places are in a cell whose centre is not inside the domain. Masking or cropping loses such cells."""
        centres = _nearest(self._centres(), xy, self.window.crs)[["_x", "_y"]]
        placed = self._placed(centres.to_numpy(float))
        inner: Any = np.isfinite(placed).all(axis=1)
        inner[inner] = self.window.covers(placed[inner]) & ~self.window.near_edge(placed[inner], 1e-6 * diagonal)
        return ~inner & self.window.near_edge(xy, 0.501 * diagonal)

    def complete(self, xy: Floats, labels: pd.Index) -> pd.DataFrame:
        """The values at `xy`, which holds the points, with these `labels`, and then the integration nodes.

        A missing value in a cell on the domain's edge is taken from the nearest node. Any other is an error.
        """
        values, is_node = self.at(xy, self.window.crs), np.arange(len(xy)) >= len(labels)
        for name in self.names:
            missing = values[name].isna().to_numpy()
            if not missing.any():
                continue
            gaps, donors = np.flatnonzero(missing), np.flatnonzero(~missing & is_node)
            diagonal = float(np.hypot(*self._typical_sides()))
            if len(donors):
                known = np.vstack([xy[donors] + np.array([turn, 0]) for turn in self.window.turns])
                distance, nearest = KDTree(known).query(xy[gaps])
                filled = self._on_edge(xy[gaps], diagonal) & (distance <= 2 * diagonal)
                source = np.arange(len(xy))
                source[gaps[filled]] = donors[nearest[filled] % len(donors)]
                values[name], gaps = values[name].array.take(source), gaps[~filled]
            if len(gaps):
                rows = labels[gaps[~is_node[gaps]]]
                raise InputError(
                    f"The covariate {name!r} is missing inside the domain, as at {places(xy[gaps])}"
                    f"{f', and at the points in rows {listing(rows)}' if len(rows) else ''}. Fill those cells or cut "
                    "them out of the domain, and check that the raster covers it in the same units and CRS."
                )
        return values
