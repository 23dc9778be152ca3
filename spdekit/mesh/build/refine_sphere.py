"""Delaunay refinement on the unit sphere.

A triangle that is too long or too thin gets a new vertex at the centre of its circumcircle. That circle is empty,
so vertices never crowd and the process ends. Each round inserts many centres that are
well apart, and Qhull triangulates again.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, KDTree

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.common.options import option
from spdekit.errors import SpdekitError
from spdekit.geo.lonlat import arc, normalised

_MIN_ANGLE = np.radians(25)
_ROUNDS = 300


def thin(points: Floats, gaps: Floats) -> Ints:
    """The rows to keep: each point in turn, unless it is within `gaps[i]` (a chord) of a point i that was kept."""
    tree, blocked, kept = KDTree(points), np.zeros(len(points), dtype=bool), []
    for i in range(len(points)):
        if not blocked[i]:
            kept.append(i)
            blocked[tree.query_ball_point(points[i], gaps[i], return_sorted=False)] = True
    return np.array(kept, dtype=np.int64)


def refine_globe(
    seeds: Floats, frame: Floats, sites: Floats, reach: float, inner: float, outer: float
) -> tuple[Floats, Ints]:
    """Cover the sphere: edges are at most `inner` within `reach` of a site, and `outer` elsewhere (all angles).

    The seeds are the first vertices. Those points of the coarse `frame` that are far from them close the surface.
    """
    vertices = np.vstack([seeds, frame[KDTree(seeds).query(frame)[0] > 0.4]])
    tree = KDTree(sites, compact_nodes=False)
    for _ in range(_ROUNDS):
        # The convex hull of points on a sphere is their Delaunay triangulation.
        triangles = ConvexHull(vertices).simplices
        centres, radii, longest, thin_ones = _measure(vertices[triangles])
        bad = thin_ones | (longest > outer)
        unsure = np.flatnonzero(~bad & (longest > inner))
        # A triangle lies within its circumcircle, so this takes in every one that meets the fine zone.
        bad[unsure] = _angle(tree.query(centres[unsure])[0]) <= reach + _angle(radii[unsure])
        if not bad.any():
            return vertices, triangles
        vertices = np.vstack([vertices, _well_apart(centres[bad], radii[bad])])
    raise _stalled()


def refine_cap(seeds: Floats, rim: float, edge: float) -> tuple[Floats, Ints]:
    """Cover the cap within the angle `rim` of the north pole. The seeds are the first vertices."""
    count = max(int(np.ceil(2 * np.pi * np.sin(rim) / (0.9 * edge))), 16)
    bearings, interior = np.linspace(0, 2 * np.pi, count + 1), seeds
    for _ in range(_ROUNDS):
        ring = _on_circle(bearings, rim)
        vertices = np.vstack([interior, ring[:-1]])
        # The stereographic projection keeps circles, and so Delaunay triangles.
        triangles = Delaunay(vertices[:, :2] / ((1 + vertices[:, 2:]) * np.tan(rim / 2))).simplices
        centres, radii, longest, thin_ones = _measure(vertices[triangles], anticlockwise=True)
        bad = thin_ones | (longest > edge)
        if not bad.any():
            return vertices, triangles
        new = _well_apart(centres[bad], radii[bad])
        # A centre beyond the rim, or close to one of its edges, is not inserted. That edge is halved instead.
        facing = np.searchsorted(bearings, np.arctan2(new[:, 1], new[:, 0]) % (2 * np.pi)).clip(1, len(bearings) - 1)
        middles = (bearings[facing - 1] + bearings[facing]) / 2
        close = arc(new, _on_circle(middles, rim)) < arc(ring[facing - 1], ring[facing]) / 2
        close |= arc(new, np.array([0.0, 0.0, 1.0])) >= rim
        bearings, interior = np.union1d(bearings, middles[close]), np.vstack([interior, new[~close]])
    raise _stalled()


def _measure(corners: Floats, anticlockwise: bool = False) -> tuple[Floats, Floats, Floats, Bools]:
    """Each triangle's circumcentre, circumradius (a chord) and longest side (an angle), and whether it is too thin.

    Unless the triangles are known to be `anticlockwise`, the centre is taken on the same side of the sphere as the
    corners.
    """
    sides = np.roll(corners, -1, axis=1) - corners
    normals = np.cross(sides[:, 0], sides[:, 1])
    lengths = np.linalg.norm(sides, axis=2)
    # The sine of the smallest angle: twice the area, over the product of the two longer sides.
    sine = np.linalg.norm(normals, axis=1) * lengths.min(axis=1) / lengths.prod(axis=1)
    centres = normalised(normals)
    if not anticlockwise:
        centres *= np.sign(np.einsum("ij,ij->i", centres, corners[:, 0]))[:, None]
    # The margins absorb the rounding of later rotation and scaling.
    longest = _angle(lengths.max(axis=1)) * (1 + 1e-7)
    return centres, np.linalg.norm(centres - corners[:, 0], axis=1), longest, sine < np.sin(_MIN_ANGLE + 1e-6)


def _well_apart(centres: Floats, radii: Floats) -> Floats:
    """Centres of which none is inside another's circle, the largest circles first."""
    order = np.argsort(-radii, kind="stable")
    return centres[order[thin(centres[order], radii[order])]]


def _on_circle(bearings: Floats, colatitude: float) -> Floats:
    across = np.sin(colatitude)
    return np.column_stack(
        [across * np.cos(bearings), across * np.sin(bearings), np.full(len(bearings), np.cos(colatitude))]
    )


def _angle(chord: Floats) -> Floats:
    return 2 * np.arcsin(np.minimum(chord / 2, 1))


def _stalled() -> SpdekitError:
    return SpdekitError(
        f"The sphere mesh could not be refined. Raise {option('cutoff')}, so that very close points merge."
    )
