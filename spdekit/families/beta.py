"""Proportions that are not counts of successes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import betainc, digamma, expit, log_expit, logit, zeta

from spdekit.common.arrays import Bools, Floats, Numbers
from spdekit.families.base import Family
from spdekit.families.likelihood import Likelihood
from spdekit.families.numerics.special import digamma_gap, log_binomial
from spdekit.families.responses import constant
from spdekit.hyper import Hyperparameter
from spdekit.hyper.densities import Power
from spdekit.priors import PC

if TYPE_CHECKING:
    from spdekit.typing import ParameterLike


def _shares(eta: Numbers) -> tuple[Floats, Floats]:
    """The mean and one minus it, neither of which underflows to zero."""
    eta = np.clip(eta, -600, 600)
    return expit(eta), expit(-eta)


def _polygammas(shape: Floats) -> tuple[Floats, Floats, Floats]:
    """ψ, ψ′ and ψ″ at shape + 1. Their poles at a shape of zero are taken out and handled in closed form."""
    return digamma(shape + 1), zeta(2, shape + 1), -2 * zeta(3, shape + 1)


class Beta(Family):
    """y ~ Beta with mean μ = 1 / (1 + exp(-η)) and variance μ (1 - μ) / (1 + precision), for 0 < y < 1.

    Parameters
    ----------
    precision : number, prior or None
        The sum of the two shapes. A `PC` prior is exponential in 1 / √precision. By default the precision is below 1
        with probability 0.1.
    """

    def __init__(self, *, precision: ParameterLike = None) -> None:
        default = PC(below=1, prob=0.1)
        parameter = Hyperparameter("precision", precision, default=default, start=5.0, distance=Power(-0.5))
        super().__init__([parameter], link="logit")

    def log_density(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        precision, (p, q), log_y, log_rest = given["precision"], _shares(eta), np.log(y), np.log1p(-y)
        factor = np.log(precision) + log_expit(eta) + log_expit(-eta) - log_y - log_rest
        return factor + log_binomial(precision * p, precision * q, log_y, log_rest)

    def derivatives(self, y: Floats, eta: Floats, **given: Numbers) -> tuple[Floats, Floats, Floats]:
        precision, (p, q) = given["precision"], _shares(eta)
        a, b = _polygammas(precision * p), _polygammas(precision * q)
        rate, tilt = precision * p * q, q - p  # the first shape's derivative by η, and that of log(rate)
        score, bend = rate * (logit(y) - a[0] + b[0]), rate**2 * (a[1] + b[1])
        third = score * (1 - 6 * p * q) - tilt * (2 * p * q + 3 * bend) - rate**3 * (a[2] - b[2])
        return tilt + score, tilt * score - 2 * p * q - bend, third

    def variance(self, eta: Floats, **given: Numbers) -> Floats:
        return expit(eta) * expit(-eta) / (1 + given["precision"])

    def cdf(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        p, q = _shares(eta)
        return betainc(given["precision"] * p, given["precision"] * q, np.clip(y, 0, 1))

    def sample(self, rng: np.random.Generator, eta: Floats, **given: Numbers) -> Floats:
        p, q = _shares(eta)
        # A small shape can round a draw to 0 or 1, which are not valid responses.
        draws = rng.beta(given["precision"] * p, given["precision"] * q)
        return np.clip(draws, np.finfo(float).tiny, np.nextafter(1, 0))

    def _inner_likelihood(self) -> Likelihood:
        return BetaLikelihood(self)


class BetaLikelihood(Likelihood):
    def invalid(self, y: Floats | None, **columns: Floats) -> list[tuple[Bools, str]]:
        if y is None:
            return []
        rule = "the response must lie strictly between 0 and 1."
        at_ends = (
            f"{rule} For a share of a known total, use Binomial with trials=. Otherwise move all values slightly "
            f"inwards, as in (y * {len(y) - 1} + 0.5) / {len(y)}"
        )
        return [
            (y < 0, f"{rule} Correct it, or make it missing"),
            (y > 1, f"{rule} Divide percentages by 100; for counts, use Binomial with trials="),
            ((y == 0) | (y == 1), at_ends),
        ]

    def doubt(self, y: Floats, **columns: Floats) -> str | None:
        return None if self.declared[0].fixed else constant(y, "precision")

    def guess(self, y: Floats, **columns: Floats) -> Floats:
        # A value within rounding of 0 or 1 comes from a small shape, not from a mean that is as extreme.
        return np.clip(logit(y), -10, 10)

    def exact_sensitivities(self, y: Floats, eta: Floats, h: Floats, columns: Mapping[str, Floats]) -> Floats:
        precision, (p, q) = h[0], _shares(eta)
        a, b = _polygammas(precision * p), _polygammas(precision * q)
        rate = precision * p * q
        value = p * (digamma_gap(precision * p) + np.log(y) - np.log(p)) - digamma_gap(precision)
        value += q * (digamma_gap(precision * q) + np.log1p(-y) - np.log(q))
        first = p * q * (logit(y) - a[0] + b[0]) - rate * (p * a[1] - q * b[1])
        second = (q - p) * first - rate**2 * (2 * (a[1] + b[1]) / precision + p * a[2] + q * b[2])
        return np.array([[value, first, second]])
