"""The Kronecker product of two fields, `over` ⊗ `main`, in which the values of `main` run fastest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats, Ints
from spdekit.errors import InputError
from spdekit.latent.precision.gmrf import Gmrf, State
from spdekit.linalg import Pattern
from spdekit.linalg.conditioning import Constraints
from spdekit.linalg.deflation import pivots

MAX_ENTRIES = 500_000_000


@dataclass(frozen=True)
class HyperSplit:
    """How the hyperparameters h of a product are shared between its factors.

    Attributes
    ----------
    of_main : int
        The first so many entries of h are main's. The others are over's, without its scale, which is held at 1.
    unit : int or None
        The place of that scale among over's own hyperparameters, if it has one.
    """

    of_main: int
    unit: int | None

    def parts(self, h: Floats, scale: float = 1.0) -> tuple[Floats, Floats]:
        """The h of main and that of over, which gets `scale` in the place of its scale."""
        main, over = h[: self.of_main], h[self.of_main :]
        return main, over if self.unit is None else np.insert(over, self.unit, scale)

    def without_unit(self, by_parameter: Floats) -> Floats:
        """Derivatives with a row for each of over's hyperparameters, less the row of its scale."""
        return by_parameter if self.unit is None else np.delete(by_parameter, self.unit, axis=0)


def _product_pattern(main: Pattern, over: Pattern) -> tuple[Pattern, Ints, Ints]:
    """The pattern of over ⊗ main, and for each entry the entries of the two factors that it is the product of."""
    if 2 * main.nnz * over.nnz > MAX_ENTRIES:
        raise InputError(
            f"A product of {main.n:,} values and {over.n:,} levels has about {2 * main.nnz * over.nnz:,} precision "
            f"entries; the limit is {MAX_ENTRIES:,}. Use a coarser mesh or fewer levels, for example with basis=."
        )
    # A pattern is a lower triangle. Blocks below the diagonal need both of main's, so each entry is numbered first.
    whole = main.matrix(np.arange(main.nnz)).tocoo()
    rows = np.add.outer(over.indices.astype(np.int64) * main.n, whole.row)
    columns = np.add.outer(over.columns.astype(np.int64) * main.n, whole.col)
    of_over, of_whole = np.nonzero(rows >= columns)
    size = main.n * over.n
    entries = (rows[of_over, of_whole], columns[of_over, of_whole])
    ordered = sp.csc_array((np.arange(len(of_over)), entries), shape=(size, size))
    pattern = Pattern(ordered.indptr.astype(np.int64), ordered.indices.astype(np.int32))
    return pattern, whole.data[of_whole[ordered.data]], of_over[ordered.data]


def _product_constraints(main: Gmrf, over: Gmrf) -> Constraints:
    """Those of main at every level and those of over at every node, less any that follow from the others."""
    n, levels = main.pattern.n, over.pattern.n
    per_level = sp.kron(sp.eye_array(levels), main.constraints.A, format="csr")
    constraints = Constraints(per_level, np.tile(main.constraints.e, levels))
    if not len(over.constraints):
        return constraints
    if len(constraints) and (main.constraints.e.any() or over.constraints.e.any()):
        raise InputError("When both factors of a Kronecker product have constraints, every e must be zero.")
    # Each constraint of main fixes one node in terms of the others, and there over's constraints hold by themselves.
    others = np.setdiff1d(np.arange(n), pivots(main.constraints.A.T))
    per_node = sp.kron(over.constraints.A, sp.eye_array(n, format="csr")[others], format="csr")
    return constraints + Constraints(per_node, np.repeat(over.constraints.e, len(others)))


def _product_solve(main: Callable[[Floats], Floats], over: Callable[[Floats], Floats], n: int, b: Floats) -> Floats:
    """The product's covariance times b: over's along the levels, and then main's along the n nodes."""
    k = b.shape[1]
    x = over(b.reshape(-1, n * k)).reshape(-1, n, k)
    return main(x.transpose(1, 0, 2).reshape(n, -1)).reshape(n, -1, k).transpose(1, 0, 2).reshape(b.shape)


class ProductField(Gmrf):
    """Q = Q_over ⊗ Q_main, whose determinant needs only the factors."""

    def __init__(self, main: Gmrf, over: Gmrf, split: HyperSplit) -> None:
        self._main, self._over, self._split = main, over, split
        pattern, self._of_main, self._of_over = _product_pattern(main.pattern, over.pattern)
        n, levels = main.pattern.n, over.pattern.n
        null = sp.hstack([sp.kron(sp.eye_array(levels), main.null), sp.kron(over.null, sp.eye_array(n))])
        super().__init__(pattern, _product_constraints(main, over), null, self._spread(main.pins, over.pins))
        self.rank, self.stiff = main.rank * over.rank, main.stiff or over.stiff

    def without_null(self, x: Floats) -> Floats:
        levels = self._main.without_null(x.reshape(*x.shape[:-1], self._over.pattern.n, -1))
        return self._over.without_null(levels.swapaxes(-1, -2)).swapaxes(-1, -2).reshape(x.shape)

    def _spread(self, of_main: Ints, of_over: Ints) -> Ints:
        """The positions in the product of these nodes at every level, and of every node at these levels."""
        n, levels = self._main.pattern.n, self._over.pattern.n
        return np.union1d(np.add.outer(n * np.arange(levels), of_main), np.add.outer(n * of_over, np.arange(n)))

    @property
    def posterior_pins(self) -> Ints:
        return self._spread(self._main.posterior_pins, self._over.posterior_pins)

    def _product_rule(self, main: Floats, d_main: Floats, over: Floats, d_over: Floats) -> Floats:
        """The derivatives of Q, from the entries of the factors and their derivatives."""
        by_main = d_main[:, self._of_main] * over[self._of_over]
        return np.concatenate([by_main, self._split.without_unit(d_over)[:, self._of_over] * main[self._of_main]])

    def values(self, h: Floats) -> Floats:
        main, over = self._split.parts(h)
        return self._main.values(main)[self._of_main] * self._over.values(over)[self._of_over]

    def derivatives(self, h: Floats) -> Floats:
        (main, over), first, second = self._split.parts(h), self._main, self._over
        return self._product_rule(
            first.values(main), first.derivatives(main), second.values(over), second.derivatives(over)
        )

    def evaluate(self, h: Floats, gradient: bool, threads: int = 1) -> State:
        if self.constraints.e.any():
            return super().evaluate(h, gradient, threads)
        main, over = (
            f.evaluate(p, gradient, threads)
            for f, p in zip((self._main, self._over), self._split.parts(h), strict=True)
        )
        state = State(
            main.values[self._of_main] * over.values[self._of_over],
            self._over.rank * main.logdet + self._main.rank * over.logdet,
            partial(_product_solve, main.solve, over.solve, self._main.pattern.n),
        )
        if not gradient:
            return state
        d_logdet = np.concatenate(
            [self._over.rank * main.d_logdet, self._main.rank * self._split.without_unit(over.d_logdet)]
        )
        d_values = self._product_rule(main.values, main.d_values, over.values, over.d_values)
        return replace(state, d_values=d_values, d_logdet=d_logdet)
