"""Pieces of log densities, arranged so that large counts and shapes do not cancel.

A Poisson log density is its value where the mean equals the count, less a deviance. Both are small, whereas the terms
of ``y log λ - λ - log y!`` reach 1e8 for a count of 1e7. The binomial, negative binomial, gamma and beta densities are
products and ratios of Poisson densities with real counts.
"""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, betaincc, digamma, gammaln, xlogy

from spdekit.common.arrays import Floats, Numbers

_STIRLING = 30.0  # from here on, four terms of Stirling's series are exact to rounding


def exp(x: Numbers) -> Floats:
    """The exponential, capped at 1e260 so that a wild trial step gives a huge number and no NaN."""
    return np.exp(np.minimum(x, 600.0))


def excess(t: Numbers) -> Floats:
    """exp(t) - 1 - t."""
    t = np.minimum(t, 600.0)
    return np.expm1(t) - t


def peak(x: Numbers) -> Floats:
    """x log x - x - log x!, the log probability of x under a Poisson distribution with mean x."""
    direct = xlogy(x, x) - x - gammaln(x + 1.0)
    if np.all(x < _STIRLING):
        return direct
    r = 1 / np.maximum(x, _STIRLING)
    s = r * r
    series = np.log(r / (2 * np.pi)) / 2 - r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s / 1680)))
    return np.where(x < _STIRLING, direct, series)


def digamma_gap(x: Numbers) -> Floats:
    """log x - ψ(x)."""
    r = 1 / np.maximum(x, _STIRLING)
    s = r * r
    series = r / 2 + s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s / 240)))
    return np.where(x < _STIRLING, np.log(x) - digamma(x), series)


def log_poisson(y: Numbers, log_mean: Numbers) -> Floats:
    """The Poisson log density, for any real y ≥ 0."""
    positive = y > 0
    deviance = y * excess(log_mean - np.log(np.where(positive, y, 1.0)))
    return np.where(positive, peak(y) - deviance, -exp(log_mean))


def log_binomial(successes: Numbers, failures: Numbers, log_p: Numbers, log_q: Numbers) -> Floats:
    """The binomial log density, for any real successes and failures ≥ 0. q is 1 - p."""
    trials = successes + failures
    log_trials = np.log(np.where(trials > 0, trials, 1.0))
    mixed = log_poisson(successes, log_trials + log_p) + log_poisson(failures, log_trials + log_q) - peak(trials)
    return np.where((successes > 0) & (failures > 0), mixed, successes * log_p + failures * log_q)


def beta_below(a: Numbers, b: Numbers, x: Numbers, rest: Numbers) -> Floats:
    """P(Beta(a, b) ≤ x). `rest` is 1 - x, which keeps its digits where x rounds to 1."""
    a, b, x, rest = np.broadcast_arrays(a, b, x, rest)
    result, close = np.empty(x.shape), rest < 1e-5
    result[~close] = betainc(a[~close], b[~close], x[~close])
    result[close] = betaincc(b[close], a[close], rest[close])
    return result
