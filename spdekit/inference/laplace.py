"""The Laplace approximation to log p(θ, y), and its exact gradient.

Given θ, the posterior of x is replaced by a Gaussian at its mode, so that x can be integrated out. The gradient needs
the covariance Σ only where H has entries. That part, the selected inverse, costs about as much as a factorisation or
two, however many hyperparameters there are. `problem` defines the notation.
"""

from __future__ import annotations

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import FitError
from spdekit.inference.approximation import Approximation, Point
from spdekit.inference.gradient import Partials
from spdekit.inference.newton import Newton
from spdekit.inference.problem import LikelihoodBlock
from spdekit.inference.system import System

MOST_SHIFT = 1.0  # about the furthest that the mean of an η may lie from its mode, in standard deviations


class Laplace(Approximation):
    """The Gaussian approximation to p(x | θ, y) at one θ, with H = Q + AᵀWA at the mode x̂. Its `log_density` is

    log p(θ, y) ≈ log p(θ) + ½ log|Q| - ½ x̂ᵀQx̂ + Σ ℓᵢ(η̂ᵢ) - ½ log|H| + constant.
    """

    def __init__(
        self, system: System, theta: Floats, start: Floats | None = None, *, gradient: bool = False, threads: int = 1
    ) -> None:
        super().__init__(system, theta, gradient, threads)
        with np.errstate(all="ignore"):
            newton = Newton(system, self.h, self.q, self.A, self.At, threads)
            self.mode = mode = newton.solve(start)
            self.log_density = self.normaliser + newton.objective(mode.x, mode.eta) - mode.factor.logdet / 2
        if not np.isfinite(self.log_density):
            raise FitError("The posterior density is not finite.")

    def mean(self, variance: Floats, shift: Floats | None = None) -> Floats:
        """The posterior mean of x to first order: x̂ + ½ ΣAᵀ(v ∘ ℓ‴), where v is the `variance` of each η.

        `shift` is the second term, if the caller has it already. The expansion overshoots without bound where the data
        leave η free on one side, as for a level with only zeros. No unimodal distribution has its mean much more than
        one sd from its mode, so each observation's share is damped to make the shift in its η level off there.
        """
        factor = self.mode.factor
        logdet_slope = variance * self.mode.derivatives[2] / 2
        shift = factor.solve(self.At @ logdet_slope) if shift is None else shift
        squared_sds = (self.A @ shift) ** 2 / (MOST_SHIFT**2 * np.maximum(variance, 1e-300))
        return self.mode.x + factor.solve(self.At @ (logdet_slope / (1 + squared_sds**2) ** 0.25))

    def _sensitivities(self, part: LikelihoodBlock) -> Floats:
        """How ℓ, ℓ′ and the ℓ″ that H holds change with each of a family's hyperparameters, at the mode."""
        changes = part.likelihood.sensitivities(part.y, self.mode.eta[part.rows], self.h[part.slots], part.columns)
        exact = self.mode.exact
        if exact is not None and (floor := self.system.problem.floor(exact.derivatives)) is not None:
            changes[:, 2] = floor[1][part.rows] * changes[:, 1] + floor[2][part.rows] * changes[:, 2]
        return changes

    def point(self, *, information: bool = False) -> Point:
        """The moments of x, and the gradient of log p(θ, y) by θ. The constructor must have had ``gradient=True``."""
        problem, mode = self.system.problem, self.mode
        with np.errstate(all="ignore"):
            covariance, variance = self.covariances()
            # The derivative of -½ log|H| by η̂. The rest of log p(θ, y) is stationary at the mode, so only this term
            # feels x̂ move with θ. One solve turns it into `shift`, which serves every hyperparameter, and is also
            # the first-order difference between the mean and the mode.
            logdet_slope = variance * mode.derivatives[2] / 2
            true_factor = (mode.exact or mode).factor
            shift = np.zeros(problem.n) if problem.quadratic else true_factor.solve(self.At @ logdet_slope)
            partials = Partials(self, covariance, variance, logdet_slope, self._sensitivities)
            return Point(
                self.theta,
                # Brings log|H| up to date with Newton's last step.
                self.log_density + np.sum(logdet_slope * mode.lag),
                partials.gradient(shift),
                mode.x,
                mode.x if problem.quadratic else self.mean(variance, None if mode.exact else shift),
                covariance,
                None if problem.quadratic else true_factor.solve(partials.pulls()),
                partials.information() if information else None,
            )
