"""Matrices that are singular, or nearly so, along directions that are known beforehand.

Both classes pin one unknown for each such direction: they add to its diagonal entry, as if tying it to zero with a
spring. The pinned matrix factorises safely, and the effect of the pins is then removed exactly.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from spdekit.common.arrays import Floats, Ints
from spdekit.errors import NotPositiveDefiniteError
from spdekit.linalg import Analysis, Factor
from spdekit.linalg.products import low_rank, multiply


def pivots(N: sp.sparray | Floats) -> Ints:
    """The unknowns to pin: one row for each column of N, chosen to make a well-conditioned square matrix."""
    N = sp.csc_array(N)
    if N.shape[1] == 0:
        return np.empty(0, dtype=np.int64)
    if np.bincount(N.indices).max() == 1:  # no two columns share a row, so each can take its largest entry
        return np.asarray(abs(N).argmax(axis=0), dtype=np.int64).ravel()
    return qr(N.T.toarray(), mode="r", pivoting=True)[1][: N.shape[1]].astype(np.int64)


def _pinned(analysis: Analysis, values: Floats, pins: Ints, threads: int) -> tuple[Factor, Floats]:
    """The factor after doubling the diagonal at the pins, and what was added there."""
    where = analysis.pattern.diagonal[pins]
    stiffness = np.where(values[where] > 0, values[where], 1.0)
    values = values.copy()
    values[where] += stiffness
    return analysis.factorise(values, threads=threads), stiffness


class Pseudoinverse:
    """The Moore-Penrose inverse of a semi-definite M whose null space has the basis N.

    Pinning one unknown for each null direction gives a generalised inverse, and projecting that off N gives M⁺.

    Attributes
    ----------
    logdet : float
        The log of the product of the non-zero eigenvalues.
    """

    def __init__(self, analysis: Analysis, values: Floats, N: sp.sparray | Floats) -> None:
        self._pattern, self._N = analysis.pattern, sp.csr_array(N)
        pins = pivots(N)
        self._factor, stiffness = _pinned(analysis, values, pins, 1)
        gram = (self._N.T @ self._N).toarray()
        self._gram_inverse = np.linalg.inv(gram)
        volume = np.linalg.slogdet(gram)[1] - 2 * np.linalg.slogdet(self._N[pins].toarray())[1]
        self.logdet = self._factor.logdet - np.log(stiffness).sum() + volume

    def _project(self, x: Floats) -> Floats:
        """Remove from x its component in the null space."""
        return x - self._N @ (self._gram_inverse @ (self._N.T @ x))

    def solve(self, b: Floats) -> Floats:
        return self._project(self._factor.solve(self._project(b)))

    def diagonal(self) -> Floats:
        """The diagonal of M⁺ = (I - NDᵀ) M̃⁻¹ (I - DNᵀ), where M̃ is the pinned matrix and D = N(NᵀN)⁻¹."""
        dual = self._N @ self._gram_inverse
        solved = self._factor.solve(dual)
        correction = self._N.multiply(2 * solved - self._N @ (dual.T @ solved)).sum(axis=1)
        return self._factor.inverse()[self._pattern.diagonal] - correction

    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        return self._project(self._factor.sample(rng.standard_normal((self._pattern.n, n))))


class Deflated:
    """The inverse of a positive definite M that is nearly singular along the columns of N.

    In M itself those directions are lost in the rounding of the large entries, so the caller supplies the product MN,
    computed without that rounding. The matrix that is factorised is M̃ = M + ESEᵀ, where E picks out the pins and the
    diagonal S holds what was added there. By Woodbury's identity,

        M⁻¹ = M̃⁻¹ + UUᵀ,  U = M̃⁻¹E K^(-1/2),  K = S⁻¹ - EᵀM̃⁻¹E.

    The difference in K would cancel to rounding error. But with X = M̃⁻¹MN, M̃⁻¹E = (N - X) N[pins]⁻¹S⁻¹, and so
    K = X[pins] N[pins]⁻¹S⁻¹, in which nothing cancels.
    """

    def __init__(self, analysis: Analysis, values: Floats, N: Floats, MN: Floats, pins: Ints, threads: int = 1) -> None:
        self._pattern, self._threads = analysis.pattern, threads
        self._factor, stiffness = _pinned(analysis, values, pins, threads)
        solved = self._factor.solve(MN)  # X
        unpin = np.linalg.inv(N[pins]) / stiffness
        K = solved[pins] @ unpin
        try:
            root = np.linalg.cholesky((K + K.T) / 2)
        except np.linalg.LinAlgError:
            raise NotPositiveDefiniteError("The precision matrix is singular.") from None
        self._N, self._solved, self._mixing = N, solved, unpin @ np.linalg.inv(root).T
        self._U = (N - solved) @ self._mixing
        self.logdet = self._factor.logdet + 2 * np.log(np.diag(root)).sum() + np.log(stiffness).sum()

    def solve(self, b: Floats) -> Floats:
        return self._factor.solve(b) + self._U @ (self._U.T @ b)

    def inverse(self) -> Floats:
        return self._factor.inverse(threads=self._threads) + low_rank(self._pattern, self._U)

    def traces(self, others: Floats, on_null: Floats) -> Floats:
        """tr(M⁻¹B) for the values of each B in `others`. `on_null` has each product BN, as accurate as MN."""
        traces = self._pattern.inner(others, self._factor.inverse(threads=self._threads))
        for k, (B, BN) in enumerate(zip(others, on_null, strict=True)):
            # This stands for (N - X)ᵀB(N - X), with the same trace below, but uses the accurate BN.
            small = (self._N - 2 * self._solved).T @ BN + self._solved.T @ multiply(self._pattern, B, self._solved)
            traces[k] += np.trace(self._mixing.T @ small @ self._mixing)
        return traces

    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        pinned = self._factor.sample(rng.standard_normal((self._pattern.n, n)))
        return pinned + self._U @ rng.standard_normal((self._U.shape[1], n))
