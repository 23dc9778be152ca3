"""The intrinsic conditional autoregression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from spdekit.graph import as_graph
from spdekit.hyper import Hyperparameter, sigma_parameter
from spdekit.latent.areal.base import GraphDefinition
from spdekit.latent.base import BuiltIn, check_scale
from spdekit.latent.definition import Context, Definition
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.latent.supports.base import Support
from spdekit.latent.supports.labels import Labels

if TYPE_CHECKING:
    from spdekit.typing import ConstraintsLike, GraphLike, ParameterLike


@dataclass(eq=False)
class BesagDefinition(GraphDefinition):
    scaled: bool

    intrinsic = True

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        return (sigma_parameter(self.declared[0].value, context.scale / self.laplacian.spread(self.scaled)),)

    def field(self, support: Support) -> Gmrf:
        return self.laplacian.intrinsic(self.scaled, constrain=False)

    def zero_sum_field(self, support: Support) -> Gmrf:
        return self.laplacian.intrinsic(self.scaled, constrain=True)

    def choices(self, support: Support, *, under: Definition | None = None) -> list[str]:
        meaning = "the typical sd of an area" if self.scaled else "the sd of an area given one neighbour"
        return [*super().choices(support, under=under), *([f"sigma is {meaning}."] if under is None else [])]


class Besag(BuiltIn):
    """The intrinsic CAR, Q = (D - W) / sigma²: each area scatters around the weighted mean of its neighbours.

    W holds the graph's weights and the diagonal D its row sums. Each connected component is scaled and constrained by
    itself, and an area with no neighbours is an independent N(0, sigma²).

    Parameters
    ----------
    graph : Graph, or anything that `Graph` takes
    sigma : number, prior or None
        With `scale`, the typical standard deviation of the effect; without, that of an area given one neighbour.
    scale : bool
        Make the geometric mean of the marginal variances sigma² in every component.
    constraint : bool
        Make each component sum to zero. True by default, except as the `over` of a `Kronecker`.
    constraints : (A, e)
        Impose Ax = e.
    """

    def __init__(
        self,
        graph: GraphLike,
        *,
        sigma: ParameterLike = None,
        scale: bool = True,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
    ) -> None:
        scaled, graph = check_scale(scale), as_graph(graph)
        parameters = (sigma_parameter(sigma, 1.0),)
        super().__init__(
            BesagDefinition(Labels(graph.labels), parameters, constraint, constraints, scaled, graph=graph)
        )
