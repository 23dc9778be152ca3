"""The matrices and tables that a stack is made of: reading them, sizing them, piling them up and reducing them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdekit.design.table import as_frame
from spdekit.errors import InputError, listing


def as_matrix(A: Any, name: str) -> sp.csr_array | float:
    """A private sparse copy, or the number that stands for a multiple of the identity."""
    try:
        A = A if sp.issparse(A) else np.asarray(A)
        if A.dtype.kind not in "biuf":
            raise TypeError(f"its type is {A.dtype}")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a real matrix or a number, but {error}.") from None
    if A.ndim == 0:
        if not np.isfinite(A):
            raise InputError(f"{name} must be finite, not {A}.")
        return float(A)
    if A.ndim != 2:
        raise InputError(
            f"{name} has the shape {A.shape}, which is ambiguous. Give a matrix: a[None, :] for a row, a[:, None] for "
            "a column, or scipy.sparse.diags_array(a) for a weight on each row."
        )
    matrix = sp.csr_array(A, dtype=float, copy=True)
    broken = ~np.isfinite(matrix.data)
    if broken.any():
        raise InputError(f"{name} is not finite in rows {listing(np.unique(matrix.tocoo().row[broken]))}.")
    return matrix


class ColumnSet:
    """Named columns, of which some may be single values that wait to be repeated.

    Attributes
    ----------
    lengths : dict
        The number of rows that the table, or each of its vectors, has; keyed by how a message names it.
    """

    def __init__(self, given: object, name: str) -> None:
        self._index: pd.Index | None = None
        if isinstance(given, Mapping):
            self._columns = {key: _column(values, f"{name}[{key!r}]") for key, values in given.items()}
            self.lengths = {f"{name}[{k!r}]": len(v) for k, v in self._columns.items() if isinstance(v, pd.Series)}
            return
        frame = as_frame(given, name)
        if frame.columns.has_duplicates:
            repeated = listing(frame.columns[frame.columns.duplicated()])
            raise InputError(f"{name} has more than one column named {repeated}. Rename or drop one.")
        self._columns = {key: frame[key].reset_index(drop=True) for key in frame.columns}
        self._index, self.lengths = frame.index, {name: len(frame)}

    def frame(self, rows: int) -> pd.DataFrame:
        frame = pd.DataFrame(self._columns, index=pd.RangeIndex(rows), copy=True)
        return frame if self._index is None else frame.set_axis(self._index)


def _column(values: Any, name: str) -> Any:
    """A vector as a Series that pairs with others by position, or a single value."""
    if not pd.api.types.is_list_like(values):
        return values[()] if isinstance(values, np.ndarray) else values
    if isinstance(values, pd.Series):
        return values.reset_index(drop=True)
    if isinstance(values, Mapping | set | frozenset) or np.asarray(values, dtype=object).ndim != 1:
        raise InputError(f"{name} must be one value or a vector. Give each column of a matrix or table its own name.")
    return pd.Series(values)


def agreed(lengths: Mapping[str, int], rule: str) -> int | None:
    """The one length that all have, or None if there are none."""
    first = {length: name for name, length in reversed(list(lengths.items()))}
    if len(first) > 1:
        found = "; ".join(f"{name}: {length:,}" for name, length in lengths.items() if first[length] == name)
        raise InputError(f"The sizes in the stack are inconsistent ({found}). {rule}")
    return next(iter(first), None)


def pile(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One table under another, matched by name, and missing where a table lacks a column."""
    starts = np.cumsum([0, *map(len, frames)])
    pieces: dict[Hashable, list[pd.Series]] = {}
    for start, frame in zip(starts, frames, strict=False):
        for name in frame.columns:
            pieces.setdefault(name, []).append(frame[name].set_axis(pd.RangeIndex(start, start + len(frame))))
    index = pd.RangeIndex(starts[-1])
    return pd.DataFrame({name: _joined(found, name).reindex(index) for name, found in pieces.items()}, index=index)


def _joined(pieces: list[pd.Series], name: Hashable) -> pd.Series:
    """The pieces of one column end to end, in a type that loses neither categories nor digits."""
    pieces = [piece for piece in pieces if piece.notna().any()] or pieces[:1]  # an empty piece has no say in the type
    try:
        column = pd.concat(pieces)
    except (TypeError, ValueError) as error:
        raise InputError(f"The columns named {name!r} cannot be stacked: {error}") from None
    stated = [piece.cat.categories for piece in pieces if isinstance(piece.dtype, pd.CategoricalDtype)]
    if stated and not isinstance(column.dtype, pd.CategoricalDtype):
        # The order of the categories chooses the reference level, so it has to survive.
        levels = dict.fromkeys([*(level for levels in stated for level in levels), *column.dropna().unique()])
        return column.astype(pd.CategoricalDtype(list(levels)))
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu" and (column.abs() > 2**53).any():
        return column.convert_dtypes()  # as floats beside missing values, distinct codes would merge
    return column


def merge_duplicates(A: sp.csr_array, effects: pd.DataFrame) -> tuple[sp.csr_array, pd.DataFrame]:
    """Keep the first of equal rows, and add up their columns of A."""
    # Number the distinct rows in order of appearance, refining the numbers by one column at a time.
    kinds = np.zeros(len(effects), dtype=np.int64)
    for name in effects.columns:
        try:
            codes, distinct = effects[name].factorize()
        except TypeError:
            raise InputError(f"The effect {name!r} must hold numbers, labels, dates or geometry.") from None
        kinds = pd.factorize(kinds * (len(distinct) + 1) + codes + 1)[0]
    first = np.unique(kinds, return_index=True)[1]
    merged = sp.csr_array((A.data, kinds[A.indices], A.indptr), shape=(A.shape[0], len(first)), copy=True)
    merged.sum_duplicates()
    merged.eliminate_zeros()
    return merged, effects.iloc[first].reset_index(drop=True)


def drop_unused(A: sp.csr_array, effects: pd.DataFrame) -> tuple[sp.csr_array, pd.DataFrame]:
    used = np.flatnonzero(np.bincount(A.indices, minlength=A.shape[1]))
    return A[:, used], effects.iloc[used].reset_index(drop=True)
