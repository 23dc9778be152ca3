"""A simultaneous autoregression together with the coefficients that drive it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats
from spdekit.hyper import Hyperparameter
from spdekit.latent.base import BuiltIn
from spdekit.latent.definition import Definition
from spdekit.latent.precision.fixed import Constant
from spdekit.latent.precision.gmrf import Gmrf, State
from spdekit.latent.supports.base import Numbered, Support
from spdekit.linalg import Pattern
from spdekit.linalg.conditioning import Constraints


class StructuralField(Gmrf):
    """The prior of z = (u, b, 1), where (I - ρW) u = (G - ρH) (b, 1) + ε and ε ~ N(0, σ² I), with h = (σ, ρ).

    The last value is held at one by a constraint, which gives u a mean that can depend on ρ. With M = [I - ρW, ρH - G],
    Q = MᵀM / σ² plus the precision of b. Its determinant is that of the autoregression times that of b's prior.

    Parameters
    ----------
    errors : Gmrf
        The autoregression alone, with the same h.
    G, H : (n, p + 1)
    prior : Constant
        That of b.
    scale : float
        Roughly σ. It only keeps Q well conditioned.
    """

    def __init__(self, errors: Gmrf, W: sp.csr_array, G: Floats, H: Floats, prior: Constant, scale: float) -> None:
        n, p = len(G), prior.pattern.n
        M0 = sp.hstack([sp.eye_array(n), sp.csr_array(-G)], format="csr")
        M1 = sp.hstack([W, sp.csr_array(-H)], format="csr")
        # M = M0 - ρ M1. The pattern has every entry that MᵀM can have, and a dense block for (b, 1).
        reach = abs(M0) + abs(M1)
        among = sp.block_diag([sp.csr_array((n, n)), np.ones((p + 1, p + 1))])
        last = sp.eye_array(1, n + p + 1, k=n + p, format="csr")
        super().__init__(Pattern.of(reach.T @ reach, among), Constraints(last, np.ones(1)))
        state = prior.evaluate(np.empty(0), False)
        P = prior.pattern.matrix(state.values).toarray()
        # Q must factorise before it is constrained, so the last value gets a precision, which `logdet` cancels.
        stiffness = 1 + np.sum((G[:, -1] / scale) ** 2)
        self._constant = self.pattern.values(sp.block_diag([sp.csr_array((n, n)), P, [[stiffness]]]))
        self._terms = np.array([self.pattern.values(Q) for Q in (M0.T @ M0, -M0.T @ M1 - M1.T @ M0, M1.T @ M1)])
        self._errors, self._logdet, self.rank = errors, state.logdet + stiffness, n + prior.rank
        self._n = n

    def values(self, h: Floats) -> Floats:
        sigma, rho = h
        return np.array([1, rho, rho**2]) @ self._terms / sigma**2 + self._constant

    def derivatives(self, h: Floats) -> Floats:
        sigma, rho = h
        return np.array([-2 / sigma * np.array([1, rho, rho**2]), [0, 1, 2 * rho]]) @ self._terms / sigma**2

    def evaluate(self, h: Floats, gradient: bool, threads: int = 1) -> State:
        errors = self._errors.evaluate(h, gradient, threads)
        d_values = self.derivatives(h) if gradient else None
        solve = partial(self._solve, errors.solve)
        return State(self.values(h), errors.logdet + self._logdet, solve, d_values, errors.d_logdet)

    def _solve(self, errors: Callable[[Floats], Floats], v: Floats) -> Floats:
        """The covariance of u given b, times v.

        The optimiser estimates its curvature from this. With b's vague prior included, that in ρ would be far too high.
        """
        return np.vstack([errors(np.ascontiguousarray(v[: self._n])), np.zeros_like(v[self._n :])])


@dataclass(eq=False)
class StructuralDefinition(Definition):
    ready: StructuralField

    def field(self, support: Support) -> Gmrf:
        return self.ready


class Structural(BuiltIn):
    """A `StructuralField` as a term of a formula. Its argument numbers the areas."""

    def __init__(self, field: StructuralField, sigma: Hyperparameter, rho: Hyperparameter) -> None:
        super().__init__(StructuralDefinition(Numbered(field.pattern.n), (sigma, rho), None, None, field))
