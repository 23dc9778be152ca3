"""Turning untidy polygons and lines into segments that Triangle can take. All coordinates are on a frame's grid.

Lines travel between the steps as a pair of arrays: `points`, their vertices one line after another, and `path`, the
number of the line that each vertex belongs to.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.spatial import KDTree

from spdekit.common.arrays import Floats, Ints
from spdekit.geo.shapes import is_valid
from spdekit.mesh.build.frame import Frame
from spdekit.mesh.build.shapes import AREA, LINE, single_parts
from spdekit.mesh.build.thinning import as_keys, thin

# One shapely geometry, or several.
Shapes: TypeAlias = shapely.Geometry | NDArray[np.object_] | list[shapely.Geometry]

# A gap between a vertex and a segment closes when it is narrower than this fraction of the cutoff. Triangles in a
# gap are as small as it is narrow, so a sliver would otherwise cost thousands of vertices.
_GAP = 0.25

DRIFT = 16
"""Splitting lines where they meet (`node`) moves none by more than this many grid steps."""


def valid_area(polygons: Shapes, step: float | None = None) -> shapely.MultiPolygon:
    """The union of polygons that may cross themselves or each other, rounded to a grid if `step` is given."""
    parts = single_parts(polygons, AREA)
    broken = ~is_valid(parts)
    parts[broken] = repaired(parts[broken])
    area = _multipolygon(parts)
    if not is_valid(area):  # the test is much quicker than the union
        area = shapely.union_all(parts)
    if step is not None:
        area = shapely.set_precision(shapely.set_precision(area, step), 0)
    return shapely.normalize(_multipolygon(area))


def repaired(polygons: NDArray[np.object_]) -> NDArray[np.object_]:
    """Each polygon as all that its outer ring encloses, less its holes."""
    return shapely.make_valid(polygons, method="structure", keep_collapsed=False)


def _multipolygon(shapes: Shapes) -> shapely.MultiPolygon:
    parts = single_parts(shapes, AREA)
    return shapely.multipolygons(parts) if len(parts) else shapely.MultiPolygon()


def clean_area(area: shapely.Geometry, cutoff: float, frame: Frame) -> shapely.Geometry:
    """Remove from a valid area the vertices, gaps and parts that are finer than `cutoff`. It may end up empty."""
    rings, owners = shapely.get_rings(single_parts(area), return_index=True)
    if not len(rings):
        return area
    points, path = _merge(*_simplify(rings, cutoff), cutoff)
    points, path = _attach(points, path, _distinct(points), _GAP * cutoff)
    count = np.bincount(path, minlength=len(rings))
    is_shell = np.r_[True, np.diff(owners) > 0]
    # A ring needs four points, counting the one that closes it, and a hole goes when its outer ring does.
    alive = (count >= 4) & (count[is_shell] >= 4)[owners]
    if not alive.any():
        return shapely.MultiPolygon()
    kept = alive[path]
    rings = shapely.linearrings(points[kept], indices=_renumber(path[kept]))
    return valid_area(shapely.polygons(rings, indices=_renumber(owners[alive])), frame.step)


def clean_lines(lines: NDArray[np.object_], fixed: Shapes, cutoff: float, frame: Frame) -> NDArray[np.object_]:
    """Simplify lines by `cutoff`, and pull them onto the `fixed` lines wherever they come close to those."""
    lines = shapely.normalize(lines[shapely.length(lines) > 0])
    if not len(lines):
        return lines
    points, path = _merge(*_simplify(lines, cutoff), cutoff)
    corners = _distinct(shapely.get_coordinates(fixed))
    near, nearest = nearest_on(fixed, points, _GAP * cutoff)
    points[near] = frame.snap(nearest)
    distance, corner = KDTree(corners).query(points)
    points[distance < cutoff] = corners[corner[distance < cutoff]]
    points, path = _attach(points, path, _distinct(np.vstack([points, corners])), _GAP * cutoff)
    return shapely.linestrings(_segments(points, path))


def node(lines: Shapes, step: float, through: Floats | None = None) -> Floats:
    """Split lines where they meet and at the points `through` on them; return distinct sorted (k, 2, 2) segments."""
    points, path = shapely.get_coordinates(single_parts(lines, LINE), return_index=True)
    if through is not None and len(through):
        points, path = _attach(points, path, through, 2 * step)
    ends = _snap_round(_segments(points, path), step)
    # Lines that run together can be rounded to neighbouring grid points; this zips up the slivers between them.
    for _ in range(5):
        points, path = ends.reshape(-1, 2), np.repeat(np.arange(len(ends)), 2)
        zipped = _segments(*_attach(points, path, _distinct(points), 2 * step))
        if len(zipped) == len(ends):
            break
        ends = _snap_round(zipped, step)
    return ends


def _snap_round(ends: Floats, step: float) -> Floats:
    """Split segments where they meet, with every vertex rounded to the grid, and drop repeats.

    This also keeps every vertex half a step from every segment that does not end at it.
    """
    ends = segments_of(shapely.union_all(shapely.multilinestrings(shapely.linestrings(ends)), grid_size=step))
    ordered = np.sort(as_keys(ends.reshape(-1, 2)).reshape(-1, 2), axis=1).view(np.float64) + 0.0
    return np.unique(ordered, axis=0).reshape(-1, 2, 2)


def segments_of(shapes: Shapes) -> Floats:
    """The straight pieces of lines, or of the rings of polygons, as a (k, 2, 2) array of end points."""
    lines = np.concatenate([single_parts(shapes, LINE), shapely.get_rings(single_parts(shapes, AREA))])
    return _segments(*shapely.get_coordinates(lines, return_index=True))


def nearest_on(shapes: Shapes, points: Floats, within: float) -> tuple[Ints, Floats]:
    """The rows of `points` that are `within` reach of the shapes' edges, and the nearest place on an edge to each."""
    ends = segments_of(shapes)
    tree = shapely.STRtree(shapely.linestrings(ends))
    rows, segment = tree.query_nearest(shapely.points(points), max_distance=within, all_matches=False)
    start, end = ends[segment, 0], ends[segment, 1]
    return rows, start + _position(points[rows], start, end).clip(0, 1)[:, None] * (end - start)


