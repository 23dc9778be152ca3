"""Where the cells of a raster are and how large: their centres, edges and areas, and which one a point is in."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import InputError, listing
from spdekit.geo.areas import warn_of_distortion, zone_areas
from spdekit.geo.axes import horizontal_axes, unit_factor
from spdekit.geo.crs import crs_of, is_geographic
from spdekit.geo.decoding import decoded
from spdekit.geo.positions import axis_positions, curved_positions
from spdekit.geo.wrapping import without_jumps

if TYPE_CHECKING:
    import pyproj
    import xarray as xr


class RasterCells:
    """The horizontal grid of a raster. Coordinates go in and come out in the unit of its CRS, with x first.

    Parameters
    ----------
    raster : xarray.Dataset
    names : (str, str), optional
        The x and y variables. By default the raster's horizontal axes.
    default_crs : pyproj.CRS, optional
        What the coordinates are taken to be in, as they stand, if the raster has no CRS.

    Attributes
    ----------
    names : (str, str)
    crs : pyproj.CRS or None
    sizes : dict
        The length of each dimension that the grid spans, with those of y first.
    """

    def __init__(
        self, raster: xr.Dataset, names: tuple[str, str] | None = None, default_crs: pyproj.CRS | None = None
    ) -> None:
        own = crs_of(raster)
        self.crs, self.names = own or default_crs, names or horizontal_axes(raster)
        self._stored = x, y = [raster.variables[name] for name in self.names]
        self._factors = [unit_factor(variable, own) for variable in self._stored]
        self.sizes: dict[Hashable, int] = {dim: raster.sizes[dim] for dim in (*y.dims, *x.dims)}

    @property
    def is_rectilinear(self) -> bool:
        """Whether x and y each run along one dimension of their own, as they do not on a curved or rotated grid."""
        x, y = self._stored
        return x.ndim == y.ndim == 1 and x.dims != y.dims

    def centres(self) -> list[xr.Variable]:
        """The x and y of the cells' centres, each along the dimensions that it has in the raster."""
        return [v.to_base_variable().astype(float) * f for v, f in zip(self._stored, self._factors, strict=True)]

    def edges(self) -> list[Floats] | None:
        """The x and y of the cells' edges; None unless the grid is rectilinear, sorted and two cells or more each way.

        An edge lies halfway between two centres, and the outer cells reach as far outwards as inwards. Longitudes run
        on across the dateline.
        """
        if not self.is_rectilinear or min(self.sizes.values()) < 2:
            return None
        x, y = (axis.values for axis in self.centres())
        edges = []
        for centres in (without_jumps(x) if is_geographic(self.crs) else x, y):
            steps = np.diff(centres)
            if not ((steps > 0).all() or (steps < 0).all()):
                return None
            first, last = centres[:1] - steps[0] / 2, centres[-1:] + steps[-1] / 2
            edges.append(np.concatenate([first, centres[:-1] + steps / 2, last]))
        return edges

    def area_factors(self) -> list[xr.Variable] | None:
        """A variable along x and one along y whose product is a cell's area; None if `edges` is.

        For longitude and latitude it is the area on the ellipsoid, in km². Otherwise it is the area on the map, in the
        square of the CRS's unit, with a warning if that is far from the area on the ground.
        """
        import xarray as xr

        edges = self.edges()
        if edges is None:
            return None
        if self.crs is not None and self.crs.is_geographic:
            edges[1] = zone_areas(edges[1], self.crs)
        elif self.crs is not None and self.crs.is_projected:
            warn_of_distortion(edges, self.crs)
        return [xr.Variable(axis.dims, np.abs(np.diff(edge))) for axis, edge in zip(self._stored, edges, strict=True)]

    def even_spacing(self, axis: int) -> tuple[float, float] | None:
        """The lowest edge and the signed step of x (`axis` 0) or y (1); None if the centres are unevenly spaced.

        The axis must have one dimension and at least two cells.
        """
        stored, factor = self._stored[axis], self._factors[axis]
        centres = stored.values.astype(float)
        step = (centres[-1] - centres[0]) / (len(centres) - 1)
        rounding = 2 * np.spacing(np.abs(stored.values).max()) if stored.dtype.kind == "f" else 0
        error = np.abs(centres - centres[0] - step * np.arange(len(centres)))
        if step == 0 or not (error <= abs(step) / 100 + rounding).all():
            return None
        return (centres.min() - abs(step) / 2) * factor, step * factor

    def positions(self, xy: Floats) -> Floats:
        """The fractional indices of (n, 2) points along the two dimensions in `sizes`; NaN outside the grid."""
        if len(self.sizes) != 2 or min(self.sizes.values()) < 2:
            raise InputError(
                f"The raster's {listing(self.names)} must span a grid of at least 2 × 2 cells to be sampled."
            )
        (x, y), geographic = self._stored, is_geographic(self.crs)
        xy = np.where(np.isfinite(xy), xy, np.nan) / self._factors
        if self.is_rectilinear:
            rows = axis_positions(y.values, xy[:, 1], self.names[1], longitude=False)
            return np.column_stack([rows, axis_positions(x.values, xy[:, 0], self.names[0], longitude=geographic)])
        centres = [decoded(v.to_base_variable().set_dims(self.sizes).values, v.attrs) for v in (x, y)]
        return curved_positions(np.stack(centres, axis=-1).astype(float), xy, geographic=geographic)
