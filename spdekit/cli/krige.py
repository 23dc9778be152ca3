"""Map one column of a table, with its uncertainty."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from spdekit.cli.messages import say
from spdekit.cli.outputs import check_outputs, write_outputs
from spdekit.cli.reading import add_table_flags, read

if TYPE_CHECKING:
    import pandas as pd

    from spdekit.common.arrays import Floats


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE --value COLUMN --out MAP [options]"
    parser.epilog = "Example: spdekit krige soil.csv --value zinc --crs EPSG:28992 --out zinc.tif --plot zinc.png"
    add = parser.add_argument
    add("file", metavar="FILE", help="CSV, TSV, .xlsx, GeoPackage, shapefile, GeoJSON or Parquet")
    add("--value", metavar="COLUMN", required=True, help="the column to map; rows where it is empty are left out")
    add("--out", metavar="MAP", required=True, help="a .nc, .tif or .csv file for mean, sd, median and 95%% interval")
    add("--plot", metavar="PICTURE", help="a .png, .pdf or .svg file for a picture of mean and sd")
    add("--coords", metavar=("X", "Y"), nargs=2, help="the coordinate columns, longitude first (default: by name)")
    add("--crs", help="that of the coordinates, such as EPSG:28992 (default: WGS 84 for lon and lat, else none)")
    add("--resolution", metavar="R", type=float, help="cell size in the coordinates' unit (default: about 200 across)")
    add("--family", metavar="NAME", default="gaussian", help="such as poisson, binomial or gamma (default: gaussian)")
    add("--anisotropic", action="store_true", help="let the range depend on direction (not on the sphere)")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add_table_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from spdekit.families.lookup import as_family
    from spdekit.kriging import krige

    check_outputs(arguments.out, arguments.plot, [arguments.file])
    family = as_family(arguments.family)
    table, points = _survey(arguments)
    if not arguments.quiet:
        say(f"read {len(table):,} rows; fitting")
    options = {name: getattr(arguments, name) for name in ("coords", "crs", "resolution", "anisotropic")}
    result = krige(table, arguments.value, family=family, progress=False if arguments.quiet else None, **options)
    write_outputs(result, arguments.out, arguments.plot, result.attrs["response"], points)
    if not arguments.quiet:
        print(_report(result.attrs, result["mean"].shape))
        say(f"wrote {' and '.join(filter(None, [arguments.out, arguments.plot]))}")


def _survey(arguments: argparse.Namespace) -> tuple[pd.DataFrame, Floats]:
    """The table, and the places that have a value."""
    import pandas as pd

    from spdekit.common.names import find_column
    from spdekit.geo.coordinates import has_geometry
    from spdekit.geo.names import coordinate_columns

    table = read(arguments.file, [arguments.value, *(arguments.coords or ())], arguments)
    measured = table[find_column(table, arguments.value)].notna()
    rows = pd.RangeIndex(1, len(table) + 1)  # as people count them
    if arguments.coords is None and has_geometry(table):
        return table.set_axis(rows), table[measured].get_coordinates().to_numpy()
    coords = list(coordinate_columns(table, arguments.coords))
    if not all(pd.api.types.is_numeric_dtype(table[name]) for name in coords):
        # They came back as text. Now that their names are known, the reader can say which cell is at fault.
        table = read(arguments.file, [arguments.value, *coords], arguments)
    return table.set_axis(rows), table.loc[measured, coords].apply(pd.to_numeric, errors="coerce").to_numpy()


def _report(attrs: Mapping[str, Any], shape: tuple[int, ...]) -> str:
    lines = [f"{attrs['observations']:,} observations, {attrs['family']} family"]
    for name in (name for name in attrs if f"{name}_lower" in attrs):
        median, lower, upper = (attrs[name + end] for end in ("", "_lower", "_upper"))
        unit = {"range": f" {attrs['length_units']}", "angle": " degrees anticlockwise from x"}.get(name, "")
        lines.append(f"{name:<6} {median:.4g}{unit} (95% interval {lower:.4g} to {upper:.4g})")
    lines.append(f"mesh   {attrs['mesh_vertices']:,} vertices, edges of {attrs['mesh_edge']:.3g} ({attrs['space']})")
    return "\n".join([*lines, f"map    {shape[1]:,} columns by {shape[0]:,} rows"])
