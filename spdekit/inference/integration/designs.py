"""The designs: sets of points around the mode at which p(θ | y) is evaluated.

They are laid out in coordinates z in which the posterior is roughly standard normal: θ = peak.theta + root z.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations, count

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.inference.approximation import Point
from spdekit.inference.integration.shares import Share

MOST_MISSED = 0.04  # the share of the mass that a complete design may lack


@dataclass(frozen=True, eq=False)
class EvaluatedPoints:
    """Evaluated points, the first of which is the mode.

    Attributes
    ----------
    z, heights, slopes : (K, d), (K,), (K, d)
        Each point's coordinates, its log density less that of the mode, and the gradient of that by z.
    log_weights : (K,)
        The weights of the design's own quadrature rule: the height plus the log of the volume that a point stands for.
    spacing : float
        The distance between neighbours.
    missed : float
        About how much mass belongs to points that failed or were left out, as a share of the rest. 1 if it is unknown.
    """

    points: list[Point]
    z: Floats
    heights: Floats
    slopes: Floats
    log_weights: Floats
    spacing: float
    missed: float

    @property
    def complete(self) -> bool:
        return self.missed < MOST_MISSED


def build(
    points: list[Point], z: Floats, root: Floats, log_volumes: Floats, spacing: float, missed: float
) -> EvaluatedPoints:
    """A design from its points, the first of which is the mode, and the log of the volume that each stands for."""
    heights = np.array([point.log_density for point in points]) - points[0].log_density
    slopes = np.array([point.gradient for point in points]) @ root
    return EvaluatedPoints(points, z, heights, slopes, heights + log_volumes, spacing, missed)


def factorial(d: int) -> Floats:
    """A fractional factorial design of resolution V: some corners of the cube {-1, 1}^d, as rows.

    No product of four or fewer distinct columns is constant, so these corners have the same moments as all 2^d up to
    the fourth. Each column is a Walsh function, named by an integer, and a product of columns is named by the XOR of
    theirs. So each new column takes the least integer that is not the XOR of three or fewer earlier ones.
    """
    chosen: list[int] = []
    barred = {0}
    while len(chosen) < d:
        new = next(k for k in count(1) if k not in barred)
        barred |= {new} | {new ^ a for a in chosen} | {new ^ a ^ b for a, b in combinations(chosen, 2)}
        chosen.append(new)
    runs = np.arange(2 ** max(chosen).bit_length())
    return 1.0 - 2.0 * (np.bitwise_count(runs[:, None] & np.array(chosen)) % 2)


def composite(share: Share, peak: Point, root: Floats) -> EvaluatedPoints:
    """A central composite design: the mode, two points on each axis, and the corners from `factorial`.

    All but the mode lie on the sphere of radius √(d + 2), where the design best matches a normal's fourth moments.
    """
    d = len(root)
    radius = np.sqrt(d + 2)
    shell = radius * np.vstack([np.eye(d), -np.eye(d), *([factorial(d) / np.sqrt(d)] if d > 1 else [])])
    thetas = peak.theta + shell @ root
    found = share.many([(theta, peak.start(theta)) for theta in thetas])
    kept = np.array([point is not None for point in found])
    # These weights give a standard normal its variance. Dividing them by its density, below, makes them volumes.
    log_volumes = np.log([2 / (d + 2), *[d / (d + 2) / len(shell)] * kept.sum()])
    z = np.vstack([np.zeros(d), shell[kept]])
    points = [peak, *(point for point in found if point is not None)]
    return build(points, z, root, log_volumes + (z**2).sum(axis=1) / 2, radius, float(not kept.all()))


def probed(design: EvaluatedPoints, share: Share, root: Floats, probes: Floats) -> EvaluatedPoints:
    """The design with the points `probes` added. Each gets the volume of the last point, and so little weight."""
    peak = design.points[0]
    found = share.many([(theta, peak.start(theta)) for theta in peak.theta + probes @ root])
    kept = [k for k, point in enumerate(found) if point is not None]
    log_volumes = design.log_weights - design.heights
    log_volumes = np.append(log_volumes, np.full(len(kept), log_volumes[-1]))
    points = [*design.points, *(point for point in found if point is not None)]
    return build(points, np.vstack([design.z, probes[kept]]), root, log_volumes, design.spacing, design.missed)


def lattice(share: Share, peak: Point, root: Floats, step: float, depth: float, budget: int) -> EvaluatedPoints:
    """A grid that grows outwards from the mode, as far as the log density stays within `depth` of its highest value.

    The lattice is A*d (hexagonal, body-centred cubic, ...), which integrates as well as a square grid of this `step`
    with fewer points. Each round evaluates the neighbours of the last round's points, highest first and up to `budget`
    points in all. Gradients predict each neighbour's height, so few points are spent beyond the edge.
    """
    d = len(root)
    # The rows of `basis` span the lattice. `moves` lead to a site's neighbours, in whole multiples of those rows.
    basis = step * np.sqrt(2) * np.linalg.cholesky(np.eye(d) - 1 / (d + 1))
    moves = np.unique(np.vstack([np.eye(d), -np.eye(d), np.ones(d), -np.ones(d)]).astype(int), axis=0)
    offsets = moves @ basis
    spacing = float(np.linalg.norm(offsets[0]))
    found: dict[tuple[int, ...], Point | None] = {(0,) * d: peak}
    frontier, top = [(0,) * d], peak.log_density
    left_out: dict[tuple[int, ...], float] = {}  # the predicted heights of sites that failed or did not fit the budget
    while frontier:
        predicted: dict[tuple[int, ...], tuple[float, Point]] = {}  # a site's height, and the point it came from
        for site in frontier:
            point = found[site]
            assert point is not None
            # Along the tangent, less half of what a standard normal would curve down, to err towards evaluating.
            heights = point.log_density + offsets @ (root @ point.gradient) - spacing**2 / 4
            for near, height in zip(map(tuple, (moves + site).tolist()), heights, strict=True):
                if near not in found and height > predicted.get(near, (top - depth,))[0]:
                    predicted[near] = (height, point)
        sites = sorted(predicted, key=lambda site: -predicted[site][0])[: max(budget - len(found), 0)]
        thetas = [peak.theta + np.array(site) @ basis @ root for site in sites]
        jobs = [(theta, predicted[site][1].start(theta)) for site, theta in zip(sites, thetas, strict=True)]
        found.update(zip(sites, share.many(jobs), strict=True))
        left_out |= {site: height for site, (height, _) in predicted.items() if found.get(site) is None}
        reached = {site: point for site in sites if (point := found[site]) is not None}
        top = max([top, *(point.log_density for point in reached.values())])
        # A point well below the edge can still show the way back up onto a curved ridge.
        frontier = [site for site, point in reached.items() if point.log_density > top - 2 * depth]
    points = {site: point for site, point in found.items() if point is not None}
    # A steep tangent says little of the height beyond it, so no site is taken to be above the highest.
    lacking = np.exp(np.minimum(np.array(list(left_out.values())) - top, 0)).sum()
    missed = lacking / sum(np.exp(point.log_density - top) for point in points.values())
    # Where the budget ran out with the density still high, any amount may lie beyond.
    if any(height > top - 1.5 for site, height in left_out.items() if site not in found):
        missed = 1.0
    log_volumes = np.full(len(points), np.linalg.slogdet(basis)[1])
    return build(list(points.values()), np.array(list(points)) @ basis, root, log_volumes, spacing, missed)
