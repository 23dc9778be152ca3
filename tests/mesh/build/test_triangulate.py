import locale

import numpy as np
import pytest
from scipy.spatial import Delaunay

from spdekit.errors import InputError
from spdekit.mesh.build.triangulate import triangulate

POINTS = np.random.default_rng(0).random((80, 2))


def test_without_segments_it_is_the_delaunay_triangulation():
    assert set(map(frozenset, triangulate(POINTS).triangles)) == set(map(frozenset, Delaunay(POINTS).simplices))


def test_added_points_are_bounded_and_follow_the_given_ones():
    points = triangulate(POINTS, min_angle=33, max_added=10).points
    assert 80 < len(points) <= 90
    np.testing.assert_array_equal(points[:80], POINTS)


def test_a_decimal_comma_does_not_change_the_angle():
    expected, before = triangulate(POINTS, min_angle=25.9, max_added=2000), locale.setlocale(locale.LC_NUMERIC)
    try:
        locale.setlocale(locale.LC_NUMERIC, "de_DE.UTF-8")
    except locale.Error:
        pytest.skip("needs the locale de_DE.UTF-8")
    try:
        np.testing.assert_array_equal(triangulate(POINTS, min_angle=25.9, max_added=2000).points, expected.points)
        assert locale.localeconv()["decimal_point"] == ","
    finally:
        locale.setlocale(locale.LC_NUMERIC, before)


@pytest.mark.parametrize(
    ("points", "segments"),
    [
        (POINTS[:2], None),
        (POINTS[:, [0, 0]], None),
        (POINTS[[0, 1, 2, 0]], None),
        (POINTS * np.nan, None),
        (POINTS, np.array([[0, 1], [1, 2], [2, 80]])),
        (POINTS, np.array([[0, 1], [1, 2], [2, 2]])),
    ],
)
def test_input_that_triangle_cannot_take_is_refused(points, segments):
    with pytest.raises(InputError):
        triangulate(points, segments)
