"""A target whose rows carry further values, such as weights, group labels or thresholds."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spdekit.assembly.specification import Specification
from spdekit.common.arrays import Floats, Ints
from spdekit.design.expressions import as_numbers, check_columns
from spdekit.design.table import Table
from spdekit.errors import InputError, listing
from spdekit.geo.axes import as_dataset
from spdekit.io.rasters.table import RasterTable, is_raster
from spdekit.posterior.predict.targets import Target


class Annotated(Target):
    """Attach every value before reading any rows: on a raster, one with a further dimension adds cells.

    Attributes
    ----------
    dataset : xarray.Dataset or None
        The raster with what was attached, or None for a table.
    """

    def __init__(self, specification: Specification, new: Any, scale: str, part: Any) -> None:
        super().__init__(specification, new, scale, None, part)
        self.dataset: Any = as_dataset(new) if is_raster(new) else None
        self.pairs = specification.design.coordinates(self.predictor, None)
        self._fitted = new is None and specification.stack is None
        self._attached: dict[str, Any] = {}

    @property
    def frame(self) -> pd.DataFrame:
        return self._table.data

    def attach(self, given: Any, argument: str) -> str:
        """Add a number, a column or variable by its name, or a value for each row. Returns the key to read it by."""
        key = f"_spdekit_{argument}{len(self._attached)}"
        if isinstance(given, Real):
            if np.isnan(float(given)):
                raise InputError(f"{argument} is NaN. Give a number.")
            self._attached[key] = float(given)
        elif self._raster is None:
            self._attached[key] = self._column(given, argument)
        else:
            self._attached[key], self.dataset = None, self.dataset.assign({key: self._variable(given, argument)})
            self._raster = RasterTable(self.dataset, [*self._raster.sources, key], coordinates=self.pairs)
            self.size = self._raster.size
        return key

    def read(self, key: str, positions: Ints, table: Table) -> pd.Series:
        """The attached values in one of `tables`."""
        values = self._attached[key]
        if isinstance(values, float):
            return pd.Series(np.full(len(positions), values))
        return table.data[key] if values is None else values.iloc[positions]

    def numbers(self, key: str, positions: Ints, table: Table, argument: str) -> Floats:
        return as_numbers(self.read(key, positions, table).rename(argument), argument)

    def _column(self, given: Any, argument: str) -> pd.Series:
        frame = self.frame
        if isinstance(given, str):
            if self._fitted and given not in frame.columns:
                raise InputError(f"{argument}={given!r} is not a column that the fit kept. Pass your table as new.")
            check_columns(frame, [given], argument)
            return frame[given]
        if isinstance(given, pd.Series):
            if given.index.equals(frame.index):
                return given
            if not (given.index.is_unique and frame.index.isin(given.index).all()):
                raise InputError(
                    f"The index of {argument} does not match that of new. To pair by position, pass an array."
                )
            return given.reindex(frame.index)
        return pd.Series(_array(given, (len(frame),), argument))

    def _variable(self, given: Any, argument: str) -> Any:
        import xarray as xr

        if isinstance(given, str):
            if given not in {*self.dataset.variables, *self.dataset.dims}:
                dates, _, component = given.rpartition(".")
                if dates in self.dataset.variables:  # xarray's own spelling, as in "time.year"
                    found = getattr(getattr(self.dataset[dates], "dt", None), component, None)
                    if isinstance(found, xr.DataArray):
                        return found.variable.to_base_variable()
                known = [name for name in self.dataset.variables if not str(name).startswith("_spdekit")]
                raise InputError(f"{argument}={given!r} is not in the raster, which has {listing(known, 20)}.")
            return self.dataset[given].variable.to_base_variable()
        if isinstance(given, xr.Variable):
            return given
        if isinstance(given, xr.DataArray):
            try:
                xr.align(self.dataset, given, join="exact", copy=False)
                matches = set(given.dims) <= set(self.dataset.dims)
            except ValueError:
                matches = False
            if not matches:
                raise InputError(f"{argument} is not on the raster's coordinates. Put it there with reindex_like.")
            return given.variable.to_base_variable()
        cells: Any = self._raster
        return xr.Variable(cells.dims, _array(given, cells.shape, argument))


def _array(given: Any, shape: tuple[int, ...], argument: str) -> Any:
    values = np.ma.filled(given.astype(float), np.nan) if np.ma.isMaskedArray(given) else np.asarray(given)
    if values.shape != shape:
        found = f"the shape {values.shape}" if values.ndim else repr(given)
        raise InputError(f"{argument} needs a name, or a value for each row or cell in the shape {shape}, not {found}.")
    return values
