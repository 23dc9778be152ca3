"""Quadrature for a likelihood times a standard normal density in z, for many likelihoods at once.

The product may be a narrow spike far out in the normal, or a normal with a sharp edge, and a rule with fixed nodes
would miss either. `product_peak` finds the narrow part, and `product_nodes` crowds the nodes there.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spdekit.common.arrays import Floats, Ints, Numbers

STEP = 0.5  # of the trapezoid rule, in the mapped variable
REACH = 7.0  # how many sds of the normal matter
FARTHEST = 200.0  # a likelihood that pulls z further than this has a log integral below -20,000


def product_peak(derivatives: Callable[[Floats, Ints], tuple[Floats, Floats]], start: Floats) -> tuple[Floats, Floats]:
    """The mode and the width of each product, by Newton's method in a bracket.

    ``derivatives(z, which)`` gives the first two derivatives by z of the log likelihoods numbered `which`. `start` is
    where each likelihood peaks, because with heavy tails there can be two modes, and that is the narrow one.
    """
    z = np.clip(np.nan_to_num(start), -REACH, REACH)
    low, high = np.full(len(z), -FARTHEST), np.full(len(z), FARTHEST)
    width, last, at = np.ones(len(z)), high - low, np.arange(len(z))
    for _ in range(80):
        here = z[at]
        first, second = derivatives(here, at)
        gradient, curvature = first - here, 1 + np.abs(second)
        rising = np.where(np.isnan(gradient), here < 0, gradient > 0)
        low[at[rising]], high[at[~rising]] = here[rising], here[~rising]
        step, width[at] = gradient / curvature, np.nan_to_num(curvature**-0.5, nan=1.0)
        done = (np.abs(step) < 0.1 * width[at]) | (high[at] - low[at] < 0.01 * width[at])
        trusted = (here + step >= low[at]) & (here + step <= high[at]) & (done | (np.abs(step) < 0.7 * last[at]))
        z[at] = np.where(trusted, here + step, np.sinh((np.arcsinh(low[at]) + np.arcsinh(high[at])) / 2))
        last[at], at = np.abs(z[at] - here), at[~done]
        if not len(at):
            break
    return z, width


def _stretched(u: Floats, factor: Floats) -> Floats:
    """asinh(factor sinh u), which has slope 1 far out, where sinh would overflow."""
    near = np.clip(u, -100, 100)
    return np.arcsinh(factor * np.sinh(near)) + (u - near)


def product_nodes(centre: Floats, width: Floats, widest: Numbers) -> tuple[Ints, Floats, Floats]:
    """The number of nodes for each product, and then all the nodes z and their spacings, end to end.

    This is the trapezoid rule in u, where z = centre + coarse asinh(ratio sinh u). The nodes resolve the `width` at the
    centre, and spread out from there until they are about `widest` apart.
    """
    coarse = np.clip(widest, 0.05, 0.7) / STEP * np.ones(len(centre))
    ratio = np.clip(0.7 * width / coarse, 1e-12, 1)
    ends = np.minimum(centre, 0) - REACH, np.maximum(centre, 0) + REACH
    first, last = (np.rint(_stretched((z - centre) / coarse, 1 / ratio) / STEP) for z in ends)
    counts = (last - first).astype(np.int64) + 1
    owners = np.repeat(np.arange(len(centre)), counts)
    u = STEP * (np.arange(len(owners)) + (first + counts - np.cumsum(counts))[owners])
    z = centre[owners] + coarse[owners] * _stretched(u, ratio[owners])
    square = np.sinh(np.clip(u, -100, 100)) ** 2
    return counts, z, (STEP * coarse * ratio)[owners] * np.sqrt((1 + square) / (1 + ratio[owners] ** 2 * square))


class Weighted:
    """Many distributions, each on its own number of nodes, which lie end to end.

    Attributes
    ----------
    owners : int array
        The distribution that each node belongs to.
    log_totals
        The log of the sum of each distribution's weights, as they were given.
    """

    def __init__(self, counts: Ints, log_weights: Floats) -> None:
        self.owners, self._starts = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
        log_weights = np.fmax(log_weights, -1e300)
        top = np.maximum.reduceat(log_weights, self._starts)
        self._weights = np.exp(log_weights - top[self.owners])
        self._totals = np.add.reduceat(self._weights, self._starts)
        self.log_totals = top + np.log(self._totals)

    def mean(self, values: Floats) -> Floats:
        """The mean under each distribution of values at the nodes, which are on the last axis."""
        terms = np.where(self._weights > 1e-200, self._weights * values, 0.0)  # a value may overflow out there
        return np.add.reduceat(terms, self._starts, axis=-1) / self._totals
