"""The forms in which users state neighbours and weights, each read into one labelled sparse matrix."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdekit.common.arrays import Floats, Ints
from spdekit.errors import InputError, listing

ASYMMETRY = 1e-10  # relative; well above what rounding leaves in computed weights


@dataclass(frozen=True, eq=False)
class Weights:
    """A finite square matrix whose rows list their entries in the user's order.

    `weighted` is False if the user gave only who neighbours whom.
    """

    matrix: sp.csr_array
    labels: pd.Index
    weighted: bool = True

    def pair(self, i: int, j: int) -> tuple[str, str]:
        """The labels of two areas, as a message shows them."""
        return listing([self.labels[i]]), listing([self.labels[j]])


def area_labels(labels: object, n: int | None = None) -> pd.Index:
    """Check one distinct label for each of n areas."""
    if isinstance(labels, str | set) or not isinstance(labels, Iterable) or getattr(labels, "ndim", 1) != 1:
        raise InputError(f"labels must be a sequence with one label for each area, not {type(labels).__name__}.")
    index = pd.Index(list(labels), tupleize_cols=False, name="area")
    if n is not None and len(index) != n:
        raise InputError(f"labels has {len(index):,} entries, but there are {n:,} areas. Give one for each.")
    if index.hasnans or index.has_duplicates:
        wrong = index[index.duplicated() | index.isna()].unique()
        raise InputError(f"The labels of the areas are missing or repeated: {listing(wrong)}. Each area needs its own.")
    return index


def square_matrix(matrix: Any, name: str) -> sp.csr_array:
    """A checked copy of a dense or sparse matrix, with no stored zeros."""
    try:
        matrix = matrix if sp.issparse(matrix) else np.asarray(matrix)
        if matrix.dtype.kind not in "biufO":
            raise TypeError(f"its type is {matrix.dtype}")
        matrix = matrix.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a square matrix of real numbers: {error}.") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"{name} must be a square matrix with at least one row, but has shape {matrix.shape}.")
    matrix = sp.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        rows = np.unique(rows_of(matrix)[~np.isfinite(matrix.data)])
        raise InputError(f"{name} must be finite, but has NaN or infinite values in rows {listing(rows)}.")
    return matrix


def rows_of(matrix: sp.csr_array) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def asymmetric_pair(matrix: sp.sparray) -> tuple[int, int] | None:
    """The first (i, j) whose entry differs from that at (j, i) beyond rounding; None for a symmetric matrix.

    Of the two entries, that at (i, j) is the larger in size.
    """
    matrix = sp.csr_array(matrix, copy=True)
    excess = sp.coo_array(abs(matrix - matrix.T) - ASYMMETRY * (abs(matrix) + abs(matrix.T)))
    if not (excess.data > 0).any():
        return None
    i, j = (int(axis[np.argmax(excess.data > 0)]) for axis in excess.coords)
    return (i, j) if abs(matrix[i, j]) >= abs(matrix[j, i]) else (j, i)


def from_lists(counts: Ints, neighbours: Ints, labels: pd.Index, weights: Floats | None = None) -> Weights:
    """Weights from each area's number of neighbours, and the positions of all those neighbours in one vector."""
    n, values = len(labels), np.ones(len(neighbours)) if weights is None else weights
    rows = np.repeat(np.arange(n), counts)
    repeated = pd.Index(rows * n + neighbours).duplicated()
    if repeated.any():
        area, other = (listing([labels[axis[repeated.argmax()]]]) for axis in (rows, neighbours))
        raise InputError(f"Area {area} lists its neighbour {other} more than once. List each neighbour once.")
    if not np.isfinite(values).all():
        raise InputError(f"The weights of the areas {listing(labels[rows[~np.isfinite(values)]])} are not finite.")
    indptr = np.concatenate([[0], np.cumsum(counts)])
    return Weights(sp.csr_array((values, neighbours, indptr), shape=(n, n)), labels, weights is not None)


def _from_mapping(neighbours: Mapping[Any, Any], name: str) -> Weights:
    labels, lists = area_labels(neighbours), list(neighbours.values())
    if not lists or any(isinstance(row, str) or not isinstance(row, Iterable) for row in lists):
        raise InputError(f"{name} must have at least one area, and a list of neighbours for each, even if empty.")
    weights = None
    if any(isinstance(row, Mapping) for row in lists):
        try:
            weights = np.array([value for row in lists if len(row) for value in row.values()], dtype=float)
        except (AttributeError, TypeError, ValueError):
            raise InputError(f"With weights, each area of {name} needs a dict from neighbour to number.") from None
    lists = [list(row) for row in lists]
    counts = np.array([len(row) for row in lists])
    listed = pd.Index(list(chain.from_iterable(lists)), tupleize_cols=False)
    positions = labels.get_indexer(listed)
    if (positions < 0).any():
        raise InputError(
            f"Area {listing([labels.repeat(counts)[positions.argmin()]])} of {name} lists the unknown neighbour "
            f"{listing([listed[positions.argmin()]])}. The areas are {listing(labels)}; in a list of lists they count "
            "from 0."
        )
    return from_lists(counts, positions, labels, weights)


def _from_table(table: pd.DataFrame, name: str) -> Weights:
    labels = area_labels(table.index)
    for rows, columns in ((table.index, table.columns), (table.index.astype(str), table.columns.astype(str))):
        if columns.is_unique and len(rows) == len(columns) and rows.isin(columns).all():
            return Weights(square_matrix(table.iloc[:, columns.get_indexer(rows)], name), labels)
    raise InputError(
        f"The rows of {name} ({listing(table.index)}) and its columns ({listing(table.columns)}) must name the same "
        "areas. To go by position, pass its .to_numpy()."
    )


def as_weights(source: Any, name: str) -> Weights:
    """Read a matrix, a square table, neighbour lists or dicts, or libpysal's W or Graph."""
    if isinstance(source, Weights):
        return source
    if isinstance(source, str | os.PathLike):
        raise InputError(f"{name} is the name of a file. Read it with sk.read_graph first.")
    first = source[0] if isinstance(source, list | tuple) and source else None
    if hasattr(source, "geom_type") or hasattr(first, "geom_type"):
        raise InputError(f"{name} holds geometry. Find the neighbours with sk.Graph.from_polygons first.")
    if isinstance(source, pd.DataFrame):
        return _from_table(source, name)
    if isinstance(source, Mapping):
        return _from_mapping(source, name)
    for order in ("id_order", "unique_ids"):
        if hasattr(source, order):
            matrix, ids = square_matrix(source.sparse, name), getattr(source, order)
            return Weights(matrix, area_labels(range(matrix.shape[0]) if ids is None else ids))
    # No area has n neighbours, so n lists of n numbers can only be a matrix.
    if isinstance(source, list | tuple) and any(length_hint(row) != len(source) for row in source):
        return _from_mapping(dict(enumerate(source)), name)
    matrix = square_matrix(source, name)
    return Weights(matrix, pd.RangeIndex(matrix.shape[0], name="area"))


def check_no_loops(weights: Weights, name: str) -> None:
    loops = weights.matrix.diagonal() != 0
    if loops.any():
        raise InputError(
            f"In {name}, the areas {listing(weights.labels[loops])} are their own neighbours. Set the diagonal to "
            "zero; for a precision matrix use sk.Generic."
        )
