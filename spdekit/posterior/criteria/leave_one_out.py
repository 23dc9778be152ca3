"""Leave-one-out predictions without refitting.

At each point in θ, dividing a row's likelihood out of the marginal of its η leaves the cavity distribution
p(ηᵢ | y₋ᵢ, θ). It gives CPOᵢ(θ) = p(yᵢ | y₋ᵢ, θ), and p(θ | y₋ᵢ) ∝ p(θ | y) / CPOᵢ(θ) reweights the points.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from spdekit.common.arrays import Floats
from spdekit.posterior.criteria.cavity import Cavities, cavities
from spdekit.posterior.criteria.fitted import FittedRows, fitted_index
from spdekit.posterior.mixture import Posterior

LEAST_EFFICIENCY = 0.3  # of the reweighting; for a normal θ, a move of 1.1 sds


def _table(before: Floats, rows: FittedRows, cavity: Cavities) -> pd.DataFrame:
    """`before` has the weights of the points in θ given all the rows."""
    log_weights = np.log(before) - cavity.log_cpo
    log_cpo = -logsumexp(log_weights, axis=1)
    weights, cpo = np.exp(log_weights + log_cpo[:, None]), np.exp(log_cpo)
    mean = (weights * cavity.means).sum(axis=1)
    sd = np.sqrt((weights * ((cavity.means - mean[:, None]) ** 2 + cavity.sds**2)).sum(axis=1))
    pit = below = np.clip((weights * cavity.below).sum(axis=1), 0, 1)
    if rows.observed.likelihood.defines("cdf"):
        pit = np.minimum(below + np.where(rows.observed.atoms(), cpo, 0), 1)
    table = pd.DataFrame({"cpo": cpo, "log_cpo": log_cpo, "pit": pit, "pit_below": below, "mean": mean, "sd": sd})
    damage, doubt = (weights * cavity.lost).sum(axis=1), (weights * cavity.doubtful).sum(axis=1)
    efficiency = 1 / (weights**2 / before).sum(axis=1)
    table.loc[damage > 0.5] = np.nan
    table["reliable"] = (damage < 0.01) & (doubt < 0.5) & (efficiency > LEAST_EFFICIENCY) & np.isfinite(log_cpo)
    return table


def leave_one_out(posterior: Posterior) -> pd.DataFrame:
    tables = [_table(posterior.weights, rows, cavity) for rows, cavity in cavities(posterior, with_cdf=True)]
    return pd.concat(tables).set_axis(fitted_index(posterior))
