"""The mode of p(θ | y), by trust-region steps, and the curvature there.

Every point costs at least one factorisation, so the search aims to need few. Each step maximises a quadratic model,
made of the exact gradient and a cheap estimate of the Hessian, within a radius that adapts to how well the model does.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import FitError, NotPositiveDefiniteError
from spdekit.inference.evaluator import Evaluator
from spdekit.inference.laplace import Point

TOLERANCE = 2e-4  # on the squared distance to the mode, in posterior standard deviations
MAX_STEPS = 100
LEAST_CURVATURE = 1e-2  # so that no posterior sd exceeds 10 on the internal scale
MOST_WORK_FOR_SECOND_SEARCH = 2e8  # in the units of `System.work`


@dataclass(frozen=True, eq=False)
class Peak:
    """The result of the search for the mode.

    Attributes
    ----------
    point : Point
        The best point found.
    curvature : (d, d)
        The negative Hessian of log p(θ, y) there, made positive definite if it was not.
    converged, definite : bool
        Whether the search converged, and whether the Hessian was definite as computed.
    rival : (d,) or None
        Another mode that is nearly as high, if one was found.
    """

    point: Point
    curvature: Floats
    converged: bool
    definite: bool
    rival: Floats | None = None


def _positive_definite(matrix: Floats, least: float = LEAST_CURVATURE) -> Floats:
    """The matrix made symmetric, with each eigenvalue replaced by its absolute value, and by at least `least`."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix + matrix.T, posinf=0, neginf=0) / 2)
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T


def _model_curvature(point: Point, secants: list[tuple[Floats, Floats]]) -> Floats:
    """The negative Hessian of the quadratic model: the point's average information, corrected by BFGS updates.

    Each of the `secants` is a recent step and the fall in the gradient over it. One that shows little or no curvature
    is skipped, so that the result stays positive definite.
    """
    B = _positive_definite(point.information, 1e-6)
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
    """Climb from a point to the nearest mode. Returns the best point, the model's curvature, and whether it converged.

    `known` is a mode that was found earlier, with its curvature. The climb stops on coming within three sds of it.
    """
    radius, converged = 1.5, False
    secants: list[tuple[Floats, Floats]] = []
    for _ in range(MAX_STEPS):
        B = _model_curvature(point, secants)
        squared_distance = point.gradient @ np.linalg.solve(B, point.gradient)
        if squared_distance < TOLERANCE or radius < 1e-7:
            converged = bool(squared_distance < 0.05)  # rounding can stop the search a little short
            break
        step = _step(B, point.gradient, radius)
        if known is not None and _separation(point.theta + step, *known) < 3:
            break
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
    return point, _positive_definite(B), converged


def _separation(theta: Floats, top: Point, curvature: Floats) -> float:
    """The distance of θ from a mode, in posterior standard deviations."""
    return float(np.sqrt((theta - top.theta) @ curvature @ (theta - top.theta)))


def _second_start(evaluator: Evaluator) -> Floats | None:
    """Where a second search for the mode should start, or None if there is to be none.

    A model in one dimension may either follow a cycle in the data or take it for noise, and each can be a mode. Such
    models give their parameters a `restart` value that makes the field rough, and families give one that makes the
    noise small. A family's value alone is no reason to search again, and large models are searched only once.
    """
    problem = evaluator.system.problem
    hyper = problem.hyper
    of_families = {slot for part in problem.likelihoods for slot in range(part.slots.start, part.slots.stop)}
    if all(hyper.free[k] in of_families for k in hyper.restarts) or evaluator.system.work > MOST_WORK_FOR_SECOND_SEARCH:
        return None
    return np.array([hyper.restarts.get(k, value) for k, value in enumerate(hyper.start)])


def find_peak(evaluator: Evaluator) -> Peak:
    """Search from the starting values, and perhaps from a second start, and keep the higher mode."""
    point = _first_point(evaluator)
    if not len(point.theta):
        return Peak(point, np.empty((0, 0)), True, True)
    (point, B, converged), rival = _climb(evaluator, point), None
    theta = _second_start(evaluator)
    if theta is not None and (other := evaluator.next(theta, point)) is not None:
        other, _, reached = _climb(evaluator, other, (point, B))
        if other.log_density > point.log_density + 0.1:
            # The second search is higher. Finish it, as it may have stopped early, and let the two change places.
            (point, B, converged), other, reached = _climb(evaluator, other), point, converged
        if reached and other.log_density > point.log_density - 3 and _separation(other.theta, point, B) > 3:
            rival = other.theta
    curvature = _differenced_curvature(evaluator, point, B)
    return Peak(point, _positive_definite(curvature), converged, bool(np.linalg.eigvalsh(curvature)[0] > 0), rival)


def spread(curvature: Floats) -> Floats:
    """The symmetric square root of the covariance, curvature^(-1/2).

    With θ = mode + root z, the posterior of z is roughly standard normal. Unlike a matrix of eigenvectors, this root
    varies smoothly with the data, and so do the integration points that are placed with it.
    """
    values, vectors = np.linalg.eigh(curvature)
    return (vectors / np.sqrt(values)) @ vectors.T


def _differenced_curvature(evaluator: Evaluator, point: Point, guess: Floats) -> Floats:
    """The negative Hessian, from the change in the exact gradient over a twentieth of a standard deviation.

    `guess` is a rough curvature. It sets the steps, and stands in for any point that cannot be computed.
    """
    steps = spread(guess) / 20
    thetas = point.theta + steps
    moved = evaluator.many([(theta, point.start(theta)) for theta in thetas])
    changes = [guess @ step if p is None else point.gradient - p.gradient for step, p in zip(steps, moved, strict=True)]
    # Symmetrise in the coordinates of the steps, where all entries have errors of about the same size.
    standard = steps @ np.array(changes).T
    inverse = np.linalg.inv(steps)
    return inverse @ ((standard + standard.T) / 2) @ inverse
