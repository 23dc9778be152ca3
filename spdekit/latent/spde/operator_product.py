"""Fields whose precision is a product of two operators that are linear in fixed matrices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats
from spdekit.latent.precision.gmrf import Gmrf, State
from spdekit.latent.spde.operator import chain_solve
from spdekit.linalg import Pattern, analyse
from spdekit.linalg.deflation import Deflated, pivots


def with_slopes(function: Callable[[Floats], Floats], h: Floats) -> tuple[Floats, Floats]:
    """An analytic function's value at h, and its derivatives by each entry of h on a new first axis.

    They come from a tiny imaginary step, f′(h) = Im f(h + iε) / ε, which subtracts nothing and so is exact to rounding.
    """
    steps = 1e-30 * np.where(h == 0, 1.0, np.abs(h))
    return function(h), np.array([function(h + 1j * nudge).imag / nudge.sum() for nudge in np.diag(steps)])


class SquaredField(Gmrf):
    """Q = K₁ D⁻¹ K₂, symmetric, with Kᵢ = Σₐ cᵢₐ Bₐ and D diagonal.

    B₀ is a mass matrix, and the other Bₐ are stiffness matrices, which annihilate the columns of `null`.
    `coefficients` gives c from h, with one row if K₁ = K₂. It must accept complex h.
    """

    def __init__(
        self, B: Sequence[sp.sparray], D: Floats, coefficients: Callable[[Floats], Floats], null: sp.sparray
    ) -> None:
        self._D, self._coefficients, self._N = D, coefficients, sp.csc_array(null).toarray()
        self._mass = B[0] @ self._N
        self._inner = analyse(Pattern.of(*B))
        self._B = np.array([self._inner.pattern.values(matrix) for matrix in B])
        # Q links the nodes that are up to two steps apart. It is a sum of fixed matrices, one for each pair of B.
        reach = self._inner.pattern.matrix(np.ones(self._inner.pattern.nnz))
        super().__init__(Pattern.of(sp.tril(reach @ reach)), pins=pivots(null))
        self._pairs = np.array(list(combinations_with_replacement(range(len(B)), 2)))
        products = (B[a] @ sp.diags_array(1 / D / (2 if a == b else 1)) @ B[b] for a, b in self._pairs)
        self._products = np.array([self.pattern.values(product + product.T) for product in products])

    def _weights(self, h: Floats) -> Floats:
        """The multiple of each of `_products` in Q."""
        c, (a, b) = self._coefficients(h), self._pairs.T
        return (c[0, a] * c[-1, b] + c[0, b] * c[-1, a]) / 2

    def values(self, h: Floats) -> Floats:
        return self._weights(h) @ self._products

    def derivatives(self, h: Floats) -> Floats:
        return with_slopes(self._weights, h)[1] @ self._products

    def evaluate(self, h: Floats, gradient: bool, threads: int = 1) -> State:
        c, d_c = with_slopes(self._coefficients, h)
        factors = [Deflated(self._inner, row @ self._B, self._N, row[0] * self._mass, self.pins, threads) for row in c]
        chain = [factors[0], factors[-1]]
        logdet = sum(factor.logdet for factor in chain) - np.log(self._D).sum()
        solve = partial(chain_solve, chain, self._D, np.ones(len(self._D)))
        if not gradient:
            return State(self.values(h), logdet, solve)
        on_null = np.multiply.outer(np.arange(len(self._B)) == 0, self._mass)
        traces = np.array([factor.traces(self._B, on_null) for factor in factors])
        return State(self.values(h), logdet, solve, self.derivatives(h), (d_c * traces).sum(axis=(1, 2)) * 2 / len(c))
