"""Polygons and lines across reference systems: reprojecting them, and finding the points and grids that they meet."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.errors import InputError, listing
from spdekit.geo.coordinates import Geometries, reproject
from spdekit.geo.crs import crs_of, is_geographic, known_to_differ, transform_points
from spdekit.geo.wrapping import TURN, east_of

if TYPE_CHECKING:
    import geopandas as gpd
    import pyproj
    import shapely


def is_polygon(shapes: Geometries) -> Bools:
    """Which shapes are polygons or multipolygons."""
    import shapely

    return np.isin(shapely.get_type_id(shapes), [shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON])


def is_valid(shapes: shapely.Geometry | Geometries) -> Bools:
    """Which shapes are well formed. Use this in place of ``shapely.is_valid``, which is not safe on several threads.

    That turns all warnings off while it runs, and if two threads overlap there, they stay off for the whole process.
    """
    import shapely

    return np.asarray(shapely.is_valid_reason(shapes) == "Valid Geometry")


def reproject_vertices(shapes: gpd.GeoSeries, target: pyproj.CRS | None) -> gpd.GeoSeries:
    """GeoPandas geometry with its vertices moved to `target`, and straight edges between them as before.

    This takes a GeoDataFrame or an array of geometry too. Geometry that has no CRS stays as it is.
    """
    return shapes if crs_of(shapes) is None else shapes.to_crs(target)


def reproject_outline(
    polygon: shapely.Geometry, source: pyproj.CRS | None, target: pyproj.CRS | None
) -> shapely.Geometry:
    """A polygon in `target`, with vertices added so that its edges follow the curves that straight lines become."""
    import shapely

    if not known_to_differ(source, target):
        return polygon
    return shapely.transform(polygon.segmentize(polygon.length / 2000), lambda xy: reproject(xy, source, target))


def overlaps_itself(polygon: shapely.Geometry, crs: pyproj.CRS | None) -> bool:
    """Whether a polygon is invalid, or is in degrees and goes more than once round the globe."""
    west, _, east, _ = polygon.bounds
    return not is_valid(polygon) or (is_geographic(crs) and east - west > TURN + 1e-6)


def require_short_edges(polygons: Geometries) -> None:
    """Refuse an edge from 170° to −170°, which may mean either way round the globe."""
    import shapely

    parts, owner = shapely.get_parts(polygons, return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    lonlat, ring = shapely.get_coordinates(rings, return_index=True)
    jump = np.abs(np.diff(lonlat[:, 0]))
    # A whole turn is the edge of a map of the world, and an edge along a pole has no length.
    unclear = (np.diff(ring) == 0) & (jump > 180) & (np.abs(jump - 360) > 1e-6) & (jump < 720)
    unclear &= np.minimum(np.abs(lonlat[1:, 1]), np.abs(lonlat[:-1, 1])) < 90
    if unclear.any():
        raise InputError(
            f"Polygons {listing(np.unique(owner[part[ring[1:][unclear]]]))} have an edge that spans over 180° of "
            "longitude, which could run either way round. Across the dateline, write 170 to 190 rather than 170 to "
            "−170. For the long way, add vertices with shapely.segmentize(polygons, 90)."
        )


def points_in_polygons(
    xy: Floats, xy_crs: pyproj.CRS | None, polygons: Geometries, crs: pyproj.CRS | None
) -> tuple[Ints, Ints]:
    """The positions of a polygon and of a point in it, for every such pair. The points are moved to the polygons' CRS.

    A point counts in every polygon that overlaps there, but one on a border counts only in the first that it touches.
    """
    import shapely

    xy = _moved_east_of(shapely.total_bounds(polygons)[0], xy, xy_crs, crs)
    known = np.flatnonzero(np.isfinite(xy).all(axis=1))
    owners, points = shapely.STRtree(shapely.points(xy[known])).query(polygons, predicate="intersects")
    points = known[points]
    shared = np.flatnonzero(np.bincount(points, minlength=1)[points] > 1)
    border = shared[~shapely.contains_xy(polygons[owners[shared]], xy[points[shared]])]
    border = border[np.argsort(owners[border], kind="stable")]
    repeats = np.delete(border, np.unique(points[border], return_index=True)[1])
    return np.delete(owners, repeats), np.delete(points, repeats)


def polygons_beyond_grid(
    polygons: Geometries, crs: pyproj.CRS | None, edges: Sequence[Floats], grid_crs: pyproj.CRS | None
) -> Ints:
    """The positions of the polygons that reach over half a cell past a grid with these x and y edges.

    They could hold the centres of further cells, if the grid went on.
    """
    import shapely

    margin = np.array([np.abs(np.diff(edge)).max() / 2 for edge in edges])
    low, high = np.array([edge.min() for edge in edges]) - margin, np.array([edge.max() for edge in edges]) + margin
    corners, owners = shapely.get_coordinates(polygons, return_index=True)
    corners = _moved_east_of(low[0], corners, crs, grid_crs)
    return np.unique(owners[~((low <= corners) & (corners <= high)).all(axis=1)])


def _moved_east_of(west: float, xy: Floats, source: pyproj.CRS | None, target: pyproj.CRS | None) -> Floats:
    """Points in `target`. If that is in degrees, their longitudes start at `west`."""
    xy = transform_points(xy, source, target)
    return np.column_stack([east_of(xy[:, 0], west), xy[:, 1]]) if is_geographic(target) else xy
