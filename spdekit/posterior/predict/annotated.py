"""A target whose rows carry further values, such as weights, group labels or thresholds."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spdekit.assembly.specification import Specification
from spdekit.common.arrays import Floats, Ints
from spdekit.design.expressions import as_numbers, check_columns
from spdekit.design.table import Table
from spdekit.errors import InputError, listing
from spdekit.geo.axes import find_axes
from spdekit.io.rasters.table import RasterTable
from spdekit.posterior.predict.new_data import NewData
from spdekit.posterior.predict.targets import Target

if TYPE_CHECKING:
    import xarray as xr

    from spdekit.typing import TargetLike, TermsLike


class Annotated(Target):
    """A target to which values can be attached, to be read back a chunk at a time beside the rows.

    Attach all of them before reading any rows: on a raster, a value with a further dimension adds cells.

    Attributes
    ----------
    pairs : list of (str, str)
        The columns that the formula uses as map coordinates.
    """

    def __init__(
        self, specification: Specification, new: TargetLike, scale: str, part: str | None, terms: TermsLike = None
    ) -> None:
        super().__init__(specification, new, scale, terms, part)
        self.pairs = specification.design.coordinates(self.predictor, None)
        self._fitted = new is None and specification.stack is None
        # One number for all rows, a table's column, or None for a variable that was added to the raster.
        self._attached: dict[str, float | pd.Series | None] = {}

        if terms is not None and self.new.raster is not None:
            self._keep_cells(self.new.raster)

    def _keep_cells(self, cells: RasterTable) -> None:
        """Span the dimensions of the terms that are left out too, or a total would lose cells along with them."""
        variables = cells.dataset.variables
        if find_axes(cells.dataset) is None:
            self.pairs = [pair for pair in self.pairs if set(pair) <= set(variables)]
        roles = self.likelihood.roles(self.scale, True)
        columns = [*self.predictor.columns(), *(self.likelihood.columns[role] for role in roles)]
        columns = list(dict.fromkeys([*cells.sources, *(name for name in columns if name in variables)]))
        self.new = NewData(RasterTable(cells.dataset, columns, coordinates=self.pairs))

    @property
    def dataset(self) -> xr.Dataset | None:
        """The raster with what was attached, or None for a table."""
        return None if self.new.raster is None else self.new.raster.dataset

    def attach(self, given: Any, argument: str) -> str:
        """Add a number, a column or variable by its name, or a value for each row. Returns the key to read it by."""
        key, source = f"_spdekit_{argument}{len(self._attached)}", self.new.source
        if isinstance(given, Real):
            if np.isnan(float(given)):
                raise InputError(f"{argument} is NaN. Give a number.")
            self._attached[key] = float(given)
        elif isinstance(source, Table):
            self._attached[key] = self._column(source.data, given, argument)
        else:
            dataset = source.dataset.assign({key: _variable(source, given, argument)})
            self._attached[key] = None
            self.new = NewData(RasterTable(dataset, [*source.sources, key], coordinates=self.pairs))
        return key

    def read(self, key: str, positions: Ints, table: Table) -> pd.Series:
        """The attached values in one of `tables`."""
        values = self._attached[key]
        if isinstance(values, float):
            return pd.Series(np.full(len(positions), values))
        return table.data[key] if values is None else values.iloc[positions]

    def numbers(self, key: str, positions: Ints, table: Table, argument: str) -> Floats:
        """As `read`, for values that must be numbers. An error calls them `argument`."""
        return as_numbers(self.read(key, positions, table).rename(argument), argument)

    def _column(self, frame: pd.DataFrame, given: Any, argument: str) -> pd.Series:
        """What was given, as a value for each row of the table."""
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


def _variable(cells: RasterTable, given: Any, argument: str) -> xr.Variable:
    """What was given, as a variable along some dimensions of the raster."""
    import xarray as xr

    dataset = cells.dataset
    if isinstance(given, str):
        if given not in {*dataset.variables, *dataset.dims}:
            dates, _, component = given.rpartition(".")
            if dates in dataset.variables:  # xarray's own spelling, as in "time.year"
                found = getattr(getattr(dataset[dates], "dt", None), component, None)
                if isinstance(found, xr.DataArray):
                    return found.variable.to_base_variable()
            known = [name for name in dataset.variables if not str(name).startswith("_spdekit")]
            raise InputError(f"{argument}={given!r} is not in the raster, which has {listing(known, 20)}.")
        return dataset[given].variable.to_base_variable()
    if isinstance(given, xr.Variable):
        return given
    if isinstance(given, xr.DataArray):
        try:
            xr.align(dataset, given, join="exact", copy=False)
            matches = set(given.dims) <= set(dataset.dims)
        except ValueError:
            matches = False
        if not matches:
            raise InputError(f"{argument} is not on the raster's coordinates. Put it there with reindex_like.")
        return given.variable.to_base_variable()
    return xr.Variable(cells.dims, _array(given, cells.shape, argument))


def _array(given: Any, shape: tuple[int, ...], argument: str) -> NDArray[Any]:
    values = np.ma.filled(given.astype(float), np.nan) if np.ma.isMaskedArray(given) else np.asarray(given)
    if values.shape != shape:
        found = f"the shape {values.shape}" if values.ndim else repr(given)
        raise InputError(f"{argument} needs a name, or a value for each row or cell in the shape {shape}, not {found}.")
    return values
