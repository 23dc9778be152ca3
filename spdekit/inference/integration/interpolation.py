"""The log density between the points of a grid, from local cubics through their values and gradients."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
from scipy.spatial.distance import cdist

from spdekit.common.arrays import Floats, Ints
from spdekit.common.jit import kernel
from spdekit.inference.integration.designs import EvaluatedPoints
from spdekit.inference.integration.quasi_random import normal_points


def _monomials(d: int) -> Ints:
    """The variables in each monomial of degree two or three, where the number d stands for a factor of one."""
    quadratic = [(*pair, d) for pair in combinations_with_replacement(range(d), 2)]
    cubic = list(combinations_with_replacement(range(d), 3))
    return np.array(quadratic + cubic, dtype=np.int64)


def _local_cubics(design: EvaluatedPoints, monomials: Ints) -> Floats:
    """The coefficients of the `monomials` in a cubic around each point, of shape (K, len(monomials)).

    The constant and linear terms are the point's own height and slope. The others are fitted to the heights and slopes
    of its neighbours by weighted least squares, with a ridge that draws them towards a standard normal's log density.
    """
    z, (K, d) = design.z, design.z.shape
    gaussian = np.where((monomials[:, 2] == d) & (monomials[:, 0] == monomials[:, 1]), -0.5, 0.0)
    distances = ((z[:, None] - z) ** 2).sum(axis=2) / design.spacing**2
    coefficients = np.empty((K, len(monomials)))
    for k in range(K):
        near = np.flatnonzero((distances[k] > 0) & (distances[k] < 4.5))
        delta = np.hstack([z[near] - z[k], np.ones((len(near), 1))])
        # Each monomial is a product abc. A neighbour gives one equation for its value, and d for its derivatives.
        a, b, c = delta[:, monomials.T].transpose(1, 0, 2)
        chosen = monomials.T[:, None, :] == np.arange(d)[:, None]
        by_slope = (b * c)[:, None] * chosen[0] + (a * c)[:, None] * chosen[1] + (a * b)[:, None] * chosen[2]
        rows = np.concatenate([(a * b * c)[:, None] * (3 / design.spacing), by_slope], axis=1)
        rise = design.heights[near] - design.heights[k] - delta[:, :d] @ design.slopes[k]
        targets = np.hstack([rise[:, None] * (3 / design.spacing), design.slopes[near] - design.slopes[k]])
        misfit = targets - rows @ gaussian
        # Far neighbours count less, and so do those down a cliff, which no cubic follows.
        cliff = np.maximum(design.heights[k] - design.heights[near] - 2 * design.spacing**2, 0)
        weights = 1 / (np.maximum(distances[k, near], 0.5) ** 2 * (1 + (cliff / 3) ** 2))
        rows, misfit = (rows * weights[:, None, None]).reshape(-1, len(monomials)), (misfit * weights[:, None]).ravel()
        ridge = np.diag(np.where(monomials[:, 2] == d, 1e-4, 1e-2))
        coefficients[k] = gaussian + np.linalg.solve(rows.T @ rows + ridge, rows.T @ misfit)
    return coefficients


@kernel
def _blend(
    at: Floats,
    z: Floats,
    heights: Floats,
    slopes: Floats,
    caps: Floats,
    cubics: Floats,
    monomials: Ints,
    spacing: float,
) -> tuple[Floats, Ints]:
    """The interpolated log density at each row of `at`, and the number of the nearest point of the design.

    It is a weighted mean of the nearby points' cubics, with weights that fall smoothly to zero with distance. Far from
    its point, a cubic's third-order terms are damped, and it may rise neither much above its tangent plane nor above
    its cap. So extrapolation cannot invent a peak.
    """
    K, d = z.shape
    result, distances, delta = np.empty(len(at)), np.empty(K), np.ones(d + 1)
    cells = np.zeros(len(at), dtype=np.int64)
    for s in range(len(at)):
        nearest = np.inf
        for k in range(K):
            total = 0.0
            for j in range(d):
                total += (at[s, j] - z[k, j]) ** 2
            distances[k] = total / spacing**2
            if distances[k] < nearest:
                nearest, cells[s] = distances[k], k
        blended = mass = 0.0
        for k in range(K):
            exponent = 6 * (distances[k] - nearest)
            if exponent > 7:
                continue
            tangent, curve = heights[k], 0.0
            for j in range(d):
                delta[j] = at[s, j] - z[k, j]
                tangent += slopes[k, j] * delta[j]
            damping = 1 / np.sqrt(1 + distances[k] ** 2)
            for m in range(len(monomials)):
                term = cubics[k, m] * delta[monomials[m, 0]] * delta[monomials[m, 1]] * delta[monomials[m, 2]]
                curve += term if monomials[m, 2] == d else damping * term
            weight = np.exp(-exponent) - np.exp(-7.0)
            blended += weight * min(tangent + min(curve, 0.3), caps[k])
            mass += weight
        result[s] = blended / mass
    return result, cells


@kernel
def _mixture_density(at: Floats, centres: Floats, shares: Floats, sd: float) -> Floats:
    """The sum of normal densities around the `centres`, each multiplied by its share, at each row of `at`."""
    result = np.zeros(len(at))
    for s in range(len(at)):
        for k in range(len(centres)):
            total = 0.0
            for j in range(at.shape[1]):
                total += (at[s, j] - centres[k, j]) ** 2
            if total < 80 * sd**2:
                result[s] += shares[k] * np.exp(-total / (2 * sd**2))
    return result / (2 * np.pi * sd**2) ** (at.shape[1] / 2)


def draws(design: EvaluatedPoints) -> tuple[Floats, Floats, float]:
    """Importance draws of z from a normal around every point, their log weights, and a measure of disagreement.

    The weights sum to the integral of the interpolated density. A point's cell is the region nearer to it than to any
    other. The disagreement is roughly the share of the mass that the interpolant puts in other cells than the grid's
    own weights do. Where it is large the interpolant has failed, as it does where the density drops abruptly. Each
    cell's draws are then rescaled to the grid's own weight for that cell.
    """
    d = design.z.shape[1]
    # The proposal is flatter than the posterior, so that the tails get draws too. Counts are even, for ± pairs.
    shares = np.exp(0.6 * (design.heights - design.heights.max()))
    counts = 2 * np.round(shares / shares.sum() * max(1500 * (d + 1), min(30 * len(shares), 15_000))).astype(int)
    centres, counts, sd = design.z[counts > 0], counts[counts > 0], 0.6 * design.spacing
    at = np.repeat(centres, counts, axis=0) + sd * normal_points(counts.sum(), d)
    monomials, near = _monomials(d), cdist(design.z, design.z) < 1.25 * design.spacing
    # No cubic may rise much above the highest of its point's neighbours.
    caps = np.where(near, design.heights, -np.inf).max(axis=1) + 0.4
    cubics = _local_cubics(design, monomials)
    heights, cells = _blend(at, design.z, design.heights, design.slopes, caps, cubics, monomials, design.spacing)
    log_weights = heights - np.log(_mixture_density(at, centres, counts.astype(float), sd) + 1e-300)
    log_weights[np.linalg.norm(at - design.z[cells], axis=1) > 1.3 * design.spacing] = -1e4  # too far out to know
    top = design.log_weights.max()
    by_grid, by_draws = np.exp(design.log_weights - top), np.bincount(cells, np.exp(log_weights - top), len(design.z))
    # Cell by cell the two differ by the curvature even when both are right, so compare them over neighbourhoods.
    misplaced = np.abs(near @ (by_draws - by_grid)).sum() / (near @ by_grid).sum()
    misplaced = max(misplaced / 3, abs(np.log(by_draws.sum() / by_grid.sum())))
    if misplaced > 0.1:
        log_weights += np.log(by_grid[cells] + 1e-300) - np.log(by_draws[cells] + 1e-300)
    return at, log_weights, misplaced
