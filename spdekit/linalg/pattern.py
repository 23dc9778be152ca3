"""The fixed sparsity pattern of a symmetric matrix, whose values travel as a plain vector."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Pattern:
    """The lower triangle by columns. Rows ascend, so every column starts with its diagonal entry.

    Attributes
    ----------
    indptr : int64, shape (n + 1,)
    indices : int32, shape (nnz,)
    """

    indptr: Ints
    indices: Ints

    @classmethod
    def from_entries(cls, n: int, rows: Ints, columns: Ints) -> Pattern:
        """The diagonal and the given entries, which may repeat and may lie in either triangle."""
        diagonal = np.arange(n, dtype=np.int32)
        larger = np.concatenate([np.maximum(rows, columns), diagonal], dtype=np.int32)
        smaller = np.concatenate([np.minimum(rows, columns), diagonal], dtype=np.int32)
        merged = sp.csc_array((np.ones(len(larger), dtype=bool), (larger, smaller)), shape=(n, n))
        return cls(merged.indptr.astype(np.int64), merged.indices.astype(np.int32))

    @classmethod
    def of(cls, *matrices: sp.sparray | Floats) -> Pattern:
        """The union of the stored entries of symmetric sparse matrices."""
        entries = [sp.coo_array(matrix) for matrix in matrices]
        rows, columns = (np.concatenate([entry.coords[axis] for entry in entries]) for axis in (0, 1))
        return cls.from_entries(entries[0].shape[0], rows, columns)

    @property
    def n(self) -> int:
        return len(self.indptr) - 1

    @property
    def nnz(self) -> int:
        return len(self.indices)

    @property
    def diagonal(self) -> Ints:
        """Where the diagonal entries are in a vector of values."""
        return self.indptr[:-1]

    @cached_property
    def columns(self) -> Ints:
        """The column of every entry; `indices` has the rows."""
        return np.repeat(np.arange(self.n, dtype=np.int32), np.diff(self.indptr))

    def find(self, rows: Ints, columns: Ints) -> Ints:
        """Where each entry, from either triangle, is in a vector of values; -1 if it is not in the pattern."""
        keys = self.columns.astype(np.int64) * self.n + self.indices
        wanted = np.minimum(rows, columns).astype(np.int64) * self.n + np.maximum(rows, columns)
        found = np.searchsorted(keys, wanted)
        return np.where(keys[found] == wanted, found, -1)

    def values(self, matrix: sp.sparray | Floats) -> Floats:
        """The vector of values of a symmetric matrix. It must have no non-zero entry outside this pattern."""
        entries = sp.coo_array(matrix)
        rows, columns = entries.coords
        keep = (rows >= columns) & (entries.data != 0)
        found = self.find(rows[keep], columns[keep])
        if (found < 0).any():
            raise LookupError("the matrix has entries outside the pattern")
        return np.bincount(found, entries.data[keep], minlength=self.nnz).astype(float, copy=False)

    def matrix(self, values: Floats) -> sp.csc_array:
        """The whole symmetric matrix, with an entry stored wherever the pattern has one."""
        off = self.indices != self.columns
        rows = np.concatenate([self.indices, self.columns[off]])
        columns = np.concatenate([self.columns, self.indices[off]])
        return sp.csc_array((np.concatenate([values, values[off]]), (rows, columns)), shape=(self.n, self.n))

    def inner(self, left: Floats, right: Floats) -> Any:
        """tr(LR) for symmetric L and R. `left` may hold several matrices, one in each row."""
        return 2 * (left @ right) - left[..., self.diagonal] @ right[self.diagonal]
