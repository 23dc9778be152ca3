"""Where the field lives: the plane of the coordinates, a local projection of degrees, or the sphere."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

import numpy as np
import shapely
from scipy.spatial import KDTree

from spdekit.common.arrays import Bools, Floats
from spdekit.errors import InputError
from spdekit.geo.areas import cap_area
from spdekit.geo.lonlat import POLES, arc, enclosing_cap, local_frame, mean_radius, to_lonlat, to_vectors
from spdekit.geo.projections import Stereographic
from spdekit.geo.wrapping import full_circle, near, unwrapped
from spdekit.kriging.lattices import Spacing, find_lattice
from spdekit.kriging.survey import Survey
from spdekit.mesh import Mesh, TriangleMesh, mesh_2d, mesh_lattice, mesh_sphere
from spdekit.mesh.build.sizes import convex_hull, diameter_of

MARGIN = 0.03  # of the diameter: how far the default map reaches past the data
WIDEST_PROJECTED = np.radians(15)  # sites that reach further from their centre are fitted on the sphere
_CLUSTERS_UP_TO = 20_000  # so many sites may each become a vertex, however close they are


class Space(Protocol):
    """The region to be mapped, and meshes for it. Lengths are in `units`; `xy` is in the CRS of the data."""

    name: str
    units: str
    count: int  # of distinct sites
    spacing: float  # the median distance from a site to its nearest neighbour
    diameter: float
    area: float  # of the default map
    has_boundary: bool

    @property
    def lattice(self) -> tuple[Spacing, Spacing] | None:
        """The grid that the sites lie on, if any."""

    def place(self, xy: Floats) -> Floats:
        """Coordinates as the mesh takes them."""

    def cover(self, targets: Iterable[Floats]) -> None:
        """Widen the region to those targets that are within a diameter of the data."""

    def covers(self, xy: Floats) -> Bools:
        """Which points are in the region."""

    def bounds(self) -> tuple[float, float, float, float]:
        """The box around the default map, in the CRS of the data."""

    def size(self, edge: float) -> tuple[float, float]:
        """The edge that `mesh` will have when asked for this one, and about how many vertices."""

    def mesh(self, edge: float, offset: float) -> Mesh:
        """A mesh that is fine throughout the region and reaches `offset` past it."""


def choose_space(survey: Survey) -> Space:
    """The plane for lengths, a local projection for a small region in degrees, and the sphere for a large one."""
    xy = unwrapped(survey.xy) if survey.geographic else survey.xy
    # Rows are quicker to sort as complex numbers. Sorting also makes all that follows independent of their order.
    sites = np.unique(np.ascontiguousarray(xy).view(complex)).view(float).reshape(-1, 2)
    if len(sites) < 3:
        raise InputError(f"{survey.name!r} has values at {len(sites)} distinct site(s); a map needs at least 3.")
    projection, units = None, "coordinate units" if survey.crs is None else survey.crs.axis_info[0].unit_name
    if survey.crs is not None and survey.geographic:
        centre, radius = enclosing_cap(to_vectors(sites))
        if radius < 1e-10:
            raise InputError(f"{survey.name!r} has values at one place only; a map needs at least 3 distinct sites.")
        if radius > WIDEST_PROJECTED:
            return Sphere(sites, centre, radius, mean_radius(survey.crs))
        projection, units = Stereographic(to_lonlat(centre[None])[0], survey.crs), "km"
    lattice = find_lattice(sites)
    # Near a pole, or over many longitudes, a grid in degrees is too distorted in the projection to make a good mesh.
    if lattice is None or (survey.geographic and (np.abs(sites[:, 1]).max() > 75 or np.ptp(sites[:, 0]) > 60)):
        return Plane(sites, projection, units)
    return GriddedPlane(sites, projection, units, lattice)


def _spacing(points: Floats) -> float:
    return float(np.median(KDTree(points).query(points, k=2)[0][:, 1]))


def _cutoff(space: Space, edge: float) -> float:
    """The least distance between sites that become vertices. It is short for clustered sites, to be finer there."""
    return float(np.clip(space.spacing / 2, edge / 20, edge / 2)) if space.count <= _CLUSTERS_UP_TO else edge / 2


class Plane:
    """Scattered sites. The region is their convex hull with a margin."""

    has_boundary = True
    lattice: tuple[Spacing, Spacing] | None = None

    def __init__(self, sites: Floats, projection: Stereographic | None, units: str) -> None:
        self.name, self.units = "plane" if projection is None else "local stereographic projection", units
        self._given, self._projection = sites, projection
        self._sites = self.place(sites)
        self._hull = convex_hull(self._sites)
        self.count, self.spacing, self.diameter = len(sites), _spacing(self._sites), diameter_of(self._hull)
        self._region = self._hull.buffer(MARGIN * self.diameter)
        self._corners = np.empty((0, 2))  # of the hull of the targets beyond the margin
        self.area = self._region.area

    def place(self, xy: Floats) -> Floats:
        return xy if self._projection is None else self._projection.forward(xy)

    def cover(self, targets: Iterable[Floats]) -> None:
        reach = self._hull.buffer(self.diameter)
        for xy in targets:
            points = self.place(xy[~self.covers(xy)])
            points = np.vstack([self._corners, points[_inside(reach, points)]])
            self._corners = shapely.get_coordinates(convex_hull(points)) if len(points) else points
        if len(self._corners):
            hull = convex_hull(np.vstack([shapely.get_coordinates(self._hull), self._corners]))
            self._region = hull.buffer(MARGIN * self.diameter)

    def covers(self, xy: Floats) -> Bools:
        return _inside(self._region, self.place(xy))

    def bounds(self) -> tuple[float, float, float, float]:
        if self._projection is None:
            return self._region.bounds
        lon, lat = self._projection.inverse(shapely.get_coordinates(self._region.segmentize(self.diameter / 500))).T
        given = self._given[:, 0]
        south, north = self.covers(np.array(POLES))
        lon = np.array(full_circle(given)) if south or north else near(lon, (given.min() + given.max()) / 2)
        return lon.min(), -90 if south else lat.min(), lon.max(), 90 if north else lat.max()

    def size(self, edge: float) -> tuple[float, float]:
        return edge, 1.5 * (self._region.area + 2 * edge * self._region.length) / edge**2

    def mesh(self, edge: float, offset: float) -> Mesh:
        return mesh_2d(
            np.vstack([self._sites, self._corners]),
            max_edge=(edge, max(2 * edge, offset / 5)),
            offset=(MARGIN * self.diameter + 2 * edge, offset),
            cutoff=_cutoff(self, edge),
        )


def _inside(region: shapely.Geometry, points: Floats) -> Bools:
    shapely.prepare(region)
    inside = np.isfinite(points[:, 0] + points[:, 1])
    inside[inside] = shapely.intersects_xy(region, *points[inside].T)
    return inside


class GriddedPlane(Plane):
    """Sites on a regular grid. The region is the box of its cells, and the vertices line up with it."""

    lattice: tuple[Spacing, Spacing]

    def __init__(
        self, sites: Floats, projection: Stereographic | None, units: str, lattice: tuple[Spacing, Spacing]
    ) -> None:
        super().__init__(sites, projection, units)
        self.name, self.lattice = f"{self.name}, lattice", lattice
        self._scale = np.ones(2) if projection is None else projection.per_degree
        self._low = np.array([axis.first - axis.step / 2 for axis in lattice])
        self._high = np.array([axis.last + axis.step / 2 for axis in lattice])
        self.area = float(np.prod((self._high - self._low) * self._scale))

    def _near(self, xy: Floats) -> Floats:
        """The points, with any longitudes in the grid's own convention."""
        if self._projection is None:
            return xy
        return np.column_stack([near(xy[:, 0], (self._low[0] + self._high[0]) / 2), xy[:, 1]])

    def cover(self, targets: Iterable[Floats]) -> None:
        low, high = self._low - self.diameter / self._scale, self._high + self.diameter / self._scale
        if self._projection is not None:
            low[1], high[1] = max(low[1], min(-85, self._low[1])), min(high[1], max(85, self._high[1]))
        for xy in map(self._near, targets):
            xy = np.vstack([self._low, self._high, xy[((xy >= low) & (xy <= high)).all(axis=1)]])
            self._low, self._high = xy.min(axis=0), xy.max(axis=0)

    def covers(self, xy: Floats) -> Bools:
        xy, slack = self._near(xy), 1e-9 * (self._high - self._low)
        return ((xy >= self._low - slack) & (xy <= self._high + slack)).all(axis=1)

    def bounds(self) -> tuple[float, float, float, float]:
        return self._low[0], self._low[1], self._high[0], self._high[1]

    def _steps(self, edge: float) -> Floats:
        """The spacing of the vertices along x and y, in the CRS of the data, that lines up with the sites."""
        return np.array([axis.aligned(edge / scale) for axis, scale in zip(self.lattice, self._scale, strict=True)])

    def size(self, edge: float) -> tuple[float, float]:
        steps = self._steps(edge)
        return float((steps * self._scale).max()), float(np.prod((self._high - self._low) / steps + 6))

    def mesh(self, edge: float, offset: float) -> Mesh:
        steps = self._steps(edge)
        x, y = (self.lattice[k].spanning(self._low[k] - steps[k], self._high[k] + steps[k], steps[k]) for k in (0, 1))
        if self._projection is None:
            return mesh_lattice(x, y, offset=offset)
        reach = offset / self._scale
        if np.abs(y).max() + reach[1] > 88 or np.ptp(x) + 2 * reach[0] > 180:
            # An extension that is laid out in degrees would fold over the pole.
            points = self.place(np.column_stack([np.tile(x, len(y)), np.repeat(np.clip(y, -90, 90), len(x))]))
            edge = self.size(edge)[0]
            return mesh_2d(points, max_edge=(1.5 * edge, max(3 * edge, offset / 5)), offset=(edge, offset))
        flat = mesh_lattice(x * self._scale[0], y * self._scale[1], offset=offset)
        return TriangleMesh(self.place(flat.vertices / self._scale), flat.triangles)


