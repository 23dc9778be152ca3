"""How far off the Laplace approximation is, as judged by expectation propagation (EP) at the mode of θ.

With binary data or small counts it overstates ranges and understates sds. Where that error is small it is also smooth
in θ, so its gradient at one point removes most of it. Where it is large, the whole fit goes over to EP.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import FitError, NotPositiveDefiniteError
from spdekit.inference.approximation import Point, Sites
from spdekit.inference.ep import Propagation
from spdekit.inference.optimiser import Peak, spread
from spdekit.inference.problem import Problem
from spdekit.inference.system import System

# The errors that may stand: the move of θ in its sds, that of a mean in its sds, and that of the log of an sd.
AT_ONE_POINT = 0.3, 0.1, 0.1
OVER_ALL_POINTS = 0.5, 0.1, 0.06  # a tilt mends the first, but the last grows in the tails of θ
LEAST_GAP = 2.0  # an error in the log marginal likelihood below this decides no comparison of models


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """EP's answer at a mode of the Laplace approximation, less Laplace's own.

    Attributes
    ----------
    propagation : Propagation
    slope : (d,)
        Of the log density by z, in which the posterior of θ is about standard normal. It is how far the mode moves.
    shift, stretch : float
        The largest change in a mean, in sds, and in the log of an sd.
    gap : float
        The change in the log density.
    """

    propagation: Propagation
    slope: Floats
    shift: float
    stretch: float
    gap: float

    def is_large(self, integrating: bool) -> bool:
        """Whether the fit should go over to EP. A small model, where that costs little, integrates to a finer limit."""
        limits = np.array(OVER_ALL_POINTS) / (1 + self.propagation.system.is_small) if integrating else AT_ONE_POINT
        return bool((np.array([np.linalg.norm(self.slope), self.shift, self.stretch]) > limits).any())

    @property
    def lift(self) -> float:
        """What to add to Laplace's log density.

        A small gap is left, so that the marginal likelihood is the one that other programs report. From twice
        `LEAST_GAP` it is closed in full, and in between in part, so that the result has no jump.
        """
        return float(np.sign(self.gap) * np.clip(2 * (abs(self.gap) - LEAST_GAP), 0, abs(self.gap)))


def laplace_sites(problem: Problem, h: Floats, mode: Floats) -> Sites:
    """The sites of the Laplace approximation whose `mode` is given."""
    eta = problem.design(h) @ mode + problem.offset
    derivatives = problem.derivatives(eta, h)
    if (floor := problem.floor(derivatives)) is not None:
        derivatives[1] = floor[0]
    return Sites(eta, derivatives)


def discrepancy(system: System, peak: Peak, threads: int) -> Discrepancy | None:
    """None if EP fails."""
    laplace = peak.point
    sites = laplace_sites(system.problem, system.problem.hyper.natural(laplace.theta), laplace.mode)
    try:
        propagation = Propagation(system, laplace.theta, sites, gradient=True, threads=threads, tolerance=0.03)
        point = propagation.point()
    except (FitError, NotPositiveDefiniteError):
        return None
    A = propagation.A

    def moments(point: Point) -> tuple[Floats, Floats]:
        variances = (
            point.covariance[system.pattern.diagonal],
            system.sandwich.diagonal(A.data, point.covariance, A.data),
        )
        return np.append(point.mean, A @ point.mean), np.concatenate(variances)

    (old_means, old), (means, variances) = moments(laplace), moments(point)
    free = (variances > 1e-100) & (old > 1e-100)  # a constraint may pin a value down
    return Discrepancy(
        propagation,
        spread(peak.curvature) @ (point.gradient - laplace.gradient),
        np.max(np.abs(means - old_means)[free] / np.sqrt(variances[free]), initial=0),
        np.max(np.abs(np.log(variances[free] / old[free])), initial=0) / 2,
        point.log_density - laplace.log_density,
    )
