import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
from mesh_checks import areas, assert_valid, edges, longest_edge, outline, smallest_angle
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from spdekit.errors import InputError, SpdekitWarning
from spdekit.mesh import make_A, mesh_2d, nonconvex_hull

POINTS = np.random.default_rng(0).random((300, 2))
SQUARE = shapely.box(0, 0, 1, 1)
HOLED = SQUARE - shapely.box(0.3, 0.3, 0.6, 0.7)
SHIFT = np.array([5e5, 6e6])


def circle(n, radius=1.0):
    angle = np.linspace(0, 2 * np.pi, n)
    return radius * np.column_stack([np.cos(angle), np.sin(angle)])


def coastline(n):
    angle = np.linspace(0, 2 * np.pi, n)
    return circle(n) * (1 + sum(0.2 * k**-0.7 * np.sin(k * angle + k) for k in (3, 7, 20, 90, 400, 2500)))[:, None]


def is_vertex(mesh, points):
    return KDTree(mesh.vertices).query(points)[0] == 0


def length_along(mesh, line):
    pieces = shapely.linestrings(mesh.vertices[edges(mesh)[0]])
    return shapely.length(pieces[shapely.covers(line.buffer(1e-9), pieces)]).sum()


def test_defaults_give_a_modest_mesh_that_reaches_a_third_of_the_diameter():
    mesh = mesh_2d(POINTS)
    assert_valid(mesh, POINTS)
    assert 1500 < mesh.n < 4000
    assert smallest_angle(mesh) >= 21
    assert shapely.contains_xy(mesh.domain, *POINTS.T).all()
    assert outline(mesh).boundary.distance(shapely.MultiPoint(POINTS)) > pdist(POINTS).max() / 3


@pytest.mark.parametrize("min_angle", [15, 21, 30, 33])
def test_edges_and_angles_keep_their_limits_in_each_zone(min_angle):
    mesh = mesh_2d(POINTS, max_edge=(0.06, 0.25), offset=(0.1, 0.5), cutoff=0.01, min_angle=min_angle)
    assert_valid(mesh, POINTS)
    assert 0.055 < longest_edge(mesh, mesh.domain) <= 0.06
    assert 0.2 < longest_edge(mesh) <= 0.25
    assert smallest_angle(mesh) >= min_angle


def test_one_max_edge_bounds_the_extension_too():
    assert longest_edge(mesh_2d(POINTS, max_edge=0.1)) <= 0.1


@pytest.mark.parametrize("points", [None, POINTS])
def test_the_vertex_count_is_near_that_of_an_equilateral_mesh(points):
    mesh = mesh_2d(points, boundary=SQUARE, max_edge=0.015)
    assert mesh.n < 1.35 / (np.sqrt(3) / 2 * 0.015**2)


@pytest.mark.parametrize(("offset", "inner", "total"), [((0.2, 0.5), 0.2, 0.7), ((-0.1, -0.2), 0.2, 0.6)])
def test_offsets_are_distances_from_the_hull_with_rounded_corners(offset, inner, total):
    corners = np.array([[0, 0], [1.6, 0], [1.6, 1.2], [0, 1.2]])
    mesh = mesh_2d(corners, max_edge=(0.1, 0.3), offset=offset)
    hull = shapely.Polygon(corners)
    for area, width in [(mesh.domain, inner), (outline(mesh), total)]:
        assert area.boundary.distance(hull) >= 0.999 * width
        assert shapely.distance(shapely.points(shapely.get_coordinates(area)), hull).max() < 1.08 * width


def test_offset_zero_meshes_the_convex_hull():
    mesh = mesh_2d(POINTS, offset=0, max_edge=0.1, cutoff=0)
    assert_valid(mesh, POINTS)
    assert areas(mesh).sum() == pytest.approx(shapely.MultiPoint(POINTS).convex_hull.area, rel=1e-12)


def test_points_become_vertices_subject_to_cutoff():
    assert is_vertex(mesh_2d(POINTS, max_edge=0.2, cutoff=0), POINTS).all()
    kept = POINTS[is_vertex(mesh_2d(POINTS, max_edge=0.2, offset=(0.2, 0.2), cutoff=0.08), POINTS)]
    assert pdist(kept).min() >= 0.08
    assert KDTree(kept).query(POINTS)[0].max() < 0.08


def test_gridded_points_one_cutoff_apart_are_all_kept():
    grid = np.mgrid[:12, :9].reshape(2, -1).T * 0.1 + SHIFT
    assert is_vertex(mesh_2d(grid, max_edge=0.3, offset=(0.3, 0.3), cutoff=0.1), grid).all()


