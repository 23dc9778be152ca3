"""Adaptive importance sampling of θ, for a posterior that is far from normal in too many dimensions for a grid.

Such a posterior has a core and long arms, as where an sd vanishes and leaves its range free. So the proposal is a
mixture of Student t densities, each fitted to one cluster of the points so far.
"""

from __future__ import annotations

from dataclasses import dataclass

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
FLATTENING = 0.55  # the proposal follows this power of the posterior, so that the ends of intervals get more points
MOST_CLUSTERS = 6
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


def _proposal(z: Floats, log_weights: Floats, count: int) -> list[_Student]:
    """A mixture that follows the weighted points z, and gives about `count` new ones.

    No point may hold so much weight that the mixture collapses on it, so the greatest weights are cut down.
    """
    d = z.shape[1]
    weights = np.exp(np.minimum(log_weights - np.sort(log_weights)[-min(3 * d, len(z))], 0))
    weights /= weights.sum()
    centre, covariance = _moments(z, weights)
    covariance += 1e-3 * np.eye(d)
    # Clusters by k-means. Each starts at the point that is worst served by those before it.
    centres = centre[None]
    for _ in range(int(np.clip(_effective(weights) / (4 * d), 1, MOST_CLUSTERS)) - 1):
        centres = np.vstack([centres, z[np.argmax(weights * cdist(z, centres, "sqeuclidean").min(axis=1))]])
    for _ in range(10):
        nearest = cdist(z, centres).argmin(axis=1)
        members = [own for k in range(len(centres)) if (own := weights * (nearest == k)).sum() > 1e-3]
        centres = np.array([own @ z / own.sum() for own in members])
    mixture = [_Student(count // 6, centre, np.linalg.cholesky(1.3 * covariance))]
    for own in members:
        mean, spread = _moments(z, own)
        trust = _effective(own) / (_effective(own) + d)  # a few points cannot show a cluster's shape
        root = np.linalg.cholesky(trust * spread + (1 - trust) * covariance / 2 + 1e-3 * np.eye(d))
        mixture.append(_Student(int(np.ceil(own.sum() * count * 5 / 6)), mean, root))
    return mixture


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
    points, z, used = [peak], np.zeros((1, d)), []
    while True:
        used += mixture
        tried = np.array([one.centre + one.root @ next(standard) for one in mixture for _ in range(one.count)])
        starts = zip(peak.theta + tried @ root, cdist(tried, z).argmin(axis=1), strict=True)
        found = share.many([(theta, points[k].start(theta)) for theta, k in starts])
        z = np.vstack([z, tried[[point is not None for point in found]]])
        points += [point for point in found if point is not None]
        heights = np.array([point.log_density for point in points]) - peak.log_density
        log_volumes = -logsumexp([one.log_density(z) for one in used], axis=0)
        effective, left = _effective(softmax(heights + log_volumes)), budget - sum(one.count for one in used)
        if effective > ENOUGH or left < 10 * d:
            return build(points, z, root, log_volumes, composite.spacing, effective > FEWEST)
        mixture = _proposal(z, FLATTENING * heights + log_volumes, min(ROUND * d, left))
