"""Independent effects."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import TYPE_CHECKING

import scipy.sparse as sp

from spdekit.hyper import Hyperparameter, sigma_parameter
from spdekit.latent.base import BuiltIn
from spdekit.latent.definition import Context, Definition
from spdekit.latent.precision.fixed import Structure
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.latent.supports.base import Arguments, Support
from spdekit.latent.supports.labels import Labels, given_support
from spdekit.mesh import LineMesh

if TYPE_CHECKING:
    from spdekit.typing import ConstraintsLike, ParameterLike


class IIDDefinition(Definition):
    def support(self, uses: Sequence[Arguments]) -> Support:
        return Labels.of(uses) if self.domain is None and uses else super().support(uses)

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        return (sigma_parameter(self.declared[0].value, context.scale),)

    def field(self, support: Support) -> Gmrf:
        return Structure(sp.eye_array(support.size))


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
        sigma: ParameterLike = None,
        values: Collection[Hashable] | None = None,
        basis: LineMesh | None = None,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
    ) -> None:
        parameters = (sigma_parameter(sigma, 1.0),)
        super().__init__(IIDDefinition(given_support(values, basis), parameters, constraint, constraints))
