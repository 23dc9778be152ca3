"""Information criteria, and how far the corrected marginals are from the Gaussian ones."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.special import logsumexp

from spdekit.common.arrays import Floats
from spdekit.errors import InputError
from spdekit.hyper.parameter import by_name
from spdekit.linalg.scaled import ScaledMatrix
from spdekit.posterior.criteria.cavity import cavities
from spdekit.posterior.criteria.fitted import fitted_rows
from spdekit.posterior.marginals.components import normal_rule, skewed, skewed_slope, unskewed
from spdekit.posterior.mixture import Posterior


def effective_parameters(posterior: Posterior) -> float:
    """tr(ΣAᵀWA) = Σᵢ Wᵢ var(ηᵢ), averaged over θ."""
    traces = (-(rows.sites.derivatives[1] * rows.eta.sds**2).sum(axis=0) for rows in fitted_rows(posterior))
    return float(sum(trace @ posterior.weights for trace in traces))


def dic(posterior: Posterior) -> float:
    """Twice the mean deviance, less the deviance at the mean of η and the mode of θ."""
    hyper, total = posterior.specification.hyper, 0.0
    h = hyper.natural(posterior.integral.mode)
    for rows, cavity in cavities(posterior):
        observed, given = rows.observed, by_name(hyper.owners[rows.key], h[hyper.slots[rows.key]])
        plugged = observed.likelihood.log_density(observed.y, rows.eta.moments()[0], **given, **observed.columns)
        total += np.sum(2 * plugged - 4 * cavity.mean_log_density @ posterior.weights)
    return float(total)


def waic(posterior: Posterior) -> float:
    """-2 Σᵢ (log E p(yᵢ | ηᵢ, θ) - var log p(yᵢ | ηᵢ, θ))."""
    weights, total = posterior.weights, 0.0
    for _, cavity in cavities(posterior):
        means, variances = cavity.mean_log_density, cavity.log_density_variance
        penalty = (variances + (means - (means @ weights)[:, None]) ** 2) @ weights
        total += np.sum(logsumexp(cavity.log_mean_density + np.log(weights), axis=1) - penalty)
    return float(-2 * total)


def _symmetric_divergence(shifts: Floats, bends: Floats) -> Floats:
    """Between N(0, 1) and shift + skewed(z, bend): ∫ (p - q) log(p / q), as an integral over z."""
    (z, weights), shifts, bends = normal_rule(0.4, 20), shifts[:, None], bends[:, None]
    x = shifts + skewed(z, bends)
    forward = ((x**2 - z**2) / 2 - np.log(skewed_slope(z, bends))) @ weights
    # The other direction takes its nodes from the normal, so that a large shift does not leave it uncovered.
    score = unskewed(z - shifts, bends)
    backward = ((score**2 - z**2) / 2 + np.log(skewed_slope(score, bends))) @ weights
    return np.maximum(forward + backward, 0)


def _divergences(posterior: Posterior, A: sp.csr_array) -> Floats:
    corrected = posterior.components(ScaledMatrix(A))
    gaps, sds = corrected.means - A @ posterior.modes, corrected.sds
    shifts = np.divide(gaps, sds, out=np.zeros(gaps.shape), where=sds > 0)
    return np.column_stack([_symmetric_divergence(shift, corrected.bends) for shift in shifts.T]) @ posterior.weights


def divergence(posterior: Posterior) -> pd.Series:
    if posterior.problem.quadratic:
        raise InputError("divergence() needs a non-Gaussian likelihood. Here the Gaussian marginals are exact.")
    design, coefficients = posterior.specification.design, posterior.specification.coefficients
    before = sp.csr_array((len(coefficients.names), design.n_random))
    fixed = _divergences(posterior, sp.hstack([before, sp.csr_array(coefficients.T)], format="csr"))
    found = {"fixed": pd.Series(fixed, index=pd.Index(coefficients.names, dtype=object))}
    for name, columns in design.slices.items():
        rows = sp.eye_array(columns.stop - columns.start, posterior.problem.n, k=columns.start, format="csr")
        values = [_divergences(posterior, rows[at : at + 20_000]) for at in range(0, rows.shape[0], 20_000)]
        labels = design.supports[name].labels().to_flat_index().astype(object)
        found[name] = pd.Series(np.concatenate(values), index=labels)
    return pd.concat(found, names=["effect", "label"]).rename("divergence")
