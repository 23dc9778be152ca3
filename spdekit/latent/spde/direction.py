"""A strong anisotropy that the data suggest, to align triangles with and to start a search from.

Where sites lie in lines, as down boreholes, a strong anisotropy may be the only one under which the lines say anything
about each other. The posterior then has a narrow mode there, and is flat on the way to it.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve

from spdekit.common.arrays import Floats

FEWEST_SITES, MOST_SITES = 20, 200
RATIOS = (10, 30, 100)
LEAST_GAIN = 5.0  # in the log score of its predictions, over those of any mild anisotropy and of the mean


def _sites(vertices: Floats, A: sp.csr_array, values: Floats) -> tuple[Floats, Floats]:
    """Up to `MOST_SITES` distinct places among the rows of A, evenly thinned, and the mean value at each."""
    sizes, weights = abs(A).sum(axis=1), A.sum(axis=1)
    used = np.abs(weights) > 0.1 * np.abs(weights).max(initial=0)
    places, which = np.unique((abs(A) @ vertices)[used] / sizes[used, None], axis=0, return_inverse=True)
    means = np.bincount(which.ravel(), values[used] / weights[used]) / np.bincount(which.ravel())
    kept = np.unique(np.linspace(0, len(places) - 1, min(MOST_SITES, len(places))).astype(int))
    return places[kept], means[kept]


def _squared_distances(lags: Floats, v: Floats) -> Floats:
    """Between all the sites, once the anisotropy v is undone. `lags` holds dx² + dy², dx² - dy² and 2 dx dy."""
    size = np.linalg.norm(v)
    return np.tensordot([np.cosh(size), *(-np.sinh(size) * v / (size or 1))], lags, 1)


def _around(ratio: int) -> Floats:
    """Values of v with this ratio. The greater it is, the more directions are tried, as they must line up closely."""
    turns = np.linspace(0, 2 * np.pi, 4 * max(ratio // 2, 3), endpoint=False)
    return np.log(ratio) * np.column_stack([np.cos(turns), np.sin(turns)])


def _refined(lags: Floats, values: Floats, v: Floats) -> Floats:
    """The nearby v of greatest likelihood, for a Matérn covariance of smoothness 3/2 with a nugget."""
    from scipy.optimize import minimize

    centred = values - values.mean()

    def deviance(guess: Floats) -> float:
        distances = np.sqrt(np.maximum(_squared_distances(lags, guess[:2]), 0)) * np.exp(-guess[2])
        root = cho_factor((1 + distances) * np.exp(-distances) + (1e-3 + np.exp(guess[3])) * np.eye(len(values)))
        return len(values) * np.log(centred @ cho_solve(root, centred)) + 2 * np.log(np.diag(root[0])).sum()

    spacing = np.sqrt(np.median(np.sort(_squared_distances(lags, v), axis=1)[:, 1]))
    start = np.array([*v, np.log(2 * spacing), -2.0])
    bounds = start[:, None] + np.outer([1, 1, 3, 4], [-1, 1])
    return minimize(deviance, start, method="L-BFGS-B", bounds=bounds, options={"maxfun": 150}).x[:2]


def suggested_stretch(vertices: Floats, A: sp.csr_array, values: Floats) -> Floats | None:
    """The anisotropy v that the `values` suggest, if it is strong. A's rows place them among a mesh's `vertices`.

    All directions are screened by how well inverse-distance weighting predicts each site from the others.
    """
    places, values = _sites(vertices, A, values)
    if len(values) < FEWEST_SITES:
        return None
    dx, dy = ((places[:, None] - places) / np.ptp(places, axis=0).max()).transpose(2, 0, 1)
    lags = np.array([dx**2 + dy**2, dx**2 - dy**2, 2 * dx * dy])

    def error(v: Floats) -> float:
        weights = 1 / np.maximum(_squared_distances(lags, v) ** 2, 1e-60)
        np.fill_diagonal(weights, 0)
        return float(np.sum((values - weights @ values / weights.sum(axis=1)) ** 2))

    mild = min(len(values) * values.var(), error(np.zeros(2)), *map(error, _around(3)))
    best = min(np.vstack([_around(ratio) for ratio in RATIOS]), key=error)
    return _refined(lags, values, best) if error(best) < mild * np.exp(-2 * LEAST_GAIN / len(values)) else None
