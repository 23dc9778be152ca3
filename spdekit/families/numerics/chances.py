"""The log chances of success and failure under each binomial link, and their derivatives, accurate in both tails."""

from __future__ import annotations

import numpy as np
from scipy.special import erfcx, expit, exprel, log_expit, log_ndtr

from spdekit.common.arrays import Floats, Numbers
from spdekit.families.numerics.special import exp

Derivatives = tuple[Floats, Floats, Floats]


def log_chances(link: str, eta: Numbers) -> tuple[Floats, Floats]:
    """log p and log(1 - p)."""
    if link == "logit":
        return log_expit(eta), log_expit(-eta)
    if link == "probit":
        return log_ndtr(eta), log_ndtr(-eta)
    hazard = exp(eta)
    return np.where(eta < 0, eta + np.log(exprel(-hazard)), np.log1p(-np.exp(-np.maximum(hazard, 1)))), -hazard


def logit_derivatives(successes: Numbers, failures: Numbers, eta: Numbers) -> Derivatives:
    """Of successes × log p + failures × log(1 - p), by η; and likewise for the other links."""
    p, q = expit(eta), expit(-eta)
    second = -(successes + failures) * p * q
    return successes * q - failures * p, second, second * (q - p)


def _log_ndtr_derivatives(eta: Numbers) -> Derivatives:
    """The first three derivatives of log Φ(η), where Φ is the normal distribution function."""
    ratio = np.sqrt(2 / np.pi) / erfcx(-eta / np.sqrt(2))
    gap = eta + ratio
    bend = gap * (gap + ratio) - 1
    if np.any(eta < -8):
        # Both differences cancel here, but are products of the remainders of Laplace's continued fraction.
        x = np.maximum(-eta, 8)
        c1 = c2 = c3 = np.zeros(np.shape(x))
        for k in range(24, 0, -1):
            c1, c2, c3 = k / (x + c1), c1, c2
        gap, bend = np.where(eta < -8, c1, gap), np.where(eta < -8, c1**2 * c2 * (c3 - c2), bend)
    return ratio, -ratio * gap, ratio * bend


def probit_derivatives(successes: Numbers, failures: Numbers, eta: Numbers) -> Derivatives:
    a, b = _log_ndtr_derivatives(eta), _log_ndtr_derivatives(-eta)
    return successes * a[0] - failures * b[0], successes * a[1] + failures * b[1], successes * a[2] - failures * b[2]


def cloglog_derivatives(successes: Numbers, failures: Numbers, eta: Numbers) -> Derivatives:
    hazard = exp(eta)
    first = 1 / exprel(hazard)
    # `rate` is the derivative of log(first). For a small hazard its terms cancel, so a series takes over.
    u = np.minimum(hazard, 0.05)
    rate = np.where(hazard < 0.05, -u / 2 - u**2 * (1 / 12 - u**2 * (1 / 720 - u**2 / 30240)), 1 - hazard - first)
    second = first * rate
    third = second * (rate - first) - first * hazard
    lost = failures * hazard
    return successes * first - lost, successes * second - lost, successes * third - lost


DERIVATIVES = {"logit": logit_derivatives, "probit": probit_derivatives, "cloglog": cloglog_derivatives}
