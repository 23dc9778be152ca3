"""What counts as longitude and latitude: their names, their CF attributes and their numeric ranges.

The more that follows from a name, the more plainly it has to speak:

- To be picked from among a table's columns, the whole name must say so, as ``Lon_DD`` does (`is_longitude`).
  A raster's variable needs CF attributes, or one of the few names that gridded files use (`holds_degrees`).
- Columns that are already known to be the coordinates need only mention it, as ``site_lon`` does (`says_degrees`).
- For a mere warning, a name that starts like one is enough, as ``lons`` does (`might_be_degrees`).

Each test accepts every name that those before it accept. An `axis` is 0 for longitude and 1 for latitude.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from spdekit.common.arrays import Bools, Floats
from spdekit.common.names import folded
from spdekit.errors import InputError, listing

if TYPE_CHECKING:
    import xarray as xr

CF_NAMES = ("longitude", "latitude")
CF_UNITS = ("degrees_east", "degrees_north")
_CF_UNIT_SPELLINGS = ("degrees?_?e(ast)?", "degrees?_?n(orth)?")

_SHORT_NAMES = (("lon", "long", "lng"), ("lat",))
_GRID_NAMES = (("lon", "longitude", "long", "nav_lon", "xlong"), ("lat", "latitude", "nav_lat", "xlat"))
_UNIT_SUFFIX = "dd|deg|degrees"

_LIMITS = (360, 90)
_COMPUTED_LIMITS = (720, 90 + 1e-9)


def bare_name(name: Hashable) -> str:
    """A column's name without case, spaces, punctuation or a unit in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", folded(name))


def is_longitude(name: Hashable) -> bool:
    """Whether a column's whole name says that it holds longitudes."""
    return _is_column_name(name, 0)


def is_latitude(name: Hashable) -> bool:
    """Whether a column's whole name says that it holds latitudes."""
    return _is_column_name(name, 1)


def _is_column_name(name: Hashable, axis: int) -> bool:
    words = "|".join((CF_NAMES[axis], *_SHORT_NAMES[axis]))
    return re.fullmatch(f"(decimal)?({words})({_UNIT_SUFFIX}|wgs84)?", bare_name(name)) is not None


def is_grid_name(name: Hashable, axis: int) -> bool:
    """Whether gridded files use this name for longitude or latitude. What is stored under it may still be metres."""
    return str(name).lower() in _GRID_NAMES[axis]


def holds_degrees(name: Hashable, variable: xr.Variable, axis: int) -> bool:
    """Whether a raster's variable holds longitudes or latitudes, by its CF attributes or else by its name."""
    units = str(variable.attrs.get("units", "")).lower()
    if re.fullmatch(_CF_UNIT_SPELLINGS[axis], units) or variable.attrs.get("standard_name") == CF_NAMES[axis]:
        return True
    if not is_grid_name(name, axis) or variable.dtype.kind not in "iuf":
        return False
    if units:
        return units.startswith("deg")
    # A bare name is believed only if the values fit: metres are often stored as "lon" and "lat".
    sample = variable[tuple(slice(None, None, max(1, n // 64)) for n in variable.shape)].values
    return not (np.abs(sample) > _LIMITS[axis]).any()


def says_degrees(coords: Sequence[Hashable]) -> bool:
    """Whether the names of two coordinate columns mention longitude and latitude, in that order."""
    x, y = coords
    return _mentions(x, 0) and _mentions(y, 1)


def _mentions(name: Hashable, axis: int) -> bool:
    if _is_column_name(name, axis) or is_grid_name(name, axis):
        return True
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))  # "siteLon" is two words
    short = f"(?<![a-z])({'|'.join(_SHORT_NAMES[axis])})({_UNIT_SUFFIX}|wgs)?(?![a-z])"
    return re.search(f"{CF_NAMES[axis]}|{short}", words, re.IGNORECASE) is not None


def might_be_degrees(names: Sequence[Hashable], xy: Floats) -> bool:
    """Whether two columns' names suggest longitude and latitude, in either order, and their values allow it."""

    def suggests(name: Hashable, axis: int) -> bool:
        return _mentions(name, axis) or str(name).lower().startswith(_SHORT_NAMES[axis])

    named = len(names) == 2 and any(suggests(x, 0) and suggests(y, 1) for x, y in (names, names[::-1]))
    return named and not too_large_for_degrees(xy).any()


def too_large_for_degrees(values: Floats) -> Bools:
    """Which values can be neither a longitude nor a latitude, and so are probably lengths."""
    return np.abs(values) > max(_LIMITS)


def beyond_the_poles(latitudes: Floats) -> Bools:
    """Which latitudes are out of range."""
    return np.abs(latitudes) > _LIMITS[1]


def out_of_range(lonlat: Floats, *, computed: bool = False) -> Bools:
    """Which rows of (n, 2) degrees are no place on Earth. Missing and infinite values are passed over.

    Recorded longitudes follow the convention of ±180 or that of 0 to 360. Places that were `computed`, such as the
    cells of a grid across the dateline, may be a further turn out, and a rounding error past a pole.
    """
    beyond = (np.abs(lonlat) > (_COMPUTED_LIMITS if computed else _LIMITS)) & np.isfinite(lonlat)
    return beyond[:, 0] | beyond[:, 1]


def require_degrees(lonlat: Floats, name: str) -> None:
    """Refuse (n, 2) coordinates that cannot be placed on the sphere, and say what the likely mistake is."""
    bad = np.flatnonzero(out_of_range(lonlat, computed=True))
    if not len(bad):
        return
    lon, lat = np.abs(np.where(np.isfinite(lonlat), lonlat, 0)).T
    if lat.max() <= _LIMITS[0] and lon.max() <= _COMPUTED_LIMITS[0]:
        remedy = "The columns may be swapped: longitude comes first."
    else:
        remedy = "They look projected: transform them to degrees, or pass GeoPandas geometry with its CRS."
    raise InputError(
        f"{name} must be (longitude, latitude) in degrees, with latitudes from −90 to 90, but has "
        f"({lonlat[bad[0], 0]:.7g}, {lonlat[bad[0], 1]:.7g}); see rows {listing(bad)}. {remedy}"
    )
