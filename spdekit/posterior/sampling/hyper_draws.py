"""Draws of the hyperparameters to go with draws of the latent field.

A latent field can be drawn only at one of the few integration points, but users expect continuous draws of θ. So each
field is paired with a nearby one of the integral's many weighted draws, in a way that keeps the marginals of both.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from spdekit.common.arrays import Floats, Ints
from spdekit.inference.integration.integral import Integral
from spdekit.posterior.marginal import SCORES, smooth_quantiles

BLUR = 0.25  # the entropy's weight, in squared standard deviations of θ


def _plan(integral: Integral) -> Floats:
    """The joint distribution (S, K) of a draw and a point that keeps both sets of weights and pairs near with near.

    This is optimal transport with an entropy penalty, by Sinkhorn's iteration. Taking the nearest point instead would
    change the points' weights, and with them the marginals of the latent field.
    """
    weights = integral.draw_weights
    centre = weights @ integral.draws
    centred = integral.draws - centre
    root = np.linalg.cholesky(centred.T @ (weights[:, None] * centred) + 1e-12 * np.eye(len(centre)))
    draws, points = (np.linalg.solve(root, (theta - centre).T).T for theta in (integral.draws, integral.thetas))
    cost = (points**2).sum(axis=1) - 2 * draws @ points.T
    cost -= cost.min(axis=1, keepdims=True)
    kernel = np.exp(-np.minimum((cost - cost.min(axis=0)) / BLUR, 200))
    scaling = np.ones(len(points))
    for _ in range(2000):
        rows = weights / (kernel @ scaling)
        reached = rows @ kernel
        gap, scaling = np.abs(reached * scaling - integral.weights).sum(), integral.weights / reached
        if gap < 1e-3:
            break
    return rows[:, None] * kernel * scaling


def draw_thetas(integral: Integral, points: Ints, rng: np.random.Generator) -> Floats:
    """θ, of shape (len(points), d), given points that were drawn by their weights. It has the reported marginals."""
    thetas = np.empty((len(points), len(integral.mode)))
    if not thetas.size:
        return thetas
    plan, chosen, weights = _plan(integral), np.empty(len(points), dtype=np.int64), integral.draw_weights
    for k in np.unique(points):
        own = np.flatnonzero(points == k)
        chosen[own] = rng.choice(len(plan), len(own), p=plan[:, k] / plan[:, k].sum())
    for theta, values in zip(thetas.T, integral.draws.T, strict=True):
        # Spreading each weighted draw over its own share of the probability makes the distribution continuous.
        order, below = np.argsort(values), np.empty(len(values))
        below[order] = np.cumsum(weights[order]) - weights[order]
        ranks = np.clip(below[chosen] + weights[chosen] * rng.uniform(size=len(chosen)), 0, 1)
        theta[:] = np.interp(ndtri(ranks), SCORES, smooth_quantiles(values, weights))
    return thetas
