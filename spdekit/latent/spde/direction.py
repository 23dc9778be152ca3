"""The anisotropy that the data suggest, as a start for the search.

Where sites lie in lines, as down boreholes, a strong anisotropy may be the only one under which the lines say anything
about each other. The posterior then has a narrow mode there, and is flat on the way to it.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats

MOST_SITES = 200
RATIOS = (3, 10, 30, 100)


def _sites(vertices: Floats, A: sp.csr_array, values: Floats) -> tuple[Floats, Floats]:
    """Up to `MOST_SITES` distinct places among the rows of A, evenly thinned, and the mean value at each."""
    sizes, weights = abs(A).sum(axis=1), A.sum(axis=1)
    used = np.abs(weights) > 0.5 * weights.std()
    places, which = np.unique((abs(A) @ vertices)[used] / sizes[used, None], axis=0, return_inverse=True)
    means = np.bincount(which.ravel(), values[used] / weights[used]) / np.bincount(which.ravel())
    kept = np.unique(np.linspace(0, len(places) - 1, min(MOST_SITES, len(places))).astype(int))
    return places[kept], means[kept]


def suggested_stretch(vertices: Floats, A: sp.csr_array, values: Floats) -> Floats | None:
    """The v under which inverse-distance weighting best predicts each site from the others; None if that is isotropy.

    The rows of A place the `values` among a planar mesh's `vertices`. The greater the ratio, the more directions are
    tried, since they have to line up more closely.
    """
    places, values = _sites(vertices, A, values)
    if len(values) < 10:
        return None
    dx, dy = ((places[:, None] - places) / np.ptp(places, axis=0).max()).transpose(2, 0, 1)
    squares = np.array([dx**2 + dy**2, dx**2 - dy**2, 2 * dx * dy])

    def error(v: Floats) -> float:
        size = np.linalg.norm(v)
        distances = np.tensordot([np.cosh(size), *(-np.sinh(size) * v / (size or 1))], squares, 1)  # squared
        weights = 1 / np.maximum(distances**2, 1e-60)
        np.fill_diagonal(weights, 0)
        return float(np.sum((values - weights @ values / weights.sum(axis=1)) ** 2))

    tried = [np.zeros(2)]
    for ratio in RATIOS:
        turns = np.linspace(0, 2 * np.pi, 4 * max(ratio // 2, 3), endpoint=False)
        tried += list(np.log(ratio) * np.column_stack([np.cos(turns), np.sin(turns)]))
    best = min(tried, key=error)
    return best if best.any() else None
