"""Build meshes on the sphere: the subdivided icosahedron, or a mesh refined around points."""

from __future__ import annotations

from itertools import pairwise
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from spdekit.common.arguments import as_count
from spdekit.common.arrays import Floats, Ints
from spdekit.common.options import option
from spdekit.errors import InputError
from spdekit.geo.areas import cap_area
from spdekit.geo.coordinates import as_geometries, point_coordinates, require_finite
from spdekit.geo.crs import crs_of
from spdekit.geo.lonlat import EARTH_RADIUS, arc, as_vectors, enclosing_cap, local_frame, to_vectors
from spdekit.mesh.base import MAX_VERTICES
from spdekit.mesh.sphere import SphereMesh

if TYPE_CHECKING:
    from spdekit.typing import PointsLike

MAX_REFINED_VERTICES = 2_000_000
_DEFAULT_SUBDIVISIONS = 16
_FINEST = 1e-6  # of the mesh's angular radius; Qhull cannot tell closer vertices apart
_LONGEST = 0.8  # radians; flat triangles stand in for curved ones, so none may be huge
_VERTICES_PER_SQUARE_EDGE = 2.5


def mesh_sphere(
    subdivisions: int | None = None,
    *,
    points: PointsLike | None = None,
    max_edge: float | tuple[float, float] | None = None,
    offset: float | None = None,
    cutoff: float | None = None,
    radius: float = EARTH_RADIUS,
) -> SphereMesh:
    """A mesh on the sphere: nearly uniform, or refined around points with no angle below 25°.

    Parameters
    ----------
    subdivisions
        The number k of parts in each edge of an icosahedron. The 10k² + 2 vertices lie on circles of latitude.
        The default is the least k that meets `max_edge`, or else 16.
    points
        (lon, lat) in degrees, 3D points, or shapely or GeoPandas points.
    max_edge
        The longest edge, along the surface. With `points`, one length gives a regional mesh: a cap around them, or
        the whole sphere if they are spread over it. (inner, outer) gives a global mesh that is fine near them.
        The default is a thirtieth of the points' diameter.
    offset
        How far the cap, or the fine zone, reaches past the points. A negative value is a fraction of their diameter.
        By default a cap reaches a fifth of the diameter and at least two edges, and a fine zone three edges.
    cutoff
        Points become vertices, except those within this distance of an earlier one. The default is half the
        inner `max_edge`.
    radius
        Its unit is that of every length. The default is the Earth's, in kilometres.
    """
    radius = _length(radius, "radius")
    edges = _edges(max_edge, radius)
    if subdivisions is not None and (points is not None or edges):
        raise InputError(
            f"subdivisions gives a uniform mesh by itself. Leave it out to use points or {option('max_edge')}."
        )
    if points is not None:
        vertices, triangles = _around(_as_sites(points, radius), edges, offset, cutoff, radius)
    elif len(edges) == 2 or offset is not None or cutoff is not None:
        raise InputError(
            f"{option('offset')}, {option('cutoff')} and {option('max_edge')}=(inner, outer) apply around points. Pass "
            "points=, or omit them."
        )
    elif edges:
        vertices, triangles = _icosahedron_within(edges[0], radius)
    else:
        vertices, triangles = icosahedron(_subdivisions(subdivisions))
    return SphereMesh(radius * vertices, triangles)


def icosahedron(k: int) -> tuple[Floats, Ints]:
    """Unit vertices on 3k + 1 evenly spaced circles of latitude, and the 20k² triangles between the circles."""
    rings = []
    for i in range(3 * k + 1):
        count = max(5 * min(i, k, 3 * k - i), 1)
        turn = np.clip(i - k, 0, k) / (10 * k)  # each circle of the middle band is half a step past the last
        rings.append(turn + np.arange(count) / count)
    firsts = np.cumsum([0, *map(len, rings)])
    strips = [_strip(*pair, first) for pair, first in zip(pairwise(rings), firsts, strict=False)]
    latitudes = np.repeat(np.linspace(90, -90, len(rings)), np.diff(firsts))
    vertices = to_vectors(np.column_stack([360 * np.concatenate(rings), latitudes]))
    vertices[[0, -1], :2] = 0
    return vertices, np.concatenate(strips)


def _strip(upper: Floats, lower: Floats, first: int) -> Ints:
    """The triangles between two circles of latitude, whose vertices are numbered from `first`.

    `upper` and `lower` are longitudes, as fractions of a turn. Each edge along one circle forms a triangle with the
    vertex of the other that is nearest its middle.
    """
    triangles = []
    for ring, other, start, other_start, order in (
        (upper, lower, first, first + len(upper), [1, 0, 2]),
        (lower, upper, first + len(upper), first, [0, 1, 2]),
    ):
        if len(ring) > 1:
            j = np.arange(len(ring))
            apex = np.round((ring + 0.5 / len(ring) - other[0]) * len(other)).astype(int) % len(other)
            triangles.append(np.column_stack([start + j, start + (j + 1) % len(ring), other_start + apex])[:, order])
    return np.concatenate(triangles).astype(np.int32)


