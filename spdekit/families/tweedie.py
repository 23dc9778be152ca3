"""Non-negative amounts with exact zeros, such as catches or rainfall."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from spdekit.common.arrays import Bools, Floats, Numbers
from spdekit.families.base import Family
from spdekit.families.counts import poisson_draws
from spdekit.families.likelihood import Likelihood
from spdekit.families.numerics import compound
from spdekit.families.numerics.special import excess, exp
from spdekit.families.responses import ALL_ZERO, constant
from spdekit.hyper import Hyperparameter
from spdekit.hyper.densities import Power
from spdekit.hyper.differences import partials
from spdekit.priors import Normal

if TYPE_CHECKING:
    from spdekit.typing import ParameterLike


def _as_sum(eta: Numbers, power: Numbers, dispersion: Numbers) -> tuple[Floats, Numbers, Floats]:
    """y is a sum of gamma variables. Their expected number, and the shape and scale of each."""
    rate = exp((2 - power) * eta) / (dispersion * (2 - power))
    return rate, (2 - power) / (power - 1), dispersion * (power - 1) * exp((power - 1) * eta)


def _log(y: Numbers) -> Floats:
    """log y, with a harmless value at the zeros."""
    return np.log(np.where(y > 0, y, 1.0))


def _saturated(y: Numbers, power: Numbers, dispersion: Numbers) -> Floats:
    """The log density where the mean is y itself. It is all that needs the series, and is free of η."""
    rate, shape, _ = _as_sum(_log(y), power, dispersion)
    return np.where(y > 0, compound.log_density_at_mean(rate, shape) - _log(y), 0.0)


def _half_deviance(y: Numbers, eta: Numbers, power: Numbers) -> Floats:
    """How far the log density at η lies below its greatest value for this y, if the dispersion is 1."""
    log_y, up, down = _log(y), 2 - power, power - 1
    t = eta - log_y
    return np.where(y > 0, np.exp(up * log_y) * (excess(up * t) / up + excess(-down * t) / down), exp(up * eta) / up)


def _half_deviance_by_power(y: Floats, eta: Floats, power: float) -> Floats:
    def slope(u: Floats) -> Floats:
        """c² times the derivative of excess(c t) / c by c, at u = c t."""
        return u**2 + (u - 1) * excess(u)

    log_y, up, down = _log(y), 2 - power, power - 1
    t, half = eta - log_y, _half_deviance(y, eta, power)
    positive = np.exp(up * log_y) * (slope(-down * t) / down**2 - slope(up * t) / up**2) - log_y * half
    return np.where(y > 0, positive, half * (1 / up - eta))


class Tweedie(Family):
    """y ~ compound Poisson-gamma with mean μ = exp(η) and variance dispersion × μ^power.

    y is zero with probability exp(-μ^(2 - power) / (dispersion (2 - power))), and otherwise continuous.

    Parameters
    ----------
    power : number, prior or None
        Strictly between 1 (a scaled Poisson) and 2 (a gamma). By default logit(power - 1) is N(0, 1.5²).
    dispersion : number, prior or None
        It has the units of y^(2 - power), so the default is vague: its log is N(0, 10²). A `PC` prior is exponential
        in √dispersion.
    """

    def __init__(self, *, power: ParameterLike = None, dispersion: ParameterLike = None) -> None:
        parameters = [
            Hyperparameter("power", power, bounds=(1, 2), default=Normal(0, 1.5), start=1.5),
            Hyperparameter("dispersion", dispersion, default=Normal(0, 10), start=1.0, distance=Power(0.5)),
        ]
        super().__init__(parameters, link="log")

    def log_density(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        return _saturated(y, **given) - _half_deviance(y, eta, given["power"]) / given["dispersion"]

    def derivatives(self, y: Floats, eta: Floats, **given: Numbers) -> tuple[Floats, Floats, Floats]:
        up, down = 2 - given["power"], given["power"] - 1
        falling, rising = y * exp(-down * eta) / given["dispersion"], exp(up * eta) / given["dispersion"]
        return falling - rising, -down * falling - up * rising, down**2 * falling - up**2 * rising

    def variance(self, eta: Floats, **given: Numbers) -> Floats:
        return given["dispersion"] * exp(given["power"] * eta)

    def cdf(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        rate, shape, scale = _as_sum(eta, **given)
        return np.where(y < 0, 0.0, compound.below(np.maximum(y, 0) / scale, rate, shape))

    def sample(self, rng: np.random.Generator, eta: Floats, **given: Numbers) -> Floats:
        rate, shape, scale = _as_sum(eta, **given)
        return rng.gamma(poisson_draws(rng, rate) * shape, scale)

    def _inner_likelihood(self) -> Likelihood:
        return TweedieLikelihood(self)


class TweedieLikelihood(Likelihood):
    can_vanish = True

    def invalid(self, y: Floats | None, **columns: Floats) -> list[tuple[Bools, str]]:
        return [] if y is None else [(y < 0, "the response cannot be negative. Correct it, or make it missing")]

    def doubt(self, y: Floats, **columns: Floats) -> str | None:
        if not y.any():
            return ALL_ZERO
        return None if self.declared[1].fixed else constant(y, "dispersion")

    def guess(self, y: Floats, **columns: Floats) -> Floats:
        return np.log(y + 0.1 * (y.mean() or 1.0))

    def exact_sensitivities(self, y: Floats, eta: Floats, h: Floats, columns: Mapping[str, Floats]) -> Floats:
        power, dispersion = h
        first, second, _ = self.derivatives(y, eta, power=power, dispersion=dispersion)
        by_power = [-_half_deviance_by_power(y, eta, power) / dispersion, -eta * first, -eta * second - first]
        by_log_dispersion = np.array([_half_deviance(y, eta, power) / dispersion, -first, -second])
        result = np.array([by_power, by_log_dispersion / dispersion])
        result[:, 0] += partials(lambda moved: _saturated(y, *moved), self.declared, h, y.shape)
        return result
