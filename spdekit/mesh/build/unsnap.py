"""Undoing the snapping, so that the user's points and lines are in the mesh exactly."""

from __future__ import annotations

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.spatial import KDTree

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.mesh.build.cleaning import nearest_on, valid_area
from spdekit.mesh.build.frame import Frame
from spdekit.mesh.build.thinning import as_keys
from spdekit.mesh.build.triangulate import Triangulation


def restore_shape(area: shapely.Geometry, given: Floats, frame: Frame) -> shapely.MultiPolygon:
    """An area in the user's coordinates, with each corner that came from a `given` point back at that point."""
    return valid_area(shapely.transform(area, lambda corners: _originals(corners, given, frame)[0]))


def restore_mesh(
    mesh: Triangulation, given: Floats, boundary: shapely.Geometry | None, lines: NDArray[np.object_], frame: Frame
) -> tuple[Floats, Ints]:
    """The vertices in the user's coordinates, and the triangles.

    A vertex that came from a `given` point returns to it, and one on a line or the boundary (which may be None)
    moves exactly onto that.
    """
    vertices, found = _originals(mesh.points, given, frame)
    on_segment = np.unique(mesh.segments)
    reach = 4 * frame.step * frame.scale
    if len(lines):  # a crossing belongs on both of its lines
        nodes = shapely.get_coordinates(shapely.union_all([*lines, shapely.boundary(boundary)]))
        rows = on_segment[~found[on_segment]]
        distance, node = KDTree(nodes).query(vertices[rows], distance_upper_bound=reach)
        vertices[rows[distance < reach]] = nodes[node[distance < reach]]
    for shapes in (lines, [] if boundary is None else [boundary]):  # the boundary has the last word
        if len(shapes):
            rows, nearest = nearest_on(shapes, vertices[on_segment], reach)
            rows = on_segment[rows]
            moved = np.hypot(*(nearest - vertices[rows]).T) > frame.noise * frame.scale
            vertices[rows[moved | ~found[rows]]] = nearest[moved | ~found[rows]]

    # A triangle as small as the grid could be turned over, and a gap that narrow could close. The corners
    # concerned then stay where Triangle put them.
    plain = frame.unscaled(mesh.points)
    area = _areas(plain, mesh.triangles)
    while True:
        squashed = mesh.triangles[_areas(vertices, mesh.triangles) < area / 2]
        corners = np.union1d(squashed, _crossing(vertices, mesh.segments))
        if (vertices[corners] == plain[corners]).all():
            break
        vertices[corners] = plain[corners]
    used, triangles = np.unique(mesh.triangles, return_inverse=True)
    return vertices[used], triangles.reshape(-1, 3)


def _crossing(vertices: Floats, segments: Ints) -> Ints:
    """The segments that meet another anywhere but at a shared end."""
    lines = shapely.linestrings(vertices[segments])
    if shapely.is_simple(shapely.multilinestrings(lines)):
        return segments[:0]
    first, second = shapely.STRtree(lines).query(lines, predicate="intersects")
    joined = (segments[first][:, :, None] == segments[second][:, None, :]).any(axis=(1, 2))
    return segments[first[~joined]]


def _originals(snapped: Floats, given: Floats, frame: Frame) -> tuple[Floats, Bools]:
    """Snapped points in the user's coordinates, and which of them came from a `given` point.

    Each of those returns to the first given point that snaps to it. The others are only unscaled.
    """
    keys, which = np.unique(as_keys(snapped), return_inverse=True)
    offered = as_keys(frame.snapped(given))
    at = np.searchsorted(keys, offered).clip(max=len(keys) - 1)
    rows = np.flatnonzero(keys[at] == offered)
    first = np.full(len(keys), len(given))
    np.minimum.at(first, at[rows], rows)
    found = first[which] < len(given)
    points = frame.unscaled(snapped)
    points[found] = given[first[which[found]]]
    return points, found


def _areas(vertices: Floats, triangles: Ints) -> Floats:
    a, b, c = as_keys(vertices)[triangles.T]
    return ((b - a).conj() * (c - a)).imag / 2
