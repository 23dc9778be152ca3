"""Splitting CSV and its relatives into cells."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from spdekit.errors import InputError
from spdekit.io.tables.layout import (
    SAMPLE_ROWS,
    RawTable,
    Row,
    collect,
    filled,
    find_header,
    is_summary,
    split_header,
    usual_width,
)
from spdekit.io.tables.numerals import NOT_AVAILABLE, Evidence, is_code, is_number, shapes
from spdekit.io.tables.options import Options

_DELIMITERS = "\t;|, "  # among equals the first wins: a comma or a space is the likeliest to be inside a cell
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)
_EXCEL_TEXT = re.compile(r'(?<![^\n,;\t|])(?:="([^"\n]*)"|"=""([^"\n]*)""")(?![^\n,;\t|])')
_BULK_FROM = 200_000  # characters; below this, cell by cell is as quick
# pandas rounds the last digit correctly by default from 3.1, and on request before that.
_EXACT_FLOATS = {} if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1) else {"float_precision": "round_trip"}
_USUAL_MISSING = ["", "NA", "NaN", "nan", "N/A", "#N/A", "NULL", "null"]


def read_delimited(text: str, file: str, options: Options) -> RawTable:
    """The cells of a delimited text."""
    declared = _DECLARED.match(text)
    if declared:
        text = text[declared.end() :]
    if '="' in text:  # ="007" is how exporters stop a spreadsheet from dropping zeros
        text = _EXCEL_TEXT.sub(r'"\1\2"', text)
    delimiter = options.delimiter or (declared[1] if declared else _find_delimiter(text, options.header))
    head, rows = split_header(_rows(text, delimiter, file), file, "line", options.header)
    cells = _read_in_bulk(text, delimiter, head, options) if len(text) > _BULK_FROM else None
    cells = cells or collect(head, rows, file, "line")
    # Whoever separates cells with commas writes decimals with a point, or else has to quote them.
    return replace(cells, marks=cells.marks | {"."}) if delimiter == "," else cells


def _rows(text: str, delimiter: str, file: str) -> Iterator[Row]:
    lines: Iterator[str] = (match[0] for match in re.finditer(r".*\n|.+", text))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    else:
        padding = re.compile(f'" +(?={re.escape(delimiter)}|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    # Without strict, one stray quote would swallow the rows that follow it.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{file}, line {line}: a quote is not closed where its cell ends, or the cell is too long ({error}). "
            'Close or remove the quote; a quote within a quoted cell is written "".'
        ) from error


def _find_delimiter(text: str, header: int | None) -> str:
    """The delimiter that gives a header, rows as wide as it, and the largest share of numbers."""

    def merit(delimiter: str) -> tuple[bool, bool, float, int]:
        """Whether there is a header, whether the rows fit it, the share of numbers, and the count of full rows."""
        rows: list[Row] = []
        with suppress(InputError):  # the rows before a stray quote still count
            rows.extend(islice(filled(r for r in _rows(text, delimiter, "") if r[0] >= (header or 0)), SAMPLE_ROWS))
        width = usual_width(rows)
        if width < 2:
            return False, False, 0, 0
        position = 0 if header else find_header(rows)
        names = [] if position is None else rows[position][1]
        body = [cells for _, cells in rows[(position or 0) + 1 :] if len(cells) == width]
        cells = [cell.strip() for row in body[:50] for cell in row if cell.strip().lower() not in NOT_AVAILABLE]
        share = sum(map(is_number, cells)) / max(len(cells), 1)
        fitting = sum(not "".join(row[len(names) :]).strip() for row in body)
        fits = len(names) - names.count("") <= width and 2 * fitting > len(body)
        return len(names) > 1, fits, share, len(body)

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS if delimiter in text[:100_000]}
    # Spaces are inside names, dates and padded cells, so they count only where nothing else does nearly as well.
    spaces = merits.pop(" ", None)
    if spaces and spaces[0] and spaces[1] and not any(m[0] and m[1] and m[2] >= spaces[2] / 2 for m in merits.values()):
        return " "
    best = max(merits, key=merits.__getitem__, default=",")
    return best if any(merits.get(best, ())) else ","


