"""The weight of each of a target's rows in each group, as a sparse matrix a chunk at a time."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.design.design import Design
from spdekit.design.table import Table
from spdekit.errors import InputError
from spdekit.posterior.predict.annotated import Annotated
from spdekit.posterior.sampling.draws import ROWS
from spdekit.posterior.totals.regions import Polygons, area_factors, as_shapes


def _keys_of(by: Any) -> list[Any]:
    """The things to group by, as a list. A list of polygons is one such thing."""
    if by is None:
        return []
    keys = list(by) if isinstance(by, list | tuple) and by and as_shapes(by) is None else [by]
    if any(np.isscalar(key) and not isinstance(key, str) for key in keys):
        raise InputError("by takes names, arrays or polygons, or a list of those. Give labels as an array, not a list.")
    return keys


class Grouping:
    """The groups that `by` divides a target's rows into, and the rows' `weights`.

    There is a group for each combination of the keys' values that occurs, in sorted order. If `by` has polygons, all
    these groups are repeated for each polygon. `size` is the number of groups.
    """

    def __init__(self, design: Design, target: Annotated, weights: Any, by: Any) -> None:
        self._target, self._polygons = target, None
        self._keys: list[str] = []
        names: list[Hashable] = []
        for position, key in enumerate(_keys_of(by)):
            shapes = as_shapes(key)
            if shapes is None:
                self._keys.append(target.attach(key, "by"))
                names.append(key if isinstance(key, str) else getattr(key, "name", None))
            elif self._polygons is None:
                self._polygons, self._position = Polygons(key, *shapes, design, target), position
            else:
                raise InputError("by can hold only one set of polygons. Overlay them first.")
        raster, factors = target.dataset, [weights]
        if isinstance(weights, str) and weights == "area" and raster is not None and "area" not in raster:
            factors = area_factors(design, target, raster)
        self._factors = [target.attach(1.0 if factor is None else factor, "weights") for factor in factors]
        self._levels = self._distinct().set_names(names) if self._keys else None
        self._width = 1 if self._levels is None else len(self._levels)
        self.size = self._width * (1 if self._polygons is None else len(self._polygons.labels))

    def _frame(self, positions: Ints, table: Table) -> pd.DataFrame:
        return pd.DataFrame({key: self._target.read(key, positions, table).array for key in self._keys})

    def _distinct(self) -> pd.MultiIndex:
        """The combinations of the keys' values that occur, sorted."""
        found = [self._frame(*piece).dropna().drop_duplicates() for piece in self._target.tables(ROWS)]
        if not sum(map(len, found)):
            raise InputError("by has no value in any row.")
        return pd.MultiIndex.from_frame(pd.concat(found).drop_duplicates()).sortlevel()[0]

    def labels(self, alone: str) -> pd.Index:
        """A label for each group. With nothing to group by, the one group is called `alone`."""
        if self._levels is None:
            return pd.Index([alone]) if self._polygons is None else self._polygons.labels
        columns = [self._levels.get_level_values(k) for k in range(len(self._keys))]
        if self._polygons is not None:
            outer, inner = np.divmod(np.arange(self.size), self._width)
            columns = [column[inner] for column in columns]
            columns.insert(self._position, self._polygons.labels.to_flat_index()[outer])
        return columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)

    def weights(self, positions: Ints, table: Table) -> tuple[sp.csc_array, Bools]:
        """The (groups, rows) matrix of weights for one of the target's tables, with NaN where a weight is missing.

        Also returns which rows have a weight other than zero, but a missing key or coordinate and so no group.
        """
        weights: Floats = np.prod([self._target.numbers(k, positions, table, "weights") for k in self._factors], axis=0)
        if np.isinf(weights).any():
            raise InputError("weights has infinite values. Correct them.")
        groups, rows, unknown = np.zeros(len(table), np.int64), np.arange(len(table)), np.zeros(len(table), bool)
        if self._polygons is not None:
            groups, rows, unknown = self._polygons.members(positions, table)
        if self._levels is not None:
            codes = self._levels.get_indexer(pd.MultiIndex.from_frame(self._frame(positions, table)))[rows]
            unknown[rows[codes < 0]] = True
            groups, rows = (groups * self._width + codes)[codes >= 0], rows[codes >= 0]
        return sp.csc_array((weights[rows], (groups, rows)), shape=(self.size, len(table))), unknown & (weights != 0)
