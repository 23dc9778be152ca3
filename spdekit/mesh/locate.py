"""Compiled point location: nested uniform grids over the bounding boxes of the triangles.

A cell that meets many boxes holds a finer grid of its own, so a look-up takes a few steps however strongly
the mesh is graded. The sphere uses the same index, on the six faces of a cube laid side by side.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.common.jit import kernel

_CROWDED = 24  # boxes in a cell, beyond which it is divided
_LEVELS = 16
_BUDGET = 192  # entries in the whole index, for each box
_ENTRIES_PER_BOX = 16  # a grid is coarsened until it lists each box in no more cells than this, on average
_FACE_PITCH = 2.5  # the cube's faces are 2 wide
_ROUNDING = 4 * np.finfo(float).eps


class BoxIndex(NamedTuple):
    """The nested grids, in flat arrays that a kernel can take. Grid 0 covers everything."""

    frames: Floats  # (grids, 4): left, bottom, cells per unit of x, cells per unit of y
    layouts: Ints  # (grids, 3): columns, rows, first cell
    cells: Ints  # (cells, 2): the range in `items`, or minus the number of the cell's own grid
    items: Ints  # the labels of the boxes, cell after cell


def index_boxes(boxes: Floats, labels: Ints) -> BoxIndex:
    """Index (m, 4) boxes (left, bottom, right, top); a cell lists the labels of the boxes that meet it."""
    regions = np.array([[boxes[:, 0].min(), boxes[:, 1].min(), boxes[:, 2].max(), boxes[:, 3].max()]])
    members, spans = np.arange(len(boxes), dtype=np.int32), np.array([[0, len(boxes)]], dtype=np.int64)
    levels = []
    n_grids = n_cells = n_items = 0
    # Each pass makes one level of grids. Grid g covers regions[g], and holds the boxes in the range spans[g] of
    # `members`.
    for depth in range(_LEVELS):
        frames, layouts, starts, members = _bin(boxes, members, spans, regions)
        cells = np.column_stack([starts[:-1], starts[1:]])
        crowded = np.flatnonzero(np.diff(starts) > _CROWDED)
        owner = np.searchsorted(layouts[:, 2], crowded, side="right") - 1
        # Dividing does not thin out a fan of slivers, so stop before the index can outgrow its budget.
        most = n_items + len(members) + _ENTRIES_PER_BOX * np.diff(starts)[crowded].sum()
        worthwhile = (layouts[owner, 0] * layouts[owner, 1] > 1) & (most < _BUDGET * len(boxes))
        crowded, owner = (array[worthwhile & (depth < _LEVELS - 1)] for array in (crowded, owner))
        # The crowded cells are the regions of the next level.
        spans = cells[crowded]
        place = np.column_stack(np.divmod(crowded - layouts[owner, 2], layouts[owner, 0])[::-1])
        regions = np.hstack([frames[owner, :2] + (place + step) / frames[owner, 2:] for step in (0, 1)])
        # Turn this level's own numbering into positions in the whole index.
        n_grids += len(frames)
        cells += n_items
        cells[crowded, 0] = -(n_grids + np.arange(len(crowded)))
        layouts[:, 2] += n_cells
        levels.append((frames, layouts, cells, labels.take(members)))
        n_cells, n_items = n_cells + len(cells), n_items + len(members)
        if not len(crowded):
            break
    return BoxIndex(*(np.concatenate(parts) for parts in zip(*levels, strict=True)))


@kernel
def _slot(value: float, origin: float, density: float, count: int) -> int:
    """The column or row of a coordinate. It is monotone, so a point in a box lands in one of the box's cells."""
    return int(min(max((value - origin) * density, 0.0), count - 1.0))


@kernel
def _cover(boxes: Floats, box: int, frames: Floats, layouts: Ints, grid: int) -> tuple[int, int, int, int]:
    """The half-open ranges of columns and rows that a box meets."""
    return (
        _slot(boxes[box, 0], frames[grid, 0], frames[grid, 2], layouts[grid, 0]),
        _slot(boxes[box, 2], frames[grid, 0], frames[grid, 2], layouts[grid, 0]) + 1,
        _slot(boxes[box, 1], frames[grid, 1], frames[grid, 3], layouts[grid, 1]),
        _slot(boxes[box, 3], frames[grid, 1], frames[grid, 3], layouts[grid, 1]) + 1,
    )


