"""What the names of columns say about coordinates."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

from spdekit.common.names import folded
from spdekit.errors import InputError, listing

if TYPE_CHECKING:
    import pandas as pd

_DEGREES = "(dd|deg|degrees|wgs84)?"
_GRID = "(coord|coords|coordinate|utm|point)?"
# The x name, the y name and whether they are degrees; matched without case, punctuation or a unit in brackets.
_COORDINATES = (
    (f"(decimal)?(lon|long|lng|longitude){_DEGREES}", f"(decimal)?(lat|latitude){_DEGREES}", True),
    (f"{_GRID}x{_GRID}(m|km)?", f"{_GRID}y{_GRID}(m|km)?", False),
    ("(utm)?(east|eastings?)(m|km)?|utme", "(utm)?(north|northings?)(m|km)?|utmn", False),
)


def find_coordinates(table: pd.DataFrame) -> tuple[str, str, bool]:
    """The x column, the y column, and whether their names say longitude and latitude."""
    bare = [(name, _bare(name)) for name in table.columns]
    pairs = [
        (x, y, is_lonlat)
        for x_pattern, y_pattern, is_lonlat in _COORDINATES
        for x in (name for name, key in bare if re.fullmatch(x_pattern, key))
        for y in (name for name, key in bare if re.fullmatch(y_pattern, key))
    ]
    if len(pairs) == 1:
        return pairs[0]
    if pairs:
        problem = f"Several pairs of columns could be the coordinates: {listing(pair[:2] for pair in pairs)}."
    else:
        problem = (
            "No columns are named like coordinates (x and y, lon and lat, easting and northing) among "
            f"{listing(table.columns, 30)}."
        )
    raise InputError(f"{problem} Name the two with the coords option, x or longitude first.")


def is_latitude(name: str) -> bool:
    """Whether a column's name says that it holds latitudes."""
    return re.fullmatch(_COORDINATES[0][1], _bare(name)) is not None


def _bare(name: Any) -> str:
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", folded(name))
