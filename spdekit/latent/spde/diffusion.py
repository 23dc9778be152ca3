"""The non-separable space-time field of the stochastic heat equation (Lindgren et al. 2024, model 1-2-1)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import comb
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.errors import InputError
from spdekit.hyper import Hyperparameter, sigma_parameter
from spdekit.latent.definition import Context, MeshRange
from spdekit.latent.precision.gmrf import Gmrf, State
from spdekit.latent.precision.product import MAX_ENTRIES
from spdekit.latent.spde.base import MeshDefinition, MeshModel, check_mesh, range_parameter
from spdekit.latent.spde.operator_product import with_slopes
from spdekit.latent.supports.base import OnMesh, Product, Support
from spdekit.linalg import Pattern
from spdekit.mesh import LineMesh, Mesh, basis_of, mesh_1d

if TYPE_CHECKING:
    from spdekit.typing import ConstraintsLike, ParameterLike


MAX_SPECTRAL_NODES = 3000


def _constants(h: Floats) -> tuple[Floats, Floats]:
    """κ², and the multiples of the time stiffness, end and mass matrices: γₑ² (γₜ², γₜ, 1)."""
    range_, sigma, time_range = h
    kappa2 = 8 / range_**2
    gamma = time_range * kappa2 / 2
    return kappa2, gamma ** np.arange(2, -1, -1) / (8 * np.pi * kappa2 * gamma * sigma**2)


def _weights(h: Floats) -> Floats:
    """The multiple of each Mₖ ⊗ Gⱼ in Q, from Kₖ = Σⱼ (k choose j) κ^(2k - 2j) Gⱼ, where G₀ is the mass matrix C."""
    kappa2, multiples = _constants(h)
    return np.array([multiples[k - 1] * comb(k, j) * kappa2 ** (k - j) for k in (1, 2, 3) for j in range(k + 1)])


class HeatField(Gmrf):
    """Q = γₑ² (γₜ² M₁ ⊗ K₁ + γₜ M₂ ⊗ K₂ + M₃ ⊗ K₃), with Kₖ the FEM form of (κ² - Δ)ᵏ.

    M₁ and M₃ are the stiffness and mass in time, and M₂ marks the two ends, which makes the field stationary there.
    Each eigenvector of the Laplacian evolves by itself with a tridiagonal precision, so for a mesh that is small enough
    to decompose, log|Q| needs no sparse factorisation.
    """

    def __init__(self, mesh: Mesh, times: LineMesh) -> None:
        self._cyclic = times.boundary[0] == "cyclic"
        line = (times if self._cyclic else mesh_1d(basis_of(times).knots)).fem()
        ends = np.zeros(times.n)
        ends[[0, -1]] = not self._cyclic
        self._time = [line.G1, sp.diags_array(ends).tocsr(), line.C]
        self._space = fem = mesh.fem()
        powers = [fem.C, fem.G1, fem.G2, fem.G2 @ sp.diags_array(1 / fem.C.diagonal()) @ fem.G1]
        if 9 * powers[3].nnz * times.n > MAX_ENTRIES:
            raise InputError(f"{mesh.n:,} nodes at {times.n:,} times are too many for Diffusion. Use coarser meshes.")
        terms = [sp.tril(sp.kron(M, G, format="coo")) for k, M in enumerate(self._time, 1) for G in powers[: k + 1]]
        super().__init__(Pattern.of(*terms))
        self._terms = np.array([self.pattern.values(term) for term in terms])

    def values(self, h: Floats) -> Floats:
        return _weights(h) @ self._terms

    def derivatives(self, h: Floats) -> Floats:
        return with_slopes(_weights, h)[1] @ self._terms

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        """The eigenvalues of G1 against C, and eigenvectors V with VᵀCV = I."""
        root = 1 / np.sqrt(self._space.C.diagonal())
        values, vectors = np.linalg.eigh(root[:, None] * self._space.G1.toarray() * root)
        return np.where(values < 1e-12 * values[-1], 0.0, values), root[:, None] * vectors

    def _chains(self, h: Floats) -> tuple[Floats, Floats]:
        """The LDLᵀ factorisation of each eigenvector's tridiagonal precision in time.

        Returns the pivots D, and the precision's entries between each time and the next. Both have a row for each time
        and a column for each eigenvector.
        """
        kappa2, multiples = _constants(h)
        by_mode = multiples[:, None] * (kappa2 + self._spectrum[0]) ** np.arange(1, 4)[:, None]
        links = np.outer(self._time[0].diagonal(1), by_mode[0])
        # The links are negative. `spare` is each pivot less the size of its link, which follows from a recursion of
        # positive terms, so that nothing cancels. The sizes are added back at the end.
        spare = np.column_stack([M.diagonal() for M in self._time[1:]]) @ by_mode[1:]
        for t, link in enumerate(links):
            spare[t + 1] += link * spare[t] / (link - spare[t])
        spare[:-1] -= links
        return spare, links

    def _logdet(self, h: Floats) -> Floats:
        pivots = self._chains(h)[0]
        return np.log(pivots).sum() + len(pivots) * np.log(self._space.C.diagonal()).sum()

    def _solve(self, h: Floats, b: Floats) -> Floats:
        """Q⁻¹b: into the basis of eigenvectors, forwards and backwards through time, and out again."""
        (pivots, links), V = (part[..., None] for part in self._chains(h)), self._spectrum[1]
        x = V.T @ b.reshape(len(pivots), len(V), -1)
        for t, link in enumerate(links):
            x[t + 1] -= link / pivots[t] * x[t]
        x /= pivots
        for t in reversed(range(len(links))):
            x[t] -= links[t] / pivots[t] * x[t + 1]
        return (V @ x).reshape(b.shape)

    def evaluate(self, h: Floats, gradient: bool, threads: int = 1) -> State:
        if self._cyclic or self._space.C.shape[0] > MAX_SPECTRAL_NODES:
            return super().evaluate(h, gradient, threads)
        logdet, d_logdet = with_slopes(self._logdet, h)
        return State(
            self.values(h), float(logdet), partial(self._solve, h), self.derivatives(h) if gradient else None, d_logdet
        )


def _parameters(
    values: Sequence[ParameterLike], mesh: Mesh, time_mesh: LineMesh, context: Context
) -> tuple[Hyperparameter, ...]:
    """range, sigma and time_range from the user's `values`, with defaults for the nodes and times that are used."""
    times, nodes = np.divmod(context.used, mesh.n)
    return (
        range_parameter(values[0], mesh, Context(used=nodes)),
        sigma_parameter(values[1], context.scale),
        replace(range_parameter(values[2], time_mesh, Context(used=times), "time_range"), kind=None),
    )


