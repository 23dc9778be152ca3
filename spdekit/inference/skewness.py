"""The skewness of linear combinations of the latent field, to first order in the likelihood's third derivative."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.common.jit import kernel
from spdekit.inference.approximation import Approximation
from spdekit.linalg.conditioning import Conditioned
from spdekit.linalg.products import row_quadratics

MAX_DENSE_ENTRIES = 20_000_000
MAX_NEIGHBOURS = 40


def _crossed(factor: Conditioned, A: sp.csr_array, threads: int) -> Floats:
    """ΣAᵀ: the covariance of every latent value with every observation's η.

    It solves once for each observation or once for each latent value, whichever are fewer, in blocks that fit the
    cache.
    """
    (m, n), width = A.shape, 64
    result = np.empty((n, m))

    def fill(at: int) -> None:
        if m <= n:
            result[:, at : at + width] = factor.solve(A[at : at + width].T.toarray(order="C"))
        else:
            result[at : at + width] = (A @ factor.solve(np.eye(n, min(width, n - at), -at))).T

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, range(0, min(m, n), width)))
    return result


def sparse_members(A: sp.csr_array) -> sp.csr_array:
    """An (n, m) matrix of the observations that rest on each latent value, for the values that have only a few."""
    sparse = np.bincount(A.indices, minlength=A.shape[1]) <= MAX_NEIGHBOURS
    return sp.csr_array((abs(A) @ sp.diags_array(sparse.astype(float))).T)


@kernel(fastmath={"reassoc", "contract"})
def _cubed_sums(indptr: Ints, indices: Ints, data: Floats, crossed: Floats, third: Floats) -> Floats:
    """For each sparse row a, the sum over observations of `third` × (aᵀ `crossed`)³."""
    result, covariances = np.zeros(len(indptr) - 1), np.empty(len(third))
    for row in range(len(result)):
        covariances[:] = 0.0
        for p in range(indptr[row], indptr[row + 1]):
            weight, own = data[p], crossed[indices[p]]
            for i in range(len(third)):
                covariances[i] += weight * own[i]
        total = 0.0
        for i in range(len(third)):
            total += covariances[i] ** 3 * third[i]
        result[row] = total
    return result


class ThirdCumulant:
    """κ₃(aᵀx) = Σᵢ ℓᵢ‴ cov(aᵀx, ηᵢ)³, at the mode of θ.

    The sum runs over all observations while their covariances with the whole field fit in a dense matrix. In larger
    models it runs over the observations that share a sparsely observed latent value with a, which dominate wherever
    skewness is large.
    """

    def __init__(self, gaussian: Approximation, threads: int) -> None:
        A, factor = gaussian.A, gaussian.mode.factor
        self._third = gaussian.mode.derivatives[2]
        (m, n), self._dense = A.shape, None
        if m * n <= MAX_DENSE_ENTRIES and min(m, n) * gaussian.system.analysis.nnz <= 2e9:
            self._dense = _crossed(factor, A, threads)
            return
        self._A, self._pattern, self._covariance = A, gaussian.system.pattern, factor.inverse()[:, None]
        self._variances = self._quadratic(A)[0]
        self._touched = sparse_members(A)

    def _quadratic(self, rows: sp.csr_array) -> tuple[Floats, Bools]:
        variances, lacking = row_quadratics(self._pattern, self._covariance, rows)
        return variances[:, 0], lacking

    def __call__(self, rows: sp.csr_array) -> Floats:
        if self._dense is not None:
            indptr, indices = rows.indptr.astype(np.int64), rows.indices.astype(np.int32)
            return _cubed_sums(indptr, indices, rows.data, self._dense, self._third)
        pieces = [rows[at : at + 20_000] for at in range(0, rows.shape[0], 20_000)]
        return np.concatenate([np.empty(0), *map(self._nearby, pieces)])

    def _nearby(self, rows: sp.csr_array) -> Floats:
        """The sum over nearby observations alone. Each covariance is (var(u + v) - var u - var v) / 2."""
        row, observation = (abs(rows) @ self._touched).tocoo().coords
        total, lacking = self._quadratic(rows[row] + self._A[observation])
        own, unknown = self._quadratic(rows)
        covariances = np.where(lacking | unknown[row], 0.0, (total - own[row] - self._variances[observation]) / 2)
        return np.bincount(row, covariances**3 * self._third[observation], minlength=rows.shape[0])
