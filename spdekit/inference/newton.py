"""The mode of the latent field at given hyperparameters, by a safeguarded Newton iteration."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats
from spdekit.errors import FitError, NotPositiveDefiniteError
from spdekit.inference.system import System
from spdekit.linalg.conditioning import Conditioned

TOLERANCE = 1e-5  # on the relative change that one more step would make to W
MAX_FACTORISATIONS = 60


@dataclass(frozen=True, eq=False)
class Mode:
    """The mode of p(x | θ, y), and the precision of the Gaussian approximation there.

    Attributes
    ----------
    x, eta : (n,), (m,)
    derivatives : (3, m)
        ℓ′, ℓ″ and ℓ‴ at the mode.
    factor, W
        The factorised H = Q + AᵀWA, and its W. To save a factorisation, they date from before the last, tiny step.
    lag : (m,) or 0
        That last step in η, with which log|H| can be corrected.
    exact : Mode or None
        Set where `Problem.floor` has replaced ℓ″. `derivatives`, `factor` and `W` then use the stand-in, and this is
        the same mode with the true ℓ″, which is what determines how x moves with θ.
    """

    x: Floats
    eta: Floats
    derivatives: Floats
    factor: Conditioned
    W: Floats
    lag: Floats | float = 0.0
    exact: Mode | None = None


class Newton:
    """Maximises Σ ℓᵢ(ηᵢ) - xᵀQx / 2 under the constraints, with Q held as `q` on the system's pattern."""

    def __init__(self, system: System, h: Floats, q: Floats, A: sp.csr_array, At: sp.csc_array, threads: int) -> None:
        self._system, self._problem, self._h, self._q, self._threads = system, system.problem, h, q, threads
        self.A, self.At = A, At

    def objective(self, x: Floats, eta: Floats) -> float:
        """log p(x | θ, y), up to a constant."""
        return self._problem.log_likelihoods(eta, self._h).sum() - self._system.penalty(self._q, x) / 2

    def solve(self, start: Floats | None) -> Mode:
        """The mode. `start` must satisfy the constraints; if the iteration fails from there, it starts afresh."""
        if self._problem.quadratic:
            return self._finish(*self._linearised(), 0.0)
        if start is not None:
            with suppress(FitError):
                return self._floored(self._iterate(start))
        return self._floored(self._iterate(self._linearised()[0]))

    def _floored(self, mode: Mode) -> Mode:
        """The mode with H factorised again for the stand-in of `Problem.floor`, if the model needs one."""
        floor = self._problem.floor(mode.derivatives)
        if floor is None:
            return mode
        (first, second, third), (floored, by_first, by_second) = mode.derivatives, floor
        factor = self._system.factorise(self._q, self.A.data, -floored, self._threads)
        derivatives = np.array([first, floored, by_first * second + by_second * third])
        return Mode(mode.x, mode.eta, derivatives, factor, -floored, exact=mode)

    def _linearised(self) -> tuple[Floats, Conditioned, Floats]:
        """x, the factor and W when each log likelihood is replaced by a quadratic around that observation's guess at η.

        This is the mode itself for Gaussian data, and a starting point otherwise.
        """
        problem = self._problem
        first, second, _ = problem.derivatives(problem.guess, self._h)
        W = np.abs(second)
        factor = self._system.factorise(self._q, self.A.data, W, self._threads)
        b = self.At @ (first + W * (problem.guess - problem.offset))
        return self._system.solve(factor, self._q, self.A, W, b), factor, W

    def _finish(self, x: Floats, factor: Conditioned, W: Floats, lag: Floats | float) -> Mode:
        eta = self.A @ x + self._problem.offset
        return Mode(x, eta, self._problem.derivatives(eta, self._h), factor, W, lag)

    def _iterate(self, x: Floats) -> Mode:
        """Newton steps from x. Each pass of the outer loop factorises H, and the inner loop reuses that factor."""
        eta = self.A @ x + self._problem.offset
        derivatives = self._problem.derivatives(eta, self._h)
        for _ in range(MAX_FACTORISATIONS):
            if not np.isfinite(derivatives).all():
                break
            factor, exact = self._curvature(derivatives)
            step, change, size = self._step(factor, x, derivatives)
            if exact and size < TOLERANCE:
                return self._finish(x + step, factor, -derivatives[1], change)
            # A solve costs far less than a factorisation, so keep the factor while it converges quickly.
            for _ in range(10):
                length = 1.0 if exact and size < 0.05 else self._backtrack(x, eta, step, change)
                x, eta, previous = x + length * step, eta + length * change, size
                derivatives = self._problem.derivatives(eta, self._h)
                if length < 1 or size < TOLERANCE or not np.isfinite(derivatives).all():
                    break
                step, change, size = self._step(factor, x, derivatives)
                if size > 0.6 * previous:
                    break
        raise FitError(
            "Newton's iteration for the latent field did not converge. With flat priors, the usual cause is a "
            "covariate that separates the response, or a level with only zeros. Give fixed= a Normal prior."
        )

    def _curvature(self, derivatives: Floats) -> tuple[Conditioned, bool]:
        """The factorised H, and whether it is the true one.

        A likelihood that is not log-concave can make H indefinite away from the mode. |W| then takes the place of W,
        which still gives a step uphill.
        """
        W = -derivatives[1]
        try:
            return self._system.factorise(self._q, self.A.data, W, self._threads), True
        except NotPositiveDefiniteError:
            if (W >= 0).all():
                raise
        return self._system.factorise(self._q, self.A.data, np.abs(W), self._threads), False

    def _step(self, factor: Conditioned, x: Floats, derivatives: Floats) -> tuple[Floats, Floats, float]:
        """The Newton step in x, the same step in η, and its size.

        The size is the largest relative change that the step would make to W. That measures how far the log likelihood
        is from quadratic over the step, and does not depend on the units of η.
        """
        step = factor.solve(self.At @ derivatives[0] - self._system.times(self._q, x))
        change = self.A @ step
        W = np.abs(derivatives[1])
        return step, change, np.max(np.abs(derivatives[2] * change) / (W + 0.01 * W.mean() + 1e-300))

    def _backtrack(self, x: Floats, eta: Floats, step: Floats, change: Floats) -> float:
        """The first of the step lengths 1, ½, ¼, ... that does not lower the objective by more than rounding."""
        before = self.objective(x, eta)
        for length in 0.5 ** np.arange(50):
            if self.objective(x + length * step, eta + length * change) >= before - 1e-12 * abs(before):
                return length
        raise FitError("Newton's iteration for the latent field found no step uphill.")
