"""The derivatives of a log density by η, by finite differences, for families that do not state them."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from spdekit.common.arrays import Bools, Floats, Numbers
from spdekit.families.links import Link

# Seven-point central differences for the first three derivatives, at offsets -3 to 3.
_STENCILS = np.array([[-1, 9, -45, 0, 45, -9, 1], [2, -27, 270, -490, 270, -27, 2], [1, -8, 13, 0, -13, 8, -1]])
_STENCILS = _STENCILS / np.array([[60], [180], [8]])


def _rough(values: Floats) -> Bools:
    """Where seven equally spaced values stray from a quartic by more than the stencils can bear."""
    second, third, fifth = (np.abs(np.diff(values, order, axis=0)).max(axis=0) for order in (2, 3, 5))
    return fifth > 1e-4 * (second + third) + 1e-12 * (1 + np.abs(values[3]))


def differenced(
    log_density: Callable[..., Floats], link: Link, y: Floats, eta: Floats, given: Mapping[str, Numbers]
) -> tuple[Floats, Floats, Floats]:
    """The first three derivatives of ``log_density(y, eta, **given)`` by η."""
    # With the identity link the noise can be any share of the data's spread, so the step shrinks wherever the
    # density is not yet smooth across it. A power of two adds to η without rounding.
    adapt = link.name == "identity"
    step = 2.0 ** np.floor(np.log2(0.02 * (float(np.std(y)) or 1.0))) if adapt else 0.02
    for rounds_left in range(12, -1, -1):
        values = np.array([log_density(y, eta + k * step, **given) for k in range(-3, 4)])
        if not (adapt and rounds_left and (rough := _rough(values)).any()):
            break
        step = np.where(rough, step / 4, step)
    first, second, third = np.tensordot(_STENCILS, values, 1)
    return first / step, second / step**2, third / step**3
