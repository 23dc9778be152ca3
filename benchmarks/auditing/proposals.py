"""Mixtures of Student distributions, from which the reference draws the hyperparameters."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, gammaln, logsumexp, ndtri, softmax
from scipy.stats import qmc

DF = 5


def effective_size(weights):
    return weights.sum() ** 2 / (weights**2).sum()


@dataclass(frozen=True)
class Mixture:
    """Components with `shares` (k,), `centres` (k, d) and scale matrices `spreads` (k, d, d)."""

    shares: np.ndarray
    centres: np.ndarray
    spreads: np.ndarray

    @classmethod
    def blend(cls, *pairs):
        """From pairs of a share and a mixture."""
        shares = np.concatenate([share * one.shares for share, one in pairs])
        centres, spreads = (np.concatenate([getattr(one, name) for _, one in pairs]) for name in ("centres", "spreads"))
        return cls(shares / shares.sum(), centres, spreads)

    def widened(self, factor):
        return Mixture(self.shares, self.centres, self.spreads * factor**2)

    def terms(self, points):
        """The log of each component's share times its density, and the squared distances, both of shape (k, N)."""
        d, roots = points.shape[1], np.linalg.cholesky(self.spreads)
        squares = (((points - self.centres[:, None]) @ np.linalg.inv(roots).swapaxes(1, 2)) ** 2).sum(axis=2)
        constant = gammaln((DF + d) / 2) - gammaln(DF / 2) - d / 2 * np.log(DF * np.pi)
        heights = constant + np.log(self.shares) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        return heights[:, None] - (DF + d) / 2 * np.log1p(squares / DF), squares

    def log_density(self, points):
        return logsumexp(self.terms(points)[0], axis=0)

    def draw(self, count, rng):
        """Scrambled Sobol points, of which `count` should be a power of two."""
        u = qmc.Sobol(self.centres.shape[1] + 2, seed=rng).random(count).clip(1e-12, 1 - 1e-12)
        which = np.searchsorted(np.cumsum(self.shares)[:-1], u[:, 0])
        z = ndtri(u[:, 2:]) * np.sqrt(DF / chdtri(DF, u[:, 1:2]))
        return self.centres[which] + np.einsum("nij,nj->ni", np.linalg.cholesky(self.spreads)[which], z)


def fitted(points, log_weights, rng):
    """A mixture fitted to weighted points by EM. Weights that a few points dominate are flattened first."""
    d, power = points.shape[1], 1.0
    while effective_size(weights := softmax(power * log_weights)) < 10 + 5 * d and power > 1e-3:
        power *= 0.8
    points, weights, size = points[weights > 1e-7], weights[weights > 1e-7], effective_size(weights)
    k = int(np.clip(size / (10 + 5 * d), 1, 2 + 2 * d))
    whole = np.atleast_2d(np.cov(points.T, aweights=weights, bias=True)) + 1e-14 * np.eye(d)
    centres = points[rng.choice(len(points), k, replace=False, p=weights / weights.sum())]
    mixture = Mixture(np.full(k, 1 / k), centres, np.tile(whole, (k, 1, 1)))
    for _ in range(25):
        terms, squares = mixture.terms(points)
        owned = softmax(terms, axis=0) * weights + 1e-300
        pull, shares = owned * (DF + d) / (DF + squares), owned.sum(axis=1)
        centres = pull @ points / pull.sum(axis=1)[:, None]
        gaps = points - centres[:, None]
        scatter = (gaps * pull[:, :, None]).swapaxes(1, 2) @ gaps
        # A few imaginary points keep a component from collapsing onto one heavy point.
        imaginary = (2 + d) / size
        spreads = (scatter + imaginary * (0.5 * scatter.sum(axis=0) + 0.02 * whole)) / (shares + imaginary)[
            :, None, None
        ]
        mixture = Mixture(shares / shares.sum(), centres, spreads)
    return mixture
