import pickle

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from scipy.sparse.linalg import eigsh
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist, pdist

from spdekit.errors import InputError
from spdekit.mesh import SphereMesh, basis_of, make_A, mesh_sphere

GLOBE = mesh_sphere(16, radius=1)
FIJI = np.random.default_rng(0).normal([180, -17], 2, (80, 2))


def vectors(lonlat):
    lon, lat = np.radians(lonlat).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


@pytest.mark.parametrize("k", [1, 2, 7])
def test_the_icosahedron_is_closed_with_vertices_on_circles_of_latitude(k):
    mesh = mesh_sphere(k)
    assert (mesh.n, len(mesh.triangles), mesh.radius) == (10 * k**2 + 2, 20 * k**2, 6371)
    assert len(np.unique(basis_of(mesh).nodes[:, 1].round(9))) == 3 * k + 1
    assert mesh.fem().C.sum() == pytest.approx(4 * np.pi * 6371**2)
    assert mesh.quality().min_angle.min() > 39
    np.testing.assert_array_equal(make_A(mesh, basis_of(mesh).nodes).toarray(), np.eye(mesh.n))
    np.testing.assert_array_equal(make_A(mesh, mesh.vertices).toarray(), np.eye(mesh.n))


def test_max_edge_alone_picks_the_coarsest_icosahedron():
    longest = mesh_sphere(20).quality().max_edge.max()
    assert mesh_sphere(max_edge=longest * 1.001).n == 4002
    assert mesh_sphere(max_edge=longest * 0.999).n == 4412


def test_eigenvalues_are_those_of_spherical_harmonics():
    fem = SphereMesh(2 * GLOBE.vertices, GLOBE.triangles).fem()
    values = np.sort(eigsh(fem.G1, 9, fem.C, sigma=-1)[0])
    np.testing.assert_allclose(values, np.repeat([0, 2, 6], [1, 3, 5]) / 4, rtol=0.01, atol=1e-10)


