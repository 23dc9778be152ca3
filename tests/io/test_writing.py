import csv
import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from spdekit.errors import InputError, MissingExtraError
from spdekit.geo.crs import crs_of, transform_points
from spdekit.geo.grids import make_grid
from spdekit.io.rasters.files import read_raster
from spdekit.io.rasters.sampling import sample_raster
from spdekit.io.writing import atomic, check_output, write_map

needs_gdal = pytest.mark.skipif(shutil.which("gdalinfo") is None, reason="needs GDAL's command-line tools")
TURNS = [
    lambda r: r,
    lambda r: r.transpose("x", "y"),
    lambda r: r.isel(x=slice(None, None, -1), y=slice(None, None, -1)),
]


def plane(crs=28992, bounds=(180000, 330000, 180400, 330300)):
    grid = make_grid(bounds, shape=(3, 4), crs=crs)
    grid["mean"] = grid.y * 10 + grid.x
    grid["sd"] = grid["mean"].where(grid.x > grid.x[0]) / 7
    return grid.assign_attrs(formula="zinc ~ 1", prior={"range": 2}, refined=True, nothing=None, levels=[0.1, 0.9])


@pytest.fixture(params=[".nc", ".tif"])
def path(request, tmp_path):
    if request.param == ".tif":
        pytest.importorskip("rasterio")
    return tmp_path / f"map{request.param}"


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, error):
    target = tmp_path / "map.csv"
    target.write_text("old")
    with pytest.raises(error), atomic(target) as temporary:
        temporary.write_text("half")
        raise error
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_text() == "old"


def test_atomic_gives_ordinary_permissions_and_keeps_existing_ones(tmp_path):
    (tmp_path / "plain").touch()
    (tmp_path / "private").touch(0o600)
    for name in ("new", "private"):
        with atomic(tmp_path / name) as temporary:
            temporary.write_text("done")
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "plain").stat().st_mode
    assert (tmp_path / "private").stat().st_mode & 0o777 == 0o600
    assert (tmp_path / "private").read_text() == "done"


def test_check_output(tmp_path, monkeypatch):
    (tmp_path / "folder.nc").mkdir()
    for name, message in [("map.png", r"\.nc, \.tif"), ("absent/map.nc", "does not exist"), ("folder.nc", "folder")]:
        with pytest.raises(InputError, match=message):
            check_output(tmp_path / name, (".nc", ".tif"))
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(MissingExtraError, match="geo"):
        check_output(tmp_path / "map.TIF", (".tif",))


@pytest.mark.parametrize("turn", TURNS)
def test_round_trip(path, turn):
    original = turn(plane())
    before = original.copy(deep=True)
    write_map(original, path)
    xr.testing.assert_identical(original, before)
    with read_raster(path) as read:
        xr.testing.assert_equal(read.sortby(["x", "y"]), plane())
        assert crs_of(read["sd"]).to_epsg() == 28992


@needs_gdal
@pytest.mark.parametrize(
    ("grid", "turn"), [(plane(), TURNS[0]), (plane(), TURNS[1]), (plane(4326, (4, 50, 8, 53)), TURNS[2])]
)
def test_gdal_finds_the_value_at_a_longitude_and_latitude(path, grid, turn):
    write_map(turn(grid), path)
    source = f'NETCDF:"{path}":mean' if path.suffix == ".nc" else str(path)
    x, y = float(grid.x[3]), float(grid.y[0])
    lon, lat = transform_points([[x, y]], crs_of(grid), 4326)[0]
    command = ["gdallocationinfo", "-valonly", "-b", "1", "-wgs84", source, str(lon), str(lat)]
    assert float(subprocess.check_output(command)) == 10 * y + x
    info = json.loads(subprocess.check_output(["gdalinfo", "-json", source]))
    assert info["size"] == [4, 3]
    assert info["geoTransform"][5] < 0
    assert str(info["bands"][0]["noDataValue"]).lower() == "nan"
    if path.suffix == ".tif":
        assert [band["description"] for band in info["bands"]] == ["mean", "sd"]


def test_time_steps_are_kept(path):
    cube = plane()[["mean"]] * xr.DataArray([1, 2], coords={"time": pd.date_range("2020", periods=2)})
    write_map(cube, path)
    with read_raster(path) as read:
        second = read["mean time=2020-01-02"] if path.suffix == ".tif" else read["mean"].sel(time="2020-01-02")
        assert_array_equal(second.sortby("y"), 2 * plane()["mean"])


def test_a_truncated_raster_is_refused(path):
    write_map(plane(), path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match=r"damaged|where its cells are"):
        read_raster(path)


def test_classic_netcdf(tmp_path):
    plane().drop_attrs(deep=False).to_netcdf(tmp_path / "old.nc", engine="scipy")
    with read_raster(tmp_path / "old.nc") as read:
        assert_array_equal(read["sd"], plane()["sd"])


def test_a_rotated_geotiff_of_classes_with_no_data(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    profile = {"transform": rasterio.Affine(8, 6, 100, 6, -8, 200), "crs": "EPSG:28992", "nodata": 255}
    with rasterio.open(tmp_path / "soil.tif", "w", "GTiff", 2, 2, 1, dtype="uint8", **profile) as file:
        file.write(np.uint8([[1, 9], [3, 255]]), 1)
    points = [(100 + 8 * j + 6 * i, 200 + 6 * j - 8 * i) for i in (0.9, 1.1) for j in (0.9, 1.1)]
    assert_array_equal(sample_raster(read_raster(tmp_path / "soil.tif"), points)["soil"], [1, 9, 3, np.nan])


def test_what_a_geotiff_cannot_hold(tmp_path):
    pytest.importorskip("rasterio")
    for result, message in [(plane().isel(x=[0, 1, 3]), "evenly spaced"), (pd.DataFrame({"a": [1]}), "table")]:
        with pytest.raises(InputError, match=message):
            write_map(result, tmp_path / "map.tif")
    assert not list(tmp_path.iterdir())


def test_a_raster_as_csv_has_a_row_for_each_cell(tmp_path):
    write_map(plane(), tmp_path / "map.csv")
    table = pd.read_csv(tmp_path / "map.csv")
    assert list(table) == ["x", "y", "mean", "sd"]
    assert len(table) == 12
    assert_allclose(table["mean"], 10 * table.y + table.x)


def test_csv_text_stays_text_and_numbers_stay_numbers(tmp_path):
    sites = ["=1+1", "@SUM(A1)", "-2+3", " =1", "\tx", "-1.5", "a\r=b"]
    table = pd.DataFrame({"=name": sites, "kind": pd.Categorical(["+a"] * 7), "mean": -1 / 3})
    write_map(table, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=name", "kind", "mean"]
    assert [row[0] for row in rows] == ["'" + site for site in sites[:5]] + sites[5:]
    assert {(row[1], float(row[2])) for row in rows} == {("'+a", -1 / 3)}
    assert list(table["=name"]) == sites


def test_a_table_as_netcdf_keeps_a_named_index(tmp_path):
    table = pd.DataFrame({"mean": [1.5, 2.5], "kind": pd.Categorical(["u", "v"])}, pd.Index(["a", "b"], name="site"))
    write_map(table, tmp_path / "out.nc")
    with read_raster(tmp_path / "out.nc") as read:
        assert read.to_dataframe().to_dict("list") == {"site": ["a", "b"], "mean": [1.5, 2.5], "kind": ["u", "v"]}
