"""Splits a posterior with several modes into pieces that have one each, and that add up to the whole.

Each mode gets a Student t density with its own centre, curvature and height. At any θ, a mode's share of the posterior
is its t density over the sum of all. The shares are smooth, so each piece can be integrated like any posterior.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from spdekit.inference.approximation import Point
from spdekit.inference.evaluator import Evaluator, Job
from spdekit.inference.optimiser import Peak

DF = 8


class Share:
    """Evaluates the piece of the posterior that belongs to `peak`, which is one of `peaks`."""

    def __init__(self, evaluator: Evaluator, peaks: Sequence[Peak], peak: Peak) -> None:
        self.system, self._evaluator, self._peaks, self._own = evaluator.system, evaluator, peaks, peaks.index(peak)

    def of(self, point: Point) -> Point:
        """The point with the density and the gradient of this piece."""
        if len(self._peaks) == 1:
            return point
        steps = np.array([point.theta - peak.point.theta for peak in self._peaks])
        pulls = np.array([peak.curvature @ step for peak, step in zip(self._peaks, steps, strict=True)])
        power = DF + len(point.theta)
        stretched = power + (steps * pulls).sum(axis=1)
        logs = np.array([peak.point.log_density for peak in self._peaks]) - power / 2 * np.log(stretched)
        log_shares, slopes = logs - logsumexp(logs), -power * pulls / stretched[:, None]
        return replace(
            point,
            log_density=point.log_density + log_shares[self._own],
            gradient=point.gradient + slopes[self._own] - np.exp(log_shares) @ slopes,
        )

    def many(self, jobs: Sequence[Job]) -> list[Point | None]:
        return [None if point is None else self.of(point) for point in self._evaluator.many(jobs)]
