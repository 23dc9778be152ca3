"""Leave-one-out predictions without refitting.

At each point in θ, dividing a row's likelihood out of the marginal of its η leaves the cavity distribution
p(ηᵢ | y₋ᵢ, θ). It gives CPOᵢ(θ) = p(yᵢ | y₋ᵢ, θ), and p(θ | y₋ᵢ) ∝ p(θ | y) / CPOᵢ(θ) reweights the points.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from spdekit.common.arrays import Floats
from spdekit.posterior.criteria.cavity import cavities
from spdekit.posterior.criteria.fitted import FittedRows, fitted_index, fitted_rows
from spdekit.posterior.marginals.components import Components
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.observations.densities import log_predictive, probability_below

LEAST_EFFICIENCY = 0.3  # of the reweighting; for a normal θ, a move of 1.1 sds


def _pit(rows: FittedRows, cavity: Components, weights: Floats, cpo: Floats) -> tuple[Floats, Floats]:
    """P(Y ≤ y) and P(Y < y)."""
    if not rows.observed.likelihood.defines("cdf"):
        return np.full(len(cpo), np.nan), np.full(len(cpo), np.nan)
    atoms = rows.observed.atoms()
    below = np.clip((weights * probability_below(rows.observed, cavity, atoms)).sum(axis=1), 0, 1)
    return np.minimum(below + np.where(atoms, cpo, 0), 1), below


def _table(posterior: Posterior, rows: FittedRows) -> pd.DataFrame:
    cavity, lost, strained = cavities(posterior, rows)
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
    posterior = posterior.propagated
    return pd.concat([_table(posterior, rows) for rows in fitted_rows(posterior)]).set_axis(fitted_index(posterior))
