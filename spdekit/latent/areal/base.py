"""What the models on a graph of areas share."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from spdekit.errors import listing
from spdekit.graph import Graph
from spdekit.latent.areal.laplacian import Laplacian
from spdekit.latent.definition import Definition
from spdekit.latent.supports.base import Support


@dataclass(eq=False)
class GraphDefinition(Definition):
    """A model whose term names an area of `graph` by its label."""

    graph: Graph = dataclasses.field(kw_only=True)

    @property
    def laplacian(self) -> Laplacian:
        return Laplacian.of(self.graph)

    @property
    def zero_sum_words(self) -> str:
        groups = int((self.laplacian.components.sizes > 1).sum())
        if groups < 2:
            return "The spatial effect sums to zero."
        return f"The spatial effect sums to zero within each of the {groups:,} connected groups of areas."

    def choices(self, support: Support, *, under: Definition | None = None) -> list[str]:
        said = super().choices(support, under=under)
        if self.intrinsic and (lone := self.laplacian.lone).any():
            said.append(f"Areas with no neighbour have independent effects: {listing(self.graph.labels[lone])}.")
        return said
