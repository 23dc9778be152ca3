"""Models whose structure matrix the user gives."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from spdekit.errors import InputError, listing
from spdekit.graph.spectrum import row_norm, symmetric_extremes
from spdekit.hyper import Hyperparameter, sigma_parameter
from spdekit.latent.areal.base import uniform_parameter
from spdekit.latent.base import BuiltIn, Context, check_scale, zero_sum
from spdekit.latent.generic.scaling import free_levels, generalised_variances, null_basis, symmetric_matrix
from spdekit.latent.precision.fixed import Structure
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.latent.precision.polynomial import Polynomial
from spdekit.latent.supports.base import Support
from spdekit.latent.supports.labels import as_levels
from spdekit.linalg.conditioning import Constraints


def _domain(values: Any, n: int) -> Any:
    if values is None:
        return n
    if len(levels := as_levels(values)) != n:
        raise InputError(f"values has {len(levels):,} levels, but the matrix has {n:,} rows. Give one for each.")
    return levels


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
        Q: Any,
        *,
        sigma: Any = None,
        rank_deficiency: int | None = None,
        null_space: Any = None,
        values: Any = None,
        scale: bool | None = None,
        constraint: bool | None = None,
        constraints: Any = None,
    ) -> None:
        Q = symmetric_matrix(Q, "Q")
        if len(rows := np.flatnonzero(Q.diagonal() <= 0)):
            raise InputError(f"The diagonal of Q is not positive in rows {listing(rows)}. Give a lone value 1 there.")
        self._null = null_basis(Q, "Q", rank_deficiency, null_space)
        if (found := self._null.shape[1]) and rank_deficiency is None and null_space is None:
            raise InputError(f"Q is singular. If the model is meant to be intrinsic, pass rank_deficiency={found}.")
        variances = generalised_variances(Q, self._null)
        scaled = found > 0 if scale is None else check_scale(scale)
        self._R = sp.csr_array(sp.diags_array(variances) @ Q) if scaled else Q
        self._spread = 1.0 if scaled else float(np.exp(np.log(variances).mean() / 2))
        self._levels = free_levels(Q)
        self._intrinsic = self._levels.shape[1] > 0
        domain = _domain(values, Q.shape[0])
        super().__init__(domain, [sigma_parameter(sigma, 1.0)], constraint=constraint, constraints=constraints)

    def _parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        return (sigma_parameter(self._declared[0].value, context.scale / self._spread),)

    def _field(self, support: Support, constrain: bool) -> Gmrf:
        if not (constrain and self._intrinsic):
            return zero_sum(Structure(self._R, self._null), support, constrain)
        means = sp.diags_array(1 / self._levels.sum(axis=0)) @ self._levels.T
        return Structure(self._R, self._null, Constraints.zero(means))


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
        C: Any,
        *,
        sigma: Any = None,
        rho: Any = None,
        values: Any = None,
        constraint: bool | None = None,
        constraints: Any = None,
    ) -> None:
        C = symmetric_matrix(C, "C")
        greatest = symmetric_extremes(C, row_norm(C))[1] if C.nnz else 0.0
        if greatest <= 1e-9 * row_norm(C):
            raise InputError("C has no positive eigenvalue, so it cannot be divided by the greatest. Check its sign.")
        self._C = C / greatest
        parameters = [sigma_parameter(sigma, 1.0), uniform_parameter("rho", rho)]
        super().__init__(_domain(values, C.shape[0]), parameters, constraint=constraint, constraints=constraints)

    def _parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        return sigma_parameter(self._declared[0].value, context.scale), self._declared[1]

    def _field(self, support: Support, constrain: bool) -> Gmrf:
        return zero_sum(Polynomial(sp.eye_array(support.size), -self._C), support, constrain)
