"""Positive observations with a constant coefficient of variation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import gammainc

from spdekit.common.arrays import Bools, Floats, Numbers
from spdekit.families.base import Family
from spdekit.families.likelihood import Likelihood
from spdekit.families.numerics.special import digamma_gap, excess, exp, peak
from spdekit.families.responses import constant, not_positive
from spdekit.hyper import Hyperparameter
from spdekit.hyper.densities import Power
from spdekit.priors import PC

if TYPE_CHECKING:
    from spdekit.typing import ParameterLike


class Gamma(Family):
    """y ~ Gamma with mean exp(η) and variance mean² / shape.

    Parameters
    ----------
    shape : number, prior or None
        A `PC` prior is exponential in the coefficient of variation, 1 / √shape. By default that exceeds 3 with
        probability 0.05.
    """

    def __init__(self, *, shape: ParameterLike = None) -> None:
        default = PC(below=1 / 9, prob=0.05)
        super().__init__([Hyperparameter("shape", shape, default=default, start=2.0, distance=Power(-0.5))], link="log")

    def log_density(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        shape, log_y = given["shape"], np.log(y)
        return peak(shape) + np.log(shape) - shape * excess(log_y - eta) - log_y

    def derivatives(self, y: Floats, eta: Floats, **given: Numbers) -> tuple[Floats, Floats, Floats]:
        third = given["shape"] * exp(np.log(y) - eta)
        return third - given["shape"], -third, third

    def variance(self, eta: Floats, **given: Numbers) -> Floats:
        return exp(2 * eta) / given["shape"]

    def cdf(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        return gammainc(given["shape"], given["shape"] * np.maximum(y, 0) * exp(-eta))

    def sample(self, rng: np.random.Generator, eta: Floats, **given: Numbers) -> Floats:
        # A small shape can underflow to zero, which is not a valid response.
        return np.maximum(rng.gamma(given["shape"], exp(eta) / given["shape"]), np.finfo(float).tiny)

    def _inner_likelihood(self) -> Likelihood:
        return GammaLikelihood(self)


class GammaLikelihood(Likelihood):
    def invalid(self, y: Floats | None, **columns: Floats) -> list[tuple[Bools, str]]:
        return not_positive(y)

    def doubt(self, y: Floats, **columns: Floats) -> str | None:
        return None if self.declared[0].fixed else constant(y, "shape")

    def guess(self, y: Floats, **columns: Floats) -> Floats:
        return np.log(y)

    def exact_sensitivities(self, y: Floats, eta: Floats, h: Floats, columns: Mapping[str, Floats]) -> Floats:
        t = np.log(y) - eta
        return np.array([[digamma_gap(h[0]) - excess(t), exp(t) - 1, -exp(t)]])