def _position(points: Floats, start: Floats, end: Floats) -> Floats:
    """How far along each segment its point projects: 0 at the start and 1 at the end."""
    return ((points - start) * (end - start)).sum(axis=1) / ((end - start) ** 2).sum(axis=1)


def _segment_starts(points: Floats, path: Ints) -> Ints:
    """The rows of `points` that start a segment: the next row is on the same line and at another place."""
    return np.flatnonzero((path[1:] == path[:-1]) & (points[1:] != points[:-1]).any(axis=1))


def _segments(points: Floats, path: Ints) -> Floats:
    first = _segment_starts(points, path)
    return np.stack([points[first], points[first + 1]], axis=1)


def _distinct(points: Floats) -> Floats:
    return np.unique(as_keys(points)).view(np.float64).reshape(-1, 2)


def _renumber(labels: Ints) -> Ints:
    return np.unique(labels, return_inverse=True)[1]


def _simplify(lines: NDArray[np.object_], cutoff: float) -> tuple[Floats, Ints]:
    """Drop closely spaced vertices that barely bend their line, so that merging does not cut real corners."""
    points, path = shapely.get_coordinates(lines, return_index=True)
    plain = shapely.linestrings(points, indices=path)
    bends = shapely.get_coordinates(shapely.simplify(plain, cutoff / 8, preserve_topology=False))
    spaced = np.r_[True, np.hypot(*np.diff(points, axis=0).T) >= cutoff, True]
    is_end = np.r_[True, np.diff(path) > 0, True]
    keep = (spaced[:-1] & spaced[1:]) | is_end[:-1] | is_end[1:] | np.isin(as_keys(points), as_keys(bends))
    return points[keep], path[keep]


def _merge(points: Floats, path: Ints, cutoff: float) -> tuple[Floats, Ints]:
    """Move each vertex to the nearest of a subset that is `cutoff` apart."""
    kept = points[thin(points, cutoff)]
    return kept[KDTree(kept).query(points)[1]], path


def _attach(points: Floats, path: Ints, stops: Floats, within: float) -> tuple[Floats, Ints]:
    """Route each segment through the `stops` that are `within` reach of it."""
    first = _segment_starts(points, path)
    tree = shapely.STRtree(shapely.linestrings(_segments(points, path)))
    stop, segment = tree.query(shapely.points(stops), predicate="dwithin", distance=within)
    after = first[segment]
    position = _position(stops[stop], points[after], points[after + 1])
    between = (position > 0) & (position < 1)
    stop, after, position = stop[between], after[between], position[between]
    order = np.lexsort((stop, position, after))
    at = after[order] + 1
    return np.insert(points, at, stops[stop[order]], axis=0), np.insert(path, at, path[at])
