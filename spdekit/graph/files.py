"""R-INLA's graph files and the adjacency vectors of BUGS."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdekit.common.arrays import Floats, Ints
from spdekit.errors import InputError, listing
from spdekit.graph.weights import Weights, area_labels, from_lists
from spdekit.io.paths import existing_file
from spdekit.io.tables.encodings import read_text
from spdekit.io.writing import atomic

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from spdekit.typing import FilePath


_WHOLE = re.compile(r"[0-9]{1,15}|[1-9]e\+0[0-9]")  # R writes 100000 as 1e+05


def _numbers(text: str) -> list[int]:
    """The whole numbers in a graph file, without its comments."""
    numbers = []
    for at, line in enumerate(text.split("\n"), 1):
        for word in line.partition("#")[0].split():
            if not _WHOLE.fullmatch(word):
                raise InputError(f"Line {at} has {word[:20]!r} where a whole number, 0 or more, belongs.")
            numbers.append(int(float(word)))
    return numbers


def _records(numbers: list[int]) -> dict[int, list[int]]:
    """Each area's neighbours. Line breaks mean nothing in this format."""
    if not numbers or not numbers[0]:
        raise InputError("It must start with the number of areas, 1 or more.")
    n, at = numbers[0], 1
    records: dict[int, list[int]] = {}
    while len(records) < n:
        if at + 2 > len(numbers) or at + 2 + numbers[at + 1] > len(numbers):
            raise InputError(f"It ends after {len(records):,} of its {n:,} areas: it is cut short or a count is wrong.")
        area, end = numbers[at], at + 2 + numbers[at + 1]
        if area in records:
            raise InputError(f"Area {area} comes twice, or a count of neighbours before it is wrong.")
        records[area], at = numbers[at + 2 : end], end
    if at < len(numbers):
        raise InputError(f"It goes on after the {n:,} areas that it announces. Correct that number, or a count.")
    return records


def read_inla(path: FilePath) -> Weights:
    text = read_text(existing_file(path), None)[0]
    try:
        records = _records(_numbers(text))
        n, first = len(records), 0 if 0 in records else 1
        strays = [v for area, row in records.items() for v in (area, *row) if not first <= v < first + n]
        if strays:
            raise InputError(f"Its areas must be numbered {first} to {first + n - 1}, but it has {listing(strays)}.")
        rows = [records[area] for area in range(first, first + n)]
        neighbours = np.array([v for row in rows for v in row], dtype=np.int64) - first
        labels = pd.RangeIndex(first, first + n, name="area")
        return from_lists(np.array([len(row) for row in rows]), neighbours, labels)
    except InputError as error:
        raise InputError(f"{path} is not a valid graph file. {error}") from None


def write_inla(path: FilePath, adjacency: sp.csr_array, labels: pd.Index) -> None:
    if (adjacency.data != 1).any():
        raise InputError(
            "A graph file cannot hold weights. Keep them with to_bugs(), or drop them with "
            "sk.Graph(graph.adjacency > 0, labels=graph.labels)."
        )
    n = len(labels)
    usable = labels.dtype.kind in "iu" and labels.min() in (0, 1) and labels.max() - labels.min() == n - 1
    numbers = labels.to_numpy() if usable else np.arange(1, n + 1)
    rows = np.split(numbers[adjacency.indices], adjacency.indptr[1:-1])
    lines = [" ".join(map(str, [area, len(row), *row])) for area, row in zip(numbers, rows, strict=True)]
    with atomic(path) as temporary:
        temporary.write_text("\n".join([str(n), *lines, ""]), encoding="ascii")


def _vector(values: ArrayLike, name: str) -> Floats:
    try:
        vector = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a vector of numbers.") from None
    if vector.ndim != 1:
        raise InputError(f"{name} must be a vector of numbers, but has shape {vector.shape}.")
    return vector


def _whole(vector: Floats, name: str, low: int, high: int) -> Ints:
    valid = (vector >= low) & (vector <= high) & (vector == np.floor(vector))
    if not valid.all():
        raise InputError(
            f"{name} must hold whole numbers from {low} to {high}, as in BUGS, but has {listing(vector[~valid])}."
        )
    return vector.astype(np.int64)


def read_bugs(adj: ArrayLike, num: ArrayLike, weights: ArrayLike | None, labels: Iterable[Hashable] | None) -> Weights:
    """The weights that the arguments of `Graph.from_bugs` state, checked."""
    num = _vector(num, "num")
    n = len(num)
    if not n:
        raise InputError("num is empty. It needs the number of neighbours of each area.")
    counts, neighbours = _whole(num, "num", 0, n - 1), _whole(_vector(adj, "adj"), "adj", 1, n) - 1
    weights = None if weights is None else _vector(weights, "weights")
    for name, vector in (("adj", neighbours), ("weights", weights)):
        if vector is not None and len(vector) != counts.sum():
            raise InputError(f"{name} has {len(vector):,} entries, but num sums to {counts.sum():,}. They must agree.")
    return from_lists(counts, neighbours, area_labels(range(1, n + 1) if labels is None else labels, n), weights)
