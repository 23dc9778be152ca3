"""The observations that say much about another's η, and what their true likelihoods add to its cavity.

A Gaussian cavity holds each other observation j as a quadratic. Putting j's true likelihood back multiplies the density
of ηᵢ by E[likelihood / quadratic | ηᵢ]. The product of those factors is exact for observations that share one η, as
in a group, and close otherwise (Cseke and Heskes 2011).
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp

from spdekit.common.arrays import Floats, Ints
from spdekit.inference.skewness import sparse_members
from spdekit.linalg.products import row_quadratics
from spdekit.posterior.mixture import Posterior

LEAST_INFLUENCE = 0.05  # the share of a cavity's precision that a neighbour supplies, times how far it is from normal
MOST_NEIGHBOURS = 8
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


class Component:
    """All the fitted rows under the Gaussian at point k: their design matrix, their sites, and the variances of η."""

    def __init__(self, posterior: Posterior, k: int) -> None:
        self._problem, self._pattern, self.h = posterior.problem, posterior.system.pattern, posterior.h[:, k]
        self.A, self.sites = posterior.problem.design(self.h), posterior.sites_at(k)
        self._covariance = posterior.covariances[:, [k]]
        self.variances = np.maximum(row_quadratics(self._pattern, self._covariance, self.A)[0][:, 0], 1e-200)

    @property
    def shares(self) -> Floats:
        """The share of each η's precision that the prior and the other rows supply."""
        return 1 + self.variances * self.sites.derivatives[1]

    def slopes(self, rows: Ints, others: Ints) -> Floats:
        """For pairs of rows, the slope of the regression of the other's η on the row's. Zero where it is not known."""
        total, lacking = row_quadratics(self._pattern, self._covariance, self.A[rows] + self.A[others])
        covariances = (total[:, 0] - self.variances[rows] - self.variances[others]) / 2
        return np.where(lacking, 0.0, covariances / self.variances[rows])

    def log_ratios(self, others: Ints, means: Floats, variances: Floats) -> Floats:
        """log E[likelihood / site] for these rows, when their η less the site's own has these normal distributions.

        The normal over the site is another normal, over which the likelihood is averaged.
        """
        first, second = self.sites.derivatives[:2, others]
        kept, slope = 1 + variances * second, first + second * means
        nodes = self.sites.eta[others] + means - slope * variances / kept + np.sqrt(variances / kept) * _NODES[:, None]
        values = np.empty(nodes.shape)
        for part in self._problem.likelihoods:
            own = (part.rows.start <= others) & (others < part.rows.stop)
            for found, eta in zip(values, nodes, strict=True) if own.any() else ():
                found[own] = part.log_density(others[own] - part.rows.start, eta[own], self.h)
        averaged = logsumexp(values + np.log(_WEIGHTS)[:, None], axis=0)
        return averaged - means * (first + second * means / 2) + (slope**2 * variances / kept - np.log(kept)) / 2


def neighbours(posterior: Posterior, component: Component, rows: Ints) -> sp.csr_array:
    """For each of these rows, the others whose true likelihoods matter to its cavity, as the entries of a matrix."""
    variances, (_, second, third) = component.variances, component.sites.derivatives
    shares = np.maximum(component.shares, 1e-4)
    loads, bends = np.abs(second) * variances + np.abs(third) * variances**1.5, np.zeros(len(variances))
    for part in posterior.problem.likelihoods:
        if not part.likelihood.quadratic:  # an inverse link bends within a unit of η, and other likelihoods anywhere
            bends[part.rows] = 1e100 if part.likelihood.has_units else 1.0
    at, others = (abs(component.A[rows]) @ sparse_members(component.A)).tocoo().coords
    possible = (rows[at] != others) & (loads[others] * (bends[others] > 0) > LEAST_INFLUENCE * shares[rows[at]])
    at, others = at[possible], others[possible]
    explained = component.slopes(rows[at], others) ** 2 * variances[rows[at]]  # of the variance of the other's η
    reach = explained / shares[rows[at]]  # the same under the cavity
    influence = loads[others] * reach / variances[others] * np.minimum(bends[others] * reach, 1)
    # Five nodes cannot average a likelihood that is much narrower than the distribution which they follow.
    influence[(explained - variances[others]) * second[others] > 0.6] = 0
    order = np.lexsort([-influence, at])
    rank = np.arange(len(at)) - np.searchsorted(at[order], at[order])
    kept = order[(rank < MOST_NEIGHBOURS) & (influence[order] > LEAST_INFLUENCE)]
    return sp.csr_array((np.ones(len(kept)), (at[kept], others[kept])), shape=(len(rows), len(variances)))
