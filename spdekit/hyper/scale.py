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

    The engine takes a change of 1 in θ to be large but not absurd, so θ must not depend on the data's units. A log sees
    to that by itself. Elsewhere `unit` does: on the whole line θ is the value divided by it, and on an interval θ is
    the logit of the value raised to it, which suits a correlation per unit of time.
    """

    low: float
    high: float
    unit: float = 1.0

    def natural(self, theta: FloatOrArray) -> FloatOrArray:
        if np.isinf(self.low):
            return theta * self.unit if np.isinf(self.high) else self.high - np.exp(-theta)
        if np.isinf(self.high):
            return self.low + np.exp(theta)
        return self.low + (self.high - self.low) * expit(theta) ** (1 / self.unit)

    def internal(self, value: float | Floats) -> Any:
        if np.isinf(self.low):
            return value / self.unit if np.isinf(self.high) else -np.log(self.high - value)
        if np.isinf(self.high):
            return np.log(value - self.low)
        if self.unit == 1:
            return np.log(value - self.low) - np.log(self.high - value)
        log_power = self.unit * np.log((value - self.low) / (self.high - self.low))
        return log_power - np.log(-np.expm1(log_power))

    def log_slope(self, theta: FloatOrArray) -> FloatOrArray:
        """log(d natural / d theta)."""
        if np.isinf(self.low):
            return 0 * theta + np.log(self.unit) if np.isinf(self.high) else -theta
        if np.isinf(self.high):
            return theta
        width = (self.high - self.low) / self.unit
        return np.log(width) - np.logaddexp(0, theta) - np.logaddexp(0, -theta) / self.unit

    def contains(self, value: float | Floats) -> bool:
        return bool(np.all((self.low < value) & (value < self.high)))

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.low) or np.isfinite(self.high))
