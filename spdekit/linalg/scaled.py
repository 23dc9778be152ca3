"""A sparse matrix with named parts that are rescaled again and again, while its structure stays as it is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats, Ints


def _canonical(matrix: sp.sparray) -> sp.csr_array:
    matrix = sp.csr_array(matrix)
    matrix.sum_duplicates()
    return matrix


def _keys(matrix: sp.csr_array) -> Ints:
    """A number for each stored entry, which grows along the rows."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)) * matrix.shape[1] + matrix.indices


@dataclass(frozen=True, eq=False)
class ScaledMatrix:
    """`base` plus the `parts`, whose columns the caller scales.

    All share the sorted CSR structure of `base`, so a part is just its data.
    """

    base: sp.csr_array
    parts: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, base: sp.sparray, parts: Mapping[str, sp.sparray]) -> ScaledMatrix:
        """From sparse matrices of one shape."""
        if not parts:
            return cls(_canonical(base))
        matrices = [_canonical(matrix) for matrix in (base, *parts.values())]
        rows, columns = (np.concatenate([matrix.tocoo().coords[axis] for matrix in matrices]) for axis in (0, 1))
        union = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=base.shape)
        data, keys = np.zeros((len(matrices), union.nnz)), _keys(union)
        for row, matrix in zip(data, matrices, strict=True):
            row[np.searchsorted(keys, _keys(matrix))] = matrix.data
        return cls(cls(union).holding(data[0]), dict(zip(parts, data[1:], strict=True)))

    @classmethod
    def vstack(cls, matrices: Sequence[ScaledMatrix]) -> ScaledMatrix:
        if len(matrices) == 1:
            return matrices[0]
        names = dict.fromkeys(name for matrix in matrices for name in matrix.parts)
        parts = {name: np.concatenate([m.parts.get(name, np.zeros(m.base.nnz)) for m in matrices]) for name in names}
        return cls(sp.vstack([matrix.base for matrix in matrices], format="csr"), parts)

    def __getitem__(self, rows: Ints | slice) -> ScaledMatrix:
        if not self.parts:
            return ScaledMatrix(self.base[rows])
        taken = self.holding(np.arange(self.base.nnz))[rows]
        base = ScaledMatrix(taken).holding(self.base.data[taken.data])
        return ScaledMatrix(base, {name: data[taken.data] for name, data in self.parts.items()})

    def holding(self, data: Floats) -> sp.csr_array:
        """The matrix with this structure and other data."""
        return sp.csr_array((data, self.base.indices, self.base.indptr), shape=self.base.shape)
