"""Quasi-random points, so that integrals over θ are precise and repeatable."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from spdekit.common.arrays import Floats


def normal_points(count: int, d: int) -> Floats:
    """Standard normal points in pairs ±z, from a Kronecker sequence. Every run of them is evenly spread too."""
    golden = 2.0
    for _ in range(40):
        golden = (1 + golden) ** (1 / (d + 1))
    half = ndtri((0.5 + np.outer(np.arange(1, count // 2 + 1), golden ** -np.arange(1.0, d + 1))) % 1)
    return np.stack([half, -half], axis=1).reshape(-1, d)
