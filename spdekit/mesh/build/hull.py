"""`nonconvex_hull`: a smooth outline that follows a point cloud."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import shapely

from spdekit.common.arrays import Floats
from spdekit.errors import InputError
from spdekit.geo.coordinates import as_points
from spdekit.mesh.build.cleaning import valid_area
from spdekit.mesh.build.frame import Frame
from spdekit.mesh.build.shapes import planar_crs
from spdekit.mesh.build.sizes import as_width, convex_hull, diameter_of
from spdekit.mesh.build.thinning import as_keys, thin
from spdekit.mesh.build.triangulate import spans_plane, triangulate

if TYPE_CHECKING:
    from spdekit.typing import PointsLike

_MAX_DISCS = 30_000  # far more detail than a mesh can use, and uniting them takes tens of seconds
_TOLERANCE = 0.01  # of `convex`, for each of thinning the points, drawing arcs and simplifying the outline


def nonconvex_hull(
    points: PointsLike, *, convex: float | None = None, concave: float | None = None
) -> shapely.Polygon | shapely.MultiPolygon:
    """Outline the points at a distance, following bays and gaps that are wide enough.

    The shape is the union of discs of radius ``convex + concave`` around the points, shrunk by `concave`. Distances
    are accurate to a few percent of `convex`.

    Parameters
    ----------
    points : (n, 2) array, DataFrame, shapely points or GeoSeries
        Planar coordinates.
    convex : float, optional
        The distance from the points to the outline, and so the smallest radius of its outward bends. A negative
        number is a fraction of the diameter of the points. The default is -0.15.
    concave : float, optional
        The smallest radius of inward bends: narrower bays and holes are filled. Negative as for `convex`, which is
        also its default.

    Returns
    -------
    shapely Polygon or MultiPolygon
        In the coordinates of the points; pass it to `mesh_2d` as `boundary`.
    """
    data = as_points(points, crs=planar_crs(None, points=points))
    if not len(data):
        raise InputError("nonconvex_hull needs at least one point.")
    diameter = diameter_of(convex_hull(data))
    margin = as_width(-0.15 if convex is None else convex, "convex", diameter)
    bend = margin if concave is None else as_width(concave, "concave", diameter)
    if margin <= 1e-6 * max(diameter, bend):
        raise InputError(
            f"convex={convex!r} leaves no margin around points that are {diameter:.4g} across. Give a length of more "
            "than a millionth of that and of concave, in the units of the coordinates."
        )
    frame = Frame.around(data, diameter + 2 * margin, margin)
    margin, bend = frame.length(margin), frame.length(bend)
    sites = frame.snapped(data)
    sites = sites[thin(sites, _TOLERANCE * margin)]

    # An arc of radius r in steps of angle t is out by r t² / 8.
    steps = math.ceil(math.pi / 2 / math.sqrt(8 * _TOLERANCE * margin / (margin + bend)))
    area = shapely.buffer(_discs(sites, margin + bend, steps), -bend, quad_segs=steps)
    if bend > 3 * margin:  # buffering errs by 1% of its distance, which could otherwise eat the margin
        area = shapely.union(area, _discs(_near_edge(area, sites, margin), margin, 8))
    area = valid_area(shapely.transform(shapely.simplify(valid_area(area), _TOLERANCE * margin), frame.unscaled))
    return area.geoms[0] if len(area.geoms) == 1 else area


def _near_edge(area: shapely.Geometry, sites: Floats, margin: float) -> Floats:
    """The sites that are not at least `margin` inside the area."""
    safe = shapely.buffer(area, -margin)
    shapely.prepare(safe)
    return sites[~shapely.contains_xy(safe, *sites.T)]


def _discs(sites: Floats, radius: float, steps: int) -> shapely.Geometry:
    """The union of discs around the sites.

    Discs cover every Delaunay triangle whose circumradius is at most theirs, so only sites at the edge of the area
    that those triangles make need a disc drawn.
    """
    solid = shapely.Polygon()
    if spans_plane(sites):
        triangles = triangulate(sites).triangles
        a, b, c = as_keys(sites)[triangles.T]
        # The circumradius is the product of the sides over four times the area. The corners are complex numbers.
        small = triangles[np.abs((a - b) * (b - c) * (c - a)) <= 2 * radius * ((b - a).conj() * (c - a)).imag]
        edges = np.sort(np.column_stack([small.ravel(), small[:, [1, 2, 0]].ravel()]), axis=1)
        _, first, count = np.unique(edges @ [len(sites), 1], return_index=True, return_counts=True)
        # An edge that only one of those triangles has is on the outline of their union.
        rim = edges[first[count == 1]]
        if len(rim):
            solid = shapely.build_area(shapely.multilinestrings(shapely.linestrings(sites[rim])))
            sites = np.delete(sites, np.setdiff1d(small, rim), axis=0)
    if len(sites) > _MAX_DISCS:
        raise InputError(
            f"convex is about as small as the gaps between the points, so the outline would pass {len(sites):,} of "
            f"them; the limit is {_MAX_DISCS:,}. Use a larger convex or concave."
        )
    return shapely.union(solid, shapely.union_all(shapely.buffer(shapely.points(sites), radius, quad_segs=steps)))
