"""Geometric anisotropy: (κ² - ∇·H∇) in place of (κ² - Δ), with |H| = 1.

H is the matrix exponential of [[v₁, v₂], [v₂, -v₁]], which passes smoothly through isotropy at v = 0. The ratio of the
longest range to the shortest is exp|v|, and the longest lies at half the angle of v.

Triangles that suit an isotropic field lock under a strong anisotropy. A piecewise linear function on them cannot vary
across the short direction without also varying along the long one, where that is dearly penalised, so the field comes
out far too smooth. The cure is to join the same vertices into triangles that are as stretched as the field. If the data
or the user point to a strong anisotropy, its *alignment*, the operator is built on both sets of triangles, and at each
v it rests on the set that suits v better.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import InputError
from spdekit.hyper.parameter import Hyperparameter, View
from spdekit.latent.spde.operator import polynomial
from spdekit.latent.spde.operator_product import SquaredField
from spdekit.mesh import TriangleMesh, basis_of
from spdekit.mesh.flips import delaunay_after
from spdekit.mesh.stiffness import stiffness
from spdekit.priors import PC, Normal
from spdekit.priors.plain import limit_of

# From the range and sigma to log τ and log κ.
LogTauKappa = Callable[[Floats, Floats], tuple[Floats, Floats]]

STRONG = 8.0  # a ratio from which triangles are aligned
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


def _prior(tail: PC) -> Normal:
    """Independent normal components of v, which favour no direction, and give the ratio the tail that is stated."""
    beyond = tail.prob if tail.above is not None else 1 - tail.prob
    return Normal(0, np.log(limit_of(tail)) / np.sqrt(-2 * np.log(beyond)))


def anisotropy_parameter(ratio: float | PC | None, angle: float | None) -> Hyperparameter:
    """v as a hyperparameter: fixed by two numbers, or else estimated."""
    value: Normal | list[float] | None = None
    if angle is None and isinstance(ratio, PC) and limit_of(ratio) > 1:
        value = _prior(ratio)
    elif angle is not None or ratio is not None:
        value = _vector(ratio, angle)
    view = View(("ratio", "angle"), _ratio_and_angle, _vector, {"angle": 180.0})
    return Hyperparameter("stretch", value, bounds=(-np.inf, np.inf), default=_prior(DEFAULT), size=2, view=view)


def with_alignment(parameter: Hyperparameter, alignment: Floats) -> Hyperparameter:
    """v for data that suggest a strong anisotropy. A search starts there, and the default prior allows for it.

    The usual default gives a ratio of 50 a chance of one in a million, which would overrule most data.
    """
    tail = PC(above=2 * np.exp(np.linalg.norm(alignment)), prob=DEFAULT.prob)
    return replace(parameter, suggested=alignment, default=_prior(tail))


def stretch(v: Floats) -> float:
    """How many times the longest range exceeds the geometric mean of the longest and the shortest."""
    return np.exp(np.linalg.norm(v) / 2)


def in_words(v: Floats) -> str:
    (ratio,), (angle,) = _ratio_and_angle(v[:, None], np.ones(1))
    return f"a ratio of {ratio:.3g} at {angle:.3g}°"


def _tensor(v: Floats) -> Floats:
    """The multiples of `_TENSORS` in H."""
    square = v[0] ** 2 + v[1] ** 2
    if abs(square) < 1e-6:  # by series, since sinh|v| / |v| is 0 / 0 at isotropy
        cosh, sinhc = 1 + square / 2 + square**2 / 24, 1 + square / 6 + square**2 / 120
    else:
        cosh, sinhc = np.cosh(np.sqrt(square)), np.sinh(np.sqrt(square)) / np.sqrt(square)
    return np.array([cosh, sinhc * v[0], sinhc * v[1]])


def _coefficients(log_tau_kappa: LogTauKappa, alpha: float, alignment: Floats | None, h: Floats) -> Floats:
    """The multiples of the mass matrix and of the stiffness matrices, in each factor of a `SquaredField`."""
    b = polynomial(alpha)
    roots = np.ones(1) if alpha == 2 else -np.roots(b[::-1])
    (log_tau, log_kappa), H = log_tau_kappa(h[0], h[1]), _tensor(h[2:])
    if alignment is not None:
        # How stretched H is as seen from each set of triangles. Locking grows as the square of that.
        own, aligned = H[0], H @ (_tensor(alignment) * [1, -1, -1])
        H = np.concatenate([H * aligned**4, H * own**4]) / (own**4 + aligned**4)
    scale = np.sqrt(b[2]) * np.exp(log_tau + (alpha - 2) * log_kappa)
    return scale * np.array([[root * np.exp(2 * log_kappa), *H] for root in roots])


def anisotropic_field(
    mesh: TriangleMesh, alpha: float, log_tau_kappa: LogTauKappa, alignment: Floats | None = None
) -> SquaredField:
    """The field with h = (range, sigma, v₁, v₂), whose range is the geometric mean of the longest and the shortest."""
    C, triangulations = mesh.fem().C, [mesh.triangles]
    if alignment is not None:
        to_isotropy = np.tensordot(_tensor(-alignment / 2), _TENSORS, 1)
        triangulations.append(delaunay_after(mesh.vertices, basis_of(mesh).anticlockwise, to_isotropy))
    matrices = [C, *(stiffness(mesh, tensor, triangles=one) for one in triangulations for tensor in _TENSORS)]
    coefficients = partial(_coefficients, log_tau_kappa, alpha, alignment)
    return SquaredField(matrices, C.diagonal(), coefficients, basis_of(mesh).null_space(1))
