"""Build a mesh around points or inside polygons, for a model file to name."""

from __future__ import annotations

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spdekit.cli.messages import say
from spdekit.cli.outputs import check_outputs
from spdekit.cli.reading import add_table_flags, read, read_shapes
from spdekit.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from spdekit.mesh import SphereMesh, TriangleMesh
    from spdekit.typing import PointsLike, ShapesLike


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE --out MESH [options]"
    parser.epilog = (
        "Lengths are in the unit of the coordinates, and those left out are chosen from the data. Longitude and "
        "latitude give a mesh on the sphere, with lengths in km. "
        "Example: spdekit mesh soil.csv --max-edge 100 400 --crs EPSG:28992 --out soil.mesh --plot mesh.png"
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="a table of points, or a GeoPackage, shapefile or GeoJSON of points or polygons")
    add("--out", metavar="MESH", required=True, help="a .mesh file")
    add("--plot", metavar="PICTURE", help="a .png, .pdf or .svg file for a picture of the mesh")
    add("--coords", metavar=("X", "Y"), nargs=2, help="the coordinate columns, longitude first (default: by name)")
    add("--boundary", metavar="POLYGONS", help="a file with the region of interest")
    pair: dict[str, Any] = {"metavar": ("INNER", "OUTER"), "nargs": "+", "type": float}
    add("--max-edge", **pair, help="the longest edge: one length, or one for the fine zone and one for the extension")
    add("--offset", **pair, help="how far the mesh reaches beyond the data: one width, or one for each zone")
    add("--cutoff", metavar="D", type=float, help="the least distance between points that become vertices")
    add("--crs", help="that of the mesh and of coordinate columns, such as EPSG:28992; geometry is transformed to it")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add_table_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from spdekit.io.writing import atomic
    from spdekit.storage import save_mesh

    check_outputs(arguments.out, arguments.plot, filter(None, [arguments.file, arguments.boundary]), ".mesh")
    max_edge, offset = _lengths(arguments.max_edge, "max_edge"), _lengths(arguments.offset, "offset")
    points, boundary, degrees = _places(arguments)
    mesh = _build(points, boundary, degrees, arguments.crs, offset=offset, max_edge=max_edge, cutoff=arguments.cutoff)
    with ExitStack() as pending:
        if arguments.plot is not None:
            _draw(mesh, pending.enter_context(atomic(arguments.plot)))
        save_mesh(mesh, arguments.out)
    if not arguments.quiet:
        print(mesh)
        say(f"wrote {' and '.join(filter(None, [arguments.out, arguments.plot]))}")


def _lengths(given: list[float] | None, name: str) -> float | tuple[float, ...] | None:
    if given is not None and len(given) > 2:
        raise InputError(f"--{name.replace('_', '-')} takes one length or two, not {len(given)}.")
    return None if given is None else given[0] if len(given) == 1 else tuple(given)


def _places(arguments: argparse.Namespace) -> tuple[pd.Series | pd.DataFrame | None, pd.Series | None, bool]:
    """The points, the boundary, and whether the mesh is to be in degrees."""
    from spdekit.geo.coordinates import has_geometry
    from spdekit.geo.crs import as_crs, crs_of, is_geographic
    from spdekit.geo.degrees import says_degrees
    from spdekit.geo.names import coordinate_columns

    crs = as_crs(arguments.crs)
    table = read(arguments.file, arguments.coords or [], arguments)
    boundary = None if arguments.boundary is None else read_shapes(arguments.boundary, "--boundary").geometry
    if arguments.coords is None and has_geometry(table):
        crs, points = crs or crs_of(table), table.geometry
        degrees = is_geographic(crs)
        if not points.geom_type.isin(["Polygon", "MultiPolygon"]).any():
            return points, boundary, degrees
        if boundary is not None:
            raise InputError(f"{arguments.file} holds polygons, which are the boundary. Leave --boundary out.")
        return None, points, degrees
    coords = coordinate_columns(table, arguments.coords)
    # Now that their names are known, the reader can say which cell is at fault.
    points = read(arguments.file, list(coords), arguments)[list(coords)]
    return points, boundary, says_degrees(coords) if crs is None else crs.is_geographic


def _build(
    points: PointsLike | None,
    boundary: ShapesLike | None,
    degrees: bool,
    crs: str | None,
    *,
    offset: float | tuple[float, ...] | None,
    **sizes: Any,
) -> TriangleMesh | SphereMesh:
    from spdekit.mesh import mesh_2d, mesh_sphere

    if not degrees:
        return mesh_2d(points, boundary=boundary, offset=offset, crs=crs, **sizes)
    if boundary is not None or offset is not None:
        raise InputError(
            "Longitude and latitude give a mesh of the whole sphere, which has no boundary or extension. For a planar "
            "mesh, give a file with geometry and a projected --crs."
        )
    return mesh_sphere(points=points, **sizes)


def _draw(mesh: TriangleMesh | SphereMesh, path: Path) -> None:
    from matplotlib.figure import Figure  # pyplot would look for a screen

    figure = Figure(figsize=(7, 7), layout="constrained")
    mesh.plot(figure.subplots())
    figure.savefig(path, dpi=130)
