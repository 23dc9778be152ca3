"""The solver that factorises with CHOLMOD, through scikit-sparse.

It takes its order of elimination from the native solver, and also the selected inverse, which CHOLMOD lacks.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats, Ints
from spdekit.common.jit import kernel
from spdekit.errors import SpdekitError, require
from spdekit.linalg.elimination import invert, offsets
from spdekit.linalg.native import NativeAnalysis, NativeFactor
from spdekit.linalg.pattern import Pattern
from spdekit.linalg.solver import SMALLEST_PIVOT, checked_columns, checked_values, not_positive_definite
from spdekit.linalg.supernodes import Supernodes


def _library() -> ModuleType:
    return require("sksparse.cholmod", "cholmod", "solver='cholmod'")


@dataclass(frozen=True, eq=False, repr=False)
class CholmodAnalysis:
    """See `spdekit.linalg.solver.Analysis`. CHOLMOD sets its own threads, so `threads` acts on the inverse only."""

    native: NativeAnalysis
    permuted: Pattern
    source: Ints  # where each entry of the permuted pattern is in a vector of values

    solver = "cholmod"

    @classmethod
    def of(cls, pattern: Pattern, last: int) -> CholmodAnalysis:
        _library()
        native = NativeAnalysis.of(pattern, last)
        position = invert(native.nodes.order)
        ends = position[pattern.indices], position[pattern.columns]
        rows, columns = np.maximum(*ends), np.minimum(*ends)
        source = np.argsort(columns * pattern.n + rows)
        return cls(native, Pattern(offsets(np.bincount(columns)), rows[source].astype(np.int32)), source)

    @property
    def pattern(self) -> Pattern:
        return self.native.pattern

    @property
    def nnz(self) -> int:
        return self.native.nnz

    @property
    def flops(self) -> float:
        return self.native.flops

    def factorise(self, values: Floats, *, threads: int = 1) -> CholmodFactor:
        values, nodes = checked_values(values, self.pattern), self.native.nodes
        failed = None
        try:
            factor = self._symbolic.cholesky(self._matrix(values))
        except _library().CholmodNotPositiveDefiniteError as error:
            failed = error.column
        if failed is not None:  # raised out here, since CHOLMOD's error holds a factor that no worker could send back
            raise not_positive_definite(nodes.order[failed])
        pivots = factor.D()
        sound = pivots > SMALLEST_PIVOT * values[nodes.diagonal]
        if not sound.all():
            raise not_positive_definite(nodes.order[np.argmin(sound)])
        return CholmodFactor(self, values.copy(), factor, float(np.log(pivots).sum()))

    def _matrix(self, values: Floats) -> sp.csc_matrix:
        matrix = sp.csc_matrix((values[self.source], self.permuted.indices, self.permuted.indptr))
        matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
        return matrix

    @cached_property
    def _symbolic(self) -> Any:
        # The simplicial mode computes LDLᵀ, which accepts an indefinite matrix.
        matrix = self._matrix(np.ones(self.pattern.nnz))
        symbolic = _library().analyze(matrix, mode="supernodal", ordering_method="natural", use_long=True)
        if not np.array_equal(symbolic.P(), np.arange(self.pattern.n)):
            raise SpdekitError("This build of CHOLMOD changed the order that it was given. Use solver='native'.")
        return symbolic

    def __reduce__(self) -> tuple[object, ...]:
        return CholmodAnalysis, (self.native, self.permuted, self.source)  # CHOLMOD's own objects do not pickle


@dataclass(frozen=True, eq=False, repr=False)
class CholmodFactor:
    """See `spdekit.linalg.solver.Factor`."""

    analysis: CholmodAnalysis
    values: Floats
    factor: Any
    logdet: float

    def solve(self, b: Floats) -> Floats:
        order = self.analysis.native.nodes.order
        b = checked_columns(b, len(order))
        result = np.empty(b.shape)
        if b.size:
            result[order] = self.factor.solve_A(b[order])
        return result

    def sample(self, z: Floats) -> Floats:
        order = self.analysis.native.nodes.order
        z = checked_columns(z, len(order))
        result = np.empty(z.shape)
        if z.size:
            result[order] = self.factor.solve_Lt(z.copy(order="F"), use_LDLt_decomposition=False)
        return result

    def inverse(self, *, threads: int = 1) -> Floats:
        native = self.analysis.native
        L = self.factor.copy().L()  # reading L converts the factor to a slower form, so read a copy
        panels = np.empty(native.nodes.panel_start[-1])
        indptr, indices = np.asarray(L.indptr, np.int64), np.asarray(L.indices, np.int64)
        _fill_panels(native.nodes, indptr, indices, L.data, panels, np.zeros(native.pattern.n))
        return NativeFactor(native, panels, self.logdet).inverse(threads=threads)

    def __reduce__(self) -> tuple[object, ...]:
        return self.analysis.factorise, (self.values,)


@kernel
def _fill_panels(nodes: Supernodes, indptr: Ints, indices: Ints, data: Floats, panels: Floats, column: Floats) -> None:
    """Copy L into the native layout. The two layouts differ only in the zeros that pad them."""
    place = 0
    for s in range(len(nodes.parent)):
        for j in range(nodes.first[s], nodes.first[s + 1]):
            for e in range(indptr[j], indptr[j + 1]):
                column[indices[e]] = data[e]
            for i in range(nodes.first[s], nodes.first[s + 1]):
                panels[place] = column[i]
                place += 1
            for e in range(nodes.row_start[s], nodes.row_start[s + 1]):
                panels[place] = column[nodes.rows[e]]
                place += 1
            for e in range(indptr[j], indptr[j + 1]):
                column[indices[e]] = 0.0
