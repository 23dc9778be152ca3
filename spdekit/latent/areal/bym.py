"""The sum of an intrinsic CAR and independent effects, in its two parameterisations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdekit.common.arrays import Bools, Floats
from spdekit.errors import InputError
from spdekit.graph import as_graph
from spdekit.hyper import Hyperparameter, sigma_parameter
from spdekit.latent.areal.base import GraphDefinition
from spdekit.latent.areal.bym2_prior import phi_parameter
from spdekit.latent.areal.laplacian import Laplacian
from spdekit.latent.base import BuiltIn, check_scale
from spdekit.latent.constraints import as_constraints
from spdekit.latent.definition import Context
from spdekit.latent.precision.fixed import Structure
from spdekit.latent.precision.gmrf import Gmrf, State
from spdekit.latent.supports.base import Arguments, Support
from spdekit.latent.supports.labels import Labels
from spdekit.linalg import Pattern
from spdekit.linalg.conditioning import Constraints

if TYPE_CHECKING:
    from spdekit.typing import ConstraintsLike, GraphLike, ParameterLike


# A part with less than this share of the other's variance would make the precision singular to working accuracy.
# Its variance is kept smoothly above that share, which changes the total variance by no more than the share.
LEAST_SHARE = 1e-9

# From h to the variances of the independent and the spatial part, and to their derivatives with a row for each of h.
Variances = Callable[[Floats], tuple[Floats, Floats]]


class TwoParts(Support):
    """Each area's total, which is what a term picks out, and then each area's spatial part."""

    def __init__(self, areas: Labels) -> None:
        self.areas, self.size = areas, 2 * areas.size

    @property
    def coverage(self) -> str:
        return self.areas.coverage

    @property
    def drawn(self) -> Support:
        return self.areas

    def project(self, arguments: Arguments) -> tuple[sp.csr_array, Bools]:
        A, outside = self.areas.project(arguments)
        return sp.csr_array((A.data, A.indices, A.indptr), shape=(A.shape[0], self.size)), outside

    def labels(self) -> pd.Index:
        # Codes that ascend let pandas look up a part without sorting.
        codes = np.divmod(np.arange(self.size), self.areas.size)
        return pd.MultiIndex([["total", "spatial"], self.areas.labels()], codes, names=["part", "area"])

    def weights(self) -> Floats:
        return np.repeat([1.0, 0.0], self.areas.size)


def _two_sigmas(h: Floats) -> tuple[Floats, Floats]:
    """The `Variances` of BYM, with h = (sigma_iid, sigma_spatial)."""
    return h**2, np.diag(2 * h)


def _sigma_and_share(h: Floats) -> tuple[Floats, Floats]:
    """The `Variances` of BYM2, with h = (sigma, phi)."""
    sigma, shares = h[0], np.array([1 - h[1], h[1]])
    return sigma**2 * shares, np.array([2 * sigma * shares, [-(sigma**2), sigma**2]])


def _solve(spatial: Callable[[Floats], Floats], iid: float, b: Floats) -> Floats:
    """The covariance of (u + v, u) times b, where `spatial` multiplies by that of u, and v has the variance `iid`."""
    totals, parts = np.split(b, 2)
    u = spatial(totals + parts)
    return np.concatenate([u + iid * totals, u])


class Convolution(Gmrf):
    """x = (u + v, u), where u has the precision R / s and v has I / t. So xᵀQx = |x₁ - x₂|² / t + x₂ᵀRx₂ / s.

    The density is that of u times that of v, so it needs no factorisation but the one of R.
    `spread` is the typical standard deviation of u at s = 1.
    """

    def __init__(self, spatial: Structure, variances: Variances, spread: float) -> None:
        n, given = spatial.pattern.n, spatial.constraints
        difference = sp.kron(np.array([[1, -1], [-1, 1]]), sp.eye_array(n), format="coo")
        structure = sp.block_diag([sp.coo_array((n, n)), spatial.pattern.matrix(spatial.values(np.ones(1)))])
        constraints = Constraints.side_by_side([Constraints.none(n), given])
        super().__init__(Pattern.of(difference, structure), constraints, sp.vstack([spatial.null, spatial.null]))
        self._terms = np.array([self.pattern.values(difference), self.pattern.values(structure)])
        self._spatial, self._given = spatial, variances
        self._floors = LEAST_SHARE * np.array([spread**2, spread**-2])
        self._ranks = np.array([n, spatial.rank])
        self.rank = n + spatial.rank

    def _variances(self, h: Floats) -> tuple[Floats, Floats]:
        """(t, s), and the derivatives of their logarithms with a row for each of h."""
        given, jacobian = self._given(h)
        floor, d_floor = self._floors * given[::-1], self._floors * jacobian[:, ::-1]
        variances = np.hypot(given, floor)
        return variances, (given / variances * jacobian + floor / variances * d_floor) / variances

    def values(self, h: Floats) -> Floats:
        return (1 / self._variances(h)[0]) @ self._terms

    def derivatives(self, h: Floats) -> Floats:
        variances, slopes = self._variances(h)
        return (-slopes / variances) @ self._terms

    def evaluate(self, h: Floats, gradient: bool, threads: int = 1) -> State:
        variances, slopes = self._variances(h)
        spatial = self._spatial.evaluate(np.sqrt(variances[1:]), False, threads)
        return State(
            self.values(h),
            spatial.logdet - self._ranks[0] * np.log(variances[0]),
            partial(_solve, spatial.solve, variances[0]),
            self.derivatives(h) if gradient else None,
            -slopes @ self._ranks,
        )

    def sample(self, h: Floats, n: int, rng: np.random.Generator) -> Floats:
        sigmas = np.sqrt(self._given(h)[0])
        u = self._spatial.sample(sigmas[1:], n, rng)
        return np.concatenate([u + sigmas[0] * rng.standard_normal(u.shape), u])


def _on_both_parts(constraints: ConstraintsLike | None, n: int) -> ConstraintsLike | None:
    """A user's constraints on all 2n values. An A with only n columns is meant for the totals."""
    given = as_constraints(constraints)
    if given is None or given.A.shape[1] == 2 * n:
        return constraints
    if given.A.shape[1] != n:
        raise InputError(
            f"The A of constraints has {given.A.shape[1]} columns. It needs {n}, for the areas' totals, "
            f"or {2 * n}, for the totals and then the spatial parts."
        )
    return sp.hstack([given.A, sp.csr_array(given.A.shape)]), given.e


