"""Arrays of triangles: their areas and edges, and the checks that they make a surface."""

from __future__ import annotations

from typing import Any

import numpy as np

from spdekit.common.arrays import Floats, Ints
from spdekit.errors import InputError, listing
from spdekit.mesh.base import MAX_VERTICES


def signed_areas(corners: Floats) -> Floats:
    """The areas of (m, 3, 2) triangles, negative where they run clockwise."""
    x, y = corners[:, :, 0].T, corners[:, :, 1].T
    return ((x[1] - x[0]) * (y[2] - y[0]) - (y[1] - y[0]) * (x[2] - x[0])) / 2


def flat_areas(corners: Floats) -> Floats:
    """The areas of (m, 3, 2) or (m, 3, 3) triangles."""
    if corners.shape[2] == 2:
        return np.abs(signed_areas(corners))
    return np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1) / 2


def directed_edges(triangles: Ints) -> tuple[Ints, Ints]:
    """The tail and the head of every side of every triangle, three to a triangle."""
    return triangles.ravel().astype(np.int64), np.roll(triangles, -1, axis=1).ravel().astype(np.int64)


def as_triangles(triangles: Any, n: int) -> Ints:
    """A new (m, 3) array of vertex numbers that uses each of the n vertices."""
    if n > MAX_VERTICES:
        raise InputError(f"vertices has {n:,} rows, above the limit of {MAX_VERTICES:,}. Use a coarser mesh.")
    try:
        array = np.asarray(triangles)
    except ValueError as error:
        raise InputError("triangles must have three vertex numbers in every row.") from error
    if array.ndim != 2 or array.shape[1] != 3 or not len(array):
        remedy = "Transpose it." if array.ndim == 2 and len(array) == 3 else "Give three vertex numbers a row."
        raise InputError(f"triangles has shape {array.shape}, but must have shape (m, 3) with m ≥ 1. {remedy}")
    if array.dtype.kind not in "iuf" or (array.dtype.kind == "f" and (array != np.round(array)).any()):
        raise InputError("triangles must hold whole numbers: the rows of vertices, counted from zero.")
    if array.min() < 0 or array.max() >= n:
        rows = listing(np.flatnonzero(((array < 0) | (array >= n)).any(axis=1)))
        one_based = array.min() == 1 and array.max() == n
        remedy = "They seem to count from one, as in R: subtract 1." if one_based else "Indices count from zero."
        raise InputError(f"triangles names vertices outside 0 to {n - 1} in rows {rows}. {remedy}")
    array = np.array(array, dtype=np.int32, order="C")
    unused = np.flatnonzero(np.bincount(array.ravel(), minlength=n) == 0)
    if len(unused):
        raise InputError(
            f"vertices in rows {listing(unused)} belong to no triangle. Remove them and renumber the rest."
        )
    return array


def orient(vertices: Floats, triangles: Ints, areas: Floats) -> Ints:
    """Check that the triangles tile a surface, and return them with the corners of each in anticlockwise order.

    `areas` are signed: negative where a triangle runs clockwise.
    """
    corners = vertices.take(triangles, axis=0)
    sides = corners - np.roll(corners, 1, axis=1)
    flat = np.abs(areas) <= 1e-14 * np.einsum("tij,tij->t", sides, sides)
    if flat.any():
        raise InputError(
            f"triangles has no area in rows {listing(np.flatnonzero(flat))}: the corners repeat or lie on a line. "
            "Remove those triangles."
        )
    anticlockwise = triangles
    if (areas < 0).any():
        anticlockwise = np.where(areas[:, None] < 0, triangles[:, ::-1], triangles)
    # Anticlockwise neighbours run along their shared edge in opposite directions, so no directed edge may repeat.
    tails, heads = directed_edges(anticlockwise)
    keys = tails * len(vertices) + heads
    ordered = np.sort(keys)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(repeated):
        rows = np.unique(np.flatnonzero(np.isin(keys, repeated)) // 3)
        raise InputError(
            f"triangles repeat or overlap in rows {listing(rows)}: two lie on the same side of an edge. "
            "Remove the duplicates, and check that the indices match the order of the vertices."
        )
    order = np.lexsort(vertices.T)
    twins = np.flatnonzero((np.diff(vertices[order], axis=0) == 0).all(axis=1))
    if len(twins):
        pairs = listing((int(order[k]), int(order[k + 1])) for k in twins)
        raise InputError(f"vertices coincide in rows {pairs}, which would tear the field there. Merge each pair.")
    return anticlockwise
