"""What the models on a graph of areas share."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from spdekit.graph import Graph
from spdekit.latent.areal.laplacian import Laplacian
from spdekit.latent.definition import Definition


@dataclass(eq=False)
class GraphDefinition(Definition):
    """A model whose term names an area of `graph` by its label."""

    graph: Graph = dataclasses.field(kw_only=True)

    @property
    def laplacian(self) -> Laplacian:
        return Laplacian.of(self.graph)
