"""The Delaunay triangulation of a mesh's own vertices and outline, after a linear map of the plane."""

from __future__ import annotations

import numpy as np

from spdekit.common.arrays import Floats, Ints
from spdekit.common.jit import kernel


def _across(triangles: Ints) -> Ints:
    """For corner k of triangle t, at position 3t + k, that of the corner across its opposite edge; or -1 if none."""
    ends = np.sort([np.roll(triangles, -1, axis=1).ravel(), np.roll(triangles, 1, axis=1).ravel()], axis=0)
    order = np.lexsort(ends)
    same = np.flatnonzero((ends[:, order[1:]] == ends[:, order[:-1]]).all(axis=0))
    across = np.full(triangles.size, -1, dtype=np.int64)
    across[order[same]], across[order[same + 1]] = order[same + 1], order[same]
    return across


@kernel
def _cotangent(points: Floats, apex: int, one: int, other: int) -> float:
    """Of the angle at `apex`, in an anticlockwise triangle."""
    ax, ay = points[one, 0] - points[apex, 0], points[one, 1] - points[apex, 1]
    bx, by = points[other, 0] - points[apex, 0], points[other, 1] - points[apex, 1]
    return (ax * bx + ay * by) / (ax * by - ay * bx)


@kernel
def _flip(points: Floats, corners: Ints, across: Ints) -> None:
    """Lawson's algorithm, in place: swap the diagonal of two triangles while the angles that face it exceed 180°."""
    waiting = list(np.arange(len(corners)))
    while waiting:
        p = waiting.pop()
        q = across[p]
        if q < 0:
            continue
        # The triangles are (a, b, c) and (d, c, b), and become (a, b, d) and (d, c, a).
        p1, q1 = p - p % 3 + (p + 1) % 3, q - q % 3 + (q + 1) % 3
        p2, q2 = p - p % 3 + (p + 2) % 3, q - q % 3 + (q + 2) % 3
        a, b, c, d = corners[p], corners[p1], corners[p2], corners[q]
        at_a, at_d = _cotangent(points, a, b, c), _cotangent(points, d, c, b)
        if not at_a + at_d < -1e-6 * (1 + abs(at_a) + abs(at_d)):  # a tie stays, so that rounding cannot cycle
            continue
        corners[p2], corners[q2] = d, a
        for corner, facing in ((p, across[q1]), (q, across[p1]), (p1, q1)):
            across[corner] = facing
            if facing >= 0:
                across[facing] = corner
        waiting.extend([p, p2, q, q2])


def delaunay_after(vertices: Floats, triangles: Ints, linear: Floats) -> Ints:
    """Triangles that cover the same region, and are well shaped once the `linear` map has moved the vertices.

    The `triangles` must run anticlockwise, and the map must keep that so.
    """
    corners = triangles.astype(np.int64).ravel()
    _flip(np.ascontiguousarray((vertices - vertices.mean(axis=0)) @ linear.T), corners, _across(triangles))
    return corners.reshape(-1, 3)
