"""`point_process`: a log-Gaussian Cox process, fitted to the exact places of its points (Simpson et al. 2016)."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from keyword import iskeyword
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from spdekit.assembly.blueprint import Blueprint
from spdekit.common.arrays import Floats
from spdekit.design.expressions import hide_names, show_names
from spdekit.design.formula import Formula
from spdekit.errors import InputError, listing
from spdekit.families.point_process import PointProcess
from spdekit.geo.axes import as_dataset, is_raster
from spdekit.geo.coordinates import as_geometries, as_points
from spdekit.geo.crs import crs_of, lonlat_crs, same_crs
from spdekit.geo.degrees import is_longitude, require_degrees
from spdekit.geo.lonlat import EARTH_RADIUS
from spdekit.geo.names import find_coordinates
from spdekit.geo.shapes import is_valid, overlaps_itself, reproject_outline, require_short_edges
from spdekit.mesh import basis_of
from spdekit.mesh.surface import SurfaceMesh
from spdekit.model import Model, blueprint_of
from spdekit.results.fit import Fit, posterior_of
from spdekit.workflows.point_covariates import Covariates
from spdekit.workflows.point_fit import PointFit
from spdekit.workflows.point_nodes import Window, integration_nodes, places

if TYPE_CHECKING:
    from spdekit.latent.base import LatentModel
    from spdekit.typing import Executor, FixedPrior, PointsLike, Raster, ShapesLike

_WEIGHT = "_spdekit_weight"


def point_process(
    formula: str,
    points: PointsLike,
    domain: ShapesLike,
    *,
    effects: Mapping[str, LatentModel] | None,
    covariates: Raster | None = None,
    fixed: FixedPrior = None,
    integrate: str = "auto",
    solver: str = "auto",
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit the intensity exp(η) of a point pattern. The log likelihood is Σ η(points) - ∫ exp(η) over the domain.

    Parameters
    ----------
    formula : str
        The terms of η, as in ``"~ elev + field(x, y)"``. A left side is only a label.
    points : DataFrame, GeoDataFrame or array of shape (n, 2)
    domain : shapely or GeoPandas polygons
        Everywhere that points were looked for; it may have holes. Plain coordinates are those of the mesh. On the
        sphere they are longitude and latitude, and the edges are straight in those.
    effects : dict
        As for `Model`. With none, the process is Poisson.
    covariates : xarray.Dataset or DataArray, optional
        Each is constant within a cell, and must be known throughout the domain.
    fixed, integrate, solver, threads, executor, progress
        As for `Model` and `Model.fit`.

    Returns
    -------
    Fit
        Its predictions are of the intensity: points per square unit of the mesh, so per km² on the default sphere.
    """
    model = Model(_labelled(formula), effects=effects, family=PointProcess(weight=_WEIGHT), fixed=fixed)
    (parsed,) = blueprint_of(model).formulas.values()
    meshes, names = _surfaces(parsed, blueprint_of(model))
    names = names or _coordinate_names(points)
    window = _window(domain, points, meshes, names)
    labels, xy = _read_points(points, names, window)
    source = _covariates(covariates, [name for name in parsed.covariates if name not in names], window)
    nodes, weights = integration_nodes(window, meshes, source.lines() if source else [np.empty(0)] * 2)
    for mesh in meshes:
        if (off := ~basis_of(mesh).contains(nodes)).any():
            raise InputError(
                f"The domain reaches beyond the mesh, as at {places(nodes[off])}. The mesh covers "
                f"{basis_of(mesh).coverage}. Build it with boundary=domain and an offset."
            )
    # The likelihood is a sum over rows: a point has response 1 and no weight, and a node response 0 and its area.
    xy = np.vstack([xy, nodes])
    table = source.complete(xy, labels) if source else pd.DataFrame(index=pd.RangeIndex(len(xy)))
    table = table.assign(**_coordinates(xy, names))
    table[parsed.response.columns[0]] = 1.0 * (np.arange(len(xy)) < len(labels))
    table[_WEIGHT] = np.append(np.zeros(len(labels)), weights)
    count = len(labels)
    rows = {"point": table.iloc[:count].set_axis(labels), "node": table.iloc[count:].reset_index(drop=True)}
    fit = model.fit(
        pd.concat(rows), integrate=integrate, solver=solver, threads=threads, executor=executor, progress=progress
    )
    return PointFit(posterior_of(fit), source)


def _labelled(formula: object) -> str:
    """The formula with a left side: the user's label or "intensity", changed if the right side holds that name."""
    left, tilde, right = hide_names(formula).partition("~") if isinstance(formula, str) else ("", "", "")
    if not tilde:
        raise InputError(f"formula must be text such as '~ elev + field(x, y)', not {formula!r}.")
    label, right = show_names(left, "").strip() or "intensity", show_names(right).strip()
    if label in right:
        label += " (points)"
    return f"{label} ~ {right}" if label.isidentifier() and not iskeyword(label) else f"`{label}` ~ {right}"


