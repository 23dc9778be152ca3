"""The table in an .xlsx workbook: choosing its sheet, and turning the cells into text."""

from __future__ import annotations

import datetime
import zipfile
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING

from spdekit.common.names import folded, match_name
from spdekit.common.options import option
from spdekit.errors import InputError, SpdekitError, listing
from spdekit.io.tables.columns import UNCOMPUTED
from spdekit.io.tables.encodings import check_size
from spdekit.io.tables.layout import RawTable, Row, collect, filled, split_header
from spdekit.io.tables.numerals import is_ambiguous, is_number, shapes
from spdekit.io.tables.options import Options

if TYPE_CHECKING:
    from spdekit.io.tables.xlsx import Sheet, SheetCell, Workbook


class UnknownSheetError(InputError):
    """The workbook has no sheet of the name that was asked for."""


def read_workbook(file: Path, options: Options) -> RawTable:
    """The cells of the chosen sheet, or of the only one that holds a table."""
    try:
        with zipfile.ZipFile(file) as archive:
            check_size(file, sum(member.file_size for member in archive.infolist()))
        rows = _read_rows(file, options)
    except (SpdekitError, MemoryError):
        raise
    except Exception as error:  # zip, XML and openpyxl each report damage in their own ways
        raise InputError(
            f"{file} is damaged, protected by a password or not an .xlsx workbook ({error!s:.100}). Save it again."
        ) from error
    width = max((len(cells) for _, cells in rows), default=0)
    padded = ((number, cells + [""] * (width - len(cells))) for number, cells in rows)
    head, rest = split_header(padded, str(file), "row", options.header)
    return collect(head, rest, str(file), "row")


def _read_rows(file: Path, options: Options) -> list[Row]:
    from spdekit.io.tables.xlsx import Workbook  # which loads openpyxl

    with open(file, "rb") as stream:
        book = Workbook(stream)
        return list(filled(_rows(book, _choose_sheet(book, file, options.sheet), options.decimal or ".")))


def _choose_sheet(book: Workbook, file: Path, choice: str | int | None) -> Sheet:
    sheets = {sheet.title: sheet for sheet in book.sheets}
    if isinstance(choice, int):
        if not 0 <= choice < len(sheets):
            raise InputError(
                f"{option('sheet')}={choice} is out of range: counted from 0, {file} has {listing(sheets, 20)}."
            )
        return book.sheets[choice]
    if choice is not None:
        try:
            return sheets[match_name(sheets, choice, "sheet")]
        except InputError as error:
            if folded(choice) in map(folded, sheets):  # several fit
                raise
            raise UnknownSheetError(str(error)) from None
    visible = [sheet for sheet in sheets.values() if sheet.visible] or book.sheets
    tables = [sheet for sheet in visible if _holds_table(book, sheet)]
    if len(tables) > 1:
        raise InputError(
            f"{file} has tables on the sheets {listing((s.title for s in tables), 20)}. Give {option('sheet=')}."
        )
    return (tables or visible)[0]


def _holds_table(book: Workbook, sheet: Sheet) -> bool:
    """Whether the top of a sheet has rows of several values, with a number for every second row at least."""
    top = takewhile(lambda row: row[0] <= 200, _rows(book, sheet, "."))
    rows = [cells for _, cells in top if sum(cell not in ("", UNCOMPUTED) for cell in cells) > 1]
    return len(rows) > 1 and sum(is_number(cell) for cells in rows for cell in cells) >= len(rows) / 2


def _rows(book: Workbook, sheet: Sheet, decimal: str) -> Iterator[Row]:
    """Each row as text, without the empty cells at its end."""
    for number, stored in book.rows(sheet):
        cells = [""] * (stored[-1].column if stored else 0)
        for cell in stored:
            if cell.column <= len(cells):
                cells[cell.column - 1] = _as_text(book, cell, decimal)
        while cells and not cells[-1]:
            cells.pop()
        yield number, cells


def _as_text(book: Workbook, cell: SheetCell, decimal: str) -> str:
    """A cell as text that reads back as exactly its value, so that one set of rules serves every format."""
    value = cell.value
    if value is None:
        return UNCOMPUTED if cell.uncomputed else ""
    if isinstance(value, float):
        text = repr(value).replace(".", decimal)
        return text + "0" if is_ambiguous(shapes([text])[0]) else text  # 1.2340 cannot be read as 1234
    if type(value) is int and set(shown := book.number_format(cell)) == {"0"}:  # a code shown with leading zeros
        return str(value).zfill(len(shown))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value).replace("\0", "")
