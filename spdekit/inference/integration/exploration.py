"""The posterior around one mode: which design to use, and what its points say."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from spdekit.common.arrays import Floats
from spdekit.inference.approximation import Point
from spdekit.inference.integration import designs, importance, interpolation, rules, transport
from spdekit.inference.integration.shares import Share
from spdekit.inference.optimiser import Peak, spread
from spdekit.inference.system import System

FADING = 9.0  # the squared distance, in sds, over which a tilt fades
MAX_COMPONENTS = 40  # a rule with more points than this is thinned


@dataclass(frozen=True, eq=False)
class Piece:
    """The posterior around one mode, in coordinates z where θ = mode + root z.

    Attributes
    ----------
    method : {"ccd", "grid", "sampling"}
    design : EvaluatedPoints
    z, log_weights : (S, d), (S,)
        Weighted draws. The weights sum to the integral over z of the density, relative to that at the mode.
    rough : bool
        The posterior is too far from normal for the design.
    """

    method: str
    design: designs.EvaluatedPoints
    root: Floats
    z: Floats
    log_weights: Floats
    rough: bool = False

    @property
    def draws(self) -> Floats:
        return self.design.points[0].theta + self.z @ self.root

    @property
    def log_mass(self) -> float:
        return float(self.design.points[0].log_density + logsumexp(self.log_weights) + np.linalg.slogdet(self.root)[1])

    @property
    def collapsed(self) -> bool:
        """Whether the weight falls on so few points that, in some direction, they say nothing of the spread."""
        weights = softmax(self.design.log_weights)
        centred = self.design.z - weights @ self.design.z
        return bool(np.linalg.eigvalsh(centred.T @ (weights[:, None] * centred))[0] < 0.05)

    def tilted(self, peak: Peak, slope: Floats) -> Piece:
        """The piece with `slope` added to the gradient of its log density, and with the same mass.

        The slope is by the coordinates in which `peak` is a standard normal. The addition fades in the tails, of which
        a slope at the mode says little, but is scaled so that it still moves the mean of that normal by `slope`.
        """
        to_standard = self.root @ np.linalg.inv(spread(peak.curvature))

        def tilt(z: Floats) -> Floats:
            z = z @ to_standard
            return z @ slope * np.exp(-(z**2).sum(axis=1) / (2 * FADING)) * (1 + 1 / FADING) ** (len(slope) / 2 + 1)

        log_weights = self.log_weights + tilt(self.z)
        log_weights += logsumexp(self.log_weights) - logsumexp(log_weights)
        design = replace(self.design, log_weights=self.design.log_weights + tilt(self.design.z))
        return replace(self, design=design, log_weights=log_weights)

    def rule(self, system: System) -> Floats:
        """A weight for each point of the design, with which to mix the latent field. Most may be zero."""
        design, weights = self.design, softmax(self.design.log_weights)
        if self.method == "ccd":
            return rules.calibrated(design.log_weights, design.z, self.z, softmax(self.log_weights))
        if (weights > 1e-4).sum() <= MAX_COMPONENTS:
            return weights
        return rules.thinned(weights, design.z, np.array([_spreads(system, point) for point in design.points]))


def _spreads(system: System, point: Point) -> list[float]:
    """The total variance of each effect, of the fixed effects, and of the terms whose design depends on θ."""
    problem, variances = system.problem, point.covariance[system.pattern.diagonal]
    h = problem.hyper.natural(point.theta) if problem.designs else np.empty(0)
    loaded = [(block.values(h) ** 2 * variances[block.columns]).sum() for block in problem.designs.values()]
    return [variances[block.columns].sum() for block in problem.blocks] + loaded


def _grid(share: Share, peak: Point, root: Floats, budget: int) -> Piece:
    """A lattice, made finer while its own weights and the interpolated density disagree and `budget` points allow."""
    d = len(root)
    step, depth = {1: 0.9, 2: 1.25, 3: 1.5}.get(d, 1.7), 5.0 + 0.5 * d
    # However flat the peak is, the density and the latent field change much over a unit of θ.
    sds, axes = np.linalg.eigh(root)
    root = (axes * np.minimum(sds, 0.5 + 0.2 * d)) @ axes.T
    design = designs.lattice(share, peak, root, step, depth, budget)
    while True:
        z, log_weights, misplaced = interpolation.draws(design)
        if misplaced < 0.04 or not design.complete or len(design.points) * 1.6**d > budget:
            break
        finer = designs.lattice(share, peak, root, step := step / 1.6, depth, budget)
        if not finer.complete:
            break
        design = finer
    return Piece("grid", design, root, z, log_weights)


def _falls(design: designs.EvaluatedPoints) -> Floats:
    """How far the log density falls from the mode to each other point, as a multiple of a normal's fall."""
    return -2 * design.heights[1:] / (design.z[1:] ** 2).sum(axis=1)


