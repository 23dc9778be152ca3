"""`mesh_lattice`: a mesh with a vertex at each point of a rectangular grid."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from spdekit.common.arrays import Floats, Ints
from spdekit.errors import InputError, listing
from spdekit.geo.axes import is_raster, unit_factor
from spdekit.geo.crs import crs_of
from spdekit.mesh.build.cleaning import segments_of
from spdekit.mesh.build.fill import EdgeLimits, seeds_in, subdivide
from spdekit.mesh.build.frame import Frame
from spdekit.mesh.build.shapes import planar_crs
from spdekit.mesh.build.sizes import RESOLUTION, as_width, check_count
from spdekit.mesh.build.triangulate import triangulate
from spdekit.mesh.build.zones import rounded_outline
from spdekit.mesh.plane import TriangleMesh

if TYPE_CHECKING:
    import pyproj
    from numpy.typing import ArrayLike

    from spdekit.typing import CRSLike

_GRADING_ANGLE = 26.0  # the larger the smallest angle, the more slowly triangles grow away from the grid


def mesh_lattice(
    x: ArrayLike, y: ArrayLike, *, offset: float | None = None, crs: CRSLike | None = None
) -> TriangleMesh:
    """Mesh a rectangular grid, with an optional extension whose triangles grow away from it.

    Vertex ``j * len(x) + i`` is ``(x[i], y[j])``, so ``values[:len(x) * len(y)].reshape(len(y), len(x))`` is a raster.
    The vertices of the extension follow. The domain is the box around the grid points.

    Parameters
    ----------
    x, y : 1D arrays
        Each ascending or descending, evenly spaced or not.
    offset : float, optional
        The width of the extension. A negative number is a fraction of the grid's diagonal. By default there is none.
    crs : optional
        A projected CRS, in any form that pyproj reads. The axes of an xarray raster supply their own.
    """
    crs = _lattice_crs(x, y, crs)
    x, y = _axis(x, "x"), _axis(y, "y")
    check_count(len(x) * len(y), f"A grid of {len(x):,} by {len(y):,}", "Use fewer grid points.")
    diagonal = float(np.hypot(np.ptp(x), np.ptp(y)))
    width = 0.0 if offset is None else as_width(offset, "offset", diagonal)
    if width and not 10 * RESOLUTION < width / diagonal <= 1000:
        raise InputError(
            f"offset={offset!r} is out of scale with a grid {diagonal:.4g} across. Give it in the units of the "
            "coordinates, or as a negative fraction of the diagonal."
        )
    vertices = np.column_stack([np.tile(x, len(y)), np.repeat(y, len(x))])
    # Vertex numbers from south to north and west to east. Each cell is cut from its south-west corner to the
    # north-east.
    index = np.arange(len(vertices)).reshape(len(y), len(x))[np.ix_(np.argsort(y), np.argsort(x))]
    sw, se, ne, nw = index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]
    triangles = np.stack([sw, se, ne, sw, ne, nw], axis=-1).reshape(-1, 3)
    if width:
        # The grid's outermost vertices, anticlockwise.
        rim = np.concatenate([index[0, :-1], index[:-1, -1], index[-1, :0:-1], index[:0:-1, 0]])
        added, around = _extension(vertices[rim], width, diagonal)
        triangles = np.vstack([triangles, np.r_[rim, len(vertices) + np.arange(len(added))][around]])
        vertices = np.vstack([vertices, added])
    return TriangleMesh(vertices, triangles, crs=crs, domain=shapely.box(x.min(), y.min(), x.max(), y.max()))


def _lattice_crs(x: Any, y: Any, crs: CRSLike | None) -> pyproj.CRS | None:
    """The given CRS, or else that of the raster whose axes x and y are, if they are in that CRS's own unit."""
    if crs is None and is_raster(x) and is_raster(y):
        axes = x.coords.to_dataset().merge(y.coords.to_dataset(), compat="override", join="override")
        own = crs_of(axes)
        if own is not None and x.name in axes.variables and unit_factor(axes.variables[x.name], own) == 1:
            return planar_crs(own)
    return planar_crs(crs)


def _axis(values: Any, name: str) -> Floats:
    try:
        axis = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be the numeric coordinates along one axis of the grid: {error}.") from error
    if axis.ndim != 1 or len(axis) < 2:
        raise InputError(f"{name} must be one axis of the grid, with at least two values; got shape {axis.shape}.")
    if not np.isfinite(axis).all():
        raise InputError(f"{name} is missing or infinite at positions {listing(np.flatnonzero(~np.isfinite(axis)))}.")
    wrong = np.flatnonzero(np.diff(axis) * np.sign(axis[-1] - axis[0]) <= 1e-9 * np.ptp(axis)) + 1
    if len(wrong):
        raise InputError(
            f"{name} must ascend or descend, but it repeats or turns back at positions {listing(wrong)}. "
            "Pass each grid coordinate once, for example with numpy.unique."
        )
    return axis


def _extension(rim: Floats, width: float, diagonal: float) -> tuple[Floats, Ints]:
    """The vertices to add around the grid's `rim`, and triangles that index the rim and then those."""
    steps = np.hypot(*(rim - np.roll(rim, 1, axis=0)).T)
    frame = Frame.around(rim, diagonal + 2 * width, min(steps.min(), width))
    inner = frame.snapped(rim)
    box = shapely.box(*inner.min(axis=0), *inner.max(axis=0))
    edge = frame.length(max(width / 3, float(np.median(steps))))
    outline = rounded_outline(box, frame.length(width), edge, frame)
    outer, segments = subdivide(segments_of(outline), EdgeLimits(outline, edge, edge))
    seeds = seeds_in(shapely.difference(outline, shapely.buffer(box, edge / 2)), [], inner[:0], edge)
    loop = np.column_stack([np.arange(len(rim)), np.roll(np.arange(len(rim)), 1)])
    # The rim must not be split, or the extension would not match the grid.
    mesh = triangulate(
        np.vstack([inner, outer, seeds]),
        np.vstack([loop, len(rim) + segments]),
        shapely.get_coordinates(box.centroid),
        min_angle=_GRADING_ANGLE,
        max_added=50 * len(rim) + 10_000,
        split_boundary=False,
    )
    return frame.unscaled(mesh.points[len(rim) :]), mesh.triangles