def test_a_boundary_without_offset_is_the_edge_of_the_mesh():
    region = shapely.MultiPolygon(
        [HOLED, shapely.Polygon([(2, 0), (2.7, 0.1), (2.2, 0.9)]), shapely.box(0.4, 0.4, 0.5, 0.6)]
    )
    mesh = mesh_2d(boundary=region, max_edge=0.1)
    assert_valid(mesh)
    assert outline(mesh).symmetric_difference(region).area < 1e-12
    assert mesh.domain.equals(region)


def test_an_extension_fills_holes_and_keeps_the_boundary_as_edges():
    mesh = mesh_2d([[3, 3]], boundary=HOLED, max_edge=(0.05, 0.3), offset=0.5)
    assert_valid(mesh, [[3, 3], [0.45, 0.5], [-0.49, 0.5]])
    assert mesh.domain.equals(HOLED)
    assert length_along(mesh, HOLED.boundary) == pytest.approx(HOLED.length)
    assert longest_edge(mesh, HOLED) <= 0.05 < longest_edge(mesh, SQUARE)


def test_an_inner_offset_widens_the_fine_zone_but_not_the_domain():
    mesh = mesh_2d(boundary=SQUARE, max_edge=(0.08, 0.4), offset=(0.3, 0.6))
    assert longest_edge(mesh, SQUARE.buffer(0.29)) <= 0.08
    assert outline(mesh).contains(SQUARE.buffer(0.89))
    assert mesh.domain.equals(SQUARE)


def test_two_max_edges_ask_for_an_extension():
    assert outline(mesh_2d(boundary=SQUARE, max_edge=(0.1, 0.3))).contains(SQUARE.buffer(0.45))


def test_a_nonconvex_hull_is_meshed_without_a_warning():
    mesh = mesh_2d(boundary=nonconvex_hull(POINTS[:50], convex=0.12), cutoff=0.05, max_edge=0.1)
    assert_valid(mesh, POINTS[:50])


@pytest.mark.parametrize("ring", [circle(40), circle(40)[:-1].tolist(), pd.DataFrame(circle(40)[::-1])])
def test_a_ring_may_be_open_or_closed_and_run_either_way(ring):
    assert areas(mesh_2d(boundary=ring, max_edge=0.3)).sum() == pytest.approx(39 / 2 * np.sin(2 * np.pi / 39))


CALLS = {
    "points": lambda move, k: mesh_2d(move(POINTS)),
    "grid": lambda move, k: mesh_2d(move(np.mgrid[:20, :20].reshape(2, -1).T * 5.0), cutoff=5 * k, max_edge=12 * k),
    "boundary": lambda move, k: mesh_2d(
        move(10 * POINTS),
        boundary=shapely.affinity.affine_transform(HOLED, [10 * k, 0, 0, 10 * k, *move(np.zeros((1, 2)))[0]]),
        interior=move(np.array([[1.0, 1], [9, 2]])),
        max_edge=(k, 3 * k),
        offset=(k, -0.2),
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-3, 0), (1, SHIFT), (1, 0)])
def test_units_origin_and_row_order_do_not_change_the_mesh(call, scale, shift):
    plain = call(lambda xy: xy, 1)
    moved = call(lambda xy: np.random.default_rng(1).permutation(xy) * scale + shift, scale)
    np.testing.assert_array_equal(moved.triangles, plain.triangles)
    np.testing.assert_allclose((moved.vertices - shift) / scale, plain.vertices, atol=1e-7, rtol=0)


def test_repeated_and_nearly_repeated_points():
    points = np.vstack([POINTS[:30] + jitter for jitter in (0, 0, 1e-15, 1e-12, 1e-9, 1e-7)])
    mesh = mesh_2d(points, max_edge=0.3, cutoff=0)
    assert_valid(mesh, points)
    assert mesh.n < 400


def test_a_shifted_circle_with_its_end_point_and_repeated_vertices():
    ring = np.repeat(circle(60, 100.0), 2, axis=0) + SHIFT
    ring[1::4] += 1e-8
    mesh = mesh_2d(boundary=ring, max_edge=20)
    assert_valid(mesh, ring[::2])
    assert areas(mesh).sum() == pytest.approx(59 / 2 * 100**2 * np.sin(2 * np.pi / 59))


