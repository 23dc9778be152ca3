"""The density and the distribution function of the Tweedie family's sum of gamma variables.

The number of variables is Poisson(rate), and all have the same shape. Both functions are therefore series over that
number. Where the terms vary slowly, only every few are taken and their sum is multiplied by the stride. That is the
trapezoid rule, which is exact to rounding for so smooth a function, and its cost does not grow with the rate.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammainc, ndtr

from spdekit.common.arrays import Floats, Numbers
from spdekit.common.jit import kernel
from spdekit.families.numerics.special import log_poisson

_TABLE = 512  # terms up to this number share their gamma functions between rows
_STRIDING_RATE = 40.0  # below it the terms have not died away where the sum begins, so none can be skipped
_NORMAL_RATE = 1e14  # beyond it the sum is normal, and floats can hardly count the terms


def log_density_at_mean(rate: Numbers, shape: Numbers) -> Floats:
    """The log of y times the density at y, for the sum whose mean is y."""
    rate, shape = np.broadcast_arrays(rate, shape)
    return _series(np.array(rate, dtype=float).ravel(), np.array(shape, dtype=float).ravel()).reshape(rate.shape)


@kernel
def _peak(x: float) -> float:
    """`special.peak` for one positive number."""
    if x < 30:
        return x * math.log(x) - x - math.lgamma(x + 1)
    s = 1 / (x * x)
    return -math.log(2 * math.pi * x) / 2 - (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s / 1680))) / x


@kernel
def _series(rates: Floats, shapes: Floats) -> Floats:
    """log Σ_j j a Poisson(j; rate) Poisson(j a; rate a) with a the shape, summed outwards from j = rate."""
    result = np.empty(len(rates))
    table, tabled_for = np.empty(_TABLE), np.full(_TABLE, np.nan)
    for i in range(len(rates)):
        rate, a = rates[i], shapes[i]
        if not (0 < rate < _NORMAL_RATE and 0 < a < np.inf):
            result[i] = math.log(rate * a / (2 * math.pi * (1 + a))) / 2
            continue
        centre = max(np.rint(rate), 1.0)
        stride = max(np.floor(math.sqrt(rate / (1 + a)) / 1.5), 1.0) if rate > _STRIDING_RATE else 1.0
        top, total = -np.inf, 0.0
        for step in (stride, -stride):
            j = centre if step > 0 else centre + step
            while j >= 1:
                slot = int(j) if j < _TABLE else 0
                if slot == 0 or tabled_for[slot] != a:
                    table[slot], tabled_for[slot] = math.log(j * a) + _peak(j) + _peak(j * a), a
                log_ratio = math.log1p((rate - j) / j) if 2 * rate > j else math.log(rate / j)
                term = table[slot] - (1 + a) * (rate - j - j * log_ratio)
                if term > top:
                    top, total = term, total * math.exp(top - term) + 1
                elif term > top - 37:
                    total += math.exp(term - top)
                else:
                    break
                j += step
        result[i] = top + math.log(total * stride)
    return result


def below(x: Numbers, rate: Numbers, shape: Numbers) -> Floats:
    """P(sum ≤ x) for x ≥ 0, in units of the gamma variables' scale, to an absolute error of about 1e-12."""
    arrays = np.broadcast_arrays(x, rate, shape)
    x, rate, shape = (array.ravel() for array in arrays)
    result = np.exp(-rate)
    normal = rate >= _NORMAL_RATE
    result[normal] = ndtr((x[normal] / shape[normal] / rate[normal] - 1) * np.sqrt(rate / (1 + 1 / shape))[normal])
    rows = np.flatnonzero(~normal & (x > 0) & (rate > 0))
    x, rate, shape = x[rows], rate[rows], shape[rows]
    stride = np.where(rate > _STRIDING_RATE, np.maximum(np.floor(np.sqrt(rate / (1 + shape)) / 1.3), 1), 1)
    j, log_rate = np.maximum(np.floor(rate - 7.5 * np.sqrt(rate)), 1), np.log(rate)
    while len(rows):
        chance, fits = stride * np.exp(log_poisson(j, log_rate)), gammainc(j * shape, x)
        result[rows] += chance * fits
        more = np.where(j > rate, chance * fits, fits) > 1e-13
        rows, x, rate, log_rate, shape, stride, j = (v[more] for v in (rows, x, rate, log_rate, shape, stride, j))
        j = j + stride
    return np.minimum(result, 1).reshape(arrays[0].shape)