@kernel
def _bin(boxes: Floats, members: Ints, spans: Ints, regions: Floats) -> tuple[Floats, Ints, Ints, Ints]:
    """Lay a grid over each region, with about a cell for each of its boxes, and list the boxes by cell.

    Returns the `frames` and `layouts` of the grids, where each cell's list starts, and the lists.
    """
    frames, layouts = np.empty((len(spans), 4)), np.empty((len(spans), 3), np.int64)
    n_cells = 0
    for grid in range(len(spans)):
        count = spans[grid, 1] - spans[grid, 0]
        width, height = (
            max(regions[grid, 2] - regions[grid, 0], 1e-150),
            max(regions[grid, 3] - regions[grid, 1], 1e-150),
        )
        wanted = float(count)
        while True:
            columns = int(max(min(np.sqrt(wanted * width / height), wanted), 1.0))
            rows = int(max(wanted / columns, 1.0))
            frames[grid, 0], frames[grid, 1] = regions[grid, 0], regions[grid, 1]
            frames[grid, 2], frames[grid, 3] = columns / width, rows / height
            layouts[grid, 0], layouts[grid, 1], layouts[grid, 2] = columns, rows, n_cells
            entries = 0
            for k in range(spans[grid, 0], spans[grid, 1]):
                left, right, bottom, top = _cover(boxes, members[k], frames, layouts, grid)
                entries += (right - left) * (top - bottom)
            if entries <= _ENTRIES_PER_BOX * count:
                break
            wanted /= 2
        n_cells += columns * rows
    # A counting sort. The counts go two places along, so that starts[cell + 1] serves as the cursor while filling, and
    # ends as the start of the next cell.
    starts, items = np.zeros(n_cells + 2, np.int64), np.empty(0, np.int32)
    for sweep in range(2):  # count, then fill
        for grid in range(len(spans)):
            for k in range(spans[grid, 0], spans[grid, 1]):
                left, right, bottom, top = _cover(boxes, members[k], frames, layouts, grid)
                for row in range(bottom, top):
                    first = layouts[grid, 2] + row * layouts[grid, 0]
                    for cell in range(first + left, first + right):
                        if sweep == 0:
                            starts[cell + 2] += 1
                        else:
                            items[starts[cell + 1]] = members[k]
                            starts[cell + 1] += 1
        if sweep == 0:
            for cell in range(n_cells + 1):
                starts[cell + 1] += starts[cell]
            items = np.empty(starts[-1], np.int32)
    return frames, layouts, starts[:-1], items


@kernel(inline="always")
def _candidates(frames: Floats, layouts: Ints, cells: Ints, x: float, y: float) -> tuple[int, int]:
    """The range in `items` of the triangles that may hold a point: those of the finest cell around it."""
    grid = 0
    while True:
        column = _slot(x, frames[grid, 0], frames[grid, 2], layouts[grid, 0])
        row = _slot(y, frames[grid, 1], frames[grid, 3], layouts[grid, 1])
        cell = layouts[grid, 2] + row * layouts[grid, 0] + column
        if cells[cell, 0] >= 0:
            return cells[cell, 0], cells[cell, 1]
        grid = -cells[cell, 0]


@kernel(inline="always")
def _planar_weights(corners: Floats, t: int, x: float, y: float) -> tuple[float, float, float]:
    """Twice the areas opposite each corner. Differences come first, so that no offset costs precision."""
    ax, ay = corners[t, 0, 0] - x, corners[t, 0, 1] - y
    bx, by = corners[t, 1, 0] - x, corners[t, 1, 1] - y
    cx, cy = corners[t, 2, 0] - x, corners[t, 2, 1] - y
    return bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx


@kernel
def _volume(corners: Floats, t: int, i: int, j: int, x: float, y: float, z: float) -> float:
    """The triple product of a point and two corners: on the sphere, the unscaled weight of the third corner."""
    ax, ay, az = corners[t, i, 0] - x, corners[t, i, 1] - y, corners[t, i, 2] - z
    bx, by, bz = corners[t, j, 0] - x, corners[t, j, 1] - y, corners[t, j, 2] - z
    return x * (ay * bz - az * by) + y * (az * bx - ax * bz) + z * (ax * by - ay * bx)


@kernel
def _edge(corners: Floats, t: int, i: int, j: int) -> float:
    """The length of the side of triangle t between its corners i and j."""
    total = 0.0
    for axis in range(corners.shape[2]):
        total += (corners[t, i, axis] - corners[t, j, axis]) ** 2
    return np.sqrt(total)


