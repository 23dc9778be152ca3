"""Thinning a planar point cloud to a minimum spacing."""

from __future__ import annotations

import numpy as np

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.common.jit import kernel


def thin(points: Floats, spacing: float, *, sort_by: Floats | None = None) -> Ints:
    """Choose points that are at least `spacing` apart and leave none of the others `spacing` or further away.

    The choice is greedy from left to right, so it does not depend on the order of the rows.

    Parameters
    ----------
    points : (n, 2) array
    spacing : float
        Positive.
    sort_by : (n, 2) array, optional
        The points after snapping. Sorting by them keeps rounding error from reordering points of equal x.

    Returns
    -------
    (k,) array
        Rows of `points`, from left to right.
    """
    if not len(points):
        return np.empty(0, np.int64)
    order = np.argsort(as_keys(points if sort_by is None else sort_by), kind="stable")
    x, y = points[order, 0], points[order, 1]
    # Any height of at least `spacing` is right; the second term bounds the number of bands.
    height = max(spacing, np.ptp(y) / len(y))
    band = ((y - y.min()) / height).astype(np.int64) + 1
    return order[_sweep(x, y, band, np.full(band.max() + 2, -1, np.int64), float(spacing))]


def as_keys(points: Floats) -> Floats:
    """Points as complex numbers, which NumPy sorts and searches by x and then y."""
    return points[:, 0] + 1j * points[:, 1]


@kernel
def _sweep(x: Floats, y: Floats, band: Ints, newest: Ints, spacing: float) -> Bools:
    """Going from left to right, keep each point that has no kept point within `spacing`.

    Only the point's own horizontal band and the two beside it can hold such a point. The kept points of band b form a
    linked list, from `newest[b]` leftward through `previous`, so the search stops as soon as they are too far left.
    """
    keep = np.zeros(x.size, np.bool_)
    previous = np.empty(x.size, np.int64)
    for i in range(x.size):
        free = True
        for b in range(band[i] - 1, band[i] + 2):
            j = newest[b]
            while free and j >= 0 and x[i] - x[j] < 2 * spacing:  # twice, as x is sorted only up to snapping
                free = (x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2 >= spacing**2
                j = previous[j]
        if free:
            keep[i] = True
            previous[i] = newest[band[i]]
            newest[band[i]] = i
    return keep