def _read_in_bulk(text: str, delimiter: str, head: Row, options: Options) -> RawTable | None:
    """Read a tidy file with pandas' compiled parser; None if anything needs a closer look.

    That parser pads short rows, drops leading zeros and forgets line numbers, so its result is used
    only when counts show that none of this happened.
    """
    names = [name.strip() for name in head[1]]
    body = text.split("\n", head[0])[-1].rstrip("\n")
    if len(names) < 2 or not all(names[1:]) or delimiter not in ",;\t|" or "\n" in "".join(head[1]):
        return None
    names[0] = names[0] or "column 1"  # R and pandas leave their row labels unnamed
    try:
        numeric, marks = _numeric_columns(body, delimiter, names, options)
        mark = {*marks, options.decimal} - {None}
        if len(mark) > 1 or (not mark and ("." in body or "," in body)):
            return None
        frame = pd.read_csv(
            io.BytesIO(body.encode()),
            sep=delimiter,
            header=None,
            decimal=next(iter(mark), "."),
            dtype={k: object for k in range(len(names)) if k not in numeric},
            keep_default_na=False,
            na_values=dict.fromkeys(numeric, _USUAL_MISSING),
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            **_EXACT_FLOATS,
        )
    except (ValueError, OverflowError):
        return None
    columns = [frame[k].to_numpy() if k in numeric else frame[k].fillna("").tolist() for k in frame.columns]
    if frame.shape != (body.count("\n") + 1, len(names)) or not _is_tidy(columns, body, delimiter):
        return None
    if not head[1][0].strip() and not str(columns[0][0]).removeprefix("nan"):  # a margin, not row labels
        return None
    return RawTable(names, columns, np.arange(len(frame)) + head[0] + 1, marks=marks)


def _numeric_columns(body: str, delimiter: str, names: list[str], options: Options) -> tuple[list[int], frozenset[str]]:
    """The columns whose first rows are numbers, and the decimal marks that those show."""
    sample = [cells for _, cells in islice(_rows(body, delimiter, ""), SAMPLE_ROWS)]
    kinds = [set(shapes([cell.strip() for cell in column])) for column in zip(*sample, strict=True)]
    verbatim = options.verbatim(names)
    numeric = [
        k
        for k, (name, column) in enumerate(zip(names, kinds, strict=True))
        if name not in verbatim
        and all(kind in _USUAL_MISSING or (is_number(kind) and not is_code(kind)) for kind in column)
    ]
    marks = Evidence.of(kind for k in numeric for kind in kinds[k]).marks
    return numeric, marks | {"."} if delimiter == "," else marks


def _is_tidy(columns: Sequence[np.ndarray | list[str]], body: str, delimiter: str) -> bool:
    """Whether pandas read what reading cell by cell would: no padded rows, notes, totals or lost digits."""
    numbers = [column for column in columns if isinstance(column, np.ndarray)]
    if not numbers or any(c.dtype.kind not in "if" or (np.abs(c.astype(float)) >= 1e15).any() for c in numbers):
        return False
    if np.logical_and.reduce([np.isnan(column) for column in numbers]).any():  # an empty row, or a note
        return False
    if isinstance(columns[0], list) and is_summary(columns[0][-1]):
        return False
    texts = "\n".join("\n".join(column) for column in columns if isinstance(column, list))
    if body.count(delimiter) - texts.count(delimiter) != len(columns[0]) * (len(columns) - 1):
        return False
    return _count_codes(body, delimiter) == _count_codes(texts, delimiter)


def _count_codes(text: str, delimiter: str) -> int:
    """How many words are digits with a leading zero. A search for each fixed start is far quicker than one for all."""
    text = "\n" + text
    starts = [start for start in {delimiter, *'\n\t" '} if start in text]
    return sum(len(re.findall(rf"{re.escape(start)}0\d+(?![-\d:/.])", text)) for start in starts)
