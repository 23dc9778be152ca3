"""Which triangles of a planar mesh lie in given polygons."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely

from spdekit.common.arrays import Bools
from spdekit.errors import InputError
from spdekit.mesh.build.shapes import as_polygons, single_parts
from spdekit.mesh.plane import TriangleMesh


def covered_triangles(mesh: TriangleMesh, polygons: Any, name: str) -> tuple[Bools, int]:
    """The triangles whose centre is in the polygons, and how many of the others the polygons cut in two."""
    try:
        parts = as_polygons(polygons, mesh.crs)
    except InputError as error:
        raise InputError(str(error).replace("boundary", name)) from None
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
