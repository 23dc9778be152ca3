"""Poisson counts with extra zeros."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit, logit

from spdekit.common.arrays import Floats, Numbers
from spdekit.families.counts import Counts, CountsLikelihood, poisson_cdf, poisson_draws
from spdekit.families.likelihood import Likelihood
from spdekit.families.numerics.special import exp, log_poisson
from spdekit.hyper import Hyperparameter
from spdekit.hyper.densities import Power
from spdekit.priors import PC

if TYPE_CHECKING:
    from spdekit.typing import ParameterLike


def _origins(y: Numbers, eta: Numbers, zero_prob: Numbers) -> tuple[Floats, Floats, Floats]:
    """Given y, the chances that it is a Poisson count and that it is an extra zero; and the Poisson mean."""
    mean = np.exp(np.minimum(eta, 10))  # far below this cap a zero is certain to be an extra one
    odds = np.where(y > 0, -np.inf, mean + logit(zero_prob))
    return expit(-odds), expit(odds), mean


class ZeroInflatedPoisson(Counts):
    """y is zero with probability zero_prob, and otherwise Poisson(exp(η)). η includes the log of the exposure.

    The mean of y is (1 - zero_prob) exp(η).

    Parameters
    ----------
    zero_prob : number, prior or None
        A `PC` prior shrinks towards the Poisson family: it is exponential in √zero_prob. By default zero_prob exceeds
        0.5 with probability 0.2.
    exposure : str
        The column with the time, area or expected count to which the mean is proportional.
    """

    def __init__(self, *, zero_prob: ParameterLike = None, exposure: str | None = None) -> None:
        default = PC(above=0.5, prob=0.2)
        parameter = Hyperparameter(
            "zero_prob", zero_prob, bounds=(0, 1), default=default, start=0.3, distance=Power(0.5)
        )
        super().__init__([parameter], exposure)

    def log_density(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        counted = np.log1p(-given["zero_prob"]) + log_poisson(y, eta)
        return np.where(y > 0, counted, np.logaddexp(np.log(given["zero_prob"]), counted))

    def derivatives(self, y: Floats, eta: Floats, **given: Numbers) -> tuple[Floats, Floats, Floats]:
        counted, extra, mean = _origins(y, eta, given["zero_prob"])
        expected, unsure = counted * exp(eta), counted * extra * mean**2
        return y - expected, unsure - expected, unsure * (3 - mean * (extra - counted)) - expected

    def variance(self, eta: Floats, **given: Numbers) -> Floats:
        return (1 - given["zero_prob"]) * (exp(eta) + given["zero_prob"] * exp(2 * eta))

    def cdf(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        return np.where(y < 0, 0.0, given["zero_prob"] + (1 - given["zero_prob"]) * poisson_cdf(y, exp(eta)))

    def sample(self, rng: np.random.Generator, eta: Floats, **given: Numbers) -> Floats:
        mean, zero_prob = np.broadcast_arrays(exp(eta), given["zero_prob"])
        return np.where(rng.random(mean.shape) < zero_prob, 0.0, poisson_draws(rng, mean))

    def _inner_likelihood(self) -> Likelihood:
        return ZeroInflatedPoissonLikelihood(self)


class ZeroInflatedPoissonLikelihood(CountsLikelihood):
    def mean_form(self, **given: Numbers) -> tuple[Numbers, Numbers]:
        return np.log1p(-given["zero_prob"]), super().mean_form(**given)[1]

    def exact_sensitivities(self, y: Floats, eta: Floats, h: Floats, columns: Mapping[str, Floats]) -> Floats:
        zero_prob = h[0]
        counted, extra, mean = _origins(y, eta, zero_prob)
        first = mean * counted * extra / (zero_prob * (1 - zero_prob))
        value = extra / zero_prob - counted / (1 - zero_prob)
        return np.array([[value, first, first * (1 - mean * (extra - counted))]])