@pytest.mark.parametrize("touch", [(0, 0.37), (0, 0), (1e-13, 0.37)])
def test_a_hole_touching_the_outer_ring(touch):
    region = shapely.Polygon(SQUARE.exterior, [[touch, (0.5, 0.3), (0.4, 0.6)]])
    mesh = mesh_2d(boundary=region, max_edge=0.1)
    assert_valid(mesh)
    assert areas(mesh).sum() == pytest.approx(region.area)


def test_a_bow_tie_is_repaired_with_a_warning():
    with pytest.warns(SpdekitWarning, match="repaired"):
        mesh = mesh_2d(boundary=[(0, 0), (1, 1), (1, 0), (0, 1)], max_edge=0.1)
    assert_valid(mesh)
    assert areas(mesh).sum() == pytest.approx(0.5)


@pytest.mark.parametrize("offset", [None, 0.3])
def test_a_one_degree_corner(offset):
    wedge = shapely.Polygon([(0, 0), (1, 0), (1, np.tan(np.radians(1)))])
    mesh = mesh_2d(boundary=wedge, max_edge=0.1, offset=offset)
    assert_valid(mesh, shapely.get_coordinates(wedge))
    assert mesh.domain.equals(wedge)
    assert mesh.n < 1500


def test_a_coastline_of_100000_vertices_is_simplified_with_a_warning():
    ring = coastline(100_000)
    with pytest.warns(SpdekitWarning, match="simplified to cutoff=0.03"):
        mesh = mesh_2d(boundary=ring, max_edge=0.1, cutoff=0.03)
    assert_valid(mesh)
    assert mesh.n < 2000
    assert areas(mesh).sum() == pytest.approx(shapely.Polygon(ring).area, rel=0.01)


def test_points_on_a_simplified_coast_stay_inside():
    ring = coastline(5000)
    with pytest.warns(SpdekitWarning, match="simplified"):
        assert_valid(mesh_2d(ring, boundary=ring, max_edge=0.2, cutoff=0.05), ring)


def test_a_tiny_island_is_dropped_unless_a_point_needs_it():
    region = [SQUARE, shapely.box(2, 0, 2.001, 0.001)]
    with pytest.warns(SpdekitWarning, match="holes or islands"):
        assert areas(mesh_2d(boundary=region, max_edge=0.2)).sum() == pytest.approx(1)
    mesh = mesh_2d([[2.0005, 0.0005]], boundary=region, max_edge=0.2)
    assert_valid(mesh, [[2.0005, 0.0005]])
    assert areas(mesh).sum() == pytest.approx(1, rel=0.05)


def test_crossing_and_overlapping_interior_lines_become_edges():
    lines = [[(0, 0.13), (1, 0.9)], [(0.1, 0.9), (0.8, 0.1)], [(0.3, 0.5), (0.9, 0.5)], [(0.6, 0.5), (1, 0.5)]]
    mesh = mesh_2d(boundary=SQUARE, interior=lines, max_edge=0.1)
    assert_valid(mesh)
    union = shapely.union_all(shapely.linestrings(lines))
    assert length_along(mesh, union) == pytest.approx(union.length)
    assert areas(mesh).sum() == pytest.approx(1, rel=1e-12)


def test_interior_lines_outside_the_boundary_are_cut_off_with_a_warning():
    with pytest.warns(SpdekitWarning, match="outside the boundary"):
        mesh = mesh_2d(boundary=HOLED, interior=shapely.LineString([(-1, 0.5), (2, 0.5)]), max_edge=0.1)
    assert areas(mesh).sum() == pytest.approx(HOLED.area)


def test_points_on_vertices_edges_and_the_boundary_are_inside():
    ring = np.array([[0, 0], [70, 13], [31, 90], [0, 0]]) + SHIFT
    along = np.linspace(0, 1, 8)[:, None, None]
    points = (ring[:-1] + along * np.diff(ring, axis=0)).reshape(-1, 2)
    mesh = mesh_2d(points, boundary=ring, max_edge=8)
    assert_valid(mesh, points)
    assert is_vertex(mesh, points).all()
    assert areas(mesh).sum() == pytest.approx(shapely.Polygon(ring - SHIFT).area, rel=1e-9)
    np.testing.assert_array_equal(make_A(mesh, mesh.vertices).toarray(), np.eye(mesh.n))


@pytest.mark.parametrize(
    ("points", "options"),
    [
        ([[3, 4]], {"offset": 2}),
        ([[3, 4]] * 3, {"offset": (1, 2), "max_edge": 0.5}),
        ([[0.5, 0.5]], {"boundary": SQUARE}),
        ([[0, 0], [1, 2]], {}),
        (np.linspace([0, 0], [3, 1], 20), {"offset": (0, 1)}),
    ],
)
def test_one_point_two_points_and_a_line(points, options):
    assert_valid(mesh_2d(points, **options), points)


