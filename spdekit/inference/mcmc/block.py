"""A sampler that moves the hyperparameters and the whole latent field together.

Given x, θ is known so closely that alternating between the two hardly moves. So write x = m(θ) + S(θ) z, where m and
SSᵀ are the mean and covariance of the Laplace approximation. The posterior of (θ, z) is N(z; 0, I) times a weight that
is nearly the Laplace approximation to p(θ | y). A Metropolis step for θ with z held constant carries the field along,
and is accepted about as often however many unknowns there are. Elliptical slice steps, which need no new factorisation,
then update z. For Gaussian data the weight does not depend on z, so z is simply drawn afresh.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from spdekit.common.arrays import Floats
from spdekit.errors import FitError, NotPositiveDefiniteError
from spdekit.inference.approximation import Point
from spdekit.inference.integration.integral import Integral
from spdekit.inference.laplace import Laplace
from spdekit.inference.system import System

MOST_SLICES = 30  # slice steps for each proposal of θ


class _Whitening:
    """The map from z to x at one θ. `variance` is that of each η at the peak.

    For the chain to be valid the map must depend on θ alone, and not on the chain's history. So Newton's iteration
    always starts from what the peak predicts.
    """

    def __init__(self, system: System, peak: Point, variance: Floats, theta: Floats) -> None:
        self.theta, self._problem = theta, system.problem
        self._laplace = laplace = Laplace(system, theta, peak.predicted_mode(theta))
        mode, self._A = laplace.mode, laplace.A
        self.factor = mode.factor
        self.mean = laplace.mean(variance)
        self._eta = self._A @ self.mean + self._problem.offset
        self._W = mode.W
        self._Qm = system.times(laplace.q, self.mean)
        self._constant = laplace.normaliser - (mode.factor.logdet + system.penalty(laplace.q, self.mean)) / 2

    def images(self, z: Floats) -> Floats:
        """The image of each column of z, as a row: z, d = Sz, Ad and dᵀQm, end to end.

        All four are linear in z. A slice step takes linear combinations of two values of z, so it can combine their
        images and needs no further solve.
        """
        d = self.factor.spread(z)
        return np.vstack([z, d, self._A @ d, self._Qm @ d]).T.copy()

    def parts(self, image: Floats) -> tuple[Floats, Floats]:
        """The z and the x of an image."""
        size = self.factor.noise_size
        return image[:size], self.mean + image[size : size + len(self.mean)]

    def log_weight(self, tail: Floats) -> float:
        """log p(θ, x, y) - log N(x; m, SSᵀ). Only Ad and dᵀQm are read, so `tail` may be just the end of an image."""
        change = tail[-1 - len(self._eta) : -1]
        with np.errstate(all="ignore"):
            likelihood = self._problem.log_likelihoods(self._eta + change, self._laplace.h).sum()
        weight = self._constant + likelihood - tail[-1] + self._W @ change**2 / 2
        return weight if np.isfinite(weight) else -np.inf

    def slice(
        self, image: Floats, weight: float, other: Floats, rng: np.random.Generator
    ) -> tuple[Floats, float, float]:
        """One elliptical slice step towards another image (Murray, Adams and MacKay 2010). Also returns its angle."""
        level, angle = weight - rng.exponential(), rng.uniform(0, 2 * np.pi)
        low, high, tail = angle - 2 * np.pi, angle, slice(-1 - len(self._eta), None)
        while high - low > 1e-12:
            proposed = self.log_weight(np.cos(angle) * image[tail] + np.sin(angle) * other[tail])
            if proposed > level:
                return np.cos(angle) * image + np.sin(angle) * other, proposed, angle
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = rng.uniform(low, high)
        return image, weight, 0.0


class Proposal:
    """An independence proposal for θ: a mixture of normals around 400 draws from the Laplace posterior.

    A tenth of them are wide, to cover what that posterior misses. `root` is the Cholesky factor of its covariance.
    """

    def __init__(self, integral: Integral, rng: np.random.Generator) -> None:
        draws, weights, d = integral.draws, integral.draw_weights, len(integral.mode)
        centred = draws - weights @ draws
        self.root = np.linalg.cholesky(centred.T @ (weights[:, None] * centred))
        self._whiten = np.linalg.inv(self.root)
        self._centres = draws[rng.choice(len(draws), 400, p=weights)]
        self._widths = np.where(np.arange(400) < 40, 1.5, min(0.15 + 0.07 * d, 0.6))

    def draw(self, rng: np.random.Generator) -> Floats:
        k = rng.integers(len(self._centres))
        return self._centres[k] + self._widths[k] * self.root @ rng.standard_normal(len(self.root))

    def log_density(self, theta: Floats) -> float:
        squares = (((theta - self._centres) @ self._whiten.T) ** 2).sum(axis=1)
        return float(logsumexp(-squares / (2 * self._widths**2) - len(theta) * np.log(self._widths)))


def chain(
    system: System, peak: Point, integral: Integral, warmup: int, rng: np.random.Generator
) -> Iterator[tuple[Floats, Floats]]:
    """Yields (θ, x) without end. The sampler tunes itself during the first `warmup` of them."""
    problem, d = system.problem, len(peak.theta)
    data = problem.design(problem.hyper.natural(peak.theta)).data
    variance = system.sandwich.diagonal(data, peak.covariance, data)

    def whitening_at(theta: Floats) -> _Whitening | None:
        try:
            return _Whitening(system, peak, variance, theta)
        except (FitError, NotPositiveDefiniteError):
            return None

    proposal = Proposal(integral, rng)
    whitening = whitening_at(proposal.draw(rng)) or _Whitening(system, peak, variance, peak.theta)
    image = whitening.images(rng.standard_normal((whitening.factor.noise_size, 1)))[0]
    weight, step = whitening.log_weight(image), 0
    stride = 2.4 / np.sqrt(max(d, 1))  # of the random walk, in posterior sds
    slices = 8
    renewal = 0.5  # a running mean of the share of z's variance that one slice step replaces
    jump_rate = 0.5  # a running mean of the share of independence proposals that are accepted
    while True:
        step += 1
        # Some steps are a random walk, which escapes from places that the independence proposal seldom visits. Most
        # are, if that proposal is seldom accepted.
        walking = rng.uniform() < (0.25 if jump_rate > 0.4 else 0.7)
        theta = whitening.theta + stride * proposal.root @ rng.standard_normal(d) if walking else proposal.draw(rng)
        moved, accepted = whitening_at(theta) if d else None, False
        if moved is not None:
            carried = moved.images(whitening.parts(image)[0][:, None])[0]
            proposed = moved.log_weight(carried)
            hastings = 0.0 if walking else proposal.log_density(whitening.theta) - proposal.log_density(theta)
            if accepted := -rng.exponential() < proposed - weight + hastings:
                whitening, image, weight = moved, carried, proposed
        fresh = whitening.images(rng.standard_normal((whitening.factor.noise_size, 1 if problem.quadratic else slices)))
        if problem.quadratic:
            image, weight = fresh[0], whitening.log_weight(fresh[0])
        for other in () if problem.quadratic else fresh:
            image, weight, angle = whitening.slice(image, weight, other, rng)
            renewal += (np.sin(angle) ** 2 - renewal) / 100
        if step <= warmup:
            stride *= np.exp(walking * (accepted - 0.3) / np.sqrt(step))
            jump_rate += 0.0 if walking else (accepted - jump_rate) / 30
            slices = int(np.clip(2.5 / renewal, 2, MOST_SLICES))
        yield whitening.theta, whitening.parts(image)[1]
