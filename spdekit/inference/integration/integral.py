"""Integration over the hyperparameters: from the modes to the posterior of θ.

The result has two sets of weighted points. At a few, the posterior has been evaluated, and the posterior of
the latent field is a mixture over those. Thousands more are drawn from a cheap model of the density between them, and
give the marginals of θ and the marginal likelihood.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from spdekit.common.arrays import Floats
from spdekit.inference.approximation import Point
from spdekit.inference.evaluator import Evaluator
from spdekit.inference.integration.designs import MOST_MISSED
from spdekit.inference.integration.exploration import Piece, explore
from spdekit.inference.integration.quasi_random import normal_points
from spdekit.inference.integration.shares import Share
from spdekit.inference.optimiser import Peak, spread, with_mode_from
from spdekit.inference.system import System

METHODS = ("auto", "eb", "ccd", "grid")
MAX_GRID_DIMENSION = 5
MAX_ROUNDS = 4  # of exploring, each of which may meet a higher mode


@dataclass(frozen=True, eq=False)
class Integral:
    """The posterior of θ.

    Attributes
    ----------
    method : {"fixed", "eb", "ccd", "grid", "sampling"}
        "fixed" has no hyperparameter to estimate. "eb" (empirical Bayes) takes the latent field at the mode of θ alone,
        and θ as normal. "ccd" is a central composite design, and "sampling" is importance sampling.
    thetas, weights : (K, d), (K,)
        The quadrature rule that mixes the conditional posteriors of the latent field.
    draws, draw_weights : (S, d), (S,)
        Many more weighted points, which give the marginals of θ.
    mode, curvature : (d,), (d, d)
        The highest mode of θ, and the negative Hessian of the log density there.
    converged, definite, complete : bool
        Whether the mode was found, the Hessian there is definite, and the design covers the posterior.
    rough : bool
        The posterior is far from normal, yet only a composite design was used.
    rival : (d,) or None
        Another mode that is nearly as high.
    mixed : bool
        That mode is part of the result, and not left out.
    strained : bool
        Expectation propagation had trouble with observations that conflict.
    unrefined : bool
        It failed, so the Laplace approximation stands although it may be poor.
    """

    method: str
    thetas: Floats
    weights: Floats
    draws: Floats
    draw_weights: Floats
    log_marginal_likelihood: float
    mode: Floats
    curvature: Floats
    converged: bool
    definite: bool
    complete: bool
    rough: bool = False
    rival: Floats | None = None
    mixed: bool = False
    strained: bool = False
    unrefined: bool = False


def integrates(system: System, method: str) -> bool:
    """Whether a fit by one of `METHODS` goes beyond the mode of θ."""
    very_large = min(system.problem.A.base.shape) >= 50_000 or system.analysis.flops > 2e11
    return system.problem.hyper.size > 0 and method != "eb" and not (method == "auto" and very_large)


def _at_the_mode(peaks: list[Peak]) -> Integral:
    """The highest mode alone, with a normal posterior of θ around it."""
    top, d = peaks[0], len(peaks[0].point.theta)
    theta, z = top.point.theta, normal_points(8192, d) if d else np.empty((1, 0))
    rivals = [peak.point.theta for peak in peaks[1:] if peak.log_mass > top.log_mass - 3]
    return Integral(
        "eb" if d else "fixed",
        theta[None],
        np.ones(1),
        theta + z @ spread(top.curvature),
        np.full(len(z), 1 / len(z)),
        float(top.log_mass + d / 2 * np.log(2 * np.pi)),
        theta,
        top.curvature,
        top.converged,
        top.definite,
        complete=True,
        rival=rivals[0] if rivals else None,
    )


def _pieces(evaluator: Evaluator, peaks: list[Peak], method: str) -> dict[Peak, Piece]:
    """The posterior around each mode. A design that meets a point above its own mode starts a new search from there."""
    for _ in range(MAX_ROUNDS):
        pieces, known = {peak: explore(Share(evaluator, peaks, peak), peak, method) for peak in peaks}, peaks
        for piece in pieces.values():
            # A grid follows the posterior wherever it leads, and so copes with a second mode that is a little higher.
            if (design := piece.design).heights.max() > (2 if piece.method == "grid" and design.complete else 0.5):
                higher = design.points[design.heights.argmax()]
                peaks = with_mode_from(evaluator, peaks, higher.theta, higher)
        if peaks == known:
            break
    return pieces


def integrate(
    evaluator: Evaluator, peaks: list[Peak], method: str, slopes: Mapping[Peak, Floats]
) -> tuple[Integral, list[Point]]:
    """The posterior of θ by one of `METHODS`, and the evaluated points of its quadrature rule.

    `peaks` are its modes, highest first. `slopes` corrects the gradient at some of them; see `Piece.tilted`.
    """
    if not integrates(evaluator.system, method):
        return _at_the_mode(peaks), [peaks[0].point]
    explored = _pieces(evaluator, peaks, method)
    top = next(iter(explored))
    pieces = [piece.tilted(peak, slopes[peak]) if peak in slopes else piece for peak, piece in explored.items()]
    log_masses = [piece.log_mass for piece in pieces]
    masses = list(zip(softmax(log_masses), pieces, strict=True))
    weights = np.concatenate([mass * piece.rule(evaluator.system) for mass, piece in masses])
    kept, points = np.flatnonzero(weights > 1e-4), [point for piece in pieces for point in piece.design.points]
    weighty = [piece for mass, piece in masses if mass > 0.02]
    rivals = [piece.design.points[0].theta for piece in weighty[1:]]
    integral = Integral(
        pieces[np.argmax(log_masses)].method,
        np.array([points[k].theta for k in kept]),
        weights[kept] / weights[kept].sum(),
        np.vstack([piece.draws for piece in pieces]),
        np.concatenate([mass * softmax(piece.log_weights) for mass, piece in masses]),
        float(logsumexp(log_masses)),
        top.point.theta,
        top.curvature,
        top.converged,
        top.definite,
        bool(sum(mass * max(piece.design.missed, piece.collapsed) for mass, piece in masses) < MOST_MISSED),
        any(piece.rough for piece in weighty),
        rivals[0] if rivals else None,
        mixed=bool(rivals),
    )
    return integral, [points[k] for k in kept]
