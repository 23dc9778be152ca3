"""Reading the boundaries, constraint lines and CRS that the planar mesh builders take."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from spdekit.common.options import option
from spdekit.errors import InputError, listing
from spdekit.geo.coordinates import Geometries, as_points
from spdekit.geo.crs import as_crs, crs_of, is_geopandas
from spdekit.geo.shapes import reproject_vertices

if TYPE_CHECKING:
    import pyproj

    from spdekit.typing import CRSLike

POINT, LINE, AREA = 0, 1, 2


def planar_crs(crs: CRSLike | None, **inputs: object) -> pyproj.CRS | None:
    """The CRS to build in: `crs`, or else that of the first GeoPandas input that has one. None if there is none."""
    candidates = [("crs", as_crs(crs))]
    for name, value in inputs.items():
        items = value if isinstance(value, list | tuple) else [value]
        candidates += [(name, crs_of(item)) for item in items if is_geopandas(item)]
    for name, found in candidates:
        if found is None:
            continue
        if found.is_geographic:
            raise InputError(
                f"{name} is in longitude and latitude ({found.name}), but a planar mesh needs lengths. Project the "
                f"coordinates (GeoPandas input is transformed when you pass a projected {option('crs=')}), or use "
                "mesh_sphere."
            )
        return found
    return None


def as_polygons(boundary: Any, crs: pyproj.CRS | None, name: str = "boundary") -> Geometries:
    """The boundary as an array of two-dimensional polygons, which may be invalid or overlap. Errors call it `name`."""
    shapes = _geometries(boundary, crs, name, closed=True)
    dimension = shapely.get_dimensions(shapes)
    if not len(shapes) or (dimension == POINT).any() or not shapely.is_closed(shapes[dimension == LINE]).all():
        kinds = listing(sorted({shape.geom_type for shape in shapes})) or "nothing"
        raise InputError(
            f"{name} must hold polygons or closed rings; got {kinds}. "
            "Pass open lines as interior=, and make a boundary from points with nonconvex_hull."
        )
    rings = [shapely.get_coordinates(line) for line in shapes[dimension == LINE]]
    if any(len(ring) < 4 for ring in rings):
        raise InputError(f"{name} has a ring with fewer than three corners, which encloses no area.")
    return np.array([*shapes[dimension == AREA], *map(shapely.Polygon, rings)], dtype=object)


def as_lines(interior: Any, crs: pyproj.CRS | None) -> Geometries:
    """The interior constraints as an array of two-dimensional lines. A polygon gives its rings."""
    shapes = _geometries(interior, crs, "interior", closed=False)
    dimension = shapely.get_dimensions(shapes)
    if (dimension == POINT).any():
        raise InputError("interior must hold lines or polygons, but it has points. Pass those as points=.")
    return np.concatenate([shapes[dimension == LINE], shapely.get_rings(shapes[dimension == AREA])])


def single_parts(shapes: shapely.Geometry | Geometries, dimension: int | None = None) -> Geometries:
    """The non-empty points, lines and polygons in any nest of collections, or those of one dimension."""
    parts = shapely.get_parts(shapes)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    parts = parts[~shapely.is_empty(parts)]
    return parts if dimension is None else parts[shapely.get_dimensions(parts) == dimension]


def _geometries(value: Any, crs: pyproj.CRS | None, name: str, *, closed: bool) -> Geometries:
    """The single, two-dimensional shapes in `value`. Plain coordinates become a ring if `closed`, or else a line."""
    shapes = shapely.force_2d(single_parts(np.array(_flatten(value, crs, name, closed), dtype=object)))
    bad = np.flatnonzero(~np.isfinite(shapely.get_coordinates(shapes)).all(axis=1))
    if len(bad):
        raise InputError(f"{name} has missing or infinite coordinates at vertices {listing(bad)}. Remove them.")
    return shapes


def _flatten(value: Any, crs: pyproj.CRS | None, name: str, closed: bool) -> list[shapely.Geometry]:
    if isinstance(value, shapely.Geometry):
        return [value]
    if is_geopandas(value):
        value = reproject_vertices(value, crs)
        shapes = np.asarray(getattr(value, "geometry", value), dtype=object)
        missing = np.flatnonzero(shapely.is_missing(shapes))
        if len(missing):
            raise InputError(f"{name} has no geometry in rows {listing(missing)}. Drop those rows.")
        return list(shapes)
    if _holds_shapes(value):
        return [shape for item in value for shape in _flatten(item, crs, name, closed)]
    path = as_points(value, crs=crs, name=name)
    least = 3 if closed else 2
    if len(path) < least:
        raise InputError(f"{name} needs at least {least} vertices; got {len(path)}.")
    return [shapely.LineString(np.vstack([path, path[:1]]) if closed else path)]


def _holds_shapes(value: Any) -> bool:
    """Tell a sequence of geometries or of paths from the coordinates of one path."""
    if not isinstance(value, list | tuple) and getattr(value, "ndim", None) not in (1, 3):
        return False
    if not len(value):
        return True
    first = next(iter(value))
    if isinstance(first, shapely.Geometry) or is_geopandas(first):
        return True
    return np.asarray(first, dtype=object).ndim == 2
