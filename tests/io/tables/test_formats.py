import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from spdekit.errors import InputError
from spdekit.io.datasets import meuse
from spdekit.io.tables.reader import read_table


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_meuse_on_a_later_sheet_below_a_title(tmp_path):
    rows = [["Soil samples"], [], [None, *meuse().columns], *([None, *row] for row in meuse().itertuples(index=False))]
    table = read_table(workbook(tmp_path, about=[["Read me"]], data=rows))
    pd.testing.assert_frame_equal(table, meuse(), check_exact=True)


def test_cells_keep_their_values(tmp_path):
    day = datetime.datetime(2020, 4, 3)
    path = workbook(tmp_path, data=[["v", "day", "code", "typed"], [1.234, day, 7, " 2.5"], [5.678, day, 120, 3]])
    book = openpyxl.load_workbook(path)
    book["data"]["C2"].number_format = "000"
    book.save(path)
    expected = {"v": [1.234, 5.678], "day": [day, day], "code": ["007", "120"], "typed": [2.5, 3]}
    assert read_table(path).to_dict("list") == expected


@pytest.mark.parametrize(
    ("cell", "message"),
    [("=A2*2", "formula"), ("#DIV/0!", "DIV"), (datetime.date(2020, 5, 1), "2020-05-01"), ("1,234", "decimal=")],
)
def test_doubtful_cells(tmp_path, cell, message):
    with pytest.raises(InputError, match=f"row 4.*{message}"):
        read_table(workbook(tmp_path, data=[["x", "v"], [1, 1.5], [2, 2.5], [3, cell]]))


def test_several_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path, spring=[["x", "v"], [1, 2]], autumn=[["x", "v"], [1, 3]])
    with pytest.raises(InputError, match="'spring', 'autumn'"):
        read_table(path)
    assert read_table(path, sheet="Autumn")["v"][0] == read_table(path, sheet=2)["v"][0] == 3
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="damaged"):
        read_table(path)


@pytest.fixture
def points():
    geopandas = pytest.importorskip("geopandas")
    values = {"code": ["01", "02", "03"], "v": [1.5, -9999, 2.5]}
    return geopandas.GeoDataFrame(values, geometry=geopandas.points_from_xy([1, 2, 3], [4, 5, 6]), crs=28992)


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson", ".parquet"])
def test_files_with_geometry(tmp_path, points, suffix):
    path = tmp_path / f"points{suffix}"
    (points.to_parquet if suffix == ".parquet" else points.to_file)(path)
    with pytest.raises(InputError, match=r"record 2.*-9999"):
        read_table(path)
    table = read_table(path, missing=-9999)
    assert table.crs.to_epsg() == 28992
    assert table["code"].tolist() == ["01", "02", "03"]
    assert_array_equal([table.geometry.y, table["v"]], [[4, 5, 6], [1.5, np.nan, 2.5]])
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(InputError, match="damaged"):
        read_table(path)


def test_layers_and_plain_parquet(tmp_path, points):
    for layer, rows in {"wells": 1, "pits": 3}.items():
        points[:rows].to_file(tmp_path / "two.gpkg", layer=layer)
    with pytest.raises(InputError, match="layer="):
        read_table(tmp_path / "two.gpkg")
    assert len(read_table(tmp_path / "two.gpkg", layer="pits", columns=["code"])) == 3
    meuse().to_parquet(tmp_path / "plain.parquet")
    pd.testing.assert_frame_equal(read_table(tmp_path / "plain.parquet"), meuse())
