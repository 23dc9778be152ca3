"""The raster over a model's own mesh that `Fit.grid` predicts on."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spdekit.assembly.specification import Specification
from spdekit.common.options import option, worded
from spdekit.design.design import Design, Predictor, Terms
from spdekit.design.formula import Call
from spdekit.errors import InputError, listing
from spdekit.mesh import Mesh, basis_of
from spdekit.posterior.predict.new_data import INSIDE

if TYPE_CHECKING:
    import xarray as xr

    from spdekit.typing import CRSLike, Resolution, TermsLike


class Layout(NamedTuple):
    """The cells and the CRS of a grid, as the user asked for them."""

    shape: tuple[int, int] | None
    resolution: Resolution | None
    projection: CRSLike | None


def mesh_term(design: Design, predictor: Predictor, terms: Terms) -> tuple[Call, Mesh]:
    """The term whose mesh a grid covers, and that mesh: the first on a surface, or else the first on a line."""
    found = [(call, design.support(call.name).mesh) for call in predictor.calls(terms)]
    located = [(call, mesh) for call, mesh in found if mesh is not None and not call.direct]
    if not located:
        raise InputError(
            "A grid needs a term with coordinates on a mesh, such as field(x, y). For a term with index=, use "
            "mesh.raster(fit.effects[name]['mean'])."
        )
    return max(located, key=lambda pair: basis_of(pair[1]).dimension)


def model_grid(
    specification: Specification,
    key: str,
    terms: TermsLike,
    at: Mapping[str, Any] | None,
    layout: Layout,
    available: Collection[str] = (),
) -> tuple[xr.Dataset, list[str]]:
    """A raster over the mesh's inner domain on which to predict some terms of the likelihood `key`.

    A number in `at` is a constant covariate, and a sequence a further dimension. Any other covariate must be among
    those that the caller has `available`. Their names are returned with the raster, for the caller to fill in.
    """
    design, predictor, at = specification.design, specification.predictors[key], at or {}
    chosen = predictor.select(terms)
    if unused := set(at) - {*predictor.columns(chosen), *specification.parts[key].likelihood.columns.values()}:
        raise InputError(f"{option('at')} has {listing(sorted(unused))}, which this prediction does not depend on.")
    call, mesh = mesh_term(design, predictor, chosen)
    located = call.locators[: len(call.locators) - design.support(call.name).trailing]
    names = tuple(expression.name for expression in located if expression.name)
    if len(names) < len(located) or len(names) > 2:
        raise InputError(f"A grid needs plain columns as the coordinates of {call.text}. Use predict() on a raster.")
    if basis_of(mesh).dimension == 2 and (len(names) == 1 or layout.projection not in (None, "longlat")):
        names = ("x", "y")
    grid, inside = basis_of(mesh).grid(
        names=names, shape=layout.shape, resolution=layout.resolution, projection=layout.projection
    )
    grid[INSIDE] = (names[::-1], inside)
    wanted = [name for name in predictor.columns(chosen) if name not in {e.name for e in located} and name not in at]
    if absent := [name for name in wanted if name not in available]:
        fix = worded("at", f"at={{{absent[0]!r}: ...}}", f"--set {absent[0]}=...")
        leave = worded("terms", f"terms=[{call.name!r}]", f"--term {call.name}")
        supply = worded("at", "call predict() on a raster", "give --at a raster")
        raise InputError(
            f"A grid has no values for {listing(absent)}. Fix them, as in {fix}; or leave their terms out, as in "
            f"{leave}; or {supply} that holds them."
        )
    for name, value in at.items():
        if np.ndim(value) > 1 or name in names:
            raise InputError(
                f"at[{name!r}] must be one value or a sequence of them, and not one of the grid's own axes."
            )
        grid = grid.assign_coords({name: np.asarray(value) if np.ndim(value) else value})
    return grid, wanted
