"""New rasters: regular grids to predict on, and the coordinates of a grid that an affine transform describes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from spdekit.common.arrays import Floats
from spdekit.common.options import option
from spdekit.errors import InputError
from spdekit.geo.crs import as_crs, spatial_ref
from spdekit.geo.degrees import CF_NAMES, CF_UNITS

if TYPE_CHECKING:
    import pyproj
    import xarray as xr

    from spdekit.typing import CRSLike, Resolution

MAX_CELLS = 100_000_000
_DEFAULT_CELLS = 200


def make_grid(
    bounds: ArrayLike,
    *,
    shape: tuple[int, int] | None = None,
    resolution: Resolution | Floats | None = None,
    crs: CRSLike | None = None,
    names: tuple[str, str] = ("x", "y"),
) -> xr.Dataset:
    """An empty raster that covers a rectangle.

    Parameters
    ----------
    bounds : (xmin, ymin, xmax, ymax)
        The outer edges. Where they are not a whole number of cells apart, the grid overhangs them
        equally on both sides, so every cell centre is inside.
    shape : (ny, nx), optional
    resolution : float or (dx, dy), optional
        The side of a cell, in the unit of `bounds`. With neither this nor `shape`, cells are square
        and the longer side has 200. A grid has at most 100 million cells.
    crs : CRS-like, optional
    names : (str, str)
        The names of the x and y dimensions.

    Returns
    -------
    xarray.Dataset
        Ascending cell centres, a ``spatial_ref`` coordinate if there is a CRS, and no variables.
    """
    import xarray as xr

    box = _numbers(bounds)
    if box.shape != (4,) or not np.isfinite(box).all() or (box[2:] < box[:2]).any() or (box[2:] == box[:2]).all():
        raise InputError(f"bounds must be finite (xmin, ymin, xmax, ymax) with min below max, not {bounds!r}.")
    if len(names) != 2 or names[0] == names[1]:
        raise InputError(f"names must be two different names, for x and y, not {names!r}.")
    counts, steps = _cells(box[2:] - box[:2], shape, resolution)
    middle = (box[:2] + box[2:]) / 2
    x, y = (middle[k] + (np.arange(counts[k]) - (counts[k] - 1) / 2) * steps[k] for k in (0, 1))
    crs = as_crs(crs)
    x_attrs, y_attrs = axis_attributes(crs)
    coords: dict[str, Any] = {names[1]: (names[1], y, y_attrs), names[0]: (names[0], x, x_attrs)}
    if crs is not None:
        coords["spatial_ref"] = spatial_ref(crs)
    return xr.Dataset(coords=coords)


def affine_coordinates(transform: Sequence[float], shape: tuple[int, int], crs: pyproj.CRS | None) -> dict[str, Any]:
    """The xarray coordinates of the centres of (rows, columns) cells, as a GeoTIFF describes them.

    `transform` starts with a to f, where x = a·column + b·row + c and y = d·column + e·row + f, counted from the
    outer corner of the first cell. A rotated grid gets the two-dimensional coordinates ``xc`` and ``yc``.
    """
    a, b, c, d, e, f = transform[:6]
    row, column = np.arange(shape[0]) + 0.5, np.arange(shape[1]) + 0.5
    x, y = c + a * column, f + e * row
    x_attrs, y_attrs = axis_attributes(crs)
    coords: dict[str, Any] = {"y": ("y", y, y_attrs), "x": ("x", x, x_attrs)}
    if b or d:
        coords = {
            "xc": (("y", "x"), x + b * row[:, None], x_attrs),
            "yc": (("y", "x"), y[:, None] + d * column, y_attrs),
        }
    return coords if crs is None else {**coords, "spatial_ref": spatial_ref(crs)}


def axis_attributes(crs: pyproj.CRS | None) -> tuple[dict[str, str], dict[str, str]]:
    """The CF attributes of the x and y coordinates of a grid in `crs`."""
    if crs is None:
        return {"axis": "X"}, {"axis": "Y"}
    if crs.is_geographic and crs.is_derived:  # a rotated pole
        names, units = ("grid_longitude", "grid_latitude"), ("degrees", "degrees")
    elif crs.is_geographic:
        names, units = CF_NAMES, CF_UNITS
    else:
        metres = crs.axis_info[0].unit_conversion_factor
        unit = {1.0: "m", 1000.0: "km"}.get(metres, f"{metres!r} m")
        names, units = ("projection_x_coordinate", "projection_y_coordinate"), (unit, unit)
    x, y = ({"axis": "XY"[k], "standard_name": names[k], "units": units[k]} for k in (0, 1))
    if not crs.is_geographic:  # plots prefer long_name to the unwieldy standard name
        x["long_name"], y["long_name"] = "x", "y"
    return x, y


def _numbers(value: Any) -> Floats:
    """`value` as floats; NaN, which every caller refuses in its own words, if it is not numeric."""
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def _cells(extent: Floats, shape: Any, resolution: Any) -> tuple[Floats, Floats]:
    """The number of cells and their size, along x and y."""
    if shape is not None and resolution is not None:
        raise InputError("Give shape or resolution, not both.")
    if shape is not None:
        counts = _numbers(shape)
        if counts.shape != (2,) or not (counts >= 1).all() or (counts != np.floor(counts)).any():
            raise InputError(f"shape must be two positive whole numbers (ny, nx), not {shape!r}.")
        if not extent.all():
            raise InputError("bounds have no width or no height, so shape cannot apply. Give resolution instead.")
        counts = counts[::-1]
        steps = extent / counts
    else:
        steps = _numbers(extent.max() / _DEFAULT_CELLS if resolution is None else resolution)
        if steps.shape not in ((), (2,)) or not (np.isfinite(steps) & (steps > 0)).all():
            raise InputError(
                f"{option('resolution')} must be a positive number or a pair (dx, dy), not {resolution!r}."
            )
        steps = np.broadcast_to(steps, 2)
        with np.errstate(over="ignore"):
            counts = np.maximum(np.ceil(extent / steps - 1e-6), 1)  # rounding must not add a cell
    if float(counts[0]) * float(counts[1]) > MAX_CELLS:
        raise InputError(
            f"The grid would have {counts[1]:,.0f} × {counts[0]:,.0f} cells; the limit is {MAX_CELLS:,}. "
            f"The area is {extent[0]:.6g} by {extent[1]:.6g} in the unit of the coordinates: "
            + ("give a smaller shape." if shape is not None else f"give a larger {option('resolution')}, in that unit.")
        )
    return counts.astype(int), steps
