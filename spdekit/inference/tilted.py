"""Each η's distribution with its own true likelihood put back in place of its site.

Dividing a site out of the Gaussian marginal of η leaves the *cavity*: what the prior and the other observations say of
that η. The cavity times the true likelihood is the *tilted* distribution, whose moments come from quadrature.
"""

from __future__ import annotations

import numpy as np

from spdekit.common.arrays import Bools, Floats
from spdekit.errors import FitError
from spdekit.families.numerics.product_rule import Weighted
from spdekit.inference.problem import LikelihoodBlock

LEAST_SHARE = 1e-5  # of η's precision that the cavity is taken to have, so that one that is flat has a mean and an sd
MOST_DISTANCE = 20.0  # from the marginal, in the cavity's sds, to which nodes are laid
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(11)
_LOG_SPACINGS = np.log(_WEIGHTS) + _NODES**2 / 2


class Tilted:
    """The tilted distributions of the rows of one likelihood.

    Each row's site is divided out, and its likelihood put back, as many times as its entry of `powers` says.

    The likelihood is evaluated once, at nodes that suit the marginals. While those move only a little, `update` just
    weights the same nodes anew.

    Attributes
    ----------
    shift, variance, third : (r,)
        The mean, less that of the marginal; the variance; and the third central moment.
    log_mass : (r,)
        The log of the marginal's mean of (likelihood / site)^power, over the power. The site is scaled to be 1 at the
        marginal's mean.
    """

    def __init__(self, part: LikelihoodBlock, h: Floats, powers: Floats) -> None:
        self._part, self._h, self.powers = part, h, powers
        self._suited: tuple[Floats, Floats] | None = None  # the means and variances for which the nodes were placed
        self._fixed: Bools | None = None  # the rows whose η had no variance to speak of at the last update

    def _place(self, eta: Floats, variance: Floats, first: Floats, second: Floats, precision: Floats) -> None:
        """Gauss-Hermite nodes on the marginal where the site is close to the likelihood, and graded ones elsewhere."""
        rows, sd = np.arange(len(eta)), np.sqrt(variance)[:, None]
        steps = sd * _NODES
        nodes = eta[:, None] + steps
        values = self._part.log_density(np.repeat(rows, len(_NODES)), nodes.ravel(), self._h).reshape(nodes.shape)
        values = values * self.powers[:, None]
        close = _is_close(values - steps * (first[:, None] + second[:, None] * steps / 2))
        rules = [(np.full(close.sum(), len(_NODES)), nodes[close], (values + _LOG_SPACINGS + np.log(sd))[close])]
        if len(far := rows[~close]):
            # A nearly flat cavity with a slope has its mean thousands of sds from where the product lies. It is the
            # same function as a nearer normal times an exponential.
            wide = precision[far] ** -0.5
            distance = np.clip(first[far] * wide, -MOST_DISTANCE, MOST_DISTANCE)
            centre, tilt = eta[far] - distance * wide, distance / wide - first[far]
            counts, nodes, spacing = self._part.quadrature(far, centre, wide, self._h, self.powers[far], tilt)
            values = self._part.log_density(np.repeat(far, counts), nodes, self._h)
            rules.append((counts, nodes, values * np.repeat(self.powers[far], counts) + np.log(spacing)))
        self._counts, self._nodes, self._log_weights = (np.concatenate(axis, None) for axis in zip(*rules, strict=True))
        order = np.concatenate([rows[close], far])
        self._rows, self._back = np.repeat(order, self._counts), np.argsort(order)
        self._suited = eta, variance

    def _has_moved(self, eta: Floats, variance: Floats) -> bool:
        if self._suited is None:
            return True
        before, spread = self._suited
        return bool((((eta - before) ** 2 > spread / 4) | (np.abs(np.log(variance / spread)) > 0.3)).any())

    def update(self, eta: Floats, variance: Floats, first: Floats, second: Floats) -> None:
        """Find the moments, given the marginals' means and variances, and the sites' derivatives at those means."""
        first, second = self.powers * first, self.powers * second
        precision = np.maximum(1 / variance + second, LEAST_SHARE / variance)  # of the cavity
        if self._has_moved(eta, variance):
            self._place(eta, variance, first, second, precision)
        rows = self._rows
        steps = self._nodes - eta[rows]
        self._weighted = Weighted(self._counts, self._log_weights - steps * (first[rows] + precision[rows] * steps / 2))
        self.log_mass = (self._weighted.log_totals[self._back] - np.log(2 * np.pi * variance) / 2) / self.powers
        self.shift = self._mean(steps)
        self._centred = steps - self.shift[rows]
        self.variance = self._mean(self._centred**2)
        # Where η is as good as fixed, as in a row with only an offset, rounding leaves all the nodes at one place.
        before, self._fixed = self._fixed, variance < np.maximum((1e-11 * eta) ** 2, 1e-100)
        if before is not None and (self._fixed & ~before).any():  # which would pass for having settled
            raise FitError("The sites of expectation propagation have run away.")
        if len(fixed := np.flatnonzero(self._fixed)):
            self.log_mass[fixed] = self._part.log_density(fixed, eta[fixed], self._h)
            self.shift[fixed], self.variance[fixed] = 0, variance[fixed]

    def _mean(self, values: Floats) -> Floats:
        return self._weighted.mean(values)[..., self._back]

    @property
    def third(self) -> Floats:
        return self._mean(self._centred * self._centred**2)

    def sensitivities(self) -> Floats:
        """How `log_mass` and the sites' slopes change with each hyperparameter, laid out as for a `Likelihood`."""
        part, rows = self._part, self._rows
        columns = {role: values[rows] for role, values in part.columns.items()}
        scores = part.likelihood.sensitivities(part.y[rows], self._nodes, self._h[part.slots], columns)[:, 0]
        values = self._mean(scores)
        return np.stack([values, self._mean(scores * self._centred) / self.variance, np.zeros_like(values)], axis=1)


def _is_close(excess: Floats) -> Bools:
    """The rows in which log likelihood - site, given at the Gauss-Hermite nodes, is flat enough for that rule.

    It may fall further than it may rise, since a rise can hide mass beyond the nodes.
    """
    excess = excess - excess[:, [len(_NODES) // 2]]
    inner = excess[:, 2:-2]
    return (inner.min(axis=1) > -3) & (inner.max(axis=1) < 1.2) & (excess.max(axis=1) < 6)
