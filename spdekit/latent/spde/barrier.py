"""A field whose correlation goes around barriers (Bakka et al. 2019)."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from spdekit.common.arrays import Bools, Floats
from spdekit.common.notices import warn
from spdekit.errors import InputError
from spdekit.hyper import Hyperparameter, sigma_parameter
from spdekit.latent.definition import Context
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.latent.spde.base import MeshDefinition, MeshModel, range_parameter
from spdekit.latent.spde.operator_product import SquaredField
from spdekit.latent.supports.base import OnMesh, Support
from spdekit.mesh import TriangleMesh, basis_of
from spdekit.mesh.barrier_triangles import covered_triangles
from spdekit.mesh.stiffness import lumped_mass, stiffness

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from spdekit.typing import ConstraintsLike, ParameterLike, ShapesLike


def _coefficients(h: Floats) -> Floats:
    """The multiples of the mass and the stiffness matrix in τ (κ²C + G1), at h = (range, sigma)."""
    kappa = np.sqrt(8) / h[0]
    return np.array([[kappa**2, 1]]) / (np.sqrt(4 * np.pi) * kappa * h[1])


def _blocked(mesh: TriangleMesh, barriers: Any) -> Bools:
    """Which triangles are inside the barriers, given as polygons, triangle numbers or a mask."""
    count = len(mesh.triangles)
    given: Any = np.asarray(barriers) if isinstance(barriers, np.ndarray | list | range) else np.empty((0, 0))
    if given.ndim == 1 and given.dtype.kind in "biu":
        if (len(given) != count) if given.dtype.kind == "b" else (given.min() < 0 or given.max() >= count):
            raise InputError(f"barriers must number the mesh's {count} triangles from 0, or have a boolean for each.")
        return np.isin(np.arange(count), np.arange(count)[given])
    blocked, bridges = covered_triangles(mesh, barriers, "barriers")
    if bridges and blocked.any():
        warn(
            "leak",
            f"{bridges} triangles reach across a barrier that is narrower than they are, so correlation leaks through "
            "it. Build the mesh with interior=barriers.boundary, or with a smaller max_edge.",
        )
    return blocked


@dataclass(eq=False)
class BarrierDefinition(MeshDefinition):
    mesh: TriangleMesh = dataclasses.field(kw_only=True)
    weights: Floats  # for each triangle, the square of its range relative to that outside the barriers

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        range_, sigma = (parameter.value for parameter in self.declared)
        return range_parameter(range_, self.mesh, context), sigma_parameter(sigma, context.scale)

    def field(self, support: Support) -> Gmrf:
        matrices = [self.mesh.fem().C, stiffness(self.mesh, np.eye(2), self.weights)]
        mass, null = lumped_mass(self.mesh, self.weights), basis_of(self.mesh).null_space(1)
        return SquaredField(matrices, mass, _coefficients, null)


class Barrier(MeshModel):
    """A Matérn field with alpha = 2 whose range is far shorter inside the barriers, such as land in a sea.

    It solves x - ∇·(r²/8)∇x = r σ √(π/2) W, where r is `range` outside the barriers and a fraction of it inside.
    As at the edge of a mesh, the variance rises beside a barrier, most of all in narrow inlets.

    Parameters
    ----------
    mesh : TriangleMesh
        It must cover the barriers too, and its edges should follow theirs.
    barriers : polygons, triangle numbers, or a boolean for each triangle
    range, sigma : number, prior or None
        As for `Matern`, far from the barriers.
    fraction : float
        The range inside the barriers, relative to `range`.
    constraint, constraints, integral_constraints
        As for `Matern`.
    """

    mesh: TriangleMesh

    def __init__(
        self,
        mesh: TriangleMesh,
        barriers: ShapesLike | ArrayLike,
        *,
        range: ParameterLike = None,
        sigma: ParameterLike = None,
        fraction: float = 0.1,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
        integral_constraints: ConstraintsLike | None = None,
    ) -> None:
        if not isinstance(mesh, TriangleMesh):
            raise InputError(f"Barrier needs a planar mesh, such as sk.mesh_2d gives, not a {type(mesh).__name__}.")
        if not (isinstance(fraction, Real) and 0 < fraction <= 1):
            raise InputError(f"fraction must lie above 0 and at most at 1, not at {fraction!r}.")
        blocked = _blocked(mesh, barriers)
        if blocked.all() or not blocked.any():
            raise InputError(
                f"The barriers cover {'all' if blocked.any() else 'none'} of the triangles. Check their units and "
                f"CRS, and that the mesh is fine enough. It covers {basis_of(mesh).coverage}."
            )
        weights = np.where(blocked, float(fraction) ** 2, 1.0)
        parameters = (range_parameter(range, mesh, Context()), sigma_parameter(sigma, 1.0))
        definition = BarrierDefinition(OnMesh(mesh), parameters, constraint, constraints, weights, mesh=mesh)
        super().__init__(definition, integral_constraints)
