"""A triangulation of a region of the plane."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.errors import InputError
from spdekit.geo.coordinates import as_columns, as_geometries, as_points, reproject
from spdekit.geo.crs import as_crs, crs_of, named_crs
from spdekit.geo.shapes import is_valid
from spdekit.mesh.basis import read_only
from spdekit.mesh.fem import FEM, assemble_triangles
from spdekit.mesh.surface import SurfaceBasis, SurfaceMesh
from spdekit.mesh.triangles import as_triangles, flat_areas, orient, signed_areas

if TYPE_CHECKING:
    import pyproj
    import shapely
    import xarray as xr
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike, NDArray

    from spdekit.mesh.locate import Locator
    from spdekit.typing import CRSLike, PointsLike, ShapesLike


class TriangleMesh(SurfaceMesh):
    """Piecewise linear basis functions on triangles in the plane.

    Parameters
    ----------
    vertices
        Shape (n, 2). Basis function j is 1 at vertex j and 0 at the others.
    triangles
        Shape (m, 3): zero-based vertex numbers, clockwise or anticlockwise.
    crs
        A projected reference system, in any form that pyproj takes. Locations in another are transformed.
    domain
        A shapely polygon: the region of interest, without the extension that keeps the boundary away.
        Rasters cover it. By default it is the whole mesh.
    """

    _basis: PlaneBasis

    def __init__(
        self,
        vertices: PointsLike,
        triangles: ArrayLike,
        *,
        crs: CRSLike | None = None,
        domain: ShapesLike | None = None,
    ) -> None:
        own = as_crs(crs_of(vertices) if crs is None else crs)
        if own is not None and own.is_geographic:
            raise InputError(
                f"The vertices are in longitude and latitude ({own.name}), but a TriangleMesh needs lengths. "
                "Project them, or use SphereMesh. To treat degrees as lengths, pass plain numbers and no crs."
            )
        xy = as_points(vertices, crs=own, name="vertices")
        indices = as_triangles(triangles, len(xy))
        anticlockwise = orient(xy, indices, signed_areas(xy.take(indices, axis=0)))
        region = None if domain is None else _as_domain(domain, own, xy)
        super().__init__(PlaneBasis(xy, indices, anticlockwise, own, region))

    @property
    def crs(self) -> pyproj.CRS | None:
        """The coordinate reference system of the vertices, if one was given."""
        return self._basis.crs

    @property
    def domain(self) -> shapely.Polygon | shapely.MultiPolygon:
        """The inner region, as a shapely polygon or multipolygon."""
        return self._basis.domain

    def plot(self, ax: Axes | None = None, values: ArrayLike | None = None) -> Axes:
        """Draw the triangles and the inner domain, or the field with the given value at each vertex."""
        import shapely

        from spdekit.plot.meshes import draw_plane, label_of

        rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(self.domain))]
        field = None if values is None else self._coefficients(values)
        return draw_plane(ax, self.vertices, self._basis.anticlockwise, rings, field, label_of(values))

    def __repr__(self) -> str:
        crs = "" if self.crs is None else f", {self.crs.name}"
        return f"TriangleMesh({self.n:,} vertices, {len(self.triangles):,} triangles, {self._basis.coverage}{crs})"


class PlaneBasis(SurfaceBasis):
    """The hat functions of a `TriangleMesh`. `given_domain` is its inner domain, or None if that is the whole mesh."""

    def __init__(
        self,
        vertices: Floats,
        triangles: Ints,
        anticlockwise: Ints,
        crs: pyproj.CRS | None,
        domain: shapely.Geometry | None,
    ) -> None:
        super().__init__(vertices, triangles, anticlockwise)
        self.crs, self.given_domain = crs, domain

    @property
    def domain(self) -> shapely.Polygon | shapely.MultiPolygon:
        return self._outline if self.given_domain is None else self.given_domain

    @cached_property
    def locator(self) -> Locator:
        from spdekit.mesh.locate import Locator

        return Locator(self.vertices, self.anticlockwise)

    def positions(self, loc: Any, crs: CRSLike | None) -> Floats:
        return reproject(as_columns(loc, name="loc"), crs, self.crs)

    def averages(self, polygons: NDArray[np.object_], crs: CRSLike | None) -> tuple[sparse.csr_array, Bools]:
        import shapely

        from spdekit.mesh.polygon_averages import plane_averages

        moved = shapely.transform(polygons, lambda xy: reproject(xy, crs, self.crs))
        return plane_averages(self.vertices, self.triangles, moved)

    def raster_crs(self, projection: Any) -> pyproj.CRS | None:
        if projection is None:
            return self.crs
        if self.crs is None:
            raise InputError(f"projection={projection!r} needs a mesh with a CRS. Build the mesh with crs=.")
        return named_crs(projection)

    @cached_property
    def areas(self) -> Floats:
        return read_only(flat_areas(self.vertices.take(self.triangles, axis=0)))

    @property
    def inner(self) -> Bools:
        if self.given_domain is None:
            return np.ones(len(self.triangles), dtype=bool)
        return self._in_domain(self.vertices[self.triangles].mean(axis=1))

    @property
    def nodes(self) -> Floats:
        return self.vertices

    def assemble(self) -> FEM:
        return assemble_triangles(self.vertices, self.triangles, self.areas, self.areas)

    @cached_property
    def diameter(self) -> float:
        import shapely

        region = shapely.linestrings(self.vertices) if self.given_domain is None else self.given_domain
        hull = shapely.get_coordinates(shapely.convex_hull(region))[:-1]
        return _convex_diameter(hull[::-1] - hull[0])  # GEOS gives hulls clockwise

    @property
    def coverage(self) -> str:
        (left, bottom), (right, top) = self.vertices.min(axis=0), self.vertices.max(axis=0)
        return f"x {left:.7g} to {right:.7g}, y {bottom:.7g} to {top:.7g}"

    def grid(
        self, *, shape: Any = None, resolution: Any = None, projection: Any = None, names: tuple[str, ...] = ("x", "y")
    ) -> tuple[xr.Dataset, Bools]:
        import shapely

        from spdekit.geo.grids import make_grid

        crs, bounds = self.raster_crs(projection), self.domain.bounds
        if projection is not None:
            outline = shapely.get_coordinates(shapely.segmentize(self.domain, self.diameter / 200))
            outline = reproject(outline, self.crs, crs)
            if not np.isfinite(outline).all():
                raise InputError(f"projection={projection!r} cannot show the whole mesh. Choose one that covers it.")
            bounds = (*outline.min(axis=0), *outline.max(axis=0))
        grid = make_grid(bounds, shape=shape, resolution=resolution, crs=crs, names=(names[0], names[1]))
        return grid, self._mask(grid[names[0]], grid[names[1]], lambda xy: self._covers(reproject(xy, crs, self.crs)))

    @cached_property
    def _outline(self) -> shapely.Geometry:
        """The region that the triangles cover."""
        import shapely

        # The boundary edges divide the plane into faces, each either part of the mesh or a hole in it.
        faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(self.vertices[self.boundary_edges])))
        found, _ = self.locator.find(shapely.get_coordinates(shapely.point_on_surface(faces)))
        outline = shapely.union_all(faces[found >= 0])
        if np.isclose(outline.area, self.areas.sum(), rtol=1e-9, atol=0):
            return outline
        # That fails where boundaries touch between vertices. Uniting all the triangles is slower, but always right.
        return shapely.union_all(shapely.polygons(self.vertices[self.triangles]))

    def _in_domain(self, xy: Floats) -> Bools:
        import shapely

        shapely.prepare(self.domain)
        return shapely.intersects_xy(self.domain, xy[:, 0], xy[:, 1])

    def _covers(self, xy: Floats) -> Bools:
        """Which points are in both the mesh and its inner domain."""
        inside = self.locator.find(xy)[0] >= 0
        if self.given_domain is not None:
            inside[inside] = self._in_domain(xy[inside])
        return inside


def _as_domain(domain: Any, crs: pyproj.CRS | None, vertices: Floats) -> shapely.Geometry:
    """One valid polygon or multipolygon in the mesh's CRS."""
    import shapely

    shapes = as_geometries(domain)
    if shapes is None or not len(shapes) or (shapely.get_dimensions(shapes) != 2).any():
        raise InputError(f"domain must be a shapely or GeoPandas polygon, not {type(domain).__name__}.")
    shapes = shapely.transform(shapes, lambda xy: reproject(xy, crs_of(domain), crs))
    if not is_valid(shapes).all():
        raise InputError("domain is not a valid polygon. Repair it with shapely.make_valid.")
    region = shapes[0] if len(shapes) == 1 else shapely.union_all(shapes)
    if not region.intersects(shapely.box(*vertices.min(axis=0), *vertices.max(axis=0))):
        raise InputError(f"domain, with bounds {region.bounds}, does not meet the mesh. Check its units and CRS.")
    return region


def _convex_diameter(hull: Floats) -> float:
    """The greatest distance between corners of an anticlockwise convex polygon, by rotating calipers.

    The furthest pair is an end of some side and the corner opposite that side, where the outline has turned by 180°.
    That corner's two neighbours are tried as well, in case of parallel sides or rounding.
    """
    sides = np.roll(hull, -1, axis=0) - hull
    heading = np.unwrap(np.arctan2(sides[:, 1], sides[:, 0]))
    opposite = np.searchsorted(np.concatenate([heading, heading + 2 * np.pi]), heading + np.pi)
    across = hull[(opposite + np.array([[-1], [0], [1]])) % len(hull)]
    return float(max(np.linalg.norm(across - ends, axis=2).max() for ends in (hull, hull + sides)))
