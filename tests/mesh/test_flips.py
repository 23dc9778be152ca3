import numpy as np
import shapely
from scipy.spatial import Delaunay

import spdekit as sk
from spdekit.mesh import basis_of
from spdekit.mesh.flips import delaunay_after

SQUEEZE = np.diag([0.2, 5]) @ np.array([[0.8, 0.6], [-0.6, 0.8]])


def test_a_convex_mesh_becomes_the_delaunay_triangulation_of_its_moved_vertices():
    points = np.random.default_rng(0).random((300, 2))
    mesh = sk.TriangleMesh(points, Delaunay(points).simplices)
    found, expected = (
        delaunay_after(points, basis_of(mesh).anticlockwise, SQUEEZE),
        Delaunay(points @ SQUEEZE.T).simplices,
    )
    assert set(map(frozenset, found.tolist())) == set(map(frozenset, expected.tolist()))


def test_holes_and_bays_are_kept():
    region = shapely.box(0, 0, 1, 1) - shapely.Point(0.4, 0.5).buffer(0.2, 3) - shapely.box(0.8, 0.3, 1, 0.6)
    mesh = sk.mesh_2d(boundary=region, max_edge=0.08, offset=0)
    triangles = shapely.polygons(mesh.vertices[delaunay_after(mesh.vertices, basis_of(mesh).anticlockwise, SQUEEZE)])
    assert abs(shapely.area(triangles).sum() - region.area) < 1e-9
    assert shapely.union_all(triangles).symmetric_difference(region).area < 1e-9
