"""Which triangles of a planar mesh lie in given polygons."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import shapely

from spdekit.common.arrays import Bools
from spdekit.mesh.build.shapes import as_polygons, single_parts
from spdekit.mesh.plane import TriangleMesh

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from spdekit.typing import ShapesLike


def covered_triangles(mesh: TriangleMesh, polygons: ShapesLike | ArrayLike, name: str) -> tuple[Bools, int]:
    """Which triangles have their centre in the polygons, and how many of the others the polygons cut in two.

    A triangle that is cut in two bridges a barrier too thin for the mesh. `name` is what errors call `polygons`.
    """
    parts = as_polygons(polygons, mesh.crs, name)
    region = shapely.union_all(single_parts(shapely.make_valid(parts), 2))
    shapely.prepare(region)
    corners = mesh.vertices[mesh.triangles]
    covered = shapely.contains_xy(region, *corners.mean(axis=1).T)
    others = shapely.polygons(corners[~covered])
    touched = others[shapely.intersects(region, others)]
    nearby = [shapely.clip_by_rect(region, *bounds) for bounds in shapely.bounds(touched)]
    left = shapely.difference(touched, shapely.make_valid(np.array(nearby, dtype=object)))
    pieces, owners = shapely.get_parts(left, return_index=True)
    sizeable = shapely.area(pieces) > 0.05 * shapely.area(touched)[owners]
    return covered, int((np.bincount(owners[sizeable]) > 1).sum())