def _icosahedron_within(edge: float, radius: float) -> tuple[Floats, Ints]:
    """The coarsest icosahedral mesh whose edges are at most the given angle."""
    k = max(int(min(1.25 / edge, 1e9)), 1)  # the equator alone has edges of 2π/5k
    while True:
        _check_size(10.0 * k**2 + 2, MAX_VERTICES, radius)
        vertices, triangles = icosahedron(k)
        longest = max(arc(vertices[triangles[:, j]], vertices[triangles[:, j - 1]]).max() for j in range(3))
        if longest <= edge:
            return vertices, triangles
        k = max(k + 1, int(k * longest / edge))


def _around(sites: Floats, edges: tuple[float, ...], offset: Any, cutoff: Any, radius: float) -> tuple[Floats, Ints]:
    """A refined mesh of the unit sphere. `edges` are angles; `offset` and `cutoff` are as the user gave them."""
    from spdekit.mesh.build.refine_sphere import refine_cap, refine_globe, thin

    centre, extent = enclosing_cap(sites)
    diameter = min(2 * extent, np.pi)
    if not edges and diameter < 1e-9:
        raise InputError(f"points are all at one place, which gives no scale for the mesh. Pass {option('max_edge')}.")
    inner, outer = (min(edge, _LONGEST) for edge in ((edges[0], edges[-1]) if edges else (diameter / 30,) * 2))
    regional = len(edges) < 2
    if offset is None:
        reach = max(diameter / 5, 2 * inner) if regional else 3 * inner
    elif not isinstance(offset, Real) or not np.isfinite(float(offset)):
        raise InputError(f"{option('offset')} must be one finite number, not {offset!r}.")
    else:
        reach = float(offset) / radius if float(offset) >= 0 else -float(offset) * diameter
    # A cap that would cover most of the globe gives way to a closed mesh.
    rim = extent + max(reach, inner / 2)
    regional &= rim < 0.8 * np.pi and extent < 0.55 * np.pi
    finest = max(_FINEST * (rim if regional else np.pi), 1e-9)
    if regional:
        _check_size(_vertex_count(cap_area(rim), inner), MAX_REFINED_VERTICES, radius)
    else:
        # Discs of the fine zone's reach, about sites that are as far apart, roughly make up its area.
        apart = max(reach, inner)
        fine = min(len(thin(sites, np.full(len(sites), min(apart, 2)))) * cap_area(apart), cap_area(rim))
        _check_size(_vertex_count(fine, inner) + _vertex_count(4 * np.pi, outer), MAX_REFINED_VERTICES, radius)
    if inner < 2 * finest:
        raise InputError(
            f"{option('max_edge')} is {inner * radius:.3g}, below the {2 * finest * radius:.3g} that a mesh this wide "
            "can resolve. Use a longer edge, or a regional or planar mesh."
        )
    gap = max(inner / 2 if cutoff is None else _length(cutoff, option("cutoff"), zero=True) / radius, finest)
    seeds = sites[thin(sites, np.full(len(sites), 2 * np.sin(min(gap, np.pi) / 2)))]
    if len(seeds) > MAX_REFINED_VERTICES:
        raise InputError(
            f"{option('cutoff')} leaves {len(seeds):,} points, above the limit of {MAX_REFINED_VERTICES:,}. Raise it."
        )
    if regional:
        frame = local_frame(centre)
        vertices, triangles = refine_cap(seeds @ frame.T, rim, inner)
        return np.vstack([seeds, vertices[len(seeds) :] @ frame]), triangles
    return refine_globe(seeds, icosahedron(2)[0], sites, reach, inner, outer)


def _vertex_count(area: float, edge: float) -> float:
    return _VERTICES_PER_SQUARE_EDGE * area / edge / edge


def _check_size(count: float, limit: int, radius: float) -> None:
    if count > limit:
        raise InputError(
            f"The mesh would have about {count:,.0f} vertices, above the limit of {limit:,}. Raise "
            f"{option('max_edge')}, which is in the unit of the radius ({radius:g}), not in degrees."
        )


def _as_sites(points: Any, radius: float) -> Floats:
    shapes = as_geometries(points)
    plain = points if shapes is None else point_coordinates(shapes, name="points")
    sites = as_vectors(plain, radius=radius, crs=crs_of(points), name="points")
    require_finite(sites, "points")
    if not len(sites):
        raise InputError("points is empty. Leave it out for a uniform mesh.")
    return sites


def _subdivisions(value: Any) -> int:
    if value is None:
        return _DEFAULT_SUBDIVISIONS
    as_count(value, "subdivisions", hint="Locations go in points=.")
    count = 10 * int(value) ** 2 + 2
    if count > MAX_VERTICES:
        raise InputError(
            f"subdivisions={value} gives {count:,} vertices, above the limit of {MAX_VERTICES:,}. Lower it."
        )
    return int(value)


def _edges(max_edge: Any, radius: float) -> tuple[float, ...]:
    """`max_edge` in radians: an empty tuple, one angle, or the inner and the outer."""
    if max_edge is None:
        return ()
    lengths = list(max_edge) if isinstance(max_edge, tuple | list) or np.ndim(max_edge) == 1 else [max_edge]
    edges = tuple(_length(length, option("max_edge")) / radius for length in lengths)
    if len(edges) not in (1, 2) or edges[0] > edges[-1]:
        raise InputError(
            f"{option('max_edge')} must be one length, or (inner, outer) with the shorter first, not {max_edge!r}."
        )
    return edges


def _length(value: Any, name: str, *, zero: bool = False) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf or (value == 0 and not zero):
        raise InputError(f"{name} must be a positive finite number, not {value!r}.")
    return float(value)
