"""`qsolve`, `qinv`, `qlogdet` and `qsample`: solves, variances, determinants and draws for one precision matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from spdekit.common.arguments import as_count, as_generator
from spdekit.common.arrays import Floats
from spdekit.common.limits import check_draws
from spdekit.errors import InputError, listing
from spdekit.linalg.pattern import Pattern
from spdekit.linalg.solver import Factor, analyse, not_positive_definite

if TYPE_CHECKING:
    from spdekit.typing import ConstraintsLike, MatrixLike, Seed

_ASYMMETRY = 1e-10  # of sqrt(Q[i, i] Q[j, j]); well above what rounding leaves in a product of matrices
_SINGULAR = 1e-15  # the least eigenvalue of Q scaled to a unit diagonal
_DEPENDENT = 1e-10  # the sine of the angle between a constraint and those before it


def qsolve(Q: MatrixLike, b: MatrixLike, *, solver: str = "auto") -> Floats:
    """Solve Qx = b.

    Parameters
    ----------
    Q : sparse or dense matrix, shape (size, size)
        Symmetric and positive definite, with both triangles given.
    b : sparse or dense array, shape (size,) or (size, k)
    solver : {"auto", "native", "cholmod"}

    Returns
    -------
    ndarray, with the shape of `b`
    """
    Q, b = _precision(Q), _dense(b, "b")
    if b.ndim not in (1, 2) or len(b) != Q.shape[0]:
        raise InputError(f"b must have shape ({Q.shape[0]},) or ({Q.shape[0]}, k) to match Q, not {b.shape}.")
    return _factorise(Q, solver)[1].solve(b)


def qinv(Q: MatrixLike, *, solver: str = "auto") -> sp.csc_array:
    """The entries of Q⁻¹ at the places where Q stores an entry. Its diagonal holds the marginal variances.

    The other entries of Q⁻¹ are not zero: they are not computed. To get one, store an explicit zero there in Q.

    Parameters
    ----------
    Q : sparse or dense matrix, shape (size, size)
        Symmetric and positive definite. The entries of a dense matrix are those that are not zero.
    solver : {"auto", "native", "cholmod"}

    Returns
    -------
    scipy.sparse.csc_array, shape (size, size)
    """
    pattern, factor = _factorise(_precision(Q), solver)
    return pattern.matrix(factor.inverse())


def qlogdet(Q: MatrixLike, *, solver: str = "auto") -> float:
    """The natural logarithm of the determinant of Q.

    Parameters
    ----------
    Q : sparse or dense matrix, shape (size, size)
        Symmetric and positive definite.
    solver : {"auto", "native", "cholmod"}
    """
    return _factorise(_precision(Q), solver)[1].logdet


def qsample(
    Q: MatrixLike, n: int, constraints: ConstraintsLike | None = None, seed: Seed = None, *, solver: str = "auto"
) -> Floats:
    """Draw x from N(0, Q⁻¹), or from that distribution given Ax = e.

    A constrained draw is x - Q⁻¹Aᵀ(AQ⁻¹Aᵀ)⁻¹(Ax - e), where x is a free one.

    Parameters
    ----------
    Q : sparse or dense matrix, shape (size, size)
        Symmetric and positive definite.
    n : int
        The number of draws.
    constraints : (A, e), optional
        A has shape (k, size) and independent rows, or shape (size,). `e` has shape (k,), or is one number for all.
    seed : int or numpy.random.Generator, optional
    solver : {"auto", "native", "cholmod"}

    Returns
    -------
    ndarray, shape (n, size)
    """
    Q = _precision(Q)
    n = as_count(n, "n", least=0)
    check_draws(n, Q.shape[0])
    generator = as_generator(seed)
    given = None if constraints is None else _constraints(constraints, 1 / np.sqrt(Q.diagonal()))
    factor = _factorise(Q, solver)[1]
    x = factor.sample(generator.standard_normal((n, Q.shape[0])).T)
    if given is not None:
        A, e = given
        V = factor.solve(A.T)
        for _ in range(2):  # the second pass removes the rounding that a nearly singular Q leaves after the first
            x -= V @ np.linalg.solve(A @ V, A @ x - e[:, None])
    return np.ascontiguousarray(x.T)


def _dense(array: Any, name: str) -> Floats:
    if np.ma.is_masked(array):
        raise InputError(f"{name} has masked values. Fill them first.")
    try:
        array = np.asarray(array.toarray() if sp.issparse(array) else array)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        array = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from error
    if not np.isfinite(array).all():
        rows = np.unique(np.nonzero(~np.isfinite(np.atleast_1d(array)))[0])
        raise InputError(f"{name} must be finite, but has NaN or infinite values in rows {listing(rows)}.")
    return array


def _precision(Q: Any) -> sp.csr_array:
    """A checked copy of Q."""
    if not sp.issparse(Q):
        Q = _dense(Q, "Q")
    if Q.ndim != 2 or Q.shape[0] != Q.shape[1] or Q.shape[0] == 0:
        raise InputError(f"Q must be a square matrix with at least one row, but has shape {Q.shape}.")
    if Q.dtype.kind not in "biuf":
        raise InputError(f"Q must be an array of real numbers: its type is {Q.dtype}.")
    Q = sp.csr_array(Q, dtype=float, copy=True)
    Q.sum_duplicates()
    if not np.isfinite(Q.data).all():
        rows = np.unique(Q.tocoo().row[~np.isfinite(Q.data)])
        raise InputError(f"Q must be finite, but has NaN or infinite values in rows {listing(rows)}.")
    diagonal, gap = Q.diagonal(), (Q - Q.T).tocoo()
    if (diagonal <= 0).any():
        raise not_positive_definite(int(np.argmax(diagonal <= 0)))
    relative = abs(gap.data) / np.sqrt(diagonal[gap.row]) / np.sqrt(diagonal[gap.col])
    if (relative > _ASYMMETRY).any():
        i, j = gap.row[relative.argmax()], gap.col[relative.argmax()]
        raise InputError(
            f"Q must be symmetric, but Q[{i}, {j}] is {Q[i, j]} and Q[{j}, {i}] is {Q[j, i]}. "
            "Give both triangles, or use (Q + Q.T) / 2 if they differ by rounding."
        )
    return Q


def _factorise(Q: sp.csr_array, solver: str) -> tuple[Pattern, Factor]:
    pattern = Pattern.of(Q)
    factor = analyse(pattern, solver=solver).factorise(pattern.values(Q))
    # Rounding can lift the zero pivot of a large singular matrix past the pivot test. So estimate the least eigenvalue
    # of Q, scaled to a unit diagonal: after two steps of inverse iteration it is about 1 / |x|.
    scale, x = np.sqrt(Q.diagonal()), np.random.default_rng(0).standard_normal(pattern.n)
    for _ in range(2):
        x = scale * factor.solve(scale * x / np.linalg.norm(x))
    if not np.linalg.norm(x) * _SINGULAR < 1:
        raise not_positive_definite(int(np.argmax(abs(x))))
    return pattern, factor


def _constraints(constraints: Any, scale: Floats) -> tuple[Floats, Floats]:
    """Check the user's (A, e), and return equivalent constraints that are well conditioned.

    Their rows are orthonormal once each unknown is measured in units of its `scale`.
    """
    if not isinstance(constraints, tuple | list) or len(constraints) != 2:
        raise InputError("constraints must be a pair (A, e), meaning A x = e.")
    A, e = np.atleast_2d(_dense(constraints[0], "constraints' A")), _dense(constraints[1], "constraints' e")
    if A.ndim != 2 or A.shape[1] != len(scale):
        raise InputError(f"constraints' A must have shape (k, {len(scale)}) to match Q, not {A.shape}.")
    if e.shape not in ((), (len(A),)):
        raise InputError(f"constraints' e must have shape ({len(A)},), one value for each row of A, not {e.shape}.")
    if len(A) > len(scale):
        raise InputError(f"constraints has {len(A)} rows for {len(scale)} unknowns, so some are dependent. Drop them.")
    basis, R = np.linalg.qr((A * scale).T)
    dependent = np.flatnonzero(abs(R.diagonal()) <= _DEPENDENT * np.linalg.norm(R, axis=0))
    if len(dependent):
        raise InputError(
            f"constraints are linearly dependent: row {dependent[0]} of A is zero or a combination of the rows "
            "before it. Drop that row."
        )
    return basis.T / scale, np.linalg.solve(R.T, np.broadcast_to(e, len(A)))
