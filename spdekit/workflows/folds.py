"""Ways to divide rows into training and test sets."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, fields
from datetime import timedelta
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spdekit.common.arguments import as_count, as_generator
from spdekit.common.arrays import Floats, Ints
from spdekit.errors import InputError, listing
from spdekit.workflows.holdout import Holdout

if TYPE_CHECKING:
    from spdekit.typing import Seed

_OPTIONS = {
    "random": {"n_folds", "seed", "buffer", "coords"},
    "spatial": {"n_folds", "seed", "buffer", "coords", "block_size"},
    "future": {"n_folds", "time", "buffer"},
    "given": {"buffer", "coords"},
    "splitter": {"buffer", "coords", "groups"},
}


@dataclass(frozen=True, eq=False)
class Fold:
    """One split. `train` and `test` are the positions of rows, all of which have a response."""

    label: Hashable
    train: Ints
    test: Ints


@dataclass(frozen=True, eq=False)
class FoldOptions:
    """The arguments of `cross_validate` that shape the folds. None is "not given"."""

    n_folds: int | None = None
    block_size: float | None = None
    coords: Any = None
    time: Any = None
    buffer: Any = None
    groups: Any = None
    seed: Seed = None

    def check(self, kind: str) -> None:
        """Refuse any option that does not apply to this kind of folds."""
        given = [field.name for field in fields(self) if getattr(self, field.name) is not None]
        if unused := [name for name in given if name not in _OPTIONS[kind]]:
            which = "folds that you give" if kind in ("given", "splitter") else f"{kind} folds"
            raise InputError(f"{unused[0]} does not apply to {which}. Leave it out.")
        if self.coords is not None and kind != "spatial" and self.buffer is None:
            raise InputError("coords applies only to spatial folds or a buffer. Leave it out.")


def _length(value: object, name: str) -> float:
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise InputError(f"{name} must be a number that is not negative, not {value!r}.")
    return float(value)


def _deal_groups(rows: Holdout, groups: Ints, count: int, seed: Seed, what: str) -> list[Fold]:
    """Make `count` folds by dealing whole groups, in random order, each to the fold that has the fewest rows so far.

    `groups` labels each row that has a response, and `what` names the groups in errors.
    """
    numbers = np.flatnonzero(rows.observed)
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if len(sizes) < count:
        raise InputError(f"{count} folds need at least as many {what}, but there are {len(sizes)}.")
    owner, totals = np.empty(len(sizes), dtype=int), np.zeros(count, dtype=int)
    for k in as_generator(0 if seed is None else seed).permutation(len(sizes)):
        owner[k] = totals.argmin()
        totals[owner[k]] += sizes[k]
    return [Fold(k, numbers[owner[group] != k], numbers[owner[group] == k]) for k in range(count)]


def _blocks(points: Floats, size: float | None, count: int) -> Ints:
    """The square, or on a sphere the cube, that each point is in. By default there are four or more for each fold."""
    points = points - points.min(axis=0)

    def numbered(side: float) -> Ints:
        return np.unique(np.floor(points / side), axis=0, return_inverse=True)[1].ravel()

    if size is not None:
        if not _length(size, "block_size"):
            raise InputError("block_size must be positive, not 0.")
        return numbered(size)
    for across in np.unique(np.rint(np.geomspace(2, 2000, 40))):
        blocks = numbered(1.000001 * (points.max() or 1.0) / across)
        if blocks.max() + 1 >= 4 * count:
            break
    return blocks


def _points(rows: Holdout, coords: Any) -> tuple[Floats, float | None]:
    """The rows' coordinates, checked, and the radius of the sphere if they lie on one."""
    points, radius = rows.locations(coords)
    lost = np.flatnonzero(rows.observed & ~np.isfinite(points).all(axis=1))
    if len(lost):
        raise InputError(f"The coordinates are missing or infinite at the positions {listing(lost)}. Correct them.")
    return points, radius


