"""The weights of the few evaluated points over which the latent field is mixed."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import orth
from scipy.special import logsumexp, softmax

from spdekit.common.arrays import Floats
from spdekit.inference.optimiser import spread


def _moments(z: Floats, degree: int) -> Floats:
    """The monomials of z from the first degree up."""
    terms = [t for k in range(1, degree + 1) for t in combinations_with_replacement(range(z.shape[1]), k)]
    return np.column_stack([z[:, term].prod(axis=1) for term in terms])


def calibrated(log_weights: Floats, z: Floats, draws: Floats, draw_weights: Floats) -> Floats:
    """The weights of the points z, changed as little as possible to give the mean and covariance of the draws.

    A composite design's own weights suit a normal posterior, whereas the draws follow its skewness. The least change in
    relative entropy multiplies each weight by exp(features · tilt). The tilt minimises a convex cost, and a ridge
    keeps it finite where the few points cannot match every moment.
    """
    features = _moments(z, 2) - draw_weights @ _moments(draws, 2)
    features[:, : z.shape[1]] *= 3  # where not all can be matched, the mean comes first
    tilt, ridge = np.zeros(features.shape[1]), 0.02

    def cost(tilt: Floats) -> float:
        return logsumexp(log_weights + features @ tilt) + ridge / 2 * tilt @ tilt

    for _ in range(200):
        weights = softmax(log_weights + features @ tilt)
        gap = weights @ features
        covariance = (features - gap).T @ (weights[:, None] * (features - gap))
        step, before = np.linalg.solve(covariance + ridge * np.eye(len(tilt)), gap + ridge * tilt), cost(tilt)
        if (gain := step @ (gap + ridge * tilt)) < 1e-10:
            break
        lengths = (t for t in 0.5 ** np.arange(40) if cost(tilt - t * step) < before - t * gain / 4)
        tilt -= next(lengths, 0) * step
    return softmax(log_weights + features @ tilt)


def thinned(weights: Floats, z: Floats, spreads: Floats) -> Floats:
    """Weights that are zero at most of the points, yet have the same low moments.

    Every prediction pays for each point kept. Non-negative least squares on the equations for the moments gives a
    solution with no more positive weights than there are equations.

    The points at which the latent field is least certain make the tails of its marginals, so their weight is kept too.
    Each column of `spreads` measures that uncertainty in one way.
    """
    from scipy.optimize import nnls

    centred = z - weights @ z
    standard = centred @ spread(centred.T @ (weights[:, None] * centred) + 1e-6 * np.eye(z.shape[1]))
    degree = {1: 12, 2: 6, 3: 4}.get(z.shape[1], 3 if z.shape[1] < 7 else 2)
    # Bounded coordinates keep a long tail, where the latent field hardly changes, from taking all the points.
    features = np.column_stack([np.ones(len(z)), _moments(np.tanh(standard / 3), degree)])
    for values in spreads.T:
        cuts = np.quantile(values, [0.8, 0.93, 0.97, 0.99], weights=weights, method="inverted_cdf")
        features = np.column_stack([features, values[:, None] > cuts])
    root = np.sqrt(weights)
    basis = orth(root[:, None] * features, 1e-8)
    thinned = root * nnls(basis.T, basis.T @ root, maxiter=50 * len(z))[0]
    return thinned / thinned.sum()
