"""The whole of a fit: find the modes of θ, choose the approximation, and integrate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from spdekit.inference.approximation import Point
from spdekit.inference.discrepancy import discrepancy
from spdekit.inference.ep import Propagation
from spdekit.inference.evaluator import Evaluator
from spdekit.inference.integration.integral import Integral, integrate
from spdekit.inference.optimiser import find_peaks, first_point


def _refined(evaluator: Evaluator, plain: Propagation) -> Point:
    """The first point of a search by expectation propagation, with powers if those work."""
    point = plain.point(information=True)
    return evaluator.next(point.theta, replace(point, sites=plain.with_powers())) or point


def infer(evaluator: Evaluator, method: str, announce: Callable[[str], object] = str) -> tuple[Integral, list[Point]]:
    """The posterior of θ by one of `METHODS`, and the points of its quadrature rule. `announce` is told each stage."""
    system = evaluator.system
    announce("Finding the mode")
    peaks = find_peaks(evaluator, first_point(evaluator))
    found = {} if system.problem.quadratic else {p: discrepancy(system, p, evaluator.threads) for p in peaks}
    errors = {peak: error for peak, error in found.items() if error is not None}
    if poor := [peak for peak, error in errors.items() if error.large]:
        announce("Refining the approximation")
        others = [peak.point.theta for peak in peaks if peak is not poor[0]]
        peaks, errors = find_peaks(evaluator, _refined(evaluator, errors[poor[0]].propagation), others), {}
    announce("Integrating")
    integral, points = integrate(evaluator, peaks, method, {peak: error.slope for peak, error in errors.items()})
    lift = next(iter(errors.values())).lift if errors else 0.0
    return replace(integral, log_marginal_likelihood=integral.log_marginal_likelihood + lift), points