@pytest.mark.parametrize("corners", [4, 6, 500])
def test_weights_point_along_the_ray_even_in_huge_triangles(corners):
    rng = np.random.default_rng(1)
    vertices = {4: [[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], 6: np.vstack([np.eye(3), -np.eye(3)])}
    vertices = np.array(vertices.get(corners, rng.normal(size=(corners, 3))), dtype=float)
    vertices /= np.linalg.norm(vertices, axis=1, keepdims=True)
    mesh = SphereMesh(vertices, ConvexHull(vertices).simplices)
    lonlat = np.vstack(
        [rng.uniform([-180, -90], [360, 90], (2000, 2)), np.mgrid[-180:181:45, -90:91:45].reshape(2, -1).T]
    )
    A = make_A(mesh, lonlat)
    rays = A @ vertices
    assert A.data.min() > 0
    np.testing.assert_allclose(rays / np.linalg.norm(rays, axis=1, keepdims=True), vectors(lonlat), atol=1e-12)
    assert basis_of(mesh).integrals.sum() == pytest.approx(4 * np.pi)


def test_there_is_no_seam():
    A = make_A(GLOBE, [[180.5, 10], [-179.5, 10], [0, 90], [123, 90], [360, -5], [0, -5]]).toarray()
    np.testing.assert_allclose(A[::2], A[1::2], atol=1e-12)


@pytest.mark.parametrize("points", [FIJI, FIJI * [40, 1] % [360, 4] + [0, 86], FIJI[:1], FIJI / 1e4])
def test_a_regional_mesh_holds_its_points_with_good_triangles(points):
    edge = max(6371 * pdist(vectors(points)).max(initial=0) / 10, 0.01)
    mesh = mesh_sphere(points=points, max_edge=edge, offset=3 * edge)
    quality = mesh.quality()
    assert quality.max_edge.max() <= edge
    assert quality.min_angle.min() >= 25
    assert mesh.n < 1000
    np.testing.assert_allclose(make_A(mesh, points).sum(axis=1), 1)
    assert not basis_of(mesh).evaluate(-vectors(points))[1].any()
    assert cdist(vectors(points) * 6371, mesh.vertices[basis_of(mesh).boundary_edges[:, 0]]).min() > 2.99 * edge
    assert basis_of(mesh).diameter == pytest.approx(2 * 6371 * np.arcsin(pdist(mesh.vertices).max() / 2 / 6371))


def test_a_global_mesh_is_fine_near_its_points():
    mesh = pickle.loads(pickle.dumps(mesh_sphere(points=FIJI, max_edge=(80, 2500), offset=400, cutoff=0)))
    quality = mesh.quality()
    near = cdist(mesh.vertices, 6371 * vectors(FIJI)).min(axis=1) < 399
    assert quality.max_edge[near[mesh.triangles].any(axis=1)].max() <= 80
    assert 1500 < quality.max_edge.max() <= 2500
    assert quality.min_angle.min() >= 25
    assert quality.area.sum() == pytest.approx(4 * np.pi * 6371**2)
    assert make_A(mesh, FIJI).nnz == len(FIJI)


def test_points_all_over_the_globe_get_the_whole_sphere():
    mesh = mesh_sphere(points=np.repeat(basis_of(GLOBE).nodes[::40], 2, axis=0), max_edge=0.3, radius=1)
    assert basis_of(mesh).integrals.sum() == pytest.approx(4 * np.pi)
    assert mesh.quality().max_edge.max() <= 0.3


@pytest.mark.parametrize(("projection", "share"), [(None, 1), ("mollweide", np.pi / 4), (3413, 1), ("EPSG:3857", 1)])
def test_rasters_show_the_field_in_any_projection(projection, share):
    raster = GLOBE.raster(GLOBE.vertices @ [1, 2, 3], projection=projection, shape=(50, 80))
    x, y = np.meshgrid(raster.x, raster.y)
    known = raster.notnull().to_numpy()
    lonlat = pyproj.Transformer.from_crs(raster.spatial_ref.crs_wkt, 4326, always_xy=True).transform(x[known], y[known])
    assert known.mean() == pytest.approx(share, abs=0.01)
    np.testing.assert_allclose(raster.to_numpy()[known], vectors(np.column_stack(lonlat)) @ [1, 2, 3], atol=0.01)


def test_regional_rasters_span_the_dateline_or_the_pole():
    mesh = mesh_sphere(points=FIJI)
    raster = mesh.raster(np.ones(mesh.n), shape=(40, 40))
    assert 165 < raster.x.min() < 175 < 185 < raster.x.max() < 195
    assert raster.notnull().mean() == pytest.approx(np.pi / 4, abs=0.02)
    assert basis_of(mesh_sphere(points=[[10, 89]], max_edge=200)).lonlat_bounds()[::3] == (-180, 90)


def test_polygons_give_area_averages():
    boxes = np.array([[170, -10, 200, 25], [-180, 60, 180, 90], [3, 40, 3.2, 40.1], [-180, -90, 180, 90]])
    A = make_A(GLOBE, shapely.box(*boxes.T))
    for row, (west, south, east, north) in zip(A.toarray()[:3], boxes, strict=False):
        steps = (np.arange(400) + 0.5) / 400
        lat = np.degrees(np.arcsin(np.interp(steps, [0, 1], np.sin(np.radians([south, north])))))
        cells = np.stack(np.meshgrid(west + steps * (east - west), lat), axis=-1).reshape(-1, 2)
        assert np.abs(row - make_A(GLOBE, cells).mean(axis=0)).sum() < 2e-3
    np.testing.assert_allclose(A.toarray()[3], basis_of(GLOBE).integrals / (4 * np.pi), rtol=5e-3)


def test_polygons_may_be_projected_but_not_ambiguous_or_outside():
    disc = shapely.Point(0, 0).buffer(2e6, quad_segs=64)
    A, inside = basis_of(GLOBE).evaluate([disc], crs="+proj=aeqd +lat_0=90 +R=6371000")
    assert (A @ GLOBE.vertices)[0] == pytest.approx([0, 0, (1 + np.cos(2000 / 6371)) / 2], abs=2e-3)
    A, inside = basis_of(mesh_sphere(points=FIJI)).evaluate(
        [shapely.box(179, -18, 181, -16), shapely.box(179, -18, 220, -16)]
    )
    assert inside.tolist() == [True, False]
    np.testing.assert_allclose(A.sum(axis=1), inside)
    with pytest.raises(InputError, match="170 to 190"):
        make_A(GLOBE, shapely.box(170, 0, -170, 10))


@pytest.mark.parametrize(
    ("loc", "message"),
    [
        ([[0, 0], [30, 120]], "rows 1. The columns may be swapped"),
        (pd.DataFrame({"lat": [50], "lon": [4]}), "swapped"),
        ([[5e5, 6e6]], "look projected"),
        ([[10, 50, 300]], "not on the sphere"),
        ([[10, np.nan]], "missing or outside"),
    ],
)
def test_bad_locations_are_refused(loc, message):
    with pytest.raises(InputError, match=message):
        make_A(GLOBE, loc)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subdivisions": 0}, "at least 1"),
        ({"subdivisions": FIJI}, "points="),
        ({"subdivisions": 5000}, "above the limit"),
        ({"subdivisions": 3, "points": FIJI}, "Leave it out"),
        ({"cutoff": 1}, "apply around points"),
        ({"max_edge": 0.5}, "not in degrees"),
        ({"points": FIJI, "max_edge": 0.5}, "above the limit"),
        ({"points": FIJI, "max_edge": (1, 2)}, "above the limit"),
        ({"points": FIJI, "max_edge": (200, 100)}, "shorter first"),
        ({"points": FIJI[:1]}, "Pass max_edge"),
        ({"points": FIJI[:, ::-1]}, "swapped"),
        ({"radius": -1}, "radius must be a positive"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        mesh_sphere(**options)


def test_vertices_must_share_a_radius():
    with pytest.raises(InputError, match="not on a sphere"):
        SphereMesh(GLOBE.vertices + 0.1, GLOBE.triangles)