def _with_probes(share: Share, design: designs.EvaluatedPoints, root: Floats, rounds: int) -> designs.EvaluatedPoints:
    for _ in range(rounds):
        if not len(tails := transport.long_tails(design)):
            break
        design = designs.probed(design, share, root, tails)
    return design


def _choose(share: Share, peak: Point, root: Floats, method: str) -> Piece:
    """Choose a design and evaluate its points.

    "auto" takes a grid for one or two hyperparameters. With more it starts with a composite design. If that shows the
    posterior to be far from normal, it goes on to a grid (for three) or to importance sampling (for more), provided
    that enough points are affordable.
    """
    d = len(root)
    # A number of points: about ten seconds of work, and 1.6 GB of stored covariances.
    affordable = int(min(1e10 / share.system.work / peak.cost, 2e8 / len(peak.covariance), 3000))
    budget = max(affordable, 30 * 3 ** (d - 1))
    if method == "grid" or (method == "auto" and d <= 2):
        return _grid(share, peak, root, budget)
    design = designs.composite(share, peak, root)
    can_go_on = method == "auto" and affordable >= (100 if d == 3 else 80 * d)
    rough = not design.complete or _falls(design).min() < (0.65 if d < 5 else 0.5) or _falls(design).max() > 2.5
    # Over a unit of θ no posterior is close to normal, whatever these few points say.
    rough = rough or (can_go_on and share.system.is_small and np.linalg.norm(root, 2) > 1)
    if not (rough and can_go_on):
        design = _with_probes(share, design, root, 4 if rough else 1)
        # A long tail makes intervals somewhat too short. That is worth mending where points cost next to nothing.
        rough = rough or _falls(design).min() < (0.45 if can_go_on and share.system.is_small else 0.3)
    if not (rough and can_go_on):
        return Piece("ccd", design, root, *transport.draws(design), bool(rough))
    if d == 3 and (piece := _grid(share, peak, root, budget)).design.complete:
        return piece
    design = importance.sample(share, design, root, affordable)
    return Piece("sampling", design, root, design.z, design.log_weights)


def _narrowed(piece: Piece) -> Floats:
    """A root for a design that is closer to the mode, in the directions where this one's points fell too far."""
    z, falls = piece.design.z[1:], -piece.design.heights[1:]
    squares = (z**2).sum(axis=1)
    excess = np.clip(2 * falls / squares - 1, 0, 100)  # of the curvature towards each point over a standard normal's
    towards = z / np.sqrt(squares)[:, None]
    curvature = np.eye(z.shape[1]) + towards.T @ (excess[:, None] * towards) * z.shape[1] / max(len(z), 1)
    inverse = np.linalg.inv(piece.root)
    return spread(inverse @ curvature @ inverse)


def explore(share: Share, peak: Peak, method: str) -> Piece:
    """Integrate around one mode.

    The curvature at the mode can mislead, as it does on a plateau between cliffs. A design whose weight then falls on
    the mode alone is drawn in, and evaluated again.
    """
    centre = share.of(peak.point)
    piece = _choose(share, centre, spread(peak.curvature), method)
    for _ in range(3):
        if not piece.collapsed or piece.design.heights.max() > 0:
            break
        piece = _choose(share, centre, _narrowed(piece), method)
    return piece
