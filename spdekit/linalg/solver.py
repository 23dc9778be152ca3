"""The interface that the sparse Cholesky solvers share, and the choice between them."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import InputError, NotPositiveDefiniteError
from spdekit.linalg.pattern import Pattern

SOLVERS = ("auto", "native", "cholmod")

# A pivot below this share of its own diagonal entry is rounding error. The test is the same for Q and DQD.
SMALLEST_PIVOT = 1e-14


class Factor(Protocol):
    """The factorisation PQPᵀ = LLᵀ of one matrix. No method changes it."""

    @property
    def logdet(self) -> float:
        """log |Q|."""

    def solve(self, b: Floats) -> Floats:
        """Q⁻¹b, for b of shape (n,) or (n, k)."""

    def sample(self, z: Floats) -> Floats:
        """PᵀL⁻ᵀz, for z of shape (n,) or (n, k). Its covariance is Q⁻¹ when z is standard normal."""

    def inverse(self, *, threads: int = 1) -> Floats:
        """The entries of Q⁻¹ on the pattern of Q, as a vector of values."""


class Analysis(Protocol):
    """What is common to all matrices on one pattern. It pickles, and threads may share it."""

    @property
    def pattern(self) -> Pattern:
        """The pattern that was analysed."""

    @property
    def solver(self) -> str:
        """``"native"`` or ``"cholmod"``."""

    @property
    def nnz(self) -> int:
        """The entries of L, without the zeros that pad its supernodes."""

    @property
    def flops(self) -> float:
        """The floating-point operations of one factorisation."""

    def factorise(self, values: Floats, *, threads: int = 1) -> Factor:
        """Factorise the matrix that has these values on the pattern.

        Raises
        ------
        NotPositiveDefiniteError
            If a pivot is not finite, or not above 1e-14 of its diagonal entry. Its `index` is that unknown.
        """


def analyse(pattern: Pattern, *, solver: str = "auto", last: int = 0) -> Analysis:
    """Order the unknowns and lay out the factor, once for all matrices on a pattern.

    Parameters
    ----------
    pattern : Pattern
    solver : {"auto", "native", "cholmod"}
        ``"auto"`` is the native solver.
    last : int
        This many unknowns at the end, such as fixed effects, are eliminated after all that they are linked to.
        Other dense rows are found and treated in the same way.

    Raises
    ------
    InputError
        If the factor would have more than 2e9 entries.
    """
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise InputError(f"solver must be 'auto', 'native' or 'cholmod', not {solver!r}.")
    if pattern.n == 0:
        raise InputError("The pattern has no unknowns; it needs at least one.")
    if not 0 <= last <= pattern.n:
        raise InputError(f"last must be between 0 and the number of unknowns, {pattern.n:,}, not {last}.")
    # Imported here so that importing the package does not load numba.
    from spdekit.linalg.cholmod import CholmodAnalysis
    from spdekit.linalg.native import NativeAnalysis

    return (CholmodAnalysis if solver == "cholmod" else NativeAnalysis).of(pattern, last)


def checked_values(values: Floats, pattern: Pattern) -> Floats:
    """The values as the kernels take them. Kernels do not check bounds, so the shape is checked on every call."""
    values = np.require(values, float, ["C", "A", "W", "E"])
    if values.shape != (pattern.nnz,):
        raise InputError(f"values must have shape ({pattern.nnz},), one for each entry, not {values.shape}.")
    return values


def checked_columns(b: Floats, n: int) -> Floats:
    """Right-hand sides as the kernels take them."""
    b = np.asarray(b, float)
    if b.ndim not in (1, 2) or len(b) != n:
        raise InputError(f"The right-hand side must have shape ({n},) or ({n}, k), not {b.shape}.")
    return b


def not_positive_definite(index: int) -> NotPositiveDefiniteError:
    """The error for a factorisation that broke down at this unknown."""
    error = NotPositiveDefiniteError(
        f"The matrix is not positive definite: it is singular, indefinite or not finite at unknown {index}. "
        "An intrinsic precision needs a small addition to its diagonal."
    )
    error.index = int(index)
    return error
