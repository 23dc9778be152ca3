"""Positive observations whose logarithm is normal."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from spdekit.common.arrays import Bools, Floats
from spdekit.families.base import Family
from spdekit.families.gaussian import Gaussian
from spdekit.families.special import exp
from spdekit.hyper import Parameter, sigma_parameter

_OF_LOG = Gaussian()


class LogNormal(Family):
    """log y ~ N(η, sigma²), so the median of y is exp(η) and its mean is exp(η + sigma² / 2).

    Parameters
    ----------
    sigma : number, prior or None
        The sd of log y. The default prior scales with the spread of log y.
    """

    _quadratic = True

    def __init__(self, *, sigma: Any = None) -> None:
        super().__init__([sigma_parameter(sigma, 1.0)], link="log")

    def log_density(self, y: Floats, eta: Floats, **given: Any) -> Floats:
        log_y = np.log(y)
        return _OF_LOG.log_density(log_y, eta, **given) - log_y

    def derivatives(self, y: Floats, eta: Floats, **given: Any) -> tuple[Floats, Floats, Floats]:
        return _OF_LOG.derivatives(np.log(y), eta, **given)

    def variance(self, eta: Floats, **given: Any) -> Floats:
        square = given["sigma"] ** 2
        return -np.expm1(-square) * exp(2 * (eta + square))

    def cdf(self, y: Floats, eta: Floats, **given: Any) -> Floats:
        with np.errstate(divide="ignore"):
            return ndtr((np.log(np.maximum(y, 0)) - eta) / given["sigma"])

    def sample(self, rng: np.random.Generator, eta: Floats, **given: Any) -> Floats:
        return exp(rng.normal(eta, given["sigma"]))

    @property
    def _has_units(self) -> bool:
        return True

    def _parameters(self, scale: float) -> tuple[Parameter, ...]:
        return (sigma_parameter(self._declared[0].value, scale),)

    def _invalid(self, y: Floats | None, **columns: Floats) -> list[tuple[Bools, str]]:
        return [] if y is None else [(y <= 0, "the response must be positive. For data with zeros, use Tweedie")]

    def _working(self, y: Floats, **columns: Floats) -> Floats:
        return np.log(y)

    def _mean_form(self, **given: Any) -> tuple[Any, Any]:
        return given["sigma"] ** 2 / 2, 1.0

    def _sensitivities(self, y: Floats, eta: Floats, h: Floats, columns: Mapping[str, Floats]) -> Floats:
        return _OF_LOG._sensitivities(np.log(y), eta, h, columns)
