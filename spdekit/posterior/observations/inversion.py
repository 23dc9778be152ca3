"""Quantiles of many distributions at once, from few evaluations of their costly distribution functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, ndtri

from spdekit.common.arrays import Bools, Floats, Ints

_TINY, _HUGE = 1e-300, 1e300


@dataclass(frozen=True, eq=False)
class SearchScale:
    """For each distribution, an increasing map of y under which it is roughly normal.

    Attributes
    ----------
    whole, positive, proportion
        Whether y takes whole numbers; is never negative; is also never above 1.
    """

    whole: Bools
    positive: Bools
    proportion: Bools

    def take(self, which: Ints) -> SearchScale:
        return SearchScale(self.whole[which], self.positive[which], self.proportion[which])

    def limits(self) -> tuple[Floats, Floats]:
        """The least and the greatest y that are tried."""
        least = np.where(self.positive, np.where(self.whole, 0.0, _TINY), -_HUGE)
        return least, np.where(self.proportion & ~self.whole, np.nextafter(1, 0), _HUGE)

    def forward(self, y: Floats) -> Floats:
        kinds = [self.whole, self.proportion, self.positive]
        return np.select(kinds, [np.arcsinh(y + 0.5), logit(y), np.log(y)], y)

    def inverse(self, v: Floats) -> Floats:
        """Whole numbers are rounded up."""
        kinds = [self.whole, self.proportion, self.positive]
        return np.clip(np.select(kinds, [np.ceil(np.sinh(v) - 0.5) + 0.0, expit(v), np.exp(v)], v), *self.limits())


def invert(
    cdf: Callable[[Floats, Ints], Floats],
    scores: Floats,
    axis: SearchScale,
    y: Floats,
    spread: Floats,
    rough: bool = False,
) -> tuple[Floats, Floats]:
    """The least y whose ``cdf(y, which)`` reaches the normal `scores`, by a bracketed secant iteration from `y`.

    `spread` is the change along the axis for a unit change in score, and its last estimate is returned too. A `rough`
    answer serves to start another search. The answer is NaN where the cdf is.
    """
    result, spreads, which = np.full(len(y), np.nan), spread.copy(), np.arange(len(y))
    low, high, longest = np.full(len(y), -np.inf), np.full(len(y), np.inf), 3 * spread
    before = missed = np.full(len(y), np.nan)
    for iteration in range(300):
        if not len(which):
            break
        v, miss = axis.forward(y), ndtri(np.clip(cdf(y, which), 1e-17, 1 - 1e-16)) - scores[which]
        low, high = np.where(miss < 0, y, low), np.where(miss < 0, high, y)
        secant = (v - before) / (miss - missed)
        sloping = np.isfinite(secant) & (secant > 0)
        spread = np.where(sloping, secant, spread)
        step = np.where(sloping | (iteration == 0), -miss * spread, np.where(miss < 0, np.inf, -np.inf))
        moved = v + np.clip(step, -longest, longest)

        left, right = (np.where(np.isinf(end), end, axis.forward(end)) for end in (low, high))
        inside = (left <= moved) & (moved <= right)
        close = np.abs(miss) < (2e-2 if rough else np.minimum(1e-3, 0.1 * np.abs(missed)))
        settled = inside & ((close & sloping & (np.abs(missed) < (0.5 if rough else 0.1))) | (np.abs(miss) < 1e-8))
        # A count is bracketed exactly, unless its neighbours differ by less than the error of the cdf.
        settled &= ~axis.whole | rough | (spread * np.abs(y) > 1e4)
        halve = ~settled & np.isfinite(right - left) & (~inside | (iteration > 5 and iteration % 2 == 1))
        proposal = axis.inverse(np.where(halve, (left + right) / 2, moved))

        least, greatest = axis.limits()
        tight = np.nextafter(low + np.where(axis.whole, 1, 0), np.inf) >= high
        tight |= (right - left <= 1e-14 * np.abs(v)) | (high <= least) | (low >= greatest)
        answer = np.where(
            tight, np.minimum(high, greatest), np.where(axis.whole, np.maximum(proposal, low + 1), proposal)
        )
        done = settled | tight | np.isnan(miss)
        result[which[done]], spreads[which[done]] = np.where(np.isnan(miss), np.nan, answer)[done], spread[done]

        y = np.where(axis.whole, np.clip(proposal, low + 1, high - 1), proposal)
        longest = np.where(np.abs(step) > longest, 4 * longest, longest)
        more = np.flatnonzero(~done)
        which, y, low, high, longest, spread = (a[more] for a in (which, y, low, high, longest, spread))
        axis, before, missed = axis.take(more), v[more], miss[more]
    return result, spreads
