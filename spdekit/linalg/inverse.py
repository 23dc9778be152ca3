"""The selected inverse: Takahashi's recursion on dense fronts, from the roots of the tree down.

The entries of Z = Q⁻¹ in a supernode's columns follow from its panel of L and from Z on the rows below those columns.
So Z is computed only where L has entries, at about the cost of the factorisation. See `supernodes` for the terms.
"""

from __future__ import annotations

from spdekit.common.arrays import Floats, Ints
from spdekit.common.jit import kernel
from spdekit.linalg.blas import LEFT, LOWER, PLAIN, TRANSPOSED, Pointer, at, gemm, inner_kernel, symm
from spdekit.linalg.schedule import FrontOffsets
from spdekit.linalg.supernodes import Supernodes

WIDEST_BLOCK = 96
_SYMM_FROM = 256  # smaller fronts hold both triangles, because small general products are much quicker


@kernel
def invert_fronts(
    nodes: Supernodes,
    places: FrontOffsets,
    task: Ints,
    L: Floats,
    result: Floats,
    stack: Floats,
    shared: Floats,
    work: Floats,
) -> None:
    """Compute the inverse on each front of a task, and copy out the entries of the pattern.

    A front's rows are all in its parent's front, so only the fronts on one path from the root are ever held.
    `work` has room for WIDEST_BLOCK columns of the tallest panel.
    """
    first, row_start = at(nodes.first, 0), at(nodes.row_start, 0)
    source, target, out = at(nodes.source, 0), at(nodes.target, 0), at(result, 0)
    for step in range(len(task) - 1, -1, -1):
        s = task[step]
        k, r = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        m, p = k + r, nodes.parent[s]
        front = at(at(shared, 0) if places.shared[s] else at(stack, 0), places.offset[s])
        # Z on the r rows below the columns is known already: copy it from the parent's front.
        if p >= 0:
            above = at(at(shared, 0) if places.shared[p] else at(stack, 0), places.offset[p])
            height = first[p + 1] - first[p] + row_start[p + 1] - row_start[p]
            _gather(above, height, at(nodes.in_parent, row_start[s]), r, at(front, k * m + k), m, height < _SYMM_FROM)
        # Extend it to the k columns, a block at a time from right to left.
        widest = 16 if m < _SYMM_FROM else WIDEST_BLOCK // 2 if m < 2 * _SYMM_FROM else WIDEST_BLOCK
        for start in range((k - 1) // widest * widest, -1, -widest):
            corner = start * m + start
            block = at(L, nodes.panel_start[s] + corner)
            _invert_block(block, at(front, corner), m, m - start, min(widest, k - start), at(work, 0))
        for e in range(nodes.entry_start[s], nodes.entry_start[s + 1]):
            out[source[e]] = front[target[e]]


@inner_kernel
def _gather(parent: Pointer, height: int, rows: Pointer, r: int, Z: Pointer, ld: int, whole: bool) -> None:
    """Copy r `rows`, and the same columns, of the parent's front into Z. `whole` says that it has both triangles."""
    for j in range(r):
        column, into = at(parent, rows[j] * height), at(Z, j * ld)
        for i in range(0 if whole else j, r):
            into[i] = column[rows[i]]
    if ld < _SYMM_FROM and not whole:
        _mirror(Z, ld, r, r)


@inner_kernel
def _mirror(Z: Pointer, ld: int, m: int, k: int) -> None:
    """Copy the first k columns of a lower triangle of order m into its first k rows."""
    for i in range(m):
        into, row = at(Z, i * ld), at(Z, i)
        for j in range(min(i, k)):
            into[j] = row[j * ld]


@inner_kernel
def _invert_block(L: Pointer, Z: Pointer, ld: int, m: int, k: int, work: Pointer) -> None:
    """Extend the inverse from the last m - k rows and columns of Z to its first k columns.

    With Y = [I; -L₂₁] L₁₁⁻¹, the recursion is Z₂₁ = Z₂₂Y₂ and Z₁₁ = Y₁ᵀY₁ + Y₂ᵀZ₂₁.
    """
    r, Y1, Y2 = m - k, work, at(work, k * k)
    _invert_triangle(L, ld, k, Y1)
    gemm(TRANSPOSED, PLAIN, k, k, k, 1.0, Y1, k, Y1, k, 0.0, Z, ld)
    if r > 0:
        gemm(PLAIN, PLAIN, r, k, k, -1.0, at(L, k), ld, Y1, k, 0.0, Y2, r)
        if ld < _SYMM_FROM:
            gemm(PLAIN, PLAIN, r, k, r, 1.0, at(Z, k * ld + k), ld, Y2, r, 0.0, at(Z, k), ld)
        else:
            symm(LEFT, LOWER, r, k, 1.0, at(Z, k * ld + k), ld, Y2, r, 0.0, at(Z, k), ld)
        gemm(TRANSPOSED, PLAIN, k, k, r, 1.0, Y2, r, at(Z, k), ld, 1.0, Z, ld)
    if ld < _SYMM_FROM:
        _mirror(Z, ld, m, k)


@inner_kernel
def _invert_triangle(L: Pointer, ld: int, k: int, W: Pointer) -> None:
    """W = L⁻¹ for a lower triangle of order k, with zeros above the diagonal."""
    for j in range(k - 1, -1, -1):
        column = at(W, j * k)
        for i in range(k):
            column[i] = 0.0
        scale = 1.0 / L[j * ld + j]
        for later in range(j + 1, k):
            other, weight = at(W, later * k), L[j * ld + later] * scale
            for i in range(k):
                column[i] -= weight * other[i]
        column[j] = scale
