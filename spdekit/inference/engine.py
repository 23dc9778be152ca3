"""The whole of a fit: find the modes of θ, choose the approximation, and integrate."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spdekit.inference.approximation import Point
from spdekit.inference.discrepancy import discrepancy
from spdekit.inference.evaluator import Evaluator
from spdekit.inference.integration.integral import Integral, integrate
from spdekit.inference.optimiser import find_peaks, first_point


def infer(evaluator: Evaluator, method: str, announce: Callable[[str], object] = str) -> tuple[Integral, list[Point]]:
    """The posterior of θ by one of `METHODS`, and the points of its quadrature rule. `announce` is told each stage."""
    system = evaluator.system
    announce("Finding the mode")
    peaks = find_peaks(evaluator, first_point(evaluator))
    slopes = [np.zeros(system.problem.hyper.size)] * len(peaks)
    if not system.problem.quadratic:
        found = [discrepancy(system, peak, evaluator.threads) for peak in peaks]
        if large := [one.point for one in found if one is not None and one.large]:
            announce("Refining the approximation")
            peaks = find_peaks(
                evaluator, large[0], [p.point.theta for p in peaks if p.point.theta is not large[0].theta]
            )
            slopes = []
        else:
            slopes = [zero if one is None else one.slope for zero, one in zip(slopes, found, strict=True)]
    announce("Integrating")
    return integrate(evaluator, peaks, method, dict(zip(peaks, slopes, strict=False)))
