"""Proper models that add a multiple of the identity to the intrinsic CAR."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.graph import as_graph
from spdekit.hyper import Hyperparameter, sigma_parameter
from spdekit.latent.areal.base import GraphDefinition
from spdekit.latent.areal.laplacian import Laplacian, Shifted
from spdekit.latent.base import BuiltIn
from spdekit.latent.correlation import uniform_parameter
from spdekit.latent.definition import Context
from spdekit.latent.precision.gmrf import Gmrf, State
from spdekit.latent.supports.base import Support
from spdekit.latent.supports.labels import Labels

if TYPE_CHECKING:
    from spdekit.typing import ConstraintsLike, GraphLike, ParameterLike


class ShiftedField(Gmrf):
    """Q = (aR + bI) / sigma² for a graph's Laplacian R, with h = (sigma, t) and (a, b) = `origin` + t `slope`."""

    def __init__(self, laplacian: Laplacian, origin: tuple[float, float], slope: tuple[float, float]) -> None:
        super().__init__(laplacian.pattern)
        self.analysis, self._components = laplacian.analysis, laplacian.components
        self._terms = np.array([laplacian.values, self.pattern.indices == self.pattern.columns], dtype=float)
        self._origin, self._slope = np.array(origin), np.array(slope)

    def _weights(self, h: Floats) -> Floats:
        return (self._origin + h[1] * self._slope) / h[0] ** 2

    def _jacobian(self, h: Floats) -> Floats:
        return np.array([-2 * self._weights(h) / h[0], self._slope / h[0] ** 2])

    def values(self, h: Floats) -> Floats:
        return self._weights(h) @ self._terms

    def derivatives(self, h: Floats) -> Floats:
        return self._jacobian(h) @ self._terms

    def evaluate(self, h: Floats, gradient: bool, threads: int = 1) -> State:
        a, b = self._weights(h)
        factor = Shifted(self.analysis, self._terms[0], self._components, a, b, threads)
        logdet = factor.reduced_logdet + len(self._components.pins) * np.log(b)
        if not gradient:
            return State(self.values(h), logdet, factor.solve)
        return State(self.values(h), logdet, factor.solve, self.derivatives(h), self._jacobian(h) @ factor.traces())


class LerouxDefinition(GraphDefinition):
    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        scale = context.scale * np.sqrt(max(1.0, self.laplacian.typical_weight))
        return sigma_parameter(self.declared[0].value, scale), self.declared[1]

    def field(self, support: Support) -> Gmrf:
        return ShiftedField(self.laplacian, origin=(0, 1), slope=(1, -1))


class Leroux(BuiltIn):
    """Q = ((1 - phi) I + phi (D - W)) / sigma²: from independent effects at phi = 0 to the intrinsic CAR at 1.

    Parameters
    ----------
    graph : Graph, or anything that `Graph` takes
    sigma, phi : number, prior or None
        phi is uniform on (0, 1) by default.
    constraint, constraints
        As for `LatentModel`.
    """

    def __init__(
        self,
        graph: GraphLike,
        *,
        sigma: ParameterLike = None,
        phi: ParameterLike = None,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
    ) -> None:
        parameters = sigma_parameter(sigma, 1.0), uniform_parameter("phi", phi)
        graph = as_graph(graph)
        super().__init__(LerouxDefinition(Labels(graph.labels), parameters, constraint, constraints, graph=graph))


class BesagProperDefinition(GraphDefinition):
    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        from scipy.stats import expon

        (sigma, d), weight = self.declared, self.laplacian.typical_weight
        return (
            sigma_parameter(sigma.value, context.scale * np.sqrt(weight)),
            Hyperparameter("d", d.value, default=expon(scale=weight), start=weight / 2),
        )

    def field(self, support: Support) -> Gmrf:
        return ShiftedField(self.laplacian, origin=(1, 0), slope=(0, 1))


class BesagProper(BuiltIn):
    """Q = (D - W + d I) / sigma²: the intrinsic CAR, unscaled, made proper by d > 0.

    Parameters
    ----------
    graph : Graph, or anything that `Graph` takes
    sigma, d : number, prior or None
        By default d is exponential, with the mean weight of a link as its mean.
    constraint, constraints
        As for `LatentModel`.
    """

    def __init__(
        self,
        graph: GraphLike,
        *,
        sigma: ParameterLike = None,
        d: ParameterLike = None,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
    ) -> None:
        graph = as_graph(graph)
        parameters = sigma_parameter(sigma, 1.0), Hyperparameter("d", d)
        super().__init__(BesagProperDefinition(Labels(graph.labels), parameters, constraint, constraints, graph=graph))
