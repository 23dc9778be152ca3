"""The quantiles of a mixture, from those of its members and its distribution function."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spdekit.common.arrays import Floats, Ints


def mixture_quantiles(cdf: Callable[[Floats, Ints], Floats], own: Floats, probs: Floats, whole: bool = False) -> Floats:
    """The quantiles of r mixtures, of shape (r, len(probs)).

    Parameters
    ----------
    cdf : callable
        ``cdf(y, rows)`` is the distribution function of those mixtures, at one y for each.
    own : (r, len(probs), members)
        The members' quantiles. The mixture's lies between the least and the greatest of them.
    whole : bool
        The quantities are counts.
    """
    from scipy.optimize.elementwise import find_root

    def excess(y: Floats, rows: Ints, prob: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return cdf(y, rows) - prob

    least, greatest = own.min(axis=-1), own.max(axis=-1)
    rows, which = np.nonzero((least < greatest) & np.isfinite(greatest))
    low, high, prob = least[rows, which], greatest[rows, which], probs[which]
    if whole:
        while len(at := np.flatnonzero(high - low > 1e-12 * high)):
            middle = np.floor((low[at] + high[at]) / 2)
            enough = excess(middle, rows[at], prob[at]) >= 0
            low[at], high[at] = np.where(enough, low[at], middle + 1), np.where(enough, middle, high[at])
    elif len(rows):
        tolerances = {"fatol": 1e-5 * probs.min(), "xrtol": 1e-12}
        found = find_root(excess, (low, high), args=(rows, prob), tolerances=tolerances)
        # With no change of sign the quantile is an end, to rounding or because of an atom at zero.
        high = np.where(found.status == -1, np.where(found.f_bracket[0] >= 0, low, high), found.x)
    greatest[rows, which] = high
    return greatest
