"""Which polygons touch.

Most borders are stored twice with the same vertices, and sorting finds those. Only the segments left over, at coasts,
T-junctions and gaps, are compared by distance.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely

from spdekit.common.arrays import Floats, Ints
from spdekit.errors import InputError, listing

RELATIVE_GAP = 1e-4  # of the square root of the smaller polygon's area


def checked_polygons(geoms: Any, labels: pd.Index) -> Any:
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


def _segments(shapes: Any) -> tuple[Any, Ints, Ints, Ints]:
    """The distinct vertices as complex numbers, and each segment's start, end and polygon, which lies to its left."""
    parts, of_part = shapely.get_parts(shapely.orient_polygons(shapes), return_index=True)
    rings, of_ring = shapely.get_rings(parts, return_index=True)
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    points, vertex = np.unique(xy[:, 0] + 1j * xy[:, 1], return_inverse=True)
    keep = (ring[1:] == ring[:-1]) & (vertex[1:] != vertex[:-1])
    return points, vertex[:-1][keep], vertex[1:][keep], of_part[of_ring[ring[1:][keep]]]


def _sharing(owner: Ints, items: Ints, n: int) -> Ints:
    """The pairs of polygons that have an item in common, as i n + j."""
    incidence = sp.csr_array((np.ones(len(owner)), (owner, items)), shape=(n, items.max(initial=0) + 1))
    i, j = sp.triu(incidence @ incidence.T, k=1).coords
    return i.astype(np.int64) * n + j


def _alongside(first: Any, second: Any, width: Floats) -> Floats:
    """The length of each first segment along which the second runs within `width`. Each is (2, m) complex."""
    length = abs(first[1] - first[0])
    start, end = (second - first[0]) * np.conj(first[1] - first[0]) / length
    step = end - start
    rise = np.where(abs(step.imag) > 1e-12 * width, step.imag, 1e-12 * width)
    crossings = np.clip((np.array([-width, width]) - start.imag) / rise, 0, 1)
    along = np.clip(start.real + crossings * step.real, 0, length)
    return abs(along[1] - along[0])


def _near(shapes: Any, ends: Any, owner: Ints, gap: Floats, rook: bool) -> Ints:
    """The pairs of polygons that the unmatched segments join, as i n + j."""
    n = len(shapes)
    lines = shapely.linestrings(np.stack([ends.real.T, ends.imag.T], axis=-1))
    a, b = shapely.STRtree(lines).query(lines, "dwithin", distance=(2 if rook else 1) * gap[owner])
    keep = (owner[a] != owner[b]) & ((gap[owner[a]] < gap[owner[b]]) | (gap[owner[a]] == gap[owner[b]]) & (a < b))
    a, b = a[keep], b[keep]
    pairs, which = np.unique(np.minimum(owner[a], owner[b]) * n + np.maximum(owner[a], owner[b]), return_inverse=True)
    if not rook or not len(pairs):
        return pairs
    i, j = np.divmod(pairs, n)
    width = np.minimum(gap[i], gap[j])
    narrow, wide = (np.bincount(which, _alongside(ends[:, a], ends[:, b], k * width[which])) for k in (1, 2))
    # Two sides that leave one corner also run together for a while, but twice as far in a strip twice as wide.
    joined = (2 * narrow - wide > 4 * width) | (narrow > 100 * width)
    doubtful = np.flatnonzero(~joined)
    doubtful = doubtful[shapely.intersects(shapes[i[doubtful]], shapes[j[doubtful]])]
    overlap = shapely.intersection(*(shapely.make_valid(shapes[side[doubtful]]) for side in (i, j)))
    joined[doubtful] = shapely.area(overlap) > 100 * width[doubtful] ** 2
    return pairs[joined]


def touching(shapes: Any, rook: bool, tolerance: float | None) -> sp.csr_array:
    """The adjacency of polygons that share a stretch of border or, unless `rook`, a point."""
    n = len(shapes)
    points, start, end, owner = _segments(shapes)
    if rook:
        edges = np.minimum(start, end) * len(points) + np.maximum(start, end)
        pairs = _sharing(owner, np.unique(edges, return_inverse=True)[1], n)
    else:
        pairs = _sharing(owner, start, n)
    loose = ~np.isin(start * len(points) + end, end * len(points) + start)
    if loose.any():
        gap = RELATIVE_GAP * np.sqrt(shapely.area(shapes)) if tolerance is None else np.full(n, tolerance)
        gap = np.maximum(gap, 1e-15 * abs(points).max())
        pairs = np.union1d(pairs, _near(shapes, points[np.array([start[loose], end[loose]])], owner[loose], gap, rook))
    upper = sp.csr_array((np.ones(len(pairs)), np.divmod(pairs, n)), shape=(n, n))
    return upper + upper.T
