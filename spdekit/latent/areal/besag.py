"""The intrinsic conditional autoregression."""

from __future__ import annotations

from typing import Any

from spdekit.graph import as_graph
from spdekit.hyper import Hyperparameter, sigma_parameter
from spdekit.latent.areal.base import OnGraph
from spdekit.latent.base import Context, check_scale
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.latent.supports.base import Support


class Besag(OnGraph):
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

    _intrinsic = True

    def __init__(
        self,
        graph: Any,
        *,
        sigma: Any = None,
        scale: bool = True,
        constraint: bool | None = None,
        constraints: Any = None,
    ) -> None:
        self._scaled = check_scale(scale)
        super().__init__(as_graph(graph), [sigma_parameter(sigma, 1.0)], constraint, constraints)

    def _parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        return (sigma_parameter(self._declared[0].value, context.scale / self._laplacian.spread(self._scaled)),)

    def _field(self, support: Support, constrain: bool) -> Gmrf:
        return self._laplacian.intrinsic(self._scaled, constrain)
