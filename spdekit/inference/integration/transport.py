"""The log density around a composite design, modelled as -|T(z)|²/2 for a nearly quadratic map T.

A normal posterior has T(z) = z. A cubic polynomial would fit the same few points, but it rises without bound beyond
them. A negative sum of squares cannot, and it follows the skewed, gently curved ridges that posteriors of range and
sigma have.
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from spdekit.common.arrays import Floats
from spdekit.inference.integration.designs import EvaluatedPoints
from spdekit.inference.integration.quasi_random import normal_points

REACH = 8.0  # beyond this distance the quadratic part of T grows only linearly


def _features(z: Floats) -> Floats:
    """z and the damped products of its components in pairs. Above 12 dimensions, only the squares are taken."""
    d = z.shape[-1]
    first, second = np.triu_indices(d) if d <= 12 else np.diag_indices(d)
    damping = 1 / np.sqrt(1 + (z**2).sum(axis=-1, keepdims=True) / REACH**2)
    return np.concatenate([z, damping * z[..., first] * z[..., second]], axis=-1)


def _fit(design: EvaluatedPoints) -> Floats:
    """The coefficients P of T(z) = z + features(z) P, fitted to the design's heights and slopes.

    Gauss-Newton steps with a line search minimise the weighted misfit. A ridge draws P towards zero, most strongly in
    the linear terms, which the curvature at the mode has already settled.
    """
    z, heights, slopes = design.z[1:], design.heights[1:], design.slopes[1:]
    K, d = z.shape
    features, nudges = _features(z), 1e-5 * np.eye(d)
    feature_slopes = (_features(z[:, None] + nudges) - _features(z[:, None] - nudges)) / 2e-5
    # Points far down a cliff count less, and values count twice as much as gradients.
    weights = np.outer(np.minimum(1, (d + 6) / 2 / np.maximum(-heights, 0.1)) ** 1.5, [2, *[1] * d]).ravel()
    targets = np.column_stack([heights, slopes]).ravel()
    ridge = np.where(np.arange(features.shape[1] * d) < d * d, 9.0, 1.0)

    def residuals(P: Floats) -> tuple[Floats, Floats, Floats, float]:
        """T and its Jacobian at the points, the weighted residuals, and the penalised sum of their squares."""
        T, dT = z + features @ P, np.eye(d) + feature_slopes @ P
        misfit = weights * (targets + np.column_stack([(T**2).sum(axis=1) / 2, (dT * T[:, None]).sum(axis=2)]).ravel())
        return T, dT, misfit, misfit @ misfit + ridge @ P.ravel() ** 2

    P = np.zeros((features.shape[1], d))
    T, dT, misfit, cost = residuals(P)
    for _ in range(15):
        of_heights = features[:, None, :, None] * T[:, None, None]
        of_slopes = features[:, None, :, None] * dT[:, :, None] + feature_slopes[..., None] * T[:, None, None]
        J = weights[:, None] * np.concatenate([of_heights, of_slopes], axis=1).reshape(K * (d + 1), P.size)
        step = np.linalg.solve(J.T @ J + np.diag(ridge), J.T @ misfit + ridge * P.ravel()).reshape(P.shape)
        length = min((1, 0.5, 0.2, 0), key=lambda fraction: residuals(P - fraction * step)[3])
        P, before = P - length * step, cost
        T, dT, misfit, cost = residuals(P)
        if cost > (1 - 1e-3) * before:
            break
    return P


def _heights(z: Floats, P: Floats, radius: float) -> Floats:
    """The modelled log density at each row of z, less that at the mode.

    Beyond the design's `radius`, T may turn back towards zero and so make a false mode. There the log density is made
    to fall at least linearly along every ray from the mode.
    """
    heights, lengths = -((z + _features(z) @ P) ** 2).sum(axis=1) / 2, np.linalg.norm(z, axis=1)
    for inner in (radius, 1.5 * radius):
        far = lengths > inner
        fraction = inner / lengths[far]
        nearer = z[far] * fraction[:, None]
        heights[far] = np.minimum(heights[far], -((nearer + _features(nearer) @ P) ** 2).sum(axis=1) / 2 / fraction)
    return heights


def long_tails(design: EvaluatedPoints) -> Floats:
    """Up to two values of z, as rows, where the model has a much longer tail than a normal and no point confirms it.

    The caller evaluates them, so that the tail rests on the posterior itself and not on extrapolation.
    """
    P, d = _fit(design), design.z.shape[1]
    directions = normal_points(200 * d, d)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    normal_reach = design.spacing + 0.7
    # Along each direction, find how far out the density falls as much as a normal's does at `normal_reach`.
    reach = np.full(len(directions), normal_reach)
    for _ in range(6):
        fall = -_heights(reach[:, None] * directions, P, design.spacing)
        reach = np.minimum(reach * (normal_reach**2 / 2 / np.maximum(fall, 1)) ** 0.6, 2 * normal_reach)
    # Pass over the directions in which an earlier probe lies.
    probed = design.z[np.linalg.norm(design.z, axis=1) > normal_reach]
    reach[(directions @ probed.T > 0.85 * np.linalg.norm(probed, axis=1)).any(axis=1)] = 0
    tails: list[Floats] = []
    while len(tails) < 2 and reach.max() > 1.15 * normal_reach:
        longest = np.argmax(reach)
        tails.append(reach[longest] * directions[longest])
        reach[directions @ directions[longest] > 0.6] = 0
    return np.reshape(tails, (-1, d))


def draws(design: EvaluatedPoints) -> tuple[Floats, Floats]:
    """Importance draws of z, and log weights that sum to the density's integral."""
    P, d = _fit(design), design.z.shape[1]
    normal = normal_points(2048 * min(d + 1, 8), d)
    log_proposal = np.log(len(normal)) - ((normal**2).sum(axis=1) + d * np.log(2 * np.pi)) / 2
    # The proposal is a widened normal: first the standard one, and then one with the moments that this gave.
    centre, root, widening = np.zeros(d), np.eye(d), 1.1 + 0.6 / np.sqrt(d)
    for _ in range(2):
        z = centre + widening * normal @ root.T
        log_weights = _heights(z, P, design.spacing) - log_proposal + np.log(widening * np.diag(root)).sum()
        weights = softmax(log_weights)
        centre = weights @ z
        root = np.linalg.cholesky((z - centre).T @ (weights[:, None] * (z - centre)))
    return z, log_weights
