"""Poisson counts."""

from __future__ import annotations

import numpy as np

from spdekit.common.arrays import Floats, Numbers
from spdekit.families.counts import Counts, CountsLikelihood, poisson_cdf, poisson_draws
from spdekit.families.likelihood import Likelihood
from spdekit.families.numerics.special import exp, log_poisson


class Poisson(Counts):
    """y ~ Poisson(exp(η)), where η includes the log of the exposure.

    Parameters
    ----------
    exposure : str
        The column with the time, area or expected count to which the mean is proportional.
    """

    def __init__(self, *, exposure: str | None = None) -> None:
        super().__init__([], exposure)

    def log_density(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        return log_poisson(y, eta)

    def derivatives(self, y: Floats, eta: Floats, **given: Numbers) -> tuple[Floats, Floats, Floats]:
        mean = exp(eta)
        first = y - mean
        second = np.broadcast_to(-mean, np.shape(first))
        return first, second, second

    def variance(self, eta: Floats, **given: Numbers) -> Floats:
        return exp(eta)

    def cdf(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        return poisson_cdf(y, exp(eta))

    def sample(self, rng: np.random.Generator, eta: Floats, **given: Numbers) -> Floats:
        return poisson_draws(rng, exp(eta))

    def _inner_likelihood(self) -> Likelihood:
        return PoissonLikelihood(self)


class PoissonLikelihood(CountsLikelihood):
    def doubt(self, y: Floats, **columns: Floats) -> str | None:
        # Poisson counts seldom agree by chance: ten in a row do so less than once in ten thousand times.
        if len(y) >= 10 and y[0] > 0 and not np.ptp(y):
            return (
                f"is {y[0]:g} in every row, which Poisson counts hardly ever are. Presences alone need point_process."
            )
        return super().doubt(y)
