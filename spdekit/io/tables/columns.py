"""Deciding what a column of cells holds, and refusing to guess."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from spdekit.common.arrays import Floats, Ints
from spdekit.common.options import option, worded
from spdekit.errors import InputError
from spdekit.geo.degrees import is_latitude
from spdekit.io.tables import numerals
from spdekit.io.tables.dates import date_readings, is_date
from spdekit.io.tables.numerals import MARKS, NOT_AVAILABLE, Evidence, readings

UNCOMPUTED = "=(formula without a saved result)"
# Shapes of numbers with something attached, such as <0.5, 12% or (3.1). They mark a column as meant to be numbers.
_MEASURED = re.compile(r"[<>≤≥~$€£]=? ?-?[09.,]+|-?[09.,]+ ?[%‰€°].*|\([09.,]+\)")
_DEGREES = re.compile(r"-?[09]{1,2}[.,][09]{3}")
_TRUTH = {"true": 1.0, "false": 0.0}


class DoubtfulColumnError(InputError):
    """A column has more than one reading, or values that do not fit the rest."""


_NO_CODES = '--missing=""'


def _if_not_data() -> str:
    return f" If the row holds units, delete it; if it holds the column names, give its number as {option('header=')}."


@dataclass(frozen=True)
class ColumnSource:
    """Where a column is, for messages: `lines` holds the number of each of its rows in the file."""

    file: str
    unit: str
    lines: Sequence[int] | Ints
    name: str

    def refuse(self, rows: Ints, value: object, problem: str) -> NoReturn:
        """Raise an error about the first of `rows`, which holds `value`."""
        more = f" (and {len(rows) - 1:,} more)" if len(rows) > 1 else ""
        raise DoubtfulColumnError(
            f"{self.file}, {self.unit} {self.lines[rows[0]]}{more}, column {self.name!r}: {value!r:.60} {problem}"
        )


class Column:
    """The cells of a column, as text without surrounding spaces.

    The type is decided from the cells' shapes (see `numerals`), of which there are few. `_shapes` lists the distinct
    ones, `_codes` says which each cell has, and `_filled` counts the cells of each shape that does not mean "missing".
    """

    def __init__(self, cells: Sequence[str], place: ColumnSource, markers: list[Any] | None) -> None:
        self._place, self._markers = place, markers
        self._cells = np.array([cell.strip() for cell in cells], dtype=object)
        if markers:
            self._cells[pd.Series(self._cells, dtype=object).isin([str(m).strip() for m in markers]).to_numpy()] = ""
        self._codes, shapes = pd.factorize(np.array(numerals.shapes(self._cells.tolist()), dtype=object))
        counts = np.bincount(self._codes, minlength=len(shapes))
        self._shapes: list[str] = shapes.tolist()
        self._filled = Counter(
            {shape: int(n) for shape, n in zip(shapes, counts, strict=True) if shape.lower() not in NOT_AVAILABLE}
        )

    @cached_property
    def evidence(self) -> Evidence:
        """What the column shows of the decimal mark; nothing, unless it holds numbers."""
        if not self._mostly(readings):
            return Evidence()
        if is_latitude(self._place.name):  # 50.991 is not fifty thousand degrees
            return Evidence.of(shape + "0" if _DEGREES.fullmatch(shape) else shape for shape in self._filled)
        return Evidence.of(self._filled)

    def text(self) -> pd.Series:
        """The cells as they stand; an empty one is missing."""
        return pd.Series(np.where(self._cells == "", np.nan, self._cells))

    def values(self, decimal: str | None, file: Evidence, date_format: str | None) -> pd.Series | np.ndarray:
        """The column as numbers, dates, truth values or text, given the evidence of the whole `file`."""
        if UNCOMPUTED in self._filled:
            self._refuse(UNCOMPUTED.__eq__, "is all that the cell holds. Open the file in a spreadsheet and save it.")
        if self._filled and (self._mostly(is_date) or self._fits_date_format(date_format)):
            return self._dates(date_format)
        if any(map(numerals.is_code, self._filled)) and all(shape.isalnum() for shape in self._filled):
            return self.text()
        if self._mostly(lambda shape: readings(shape) or _MEASURED.fullmatch(shape)):
            return self._numbers(decimal, file)
        if all(shape.lower() in _TRUTH for shape in self._filled):
            truth = np.array([_TRUTH.get(cell.lower(), np.nan) for cell in self._cells])
            return truth if np.isnan(truth).any() else truth.astype(bool)
        return self.text()

    def _mostly(self, fits: Callable[[str], object]) -> bool:
        """Whether at least half of the cells that are not missing have a shape that fits."""
        return 2 * sum(n for shape, n in self._filled.items() if fits(shape)) >= self._filled.total()

    def _rows(self, fits: Callable[[str], object]) -> Ints:
        """The rows that are not missing and whose shape fits."""
        chosen = np.array([shape in self._filled and bool(fits(shape)) for shape in self._shapes], dtype=bool)
        return np.flatnonzero(chosen[self._codes])

    def _refuse(self, fits: Callable[[str], object], problem: str | Callable[[str], str]) -> None:
        """Raise an error if any cell's shape fits. `problem` may be a function of the first such cell."""
        rows = self._rows(fits)
        if len(rows):
            cell = self._cells[rows[0]]
            self._place.refuse(rows, cell, problem if isinstance(problem, str) else problem(cell))

    def _numbers(self, decimal: str | None, file: Evidence) -> Floats:
        self._refuse(
            lambda shape: not readings(shape),
            lambda cell: (
                "is not a plain number, in a column of numbers. Replace it with one, or give "
                f"{option('missing')}={cell!r:.60} to treat it as missing, or {option('text')}={self._place.name!r} if "
                "the column holds labels."
                + (_if_not_data() if self._shapes[0] in self._filled and not re.search("[09]", self._shapes[0]) else "")
            ),
        )
        mark = decimal or self._decimal_mark(file)
        self._refuse(
            lambda shape: mark not in readings(shape),
            f"is not a number with the decimal mark {mark!r}. Write the whole column with one mark"
            + (", or change the decimal option." if decimal else "."),
        )
        rows = self._rows(bool)
        values = np.full(len(self._cells), np.nan)
        values[rows] = numerals.to_floats(self._cells[rows].tolist(), mark)
        if np.isinf(values).any():
            rows = np.flatnonzero(np.isinf(values))
            self._place.refuse(rows, self._cells[rows[0]], "is too large a number. Correct it.")
        whole = len(rows) == len(values) and not any(set(shape) & {mark, "e", "E"} for shape in self._filled)
        exact = whole and (np.abs(values) < 2**53).all()
        return without_sentinels(values.astype(np.int64) if exact else values, self._place, self._markers)

    def _decimal_mark(self, file: Evidence) -> str:
        """The mark that the column shows, or else the rest of the file. Refuses cells such as 1,234 if in doubt."""
        if len(self.evidence.marks) > 1:  # the rarer mark is the one to report
            return max(MARKS, key=lambda mark: sum(n for shape, n in self._filled.items() if mark in readings(shape)))
        known = self.evidence if self.evidence.marks else file
        mark = next(iter(known.marks)) if len(known.marks) == 1 else None
        # Hand-typed columns mix 1.5 with 1,234, so only proof that thousands are grouped makes that 1234.
        grouped = known.grouped or (file.grouped and file.marks == known.marks)
        self._refuse(
            lambda shape: numerals.is_ambiguous(shape) and (mark is None or (mark not in shape and not grouped)),
            "could have a decimal mark or a separator of thousands. Say which mark the file uses for decimals, "
            f"with {option('decimal')}='.' or {option('decimal')}=','.",
        )
        return mark or "."

    def _fits_date_format(self, date_format: str | None) -> bool:
        """Whether the user's own pattern makes dates of what does not look like them, such as 03/2020."""
        if date_format is None or self._mostly(readings):
            return False
        return bool(date_readings(self._cells[self._rows(bool)[:1]].tolist(), date_format)[0].notna().all())

    def _dates(self, date_format: str | None) -> pd.Series:
        rows = self._rows(bool)
        codes, cells = pd.factorize(self._cells[rows])
        ways = sorted(date_readings(cells.tolist(), date_format), key=lambda way: way.isna().sum())
        remedy = (
            f"such as {option('date_format')}='%d/%m/%Y' or '%m/%d/%y', "
            f"or {option('text')}={self._place.name!r} to keep it as text."
        )
        bad = rows[ways[0].isna().to_numpy()[codes]]
        if len(bad):
            problem = (
                "cannot be read as a date like the rest, with a four-digit year. Correct it, or give its pattern, "
            )
            self._place.refuse(bad, self._cells[bad[0]], problem + remedy)
        if len(ways) > 1 and ways[1].notna().all() and (ways[0] != ways[1]).any():
            bad = rows[(ways[0] != ways[1]).to_numpy()[codes]]
            problem = "could have the day or the month first. Give its pattern, "
            self._place.refuse(bad, self._cells[bad[0]], problem + remedy)
        return ways[0].take(codes).set_axis(rows).reindex(pd.RangeIndex(len(self._cells)))


def without_sentinels(values: Floats, place: ColumnSource, markers: list[Any] | None) -> Floats:
    """The numbers, with the user's `markers` replaced by NaN.

    A sentinel is a code for no data, such as -9999. Any other likely one is an error, unless `markers` is an empty
    list.
    """
    codes = pd.to_numeric(pd.Series([str(m).replace(",", ".") for m in markers or ()], dtype=object), errors="coerce")
    marked = np.isin(values, codes.dropna().to_numpy(dtype=values.dtype if values.dtype.kind == "f" else float))
    if marked.any():
        values = np.where(marked, np.nan, values)
    rows = np.flatnonzero(numerals.sentinels(values) if markers != [] else [])
    if len(rows):
        code = str(values[rows[0]]).removesuffix(".0")
        place.refuse(
            rows,
            code,
            "is far from the other values and looks like a code for no data. If it is, give "
            f"{option('missing')}={code}; if it is a real value, give {worded('missing', 'missing=[]', _NO_CODES)}.",
        )
    return values
