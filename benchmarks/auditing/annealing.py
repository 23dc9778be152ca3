"""An unbiased estimate of p(y | θ), with weighted draws of the latent field, for data that are not Gaussian.

Write x = centre + Sz, so that a Gaussian approximation is z ~ N(0, I), and let r(z) be the log of the true density over
that approximation. Particles start from the approximation and follow Hamiltonian dynamics while r is switched on. The
Gaussian part of the motion is an exact rotation of position and momentum, and r acts through kicks to the momentum.
Each move keeps volume, so the log weight is r at the end less the kinetic energy that the kicks added. That holds
whatever the approximation and the kicks are: a poor start, a long step or a clipped force adds variance, but no bias.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, expit, logit

import spdekit as sk
from spdekit.errors import NotPositiveDefiniteError

HARDEST_KICK = 15  # from one observation, per sd of its linear predictor
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


@dataclass(frozen=True)
class Schedule:
    """The number of steps, the angle of each rotation, and how many sweeps improve the Laplace approximation first."""

    steps: int
    angle: float
    sweeps: int = 0


def _score(family, y, eta, given):
    """The derivative of the log density by η. The beta family's further derivatives would take most of the time."""
    if isinstance(family, sk.families.Beta):
        a, b = given["precision"] * expit(eta), given["precision"] * expit(-eta)
        return a * b / (a + b) * (logit(y) - digamma(a) + digamma(b))
    return family.derivatives(y, eta, **given)[0]


class Whitened:
    """The posterior of the latent field at the θ of a `Laplace`. Arrays have a row for each particle."""

    def __init__(self, laplace, sweeps):
        system, A = laplace.system, laplace.A
        self.parts = [(part, part.given(laplace.h)) for part in system.problem.likelihoods]
        self.centre, self.W, factor = self._approximation(laplace, sweeps)
        self.S = factor.spread(np.eye(factor.noise_size))
        self.B, self.eta = A @ self.S, A @ self.centre + system.problem.offset
        self.limit = HARDEST_KICK / np.sqrt(np.einsum("ij,ij->i", self.B, self.B) + 1e-300)
        pull = system.times(laplace.q, self.centre)
        self.tilt = pull @ self.S
        self.constant = laplace.normaliser - (self.centre @ pull + factor.logdet) / 2
        # Kicks need few digits. The smallest entries are dropped, since subnormal numbers are slow.
        self.rough = np.where(np.abs(self.B) > 1e-20, self.B, 0).astype(np.float32)

    def _approximation(self, laplace, sweeps):
        """A centre, W, and the factorised Q + AᵀWA.

        A sweep is a damped Newton step in which each likelihood's slope and curvature are averaged over the present
        approximation. The steps lead to the variational Gaussian, which for heavy tails is far better than Laplace's.
        """
        system, A, W, factor = laplace.system, laplace.A, laplace.mode.W, laplace.mode.factor

        def variance():
            return np.maximum(system.sandwich.diagonal(A.data, factor.inverse(), A.data), 1e-300)

        centre = laplace.mean(variance())
        for _ in range(sweeps):
            sd = np.sqrt(variance())
            slopes = self._slopes(A @ centre + system.problem.offset + NODES[:, None] * sd)
            slopes = np.clip(slopes, -HARDEST_KICK / sd, HARDEST_KICK / sd)
            trial = 0.4 * W - 0.6 * (WEIGHTS * NODES) @ slopes / sd  # by Stein's identity
            try:
                W, factor = trial, system.factorise(laplace.q, A.data, trial, 1)
            except NotPositiveDefiniteError:
                break
            centre = centre + 0.6 * factor.solve(laplace.At @ (WEIGHTS @ slopes) - system.times(laplace.q, centre))
        return centre, W, factor

    def _slopes(self, eta):
        return np.hstack([_score(p.likelihood.family, p.y, eta[:, p.rows], given) for p, given in self.parts])

    def excess(self, z):
        """r(z), with the constant that makes the mean of exp(r) under N(0, I) equal to p(θ, y)."""
        change = z @ self.B.T
        eta = self.eta + change
        fit = sum(p.likelihood.log_density(p.y, eta[:, p.rows], **given).sum(axis=1) for p, given in self.parts)
        return self.constant + fit + change**2 @ self.W / 2 - z @ self.tilt

    def force(self, z):
        change = z.astype(np.float32) @ self.rough.T
        slopes = self._slopes(self.eta + change) + self.W * change
        return np.minimum(np.maximum(slopes, -self.limit), self.limit).astype(np.float32) @ self.rough - self.tilt

    def anneal(self, schedule, count, rng):
        """`count` draws of x in columns, and log weights whose exponentials have the mean p(θ, y)."""
        z, momentum = rng.standard_normal((2, count, len(self.tilt)))
        cos, sin, kept = np.cos(schedule.angle / 2), np.sin(schedule.angle / 2), np.exp(-0.7 * schedule.angle)
        energy = np.zeros(count)
        for time in (np.arange(schedule.steps) + 0.5) / schedule.steps:
            z, momentum = cos * z + sin * momentum, cos * momentum - sin * z
            kick = schedule.angle * time**2 * (3 - 2 * time) * self.force(z)
            energy += np.einsum("ij,ij->i", kick, momentum + kick / 2)
            momentum += kick
            z, momentum = cos * z + sin * momentum, cos * momentum - sin * z
            momentum = kept * momentum + np.sqrt(1 - kept**2) * rng.standard_normal(z.shape)
        log_weights = self.excess(z) - energy
        return self.centre[:, None] + self.S @ z.T, np.where(np.isfinite(log_weights), log_weights, -np.inf)
