"""Each fitted row against its cavity: the distribution of its η given all the other rows, at each point in θ.

For Gaussian data the cavity is the marginal of η with the row's likelihood divided out. For other data that gives only
a normal approximation, from expectation propagation, whose shape is then corrected for the other rows' likelihoods.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.families.numerics.product_rule import Weighted
from spdekit.posterior.criteria.fitted import FittedRows, fitted_rows
from spdekit.posterior.criteria.neighbours import Component, neighbours
from spdekit.posterior.marginals.components import Components
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.observations.densities import log_density_moments, log_predictive, probability_below

# The share of η's precision that the other rows supply is computed by subtracting from 1. Less than this is rounding.
LEAST_SHARE = 1e-9
MOST_CORRECTION = 1.0  # of the cavity's mean, in its sds, before the approximation behind it is in doubt
FADING = 0.6  # the share of a skewed cavity's precision that is taken to fade towards its long tail
BLOCK = 4_000  # rows at a time; each takes some tens of nodes


@dataclass(frozen=True, eq=False)
class Cavities:
    """What r rows' cavities say, in arrays of shape (r, K).

    Attributes
    ----------
    means, sds
        Of η.
    log_cpo, below
        log p(y) and P(Y < y). The second is NaN if it was not asked for, or the family has no distribution function.
    log_mean_density, mean_log_density, log_density_variance
        Summaries of p(y | η) under the posterior of η, which is the cavity times that density.
    lost
        Where the row supplies so much of η's precision that rounding leaves nothing of the rest.
    doubtful
        Where the correction for a non-Gaussian likelihood is too large to be trusted.
    """

    means: Floats
    sds: Floats
    log_cpo: Floats
    below: Floats
    log_mean_density: Floats
    mean_log_density: Floats
    log_density_variance: Floats
    lost: Bools
    doubtful: Bools


def _divided(rows: FittedRows) -> tuple[Components, Bools]:
    """The normal cavities, and where they are lost."""
    first, second, _ = rows.sites.derivatives
    share = 1 + rows.eta.sds**2 * second
    lost = ~(share > LEAST_SHARE)
    sds = rows.eta.sds / np.sqrt(np.where(lost, LEAST_SHARE, share))
    return Components(rows.sites.eta - sds**2 * first, sds, np.zeros(len(sds)), rows.eta.weights), lost


def _exact(rows: FittedRows, with_cdf: bool) -> Cavities:
    observed, (cavity, lost) = rows.observed, _divided(rows)
    below = probability_below(observed, cavity, observed.atoms()) if with_cdf else np.full(lost.shape, np.nan)
    summaries = log_predictive(observed, rows.eta), *log_density_moments(observed, rows.eta)
    return Cavities(cavity.means, cavity.sds, log_predictive(observed, cavity), below, *summaries, lost, lost)


def _skewing(steps: Floats, third: Floats, variance: Floats, spread: Floats) -> Floats:
    """What many slight neighbours add to the log density of a cavity, at `steps` from the marginal's mean.

    Over the marginal, whose `variance` is given, it has the mean third derivative `third`, and leaves the first two
    alone. A cubic would do that too, but is unbounded. This levels off on one side, as the log likelihood of a count
    does. `spread` is the variance of the cavity.
    """
    rate = -1.5 * np.tanh(third * spread**1.5 / 1.5) / np.sqrt(spread) / FADING
    rate = np.where(np.abs(rate) * np.sqrt(spread) < 1e-4, 1e-4 / np.sqrt(spread), rate)
    beyond = np.expm1(rate * steps - rate**2 * variance / 2) - rate * steps - rate**2 * (steps**2 - variance) / 2
    return -FADING * beyond / (spread * rate**2)


class _Corrected:
    """The corrected cavities of some rows, one point in θ at a time."""

    def __init__(self, posterior: Posterior, rows: FittedRows, with_cdf: bool) -> None:
        self._rows, self._at = rows, rows.numbers + rows.part.rows.start
        self.normal, self.lost = _divided(rows)
        observed = rows.observed
        self._just_below = np.where(observed.atoms(), observed.just_below(), observed.y) if with_cdf else None
        central = Component(posterior, posterior.central)
        self._near = neighbours(posterior, central, self._at)
        # The third derivative of the marginal's log density, less the shares of the row itself and of its neighbours.
        third, (row, other) = central.sites.derivatives[2], self._near.tocoo().coords
        total = posterior.third_cumulant(central.A[self._at]) / np.maximum(central.variances[self._at], 1e-90) ** 3
        near = np.bincount(row, third[other] * central.slopes(self._at[row], other) ** 3, len(total))
        self._third = np.where(central.shares[self._at] > LEAST_SHARE**0.5, total - third[self._at] - near, 0)

    def _from_neighbours(self, component: Component, own: Ints, counts: Ints, steps: Floats) -> Floats:
        """What the neighbours add to the log density at each node."""
        row, other = sp.coo_array(self._near[own]).coords
        slopes = component.slopes(self._at[own][row], other)
        left = np.maximum(component.variances[other] - slopes**2 * component.variances[self._at[own][row]], 0)
        pair = np.repeat(np.arange(len(row)), counts[row])
        node = np.arange(len(pair)) + (np.cumsum(counts)[row] - np.cumsum(counts[row]))[pair]
        return np.bincount(node, component.log_ratios(other[pair], slopes[pair] * steps[node], left[pair]), len(steps))

    def summaries(self, component: Component, k: int, own: Ints) -> list[Floats]:
        """The numeric fields of `Cavities` at point k, for the rows `own`."""
        rows, part, h = self._rows, self._rows.part, component.h
        mean, sd = self.normal.means[own, k], np.maximum(self.normal.sds[own, k], 1e-100)
        counts, eta, spacing = part.quadrature(rows.numbers[own], mean, sd, h)
        owner = np.repeat(np.arange(len(own)), counts)
        row, steps = own[owner], eta - rows.sites.eta[own, k][owner]
        log_weights = np.log(np.maximum(spacing, 1e-300)) - ((eta - mean[owner]) / sd[owner]) ** 2 / 2
        log_weights += _skewing(steps, self._third[row], rows.eta.sds[row, k] ** 2, sd[owner] ** 2)
        log_weights += self._from_neighbours(component, own, counts, steps)
        values = part.log_density(rows.numbers[row], eta, h)
        cavity, posterior = Weighted(counts, log_weights), Weighted(counts, log_weights + values)
        centre, average, below = cavity.mean(eta), posterior.mean(values), np.full(len(own), np.nan)
        if self._just_below is not None:
            below = cavity.mean(part.likelihood.cdf(self._just_below[row], eta, **part.given(h, rows.numbers[row])))
        return [
            centre,
            np.sqrt(cavity.mean((eta - centre[owner]) ** 2)),
            posterior.log_totals - cavity.log_totals,
            below,
            Weighted(counts, log_weights + 2 * values).log_totals - posterior.log_totals,
            average,
            posterior.mean((values - average[owner]) ** 2),
        ]


def _corrected(posterior: Posterior, rows: FittedRows, with_cdf: bool) -> Cavities:
    corrected, count = _Corrected(posterior, rows, with_cdf), len(rows.numbers)
    found = np.empty((7, *rows.eta.means.shape))
    for k in range(len(posterior.weights)):
        component = Component(posterior, k)
        for own in np.array_split(np.arange(count), count // BLOCK + 1):
            found[:, own, k] = corrected.summaries(component, k, own)
    moved = np.abs(found[0] - corrected.normal.means) > MOST_CORRECTION * found[1] + 1e-12 * np.abs(found[0])
    means, sds, log_cpo, below, log_mean, mean_log, variance = found
    doubtful = moved | (posterior.sites is None)
    return Cavities(means, sds, log_cpo, below, log_mean, mean_log, variance, corrected.lost, doubtful)


def cavities(posterior: Posterior, with_cdf: bool = False) -> Iterator[tuple[FittedRows, Cavities]]:
    """The fitted rows, a chunk at a time, with their cavities."""
    posterior = posterior.propagated
    for rows in fitted_rows(posterior):
        wanted = with_cdf and rows.observed.likelihood.defines("cdf")
        with np.errstate(all="ignore"):
            found = _exact(rows, wanted) if posterior.problem.quadratic else _corrected(posterior, rows, wanted)
        yield rows, found
