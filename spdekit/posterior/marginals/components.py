"""The marginals of many quantities at once, each a mixture of slightly skewed normals, one for each point in θ.

A skewed standard variable is made from a standard normal z by bending it:

    (z + b (√(z² + 4) - m)) / s,

where the constants m and s give it mean 0 and variance 1. The *bend* b lies between -1 and 1, and 0 is no skew. This
map increases with z, inverts in closed form, and keeps normal tails, so that its exponential has all its moments.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from spdekit.common.arguments import as_probability
from spdekit.common.arrays import Floats, Ints, Numbers
from spdekit.common.jit import kernel
from spdekit.families.links import Link

COLUMNS = ("mean", "sd", "lower", "median", "upper")


def normal_rule(step: float, half: int = 16) -> tuple[Floats, Floats]:
    """Nodes and weights for an expectation over a standard normal: `half` steps to either side of zero.

    This is the trapezoid rule, whose error falls geometrically with the step if the integrand is smooth.
    """
    z = step * np.arange(-half, half + 1.0)
    weights = np.exp(-(z**2) / 2)
    return z, weights / weights.sum()


_Z, _W = normal_rule(0.25, 40)
_BEND_MEAN = float(_W @ np.sqrt(_Z**2 + 4))
_BEND_VARIANCE = 5 - _BEND_MEAN**2


def skewed(z: Numbers, bend: Numbers) -> Floats:
    """The skewed standard variable that has the normal score z."""
    return (z + bend * (np.sqrt(z**2 + 4) - _BEND_MEAN)) / np.sqrt(1 + bend**2 * _BEND_VARIANCE)


def unskewed(standard: Numbers, bend: Numbers) -> Floats:
    """The z that `skewed` maps to `standard`."""
    w = standard * np.sqrt(1 + bend**2 * _BEND_VARIANCE) + bend * _BEND_MEAN
    return (w - bend * np.sqrt(w**2 + 4 * (1 - bend**2))) / (1 - bend**2)


def skewed_slope(z: Numbers, bend: Numbers) -> Floats:
    """The derivative of `skewed` by z."""
    return (1 + bend * z / np.sqrt(z**2 + 4)) / np.sqrt(1 + bend**2 * _BEND_VARIANCE)


def bend_for(skewness: Floats) -> Floats:
    """The bend that gives this skewness.

    The skewness comes from a first-order expansion, which overshoots where it is large, so it is capped softly at 0.9.
    """
    bends = np.linspace(-0.95, 0.95, 39)
    return np.interp(0.9 * np.tanh(skewness / 0.9), skewed(_Z, bends[:, None]) ** 3 @ _W, bends)


def probabilities(level: float) -> Floats:
    """The probabilities of the lower end of an interval, of the median and of the upper end."""
    level = as_probability(level, "level")
    return np.array([(1 - level) / 2, 0.5, (1 + level) / 2])


@dataclass(frozen=True, eq=False)
class Components:
    """The marginals of r quantities.

    Attributes
    ----------
    means, sds : (r, K)
    bends : (r,)
        The skewing of every component of a row.
    weights : (K,)
    """

    means: Floats
    sds: Floats
    bends: Floats
    weights: Floats

    def take(self, rows: Ints | list[int]) -> Components:
        return Components(self.means[rows], self.sds[rows], self.bends[rows], self.weights)

    def shifted(self, shift: Numbers) -> Components:
        return replace(self, means=self.means + shift)

    def moments(self) -> tuple[Floats, Floats]:
        mean = self.means @ self.weights
        return mean, np.sqrt(((self.means - mean[:, None]) ** 2 + self.sds**2) @ self.weights)

    def quantiles(self, probs: Floats) -> Floats:
        """Shape (r, len(probs))."""
        z = ndtri(probs)
        if len(self.weights) == 1:
            return self.means + self.sds * (skewed(z, self.bends[:, None]) if self.bends.any() else z)
        arrays = (np.ascontiguousarray(a, dtype=float) for a in (self.means, self.sds, self.bends, self.weights))
        return _quantiles(*arrays, np.array(probs, dtype=float), z, _BEND_MEAN, _BEND_VARIANCE)

    def tail(self, limit: Floats, sign: int) -> Floats:
        """For each row, P(strictly above its limit) if `sign` is 1, and P(strictly below it) if -1."""
        with np.errstate(all="ignore"):
            standard = np.clip(np.nan_to_num((limit[:, None] - self.means) / self.sds, nan=sign * 1e6), -1e6, 1e6)
        return ndtr(-sign * unskewed(standard, self.bends[:, None])) @ self.weights

    def summary(self, probs: Floats, link: Link | None = None) -> Floats:
        """Mean, sd and quantiles, of shape (r, 2 + len(probs)); with a link, of the inverse link of the quantity."""
        quantiles = self.quantiles(probs)
        if link is None or link.name == "identity":
            return np.column_stack([*self.moments(), quantiles])
        if link.name == "log":  # which needs reach into the tail rather than a fine step
            moments = self._inverse_moments(link, *normal_rule(1.0))
        else:  # the wider η is, the steeper a bounded link looks from it
            halvings = np.ceil(np.log2(np.clip(self.sds.max(axis=1) / 2, 1, 64))).astype(int)
            moments = np.empty((len(halvings), 2))
            for count in np.unique(halvings):
                rule, same = normal_rule(0.5 / 2**count, 13 * 2**count), np.flatnonzero(halvings == count)
                for rows in np.array_split(same, len(same) * len(rule[0]) // 2_000_000 + 1):
                    moments[rows] = self.take(rows)._inverse_moments(link, *rule)
        with np.errstate(over="ignore"):
            return np.column_stack([moments, link.inverse(quantiles)])

    def _inverse_moments(self, link: Link, z: Floats, weights: Floats) -> Floats:
        """The mean and sd of the inverse link, by a rule in z. Sums are taken about a centre, to keep their digits."""
        standard = skewed(z, self.bends[:, None])
        with np.errstate(over="ignore", invalid="ignore"):
            centre = link.inverse(self.means @ self.weights)
            first = second = np.zeros(len(centre))
            for k, weight in enumerate(self.weights):
                deviations = link.inverse(self.means[:, k, None] + self.sds[:, k, None] * standard) - centre[:, None]
                first, second = first + weight * (deviations @ weights), second + weight * (deviations**2 @ weights)
            sd = np.where(np.isinf(second), np.inf, np.sqrt(np.maximum(second - first**2, 0)))
            return np.column_stack([centre + first, sd])


@kernel
def _quantiles(
    means: Floats, sds: Floats, bends: Floats, weights: Floats, probs: Floats, scores: Floats, bend_mean: float,
    bend_variance: float,
) -> Floats:  # fmt: skip
    """Halley's iteration on the mixture's distribution function, kept inside a shrinking bracket."""
    result = np.empty((len(means), len(probs)))
    for i in range(len(means)):
        b = bends[i]
        stretch = math.sqrt(1 + b * b * bend_variance)
        centre = spread = 0.0
        for k in range(len(weights)):
            centre += weights[k] * means[i, k]
        for k in range(len(weights)):
            spread += weights[k] * ((means[i, k] - centre) ** 2 + sds[i, k] ** 2)
        spread = math.sqrt(spread)
        for j in range(len(probs)):
            standard = (scores[j] + b * (math.sqrt(scores[j] ** 2 + 4) - bend_mean)) / stretch
            low, high = np.inf, -np.inf
            for k in range(len(weights)):
                low, high = min(low, means[i, k] + sds[i, k] * standard), max(high, means[i, k] + sds[i, k] * standard)
            x = min(max(centre + spread * standard, low), high)
            for _ in range(60):
                if high - low <= 1e-9 * spread:
                    break
                excess, density, slope = -probs[j], 0.0, 0.0
                for k in range(len(weights)):
                    rate = stretch / max(sds[i, k], 1e-12 * spread)
                    z = (x - means[i, k]) * rate + b * bend_mean
                    if b != 0:
                        root = math.sqrt(z * z + 4 * (1 - b * b))
                        rate *= (1 - b * z / root) / (1 - b * b)
                        z = (z - b * root) / (1 - b * b)
                    term = weights[k] * rate * math.exp(-z * z / 2) * 0.3989422804014327
                    excess += weights[k] * 0.5 * math.erfc(-z * 0.7071067811865476)
                    density += term
                    slope -= term * z * rate
                if excess > 0:
                    high = x
                else:
                    low = x
                step = -excess / (density - excess * slope / (2 * density))
                # In the gap between two modes the density is so small that Halley's step would only creep.
                if not low <= x + step <= high or abs(excess * slope) > density * density:
                    x = (low + high) / 2
                    continue
                x += step
                if abs(step) < 2e-3 * spread and abs(excess) < 5e-3 * min(probs[j], 1 - probs[j]):
                    break
            result[i, j] = x
    return result
