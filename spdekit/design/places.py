"""Brings coordinate columns into the CRS of their mesh before any term reads them.

Locating rows in a mesh is not enough: in ``x + y + field(x, y)`` the trend must see the same coordinates as the field.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spdekit.common.arrays import Bools, Floats
from spdekit.design.expressions import Expression
from spdekit.design.formula import Call
from spdekit.design.table import Table
from spdekit.errors import InputError
from spdekit.geo.coordinates import repeats_geometry
from spdekit.geo.crs import crs_of, is_ordinary_lonlat, known_to_differ, lonlat_crs, transform_points
from spdekit.geo.names import named_coordinates
from spdekit.geo.shapes import reproject_vertices
from spdekit.mesh import Mesh, basis_of

if TYPE_CHECKING:
    import pyproj


@dataclass(frozen=True, eq=False)
class Place:
    """The geometry column or the two coordinates that locate a term on a surface, and the CRS that they belong in."""

    term: str
    locators: tuple[Expression, ...]
    crs: pyproj.CRS | None
    on_sphere: bool

    @property
    def names(self) -> list[str]:
        """The names of the columns; an empty list if a coordinate is computed, as in ``x / 1000``."""
        names = [locator.name for locator in self.locators if locator.name]
        return names if len(names) == len(self.locators) else []

    def takes(self, crs: pyproj.CRS | None) -> bool:
        """Whether coordinates in `crs` can stay as they are."""
        if crs is None or not known_to_differ(crs, self.crs):
            return True
        return self.on_sphere and is_ordinary_lonlat(crs)


def place_of(call: Call, mesh: Mesh | None, trailing: int, fitted: Table | None = None) -> Place | None:
    """The place of a term of the formula, or None if it is not located by coordinates on a surface.

    The last `trailing` arguments of the term, such as a time, are not part of its location. A mesh without a CRS is
    taken to be in that of the `fitted` data, if that is known.
    """
    locators = tuple(call.locators[: len(call.locators) - trailing])
    if mesh is None or basis_of(mesh).dimension != 2 or call.direct or len(locators) not in (1, 2):
        return None
    place = Place(call.text, locators, mesh.crs, basis_of(mesh).radius is not None)
    if place.crs is not None or fitted is None or not place.names:
        return place
    return replace(place, crs=fitted.crs if len(locators) == 2 else _column_crs(fitted.covariates, place.names[0]))


def fitted_table(frame: pd.DataFrame, columns: list[str], places: list[Place]) -> Table:
    """A copy of the columns to fit to, with coordinates in their mesh's CRS.

    Where no mesh has a CRS, the table records that of the coordinates, so that new rows can be transformed to it.
    """
    crs = None
    if all(place.crs is None for place in places):
        crs = next((found for place in places if (found := columns_crs(frame, place)) is not None), None)
    if crs is not None:  # a saved fit or a fold is bound again from this table, and finds the CRS by the geometry
        columns = list(dict.fromkeys([*columns, frame.geometry.name]))
    return Table(from_table(frame, places)[columns].copy(), crs=crs)


def _column_crs(frame: pd.DataFrame, name: str) -> pyproj.CRS | None:
    column = frame.get(name)
    return crs_of(column) if isinstance(column, pd.Series) else None


def _plain(frame: pd.DataFrame, names: list[str]) -> Floats | None:
    """Two numeric columns as (n, 2). Anything else is left for the design to complain about."""
    columns = [frame.get(name) for name in names]
    if len(names) != 2 or not all(isinstance(c, pd.Series) and c.dtype.kind in "iuf" for c in columns):
        return None
    return frame[names].to_numpy(float, na_value=np.nan)


def columns_crs(frame: pd.DataFrame, place: Place) -> pyproj.CRS | None:
    """The CRS of a GeoDataFrame if the place's two columns repeat its geometry, perhaps rounded; otherwise None.

    ``to_crs`` leaves plain columns alone, so the frame's CRS says nothing about them by itself.
    """
    own = crs_of(frame)
    xy = None if own is None else _plain(frame, place.names)
    return own if xy is not None and repeats_geometry(xy, frame, None if place.takes(own) else place.crs) else None


def from_table(frame: pd.DataFrame, places: Iterable[Place]) -> pd.DataFrame:
    """The frame with each place's coordinates in its CRS. One that cannot be transformed becomes infinite."""
    changed: dict[str, Any] = {}
    for place in places:
        if len(place.names) == 1 and not place.on_sphere and not place.takes(_column_crs(frame, place.names[0])):
            changed[place.names[0]] = reproject_vertices(frame[place.names[0]].array, place.crs)
        elif not place.takes(crs_of(frame)) and (source := columns_crs(frame, place)) is not None:
            xy, lost = _moved(frame, place.names, source, place.crs)
            changed.update(zip(place.names, np.where(lost, np.inf, xy.T), strict=True))
    return _with(frame, changed)


