"""The mode of p(θ | y), by trust-region steps, and the curvature there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import FitError, NotPositiveDefiniteError
from spdekit.inference.evaluator import Evaluator
from spdekit.inference.laplace import Point

TOLERANCE = 2e-4  # on the squared distance to the mode, in posterior standard deviations
MAX_STEPS = 100
LEAST_CURVATURE = 1e-2
MOST_WORK_FOR_SECOND_SEARCH = 2e8


@dataclass(frozen=True, eq=False)
class Peak:
    """The best point, the negative Hessian there, and whether the search converged and that Hessian is definite.

    `rival` is another mode that is nearly as high, if one was found.
    """

    point: Point
    curvature: Floats
    converged: bool
    definite: bool
    rival: Floats | None = None


def _convex(matrix: Floats, least: float = LEAST_CURVATURE) -> Floats:
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix + matrix.T, posinf=0, neginf=0) / 2)
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T


def _model(point: Point, secants: list[tuple[Floats, Floats]]) -> Floats:
    """The average information at the point, corrected by BFGS updates for the latest steps."""
    B = _convex(point.information, 1e-6)
    for step, change in secants:
        predicted = B @ step
        if step @ change > 0.02 * (step @ predicted):
            B = B + np.outer(change, change) / (step @ change) - np.outer(predicted, predicted) / (step @ predicted)
    return B


def _step(B: Floats, gradient: Floats, radius: float) -> Floats:
    """The best step of the quadratic model within the radius."""
    values, vectors = np.linalg.eigh(B)
    along, damping = vectors.T @ gradient, 0.0
    for _ in range(30):
        step = along / (values + damping)
        length = np.linalg.norm(step)
        if length < 1.01 * radius:
            break
        damping += (length / radius - 1) * length**2 / (step @ (step / (values + damping)))
    return vectors @ step


def _first_point(evaluator: Evaluator) -> Point:
    problem = evaluator.system.problem
    try:
        return evaluator.first(problem.hyper.start)
    except NotPositiveDefiniteError as error:
        raise FitError(
            "The posterior precision is singular at the starting values. Either the data do not determine a direction "
            "in which the prior is flat (an intrinsic effect with constraint=False beside a flat intercept, a level "
            "with no data), or a precision matrix is not positive definite, or fixed hyperparameters are extreme."
        ) from error


def _climb(evaluator: Evaluator, point: Point, known: tuple[Point, Floats] | None = None) -> tuple[Point, Floats, bool]:
    """The top, the model's curvature there, and whether it was reached. Gives up on nearing a `known` top."""
    radius, converged = 1.5, False
    secants: list[tuple[Floats, Floats]] = []
    for _ in range(MAX_STEPS):
        B = _model(point, secants)
        distance = point.gradient @ np.linalg.solve(B, point.gradient)
        if distance < TOLERANCE or radius < 1e-7:
            converged = bool(distance < 0.05)  # rounding can stop the search a little short
            break
        step = _step(B, point.gradient, radius)
        if known is not None and _separation(point.theta + step, *known) < 3:
            break
        length, expected = np.linalg.norm(step), step @ (point.gradient - B @ step / 2)
        trial = evaluator.next(point.theta + step, point)
        gain = -np.inf if trial is None else trial.log_density - point.log_density
        if trial is not None and gain > -2 * expected - 1:
            secants = [*secants, (step, point.gradient - trial.gradient)][-len(step) :] if length < 0.7 else []
        if gain < 0.2 * expected:
            radius = length / (2 if gain > 0 else 4)
        elif gain > 0.6 * expected:
            radius = min(max(radius, 2 * length), 4.0)
        if trial is not None and gain > 0:
            point = trial
        elif distance < 0.01:
            converged = True
            break
    return point, _convex(B), converged


def _separation(theta: Floats, top: Point, curvature: Floats) -> float:
    return float(np.sqrt((theta - top.theta) @ curvature @ (theta - top.theta)))


def _second_start(evaluator: Evaluator) -> Floats | None:
    """A rough, low-noise start, if a latent model knows that it can have such a mode and a search is affordable."""
    problem = evaluator.system.problem
    hyper = problem.hyper
    own = {slot for part in problem.likelihoods for slot in range(part.slots.start, part.slots.stop)}
    if all(hyper.free[k] in own for k in hyper.restarts) or evaluator.system.work > MOST_WORK_FOR_SECOND_SEARCH:
        return None
    return np.array([hyper.restarts.get(k, value) for k, value in enumerate(hyper.start)])


def find_peak(evaluator: Evaluator) -> Peak:
    point = _first_point(evaluator)
    if not len(point.theta):
        return Peak(point, np.empty((0, 0)), True, True)
    (point, B, converged), rival = _climb(evaluator, point), None
    theta = _second_start(evaluator)
    if theta is not None and (other := evaluator.next(theta, point)) is not None:
        other, _, reached = _climb(evaluator, other, (point, B))
        if other.log_density > point.log_density + 0.1:
            (point, B, converged), other, reached = _climb(evaluator, other), point, converged
        if reached and other.log_density > point.log_density - 3 and _separation(other.theta, point, B) > 3:
            rival = other.theta
    curvature = _differenced(evaluator, point, B)
    return Peak(point, _convex(curvature), converged, bool(np.linalg.eigvalsh(curvature)[0] > 0), rival)


def spread(curvature: Floats) -> Floats:
    """The symmetric square root of the covariance, which varies smoothly with the data."""
    values, vectors = np.linalg.eigh(curvature)
    return (vectors / np.sqrt(values)) @ vectors.T


def _differenced(evaluator: Evaluator, point: Point, guess: Floats) -> Floats:
    """The negative Hessian, from the change in the exact gradient over a twentieth of a standard deviation."""
    steps = spread(guess) / 20
    thetas = point.theta + steps
    moved = evaluator.many([(theta, point.start(theta)) for theta in thetas])
    changes = [guess @ step if p is None else point.gradient - p.gradient for step, p in zip(steps, moved, strict=True)]
    standard = steps @ np.array(changes).T
    inverse = np.linalg.inv(steps)
    return inverse @ ((standard + standard.T) / 2) @ inverse
