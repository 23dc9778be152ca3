"""Chooses what `Fit.plot` draws."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from spdekit.assembly.specification import Specification
from spdekit.errors import InputError, listing
from spdekit.geo.crs import crs_of, is_geographic
from spdekit.graph import Graph
from spdekit.latent.supports.base import Support
from spdekit.latent.supports.labels import match
from spdekit.plot.areas import plot_areas
from spdekit.plot.curves import axes, plot_band, plot_intervals
from spdekit.plot.maps import plot_maps
from spdekit.results.estimates import PosteriorEstimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CURVES = 8
SHOWN = ("mean", "sd")


def _graph(specification: Specification, name: str) -> Graph | None:
    """That of an effect on areas, or of a copy's source."""
    return specification.definitions[specification.design.source(name)].graph


def _first_map(specification: Specification, geometry: object) -> str | None:
    """The first effect that can be drawn as a map, on `geometry` if that is given; or else the first of all."""

    def rank(name: str) -> tuple[bool, ...]:
        graph, support = _graph(specification, name), specification.design.support(name).drawn
        if geometry is not None:
            return graph is not None, support.named
        return (support.spatial or support.lattice is not None or (graph is not None and graph.geometry is not None),)

    return max(specification.design.effects, key=rank, default=None)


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


def _slices(table: pd.DataFrame, support: Support) -> dict[str, pd.DataFrame]:
    """An effect's summary at each level that it runs over, keyed by a caption. Of a BYM effect, the totals."""
    captions = [""]
    for layer in support.layers:
        captions = [f"{outer}, {level}" for outer in captions for level in layer.captions()]
    shown, size = support.drawn.labels(), len(table) // len(captions)
    if len(captions) > MOST_CURVES:
        captions, table = captions[-1:], table.iloc[-size:]
    return {c: table.iloc[k * size :].iloc[: len(shown)].set_axis(shown) for k, c in enumerate(captions)}


def _curves(slices: Mapping[str, pd.DataFrame], support: Support, name: str, ax: Axes | None) -> Axes:
    ax = axes(ax)
    for caption, table in slices.items():
        mesh: Any = support.mesh
        if mesh is not None:
            table = pd.DataFrame({column: mesh.raster(table[column]).to_series() for column in table})
        plot_band(table, name, ax, label=caption.removeprefix(", "))
    if any(slices):
        ax.legend(frameon=False)
    return ax


def _map(table: pd.DataFrame, support: Support, geometry: Any, title: str, ax: Any) -> Any:
    if ax is not None and np.size(ax) != 2:
        raise InputError("A map has a mean and an sd, so ax must be a pair of axes.")
    values = {column: table[column].to_numpy() for column in SHOWN}
    if geometry is not None:
        degrees = is_geographic(crs_of(geometry))
        return plot_areas(_polygons(geometry, table.index), values, title, ax, degrees)
    if (shape := support.lattice) is None:
        mesh: Any = support.mesh
        return plot_maps({column: mesh.raster(v) for column, v in values.items()}, title, ax)
    import xarray as xr

    cells = [("row", np.arange(shape[0])), ("column", np.arange(shape[1]))]
    return plot_maps({column: xr.DataArray(v.reshape(shape), cells) for column, v in values.items()}, title, ax)


def plot(
    estimates: PosteriorEstimates, effects: Mapping[str, pd.DataFrame], name: str | None, ax: Any, geometry: Any
) -> Any:
    """See `Fit.plot`."""
    specification = estimates.posterior.specification
    name = _first_map(specification, geometry) if name is None else name
    whole = specification.design.support(name) if name is not None and name in effects else None
    if geometry is not None and (whole is None or whole.mesh is not None or whole.drawn.ordered):
        raise InputError(f"geometry applies to an effect on areas, which {name or 'the intercept'} is not.")
    if name is None:
        return plot_intervals(estimates.fixed_table(0.95), "fixed effect", ax)
    if whole is None:
        return estimates.marginal(name).plot(ax)
    support, slices = whole.drawn, _slices(effects[name], whole)
    caption, last = list(slices.items())[-1]
    if geometry is None and (graph := _graph(specification, name)) is not None:
        geometry = graph.geometry
    if geometry is not None or support.spatial or support.lattice:
        return _map(last, support, geometry, name + caption, ax)
    if np.ndim(ax):
        raise InputError(f"{name} is not drawn as a map, so ax must be a single axes. For areas, give geometry=.")
    if support.named or last.index.dtype.kind not in "iufM":
        return plot_intervals(last, name + caption, ax)
    return _curves(slices, support, name, ax)
