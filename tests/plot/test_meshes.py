import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import spdekit as sk
from spdekit.mesh import TriangleMesh, mesh_1d, mesh_sphere


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("mesh", [TriangleMesh([[0, 0], [1, 0], [0, 1]], [[0, 2, 1]]), mesh_sphere(3)])
def test_a_surface_shows_edges_or_a_field_with_a_colour_bar(ax, mesh):
    assert mesh.plot(ax) is ax
    assert len(ax.figure.axes) == 1
    mesh.plot(ax, np.linspace(2, 5, mesh.n))
    ax.figure.draw_without_rendering()
    assert ax.figure.axes[1].get_ylim() == (2, 5)


def test_the_globe_hides_its_far_side(ax):
    mesh = mesh_sphere(points=[[0, 0]], max_edge=500)
    assert not mesh.plot(ax, centre=(180, 0)).lines
    assert mesh.plot(ax).lines


def test_a_line_shows_each_basis_function_or_their_sum(ax):
    mesh = mesh_1d([0, 1, 3, 4], degree=2, boundary="cyclic")
    assert len(mesh.plot(ax).lines) == mesh.n + 1
    np.testing.assert_allclose(mesh.plot(ax, [7, 7, 7]).lines[-2].get_ydata(), 7)


@pytest.mark.parametrize("build", [lambda: sk.mesh_sphere(2), lambda: sk.mesh_lattice(range(4), range(4))])
def test_a_field_on_a_mesh_has_a_labelled_colour_bar(build):
    mesh = build()
    for values, label in [(np.arange(mesh.n), "value"), (pd.Series(range(mesh.n), name="sd"), "sd")]:
        ax = Figure().subplots()
        assert mesh.plot(ax, values) is ax and ax.get_aspect() == 1
        assert ax.figure.axes[1].get_ylabel() == label
