"""The Laplace approximation to log p(θ, y), and its exact gradient.

Given θ, the posterior of x is replaced by a Gaussian at its mode, so that x can be integrated out. The gradient needs
the covariance Σ only where H has entries. That part, the selected inverse, costs about as much as a factorisation or
two, however many hyperparameters there are. `problem` defines the notation.
"""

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

MAX_CONDITION = 3e12  # of Σᵢᵢ Qᵢᵢ, a cheap lower bound on the condition number of H
MOST_SHIFT = 1.0  # about the furthest that the mean of an η may lie from its mode, in standard deviations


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
        A cheap estimate of the negative Hessian of log p(θ, y); see `_Partials.information`.
    """

    theta: Floats
    log_density: float
    gradient: Floats
    mode: Floats
    mean: Floats
    covariance: Floats
    slopes: Floats | None = None
    information: Any = None

    def start(self, theta: Floats) -> Floats | None:
        """Where Newton's iteration should start at a nearby θ. None for Gaussian data, which need no iteration."""
        return None if self.slopes is None else self.mode + self.slopes @ (theta - self.theta)


class Laplace:
    """The Gaussian approximation to p(x | θ, y) at one θ, with H = Q + AᵀWA at the mode x̂. Then

        log p(θ, y) ≈ log p(θ) + ½ log|Q| - ½ x̂ᵀQx̂ + Σ ℓᵢ(η̂ᵢ) - ½ log|H| + constant.

    Raises `FitError` or `NotPositiveDefiniteError` at a θ where that cannot be computed.

    Attributes
    ----------
    h : array
        All hyperparameters, on their natural scales.
    states : list of State
        Each block of Q with its log determinant, and with their derivatives if `gradient` was asked for.
    q : (nnz,)
        The whole of Q, on the system's pattern.
    mode : Mode
    log_density : float
        The approximation above.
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
            self._log_prior = problem.hyper.log_prior(theta)
            # The number of directions in which the prior of x is flat, even under the constraints.
            n_flat = problem.n - len(problem.constraints) - sum(block.field.rank for block in problem.blocks)
            # normaliser + objective is log p(θ, x, y) + (k/2) log 2π, where k is the number of free dimensions of x.
            # That term is what integrating a Gaussian over x contributes, besides -½ log|H|.
            self.normaliser = self._log_prior[0] + (sum(s.logdet for s in self.states) + n_flat * np.log(2 * np.pi)) / 2
            self.log_density = (
                self.normaliser + self.newton.objective(self.mode.x, self.mode.eta) - self.mode.factor.logdet / 2
            )
        if not np.isfinite(self.log_density):
            raise FitError("The posterior density is not finite.")

    def varies(self, slots: slice) -> bool:
        """Whether any of the hyperparameters in these slots is estimated."""
        return not self._free.isdisjoint(range(slots.start, slots.stop))

    def mean(self, variance: Floats, shift: Floats | None = None) -> Floats:
        """The posterior mean of x to first order: x̂ + ½ ΣAᵀ(v ∘ ℓ‴), where v is the `variance` of each η.

        `shift` is the second term, if the caller has it already. The expansion overshoots without bound where the data
        leave η free on one side, as for a level with only zeros. No unimodal distribution has its mean much more than
        one sd from its mode, so each observation's share is damped to make the shift in its η level off there.
        """
        newton, factor = self.newton, self.mode.factor
        logdet_slope = variance * self.mode.derivatives[2] / 2
        shift = factor.solve(newton.At @ logdet_slope) if shift is None else shift
        squared_sds = (newton.A @ shift) ** 2 / (MOST_SHIFT**2 * np.maximum(variance, 1e-300))
        return self.mode.x + factor.solve(newton.At @ (logdet_slope / (1 + squared_sds**2) ** 0.25))

    def point(self, *, information: bool = False) -> Point:
        """The moments of x, and the gradient of log p(θ, y) by θ. The constructor must have had ``gradient=True``."""
        problem, mode, A = self.system.problem, self.mode, self.newton.A
        with np.errstate(all="ignore"):
            covariance, diagonal = mode.factor.inverse(), self.system.pattern.diagonal
            # Rounding can carry a large singular matrix past the test of its pivots, but not past this one.
            if np.max(covariance[diagonal] * self.q[diagonal]) > MAX_CONDITION:
                raise NotPositiveDefiniteError("The posterior precision is singular to working precision.")
            variance = self.system.sandwich.diagonal(A.data, covariance, A.data)
            # The derivative of -½ log|H| by η̂. The rest of log p(θ, y) is stationary at the mode, so only this term
            # feels x̂ move with θ. One solve turns it into `shift`, which serves every hyperparameter, and is also
            # the first-order difference between the mean and the mode.
            logdet_slope = variance * mode.derivatives[2] / 2
            true_factor = (mode.exact or mode).factor
            shift = np.zeros(problem.n) if problem.quadratic else true_factor.solve(self.newton.At @ logdet_slope)
            partial = _Partials(self, covariance, variance, logdet_slope)
            slopes = problem.hyper.slopes(self.theta)
            mixed = partial.mixed[problem.hyper.free].T * slopes
            gradient = partial.direct[problem.hyper.free] * slopes + shift @ mixed + self._log_prior[1]
            point = Point(
                self.theta,
                # Brings log|H| up to date with Newton's last step.
                self.log_density + np.sum(logdet_slope * mode.lag),
                gradient,
                mode.x,
                mode.x if problem.quadratic else self.mean(variance, None if mode.exact else shift),
                covariance,
                None if problem.quadratic else true_factor.solve(mixed),
                partial.information(slopes) - self._log_prior[2] if information else None,
            )
        if not np.isfinite(gradient).all():
            raise FitError("The gradient of the posterior density is not finite.")
        return point


class _Partials:
    """Partial derivatives by each natural hyperparameter, with x̂ held constant.

    The total derivative of log p(y | θ) is `direct` plus the effect of the mode's moving, which is Σ times `mixed`. A
    hyperparameter may enter a prior, a likelihood and the design matrix at once, so each of those adds its share.

    Attributes
    ----------
    direct : (len(h),)
        The derivatives of log p(y | θ).
    mixed : (len(h), n)
        The derivatives of Aᵀℓ′ - Qx, which is the gradient of log p(x, y | θ) by x and is zero at the mode.
    """

    def __init__(self, laplace: Laplace, covariance: Floats, variance: Floats, logdet_slope: Floats) -> None:
        self._laplace, self._problem, self._mode = laplace, laplace.system.problem, laplace.mode
        self.direct = np.zeros(len(laplace.h))
        self.mixed = np.zeros((len(laplace.h), self._problem.n))
        self._prior_terms: list[tuple[PriorBlock, State, Floats]] = []  # -(∂Q/∂h) x, in each block that varies
        self._scores: list[tuple[int, Floats]] = []  # slots, each with a term of ∂ℓ′/∂h, for `information`
        self._priors(covariance)
        self._likelihoods(variance)
        self._design(covariance, logdet_slope)

    def _priors(self, covariance: Floats) -> None:
        """Through Q: ½ (∂log|Q| - x̂ᵀ ∂Q x̂ - tr(Σ ∂Q)) to `direct`, and -∂Q x̂ to `mixed`."""
        laplace = self._laplace
        for block, state, positions in zip(self._problem.blocks, laplace.states, laplace.system.positions, strict=True):
            if laplace.varies(block.slots):
                x, pattern = self._mode.x[block.columns], block.field.pattern
                mixed = -np.array([multiply(pattern, values, x) for values in state.d_values])
                trace = pattern.inner(state.d_values, covariance[positions])
                self.direct[block.slots] += (state.d_logdet + mixed @ x - trace) / 2
                self.mixed[block.slots, block.columns] += mixed
                self._prior_terms.append((block, state, mixed))

    def _likelihoods(self, variance: Floats) -> None:
        """Through the families: the sum of ∂ℓ + ½ v ∂ℓ″ to `direct`, and Aᵀ ∂ℓ′ to `mixed`. v is the variance of η."""
        laplace, exact = self._laplace, self._mode.exact
        floor = None if exact is None else self._problem.floor(exact.derivatives)
        for part in self._problem.likelihoods:
            if not laplace.varies(part.slots):
                continue
            changes = part.likelihood.sensitivities(
                part.y, self._mode.eta[part.rows], laplace.h[part.slots], part.columns
            )
            for slot, (value, first, second) in enumerate(changes, part.slots.start):
                # H holds the stand-in for ℓ″, so apply the chain rule.
                if floor is not None:
                    second = floor[1][part.rows] * first + floor[2][part.rows] * second
                score = np.zeros(len(variance))
                score[part.rows] = first
                self.direct[slot] += value.sum() + variance[part.rows] @ second / 2
                self.mixed[slot] += laplace.newton.At @ score
                self._scores.append((slot, score))

    def _design(self, covariance: Floats, logdet_slope: Floats) -> None:
        """Through A, which changes η̂ by ∂A x̂ and also enters H itself."""
        laplace, (first, second, _) = self._laplace, self._mode.derivatives
        true_second = (self._mode.exact or self._mode).derivatives[1]
        for slot, dA in self._problem.design_derivatives(laplace.h):
            change = dA @ self._mode.x  # of η
            crossed = laplace.system.sandwich.diagonal(laplace.newton.A.data, covariance, dA.data)
            self.direct[slot] += (first + logdet_slope) @ change + second @ crossed
            self.mixed[slot] += dA.T @ first + laplace.newton.At @ (true_second * change)
            # This parameter changes the mean of the data, and not their variance, so its information has no factor ½.
            self._scores.append((slot, np.sqrt(2) * second * change))

    def information(self, slopes: Floats) -> Floats:
        """An estimate of the negative Hessian of log p(y | θ) by θ, as in average-information REML. `slopes` is dh/dθ.

        For Gaussian data, the mean of the observed and the expected information is nearly free of traces, and so costs
        only a few solves. It is ½ TᵀPT, where P = W - WAΣAᵀW is the marginal precision of the data. T has a column for
        what each parameter does to the fitted η, which is AQ⁻¹ ∂Q x̂ for a parameter of Q. Other families are treated
        as Gaussian with precision W, which is good enough to steer the optimiser.
        """
        laplace, A = self._laplace, self._laplace.newton.A
        W = -self._mode.derivatives[1]
        moves = np.zeros(self.mixed.shape[::-1])
        for block, state, mixed in self._prior_terms:
            moves[block.columns, block.slots] = -state.solve(mixed.T.copy())
        T = A @ moves
        for slot, score in self._scores:
            # The change in η that would alter ℓ′ as much. W is kept away from zero.
            T[:, slot] += score / (W if self._problem.quadratic else np.maximum(W, 0.1 * np.abs(W).mean()))
        T = T[:, self._problem.hyper.free] * slopes
        weighted = W[:, None] * T
        gathered = laplace.newton.At @ weighted
        return (T.T @ weighted - gathered.T @ self._mode.factor.solve(gathered)) / 2
