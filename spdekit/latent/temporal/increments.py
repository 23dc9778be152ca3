"""A random walk as sums of independent increments.

The structure matrix of a second-order walk on n knots has a condition number near n⁴, so factorising it loses most of
the digits. Its variances, solves, draws and determinant all follow from running sums instead, which lose none.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats


def _before(a: Floats) -> Floats:
    """For each row, the sum of the rows before it."""
    return np.concatenate([np.zeros_like(a[:1]), np.cumsum(a[:-1], axis=0)])


def _after(a: Floats) -> Floats:
    """For each row, the sum of the rows after it."""
    return _before(a[::-1])[::-1]


class Increments:
    """The walk of order 1 or 2 with the structure R = Dᵀ diag(1/w) D, whose increments u = Dx have the variances w.

    For order 1 they are the changes of level, and w is the gap. For order 2 they are the changes of slope at the
    knots, and w is the mean of the two gaps (Lindgren and Rue 2008). Then x = (G - UVᵀ)u, where G sums once or twice,
    and the few columns of U and V close a circle and remove the directions along which R is flat.

    Parameters
    ----------
    gaps : (n - 1,), or (n,) on a circle

    Attributes
    ----------
    null : (n, r)
        An orthonormal basis of R's null space.
    """

    def __init__(self, gaps: Floats, order: int, cyclic: bool) -> None:
        self._order, self._cyclic = order, cyclic
        self._gaps = gaps if cyclic else np.append(gaps, 0.0)
        self.n = n = len(self._gaps)
        self._w = self._gaps if order == 1 else (self._gaps + np.roll(self._gaps, 1)) / 2
        if order == 2 and not cyclic:
            self._w[[0, -1]] = 0
        self._U = self._V = np.empty((n, 0))
        t, ones = _before(self._gaps)[:, None], np.ones((n, 1))
        self._centred = t - t.mean()
        self.null = ones / np.sqrt(n)
        if cyclic:
            if order == 2:  # the first slope is the one that brings the walk back to its first level
                self._subtract(t, 1 - t / gaps.sum())
            self._subtract(self._walk(self._w[:, None]) / self._w.sum(), ones)  # the increments sum to zero
        elif order == 2:
            self.null = np.hstack([self.null, self._centred / np.linalg.norm(self._centred)])
        self._subtract(self.null, self._walk_transposed(self.null))

    def structure(self) -> sp.csc_array:
        """The structure matrix R."""
        step = sp.eye_array(self.n, k=1) + sp.eye_array(self.n, k=1 - self.n) - sp.eye_array(self.n)
        D = step if self._order == 1 else step.T @ sp.diags_array(_reciprocal(self._gaps)) @ step
        R = sp.csc_array(D.T @ sp.diags_array(_reciprocal(self._w)) @ D)
        R.eliminate_zeros()
        return R

    def logdet(self) -> float:
        """The log of the product of R's non-zero eigenvalues."""
        first = np.log(self.n) - np.log(self._gaps[self._gaps > 0]).sum()
        first += np.log(self._gaps.sum()) if self._cyclic else 0.0
        if self._order == 1:
            return first
        spread = self._w.sum() if self._cyclic else (self._centred**2).sum()
        return 2 * first + np.log(spread / self.n) - np.log(self._w[self._w > 0]).sum()

    def generalised_variance(self) -> float:
        """The geometric mean of the diagonal of R⁺."""
        w, gaps = self._w[:, None], self._gaps[:, None]
        if self._order == 1:
            variances = _before(w)
        else:
            of_slope = np.cumsum(w, axis=0)
            variances = _before(2 * gaps * _before(gaps * of_slope) + gaps**2 * of_slope)
        weighted = w * self._V
        correction = self._U * (2 * self._sums(weighted) - self._U @ (self._V.T @ weighted))
        return float(np.exp(np.log(variances[:, 0] - correction.sum(axis=1)).mean()))

    def solve(self, b: Floats) -> Floats:
        """R⁺b, for b of shape (n, k)."""
        return self._walk(self._w[:, None] * self._walk_transposed(b))

    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        """n draws from N(0, R⁺), in columns."""
        return self._walk(np.sqrt(self._w)[:, None] * rng.standard_normal((self.n, n)))

    def _subtract(self, U: Floats, V: Floats) -> None:
        """Add columns to U and V, which takes a further UVᵀ from the map of increments to values."""
        self._U, self._V = np.hstack([self._U, U]), np.hstack([self._V, V])

    def _sums(self, u: Floats) -> Floats:
        """Gu: the walk with the increments u that starts from zero."""
        return _before(u if self._order == 1 else self._gaps[:, None] * np.cumsum(u, axis=0))

    def _walk(self, u: Floats) -> Floats:
        """(G - UVᵀ)u: the values that the increments u give."""
        return self._sums(u) - self._U @ (self._V.T @ u)

    def _walk_transposed(self, b: Floats) -> Floats:
        """(G - UVᵀ)ᵀb."""
        sums = _after(b)
        if self._order == 2:
            sums = np.cumsum((self._gaps[:, None] * sums)[::-1], axis=0)[::-1]
        return sums - self._V @ (self._U.T @ b)


def _reciprocal(a: Floats) -> Floats:
    """1 / a, and 0 where a is 0. A zero marks a gap or an increment that only a circle would have."""
    return np.divide(1, a, out=np.zeros_like(a), where=a > 0)
