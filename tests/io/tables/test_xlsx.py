"""The cells of a workbook, against openpyxl's own reader, and without the warnings that it gives."""

import datetime
import re
import sys
import zipfile

import openpyxl
import pytest
from openpyxl.chart import BarChart
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from spdekit.errors import InputError
from spdekit.io.tables.reader import read_table
from spdekit.io.tables.workbooks import UnknownSheetError
from spdekit.io.tables.xlsx import Workbook

SHEET, STYLES, BOOK = "xl/worksheets/sheet1.xml", "xl/styles.xml", "xl/workbook.xml"
TABLE = {"x": [1, 3], "y": [2.5, 4.5]}


def edited(folder, member=SHEET, pattern="^", replacement=""):
    """A workbook that holds TABLE, with one substitution in its XML."""
    book = openpyxl.Workbook()
    for row in [["x", "y"], [1, 2.5], [3, 4.5]]:
        book.active.append(row)
    book.save(folder / "plain.xlsx")
    with zipfile.ZipFile(folder / "plain.xlsx") as plain, zipfile.ZipFile(folder / "book.xlsx", "w") as result:
        for name in plain.namelist():
            text = plain.read(name).decode()
            if name == member:
                text, count = re.subn(pattern, replacement, text)
                assert count
            result.writestr(name, text)
    return folder / "book.xlsx"


def values_by_openpyxl(path):
    with open(path, "rb") as stream:
        sheet = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets[0]
        return {(c.row, c.column): (c.value, c.number_format) for row in sheet for c in row if c.value is not None}


def values(path):
    with open(path, "rb") as stream:
        book = Workbook(stream)
        cells = [(number, cell) for number, row in book.rows(book.sheets[0]) for cell in row]
        return {(number, c.column): (c.value, book.number_format(c)) for number, c in cells if c.value is not None}


@pytest.mark.parametrize("iso_dates", [False, True])
@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
def test_every_kind_of_cell_reads_as_in_openpyxl(tmp_path, epoch, iso_dates):
    book = openpyxl.Workbook(iso_dates=iso_dates)
    book.epoch = epoch
    book.active.append([7, -1.5e-20, 1e30, 2**53, None, True, False, " é ", "#DIV/0!", "=1+1"])
    book.active.append([])
    book.active.append([datetime.datetime(2020, 4, 3, 5, 6), datetime.time(1, 2), datetime.timedelta(hours=30)])
    book.active["A1"].number_format = "0000"
    book.create_chartsheet("chart", 0).add_chart(BarChart())
    book.save(tmp_path / "book.xlsx")
    assert values(tmp_path / "book.xlsx") == values_by_openpyxl(tmp_path / "book.xlsx")


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        (r' r="[A-Z]?\d+"', ""),
        (r'<row r="(\d)"', r'<row r="\1.0"'),
        (r'<c r="A2".*?</c>', '<c r="A2" t="inlineStr"><is><r><t>ri</t></r><r><t>ch</t></r></is></c>'),
        (r'<c r="A2".*?</c>', '<c r="A2" t="str"><f>B1</f><v>y</v></c>'),
    ],
)
def test_other_exporters_cells_read_as_in_openpyxl(tmp_path, pattern, replacement):
    path = edited(tmp_path, SHEET, pattern, replacement)
    assert values(path) == values_by_openpyxl(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("member", "pattern", "replacement"),
    [
        (SHEET, "</worksheet>", '<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst></worksheet>'),
        (SHEET, "</worksheet>", "<headerFooter><oddHeader>x&#10;y</oddHeader></headerFooter></worksheet>"),
        (STYLES, "<cellStyles.*</cellStyles>", ""),
        (STYLES, "<cellXfs.*</cellXfs>", ""),
        (BOOK, "</sheets>", '<sheet name="old" sheetId="9"/></sheets>'),
        (BOOK, "<definedNames ?/>", '<definedNames><definedName name="a" localSheetId="5"/></definedNames>'),
    ],
)
def test_what_openpyxl_warns_of_is_read_in_silence(tmp_path, monkeypatch, member, pattern, replacement):
    path = edited(tmp_path, member, pattern, replacement)
    with pytest.warns(UserWarning):
        values_by_openpyxl(path)
    given = []
    with monkeypatch.context() as patch:
        # This sees a warning even if a filter would hide it. Filters are shared by all threads, and so are no remedy.
        for name, module in list(sys.modules.items()):
            if name.startswith("openpyxl.") and hasattr(module, "warn"):
                patch.setattr(module, "warn", given.append)
        assert read_table(path).to_dict("list") == TABLE
    assert not given


@pytest.mark.filterwarnings("error")
def test_a_date_beyond_the_calendar_is_an_error_value(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = 1e12
    book.active["A1"].number_format = "yyyy-mm-dd"
    book.save(tmp_path / "book.xlsx")
    assert values(tmp_path / "book.xlsx") == {(1, 1): ("#VALUE!", "yyyy-mm-dd")}


@pytest.mark.filterwarnings("error")
def test_malformed_links_to_the_sheets_are_damage(tmp_path):
    with pytest.raises(InputError, match=r"is damaged.*unexpected keyword"):
        read_table(edited(tmp_path, "xl/_rels/workbook.xml.rels", "Target=", "Goal="))


def test_a_missing_sheet_has_an_error_of_its_own(tmp_path):
    with pytest.raises(UnknownSheetError, match=r"^There is no sheet '2019'\. The sheets are 'Sheet'\.$"):
        read_table(edited(tmp_path), sheet="2019")
