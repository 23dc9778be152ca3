"""The rows that a formula is evaluated on, and what can be wrong with them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, Literal

import numpy as np
import pandas as pd

from spdekit.common.arrays import Bools, Ints
from spdekit.errors import InputError, listing


@dataclass(frozen=True, eq=False)
class Table:
    """One row of `data` for each observation.

    From a stack, the right side of the formula is evaluated on `effects`, and `A` maps those rows to the observations.
    `crs` is that of plain coordinate columns. On a `raster`, an unknown level gives NaN rather than an error.
    """

    data: pd.DataFrame
    effects: pd.DataFrame | None = None
    A: Any = None
    crs: Any = None
    raster: bool = False

    def __len__(self) -> int:
        return len(self.data)

    @property
    def covariates(self) -> pd.DataFrame:
        """The rows on which the right side of the formula is evaluated."""
        return self.data if self.effects is None else self.effects

    @property
    def uses(self) -> Ints:
        """For each row of the covariates, how many observations it enters."""
        if self.effects is None:
            return np.ones(len(self), dtype=int)
        return np.bincount(self.A.indices, minlength=len(self.effects))

    def take(self, rows: Ints | Bools | slice) -> Table:
        """These observations, with only the rows of effects that they use."""
        if self.effects is None:
            return replace(self, data=self.data.iloc[rows])
        A = self.A[rows]
        used = np.unique(A.indices)
        return replace(self, data=self.data.iloc[rows], effects=self.effects.iloc[used], A=A[:, used])


@dataclass(frozen=True, eq=False)
class Fault:
    """Rows that have no linear predictor, and why. A fit refuses them; a prediction gives NaN."""

    rows: Bools
    kind: Literal["missing", "invalid", "outside"]
    cause: str
    remedy: str

    def error(self, index: pd.Index) -> InputError:
        count = int(self.rows.sum())
        where = f"row {index[self.rows][0]}" if count == 1 else f"{count:,} rows ({listing(index[self.rows])})"
        return InputError(f"{self.cause} in {where}. {self.remedy}".strip())


def as_frame(data: object, name: str) -> pd.DataFrame:
    """A DataFrame from one, from a dict of columns, or from a table of Polars or Arrow. `name` is for errors."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "dims"):  # a Dataset is also a Mapping, of which pandas would make nonsense
        raise InputError(
            f"{name} must be a table with named columns, not {type(data).__name__}. Turn a raster into one with "
            "raster.to_dataframe().reset_index()."
        )
    if isinstance(data, Mapping) or (hasattr(data, "to_pandas") and hasattr(data, "schema")):
        try:
            return pd.DataFrame(dict(data)) if isinstance(data, Mapping) else data.to_pandas()
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} cannot be read as a table: {error}") from None
    hint = " Read a file with sk.read_table." if isinstance(data, str | PathLike) else ""
    raise InputError(f"{name} must be a table with named columns, not {type(data).__name__}.{hint}")
