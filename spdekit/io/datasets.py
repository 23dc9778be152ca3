"""The data that ships with the package. Credit and licence are in ``spdekit/data/README.md``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spdekit.geo.grids import make_grid

if TYPE_CHECKING:
    import xarray as xr

MEUSE_CRS = "EPSG:28992"
_FOLDER = Path(__file__).resolve().parents[1] / "data"
_CELL = 40.0


def meuse() -> pd.DataFrame:
    """155 topsoil samples from a flood plain of the river Meuse.

    ``x`` and ``y`` are in metres (EPSG:28992); ``cadmium``, ``copper``, ``lead`` and ``zinc`` in mg/kg;
    ``elev`` in metres above the river bed. ``dist`` is the distance to the river, scaled to [0, 1].
    ``ffreq`` (flooding frequency) and ``soil`` are classes 1 to 3.
    """
    return pd.read_csv(_FOLDER / "meuse.csv")


def meuse_grid() -> xr.Dataset:
    """``dist``, ``ffreq`` and ``soil`` on 40 m cells, NaN outside the study area of `meuse`."""
    cells = pd.read_csv(_FOLDER / "meuse_grid.csv")
    xy = cells[["x", "y"]].to_numpy()
    low, high = xy.min(axis=0) - _CELL / 2, xy.max(axis=0) + _CELL / 2
    grid = make_grid((*low, *high), resolution=_CELL, crs=MEUSE_CRS)
    column, row = ((xy - low) // _CELL).astype(int).T
    for name in ("dist", "ffreq", "soil"):
        values = np.full((grid.sizes["y"], grid.sizes["x"]), np.nan)
        values[row, column] = cells[name]
        attrs = {} if name == "dist" else {"flag_values": [1.0, 2.0, 3.0]}  # CF's mark of classes
        grid[name] = (("y", "x"), values, attrs, {"grid_mapping": "spatial_ref"})
    return grid
