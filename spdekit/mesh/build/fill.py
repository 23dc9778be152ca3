"""Filling an outline with near-equilateral triangles whose edges are just under a limit.

An area bound, which is all that Triangle offers, needs over twice the vertices to bound the edges. Here a triangular
lattice supplies most of them, and Triangle only mends the seams along lines and around data points.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.spatial import KDTree

from spdekit.common.arrays import Floats, Ints
from spdekit.common.jit import kernel
from spdekit.common.options import option
from spdekit.errors import InputError
from spdekit.mesh.base import MAX_VERTICES
from spdekit.mesh.build.cleaning import segments_of
from spdekit.mesh.build.sizes import CELL, check_count
from spdekit.mesh.build.thinning import as_keys, thin
from spdekit.mesh.build.triangulate import Triangulation, triangulate

SPACING = 0.92
"""Seeds are placed this fraction of the edge limit apart. The slack lets the lattice give way around data points."""

_CLEARANCE = 0.35  # of the edge limit, between a seed and a line or data point
_MAX_ROUNDS, _PULLING_ROUNDS = 100, 30  # about four rounds are usual; splitting alone is sure to end
_SWEEPS = 40
_PULL_TO = 0.98  # of the limit, since pulling only approaches its target


@dataclass(frozen=True)
class EdgeLimits:
    """The longest edge allowed: `inner` in the area `fine`, and `outer` elsewhere. Prepare `fine` for speed."""

    fine: shapely.Geometry
    inner: float
    outer: float

    def at(self, points: Floats) -> Floats:
        """The limit for edges with these midpoints."""
        return np.where(shapely.intersects_xy(self.fine, *points.T), self.inner, self.outer)


def lattice_in(area: shapely.Geometry, spacing: float) -> Floats:
    """The points of a triangular lattice inside an area. Row by row, so the cost follows the area, not its box."""
    ends = segments_of(area)
    pitch = CELL * spacing
    # Find the x at which each edge of the outline crosses each row of the lattice.
    first, last = np.sort(np.ceil(ends[:, :, 1] / pitch).astype(np.int64), axis=1).T
    edge, row = _ranges(first, last)
    (x0, y0), (x1, y1) = ends[edge, 0].T, ends[edge, 1].T
    x = x0 + ((row * pitch - y0) / (y1 - y0)).clip(0, 1) * (x1 - x0)
    # Along a row, the crossings enter and leave the area in turn. Odd rows are shifted by half a spacing.
    order = np.lexsort((x, row))
    row, shift = row[order][::2], row[order][::2] % 2 / 2
    enter, leave = np.ceil(x[order].reshape(-1, 2) / spacing - shift[:, None]).astype(np.int64).T
    run, column = _ranges(enter, leave)
    return np.column_stack([(column + shift[run]) * spacing, row[run] * pitch])


def seeds_in(
    area: shapely.Geometry, lines: NDArray[np.object_] | list[shapely.Geometry], data: Floats, limit: float
) -> Floats:
    """Lattice points in an area that keep clear of its edge, of `lines` and of the data points."""
    clearance = _CLEARANCE * limit
    seeds = lattice_in(shapely.buffer(area, -clearance, quad_segs=2), SPACING * limit)
    if len(lines) and len(seeds):
        near = shapely.STRtree(lines).query(shapely.points(seeds), predicate="dwithin", distance=clearance)[0]
        seeds = np.delete(seeds, near, axis=0)
    if len(data) and len(seeds):
        seeds = seeds[KDTree(data).query(seeds, distance_upper_bound=2 * clearance)[0] > clearance]
    return seeds


def subdivide(ends: Floats, limits: EdgeLimits) -> tuple[Floats, Ints]:
    """Cut (k, 2, 2) segments into equal pieces within the limits; return distinct points and index pairs."""
    pieces = np.ceil(np.hypot(*(ends[:, 1] - ends[:, 0]).T) / limits.at(ends.mean(axis=1)))
    check_count(
        pieces.sum(), "The boundary and interior lines", f"Use a larger {option('max_edge')} or {option('cutoff')}."
    )
    segment, piece = _ranges(np.zeros(len(ends), np.int64), pieces.astype(np.int64))
    along = (np.column_stack([piece, piece + 1]) / pieces[segment, None])[:, :, None]
    cut = (1 - along) * ends[segment, :1] + along * ends[segment, 1:]
    keys, index = np.unique(as_keys(cut.reshape(-1, 2)), return_inverse=True)
    return keys.view(np.float64).reshape(-1, 2), index.reshape(-1, 2)


def refine(
    fixed: Floats, seeds: Floats, segments: Ints, holes: Floats, limits: EdgeLimits, min_angle: float
) -> Triangulation:
    """Move the seeds and add points until the angles and the edges are within their limits.

    Splitting alone would spread: a new point in a taut lattice makes long edges of its own. So each round first
    pulls the ends of long edges together, and splits only the edges that stay long.
    """
    points = np.vstack([fixed, seeds])
    check_count(
        len(points),
        f"These points, lines and {option('max_edge')}",
        f"Use a larger {option('cutoff')} or {option('max_edge')}.",
    )
    budget = min(20 * len(points) + 200_000, MAX_VERTICES)
    # The angle is only asked for once the edges are short enough, because every pass of Triangle's refinement cuts
    # sharp corners of the input finer.
    angle = 0.0
    for round_ in range(_MAX_ROUNDS):
        # Triangle counts points that it later withdraws, so it is given more than the budget.
        mesh = triangulate(points, segments, holes, min_angle=angle, max_added=2 * budget)
        if len(mesh.points) > budget:
            break
        start, end = _free_edges(mesh)
        z, segments = as_keys(mesh.points), mesh.segments
        limit = limits.at((mesh.points[start] + mesh.points[end]) / 2)
        if (np.abs(z[start] - z[end]) <= limit).all() and angle == min_angle:
            return mesh
        if round_ < _PULLING_ROUNDS:
            mobility = (np.arange(len(z)) >= len(fixed)).astype(np.float64)
            mobility[segments] = 0.0
            _pull(z, mobility, start, end, _PULL_TO * limit)
        extra = _midpoints(z[start], z[end], limit)
        points = np.vstack([z.view(np.float64).reshape(-1, 2), extra])
        if not len(extra):
            angle = min_angle
    raise InputError(
        f"Refinement had not finished at {len(mesh.points):,} vertices; the limit for this input is {budget:,}. "
        f"Lower min_angle, or raise {option('cutoff')} or {option('offset')} to remove narrow gaps and tight clusters."
    )


def _ranges(start: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """Concatenate ``range(start[i], stop[i])``; return each value's i, and the values."""
    count = stop - start
    owner = np.repeat(np.arange(len(count)), count)
    return owner, np.arange(len(owner)) + (stop - np.cumsum(count))[owner]


