"""The null space of a user's structure matrix, and its scaling to unit generalised variance."""

from __future__ import annotations

from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaincinv

from spdekit.common.arrays import Floats
from spdekit.errors import InputError, NotPositiveDefiniteError
from spdekit.graph.weights import asymmetric_pair, square_matrix
from spdekit.latent.precision.fixed import Structure
from spdekit.linalg import Pattern, analyse
from spdekit.priors import GammaPrecision

if TYPE_CHECKING:
    from spdekit.typing import MatrixLike


# For R scaled to a unit diagonal, an eigenvalue under _ZERO is zero to rounding. One under _SMALL counts as zero only
# if the user says so, as for a matrix whose entries were rounded.
_ZERO, _SMALL = 1e-14, 1e-10
_MOST_ENTRIES = 100_000_000


def symmetric_matrix(matrix: Any, name: str) -> sp.csr_array:
    """A checked copy of a user's matrix, with any asymmetry from rounding averaged out."""
    R = square_matrix(matrix, name)
    if (pair := asymmetric_pair(R)) is not None and abs(R - R.T).max() > 1e-13 * abs(R).max():
        i, j = pair
        raise InputError(
            f"{name} must be symmetric, but {name}[{i}, {j}] is {R[i, j]} and {name}[{j}, {i}] is {R[j, i]}. "
            "Give both triangles."
        )
    return sp.csr_array((R + R.T) / 2)


def free_levels(R: sp.csr_array) -> sp.csc_array:
    """An indicator column for each connected component of R along which a constant costs nothing."""
    n, of = R.shape[0], connected_components(R, directed=False)[1]
    costly = np.bincount(of, abs(R.sum(axis=1)) > _ZERO * abs(R).sum(axis=1))
    return sp.csc_array((np.ones(n), (np.arange(n), of)))[:, np.flatnonzero(costly == 0)]


def _tiny_eigenpairs(R: sp.csr_array, name: str, known: sp.csc_array) -> tuple[Floats, Floats]:
    """The eigenvalues under _SMALL of R scaled to a unit diagonal, and their vectors, apart from the `known` null ones.

    They come from inverse iteration on a block of random vectors. The block doubles until it also holds four larger
    eigenvalues, which shows that no tiny one was missed.
    """
    n, diagonal = R.shape[0], R.diagonal()
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    unit, known = sp.diags_array(1 / root) @ R @ sp.diags_array(1 / root), sp.diags_array(root) @ known
    pattern, lengths = Pattern.of(R), known.multiply(known).sum(axis=0)[:, None]
    try:
        factor = analyse(pattern).factorise(pattern.values(unit + 1e-12 * sp.eye_array(n)))
    except NotPositiveDefiniteError:
        raise InputError(f"{name} has a negative eigenvalue, so it is not a precision. Check its signs.") from None
    rng, room, width = np.random.default_rng(0), n - known.shape[1], 8
    while n * width <= _MOST_ENTRIES:
        X = rng.standard_normal((n, min(width, room)))
        for _ in range(4):
            X = factor.solve(X)
            for _ in range(2):  # the second pass restores what the first lost to a range of 1e12
                X = np.linalg.qr(X - known @ (known.T @ X / lengths))[0]
        values, rotation = np.linalg.eigh(X.T @ (unit @ X))
        if width >= room or values[-4] > _SMALL:
            return values[values < _SMALL], (X @ rotation)[:, values < _SMALL] / root[:, None]
        width *= 2
    raise InputError(f"The null space of {name} is too large to find. For a product of models use sk.Kronecker.")


def _stated_basis(R: sp.csr_array, name: str, basis: Any) -> Floats:
    """The user's null_space, checked against R and made orthonormal."""
    try:
        N = np.array(basis.toarray() if sp.issparse(basis) else basis, dtype=float)
    except (TypeError, ValueError):
        raise InputError("null_space must be an array of numbers, with a column for each direction.") from None
    N = N[:, None] if N.ndim == 1 else N
    if N.ndim != 2 or len(N) != R.shape[0] or not N.size or not np.isfinite(N).all():
        raise InputError(f"null_space must be finite, with shape ({R.shape[0]}, r), but has shape {N.shape}.")
    if not N.any(axis=0).all() or np.linalg.matrix_rank(N / abs(N).max(axis=0)) < N.shape[1]:
        raise InputError("The columns of null_space are not linearly independent. Drop those that follow from others.")
    wrong = abs(R @ N).max(axis=0) > _SMALL * (abs(R) @ abs(N)).max(axis=0)
    if wrong.any():
        raise InputError(f"Column {wrong.argmax()} of null_space is not in the null space: {name} times it is not 0.")
    return np.linalg.qr(N)[0]


