"""Geometric anisotropy: (κ² - ∇·H∇) in place of (κ² - Δ), with |H| = 1.

H is the matrix exponential of [[v₁, v₂], [v₂, -v₁]], which passes smoothly through isotropy at v = 0. The ratio of the
longest range to the shortest is exp|v|, and the longest lies at half the angle of v.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from numbers import Real

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import InputError
from spdekit.hyper.parameter import Hyperparameter, View
from spdekit.latent.spde.operator import polynomial
from spdekit.latent.spde.operator_product import SquaredField
from spdekit.mesh import TriangleMesh, basis_of
from spdekit.mesh.stiffness import stiffness
from spdekit.priors import PC, Normal
from spdekit.priors.plain import limit_of

# From the range and sigma to log τ and log κ.
LogTauKappa = Callable[[Floats, Floats], tuple[Floats, Floats]]

DEFAULT = PC(above=6, prob=0.05)
# H is a combination of these: cosh|v| times the first, and v₁ and v₂ times sinh|v| / |v| of the others.
_TENSORS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]], dtype=float)


def _vector(ratio: object, angle: object) -> list[float]:
    """v, from a ratio and an angle in degrees that the user gave."""
    if not (
        isinstance(ratio, Real) and isinstance(angle, Real) and 1 <= float(ratio) < np.inf and np.isfinite(float(angle))
    ):
        raise InputError(
            "To fix the anisotropy, give numbers for both ratio (1 or more) and angle (degrees). To estimate it, leave "
            f"angle out, and ratio too unless it is a PC(above=, prob=). Got ratio={ratio!r} and angle={angle!r}."
        )
    turn = 2 * np.radians(float(angle))
    return [np.log(float(ratio)) * np.cos(turn), np.log(float(ratio)) * np.sin(turn)]


def _ratio_and_angle(v: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Draws of the ratio and the angle, from weighted draws of v.

    The angles lie within 90° of their circular mean, so that an interval can straddle 0° or 180°.
    """
    z = v[0] + 1j * v[1]
    centre = np.angle(np.sum(weights * z)) % (2 * np.pi)
    return np.exp(np.abs(z)), np.degrees(centre + np.angle(z * np.exp(-1j * centre))) / 2


def anisotropy_parameter(ratio: float | PC | None, angle: float | None) -> Hyperparameter:
    """v as a hyperparameter: fixed by two numbers, or else estimated.

    Its prior has independent normal components, which favour no direction. They are scaled so that the ratio has the
    tail probability that a `PC` states.
    """
    tail = DEFAULT if ratio is None else ratio
    if angle is None and isinstance(tail, PC) and limit_of(tail) > 1:
        beyond = tail.prob if tail.above is not None else 1 - tail.prob
        value: Normal | list[float] = Normal(0, np.log(limit_of(tail)) / np.sqrt(-2 * np.log(beyond)))
    else:
        value = _vector(ratio, angle)
    return Hyperparameter(
        "stretch",
        value,
        bounds=(-np.inf, np.inf),
        size=2,
        view=View(("ratio", "angle"), _ratio_and_angle, _vector, {"angle": 180.0}),
    )


def stretch(v: Floats) -> float:
    """How many times the longest range exceeds the geometric mean of the longest and the shortest."""
    return np.exp(np.linalg.norm(v) / 2)


def _coefficients(log_tau_kappa: LogTauKappa, alpha: float, h: Floats) -> Floats:
    """The multiples of the mass matrix and of the three stiffness matrices, in each factor of a `SquaredField`."""
    b = polynomial(alpha)
    roots = np.ones(1) if alpha == 2 else -np.roots(b[::-1])
    log_tau, log_kappa = log_tau_kappa(h[0], h[1])
    square = h[2] ** 2 + h[3] ** 2
    if abs(square) < 1e-6:  # by series, since sinh|v| / |v| is 0 / 0 at isotropy
        cosh, sinhc = 1 + square / 2 + square**2 / 24, 1 + square / 6 + square**2 / 120
    else:
        cosh, sinhc = np.cosh(np.sqrt(square)), np.sinh(np.sqrt(square)) / np.sqrt(square)
    scale = np.sqrt(b[2]) * np.exp(log_tau + (alpha - 2) * log_kappa)
    return scale * np.array([[root * np.exp(2 * log_kappa), cosh, sinhc * h[2], sinhc * h[3]] for root in roots])


def anisotropic_field(mesh: TriangleMesh, alpha: float, log_tau_kappa: LogTauKappa) -> SquaredField:
    """The field with h = (range, sigma, v₁, v₂), whose range is the geometric mean of the longest and the shortest."""
    C = mesh.fem().C
    matrices = [C, *(stiffness(mesh, tensor) for tensor in _TENSORS)]
    return SquaredField(
        matrices, C.diagonal(), partial(_coefficients, log_tau_kappa, alpha), basis_of(mesh).null_space(1)
    )
