"""Numerical derivatives by hyperparameters, for models and families that give none of their own."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.hyper.parameter import Hyperparameter
from spdekit.hyper.scale import Scale


def partials(
    function: Callable[[Floats], Floats], parameters: Sequence[Hyperparameter], h: Floats, shape: tuple[int, ...]
) -> Floats:
    """∂function/∂h, of shape ``(len(h), *shape)``, and zero for fixed parameters.

    The five-point differences step on the internal scale, so they never leave a parameter's interval.
    """
    result, step = np.zeros((len(h), *shape)), 4e-3
    owners = [parameter for parameter in parameters for _ in parameter.names]
    for k, parameter in enumerate(owners):
        if parameter.fixed:
            continue
        scale, moved = Scale(*parameter.bounds), h.copy()
        theta = scale.internal(h[k])
        for multiple, weight in ((-2, 1), (-1, -8), (1, 8), (2, -1)):
            moved[k] = scale.natural(theta + multiple * step)
            result[k] += weight * function(moved)
        result[k] /= 12 * step * np.exp(scale.log_slope(theta))
    return result
