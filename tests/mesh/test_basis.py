"""What the other packages ask of a mesh, against answers from plain geometry."""

import pickle
from itertools import product

import numpy as np
import pytest

from spdekit.mesh import SphereMesh, basis_of, make_A, mesh_1d, mesh_lattice, mesh_sphere


def test_lengths_on_a_line():
    basis = basis_of(mesh_1d([0, 2, 4, 6]))
    np.testing.assert_allclose(basis.points, [[0], [2], [4], [6]])
    np.testing.assert_allclose(basis.spacing, 2)
    np.testing.assert_allclose(basis.boundary_distance(np.array([[1.0], [5.5]])), [1, 0.5])
    assert basis_of(mesh_1d([0, 2, 4, 6], boundary="cyclic")).boundary_distance(basis.points) is None


def test_lengths_on_the_plane():
    basis = basis_of(mesh_lattice([0, 3, 6], [0, 4, 8]))  # every triangle has sides of 3, 4 and 5
    np.testing.assert_allclose(basis.spacing, 4)
    np.testing.assert_allclose(basis.boundary_distance(np.array([[1.0, 4], [3, 7.5]])), [1, 0.5])
    assert basis.contains(np.array([[1.0, 4], [7, 4]])).tolist() == [True, False]


def test_lengths_on_the_sphere():
    octahedron = 2 * np.vstack([np.eye(3), -np.eye(3)])  # each edge is a quarter of a great circle of radius 2
    basis = basis_of(SphereMesh(octahedron, list(product((0, 3), (1, 4), (2, 5)))))
    np.testing.assert_allclose(basis.spacing, np.pi)
    np.testing.assert_allclose(basis.onto_space(basis.points / 3), basis.points, atol=1e-12)
    np.testing.assert_allclose(basis.distance(np.array([2 * np.sqrt(2), 4])), [np.pi, 2 * np.pi])
    assert basis.boundary_distance(basis.points) is None


@pytest.mark.parametrize("mesh", [mesh_1d(range(9)), mesh_lattice([0, 1, 2], [0, 1]), mesh_sphere(1)])
def test_caches_are_kept_but_not_pickled(mesh):
    before = len(pickle.dumps(mesh))
    make_A(mesh, basis_of(mesh).nodes)
    assert mesh.fem() is mesh.fem()
    assert len(pickle.dumps(mesh)) == before
