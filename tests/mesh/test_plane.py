import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.sparse.linalg import eigsh
from scipy.spatial import Delaunay
from scipy.spatial.distance import pdist

from spdekit.errors import InputError
from spdekit.mesh import TriangleMesh, as_points, basis_of, make_A

SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])


def lattice(k):
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, k + 1)] * 2), axis=-1).reshape(-1, 2)
    return points, Delaunay(points).simplices


def scattered(n=300, seed=0):
    points = np.vstack([SQUARE, np.random.default_rng(seed).uniform(0.01, 0.99, (n, 2))])
    return points, Delaunay(points).simplices


def holed():
    """A square with a square hole, and an island in the hole."""
    points, triangles = lattice(10)
    distance = np.abs(points[triangles].mean(axis=1) - 0.5).max(axis=1)
    used, triangles = np.unique(triangles[(distance > 0.3) | (distance < 0.1)], return_inverse=True)
    return TriangleMesh(points[used], triangles.reshape(-1, 3))


def test_one_triangle_has_the_textbook_matrices():
    fem = TriangleMesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]).fem()
    G1 = np.array([[2, -1, -1], [-1, 1, 0], [-1, 0, 1]]) / 2
    np.testing.assert_allclose(fem.C.toarray(), np.eye(3) / 6)
    np.testing.assert_allclose(fem.C1.toarray(), (1 + np.eye(3)) / 24)
    np.testing.assert_allclose(fem.G1.toarray(), G1)
    np.testing.assert_allclose(fem.G2.toarray(), 6 * G1 @ G1)


def test_matrices_integrate_linear_functions_in_any_orientation():
    points, triangles = scattered()
    triangles[::2] = triangles[::2, ::-1]
    mesh = TriangleMesh(points, triangles)
    fem, f = mesh.fem(), points @ [2, 3]
    assert basis_of(mesh).integrals @ f == pytest.approx(2.5)
    assert f @ fem.C1 @ f == pytest.approx(4 / 3 + 3 + 3)
    assert f @ fem.G1 @ f == pytest.approx(13)
    assert (fem.G1 != fem.G1.T).nnz == (fem.G2 != fem.G2.T).nnz == 0
    np.testing.assert_array_equal(mesh.triangles, triangles)


def test_the_first_neumann_eigenvalue_converges_quadratically():
    errors = []
    for k in (10, 20):
        fem = TriangleMesh(*lattice(k)).fem()
        errors.append(np.sort(eigsh(fem.G1, 3, fem.C1, sigma=-1)[0])[1] - np.pi**2)
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (1e6, 0), (1, (5e5, 6e6)), (1e3, -1e10)])
def test_vertices_edges_and_boundary_are_inside_at_any_offset(scale, shift):
    points, triangles = scattered()
    points = points @ [[0.8, 0.6], [-0.6, 0.8]] * scale + shift
    mesh = TriangleMesh(points, triangles)
    np.testing.assert_array_equal(make_A(mesh, points).toarray(), np.eye(mesh.n))
    tails, heads = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    u = np.random.default_rng(1).uniform(0.1, 0.9, len(tails))
    A = make_A(mesh, points[tails] + u[:, None] * (points[heads] - points[tails]))
    assert A.nnz == 2 * len(u)
    np.testing.assert_allclose(A[np.arange(len(u)), heads], u, atol=1e-5)


@pytest.mark.parametrize("kind", ["graded", "fan", "slivers"])
def test_location_recovers_barycentric_weights_on_awkward_meshes(kind):
    rng = np.random.default_rng(2)
    angle = np.linspace(0, 2 * np.pi, 3000, endpoint=False)
    circle = np.column_stack([np.cos(angle), np.sin(angle)])
    if kind == "fan":
        points = np.vstack([circle, [0, 0]])
    elif kind == "graded":
        points = circle * 10 ** rng.uniform(-4, 0, (3000, 1))
    else:
        points = np.repeat(np.column_stack([angle, -angle])[:1000], 2, axis=0) + np.tile([[0, 0], [9, 9]], (1000, 1))
    triangles = Delaunay(points).simplices
    if kind == "slivers":
        triangles = np.arange(1998)[:, None] + np.arange(3)
    mesh, weights = TriangleMesh(points, triangles), rng.dirichlet([2, 2, 2], len(triangles))
    A = make_A(mesh, np.einsum("tc,tcd->td", weights, points[triangles]))
    np.testing.assert_allclose(A[np.arange(len(triangles))[:, None], triangles].toarray(), weights, atol=1e-9)
    assert len(basis_of(mesh).locator.index.items) < 200 * len(triangles)


def test_holes_and_missing_points_give_empty_rows():
    mesh = holed()
    points = np.random.default_rng(3).uniform(-0.2, 1.2, (3000, 2))
    points[:4] = [[np.nan, 0.1], [0.1, np.inf], [1e300, -1e300], [1 + 1e-8, 0.5]]
    distance = np.abs(points - 0.5).max(axis=1)
    A, inside = basis_of(mesh).evaluate(points)
    np.testing.assert_array_equal(inside, (distance < 0.1) | ((distance > 0.3) & (distance < 0.5)))
    np.testing.assert_allclose(A.sum(axis=1), inside)
    assert A.indices.dtype == np.int32
    assert A.has_canonical_format


def test_domain_and_null_space_follow_the_components():
    mesh = holed()
    assert mesh.domain.area == pytest.approx(1 - 0.36 + 0.04)
    null = basis_of(mesh).null_space(1)
    assert sorted(null.sum(axis=0)) == [9, mesh.n - 9]
    assert abs(mesh.fem().G1 @ null).max() < 1e-12


