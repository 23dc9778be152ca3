"""The remedies in messages about meshes, graphs and `krige` work when followed."""

import numpy as np
import pandas as pd
import pytest
import shapely
from oracle import survey
from remedies import case, follow

import spdekit as sk

DATA = survey()
XY, BOX = DATA[["x", "y"]].to_numpy(), shapely.box(0, 0, 1, 1)
LONLAT = pd.DataFrame({"lon": 10 + DATA.x, "lat": 50 + DATA.y, "z": DATA.z})
HALF, STRIP = shapely.box(0, 0, 0.5, 1), shapely.box(0, 0, 1, 0.01)
WALL = shapely.box(0.42, 0.1, 0.46, 0.8) | shapely.box(0.2, 0.6, 0.7, 0.9)
HOLED, BOW = BOX - shapely.box(0.5, 0.5, 0.58, 0.58), shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])
MESH, KNOTS = sk.mesh_2d(boundary=BOX, max_edge=0.3), sk.mesh_1d([0, 1, 2])


def plane(max_edge=0.2, **options):
    return sk.mesh_2d(max_edge=max_edge, **options)


def barrier(**options):
    sk.Barrier(plane(boundary=BOX, **options), WALL)


def project(**options):
    sk.make_A(MESH, **{"loc": XY} | options)


# fmt: off
MESHES = [
    case("Extend the mesh with offset=, drop those rows", plane, {"offset": 0.6}, {"points": XY[XY[:, 0] < 0.5]},
         points=XY, boundary=HALF),
    case("Give one max_edge, or a positive outer offset", plane, {"max_edge": 0.2}, {"offset": (0.1, 0.3)},
         points=XY, max_edge=(0.2, 0.4), offset=(0.1, 0)),
    case("lie on a line.*Give a positive offset", plane, {"offset": 0.2}, points=XY[:, [0, 0]], offset=0),
    case("one place.*Give a positive offset or a boundary", plane, {"offset": 0.5}, {"boundary": BOX}, points=XY[:1]),
    case(r"Use 0 or at least (\S+),", plane, {"offset": 0}, lambda least: {"offset": (float(least), 0)},
         points=XY, offset=(1e-12, 0)),
    case(r"Use 0 or at least (\S+), in the units", plane, lambda least: {"offset": float(least)}, points=XY,
         offset=1e-12),
    case("Use a larger max_edge or a smaller offset", plane, {"offset": 1}, {"max_edge": 1000}, points=XY, offset=1e4),
    case("or use mesh_sphere. If that is meant, pass points.to_numpy", lambda build, points: build(points=points),
         {"build": sk.mesh_sphere}, {"points": LONLAT[["lon", "lat"]].to_numpy()}, build=plane,
         points=LONLAT[["lon", "lat"]]),
    case(r"A smaller one, such as cutoff=(\S+),", plane, lambda cutoff: {"cutoff": float(cutoff)}, boundary=HOLED,
         cutoff=0.15),
    case("narrower than that everywhere. Use a smaller cutoff", plane, {"cutoff": 0.001}, boundary=STRIP, cutoff=0.1),
    case("An offset would take them in", plane, {"offset": 0.5},
         boundary=BOX, interior=shapely.LineString([(0.5, 0.5), (1.3, 0.5)])),
    case("Centre and rescale them", plane, {"points": XY}, points=XY + 1e14),
    case("Build the mesh with interior=barriers.boundary, or with a smaller max_edge", barrier,
         {"interior": WALL.boundary}, {"max_edge": 0.03}, max_edge=0.2),
    case("Leave it out to use points or max_edge", sk.mesh_sphere, {"subdivisions": None}, subdivisions=3,
         max_edge=2000),
    case("in the unit of the radius", sk.mesh_sphere, {"max_edge": 2000}, max_edge=2),
    case("Use boundary='cyclic'", sk.mesh_1d, {"boundary": "cyclic"}, knots=range(5), boundary=("cyclic", "free")),
    case("Widen it, or drop them", sk.mesh_1d, {"interval": (0, 4)}, {"knots": range(4)}, knots=range(5),
         interval=(0, 3)),
    case("for example with numpy.unique", sk.mesh_lattice, {"x": np.unique([0, 1, 0, 1])}, x=[0, 1, 0, 1], y=[0, 1]),
    case("drop those rows, or pass outside='zero'", project, {"outside": "zero"}, {"loc": XY}, loc=[*XY, (2, 2)]),
    case("Number labels with pandas.factorize", project, {"group": pd.factorize(np.array([*"ab"] * 30))[0]},
         group=[*"ab"] * 30),
    case("For continuous times, pass group_mesh", project, {"group_mesh": KNOTS}, group=DATA.x.to_numpy()),
    case("use index= to repeat locations", project, {"index": np.arange(120) % 60}, weights=np.ones(120)),
    case(r"make_valid\(polygons, method='structure'\)", project,
         {"loc": shapely.make_valid([BOW], method="structure")}, loc=[BOW]),
    case("Find the neighbours with sk.Graph.from_polygons", lambda graph: sk.Besag(graph),
         {"graph": sk.Graph.from_polygons([BOX, shapely.box(1, 0, 2, 1)])}, graph=[BOX, shapely.box(1, 0, 2, 1)]),
]
# fmt: on


@pytest.mark.parametrize("trouble", MESHES)
def test_the_remedy_works(trouble):
    follow(*trouble)
