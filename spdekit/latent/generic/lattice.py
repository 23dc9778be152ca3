"""Smooth surfaces on a regular grid of square cells."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.fft import dctn, idctn
from scipy.special import ellipe, ellipkm1

from spdekit.common.arguments import as_count
from spdekit.common.arrays import Bools, Floats
from spdekit.errors import InputError
from spdekit.hyper import Hyperparameter, Power, sigma_parameter
from spdekit.latent.base import BuiltIn, check_scale
from spdekit.latent.definition import Context, Definition
from spdekit.latent.precision.fixed import Structure
from spdekit.latent.precision.gmrf import Gmrf, State
from spdekit.latent.supports.base import Arguments, Support, numbered
from spdekit.linalg import Pattern
from spdekit.linalg.conditioning import Constraints
from spdekit.mesh.projector import row_kronecker
from spdekit.priors import PC

if TYPE_CHECKING:
    from spdekit.typing import ConstraintsLike, ParameterLike


MAX_CELLS = 10_000_000


@dataclass(frozen=True, eq=False)
class GridCells(Support):
    """The cells of a grid, row by row. A term gives a row and a column, or the one number of the cell."""

    shape: tuple[int, int]
    size: int

    @classmethod
    def of(cls, shape: Any, fewest: int) -> GridCells:
        if np.shape(shape) != (2,):
            raise InputError(f"shape must be (rows, columns), not {shape!r}.")
        rows, columns = (as_count(side, "Each side of shape") for side in shape)
        if min(rows, columns) < fewest or rows * columns > MAX_CELLS:
            raise InputError(f"shape needs at least {fewest} cells a side and at most {MAX_CELLS:,} in all: {shape}.")
        return cls((rows, columns), rows * columns)

    @property
    def lattice(self) -> tuple[int, int]:
        return self.shape

    def project(self, arguments: Arguments) -> tuple[sp.csr_array, Bools]:
        if arguments.direct or len(arguments.columns) == 1:
            return numbered(arguments, self.size)
        if len(arguments.columns) != 2:
            raise InputError(f"{arguments.term} has the wrong arguments: it takes a row and a column, or index=.")
        rows, above = numbered(arguments.take(slice(1)), self.shape[0])
        columns, beside = numbered(arguments.take(slice(1, 2)), self.shape[1])
        return row_kronecker(rows, columns), above | beside

    def labels(self) -> pd.Index:
        return pd.MultiIndex.from_product([range(side) for side in self.shape], names=["row", "column"])

    def roughness(self, down: int, across: int) -> sp.sparray:
        """DᵀD, where D takes differences of these orders down the rows and across the columns."""
        D = sp.kron(_differences(self.shape[0], down), _differences(self.shape[1], across), format="csr")
        return D.T @ D


def _differences(n: int, order: int) -> sp.csr_array:
    D = sp.eye_array(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


@dataclass(eq=False)
class RW2DDefinition(Definition):
    """`variance` is the geometric mean of the marginal variances of the unscaled model at sigma = 1."""

    cells: GridCells
    scaled: bool
    variance: float = dataclasses.field(init=False)

    intrinsic = True

    def __post_init__(self, given_constraints: ConstraintsLike | None) -> None:
        super().__post_init__(given_constraints)
        self.variance = float(np.exp(np.log(self._plate(1.0, constrain=False).pseudoinverse.diagonal()).mean()))

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        spread = 1.0 if self.scaled else np.sqrt(self.variance)
        return (sigma_parameter(self.declared[0].value, context.scale / spread),)

    def field(self, support: Support) -> Gmrf:
        return self._plate(self.variance if self.scaled else 1.0, constrain=False)

    def zero_sum_field(self, support: Support) -> Gmrf:
        return self._plate(self.variance if self.scaled else 1.0, constrain=True)

    def choices(self, support: Support, *, under: Definition | None = None) -> list[str]:
        scaling = ["sigma is the typical sd of a cell."] if self.scaled and under is None else []
        return [*super().choices(support, under=under), *scaling, "Its two overall slopes have a flat prior."]

    def _plate(self, factor: float, constrain: bool) -> Structure:
        """The field whose structure matrix is `factor` times the bending energy of a thin plate."""
        cells = self.cells
        R = cells.roughness(2, 0) + 2 * cells.roughness(1, 1) + cells.roughness(0, 2)
        planes = np.linalg.qr(np.column_stack([np.ones(cells.size), *np.indices(cells.shape).reshape(2, -1)]))[0]
        mean = Constraints.zero(np.full((1, cells.size), 1 / cells.size))
        return Structure(factor * R, planes, mean if constrain else None)


class RW2D(BuiltIn):
    """The thin-plate spline on a grid: sigma² xᵀQx sums the squared second differences, the mixed ones twice.

    Planes are not penalised. A term takes zero-based ``(row, column)``, or ``index=`` row × columns + column.

    Parameters
    ----------
    shape : (rows, columns)
    sigma : number, prior or None
    scale : bool
        Make the geometric mean of the marginal variances sigma².
    constraint : bool
        Make the cells sum to zero. True by default, except as the `over` of a `Kronecker`.
    constraints : (A, e)
        Impose Ax = e.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        *,
        sigma: ParameterLike = None,
        scale: bool = True,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
    ) -> None:
        scaled, cells = check_scale(scale), GridCells.of(shape, 3)
        super().__init__(RW2DDefinition(cells, (sigma_parameter(sigma, 1.0),), constraint, constraints, cells, scaled))