def null_basis(R: sp.csr_array, name: str, rank_deficiency: int | None, null_space: MatrixLike | None) -> sp.csc_array:
    """A basis of R's null space. What the user states about it is checked against the matrix."""
    if rank_deficiency is not None and null_space is not None:
        raise InputError("Give rank_deficiency= or null_space=, not both.")
    if isinstance(rank_deficiency, bool) or not isinstance(rank_deficiency, Integral | None):
        raise InputError(f"rank_deficiency must be a whole number, not {rank_deficiency!r}.")
    stated = None if null_space is None else _stated_basis(R, name, null_space)
    levels = free_levels(R)
    values, vectors = _tiny_eigenpairs(R, name, levels)
    least = levels.shape[1] + int((values < _ZERO).sum())
    count = stated.shape[1] if stated is not None else least if rank_deficiency is None else int(rank_deficiency)
    if not least <= count <= levels.shape[1] + len(values):
        raise InputError(
            f"{name} has the rank deficiency {least} to working precision, not {count}. Correct "
            f"{'rank_deficiency' if stated is None else 'null_space'}, or the matrix if its entries were rounded."
        )
    if stated is not None:
        return sp.csc_array(stated)
    others = vectors[:, : count - levels.shape[1]]
    others = others - levels @ (levels.T @ others / levels.sum(axis=0)[:, None])
    return sp.hstack([levels, sp.csc_array(np.linalg.qr(others)[0])], format="csc")


def generalised_variances(R: sp.csr_array, null: sp.csc_array) -> Floats:
    """For each row, the geometric mean of the diagonal of R⁺ over its connected component; 1 for a row of zeros."""
    of, variances = connected_components(R, directed=False)[1], Structure(R, null).pseudoinverse.diagonal()
    logs = np.log(np.where(R.diagonal() > 0, variances, 1.0))
    return np.exp(np.bincount(of, logs) / np.bincount(of))[of]


def scale_model(
    R: MatrixLike, *, rank_deficiency: int | None = None, null_space: MatrixLike | None = None
) -> sp.csc_array:
    """Scale a structure matrix so that the geometric mean of its marginal variances is 1 (Sørbye and Rue 2014).

    The variances are the diagonal of the pseudoinverse R⁺. Each connected component is scaled by itself, and a row of
    zeros gets 1 on its diagonal.

    Parameters
    ----------
    R : (n, n) matrix, dense or sparse
        Symmetric and positive semi-definite.
    rank_deficiency : int
    null_space : (n, r) array
        Either is checked against R. By default the null space is found numerically.
    """
    R = symmetric_matrix(R, "R")
    factors = generalised_variances(R, null_basis(R, "R", rank_deficiency, null_space))
    return sp.csc_array(sp.diags_array(factors) @ R + sp.diags_array((R.diagonal() == 0).astype(float)))


def upper_limit(prior: GammaPrecision, *, prob: float = 0.001, variance: float = 1.0) -> float:
    """The U that an effect's typical standard deviation exceeds with probability `prob` under a gamma prior.

    U = √(rate × variance / F⁻¹(prob)), where F is the distribution function of Gamma(shape, 1).

    Parameters
    ----------
    prior : GammaPrecision
    prob : float
    variance : float
        The model's generalised variance at sigma = 1, which is 1 if it is scaled.
    """
    if not isinstance(prior, GammaPrecision):
        raise InputError(f"prior must be a sk.priors.GammaPrecision(shape, rate), not {prior!r}.")
    for name, value, most in (("prob", prob, 1), ("variance", variance, np.inf)):
        if not (isinstance(value, Real) and 0 < float(value) < most):
            raise InputError(f"{name} must lie strictly between 0 and {most}, not at {value!r}.")
    with np.errstate(divide="ignore", over="ignore"):
        return float(np.sqrt(prior.rate * variance / gammaincinv(prior.shape, prob)))
