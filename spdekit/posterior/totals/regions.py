"""The geometry of totals: the areas of a raster's cells, and the polygons that rows lie in."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spdekit.common.arrays import Floats, Ints
from spdekit.common.notices import warn
from spdekit.design.design import Design
from spdekit.design.table import Table
from spdekit.errors import InputError, listing
from spdekit.geo.axes import horizontal_axes, unit_factor
from spdekit.geo.coordinates import as_geometries, as_points
from spdekit.geo.crs import as_crs, crs_of, transform_points
from spdekit.mesh import basis_of
from spdekit.mesh.sphere import SphereMesh
from spdekit.posterior.predict.annotated import Annotated


def _mesh_crs(design: Design, target: Annotated) -> Any:
    """What plain coordinates are taken to be in."""
    for call in target.predictor.calls(None):
        mesh = design.support(call.name).mesh
        if mesh is not None and basis_of(mesh).dimension == 2:
            return as_crs("EPSG:4326" if isinstance(mesh, SphereMesh) else mesh.crs)
    return None


def _axes(design: Design, target: Annotated) -> tuple[list[Any], Any]:
    """A raster's x and y variables, in the units of its CRS, and that CRS."""
    dataset = target.dataset
    named = [pair for pair in target.pairs if set(pair) <= set(dataset.variables)]
    try:
        names = horizontal_axes(dataset)
    except InputError:
        if not named:
            raise
        names = named[0]
    crs, variables = crs_of(dataset), [dataset.variables[name].to_base_variable() for name in names]
    return [v.astype(float) * unit_factor(v, crs) for v in variables], crs or _mesh_crs(design, target)


def _edges(axes: list[Any], crs: Any) -> list[Floats] | None:
    """Halfway between the centres; None unless each axis runs one way along a dimension of its own."""
    if any(axis.ndim != 1 or axis.size < 2 for axis in axes) or axes[0].dims == axes[1].dims:
        return None
    x, y = (axis.values for axis in axes)
    edges = []
    for centres in (np.unwrap(x, period=360) if crs is not None and crs.is_geographic else x, y):
        steps = np.diff(centres)
        if not ((steps > 0).all() or (steps < 0).all()):
            return None
        edges.append(
            np.concatenate([centres[:1] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1:] + steps[-1] / 2])
        )
    return edges


def _zone_areas(latitudes: Floats, ellipsoid: Any) -> Floats:
    """The area in km² between the equator and each latitude, for one degree of longitude."""
    sine, minor = np.sin(np.radians(np.clip(latitudes, -90, 90))), ellipsoid.semi_minor_metre
    e = max(np.sqrt(1 - (minor / ellipsoid.semi_major_metre) ** 2), 1e-9)
    return np.radians(1) * (minor / 1000) ** 2 / 2 * (sine / (1 - (e * sine) ** 2) + np.arctanh(e * sine) / e)


def _check_distortion(edges: list[Floats], crs: Any) -> None:
    import pyproj

    x, y = np.meshgrid(*(np.linspace(edge[0], edge[-1], 5) for edge in edges))
    projection = pyproj.Proj(crs)
    scales = np.asarray(projection.get_factors(*projection(x.ravel(), y.ravel(), inverse=True)).areal_scale)
    scales = scales[np.isfinite(scales)]
    if (np.abs(scales - 1) > 0.02).any():
        warn(
            "distortion",
            f"weights='area' takes areas on the map, which in {crs.name} are {scales.min():.3g} to {scales.max():.3g} "
            "times those on the ground. For ground areas use a raster in an equal-area CRS, or in degrees.",
        )


def area_factors(design: Design, target: Annotated) -> list[Any]:
    """Variables along x and along y whose product is a cell's area: in the CRS's unit, or in km² for degrees."""
    import xarray as xr

    axes, crs = _axes(design, target)
    edges = _edges(axes, crs)
    if edges is None:
        raise InputError(
            "weights='area' needs x and y axes that are sorted, one-dimensional and at least two cells long. Give this "
            "raster's cell areas as a variable."
        )
    if crs is not None and crs.is_geographic:
        edges[1] = _zone_areas(edges[1], crs.ellipsoid)
    elif crs is not None and crs.is_projected:
        _check_distortion(edges, crs)
    return [xr.Variable(axis.dims, np.abs(np.diff(edge))) for axis, edge in zip(axes, edges, strict=True)]