def _lattice_variance(k: float) -> tuple[float, float]:
    """The variance of a cell under the precision (kI + G)² on an endless grid, and the derivative of its log by k.

    Here k is κ². Both have closed forms in the complete elliptic integrals E and K.
    """
    a, gap = 4 + k, k * (8 + k)
    E, K = ellipe(16 / a**2), ellipkm1(gap / a**2)
    return 2 * E / (np.pi * gap), (K / E - 1) / a - 2 * a / gap


class GridMatern(Gmrf):
    """Q = τ²(κ²I + G)², with h = (range, sigma). The cosine transform diagonalises the grid's Laplacian G."""

    def __init__(self, cells: GridCells) -> None:
        G = cells.roughness(1, 0) + cells.roughness(0, 1)
        terms = sp.eye_array(cells.size), 2 * G, G @ G
        super().__init__(Pattern.of(*terms))
        self._terms = np.array([self.pattern.values(term) for term in terms])
        self._spectrum = np.add.outer(*(4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in cells.shape))

    def values(self, h: Floats) -> Floats:
        k = 8 / h[0] ** 2
        return _lattice_variance(k)[0] / h[1] ** 2 * np.array([k**2, k, 1]) @ self._terms

    def derivatives(self, h: Floats) -> Floats:
        k, values = 8 / h[0] ** 2, self.values(h)
        variance, slope = _lattice_variance(k)
        by_k = slope * values + variance / h[1] ** 2 * np.array([2 * k, 1, 0]) @ self._terms
        return np.array([-2 * k / h[0] * by_k, -2 * values / h[1]])

    def _solve(self, eigenvalues: Floats, b: Floats) -> Floats:
        waves = dctn(b.reshape(*eigenvalues.shape, -1), axes=(0, 1), norm="ortho")
        return idctn(waves / eigenvalues[..., None], axes=(0, 1), norm="ortho").reshape(b.shape)

    def evaluate(self, h: Floats, gradient: bool, threads: int = 1) -> State:
        k, n = 8 / h[0] ** 2, self.pattern.n
        variance, slope = _lattice_variance(k)
        eigenvalues = variance / h[1] ** 2 * (k + self._spectrum) ** 2
        state = State(self.values(h), np.log(eigenvalues).sum(), partial(self._solve, eigenvalues))
        if not gradient:
            return state
        by_k = n * slope + (2 / (k + self._spectrum)).sum()
        return replace(state, d_values=self.derivatives(h), d_logdet=np.array([-2 * k * by_k, -2 * n]) / h)


@dataclass(eq=False)
class Matern2DDefinition(Definition):
    cells: GridCells

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        return self.declared[0], sigma_parameter(self.declared[1].value, context.scale)

    def field(self, support: Support) -> Gmrf:
        return GridMatern(self.cells)


class Matern2D(BuiltIn):
    """A Matérn field with ν = 1 on a grid: Q = τ²(κ²I + G)², where G is the grid's Laplacian and κ = √8 / range.

    A term takes zero-based ``(row, column)``, or ``index=`` row × columns + column.

    Parameters
    ----------
    shape : (rows, columns)
    range : number, prior or None
        In cells.
    sigma : number, prior or None
        The standard deviation far from the edges. The variance is up to twice as large at an edge and four times in
        a corner, so pad the grid by one range.
    constraint, constraints
        As for `LatentModel`.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        *,
        range: ParameterLike = None,
        sigma: ParameterLike = None,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
    ) -> None:
        cells = GridCells.of(shape, 2)
        width = float(np.hypot(*cells.shape))
        range_ = Hyperparameter(
            "range", range, kind="range", default=PC(below=width / 20, prob=0.05), start=width / 4, distance=Power(-1)
        )
        parameters = range_, sigma_parameter(sigma, 1.0)
        super().__init__(Matern2DDefinition(cells, parameters, constraint, constraints, cells))
