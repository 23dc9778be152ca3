"""The proper conditional autoregression of BUGS and NIMBLE."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats
from spdekit.errors import InputError, listing
from spdekit.graph import Graph, as_graph
from spdekit.graph.core import listed_weights
from spdekit.graph.spectrum import row_norm, symmetric_extremes
from spdekit.graph.weights import asymmetric_pair, square_matrix
from spdekit.hyper import Hyperparameter, sigma_parameter
from spdekit.latent.areal.base import GraphDefinition
from spdekit.latent.base import BuiltIn
from spdekit.latent.correlation import uniform_parameter
from spdekit.latent.definition import Context
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.latent.precision.polynomial import Polynomial
from spdekit.latent.supports.base import Support
from spdekit.latent.supports.labels import Labels

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from spdekit.typing import ConstraintsLike, GraphLike, MatrixLike, ParameterLike


def _vector(values: Any, name: str, size: int, each: str) -> Floats:
    try:
        vector = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, one for each {each}.") from None
    if vector.shape != (size,):
        raise InputError(f"{name} needs {size:,} numbers, one for each {each}, but has shape {vector.shape}.")
    return vector


def _given(graph: Graph, C: Any, M: Any) -> tuple[sp.csr_array, Floats]:
    """The user's C and M, checked against the graph and for a symmetric precision."""
    M = _vector(M, "M", graph.n, "area")
    if not (valid := np.isfinite(M) & (M > 0)).all():
        raise InputError(f"M holds variances, but is not positive and finite for {listing(graph.labels[~valid])}.")
    if not sp.issparse(C) and np.asarray(C, dtype=object).ndim < 2:
        listed = listed_weights(graph)
        listed.data = _vector(C, "C", listed.nnz, "entry of the adj of graph.to_bugs()")
        C = listed
    C = square_matrix(C, "C")
    if C.shape[0] != graph.n:
        raise InputError(f"C has shape {C.shape}, but the graph has {graph.n:,} areas.")
    strays = ((C != 0) > (graph.adjacency != 0)).nonzero()
    if len(strays[0]):
        pair = listing(graph.labels[[strays[0][0], strays[1][0]]])
        raise InputError(f"C links the areas {pair}, which are not neighbours in the graph. Make that entry zero.")
    if (uneven := asymmetric_pair(sp.diags_array(1 / M) @ C)) is not None:
        raise InputError(
            f"C[i, j] M[j] must equal C[j, i] M[i], but does not for the areas {listing(graph.labels[list(uneven)])}. "
            "Leave out C and M to derive them from the graph's weights."
        )
    return C, M


def _coefficients(graph: Graph, C: Any, M: Any) -> tuple[sp.csr_array, Floats]:
    """C and M as given, or else from the graph's weights."""
    if (C is None) != (M is None):
        raise InputError("Give both C and M, or neither to derive them from the graph's weights.")
    if C is None:
        sums = graph.adjacency.sum(axis=1)
        M = 1 / np.where(sums > 0, sums, 1.0)
        C = sp.csr_array(sp.diags_array(M) @ graph.adjacency)
    else:
        C, M = _given(graph, C, M)
    if not C.nnz:
        raise InputError("No area depends on a neighbour, so gamma has no meaning. Use sk.IID.")
    return C, M


def _bounds(C: sp.csr_array, M: Floats) -> tuple[float, float]:
    low, high = symmetric_extremes(sp.diags_array(M**-0.5) @ C @ sp.diags_array(M**0.5), row_norm(C))
    return 1 / low, 1 / high


def car_bounds(graph: GraphLike, *, C: MatrixLike | None = None, M: ArrayLike | None = None) -> tuple[float, float]:
    """The interval of gamma in which `ProperCAR` is proper. The arguments are those of that model.

    Its ends are the reciprocals of the extreme eigenvalues of M^(-1/2) C M^(1/2). With C and M from the weights, the
    upper end is 1 and the lower is -1 or less.
    """
    return _bounds(*_coefficients(as_graph(graph), C, M))


class ProperCARDefinition(GraphDefinition):
    model: ProperCAR  # whose public attributes hold C and M

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        spread = np.exp(np.log(self.model.M).mean() / 2)
        return sigma_parameter(self.declared[0].value, context.scale / spread), self.declared[1]

    def field(self, support: Support) -> Gmrf:
        precisions = sp.diags_array(1 / self.model.M)
        return Polynomial(precisions, -precisions @ self.model.C)


class ProperCAR(BuiltIn):
    """Q = M⁻¹(I - gamma C) / sigma²: given the others, area i has mean gamma Σⱼ Cᵢⱼxⱼ and variance sigma² Mᵢ.

    Parameters
    ----------
    graph : Graph, or anything that `Graph` takes
    C : (n, n) matrix, or a vector in the order of the ``adj`` of ``graph.to_bugs()``
    M : (n,)
        Give both or neither. By default C is the row-standardised weights and M is one over their row sums, or 1 for
        a lone area.
    sigma, gamma : number, prior or None
        gamma lies within `car_bounds`, and by default is uniform there.
    constraint, constraints
        As for `LatentModel`.

    Attributes
    ----------
    C : (n, n) csr_array
    M : (n,)
    """

    def __init__(
        self,
        graph: GraphLike,
        *,
        C: MatrixLike | None = None,
        M: ArrayLike | None = None,
        sigma: ParameterLike = None,
        gamma: ParameterLike = None,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
    ) -> None:
        graph = as_graph(graph)
        self.C, self.M = _coefficients(graph, C, M)
        parameters = sigma_parameter(sigma, 1.0), uniform_parameter("gamma", gamma, _bounds(self.C, self.M))
        super().__init__(ProperCARDefinition(Labels(graph.labels), parameters, constraint, constraints, graph=graph))
