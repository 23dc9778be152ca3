"""The whole of a fit: find the modes of θ, choose the approximation, and integrate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from spdekit.inference.approximation import Approximation, Point, Sites
from spdekit.inference.discrepancy import Discrepancy, discrepancy
from spdekit.inference.evaluator import Evaluator
from spdekit.inference.integration.integral import Integral, integrate, integrates
from spdekit.inference.laplace import Laplace
from spdekit.inference.optimiser import Peak, find_peaks, first_point
from spdekit.inference.powers import powers


def _first_propagated(evaluator: Evaluator, peak: Peak, error: Discrepancy | None) -> Point | None:
    """The point by expectation propagation at a mode of the Laplace approximation. None if that fails."""
    system, laplace = evaluator.system, peak.point
    if error is None:
        gaussian: Approximation = Laplace(system, laplace.theta, laplace.mode, threads=evaluator.threads)
    else:
        gaussian = error.propagation
    sites = Sites(gaussian.mode.eta, gaussian.mode.derivatives, powers(gaussian))
    point = evaluator.next(laplace.theta, replace(laplace, sites=sites))
    return point or (None if error is None else error.propagation.point(information=True))


def infer(evaluator: Evaluator, method: str, announce: Callable[[str], object] = str) -> tuple[Integral, list[Point]]:
    """The posterior of θ by one of `METHODS`, and the points of its quadrature rule. `announce` is told each stage."""
    system = evaluator.system
    announce("Finding the mode")
    peaks = find_peaks(evaluator, first_point(evaluator))
    errors = {} if system.problem.quadratic else {peak: discrepancy(system, peak, evaluator.threads) for peak in peaks}
    poor = [peak for peak, error in errors.items() if error is None or error.is_large(integrates(system, method))]
    if poor and (point := _first_propagated(evaluator, poor[0], errors[poor[0]])) is not None:
        announce("Refining the approximation")
        others = [peak.point.theta for peak in peaks if peak is not poor[0]]
        refined = find_peaks(evaluator, point, others)
        if refined[0].converged or not peaks[0].converged:
            peaks, errors, poor = refined, {}, []
    announce("Integrating")
    slight = {peak: error for peak, error in errors.items() if error is not None and peak not in poor}
    integral, points = integrate(evaluator, peaks, method, {peak: error.slope for peak, error in slight.items()})
    evidence = integral.log_marginal_likelihood + (slight[peaks[0]].lift if peaks[0] in slight else 0.0)
    strained = bool(integral.weights @ [point.strained for point in points] > 0.2)
    return replace(integral, log_marginal_likelihood=evidence, strained=strained, unrefined=bool(poor)), points
