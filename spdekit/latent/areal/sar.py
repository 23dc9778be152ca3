"""The simultaneous autoregression."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdekit.common.arrays import Floats
from spdekit.errors import InputError
from spdekit.graph import Graph
from spdekit.graph.spectrum import general_extremes, row_norm, symmetric_extremes, symmetrised
from spdekit.graph.weights import Weights, as_weights, check_no_loops
from spdekit.hyper import Hyperparameter, sigma_parameter
from spdekit.latent.base import BuiltIn
from spdekit.latent.correlation import uniform_parameter
from spdekit.latent.definition import Context, Definition
from spdekit.latent.precision.gmrf import Gmrf, State
from spdekit.latent.precision.polynomial import Polynomial
from spdekit.latent.supports.base import Support
from spdekit.latent.supports.labels import Labels

if TYPE_CHECKING:
    from spdekit.typing import ConstraintsLike, GraphLike, ParameterLike


def row_standardised(W: sp.csr_array) -> sp.csr_array:
    """Each row divided by its sum. The row of a lone area stays zero."""
    sums = W.sum(axis=1)
    return sp.csr_array(sp.diags_array(1 / np.where(sums > 0, sums, 1.0)) @ W)


@dataclass(frozen=True, eq=False)
class SpatialWeights:
    """The W of an autoregression x = rho W x + noise.

    Attributes
    ----------
    W : (n, n) csr_array
    labels : pandas.Index
    bounds : (float, float)
        Of rho: the reciprocals of the least and greatest real part of W's eigenvalues.
    similar : (S, t) or None
        A symmetric S = diag(t) W diag(1/t), if there is one.
    """

    W: sp.csr_array
    labels: pd.Index
    bounds: tuple[float, float]
    similar: tuple[sp.csr_array, Floats] | None

    @classmethod
    def of(cls, source: GraphLike | SpatialWeights) -> SpatialWeights:
        """A `Graph` or plain neighbour lists are row-standardised; anything with weights is used as given."""
        if isinstance(source, SpatialWeights):
            return source
        if isinstance(source, Graph):
            given = Weights(source.adjacency, source.labels, weighted=False)
        else:
            given = as_weights(source, "weights")
        check_no_loops(given, "weights")
        W = given.matrix.copy() if given.weighted else row_standardised(given.matrix)
        W.sum_duplicates()
        W.eliminate_zeros()
        if not W.nnz:
            raise InputError("No area of weights has a neighbour, so rho has no meaning. Use sk.IID.")
        similar = symmetrised(W)
        low, high = general_extremes(W) if similar is None else symmetric_extremes(similar[0], row_norm(W))
        return cls(W, given.labels, (1 / low, 1 / high), similar)

    def rho(self, value: ParameterLike) -> Hyperparameter:
        return uniform_parameter("rho", value, self.bounds)


def _solve(root: Callable[[Floats], Floats], t: Floats, b: Floats) -> Floats:
    """Q⁻¹b, where `root` solves with (I - rho S) / sigma, and S = diag(t) W diag(1/t)."""
    return root(t**2 * root(b / t)) / t


class SarField(Polynomial):
    """Q = (I - rho W)ᵀ(I - rho W) / sigma², with h = (sigma, rho).

    If W is similar to a symmetric S, the determinant comes from I - rho S, which is sparser and better conditioned.
    """

    def __init__(self, weights: SpatialWeights) -> None:
        W, identity = weights.W, sp.eye_array(len(weights.labels))
        super().__init__(identity, -(W + W.T), W.T @ W)
        self._root = None if weights.similar is None else Polynomial(identity, -weights.similar[0])
        self._t = np.empty(0) if weights.similar is None else weights.similar[1][:, None]

    def evaluate(self, h: Floats, gradient: bool, threads: int = 1) -> State:
        if self._root is None:
            return super().evaluate(h, gradient, threads)
        root = self._root.evaluate(np.array([np.sqrt(h[0]), h[1]]), gradient, threads)
        parts = self.values(h), 2 * root.logdet, partial(_solve, root.solve, self._t)
        if not gradient:
            return State(*parts)
        return State(*parts, self.derivatives(h), np.array([-2 * self.pattern.n / h[0], 2 * root.d_logdet[1]]))


@dataclass(eq=False)
class SARDefinition(Definition):
    weights: SpatialWeights

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        return sigma_parameter(self.declared[0].value, context.scale), self.declared[1]

    def field(self, support: Support) -> Gmrf:
        return SarField(self.weights)

    def choices(self, support: Support, *, under: Definition | None = None) -> list[str]:
        sums, (low, high) = self.weights.W.sum(axis=1), self.weights.bounds
        rows = "sum to one in each row" if np.allclose(sums[sums != 0], 1) else "are as given, not standardised"
        return [f"Its weights {rows}, and rho lies between {low:.3g} and {high:.3g}."]


class SAR(BuiltIn):
    """The simultaneous autoregression x = rho W x + noise, so that Q = (I - rho W)ᵀ(I - rho W) / sigma².

    Parameters
    ----------
    weights : Graph, or anything that `Graph` takes
        It need not be symmetric. A `Graph` or plain neighbour lists are row-standardised. A matrix, or anything else
        that states weights, is used as given.
    sigma : number, prior or None
        The standard deviation of the noise.
    rho : number, prior or None
        Between the reciprocals of W's extreme eigenvalues, and by default uniform there.
    constraint, constraints
        As for `LatentModel`.
    """

    _inner_definition: SARDefinition

    def __init__(
        self,
        weights: GraphLike,
        *,
        sigma: ParameterLike = None,
        rho: ParameterLike = None,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
    ) -> None:
        graph = weights if isinstance(weights, Graph) else None
        spatial = SpatialWeights.of(weights)
        parameters = sigma_parameter(sigma, 1.0), spatial.rho(rho)
        super().__init__(
            SARDefinition(Labels(spatial.labels), parameters, constraint, constraints, spatial, graph=graph)
        )


def weights_of(model: SAR) -> SpatialWeights:
    """The matrix W that the model uses, after any row standardisation, with its labels and the bounds of rho."""
    return model._inner_definition.weights
