"""The user's table as checked numbers: where the rows are, in which CRS, and what was measured."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spdekit.common.arrays import Floats
from spdekit.common.names import find_column
from spdekit.common.notices import warn
from spdekit.common.options import option
from spdekit.design.expressions import as_numbers
from spdekit.design.table import Fault, as_frame
from spdekit.errors import InputError, listing
from spdekit.families import Family
from spdekit.families.base import likelihood_of
from spdekit.geo.coordinates import has_geometry, point_coordinates
from spdekit.geo.crs import as_crs, crs_of, is_geographic, require_degree_unit, same_crs
from spdekit.geo.degrees import out_of_range
from spdekit.geo.lonlat import to_vectors
from spdekit.geo.names import coordinate_columns, crs_of_columns

if TYPE_CHECKING:
    import pyproj


@dataclass(frozen=True, eq=False)
class Survey:
    """The rows of the user's table that have a value."""

    name: str  # of the column to map
    coords: tuple[str, str] | None  # the x and y columns, or None if the locations came from geometry
    crs: pyproj.CRS | None
    xy: Floats
    values: Floats
    columns: pd.DataFrame  # what the family needs, such as trials or exposure, with the table's index

    @property
    def geographic(self) -> bool:
        """Whether `xy` is longitude and latitude."""
        return is_geographic(self.crs)


def read_survey(data: Any, value: Any, coords: Any, crs: Any, family: Family) -> Survey:
    """Check the arguments of `krige` that describe the data, and read the rows that have a value."""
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
    needed = likelihood_of(family).columns.values()
    if not needed and values.min() == values.max():
        raise InputError(f"{value!r} is constant, {values[0]:g} in every row, so there is no variation to map.")
    columns = pd.DataFrame(index=table.index)
    for name in needed:
        columns[name] = as_numbers(table[find_column(table, name)], type(family).__name__)
    return Survey(str(value), coords, crs, xy, values, columns)


def warn_of_strays(survey: Survey) -> None:
    """Warn of sites that lie far from all the others.

    A placeholder such as (0, 0) stretches the mesh until the real survey fits in a few triangles.
    """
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


def locations(
    table: pd.DataFrame, coords: Any, crs: pyproj.CRS | None
) -> tuple[Floats, tuple[str, str] | None, pyproj.CRS | None]:
    """The (n, 2) coordinates of a table's rows, the columns that held them, and their CRS if it is known."""
    if coords is None and has_geometry(table):
        own = crs_of(table)
        if own is not None and crs is not None and not same_crs(own, crs):
            raise InputError(
                f"The geometry is in {own.name!r}, but {option('crs=')} says {crs.name!r}. Leave {option('crs=')} out."
            )
        xy, crs = point_coordinates(np.asarray(table.geometry), name="The geometry"), own or crs
    else:
        coords = coordinate_columns(table, coords)
        xy = np.column_stack([as_numbers(table[name], "A coordinate") for name in coords])
        crs = crs_of_columns(coords, xy, crs)
    if crs is not None and crs.is_geocentric:
        raise InputError(f"The CRS {crs.name!r} has three axes. Give longitude and latitude, or map coordinates.")
    if crs is not None and crs.is_geographic:
        check_degrees(xy, crs, table.index)
    return xy, coords, crs


def check_degrees(xy: Floats, crs: pyproj.CRS, index: pd.Index) -> None:
    """Refuse coordinates in a geographic CRS that are not degrees or are out of range, naming rows by `index`."""
    require_degree_unit(crs)
    bad = out_of_range(xy)
    if bad.any():
        swapped = not out_of_range(xy[:, ::-1]).any()
        remedy = (
            "The columns may be swapped: longitude comes first."
            if swapped
            else f"Correct them, or check {option('crs=')}."
        )
        x, y = xy[bad][0]
        cause = f"({x:.7g}, {y:.7g}) is no longitude and latitude: the degrees are out of range"
        raise Fault(bad, "invalid", cause, remedy).error(index)