def as_shapes(by: Any) -> tuple[Any, pd.Index] | None:
    """The geometries in `by` and their labels, or None if it holds something else."""
    if isinstance(by, Mapping):
        by = pd.Series(dict(by), dtype=object)
    if isinstance(by, str) or hasattr(by, "dims"):
        return None
    if isinstance(by, list | tuple) and not any(hasattr(item, "geom_type") for item in by):
        return None
    shapes = as_geometries(by)
    if shapes is None:
        return None
    return shapes, by.index if isinstance(by, pd.Series | pd.DataFrame) else pd.RangeIndex(len(shapes), name="polygon")


def _wrapped(xy: Floats, west: float, crs: Any) -> Floats:
    if crs is None or not crs.is_geographic:
        return xy
    return np.column_stack([xy[:, 0] - 360 * np.floor((xy[:, 0] - west) / 360), xy[:, 1]])


class Polygons:
    """Groups rows by the polygons that their points lie in. These may overlap."""

    def __init__(self, by: Any, shapes: Any, labels: pd.Index, design: Design, target: Annotated) -> None:
        import shapely

        wrong = ~np.isin(shapely.get_type_id(shapes), [shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON])
        if wrong.any() or not len(shapes):
            raise InputError(f"by must hold polygons, but has none at {listing(labels[wrong]) or 'all'}.")
        invalid = ~shapely.is_valid(shapes)
        if invalid.any():
            raise InputError(f"by has invalid polygons at {listing(labels[invalid])}. Repair them with make_valid.")
        self.labels, self._shapes, self._target = labels, shapes, target
        if target.dataset is None:
            axes, self._source = self._table_axes(design)
        else:
            axes, self._source = _axes(design, target)
        self._crs = as_crs(crs_of(by)) or self._source
        self._keys = [target.attach(axis, "by") for axis in axes]
        if target.dataset is not None and (edges := _edges(axes, self._source)) is not None:
            self._check_cover(edges)

    def _table_axes(self, design: Design) -> tuple[list[Any], Any]:
        frame, pairs = self._target.frame, self._target.pairs
        if pairs and set(pairs[0]) <= set(frame.columns):
            located = frame[list(dict.fromkeys(pairs[0]))]
        elif hasattr(frame, "geom_type") and not isinstance(frame.get("geom_type"), pd.Series):
            located = frame
        elif pairs and set(standing_in := [f"{pairs[0][0]}.{axis}" for axis in "xy"]) <= set(frame.columns):
            located = frame[standing_in]
        else:
            raise InputError(
                "To group by polygons, new needs a field's coordinates or must be a GeoDataFrame of points."
            )
        crs = as_crs(crs_of(located)) or _mesh_crs(design, self._target)
        return list(as_points(located, name="new", allow_nan=True).T), crs

    def _check_cover(self, edges: list[Floats]) -> None:
        """Warn of polygons that would hold the centres of further cells, if the raster went on."""
        import shapely

        margin = np.array([np.abs(np.diff(edge)).max() / 2 for edge in edges])
        low, high = np.array([edge.min() for edge in edges]) - margin, np.array([edge.max() for edge in edges]) + margin
        corners, owners = shapely.get_coordinates(self._shapes, return_index=True)
        corners = _wrapped(transform_points(corners, self._crs, self._source), low[0], self._source)
        beyond = np.unique(owners[~((low <= corners) & (corners <= high)).all(axis=1)])
        if len(beyond):
            warn(
                "outside",
                f"The polygons {listing(self.labels[beyond])} reach beyond the raster, and only its cells are counted.",
            )

    def members(self, positions: Ints, table: Table) -> tuple[Ints, Ints, Any]:
        """Pairs of a group and a row of the table, and the rows for which that is unknown."""
        import shapely

        xy = np.column_stack([self._target.numbers(key, positions, table, "by") for key in self._keys])
        unknown = ~np.isfinite(xy).all(axis=1)
        xy = _wrapped(transform_points(xy, self._source, self._crs), shapely.total_bounds(self._shapes)[0], self._crs)
        known = np.flatnonzero(np.isfinite(xy).all(axis=1))
        groups, rows = shapely.STRtree(shapely.points(xy[known])).query(self._shapes, predicate="intersects")
        rows = known[rows]
        # A point on a border between polygons counts once, in the first of them.
        shared = np.flatnonzero(np.bincount(rows, minlength=1)[rows] > 1)
        border = shared[~shapely.contains_xy(self._shapes[groups[shared]], xy[rows[shared]])]
        border = border[np.argsort(groups[border], kind="stable")]
        repeats = np.delete(border, np.unique(rows[border], return_index=True)[1])
        return np.delete(groups, repeats), np.delete(rows, repeats), unknown