@dataclass(eq=False)
class DiffusionDefinition(MeshDefinition):
    """h is (range, sigma, time_range). The values run through the nodes of `mesh` at each knot of `time_mesh`."""

    time_mesh: LineMesh

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        return _parameters([parameter.value for parameter in self.declared], self.mesh, self.time_mesh, context)

    def ranges(self, support: Support, values: Ints, h: Floats, free: Bools) -> Iterator[MeshRange]:
        times, nodes = np.divmod(values, self.mesh.n)
        yield MeshRange(self.mesh, nodes, h[0], bool(free[0]))
        yield MeshRange(self.time_mesh, times, h[2], bool(free[2]))

    def field(self, support: Support) -> Gmrf:
        return HeatField(self.mesh, self.time_mesh)

    def mass(self) -> sp.csr_array:
        return sp.kron(self.time_mesh.fem().C1, self.mesh.fem().C1, format="csr")


class Diffusion(MeshModel):
    """A field that diffuses as it evolves: (γ ∂/∂t + κ² - Δ) x = noise, on a plane or a sphere.

    At any one time it is a Matérn field with alpha = 2. Unlike in a Kronecker product, small features fade faster than
    large ones. The term takes the coordinates and then the time, as in ``heat(x, y, day)``.

    Parameters
    ----------
    mesh : Mesh
    time_mesh : 1D mesh of degree 1
        It must cover every time to be predicted, with steps well under `time_range`. It may be cyclic.
    range, sigma : number, prior or None
        As for `Matern`.
    time_range : number, prior or None
        2γ/κ², over which the correlation of the largest features falls to 0.13. In days, if the times are dates.
    constraint, constraints, integral_constraints
        As for `Matern`, over space and time together.
    """

    def __init__(
        self,
        mesh: Mesh,
        time_mesh: LineMesh,
        *,
        range: ParameterLike = None,
        sigma: ParameterLike = None,
        time_range: ParameterLike = None,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
        integral_constraints: ConstraintsLike | None = None,
    ) -> None:
        check_mesh(mesh)
        if basis_of(mesh).dimension != 2:
            raise InputError("Diffusion needs a planar or spherical mesh first, and then the 1D mesh of times.")
        if not isinstance(time_mesh, LineMesh) or time_mesh.degree != 1 or "dirichlet" in time_mesh.boundary:
            raise InputError("time_mesh must come from sk.mesh_1d, with degree=1 and no Dirichlet end.")
        self.time_mesh = time_mesh
        parameters = _parameters((range, sigma, time_range), mesh, time_mesh, Context())
        support = Product(OnMesh(mesh), OnMesh(time_mesh))
        definition = DiffusionDefinition(support, parameters, constraint, constraints, time_mesh, mesh=mesh)
        super().__init__(definition, integral_constraints)
