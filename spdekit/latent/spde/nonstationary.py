"""SPDE models whose log τ and log κ are linear in θ, and may vary over the mesh."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import InputError, listing
from spdekit.hyper import Hyperparameter
from spdekit.hyper.parameter import as_vector
from spdekit.latent.base import zero_sum
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.latent.spde.matern import MeshModel, check_mesh, log_constants
from spdekit.latent.spde.operator import SpdeField
from spdekit.latent.supports.base import Support
from spdekit.mesh import Mesh, basis_of
from spdekit.priors import Normal


def _basis(B: Any, name: str, n: int) -> Floats:
    try:
        B = np.atleast_2d(np.array(B, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a matrix of numbers: {error}") from None
    if B.ndim != 2 or len(B) not in (1, n) or B.shape[1] == 0:
        raise InputError(f"{name} has shape {B.shape}. It needs one row, or one for each of the {n} mesh nodes.")
    if not np.isfinite(B).all():
        raise InputError(f"{name} is not finite in rows {listing(np.flatnonzero(~np.isfinite(B).all(axis=1)))}.")
    return B[:1] if (B == B[0]).all() else B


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

    def __init__(
        self,
        mesh: Mesh,
        *,
        alpha: float = 2,
        B_tau: Any = None,
        B_kappa: Any = None,
        B_sigma: Any = None,
        B_range: Any = None,
        theta: Any = None,
        constraint: bool | None = None,
        constraints: Any = None,
        integral_constraints: Any = None,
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
        if B_sigma is not None:
            nu, log_range_kappa, log_sigma_tau = log_constants(alpha, basis_of(mesh).dimension)
            offset = np.eye(1, p + 1)
            second = log_range_kappa * offset - second
            first = log_sigma_tau * offset - first - nu * second
        if p == 0 and theta is not None:
            raise InputError(f"{given[0]} and {given[1]} have only the offset column, so there is no theta to set.")
        self._alpha, self._B_tau, self._B_kappa = alpha, np.array(first), np.array(second)
        parameters = (
            [Hyperparameter("theta", theta, bounds=(-np.inf, np.inf), size=p, default=Normal(0, 1))] if p else []
        )
        super().__init__(mesh, parameters, constraint, constraints, integral_constraints)

    def local(self, name: str, **hyper: Any) -> Floats:
        """The nominal "range" or "sigma", or "tau" or "kappa", at each node. `variances` gives the actual ones."""
        B = self._log_basis(name)
        return np.exp(np.broadcast_to(B[:, 0] + B[:, 1:] @ as_vector(self._declared, hyper, "SPDE"), self.mesh.n))

    def _log_basis(self, name: str) -> Floats:
        """The B for which the log of a local quantity is B (1, θ)."""
        if name in ("tau", "kappa"):
            return self._B_tau if name == "tau" else self._B_kappa
        if name not in ("range", "sigma"):
            raise InputError(f"The local quantities are 'range', 'sigma', 'tau' and 'kappa', not {name!r}.")
        nu, log_range_kappa, log_sigma_tau = log_constants(self._alpha, basis_of(self.mesh).dimension)
        offset = np.eye(1, self._B_tau.shape[1])
        if name == "range":
            return log_range_kappa * offset - self._B_kappa
        return log_sigma_tau * offset - self._B_tau - nu * self._B_kappa

    def _coefficients(self, h: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        d_tau, d_kappa = self._B_tau[:, 1:], self._B_kappa[:, 1:]
        return self._B_tau[:, 0] + d_tau @ h, self._B_kappa[:, 0] + d_kappa @ h, d_tau, d_kappa

    def _field(self, support: Support, constrain: bool) -> Gmrf:
        field = SpdeField(self.mesh, self._alpha, self._coefficients, stationary=len(self._B_tau) == 1)
        return zero_sum(field, support, constrain)

    def _derived(self, hyper: Mapping[str, Any]) -> dict[str, Any]:
        if len(self._B_tau) > 1 or "theta" not in hyper:
            return {}
        names = (
            ("tau", "kappa", "range", "sigma") if self._alpha > basis_of(self.mesh).dimension / 2 else ("tau", "kappa")
        )
        rows = {name: self._log_basis(name)[0] for name in names}
        return {name: np.exp(row[0] + row[1:] @ hyper["theta"]) for name, row in rows.items()}
