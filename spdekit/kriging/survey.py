"""The user's table as checked numbers: where the rows are, in which CRS, and what was measured."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spdekit.common.arrays import Floats
from spdekit.common.names import find_column
from spdekit.common.notices import warn
from spdekit.design.expressions import as_numbers
from spdekit.design.table import Fault, as_frame
from spdekit.errors import InputError, listing
from spdekit.families import Family
from spdekit.families.base import likelihood_of
from spdekit.geo.coordinates import as_geometries, point_coordinates
from spdekit.geo.crs import as_crs, crs_of
from spdekit.geo.lonlat import LONLAT, to_vectors
from spdekit.geo.names import find_coordinates

_LONGITUDE = re.compile(r"longitude|(?<![a-z])(lon|long|lng)(dd|deg|degrees|wgs)?(?![a-z])", re.IGNORECASE)
_LATITUDE = re.compile(r"latitude|(?<![a-z])lat(dd|deg|degrees|wgs)?(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Survey:
    """The rows that have a value. `coords` is None if the locations came from geometry; `columns` are the family's."""

    name: str
    coords: tuple[Any, Any] | None
    crs: Any
    xy: Floats
    values: Floats
    columns: pd.DataFrame

    @property
    def geographic(self) -> bool:
        return self.crs is not None and self.crs.is_geographic


def read_survey(data: Any, value: Any, coords: Any, crs: Any, family: Family) -> Survey:
    table = as_frame(data, "data")
    if not pd.api.types.is_scalar(value):
        raise InputError(f"value must be the name of one column of data, not a {type(value).__name__}.")
    value = find_column(table, value)
    values = as_numbers(table[value], "Kriging")
    if np.isinf(values).any():
        raise Fault(np.isinf(values), "invalid", f"{value!r} is infinite", "Correct it.").error(table.index)
    table, values = table[~np.isnan(values)], values[~np.isnan(values)]
    if not len(table):
        raise InputError(f"{value!r} has no value in any row, so there is nothing to map.")
    xy, coords, crs = locations(table, coords, as_crs(crs))
    lost = np.any(~np.isfinite(xy), axis=1)
    if lost.any():
        which = "The geometry" if coords is None else f"The coordinate {coords[int(np.isfinite(xy[:, 0]).all())]!r}"
        cause, remedy = f"{which} is missing or infinite", "Fill it in, or drop those rows."
        raise Fault(np.asarray(lost), "missing", cause, remedy).error(table.index)
    if not likelihood_of(family).columns and values.min() == values.max():
        raise InputError(f"{value!r} is constant, {values[0]:g} in every row, so there is no variation to map.")
    columns = pd.DataFrame(index=table.index)
    for name in likelihood_of(family).columns.values():
        columns[name] = as_numbers(table[find_column(table, name)], type(family).__name__)
    return Survey(str(value), coords, crs, xy, values, columns)


def warn_of_strays(survey: Survey) -> None:
    """A placeholder such as (0, 0) stretches the mesh until the real survey fits in a few triangles."""
    points = to_vectors(survey.xy) if survey.geographic else survey.xy
    distance = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    usual = np.quantile(distance, 0.9, method="lower")
    strays = survey.columns.index[distance > 30 * usual]
    if usual > 0 and len(strays):
        warn(
            "strays",
            f"The sites in rows {listing(strays)} are over 30 times as far out as nine in ten of the others, so the "
            "map has little detail where most data are. Check their coordinates, or map them separately.",
        )


def has_geometry(table: pd.DataFrame) -> bool:
    """Whether the table is a GeoDataFrame with an active geometry column."""
    return getattr(type(table), "active_geometry_name", None) is not None and table.active_geometry_name in table


def locations(table: pd.DataFrame, coords: Any, crs: Any) -> tuple[Floats, tuple[Any, Any] | None, Any]:
    """The (n, 2) coordinates of a table's rows, the columns that held them, and their CRS if it is known."""
    if coords is None and has_geometry(table):
        own = crs_of(table)
        if own is not None and crs is not None and not own.equals(crs, ignore_axis_order=True):
            raise InputError(f"The geometry is in {own.name!r}, but crs= says {crs.name!r}. Leave crs= out.")
        xy, crs = point_coordinates(as_geometries(table), name="The geometry"), own or crs
    else:
        coords = coordinate_columns(table, coords)
        xy = np.column_stack([as_numbers(table[name], "A coordinate") for name in coords])
        crs = _crs_by_name(xy, coords, crs)
    if crs is not None and crs.is_geocentric:
        raise InputError(f"The CRS {crs.name!r} has three axes. Give longitude and latitude, or map coordinates.")
    if crs is not None and crs.is_geographic:
        check_degrees(xy, crs, table.index)
    return xy, coords, crs


def coordinate_columns(table: pd.DataFrame, coords: Any) -> tuple[Any, Any]:
    """The x and y columns: those that are named, or else those with the usual names."""
    if coords is None:
        return find_coordinates(table)[:2]
    if not isinstance(coords, list | tuple | pd.Index) or len(coords) != 2 or np.ndim(coords[0]):
        raise InputError(f"coords must be the names of two columns, x or longitude first, not {coords!r:.60}.")
    x, y = (find_column(table, name) for name in coords)
    if x == y:
        raise InputError(f"coords must name two different columns, not {x!r} twice.")
    if says_degrees((y, x)):
        raise InputError(f"coords must have longitude first, but {listing([x, y])} look swapped.")
    return x, y


def says_degrees(coords: tuple[Any, Any]) -> bool:
    """Whether the names are those of longitude and latitude."""
    x, y = (re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)) for name in coords)
    return bool(_LONGITUDE.search(x) and _LATITUDE.search(y))


def _crs_by_name(xy: Floats, coords: tuple[Any, Any], crs: Any) -> Any:
    if not says_degrees(coords):
        return crs
    # Projected coordinates are often stored under these names. A few wild values are typing errors instead.
    too_large = 2 * (np.abs(xy) > 360).any(axis=1).sum() > np.isfinite(xy).all(axis=1).sum()
    if crs is None and too_large:
        warn(
            "degrees",
            f"{listing(coords)} are too large for degrees, so they are taken as map coordinates. crs= says which.",
        )
        return None
    if crs is not None and not crs.is_geographic and not too_large:
        raise InputError(
            f"{listing(coords)} look like degrees, but crs= says {crs.name!r}, which has lengths. It describes the "
            "data and not the map: leave it out, or rename the columns if they do hold lengths."
        )
    return crs or as_crs(LONLAT)


def check_degrees(xy: Floats, crs: Any, index: pd.Index) -> None:
    if not math.isclose(crs.axis_info[0].unit_conversion_factor, math.radians(1)):
        raise InputError(f"The angles of the CRS {crs.name!r} are not degrees. Transform the data to {LONLAT}.")
    lon, lat = np.abs(np.where(np.isfinite(xy), xy, 0)).T
    bad = (lat > 90) | (lon > 360)
    if bad.any():
        swapped = lon.max() <= 90 and lat.max() <= 360
        remedy = "The columns may be swapped: longitude comes first." if swapped else "Correct them, or check crs=."
        x, y = xy[bad][0]
        cause = f"({x:.7g}, {y:.7g}) is no longitude and latitude: the degrees are out of range"
        raise Fault(bad, "invalid", cause, remedy).error(index)
