"""The predictive distribution of a new observation.

Its distribution function is F(y) = Σₖ wₖ ∫ cdf(y | η, hₖ) pₖ(η) dη over the components of η's marginal. Only the
family's `variance` and `cdf` are used, so a user's family is treated like a built-in one.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from spdekit.common.arrays import Bools, Floats, Ints, Numbers
from spdekit.errors import FitError
from spdekit.families.likelihood import Likelihood
from spdekit.posterior.marginals.components import Components, normal_rule, skewed
from spdekit.posterior.observations.given import given_at
from spdekit.posterior.observations.inversion import SearchScale, invert
from spdekit.posterior.observations.means import LinkedMean, mean_of
from spdekit.posterior.observations.quadrature import steep_rule, steepest

BLOCK = 8_000  # rows × components at a time; each takes some tens of nodes for each quantile


def _median(values: Floats, weights: Floats) -> Floats:
    """The weighted median along the last axis, which is kept."""
    order = np.argsort(values, axis=-1)
    middle = np.argmax(np.cumsum(weights[order], axis=-1) >= 0.5, axis=-1, keepdims=True)
    return np.take_along_axis(values, np.take_along_axis(order, middle, -1), -1)


@dataclass(frozen=True, eq=False)
class Predictive:
    """The distributions of a new y in some rows.

    `hyper` has a value for each component of η's marginal, and `columns` one for each row. Integrals over η run to
    `reach` sds on either side of each component's mean.
    """

    likelihood: Likelihood
    eta: Components
    hyper: Mapping[str, Floats]
    columns: Mapping[str, Floats]
    reach: float

    def given(self, rows: Ints | slice, components: Ints | int) -> dict[str, Floats]:
        """The keyword arguments of the family's methods, for these rows and components."""
        return given_at(self.hyper, self.columns, rows, components)

    def typical(self) -> dict[str, Floats]:
        """The median of each hyperparameter, as a single component."""
        return {name: _median(values, self.eta.weights) for name, values in self.hyper.items()}

    def collapsed(self) -> Predictive:
        """One component in place of the mixture: a cheap guide to where its quantiles are."""
        mean, sd = self.eta.moments()
        single = Components(mean[:, None], sd[:, None], self.eta.bends, np.ones(1))
        return replace(self, eta=single, hyper=self.typical())

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and sd of y. Its variance is that of its mean, plus the expected variance around that mean."""
        eta, link = self.eta, self.likelihood.link
        mean, sd = mean_of(self.likelihood, eta, self.hyper, self.columns).summary(np.empty(0)).T
        z, weights = normal_rule(1.0 if link.name == "log" else 0.5)
        values = eta.means[..., None] + eta.sds[..., None] * skewed(z, eta.bends[:, None, None])
        given = self.given(np.arange(len(mean))[:, None, None], np.arange(len(eta.weights))[:, None])
        noise = np.broadcast_to(self.likelihood.variance(values, **given), values.shape) @ weights @ eta.weights
        return mean, np.sqrt(sd**2 + noise)

    def span(self, rows: Ints) -> tuple[Floats, Floats]:
        """The least and the greatest η that matter."""
        eta = self.eta.take(rows)
        low, high = (eta.means + eta.sds * skewed(z, eta.bends[:, None]) for z in (-self.reach, self.reach))
        return low.min(axis=1), high.max(axis=1)

    def cdf(self, y: Floats, rows: Ints) -> Floats:
        """F at one y for each of the rows, which may repeat.

        As a function of η, cdf(y | η) is a step from 1 to 0, and with little noise a very steep one. So the step is
        located first, and the nodes of the integral are crowded around it.
        """
        eta, typical, count = self.eta.take(rows), replace(self, hyper=self.typical()), len(self.eta.weights)

        def conditional(at: Floats, which: Ints) -> Floats:
            return self.likelihood.cdf(y[which], at, **typical.given(rows[which], 0))

        centre, width = steepest(conditional, *self.span(rows))
        widths = np.repeat(width[:, None], count, axis=1)
        if self.hyper and count > 1:  # a component with less noise than the typical one has a steeper step
            own = self.likelihood.variance(centre[:, None], **self.given(rows[:, None], np.arange(count)))
            widths *= np.sqrt(
                np.fmin(own / self.likelihood.variance(centre[:, None], **typical.given(rows[:, None], 0)), 1)
            )
        # Whatever the noise, an inverse link bends within about a unit of η.
        coarsest = np.inf if self.likelihood.link.name == "identity" else 0.8
        owners, nodes, weights = steep_rule(eta, centre, widths, coarsest, self.reach)
        which, components = np.divmod(owners, count)
        values = self.likelihood.cdf(y[which], nodes, **self.given(rows[which], components))
        return np.bincount(which, weights * values, len(y))

    def mean_given(self, eta: Floats) -> Floats:
        """The mean of y at one η for each row, under the first component's hyperparameters."""
        return self.likelihood.mean(eta, **self.given(slice(None), 0))


