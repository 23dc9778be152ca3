import numpy as np
import pytest
import shapely
from scipy.spatial import Delaunay

from spdekit.errors import InputError
from spdekit.mesh import TriangleMesh, basis_of, make_A, make_index, mesh_1d

POINTS = np.vstack([[[0, 0], [1, 0], [1, 1], [0, 1]], np.random.default_rng(0).uniform(0.05, 0.95, (30, 2))])
MESH = TriangleMesh(POINTS, Delaunay(POINTS).simplices)
LOC = np.random.default_rng(1).random((4, 2))


def test_columns_run_node_then_group_then_replicate():
    index, group, replicate, weights = [3, 0, 0, 2, 1], [0, 2, 1, 1, 0], [1, 0, 1, 0, 0], [1, -2, 0, 4, 0.5]
    A = make_A(MESH, LOC, index=index, group=group, replicate=replicate, weights=weights, n_group=4)
    plain = make_A(MESH, LOC).toarray()
    rows = zip(index, group, replicate, weights, strict=True)
    expected = [w * np.kron(np.eye(2)[r], np.kron(np.eye(4)[g], plain[i])) for i, g, r, w in rows]
    np.testing.assert_array_equal(A.toarray(), expected)
    assert A.nnz == 12
    columns = make_index("f", MESH.n, n_group=4, n_replicate=2)
    assert list(columns) == ["f", "f_group", "f_replicate"]
    np.testing.assert_allclose(A @ columns["f_group"], np.multiply(weights, group))
    np.testing.assert_allclose(A @ columns["f_replicate"], np.multiply(weights, replicate))
    np.testing.assert_allclose(A @ POINTS[columns["f"], 0], LOC[index, 0] * weights)


@pytest.mark.parametrize("times", [[0.3, 9.0, 2.0, 10.0], 4.5])
def test_a_group_mesh_gives_row_by_row_kronecker_products(times):
    line = mesh_1d([0, 2, 5, 10], degree=2, boundary="free")
    A = make_A(MESH, LOC, group=times, group_mesh=line, replicate=1, n_replicate=3)
    pairs = zip(make_A(line, np.broadcast_to(times, 4)).toarray(), make_A(MESH, LOC).toarray(), strict=True)
    np.testing.assert_array_equal(A.toarray(), [np.kron([0, 1, 0], np.kron(t, s)) for t, s in pairs])
    assert A.has_canonical_format
    assert A.indices.dtype == np.int32


def test_outside_rows_raise_or_are_zero():
    loc = np.vstack([LOC, [2, 2]])
    with pytest.raises(InputError, match=r"1 of 5 rows: 4\. Extend"):
        make_A(MESH, loc)
    with pytest.raises(InputError, match="units, CRS"):
        make_A(MESH, 1000 * loc)
    np.testing.assert_allclose(make_A(MESH, loc, outside="zero").sum(axis=1), [1, 1, 1, 1, 0])
    assert make_A(MESH, loc, index=[0, 1]).nnz == 6
    options = {"group": [0, 1, 2, 0.5], "group_mesh": mesh_1d([0, 1])}
    with pytest.raises(InputError, match="outside group_mesh"):
        make_A(MESH, LOC, **options)
    np.testing.assert_allclose(make_A(MESH, LOC, outside="zero", **options).sum(axis=1), [1, 1, 0, 1])
    assert make_A(MESH, np.empty((0, 2))).shape == (0, MESH.n)


def test_polygons_give_exact_area_averages():
    ring = shapely.Point(0.5, 0.5).buffer(0.4) - shapely.Point(0.6, 0.5).buffer(0.2)
    pair = shapely.box(0, 0, 0.3, 0.2) | shapely.box(0.6, 0.7, 1, 1)
    whole = shapely.box(0, 0, 1, 1)
    shapes = [ring, shapely.Point(0.2, 0.9), pair, whole, whole - ring]
    A = make_A(MESH, shapes).toarray()
    np.testing.assert_allclose(A @ POINTS, shapely.get_coordinates(shapely.centroid(shapes)), atol=1e-13)
    np.testing.assert_allclose(A[3], MESH.fem().C.diagonal(), atol=1e-14)
    np.testing.assert_allclose(ring.area * A[0] + (1 - ring.area) * A[4], A[3], atol=1e-14)
    cells = (np.stack(np.meshgrid(np.arange(500), np.arange(500)), axis=-1).reshape(-1, 2) + 0.5) / 500
    np.testing.assert_allclose(A[0], make_A(MESH, cells[shapely.contains_xy(ring, cells)]).mean(axis=0), atol=2e-4)


def test_a_polygon_must_be_valid_and_wholly_inside():
    shapes = [shapely.box(0.5, 0.5, 1.01, 1), shapely.box(0, 0, 0.1, 0.1), shapely.box(5, 5, 6, 6), None]
    A, inside = basis_of(MESH).evaluate(shapes)
    assert inside.tolist() == [False, True, False, False]
    np.testing.assert_allclose(A.sum(axis=1), inside)
    assert A.indices.dtype == np.int32
    assert make_A(MESH, shapes[2], outside="zero").nnz == 0
    with pytest.raises(InputError, match="invalid polygons in rows 0"):
        make_A(MESH, shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"index": [0, 4]}, "index reaches 4"),
        ({"index": [-1]}, "has -1 in rows 0"),
        ({"index": [True] * 4}, "boolean mask"),
        ({"group": [0, 1]}, "A has 4 rows"),
        ({"group": 0.5}, "pass group_mesh"),
        ({"group": list("abab")}, "factorize"),
        ({"group": [1, 2, 1, 2], "n_group": 2}, "count from zero"),
        ({"replicate": [0, 1, np.nan, 1]}, "rows 2"),
        ({"replicate": 10**9}, "above the limit"),
        ({"n_replicate": 2}, "replicate is not given"),
        ({"group_mesh": mesh_1d([0, 1])}, "needs group"),
        ({"group_mesh": mesh_1d([0, 1]), "group": 0, "n_group": 3}, "has 2 basis functions"),
        ({"group_mesh": MESH, "group": 0}, "1D mesh"),
        ({"weights": [1, np.nan, 1, 1]}, "rows 1"),
        ({"outside": "nan"}, "'raise' or 'zero'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        make_A(MESH, LOC, **options)


def test_make_index_needs_positive_counts():
    with pytest.raises(InputError, match="n_group"):
        make_index("f", 3, n_group=0)
