"""What families of unbounded counts share: the log link, and an exposure."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaincc

from spdekit.common.arrays import Bools, Floats, Numbers
from spdekit.families.base import Family
from spdekit.families.likelihood import Likelihood
from spdekit.families.responses import ALL_ZERO, not_counts
from spdekit.hyper import Hyperparameter

# Stands for the log of a zero exposure. Its exponential is exactly zero, and unlike -∞ it gives no NaN in an sd.
LOG_ZERO = -10_000.0


def poisson_cdf(y: Numbers, mean: Numbers) -> Floats:
    return np.where(y < 0, 0.0, gammaincc(np.floor(np.clip(y, 0, 1e300)) + 1, mean))


def poisson_draws(rng: np.random.Generator, mean: Numbers) -> Floats:
    """As floats. NumPy refuses means beyond the 64-bit integers; there the normal limit is exact to rounding."""
    huge = mean > 1e18
    draws = np.asarray(rng.poisson(np.where(huge, 0.0, mean)), dtype=float)
    return np.where(huge, rng.normal(mean, np.sqrt(mean)), draws) if np.any(huge) else draws


class Counts(Family):
    """The base of the Poisson family and its relatives.

    The log of the exposure is added to η before a method sees it. So the methods receive the exposure, but never use
    it.
    """

    def __init__(self, parameters: Sequence[Hyperparameter], exposure: str | None) -> None:
        super().__init__(parameters, link="log", columns={"exposure": exposure})

    def _inner_likelihood(self) -> Likelihood:
        return CountsLikelihood(self)


class CountsLikelihood(Likelihood):
    discrete = can_vanish = True

    def mean_form(self, **given: Numbers) -> tuple[Numbers, Numbers]:
        return 0.0, np.sign(given.get("exposure", 1.0))  # η holds the exposure; this says that zero is exactly zero

    def invalid(self, y: Floats | None, **columns: Floats) -> list[tuple[Bools, str]]:
        rules = []
        if y is not None:
            rules.append((y < 0, "counts must be whole numbers, zero or more. Correct them, or make them missing"))
            remedy = "For a rate, give the count and name exposure=; for an amount, use Tweedie"
            rules.append((not_counts(y), f"counts must be whole numbers. {remedy}"))
        if "exposure" in columns:
            rules.append((columns["exposure"] < 0, "the exposure cannot be negative. Correct or drop those rows"))
            if y is not None:
                rule = "the exposure must be positive where the count is. Correct or drop those rows"
                rules.append(((columns["exposure"] == 0) & (y > 0), rule))
        return rules

    def uninformative(self, y: Floats, **columns: Floats) -> Bools:
        return (y == 0) & (columns.get("exposure", 1.0) == 0)

    def doubt(self, y: Floats, **columns: Floats) -> str | None:
        return None if y.any() else ALL_ZERO

    def guess(self, y: Floats, **columns: Floats) -> Floats:
        return np.log(y + 0.5)

    def roles(self, scale: str, with_offset: bool) -> list[str]:
        return list(self.columns) if with_offset else []

    def offset(self, **columns: Floats) -> Numbers:
        if "exposure" not in columns:
            return 0.0
        exposure = columns["exposure"]
        return np.log(exposure, out=np.full(np.shape(exposure), LOG_ZERO), where=exposure > 0)
