"""The multifrontal Cholesky factorisation, from the leaves of the tree up.

Each supernode sums the matrix's own entries and its children's updates in a dense front, factorises its columns, and
passes what that subtracts from later columns to its parent. See `supernodes` for the terms.
"""

from __future__ import annotations

import math

from spdekit.common.arrays import Floats, Ints
from spdekit.common.jit import kernel
from spdekit.linalg.blas import LOWER, PLAIN, TRANSPOSED, Pointer, at, gemm, inner_kernel, syrk
from spdekit.linalg.schedule import FrontOffsets
from spdekit.linalg.supernodes import Supernodes

_STRIP = 4  # columns that are factorised without BLAS
_SYRK_FROM = 48  # below this order, a whole square product is quicker than its triangle


@kernel
def factorise_fronts(
    nodes: Supernodes,
    places: FrontOffsets,
    task: Ints,
    values: Floats,
    L: Floats,
    pivots: Floats,
    stack: Floats,
    shared: Floats,
) -> int:
    """Compute the panels of a task's supernodes. Returns the column whose pivot failed, or -1.

    A front is its panel of L and the r × r update that the panel makes to later columns. `pivots` holds what each
    pivot must exceed on entry, and the pivot on return.
    """
    first, row_start, panel_start = at(nodes.first, 0), at(nodes.row_start, 0), at(nodes.panel_start, 0)
    source, target, given = at(nodes.source, 0), at(nodes.target, 0), at(values, 0)
    for s in task:
        k, r = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        panel = at(L, panel_start[s])
        update = at(at(shared, 0) if places.shared[s] else at(stack, 0), places.offset[s])
        # Assemble the front. Children in this task have cleared it and added their updates already; those in other
        # tasks left theirs in the shared array.
        if places.childless[s]:
            _clear(panel, update, k, r)
        for e in range(nodes.entry_start[s], nodes.entry_start[s + 1]):
            panel[target[e]] += given[source[e]]
        for e in range(places.handed_start[s], places.handed_start[s + 1]):
            child = places.handed[e]
            size, rows = row_start[child + 1] - row_start[child], at(nodes.in_parent, row_start[child])
            _extend_add(at(shared, places.offset[child]), size, rows, panel, update, k, r)

        # Factorise the panel into [L₁₁; L₂₁], and subtract L₂₁L₂₁ᵀ from the update.
        failed = _factorise_panel(panel, k + r, k, at(pivots, first[s]))
        if failed >= 0:
            return first[s] + failed
        if r == 0:
            continue
        _subtract_square(at(panel, k), k + r, r, r, k, update, r)

        # A parent in this task takes the update at once, which frees its place on the stack.
        if not places.shared[s]:
            p = nodes.parent[s]
            parent_k, parent_r = first[p + 1] - first[p], row_start[p + 1] - row_start[p]
            parent_panel = at(L, panel_start[p])
            parent_update = at(at(shared, 0) if places.shared[p] else at(stack, 0), places.offset[p])
            if places.opens[s]:
                _clear(parent_panel, parent_update, parent_k, parent_r)
            _extend_add(update, r, at(nodes.in_parent, row_start[s]), parent_panel, parent_update, parent_k, parent_r)
    return -1


@inner_kernel
def _clear(panel: Pointer, update: Pointer, k: int, r: int) -> None:
    """Zero a front. Of a large update only the lower triangle is ever used."""
    for i in range(k * (k + r)):
        panel[i] = 0.0
    if r < _SYRK_FROM:
        for i in range(r * r):
            update[i] = 0.0
    else:
        for j in range(r):
            column = at(update, j * r + j)
            for i in range(r - j):
                column[i] = 0.0


@inner_kernel
def _extend_add(child: Pointer, size: int, rows: Pointer, panel: Pointer, update: Pointer, k: int, r: int) -> None:
    """Add the lower triangle of a child's update to the given rows and columns of its parent's front."""
    for j in range(size):
        # Columns from k on are in the update, whose rows also start at k: hence the last "- k".
        into = at(panel, rows[j] * (k + r)) if rows[j] < k else at(update, (rows[j] - k) * r - k)
        column = at(child, j * size)
        for i in range(j, size):
            into[rows[i]] += column[i]


@inner_kernel
def _subtract_square(A: Pointer, lda: int, m: int, n: int, k: int, C: Pointer, ldc: int) -> None:
    """C -= A A[:n]ᵀ on and below the diagonal, for an m × k matrix A. What is above the diagonal may change too."""
    if n < _SYRK_FROM:
        gemm(PLAIN, TRANSPOSED, m, n, k, -1.0, A, lda, A, lda, 1.0, C, ldc)
        return
    syrk(LOWER, PLAIN, n, k, -1.0, A, lda, 1.0, C, ldc)
    if m > n:
        gemm(PLAIN, TRANSPOSED, m - n, n, k, -1.0, at(A, n), lda, A, lda, 1.0, at(C, n), ldc)


@inner_kernel
def _factorise_panel(panel: Pointer, m: int, k: int, pivots: Pointer) -> int:
    """Factorise an m × k panel. Returns the column whose pivot failed, or -1.

    The method is recursive halving, which leaves nearly all the work to matrix products: factorise the left half,
    subtract it from the right half, and factorise that. It is written as a loop over the narrowest strips.
    """
    for start in range(0, k, _STRIP):
        end = min(start + _STRIP, k)
        failed = _factorise_strip(at(panel, start * m + start), m, m - start, end - start, at(pivots, start))
        if failed >= 0:
            return start + failed
        if end < k:
            half = end & -end  # the largest power of two in `end`: the width of the left half that just ended
            left, right = at(panel, (end - half) * m + end), at(panel, end * m + end)
            _subtract_square(left, m, m - end, min(half, k - end), half, right, m)
    return -1


@inner_kernel
def _factorise_strip(A: Pointer, ld: int, m: int, k: int, pivots: Pointer) -> int:
    """Factorise up to four columns. With all four, the rows under the triangle take a single pass."""
    height = k if k == _STRIP else m
    for j in range(k):
        column = at(A, j * ld)
        for earlier in range(j):
            other = at(A, earlier * ld)
            weight = other[j]
            for i in range(j, height):
                column[i] -= weight * other[i]
        if not column[j] > pivots[j]:  # also true of NaN
            return j
        pivots[j] = column[j]
        scale = 1.0 / math.sqrt(column[j])
        for i in range(j, height):
            column[i] *= scale
    # Forward substitution through the 4 × 4 triangle, written out for the columns a, b, c and d.
    if height < m:
        a, b, c, d = A, at(A, ld), at(A, 2 * ld), at(A, 3 * ld)
        a0, b1, c2, d3 = 1 / a[0], 1 / b[1], 1 / c[2], 1 / d[3]
        a1, a2, a3, b2, b3, c3 = a[1], a[2], a[3], b[2], b[3], c[3]
        for i in range(_STRIP, m):
            x = a[i] * a0
            y = (b[i] - a1 * x) * b1
            z = (c[i] - a2 * x - b2 * y) * c2
            a[i], b[i], c[i], d[i] = x, y, z, (d[i] - a3 * x - b3 * y - c3 * z) * d3
    return -1
