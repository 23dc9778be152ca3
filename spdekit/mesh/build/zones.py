"""The outlines of a planar mesh: the domain, the fine zone around it and the whole. Coordinates are a frame's."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import shapely

from spdekit.common.arrays import Floats
from spdekit.common.options import option
from spdekit.errors import InputError
from spdekit.mesh.build.cleaning import DRIFT, clean_area, valid_area
from spdekit.mesh.build.fill import SPACING
from spdekit.mesh.build.frame import Frame
from spdekit.mesh.build.sizes import Sizes, convex_hull
from spdekit.mesh.build.thinning import thin


@dataclass(frozen=True)
class Zones:
    """Three nested areas. Where a zone adds nothing to the one inside it, the two are the same object.

    Attributes
    ----------
    domain
        The region of interest.
    fine
        Where the inner limit on the edges holds.
    whole
        All that the mesh covers.
    outlined
        The areas whose outlines become mesh edges.
    """

    domain: shapely.Geometry
    fine: shapely.Geometry
    whole: shapely.Geometry
    outlined: tuple[shapely.Geometry, ...]


def make_zones(core: shapely.Geometry | None, content: Floats, sizes: Sizes, frame: Frame) -> Zones:
    """Extend a cleaned boundary, or the hull of the `content` if `core` is None, by the two offsets.

    `content` holds the corners of the convex hull of everything that the mesh must cover.
    """
    inner, outer = frame.length(sizes.inner_offset), frame.length(sizes.outer_offset)
    edge, outer_edge = frame.length(sizes.inner_edge), frame.length(sizes.outer_edge)
    if core is None:
        fine = rounded_outline(convex_hull(content), inner, edge, frame)
    elif inner:
        # The buffer is a little wide, as simplifying its arcs cuts into them.
        grown = shapely.simplify(shapely.buffer(core, 1.04 * inner), 0.04 * inner)
        fine = clean_area(valid_area(grown, frame.step), min(frame.length(sizes.line_cutoff), inner / 8), frame)
    else:
        fine = core
    whole = fine
    if outer:
        covered = convex_hull(np.vstack([content, shapely.get_coordinates(fine)]))
        whole = rounded_outline(covered, outer, outer_edge, frame)
    domain = fine if core is None else core
    if edge == outer_edge:
        fine = whole
    return Zones(domain, fine, whole, (fine, whole) if core is None else (core, fine, whole))


def rounded_outline(hull: shapely.Geometry, width: float, edge: float, frame: Frame) -> shapely.Geometry:
    """A polygon with rounded corners that stays `width` from a convex shape, to be meshed with edges of `edge`."""
    if width < edge / 2:
        ring = shapely.simplify(shapely.buffer(hull, 1.05 * width), 0.045 * width)
        return valid_area(ring, frame.step)
    chord = min(SPACING * edge, 0.8 * width)
    # Chords cut into an arc by up to chord² / (8 radius).
    ring = shapely.normalize(shapely.buffer(hull, 1.002 * width + chord**2 / (8 * width), quad_segs=16))
    # Place the corners evenly along the ring, with points as complex numbers.
    z = shapely.get_coordinates(ring) @ [1, 1j]
    distance = np.r_[0, np.cumsum(np.abs(np.diff(z)))]
    even = np.interp(np.linspace(0, distance[-1], math.ceil(distance[-1] / chord), endpoint=False), distance, z)
    return valid_area(shapely.Polygon(np.column_stack([even.real, even.imag])), frame.step)


def simplified_boundary(region: shapely.Geometry, sizes: Sizes, frame: Frame) -> shapely.Geometry:
    """A valid area in the user's coordinates, snapped and cleaned."""
    core = clean_area(valid_area(frame.snapped_shapes(region), frame.step), frame.length(sizes.line_cutoff), frame)
    if core.is_empty:
        raise InputError(
            f"Nothing is left of the boundary at {option('cutoff')}={sizes.line_cutoff:.4g}: it is narrower than that "
            f"everywhere. Use a smaller {option('cutoff')}, in the units of the coordinates."
        )
    return core


def widened(core: shapely.Geometry, stray: Floats, cutoff: float, frame: Frame) -> shapely.Geometry:
    """Take in the points that simplifying an area left outside it.

    The whole edge moves outward for those within `cutoff`, which adds few vertices. Others were on an island or a
    spit that is gone, and each gets a small square.
    """
    shapely.prepare(core)
    distance = shapely.length(shapely.shortest_line(core, shapely.points(stray)))
    near, far = distance[distance <= cutoff], stray[distance > cutoff]
    if len(near):  # 5% more, as buffering itself simplifies by 1% of the distance
        core = shapely.buffer(core, 1.05 * near.max() + DRIFT * frame.step, join_style="mitre", mitre_limit=2)
    squares = shapely.buffer(shapely.points(far[thin(far, cutoff)]), 1.1 * cutoff, cap_style="square")
    return valid_area([core, *squares], frame.step)
