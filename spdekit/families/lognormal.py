"""Positive observations whose logarithm is normal."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr

from spdekit.common.arrays import Bools, Floats, Numbers
from spdekit.families.base import Family, likelihood_of
from spdekit.families.gaussian import Gaussian
from spdekit.families.likelihood import Likelihood
from spdekit.families.numerics.special import exp
from spdekit.families.responses import not_positive
from spdekit.hyper import Hyperparameter, sigma_parameter

if TYPE_CHECKING:
    from spdekit.typing import ParameterLike

_OF_LOG = likelihood_of(Gaussian())


class LogNormal(Family):
    """log y ~ N(η, sigma²), so the median of y is exp(η) and its mean is exp(η + sigma² / 2).

    Parameters
    ----------
    sigma : number, prior or None
        The sd of log y. The default prior scales with the spread of log y.
    """

    def __init__(self, *, sigma: ParameterLike = None) -> None:
        super().__init__([sigma_parameter(sigma, 1.0)], link="log")

    def log_density(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        log_y = np.log(y)
        return _OF_LOG.log_density(log_y, eta, **given) - log_y

    def derivatives(self, y: Floats, eta: Floats, **given: Numbers) -> tuple[Floats, Floats, Floats]:
        return _OF_LOG.derivatives(np.log(y), eta, **given)

    def variance(self, eta: Floats, **given: Numbers) -> Floats:
        square = given["sigma"] ** 2
        return -np.expm1(-square) * exp(2 * (eta + square))

    def cdf(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        with np.errstate(divide="ignore"):
            return ndtr((np.log(np.maximum(y, 0)) - eta) / given["sigma"])

    def sample(self, rng: np.random.Generator, eta: Floats, **given: Numbers) -> Floats:
        return exp(rng.normal(eta, given["sigma"]))

    def _inner_likelihood(self) -> Likelihood:
        return LogNormalLikelihood(self)


class LogNormalLikelihood(Likelihood):
    quadratic = True

    @property
    def has_normal_noise(self) -> bool:
        return self.inherits_distribution(LogNormal)

    def noise_variance(self, **given: Numbers) -> Numbers:
        return given["sigma"] ** 2

    def log_jacobian(self, y: Floats) -> Floats:
        return -np.log(y)

    @property
    def has_units(self) -> bool:
        return True

    def parameters(self, scale: float) -> tuple[Hyperparameter, ...]:
        return (sigma_parameter(self.declared[0].value, scale),)

    def invalid(self, y: Floats | None, **columns: Floats) -> list[tuple[Bools, str]]:
        return not_positive(y)

    def guess(self, y: Floats, **columns: Floats) -> Floats:
        return np.log(y)

    def mean_form(self, **given: Numbers) -> tuple[Numbers, Numbers]:
        return given["sigma"] ** 2 / 2, 1.0

    def exact_sensitivities(self, y: Floats, eta: Floats, h: Floats, columns: Mapping[str, Floats]) -> Floats:
        return _OF_LOG.sensitivities(np.log(y), eta, h, columns)