def _future(rows: Holdout, count: int, time: Any, gap: Any) -> list[Fold]:
    """Cut the distinct times into count + 1 periods, and forecast each but the first from all that came before it.

    With a `gap`, the training rows must be earlier than the period's start by more than that.
    """
    if time is None:
        raise InputError("folds='future' needs the name of the time column, as in time='year'.")
    numbers, times = np.flatnonzero(rows.observed), rows.column(time, "time")[rows.observed]
    if times.dtype.kind not in "iufMm" and not isinstance(times.dtype, pd.PeriodDtype):
        raise InputError(f"time needs numbers or dates, but {time!r} has type {times.dtype}. Convert it first.")
    if gap is not None and times.dtype.kind in "Mm":
        if not isinstance(gap, timedelta | np.timedelta64) or pd.Timedelta(gap) < pd.Timedelta(0):
            raise InputError(f"For dates, buffer must be a duration, such as pd.Timedelta(days=7), not {gap!r}.")
    elif gap is not None:
        _length(gap, "buffer")
    codes, distinct = pd.factorize(times, sort=True)
    if len(distinct) <= count:
        raise InputError(
            f"{count} future folds need {count + 1} distinct times, but {time!r} has {len(distinct)}. Lower n_folds."
        )
    folds = []
    for k, period in enumerate(np.array_split(np.arange(len(distinct)), count + 1)[1:]):
        start = distinct[period[0]]
        before = codes < period[0] if gap is None else (times + gap < start).to_numpy()
        folds.append(Fold(k, numbers[before], numbers[np.isin(codes, period)]))
    return folds


def _labels(rows: Holdout, given: Any, name: str) -> pd.Series:
    """A label for each row, from a column's name or from the labels themselves."""
    if isinstance(given, str):
        return rows.column(given, name)
    if rows.keyed:
        raise InputError(f"With a dict of tables, {name} must name a column that each table has.")
    index = rows.frames[0].index
    if np.ndim(given) != 1 or len(given) != len(index):
        raise InputError(
            f"{name} must have a label for each of the {len(index)} rows, but has shape {np.shape(given)}."
        )
    if isinstance(given, pd.Series) and not given.index.equals(index):
        raise InputError(f"{name} has a different index from the data. Align it, or pass an array.")
    return rows.complete(pd.Series(given).set_axis(index), name)


def _labelled(rows: Holdout, labels: pd.Series) -> list[Fold]:
    """A fold for each distinct label, which tests the rows that have it."""
    numbers = np.flatnonzero(rows.observed)
    codes, distinct = pd.factorize(labels[rows.observed], sort=True)
    return [Fold(label, numbers[codes != k], numbers[codes == k]) for k, label in enumerate(distinct)]


def _positions(rows: Holdout, given: Any, k: int) -> Ints:
    """One side of the user's fold k, given as positions or as a mask, less the rows that have no response."""
    values = np.asarray(given)
    if values.dtype == bool and values.shape == (rows.size,):
        if isinstance(given, pd.Series) and not given.index.equals(rows.frames[0].index):
            raise InputError(f"A mask of fold {k} has a different index from the data. Align it, or pass an array.")
        values = np.flatnonzero(values)
    whole = values.ndim == 1 and (values.dtype.kind in "iu" or not values.size)
    if not whole or ((values < 0) | (values >= rows.size)).any():
        raise InputError(f"Fold {k} must hold positions from 0 to {rows.size - 1}, or masks of {rows.size} rows.")
    return np.intersect1d(values.astype(int), np.flatnonzero(rows.observed))


def _paired(rows: Holdout, pairs: Iterable[object]) -> list[Fold]:
    """Folds from the user's (train, test) pairs."""
    if rows.keyed:
        raise InputError("Positions are ambiguous in a dict of tables. Let folds name a column that each table has.")
    folds = []
    for k, pair in enumerate(pairs):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"Fold {k} must be a pair (train, test).")
        train, test = (_positions(rows, side, k) for side in pair)
        if len(both := np.intersect1d(train, test)):
            raise InputError(f"Fold {k} has the positions {listing(both)} in both train and test. Separate them.")
        folds.append(Fold(k, train, test))
    return folds


