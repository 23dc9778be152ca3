"""Nodes and weights that integrate an intensity over a polygon, on the plane or the sphere.

The nodes are the centroids of rectangles that are clipped to the polygon. Rectangles can line up with a raster, which
triangles cannot, and they are quartered until they also resolve every mesh.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import shapely
from scipy.spatial import KDTree

from spdekit.common.arrays import Bools, Floats
from spdekit.errors import InputError, listing
from spdekit.geo.areas import measured_on_sphere
from spdekit.geo.clipping import Rectangles, clip_to_grid
from spdekit.geo.lonlat import to_vectors
from spdekit.geo.wrapping import TURN
from spdekit.mesh import basis_of
from spdekit.mesh.surface import SurfaceMesh

if TYPE_CHECKING:
    import pyproj

MAX_NODES = 5_000_000
_PER_SPACING = 3  # cells between neighbouring vertices, at the least
_ACROSS = 100  # cells along the polygon's longer side, at the least, for terms in the coordinates themselves


@dataclass(frozen=True, eq=False)
class Window:
    """The domain in which points were looked for. With a `radius`, the polygon is in degrees on a sphere."""

    polygon: shapely.Geometry
    crs: pyproj.CRS | None
    radius: float | None

    def covers(self, xy: Floats) -> Bools:
        """Which places are inside, or off the edge by no more than rounding."""
        shapely.prepare(self.polygon)
        west, south, east, north = self.polygon.bounds
        inside = np.zeros(len(xy), dtype=bool)
        for turn in self.turns:
            rest = shapely.points(xy[~inside] + np.array([turn, 0]))
            inside[~inside] = shapely.dwithin(self.polygon, rest, 1e-9 * max(east - west, north - south))
        return inside

    def near_edge(self, xy: Floats, distance: float) -> Bools:
        """Which places are within `distance` of the outline, on either side."""
        rim = self.polygon.boundary
        shapely.prepare(rim)
        moved = [shapely.points(xy + np.array([turn, 0])) for turn in self.turns]
        return shapely.dwithin(rim, moved, distance).any(axis=0)

    @property
    def turns(self) -> tuple[int, ...]:
        """What can be added to x without moving a place: on the sphere, a whole turn of longitude."""
        return (0,) if self.radius is None else (0, -TURN, TURN)

    def embed(self, xy: Floats) -> Floats:
        """Places in the form of a mesh's vertices: 3D points on the sphere, or as they are on the plane."""
        return xy if self.radius is None else self.radius * to_vectors(xy)


def places(xy: Floats) -> str:
    """A few places for a message, from all over the list."""
    return listing(tuple(float(f"{v:.7g}") for v in place) for place in xy[:: -(-len(xy) // 3)])


def check_count(count: float) -> None:
    """Refuse to go on if about this many nodes would be too many."""
    if count > MAX_NODES:
        raise InputError(
            f"Resolving the mesh and the covariates over the domain takes about {count:,.0f} integration nodes, above "
            f"the limit of {MAX_NODES:,}. Use a coarser mesh, or covariates.coarsen(...).mean()."
        )


def _breaks(lines: Floats, low: float, high: float, longest: float) -> Floats:
    """The edges of cells from `low` to `high`: the `lines` in between, and more so that no cell exceeds `longest`."""
    margin = 1e-9 * (high - low)
    lines = np.concatenate([[low], np.unique(lines[(lines > low + margin) & (lines < high - margin)]), [high]])
    counts = np.append(0, np.cumsum(np.ceil(np.diff(lines) / longest - 1e-6).clip(1)))
    return np.interp(np.arange(counts[-1] + 1), counts, lines)


def _measure(cells: Rectangles, radius: float | None) -> tuple[Floats, Floats, Floats]:
    """Each piece's node and area, and the longer side of its cell."""
    cut = ~shapely.is_missing(cells.piece)
    xy, area, pieces = cells.low + cells.side / 2, cells.side.prod(axis=1), cells.piece[cut]
    centres = shapely.centroid(pieces)
    curled = ~shapely.intersects(pieces, centres)  # round a hole, where there may be no mesh and no covariate
    centres[curled] = shapely.point_on_surface(pieces[curled])
    xy[cut], area[cut] = shapely.get_coordinates(centres), shapely.area(pieces)
    if radius is None:
        return xy, area, cells.side.max(axis=1)
    area, sides = measured_on_sphere(xy, area, cells.side, radius)
    return xy, area, sides.max(axis=1)


def integration_nodes(window: Window, meshes: Sequence[SurfaceMesh], lines: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Nodes (m, 2) and weights (m,) that sum to the window's area. No cell crosses the x and y in `lines`."""
    west, south, east, north = window.polygon.bounds
    longest = max(east - west, north - south) / _ACROSS
    x, y = _breaks(lines[0], west, east, longest), _breaks(lines[1], south, north, longest)
    check_count(len(x) * len(y) * window.polygon.area / ((east - west) * (north - south)))
    cells = clip_to_grid(window.polygon, x, y)
    # The root of the area that belongs to a vertex is about the distance to its neighbours.
    spacings = [(KDTree(mesh.vertices), np.sqrt(basis_of(mesh).integrals)) for mesh in meshes]
    nodes, weights = [], []
    while len(cells.owner):
        xy, area, side = _measure(cells, window.radius)
        coarse = np.zeros(len(xy), dtype=bool)
        for tree, spacing in spacings:
            coarse |= _PER_SPACING * side > spacing[tree.query(window.embed(xy), k=3)[1]].min(axis=1)
        nodes.append(xy[~coarse])
        weights.append(area[~coarse])
        check_count(sum(map(len, nodes)) + 4 * coarse.sum())
        cells = cells.pick(coarse).quarters()
    return np.vstack(nodes), np.concatenate(weights)
