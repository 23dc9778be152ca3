"""Supports whose values are named levels: areas, sites, groups."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdekit.common.arrays import Bools, Ints
from spdekit.errors import InputError, listing
from spdekit.latent.supports.base import Arguments, OnMesh, Support, indicators, numbered
from spdekit.mesh import Mesh, basis_of


def match(levels: pd.Index, column: pd.Series) -> Ints:
    """Where each value is among the levels, or -1. The number 2017 and the text "2017" are the same level."""
    codes, distinct = pd.factorize(column)
    values = pd.Index(np.asarray(distinct, dtype=object), dtype=object, tupleize_cols=False)
    known = pd.Index(np.asarray(levels, dtype=object), dtype=object, tupleize_cols=False)
    found = known.get_indexer(values)
    if (found < 0).any():
        found = np.where(found < 0, _match_across_types(levels, values), found)
    return np.append(found, -1)[codes]


def _match_across_types(levels: pd.Index, values: pd.Index) -> Ints:
    """`match` for values whose type differs from the levels', by reading both as dates or as numbers.

    Text is never matched with text in this way, so the codes "01" and "1" stay apart.
    """
    texts = np.array([isinstance(value, str) for value in values], dtype=bool)
    kind = pd.api.types.infer_dtype(np.asarray(levels, dtype=object))
    dated = kind.startswith("date") or pd.api.types.infer_dtype(values).startswith("date")
    if dated:
        left, right = (pd.to_datetime(part, errors="coerce", format="ISO8601", utc=True) for part in (levels, values))
    else:
        left, right = (pd.to_numeric(np.asarray(part, dtype=object), errors="coerce") for part in (levels, values))
    positions = pd.Series(np.arange(len(levels)), index=left)
    positions = positions[positions.index.notna() & ~positions.index.duplicated(keep=False)]
    found = positions.reindex(right, fill_value=-1).to_numpy()
    return np.where(texts & (kind == "string"), -1, found)


def _text_last(column: pd.Series) -> list[pd.Series]:
    """A column of mixed types as its other values and then its text, so that "2017" joins the level 2017."""
    if not pd.api.types.infer_dtype(column).startswith("mixed"):
        return [column]
    text = np.array([isinstance(value, str) for value in column], dtype=bool)
    return [part for part in (column[~text], column[text]) if len(part)]


def distinct_levels(columns: Sequence[pd.Series]) -> pd.Index:
    """The distinct values of the columns: in the order of their categories, or sorted, whatever the rows' order."""
    levels = pd.Index([])
    for column in (part for whole in columns for part in _text_last(whole)):
        new = column[match(levels, column) < 0].drop_duplicates() if len(levels) else column.drop_duplicates()
        try:
            new = new.sort_values()
        except TypeError:
            new = new.sort_values(key=lambda values: values.astype(str))
        added = pd.Index(new.to_list(), tupleize_cols=False)
        if added.dtype.kind == "f" and (added % 1 == 0).all() and (abs(added.to_numpy()) < 2**53).all():
            added = added.astype(np.int64)  # whole numbers turn into floats beside missing values
        levels = levels.append(added) if len(levels) else added
    return levels.rename(columns[0].name if columns else None)


def as_levels(values: Any, name: str = "values") -> pd.Index:
    """Check levels that a user gave."""
    if np.ndim(values) != 1 or len(values) == 0:
        raise InputError(f"{name} must be a sequence of levels, such as range(10), not {values!r}.")
    levels = pd.Index(list(values), tupleize_cols=False, name="level")
    if levels.hasnans or levels.has_duplicates:
        raise InputError(
            f"{name} has missing or repeated levels: {listing(levels[levels.duplicated() | levels.isna()])}."
        )
    return levels


class Labels(Support):
    """Named levels. If `growing`, new data may bring new ones; otherwise those are an error.

    With `by_position`, ``index=`` numbers the levels instead of naming them.
    """

    named = True

    def __init__(self, levels: pd.Index, *, growing: bool = False, by_position: bool = True) -> None:
        self.levels, self.size, self.growing, self._by_position = levels, len(levels), growing, by_position
        self._fitted = len(levels)

    @classmethod
    def of(cls, uses: Sequence[Arguments]) -> Labels:
        """The levels that occur in the data."""
        return cls(distinct_levels([use.single() for use in uses]), growing=True, by_position=False)

    def project(self, arguments: Arguments) -> tuple[sp.csr_array, Bools]:
        if arguments.direct and self._by_position:
            return numbered(arguments, self.size)
        column = arguments.single()
        positions = match(self.levels, column)
        unknown = positions < 0
        if unknown.any() and not arguments.lenient:
            raise InputError(
                f"{arguments.term} does not know the level {listing(column[unknown].unique())} of {column.name!r} "
                f"(rows {listing(column.index[unknown])}). Its levels are {listing(self.levels)}."
            )
        return indicators(positions, self.size)

    def labels(self) -> pd.Index:
        return self.levels

    @property
    def learnt(self) -> bool:
        return not self._by_position

    def choices(self) -> list[str]:
        return [f"Its levels are the {self.size:,} in the data."] if self.learnt else []

    def fitted(self) -> Ints:
        return np.arange(self._fitted)

    def extended(self, arguments: Arguments) -> Support:
        if not self.growing or (arguments.direct and self._by_position):
            return self
        column = arguments.single()
        new = column[match(self.levels, column) < 0]
        if new.empty:
            return self
        levels = self.levels.append(distinct_levels([new])).rename(self.levels.name)
        longer = Labels(levels, growing=True, by_position=self._by_position)
        longer._fitted = self._fitted
        return longer


def given_support(values: Any, basis: Any) -> Support | None:
    """The support that ``values=`` or ``basis=`` names, for models whose levels have no order."""
    if basis is None:
        return None if values is None else Labels(as_levels(values), growing=True)
    if values is not None:
        raise InputError("Give values= or basis=, not both.")
    if not isinstance(basis, Mesh) or basis_of(basis).dimension != 1:
        raise InputError(f"basis must be a mesh from sk.mesh_1d, not {type(basis).__name__}.")
    return OnMesh(basis)
