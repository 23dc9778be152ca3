"""What the models that have a correlation `rho` share."""

from __future__ import annotations

from typing import Any

from spdekit.hyper import Hyperparameter, Power


def rho_parameter(value: Any, low: float = -1.0, **defaults: Any) -> Hyperparameter:
    """A correlation above `low`. A PC prior is exponential in √(1 - rho), so it shrinks towards no change."""
    return Hyperparameter("rho", value, bounds=(low, 1.0), distance=Power(0.5, 1.0), **defaults)


def may_be_negative(rho: Hyperparameter) -> bool:
    return bool(rho.value < 0 if rho.fixed else rho.density().scale.low < 0)


def uniform_parameter(name: str, value: Any, bounds: tuple[float, float] = (0.0, 1.0)) -> Hyperparameter:
    """A strength of dependence that is uniform between its bounds by default."""
    from scipy.stats import uniform

    low, high = bounds
    return Hyperparameter(name, value, bounds=bounds, default=uniform(low, high - low), start=high / 2)
