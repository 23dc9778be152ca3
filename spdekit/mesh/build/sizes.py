"""The lengths that shape a planar mesh: checking those given, choosing the rest, and the size that they imply."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import shapely

from spdekit.common.arrays import Floats
from spdekit.common.options import option
from spdekit.errors import InputError
from spdekit.mesh.base import MAX_VERTICES

CELL = math.sqrt(3) / 2
"""The area per vertex of an equilateral mesh with edges of length 1."""

RESOLUTION = 1e-6
"""Detail below this fraction of the mesh's diameter is merged, whatever the cutoff."""

# Default widths of the two extensions, as fractions of the diameter. Together they keep the edge of the mesh one
# range from the data when the range is a third of the diameter.
_INNER, _OUTER = 0.05, 0.30

Pair = tuple[float | None, float | None]


@dataclass(frozen=True)
class Sizes:
    """Every length that `mesh_2d` needs, in the user's units.

    Lines have a cutoff of their own, whose default is small enough that it barely alters a boundary.
    """

    inner_edge: float
    outer_edge: float
    inner_offset: float
    outer_offset: float
    point_cutoff: float
    line_cutoff: float
    cutoff_given: bool = False


def convex_hull(points: Floats) -> shapely.Geometry:
    """The hull of an (n, 2) array. A line string holds the coordinates far more cheaply than a multipoint."""
    return shapely.convex_hull(shapely.linestrings(points) if len(points) > 1 else shapely.points(points[0]))


def diameter_of(hull: shapely.Geometry) -> float:
    """The largest distance across a convex shape, to a relative 4e-5."""
    corners = shapely.get_coordinates(hull)
    corners = corners - corners[0]
    angles = np.linspace(0, np.pi, 180, endpoint=False)
    return max(float(np.ptp(corners @ [np.cos(angle), np.sin(angle)])) for angle in angles)


