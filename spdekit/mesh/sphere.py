"""A triangulation of the sphere, or of part of it."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.errors import InputError
from spdekit.geo.bounds import lonlat_bounds, projected_bounds
from spdekit.geo.coordinates import as_columns, require_finite
from spdekit.geo.crs import as_crs, lonlat_crs, named_crs
from spdekit.geo.lonlat import arc, as_lonlat, as_vectors, local_frame, normalised, to_lonlat
from spdekit.geo.shapes import require_short_edges
from spdekit.mesh.basis import read_only
from spdekit.mesh.fem import FEM, assemble_triangles
from spdekit.mesh.surface import SurfaceBasis, SurfaceMesh
from spdekit.mesh.triangles import as_triangles, flat_areas, orient

if TYPE_CHECKING:
    import pyproj
    import xarray as xr
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike, NDArray

    from spdekit.mesh.locate import Locator
    from spdekit.typing import CRSLike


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

    _basis: SphereBasis

    def __init__(self, vertices: ArrayLike, triangles: ArrayLike) -> None:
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
        anticlockwise = orient(xyz, indices, _volumes((xyz / lengths[:, None])[indices]) * radius**2 / 2)
        super().__init__(SphereBasis(xyz, indices, anticlockwise, radius))

    @property
    def radius(self) -> float:
        """The radius, whose unit is that of every length on the mesh."""
        return self._basis.radius

    @property
    def crs(self) -> pyproj.CRS | None:
        """Longitude and latitude (EPSG:4326)."""
        return self._basis.raster_crs(None)

    def plot(self, ax: Axes | None = None, values: ArrayLike | None = None, *, centre: ArrayLike | None = None) -> Axes:
        """Draw the triangles on a globe, or the field with the given value at each vertex.

        `centre` is the (lon, lat) that faces the viewer; by default, where the vertices gather.
        """
        from spdekit.plot.meshes import draw_globe, label_of

        if centre is None:
            mean = self._basis.unit.mean(axis=0)
            centre = normalised(mean) if np.linalg.norm(mean) > 0.05 else (0, 25)
        facing = as_vectors(centre, radius=self.radius, crs=None, name="centre")
        if len(facing) != 1 or not np.isfinite(facing).all():
            raise InputError(f"centre must be one (lon, lat) pair, not {centre!r}.")
        field = None if values is None else self._coefficients(values)
        return draw_globe(
            ax, self._basis.unit, self._basis.anticlockwise, local_frame(facing[0]), field, label_of(values)
        )

    def __repr__(self) -> str:
        size = f"{self.n:,} vertices, {len(self.triangles):,} triangles"
        return f"SphereMesh({size}, radius {self.radius:.7g}, {self._basis.coverage})"


class SphereBasis(SurfaceBasis):
    """The hat functions of a `SphereMesh`. Its `nodes` are (lon, lat) in degrees, and its `points` are in 3D."""

    radius: float

    def __init__(self, vertices: Floats, triangles: Ints, anticlockwise: Ints, radius: float) -> None:
        super().__init__(vertices, triangles, anticlockwise)
        self.radius = radius

    @cached_property
    def unit(self) -> Floats:
        """The vertices, scaled to the unit sphere."""
        return read_only(normalised(self.vertices))

    @cached_property
    def locator(self) -> Locator:
        from spdekit.mesh.locate import Locator

        return Locator(self.unit, self.anticlockwise)

    def positions(self, loc: Any, crs: CRSLike | None) -> Floats:
        return as_vectors(loc, radius=self.radius, crs=crs, name="loc")

    def averages(self, polygons: NDArray[np.object_], crs: CRSLike | None) -> tuple[sparse.csr_array, Bools]:
        import shapely

        from spdekit.mesh.polygon_averages import sphere_averages

        crs = as_crs(crs)
        if crs is None or crs.is_geographic:
            require_short_edges(polygons)
        corners = shapely.get_coordinates(polygons)
        as_lonlat(corners, crs, "The polygons' list of corners")
        return sphere_averages(
            self.locator, np.sqrt(self.areas) / self.radius, polygons, lambda xy: self.positions(xy, crs)
        )

    def raster_crs(self, projection: Any) -> pyproj.CRS | None:
        if projection is None or isinstance(projection, str):
            projection = projection or "longlat"
        try:
            return named_crs(projection)
        except InputError as error:
            raise InputError(f"projection must be 'longlat', 'mollweide' or a CRS, not {projection!r}.") from error

    @cached_property
    def areas(self) -> Floats:
        """E radius², where tan(E/2) = |a·(b×c)| / (1 + a·b + b·c + c·a) for a triangle with unit corners a, b, c."""
        corners = self.unit[self.triangles]
        cosines = np.einsum("tij,tij->t", corners, np.roll(corners, 1, axis=1))
        return read_only(2 * np.arctan2(np.abs(_volumes(corners)), 1 + cosines) * self.radius**2)

    @property
    def inner(self) -> Bools:
        return np.ones(len(self.triangles), dtype=bool)

    @property
    def edge_lengths(self) -> Floats:
        corners = self.unit[self.triangles]
        return self.radius * arc(corners, np.roll(corners, -1, axis=1))

    @cached_property
    def nodes(self) -> Floats:
        return read_only(to_lonlat(self.vertices))

    def assemble(self) -> FEM:
        return assemble_triangles(self.vertices, self.triangles, self.areas, flat_areas(self.vertices[self.triangles]))

    @cached_property
    def diameter(self) -> float:
        if not len(self.boundary_edges) or (self.locator.find(-self.unit)[0] >= 0).any():
            return np.pi * self.radius
        # No vertex has its antipode in the mesh, so the two points furthest apart are on the boundary.
        rim = self.unit[self.boundary_edges[:, 0]]
        blocks = np.array_split(rim, 1 + len(rim) ** 2 // 4_000_000)
        return self.radius * max(float(arc(block, rim[(block @ rim.T).argmin(axis=1)]).max()) for block in blocks)

    @property
    def coverage(self) -> str:
        if not len(self.boundary_edges):
            return "the whole sphere"
        west, south, east, north = self.lonlat_bounds()
        return f"longitude {west:.5g} to {east:.5g}, latitude {south:.5g} to {north:.5g}"

    def grid(
        self, *, shape: Any = None, resolution: Any = None, projection: Any = None, names: tuple[str, ...] = ("x", "y")
    ) -> tuple[xr.Dataset, Bools]:
        from spdekit.geo.grids import make_grid

        crs = self.raster_crs(projection)
        grid = make_grid(self._bounds(crs), shape=shape, resolution=resolution, crs=crs, names=(names[0], names[1]))
        return grid, self._mask(grid[names[0]], grid[names[1]], lambda xy: self.contains(xy, crs))

    def onto_space(self, points: Floats) -> Floats:
        return points * self.radius / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-300)

    def distance(self, chord: Floats) -> Floats:
        return 2 * self.radius * np.arcsin(np.minimum(chord / (2 * self.radius), 1))

    def lonlat_bounds(self) -> tuple[float, float, float, float]:
        """(west, south, east, north). Across the dateline, east is above 180."""
        return lonlat_bounds(self._rim_points(), self.contains)

    def _bounds(self, crs: pyproj.CRS | None) -> tuple[float, ...]:
        """(left, bottom, right, top) of the mesh on a map."""
        if crs is None or crs == lonlat_crs():
            return self.lonlat_bounds()
        bounds = projected_bounds(self._rim_points(), self.contains, crs, wide=self.diameter > np.pi / 2 * self.radius)
        if bounds is None:
            raise InputError(f"The projection {crs.name!r} shows no part of the mesh ({self.coverage}).")
        return bounds

    def _rim_points(self) -> Floats:
        """(lon, lat) at nine places along each boundary edge, since it is curved on a map. Shape (edges, 9, 2)."""
        ends, steps = self.unit[self.boundary_edges], np.linspace(0, 1, 9)[:, None]
        return to_lonlat((ends[:, :1] * (1 - steps) + ends[:, 1:] * steps).reshape(-1, 3)).reshape(-1, 9, 2)


def _volumes(corners: Floats) -> Floats:
    """The triple product a·(b×c) of each triangle's corners, as a·((b-a)×(c-a)), which is accurate for small ones."""
    return np.einsum("ij,ij->i", corners[:, 0], np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