@kernel
def _gap(corners: Floats, t: int, x: float, y: float, z: float, u: float, v: float, w: float) -> float:
    """About how far a point with weights (u, v, w) lies outside a triangle."""
    gap = max(-u / _edge(corners, t, 1, 2), -v / _edge(corners, t, 2, 0), -w / _edge(corners, t, 0, 1))
    if corners.shape[2] == 2:  # beyond a sharp corner, the lines of both edges pass close by
        for axis, value in enumerate((x, y)):
            a, b, c = corners[t, 0, axis], corners[t, 1, axis], corners[t, 2, axis]
            gap = max(gap, min(a, b, c) - value, value - max(a, b, c))
    elif x * corners[t, 0, 0] + y * corners[t, 0, 1] + z * corners[t, 0, 2] < 0 and u + v + w <= 0:
        return np.inf  # the antipode
    return gap


@kernel(inline="always")
def _cube_position(x: float, y: float, z: float) -> tuple[float, float]:
    """Project from the centre onto the cube; the faces are +x, −x, +y, −y, +z, −z from left to right."""
    if abs(x) >= abs(y) and abs(x) >= abs(z):
        face, depth, across, up = 0, x, y, z
    elif abs(y) >= abs(z):
        face, depth, across, up = 2, y, z, x
    else:
        face, depth, across, up = 4, z, x, y
    return across / abs(depth) + _FACE_PITCH * (face + (depth < 0)), up / abs(depth)


@kernel
def _onto_edge(corners: Floats, t: int, apex: int, weight: float, first: float, second: float) -> tuple[float, float]:
    """Share the apex's weight between the next two corners so that the point moves straight onto their edge.

    Merely dropping it would slide the point along the edge, and in a sliver by far more than a rounding error.
    """
    along = square = 0.0
    for axis in range(corners.shape[2]):
        start = corners[t, (apex + 1) % 3, axis]
        edge = corners[t, (apex + 2) % 3, axis] - start
        along += (corners[t, apex, axis] - start) * edge
        square += edge * edge
    share = along / square
    return max(first + weight * (1 - share), 0.0), max(second + weight * share, 0.0)


@kernel
def _locate(
    frames: Floats, layouts: Ints, cells: Ints, items: Ints, corners: Floats, points: Floats, reach: float, snap: float
) -> tuple[Ints, Floats]:
    """Each point's triangle (−1 if none is within `reach`) and barycentric weights.

    A weight is set to zero when the point is within `snap` of the opposite edge.
    """
    found, weights = np.full(len(points), -1, np.int32), np.zeros((len(points), 3))
    curved = points.shape[1] == 3
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2] if curved else 0.0
        if not np.isfinite(x + y + z):
            continue
        across, up = _cube_position(x, y, z) if curved else (x, y)
        start, stop = _candidates(frames, layouts, cells, across, up)
        best, least, a, b, c = -1, reach, 0.0, 0.0, 0.0
        for sweep in range(2):  # a triangle that holds the point, or failing that the nearest
            for k in range(start, stop):
                t = items[k]
                if curved:
                    u, v = _volume(corners, t, 1, 2, x, y, z), _volume(corners, t, 2, 0, x, y, z)
                    w = _volume(corners, t, 0, 1, x, y, z)
                else:
                    u, v, w = _planar_weights(corners, t, x, y)
                if sweep == 0:
                    if min(u, v, w) >= 0 and u + v + w > 0:
                        best, a, b, c = t, u, v, w
                        break
                else:
                    gap = _gap(corners, t, x, y, z, u, v, w)
                    if gap <= least and max(u, v, w) > 0:
                        best, least, a, b, c = t, gap, u, v, w
            if best >= 0:
                break
        if best < 0:
            continue
        # A point within rounding of an edge or a vertex is moved onto it, so that its row has no tiny weights. An
        # unscaled weight is about the distance to the opposite edge times the length of that edge.
        small = 1e-4 * (a + b + c)
        if min(a, b, c) < small:
            drop_a = a < min(small, snap * _edge(corners, best, 1, 2))
            drop_b = b < min(small, snap * _edge(corners, best, 2, 0))
            drop_c = c < min(small, snap * _edge(corners, best, 0, 1))
            if drop_a and not (drop_b or drop_c):
                b, c = _onto_edge(corners, best, 0, a, b, c)
            elif drop_b and not (drop_c or drop_a):
                c, a = _onto_edge(corners, best, 1, b, c, a)
            elif drop_c and not (drop_a or drop_b):
                a, b = _onto_edge(corners, best, 2, c, a, b)
            a, b, c = 0.0 if drop_a else a, 0.0 if drop_b else b, 0.0 if drop_c else c
        found[i] = best
        weights[i, 0], weights[i, 1], weights[i, 2] = a / (a + b + c), b / (a + b + c), c / (a + b + c)
    return found, weights