def _surfaces(formula: Formula, blueprint: Blueprint) -> tuple[list[SurfaceMesh], tuple[str, ...]]:
    """The meshes of the spatial terms, and the columns that are their coordinates."""
    meshes, names = {}, set()
    for call in formula.calls:
        if isinstance(mesh := blueprint.definition(call).mesh, SurfaceMesh):
            given = tuple(argument.name or "" for argument in call.arguments)
            if call.direct or len(given) > 2 or not all(given):
                raise InputError(f"In a point process, {call.text} must take just the coordinates, as in field(x, y).")
            meshes[id(mesh)] = mesh
            names.add(given)
    alike = (same_crs(a.crs, b.crs) and basis_of(a).radius == basis_of(b).radius for a, b in pairwise(meshes.values()))
    if len(names) > 1 or not all(alike):
        raise InputError(
            "All fields of a point process need the same coordinates, and meshes in the same CRS or sphere."
        )
    return list(meshes.values()), names.pop() if names else ()


def _coordinate_names(points: object) -> tuple[str, ...]:
    """What a formula with no field calls the coordinates."""
    if isinstance(points, pd.DataFrame) and as_geometries(points) is None:
        return find_coordinates(points)[:2]
    return "x", "y"


def _window(domain: Any, points: object, meshes: list[SurfaceMesh], names: tuple[str, ...]) -> Window:
    """The domain as one checked polygon, in the CRS of the meshes, or else its own, or else that of the points."""
    shapes = as_geometries(domain)
    if shapes is None or not len(shapes) or (shapely.get_dimensions(shapes) != 2).any():
        raise InputError("domain must be shapely or GeoPandas polygons, such as shapely.box(xmin, ymin, xmax, ymax).")
    if (invalid := ~is_valid(shapes)).any():
        reason = shapely.is_valid_reason(shapes[invalid][0])
        raise InputError(f"domain is not a valid polygon ({reason}). Repair it with shapely.make_valid.")
    polygon, own = shapely.force_2d(shapely.union_all(shapes)), crs_of(domain)
    if not polygon.area > 0:
        raise InputError("domain has no area.")
    crs = (meshes[0].crs if meshes else None) or own or crs_of(points)
    degrees = (not meshes and is_longitude(names[0])) if crs is None else crs.is_geographic
    if degrees and meshes and basis_of(meshes[0]).radius is None:
        raise InputError(
            "The domain or the points are in degrees, but the mesh is planar and has no CRS. Give it crs=."
        )
    crs = lonlat_crs() if degrees else crs
    polygon = reproject_outline(polygon, own, crs)
    if degrees:
        require_degrees(shapely.get_coordinates(polygon), "domain")
        require_short_edges(shapes if own is None or own.is_geographic else np.array([polygon]))
    if crs is not None and overlaps_itself(polygon, crs):
        raise InputError(f"domain overlaps itself in {crs.name}. Give it in that CRS, and within 360° of longitude.")
    return Window(polygon, crs, (basis_of(meshes[0]).radius if meshes else EARTH_RADIUS) if degrees else None)


def _read_points(points: Any, names: tuple[str, ...], window: Window) -> tuple[pd.Index, Floats]:
    """The points' labels, and their places in the window's CRS."""
    given, has_shapes = points, as_geometries(points) is not None
    if isinstance(points, pd.DataFrame) and not has_shapes:
        if absent := [name for name in names if name not in points.columns]:
            raise InputError(f"points has no column {listing(absent)}. It has {listing(points.columns, 20)}.")
        given = points[list(names)]
    xy = as_points(given, crs=window.crs, allow_nan=True)
    labels = points.index.to_flat_index() if isinstance(points, pd.DataFrame | pd.Series) else pd.RangeIndex(len(xy))
    if not len(xy):
        raise InputError("points is empty, so there is no intensity to estimate.")
    if (missing := ~np.isfinite(xy).all(axis=1)).any():
        raise InputError(f"points has no coordinates in rows {listing(labels[missing])}. Correct or drop those rows.")
    if (outside := ~window.covers(xy)).any():
        hint = " As most do, check the units, the CRS and the order of the columns." * bool(outside.mean() > 0.5)
        raise InputError(
            f"The points in rows {listing(labels[outside])} lie outside the domain, as at {places(xy[outside])}. "
            f"Drop them, or widen the domain to everywhere that was searched.{hint}"
        )
    return labels, xy


def _covariates(raster: Any, names: list[str], window: Window) -> Covariates | None:
    """The raster's variables that the formula needs; None if it needs none."""
    if raster is not None and not is_raster(raster):
        raise InputError(
            f"covariates must be an xarray Dataset or DataArray, not a {type(raster).__name__}. For a table of cells, "
            "use table.set_index(['y', 'x']).to_xarray()."
        )
    known = [] if raster is None else list((raster := as_dataset(raster)).data_vars)
    if absent := [name for name in names if name not in known]:
        raise InputError(
            f"The formula needs {listing(absent)}, but covariates has {listing(known, 20) or 'nothing'}. A covariate "
            "must be a raster, since it is needed where there are no points too; a column of points cannot serve."
        )
    return Covariates(raster, names, window) if names else None


def _coordinates(xy: Floats, names: tuple[str, ...]) -> dict[str, Floats]:
    """The columns that the formula locates rows by: two of numbers, or one of points."""
    if len(names) == 2:
        return dict(zip(names, xy.T, strict=True))
    return {names[0]: shapely.points(xy)}
