"""Models whose structure matrix the user gives."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from spdekit.errors import InputError, listing
from spdekit.graph.spectrum import row_norm, symmetric_extremes
from spdekit.hyper import Hyperparameter, sigma_parameter
from spdekit.latent.base import BuiltIn, check_scale
from spdekit.latent.correlation import uniform_parameter
from spdekit.latent.definition import Context, Definition
from spdekit.latent.generic.scaling import free_levels, generalised_variances, null_basis, symmetric_matrix
from spdekit.latent.precision.fixed import Structure
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.latent.precision.polynomial import Polynomial
from spdekit.latent.supports.base import Numbered, Support
from spdekit.latent.supports.labels import Labels, as_levels
from spdekit.linalg.conditioning import Constraints

if TYPE_CHECKING:
    from spdekit.typing import ConstraintsLike, MatrixLike, ParameterLike


def _domain(values: Any, n: int) -> Support:
    """The n rows of the matrix, under the names in `values` if there are any."""
    if values is None:
        return Numbered(n)
    if len(levels := as_levels(values)) != n:
        raise InputError(f"values has {len(levels):,} levels, but the matrix has {n:,} rows. Give one for each.")
    return Labels(levels)


@dataclass(eq=False)
class GenericDefinition(Definition):
    """Q = R / sigma².

    Attributes
    ----------
    R : (n, n) csr_array
        The user's matrix, scaled if that was asked for.
    null : (n, r) csc_array
        A basis of R's null space.
    free_levels : (n, k) csc_array
        An indicator column for each connected component to which a constant can be added at no cost.
    spread : float
        The typical standard deviation of a value at sigma = 1.
    scaled : bool
    """

    R: sp.csr_array
    null: sp.csc_array
    free_levels: sp.csc_array
    spread: float
    scaled: bool

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        return (sigma_parameter(self.declared[0].value, context.scale / self.spread),)

    def field(self, support: Support) -> Gmrf:
        return Structure(self.R, self.null)

    def zero_sum_field(self, support: Support) -> Gmrf:
        if not self.intrinsic:
            return super().zero_sum_field(support)
        means = sp.diags_array(1 / self.free_levels.sum(axis=0)) @ self.free_levels.T
        return Structure(self.R, self.null, Constraints.zero(means))

    @property
    def intrinsic(self) -> bool:
        return self.free_levels.shape[1] > 0

    @property
    def zero_sum_words(self) -> str:
        if (groups := self.free_levels.shape[1]) < 2:
            return super().zero_sum_words
        return f"Its values sum to zero within each of the {groups:,} connected groups that have a free level."

    def choices(self, support: Support, *, under: Definition | None = None) -> list[str]:
        said = super().choices(support, under=under)
        if self.scaled:
            said.append("Q is scaled, so that sigma is the typical sd of a value.")
        if others := self.null.shape[1] - self.free_levels.shape[1]:
            said.append(f"Its prior is flat in {others:,} direction{'s' * (others > 1)} besides any free level.")
        return said


class Generic(BuiltIn):
    """The precision Q / sigma², for a fixed symmetric matrix Q, such as that of a higher-order CAR.

    Parameters
    ----------
    Q : (n, n) matrix, dense or sparse
    sigma : number, prior or None
    rank_deficiency : int
    null_space : (n, r) array
        A singular Q needs one of the two, and makes the model intrinsic.
    values : sequence
        What the data call the rows; by default 0, 1, ...
    scale : bool
        As `scale_model` does. By default, only if the model is intrinsic.
    constraint : bool
        Make the effects sum to zero, separately in each component of Q that has a free level. By default, only if
        there is such a component. Other null directions stay flat.
    constraints : (A, e)
        Impose Ax = e.
    """

    def __init__(
        self,
        Q: MatrixLike,
        *,
        sigma: ParameterLike = None,
        rank_deficiency: int | None = None,
        null_space: MatrixLike | None = None,
        values: Collection[Hashable] | None = None,
        scale: bool | None = None,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
    ) -> None:
        Q = symmetric_matrix(Q, "Q")
        if len(rows := np.flatnonzero(Q.diagonal() <= 0)):
            raise InputError(f"The diagonal of Q is not positive in rows {listing(rows)}. Give a lone value 1 there.")
        null = null_basis(Q, "Q", rank_deficiency, null_space)
        if (found := null.shape[1]) and rank_deficiency is None and null_space is None:
            raise InputError(f"Q is singular. If the model is meant to be intrinsic, pass rank_deficiency={found}.")
        variances = generalised_variances(Q, null)
        scaled = found > 0 if scale is None else check_scale(scale)
        R = sp.csr_array(sp.diags_array(variances) @ Q) if scaled else Q
        spread = 1.0 if scaled else float(np.exp(np.log(variances).mean() / 2))
        domain, parameters = _domain(values, Q.shape[0]), (sigma_parameter(sigma, 1.0),)
        super().__init__(
            GenericDefinition(domain, parameters, constraint, constraints, R, null, free_levels(Q), spread, scaled)
        )


@dataclass(eq=False)
class Generic1Definition(Definition):
    C: sp.csr_array  # the user's, divided by its greatest eigenvalue

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        return sigma_parameter(self.declared[0].value, context.scale), self.declared[1]

    def field(self, support: Support) -> Gmrf:
        return Polynomial(sp.eye_array(support.size), -self.C)


class Generic1(BuiltIn):
    """Q = (I - rho C / λ) / sigma², where λ is the greatest eigenvalue of the symmetric matrix C.

    Parameters
    ----------
    C : (n, n) matrix, dense or sparse
    sigma, rho : number, prior or None
        rho is uniform on (0, 1) by default.
    values : sequence
        What the data call the rows; by default 0, 1, ...
    constraint, constraints
        As for `LatentModel`.
    """

    def __init__(
        self,
        C: MatrixLike,
        *,
        sigma: ParameterLike = None,
        rho: ParameterLike = None,
        values: Collection[Hashable] | None = None,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
    ) -> None:
        C = symmetric_matrix(C, "C")
        greatest = symmetric_extremes(C, row_norm(C))[1] if C.nnz else 0.0
        if greatest <= 1e-9 * row_norm(C):
            raise InputError("C has no positive eigenvalue, so it cannot be divided by the greatest. Check its sign.")
        parameters = sigma_parameter(sigma, 1.0), uniform_parameter("rho", rho)
        super().__init__(
            Generic1Definition(_domain(values, C.shape[0]), parameters, constraint, constraints, C / greatest)
        )
