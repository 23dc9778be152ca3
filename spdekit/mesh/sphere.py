"""A triangulation of the sphere, or of part of it."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from spdekit.common.arrays import Bools, Floats
from spdekit.errors import InputError
from spdekit.geo.coordinates import as_columns, reproject, require_finite
from spdekit.geo.lonlat import LONLAT, arc, as_lonlat, as_vectors, local_frame, normalised, to_lonlat, to_vectors
from spdekit.mesh.base import read_only
from spdekit.mesh.fem import FEM, assemble_triangles
from spdekit.mesh.surface import SurfaceMesh, as_triangles, flat_areas

if TYPE_CHECKING:
    import pyproj
    import xarray as xr
    from matplotlib.axes import Axes

    from spdekit.mesh.locate import Locator

_PROJECTIONS = {"longlat": LONLAT, "mollweide": "ESRI:54009"}


class SphereMesh(SurfaceMesh):
    """Piecewise linear basis functions on spherical triangles.

    Locations are (longitude, latitude) in degrees, or 3D points. Lengths are in the unit of the radius.

    Parameters
    ----------
    vertices
        Shape (n, 3), all at the same distance from the origin. That distance is the radius.
    triangles
        Shape (m, 3): zero-based vertex numbers, in either orientation. They need not cover the sphere.
    """

    _radius: float

    def __init__(self, vertices: Any, triangles: Any) -> None:
        xyz = as_columns(vertices, name="vertices", widths=(3,))
        require_finite(xyz, "vertices")
        indices = as_triangles(triangles, len(xyz))
        lengths = np.linalg.norm(xyz, axis=1)
        radius = float(f"{np.median(lengths):.14g}")  # without the rounding that the vertices carry
        if not np.ptp(lengths) < 1e-4 * radius:
            raise InputError(
                f"vertices are not on a sphere about the origin: row {lengths.argmin()} is at {lengths.min():.7g} "
                f"from it and row {lengths.argmax()} at {lengths.max():.7g}. Scale every row to the radius."
            )
        self._connect(xyz, indices, _volumes((xyz / lengths[:, None])[indices]) * radius**2 / 2)
        self._set(_radius=radius)

    @property
    def radius(self) -> float:
        """The radius, whose unit is that of every length on the mesh."""
        return self._radius

    @property
    def crs(self) -> pyproj.CRS | None:
        """Longitude and latitude (EPSG:4326)."""
        return self._raster_crs(None)

    def plot(self, ax: Axes | None = None, values: Any = None, *, centre: Any = None) -> Axes:
        """Draw the triangles on a globe, or the field with the given value at each vertex.

        `centre` is the (lon, lat) that faces the viewer; by default, where the vertices gather.
        """
        from spdekit.plot.meshes import draw_globe, label_of

        if centre is None:
            mean = self._unit.mean(axis=0)
            centre = normalised(mean) if np.linalg.norm(mean) > 0.05 else (0, 25)
        facing = as_vectors(centre, radius=self._radius, crs=None, name="centre")
        if len(facing) != 1 or not np.isfinite(facing).all():
            raise InputError(f"centre must be one (lon, lat) pair, not {centre!r}.")
        field = None if values is None else self._coefficients(values)
        return draw_globe(ax, self._unit, self._anticlockwise, local_frame(facing[0]), field, label_of(values))

    def __repr__(self) -> str:
        size = f"{self.n:,} vertices, {len(self._triangles):,} triangles"
        return f"SphereMesh({size}, radius {self._radius:.7g}, {self._coverage})"

    def _assemble(self) -> FEM:
        return assemble_triangles(
            self._vertices, self._triangles, self._areas, flat_areas(self._vertices[self._triangles])
        )

    @cached_property
    def _unit(self) -> Floats:
        return read_only(normalised(self._vertices))

    @cached_property
    def _areas(self) -> Floats:
        """Spherical excess E: tan(E/2) = |a·(b×c)| / (1 + a·b + b·c + c·a)."""
        corners = self._unit[self._triangles]
        cosines = np.einsum("tij,tij->t", corners, np.roll(corners, 1, axis=1))
        return read_only(2 * np.arctan2(np.abs(_volumes(corners)), 1 + cosines) * self._radius**2)

    @property
    def _edge_lengths(self) -> Floats:
        corners = self._unit[self._triangles]
        return self._radius * arc(corners, np.roll(corners, -1, axis=1))

    @cached_property
    def _locator(self) -> Locator:
        from spdekit.mesh.locate import Locator

        return Locator(self._unit, self._anticlockwise)

    @property
    def _inner(self) -> Bools:
        return np.ones(len(self._triangles), dtype=bool)

    @cached_property
    def _nodes(self) -> Floats:
        return read_only(to_lonlat(self._vertices))

    @cached_property
    def _diameter(self) -> float:
        if not len(self._boundary_edges) or (self._locator.find(-self._unit)[0] >= 0).any():
            return np.pi * self._radius
        # Short of an antipodal pair, the points furthest apart are on the boundary.
        rim = self._unit[self._boundary_edges[:, 0]]
        blocks = np.array_split(rim, 1 + len(rim) ** 2 // 4_000_000)
        return self._radius * max(float(arc(block, rim[(block @ rim.T).argmin(axis=1)]).max()) for block in blocks)

    @property
    def _coverage(self) -> str:
        if not len(self._boundary_edges):
            return "the whole sphere"
        west, south, east, north = self._lonlat_bounds()
        return f"longitude {west:.5g} to {east:.5g}, latitude {south:.5g} to {north:.5g}"

    def _positions(self, loc: Any, crs: Any) -> Floats:
        return as_vectors(loc, radius=self._radius, crs=crs, name="loc")

    def _averages(self, polygons: Any, crs: Any) -> tuple[sparse.csr_array, Bools]:
        import shapely

        from spdekit.geo.crs import as_crs
        from spdekit.mesh.polygon_averages import require_short_edges, sphere_averages

        crs = as_crs(crs)
        if crs is None or crs.is_geographic:
            require_short_edges(polygons)
        corners = shapely.get_coordinates(polygons)
        as_lonlat(corners, crs, "The polygons' list of corners")
        return sphere_averages(
            self._locator, np.sqrt(self._areas) / self._radius, polygons, lambda xy: self._positions(xy, crs)
        )

    def _raster_crs(self, projection: Any) -> Any:
        from spdekit.geo.crs import as_crs

        if projection is None or isinstance(projection, str):
            projection = _PROJECTIONS.get((projection or "longlat").lower(), projection)
        try:
            return as_crs(projection)
        except InputError as error:
            raise InputError(f"projection must be 'longlat', 'mollweide' or a CRS, not {projection!r}.") from error

    def _grid(
        self, *, shape: Any = None, resolution: Any = None, projection: Any = None, names: tuple[str, ...] = ("x", "y")
    ) -> tuple[xr.Dataset, Bools]:
        from spdekit.geo.grids import make_grid

        crs = self._raster_crs(projection)
        bounds = self._lonlat_bounds() if crs == self.crs else self._projected_bounds(crs)
        grid = make_grid(bounds, shape=shape, resolution=resolution, crs=crs, names=(names[0], names[1]))
        return grid, self._mask(grid[names[0]], grid[names[1]], lambda xy: self._covers(xy, crs))

    def _covers(self, xy: Floats, crs: Any) -> Bools:
        return self._locator.find(self._positions(xy, crs))[0] >= 0

    def _rim_points(self) -> Floats:
        """Shape (boundary edges, 9, 2): (lon, lat) along each edge, which is not straight on a map."""
        ends, steps = self._unit[self._boundary_edges], np.linspace(0, 1, 9)[:, None]
        return to_lonlat((ends[:, :1] * (1 - steps) + ends[:, 1:] * steps).reshape(-1, 3)).reshape(-1, 9, 2)

    def _lonlat_bounds(self) -> tuple[float, float, float, float]:
        """(west, south, east, north). Across the dateline, east is above 180."""
        if not len(self._boundary_edges):
            return -180, -90, 180, 90
        rim = self._rim_points()
        poles = self._locator.find(to_vectors(np.array([[0.0, -90], [0, 90]])))[0] >= 0
        south, north = np.where(poles, (-90, 90), (rim[..., 1].min(), rim[..., 1].max()))
        # The mesh spans every longitude outside the widest gap between its boundary edges.
        lon = np.unwrap(rim[..., 0], period=360)
        starts = lon.min(axis=1) % 360
        order = np.argsort(starts)
        starts, stops = starts[order], (starts + np.ptp(lon, axis=1))[order]
        reached = np.maximum.accumulate(np.append(stops.max() - 360, stops[:-1]))
        gaps = starts - reached
        if poles.any() or gaps.max() < 1e-6:
            return -180, south, 180, north
        west = (starts[gaps.argmax()] + 180) % 360 - 180
        return west, south, west + 360 - gaps.max(), north

    def _projected_bounds(self, crs: Any) -> tuple[float, ...]:
        lon, lat = np.meshgrid(np.linspace(-180, 180, 361), np.linspace(-90, 90, 181))
        graticule = np.column_stack([lon.ravel(), lat.ravel()])
        lonlat = np.vstack([graticule[self._covers(graticule, None)], self._rim_points().reshape(-1, 2)])
        if crs.area_of_use is not None and self._diameter > np.pi / 2 * self._radius:
            # Far from where it is meant for, a projection runs off to infinity.
            west, south, east, north = crs.area_of_use.bounds
            across = (lonlat[:, 0] - west) % 360 <= ((east - west) % 360 or 360)
            lonlat = lonlat[across & (lonlat[:, 1] >= south) & (lonlat[:, 1] <= north)]
        xy = reproject(lonlat, LONLAT, crs)
        xy = xy[np.isfinite(xy).all(axis=1)]
        if len(xy) < 3:
            raise InputError(f"The projection {crs.name!r} shows no part of the mesh ({self._coverage}).")
        return (*xy.min(axis=0), *xy.max(axis=0))


def _volumes(corners: Floats) -> Floats:
    """a·(b×c) for each triangle, from differences so that small ones keep their digits."""
    return np.einsum("ij,ij->i", corners[:, 0], np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
