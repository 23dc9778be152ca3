"""A sparse Gaussian restricted to the surface Ax = e, exactly: by low-rank corrections, with no penalty or jitter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from spdekit.common.arrays import Floats, Ints
from spdekit.errors import InputError, NotPositiveDefiniteError
from spdekit.linalg import Analysis
from spdekit.linalg.products import low_rank

MAX_CORRECTION_ENTRIES = 500_000_000
NO_PINS = np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Constraints:
    """Ax = e, with A a sparse (k, n) matrix of independent rows."""

    A: sp.csr_array
    e: Floats

    @classmethod
    def none(cls, n: int) -> Constraints:
        return cls(sp.csr_array((0, n)), np.empty(0))

    @classmethod
    def zero(cls, A: sp.sparray | Floats) -> Constraints:
        return cls(sp.csr_array(A), np.zeros(A.shape[0]))

    @classmethod
    def side_by_side(cls, parts: Sequence[Constraints]) -> Constraints:
        """The constraints on several vectors, as constraints on their concatenation."""
        return cls(sp.block_diag([part.A for part in parts], format="csr"), np.concatenate([part.e for part in parts]))

    def __len__(self) -> int:
        return len(self.e)

    def __add__(self, other: Constraints) -> Constraints:
        if not (len(self) and len(other)):
            return self if len(self) else other
        return Constraints(sp.vstack([self.A, other.A], format="csr"), np.concatenate([self.e, other.e]))

    @cached_property
    def log_volume(self) -> float:
        """log|AAᵀ|."""
        return float(np.linalg.slogdet((self.A @ self.A.T).toarray())[1]) if len(self) else 0.0


def _cholesky(matrix: Floats, reference: Floats) -> Floats:
    """A dense Cholesky factor. It is an error if a pivot is mere rounding error beside its entry of `reference`."""
    try:
        root = np.linalg.cholesky((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        root = np.zeros_like(matrix)
    if not (np.diag(root) ** 2 > 1e-13 * reference).all():
        raise NotPositiveDefiniteError("The matrix is not positive definite under its constraints.")
    return root


class Conditioned:
    """The Gaussian with precision M, given Ax = e. M need be positive definite only on that surface.

    Where M itself is singular, `pins` name unknowns whose diagonal is raised by `stiffness` (by default, doubled),
    which gives a matrix M̃ that factorises. The covariance is Σ = M̃⁻¹ - VVᵀ + UUᵀ.
    The term VVᵀ = M̃⁻¹Aᵀ(AM̃⁻¹Aᵀ)⁻¹AM̃⁻¹ conditions on the constraints, as kriging does on exact data, and UUᵀ takes
    the pins out again by Woodbury's identity.

    Attributes
    ----------
    logdet : float
        log|ZᵀMZ| for an orthonormal basis Z of the surface's directions.
    """

    def __init__(
        self,
        analysis: Analysis,
        values: Floats,
        constraints: Constraints,
        pins: Ints = NO_PINS,
        stiffness: Floats | None = None,
        threads: int = 1,
    ) -> None:
        self._pattern, self._constraints, self._threads = analysis.pattern, constraints, threads
        n, k = self._pattern.n, len(constraints)
        pins = pins if k else NO_PINS
        if n * (k + len(pins)) > MAX_CORRECTION_ENTRIES:
            raise InputError(
                f"{k:,} constraints on {n:,} unknowns need a dense correction of {n * (k + len(pins)):,} entries; the "
                f"limit is {MAX_CORRECTION_ENTRIES:,}. Use fewer constraints, or proper models that need none."
            )
        if len(pins):
            where = self._pattern.diagonal[pins]
            stiffness = values[where] if stiffness is None else stiffness
            stiffness = np.where(stiffness > 0, stiffness, 1.0)
            values = values.copy()
            values[where] += stiffness
        self._factor = analysis.factorise(values, threads=threads)
        self.logdet = self._factor.logdet
        self._V = self._U = np.empty((n, 0))
        if k:
            self._correct(pins, stiffness)

    def _correct(self, pins: Ints, stiffness: Any) -> None:
        """Compute V and U, and their terms of `logdet`, from one solve for the rows of A and the pins together."""
        A, k = self._constraints.A, len(self._constraints)
        columns = np.zeros((self._pattern.n, k + len(pins)))
        columns[:, :k] = A.T.toarray()
        columns[pins, k + np.arange(len(pins))] = 1.0
        solved = self._factor.solve(columns)
        gram = A @ solved[:, :k]
        self._root = _cholesky(gram, np.diag(gram))
        self._V = solve_triangular(self._root, solved[:, :k].T, lower=True, check_finite=False).T
        self.logdet += 2 * np.log(np.diag(self._root)).sum() - self._constraints.log_volume
        self._pins = pins
        if len(pins):
            # The columns of M̃⁻¹ - VVᵀ at the pins.
            pinned = solved[:, k:] - self._V @ self._V[pins].T
            self._pin_root = _cholesky(np.diag(1 / stiffness) - pinned[pins], 1 / stiffness)
            self._U = solve_triangular(self._pin_root, pinned.T, lower=True, check_finite=False).T
            self.logdet += 2 * np.log(np.diag(self._pin_root)).sum() + np.log(stiffness).sum()

    def solve(self, b: Floats) -> Floats:
        """Σb, which satisfies the constraints with e = 0."""
        x = self._factor.solve(b)
        if len(self._constraints):
            x = self._project(x) + self._U @ (self._U.T @ b)
        return x

    def _project(self, x: Floats) -> Floats:
        """Move x onto the surface Ax = 0, by subtracting M̃⁻¹Aᵀ(AM̃⁻¹Aᵀ)⁻¹Ax."""
        return x - self._V @ solve_triangular(self._root, self._constraints.A @ x, lower=True, check_finite=False)

    def reach(self, e: Floats) -> Floats:
        """The mean given Ax = e: the x on that surface with the least xᵀMx."""
        if not len(e):
            return np.zeros(self._pattern.n)
        x = self._V @ solve_triangular(self._root, e, lower=True, check_finite=False)
        if len(self._pins):
            x += self._U @ solve_triangular(self._pin_root, x[self._pins], lower=True, check_finite=False)
        return x

    def inverse(self) -> Floats:
        """Σ on the pattern of M."""
        values = self._factor.inverse(threads=self._threads)
        if len(self._constraints):
            values = values - low_rank(self._pattern, self._V) + low_rank(self._pattern, self._U)
        return values

    @property
    def noise_size(self) -> int:
        """How many standard normals make one draw."""
        return self._pattern.n + self._U.shape[1]

    def spread(self, z: Floats) -> Floats:
        """Turn `noise_size` standard normals z into a draw from N(0, Σ). The map is Sz, for an S with SSᵀ = Σ."""
        x = self._factor.sample(z[: self._pattern.n])
        return self._project(x) + self._U @ z[self._pattern.n :] if len(self._constraints) else x

    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        """n draws from N(0, Σ), in columns."""
        return self.spread(rng.standard_normal((self.noise_size, n)))
