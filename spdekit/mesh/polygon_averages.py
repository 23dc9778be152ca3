"""The average of each basis function of a mesh over polygons, for data that are averages over areas."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import shapely
from scipy import sparse

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.errors import InputError, listing
from spdekit.geo.clipping import Rectangles
from spdekit.geo.coordinates import Geometries
from spdekit.geo.shapes import is_polygon, is_valid
from spdekit.mesh.locate import Locator, bounding_boxes

_UNCOVERED = 1e-7  # the share of a polygon that rounding may leave outside the mesh
_PIECES_PER_EDGE = 6
_LARGEST_PIECE = 0.02  # radians, so that the scale of the map is nearly constant over a piece
_LEAST_DEPTH, _GREATEST_DEPTH = 3, 30  # how many times a polygon is quartered
_BATCH = 1 << 16


def polygon_rows(shapes: Geometries) -> Bools:
    """Which geometries are polygons. Those must be valid, or their area means nothing."""
    areal = is_polygon(shapes) & ~shapely.is_empty(shapes)
    invalid = np.flatnonzero(areal)[~is_valid(shapes[areal])]
    if len(invalid):
        raise InputError(
            f"loc has invalid polygons in rows {listing(invalid)} ({shapely.is_valid_reason(shapes[invalid[0]])}). "
            "Repair them with shapely.make_valid(polygons, method='structure')."
        )
    return areal


def plane_averages(vertices: Floats, triangles: Ints, polygons: Geometries) -> tuple[sparse.csr_array, Bools]:
    """A (polygons, vertices) matrix of averages, and which polygons lie wholly in the mesh.

    The averages are exact: a linear function's integral over a piece of a triangle is area × value at the centroid.
    """
    origin = vertices.mean(axis=0)
    corners = (vertices - origin)[triangles]
    finite = np.isfinite(shapely.bounds(polygons)).all(axis=1)
    polygons = shapely.transform(np.where(finite, polygons, np.array(None)), lambda xy: xy - origin)
    shapely.prepare(polygons)
    row, t = shapely.STRtree(shapely.box(*bounding_boxes(corners).T)).query(polygons, predicate="intersects")
    pieces = shapely.polygons(corners[t])
    cut = ~shapely.contains_properly(polygons[row], pieces)
    pieces[cut] = shapely.intersection(polygons[row[cut]], pieces[cut])
    area = shapely.area(pieces)
    row, t, pieces, area = (array[area > 0] for array in (row, t, pieces, area))
    # A corner's basis function at the centroid is in proportion to the area between that and the other two corners.
    arms = corners[t] - shapely.get_coordinates(shapely.centroid(pieces))[:, None]
    b, c = np.roll(arms, -1, axis=1), np.roll(arms, -2, axis=1)
    weights = np.abs(b[..., 0] * c[..., 1] - b[..., 1] * c[..., 0])
    covered = np.bincount(row, area, len(polygons))
    weights *= (area / covered[row] / weights.sum(axis=1))[:, None]
    A = sparse.csr_array(
        (weights.ravel(), (np.repeat(row, 3), triangles[t].ravel())), shape=(len(polygons), len(vertices))
    )
    return A, (covered > 0) & (covered >= (1 - _UNCOVERED) * shapely.area(polygons))


def sphere_averages(
    locator: Locator, sizes: Floats, polygons: Geometries, to_sphere: Callable[[Floats], Floats]
) -> tuple[sparse.csr_array, Bools]:
    """As `plane_averages`, but on the sphere and by quadrature.

    Each polygon is quartered until its pieces are far smaller than the triangles under them. A piece then counts
    as its area on the sphere, at its centroid. `sizes` is the root of each triangle's area on the unit sphere,
    and `to_sphere` turns the polygons' coordinates into unit vectors.
    """
    inside = np.ones(len(polygons), dtype=bool)
    corners, owner = shapely.get_coordinates(polygons, return_index=True)
    inside[owner[locator.find(to_sphere(corners))[0] < 0]] = False
    low, high = np.hsplit(shapely.bounds(polygons), 2)
    A = sparse.csr_array((len(polygons), locator.n))
    pending = [(Rectangles(np.arange(len(polygons)), low, high - low, polygons), 0)]
    while pending:
        cells, depth = pending.pop()
        cells = cells.pick(inside[cells.owner])
        at, area, reach = _on_sphere(cells, (low + high)[cells.owner] / 2, to_sphere)
        found, weights = locator.find(at)
        lost = (found < 0) | ~np.isfinite(area)
        coarse = reach > np.minimum(sizes[found] / _PIECES_PER_EDGE, _LARGEST_PIECE)
        # A piece that curls round a gap in the mesh can have its centroid in the gap, until it is small enough.
        curled = ~shapely.is_missing(cells.piece) & (depth < _LEAST_DEPTH + 4)
        divide = np.where(lost, curled, (depth < _LEAST_DEPTH) | (coarse & (depth < _GREATEST_DEPTH)))
        inside[cells.owner[lost & ~divide]] = False
        done = ~lost & ~divide
        places = np.repeat(cells.owner[done], 3), locator.triangles[found[done]].ravel()
        A += sparse.csr_array(((weights * area[:, None])[done].ravel(), places), shape=A.shape)
        cells = cells.pick(divide).quarters()
        pending += [(cells.pick(slice(k, k + _BATCH)), depth + 1) for k in range(0, len(cells.owner), _BATCH)]
    A.data /= np.repeat(A.sum(axis=1), np.diff(A.indptr))
    return A, inside


def _on_sphere(
    cells: Rectangles, middle: Floats, to_sphere: Callable[[Floats], Floats]
) -> tuple[Floats, Floats, Floats]:
    """Each piece's centroid and area on the unit sphere, and the longer side of its cell there."""
    cut = ~shapely.is_missing(cells.piece)
    centre, share = cells.low + cells.side / 2, np.ones(len(cut))
    centre[cut] = shapely.get_coordinates(shapely.centroid(cells.piece[cut]))
    share[cut] = shapely.area(cells.piece[cut]) / cells.side[cut].prod(axis=1)
    # Differences towards the middle of the polygon stay on the map, even at a pole.
    step = np.where(centre < middle, 1e-3, -1e-3) * cells.side
    at, right, up = np.split(to_sphere(np.vstack([centre, centre + step * [1, 0], centre + step * [0, 1]])), 3)
    dx, dy = 1e3 * (right - at), 1e3 * (up - at)
    return at, share * np.linalg.norm(np.cross(dx, dy), axis=1), np.linalg.norm([dx, dy], axis=2).max(axis=0)
