"""The hyperparameters that say how strongly a model's values depend on each other."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from spdekit.hyper import Hyperparameter, Power

if TYPE_CHECKING:
    from spdekit.typing import ParameterLike


def rho_parameter(value: ParameterLike, low: float = -1.0, **defaults: Any) -> Hyperparameter:
    """A correlation between `low` and 1. A PC prior is exponential in √(1 - rho), so it shrinks rho towards 1."""
    return Hyperparameter("rho", value, bounds=(low, 1.0), distance=Power(0.5, 1.0), **defaults)


def may_be_negative(rho: Hyperparameter) -> bool:
    """Whether rho is fixed below zero, or has a prior that reaches there."""
    return bool(rho.value < 0 if rho.fixed else rho.density().scale.low < 0)


def uniform_parameter(name: str, value: ParameterLike, bounds: tuple[float, float] = (0.0, 1.0)) -> Hyperparameter:
    """A strength of dependence that is uniform between its bounds by default."""
    from scipy.stats import uniform

    low, high = bounds
    return Hyperparameter(name, value, bounds=bounds, default=uniform(low, high - low), start=high / 2)
