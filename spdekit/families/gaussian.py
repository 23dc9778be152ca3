"""Normally distributed observations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr

from spdekit.common.arrays import Bools, Floats, Numbers
from spdekit.families.base import Family
from spdekit.families.likelihood import Likelihood
from spdekit.hyper import Hyperparameter, sigma_parameter

if TYPE_CHECKING:
    from spdekit.typing import ParameterLike


def _variance(sigma: Numbers = 0.0, known_sd: Numbers = 0.0) -> Numbers:
    return sigma**2 + known_sd**2


class Gaussian(Family):
    """y ~ N(η, sigma² + known_sd²).

    Parameters
    ----------
    sigma : number, prior or None
        The sd of the noise. With `known_sd` it is that of any further noise, and ``sigma=0`` says there is none.
    known_sd : str
        The column with each observation's own known standard deviation.
    """

    def __init__(self, *, sigma: ParameterLike = None, known_sd: str | None = None) -> None:
        only_known = known_sd is not None and np.isscalar(sigma) and sigma == 0
        super().__init__([] if only_known else [sigma_parameter(sigma, 1.0)], columns={"known_sd": known_sd})

    def log_density(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        variance = _variance(**given)
        return -0.5 * ((y - eta) ** 2 / variance + np.log(2 * np.pi * variance))

    def derivatives(self, y: Floats, eta: Floats, **given: Numbers) -> tuple[Floats, Floats, Floats]:
        first = (y - eta) / _variance(**given)
        return first, np.broadcast_to(-1 / _variance(**given), first.shape), np.zeros(first.shape)

    def variance(self, eta: Floats, **given: Numbers) -> Floats:
        return _variance(**given) + np.zeros_like(eta)

    def cdf(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        return ndtr((y - eta) / np.sqrt(_variance(**given)))

    def sample(self, rng: np.random.Generator, eta: Floats, **given: Numbers) -> Floats:
        return rng.normal(eta, np.sqrt(_variance(**given)))

    def _inner_likelihood(self) -> Likelihood:
        return GaussianLikelihood(self)


class GaussianLikelihood(Likelihood):
    quadratic = True

    @property
    def has_normal_noise(self) -> bool:
        return self.inherits_distribution(Gaussian)

    def noise_variance(self, **given: Numbers) -> Numbers:
        return _variance(**given)

    def log_jacobian(self, y: Floats) -> float:
        return 0.0

    def parameters(self, scale: float) -> tuple[Hyperparameter, ...]:
        return tuple(sigma_parameter(parameter.value, scale) for parameter in self.declared)

    def invalid(self, y: Floats | None, **columns: Floats) -> list[tuple[Bools, str]]:
        if "known_sd" not in columns:
            return []
        if self.declared or y is None:
            return [(columns["known_sd"] < 0, "known_sd cannot be negative")]
        return [(columns["known_sd"] <= 0, "with sigma=0, known_sd must be positive")]

    def uninformative(self, y: Floats, **columns: Floats) -> Bools:
        return np.full(len(y), columns.get("known_sd", 0.0) == np.inf)

    def exact_sensitivities(self, y: Floats, eta: Floats, h: Floats, columns: Mapping[str, Floats]) -> Floats:
        result = np.empty((len(h), 3, len(y)))
        for sigma, row in zip(h, result, strict=True):
            precision = 1 / _variance(sigma, **columns)
            first = (y - eta) * precision
            row[0], row[1], row[2] = (
                sigma * (first**2 - precision),
                -2 * sigma * precision * first,
                2 * sigma * precision**2,
            )
        return result
