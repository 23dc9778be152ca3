"""How the fitted rows settle what a column of the fixed terms is: a number, or a factor with these levels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spdekit.common.arrays import Bools, Floats
from spdekit.common.notices import warn
from spdekit.design.expressions import as_numbers
from spdekit.design.table import Fault
from spdekit.errors import InputError, listing
from spdekit.latent.supports.labels import distinct_levels, match

MAX_LEVELS = 5000  # the fixed effects' matrix and prior are dense
MAX_COLUMNS, MAX_ENTRIES = 10_000, 500_000_000
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}
_DATES = {"date", "datetime", "datetime64", "timedelta", "timedelta64", "period"}


@dataclass(frozen=True, eq=False)
class Quantity:
    """A numeric covariate. `stand_in` is a fitted value that fills rows with none, whose results are discarded."""

    stand_in: float

    def conform(self, column: pd.Series, raster: bool) -> tuple[Floats, Fault]:
        """The column as finite floats, and the fault of the rows where it is infinite."""
        numbers = as_numbers(column, "The formula")
        fault = Fault(np.isinf(numbers), "invalid", f"The covariate {column.name!r} is infinite", "Correct it.")
        return np.where(np.isfinite(numbers), numbers, self.stand_in), fault


@dataclass(frozen=True, eq=False)
class Classes:
    """A covariate that is a factor with these levels.

    Unless `categorical`, the levels are numbers that only C() makes into classes, and that stay numbers in other terms.
    """

    levels: pd.Index
    categorical: bool

    def conform(self, column: pd.Series, raster: bool) -> tuple[pd.Categorical | np.ndarray, Fault]:
        """The column in the fitted levels, with the first standing in for any other, and the fault of unseen ones."""
        codes = match(self.levels, column)
        fault = unseen(column, (codes < 0) & column.notna().to_numpy(), self.levels, raster)
        codes = np.maximum(codes, 0)
        if self.categorical:
            return pd.Categorical.from_codes(codes, self.levels), fault
        return self.levels.to_numpy()[codes], fault


def unseen(column: pd.Series, rows: Bools, levels: pd.Index, raster: bool) -> Fault:
    """An unseen level is an error in a table, and a fault of its cell on a raster."""
    remedy = f"Their levels are {listing(levels, 10)}. An sk.IID effect allows new ones."
    if rows.any() and not raster:
        cause = f"{column.name!r} has the level {listing(column[rows].unique())}, which the fitted rows do not have,"
        raise Fault(rows, "invalid", cause, remedy).error(column.index)
    return Fault(rows, "invalid", f"{column.name!r} has a level that the fitted rows do not have", remedy)


def check_level_count(count: int, name: str) -> None:
    if count > MAX_LEVELS:
        raise InputError(
            f"The factor {name!r} has {count:,} levels; the limit for fixed terms is {MAX_LEVELS:,}. "
            "Make it a number, or an sk.IID effect."
        )


def check_matrix_size(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_ENTRIES:
        raise InputError(
            f"The fixed terms would make a dense matrix of {rows:,} rows and about {columns:,} columns; the limit is "
            f"{MAX_COLUMNS:,} columns and {MAX_ENTRIES:,} entries. Make a factor with many levels an sk.IID effect."
        )


def _warn_if_measured(levels: pd.Index, name: str) -> None:
    """One entry such as '<0.5' makes a column of measurements into text, and so into a factor."""
    numbers = pd.to_numeric(np.asarray(levels, dtype=object), errors="coerce").astype(float)
    read = np.isfinite(numbers)
    if read.mean() > 0.5 and ((numbers[read] % 1 != 0).any() or (read.sum() > 10 and not read.all())):
        culprits = "" if read.all() else f" ({listing(levels[~read])} among them)"
        warn(
            "text",
            f"The covariate {name!r} holds text{culprits}, so it is a factor with {len(levels):,} levels, although "
            f"most look like numbers. Convert it to numbers, or write C({name}) if a factor is meant.",
        )


def learn(column: pd.Series, as_classes: bool) -> Quantity | Classes:
    """Decide what a covariate is from its fitted values. `as_classes` says that the formula wraps it in C()."""
    name, column = str(column.name), column.dropna().infer_objects()
    if column.empty:
        raise InputError(f"The covariate {name!r} is missing in every fitted row.")
    if column.dtype.name == "geometry":
        raise InputError(f"The covariate {name!r} holds geometry. Give it to an effect, as in field({name}).")
    kind = pd.api.types.infer_dtype(column)
    if not as_classes and (kind in _DATES or column.dtype.kind in "mM"):
        raise InputError(f"The covariate {name!r} holds dates. Make it a number, such as days since a start.")
    if not as_classes and (kind in _NUMBERS or column.dtype.kind in "biufc"):
        numbers = as_numbers(column, "The formula")
        return Quantity(numbers[np.argmax(np.isfinite(numbers))])
    try:
        levels = distinct_levels([column])
    except TypeError:
        raise InputError(f"The covariate {name!r} must hold numbers or labels, not {column.iloc[0]!r}.") from None
    if not as_classes and kind != "categorical":
        _warn_if_measured(levels, name)
    check_level_count(len(levels), name)
    return Classes(levels, column.dtype.kind not in "biuf")
