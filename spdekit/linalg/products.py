"""Products that read or write the values of a symmetric matrix on its fixed pattern."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.common.jit import kernel
from spdekit.linalg.pattern import Pattern


def multiply(pattern: Pattern, values: Floats, x: Floats) -> Floats:
    """Mx for a vector or a matrix x, where M is the symmetric matrix with these values on the pattern."""
    if x.ndim == 1:
        return _multiply(pattern.indptr, pattern.indices, np.ascontiguousarray(values), np.ascontiguousarray(x))
    lower = sp.csc_array((values, pattern.indices, pattern.indptr), shape=(pattern.n, pattern.n))
    return lower @ x + lower.T @ x - values[pattern.diagonal, None] * x


def low_rank(pattern: Pattern, V: Floats) -> Floats:
    """The entries of VVᵀ on the pattern."""
    return _low_rank(pattern.indptr, pattern.indices, np.ascontiguousarray(V))


def row_quadratics(pattern: Pattern, values: Floats, A: sp.csr_array) -> tuple[Floats, Bools]:
    """aᵀMa for every row a of a sorted CSR matrix and every matrix M in the columns of `values`.

    Also says which rows need an entry that the pattern lacks; their results are meaningless.
    """
    indptr, indices = A.indptr.astype(np.int64, copy=False), A.indices.astype(np.int32, copy=False)
    return _row_quadratics(pattern.indptr, pattern.indices, np.ascontiguousarray(values), indptr, indices, A.data)


def pairs(A: sp.csr_array) -> tuple[Ints, Ints]:
    """The rows and columns of the lower triangle of AᵀA: the pairs of unknowns that share a row of A.

    Only the places of the entries count, so a stored zero makes pairs too.
    """
    structure = sp.csr_array((np.ones(A.nnz, dtype=bool), A.indices, A.indptr), shape=A.shape)
    rows, columns = (structure.T @ structure).tocoo().coords
    return rows[rows >= columns], columns[rows >= columns]


class Sandwich:
    """The products AᵀWA and diag(AMAᵀ), for diagonal W and for M on the pattern.

    Only the structure of A is fixed here; its values are passed with each call. It must have sorted indices, and the
    pattern must hold all its `pairs`. Both products walk the pattern a column at a time, so no position is searched for
    or stored.
    """

    def __init__(self, pattern: Pattern, A: sp.csr_array) -> None:
        # A by columns, with each entry's position in the CSR data as its value.
        by_column = sp.csr_array((np.arange(A.nnz), A.indices, A.indptr), shape=A.shape).tocsc()
        self._m = A.shape[0]
        self._layout = (
            pattern.indptr,
            pattern.indices,
            A.indptr.astype(np.int64),
            A.indices.astype(np.int32),
            by_column.indptr.astype(np.int64),
            by_column.indices.astype(np.int32),
            by_column.data.astype(np.int64),
        )

    def add_normal(self, data: Floats, weights: Floats, values: Floats) -> None:
        """Add AᵀWA to `values`, where A holds `data`."""
        _add_normal(*self._layout, data, np.ascontiguousarray(weights), values)

    def diagonal(self, left: Floats, values: Floats, right: Floats) -> Floats:
        """diag(AMBᵀ), where A holds the data `left` and B the data `right`."""
        result = np.zeros(self._m)
        _diagonal(*self._layout, left, right, values, result)
        return result


@kernel
def _multiply(indptr: Ints, indices: Ints, values: Floats, x: Floats) -> Floats:
    result = np.zeros(len(x))
    for j in range(len(x)):
        total = values[indptr[j]] * x[j]
        for p in range(indptr[j] + 1, indptr[j + 1]):
            total += values[p] * x[indices[p]]
            result[indices[p]] += values[p] * x[j]
        result[j] += total
    return result


@kernel(fastmath={"reassoc", "contract"})
def _low_rank(indptr: Ints, indices: Ints, V: Floats) -> Floats:
    result = np.zeros(len(indices))
    for j in range(len(indptr) - 1):
        for p in range(indptr[j], indptr[j + 1]):
            total = 0.0
            for k in range(V.shape[1]):
                total += V[indices[p], k] * V[j, k]
            result[p] = total
    return result


@kernel
def _add_normal(
    indptr: Ints, indices: Ints, row_start: Ints, columns: Ints, column_start: Ints, rows: Ints, entries: Ints,
    data: Floats, weights: Floats, values: Floats,
) -> None:  # fmt: skip
    """Add AᵀWA to `values`, building each column j in a dense vector.

    `indptr` and `indices` are the pattern; `row_start` and `columns` are A by rows; `column_start` and `rows` are A by
    columns, with `entries` giving their positions in `data`. Every row i with an entry in column j adds w_i A_ij A_ik
    for k ≥ j, and those k are the rest of that row.
    """
    # The sums are compensated (Kahan), with the rounding error kept in `lost`. When the noise is small, eliminating a
    # field cancels nearly all of a fixed effect's entry, so its last digits matter.
    column, lost = np.zeros(len(indptr) - 1), np.zeros(len(indptr) - 1)
    for j in range(len(column)):
        if column_start[j] == column_start[j + 1]:
            continue
        for c in range(column_start[j], column_start[j + 1]):
            weighted = weights[rows[c]] * data[entries[c]]
            for p in range(entries[c], row_start[rows[c] + 1]):
                k = columns[p]
                term = weighted * data[p] - lost[k]
                total = column[k] + term
                lost[k], column[k] = (total - column[k]) - term, total
        for p in range(indptr[j], indptr[j + 1]):
            values[p] += column[indices[p]]
            column[indices[p]] = lost[indices[p]] = 0.0


@kernel
def _diagonal(
    indptr: Ints, indices: Ints, row_start: Ints, columns: Ints, column_start: Ints, rows: Ints, entries: Ints,
    left: Floats, right: Floats, values: Floats, result: Floats,
) -> None:  # fmt: skip
    """Add diag(AMBᵀ) to `result`. The layout is that of `_add_normal`.

    Each column j of M is spread into a dense vector. Every row with an entry in column j then takes its terms for the
    pairs (j, k) and (k, j) with k ≥ j.
    """
    column = np.zeros(len(indptr) - 1)
    for j in range(len(column)):
        if column_start[j] == column_start[j + 1]:
            continue
        for p in range(indptr[j], indptr[j + 1]):
            column[indices[p]] = values[p]
        for c in range(column_start[j], column_start[j + 1]):
            own = entries[c]
            total = left[own] * right[own] * column[j]
            for p in range(own + 1, row_start[rows[c] + 1]):
                total += (left[own] * right[p] + left[p] * right[own]) * column[columns[p]]
            result[rows[c]] += total


@kernel
def _row_quadratics(
    indptr: Ints, indices: Ints, values: Floats, row_start: Ints, columns: Ints, data: Floats
) -> tuple[Floats, Bools]:
    result = np.zeros((len(row_start) - 1, values.shape[1]))
    lacking = np.zeros(len(result), dtype=np.bool_)
    for i in range(len(result)):
        for own in range(row_start[i], row_start[i + 1]):
            low, end = indptr[columns[own]], indptr[columns[own] + 1]
            for p in range(own, row_start[i + 1]):
                # Bisect the pattern's column for the row columns[p]. Those rows ascend, so `low` never has to move
                # back.
                high = end
                while low < high:
                    middle = (low + high) >> 1
                    if indices[middle] < columns[p]:
                        low = middle + 1
                    else:
                        high = middle
                if low == end or indices[low] != columns[p]:
                    lacking[i] = True
                    break
                weight = data[own] * data[p] * (1.0 if p == own else 2.0)
                for k in range(values.shape[1]):
                    result[i, k] += weight * values[low, k]
            if lacking[i]:
                break
    return result, lacking
