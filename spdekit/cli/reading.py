"""The flags that say how a table was saved, for every command that reads one."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from spdekit.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

TABLE_FLAGS = ("encoding", "delimiter", "decimal", "date_format", "header", "sheet", "layer", "missing", "text")


def add_table_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the table", "Needed only when a message asks for one.")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1250 (default: UTF-8, -16 or -32, else cp1252)")
    group.add_argument("--delimiter", metavar="CHAR", help="one character, or 'tab'")
    group.add_argument("--decimal", metavar="MARK", help="'.' or ','; the other then separates thousands")
    group.add_argument("--date-format", metavar="PATTERN", help="such as %%d/%%m/%%Y")
    group.add_argument("--header", metavar="LINE", type=int, help="the line with the column names, counted from 1")
    group.add_argument("--sheet", metavar="SHEET", help="a workbook's sheet, by name or else by position from 0")
    group.add_argument("--layer", metavar="NAME", help="a GeoPackage's layer")
    group.add_argument(
        "--missing",
        metavar="VALUE",
        action="append",
        help='a value that means no data, as in --missing=-9999; may be repeated; --missing="" says there is none',
    )
    group.add_argument("--text", metavar="COLUMN", action="append", help="a column to keep as text; may be repeated")


def read_named(path: str, columns: list[str], arguments: argparse.Namespace) -> pd.DataFrame:
    """The table with these columns under exactly these names, and its rows numbered as people count them."""
    import pandas as pd

    from spdekit.common.names import find_column

    table = read(path, columns, arguments)
    for name in columns:
        if name not in table.columns:
            table[name] = table[find_column(table, name)]
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


def read_shapes(path: str | Path, purpose: str) -> pd.DataFrame:
    """The GeoDataFrame in a file."""
    from spdekit.io.tables.reader import read_table

    table = read_table(path, columns=[])
    if not any(dtype.name == "geometry" for dtype in table.dtypes):
        raise InputError(
            f"{purpose} needs polygons, but {path} has no geometry. Give a GeoPackage, shapefile or GeoJSON."
        )
    return table


def read(path: str, columns: list[str], arguments: argparse.Namespace) -> pd.DataFrame:
    """The table, in which a doubtful value is an error only in `columns`."""
    from spdekit.io.tables.reader import read_table
    from spdekit.io.tables.workbooks import UnknownSheetError

    options = {name: getattr(arguments, name) for name in ("encoding", "decimal", "date_format", "header", "layer")}
    options |= {
        "text": arguments.text,
        "delimiter": {"tab": "\t", r"\t": "\t"}.get(arguments.delimiter, arguments.delimiter),
    }
    if arguments.missing is not None:
        options["missing"] = [value for value in arguments.missing if value]
    try:
        return read_table(path, columns=columns, sheet=arguments.sheet, **options)
    except UnknownSheetError:
        # Sheets are often named for a year, so digits are a position only if no sheet has that name.
        if not arguments.sheet.isdecimal():
            raise
    return read_table(path, columns=columns, sheet=int(arguments.sheet), **options)
