"""Chooses what `Fit.plot` draws."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely

from spdekit.errors import InputError, listing
from spdekit.latent.areal.bym import TwoParts
from spdekit.latent.kronecker import Kronecker
from spdekit.latent.supports.base import OnMesh, Product, Support
from spdekit.latent.supports.labels import Labels, match
from spdekit.latent.supports.ordered import Axis
from spdekit.mesh.times import as_dates
from spdekit.plot.areas import plot_areas
from spdekit.plot.curves import axes, plot_band, plot_intervals
from spdekit.plot.maps import plot_maps

MOST_CURVES = 8
SHOWN = ("mean", "sd")


def _innermost(fit: Any, name: str) -> tuple[Any, Support]:
    """The model and the support of an effect, or of a copy's source, without the levels that a product runs over."""
    specification = fit._posterior.specification
    source = specification.design.copies.get(name, name)
    latent, support = specification.latents[source], specification.design.supports[source]
    while isinstance(latent, Kronecker):
        latent = latent._main
    while isinstance(support, Product):
        support = support.main
    return latent, support.areas if isinstance(support, TwoParts) else support


def _own_geometry(latent: Any) -> Any:
    return getattr(getattr(latent, "_graph", None), "geometry", None)


def _lattice(support: Support) -> tuple[int, int] | None:
    return getattr(support, "shape", None)


def _first_map(fit: Any, geometry: Any) -> str | None:
    def rank(name: str) -> tuple[bool, ...]:
        latent, support = _innermost(fit, name)
        on_graph = getattr(latent, "_graph", None) is not None
        if geometry is not None:
            return on_graph, isinstance(support, Labels)
        return (support.spatial or _lattice(support) is not None or _own_geometry(latent) is not None,)

    return max(fit.effects, key=rank, default=None)


def _polygons(geometry: Any, labels: pd.Index) -> Any:
    """A polygon for each area: by label from a Series or a dict, and otherwise in the order of the areas."""
    if isinstance(geometry, pd.DataFrame):
        geometry = getattr(geometry, "geometry", None)
    geometry = pd.Series(geometry) if isinstance(geometry, Mapping) else geometry
    shapes = np.array(geometry, dtype=object, ndmin=1)
    if isinstance(geometry, pd.Series):
        if geometry.index.has_duplicates:
            raise InputError(f"geometry repeats the label {listing(geometry.index[geometry.index.duplicated()])}.")
        found = match(geometry.index, labels.to_series())
        if (found >= 0).all():
            shapes = shapes[found]
        elif not geometry.index.equals(pd.RangeIndex(len(labels))):
            raise InputError(f"geometry lacks the area {listing(labels[found < 0])}. Index it by the areas' labels.")
    if shapes.shape != (len(labels),):
        raise InputError(f"geometry must have a polygon for each of the {len(labels):,} areas, not {shapes.size:,}.")
    usable = np.array([isinstance(s, shapely.Polygon | shapely.MultiPolygon) and not s.is_empty for s in shapes])
    if not usable.all():
        raise InputError(f"geometry must hold polygons, but has none for the area {listing(labels[~usable])}.")
    return shapes


def _captions(over: Support) -> list[str]:
    """A mesh's nodes go by their positions, and dates at midnight by their days."""
    levels = over.labels()
    if isinstance(over, OnMesh) and not over.spatial:
        nodes, dated = over.mesh._nodes, getattr(over.mesh, "_dated", False)
        return [
            f"at {node}" for node in (pd.Index(as_dates(nodes)).astype(str) if dated else map("{:g}".format, nodes))
        ]
    shown = levels.astype(str) if isinstance(levels, pd.DatetimeIndex) else levels
    return [f"{levels.name or 'level'} {level}" for level in shown]


def _slices(fit: Any, name: str) -> dict[str, pd.DataFrame]:
    """The effect's summary at each level that it runs over, keyed by a caption. Of a BYM effect, the totals."""
    design = fit._posterior.specification.design
    support, table, captions = design.supports[design.copies.get(name, name)], fit.effects[name], [""]
    while isinstance(support, Product):
        captions = [f"{outer}, {level}" for outer in captions for level in _captions(support.over)]
        support = support.main
    shown = _innermost(fit, name)[1].labels()
    if len(captions) > MOST_CURVES:
        captions, table = captions[-1:], table.iloc[-support.size :]
    return {c: table.iloc[k * support.size :].iloc[: len(shown)].set_axis(shown) for k, c in enumerate(captions)}


def _curves(slices: Mapping[str, pd.DataFrame], support: Any, name: str, ax: Any) -> Any:
    ax = axes(ax)
    for caption, table in slices.items():
        if isinstance(support, OnMesh):
            mesh: Any = support.mesh
            table = pd.DataFrame({column: mesh.raster(table[column]).to_series() for column in table})
        plot_band(table, name, ax, label=caption.removeprefix(", "))
    if any(slices):
        ax.legend(frameon=False)
    return ax


def _map(table: pd.DataFrame, support: Any, geometry: Any, title: str, ax: Any) -> Any:
    if ax is not None and np.size(ax) != 2:
        raise InputError("A map has a mean and an sd, so ax must be a pair of axes.")
    values = {column: table[column].to_numpy() for column in SHOWN}
    if geometry is not None:
        degrees = getattr(getattr(geometry, "crs", None), "is_geographic", False)
        return plot_areas(_polygons(geometry, table.index), values, title, ax, degrees)
    if (shape := _lattice(support)) is None:
        return plot_maps({column: support.mesh.raster(v) for column, v in values.items()}, title, ax)
    import xarray as xr

    cells = [("row", np.arange(shape[0])), ("column", np.arange(shape[1]))]
    return plot_maps({column: xr.DataArray(v.reshape(shape), cells) for column, v in values.items()}, title, ax)


def plot(fit: Any, name: str | None, ax: Any, geometry: Any = None) -> Any:
    name = _first_map(fit, geometry) if name is None else name
    if geometry is not None and (name not in fit.effects or isinstance(_innermost(fit, str(name))[1], OnMesh | Axis)):
        raise InputError(f"geometry applies to an effect on areas, which {name or 'the intercept'} is not.")
    if name is None:
        return plot_intervals(fit.fixed, "fixed effect", ax)
    if name not in fit.effects:
        return fit.marginal(name).plot(ax)
    (latent, support), slices = _innermost(fit, name), _slices(fit, name)
    caption, last = list(slices.items())[-1]
    geometry = _own_geometry(latent) if geometry is None else geometry
    if geometry is not None or (isinstance(support, OnMesh) and support.spatial) or _lattice(support):
        return _map(last, support, geometry, name + caption, ax)
    if np.ndim(ax):
        raise InputError(f"{name} is not drawn as a map, so ax must be a single axes. For areas, give geometry=.")
    if isinstance(support, Labels) or last.index.dtype.kind not in "iufM":
        return plot_intervals(last, name + caption, ax)
    return _curves(slices, support, name, ax)
