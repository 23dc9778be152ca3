"""SPDE models whose log τ and log κ are linear in θ, and may vary over the mesh."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.errors import InputError, listing
from spdekit.hyper import Hyperparameter
from spdekit.hyper.parameter import as_vector
from spdekit.latent.definition import MeshRange
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.latent.spde.base import MeshDefinition, MeshModel, check_mesh, log_constants
from spdekit.latent.spde.operator import SpdeField
from spdekit.latent.supports.base import OnMesh, Support
from spdekit.mesh import Mesh, basis_of
from spdekit.priors import Normal

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from spdekit.typing import ConstraintsLike, ParameterLike


def _basis(B: Any, name: str, n: int) -> Floats:
    """A user's basis matrix, checked. If all its rows are the same only one is kept, which marks it as stationary."""
    try:
        B = np.atleast_2d(np.array(B, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a matrix of numbers: {error}") from None
    if B.ndim != 2 or len(B) not in (1, n) or B.shape[1] == 0:
        raise InputError(f"{name} has shape {B.shape}. It needs one row, or one for each of the {n} mesh nodes.")
    if not np.isfinite(B).all():
        raise InputError(f"{name} is not finite in rows {listing(np.flatnonzero(~np.isfinite(B).all(axis=1)))}.")
    return B[:1] if (B == B[0]).all() else B


@dataclass(eq=False)
class SPDEDefinition(MeshDefinition):
    """h is θ. `B_tau` and `B_kappa` both have one row if the field is stationary, and else one for each node."""

    alpha: float
    B_tau: Floats
    B_kappa: Floats

    def derived(self, hyper: Mapping[str, Floats]) -> dict[str, Floats]:
        if not self._stationary or "theta" not in hyper:
            return {}
        names = ("tau", "kappa", "range", "sigma") if self._has_range else ("tau", "kappa")
        rows = {name: self.local_basis(name)[0] for name in names}
        return {name: np.exp(row[0] + row[1:] @ hyper["theta"]) for name, row in rows.items()}

    def local_basis(self, name: str) -> Floats:
        if name in ("tau", "kappa"):
            return self.B_tau if name == "tau" else self.B_kappa
        if name not in ("range", "sigma"):
            raise InputError(f"The local quantities are 'range', 'sigma', 'tau' and 'kappa', not {name!r}.")
        nu, log_range_kappa, log_sigma_tau = log_constants(self.alpha, basis_of(self.mesh).dimension)
        offset = np.eye(1, self.B_tau.shape[1])
        if name == "range":
            return log_range_kappa * offset - self.B_kappa
        return log_sigma_tau * offset - self.B_tau - nu * self.B_kappa

    def ranges(self, support: Support, values: Ints, h: Floats, free: Bools) -> Iterator[MeshRange]:
        if self._has_range:
            B = self.local_basis("range")
            yield MeshRange(self.mesh, values, np.exp(B[:, 0] + B[:, 1:] @ h), bool(B[:, 1:][:, free].any()))

    def field(self, support: Support) -> Gmrf:
        return SpdeField(self.mesh, self.alpha, self._coefficients, self._stationary)

    def stated(self) -> dict[str, object]:
        return super().stated() if self.alpha == 2 else {"alpha": self.alpha, **super().stated()}

    @property
    def _stationary(self) -> bool:
        return len(self.B_tau) == 1

    @property
    def _has_range(self) -> bool:
        """Whether the smoothness ν is positive, without which a field has neither a range nor a finite variance."""
        return self.alpha > basis_of(self.mesh).dimension / 2

    def _coefficients(self, h: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """log τ, log κ and their derivatives by h, as `SpdeField` takes them."""
        d_tau, d_kappa = self.B_tau[:, 1:], self.B_kappa[:, 1:]
        return self.B_tau[:, 0] + d_tau @ h, self.B_kappa[:, 0] + d_kappa @ h, d_tau, d_kappa


class SPDE(MeshModel):
    """The solution of (κ(s)² - Δ)^(alpha/2) (τ(s) x(s)) = W, with log τ = B_tau (1, θ) and log κ = B_kappa (1, θ).

    Parameters
    ----------
    mesh : Mesh
    alpha : float
        From 0 to 2.
    B_tau, B_kappa : arrays of shape (1 or mesh.n, 1 + p)
        The first column is the offset. One row means stationary.
    B_sigma, B_range : arrays
        In place of those two: the logs of the nominal local sd and range. This needs alpha > d/2.
    theta : p numbers, prior or None
        By default independent standard normals. ``Normal(mean, precision=matrix)`` is a joint prior.
    constraint, constraints, integral_constraints
        As for `Matern`.
    """

    _inner_definition: SPDEDefinition

    def __init__(
        self,
        mesh: Mesh,
        *,
        alpha: float = 2,
        B_tau: ArrayLike | None = None,
        B_kappa: ArrayLike | None = None,
        B_sigma: ArrayLike | None = None,
        B_range: ArrayLike | None = None,
        theta: ParameterLike | ArrayLike = None,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
        integral_constraints: ConstraintsLike | None = None,
    ) -> None:
        check_mesh(mesh, alpha)
        bases = {"B_tau": B_tau, "B_kappa": B_kappa, "B_sigma": B_sigma, "B_range": B_range}
        given = [name for name, B in bases.items() if B is not None]
        if given not in (["B_tau", "B_kappa"], ["B_sigma", "B_range"]):
            raise InputError(
                f"SPDE takes B_tau and B_kappa, or B_sigma and B_range; it got {listing(given) or 'none'}."
            )
        first, second = (_basis(bases[name], name, mesh.n) for name in given)
        if first.shape[1] != second.shape[1]:
            raise InputError(
                f"{given[0]} has {first.shape[1]} columns and {given[1]} has {second.shape[1]}. Both need the offset "
                "and then a column for each theta, with zeros where it has no effect."
            )
        first, second = np.broadcast_arrays(first, second)
        p = first.shape[1] - 1
        if B_sigma is not None:  # from the bases of log sigma and log range to those of log τ and log κ
            nu, log_range_kappa, log_sigma_tau = log_constants(alpha, basis_of(mesh).dimension)
            offset = np.eye(1, p + 1)
            second = log_range_kappa * offset - second
            first = log_sigma_tau * offset - first - nu * second
        if p == 0 and theta is not None:
            raise InputError(f"{given[0]} and {given[1]} have only the offset column, so there is no theta to set.")
        parameters = (
            (Hyperparameter("theta", theta, bounds=(-np.inf, np.inf), size=p, default=Normal(0, 1)),) if p else ()
        )
        definition = SPDEDefinition(
            OnMesh(mesh), parameters, constraint, constraints, alpha, np.array(first), np.array(second), mesh=mesh
        )
        super().__init__(definition, integral_constraints)

    def local(self, name: str, **hyper: Any) -> Floats:
        """The nominal "range" or "sigma", or "tau" or "kappa", at each node. `variances` gives the actual ones."""
        B = self._inner_definition.local_basis(name)
        theta = as_vector(self._inner_definition.declared, hyper, "SPDE")
        return np.exp(np.broadcast_to(B[:, 0] + B[:, 1:] @ theta, self.mesh.n))
