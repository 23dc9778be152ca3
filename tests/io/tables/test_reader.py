import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from spdekit.common.names import find_column
from spdekit.errors import InputError, SpdekitWarning
from spdekit.geo.names import find_coordinates
from spdekit.io.datasets import meuse
from spdekit.io.tables import encodings
from spdekit.io.tables.reader import read_table

CLEAN = "site,x,y,zinc\nLiège,10,-2.5,1022\nKöln,11,0.125,640.5\nStein,12,3,257\n"
EXPECTED = {"site": ["Liège", "Köln", "Stein"], "x": [10, 11, 12], "y": [-2.5, 0.125, 3], "zinc": [1022, 640.5, 257]}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (tmp_path / "table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "table.csv", **options)

    return write_and_read


def column(*cells, delimiter=";"):
    return "".join(f"{name}{delimiter}{cell}\n" for name, cell in zip(["id", *range(99)], ["v", *cells], strict=False))


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": GERMAN,
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()),
    "declared": "sep=;\n" + GERMAN,
    "title": "Survey, spring 2020\n\n" + CLEAN,
    "padded title": "Survey;;;\nYear:;2020;;\n;;;\n" + GERMAN,
    "comments": "# one, two, three, four\n# five\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "delimiter ends data rows": CLEAN.replace("\n", ",\n").replace("zinc,", "zinc"),
    "thousands": GERMAN.replace("1022", "1.022,0"),
    "typeset": CLEAN.replace("1022", "1\u202f022").replace("-", "−").replace("257", "２５７"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(read, form):
    assert read(FORMS[form]).to_dict("list") == EXPECTED


def test_meuse_as_a_european_export(read):
    export = "Bodemmonsters – België;;\n" + meuse().to_csv(sep=";", decimal=",", index=False)
    pd.testing.assert_frame_equal(read(export.encode("cp1252")), meuse(), check_exact=True)


def test_a_code_page_is_a_guess_only_where_it_matters(read):
    with pytest.warns(SpdekitWarning, match="Windows-1252.*Liège"):
        assert read(CLEAN.encode("cp1252")).to_dict("list") == EXPECTED
    with pytest.warns(SpdekitWarning, match="Windows-1252"):
        assert read(CLEAN.encode().replace("ö".encode(), b"\xf6")).to_dict("list") == EXPECTED
    assert read(CLEAN.encode("cp1252"), columns=["x"])["x"].tolist() == EXPECTED["x"]
    assert read(column("Łódź").encode("cp1250"), encoding="cp1250")["v"][0] == "Łódź"


@pytest.mark.parametrize("footer", ["Source: the lab", "Total,33,0.625,1919.5", "Mean,11,,\n\nChecked"])
def test_notes_and_totals_are_left_out_with_a_warning(read, footer):
    with pytest.warns(SpdekitWarning, match="line 5"):
        assert read(CLEAN + footer).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("cells", "message", "remedy", "expected"),
    [
        (["1.5", "<0.5"], "line 3.*'<0.5'.*missing=", {"missing": "<0.5"}, [1.5, np.nan]),
        (["<1", "<1", "2"], r"line 2 \(and 1 more\).*'<1'", {"text": "v"}, ["<1", "<1", "2"]),
        (["7", "1,234"], "line 3.*'1,234'.*decimal=", {"decimal": "."}, [7, 1234]),
        (["7", "1.234"], "line 3.*'1.234'.*decimal=", {"decimal": ","}, [7, 1234]),
        (["1.5", "1,234"], "line 3.*'1,234'.*decimal=", {"decimal": "."}, [1.5, 1234]),
        (["1.5", "2.5", "3,5"], "line 4.*'3,5'.*one mark", {"missing": ["3,5"]}, [1.5, 2.5, np.nan]),
        (["3", "-9999", "4"], "line 3.*missing=-9999", {"missing": -9999}, [3, np.nan, 4]),
        (["3,5", "-9999,0"], "line 3.*missing=-9999", {"missing": {"V": "-9999"}}, [3.5, np.nan]),
        (["3", "-999", "90000"], r"line 3.*missing=\[\]", {"missing": []}, [3, -999, 90000]),
        (["3.5", "-3.4028235e38"], "line 3.*no data", {"missing": -3.4028235e38}, [3.5, np.nan]),
        (["3", "inf"], "line 3.*'inf'", {"missing": "inf"}, [3, np.nan]),
        (["3", "1e999"], "line 3.*too large", {"missing": "1e999"}, [3, np.nan]),
        (["03/04/2020"], "line 2.*day or the month", {"date_format": "%d/%m/%Y"}, [pd.Timestamp("2020-04-03")]),
        (["13/04/20"], "line 2.*four-digit", {"date_format": "%d/%m/%y"}, [pd.Timestamp("2020-04-13")]),
    ],
)
def test_a_doubtful_column_is_refused_and_its_remedy_works(read, cells, message, remedy, expected):
    with pytest.raises(InputError, match=message):
        read(column(*cells))
    assert read(column(*cells), columns=["id"])["v"].tolist() == cells
    assert read(column(*cells), **remedy)["v"].equals(pd.Series(expected))


