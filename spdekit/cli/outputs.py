"""Writing a map and its picture: both or neither, and never over an input."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from spdekit.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from spdekit.common.arrays import Floats

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


def check_outputs(
    out: str | Path, plot: str | Path | None, inputs: Iterable[str | Path] = (), suffix: str | None = None
) -> None:
    """Raise now what would otherwise come after the fit. `out` is a map unless it must have this `suffix`."""
    from spdekit.io.writing import MAP_SUFFIXES, check_output

    targets = [
        check_output(out, MAP_SUFFIXES if suffix is None else [suffix]),
        *([] if plot is None else [check_output(plot, PICTURE_SUFFIXES)]),
    ]
    for source in (Path(name).expanduser() for name in inputs):
        for target in targets:
            if source.exists() and target.exists() and source.samefile(target):
                raise InputError(f"Writing {target} would overwrite the input {source}. Choose another name.")


def write_outputs(
    result: xr.Dataset | pd.DataFrame,
    out: str | Path,
    plot: str | Path | None,
    title: str,
    points: Floats | None = None,
) -> None:
    from spdekit.io.writing import atomic, write_map

    with ExitStack() as pending:
        if plot is not None:
            _draw(result, title, points, pending.enter_context(atomic(plot)))
        write_map(result, out)


def _draw(result: xr.Dataset, title: str, points: Floats | None, path: Path) -> None:
    import numpy as np
    from matplotlib.figure import Figure  # pyplot would look for a screen

    from spdekit.geo.areas import map_aspect
    from spdekit.geo.wrapping import near
    from spdekit.plot.maps import figure_size, plot_maps

    shape, stretch = result["mean"], 1.0
    if "lat" in result.dims:  # a degree of longitude is shorter than one of latitude
        stretch = map_aspect(float(result["lat"].mean()), 20.0)
        shape = shape.assign_coords(lat=result["lat"] * stretch)
        if points is not None:
            points = np.column_stack([near(points[:, 0], float(result["lon"].mean())), points[:, 1]])
    figure = Figure(figsize=figure_size(shape, 2), layout="constrained")
    for ax in plot_maps({name: result[name] for name in ("mean", "sd")}, title, figure.subplots(1, 2), points):
        ax.set_aspect(stretch)
        ax.collections[0].set_rasterized(True)  # a vector file would hold a polygon for each cell
    figure.savefig(path, dpi=110)
