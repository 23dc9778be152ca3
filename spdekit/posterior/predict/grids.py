"""The raster over a model's own mesh that `Fit.grid` predicts on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from spdekit.design.design import Design, Predictor, Terms
from spdekit.design.formula import Call
from spdekit.design.places import mesh_of as mesh_of
from spdekit.errors import InputError, listing
from spdekit.mesh import Mesh
from spdekit.posterior.predict.targets import INSIDE


def mesh_term(design: Design, predictor: Predictor, terms: Terms) -> tuple[Call, Mesh]:
    """The first term on a surface, or else on a line."""
    found = [(call, mesh_of(design.supports[design.source(call)])) for call in predictor.calls(terms)]
    located = [(call, mesh) for call, mesh in found if mesh is not None and not call.direct]
    if not located:
        raise InputError(
            "A grid needs a term with coordinates on a mesh, such as field(x, y). For a term with index=, use "
            "mesh.raster(fit.effects[name]['mean'])."
        )
    return max(located, key=lambda pair: pair[1]._dimension)


def model_grid(design: Design, predictor: Predictor, terms: Terms, at: Mapping[str, Any] | None, **layout: Any) -> Any:
    """A raster over the inner domain. A number in `at` is a constant covariate, and a sequence a further dimension."""
    call, mesh = mesh_term(design, predictor, terms)
    located = call.locators[: len(call.locators) - design.supports[design.source(call)].trailing]
    names = tuple(expression.name for expression in located if expression.name)
    if len(names) < len(located) or len(names) > 2:
        raise InputError(f"A grid needs plain columns as the coordinates of {call.text}. Use predict() on a raster.")
    if mesh._dimension == 2 and (len(names) == 1 or layout["projection"] not in (None, "longlat")):
        names = ("x", "y")
    grid, inside = mesh._grid(names=names, **layout)
    grid[INSIDE] = (names[::-1], inside)
    wanted = [name for name in predictor.columns(terms) if name not in {e.name for e in located}]
    absent = [name for name in wanted if name not in (at or {})]
    if absent:
        raise InputError(
            f"A grid has no values for {listing(absent)}. Fix them, as in at={{{absent[0]!r}: ...}}; or leave their "
            f"terms out, as in terms=[{call.name!r}]; or call predict() on a raster that holds them."
        )
    for name, value in (at or {}).items():
        if np.ndim(value) > 1 or name in names:
            raise InputError(
                f"at[{name!r}] must be one value or a sequence of them, and not one of the grid's own axes."
            )
        grid = grid.assign_coords({name: np.asarray(value) if np.ndim(value) else value})
    return grid
