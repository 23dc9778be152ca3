"""Integration over the hyperparameters: from the mode to the posterior of θ.

The result has two sets of weighted points. At a few, the Laplace approximation has been evaluated, and the posterior of
the latent field is a mixture over those. Thousands more are drawn from a cheap model of the density between them, and
give the marginals of θ and the marginal likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import logsumexp, softmax

from spdekit.common.arrays import Floats
from spdekit.inference import ep
from spdekit.inference.evaluator import Evaluator
from spdekit.inference.integration import designs, importance, interpolation, transport
from spdekit.inference.integration.quasi_random import normal_points
from spdekit.inference.laplace import Point
from spdekit.inference.optimiser import Peak, spread
from spdekit.inference.system import System

METHODS = ("auto", "eb", "ccd", "grid")
MAX_GRID_DIMENSION = 5
MAX_COMPONENTS = 40  # a rule with more points than this is thinned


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
        The mode of θ, and the negative Hessian of the log density there.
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
    """A lattice design, with draws of z and their log weights.

    The lattice is made finer while its own weights and the interpolated density disagree, as far as `budget` points
    allow.
    """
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
    """Choose a rule and evaluate its points.

    Returns the rule's name, its design, draws of z, their log weights, and whether the posterior is too far from normal
    for that rule. "auto" takes a grid for one or two hyperparameters. With more it starts with a composite design. If
    that shows the posterior to be far from normal, it goes on to a grid (up to four) or to importance sampling (five or
    more), provided that enough points are affordable.
    """
    d = len(root)
    # A number of points: about ten seconds of work, and 1.6 GB of stored covariances.
    affordable = int(min(1e10 / evaluator.system.work, 2e8 / len(peak.covariance), 3000))
    if method == "ccd" or (method == "auto" and d > 2):
        design = designs.composite(evaluator, peak, root)
        # How far the log density falls from the mode to each point, as a multiple of a normal's fall.
        falls = -design.heights[1:] / ((d + 2) / 2)
        non_normal = not design.complete or falls.min() < (0.65 if d < 5 else 0.5) or falls.max() > 2.5
        if method == "auto" and non_normal and d > 4 and affordable >= 100 * d:
            design = importance.sample(evaluator, design, root, affordable)
            return "sampling", design, design.z, design.log_weights, False
        if method == "ccd" or not non_normal or d > 4 or affordable < 12 * 3 ** (d - 1):
            for _ in range(1 + 3 * non_normal):
                if not len(tails := transport.long_tails(design)):
                    break
                design = designs.probed(design, evaluator, root, tails)
            return "ccd", design, *transport.draws(design), non_normal
    return "grid", *_grid(evaluator, peak, root, max(affordable, 30 * 3 ** (d - 1))), False


def _moments(z: Floats, degree: int) -> Floats:
    """The monomials of z from the first degree up."""
    terms = [t for k in range(1, degree + 1) for t in combinations_with_replacement(range(z.shape[1]), k)]
    return np.column_stack([z[:, term].prod(axis=1) for term in terms])


def _calibrated(log_weights: Floats, z: Floats, draws: Floats, draw_weights: Floats) -> Floats:
    """The weights of the points z, changed as little as possible to give the mean and covariance of the draws.

    A composite design's own weights suit a normal posterior, whereas the draws follow its skewness. The least change in
    relative entropy multiplies each weight by exp(features · tilt). Damped Newton steps find the tilt, and a ridge
    keeps it finite where the few points cannot match every moment.
    """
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
    """Weights that are zero at most of the points, yet have the same low moments.

    Every prediction pays for each point kept. Non-negative least squares on the equations for the moments gives a
    solution with no more positive weights than there are equations.
    """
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


def _quadrature_rule(
    method: str, design: designs.EvaluatedPoints, slope: Floats, draws: Floats, draw_log_weights: Floats
) -> tuple[list[Point], Floats]:
    """The points over which the latent field is mixed, and their weights. `slope` is the correction from `ep`."""
    log_weights = design.log_weights + ep.tilt(slope, design.z)
    weights = softmax(log_weights)
    if method == "ccd":
        weights = _calibrated(log_weights, design.z, draws, softmax(draw_log_weights))
    elif (weights > 1e-4).sum() > MAX_COMPONENTS:
        weights = _thinned(weights, design.z)
    kept = np.flatnonzero(weights > 1e-4)
    return [design.points[k] for k in kept], weights[kept] / weights[kept].sum()


def integrate(evaluator: Evaluator, peak: Peak, method: str) -> tuple[Integral, list[Point]]:
    """The posterior of θ by one of `METHODS`, and the evaluated points of its quadrature rule."""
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
        # EP shifts the posterior of θ. The total weight is restored, so the marginal likelihood stays Laplace's.
        slope = ep.correction(evaluator.system, top, root, evaluator.threads)
        tilted = log_weights + ep.tilt(slope, z)
        log_weights = tilted - logsumexp(tilted) + logsumexp(log_weights)
        points, weights = _quadrature_rule(method, design, slope, z, log_weights)
        complete = design.complete
    rival = peak.rival
    if rival is not None:  # a second mode needs no warning if the draws give weight to its neighbourhood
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
