"""Quantiles of many distributions at once, from few evaluations of their costly distribution functions.

The quantile at probability p is the least y with F(y) ≥ p. Each value of F costs an integral, so the search is arranged
to need few of them:

- It works with the normal score Φ⁻¹(F(y)), as a function of y on a scale where y is roughly normal: log y for an
  amount, logit y for a proportion. For a normal distribution that function is a straight line; for others, nearly so.
- It follows the secant through the last two trials, which on a straight line lands on the answer at once.
- It keeps a bracket around the answer. Where the secant is of no use, as on the flat steps of a count's F, it halves
  the bracket instead, so it always ends.

All the searches advance together as arrays, and each drops out when it is done.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from scipy.special import expit, logit, ndtri

from spdekit.common.arrays import Bools, Floats, Ints

_TINY, _HUGE = 1e-300, 1e300
MOST_TRIALS = 300


@dataclass(frozen=True, eq=False)
class SearchScale:
    """For each distribution, an increasing map of y under which it is roughly normal.

    Attributes
    ----------
    whole : bool array
        y is a count.
    positive : bool array
        y is never negative.
    proportion : bool array
        y lies between 0 and 1.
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
        """From y to its position on the scale."""
        kinds = [self.whole, self.proportion, self.positive]
        return np.select(kinds, [np.arcsinh(y + 0.5), logit(y), np.log(y)], y)

    def inverse(self, position: Floats) -> Floats:
        """From a position to y. Counts are rounded up, and adding 0.0 turns -0.0 into 0.0."""
        kinds = [self.whole, self.proportion, self.positive]
        values = [np.ceil(np.sinh(position) - 0.5) + 0.0, expit(position), np.exp(position)]
        return np.clip(np.select(kinds, values, position), *self.limits())


@dataclass(eq=False)
class _Searches:
    """The searches that are still going on. A *miss* is the normal score at a trial, less the one that is sought.

    Attributes
    ----------
    which : int array
        The number of each search.
    y
        The value to try next.
    low, high
        The bracket, in y: F(low) < p ≤ F(high). An end that has not been found yet is infinite.
    spread
        The change in position for a unit change in score. For a normal distribution it is the sd.
    longest
        The longest step allowed. It grows each time that it holds a step back.
    last_position, last_miss
        Of the trial before; NaN at first.
    """

    which: Ints
    y: Floats
    low: Floats
    high: Floats
    spread: Floats
    longest: Floats
    last_position: Floats
    last_miss: Floats

    def take(self, kept: Ints) -> _Searches:
        return _Searches(*(getattr(self, field.name)[kept] for field in fields(self)))

    def advance(self, scale: SearchScale, miss: Floats, trial: int, rough: bool) -> tuple[Bools, Floats]:
        """Take in the miss at `y`, and choose the next `y`. Returns which searches are done, and their answers."""
        position = scale.forward(self.y)
        self.low, self.high = np.where(miss < 0, self.y, self.low), np.where(miss < 0, self.high, self.y)
        left, right = (np.where(np.isinf(end), end, scale.forward(end)) for end in (self.low, self.high))

        aim, sloping = self._aim(position, miss, first=trial == 0)
        inside = (left <= aim) & (aim <= right)
        settled = inside & self._is_close(scale, miss, sloping, rough)
        # A secant that creeps along one end of the bracket is helped on by halving at every other trial.
        halve = ~settled & np.isfinite(right - left) & (~inside | (trial > 5 and trial % 2 == 1))
        proposal = scale.inverse(np.where(halve, (left + right) / 2, aim))

        # The bracket has closed if no other y lies inside it, or if it has reached the end of the scale.
        least, greatest = scale.limits()
        closed = np.nextafter(self.low + np.where(scale.whole, 1, 0), np.inf) >= self.high
        closed |= (right - left <= 1e-14 * np.abs(position)) | (self.high <= least) | (self.low >= greatest)
        estimate = np.where(scale.whole, np.maximum(proposal, self.low + 1), proposal)
        answer = np.where(closed, np.minimum(self.high, greatest), estimate)

        self.y = np.where(scale.whole, np.clip(proposal, self.low + 1, self.high - 1), proposal)
        self.last_position, self.last_miss = position, miss
        return settled | closed | np.isnan(miss), np.where(np.isnan(miss), np.nan, answer)

    def _aim(self, position: Floats, miss: Floats, first: bool) -> tuple[Floats, Bools]:
        """The position at which the secant has no miss, and whether the last two trials gave a rising secant.

        The first step goes by the guessed spread. Where F was flat, the step is as long as is allowed.
        """
        secant = (position - self.last_position) / (miss - self.last_miss)
        sloping = np.isfinite(secant) & (secant > 0)
        self.spread = np.where(sloping, secant, self.spread)
        step = np.where(sloping | first, -miss * self.spread, np.where(miss < 0, np.inf, -np.inf))
        aim = position + np.clip(step, -self.longest, self.longest)
        self.longest = np.where(np.abs(step) > self.longest, 4 * self.longest, self.longest)
        return aim, sloping

    def _is_close(self, scale: SearchScale, miss: Floats, sloping: Bools, rough: bool) -> Bools:
        """Whether the next step can be taken on trust. A secant's error is about the product of its two misses."""
        near = np.abs(miss) < (2e-2 if rough else np.minimum(1e-3, 0.1 * np.abs(self.last_miss)))
        close = (near & sloping & (np.abs(self.last_miss) < (0.5 if rough else 0.1))) | (np.abs(miss) < 1e-8)
        # A count must be bracketed exactly, unless it is so large that F cannot tell it from its neighbours.
        return close & (~scale.whole | rough | (self.spread * np.abs(self.y) > 1e4))


def invert(
    cdf: Callable[[Floats, Ints], Floats],
    scores: Floats,
    scale: SearchScale,
    start: Floats,
    spread: Floats,
    rough: bool = False,
) -> tuple[Floats, Floats]:
    """For each distribution, the least y at which its distribution function reaches Φ(score).

    Parameters
    ----------
    cdf : callable
        ``cdf(y, which)`` evaluates the distributions numbered `which`, at one y for each.
    start, spread
        First guesses at the answer, and at the distribution's sd on its `scale`.
    rough : bool
        Stop early, at an answer that is good enough to start another search from.

    Returns
    -------
    quantiles, spreads
        A quantile is NaN where the distribution function is. The spreads are the last estimates.
    """
    count = len(start)
    quantiles, spreads, unknown = np.full(count, np.nan), spread.copy(), np.full(count, np.nan)
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    searches = _Searches(np.arange(count), start, low, high, spread, 3 * spread, unknown, unknown)
    for trial in range(MOST_TRIALS):
        which = searches.which
        if not len(which):
            break
        miss = ndtri(np.clip(cdf(searches.y, which), 1e-17, 1 - 1e-16)) - scores[which]
        done, answers = searches.advance(scale, miss, trial, rough)
        quantiles[which[done]], spreads[which[done]] = answers[done], searches.spread[done]
        searches, scale = searches.take(np.flatnonzero(~done)), scale.take(np.flatnonzero(~done))
    return quantiles, spreads
