"""Maps of polygons coloured by a value (choropleths)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from spdekit.common.arrays import Floats
from spdekit.geo.areas import map_aspect

if TYPE_CHECKING:
    from matplotlib.path import Path
    from numpy.typing import NDArray


def _paths(shapes: NDArray[np.object_]) -> list[Path]:
    """One path for each area, islands included. Holes run the other way round, which leaves them empty."""
    from matplotlib.path import Path

    paths = []
    for shape in shapely.orient_polygons(shapes):
        rings = shapely.get_rings(shapely.get_parts(shape))
        paths.append(Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in rings)))
    return paths


def plot_areas(
    shapes: NDArray[np.object_], values: Mapping[str, Floats], title: str, axes: Any = None, degrees: bool = False
) -> Any:
    """Map each set of values on the polygons, side by side and with a colour bar each, and return the axes.

    The first set is the estimate. The others are uncertainties, and get another palette. With `degrees`, longitude is
    shortened so that lengths are equal at the middle of the map.
    """
    from matplotlib.collections import PathCollection

    west, south, east, north = shapely.total_bounds(shapes)
    aspect = map_aspect((south + north) / 2, 5.76) if degrees else 1.0
    if axes is None:
        import matplotlib.pyplot as plt

        size = 5.2 * len(values), float(np.clip(3.8 * aspect * (north - south) / (east - west), 2, 6)) + 0.9
        axes = plt.subplots(1, len(values), figsize=size, layout="constrained", squeeze=False)[1][0]
    paths = _paths(shapes)
    # Among thousands of areas the borders would hide the colours.
    edges = "white" if len(paths) <= 2000 else "face"
    for k, (ax, (name, colours)) in enumerate(zip(np.ravel(axes), values.items(), strict=True)):
        areas = PathCollection(paths, array=colours, cmap="magma" if k else "viridis", edgecolors=edges, linewidths=0.2)
        ax.add_collection(areas, autolim=False)
        ax.figure.colorbar(areas, cax=ax.inset_axes([1.03, 0, 0.04, 1]), label=name)
        ax.set(xlim=(west, east), ylim=(south, north), aspect=aspect)
        ax.locator_params(nbins=4)
        ax.set_title(f"{title}: {name}", parse_math=False)
    return axes
