"""Corrects the slope of the Laplace approximation to log p(θ | y), by expectation propagation (EP) at its mode.

With binary data or small counts the Laplace approximation overstates ranges and understates sds, by up to a third of a
posterior sd. That error is smooth in θ, so its gradient at one point removes most of it. EP gives that gradient far
more accurately, for a few more factorisations.

Both methods replace each log likelihood by a quadratic in η, which EP calls a site. Laplace matches the derivatives at
the mode. EP adjusts each site until η has the mean and variance that it would have with that one true likelihood put
back.
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from spdekit.common.arrays import Floats
from spdekit.errors import FitError, NotPositiveDefiniteError
from spdekit.inference.laplace import Laplace, Point
from spdekit.inference.system import System

MAX_SWEEPS = 12
DAMPING = 0.85  # the share of each update that is made; all sites move at once, and could overshoot together
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(11)


class _Sites:
    """The sites νu - τu²/2, where u is η less its value at the mode, and the Gaussian posterior of x that they give.

    They start as the quadratics of the Laplace approximation.
    """

    def __init__(self, laplace: Laplace, peak: Point, threads: int) -> None:
        self._laplace, self._system, self._problem = laplace, laplace.system, laplace.system.problem
        self._A, self._threads, self._origin = laplace.newton.A, threads, laplace.mode.eta
        self._tau, self._nu = laplace.mode.W, laplace.mode.derivatives[0]
        self._set(laplace.mode.x, peak.covariance)

    def _set(self, x: Floats, covariance: Floats) -> None:
        """Adopt the Gaussian with mean x and this covariance, and find each η's distribution under its true likelihood.

        That distribution is held as Gauss-Hermite nodes on the Gaussian marginal of η, weighted by the ratio of the
        true likelihood to the site.
        """
        self._x, self._covariance = x, covariance
        self._mean = self._A @ x + self._problem.offset - self._origin
        self._variance = np.maximum(self._system.sandwich.diagonal(self._A.data, covariance, self._A.data), 1e-200)
        self._nodes = self._mean + np.sqrt(self._variance) * _NODES[:, None]
        exact = np.array([self._problem.log_likelihoods(self._origin + row, self._laplace.h) for row in self._nodes])
        excess = exact - self._nodes * (self._nu - self._tau * self._nodes / 2)
        self._weights = softmax(excess + np.log(_WEIGHTS)[:, None], axis=0)

    def sweep(self) -> None:
        """Move every site towards matching the mean and variance under its true likelihood."""
        # Those two moments, relative to the current marginal: the shift in sds, and the ratio of the variances.
        shift = _NODES @ self._weights
        ratio = np.clip(_NODES**2 @ self._weights - shift**2, 0.3, 3)
        change = DAMPING * (1 / ratio - 1) / self._variance
        self._tau = self._tau + change
        self._nu = self._nu + change * self._mean + DAMPING * shift / ratio / np.sqrt(self._variance)
        factor = self._system.factorise(self._laplace.q, self._A.data, self._tau, self._threads)
        x = factor.solve(self._A.T @ (self._nu + self._tau * (self._origin - self._problem.offset)))
        self._set(x + factor.reach(self._problem.constraints.e), factor.inverse())

    def gradient(self) -> Floats:
        """The gradient of log p(y | θ) by h, as the posterior mean of the gradient of log p(x, y | θ)."""
        laplace, problem, result = self._laplace, self._problem, np.zeros(len(self._laplace.h))
        for block, state, positions in zip(problem.blocks, laplace.states, self._system.positions, strict=True):
            if laplace.varies(block.slots):
                x, pattern = self._x[block.columns], block.field.pattern
                moments = self._covariance[positions] + x[pattern.indices] * x[pattern.columns]
                result[block.slots] += (state.d_logdet - pattern.inner(state.d_values, moments)) / 2
        for part in problem.likelihoods:
            for row, weights in zip(self._nodes, self._weights, strict=True) if laplace.varies(part.slots) else ():
                eta = (self._origin + row)[part.rows]
                scores = part.likelihood.sensitivities(part.y, eta, laplace.h[part.slots], part.columns)[:, 0]
                result[part.slots] += scores @ weights[part.rows]
        for slot, dA in problem.design_derivatives(laplace.h):
            crossed = self._system.sandwich.diagonal(self._A.data, self._covariance, dA.data)
            result[slot] += (self._nu - self._tau * self._mean) @ (dA @ self._x) - self._tau @ crossed
        return result


def correction(system: System, peak: Point, root: Floats, threads: int) -> Floats:
    """What to add to the gradient of the log density by z, where θ = mode + root z.

    It is zero for Gaussian data, which need no correction. It is also zero where EP is not reliable: for heavy-tailed
    families, and when the sweeps fail or do not settle.
    """
    problem, none = system.problem, np.zeros(len(root))
    if problem.quadratic or any(part.likelihood.heavy_tailed for part in problem.likelihoods):
        return none
    hyper, previous = problem.hyper, none
    # EP's gradient of log p(y | θ), plus this, is how far its gradient of log p(θ, y) exceeds Laplace's.
    baseline = hyper.log_prior(peak.theta)[1] - peak.gradient
    try:
        with np.errstate(all="ignore"):
            sites = _Sites(Laplace(system, peak.theta, peak.mode, gradient=True, threads=threads), peak, threads)
            for sweep in range(MAX_SWEEPS):
                sites.sweep()
                slope = root @ (sites.gradient()[hyper.free] * hyper.slopes(peak.theta) + baseline)
                if sweep and np.linalg.norm(slope - previous) < 0.02:
                    return slope
                previous = slope
    except (FitError, NotPositiveDefiniteError):
        pass
    return none


def tilt(slope: Floats, z: Floats) -> Floats:
    """What to add to the log density at each row of z, given the `slope` from `correction`.

    Near the mode this is z·slope, with the slope limited to length 1 so that the posterior moves by at most one sd and
    stays among the evaluated points. It levels off in the tails, of which a slope at the mode says little.
    """
    size = float(np.linalg.norm(slope))
    return 3 * min(size, 1.0) * np.tanh(z @ slope / (3 * size)) if size else np.zeros(len(z))
