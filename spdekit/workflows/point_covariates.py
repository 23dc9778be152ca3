"""A raster as the covariates of a point process: constant in each cell, and known all over the domain."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spdekit.common.arrays import Bools, Floats
from spdekit.common.notices import held_back
from spdekit.errors import InputError, listing
from spdekit.geo.axes import horizontal_axes, unit_factor
from spdekit.geo.crs import crs_of, transform_points
from spdekit.io.rasters.sampling import sample_raster
from spdekit.workflows.point_nodes import Window, check_count, places


def _nearest(raster: Any, xy: Floats, crs: Any) -> pd.DataFrame:
    with held_back():  # `complete` reports the places that have no value
        return sample_raster(raster, xy, crs=crs, method="nearest")


class Covariates:
    """The variables `names` of a Dataset.

    Interpolating would smooth the values at the points more than those at the cells' centres, and so bias the slopes.
    With a constant value in each cell, one node integrates it exactly.
    """

    def __init__(self, raster: Any, names: list[str], window: Window) -> None:
        self.names, self.window, self._crs = names, window, crs_of(raster)
        self._axes = horizontal_axes(raster)
        self._dims = list(dict.fromkeys(dim for axis in self._axes for dim in raster[axis].dims))
        mapped = [name for name, field in raster.data_vars.items() if set(self._dims) <= set(field.dims)]
        if flat := [name for name in names if name not in mapped]:
            raise InputError(f"The covariate {listing(flat)} does not vary along both of {listing(self._dims)}.")
        self.raster = raster.drop_vars([name for name in mapped if name not in {*names, *self._axes}]).copy(deep=True)
        if further := [
            dim for name in names for dim, n in raster[name].sizes.items() if n > 1 and dim not in self._dims
        ]:
            raise InputError(f"covariates also varies along {further[0]!r}. Select one step with covariates.sel(...).")
        self._units = np.array([unit_factor(raster.variables[axis], self._crs) for axis in self._axes])

    def at(self, xy: Floats, crs: Any) -> pd.DataFrame:
        return _nearest(self.raster, xy, crs)[self.names]

    def _centres(self) -> Any:
        """The coordinates of each cell, as variables of the raster."""
        x, y = (self.raster.variables[axis].to_base_variable() for axis in self._axes)
        sizes = {dim: self.raster.sizes[dim] for dim in self._dims}
        both = {"_x": x.set_dims(sizes), "_y": y.set_dims(sizes)}
        return self.raster.assign({name: (field.dims, field.values) for name, field in both.items()})

    def _placed(self, centres: Floats) -> Floats:
        return transform_points(centres * self._units, self._crs, self.window.crs)

    def _cell(self) -> Floats:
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
        """The x and y of the cells' edges; or, if those are not straight, of a grid that is twice as fine."""
        window, axes = self.window, [self.raster[axis].to_numpy().astype(float) for axis in self._axes]
        self.at(np.array([window.polygon.bounds[:2]]), window.crs)  # refuses what is no grid
        alike = self._crs is None or window.crs is None or self._crs.equals(window.crs, ignore_axis_order=True)
        if alike and axes[0].ndim == axes[1].ndim == 1:
            axes[0] = axes[0] if window.radius is None else np.unwrap(axes[0], period=360)
            padded = [
                np.pad(v * unit, 1, "reflect", reflect_type="odd") for v, unit in zip(axes, self._units, strict=True)
            ]
            x, y = ((v[1:] + v[:-1]) / 2 for v in padded)
            return [np.add.outer(window.turns, x).ravel(), y]
        step, (west, south, east, north) = self._cell().min() / 2, window.polygon.bounds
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
        """The values at the points, which come first and have these labels, and at the nodes. None is missing."""
        values, is_node = self.at(xy, self.window.crs), np.arange(len(xy)) >= len(labels)
        for name in self.names:
            missing = values[name].isna().to_numpy()
            if not missing.any():
                continue
            gaps, donors = np.flatnonzero(missing), np.flatnonzero(~missing & is_node)
            diagonal = float(np.hypot(*self._cell()))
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
