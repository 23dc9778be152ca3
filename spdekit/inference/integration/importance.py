"""Adaptive importance sampling of θ, for a posterior that is far from normal in too many dimensions for a grid.

Such a posterior has a core and long arms, as where an sd vanishes and leaves its range free. So the proposal is a
mixture of Student t densities, one for the whole, and one for either tail of each hyperparameter.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaincinv, gammaln, logsumexp, ndtr, softmax

from spdekit.common.arrays import Floats
from spdekit.inference.integration import transport
from spdekit.inference.integration.designs import EvaluatedPoints, build
from spdekit.inference.integration.quasi_random import normal_points
from spdekit.inference.integration.shares import Share

DF = 5  # of the Student t densities, whose tails must be heavier than the posterior's
ROUND = 40  # points in each round, for each dimension
FLATTENING = 0.7  # the proposal follows this power of the posterior, so that the ends of intervals get more points
CORE = 0.4  # the share of the points that are drawn for the posterior as a whole
TAIL = 0.08  # the share of the flattened posterior that an arm is fitted to
ENOUGH, FEWEST = 400, 50  # effective points at which to stop, and below which the result cannot be trusted


@dataclass(frozen=True, eq=False)
class _Student:
    """A multivariate t whose scale matrix has the Cholesky factor `root`, and how many points it is to give."""

    count: int
    centre: Floats
    root: Floats

    def log_density(self, z: Floats) -> Floats:
        """Times `count`, at each row of z."""
        d, squares = len(self.centre), (np.linalg.solve(self.root, (z - self.centre).T) ** 2).sum(axis=0)
        constant = gammaln((DF + d) / 2) - gammaln(DF / 2) - d / 2 * np.log(DF * np.pi)
        return np.log(self.count) + constant - np.log(np.diag(self.root)).sum() - (DF + d) / 2 * np.log1p(squares / DF)


def _effective(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())


def _moments(z: Floats, weights: Floats) -> tuple[Floats, Floats]:
    centre = weights @ z / weights.sum()
    return centre, (z - centre).T @ (weights[:, None] * (z - centre)) / weights.sum()


def _proposal(z: Floats, log_weights: Floats, root: Floats, count: int) -> list[_Student]:
    """A mixture that follows the weighted points z, and gives about `count` new ones.

    No point may hold so much weight that the mixture collapses on it, so the greatest weights are cut down.
    """
    d = z.shape[1]
    weights = np.exp(np.minimum(log_weights - np.sort(log_weights)[-min(3 * d, len(z))], 0))
    centre, covariance = _moments(z, weights)
    covariance += 1e-3 * np.eye(d)
    mixture = [_Student(int(CORE * count), centre, np.linalg.cholesky(0.7 * covariance))]
    for values in np.vstack([root @ z.T, -root @ z.T]):
        in_tail = weights * (values >= np.quantile(values, 1 - TAIL, weights=weights, method="inverted_cdf"))
        mean, spread = _moments(z, in_tail)
        trust = _effective(in_tail) / (_effective(in_tail) + d / 2)  # a few points cannot show an arm's shape
        outwards = np.outer(mean - centre, mean - centre) / 8  # the arm may go on beyond the points so far
        shape = np.linalg.cholesky(trust * spread + (1 - trust) * covariance / 2 + outwards)
        mixture.append(_Student(int(np.ceil((1 - CORE) * count / (2 * d))), mean, shape))
    return mixture


def _missed(design: EvaluatedPoints, failed: Floats, used: list[_Student]) -> float:
    """About the share of the mass that belongs to the points that could not be computed, going by their neighbours.

    Most lie far out, where the proposal is so thin that a guess at the height would give them any weight at all. So
    none is given more than its neighbour has.
    """
    near = cdist(failed, design.z).argmin(axis=1)
    heights = design.heights[near] + np.minimum(((failed - design.z[near]) * design.slopes[near]).sum(axis=1), 0)
    log_weights = heights - logsumexp([one.log_density(failed) for one in used], axis=0)
    log_weights = np.minimum(log_weights, design.log_weights[near])
    return float(np.exp(log_weights - logsumexp(design.log_weights)).sum())


def sample(share: Share, composite: EvaluatedPoints, root: Floats, budget: int) -> EvaluatedPoints:
    """Evaluate points in rounds until there are enough, or about `budget`, and weight them as a design.

    The first proposal follows what the `composite` design suggests. Every point is weighted against the mixture of all
    proposals, which keeps the weights from being extreme where one proposal was too narrow.
    """
    peak, d = composite.points[0], len(root)
    # One point of each ± pair. Its last coordinate gives the chi-squared variable that turns a normal into a t.
    normal = normal_points(2 * (budget + 2 * ROUND * d), d + 1)[::2]
    standard = iter(normal[:, :d] / np.sqrt(gammaincinv(DF / 2, ndtr(normal[:, d:])) / (DF / 2)))
    centre, covariance = _moments((drawn := transport.draws(composite))[0], softmax(drawn[1]))
    mixture = [_Student(min(ROUND * d, budget // 3), centre, np.linalg.cholesky(1.5 * covariance + 0.05 * np.eye(d)))]
    points, z, failed, used = [peak], np.zeros((1, d)), np.empty((0, d)), []
    while True:
        used += mixture
        tried = np.array([one.centre + one.root @ next(standard) for one in mixture for _ in range(one.count)])
        starts = zip(peak.theta + tried @ root, cdist(tried, z).argmin(axis=1), strict=True)
        found = share.many([(theta, points[k].start(theta)) for theta, k in starts])
        worked = np.array([point is not None for point in found])
        z, failed = np.vstack([z, tried[worked]]), np.vstack([failed, tried[~worked]])
        points += [point for point in found if point is not None]
        heights = np.array([point.log_density for point in points]) - peak.log_density
        log_volumes = -logsumexp([one.log_density(z) for one in used], axis=0)
        effective, left = _effective(softmax(heights + log_volumes)), budget - sum(one.count for one in used)
        if effective > ENOUGH or left < 10 * d:
            design = build(points, z, root, log_volumes, composite.spacing, 1.0)
            return replace(design, missed=_missed(design, failed, used)) if effective > FEWEST else design
        mixture = _proposal(z, FLATTENING * heights + log_volumes, root, min(ROUND * d, left))
