"""Where points fall in a grid, as fractional indices: k is the centre of cell k, and NaN is outside.

In the outer half of an edge cell the index is that of the cell's centre, so nothing is extrapolated.
"""

from __future__ import annotations

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import InputError
from spdekit.geo.lonlat import to_vectors
from spdekit.geo.wrapping import TURN, east_of, without_jumps

_SLACK = 1e-9  # of a cell: a point on the outer edge is inside
_NEWTON_STEPS = 8


def axis_positions(centres: Floats, values: Floats, name: str, *, longitude: bool) -> Floats:
    """Indices along an ascending or descending axis, which need not be evenly spaced.

    Longitudes match modulo 360. On an axis of n cells that circles the globe, an index between
    n − 1 and n lies between the last cell and the first.
    """
    centres = centres.astype(float)
    if longitude:
        centres = without_jumps(centres)
    if centres[0] > centres[-1]:
        centres, values = -centres, -values
    steps = np.diff(centres)
    if not (steps > 0).all():
        raise InputError(f"The raster's {name!r} must ascend or descend without repeats. Use raster.sortby({name!r}).")
    low, high = centres[0] - steps[0] * (0.5 + _SLACK), centres[-1] + steps[-1] * (0.5 + _SLACK)
    if longitude and 0 < centres[0] + TURN - centres[-1] < 1.01 * max(steps[0], steps[-1]):
        centres = np.append(centres, centres[0] + TURN)
        low, high = centres[0], centres[-1]
    if longitude:
        values = east_of(values, low)
    return np.where((values >= low) & (values <= high), np.interp(values, centres, np.arange(len(centres))), np.nan)


def curved_positions(centres: Floats, points: Floats, *, geographic: bool) -> Floats:
    """(row, column) indices of `points`, shape (n, 2), in a grid with `centres` of shape (rows, columns, 2).

    Newton's method inverts the bilinear map from indices to places, starting at the nearest centre.
    """
    from scipy.spatial import KDTree

    last = np.array(centres.shape[:2]) - 1
    if geographic:  # in three dimensions there is no date line and no pole
        centres, points = to_vectors(centres.reshape(-1, 2)).reshape(*centres.shape[:2], 3), to_vectors(points)
    known = np.argwhere(np.isfinite(centres).all(axis=2))
    result = np.full((len(points), 2), np.nan)
    rows = np.flatnonzero(np.isfinite(points).all(axis=1))
    if not len(known) or not len(rows):
        return result
    distance, nearest = KDTree(centres[tuple(known.T)]).query(points[rows])
    at = known[nearest].astype(float)
    for _ in range(_NEWTON_STEPS):
        # Between four centres, a place is origin + u·down + v·across + uv·twist, for u and v from 0 to 1.
        corner = np.clip(np.floor(at), 0, last - 1).astype(int)
        (i, j), (u, v) = corner.T, (at - corner).T[:, :, None]
        origin = centres[i, j]
        down, across = centres[i + 1, j] - origin, centres[i, j + 1] - origin
        twist = centres[i + 1, j + 1] - origin - down - across
        residual = points[rows] - (origin + u * down + v * across + u * v * twist)
        jacobian = np.nan_to_num(np.stack([down + v * twist, across + u * twist], axis=2))
        step = (np.linalg.pinv(jacobian) @ np.nan_to_num(residual)[:, :, None])[:, :, 0]
        at = np.clip(at + step, -1, last + 1)
    near = distance <= np.linalg.norm(down, axis=1) + np.linalg.norm(across, axis=1)  # not the far side of the globe
    inside = near & np.isfinite(residual).all(axis=1) & (np.abs(at - last / 2) <= last / 2 + 0.5 + _SLACK).all(axis=1)
    result[rows[inside]] = np.clip(at[inside], 0, last)
    return result
