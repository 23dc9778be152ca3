"""Finite element matrices, and their assembly on triangles."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spdekit.common.arrays import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False)
class FEM:
    """The matrices from which SPDE precisions are built: for α = 2, Q = τ²(κ⁴C + κ²(G1 + G1ᵀ) + G2).

    All are read-only CSR arrays of shape (n, n).

    Attributes
    ----------
    C
        The mass matrix that Q uses: diag(∫ψ_i) for linear elements, and `C1` for quadratic splines.
    C1
        The consistent mass matrix ∫ψ_i ψ_j.
    G1
        The stiffness matrix ∫∇ψ_i·∇ψ_j. Its row is zero at a free end of a 1D mesh of degree 1.
    G2
        G1ᵀ C⁻¹ G1 for linear elements, and ∫ψ_i″ψ_j″ for quadratic splines.
    """

    C: sparse.csr_array
    C1: sparse.csr_array
    G1: sparse.csr_array
    _curvature: sparse.csr_array | None = None

    def __post_init__(self) -> None:
        for matrix in (self.C, self.C1, self.G1, self._curvature):
            if matrix is not None:
                _lock(matrix)

    @cached_property
    def G2(self) -> sparse.csr_array:
        if self._curvature is not None:
            return self._curvature
        half = self.G1.copy()
        half.data /= np.repeat(np.sqrt(self.C.diagonal()), np.diff(half.indptr))  # so that G2 is exactly symmetric
        return _lock(half.T.tocsr() @ half)

    def __reduce__(self) -> tuple[object, ...]:
        return FEM, (self.C, self.C1, self.G1, self._curvature)

    def __repr__(self) -> str:
        return f"FEM(C, C1, G1, G2: sparse, shape {self.C.shape})"


def _lock(matrix: sparse.csr_array) -> sparse.csr_array:
    """Make a cached matrix read-only, in the canonical form that SciPy never rewrites in place."""
    matrix.sum_duplicates()
    for array in (matrix.data, matrix.indices, matrix.indptr):
        array.flags.writeable = False
    return matrix


def diagonal(values: Floats) -> sparse.csr_array:
    """A diagonal CSR array with 32-bit indices."""
    steps = np.arange(len(values) + 1, dtype=np.int32)
    return sparse.csr_array((np.array(values), steps[:-1].copy(), steps), shape=(len(values), len(values)))


def assemble_triangles(vertices: Floats, triangles: Ints, mass_areas: Floats, flat_areas: Floats) -> FEM:
    """The matrices of linear elements on triangles in two or three dimensions.

    With e_i the edge opposite corner i, a triangle adds area (1 + δ_ij)/12 to C1 and e_i·e_j/(4 area) to G1.
    On the sphere the first area is the curved one and the second the flat one.
    """
    n = len(vertices)
    a, b, c = triangles.T
    ab, bc, ca = (vertices.take(head, axis=0) - vertices.take(tail, axis=0) for tail, head in ((a, b), (b, c), (c, a)))
    tails, heads, nodes = np.concatenate([a, b, c]), np.concatenate([b, c, a]), np.arange(n, dtype=np.int32)
    products = [np.einsum("ij,ij->i", u, v) / (4 * flat_areas) for u, v in ((bc, ca), (ca, ab), (ab, bc))]
    stiffness, mass = np.concatenate(products), np.tile(mass_areas, 3)
    lumped = np.bincount(tails, mass, n) / 3
    # The diagonal of G1 makes each row sum to zero, because a constant has no gradient.
    own_stiffness = -np.bincount(tails, stiffness, n) - np.bincount(heads, stiffness, n)
    # The two matrices share a pattern, so one sort assembles both, as real and imaginary parts.
    pair = mass / 12 + 1j * stiffness
    entries = np.concatenate([pair, pair, lumped / 2 + 1j * own_stiffness])
    places = np.concatenate([tails, heads, nodes]), np.concatenate([heads, tails, nodes])
    both = sparse.csr_array((entries, places), shape=(n, n))
    C1 = sparse.csr_array((both.data.real.copy(), both.indices.copy(), both.indptr.copy()), shape=(n, n))
    G1 = sparse.csr_array((both.data.imag.copy(), both.indices.copy(), both.indptr.copy()), shape=(n, n))
    G1.eliminate_zeros()
    return FEM(diagonal(lumped), C1, G1)
