"""The stationary Matérn field."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.errors import InputError
from spdekit.hyper import Hyperparameter, Power, sigma_parameter
from spdekit.latent.definition import Context, Definition, MeshRange
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.latent.spde import anisotropy
from spdekit.latent.spde.base import MeshDefinition, MeshModel, check_mesh, log_constants, range_parameter
from spdekit.latent.spde.direction import suggested_stretch
from spdekit.latent.spde.operator import SpdeField
from spdekit.latent.supports.base import OnMesh, Support
from spdekit.mesh import Mesh, TriangleMesh, basis_of
from spdekit.priors import PC

if TYPE_CHECKING:
    from spdekit.typing import ConstraintsLike, ParameterLike


@dataclass(eq=False)
class MaternDefinition(MeshDefinition):
    """h is (range, sigma), and then the two components of the anisotropy if there is one."""

    alpha: float
    constants: tuple[float, float, float]  # those of `log_constants`

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        range_, sigma, *stretch = self.declared
        if support.alignment is not None:
            stretch = [anisotropy.with_alignment(stretch[0], support.alignment)]
        return range_parameter(range_.value, self.mesh, context), sigma_parameter(sigma.value, context.scale), *stretch

    def alignment(self, support: Support, observed: Callable[[], tuple[sp.csr_array, Floats]]) -> Floats | None:
        if not self._anisotropic:
            return None
        if (stated := self.declared[2]).fixed:
            return stated.value if np.linalg.norm(stated.value) > np.log(anisotropy.STRONG) else None
        return suggested_stretch(basis_of(self.mesh).points, *observed())

    def choices(self, support: Support, *, under: Definition | None = None) -> list[str]:
        said = super().choices(support, under=under)
        if support.alignment is not None:
            said.append(f"Its vertices are joined anew to hold {anisotropy.in_words(support.alignment)}.")
        return said

    def derived(self, hyper: Mapping[str, Floats]) -> dict[str, Floats]:
        log_tau, log_kappa = self._log_tau_kappa(hyper["range"], hyper["sigma"])
        return {"tau": np.exp(log_tau), "kappa": np.exp(log_kappa)}

    def ranges(self, support: Support, values: Ints, h: Floats, free: Bools) -> Iterator[MeshRange]:
        stretch = anisotropy.stretch(h[2:]) if self._anisotropic else 1.0
        yield MeshRange(self.mesh, values, h[0], bool(free[0]), stretch)

    def field(self, support: Support) -> Gmrf:
        if self._anisotropic and isinstance(self.mesh, TriangleMesh):
            return anisotropy.anisotropic_field(self.mesh, self.alpha, self._log_tau_kappa, support.alignment)
        return SpdeField(self.mesh, self.alpha, self._coefficients, stationary=True)

    def stated(self) -> dict[str, object]:
        stated = super().stated() if self.alpha == 2 else {"alpha": self.alpha, **super().stated()}
        return {**stated, "anisotropic": True} if self._anisotropic else stated

    @property
    def _anisotropic(self) -> bool:
        return len(self.declared) > 2

    def _log_tau_kappa(self, range_: Floats, sigma: Floats) -> tuple[Floats, Floats]:
        nu, log_range_kappa, log_sigma_tau = self.constants
        log_kappa = log_range_kappa - np.log(range_)
        return log_sigma_tau - np.log(sigma) - nu * log_kappa, log_kappa

    def _coefficients(self, h: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """log τ, log κ and their derivatives by h, as `SpdeField` takes them."""
        d_tau, d_kappa = np.array([[self.constants[0], -1]]) / h, np.array([[-1, 0]]) / h
        return *self._log_tau_kappa(h[:1], h[1:]), d_tau, d_kappa


class Matern(MeshModel):
    """A Matérn field with smoothness ν = alpha - d/2, as the solution of (κ² - Δ)^(alpha/2) (τx) = W.

    Parameters
    ----------
    mesh : Mesh
    alpha : float
        Above d/2 and at most 2. Fractional values use a Markov approximation.
    range : number, prior or None
        √(8ν)/κ, the distance at which the correlation has fallen to about 0.13.
    sigma : number, prior or None
        The marginal standard deviation, away from the boundary.
    anisotropic : bool
        On a plane, let the range depend on direction. `range` is then the geometric mean of the longest and the
        shortest, ``ratio`` is their ratio, and ``angle`` the direction of the longest, in degrees anticlockwise from x.
    ratio, angle
        Two numbers fix the anisotropy. Or ``ratio=PC(above=u, prob=p)`` sets how firmly its prior shrinks to isotropy.
    constraint : bool
        Make the field integrate to zero.
    constraints, integral_constraints : (A, e)
        Impose Ax = e; or ∫ a(s) x(s) ds = e for each function a whose coefficients are a row of A.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        alpha: float = 2,
        range: ParameterLike = None,
        sigma: ParameterLike = None,
        anisotropic: bool = False,
        ratio: float | PC | None = None,
        angle: float | None = None,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
        integral_constraints: ConstraintsLike | None = None,
    ) -> None:
        check_mesh(mesh, alpha)
        constants = log_constants(alpha, basis_of(mesh).dimension)
        parameters = [
            Hyperparameter("range", range, kind="range", distance=Power(-basis_of(mesh).dimension / 2)),
            sigma_parameter(sigma, 1.0),
        ]
        if anisotropic not in (True, False) or (anisotropic and not isinstance(mesh, TriangleMesh)):
            raise InputError("anisotropic is True or False, and True needs a planar mesh.")
        if anisotropic:
            parameters.append(anisotropy.anisotropy_parameter(ratio, angle))
        elif ratio is not None or angle is not None:
            raise InputError("ratio and angle apply only with anisotropic=True.")
        definition = MaternDefinition(
            OnMesh(mesh), tuple(parameters), constraint, constraints, alpha, constants, mesh=mesh
        )
        super().__init__(definition, integral_constraints)
