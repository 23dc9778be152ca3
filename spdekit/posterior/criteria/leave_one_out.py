"""Leave-one-out predictions without refitting.

At each point in θ, dividing a row's likelihood out of the marginal of its η leaves the cavity distribution
p(ηᵢ | y₋ᵢ, θ). It gives CPOᵢ(θ) = p(yᵢ | y₋ᵢ, θ), and p(θ | y₋ᵢ) ∝ p(θ | y) / CPOᵢ(θ) reweights the points.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from spdekit.common.arrays import Bools, Floats
from spdekit.posterior.criteria.fitted import FittedRows, fitted_index, fitted_rows
from spdekit.posterior.marginals.components import Components, bend_for
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.observations.densities import log_predictive, probability_below

# The share of η's precision that the other rows supply is computed by subtracting from 1. A smaller share than these
# is only rounding error (Gaussian data), or what Newton's iteration left undone (other data).
LEAST_SHARE_EXACT, LEAST_SHARE_ITERATED = 1e-9, 5e-5
LEAST_EFFICIENCY = 0.3  # of the reweighting; for a normal θ, a move of 1.1 sds
MOST_CORRECTION = 1.0  # of the cavity's mean, in its sds, before the expansion behind it is in doubt


def _cavity(posterior: Posterior, rows: FittedRows) -> tuple[Components, Bools, Bools]:
    """The distribution of each row's η given all the other rows.

    Also returned are the components in which the row supplies so much of η's precision that rounding leaves nothing of
    the rest, and the rows whose correction for a non-Gaussian likelihood is too large to be trusted.
    """
    first, second, third = rows.derivatives()
    variance, quadratic = rows.eta.sds**2, posterior.problem.quadratic
    least = LEAST_SHARE_EXACT if quadratic else LEAST_SHARE_ITERATED
    # 1 + variance × second is the share of η's precision that the prior and the other rows supply.
    lost = ~(1 + variance * second > least)
    share = np.where(lost, least, 1 + variance * second)
    sds = np.sqrt(variance / share)
    means = rows.modes - sds**2 * first
    if quadratic:
        return Components(means, sds, rows.eta.bends, rows.eta.weights), lost, np.zeros(len(means), dtype=bool)
    # The first-order mean and third cumulant are sums over observations. Take out the row's own term; without the
    # row, its covariance with every other is larger by 1 / share.
    k = posterior.central
    cumulant = posterior.third_cumulant(posterior.problem.design(posterior.h[:, k], rows.A))
    others, scale = cumulant - third[:, k] * variance[:, k] ** 3, (share[:, k] * sds[:, k]) ** 3
    skewness = np.divide(others, scale, out=np.zeros(len(scale)), where=(scale > 1e-200) & (share[:, k] > 10 * least))
    shift = (rows.eta.means - rows.modes - third * variance**2 / 2) / share
    # The other rows' modes also move, which changes their curvature, and their variances grow.
    half, pull = 0.9 * np.tanh(skewness / 0.9)[:, None] / 2, first * sds
    moved, widened = half * (pull**2 + 1 - share), np.exp(np.tanh(-half * pull))
    cavity = Components(means + shift + sds * np.tanh(moved), sds * widened, bend_for(skewness), rows.eta.weights)
    return cavity, lost, np.abs(moved) @ cavity.weights > MOST_CORRECTION


def _pit(rows: FittedRows, cavity: Components, weights: Floats, cpo: Floats) -> tuple[Floats, Floats]:
    """P(Y ≤ y) and P(Y < y)."""
    if not rows.observed.likelihood.defines("cdf"):
        return np.full(len(cpo), np.nan), np.full(len(cpo), np.nan)
    atoms = rows.observed.atoms()
    below = np.clip((weights * probability_below(rows.observed, cavity, atoms)).sum(axis=1), 0, 1)
    return np.minimum(below + np.where(atoms, cpo, 0), 1), below


def _table(posterior: Posterior, rows: FittedRows) -> pd.DataFrame:
    cavity, lost, strained = _cavity(posterior, rows)
    log_weights = np.log(posterior.weights) - log_predictive(rows.observed, cavity)
    log_cpo = -logsumexp(log_weights, axis=1)
    weights, cpo = np.exp(log_weights + log_cpo[:, None]), np.exp(log_cpo)
    mean = (weights * cavity.means).sum(axis=1)
    sd = np.sqrt((weights * ((cavity.means - mean[:, None]) ** 2 + cavity.sds**2)).sum(axis=1))
    pit, below = _pit(rows, cavity, weights, cpo)
    table = pd.DataFrame({"cpo": cpo, "log_cpo": log_cpo, "pit": pit, "pit_below": below, "mean": mean, "sd": sd})
    damage, efficiency = (weights * lost).sum(axis=1), 1 / (weights**2 / posterior.weights).sum(axis=1)
    table.loc[damage > 0.5] = np.nan
    table["reliable"] = (damage < 0.01) & (efficiency > LEAST_EFFICIENCY) & ~strained & np.isfinite(log_cpo)
    return table


def leave_one_out(posterior: Posterior) -> pd.DataFrame:
    return pd.concat([_table(posterior, rows) for rows in fitted_rows(posterior)]).set_axis(fitted_index(posterior))
