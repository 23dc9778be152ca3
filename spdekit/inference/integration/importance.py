"""Adaptive importance sampling of θ, for a posterior that is far from normal in too many dimensions for a grid."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaincinv, gammaln, logsumexp, ndtr, softmax

from spdekit.common.arrays import Floats
from spdekit.inference.integration import transport
from spdekit.inference.integration.designs import EvaluatedPoints, build
from spdekit.inference.integration.quasi_random import normal_points
from spdekit.inference.integration.shares import Share

DF = 6  # of the Student t proposals, whose tails must be heavier than the posterior's
SHARES = (0.2, 0.3, 0.5)  # of the points, in each round


def _log_student(z: Floats, centre: Floats, root: Floats) -> Floats:
    """The log density at each row of z of a multivariate t, whose scale matrix has the Cholesky factor `root`."""
    d, squares = len(centre), (np.linalg.solve(root, (z - centre).T) ** 2).sum(axis=0)
    constant = gammaln((DF + d) / 2) - gammaln(DF / 2) - d / 2 * np.log(DF * np.pi) - np.log(np.diag(root)).sum()
    return constant - (DF + d) / 2 * np.log1p(squares / DF)


def sample(share: Share, composite: EvaluatedPoints, root: Floats, count: int) -> EvaluatedPoints:
    """Evaluate `count` points, drawn in rounds from Student t proposals, and weight them as a design.

    The first proposal has the mean and covariance that the `composite` design suggests, and each later one those of the
    points so far. Every point is weighted against the mixture of all proposals, which keeps the weights from being
    extreme where one proposal was too narrow. The result counts as complete if its effective sample size exceeds 50.
    """
    peak, d = composite.points[0], len(root)
    # One point of each ± pair. Its last coordinate gives the chi-squared variable that turns a normal into a t.
    normal = normal_points(2 * count, d + 1)[::2]
    standard = normal[:, :d] / np.sqrt(gammaincinv(DF / 2, ndtr(normal[:, d:])) / (DF / 2))
    z, log_weights = transport.draws(composite)
    points, sites = [peak], [np.zeros(d)]
    proposals: list[tuple[int, Floats, Floats]] = []
    for batch in np.split(standard, (count * np.cumsum(SHARES[:-1])).astype(int)):
        weights = softmax(0.7 * log_weights if proposals else log_weights)  # tempered, so that no one point decides
        centre = weights @ z
        shape = np.linalg.cholesky((z - centre).T @ (weights[:, None] * (z - centre)) + 0.05 * np.eye(d))
        proposals.append((len(batch), centre, shape))
        tried = centre + batch @ shape.T
        found = share.many([(theta, peak.start(theta)) for theta in peak.theta + tried @ root])
        sites += [site for site, point in zip(tried, found, strict=True) if point is not None]
        points += [point for point in found if point is not None]
        z = np.array(sites)
        log_volumes = -logsumexp([np.log(size) + _log_student(z, mean, L) for size, mean, L in proposals], axis=0)
        log_weights = np.array([point.log_density for point in points]) - peak.log_density + log_volumes
    effective = 1 / (softmax(log_weights) ** 2).sum()
    return build(points, z, root, log_volumes, composite.spacing, bool(effective > 50))
