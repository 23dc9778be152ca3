"""Which columns of a table are its coordinates, and what their names imply about the CRS."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.common.names import find_column
from spdekit.common.notices import warn
from spdekit.common.options import option, worded
from spdekit.errors import InputError, listing
from spdekit.geo.crs import lonlat_crs
from spdekit.geo.degrees import bare_name, is_latitude, is_longitude, says_degrees, too_large_for_degrees

if TYPE_CHECKING:
    import pandas as pd
    import pyproj


_GRID = "(coord|coords|coordinate|utm|point)?"
# Patterns for the `bare_name` of an x and a y column that hold lengths.
_PLANE_COLUMNS = (
    (f"{_GRID}x{_GRID}(m|km)?", f"{_GRID}y{_GRID}(m|km)?"),
    ("(utm)?(east|eastings?)(m|km)?|utme", "(utm)?(north|northings?)(m|km)?|utmn"),
)


def _pairs(columns: Iterable[str]) -> list[tuple[str, str, bool]]:
    """Every two columns that are named like coordinates, and whether as longitude and latitude."""
    bare = [(name, bare_name(name)) for name in columns]
    angles = [(x, y, True) for x, _ in bare if is_longitude(x) for y, _ in bare if is_latitude(y)]
    lengths = [
        (x, y, False)
        for x_pattern, y_pattern in _PLANE_COLUMNS
        for x in (name for name, key in bare if re.fullmatch(x_pattern, key))
        for y in (name for name, key in bare if re.fullmatch(y_pattern, key))
    ]
    return angles + lengths


def named_coordinates(columns: Iterable[str]) -> tuple[str, str, bool] | None:
    """The x column, the y column and whether they are longitude and latitude; None unless just one pair is named so."""
    pairs = _pairs(columns)
    return pairs[0] if len(pairs) == 1 else None


def find_coordinates(table: pd.DataFrame) -> tuple[str, str, bool]:
    """The `named_coordinates` of a table; an error if it has no such pair, or several."""
    pairs = _pairs(table.columns)
    if len(pairs) == 1:
        return pairs[0]
    if pairs:
        problem = f"Several pairs of columns could be the coordinates: {listing(pair[:2] for pair in pairs)}."
    else:
        problem = (
            "No columns are named like coordinates (x and y, lon and lat, easting and northing) among "
            f"{listing(table.columns, 30)}."
        )
    way = worded("coords", "the coords option", "--coords X Y")
    raise InputError(f"{problem} Name the two with {way}, x or longitude first.")


def coordinate_columns(table: pd.DataFrame, coords: Any) -> tuple[str, str]:
    """The x and y columns: those that are named, or else those with the usual names."""
    if coords is None:
        return find_coordinates(table)[:2]
    import pandas as pd

    if not isinstance(coords, list | tuple | pd.Index) or len(coords) != 2 or np.ndim(coords[0]):
        raise InputError(
            f"{option('coords')} must be the names of two columns, x or longitude first, not {coords!r:.60}."
        )
    x, y = (find_column(table, name) for name in coords)
    if x == y:
        raise InputError(f"{option('coords')} must name two different columns, not {x!r} twice.")
    if says_degrees((y, x)):
        raise InputError(f"{option('coords')} must have longitude first, but {listing([x, y])} look swapped.")
    return x, y


def crs_of_columns(coords: Sequence[Hashable], xy: Floats, crs: pyproj.CRS | None) -> pyproj.CRS | None:
    """The CRS of two coordinate columns with the values `xy`, where the user has stated `crs` or nothing.

    Columns that are named as longitude and latitude are WGS 84 by default, unless most values are too large for that.
    """
    if not says_degrees(coords):
        return crs
    # Projected coordinates are often stored under these names. A few wild values are typing errors instead.
    too_large = 2 * too_large_for_degrees(xy).any(axis=1).sum() > np.isfinite(xy).all(axis=1).sum()
    if crs is None and too_large:
        warn(
            "degrees",
            f"{listing(coords)} are too large for degrees, so they are taken as map coordinates. {option('crs=')} says "
            "which.",
        )
        return None
    if crs is not None and not crs.is_geographic and not too_large:
        raise InputError(
            f"{listing(coords)} look like degrees, but {option('crs=')} says {crs.name!r}, which has lengths. It "
            "describes the data and not the map: leave it out, or rename the columns if they do hold lengths."
        )
    return crs or lonlat_crs()
