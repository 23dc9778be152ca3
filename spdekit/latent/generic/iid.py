"""Independent effects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import scipy.sparse as sp

from spdekit.errors import InputError
from spdekit.hyper import Hyperparameter, sigma_parameter
from spdekit.latent.base import BuiltIn, Context, zero_sum
from spdekit.latent.precision.fixed import Structure
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.latent.supports.base import Arguments, OnMesh, Support
from spdekit.latent.supports.labels import Labels, as_levels
from spdekit.mesh import Mesh, basis_of


def given_support(values: Any, basis: Any) -> Support | None:
    """The support that ``values=`` or ``basis=`` names, for models whose levels have no order."""
    if basis is None:
        return None if values is None else Labels(as_levels(values), growing=True)
    if values is not None:
        raise InputError("Give values= or basis=, not both.")
    if not isinstance(basis, Mesh) or basis_of(basis).dimension != 1:
        raise InputError(f"basis must be a mesh from sk.mesh_1d, not {type(basis).__name__}.")
    return OnMesh(basis)


class IID(BuiltIn):
    """Independent N(0, sigma²) effects, one for each level. A new level is predicted by that prior.

    Parameters
    ----------
    sigma : number, prior or None
    values : sequence
        The levels; by default those in the data.
    basis : 1D mesh
        In place of levels: the effects are the coefficients of its B-splines.
    constraint, constraints
        As for `LatentModel`.
    """

    def __init__(
        self,
        *,
        sigma: Any = None,
        values: Any = None,
        basis: Any = None,
        constraint: bool | None = None,
        constraints: Any = None,
    ) -> None:
        parameters = [sigma_parameter(sigma, 1.0)]
        super().__init__(given_support(values, basis), parameters, constraint=constraint, constraints=constraints)

    def _support(self, uses: Sequence[Arguments]) -> Support:
        return Labels.of(uses) if self._domain is None and uses else super()._support(uses)

    def _parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        return (sigma_parameter(self._declared[0].value, context.scale),)

    def _field(self, support: Support, constrain: bool) -> Gmrf:
        return zero_sum(Structure(sp.eye_array(support.size)), support, constrain)
