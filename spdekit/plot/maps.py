"""Rasters side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.geo.degrees import CF_NAMES, CF_UNITS

if TYPE_CHECKING:
    import xarray as xr

_DEGREES = dict(zip(CF_UNITS, CF_NAMES, strict=True))


def figure_size(raster: xr.DataArray, panels: int) -> tuple[float, float]:
    """Inches for this many maps in a row, each with a colour bar."""
    height, width = (max(float(np.ptp(raster[dim].values)), 1e-300) for dim in raster.dims)
    return 5.2 * panels, float(np.clip(3.8 * height / width, 2, 6)) + 0.9


def plot_maps(rasters: Mapping[str, xr.DataArray], title: str, axes: Any = None, points: Floats | None = None) -> Any:
    """Draw the (y, x) rasters side by side, with a colour bar each, and return the axes.

    The first is the estimate. The others are uncertainties: they get another palette, and show the data's `points` if
    there are at most 2,000.
    """
    if axes is None:
        import matplotlib.pyplot as plt

        size = figure_size(next(iter(rasters.values())), len(rasters))
        axes = plt.subplots(1, len(rasters), figsize=size, layout="constrained", squeeze=False)[1][0]
    for k, (ax, (name, raster)) in enumerate(zip(np.ravel(axes), rasters.items(), strict=True)):
        y, x = raster.dims
        image = ax.pcolormesh(raster[x].values, raster[y].values, raster.values, cmap="magma" if k else "viridis")
        ax.figure.colorbar(image, cax=ax.inset_axes([1.03, 0, 0.04, 1]), label=name)
        if k and points is not None and len(points) <= 2000:
            ax.scatter(*points.T, s=5, color="white", edgecolors="black", linewidths=0.3)
        ax.set_aspect("equal")
        ax.locator_params(nbins=4)
        across, up = (_DEGREES.get(raster[dim].attrs.get("units", ""), dim) for dim in (x, y))
        for write, text in ((ax.set_title, f"{title}: {name}"), (ax.set_xlabel, across), (ax.set_ylabel, up)):
            write(str(text), parse_math=False)
    return axes
