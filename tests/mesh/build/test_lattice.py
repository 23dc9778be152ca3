import numpy as np
import pytest
import shapely
from mesh_checks import areas, assert_valid, outline, smallest_angle

from spdekit.errors import InputError
from spdekit.mesh import mesh_lattice

UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.01, 1, 14))


@pytest.mark.parametrize("offset", [None, 0.01, 3, -2])
@pytest.mark.parametrize(
    ("x", "y"), [(np.arange(9), np.arange(6)[::-1]), (UNEVEN[::-1], UNEVEN[:5] ** 2), ([0, 1], [0, 40])]
)
def test_grid_points_come_first_with_x_fastest(x, y, offset):
    mesh = mesh_lattice(x, y, offset=offset)
    grid = [[a, b] for b in y for a in x]
    np.testing.assert_array_equal(mesh.vertices[: len(grid)], grid)
    assert_valid(mesh, grid)
    box = shapely.box(min(x), min(y), max(x), max(y))
    assert mesh.domain.equals(box)
    whole = outline(mesh)
    assert areas(mesh).sum() == pytest.approx(shapely.Polygon(whole.exterior).area)
    width = 0 if offset is None else offset if offset > 0 else -offset * np.hypot(np.ptp(x), np.ptp(y))
    assert 0.99 * width <= whole.exterior.distance(box) <= 1.1 * width


def test_the_extension_is_graded_and_small():
    mesh = mesh_lattice(np.arange(150), np.arange(100), offset=-0.3, crs="EPSG:28992")
    assert mesh.n < 1.12 * 150 * 100
    assert smallest_angle(mesh) > 20
    assert mesh.crs.to_epsg() == 28992


def test_units_do_not_matter():
    plain = mesh_lattice(np.arange(20), np.arange(10), offset=6)
    moved = mesh_lattice(np.arange(20) * 0.1 + 5e5, np.arange(10) * 0.1 + 6e6, offset=0.6)
    np.testing.assert_array_equal(moved.triangles, plain.triangles)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": [1]}, "at least two"),
        ({"x": np.ones((2, 2))}, "one axis"),
        ({"x": ["a", "b"]}, "numeric"),
        ({"y": [0, np.nan, 2]}, "y is missing .* 1"),
        ({"x": [0, 2, 2, 1, 3]}, "positions 2, 3"),
        ({"x": np.arange(1e5), "y": np.arange(1e5)}, "10,000,000,000 vertices"),
        ({"offset": (1, 2)}, "finite number"),
        ({"offset": 1e9}, "out of scale"),
        ({"crs": 4326}, "mesh_sphere"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        mesh_lattice(**{"x": [0, 1, 2], "y": [0, 1]} | options)
