"""`mesh_2d`: a quality triangulation from points, boundaries and constraint lines."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from spdekit.common.arrays import Bools, Floats
from spdekit.common.notices import warn
from spdekit.common.options import option
from spdekit.errors import InputError, listing
from spdekit.geo.coordinates import Geometries, as_points
from spdekit.geo.degrees import might_be_degrees
from spdekit.geo.shapes import is_valid
from spdekit.mesh.base import MAX_VERTICES
from spdekit.mesh.basis import basis_of
from spdekit.mesh.build.cleaning import DRIFT, clean_lines, nearest_on, node, repaired, valid_area
from spdekit.mesh.build.fill import EdgeLimits, refine, seeds_in, subdivide
from spdekit.mesh.build.frame import Frame
from spdekit.mesh.build.shapes import as_lines, as_polygons, planar_crs, single_parts
from spdekit.mesh.build.sizes import RESOLUTION, Sizes, as_number, check_count, choose_sizes, convex_hull, diameter_of
from spdekit.mesh.build.thinning import as_keys, thin
from spdekit.mesh.build.triangulate import MAX_MIN_ANGLE, Triangulation
from spdekit.mesh.build.unsnap import restore_mesh, restore_shape
from spdekit.mesh.build.zones import Zones, make_zones, simplified_boundary, widened
from spdekit.mesh.plane import TriangleMesh

if TYPE_CHECKING:
    from collections.abc import Sequence

    import pyproj
    from numpy.typing import ArrayLike

    from spdekit.typing import CRSLike, PointsLike, ShapesLike

# Undoing the snapping moves vertices slightly, so the limits are met with a little to spare.
_EDGE_MARGIN, _ANGLE_MARGIN = 0.995, 0.3


def mesh_2d(
    points: PointsLike | None = None,
    *,
    boundary: ShapesLike | ArrayLike | None = None,
    interior: ShapesLike | ArrayLike | None = None,
    max_edge: float | Sequence[float | None] | None = None,
    offset: float | Sequence[float | None] | None = None,
    cutoff: float | None = None,
    min_angle: float = 21,
    crs: CRSLike | None = None,
) -> TriangleMesh:
    """Triangulate a planar region, with a fine inner zone and a coarse extension around it.

    Lengths are in the units of the coordinates. Options that are left out are chosen from the data. The result does
    not depend on the units, the origin or the order of the rows.

    Parameters
    ----------
    points : (n, 2) array, DataFrame, shapely points or GeoSeries, optional
        Data locations. All lie inside the mesh, and they become vertices subject to `cutoff`.
    boundary : shapely or GeoPandas polygons, an (n, 2) ring, or a list of these, optional
        The region of interest, with any holes and islands. It is the edge of the mesh unless `offset` or a pair of
        `max_edge` asks for an extension, which also fills holes and joins islands.
    interior : shapely or GeoPandas lines or polygons, an (n, 2) path, or a list of these, optional
        Lines that mesh edges must follow. They may cross.
    max_edge : float or (inner, outer), optional
        The longest edge in each zone. One number bounds every edge. Either of a pair may be None.
    offset : float or (inner, outer), optional
        How far the fine zone reaches beyond the boundary or the convex hull of the points, and the width of the
        coarse zone beyond that. One number is their sum. A negative number is a fraction of the diameter.
    cutoff : float, optional
        The least distance between the data points, and between the corners of lines, that become vertices. By
        default half the inner `max_edge` for points and a tenth of it for lines.
    min_angle : float
        The smallest angle in degrees, up to 33. Smaller ones remain near sharp corners of the input.
    crs : optional
        A projected CRS, in any form that pyproj reads. GeoPandas input is transformed to it, or else supplies it.

    Examples
    --------
    >>> mesh = mesh_2d([[0, 0], [1, 0], [0, 1]], max_edge=(0.1, 0.4), offset=(0.1, 0.5))
    """
    min_angle = _check_angle(min_angle)
    crs = planar_crs(crs, points=points, boundary=boundary, interior=interior)
    data = np.empty((0, 2)) if points is None else as_points(points, crs=crs)
    _warn_if_degrees(points, data, crs)
    lines = as_lines([] if interior is None else interior, crs)
    region = None if boundary is None else _read_region(boundary, crs)
    ordered = data[np.argsort(as_keys(data))]  # so that the order of the rows cannot decide between near repeats
    given = np.vstack([shapely.get_coordinates(region), shapely.get_coordinates(lines), ordered])
    if not len(given):
        raise InputError("mesh_2d needs at least one point, or a boundary.")

    hull = convex_hull(given)
    sizes = choose_sizes(hull, region, len(data), max_edge=max_edge, offset=offset, cutoff=cutoff)
    if region is None and sizes.inner_offset == 0:
        if sizes.outer_offset and hull.area <= sizes.line_cutoff * hull.length:
            # Points along a line have no hull to be the fine zone, so it takes part of the extension.
            width = min(sizes.inner_edge, sizes.outer_offset / 3)
            sizes = replace(sizes, inner_offset=width, outer_offset=sizes.outer_offset - width)
        else:
            region = hull
    frame = _frame_for(hull, sizes)
    if boundary is not None and not sizes.outer_offset:
        _require_inside(region, data, sizes.inner_offset, frame)
    return _build(region, lines, ordered, given, sizes, frame, min_angle, crs, is_users=boundary is not None)


def _build(
    region: shapely.Geometry | None,
    lines: Geometries,
    data: Floats,
    given: Floats,
    sizes: Sizes,
    frame: Frame,
    min_angle: float,
    crs: pyproj.CRS | None,
    *,
    is_users: bool,
) -> TriangleMesh:
    """Mesh the simplified region, widening it and starting again if that leaves a data point outside.

    `given` holds every input coordinate, for vertices to be moved back to after snapping. `is_users` says whether the
    region is the user's boundary, whose simplification deserves a warning, and not the hull of the points.
    """
    core = None if region is None else simplified_boundary(region, sizes, frame)
    content = shapely.get_coordinates(convex_hull(frame.snapped(given)))
    at_risk = core is not None and not sizes.outer_offset and len(data) > 0
    for _ in range(4):
        zones = make_zones(core, content, sizes, frame)
        domain = restore_shape(zones.domain, given, frame)
        made = _triangulate(zones, lines, data, sizes, frame, min_angle)
        vertices, triangles = restore_mesh(made, given, None if core is None else domain, lines, frame)
        mesh = TriangleMesh(vertices, triangles, crs=crs, domain=domain.geoms[0] if len(domain.geoms) == 1 else domain)
        stray = data[~basis_of(mesh).contains(data)] if at_risk else data[:0]
        if not len(stray):
            if is_users:
                _warn_if_changed(region, core, sizes, frame)
            return mesh
        core = widened(core, frame.snapped(stray), frame.length(sizes.line_cutoff), frame)
    raise InputError(
        f"The simplified boundary could not be made to hold every point. Give an {option('offset')} or a smaller "
        f"{option('cutoff')}."
    )


def _check_angle(min_angle: Any) -> float:
    angle = as_number(min_angle, "min_angle")
    if not 0 <= angle <= MAX_MIN_ANGLE:
        raise InputError(
            f"min_angle={angle:g} is outside the limits of 0 and {MAX_MIN_ANGLE:g} degrees. Above that, refinement "
            f"may never stop: the estimated size is unbounded, and the limit is {MAX_VERTICES:,} vertices. "
            "The default of 21 suits most meshes."
        )
    return angle


def _warn_if_degrees(points: object, data: Floats, crs: pyproj.CRS | None) -> None:
    names = list(getattr(points, "columns", ()))
    if crs is None and might_be_degrees(names, data):
        warn(
            "degrees",
            f"The columns {listing(names)} look like degrees, which a planar mesh takes for lengths. Project "
            "them, or use mesh_sphere. If that is meant, pass points.to_numpy().",
        )


def _read_region(boundary: Any, crs: pyproj.CRS | None) -> shapely.Geometry:
    """The boundary as one valid area."""
    polygons = as_polygons(boundary, crs)
    valid = is_valid(polygons)
    broken, mended = polygons[~valid], repaired(polygons[~valid])
    region = valid_area([*polygons[valid], *mended])
    if region.area == 0:
        raise InputError("boundary encloses no area: its vertices lie on a line. Give a polygon.")
    # A ring that overshoots its start by a rounding error is invalid too, but repairing it changes nothing.
    if np.abs(shapely.area(broken) - shapely.area(mended)).sum() > 1e-6 * region.area:
        warn(
            "repaired",
            f"boundary is not a valid polygon ({shapely.is_valid_reason(broken[0])}) and was repaired. "
            "Check the result with mesh.plot().",
        )
    return region


def _frame_for(hull: shapely.Geometry, sizes: Sizes) -> Frame:
    """The working coordinates: wide enough for the extension, and fine enough for the smallest length asked for."""
    offsets = [width for width in (sizes.inner_offset, sizes.outer_offset) if width]
    detail = min(sizes.line_cutoff, sizes.point_cutoff, sizes.inner_edge / 2, *offsets)
    return Frame.around(shapely.get_coordinates(hull), diameter_of(hull) + 2 * sum(offsets), detail)


def _require_inside(region: shapely.Geometry, data: Floats, margin: float, frame: Frame) -> None:
    # Coordinates that went through a file or a projection are seldom exactly on the boundary.
    lost = np.flatnonzero(_outside(region, data, margin + max(frame.noise, 1e-9) * frame.scale))
    if len(lost):
        raise InputError(
            f"{len(lost):,} of the {len(data):,} points lie outside the boundary: rows {listing(lost)}. Extend the "
            f"mesh with {option('offset=')}, drop those rows, or check that points and boundary have the same units "
            "and CRS."
        )


def _outside(area: shapely.Geometry, points: Floats, tolerance: float) -> Bools:
    shapely.prepare(area)
    outside = ~shapely.intersects_xy(area, *points.T)
    outside[outside] = ~shapely.dwithin(area, shapely.points(points[outside]), tolerance)
    return outside


def _warn_if_changed(region: shapely.Geometry, core: shapely.Geometry, sizes: Sizes, frame: Frame) -> None:
    """Warn if simplifying the boundary moved it or lost holes or islands, but not if it only thinned a smooth curve.

    Any real coast has detail below the default cutoff, so then only a change that the triangles could show counts.
    """
    before = shapely.transform(region, frame.scaled)
    reach = sizes.line_cutoff / 2 if sizes.cutoff_given else sizes.inner_edge
    visible = max(min(reach / frame.scale, 0.02 if sizes.cutoff_given else 0.05), 4 * frame.step)
    band = shapely.buffer(shapely.boundary(core), visible, quad_segs=2)
    shapely.prepare(band)
    stayed = shapely.intersects_xy(band, *shapely.get_coordinates(before).T).all()
    enclosed = [shapely.polygons(shapely.get_rings(single_parts(area))) for area in (before, core)]
    rings = [int((shapely.area(loops) > RESOLUTION**2).sum()) for loops in enclosed]
    change = core.area / before.area - 1
    if not stayed or (sizes.cutoff_given and rings[1] < rings[0]) or abs(change) > 0.02:
        lost = f", and it lost {rings[0] - rings[1]:,} of its holes or islands" if rings[1] < rings[0] else ""
        warn(
            "simplified",
            f"The boundary was simplified to {option('cutoff')}={sizes.line_cutoff:.3g}: its area changed by "
            f"{change:+.2%}{lost}. Check it with mesh.plot(). A smaller one, such as "
            f"{option('cutoff')}={sizes.line_cutoff / 5:.1g}, keeps more detail at the cost of more vertices.",
        )


def _triangulate(
    zones: Zones, lines: Geometries, data: Floats, sizes: Sizes, frame: Frame, min_angle: float
) -> Triangulation:
    """Split the outlines and lines into edges, add the data and seed points between them, and refine the triangles."""
    outlines = shapely.boundary(np.array(zones.outlined, dtype=object))
    linework = _with_lines(outlines, lines, zones.whole, sizes, frame) if len(lines) else outlines
    free, on_lines = _data_vertices(data, linework, sizes, frame)
    ends = node(linework, frame.step, on_lines)

    # The margin counts the outline of the fine zone as part of it.
    fine = shapely.buffer(zones.fine, DRIFT * frame.step, join_style="mitre", mitre_limit=2)
    shapely.prepare(fine)
    limits = EdgeLimits(fine, *(_EDGE_MARGIN * frame.length(edge) for edge in (sizes.inner_edge, sizes.outer_edge)))
    corners, segments = subdivide(ends, limits)
    pieces = shapely.linestrings(ends)
    seeds = [seeds_in(zones.fine, pieces, free, limits.inner)]
    if zones.fine is not zones.whole:
        seeds.append(seeds_in(shapely.difference(zones.whole, zones.fine), pieces, free, limits.outer))

    faces = shapely.get_coordinates(shapely.point_on_surface(single_parts(shapely.polygonize(pieces))))
    holes = faces[~shapely.intersects_xy(zones.whole, *faces.T)]
    angle = min_angle + _ANGLE_MARGIN if min_angle else 0.0
    return refine(np.vstack([corners, free]), np.vstack(seeds), segments, holes, limits, angle)


def _with_lines(
    outlines: Geometries, lines: Geometries, whole: shapely.Geometry, sizes: Sizes, frame: Frame
) -> Geometries:
    """The outlines together with the interior lines, cleaned and without whatever lies outside the mesh."""
    cutoff = frame.length(sizes.line_cutoff)
    cleaned = clean_lines(frame.snapped_shapes(lines), outlines, cutoff, frame)
    if not len(cleaned):
        warn(
            "interior",
            f"The interior lines are shorter than {option('cutoff')}={sizes.line_cutoff:.3g}, so the mesh ignores "
            "them.",
        )
        return outlines
    ends = node(np.concatenate([outlines, cleaned]), frame.step)
    outside = _outside(whole, ends.mean(axis=1), DRIFT * frame.step)
    pieces = shapely.linestrings(ends)
    if shapely.length(pieces[outside]).sum() > cutoff:
        warn(
            "interior",
            f"Parts of the interior lines lie outside the boundary and were left out. An {option('offset')} would take "
            "them in.",
        )
    return pieces[~outside]


def _data_vertices(data: Floats, linework: Geometries, sizes: Sizes, frame: Frame) -> tuple[Floats, Floats]:
    """The data points that become vertices, snapped: those clear of all lines, and those exactly on one."""
    scaled = frame.scaled(data)
    snapped = frame.snap(scaled)
    # Points exactly one cutoff apart, as on a grid, are kept despite rounding error.
    kept = snapped[thin(scaled, (1 - 1e-6) * sizes.point_cutoff / frame.scale, sort_by=snapped)]
    check_count(
        len(kept),
        f"{len(data):,} points at {option('cutoff')}={sizes.point_cutoff:.3g}",
        f"Use a larger {option('cutoff')}.",
    )
    cutoff = frame.length(sizes.point_cutoff)
    kept = kept[KDTree(shapely.get_coordinates(linework)).query(kept)[0] >= cutoff]
    near, nearest = nearest_on(linework, kept, cutoff / 2)
    on_line = np.hypot(*(kept[near] - nearest).T) < 1.5 * frame.step
    return np.delete(kept, near, axis=0), kept[near[on_line]]
