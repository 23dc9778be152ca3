"""Arbitrary polygons, lines and point clouds give a valid mesh or a clear error."""

import numpy as np
import pytest
import shapely
from mesh_checks import assert_valid, awkward_call, awkward_points, longest_edge, outline

from spdekit.errors import InputError
from spdekit.mesh import mesh_2d, nonconvex_hull

REFUSALS = ("Nothing is left", "encloses no area", "at one place", "on a line", "leaves none", "too few digits")


@pytest.mark.filterwarnings("ignore::spdekit.errors.SpdekitWarning")
@pytest.mark.parametrize("seed", [*range(60), 5622, 5806, 6283])
def test_awkward_geometry_is_meshed_or_refused(seed):
    call = awkward_call(seed)
    try:
        mesh = mesh_2d(**call)
    except InputError as error:
        assert any(reason in str(error) for reason in REFUSALS)
        return
    assert_valid(mesh, call.get("points"))
    assert mesh.domain.difference(outline(mesh)).area < 1e-3 * mesh.domain.area
    if call["max_edge"] is not None:
        assert longest_edge(mesh) <= np.max(call["max_edge"])
        assert longest_edge(mesh, mesh.domain) <= np.min(call["max_edge"])


@pytest.mark.parametrize("seed", range(30))
def test_any_cloud_has_a_hull_that_keeps_its_distance(seed):
    rng = np.random.default_rng(seed)
    points = awkward_points(rng, rng.integers(1, 200))
    convex, concave = 10 ** rng.uniform(-2.5, 0, 2)
    hull = nonconvex_hull(points, convex=convex, concave=concave)
    assert hull.is_valid
    assert shapely.contains_xy(hull, *points.T).all()
    assert hull.boundary.distance(shapely.MultiPoint(points)) > 0.93 * convex