def located(frame: pd.DataFrame, places: list[Place]) -> pd.DataFrame:
    """`from_table` for new rows, which may give their location in another form than the fitted rows did.

    If the formula's coordinate columns are absent, the table's geometry stands in for them. If its geometry column is
    absent, so does any other geometry, or else two columns that are named like coordinates.
    """
    moved = from_table(frame, places)
    if len({tuple(place.names) for place in places}) != 1 or any(name in frame.columns for name in places[0].names):
        return moved
    place, points = places[0], getattr(frame, "geometry", None)
    if points is None or points.dtype.name != "geometry":
        return _with(moved, _columns_for_geometry(frame, place))
    if len(place.names) == 1:
        return from_table(_with(frame, {place.names[0]: points.array}), places)
    return _with(moved, _points_for_columns(points, place))


def _points_for_columns(points: pd.Series, place: Place) -> dict[str, Floats]:
    """The place's two columns from point geometry; nothing if it is other geometry, or the names give no order."""
    # Only names such as x and y, or lon and lat, show which column is which.
    named = named_coordinates(place.names)
    if named is None or list(named[:2]) != place.names or not (points.dropna().geom_type == "Point").all():
        return {}
    return _as_columns(place.names, points.bounds.to_numpy()[:, :2], crs_of(points), place)


def _columns_for_geometry(frame: pd.DataFrame, place: Place) -> dict[str, Floats]:
    """The columns ``name.x`` and ``name.y`` that stand in for the place's geometry column, if the frame has a pair."""
    named = named_coordinates(frame.columns) if len(place.names) == 1 else None
    xy = None if named is None else _plain(frame, list(named[:2]))
    if named is None or xy is None:
        return {}
    source = lonlat_crs() if named[2] and place.crs is not None and not place.crs.is_geographic else None
    return _as_columns([f"{place.names[0]}.{axis}" for axis in "xy"], xy, source, place)


def _as_columns(names: list[str], xy: Floats, source: pyproj.CRS | None, place: Place) -> dict[str, Floats]:
    """Points as two named columns in the place's CRS. One that cannot be transformed becomes infinite."""
    if not place.takes(source):
        there = transform_points(xy, source, place.crs)
        xy = np.where(np.isnan(there) & ~np.isnan(xy), np.inf, there)
    return dict(zip(names, xy.T, strict=True))


def from_raster(table: Table, places: Iterable[Place]) -> tuple[Table, Bools]:
    """A raster's cells with each place's coordinates in its CRS, and which cells cannot be transformed."""
    changed: dict[str, Any] = {}
    lost = np.zeros(len(table), dtype=bool)
    for place in places:
        if place.crs is None or place.takes(table.crs):
            continue
        if not place.names:
            raise InputError(
                f"{place.term} computes its coordinates, so they cannot be transformed from the raster's CRS "
                f"({table.crs.name}) to the mesh's ({place.crs.name}). Give the term plain columns."
            )
        names = place.names if len(place.names) == 2 else [f"{place.names[0]}.{axis}" for axis in "xy"]
        xy, failed = _moved(table.data, names, table.crs, place.crs)
        changed.update(zip(names, xy.T, strict=True))
        lost |= failed
    return replace(table, data=_with(table.data, changed), crs=None), lost


def _moved(
    frame: pd.DataFrame, names: list[str], source: pyproj.CRS | None, target: pyproj.CRS | None
) -> tuple[Floats, Bools]:
    """Two columns in the CRS `target`, and which rows had coordinates that could not be transformed."""
    xy = frame[names].to_numpy(float, na_value=np.nan)
    moved = transform_points(xy, source, target)
    return moved, np.isnan(moved[:, 0]) & ~np.isnan(xy).any(axis=1)


def _with(frame: pd.DataFrame, changed: dict[str, Any]) -> pd.DataFrame:
    """The frame with these columns set. The one given is left as it is."""
    if changed:
        frame = pd.DataFrame(frame).copy(deep=False)
        for name, values in changed.items():
            frame[name] = values
    return frame
