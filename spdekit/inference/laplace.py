"""The Laplace approximation to log p(θ, y), and its exact gradient from one selected inverse."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import FitError, NotPositiveDefiniteError
from spdekit.inference.newton import Mode, Newton
from spdekit.inference.problem import PriorBlock
from spdekit.inference.system import System
from spdekit.latent.precision.gmrf import State
from spdekit.linalg.products import multiply

MAX_CONDITION = 3e12
MOST_SHIFT = 1.0  # in standard deviations


@dataclass(frozen=True, eq=False)
class Point:
    """All that is kept of one value of θ.

    Attributes
    ----------
    log_density, gradient
        log p(θ, y) and its gradient.
    mode, mean : (n,)
        Of the latent field given θ. The mean has the first-order correction for a non-Gaussian likelihood.
    covariance : (nnz,)
        Its covariance on the system's pattern.
    slopes : (n, d) or None
        d mode / dθ, from which nearby points start their Newton iteration.
    information : (d, d) or None
        The average-information estimate of the negative Hessian.
    """

    theta: Floats
    log_density: float
    gradient: Floats
    mode: Floats
    mean: Floats
    covariance: Floats
    slopes: Any = None
    information: Any = None

    def start(self, theta: Floats) -> Floats | None:
        return None if self.slopes is None else self.mode + self.slopes @ (theta - self.theta)


class Laplace:
    """The Gaussian approximation to p(x | θ, y) at one θ, with H = Q + AᵀWA at the mode x̂. Then

        log p(θ, y) ≈ log p(θ) + ½ log|Q| - ½ x̂ᵀQx̂ + Σ ℓᵢ(η̂ᵢ) - ½ log|H| + constant.

    Raises `FitError` or `NotPositiveDefiniteError` at a θ where that cannot be computed.
    """

    def __init__(
        self, system: System, theta: Floats, start: Floats | None = None, *, gradient: bool = False, threads: int = 1
    ) -> None:
        self.system, self.theta, problem = system, theta, system.problem
        self._free = set(problem.hyper.free.tolist())
        with np.errstate(all="ignore"):
            if not problem.hyper.admits(theta):
                raise FitError("A hyperparameter is at the end of its interval.")
            self.h = problem.hyper.natural(theta)
            self.states: list[State] = [
                block.field.evaluate(self.h[block.slots], gradient and self.varies(block.slots), threads)
                for block in problem.blocks
            ]
            self.q = system.prior([state.values for state in self.states])
            self.newton = Newton(system, self.h, self.q, threads)
            self.mode: Mode = self.newton.solve(start)
            self._prior = problem.hyper.log_prior(theta)
            flat = problem.n - len(problem.constraints) - sum(block.field.rank for block in problem.blocks)
            # With the objective, this gives log p(θ, x, y) but for the Gaussian's factor (2π)^(-dimension/2).
            self.normaliser = self._prior[0] + (sum(s.logdet for s in self.states) + flat * np.log(2 * np.pi)) / 2
            self.log_density = (
                self.normaliser + self.newton.objective(self.mode.x, self.mode.eta) - self.mode.factor.logdet / 2
            )
        if not np.isfinite(self.log_density):
            raise FitError("The posterior density is not finite.")

    def varies(self, slots: slice) -> bool:
        return not self._free.isdisjoint(range(slots.start, slots.stop))

    def mean(self, variance: Floats, shift: Floats | None = None) -> Floats:
        """x̂ + ½ ΣAᵀ(v ∘ ℓ‴), given the variances v of η; `shift` is that second term, if it is at hand.

        The expansion overshoots without bound where the data leave η free on one side, as for a level with only zeros.
        No unimodal distribution has its mean much more than one sd from its mode, so the shift levels off there.
        """
        newton, factor, pull = self.newton, self.mode.factor, variance * self.mode.derivatives[2] / 2
        shift = factor.solve(newton.At @ pull) if shift is None else shift
        size = (newton.A @ shift) ** 2 / (MOST_SHIFT**2 * np.maximum(variance, 1e-300))
        return self.mode.x + factor.solve(newton.At @ (pull / (1 + size**2) ** 0.25))

    def point(self, *, information: bool = False) -> Point:
        """The moments and the gradient. Needs ``gradient=True``."""
        problem, mode, A = self.system.problem, self.mode, self.newton.A
        with np.errstate(all="ignore"):
            covariance, diagonal = mode.factor.inverse(), self.system.pattern.diagonal
            # Rounding can carry a large singular matrix past the test of its pivots, but not past this one.
            if np.max(covariance[diagonal] * self.q[diagonal]) > MAX_CONDITION:
                raise NotPositiveDefiniteError("The posterior precision is singular to working precision.")
            variance = self.system.sandwich.diagonal(A.data, covariance, A.data)
            # How -½ log|H| changes with η̂. Through x̂(θ) it enters the gradient, and it also shifts the mean.
            pull = variance * mode.derivatives[2] / 2
            moving = (mode.exact or mode).factor
            shift = np.zeros(problem.n) if problem.quadratic else moving.solve(self.newton.At @ pull)
            partial = _Partials(self, covariance, variance, pull)
            slopes = problem.hyper.slopes(self.theta)
            forces = partial.forces[problem.hyper.free].T * slopes
            gradient = partial.direct[problem.hyper.free] * slopes + shift @ forces + self._prior[1]
            point = Point(
                self.theta,
                self.log_density + np.sum(pull * mode.lag),
                gradient,
                mode.x,
                mode.x if problem.quadratic else self.mean(variance, None if mode.exact else shift),
                covariance,
                None if problem.quadratic else moving.solve(forces),
                partial.information(slopes) - self._prior[2] if information else None,
            )
        if not np.isfinite(gradient).all():
            raise FitError("The gradient of the posterior density is not finite.")
        return point


class _Partials:
    """Derivatives by each natural hyperparameter, with the mode held still.

    A hyperparameter may enter a prior, a likelihood and the design matrix at once, so each of those adds its share.

    Attributes
    ----------
    direct : (len(h),)
        Of log p(y | θ).
    forces : (len(h), n)
        Of the equation for the mode, Aᵀℓ′ - Qx = 0. The mode moves by Σ times this.
    """

    def __init__(self, laplace: Laplace, covariance: Floats, variance: Floats, pull: Floats) -> None:
        self._laplace, self._problem, self._mode = laplace, laplace.system.problem, laplace.mode
        self.direct = np.zeros(len(laplace.h))
        self.forces = np.zeros((len(laplace.h), self._problem.n))
        self._prior_forces: list[tuple[PriorBlock, State, Floats]] = []  # -(∂Q/∂h) x, in each block that varies
        self._scores: list[tuple[int, Floats]] = []  # slots, each with a term of ∂ℓ′/∂h
        self._priors(covariance)
        self._likelihoods(variance)
        self._design(covariance, pull)

    def _priors(self, covariance: Floats) -> None:
        laplace = self._laplace
        for block, state, positions in zip(self._problem.blocks, laplace.states, laplace.system.positions, strict=True):
            if laplace.varies(block.slots):
                x, pattern = self._mode.x[block.columns], block.field.pattern
                forces = -np.array([multiply(pattern, values, x) for values in state.d_values])
                trace = pattern.inner(state.d_values, covariance[positions])
                self.direct[block.slots] += (state.d_logdet + forces @ x - trace) / 2
                self.forces[block.slots, block.columns] += forces
                self._prior_forces.append((block, state, forces))

    def _likelihoods(self, variance: Floats) -> None:
        laplace, exact = self._laplace, self._mode.exact
        floor = None if exact is None else self._problem.floor(exact.derivatives)
        for part in self._problem.likelihoods:
            if not laplace.varies(part.slots):
                continue
            changes = part.likelihood.sensitivities(
                part.y, self._mode.eta[part.rows], laplace.h[part.slots], part.columns
            )
            for slot, (value, first, second) in enumerate(changes, part.slots.start):
                if floor is not None:
                    second = floor[1][part.rows] * first + floor[2][part.rows] * second
                score = np.zeros(len(variance))
                score[part.rows] = first
                self.direct[slot] += value.sum() + variance[part.rows] @ second / 2
                self.forces[slot] += laplace.newton.At @ score
                self._scores.append((slot, score))

    def _design(self, covariance: Floats, pull: Floats) -> None:
        laplace, (first, second, _) = self._laplace, self._mode.derivatives
        true_second = (self._mode.exact or self._mode).derivatives[1]
        for slot, dA in self._problem.design_derivatives(laplace.h):
            change = dA @ self._mode.x  # of η
            crossed = laplace.system.sandwich.diagonal(laplace.newton.A.data, covariance, dA.data)
            self.direct[slot] += (first + pull) @ change + second @ crossed
            self.forces[slot] += dA.T @ first + laplace.newton.At @ (true_second * change)
            # A mean carries twice the information of a variance.
            self._scores.append((slot, np.sqrt(2) * second * change))

    def information(self, slopes: Floats) -> Floats:
        """½ TᵀPT, with P = W - WAΣAᵀW and a column of T for what each parameter does to the fitted η."""
        laplace, A = self._laplace, self._laplace.newton.A
        W = -self._mode.derivatives[1]
        moves = np.zeros(self.forces.shape[::-1])
        for block, state, forces in self._prior_forces:
            moves[block.columns, block.slots] = -state.solve(forces.T.copy())
        T = A @ moves
        for slot, score in self._scores:
            T[:, slot] += score / (W if self._problem.quadratic else np.maximum(W, 0.1 * np.abs(W).mean()))
        T = T[:, self._problem.hyper.free] * slopes
        weighted = W[:, None] * T
        gathered = laplace.newton.At @ weighted
        return (T.T @ weighted - gathered.T @ self._mode.factor.solve(gathered)) / 2
