"""A Gaussian approximation to p(x | θ, y) at one θ, and what is kept of it.

There are two ways to find one, `laplace` and `ep`. Both replace each log likelihood by a quadratic in η, called a site,
which makes the posterior of x Gaussian. They differ in how they choose the sites. `problem` defines the notation.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import FitError, NotPositiveDefiniteError
from spdekit.inference.newton import Mode
from spdekit.inference.system import System
from spdekit.latent.precision.gmrf import State

MAX_CONDITION = 3e12  # of Σᵢᵢ Qᵢᵢ, a cheap lower bound on the condition number of H


@dataclass(frozen=True, eq=False)
class Sites:
    """Stand-ins for the m log likelihoods, each given by its first three `derivatives` (3, m) at `eta` (m,).

    The first two make the quadratic. The third says how the likelihood skews the posterior. `powers` (m,) are those
    with which expectation propagation is to refine them; None means 1.
    """

    eta: Floats
    derivatives: Floats
    powers: Floats | None = None


Start = Floats | Sites | None  # x for Newton's iteration, or sites for expectation propagation


@dataclass(frozen=True, eq=False)
class Point:
    """All that is kept of one value of θ.

    Attributes
    ----------
    log_density, gradient
        log p(θ, y) and its gradient.
    mode, mean : (n,)
        Of the latent field given θ. `mode` is that of the Gaussian approximation, so under EP it is the mean too.
    covariance : (nnz,)
        Its covariance on the system's pattern.
    slopes : (n, d) or None
        d mode / dθ, from which nearby points start their Newton iteration.
    information : (d, d) or None
        A cheap estimate of the negative Hessian of log p(θ, y); see `Partials.information`.
    sites : Sites or None
        Those that EP found. None for the Laplace approximation.
    strained : bool
        EP had trouble with observations that conflict; see `Propagation`.
    """

    theta: Floats
    log_density: float
    gradient: Floats
    mode: Floats
    mean: Floats
    covariance: Floats
    slopes: Floats | None = None
    information: Any = None
    sites: Sites | None = None
    strained: bool = False

    def predicted_mode(self, theta: Floats) -> Floats | None:
        """Where Newton's iteration should start at a nearby θ. None for Gaussian data, which need no iteration."""
        return None if self.slopes is None else self.mode + self.slopes @ (theta - self.theta)

    def start(self, theta: Floats) -> Start:
        """What a nearby θ starts from. That decides its method too, so it is approximated as this point was."""
        return self.sites or self.predicted_mode(theta)

    @property
    def cost(self) -> float:
        """That of a point like this one, as a multiple of `System.work`."""
        return 1.0 if self.sites is None else 4.0


class Approximation:
    """The prior at one θ, to which a subclass adds the `mode`.

    Raises `FitError` or `NotPositiveDefiniteError` at a θ where that cannot be computed.

    Attributes
    ----------
    h : array
        All hyperparameters, on their natural scales.
    states : list of State
        Each block of Q with its log determinant, and with their derivatives if `gradient` was asked for.
    q : (nnz,)
        The whole of Q, on the system's pattern.
    A : (m, n)
        The design matrix.
    log_prior
        log p(θ), its gradient and its Hessian.
    normaliser : float
        With Σ ℓᵢ(ηᵢ) - xᵀQx / 2 added, this is log p(θ, x, y) + (k/2) log 2π, where k is the number of free dimensions
        of x. That term is what integrating a Gaussian over x contributes, besides -½ log|H|.
    mode : Mode
        The centre of the Gaussian, its factorised precision H, and the derivatives of the sites there.
    """

    mode: Mode

    def __init__(self, system: System, theta: Floats, gradient: bool, threads: int) -> None:
        self.system, self.theta, self.threads, problem = system, theta, threads, system.problem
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
            self.A = problem.design(self.h)
            self.At = self.A.T
            self.log_prior = problem.hyper.log_prior(theta)
            # The number of directions in which the prior of x is flat, even under the constraints.
            n_flat = problem.n - len(problem.constraints) - sum(block.field.rank for block in problem.blocks)
            self.normaliser = self.log_prior[0] + (sum(s.logdet for s in self.states) + n_flat * np.log(2 * np.pi)) / 2

    def varies(self, slots: slice) -> bool:
        """Whether any of the hyperparameters in these slots is estimated."""
        return not self._free.isdisjoint(range(slots.start, slots.stop))

    def covariances(self) -> tuple[Floats, Floats]:
        """Σ on the system's pattern, and the variance of each η."""
        covariance, diagonal = self.mode.factor.inverse(), self.system.pattern.diagonal
        # Rounding can carry a large singular matrix past the test of its pivots, but not past this one.
        if np.max(covariance[diagonal] * self.q[diagonal]) > MAX_CONDITION:
            raise NotPositiveDefiniteError("The posterior precision is singular to working precision.")
        return covariance, self.system.sandwich.diagonal(self.A.data, covariance, self.A.data)


class FixedSites(Approximation):
    """The Gaussian that given sites make."""

    def __init__(self, system: System, theta: Floats, sites: Sites, *, threads: int = 1) -> None:
        super().__init__(system, theta, False, threads)
        self.mode = mode_under(self, sites)

    def point(self) -> Point:
        """The moments of x alone, with no density."""
        mode = self.mode
        sites = Sites(mode.eta, mode.derivatives)
        return Point(self.theta, np.nan, np.zeros_like(self.theta), mode.x, mode.x, self.covariances()[0], sites=sites)


def mode_under(prior: Approximation, sites: Sites) -> Mode:
    """The Gaussian posterior of x when the sites take the place of the likelihoods."""
    problem, (first, second, third) = prior.system.problem, sites.derivatives
    factor = prior.system.factorise(prior.q, prior.A.data, -second, prior.threads)
    b = prior.At @ (first - second * (sites.eta - problem.offset))
    x = prior.system.solve(factor, prior.q, prior.A, -second, b)
    eta = prior.A @ x + problem.offset
    return Mode(x, eta, np.array([first + second * (eta - sites.eta), second, third]), factor, -second)
