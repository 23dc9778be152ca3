"""The map between a parameter's natural interval and the whole real line."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy.special import expit

from spdekit.common.arrays import Floats

FloatOrArray = TypeVar("FloatOrArray", float, Floats)


@dataclass(frozen=True)
class Scale:
    """Converts between a natural value in (low, high) and its internal value θ, which may be any real number.

    θ is the log on a half-line, the logit on an interval, and the value itself on the whole line. All are increasing.
    """

    low: float
    high: float

    def natural(self, theta: FloatOrArray) -> FloatOrArray:
        if np.isinf(self.low):
            return theta if np.isinf(self.high) else self.high - np.exp(-theta)
        if np.isinf(self.high):
            return self.low + np.exp(theta)
        return self.low + (self.high - self.low) * expit(theta)

    def internal(self, value: float | Floats) -> Any:
        if np.isinf(self.low) and np.isinf(self.high):
            return value
        above = np.log(value - self.low) if np.isfinite(self.low) else 0.0
        below = np.log(self.high - value) if np.isfinite(self.high) else 0.0
        return above - below

    def log_slope(self, theta: FloatOrArray) -> FloatOrArray:
        """log(d natural / d theta)."""
        if np.isinf(self.low):
            return 0 * theta if np.isinf(self.high) else -theta
        if np.isinf(self.high):
            return theta
        return np.log(self.high - self.low) - np.logaddexp(0, theta) - np.logaddexp(0, -theta)

    def contains(self, value: float | Floats) -> bool:
        return bool(np.all((self.low < value) & (value < self.high)))

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.low) or np.isfinite(self.high))
