"""Brings coordinate columns into the CRS of their mesh before any term reads them.

Locating rows in a mesh is not enough: in ``x + y + field(x, y)`` the trend must see the same coordinates as the field.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spdekit.common.arrays import Bools, Floats
from spdekit.design.expressions import Expression
from spdekit.design.formula import Call
from spdekit.design.table import Table
from spdekit.errors import InputError
from spdekit.geo.crs import crs_of, transform_points
from spdekit.geo.names import find_coordinates
from spdekit.mesh import Mesh, SphereMesh, basis_of


@dataclass(frozen=True, eq=False)
class Place:
    """The geometry column or the two coordinates that locate a term on a surface, and the CRS that they belong in."""

    term: str
    locators: tuple[Expression, ...]
    crs: Any
    on_sphere: bool

    @property
    def names(self) -> list[str]:
        """The columns; none if a coordinate is computed."""
        names = [locator.name for locator in self.locators if locator.name]
        return names if len(names) == len(self.locators) else []

    def takes(self, crs: Any) -> bool:
        """Whether coordinates in `crs` can stay as they are."""
        if crs is None or self.crs is None or crs.equals(self.crs, ignore_axis_order=True):
            return True
        return bool(self.on_sphere and crs.is_geographic and not crs.is_derived and not crs.prime_meridian.longitude)


def place_of(call: Call, mesh: Mesh | None, trailing: int, fitted: Table | None = None) -> Place | None:
    """`trailing` arguments follow the location. A mesh without a CRS is in that of the `fitted` data, if known."""
    locators = tuple(call.locators[: len(call.locators) - trailing])
    if mesh is None or basis_of(mesh).dimension != 2 or call.direct or len(locators) not in (1, 2):
        return None
    place = Place(call.text, locators, mesh.crs, isinstance(mesh, SphereMesh))
    if place.crs is not None or fitted is None or not place.names:
        return place
    return replace(place, crs=fitted.crs if len(locators) == 2 else _column_crs(fitted.covariates, place.names[0]))


def fitted_table(frame: pd.DataFrame, columns: list[str], places: list[Place]) -> Table:
    """A copy of the columns to fit to. Where no mesh has a CRS, it keeps that of the coordinates for later rows."""
    crs = None
    if all(place.crs is None for place in places):
        crs = next((found for place in places if (found := columns_crs(frame, place)) is not None), None)
    if crs is not None:  # a saved fit or a fold is bound again from this table, and finds the CRS by the geometry
        columns = list(dict.fromkeys([*columns, frame.geometry.name]))
    return Table(from_table(frame, places)[columns].copy(), crs=crs)


def _column_crs(frame: pd.DataFrame, name: str) -> Any:
    column = frame.get(name)
    return column.array.crs if isinstance(column, pd.Series) and column.dtype.name == "geometry" else None


def _plain(frame: pd.DataFrame, names: list[str]) -> Floats | None:
    """Two numeric columns as (n, 2). Anything else is left for the design to complain about."""
    columns = [frame.get(name) for name in names]
    if len(names) != 2 or not all(isinstance(c, pd.Series) and c.dtype.kind in "iuf" for c in columns):
        return None
    return frame[names].to_numpy(float, na_value=np.nan)


def columns_crs(frame: pd.DataFrame, place: Place) -> Any:
    """The CRS of a GeoDataFrame if the place's two columns repeat its geometry, perhaps rounded; otherwise None.

    ``to_crs`` leaves plain columns alone, so the frame's CRS says nothing about them by itself.
    """
    own = crs_of(frame)
    xy = None if own is None else _plain(frame, place.names)
    if xy is None:
        return None
    import shapely

    bounds = shapely.bounds(shapely.centroid(np.asarray(frame.geometry)))[:, :2]
    known = np.isfinite(xy + bounds).all(axis=1)
    if not known.any():
        return None
    xy, points = xy[known], bounds[known]
    gap = np.median(np.hypot(*(xy - points).T))
    if place.takes(own):
        return own if gap <= 0.01 * np.ptp(points, axis=0).max() else None
    moved = np.nan_to_num(transform_points(points, own, place.crs), nan=np.inf)
    return own if gap <= 0.1 * np.median(np.hypot(*(xy - moved).T)) else None


def from_table(frame: pd.DataFrame, places: Iterable[Place]) -> pd.DataFrame:
    """The frame with its coordinates where they belong. One that cannot be transformed becomes infinite."""
    changed: dict[str, Any] = {}
    for place in places:
        if len(place.names) == 1 and not place.on_sphere and not place.takes(_column_crs(frame, place.names[0])):
            changed[place.names[0]] = frame[place.names[0]].array.to_crs(place.crs)
        elif not place.takes(crs_of(frame)) and (source := columns_crs(frame, place)) is not None:
            xy, lost = _moved(frame, place.names, source, place.crs)
            changed.update(zip(place.names, np.where(lost, np.inf, xy.T), strict=True))
    return _with(frame, changed)


def located(frame: pd.DataFrame, places: list[Place]) -> pd.DataFrame:
    """`from_table` for new rows, where points stand in for absent coordinate columns, and those for absent geometry."""
    moved = from_table(frame, places)
    if len({tuple(place.names) for place in places}) != 1 or any(name in frame.columns for name in places[0].names):
        return moved
    place, points = places[0], getattr(frame, "geometry", None)
    if points is not None and points.dtype.name == "geometry":
        if len(place.names) == 1:
            return from_table(_with(frame, {place.names[0]: points.array}), places)
        # Only names such as x and y, or lon and lat, show which column is which.
        known = _named_coordinates(pd.DataFrame(columns=place.names))
        if known is None or list(known[:2]) != place.names or not (points.dropna().geom_type == "Point").all():
            return moved
        names, xy, source = place.names, points.bounds.to_numpy()[:, :2], points.crs
    else:
        known = _named_coordinates(frame) if len(place.names) == 1 else None
        plain = None if known is None else _plain(frame, list(known[:2]))
        if known is None or plain is None:
            return moved
        names, xy, source = [f"{place.names[0]}.{axis}" for axis in "xy"], plain, None
        if known[2] and place.crs is not None and not place.crs.is_geographic:
            import pyproj

            source = pyproj.CRS("OGC:CRS84")
    if not place.takes(source):
        there = transform_points(xy, source, place.crs)
        xy = np.where(np.isnan(there) & ~np.isnan(xy), np.inf, there)
    return _with(moved, dict(zip(names, xy.T, strict=True)))


def _named_coordinates(frame: pd.DataFrame) -> tuple[str, str, bool] | None:
    try:
        return find_coordinates(frame)
    except InputError:
        return None


def from_raster(table: Table, places: Iterable[Place]) -> tuple[Table, Bools]:
    """The cells with their coordinates where they belong, and which have no place in that CRS."""
    changed: dict[str, Any] = {}
    lost = np.zeros(len(table), dtype=bool)
    for place in places:
        if place.takes(table.crs):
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


def _moved(frame: pd.DataFrame, names: list[str], source: Any, target: Any) -> tuple[Floats, Bools]:
    xy = frame[names].to_numpy(float, na_value=np.nan)
    moved = transform_points(xy, source, target)
    return moved, np.isnan(moved[:, 0]) & ~np.isnan(xy).any(axis=1)


def _with(frame: pd.DataFrame, changed: dict[str, Any]) -> pd.DataFrame:
    if changed:
        frame = pd.DataFrame(frame).copy(deep=False)
        for name, values in changed.items():
            frame[name] = values
    return frame
