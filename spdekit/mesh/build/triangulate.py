"""The one module that touches meshpy: arrays in, arrays out.

Triangle, the C library inside meshpy, exits, crashes or loops on input that it dislikes. What is cheap to check is
checked here, and the number of points that it may add is always bounded. Noding the segments is the caller's job.
"""

from __future__ import annotations

import locale
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from spdekit.common.arrays import Floats, Ints
from spdekit.errors import InputError

MAX_MIN_ANGLE = 33.0
"""Degrees. Delaunay refinement often fails to stop above this angle."""


@dataclass(frozen=True)
class Triangulation:
    """A planar triangulation.

    Attributes
    ----------
    points : (n, 2) array
        The given points in their order, then the added ones. A point in a hole belongs to no triangle.
    triangles : (m, 3) array
        Counter-clockwise.
    segments : (k, 2) array
        The mesh edges that lie along the given segments.
    """

    points: Floats
    triangles: Ints
    segments: Ints


def triangulate(
    points: Floats,
    segments: Ints | None = None,
    holes: Floats | None = None,
    *,
    min_angle: float = 0.0,
    max_added: int = 0,
    split_boundary: bool = True,
) -> Triangulation:
    """Build a constrained Delaunay triangulation, and refine it until no angle is below `min_angle`.

    Parameters
    ----------
    points : (n, 2) array
        Distinct, not all on one line, and centred and scaled to about unit size.
    segments : (k, 2) array, optional
        Index pairs that must be edges. They meet only at their ends and enclose the region to be triangulated.
        Without them, the region is the convex hull.
    holes : (h, 2) array, optional
        A point inside each enclosed area that is to stay empty.
    min_angle : float
        In degrees. Smaller angles between segments remain.
    max_added : int
        Refinement stops, finished or not, when it has tried to add this many points.
    split_boundary : bool
        Whether refinement may add points to segments on the edge of the region.
    """
    from meshpy import _internals

    _check(points, segments, min_angle)
    given, made = _internals.TriMeshInfo(), _internals.TriMeshInfo()
    _write(given.points, points)
    # meshpy's own `build` cannot bound the added points. z: count from zero, Q: quiet, B: no markers,
    # S: the most points to add.
    switches = f"zQBS{max_added}"
    # p: respect the segments. q: the smallest angle. Y: add no points on the boundary.
    if segments is not None:
        _write(given.facets, segments)
        switches += "p"
        if holes is not None and len(holes):
            _write(given.holes, holes)
    if min_angle > 0 and max_added > 0:
        switches += f"q{min_angle:.4f}" + ("" if split_boundary else "Y")
    with _decimal_point():
        _internals.triangulate(switches, given, made, _internals.TriMeshInfo(), None)
    return Triangulation(
        np.concatenate([points, _read(made.points, 2, np.float64, start=len(points))]),
        _read(made.elements, 3, np.int64),
        np.empty((0, 2), np.int64) if segments is None else _read(made.facets, 2, np.int64),
    )


def spans_plane(points: Floats) -> bool:
    """Whether three of the points make a triangle that is clearly more than rounding error."""
    if len(points) < 3:
        return False
    spokes = points - points[0]
    longest = spokes[np.argmax(np.hypot(*spokes.T))]
    return bool(np.abs(spokes @ [longest[1], -longest[0]]).max() > 1e-13 * (longest @ longest))


def _check(points: Floats, segments: Ints | None, min_angle: float) -> None:
    if not (np.abs(points) < 1e9).all():
        raise InputError("Points to triangulate must be finite and scaled to about unit size.")
    if not spans_plane(points):
        raise InputError("A triangulation needs three points that are not on one line.")
    if (np.diff(np.sort(points[:, 0] + 1j * points[:, 1])) == 0).any():
        raise InputError("Points to triangulate must be distinct.")
    if not 0 <= min_angle <= MAX_MIN_ANGLE + 0.5:  # callers ask for a little more than they promise
        raise InputError(f"min_angle must be from 0 to {MAX_MIN_ANGLE:g} degrees; got {min_angle:g}.")
    if segments is not None and (
        len(segments) < 3 or segments.min() < 0 or segments.max() >= len(points) or not np.diff(segments).all()
    ):
        raise InputError("Segments must enclose a region, and each must join two different points.")


@contextmanager
def _decimal_point() -> Iterator[None]:
    """Triangle reads its switches in the process's locale, and one with a decimal comma would round the angle down."""
    if locale.localeconv()["decimal_point"] == ".":
        yield
        return
    before = locale.setlocale(locale.LC_NUMERIC)
    locale.setlocale(locale.LC_NUMERIC, "C")
    try:
        yield
    finally:
        locale.setlocale(locale.LC_NUMERIC, before)


def _write(target: Any, rows: Floats) -> None:
    """Fill one of meshpy's arrays. They take only a row at a time, so `map` is used to keep the loop in C."""
    target.resize(len(rows))
    deque(map(target.__setitem__, range(len(rows)), zip(*rows.T.tolist(), strict=True)), maxlen=0)


def _read(source: Any, width: int, dtype: type, start: int = 0) -> Floats:
    rows = range(start, len(source))
    flat: Floats = np.fromiter(chain.from_iterable(map(source.__getitem__, rows)), dtype, width * len(rows))
    return flat.reshape(-1, width)
