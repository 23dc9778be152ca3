"""Observations with outliers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import stdtr

from spdekit.common.arrays import Floats, Numbers
from spdekit.families.base import Family
from spdekit.families.likelihood import Likelihood
from spdekit.families.numerics.special import digamma_gap, peak
from spdekit.hyper import Hyperparameter, sigma_parameter
from spdekit.hyper.densities import Power
from spdekit.priors import PC

if TYPE_CHECKING:
    from spdekit.typing import ParameterLike


class StudentT(Family):
    """y = η + sigma × t, where t has Student's distribution. The variance is sigma² df / (df - 2).

    Parameters
    ----------
    sigma : number, prior or None
        The scale of the noise. The default prior scales with the spread of y.
    df : number, prior or None
        The degrees of freedom, above 2. A `PC` prior shrinks towards the Gaussian family: it is exponential in 1 / df.
        By default df is below 10 with probability 0.5.
    """

    def __init__(self, *, sigma: ParameterLike = None, df: ParameterLike = None) -> None:
        tails = Hyperparameter(
            "df", df, bounds=(2, np.inf), default=PC(below=10, prob=0.5), start=8.0, distance=Power(-1)
        )
        super().__init__([sigma_parameter(sigma, 1.0), tails])

    def log_density(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        sigma, df = given["sigma"], given["df"]
        # log Γ((df + 1) / 2) - log Γ(df / 2) - ½ log(df / 2), which tends to zero as df grows.
        ratio = ((df - 1) * np.log1p(1 / df) - 1) / 2 + peak(df / 2) - peak((df + 1) / 2)
        return ratio - np.log(np.sqrt(2 * np.pi) * sigma) - (df + 1) / 2 * np.log1p(((y - eta) / sigma) ** 2 / df)

    def derivatives(self, y: Floats, eta: Floats, **given: Numbers) -> tuple[Floats, Floats, Floats]:
        residual, core = y - eta, given["df"] * given["sigma"] ** 2
        total = core + residual**2
        weight, inner = (given["df"] + 1) / total, core / total
        return weight * residual, weight * (1 - 2 * inner), 2 * weight * residual / total * (1 - 4 * inner)

    def variance(self, eta: Floats, **given: Numbers) -> Floats:
        return given["sigma"] ** 2 * given["df"] / (given["df"] - 2) + np.zeros_like(eta)

    def cdf(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        return stdtr(given["df"], (y - eta) / given["sigma"])

    def sample(self, rng: np.random.Generator, eta: Floats, **given: Numbers) -> Floats:
        eta, sigma, df = np.broadcast_arrays(eta, given["sigma"], given["df"])
        return eta + sigma * rng.standard_t(df)

    def _inner_likelihood(self) -> Likelihood:
        return StudentTLikelihood(self)


class StudentTLikelihood(Likelihood):
    heavy_tailed = True

    def parameters(self, scale: float) -> tuple[Hyperparameter, ...]:
        return sigma_parameter(self.declared[0].value, scale), self.declared[1]

    def guess(self, y: Floats, **columns: Floats) -> Floats:
        # Gross outliers are pulled in, so that they set neither the default priors' scale nor the starting point.
        centre = np.median(y)
        reach = 8 * np.median(np.abs(y - centre))
        return np.clip(y, centre - reach, centre + reach) if reach > 0 else y

    def exact_sensitivities(self, y: Floats, eta: Floats, h: Floats, columns: Mapping[str, Floats]) -> Floats:
        sigma, df = h
        residual, core = y - eta, df * sigma**2
        total = core + residual**2
        first, second, _ = self.derivatives(y, eta, sigma=sigma, df=df)
        inner = core / total
        # Both parameters act through the core, df × sigma². These are the derivatives by its log.
        by_core = np.array([(first * residual - 1) / 2, -first * inner, (df + 1) / total * inner * (4 * inner - 3)])
        digammas = np.log1p(1 / df) + digamma_gap(df / 2) - digamma_gap((df + 1) / 2)
        by_df = np.array([(digammas - np.log1p(residual**2 / core)) / 2, first / (df + 1), second / (df + 1)])
        return np.array([2 * by_core / sigma, by_core / df + by_df])
