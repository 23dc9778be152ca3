"""The places to predict at, whether rows of a table or cells of a raster: read in chunks, and answered in kind."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spdekit.common.arrays import Floats, Ints
from spdekit.design.table import Table
from spdekit.io.rasters.table import RasterTable

if TYPE_CHECKING:
    import xarray as xr

INSIDE = "_spdekit_inside"  # a raster variable that, if it is among the columns read, says which cells are wanted


@dataclass(frozen=True, eq=False)
class NewData:
    """A table or a raster as a sequence of rows. It knows no model, so `krige` and a `Fit` both predict on it."""

    source: Table | RasterTable

    @property
    def raster(self) -> RasterTable | None:
        """The cells, or None for a table."""
        return self.source if isinstance(self.source, RasterTable) else None

    @property
    def size(self) -> int:
        """The number of rows or cells."""
        return self.source.size if isinstance(self.source, RasterTable) else len(self.source)

    def tables(self, rows: int) -> Iterator[tuple[Ints, Table]]:
        """The positions of up to this many rows at a time, and those rows. Cells that are not `INSIDE` are skipped."""
        source, size = self.source, self.size
        for start in range(0, size, rows):
            positions = np.arange(start, min(start + rows, size))
            if isinstance(source, Table):
                yield positions, source if size <= rows else source.take(positions)
                continue
            table = Table(source.table(start, start + rows), crs=source.crs, raster=True)
            if INSIDE in table.data:
                wanted = np.flatnonzero(table.data[INSIDE].to_numpy())
                positions, table = positions[wanted], table.take(wanted)
            yield positions, table

    def wrap(
        self, fields: Mapping[str, Floats], attrs: Mapping[str, object] | None = None
    ) -> xr.Dataset | pd.DataFrame:
        """Fields of `size` values each, as a Dataset on the raster's grid or a DataFrame with the table's index."""
        if isinstance(self.source, RasterTable):
            return self.source.wrap(fields, attrs)
        table = pd.DataFrame(dict(fields), index=self.source.data.index, copy=False)
        table.attrs.update(attrs or {})
        return table
