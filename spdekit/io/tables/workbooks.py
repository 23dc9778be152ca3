"""The cells of an .xlsx workbook."""

from __future__ import annotations

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from spdekit.common.names import match_name
from spdekit.errors import InputError, SpdekitError, listing
from spdekit.io.tables.columns import UNCOMPUTED
from spdekit.io.tables.encodings import check_size
from spdekit.io.tables.layout import RawTable, Row, collect, filled, split_header
from spdekit.io.tables.numerals import is_ambiguous, is_number, shapes
from spdekit.io.tables.options import Options


def read_workbook(file: Path, options: Options) -> RawTable:
    """The cells of the chosen sheet, or of the only one that holds a table."""
    try:
        with zipfile.ZipFile(file) as archive:
            check_size(file, sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it skips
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
    import openpyxl

    with open(file, "rb") as stream:
        sheet = _choose_sheet(openpyxl.load_workbook(stream, read_only=True, data_only=True), file, options.sheet)
        blanks: set[tuple[int, int]] = set()
        rows = dict(_rows(sheet, options.decimal or ".", blanks))
        if blanks:  # a formula that no spreadsheet has computed reads as an empty cell
            formulas = openpyxl.load_workbook(stream, read_only=True)[sheet.title]
            formulas.reset_dimensions()
            for cell in (cell for row in formulas.iter_rows() for cell in row if cell.data_type == "f"):
                if (cell.row, cell.column) in blanks:
                    cells = rows[cell.row]
                    cells.extend([""] * (cell.column - len(cells)))
                    cells[cell.column - 1] = UNCOMPUTED
    return list(filled(rows.items()))


def _choose_sheet(book: Any, file: Path, choice: str | int | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if isinstance(choice, int):
        if not 0 <= choice < len(sheets):
            raise InputError(f"sheet={choice} is out of range: counted from 0, {file} has {listing(sheets, 20)}.")
        return book.worksheets[choice]
    if choice is not None:
        return sheets[match_name(sheets, choice, "sheet")]

    def holds_table(sheet: Any) -> bool:
        rows = [cells for _, cells in islice(_rows(sheet, ".", set()), 200) if sum(map(bool, cells)) > 1]
        return len(rows) > 1 and sum(is_number(cell) for cells in rows for cell in cells) >= len(rows) / 2

    visible = [sheet for sheet in sheets.values() if sheet.sheet_state == "visible"] or book.worksheets
    tables = [sheet for sheet in visible if holds_table(sheet)]
    if len(tables) > 1:
        raise InputError(f"{file} has tables on the sheets {listing((s.title for s in tables), 20)}. Give sheet=.")
    return (tables or visible)[0]


def _rows(sheet: Any, decimal: str, blanks: set[tuple[int, int]]) -> Iterator[Row]:
    """Each row as text. Cells that exist but have no value are added to `blanks`."""
    sheet.reset_dimensions()  # exporters often declare a wrong size, and openpyxl would cut the table to it
    for number, row in enumerate(sheet.iter_rows(), start=1):
        blanks.update((number, c.column) for c in row if c.value is None and c.data_type == "n" and hasattr(c, "row"))
        cells = [_as_text(cell, decimal) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        yield number, cells


def _as_text(cell: Any, decimal: str) -> str:
    """A cell as text that reads back as exactly its value, so that one set of rules serves every format."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, float):
        text = repr(value).replace(".", decimal)
        return text + "0" if is_ambiguous(shapes([text])[0]) else text
    if type(value) is int and set(cell.number_format or "") == {"0"}:  # a code shown with leading zeros
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value).replace("\0", "")
