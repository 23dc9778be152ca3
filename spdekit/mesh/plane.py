"""A triangulation of a region of the plane."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from spdekit.common.arrays import Bools, Floats
from spdekit.errors import InputError
from spdekit.geo.coordinates import as_columns, as_geometries, as_points, reproject
from spdekit.geo.crs import crs_of
from spdekit.mesh.base import read_only
from spdekit.mesh.fem import FEM, assemble_triangles
from spdekit.mesh.surface import SurfaceMesh, as_triangles, flat_areas, signed_areas

if TYPE_CHECKING:
    import pyproj
    import xarray as xr
    from matplotlib.axes import Axes

    from spdekit.mesh.locate import Locator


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

    _crs: pyproj.CRS | None
    _given_domain: Any

    def __init__(self, vertices: Any, triangles: Any, *, crs: Any = None, domain: Any = None) -> None:
        crs = crs_of(vertices) if crs is None else crs
        if crs is not None:
            from spdekit.geo.crs import as_crs

            crs = as_crs(crs)
            if crs is not None and crs.is_geographic:
                raise InputError(
                    f"The vertices are in longitude and latitude ({crs.name}), but a TriangleMesh needs lengths. "
                    "Project them, or use SphereMesh. To treat degrees as lengths, pass plain numbers and no crs."
                )
        xy = as_points(vertices, crs=crs, name="vertices")
        indices = as_triangles(triangles, len(xy))
        self._connect(xy, indices, signed_areas(xy.take(indices, axis=0)))
        self._set(_crs=crs, _given_domain=None if domain is None else _as_domain(domain, crs, xy))

    @property
    def crs(self) -> pyproj.CRS | None:
        """The coordinate reference system of the vertices, if one was given."""
        return self._crs

    @property
    def domain(self) -> Any:
        """The inner region, as a shapely polygon or multipolygon."""
        return self._outline if self._given_domain is None else self._given_domain

    def plot(self, ax: Axes | None = None, values: Any = None) -> Axes:
        """Draw the triangles and the inner domain, or the field with the given value at each vertex."""
        import shapely

        from spdekit.plot.meshes import draw_plane, label_of

        rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(self.domain))]
        field = None if values is None else self._coefficients(values)
        return draw_plane(ax, self._vertices, self._anticlockwise, rings, field, label_of(values))

    def __repr__(self) -> str:
        crs = "" if self._crs is None else f", {self._crs.name}"
        return f"TriangleMesh({self.n:,} vertices, {len(self._triangles):,} triangles, {self._coverage}{crs})"

    def _assemble(self) -> FEM:
        return assemble_triangles(self._vertices, self._triangles, self._areas, self._areas)

    @cached_property
    def _areas(self) -> Floats:
        return read_only(flat_areas(self._vertices.take(self._triangles, axis=0)))

    @cached_property
    def _locator(self) -> Locator:
        from spdekit.mesh.locate import Locator

        return Locator(self._vertices, self._anticlockwise)

    @cached_property
    def _outline(self) -> Any:
        """The region that the triangles cover."""
        import shapely

        faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(self._vertices[self._boundary_edges])))
        found, _ = self._locator.find(shapely.get_coordinates(shapely.point_on_surface(faces)))
        outline = shapely.union_all(faces[found >= 0])  # the other faces are holes
        if np.isclose(outline.area, self._areas.sum(), rtol=1e-9, atol=0):
            return outline
        return shapely.union_all(shapely.polygons(self._vertices[self._triangles]))  # boundaries touch between vertices

    @property
    def _inner(self) -> Bools:
        if self._given_domain is None:
            return np.ones(len(self._triangles), dtype=bool)
        return self._in_domain(self._vertices[self._triangles].mean(axis=1))

    @property
    def _nodes(self) -> Floats:
        return self._vertices

    @cached_property
    def _diameter(self) -> float:
        import shapely

        region = shapely.linestrings(self._vertices) if self._given_domain is None else self._given_domain
        hull = shapely.get_coordinates(shapely.convex_hull(region))[:-1]
        return _convex_diameter(hull[::-1] - hull[0])  # GEOS gives hulls clockwise

    @property
    def _coverage(self) -> str:
        (left, bottom), (right, top) = self._vertices.min(axis=0), self._vertices.max(axis=0)
        return f"x {left:.7g} to {right:.7g}, y {bottom:.7g} to {top:.7g}"

    def _positions(self, loc: Any, crs: Any) -> Floats:
        return reproject(as_columns(loc, name="loc"), crs, self._crs)

    def _averages(self, polygons: Any, crs: Any) -> tuple[sparse.csr_array, Bools]:
        import shapely

        from spdekit.mesh.polygon_averages import plane_averages

        moved = shapely.transform(polygons, lambda xy: reproject(xy, crs, self._crs))
        return plane_averages(self._vertices, self._triangles, moved)

    def _in_domain(self, xy: Floats) -> Bools:
        import shapely

        shapely.prepare(self.domain)
        return shapely.intersects_xy(self.domain, xy[:, 0], xy[:, 1])

    def _raster_crs(self, projection: Any) -> Any:
        if projection is None:
            return self._crs
        if self._crs is None:
            raise InputError(f"projection={projection!r} needs a mesh with a CRS. Build the mesh with crs=.")
        from spdekit.geo.crs import named_crs

        return named_crs(projection)

    def _grid(
        self, *, shape: Any = None, resolution: Any = None, projection: Any = None, names: tuple[str, ...] = ("x", "y")
    ) -> tuple[xr.Dataset, Bools]:
        import shapely

        from spdekit.geo.grids import make_grid

        crs, bounds = self._raster_crs(projection), self.domain.bounds
        if projection is not None:
            outline = shapely.get_coordinates(shapely.segmentize(self.domain, self._diameter / 200))
            outline = reproject(outline, self._crs, crs)
            if not np.isfinite(outline).all():
                raise InputError(f"projection={projection!r} cannot show the whole mesh. Choose one that covers it.")
            bounds = (*outline.min(axis=0), *outline.max(axis=0))
        grid = make_grid(bounds, shape=shape, resolution=resolution, crs=crs, names=(names[0], names[1]))
        return grid, self._mask(grid[names[0]], grid[names[1]], lambda xy: self._covers(reproject(xy, crs, self._crs)))

    def _covers(self, xy: Floats) -> Bools:
        inside = self._locator.find(xy)[0] >= 0
        if self._given_domain is not None:
            inside[inside] = self._in_domain(xy[inside])
        return inside


def _as_domain(domain: Any, crs: Any, vertices: Floats) -> Any:
    """One valid polygon or multipolygon in the mesh's CRS."""
    import shapely

    shapes = as_geometries(domain)
    if shapes is None or not len(shapes) or (shapely.get_dimensions(shapes) != 2).any():
        raise InputError(f"domain must be a shapely or GeoPandas polygon, not {type(domain).__name__}.")
    shapes = shapely.transform(shapes, lambda xy: reproject(xy, crs_of(domain), crs))
    if not shapely.is_valid(shapes).all():
        raise InputError("domain is not a valid polygon. Repair it with shapely.make_valid.")
    region = shapes[0] if len(shapes) == 1 else shapely.union_all(shapes)
    if not region.intersects(shapely.box(*vertices.min(axis=0), *vertices.max(axis=0))):
        raise InputError(f"domain, with bounds {region.bounds}, does not meet the mesh. Check its units and CRS.")
    return region


def _convex_diameter(hull: Floats) -> float:
    """The greatest distance between corners of an anticlockwise convex polygon, by rotating calipers."""
    sides = np.roll(hull, -1, axis=0) - hull
    heading = np.unwrap(np.arctan2(sides[:, 1], sides[:, 0]))
    opposite = np.searchsorted(np.concatenate([heading, heading + 2 * np.pi]), heading + np.pi)
    across = hull[(opposite + np.array([[-1], [0], [1]])) % len(hull)]
    return float(max(np.linalg.norm(across - ends, axis=2).max() for ends in (hull, hull + sides)))
