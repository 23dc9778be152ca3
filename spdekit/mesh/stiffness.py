"""Finite element matrices of a planar mesh for coefficients that depend on direction or on the triangle."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from spdekit.common.arrays import Floats, Ints
from spdekit.mesh.basis import basis_of
from spdekit.mesh.plane import TriangleMesh


def stiffness(
    mesh: TriangleMesh, tensor: Floats, weights: Floats | float = 1.0, triangles: Ints | None = None
) -> sparse.csr_array:
    """The stiffness matrix ∫ w ∇ψᵢ·H∇ψⱼ, for a symmetric 2 × 2 tensor H and a weight w on each triangle.

    Other `triangles` on the same vertices may take the place of the mesh's own.
    """
    triangles = mesh.triangles if triangles is None else triangles
    corners = mesh.vertices[triangles]
    opposite = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    # ∇ψᵢ is the edge opposite corner i, turned by 90° and divided by twice the area. Its sign cancels in the product.
    normals = opposite[..., ::-1] * [-1, 1]
    areas = np.abs((normals[:, 0] * opposite[:, 1]).sum(axis=1)) / 2
    local = (normals @ tensor) @ normals.transpose(0, 2, 1) * (weights / (4 * areas))[:, None, None]
    rows, columns = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    matrix = sparse.csr_array((local.ravel(), (rows, columns)), shape=(mesh.n, mesh.n))
    matrix.eliminate_zeros()
    return matrix


def lumped_mass(mesh: TriangleMesh, weights: Floats) -> Floats:
    """The diagonal of the lumped mass matrix, ∫ w ψᵢ, for a weight w on each triangle."""
    return np.bincount(mesh.triangles.ravel(), np.repeat(weights * basis_of(mesh).areas / 3, 3), mesh.n)