def test_points_on_a_line_get_a_fine_zone_without_an_inner_offset():
    points = np.linspace([0, 0], [3, 1], 20)
    mesh = mesh_2d(points, max_edge=(0.1, 0.5), offset=(0, 1))
    assert shapely.contains_xy(mesh.domain, *points.T).all()
    assert longest_edge(mesh, mesh.domain) <= 0.1


def test_heights_are_ignored():
    flat = mesh_2d(POINTS[:9], boundary=SQUARE, max_edge=0.3)
    raised = mesh_2d(shapely.force_3d(shapely.points(POINTS[:9])), boundary=shapely.force_3d(SQUARE), max_edge=0.3)
    np.testing.assert_array_equal(raised.vertices, flat.vertices)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": None}, "at least one point"),
        ({"points": POINTS.T}, r"shape \(2, 300\)"),
        ({"points": [[0, 0], [1, np.nan], [1, 1]]}, "rows 1"),
        ({"points": [[1, 1]], "max_edge": 1}, "one place"),
        ({"points": [[0, 0], [1, 1], [2, 2]], "offset": 0}, "on a line"),
        ({"points": [[0.5, 0.1], [2, 2], [0.4, 0.5]], "boundary": HOLED}, "outside the boundary: rows 1, 2"),
        ({"points": POINTS * 1e5, "max_edge": 0.5}, r"about [\d,]{14,} vertices; the limit is"),
        ({"points": POINTS * 1e-9 + SHIFT}, "too few digits"),
        ({"min_angle": 35}, "min_angle=35.* 33 degrees"),
        ({"max_edge": 1e-200}, "the limit is"),
        ({"max_edge": 0}, "positive"),
        ({"max_edge": (0.5, 0.1)}, "inner, outer"),
        ({"max_edge": (1, 2, 3)}, "one number or a pair"),
        ({"max_edge": "1"}, "finite number"),
        ({"max_edge": (0.1, 0.5), "offset": 0}, "leaves none"),
        ({"offset": np.nan}, "finite number"),
        ({"offset": 1e-9}, "too thin"),
        ({"cutoff": -1}, "cutoff"),
        ({"boundary": SQUARE, "cutoff": 5}, "Nothing is left"),
        ({"boundary": [(0, 0), (1, 1), (2, 2)]}, "no area"),
        ({"boundary": [(0, 0), (1, np.inf), (2, 0)]}, "boundary .* rows 1"),
        ({"boundary": shapely.LineString([(0, 0), (1, 1), (1, 0)])}, "closed rings"),
        ({"boundary": shapely.Polygon()}, "got nothing"),
        ({"interior": shapely.Point(0, 0)}, "lines or polygons"),
        ({"crs": "EPSG:4326"}, "mesh_sphere"),
        ({"crs": "no such system"}, "not a known"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        mesh_2d(**{"points": POINTS} | options)


def test_geopandas_input_supplies_the_crs_or_is_transformed():
    geopandas = pytest.importorskip("geopandas")
    xy = POINTS[:20] * 1000 + [180_000, 330_000]
    points = geopandas.GeoSeries(shapely.points(xy), crs=28992)
    region = geopandas.GeoDataFrame(geometry=[shapely.box(179_900, 329_900, 181_100, 331_100)], crs=28992)
    mixed = mesh_2d(points, boundary=region.to_crs(4326), max_edge=200)
    named = mesh_2d(points.to_crs(4326), boundary=region.to_crs(3857), max_edge=200, crs="EPSG:28992")
    for mesh in (mixed, named):
        assert mesh.crs.to_epsg() == 28992
        np.testing.assert_allclose(mesh.domain.bounds, region.total_bounds, atol=0.01, rtol=0)
    with pytest.raises(InputError, match="points is in longitude and latitude"):
        mesh_2d(points.to_crs(4326))


def test_inputs_are_untouched_and_the_mesh_can_be_copied():
    points, ring = POINTS.copy(), 2 * circle(30)
    mesh = mesh_2d(points, boundary=ring, max_edge=0.5)
    np.testing.assert_array_equal(points, POINTS)
    np.testing.assert_array_equal(ring, 2 * circle(30))
    for twin in (pickle.loads(pickle.dumps(mesh)), copy.deepcopy(mesh)):
        np.testing.assert_array_equal(twin.vertices, mesh.vertices)