@pytest.mark.parametrize("seed", range(5))
def test_the_diameter_is_the_greatest_distance(seed):
    points = np.random.default_rng(seed).normal(size=(4 + 20 * seed, 2)) * [1, 1 + seed % 2]
    assert basis_of(TriangleMesh(points, Delaunay(points).simplices)).diameter == pytest.approx(pdist(points).max())


def test_quality_describes_each_triangle():
    quality = TriangleMesh(SQUARE, HALVES, domain=shapely.box(0.5, 0, 1, 1)).quality()
    np.testing.assert_allclose(quality.iloc[0, :5].astype(float), [0.5, 1, np.sqrt(2), 45, 90])
    assert quality["inner"].tolist() == [True, False]


def test_a_raster_covers_the_domain_only():
    points, triangles = scattered()
    mesh = TriangleMesh(points, triangles, domain=shapely.Polygon([(0.1, 0.1), (0.9, 0.1), (0.1, 0.9)]))
    raster = mesh.raster(points @ [1, 10], shape=(5, 8))
    expected = (raster.x + 10 * raster.y).where(raster.x + raster.y < 1).transpose("y", "x")
    assert raster.shape == (5, 8)
    np.testing.assert_allclose(raster, expected)
    with pytest.raises(InputError, match="needs a mesh with a CRS"):
        mesh.raster(points[:, 0], projection="EPSG:4326")
    with pytest.raises(InputError, match=r"shape \(3,\)"):
        mesh.raster([1, 2, 3])


def test_other_reference_systems_are_transformed():
    geopandas = pytest.importorskip("geopandas")
    points, triangles = scattered()
    points = points * 1e4 + [5e5, 6e6]
    mesh = TriangleMesh(points, triangles, crs="EPSG:32632")
    sites = geopandas.GeoSeries.from_xy(*points.T, crs=32632).to_crs(4326)
    for A in (
        make_A(mesh, sites),
        make_A(mesh, sites.to_frame()),
        basis_of(mesh).evaluate(sites.get_coordinates(), crs=4326)[0],
    ):
        np.testing.assert_allclose(A @ points, points, atol=1e-6, rtol=0)
    raster = mesh.raster(sites.y, projection=4326, shape=(9, 9))
    assert raster.count() > 70
    assert abs(raster - raster.y).max() < 1e-4
    area = geopandas.GeoSeries([shapely.box(5.01e5, 6.002e6, 5.03e5, 6.008e6)], crs=32632).to_crs(4326)
    np.testing.assert_allclose(make_A(mesh, area) @ points, [[5.02e5, 6.005e6]], rtol=1e-10)


def test_a_mesh_is_immutable_also_after_copying():
    points, triangles = scattered()
    mesh = TriangleMesh(points, triangles, crs=28992)
    A, G2 = make_A(mesh, [[0.3, 0.4]]), mesh.fem().G2
    points[:] = 0
    for twin in (mesh, copy.deepcopy(mesh), pickle.loads(pickle.dumps(mesh))):
        assert (make_A(twin, [[0.3, 0.4]]) != A).nnz == (twin.fem().G2 != G2).nnz == 0
        assert repr(twin).startswith("TriangleMesh(304 vertices")
        for array in (twin.vertices, twin.triangles, copy.deepcopy(twin.fem()).G1.data):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 1
        with pytest.raises(AttributeError, match="immutable"):
            twin.crs = None


@pytest.mark.parametrize(
    ("vertices", "triangles", "message"),
    [
        (SQUARE, HALVES + 1, "subtract 1"),
        (SQUARE, HALVES - 1, "outside 0 to 3 in rows 0, 1"),
        (SQUARE, HALVES.T, "Transpose"),
        (SQUARE, HALVES / 2, "whole numbers"),
        (SQUARE, HALVES[:1], "rows 3 belong to no triangle"),
        (SQUARE, [*HALVES, [2, 1, 0]], "overlap in rows 0, 2"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "overlap"),
        (SQUARE, [*HALVES, [1, 1, 3]], "no area in rows 2"),
        (SQUARE[HALVES.ravel()], [[0, 1, 2], [3, 4, 5]], r"coincide in rows \(0, 3\)"),
        (SQUARE.T, HALVES, r"shape \(2, 4\).*Transpose"),
        ([[0, 0], [1, np.nan], [1, 1], [0, 1]], HALVES, "coordinate in rows 1"),
    ],
)
def test_a_broken_mesh_is_refused(vertices, triangles, message):
    with pytest.raises(InputError, match=message):
        TriangleMesh(vertices, triangles)


def test_points_come_in_many_forms():
    shapes = [shapely.Point(x, y, 0) for x, y in SQUARE]
    table = pd.DataFrame(SQUARE).astype("Int64")
    for form in (SQUARE.tolist(), table, shapes, pd.Series(shapes), shapely.MultiPoint(SQUARE)):
        np.testing.assert_array_equal(as_points(form), SQUARE)
    table.iloc[3, 0] = pd.NA
    for form in (table, [*shapes[:3], None], [*shapes[:3], shapely.Point()], np.ma.masked_invalid(table.astype(float))):
        assert np.isnan(as_points(form, allow_nan=True)[3, 0])
        with pytest.raises(InputError, match="rows 3"):
            as_points(form)
    with pytest.raises(InputError, match="LineString"):
        as_points([shapely.LineString(SQUARE)])
    with pytest.raises(InputError, match="numeric"):
        as_points([["a", "b"]])
