"""The gradient of log p(θ, y), and a cheap estimate of its Hessian, from a Gaussian approximation at θ."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import FitError
from spdekit.inference.approximation import Approximation
from spdekit.inference.problem import LikelihoodBlock, PriorBlock
from spdekit.latent.precision.gmrf import State
from spdekit.linalg.products import multiply


class Partials:
    """Partial derivatives by each natural hyperparameter, with x̂ held constant.

    The total derivative of log p(y | θ) is `direct` plus the effect of the mode's moving, which is Σ times `mixed`. A
    hyperparameter may enter a prior, a likelihood and the design matrix at once, so each of those adds its share.

    Parameters
    ----------
    covariance, variance
        Σ on the system's pattern, and the variance of each η.
    logdet_slope : (m,)
        The derivative of log p(y | θ) by each η̂.
    sensitivities : callable
        For a likelihood, how its sites' values and first two derivatives change with its hyperparameters.

    Attributes
    ----------
    direct : (len(h),)
        The derivatives of log p(y | θ).
    mixed : (len(h), n)
        The derivatives of Aᵀℓ′ - Qx, which is the gradient of log p(x, y | θ) by x and is zero at the mode.
    """

    def __init__(
        self,
        gaussian: Approximation,
        covariance: Floats,
        variance: Floats,
        logdet_slope: Floats,
        sensitivities: Callable[[LikelihoodBlock], Floats],
    ) -> None:
        self._gaussian, self._problem, self._mode = gaussian, gaussian.system.problem, gaussian.mode
        self._free, self._slopes = self._problem.hyper.free, self._problem.hyper.slopes(gaussian.theta)  # dh/dθ
        self.direct = np.zeros(len(gaussian.h))
        self.mixed = np.zeros((len(gaussian.h), self._problem.n))
        self._prior_terms: list[tuple[PriorBlock, State, Floats]] = []  # -(∂Q/∂h) x, in each block that varies
        self._scores: list[tuple[int, Floats]] = []  # slots, each with a term of ∂ℓ′/∂h, for `information`
        self._priors(covariance)
        self._likelihoods(variance, sensitivities)
        self._design(covariance, logdet_slope)

    def pulls(self) -> Floats:
        """`mixed` by θ, of shape (n, d). Σ times this is how the mode moves."""
        return self.mixed[self._free].T * self._slopes

    def gradient(self, shift: Floats) -> Floats:
        """The gradient of log p(θ, y) by θ. `shift` is Σ times the derivative of that by x̂."""
        gradient = (self.direct + self.mixed @ shift)[self._free] * self._slopes + self._gaussian.log_prior[1]
        if not np.isfinite(gradient).all():
            raise FitError("The gradient of the posterior density is not finite.")
        return gradient

    def _priors(self, covariance: Floats) -> None:
        """Through Q: ½ (∂log|Q| - x̂ᵀ ∂Q x̂ - tr(Σ ∂Q)) to `direct`, and -∂Q x̂ to `mixed`."""
        gaussian = self._gaussian
        for block, state, positions in zip(
            self._problem.blocks, gaussian.states, gaussian.system.positions, strict=True
        ):
            if gaussian.varies(block.slots):
                x, pattern = block.field.without_null(self._mode.x[block.columns]), block.field.pattern
                mixed = -np.array([multiply(pattern, values, x) for values in state.d_values])
                trace = pattern.inner(state.d_values, covariance[positions])
                self.direct[block.slots] += (state.d_logdet + mixed @ x - trace) / 2
                self.mixed[block.slots, block.columns] += mixed
                self._prior_terms.append((block, state, mixed))

    def _likelihoods(self, variance: Floats, sensitivities: Callable[[LikelihoodBlock], Floats]) -> None:
        """Through the families: the sum of ∂ℓ + ½ v ∂ℓ″ to `direct`, and Aᵀ ∂ℓ′ to `mixed`. v is the variance of η."""
        for part in self._problem.likelihoods:
            if not self._gaussian.varies(part.slots):
                continue
            for slot, (value, first, second) in enumerate(sensitivities(part), part.slots.start):
                score = np.zeros(len(variance))
                score[part.rows] = first
                self.direct[slot] += value.sum() + variance[part.rows] @ second / 2
                self.mixed[slot] += self._gaussian.At @ score
                self._scores.append((slot, score))

    def _design(self, covariance: Floats, logdet_slope: Floats) -> None:
        """Through A, which changes η̂ by ∂A x̂ and also enters H itself."""
        gaussian, (first, second, _) = self._gaussian, self._mode.derivatives
        true_second = (self._mode.exact or self._mode).derivatives[1]
        for slot, dA in self._problem.design_derivatives(gaussian.h):
            change = dA @ self._mode.x  # of η
            crossed = gaussian.system.sandwich.diagonal(gaussian.A.data, covariance, dA.data)
            self.direct[slot] += (first + logdet_slope) @ change + second @ crossed
            self.mixed[slot] += dA.T @ first + gaussian.At @ (true_second * change)
            # This parameter changes the mean of the data, and not their variance, so its information has no factor ½.
            self._scores.append((slot, np.sqrt(2) * second * change))

    def information(self) -> Floats:
        """An estimate of the negative Hessian of log p(θ, y) by θ, as in average-information REML.

        For Gaussian data, the mean of the observed and the expected information is nearly free of traces, and so costs
        only a few solves. It is ½ TᵀPT, where P = W - WAΣAᵀW is the marginal precision of the data. T has a column for
        what each parameter does to the fitted η, which is AQ⁻¹ ∂Q x̂ for a parameter of Q. Other families are treated
        as Gaussian with precision W, which is good enough to steer the optimiser.
        """
        gaussian, A = self._gaussian, self._gaussian.A
        W = -self._mode.derivatives[1]
        moves = np.zeros(self.mixed.shape[::-1])
        for block, state, mixed in self._prior_terms:
            moves[block.columns, block.slots] = -state.solve(mixed.T.copy())
        T = A @ moves
        for slot, score in self._scores:
            # The change in η that would alter ℓ′ as much. W is kept away from zero.
            T[:, slot] += score / (W if self._problem.quadratic else np.maximum(W, 0.1 * np.abs(W).mean()))
        T = T[:, self._free] * self._slopes
        weighted = W[:, None] * T
        gathered = gaussian.At @ weighted
        return (T.T @ weighted - gathered.T @ self._mode.factor.solve(gathered)) / 2 - gaussian.log_prior[2]
