"""The stationary Matérn field."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import gammaln

from spdekit.common.arrays import Floats
from spdekit.errors import InputError
from spdekit.hyper import Hyperparameter, Power, sigma_parameter
from spdekit.latent.base import BuiltIn, Context, as_constraints, zero_sum
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.latent.spde import anisotropy
from spdekit.latent.spde.operator import SpdeField
from spdekit.latent.supports.base import Support
from spdekit.linalg.conditioning import Constraints
from spdekit.mesh import Mesh, SphereMesh, TriangleMesh, basis_of
from spdekit.priors import PC


def log_constants(alpha: float, dimension: int) -> tuple[float, float, float]:
    """ν, log(range κ) and log(σ τ κ^ν), from range = √(8ν)/κ and σ² = Γ(ν) / (Γ(α) (4π)^(d/2) κ^(2ν) τ²)."""
    nu = alpha - dimension / 2
    if nu <= 0:
        raise InputError(
            f"With alpha={alpha:g} in {dimension} dimensions the field has no range or sigma, as that needs alpha > "
            f"{dimension / 2:g}. Use sk.SPDE with B_tau and B_kappa."
        )
    return nu, np.log(8 * nu) / 2, (gammaln(nu) - gammaln(alpha) - dimension / 2 * np.log(4 * np.pi)) / 2


def range_parameter(value: Any, mesh: Mesh, context: Context, name: str = "range") -> Hyperparameter:
    """A range whose default prior has its median at about a seventh of the extent of the data."""
    nodes = mesh.vertices if isinstance(mesh, SphereMesh) else basis_of(mesh).nodes
    extent = float(np.linalg.norm(np.ptp(nodes[context.used], axis=0))) if len(context.used) else 0.0
    extent = extent or basis_of(mesh).diameter
    spacing = float(np.median(basis_of(mesh).integrals[context.used if len(context.used) else ...])) ** (
        1 / basis_of(mesh).dimension
    )
    return Hyperparameter(
        name,
        value,
        kind="range",
        default=PC(below=extent / 7, prob=0.5),
        start=min(extent / 5, 25 * spacing),
        distance=Power(-basis_of(mesh).dimension / 2),
        # On a line, a cycle on top of a trend makes two modes: one follows the cycle, and one takes it for noise.
        restart=4 * spacing if basis_of(mesh).dimension == 1 else None,
    )


class MeshModel(BuiltIn):
    """What all models on a mesh share. The attribute `mesh` is the mesh that was given."""

    def __init__(
        self,
        mesh: Mesh,
        parameters: Any,
        constraint: bool | None,
        constraints: Any,
        integral_constraints: Any,
        support: Support | None = None,
    ) -> None:
        self.mesh = mesh
        super().__init__(support or mesh, parameters, constraint=constraint, constraints=constraints)
        integrals = as_constraints(integral_constraints, "integral_constraints")
        if integrals is not None:
            if integrals.A.shape[1] != self.size:
                raise InputError(f"The A of integral_constraints has {integrals.A.shape[1]} columns, not {self.size}.")
            weighted = Constraints((integrals.A @ self._mass()).tocsr(), integrals.e)
            self._constraints = weighted if self._constraints is None else self._constraints + weighted

    def _mass(self) -> Any:
        return self.mesh.fem().C1

    @property
    def _continuous(self) -> bool:
        return True

    def variances(self, **hyper: Any) -> Floats:
        """The actual prior variance of each coefficient, with the effects of boundary, mesh and constraints."""
        prior, h = self._standalone(hyper)
        return np.maximum(prior.factorise(h).inverse()[prior.pattern.diagonal], 0)


def check_mesh(mesh: Any, alpha: Any = 2) -> None:
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must come from sk.mesh_2d or another mesh builder, not be a {type(mesh).__name__}.")
    if not (isinstance(alpha, Real) and 0 <= float(alpha) <= 2):
        raise InputError(f"alpha must be a number from 0 to 2, not {alpha!r}.")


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
        range: Any = None,
        sigma: Any = None,
        anisotropic: bool = False,
        ratio: Any = None,
        angle: Any = None,
        constraint: bool | None = None,
        constraints: Any = None,
        integral_constraints: Any = None,
    ) -> None:
        check_mesh(mesh, alpha)
        self._alpha = alpha
        self._constants = log_constants(alpha, basis_of(mesh).dimension)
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
        super().__init__(mesh, parameters, constraint, constraints, integral_constraints)

    def _parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        range_, sigma, *stretch = self._declared
        return range_parameter(range_.value, self.mesh, context), sigma_parameter(sigma.value, context.scale), *stretch

    def _log_tau_kappa(self, range_: Any, sigma: Any) -> tuple[Any, Any]:
        nu, log_range_kappa, log_sigma_tau = self._constants
        log_kappa = log_range_kappa - np.log(range_)
        return log_sigma_tau - np.log(sigma) - nu * log_kappa, log_kappa

    def _coefficients(self, h: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        d_tau, d_kappa = np.array([[self._constants[0], -1]]) / h, np.array([[-1, 0]]) / h
        return *self._log_tau_kappa(h[:1], h[1:]), d_tau, d_kappa

    def _field(self, support: Support, constrain: bool) -> Gmrf:
        if isinstance(self.mesh, TriangleMesh) and len(self._declared) > 2:
            return zero_sum(
                anisotropy.anisotropic_field(self.mesh, self._alpha, self._log_tau_kappa), support, constrain
            )
        return zero_sum(SpdeField(self.mesh, self._alpha, self._coefficients, stationary=True), support, constrain)

    def _derived(self, hyper: Mapping[str, Any]) -> dict[str, Any]:
        log_tau, log_kappa = self._log_tau_kappa(hyper["range"], hyper["sigma"])
        return {"tau": np.exp(log_tau), "kappa": np.exp(log_kappa)}