class Sphere:
    """Sites that spread too far for a projection. The region is a cap, and the mesh is closed."""

    name, units, has_boundary = "sphere", "km", False
    lattice: tuple[Spacing, Spacing] | None = None

    def __init__(self, sites: Floats, centre: Floats, angle: float, radius: float) -> None:
        self._sites, self._centre, self._radius = sites, centre, radius
        self._angle = np.pi if angle > np.pi / 2 else angle * (1 + 2 * MARGIN)
        self.count, self.spacing = len(sites), radius * _spacing(to_vectors(sites))
        self.diameter, self.area = radius * min(2 * angle, np.pi), self._area(self._angle)

    def _area(self, angle: float) -> float:
        return cap_area(angle, self._radius)

    def place(self, xy: Floats) -> Floats:
        return xy

    def cover(self, targets: Iterable[Floats]) -> None:
        reach = self._angle + self.diameter / self._radius
        for xy in targets:
            angles = arc(to_vectors(xy), self._centre)
            self._angle = float(angles[angles <= reach].max(initial=self._angle))

    def covers(self, xy: Floats) -> Bools:
        return arc(to_vectors(xy), self._centre) <= self._angle + 1e-9

    def bounds(self) -> tuple[float, float, float, float]:
        lon, lat = self._sites.T
        margin = np.degrees(MARGIN * self.diameter / self._radius)
        south, north = max(lat.min() - margin, -90), min(lat.max() + margin, 90)
        if np.ptp(lon) <= 180 or (self._angle == np.pi and np.ptp(lon) < 300):
            return lon.min() - margin, south, lon.max() + margin, north
        # The sites go round a pole, so it lies between them.
        west, east = full_circle(lon)
        has_south, has_north = self.covers(np.array(POLES))
        return west, -90 if has_south else south, east, 90 if has_north else north

    def size(self, edge: float) -> tuple[float, float]:
        return edge, 2.5 * self._area(self._angle + 3 * edge / self._radius) / edge**2

    def mesh(self, edge: float, offset: float) -> Mesh:
        # The mesh is fine near its points, so a spiral of further ones fills the gaps between the sites.
        count = int(self._area(self._angle) / (2 * edge) ** 2) + 1
        turns = np.arange(count) + 0.5
        lat = np.degrees(np.arcsin(1 - (1 - np.cos(self._angle)) * turns / count))
        filler = to_vectors(np.column_stack([turns * 180 * (3 - np.sqrt(5)), lat])) @ local_frame(self._centre)
        return mesh_sphere(
            points=np.vstack([to_vectors(self._sites), filler]),
            max_edge=(edge, max(edge, self._radius / 5)),
            offset=3 * edge,
            cutoff=_cutoff(self, edge),
            radius=self._radius,
        )