def _search_scale(predictive: Predictive, guide: Predictive) -> tuple[SearchScale, Bools]:
    """What kind of number y is in each row, and whether it can be exactly zero.

    A user's family does not say whether it is for counts, amounts or proportions, so its cdf is probed to find out.
    """
    likelihood, rows = predictive.likelihood, np.arange(len(guide.eta.means))
    (low, high), middle, given = predictive.span(rows), guide.eta.means[:, 0], guide.given(rows, 0)

    def cdf(y: Numbers, eta: Floats) -> Floats:
        return likelihood.cdf(y + np.zeros(len(rows)), eta, **given)

    whole = np.full(len(rows), likelihood.discrete)
    if not likelihood.discrete:  # y is a count if the cdf jumps at a whole number and is level on either side
        count = np.round(guide.mean_given(middle))
        before, at = cdf(np.nextafter(count, -np.inf) - 1e-13, middle), cdf(count, middle)
        whole = (cdf(count - 0.99, middle) == before) & (before < at) & (at == cdf(count + 0.99, middle))
        whole &= cdf(count, high) == cdf(count + 0.99, high)
    positive = (likelihood.link.name != "identity") & (cdf(-1e-300, low) == 0)
    proportion = positive & (likelihood.link.name != "log") & (cdf(1.0, high) == 1)
    return SearchScale(whole, positive, proportion), positive & (cdf(0.0, low) > 0)


def _first_guess(guide: Predictive, scale: SearchScale) -> tuple[Floats, Floats]:
    """The centre and the spread of y on its search scale, by the delta method."""
    eta, sd = guide.eta.means[:, 0], guide.eta.sds[:, 0]
    mean, noise = guide.mean_given(eta), np.sqrt(guide.likelihood.variance(eta, **guide.given(slice(None), 0)))
    centre = scale.forward(mean)
    spread = np.hypot(scale.forward(mean + noise) - centre, scale.forward(guide.mean_given(eta + sd)) - centre)
    return centre, np.where(np.isfinite(spread) & (spread > 0), spread, 1.0)


def _quantiles(predictive: Predictive, probs: Floats) -> Floats:
    """The least y with F(y) ≥ p, for each row and probability.

    A rough search on a single component that stands in for the mixture comes first, as it is many times cheaper.
    """
    guide = predictive.collapsed()
    scale, has_atom = _search_scale(predictive, guide)
    centre, spread = _first_guess(guide, scale)
    at_zero = np.zeros(len(centre))
    if has_atom.any():
        at_zero[has_atom] = predictive.cdf(at_zero[has_atom], np.flatnonzero(has_atom))
    result = np.zeros((len(centre), len(probs)))
    rows, which = np.nonzero(at_zero[:, None] < probs)
    scale, scores, spread = scale.take(rows), ndtri(probs[which]), spread[rows]
    y = scale.inverse(centre[rows] + scores * spread)
    if len(predictive.eta.weights) > 1:
        y, spread = invert(lambda y, at: guide.cdf(y, rows[at]), scores, scale, y, spread, rough=True)
    result[rows, which] = invert(lambda y, at: predictive.cdf(y, rows[at]), scores, scale, y, spread)[0]
    if np.isnan(result).any():
        raise FitError(
            f"The quantiles of a new observation could not be found. {predictive.likelihood.name}.cdf must rise "
            "from 0 to 1 and be a number for every real y."
        )
    return result


def with_normal_noise(
    likelihood: Likelihood, eta: Components, hyper: Mapping[str, Floats], columns: Mapping[str, Floats]
) -> tuple[LinkedMean, Ints]:
    """A new y as the inverse link of η plus normal noise, and the rows in which skewness makes that inexact."""
    noise = np.broadcast_to(likelihood.noise_variance(**given_at(hyper, columns)), eta.means.shape)
    noisy = replace(eta, sds=np.sqrt(eta.sds**2 + noise))
    return LinkedMean(noisy, likelihood.link), np.flatnonzero((eta.bends != 0) & noise.any(axis=1))


def observation_summary(
    likelihood: Likelihood, eta: Components, hyper: Mapping[str, Floats], columns: Mapping[str, Floats], probs: Floats
) -> Floats:
    """Mean, sd and quantiles of y, of shape (r, 2 + len(probs)). `hyper` has a value for each of η's components."""
    result = np.empty((len(eta.means), 2 + len(probs)))
    left = np.arange(len(result))
    if likelihood.has_normal_noise:
        # Normal noise on the link scale only widens each component, unless another likelihood has skewed it.
        noisy, left = with_normal_noise(likelihood, eta, hyper, columns)
        result = noisy.summary(probs)
    reach, step = 3.3 + max(np.abs(ndtri(probs)).max(), 2), max(BLOCK // len(eta.weights), 1)
    for start in range(0, len(left), step):
        rows = left[start : start + step]
        predictive = Predictive(likelihood, eta.take(rows), hyper, {k: v[rows] for k, v in columns.items()}, reach)
        with np.errstate(all="ignore"):
            result[rows] = np.column_stack([*predictive.moments(), _quantiles(predictive, probs)])
    return result
