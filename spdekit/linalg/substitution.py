"""Triangular solves with a supernodal factor, in place and in the factor's order."""

from __future__ import annotations

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.common.jit import kernel
from spdekit.linalg.blas import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, at, gemm, trsm
from spdekit.linalg.supernodes import Supernodes
from spdekit.linalg.threads import blas_threads

_BLAS_FROM = 4  # right-hand sides
_BATCH = 128  # right-hand sides in one pass, so that the rows of a front stay in the cache


def substitute(nodes: Supernodes, tallest: int, L: Floats, b: Floats, *, forward: bool) -> Floats:
    """PᵀL⁻ᵀL⁻¹Pb, or PᵀL⁻ᵀb without the `forward` pass, for b of shape (n,) or (n, k)."""
    result = np.empty(b.shape)
    if b.ndim == 1:
        x = b[nodes.order] if forward else b.copy()
        _solve_vector(nodes, L, x, np.empty(tallest), forward)
        result[nodes.order] = x
    elif b.shape[1] < _BLAS_FROM:
        for j in range(b.shape[1]):
            result[:, j] = substitute(nodes, tallest, L, b[:, j], forward=forward)
    else:
        work = np.empty(tallest * min(_BATCH, b.shape[1]))
        for start in range(0, b.shape[1], _BATCH):
            batch = slice(start, start + _BATCH)
            X = np.ascontiguousarray(b[nodes.order, batch]) if forward else b[:, batch].copy()
            with blas_threads(1):
                _solve_matrix(nodes, L, X, work, forward)
            result[nodes.order, batch] = X
    return result


@kernel(fastmath={"contract", "reassoc"})
def _solve_vector(nodes: Supernodes, L: Floats, vector: Floats, work: Floats, forward: bool) -> None:
    """Overwrite `vector` with L⁻ᵀL⁻¹ times it, or with L⁻ᵀ times it without `forward`.

    `front` is a dense vector on the rows of one panel, so that the inner loops need no indirect indexing.
    """
    first, row_start, x, front = nodes.first, nodes.row_start, at(vector, 0), at(work, 0)
    count = len(nodes.parent)
    # Forward: `front` sums what the solved columns take from each later row.
    for s in range(count if forward else 0):
        k, r = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        own, rows = at(x, first[s]), at(nodes.rows, row_start[s])
        for i in range(k + r):
            front[i] = 0.0
        for j in range(k):
            column = at(L, nodes.panel_start[s] + j * (k + r))
            own[j] = value = (own[j] - front[j]) / column[j]
            for i in range(j + 1, k + r):
                front[i] += value * column[i]
        for i in range(r):
            x[rows[i]] -= front[k + i]
    # Backward: `front` holds the solution on the rows below the column in hand.
    for s in range(count - 1, -1, -1):
        k, r = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        own, rows = at(x, first[s]), at(nodes.rows, row_start[s])
        for i in range(r):
            front[k + i] = x[rows[i]]
        for j in range(k - 1, -1, -1):
            column, total = at(L, nodes.panel_start[s] + j * (k + r)), 0.0
            for i in range(j + 1, k + r):
                total += column[i] * front[i]
            own[j] = front[j] = (own[j] - total) / column[j]


@kernel
def _solve_matrix(nodes: Supernodes, L: Floats, X: Floats, work: Floats, forward: bool) -> None:
    """`_solve_vector` for each column of X. X is row-major, so BLAS sees its transpose and L acts from the right."""
    first, row_start, below = nodes.first, nodes.row_start, at(work, 0)
    count, w = len(nodes.parent), X.shape[1]
    # Forward: solve for the supernode's own rows, then subtract their product with the panel from the rows below.
    for s in range(count if forward else 0):
        k, r = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        own, panel = at(X, first[s] * w), at(L, nodes.panel_start[s])
        trsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, w, k, 1.0, panel, k + r, own, w)
        if r > 0:
            gemm(PLAIN, TRANSPOSED, w, r, k, 1.0, own, w, at(panel, k), k + r, 0.0, below, w)
        for i in range(r):
            row = at(X, nodes.rows[row_start[s] + i] * w)
            for j in range(w):
                row[j] -= below[i * w + j]
    # Backward: gather the rows below, subtract their product with the panel, then solve for the own rows.
    for s in range(count - 1, -1, -1):
        k, r = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        own, panel = at(X, first[s] * w), at(L, nodes.panel_start[s])
        for i in range(r):
            row = at(X, nodes.rows[row_start[s] + i] * w)
            for j in range(w):
                below[i * w + j] = row[j]
        if r > 0:
            gemm(PLAIN, PLAIN, w, k, r, -1.0, below, w, at(panel, k), k + r, 1.0, own, w)
        trsm(RIGHT, LOWER, PLAIN, NON_UNIT, w, k, 1.0, panel, k + r, own, w)
