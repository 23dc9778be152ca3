"""`Definition`: everything that the other packages may ask of a latent model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.graph import Graph
from spdekit.hyper import Hyperparameter
from spdekit.hyper.parameter import by_name
from spdekit.latent.base import Context, LatentModel
from spdekit.latent.kronecker import Kronecker
from spdekit.latent.loadings import Loadings
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.latent.spde.nonstationary import SPDE
from spdekit.latent.supports.base import Arguments, OnMesh, Product, Support
from spdekit.mesh import Mesh, basis_of

Levels: TypeAlias = "pd.Index | Mapping[str, Levels]"


@dataclass(frozen=True, eq=False)
class MeshRange:
    """The range of a field on one mesh, at given hyperparameters.

    Attributes
    ----------
    nodes : int array
        The node of each latent value that was asked about.
    range : float, or array with one for each node of the mesh
    estimated : bool
        The user did not fix it.
    stretch : float
        With anisotropy, the range is this many times longer in one direction, and as many times shorter in another.
    """

    mesh: Mesh
    nodes: Ints
    range: Floats | float
    estimated: bool
    stretch: float = 1.0


class Definition:
    def __init__(self, model: LatentModel) -> None:
        self._model, self.declared, self.domain = model, model._declared, model._domain
        inner, self.trailing = model, 0
        while isinstance(inner, Kronecker):
            inner, self.trailing = inner._main, self.trailing + 1
        self._inner = inner
        self.trailing += 0 if inner._domain is None else inner._domain.trailing
        self.mesh: Mesh | None = None if inner._domain is None else inner._domain.mesh
        self.graph: Graph | None = getattr(inner, "_graph", None)

    @property
    def description(self) -> str:
        """A product goes by its factors: with ``replicate=`` the user never wrote Kronecker."""
        if isinstance(model := self._model, Kronecker):
            return f"{definition_of(model._main).description} by {definition_of(model._over).description}"
        return type(model).__name__

    def support(self, uses: Sequence[Arguments]) -> Support:
        return self._model._support(uses)

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        return self._model._parameters(support, context)

    def prior(self, support: Support) -> Gmrf:
        return self._model._gmrf(support)

    def loadings(self, support: Support) -> Loadings | None:
        """The multipliers with which the values enter the linear predictor, if those depend on the hyperparameters."""
        return None

    def derived(self, hyper: Mapping[str, Floats]) -> dict[str, Floats]:
        return self._model._derived(hyper)

    def levels(self, support: Any) -> Levels:
        """The labels of the values. For a model that is built from others, theirs, by the constructor's argument."""
        if isinstance(model := self._model, Kronecker):
            return {
                "main": definition_of(model._main).levels(support.main),
                "over": definition_of(model._over).levels(support.over),
            }
        return support.labels()

    def local_basis(self, name: str) -> Floats | None:
        """The B for which the log of a local quantity is B (1, θ); None if the model has no local quantities."""
        return self._inner._log_basis(name) if isinstance(self._inner, SPDE) else None

    def ranges(self, support: Support, values: Ints, h: Floats, free: Bools) -> Iterator[MeshRange]:
        """One for each mesh on which the model has a range. `free` marks the estimated components of h."""
        stretch = np.exp(np.linalg.norm(by_name(self.declared, h).get("stretch", 0.0)) / 2)
        for mesh, nodes, ranges, estimated in _ranges(self._model, support, values, h, free):
            yield MeshRange(mesh, nodes, ranges, bool(estimated), stretch if basis_of(mesh).dimension == 2 else 1.0)


def _ranges(latent: Any, support: Support, values: Ints, h: Floats, free: Any) -> Iterator[tuple[Any, Ints, Any, bool]]:
    """(mesh, nodes, range, estimated) for each factor that has a range. h starts with the model's hyperparameters."""
    names = [name for parameter in latent._declared for name in parameter.names]
    if isinstance(latent, Kronecker) and isinstance(support, Product):
        split = sum(len(parameter.names) for parameter in latent._main._declared)
        yield from _ranges(latent._main, support.main, values % support.main.size, h, free)
        yield from _ranges(latent._over, support.over, values // support.main.size, h[split:], free[split:])
    elif (mesh := support.mesh) is None:
        return
    elif "range" in names:
        yield mesh, values % mesh.n, h[names.index("range")], free[names.index("range")]
        if "time_range" in names and isinstance(support, Product) and isinstance(support.over, OnMesh):
            k = names.index("time_range")
            yield support.over.mesh, values // mesh.n, h[k], free[k]
    elif hasattr(latent, "_log_basis") and latent._alpha > basis_of(mesh).dimension / 2:
        B, p = latent._log_basis("range"), len(names)
        yield mesh, values, np.exp(B[:, 0] + B[:, 1:] @ h[:p]), B[:, 1:][:, free[:p]].any()


def definition_of(model: LatentModel) -> Definition:
    """The model as the other packages see it."""
    return Definition(model)