def _free_edges(mesh: Triangulation) -> tuple[Ints, Ints]:
    """The two ends of each edge that is not on a segment. Segments were cut short enough at the start."""
    n = len(mesh.points)
    start, end = mesh.triangles.ravel(), mesh.triangles[:, [1, 2, 0]].ravel()
    start, end = start[start < end], end[start < end]  # an inside edge occurs once in each direction
    on_line = np.zeros(n, dtype=bool)
    on_line[mesh.segments] = True
    both = np.flatnonzero(on_line[start] & on_line[end])
    drop = both[np.isin(start[both] * n + end[both], np.sort(mesh.segments, axis=1) @ [n, 1])]
    return np.delete(start, drop), np.delete(end, drop)


def _midpoints(start: Floats, end: Floats, limit: Floats) -> Floats:
    """The middles of the edges that are too long, thinned because one new point usually mends its neighbours too."""
    long = np.abs(start - end) > limit
    middle, limit = ((start[long] + end[long]) / 2).view(np.float64).reshape(-1, 2), limit[long]
    groups = [(middle[limit == value], value) for value in np.unique(limit)]
    return np.vstack([middle[:0], *(group[thin(group, value)] for group, value in groups)])


@kernel
def _pull(z: Floats, mobility: Floats, start: Ints, end: Ints, target: Floats) -> None:
    """Shorten each edge to its target by moving its mobile ends (complex coordinates), sweep after sweep."""
    for _ in range(_SWEEPS):
        for k in range(start.size):
            i, j = start[k], end[k]
            along = z[j] - z[i]
            square = along.real**2 + along.imag**2
            if square > target[k] ** 2 and mobility[i] + mobility[j] > 0:
                step = along * ((1 - target[k] / math.sqrt(square)) / (mobility[i] + mobility[j]))
                z[i] += mobility[i] * step
                z[j] -= mobility[j] * step
