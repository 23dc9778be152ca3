"""The sheets of an .xlsx workbook, and the values in their cells.

`openpyxl.load_workbook` prepares a workbook to be saved again, so it warns of whatever it would lose: extensions,
conditional formats, print areas, drawings, a missing default style. None of that matters to a table, and a warning
cannot be silenced for one thread alone. So openpyxl is asked only for the list of sheets, the shared strings and the
number formats, and the rows are read here.
"""

from __future__ import annotations

import datetime
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple
from xml.etree.ElementTree import Element

from openpyxl.cell.text import Text
from openpyxl.packaging.relationship import RelationshipList, get_rels_path
from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.numbers import BUILTIN_FORMATS, BUILTIN_FORMATS_MAX_SIZE
from openpyxl.styles.stylesheet import Stylesheet
from openpyxl.utils.cell import coordinate_to_tuple
from openpyxl.utils.datetime import from_excel, from_ISO8601
from openpyxl.xml.constants import ARC_STYLE, SHEET_MAIN_NS
from openpyxl.xml.functions import fromstring, iterparse

_ROW, _VALUE, _FORMULA, _INLINE_TEXT = (f"{{{SHEET_MAIN_NS}}}{tag}" for tag in ("row", "v", "f", "is"))

CellValue = str | int | float | datetime.date | datetime.time | datetime.timedelta | None


@dataclass(frozen=True)
class Sheet:
    """A worksheet. `member` is the name of its XML file in the workbook's zip archive."""

    title: str
    visible: bool
    member: str


class SheetCell(NamedTuple):
    """`column` counts from 1. An `uncomputed` cell holds a formula whose result was never saved."""

    column: int
    value: CellValue
    style: int
    uncomputed: bool


class Workbook:
    """An open workbook. `sheets` leaves out those that hold only a chart. Damage may raise any kind of error."""

    def __init__(self, stream: BinaryIO) -> None:
        reader = ExcelReader(stream, read_only=True, keep_links=False)
        reader.read_manifest()
        reader.read_strings()
        reader.read_workbook()
        self._archive, self._strings, self._epoch = reader.archive, reader.shared_strings, reader.wb.epoch
        self._styles = Stylesheet()
        if ARC_STYLE in reader.valid_files:
            self._styles = Stylesheet.from_tree(fromstring(self._archive.read(ARC_STYLE)))
        # Malformed links to the sheets raise here. `parser.rels` would warn of them, and fail only afterwards.
        RelationshipList.from_tree(fromstring(self._archive.read(get_rels_path(reader.parser.workbook_part_name))))
        linked = [(sheet, reader.parser.rels[sheet.id]) for sheet in reader.parser.sheets if sheet.id]
        self.sheets = [
            Sheet(sheet.name, sheet.state == "visible", link.target)
            for sheet, link in linked
            if link.target in reader.valid_files and "chartsheet" not in link.Type
        ]

    def rows(self, sheet: Sheet) -> Iterator[tuple[int, list[SheetCell]]]:
        """The number and the cells of each stored row. The sheet's declared size is ignored, as it is often wrong."""
        number = highest = 0
        with self._archive.open(sheet.member) as source:
            for _, element in iterparse(source):
                if element.tag != _ROW:
                    continue
                number = _row_number(element.get("r"), number)
                cells: list[SheetCell] = []
                for child in element:
                    cells.append(self._cell(child, cells[-1].column if cells else 0))
                element.clear()
                if number > highest:  # the format requires ascending rows; like openpyxl, pass over any others
                    highest = number
                    yield number, cells

    def number_format(self, cell: SheetCell) -> str:
        """The code that says how a cell's number is shown, such as "0.00"."""
        code = self._styles.cell_styles[cell.style].numFmtId if cell.style or self._styles.cell_styles else 0
        if code < BUILTIN_FORMATS_MAX_SIZE:
            return BUILTIN_FORMATS.get(code, "General")
        return self._styles.number_formats[code - BUILTIN_FORMATS_MAX_SIZE] or ""

    def _cell(self, element: Element, previous_column: int) -> SheetCell:
        address, kind, style = element.get("r"), element.get("t", "n"), int(element.get("s") or 0)
        column = coordinate_to_tuple(address)[1] if address else previous_column + 1
        if kind == "inlineStr":
            inline = element.find(_INLINE_TEXT)
            return SheetCell(column, None if inline is None else Text.from_tree(inline).content, style, False)
        if text := element.findtext(_VALUE):
            return SheetCell(column, self._value(text, kind, style), style, False)
        return SheetCell(column, None, style, kind == "n" and element.find(_FORMULA) is not None)

    def _value(self, text: str, kind: str, style: int) -> CellValue:
        """`kind` is the cell's type: n for a number, s for a shared string, b for a truth value, d for an ISO date."""
        if kind == "s":
            return self._strings[int(text)]
        if kind == "b":
            return bool(int(text))
        if kind == "d":
            return from_ISO8601(text)
        if kind != "n":  # the text that a formula gave, or an error such as #DIV/0!
            return text
        number = float(text) if "." in text or "e" in text or "E" in text else int(text)
        if style not in self._styles.date_formats:
            return number
        try:  # a date is stored as a count of days, and only its format says that it is one
            return from_excel(number, self._epoch, timedelta=style in self._styles.timedelta_formats)
        except (OverflowError, ValueError):
            return "#VALUE!"


def _row_number(stated: str | None, previous: int) -> int:
    """Some exporters leave the number out, and some write it as 3.0."""
    if stated is None:
        return previous + 1
    if not float(stated).is_integer():
        raise ValueError(f"{stated} is not a valid row number")
    return int(float(stated))