def _buffered(folds: list[Fold], points: Floats, radius: float | None, buffer: float) -> list[Fold]:
    """The folds without the training rows that lie within `buffer` of a test row. On a sphere that is an arc."""
    reach = buffer if radius is None else 2 * radius * np.sin(min(buffer / radius, np.pi) / 2)
    return [Fold(f.label, f.train[KDTree(points[f.test]).query(points[f.train])[0] > reach], f.test) for f in folds]


def _kind(folds: object, options: FoldOptions) -> tuple[str, Any]:
    """The kind of folds, as a key of `_OPTIONS`, and their number unless the user's own folds decide that."""
    if isinstance(folds, str) and folds in ("random", "spatial", "future"):
        return folds, as_count(
            5 if options.n_folds is None else options.n_folds, "The number of folds", 1 if folds == "future" else 2
        )
    if isinstance(folds, Real):
        if options.n_folds is not None:
            raise InputError("folds and n_folds both give a number. Leave one out.")
        return "random", as_count(folds, "The number of folds", 2)
    if not isinstance(folds, str) and hasattr(folds, "split"):
        return "splitter", None
    if not isinstance(folds, Iterable) or isinstance(folds, Mapping | set | pd.DataFrame):
        raise InputError(
            "folds must be a number, 'random', 'spatial', 'future', a column's name, a label for each row, "
            f"(train, test) pairs or a scikit-learn splitter, not {type(folds).__name__}."
        )
    return "given", None


def _folds_of_kind(rows: Holdout, folds: Any, kind: str, count: int, options: FoldOptions) -> list[Fold]:
    if kind == "random":
        return _deal_groups(rows, rows.twins()[rows.observed], count, options.seed, "rows with a response")
    if kind == "spatial":
        blocks = _blocks(_points(rows, options.coords)[0][rows.observed], options.block_size, count)
        return _deal_groups(rows, blocks, count, options.seed, "blocks with data (see block_size)")
    if kind == "future":
        return _future(rows, count, options.time, options.buffer)
    if kind == "splitter":
        groups = None if options.groups is None else _labels(rows, options.groups, "groups").to_numpy()
        y, (key, part) = np.full(rows.size, np.nan), next(iter(rows.parts.items()))
        y[rows.positions[key][part.observed]] = part.y
        return _paired(rows, () if rows.keyed else folds.split(rows.frames[0], y, groups))
    if not isinstance(folds, str | pd.Series | pd.Index | pd.Categorical | np.ndarray):
        folds = list(folds)
        if not folds or isinstance(folds[0], tuple | list | np.ndarray):
            return _paired(rows, folds)
    return _labelled(rows, _labels(rows, folds, "folds"))


def make_folds(rows: Holdout, folds: Any, options: FoldOptions) -> list[Fold]:
    """The folds that the arguments of `cross_validate` describe. Each has rows to train on and rows to test."""
    kind, count = _kind(folds, options)
    options.check(kind)
    made = _folds_of_kind(rows, folds, kind, count, options)
    if not made:
        raise InputError("folds is empty. A generator can be used only once.")
    # A splitter such as LeaveOneOut also deals out the rows that are not fitted. A fold of only those scores nothing.
    made = [fold for fold in made if len(fold.test)]
    if not made:
        raise InputError("The folds have no test row with a response.")
    if options.buffer is not None and kind != "future":
        made = _buffered(made, *_points(rows, options.coords), _length(options.buffer, "buffer"))
    if empty := [fold.label for fold in made if not len(fold.train)]:
        remedy = "Use more folds." if options.buffer is None else "Use a smaller buffer or more folds."
        raise InputError(f"Fold {listing(empty)} has no row left to train on. {remedy}")
    return made
