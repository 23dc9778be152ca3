"""Which polygons touch.

Most borders are stored twice with the same vertices, and sorting finds those. Only the segments left over, at coasts,
T-junctions and gaps, are compared by distance.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely
from numpy.typing import NDArray

from spdekit.common.arrays import Floats, Ints
from spdekit.errors import InputError, listing

if TYPE_CHECKING:
    from spdekit.typing import ShapesLike


Polygons = NDArray[np.object_]  # of shapely polygons
Complexes = NDArray[np.complex128]  # points of the plane, as x + iy

RELATIVE_GAP = 1e-4  # of the square root of the smaller polygon's area


def checked_polygons(geoms: ShapesLike, labels: pd.Index) -> Polygons:
    """The geometry as an array, in which each area must have a polygon with finite coordinates."""
    shapes = np.fromiter(geoms, dtype=object, count=len(labels))
    valid = np.array([isinstance(shape, shapely.Polygon | shapely.MultiPolygon) for shape in shapes])
    valid[valid] = ~shapely.is_empty(shapes[valid])
    if not valid.all():
        raise InputError(f"geoms must hold polygons, but has none for the areas {listing(labels[~valid])}. Drop them.")
    xy, owner = shapely.get_coordinates(shapes, return_index=True)
    if not np.isfinite(xy).all():
        wrong = labels[np.unique(owner[~np.isfinite(xy).all(axis=1)])]
        raise InputError(f"The polygons of the areas {listing(wrong)} have coordinates that are not finite.")
    return shapes


def _segments(shapes: Polygons) -> tuple[Complexes, Ints, Ints, Ints]:
    """The distinct vertices, and for each segment of a border the numbers of its start, its end and its polygon.

    Every segment runs with its polygon on the left.
    """
    parts, of_part = shapely.get_parts(shapely.orient_polygons(shapes), return_index=True)
    rings, of_ring = shapely.get_rings(parts, return_index=True)
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    points, vertex = np.unique(xy[:, 0] + 1j * xy[:, 1], return_inverse=True)
    keep = (ring[1:] == ring[:-1]) & (vertex[1:] != vertex[:-1])
    return points, vertex[:-1][keep], vertex[1:][keep], of_part[of_ring[ring[1:][keep]]]


def _sharing(owner: Ints, items: Ints, n: int) -> Ints:
    """The pairs of polygons i < j that have an item, such as a vertex or an edge, in common, coded as i n + j."""
    incidence = sp.csr_array((np.ones(len(owner)), (owner, items)), shape=(n, items.max(initial=0) + 1))
    i, j = sp.triu(incidence @ incidence.T, k=1).coords
    return i.astype(np.int64) * n + j


def _alongside(first: Complexes, second: Complexes, width: Floats) -> Floats:
    """The length of each first segment along which the second runs within `width`. Each is (starts, ends)."""
    length = abs(first[1] - first[0])
    # Turn the plane so that the first segment runs along the real axis from 0, and clip the second to the strip.
    start, end = (second - first[0]) * np.conj(first[1] - first[0]) / length
    step = end - start
    rise = np.where(abs(step.imag) > 1e-12 * width, step.imag, 1e-12 * width)
    crossings = np.clip((np.array([-width, width]) - start.imag) / rise, 0, 1)
    along = np.clip(start.real + crossings * step.real, 0, length)
    return abs(along[1] - along[0])


def _near(shapes: Polygons, ends: Complexes, owner: Ints, gap: Floats, rook: bool) -> Ints:
    """The pairs of polygons i < j, coded as i n + j, that the unmatched segments with these `ends` join."""
    n = len(shapes)
    lines = shapely.linestrings(np.stack([ends.real.T, ends.imag.T], axis=-1))
    a, b = shapely.STRtree(lines).query(lines, "dwithin", distance=(2 if rook else 1) * gap[owner])
    # Each pair of segments is judged once, from the polygon that allows the smaller gap.
    keep = (owner[a] != owner[b]) & ((gap[owner[a]] < gap[owner[b]]) | (gap[owner[a]] == gap[owner[b]]) & (a < b))
    a, b = a[keep], b[keep]
    pairs, which = np.unique(np.minimum(owner[a], owner[b]) * n + np.maximum(owner[a], owner[b]), return_inverse=True)
    if not rook or not len(pairs):
        return pairs
    i, j = np.divmod(pairs, n)
    width = np.minimum(gap[i], gap[j])
    narrow, wide = (np.bincount(which, _alongside(ends[:, a], ends[:, b], k * width[which])) for k in (1, 2))
    # Sides that only meet at a corner also run together for a while, but twice as far in a strip twice as wide. So
    # 2 narrow - wide cancels them, and leaves the length of true border.
    joined = (2 * narrow - wide > 4 * width) | (narrow > 100 * width)
    # Polygons that overlap by much are neighbours too, though their borders do not run together.
    doubtful = np.flatnonzero(~joined)
    doubtful = doubtful[shapely.intersects(shapes[i[doubtful]], shapes[j[doubtful]])]
    overlap = shapely.intersection(*(shapely.make_valid(shapes[side[doubtful]]) for side in (i, j)))
    joined[doubtful] = shapely.area(overlap) > 100 * width[doubtful] ** 2
    return pairs[joined]


def touching(shapes: Polygons, rook: bool, tolerance: float | None) -> sp.csr_array:
    """The adjacency of polygons that share a stretch of border or, unless `rook`, a point."""
    n = len(shapes)
    points, start, end, owner = _segments(shapes)
    if rook:
        edges = np.minimum(start, end) * len(points) + np.maximum(start, end)
        pairs = _sharing(owner, np.unique(edges, return_inverse=True)[1], n)
    else:
        pairs = _sharing(owner, start, n)
    # A segment is matched if another runs between the same vertices the other way, as a neighbour's does.
    loose = ~np.isin(start * len(points) + end, end * len(points) + start)
    if loose.any():
        gap = RELATIVE_GAP * np.sqrt(shapely.area(shapes)) if tolerance is None else np.full(n, tolerance)
        gap = np.maximum(gap, 1e-15 * abs(points).max())
        pairs = np.union1d(pairs, _near(shapes, points[np.array([start[loose], end[loose]])], owner[loose], gap, rook))
    upper = sp.csr_array((np.ones(len(pairs)), np.divmod(pairs, n)), shape=(n, n))
    return upper + upper.T
