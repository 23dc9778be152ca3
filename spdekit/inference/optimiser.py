"""The modes of p(θ | y), by trust-region steps, and the curvature at each.

Every point costs at least one factorisation, so the search aims to need few. Each step maximises a quadratic model,
made of the exact gradient and a cheap estimate of the Hessian, within a radius that adapts to how well the model does.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import FitError, NotPositiveDefiniteError
from spdekit.inference.approximation import Point
from spdekit.inference.evaluator import Evaluator
from spdekit.inference.starts import other_starts

TOLERANCE = 2e-4  # on the squared distance to the mode, in posterior standard deviations
MAX_STEPS = 100
CHEAP_STEPS = 12  # a longer search is on a narrow ridge, which takes the true Hessian to follow
LEAST_CURVATURE = 1e-2  # so that no posterior sd exceeds 10 on the internal scale
SAME_MODE = 2.5  # modes within this many sds are integrated as one, so a search that comes so near may end
NEGLIGIBLE = 6.0  # a mode whose log mass is this far below the greatest is dropped


@dataclass(frozen=True, eq=False)
class Peak:
    """A mode of θ.

    Attributes
    ----------
    point : Point
        The best point found.
    curvature : (d, d)
        The negative Hessian of log p(θ, y) there, made positive definite if it was not.
    converged, definite : bool
        Whether the search converged, and whether the Hessian was definite as computed.
    """

    point: Point
    curvature: Floats
    converged: bool
    definite: bool

    @property
    def log_mass(self) -> float:
        """The log of the integral around this mode, were it normal, up to a constant."""
        return self.point.log_density - np.linalg.slogdet(self.curvature)[1] / 2

    def distance(self, theta: Floats) -> float:
        """Of θ from this mode, in posterior standard deviations."""
        step = theta - self.point.theta
        return float(np.sqrt(step @ self.curvature @ step))

    def is_apart_from(self, other: Peak) -> bool:
        return max(self.distance(other.point.theta), other.distance(self.point.theta)) > SAME_MODE


def _positive_definite(matrix: Floats, least: float = LEAST_CURVATURE) -> Floats:
    """The matrix made symmetric, with each eigenvalue replaced by its absolute value, and by at least `least`."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix + matrix.T, posinf=0, neginf=0) / 2)
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T


def _model_curvature(estimate: Floats, secants: list[tuple[Floats, Floats]]) -> Floats:
    """The negative Hessian of the quadratic model: an `estimate` of it, corrected by BFGS updates.

    Each of the `secants` is a recent step and the fall in the gradient over it. One that shows little or no curvature
    is skipped, so that the result stays positive definite.
    """
    B = _positive_definite(estimate, 1e-6)
    for step, change in secants:
        predicted = B @ step
        if step @ change > 0.02 * (step @ predicted):
            B = B + np.outer(change, change) / (step @ change) - np.outer(predicted, predicted) / (step @ predicted)
    return B


def _step(B: Floats, gradient: Floats, radius: float) -> Floats:
    """The best step of the quadratic model within the radius.

    It is (B + damping I)⁻¹ gradient. The damping is zero if that step is short enough, and is otherwise found by
    Newton's method on 1/length = 1/radius.
    """
    values, vectors = np.linalg.eigh(B)
    along, damping = vectors.T @ gradient, 0.0
    for _ in range(30):
        step = along / (values + damping)
        length = np.linalg.norm(step)
        if length < 1.01 * radius:
            break
        damping += (length / radius - 1) * length**2 / (step @ (step / (values + damping)))
    return vectors @ step


def first_point(evaluator: Evaluator) -> Point:
    """The Laplace approximation at the starting values."""
    problem = evaluator.system.problem
    try:
        return evaluator.first(problem.hyper.start)
    except NotPositiveDefiniteError as error:
        raise FitError(
            "The posterior precision is singular at the starting values. Either the data do not determine a direction "
            "in which the prior is flat (an intrinsic effect with constraint=False beside a flat intercept, a level "
            "with no data), or a precision matrix is not positive definite, or fixed hyperparameters are extreme."
        ) from error


def _is_futile(point: Point, step: Floats, remaining: float, known: Sequence[Peak]) -> bool:
    """Whether a climb is about to reach a known mode, or one that is far too low to matter.

    `remaining` is how much the quadratic model says that it still has to gain. That can be too little by half.
    """
    if any(
        peak.distance(point.theta + step) < SAME_MODE and point.log_density < peak.point.log_density for peak in known
    ):
        return True
    top = max(peak.point.log_density for peak in known)
    return point.log_density + 3 * remaining < top - 2 * NEGLIGIBLE


