"""Counts that vary more than Poisson ones."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit, log_expit

from spdekit.common.arrays import Floats, Numbers
from spdekit.families.counts import Counts, CountsLikelihood, poisson_draws
from spdekit.families.likelihood import Likelihood
from spdekit.families.numerics.chances import logit_derivatives
from spdekit.families.numerics.special import beta_below, digamma_gap, excess, exp, log_binomial
from spdekit.families.responses import constant
from spdekit.hyper import Hyperparameter
from spdekit.hyper.densities import Power
from spdekit.priors import PC

if TYPE_CHECKING:
    from spdekit.typing import ParameterLike


class NegativeBinomial(Counts):
    """y ~ negative binomial with mean μ = exp(η) and variance μ + μ² / size. η includes the log of the exposure.

    Parameters
    ----------
    size : number, prior or None
        A `PC` prior shrinks towards the Poisson family: it is exponential in 1 / √size, the coefficient of variation
        of the extra noise. By default that exceeds 3 with probability 0.05.
    exposure : str
        The column with the time, area or expected count to which the mean is proportional.
    """

    # As a function of η this is the logit binomial likelihood of y successes and `size` failures, at η - log(size).

    def __init__(self, *, size: ParameterLike = None, exposure: str | None = None) -> None:
        default = PC(below=1 / 9, prob=0.05)
        super().__init__([Hyperparameter("size", size, default=default, start=3.0, distance=Power(-0.5))], exposure)

    def log_density(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        size = given["size"]
        odds = eta - np.log(size)
        return log_binomial(y, size, log_expit(odds), log_expit(-odds)) - np.log1p(y / size)

    def derivatives(self, y: Floats, eta: Floats, **given: Numbers) -> tuple[Floats, Floats, Floats]:
        return logit_derivatives(y, given["size"], eta - np.log(given["size"]))

    def variance(self, eta: Floats, **given: Numbers) -> Floats:
        return exp(eta) + exp(2 * eta) / given["size"]

    def cdf(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        odds = eta - np.log(given["size"])
        below = beta_below(given["size"], np.floor(np.clip(y, 0, 1e150)) + 1, expit(-odds), expit(odds))
        return np.where(y < 0, 0.0, below)

    def sample(self, rng: np.random.Generator, eta: Floats, **given: Numbers) -> Floats:
        return poisson_draws(rng, rng.gamma(given["size"], exp(eta) / given["size"]))

    def _inner_likelihood(self) -> Likelihood:
        return NegativeBinomialLikelihood(self)


class NegativeBinomialLikelihood(CountsLikelihood):
    def doubt(self, y: Floats, **columns: Floats) -> str | None:
        return super().doubt(y) or (None if self.declared[0].fixed else constant(y, "size"))

    def exact_sensitivities(self, y: Floats, eta: Floats, h: Floats, columns: Mapping[str, Floats]) -> Floats:
        size = h[0]
        odds = eta - np.log(size)
        p, q = expit(odds), expit(-odds)
        first, second, _ = logit_derivatives(y, size, odds)
        value = digamma_gap(size) - digamma_gap(y + size) - excess(np.log1p(y / size) + log_expit(-odds))
        return np.array([[value, p * first / size, p * (q * first + second) / size]])
