"""Quasi-random points, so that integrals over θ are precise and repeatable."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from spdekit.common.arrays import Floats


def normal_points(count: int, d: int) -> Floats:
    """Evenly spread standard normal points in d dimensions, in pairs ±z. An odd `count` is rounded down.

    They are the normal quantiles of the Kronecker sequence kα mod 1, in which α holds powers of the generalised golden
    ratio. Any consecutive run of them is evenly spread too, so callers may split them into batches.
    """
    golden = 2.0
    for _ in range(40):  # converges to the root of x^(d + 1) = x + 1
        golden = (1 + golden) ** (1 / (d + 1))
    half = ndtri((0.5 + np.outer(np.arange(1, count // 2 + 1), golden ** -np.arange(1.0, d + 1))) % 1)
    return np.stack([half, -half], axis=1).reshape(-1, d)
