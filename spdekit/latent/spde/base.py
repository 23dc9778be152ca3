"""What the models on a mesh share: their base classes, the default prior of a range, and Matérn's constants."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln

from spdekit.common.arrays import Floats
from spdekit.errors import InputError
from spdekit.hyper import Hyperparameter, Power
from spdekit.latent.base import BuiltIn
from spdekit.latent.constraints import as_constraints
from spdekit.latent.definition import Context, Definition, definition_of
from spdekit.linalg.conditioning import Constraints
from spdekit.mesh import Mesh, basis_of
from spdekit.priors import PC

if TYPE_CHECKING:
    from spdekit.typing import ConstraintsLike, ParameterLike


def check_mesh(mesh: object, alpha: object = 2) -> None:
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must come from sk.mesh_2d or another mesh builder, not be a {type(mesh).__name__}.")
    if not (isinstance(alpha, Real) and 0 <= float(alpha) <= 2):
        raise InputError(f"alpha must be a number from 0 to 2, not {alpha!r}.")


def log_constants(alpha: float, dimension: int) -> tuple[float, float, float]:
    """ν, log(range κ) and log(σ τ κ^ν), from range = √(8ν)/κ and σ² = Γ(ν) / (Γ(α) (4π)^(d/2) κ^(2ν) τ²)."""
    nu = alpha - dimension / 2
    if nu <= 0:
        raise InputError(
            f"With alpha={alpha:g} in {dimension} dimensions the field has no range or sigma, as that needs alpha > "
            f"{dimension / 2:g}. Use sk.SPDE with B_tau and B_kappa."
        )
    return nu, np.log(8 * nu) / 2, (gammaln(nu) - gammaln(alpha) - dimension / 2 * np.log(4 * np.pi)) / 2


def range_parameter(value: ParameterLike, mesh: Mesh, context: Context, name: str = "range") -> Hyperparameter:
    """A range whose default prior has its median at about a seventh of the extent of the data."""
    basis, used = basis_of(mesh), context.used
    nodes = basis.points
    extent = float(np.linalg.norm(np.ptp(nodes[used], axis=0))) if len(used) else 0.0
    extent = extent or basis.diameter
    # The integral of a basis function is the length or area that its node stands for.
    spacing = float(np.median(basis.integrals[used if len(used) else ...])) ** (1 / basis.dimension)
    return Hyperparameter(
        name,
        value,
        kind="range",
        default=PC(below=extent / 7, prob=0.5),
        start=min(extent / 5, 25 * spacing),
        distance=Power(-basis.dimension / 2),
        # Fine variation on top of a trend makes two modes: one follows the variation, and one takes it for noise.
        rough=4 * spacing,
        smooth=extent,
    )


@dataclass(eq=False)
class MeshDefinition(Definition):
    """A field whose latent values are the coefficients of the basis functions of `mesh`."""

    mesh: Mesh = dataclasses.field(kw_only=True)

    def mass(self) -> sp.csr_array:
        """The matrix M for which aᵀMx is the integral of the product of the functions with coefficients a and x."""
        return self.mesh.fem().C1


class MeshModel(BuiltIn):
    """What all models on a mesh share. The attribute `mesh` is the mesh that was given."""

    def __init__(self, definition: MeshDefinition, integral_constraints: ConstraintsLike | None) -> None:
        self.mesh = definition.mesh
        super().__init__(definition)
        integrals = as_constraints(integral_constraints, "integral_constraints")
        if integrals is not None:
            if integrals.A.shape[1] != self.size:
                raise InputError(f"The A of integral_constraints has {integrals.A.shape[1]} columns, not {self.size}.")
            weighted = Constraints((integrals.A @ definition.mass()).tocsr(), integrals.e)
            definition.constraints = weighted if definition.constraints is None else definition.constraints + weighted

    def variances(self, **hyper: Any) -> Floats:
        """The actual prior variance of each coefficient, with the effects of boundary, mesh and constraints."""
        prior, h = definition_of(self).standalone(hyper)
        return np.maximum(prior.factorise(h).inverse()[prior.pattern.diagonal], 0)