def climb(evaluator: Evaluator, point: Point, known: Sequence[Peak] = ()) -> Peak | None:
    """The mode uphill of a point, which must have its information. None if it adds nothing to those `known`."""
    radius, converged = 1.5, False
    secants: list[tuple[Floats, Floats]] = []
    for count in range(MAX_STEPS):
        if count < CHEAP_STEPS:
            estimate = point.information
        elif (count - CHEAP_STEPS) % 3 == 0:
            estimate, secants = _differenced_curvature(evaluator, point, _model_curvature(estimate, secants)), []
        B = _model_curvature(estimate, secants)
        squared_distance = float(point.gradient @ np.linalg.solve(B, point.gradient))
        if squared_distance < TOLERANCE or radius < 1e-7:
            converged = bool(squared_distance < 0.05)  # rounding can stop the search a little short
            break
        step = _step(B, point.gradient, radius)
        if known and _is_futile(point, step, squared_distance / 2, known):
            return None
        length, expected = np.linalg.norm(step), step @ (point.gradient - B @ step / 2)
        trial = evaluator.next(point.theta + step, point)
        gain = -np.inf if trial is None else trial.log_density - point.log_density
        # Even a rejected step tells of the curvature, unless it fell far. Keep the last d steps, and forget them all
        # after a long one, since the curvature differs from place to place.
        if trial is not None and gain > -2 * expected - 1:
            secants = [*secants, (step, point.gradient - trial.gradient)][-len(step) :] if length < 0.7 else []
        if gain < 0.2 * expected:
            radius = length / (2 if gain > 0 else 4)
        elif gain > 0.6 * expected:
            radius = min(max(radius, 2 * length), 4.0)
        if trial is not None and gain > 0:
            point = trial
        elif squared_distance < 0.01:  # no gain, but within a tenth of an sd of the mode
            converged = True
            break
    curvature = _differenced_curvature(evaluator, point, _positive_definite(B))
    return Peak(point, _positive_definite(curvature), converged, bool(np.linalg.eigvalsh(curvature)[0] > 0))


def with_mode_from(evaluator: Evaluator, peaks: list[Peak], theta: Floats, near: Point) -> list[Peak]:
    """The modes that matter, highest first, after one more search that starts at `theta`."""
    point = evaluator.next(theta, near)
    if point is None or (new := climb(evaluator, point, peaks)) is None:
        return peaks
    distinct: list[Peak] = []
    for peak in sorted([*peaks, new], key=lambda peak: -peak.point.log_density):
        if not distinct or (peak.converged and all(peak.is_apart_from(higher) for higher in distinct)):
            distinct.append(peak)
    least = max(peak.log_mass for peak in distinct) - NEGLIGIBLE
    return [peak for peak in distinct if peak.log_mass > least]


def find_peaks(evaluator: Evaluator, point: Point, hints: Sequence[Floats] = ()) -> list[Peak]:
    """The modes that matter, highest first. The searches start at `point`, at the `hints`, and at `other_starts`."""
    if not len(point.theta):
        return [Peak(point, np.empty((0, 0)), True, True)]
    first = climb(evaluator, point)
    assert first is not None
    peaks, system = [first], evaluator.system
    for theta in [*hints, *other_starts(system, first.point)]:
        peaks = with_mode_from(evaluator, peaks, theta, peaks[0].point)
    # One better explanation can hide another, as when a copy's sign and its field's range were both wrong.
    for theta in other_starts(system, peaks[0].point) if peaks[0] is not first else ():
        peaks = with_mode_from(evaluator, peaks, theta, peaks[0].point)
    return peaks


def spread(curvature: Floats) -> Floats:
    """The symmetric square root of the covariance, curvature^(-1/2).

    With θ = mode + root z, the posterior of z is roughly standard normal. Unlike a matrix of eigenvectors, this root
    varies smoothly with the data, and so do the integration points that are placed with it.
    """
    values, vectors = np.linalg.eigh(curvature)
    return (vectors / np.sqrt(values)) @ vectors.T


def _differenced_curvature(evaluator: Evaluator, point: Point, guess: Floats) -> Floats:
    """The negative Hessian, from the change in the gradient over a twentieth of a standard deviation.

    `guess` is a rough curvature. It sets the steps, and stands in for any point that cannot be computed. EP's gradient
    has only a few digits, so there the steps are longer, and go both ways.
    """
    steps = spread(guess) / (20 if point.sites is None else 4)

    def falls(steps: Floats) -> Floats:
        moved = evaluator.many([(theta, point.start(theta)) for theta in point.theta + steps])
        pairs = zip(steps, moved, strict=True)
        return np.array([guess @ step if p is None else point.gradient - p.gradient for step, p in pairs])

    changes = falls(steps) if point.sites is None else (falls(steps) - falls(-steps)) / 2
    # Symmetrise in the coordinates of the steps, where all entries have errors of about the same size.
    standard = steps @ changes.T
    inverse = np.linalg.inv(steps)
    return inverse @ ((standard + standard.T) / 2) @ inverse