def as_number(value: Any, name: str) -> float:
    """A finite real number, or an error that names the option."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number; got {value!r}.")
    return float(value)


def as_width(value: Any, name: str, diameter: float) -> float:
    """A length, where a negative number is a fraction of the diameter."""
    width = as_number(value, name)
    if width < -1000:
        raise InputError(f"{name}={width:g} means {-width:g} times the diameter. A length must be positive.")
    return width if width >= 0 else -width * diameter


def choose_sizes(
    hull: shapely.Geometry,
    region: shapely.Geometry | None,
    n_points: int,
    *,
    max_edge: Any = None,
    offset: Any = None,
    cutoff: Any = None,
) -> Sizes:
    """Check the options of `mesh_2d` and choose those that are None.

    Parameters
    ----------
    hull : shapely geometry
        The convex hull of all the input.
    region : shapely geometry or None
        The area inside the user's boundary.
    n_points : int
        How many data points there are.
    """
    edge, outer_edge = _edges(max_edge)
    diameter = diameter_of(hull)
    two_zones = _is_pair(max_edge) and (edge is None or edge != outer_edge)
    inner, outer = _offsets(offset, diameter, bounded=region is not None, two_zones=two_zones)
    if two_zones and outer == 0 and outer_edge is not None:
        raise InputError(
            f"{option('max_edge')}={max_edge!r} sets the edges of an outer zone, but {option('offset')}={offset!r} "
            f"leaves none. Give one {option('max_edge')}, or a positive outer {option('offset')}."
        )
    if inner + outer == 0 and region is None and hull.area <= RESOLUTION * diameter**2:
        raise InputError(
            f"The points lie on a line, so {option('offset')}=0 leaves no area to mesh. Give a positive "
            f"{option('offset')}."
        )
    span = diameter + 2 * (inner + outer)
    if cutoff is not None and (cutoff := as_number(cutoff, option("cutoff"))) < 0:
        raise InputError(f"{option('cutoff')} must be zero or a positive length; got {cutoff:g}.")

    core = hull if region is None else region
    # A convex shape grown by w gains its perimeter times w, plus πw², in area.
    area = core.area + inner * hull.length + math.pi * inner**2
    if edge is None:
        # By default, aim at two vertices for each data point in the fine zone, within limits.
        wanted = min(max(2 * n_points, 1200), 8000)
        edge = max(math.sqrt(area / (CELL * wanted)), span / wanted, cutoff or 0.0)
        edge = min(edge, outer_edge or math.inf)
    if outer_edge is None:
        outer_edge = max(2 * edge, outer / 4)
    edge, outer_edge = min(edge, 2 * span), min(outer_edge, 2 * span)
    whole = hull.area + (inner + outer) * hull.length + math.pi * (inner + outer) ** 2 if outer else area
    _check_estimate(area, max(whole - area, 0.0), edge, outer_edge, span, hull.length, max_edge)

    point_cutoff = min(edge / 2, span / 20) if cutoff is None else cutoff
    line_cutoff = min(edge / 10, math.sqrt(area or whole) / 50) if cutoff is None else cutoff
    least = min(RESOLUTION * span, edge / 10)
    return Sizes(edge, outer_edge, inner, outer, max(point_cutoff, least), max(line_cutoff, least), cutoff is not None)


def check_count(count: float, cause: str, remedy: str) -> None:
    """Refuse a mesh that would pass the size limit."""
    if count > MAX_VERTICES:
        about = f"{count:,.0f}" if count < 1e15 else f"{count:.1e}"
        raise InputError(f"{cause} would give about {about} vertices; the limit is {MAX_VERTICES:,}. {remedy}")


def _check_estimate(
    inner_area: float, outer_area: float, edge: float, outer_edge: float, span: float, rim: float, max_edge: Any
) -> None:
    """Refuse sizes that would give too many vertices, judging by the two areas and the perimeter `rim`."""
    count = (inner_area / edge / edge + outer_area / outer_edge / outer_edge) / CELL + rim / edge
    check_count(
        count,
        f"{option('max_edge')}={max_edge!r} on a region {span:.4g} across",
        f"Use a larger {option('max_edge')} or a smaller {option('offset')}, and check that both are in the units of "
        "the coordinates.",
    )


def _is_pair(value: object) -> bool:
    return isinstance(value, list | tuple | np.ndarray) and np.asarray(value, dtype=object).shape == (2,)


def _single(value: Any, name: str) -> Any:
    """The one value of an option that is not a pair. It may come wrapped in a list or an array."""
    if isinstance(value, list | tuple) or np.ndim(value):
        if len(value) != 1:
            raise InputError(f"{name} must be one number or a pair (inner, outer); got {value!r}.")
        return next(iter(value))
    return value


def _edges(max_edge: Any) -> Pair:
    """`max_edge` as (inner, outer), with None where it is left to be chosen."""
    given = max_edge if _is_pair(max_edge) else [_single(max_edge, option("max_edge"))] * 2
    inner, outer = (None if value is None else as_number(value, option("max_edge")) for value in given)
    if any(value is not None and value <= 0 for value in (inner, outer)):
        raise InputError(f"{option('max_edge')} must be positive; got {max_edge!r}.")
    if inner is not None and outer is not None and outer < inner:
        raise InputError(
            f"{option('max_edge')} is (inner, outer), and the outer cannot be the smaller; got {max_edge!r}."
        )
    return inner, outer


def _offsets(offset: Any, diameter: float, *, bounded: bool, two_zones: bool) -> tuple[float, float]:
    """The widths of the inner and the outer extension, as given or by default.

    `bounded` says that the user gave a boundary, and `two_zones` that `max_edge` asks for a coarse outer zone.
    """
    if _is_pair(offset):
        inner, outer = (None if value is None else as_width(value, option("offset"), diameter) for value in offset)
    elif (offset := _single(offset, option("offset"))) is not None:
        total = as_width(offset, option("offset"), diameter)
        inner = 0.0 if bounded else min(total / 3, _INNER * max(diameter, 4 * total))
        outer = total - inner
    else:
        inner, outer = None, (0.0 if bounded and not two_zones else None)
    if inner is None:
        inner = 0.0 if bounded else _INNER * (diameter or 4 * (outer or 0.0))
    if outer is None:
        outer = (_OUTER + _INNER * bounded) * (diameter or 2 * inner)
    if diameter + inner + outer == 0:
        raise InputError(
            f"The points are all at one place, which gives the mesh no size. Give a positive {option('offset')} or a "
            "boundary."
        )
    least = 10 * RESOLUTION * (diameter + inner + outer)
    if 0 < inner < least or 0 < outer < least:  # the advice allows for a single offset, of which a third is inner
        raise InputError(
            f"{option('offset')}={offset!r} makes an extension too thin for a region {diameter:.4g} across. Use 0 or "
            f"at least {4 * least:.2g}, in the units of the coordinates; a negative {option('offset')} is a fraction "
            "of the diameter."
        )
    return inner, outer