@kernel
def _compress(triangles: Ints, found: Ints, weights: Floats) -> tuple[Floats, Ints, Ints]:
    """The CSR arrays of the matrix that has the weights of point i in row i, with sorted columns and no zeros."""
    data, indices = np.empty(3 * len(found)), np.empty(3 * len(found), np.int32)
    indptr = np.zeros(len(found) + 1, np.int32)
    size = 0
    for i in range(len(found)):
        t = found[i]
        if t >= 0:
            a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
            for corner in range(3):
                if weights[i, corner] > 0:
                    node = triangles[t, corner]
                    # The node's place in the row is the number of smaller nodes that have a weight.
                    rank = (a < node) * (weights[i, 0] > 0) + (b < node) * (weights[i, 1] > 0)
                    rank += (c < node) * (weights[i, 2] > 0)
                    data[size + rank], indices[size + rank] = weights[i, corner], node
            size += (weights[i, 0] > 0) + (weights[i, 1] > 0) + (weights[i, 2] > 0)
        indptr[i + 1] = size
    return data[:size], indices[:size], indptr


class Locator:
    """Finds points among anticlockwise triangles, whose vertices are in the plane or on the unit sphere."""

    def __init__(self, vertices: Floats, triangles: Ints) -> None:
        self.n = len(vertices)
        self.triangles = np.array(triangles, dtype=np.int32, order="C")
        self.corners = vertices.take(triangles, axis=0)
        self.snap = _ROUNDING * (float(np.abs(vertices).max()) if vertices.shape[1] == 2 else 4.0)
        # A point computed to be on the boundary may miss it by a few roundings.
        self.reach = 4 * self.snap + 1e-11 * max(float(np.ptp(column)) for column in vertices.T)
        if vertices.shape[1] == 2:
            boxes, labels = bounding_boxes(self.corners), np.arange(len(triangles), dtype=np.int32)
        else:
            boxes, labels = _cube_boxes(self.corners)
        margin = 4 * self.reach
        self.index = index_boxes(boxes + np.array([-margin, -margin, margin, margin]), labels)

    def find(self, points: Floats) -> tuple[Ints, Floats]:
        """Each point's triangle, or −1, and its (m, 3) barycentric weights."""
        points = np.require(points, float, ["C", "W"])
        return _locate(*self.index, self.corners, points, self.reach, self.snap)

    def basis(self, points: Floats) -> tuple[sparse.csr_array, Bools]:
        """The hat functions at the points, and which points are inside."""
        found, weights = self.find(points)
        return sparse.csr_array(_compress(self.triangles, found, weights), shape=(len(found), self.n)), found >= 0


def bounding_boxes(corners: Floats) -> Floats:
    """(left, bottom, right, top) of each triangle in an (m, 3, 2) array."""
    x, y = corners[:, :, 0].T, corners[:, :, 1].T
    return np.column_stack([pick(pick(v[0], v[1]), v[2]) for pick in (np.minimum, np.maximum) for v in (x, y)])


def _cube_boxes(corners: Floats) -> tuple[Floats, Ints]:
    """A box on each face of the cube that a spherical triangle may meet. The projection keeps its edges straight."""
    boxes, labels = [], []
    for face in range(6):
        axis = face // 2
        depth = corners[:, :, axis] * (-1) ** face
        flat = corners[:, :, [(axis + 1) % 3, (axis + 2) % 3]]
        # A triangle misses the face if it lies wholly beyond one of the four planes through the face's sides.
        limit = depth[:, :, None] + 1e-9
        beyond = (flat > limit).all(axis=1).any(axis=1) | (flat < -limit).all(axis=1).any(axis=1)
        near = np.flatnonzero(~beyond)
        box = np.tile([-1.0, -1.0, 1.0, 1.0], (len(near), 1))  # for triangles that reach the face's horizon
        ahead = (depth[near] > 1e-3).all(axis=1)
        box[ahead] = bounding_boxes(flat[near[ahead]] / depth[near[ahead], :, None]).clip(-1, 1)
        box[:, ::2] += _FACE_PITCH * face
        boxes.append(box)
        labels.append(near)
    return np.concatenate(boxes), np.concatenate(labels).astype(np.int32)
