"""The precision matrix of the SPDE (κ² - Δ)^(α/2) (τx) = W on a mesh (Lindgren, Rue and Lindström 2011)."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats
from spdekit.errors import InputError
from spdekit.latent.precision.gmrf import Gmrf, State
from spdekit.linalg import Analysis, Pattern, analyse
from spdekit.linalg.deflation import Deflated, pivots
from spdekit.mesh import Mesh, basis_of

# From h to log τ and log κ, each of shape (1,) or (n,), and to their Jacobians, of shape (1 or n, len(h)).
Coefficients = Callable[[Floats], tuple[Floats, Floats, Floats, Floats]]


def polynomial(alpha: float) -> Floats:
    """The b of Q = τ² Σⱼ bⱼ κ^(2α - 2j) Mⱼ, with M = (C, G1, G2).

    For fractional α this is the polynomial closest to the spectrum (κ² + ω²)^α in a weighted mean square.
    """
    if alpha in (0, 1, 2):
        return np.array([[1.0], [1.0, 1.0], [1.0, 2.0, 1.0]][int(alpha)])
    degree, weight = int(np.ceil(alpha)), alpha % 1
    i = np.arange(degree + 1)
    c = np.linalg.solve(1 / (2 * degree - np.add.outer(i, i) + weight), 1 / (2 * degree - i + weight - alpha))
    return np.array([c.sum(), c @ i, *c[2:]])


def _stored(matrix: sp.sparray) -> sp.csr_array:
    """A copy without the zeros that right angles leave in a stiffness matrix, which would slow its factorisation."""
    matrix = sp.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    return matrix


def _exact_product(M: sp.sparray, N: Floats) -> Floats:
    """MN, with zeros in place of the rounding errors in the columns that M annihilates."""
    product = M @ N
    return product * (np.abs(product).max(axis=0) > 1e-10 * (abs(M) @ np.abs(N)).max(axis=0))


def chain_solve(factors: list[Deflated], mass: Floats, scale: Floats, b: Floats) -> Floats:
    """Q⁻¹b for Q = diag(scale) K₁ diag(mass)⁻¹ K₂ ... diag(scale)."""
    x = factors[0].solve(b / scale[:, None])
    for factor in factors[1:]:
        x = factor.solve(mass[:, None] * x)
    return x / scale[:, None]


class SpdeField(Gmrf):
    """Q = T (Σⱼ bⱼ K^(α-j) Mⱼ K^(α-j)) T, where T and K are diagonal in τ and κ.

    For α = 2 the middle term is K²G1 + G1ᵀK², which makes Q = T (K²C + G1)ᵀ C⁻¹ (K²C + G1) T.
    """

    def __init__(self, mesh: Mesh, alpha: float, coefficients: Coefficients, stationary: bool) -> None:
        self._alpha, self._coefficients, self._stationary = alpha, coefficients, stationary
        self._b = polynomial(alpha)
        fem = mesh.fem()
        self._matrices = [_stored(getattr(fem, name)) for name in ("C", "G1", "G2")[: len(self._b)]]
        G1 = _stored(fem.G1)
        if 0 < alpha < 2 and abs(G1 - G1.T).max() > 1e-9 * abs(G1).max():
            raise InputError("Free ends of a degree-1 mesh need alpha=2. Use boundary='neumann' or degree=2.")
        # At a long range Q is nearly singular along the functions, such as a constant, that have no roughness.
        # `Deflated` treats those directions apart, so that they do not drown in rounding.
        near_null = basis_of(mesh).null_space(len(self._b) - 1) if alpha > 0 else np.empty((mesh.n, 0))
        self._N = sp.csc_array(near_null).toarray()
        super().__init__(Pattern.of(*self._matrices), pins=pivots(near_null))
        self._lower = np.array([self.pattern.values(M) for M in self._matrices])
        self._upper_G1 = self.pattern.values(G1.T) if alpha == 2 else None
        if alpha == 2 and stationary:
            self._lower[1] = (self._lower[1] + self._upper_G1) / 2
            self._matrices[1] = (G1 + G1.T) / 2
        self._roots = self._factor_roots() if basis_of(mesh).lumped else None

    def _factor_roots(self) -> Floats | None:
        """The r for which Q is a multiple of Πᵢ (rᵢκ²C + G1) C⁻¹, if it is. Those factors are far sparser than Q."""
        if self._alpha in (1, 2):
            return np.ones(int(self._alpha))
        roots = -np.roots(self._b[::-1])
        return roots if self._stationary and len(roots) and np.isrealobj(roots) and (roots > 0).all() else None

    def _terms(self, log_tau: Floats, log_kappa: Floats) -> list[tuple[Floats, float, float]]:
        """The terms of a non-stationary Q on the pattern, each with its powers of κ at the row and at the column."""
        rows, columns = self.pattern.indices, self.pattern.columns
        terms = [
            (b * M, self._alpha - j, self._alpha - j) for j, (b, M) in enumerate(zip(self._b, self._lower, strict=True))
        ]
        if self._alpha == 2:
            terms[1:2] = [(self._lower[1], 2, 0), (self._upper_G1, 0, 2)]
        return [
            (M * np.exp(log_tau + left * log_kappa)[rows] * np.exp(log_tau + right * log_kappa)[columns], left, right)
            for M, left, right in terms
        ]

    def _weights(self, log_tau: Floats, log_kappa: Floats) -> tuple[Floats, Floats]:
        """The multiples of C, G1 and G2 in a stationary Q, and the powers of κ in them."""
        powers = 2 * (self._alpha - np.arange(len(self._b)))
        return self._b * np.exp(2 * log_tau + powers * log_kappa), powers

    def _d_weights(self, h: Floats) -> Floats:
        """The derivatives of `_weights` by h, with a row for each entry of h."""
        log_tau, log_kappa, d_tau, d_kappa = self._coefficients(h)
        weights, powers = self._weights(log_tau, log_kappa)
        return weights * (2 * d_tau.T + d_kappa.T * powers)

    def values(self, h: Floats) -> Floats:
        log_tau, log_kappa, _, _ = self._coefficients(h)
        if self._stationary:
            return self._weights(log_tau, log_kappa)[0] @ self._lower
        return np.sum([term for term, _, _ in self._terms(log_tau, log_kappa)], axis=0)

    def derivatives(self, h: Floats) -> Floats:
        if self._stationary:
            return self._d_weights(h) @ self._lower
        log_tau, log_kappa, d_tau, d_kappa = self._coefficients(h)
        terms = self._terms(log_tau, log_kappa)
        total = sum(term for term, _, _ in terms)
        by_row = sum(term * power for term, power, _ in terms)  # the derivative by log κ at each entry's row
        by_column = sum(term * power for term, _, power in terms)
        rows, columns = self.pattern.indices, self.pattern.columns
        return np.array(
            [
                (tau[rows] + tau[columns]) * total + kappa[rows] * by_row + kappa[columns] * by_column
                for tau, kappa in zip(d_tau.T, d_kappa.T, strict=True)
            ]
        ).reshape(len(h), -1)

    @cached_property
    def _on_null(self) -> Floats:
        """Each of C, G1 and G2 times the directions along which Q is nearly singular."""
        return np.array([_exact_product(M, self._N) for M in self._matrices])

    def factorise(self, h: Floats, threads: int = 1) -> Any:
        if not (self._stationary and len(self.pins)):
            return super().factorise(h, threads)
        weights, _ = self._weights(*self._coefficients(h)[:2])
        QN = np.tensordot(weights, self._on_null, 1)
        return Deflated(self.analysis, weights @ self._lower, self._N, QN, self.pins, threads)

    @cached_property
    def _stiffness(self) -> tuple[Analysis, Floats, Floats]:
        """The analysis of G1's pattern, G1 on it, and the diagonal of C."""
        pattern = Pattern.of(self._matrices[1])
        return analyse(pattern), pattern.values(self._matrices[1]), self._matrices[0].diagonal()

    def _factor(self, shift: Floats, threads: int) -> Deflated:
        """The factorised diag(shift) + G1."""
        analysis, G1, _ = self._stiffness
        values = G1.copy()
        values[analysis.pattern.diagonal] += shift
        return Deflated(analysis, values, self._N, shift[:, None] * self._N, self.pins, threads)

    def evaluate(self, h: Floats, gradient: bool, threads: int = 1) -> State:
        if self._roots is not None:
            return self._by_factors(h, gradient, threads, self._roots)
        if not (gradient and self._stationary and len(self.pins)):
            return super().evaluate(h, gradient, threads)
        factor, d_weights = self.factorise(h, threads), self._d_weights(h)
        d_values = d_weights @ self._lower
        d_logdet = factor.traces(d_values, np.tensordot(d_weights, self._on_null, 1))
        return State(self.values(h), factor.logdet, factor.solve, d_values, d_logdet)

    def _by_factors(self, h: Floats, gradient: bool, threads: int, roots: Floats) -> State:
        """`evaluate` through the factors rκ²C + G1, one for each of the `roots`, without factorising Q itself."""
        log_tau, log_kappa, d_tau, d_kappa = self._coefficients(h)
        (analysis, _, mass), degree, n = self._stiffness, len(roots), self.pattern.n
        shifts = {root: root * np.exp(2 * log_kappa) * mass for root in roots}
        factors = {root: self._factor(shift, threads) for root, shift in shifts.items()}
        log_scale = np.broadcast_to(log_tau + (self._alpha - degree) * log_kappa + np.log(self._b[-1]) / 2, n)
        chain = [factors[root] for root in roots]
        logdet = 2 * log_scale.sum() + sum(factor.logdet for factor in chain) - (degree - 1) * np.log(mass).sum()
        solve = partial(chain_solve, chain, mass, np.exp(log_scale))
        if not gradient:
            return State(self.values(h), logdet, solve)
        traces = {root: shifts[root] * factor.inverse()[analysis.pattern.diagonal] for root, factor in factors.items()}
        by_kappa = 2 * (self._alpha - degree + np.sum([traces[root] for root in roots], axis=0))
        d_logdet = (2 * d_tau + by_kappa[:, None] * d_kappa).sum(axis=0)
        return State(self.values(h), logdet, solve, self.derivatives(h), d_logdet)