@dataclass(eq=False)
class BYMDefinition(GraphDefinition):
    scaled: bool

    intrinsic = True
    scale_name = "sigma_spatial"

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        scales = context.scale, context.scale / self.laplacian.spread(self.scaled)
        return tuple(sigma_parameter(p.value, scale, p.name) for p, scale in zip(self.declared, scales, strict=True))

    def field(self, support: Support) -> Gmrf:
        spatial = self.laplacian.intrinsic(self.scaled, constrain=False)
        return Convolution(spatial, _two_sigmas, self.laplacian.spread(self.scaled))

    def zero_sum_field(self, support: Support) -> Gmrf:
        spatial = self.laplacian.intrinsic(self.scaled, constrain=True)
        return Convolution(spatial, _two_sigmas, self.laplacian.spread(self.scaled))


class BYM(BuiltIn):
    """A `Besag` effect plus an independent one for each area (Besag, York and Mollié 1991).

    The 2n latent values are the totals and then the spatial parts: ``fit.effects[name].loc["total"]`` and
    ``.loc["spatial"]``.

    Parameters
    ----------
    graph : Graph, or anything that `Graph` takes
    sigma_iid, sigma_spatial : number, prior or None
        As the `over` of a `Kronecker`, sigma_spatial is 1.
    scale, constraint : bool
        For the spatial part, as in `Besag`.
    constraints : (A, e)
        Impose Ax = e: on the totals if A has n columns, or on all the values if it has 2n.
    """

    def __init__(
        self,
        graph: GraphLike,
        *,
        sigma_iid: ParameterLike = None,
        sigma_spatial: ParameterLike = None,
        scale: bool = True,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
    ) -> None:
        scaled = check_scale(scale)
        sigmas = sigma_parameter(sigma_iid, 1.0, "sigma_iid"), sigma_parameter(sigma_spatial, 1.0, "sigma_spatial")
        graph = as_graph(graph)
        domain, constraints = TwoParts(Labels(graph.labels)), _on_both_parts(constraints, graph.n)
        super().__init__(BYMDefinition(domain, sigmas, constraint, constraints, scaled, graph=graph))


class BYM2Definition(GraphDefinition):
    intrinsic = True

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        return sigma_parameter(self.declared[0].value, context.scale), self.declared[1]

    def field(self, support: Support) -> Gmrf:
        return Convolution(self.laplacian.intrinsic(scale=True, constrain=False), _sigma_and_share, 1.0)

    def zero_sum_field(self, support: Support) -> Gmrf:
        return Convolution(self.laplacian.intrinsic(scale=True, constrain=True), _sigma_and_share, 1.0)


class BYM2(BuiltIn):
    """sigma (√phi u + √(1 - phi) v), for a scaled `Besag` effect u and independent v (Riebler et al. 2016).

    The 2n latent values are the totals and then the spatial parts sigma √phi u, both in the units of the linear
    predictor: ``fit.effects[name].loc["total"]`` and ``.loc["spatial"]``.

    Parameters
    ----------
    graph : Graph, or anything that `Graph` takes
    sigma : number, prior or None
        The typical standard deviation of the total.
    phi : number, prior or None
        The spatial share of the variance. By default ``PC(below=0.5, prob=2/3)``, which depends on the graph.
    constraint, constraints
        As for `BYM`.
    """

    def __init__(
        self,
        graph: GraphLike,
        *,
        sigma: ParameterLike = None,
        phi: ParameterLike = None,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
    ) -> None:
        graph = as_graph(graph)
        laplacian = Laplacian.of(graph)
        if laplacian.lone.all():
            raise InputError("No area of the graph has a neighbour, so phi has no meaning. Use sk.IID.")
        parameters = sigma_parameter(sigma, 1.0), phi_parameter(phi, laplacian)
        domain, constraints = TwoParts(Labels(graph.labels)), _on_both_parts(constraints, graph.n)
        super().__init__(BYM2Definition(domain, parameters, constraint, constraints, graph=graph))
