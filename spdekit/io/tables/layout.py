"""Finding the table among the rows of a file: titles above it, its header, and notes below it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from spdekit.common.arrays import Ints
from spdekit.common.notices import warn
from spdekit.common.options import option
from spdekit.errors import InputError, listing
from spdekit.io.tables.dates import is_date
from spdekit.io.tables.numerals import NOT_AVAILABLE, is_number

Row = tuple[int, list[str]]  # the line number and the cells
SAMPLE_ROWS = 300
_SUMMARIES = frozenset(
    ("total", "totals", "grand total", "sum", "mean", "average", "median", "summe", "gesamt", "totaal", "totale")
)
_REMARK = re.compile(r"[^\W\d]{2}|^\W{3,}$")  # a word, or a rule such as -----


@dataclass(frozen=True)
class RawTable:
    """A table before its columns are interpreted. A column that is known to be plain numbers is an array of them.

    `lines` has the number of each row in the file, and `unit` is what messages call those: "line" or "row".
    """

    names: list[str]
    columns: Sequence[Sequence[str] | np.ndarray]
    lines: Ints
    unit: str = "line"
    marks: frozenset[str] = frozenset()  # decimal marks that the file's form implies


def filled(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows that are not empty."""
    return (row for row in rows if "".join(row[1]).strip())


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells, among the later rows since titles come first."""
    widths = Counter(len(cells) for _, cells in rows[len(rows) // 2 :])
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_header(rows: Sequence[Row]) -> int | None:
    """Which of the first rows holds the column names; None if the data start at once.

    It is the row above the first row of numbers that has the most words over the columns of numbers.
    Among equals the first is taken: what follows it is then read as data and refused, where a wrong
    choice of a later row would lose data silently.
    """
    width = usual_width(rows)
    kinds = [[_kind(cell.strip()) for cell in [*cells, *[""] * width][:width]] for _, cells in rows]
    late = kinds[len(kinds) // 2 :]
    numeric = [k for k in range(width) if 2 * sum(r[k] == "value" for r in late) > sum(r[k] != "" for r in late)]

    def count(row: int, kind: str) -> int:
        return sum(kinds[row][k] == kind for k in numeric)

    data = (r for r in range(len(rows)) if 2 * count(r, "value") > len(numeric) and not count(r, "word"))
    above = range(next(data, len(rows)))

    def merit(row: int) -> tuple[bool, int, int, bool]:
        cells = rows[row][1]
        words, used = count(row, "word"), width - kinds[row].count("")
        # A header fills its row, even where some names are numbers (years); a title seldom does.
        return 2 * used > width, words, used, len(cells) <= width + 1 and not cells[0].lstrip().startswith("#")

    return max((row for row in above if count(row, "word") or not numeric), key=merit, default=None)


def _kind(cell: str) -> str:
    if cell.lower() in NOT_AVAILABLE:
        return ""
    return "value" if is_number(cell) or is_date(cell) else "word"


def split_header(rows: Iterable[Row], file: str, unit: str, header: int | None) -> tuple[Row, Iterator[Row]]:
    """The header, and the rows below it that are not empty."""
    rest = filled(row for row in rows if row[0] >= (header or 0))
    sample = list(islice(rest, SAMPLE_ROWS))
    if header is not None and (not sample or sample[0][0] != header):
        raise InputError(
            f"{file} has nothing on {unit} {header}. Give {option('header=')} the {unit} with the column names."
        )
    if len(sample) < 2:
        raise InputError(f"{file} has no rows of data below a row of column names.")
    position = 0 if header is not None else find_header(sample)
    if position is None:
        line, cells = sample[0]
        raise InputError(
            f"{file} has no column names above its data; {unit} {line} holds {listing(cells)}. "
            f"Add a row of names, or give {option('header')}={line} if those are the names."
        )
    return sample[position], chain(sample[position + 1 :], rest)


def collect(head: Row, rows: Iterable[Row], file: str, unit: str) -> RawTable:
    """Gather rows into columns. Each must have a cell for every name."""
    names = [name.strip() for name in head[1]]
    width, named = len(names), max(k for k, name in enumerate(names) if name) + 1
    flat: list[str] = []
    lines: list[int] = []
    notes: list[Row] = []
    for line, cells in rows:
        if lines and named > 1 and _is_note(cells, flat[-width], short=len(cells) == 1):
            notes.append((line, cells))
            continue
        for number, row in (*notes, (line, cells)):  # a note that has data below it is a row like any other
            if len(row) != width:
                if "".join(row[width:]).strip() or len(row) < named:
                    raise InputError(
                        f"{file}, {unit} {number}: {len(row)} cell(s) ({listing(c[:30] for c in row)}) under the "
                        f"{named} column name(s) of {unit} {head[0]}. Mend that {unit}: a missing value needs an "
                        "empty cell, and a cell that holds the delimiter needs quotes. If the file was misread, "
                        f"give {option('header=')} or {option('delimiter=')}."
                    )
                row = [*row, *[""] * width][:width]
            flat.extend(row)
            lines.append(number)
        notes.clear()
    if not lines:
        raise InputError(f"{file} has no rows of data below the column names on {unit} {head[0]}.")
    if notes:
        warn(
            "footnote",
            f"{file}, {unit} {notes[0][0]}: {notes[0][1][0]!r:.60} was left out as a note or total below the table.",
        )
    kept = [k for k, name in enumerate(names) if name or "".join(flat[k::width]).strip()]
    return RawTable(
        [names[k] or f"column {k + 1}" for k in kept], [flat[k::width] for k in kept], np.array(lines), unit
    )


def _is_note(cells: list[str], above: str, *, short: bool) -> bool:
    """Whether a row is a total or a lone remark, and not a record of which only the first cell is known.

    `above` is the first cell of the last record, and `short` says that the row has only one cell.
    """
    if is_summary(cells[0]):
        return True
    if "".join(cells[1:]).strip() or not _REMARK.search(cells[0]):
        return False
    return _kind(cells[0].strip()) == "word" and (short or _kind(above.strip()) == "value")


def is_summary(cell: str) -> bool:
    """Whether the first cell of a row labels it as a total or an average of the rows above."""
    return cell.strip(" :").lower() in _SUMMARIES
