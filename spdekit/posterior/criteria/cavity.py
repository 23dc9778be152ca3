"""The cavity of each fitted row: the distribution of its η given all the other rows, at each point in θ."""

from __future__ import annotations

import numpy as np

from spdekit.common.arrays import Bools
from spdekit.posterior.criteria.fitted import FittedRows
from spdekit.posterior.marginals.components import Components, bend_for
from spdekit.posterior.mixture import Posterior

# The share of η's precision that the other rows supply is computed by subtracting from 1. A smaller share than these
# is only rounding error (Gaussian data), or what an iteration left undone (other data).
LEAST_SHARE_EXACT, LEAST_SHARE_ITERATED = 1e-9, 5e-5
MOST_CORRECTION = 1.0  # of the cavity's mean, in its sds, before the expansion behind it is in doubt


def cavities(posterior: Posterior, rows: FittedRows) -> tuple[Components, Bools, Bools]:
    """Each row's marginal with its site divided out, and corrected for the skewness that the other rows bring.

    Also returned are the components in which the row supplies so much of η's precision that rounding leaves nothing of
    the rest, and the rows whose correction for a non-Gaussian likelihood is too large to be trusted.
    """
    first, second, third = rows.sites.derivatives
    variance, quadratic = rows.eta.sds**2, posterior.problem.quadratic
    least = LEAST_SHARE_EXACT if quadratic else LEAST_SHARE_ITERATED
    # 1 + variance × second is the share of η's precision that the prior and the other rows supply.
    lost = ~(1 + variance * second > least)
    share = np.where(lost, least, 1 + variance * second)
    sds = np.sqrt(variance / share)
    means = rows.sites.eta - sds**2 * first
    if quadratic:
        return Components(means, sds, rows.eta.bends, rows.eta.weights), lost, np.zeros(len(means), dtype=bool)
    # The first-order mean and third cumulant are sums over observations. Take out the row's own term; without the
    # row, its covariance with every other is larger by 1 / share.
    k = posterior.central
    cumulant = posterior.third_cumulant(posterior.problem.design(posterior.h[:, k], rows.A))
    others, scale = cumulant - third[:, k] * variance[:, k] ** 3, (share[:, k] * sds[:, k]) ** 3
    skewness = np.divide(others, scale, out=np.zeros(len(scale)), where=(scale > 1e-200) & (share[:, k] > 10 * least))
    if posterior.sites is None:  # EP's sites allow for the difference between the mean and the mode; Laplace's do not
        means += (rows.eta.means - rows.sites.eta - third * variance**2 / 2) / share
    # The other rows' modes also move, which changes their curvature, and their variances grow.
    half, pull = 0.9 * np.tanh(skewness / 0.9)[:, None] / 2, first * sds
    moved, widened = half * (pull**2 + 1 - share), np.exp(np.tanh(-half * pull))
    cavity = Components(means + sds * np.tanh(moved), sds * widened, bend_for(skewness), rows.eta.weights)
    return cavity, lost, np.abs(moved) @ cavity.weights > MOST_CORRECTION
