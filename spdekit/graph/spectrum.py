"""The extreme eigenvalues of a sparse matrix of weights, which bound an autoregression on it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import ArpackError, eigs

from spdekit.common.arrays import Floats
from spdekit.common.notices import warn
from spdekit.errors import NotPositiveDefiniteError
from spdekit.graph.weights import asymmetric_pair
from spdekit.linalg import Analysis, Pattern, analyse

_ACCURACY = 1e-11
_MOST_DENSE = 600


def symmetrised(W: sp.csr_array) -> tuple[sp.csr_array, Floats] | None:
    """A symmetric S = diag(t) W diag(1/t), and t, if they exist, as they do for row-standardised symmetric weights."""
    n = W.shape[0]
    if asymmetric_pair(W.sign()) is not None:
        return None
    # Each link fixes the ratio of t at its two ends, so t follows along a spanning tree of each component. An extra
    # node n joins the trees' roots, so that one search visits them all.
    roots = np.unique(connected_components(W, directed=False)[1], return_index=True)[1]
    rows, columns = W.nonzero()
    links = (np.append(rows, np.full(len(roots), n)), np.append(columns, roots))
    forest = sp.csr_array((np.ones(len(links[0])), links), shape=(n + 1, n + 1))
    order, parent = breadth_first_order(forest, n)
    children, log_t = order[1 + len(roots) :], np.zeros(n)
    if len(children):
        steps = np.log(W[parent[children], children] / W[children, parent[children]]) / 2
        for child, step in zip(children, steps, strict=True):
            log_t[child] = log_t[parent[child]] + step
    if np.ptp(log_t) > 30:
        return None
    t = np.exp(log_t)
    S = sp.diags_array(t) @ W @ sp.diags_array(1 / t)
    return (sp.csr_array((S + S.T) / 2), t) if asymmetric_pair(S) is None else None


def _largest(analysis: Analysis, values: Floats, radius: float) -> float:
    """The greatest eigenvalue of the symmetric S with these `values`, rounded up.

    It is found by bisection on whether λI - S is positive definite. Unlike Lanczos iteration, that does not slow down
    when the eigenvalues crowd together.
    """

    def exceeds(bound: float) -> bool:
        shifted = -values
        shifted[analysis.pattern.diagonal] += bound
        try:
            analysis.factorise(shifted)
        except NotPositiveDefiniteError:
            return False
        return True

    low, high = -radius, radius * (1 - _ACCURACY)
    if not exceeds(high):
        return radius
    while high - low > _ACCURACY * radius:
        middle = (low + high) / 2
        low, high = (low, middle) if exceeds(middle) else (middle, high)
    return high


def row_norm(W: sp.sparray) -> float:
    """The largest absolute row sum, which no eigenvalue exceeds in size. Standardised rows give exactly 1."""
    norm = float(abs(W).sum(axis=1).max())
    return 1.0 if abs(norm - 1) < 1e-13 else norm


def symmetric_extremes(S: sp.sparray, radius: float) -> tuple[float, float]:
    """The least and greatest eigenvalue of a symmetric matrix, rounded outwards. None exceeds `radius` in size."""
    pattern = Pattern.of(S)
    analysis, values = analyse(pattern), pattern.values(S)
    return -_largest(analysis, -values, radius), _largest(analysis, values, radius)


def general_extremes(W: sp.csr_array) -> tuple[float, float]:
    """The least and greatest real part of the eigenvalues of a matrix with a zero diagonal."""
    n, radius = W.shape[0], row_norm(W)
    if connected_components(W, connection="strong")[0] == n:  # no cycles, so that every eigenvalue is zero
        return -radius, radius
    stochastic = W.data.min() > 0 and np.allclose(W.sum(axis=1), radius, rtol=1e-12, atol=0)
    if n <= _MOST_DENSE:
        parts = np.linalg.eigvals(W.toarray()).real
        low, high = parts.min(), parts.max()
    else:
        low, high = _arnoldi(W, "SR", -radius), radius if stochastic else _arnoldi(W, "LR", radius)
    if min(-low, high) < 1e-8 * radius:
        return -radius, radius
    return float(low), radius if stochastic else float(high)


def _arnoldi(W: sp.csr_array, which: str, safe: float) -> float:
    """The least ("SR") or greatest ("LR") real part of an eigenvalue, or with a warning `safe` if ARPACK fails."""
    start = np.random.default_rng(0).uniform(size=W.shape[0])
    try:
        return float(eigs(W, 1, which=which, v0=start, ncv=40, tol=1e-10, maxiter=300)[0][0].real)
    except ArpackError:
        warn(
            "eigenvalue",
            f"An extreme eigenvalue of the weights was not found, so rho stops at {1 / safe:.4g}, which is safe.",
        )
        return safe
