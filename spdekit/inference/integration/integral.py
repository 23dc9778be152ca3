"""Integration over the hyperparameters: from the mode to a weighted set of points and draws of θ."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import logsumexp, softmax

from spdekit.common.arrays import Floats
from spdekit.inference import ep as propagation
from spdekit.inference.evaluator import Evaluator
from spdekit.inference.integration import designs, importance, interpolation, transport
from spdekit.inference.integration.quasi_random import normal_points
from spdekit.inference.laplace import Point
from spdekit.inference.optimiser import Peak, spread
from spdekit.inference.system import System

METHODS = ("auto", "eb", "ccd", "grid")
MAX_GRID_DIMENSION = 5
MAX_COMPONENTS = 40


@dataclass(frozen=True, eq=False)
class Integral:
    """The posterior of θ.

    Attributes
    ----------
    method : {"fixed", "eb", "ccd", "grid", "sampling"}
    thetas, weights : (K, d), (K,)
        The quadrature rule that mixes the conditional posteriors of the latent field.
    draws, draw_weights : (S, d), (S,)
        Many more weighted points, which give the marginals of θ.
    mode, curvature : (d,), (d, d)
    converged, definite, complete : bool
        Whether the mode was found, the Hessian there is definite, and the design covers the posterior.
    rough : bool
        The posterior is far from normal, yet only a composite design was used.
    rival : (d,) or None
        Another mode, nearly as high, that the design does not reach.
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


def _is_very_large(system: System) -> bool:
    return min(system.problem.A.base.shape) >= 50_000 or system.analysis.flops > 2e11


def _grid(
    evaluator: Evaluator, peak: Point, root: Floats, budget: int
) -> tuple[designs.EvaluatedPoints, Floats, Floats]:
    """The lattice, made finer while its own weights and the interpolant disagree."""
    d = len(root)
    step, depth = {1: 0.9, 2: 1.25, 3: 1.5}.get(d, 1.7), 5.0 + 0.5 * d
    while True:
        design = designs.lattice(evaluator, peak, root, step, depth, budget)
        z, log_weights, misplaced = interpolation.draws(design)
        if misplaced < 0.04 or not design.complete or len(design.points) * 1.6**d > budget:
            return design, z, log_weights
        step /= 1.6


def _explore(
    evaluator: Evaluator, peak: Point, root: Floats, method: str
) -> tuple[str, designs.EvaluatedPoints, Floats, Floats, bool]:
    """The method, its design, weighted draws of z, and whether the posterior is too far from normal for that method."""
    d = len(root)
    affordable = int(min(1e10 / evaluator.system.work, 2e8 / len(peak.covariance), 3000))
    if method == "ccd" or (method == "auto" and d > 2):
        design = designs.composite(evaluator, peak, root)
        falls = -design.heights[1:] / ((d + 2) / 2)  # all 1 for a normal posterior
        bent = not design.complete or falls.min() < (0.65 if d < 5 else 0.5) or falls.max() > 2.5
        if method == "auto" and bent and d > 4 and affordable >= 100 * d:
            design = importance.sample(evaluator, design, root, affordable)
            return "sampling", design, design.z, design.log_weights, False
        if method == "ccd" or not bent or d > 4 or affordable < 12 * 3 ** (d - 1):
            for _ in range(1 + 3 * bent):
                if not len(tails := transport.long_tails(design)):
                    break
                design = designs.probed(design, evaluator, root, tails)
            return "ccd", design, *transport.draws(design), bent
    return "grid", *_grid(evaluator, peak, root, max(affordable, 30 * 3 ** (d - 1))), False


def _moments(z: Floats, degree: int) -> Floats:
    """The monomials of z from the first degree up."""
    terms = [t for k in range(1, degree + 1) for t in combinations_with_replacement(range(z.shape[1]), k)]
    return np.column_stack([z[:, term].prod(axis=1) for term in terms])


def _calibrated(log_weights: Floats, z: Floats, draws: Floats, draw_weights: Floats) -> Floats:
    """The weights, tilted as little as possible to give the draws' mean and covariance."""
    features = _moments(z, 2) - draw_weights @ _moments(draws, 2)
    tilt, ridge = np.zeros(features.shape[1]), 0.02
    for _ in range(20):
        weights = softmax(log_weights + features @ tilt)
        gap = weights @ features
        covariance = (features - gap).T @ (weights[:, None] * (features - gap))
        step = np.linalg.solve(covariance + ridge * np.eye(len(tilt)), gap + ridge * tilt)
        tilt -= step / max(1.0, np.sqrt(step @ covariance @ step))
    return softmax(log_weights + features @ tilt)


def _thinned(weights: Floats, z: Floats) -> Floats:
    """Weights on far fewer of the points, with the same low moments. Every prediction pays for each point kept."""
    from scipy.optimize import nnls

    centred = z - weights @ z
    standard = centred @ spread(centred.T @ (weights[:, None] * centred) + 1e-6 * np.eye(z.shape[1]))
    degree = {1: 12, 2: 6, 3: 4}.get(z.shape[1], 3 if z.shape[1] < 7 else 2)
    # Bounded coordinates keep a long tail, where the latent field hardly changes, from taking all the points.
    features = np.column_stack([np.ones(len(z)), _moments(np.tanh(standard / 3), degree)])
    root = np.sqrt(weights)
    basis = np.linalg.qr(root[:, None] * features)[0]
    thinned = root * nnls(basis.T, basis.T @ root, maxiter=50 * len(z))[0]
    return thinned / thinned.sum()


def integrate(evaluator: Evaluator, peak: Peak, method: str) -> tuple[Integral, list[Point]]:
    """The posterior of θ, and the points of its quadrature rule."""
    top, d = peak.point, len(peak.point.theta)
    root = spread(peak.curvature)
    points, weights, complete, rough = [top], np.ones(1), True, False
    if d == 0:
        method, z, log_weights = "fixed", np.empty((1, 0)), np.zeros(1)
    elif method == "eb" or (method == "auto" and _is_very_large(evaluator.system)):
        method, z = "eb", normal_points(8192, d)
        log_weights = np.full(len(z), d / 2 * np.log(2 * np.pi) - np.log(len(z)))
    else:
        method, design, z, log_weights, rough = _explore(evaluator, top, root, method)
        slope = propagation.correction(evaluator.system, top, root, evaluator.threads)
        tilted, own = log_weights + propagation.tilt(slope, z), design.log_weights + propagation.tilt(slope, design.z)
        log_weights = tilted - logsumexp(tilted) + logsumexp(log_weights)
        weights, complete = softmax(own), design.complete
        if method == "ccd":
            weights = _calibrated(own, design.z, z, softmax(log_weights))
        elif (weights > 1e-4).sum() > MAX_COMPONENTS:
            weights = _thinned(weights, design.z)
        kept = np.flatnonzero(weights > 1e-4)
        points, weights = [design.points[k] for k in kept], weights[kept] / weights[kept].sum()
    rival = peak.rival
    if rival is not None:
        reached = np.linalg.norm(z - np.linalg.solve(root, rival - top.theta), axis=1) < 1.5
        rival = None if softmax(log_weights)[reached].sum() > 1e-3 else rival
    integral = Integral(
        method,
        np.array([point.theta for point in points]),
        weights,
        top.theta + z @ root,
        softmax(log_weights),
        float(top.log_density + logsumexp(log_weights) + np.linalg.slogdet(root)[1]),
        top.theta,
        peak.curvature,
        peak.converged,
        peak.definite,
        complete,
        bool(rough),
        rival,
    )
    return integral, points
