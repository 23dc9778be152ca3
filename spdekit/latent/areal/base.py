"""What the models on a graph of areas share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from spdekit.graph import Graph
from spdekit.hyper import Hyperparameter
from spdekit.latent.areal.laplacian import Laplacian
from spdekit.latent.base import BuiltIn
from spdekit.latent.supports.base import Support
from spdekit.latent.supports.labels import Labels


def uniform_parameter(name: str, value: Any, bounds: tuple[float, float] = (0.0, 1.0)) -> Hyperparameter:
    """A strength of dependence that is uniform between its bounds by default."""
    from scipy.stats import uniform

    low, high = bounds
    return Hyperparameter(name, value, bounds=bounds, default=uniform(low, high - low), start=high / 2)


class OnGraph(BuiltIn):
    """A model whose term names an area of `graph` by its label."""

    def __init__(
        self,
        graph: Graph,
        parameters: Sequence[Hyperparameter],
        constraint: bool | None,
        constraints: Any,
        support: Support | None = None,
    ) -> None:
        self._graph = graph
        super().__init__(support or Labels(graph.labels), parameters, constraint=constraint, constraints=constraints)

    @property
    def _laplacian(self) -> Laplacian:
        return Laplacian.of(self._graph)