def test_commas_as_delimiters_settle_the_point_but_not_the_comma(read):
    assert read(column("1.234", delimiter=","))["v"][0] == 1.234
    with pytest.raises(InputError, match="decimal="):
        read(column('"1,234"', delimiter=","))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["007", "120"], ["007", "120"]),
        (['="007"', '="120"'], ["007", "120"]),
        (["12345678901234567891"], ["12345678901234567891"]),
        (["NA", "ZA", "BW"], ["NA", "ZA", "BW"]),
        (["1", "NA", "", "#N/A"], [1, np.nan, np.nan, np.nan]),
        (["-98", "-99", "-101"], [-98, -99, -101]),
        (["1,234,567", "1,234"], [1234567, 1234]),
        (["1,5E-3", "1,234e2"], [0.0015, 123.4]),
        (["TRUE", "false"], [True, False]),
        (["TRUE", "NA"], [1.0, np.nan]),
        (['"a;b"', '"two\nlines"', '"say ""hi"""'], ["a;b", "two\nlines", 'say "hi"']),
    ],
)
def test_what_a_column_holds(read, cells, expected):
    pd.testing.assert_series_equal(read(column(*cells))["v"], pd.Series(expected, name="v"))


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y %I:%M %p", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y"])
def test_dates(read, form):
    days = pd.to_datetime(["2020-04-03", "2021-05-17"])
    assert list(read(column(*days.strftime(form)))["v"]) == list(days)


def test_time_zones_and_impossible_dates(read):
    assert read(column("2020-01-01T01:00+01:00", "2020-01-01T00:00Z"))["v"].nunique() == 1
    for cells in (["2020-01-01T01:00Z", "2020-01-01T01:00"], ["2020-01-01", "2020-02-30"], ["13/1/2020", "1/13/2020"]):
        with pytest.raises(InputError, match="line 3"):
            read(column(*cells))


def test_headers(read):
    assert list(read(",x,2020\n0,1.5,2\n1,2.5,3\n")) == ["column 1", "x", "2020"]
    assert list(read("x (m, east);y (m, north)\n1,5;2,5\n")) == ["x (m, east)", "y (m, north)"]
    assert list(read("__import__('os'),`a b`\n1,2\n")) == ["__import__('os')", "`a b`"]
    assert list(read("site,2019,2020\na,1,2\n", header=1)) == ["site", "2019", "2020"]
    assert read("zinc level\n1.5\n2\n").to_dict("list") == {"zinc level": [1.5, 2]}
    assert read("x,note,note\n1,a,b\n", columns=["X"]).shape == (1, 3)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("x,y\n", {}, "no rows"),
        ("1,2\n3,4\n", {}, "no column names"),
        ("x,x\n1,2\n", {}, "more than one column named 'x'"),
        ("x,y\nm,m\n1,2\n3,4\n", {}, "line 2.*'m'"),
        (CLEAN + "Maas,13,4", {}, "line 5: 3 cell"),
        (CLEAN + "Maas,13,4,5,7\n", {}, "line 5: 5 cell"),
        (CLEAN.replace("Köln", '"Köln').replace("Stein", '"Stein'), {}, "line 3.*quote"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "cut short"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), {}, r"\.xls workbook"),
        (CLEAN, {"columns": ["lead"]}, "no column 'lead'.*'zinc'"),
        (CLEAN, {"sheet": 0}, "does not apply"),
        (CLEAN, {"encoding": "klingon"}, "not known"),
        (CLEAN, {"encoding": "ascii"}, "not valid ascii"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
        (CLEAN, {"header": 9}, "nothing on line 9"),
    ],
)
def test_malformed_files_and_options(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_the_size_limit_counts_unpacked_bytes(read, monkeypatch):
    monkeypatch.setattr(encodings, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="limit of 1,000"):
        read(gzip.compress(b"x,y\n" * 1000))


def test_find_column():
    table = pd.DataFrame(columns=[" Zinc ", "pH", "PH"])
    assert [find_column(table, name) for name in ("zinc", "PH")] == [" Zinc ", "PH"]
    with pytest.raises(InputError, match="Several"):
        find_column(table, "ph")


def test_find_coordinates():
    for x, y, is_lonlat in [
        ("X", "Y", False),
        ("Easting (m)", "Northing (m)", False),
        ("decimalLongitude", "lat", True),
    ]:
        assert_array_equal(find_coordinates(pd.DataFrame(columns=["year", y, x])), (x, y, is_lonlat))
    for names, message in [(["x", "lat"], "No columns"), (["x", "y", "lon", "lat"], "Several pairs")]:
        with pytest.raises(InputError, match=message):
            find_coordinates(pd.DataFrame(columns=names))


def test_latitudes_settle_the_decimal_mark_and_points_the_order_of_a_date(read):
    table = read("lon\tlat\tday\n5.758\t50.991\t03.04.2020\n")
    assert table.iloc[0].tolist() == [5.758, 50.991, pd.Timestamp("2020-04-03")]
