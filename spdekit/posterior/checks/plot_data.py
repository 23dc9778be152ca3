"""The numbers behind `Fit.plot_check`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spdekit.common.arrays import Floats, Ints
from spdekit.errors import InputError
from spdekit.posterior.checks.meshes import Field, fields
from spdekit.posterior.checks.parameters import internal_marginal
from spdekit.posterior.checks.typical import fitted_eta, reach, typical_hyper
from spdekit.posterior.mixture import Posterior
from spdekit.priors import Flat

PAIRS = 200_000
SIMULATIONS = 60
BINS = 14


def prior_and_posterior(posterior: Posterior, k: int) -> tuple[Floats, Floats | None, Floats, bool]:
    """Natural values of θ[k], the two densities, and whether those are of its logarithm. A flat prior is None."""
    hyper, marginal = posterior.problem.hyper, internal_marginal(posterior, k)
    low, high = marginal.ppf([0.002, 0.998])
    theta, scale = np.linspace(1.4 * low - 0.4 * high, 1.4 * high - 0.4 * low, 300), hyper.scales[k]
    logarithmic = scale.low == 0 and scale.high == np.inf
    slope = 1.0 if logarithmic else np.exp(scale.log_slope(theta))
    prior = None if isinstance(hyper.priors[k], Flat) else hyper.prior_density(k, theta) / slope
    return scale.natural(theta), prior, marginal.pdf(theta) / slope, logarithmic


def residuals(posterior: Posterior) -> dict[str, tuple[Floats, Floats]]:
    """For each likelihood, the mean of y and the Pearson residuals, at the posterior mean of η."""
    eta, h, result = fitted_eta(posterior)[2], typical_hyper(posterior), {}
    for key, part in zip(posterior.specification.parts, posterior.problem.likelihoods, strict=True):
        given = part.given(h)
        mean = part.likelihood.mean(eta[part.rows], **given)
        sd = np.sqrt(part.likelihood.variance(eta[part.rows], **given))
        result[key] = mean, np.divide(part.y - mean, sd, out=np.full(len(mean), np.nan), where=sd > 0)
    return result


def randomised_pit(loo: pd.DataFrame) -> Floats:
    """Uniform between P(Y < y) and P(Y ≤ y), which differ wherever y has a probability of its own."""
    below, up_to = loo["pit_below"].to_numpy(), loo["pit"].to_numpy()
    return below + np.random.default_rng(0).uniform(size=len(loo)) * (up_to - below)


def mapped_field(posterior: Posterior) -> Field | None:
    """The first field on a surface, or else on a line."""
    supports = posterior.specification.design.supports
    found = [field for field in fields(posterior) if field.mesh is supports[field.name].mesh]
    return max(found, key=lambda field: field.basis.dimension, default=None)


def _pairs(levels: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """At most `PAIRS` distinct pairs of positions that have the same level."""
    order, counts = np.argsort(levels, kind="stable"), np.bincount(levels)
    i = rng.integers(len(levels), size=PAIRS)
    j = order[(np.cumsum(counts) - counts)[levels[i]] + rng.integers(counts[levels[i]])]
    return np.divmod(np.unique((np.minimum(i, j) * len(levels) + np.maximum(i, j))[i != j]), len(levels))


def variogram(posterior: Posterior, field: Field) -> tuple[Floats, Floats, Floats]:
    """Distances, the data's semivariances there, and those of data simulated from the fit, with a row for each set.

    The data are on the link scale, less all other terms. Simulating makes the comparison fair for any family, mesh,
    boundary or constraint. Only rows of the first likelihood that has the field, and of the same time, are paired.
    """
    problem, h, rng = posterior.problem, typical_hyper(posterior), np.random.default_rng(0)
    block = next(block for block in problem.blocks if block.name == field.name)
    entered = np.unique(field.rows)
    part = next(part for part in problem.likelihoods if part.rows.start <= entered[0] < part.rows.stop)
    rows = entered[entered < part.rows.stop]
    used = reach(posterior, field.name)
    i, j = _pairs(used.indices[used.indptr[rows]] // field.mesh.n, rng)
    distances = field.basis.distance(np.linalg.norm(field.sites[i] - field.sites[j], axis=1))
    if not distances.any():
        raise InputError(f"A variogram needs observations of {field.name} at two or more places at the same time.")
    limit = np.quantile(distances[distances > 0], 0.6)
    i, j, distances = (array[distances <= limit] for array in (i, j, distances))
    bins = (BINS * (1 - 1e-9) * (distances / limit) ** 0.75).astype(int)  # finer near zero, where the curve bends
    counts = np.bincount(bins)

    A, x, eta = fitted_eta(posterior)
    Z = A[:, block.columns]
    own = Z @ x[block.columns]

    def means(values: Floats) -> Floats:
        return np.bincount(bins, values)[counts > 0] / counts[counts > 0]

    def semivariances(y: Floats) -> Floats:
        left = (part.likelihood.guess(y, **part.columns) - (eta - own)[part.rows])[rows - part.rows.start]
        return means((left[i] - left[j]) ** 2 / 2)

    simulated: list[Floats] = []
    for _ in range(SIMULATIONS // 20):
        for draw in block.field.sample(h[block.slots], 20, rng).T:
            change = Z @ draw - own
            change[rows] -= change[rows].mean()  # the level is known, and under a link it would change the spread
            simulated.append(semivariances(part.likelihood.sample(rng, (eta + change)[part.rows], **part.given(h))))
    return means(distances), semivariances(part.y), np.array(simulated)
