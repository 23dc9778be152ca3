import numpy as np
import pytest
import shapely

from spdekit.errors import InputError
from spdekit.mesh import nonconvex_hull

CLOUD = np.random.default_rng(0).uniform(-1, 1, (1500, 2))
RING = CLOUD[np.abs(np.hypot(*CLOUD.T) - 0.8) < 0.2]


@pytest.mark.parametrize(("convex", "concave"), [(0.1, None), (0.03, 0.05), (0.1, 0), (0.1, 0.7)])
def test_the_hull_is_the_closing_of_the_discs(convex, concave):
    bend = convex if concave is None else concave
    expected = shapely.union_all(shapely.buffer(shapely.points(RING), convex + bend, quad_segs=32)).buffer(-bend)
    hull = nonconvex_hull(RING, convex=convex, concave=concave)
    assert hull.symmetric_difference(expected).area < 0.02 * convex * expected.length
    assert hull.contains(shapely.Point(0, 0)) == (convex + bend > 0.65)


def test_distant_points_get_a_disc_each_and_negative_means_a_fraction():
    hull = nonconvex_hull([[0, 0], [6, 8]], convex=-0.1)
    assert [part.area for part in hull.geoms] == pytest.approx([np.pi, np.pi], rel=0.03)


def test_a_margin_finer_than_a_large_cloud_needs_a_wider_bend():
    cloud = np.random.default_rng(1).random((40_000, 2))
    with pytest.raises(InputError, match="the limit is 30,000"):
        nonconvex_hull(cloud, convex=0.0005)
    assert nonconvex_hull(cloud, convex=0.0005, concave=0.05).area == pytest.approx(1, rel=0.01)


def test_units_and_order_do_not_matter():
    moved = nonconvex_hull(RING[::-1] * 1e3 + [5e5, 6e6])
    expected = shapely.get_coordinates(nonconvex_hull(RING)) * 1e3 + [5e5, 6e6]
    np.testing.assert_allclose(shapely.get_coordinates(moved), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [([], {}, "at least one"), ([[1, 1]], {}, "no margin"), (RING, {"convex": 0}, "no margin"), (RING.T, {}, "shape")],
)
def test_bad_input_is_explained(points, options, message):
    with pytest.raises(InputError, match=message):
        nonconvex_hull(points, **options)
