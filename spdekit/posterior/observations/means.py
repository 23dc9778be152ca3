"""The posterior of the mean of y, which is a function of η and of the family's hyperparameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from spdekit.common.arrays import Floats, Ints
from spdekit.errors import InputError
from spdekit.families.likelihood import Likelihood
from spdekit.families.links import LINKS, Link
from spdekit.posterior.marginals.components import Components, skewed
from spdekit.posterior.marginals.mixing import mixture_quantiles
from spdekit.posterior.observations.given import given_at

REACH = 9.0  # in sds of η; the probability beyond it is below 1e-18
FARTHEST = 37.0  # a moment may need more sds than that; beyond these, the normal density underflows
HALVINGS = 44  # of a bracket, which leave it about 1e-13 of its length


@dataclass(frozen=True, eq=False)
class LinkedMean:
    """`multiple` times the inverse link of η, for r rows. Its distribution follows from η's in closed form."""

    eta: Components
    link: Link = LINKS["identity"]
    multiple: Floats | float = 1.0

    def take(self, rows: Ints) -> LinkedMean:
        return replace(self, eta=self.eta.take(rows), multiple=self._multiples[rows])

    def summary(self, probs: Floats) -> Floats:
        """Mean, sd and quantiles, of shape (r, 2 + len(probs))."""
        return self.eta.summary(probs, self.link) * self._multiples[:, None]

    def tail(self, limit: Floats, sign: int) -> Floats:
        """For each row, P(strictly above its limit) if `sign` is 1, and P(strictly below it) if -1."""
        link, positive = self.link, self._multiples > 0
        with np.errstate(all="ignore"):
            unit = limit / np.where(positive, self._multiples, 1.0)
            # Beyond the range of the mean, the link is infinite.
            on_link = link.forward(unit if link.name == "identity" else np.clip(unit, 0, link.inverse(np.inf)))
        return np.where(positive, self.eta.tail(on_link, sign), sign * limit < 0)

    @property
    def _multiples(self) -> Floats:
        return np.broadcast_to(np.ravel(self.multiple), len(self.eta.means))


@dataclass(frozen=True, eq=False)
class GeneralMean:
    """Any monotone function of η, with the methods of `LinkedMean`. They work by quadrature and by bisection."""

    likelihood: Likelihood
    eta: Components
    hyper: Mapping[str, Floats]
    columns: Mapping[str, Floats]

    def take(self, rows: Ints) -> GeneralMean:
        return replace(self, eta=self.eta.take(rows), columns={role: v[rows] for role, v in self.columns.items()})

    def summary(self, probs: Floats) -> Floats:
        direction = self._direction()
        if not len(probs):
            return self._moments(direction)
        own = np.stack([self._at(direction * score) for score in ndtri(probs)], axis=1)
        quantiles = mixture_quantiles(lambda y, rows: 1 - self.take(rows).tail(y, 1), own, probs)
        return np.column_stack([self._moments(direction), quantiles])

    def tail(self, limit: Floats, sign: int) -> Floats:
        """Finds, in each component, the normal score of η at which the mean crosses the limit."""
        towards = sign * self._direction()  # the way in which the score must move to pass the limit
        low, high = np.full(self.eta.means.shape, -REACH), np.full(self.eta.means.shape, REACH)
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            passed = sign * self._at(towards * middle) > sign * limit[:, None]
            low, high = np.where(passed, low, middle), np.where(passed, middle, high)
        return np.where(high < REACH, ndtr(-high), 0.0) @ self.eta.weights

    def _at(self, z: Floats | float) -> Floats:
        """The mean of y where η has the normal score z, of shape (r, K)."""
        eta = self.eta.means + self.eta.sds * skewed(z, self.eta.bends[:, None])
        with np.errstate(all="ignore"):
            return np.broadcast_to(self.likelihood.mean(eta, **given_at(self.hyper, self.columns)), eta.shape)

    def _direction(self) -> Floats:
        """1 where the mean rises with η and -1 where it falls, of shape (r, K)."""
        values = np.array([self._at(z) for z in np.linspace(-4, 4, 9)])
        with np.errstate(invalid="ignore"):
            steps, rounding = np.diff(values, axis=0), 1e-9 * np.abs(values[:-1])
        rises, falls = (steps > rounding).any(axis=0), (steps < -rounding).any(axis=0)
        if (rises & falls).any() or np.isnan(values).any():
            raise InputError(
                f"{self.likelihood.name}.mean must give a number for every eta, and must rise throughout or fall "
                "throughout as eta grows. For a mean that does neither, summarise the draws of fit.sample."
            )
        return np.where(falls, -1.0, 1.0)

    def _moments(self, direction: Floats) -> Floats:
        """The mean and sd, of shape (r, 2). The step is halved until that makes no difference."""
        found = self._by_trapezoids(direction, 0.5)
        for step in 0.5 ** np.arange(2, 8):
            coarse, found = found, self._by_trapezoids(direction, step)
            with np.errstate(invalid="ignore"):
                if not (np.abs(found - coarse) > 1e-5 * found[:, 1:] + 1e-13 * np.abs(found[:, :1])).any():
                    break
        return found

    def _by_trapezoids(self, direction: Floats, step: float) -> Floats:
        """Sums outwards from the median on either side, for as long as the terms matter."""
        weights, median = self.eta.weights, self._at(0.0)
        centre = median @ weights
        total, first, second = 1.0, np.zeros(len(centre)), (median - centre[:, None]) ** 2 @ weights
        with np.errstate(over="ignore", invalid="ignore"):
            # A user's formula may break down far out, as 0/0 does. The mean is monotone, so it then stays as it was.
            for side, onward in ((-1, np.fmin), (1, np.fmax)):
                values = median
                for z in np.arange(step, FARTHEST, step):
                    values, density = onward(values, self._at(side * z * direction)), np.exp(-z * z / 2)
                    deviations = values - centre[:, None]
                    term = density * deviations**2 @ weights
                    total, first, second = total + density, first + density * deviations @ weights, second + term
                    if z > 7 and not (term > 1e-12 * second).any():
                        break
            sd = np.where(np.isinf(second), np.inf, np.sqrt(np.maximum(second / total - (first / total) ** 2, 0)))
        return np.column_stack([centre + first / total, sd])


def mean_of(
    likelihood: Likelihood, eta: Components, hyper: Mapping[str, Floats], columns: Mapping[str, Floats]
) -> LinkedMean | GeneralMean:
    """The mean of y in some rows. `hyper` has a value for each of η's components, and `columns` one for each row."""
    if not likelihood.has_mean_form:
        return GeneralMean(likelihood, eta, hyper, columns)
    shift, multiple = likelihood.mean_form(**hyper, **columns)
    return LinkedMean(eta.shifted(shift), likelihood.link, multiple)
