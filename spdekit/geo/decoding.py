"""What the numbers stored in a raster mean: codes for no data, and values packed with a scale and an offset."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.common.notices import warn

_FILL_ATTRIBUTES = ("_FillValue", "missing_value", "nodata", "nodatavals")
_USUAL_FILLS = (-9999, -99999, -999999, -32767, -32768, -2147483647, -2147483648)


def is_packed(attrs: Mapping[Any, Any]) -> bool:
    """Whether stored numbers have a scale or an offset."""
    return bool(attrs.get("scale_factor", 1) != 1 or attrs.get("add_offset", 0) != 0)


def decoded(values: Floats, attrs: Mapping[Any, Any]) -> Floats:
    """Apply the no-data value, scale and offset that are still in `attrs`.

    xarray moves these to ``encoding`` once it has applied them, so nothing is applied twice.
    The type of the result depends on `attrs` and not on the values, so that all chunks agree.
    """
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind not in "iuf":
        return values
    fills = [fill for key in _FILL_ATTRIBUTES for fill in np.ravel(attrs.get(key, ())) if fill is not None]
    if not fills and not is_packed(attrs):
        return values
    result = values.astype(float)
    for fill in fills:
        # Compare in the stored precision: -9999.9 is another number in 32 bits than in 64.
        with np.errstate(over="ignore"):
            result[values == (values.dtype.type(fill) if values.dtype.kind == "f" else float(fill))] = np.nan
    if is_packed(attrs):
        result = result * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    return np.asarray(result)


def warn_of_fill(values: Floats, name: Hashable) -> bool:
    """Warn if decoded values still hold a usual no-data code, and return whether they do."""
    if values.dtype.kind not in "if":
        return False
    far = values[np.abs(values.astype(float, copy=False)) >= 9999]
    codes = far[np.isin(far, _USUAL_FILLS) | (np.isfinite(far) & (np.abs(far.astype(float)) > 1e36))]
    if len(codes):
        warn(
            "fill_value",
            f"The raster's {name!r} holds {codes[0]:.10g}, which usually means no data, but is not declared so and "
            f"counts as a value. If it is a code, mask those cells with raster.where(...).",
        )
    return bool(len(codes))
