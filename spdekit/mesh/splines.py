"""B-splines of degree 1 and 2 on uneven knots, with their end conditions and finite element matrices.

On m intervals there are m + degree plain B-splines, and numbers i to i + degree are non-zero on interval i.
An end condition ties or drops the outermost ones, so a mesh's basis is the plain one times a sparse matrix.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spdekit.common.arrays import Floats, Ints
from spdekit.mesh.fem import FEM, diagonal


@dataclass(frozen=True, eq=False)
class Splines:
    """The basis on increasing knots. If it is cyclic, the last knot is the first one a period later."""

    knots: Floats
    degree: int
    ends: tuple[str, str]

    @property
    def cyclic(self) -> bool:
        return self.ends[0] == "cyclic"

    def ties(self) -> sparse.csr_array:
        """The (m + degree, n) matrix that gives the weights of the plain B-splines from those of the basis."""
        m = len(self.knots) - 1
        rows = np.arange(m + self.degree, dtype=np.int32)
        columns: Ints = rows.copy()
        signs = np.ones(len(rows))
        if self.cyclic:
            columns = (rows - (self.degree - 1)) % m
        for end, outer, inner in zip(self.ends, (0, -1), (1, -2), strict=True):
            # With the knots mirrored at an end, the outer two quadratics have equal values and opposite slopes there.
            # So equal weights give zero slope, and opposite weights zero value. Of degree 1, only the outer spline is
            # non-zero at the end, and a sign of 0 drops it.
            if end == "dirichlet" or (end == "neumann" and self.degree == 2):
                columns[outer] = columns[inner]
                signs[outer] = 1 if end == "neumann" else 1 - self.degree
        kept = signs != 0
        used, columns = np.unique(columns[kept], return_inverse=True)
        return sparse.csr_array((signs[kept], (rows[kept], columns.astype(np.int32))), shape=(len(rows), len(used)))

    def widths(self) -> Floats:
        """The lengths of the intervals, with one more beyond each end."""
        return np.pad(np.diff(self.knots), 1, mode="wrap" if self.cyclic else "edge")

    def centres(self) -> Floats:
        """A location for each basis function: its Greville point.

        Away from an end with a condition, these locations are the weights that reproduce f(x) = x.
        """
        centres = self.knots
        if self.degree == 2:
            centres = np.append(self.knots[0] - self.widths()[0] / 2, self.knots + self.widths()[1:] / 2)
        if self.cyclic:
            return centres[self.degree - 1 : -1]
        first, last = (end == "dirichlet" or (end == "neumann" and self.degree == 2) for end in self.ends)
        return centres[int(first) : len(centres) - last]

    def evaluate(self, interval: Ints, u: Floats, derivative: int = 0) -> sparse.csr_array:
        """The basis, or a derivative of it, at the fraction u of the way along each of the given intervals."""
        widths = self.widths()
        before, h, after = widths[interval], widths[interval + 1], widths[interval + 2]
        one = np.ones_like(u)
        if self.degree == 1:
            values = [1 - u, u] if derivative == 0 else [-one / h, one / h]
        else:
            # Of the three quadratics on an interval, the first falls to zero and the last rises from it. The middle one
            # makes their sum 1.
            if derivative == 0:
                falling, rising = (1 - u) ** 2, u**2
            elif derivative == 1:
                falling, rising = 2 * (u - 1) / h, 2 * u / h
            else:
                falling = rising = 2 * one / h**2
            falling, rising = falling * (h / (before + h)), rising * (h / (h + after))
            values = [falling, (derivative == 0) - falling - rising, rising]
        count = self.degree + 1
        columns = (interval[:, None] + np.arange(count)).astype(np.int32).ravel()
        starts = np.arange(0, len(columns) + 1, count, dtype=np.int32)
        shape = len(u), len(self.knots) - 1 + self.degree
        return sparse.csr_array((np.column_stack(values).ravel(), columns, starts), shape=shape) @ self.ties()

    def at_gauss_points(self, derivative: int) -> tuple[sparse.csr_array, Floats]:
        """The basis at three points in each interval, and weights that integrate products of quadratics exactly."""
        nodes, weights = np.polynomial.legendre.leggauss(3)
        m = len(self.knots) - 1
        values = self.evaluate(np.repeat(np.arange(m), 3), np.tile((nodes + 1) / 2, m), derivative)
        return values, np.outer(np.diff(self.knots), weights / 2).ravel()

    def integrals(self) -> Floats:
        """∫ψ_j."""
        values, weights = self.at_gauss_points(0)
        return values.T @ weights

    def fem(self) -> FEM:
        C1, G1 = self._gram(0), self._gram(1)
        if self.degree == 2:
            return FEM(C1, C1, G1, self._gram(2))
        # At a free end, the boundary term of the integration by parts cancels the whole row.
        kept = np.ones(G1.shape[0])
        for end, row in zip(self.ends, (0, -1), strict=True):
            if end == "free":
                kept[row] = 0
        return FEM(diagonal(self.integrals()), C1, diagonal(kept) @ G1)

    def _gram(self, derivative: int) -> sparse.csr_array:
        """The matrix of ∫ψ_i ψ_j, or of the same for a derivative. As a product HᵀH it is exactly symmetric."""
        values, weights = self.at_gauss_points(derivative)
        half = diagonal(np.sqrt(weights)) @ values
        return half.T.tocsr() @ half
