"""Integrals over the marginal of η of a function that steps from one level to another.

The step may be far steeper than the marginal is wide, as when the noise is small, and a rule with fixed nodes would
then miss it. `steepest` finds the step, and `steep_rule` puts nodes densely there and sparsely elsewhere.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spdekit.common.arrays import Floats, Ints
from spdekit.posterior.marginals.components import Components, skewed, skewed_slope, unskewed

STEP = 0.5  # of the trapezoid rule, in the mapped variable
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


def steepest(step: Callable[[Floats, Ints], Floats], low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The centre and the width of each of several steps, by bisection between `low` and `high`.

    ``step(x, which)`` evaluates the monotone functions numbered `which`. The centre is where a function has made half
    its change. The width is the sd of the normal distribution function that is as steep there, or infinite if it is
    flat.
    """
    every, low, high = np.arange(len(low)), low.copy(), high.copy()
    left, right = np.array(step(low, every), dtype=float), np.array(step(high, every), dtype=float)
    half, change = (left + right) / 2, np.abs(left - right)
    which = np.flatnonzero(change > 1e-13)
    for _ in range(24):
        if not len(which):
            break
        middle = (low[which] + high[which]) / 2
        value = step(middle, which)
        beyond = (value > half[which]) == (left[which] > right[which])
        low[which[beyond]], left[which[beyond]] = middle[beyond], value[beyond]
        high[which[~beyond]], right[which[~beyond]] = middle[~beyond], value[~beyond]
        which = which[np.abs(left - right)[which] > 0.3 * change[which]]
    sloping = (change > 1e-13) & (left != right)
    share = np.where(sloping, (left - half) / (left - right), 0.5)
    width = np.where(sloping, change * (high - low) / np.abs(left - right) / np.sqrt(2 * np.pi), np.inf)
    return low + share * (high - low), width


def _graded(centre: Floats, fine: Floats, coarse: Floats, reach: float) -> tuple[Ints, Floats, Floats]:
    """Rules for a standard normal z, each with its nodes crowded around a `centre`.

    They are trapezoid rules in u, where z = centre + coarse asinh(sinh(u) fine / coarse). The nodes are STEP × fine
    apart at the centre, and spread out geometrically until they are STEP × coarse apart. The result is as for
    `steep_rule`.
    """
    ratio = fine / coarse
    first, last = (np.rint(np.arcsinh(np.sinh((z - centre) / coarse) / ratio) / STEP) for z in (-reach, reach))
    counts = (last - first).astype(int) + 1
    owners = np.repeat(np.arange(len(centre)), counts)
    u = STEP * (np.arange(len(owners)) + (first + counts - np.cumsum(counts))[owners])
    sinh = np.sinh(u)
    inner = ratio[owners] * sinh
    z = centre[owners] + coarse[owners] * np.arcsinh(inner)
    weights = np.exp(-(z**2) / 2) * np.sqrt((1 + sinh**2) / (1 + inner**2))
    return owners, z, weights / np.bincount(owners, weights)[owners]


def steep_rule(
    eta: Components, centre: Floats, widths: Floats, coarsest: float, reach: float
) -> tuple[Ints, Floats, Floats]:
    """Nodes and weights for each row's mixture, for a step at `centre` (r,) with `widths` (r, K).

    Nodes lie at most about `coarsest` apart, within `reach` sds of their component's mean.

    Returns
    -------
    owners, nodes, weights
        Flat arrays. A node's owner is row × K + component.
    """
    means, sds, count = eta.means.ravel(), eta.sds.ravel(), len(eta.weights)
    bends = np.repeat(eta.bends, count)
    at = unskewed(np.clip(np.nan_to_num((np.repeat(centre, count) - means) / sds), -20, 20), bends)
    fine = np.fmin(widths.ravel(), coarsest) / (sds * skewed_slope(at, bends))
    # `fine` is the width of the step in units of z. Five fixed nodes integrate a step that is several units wide.
    is_steep = fine < 3 + 10 * np.abs(bends)
    steep, gentle = np.flatnonzero(is_steep), np.flatnonzero(~is_steep)
    coarse = np.clip(coarsest / sds[steep], 0.05, 1 - np.abs(bends[steep]) / 2) / STEP
    owners, z, weights = _graded(
        np.clip(at[steep], -reach - 3, reach + 3), np.clip(0.8 * fine[steep], 1e-5, coarse), coarse, reach
    )
    owners = np.concatenate([steep[owners], np.repeat(gentle, len(_HERMITE_NODES))])
    z = np.concatenate([z, np.tile(_HERMITE_NODES, len(gentle))])
    weights = np.concatenate([weights, np.tile(_HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum(), len(gentle))])
    standard = skewed(z, bends[owners]) if bends.any() else z
    return owners, means[owners] + sds[owners] * standard, weights * np.tile(eta.weights, len(centre))[owners]
