import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from spdekit.errors import InputError
from spdekit.geo.axes import is_raster
from spdekit.geo.crs import crs_of, transform_points
from spdekit.geo.grids import make_grid
from spdekit.io.rasters.table import RasterTable

XY = [("x", "y")]


@pytest.fixture
def cube():
    rng = np.random.default_rng(0)
    return xr.Dataset(
        {
            "rain": (("x", "time", "y"), rng.normal(size=(4, 3, 5))),
            "soil": (("y", "x"), rng.choice(["clay", "sand"], (5, 4))),
            "zone": (("x", "y"), rng.integers(0, 3, (4, 5))),
        },
        coords={"x": np.arange(4.0), "y": np.arange(5.0)[::-1], "time": pd.date_range("2020", periods=3), "depth": 2},
        attrs={"crs": 28992},
    )


@pytest.mark.parametrize("chunk", [1, 7, 15, 23, 1000])
def test_any_chunking_gives_the_rows_that_xarray_gives(cube, chunk):
    columns = ["soil", "rain", "zone", "time", "depth", "x", "y"]
    cells = pickle.loads(pickle.dumps(RasterTable(cube, columns, coordinates=XY)))
    table = pd.concat(cells.table(start, start + chunk) for start in range(0, cells.size, chunk))
    pd.testing.assert_frame_equal(table, cube.to_dataframe(["x", "time", "y"]).reset_index()[columns])


def test_wrap_restores_order_coordinates_and_crs(cube):
    before = cube.copy(deep=True)
    cells = RasterTable(cube, ["rain", "x", "y"], coordinates=XY)
    result = cells.wrap({"mean": cells.table(0, cells.size)["rain"]}, {"title": "rain"})
    xr.testing.assert_equal(result["mean"].drop_vars("spatial_ref"), cube["rain"])
    xr.testing.assert_identical(cube, before)
    assert crs_of(result["mean"]).to_epsg() == 28992
    assert result.attrs == {"title": "rain"}


def test_result_plots_as_a_map_and_rioxarray_finds_its_crs():
    pytest.importorskip("rioxarray")
    from matplotlib.figure import Figure

    cells = RasterTable(make_grid((0, 0, 30, 20), resolution=10, crs=28992), ["x", "y"], coordinates=XY)
    result = cells.wrap({"sd": np.arange(6.0)})
    axes = Figure().subplots()
    result["sd"].plot(ax=axes)
    assert (axes.get_xlim(), axes.get_ylim()) == ((0, 30), (0, 20))
    assert result.rio.crs.to_epsg() == result["sd"].rio.crs.to_epsg() == 28992


def test_only_needed_dimensions_make_cells(cube):
    assert RasterTable(cube, ["zone"]).size == 20
    assert RasterTable(cube, []).table(0, 100).shape == (60, 0)
    assert RasterTable(cube, ["depth"]).table(0, 5).to_dict("list") == {"depth": [2]}


@pytest.mark.parametrize("names", [("lon", "lat"), ("Longitude", "Latitude"), ("easting", "northing"), ("i", "j")])
def test_own_axes_stand_in(names):
    grid = make_grid((0, 10, 2, 11), resolution=1, names=names)
    if names != ("i", "j"):
        grid = grid.drop_attrs()
    table = RasterTable(grid, ["e", "n", "geometry"], coordinates=[("e", "n"), ("geometry", "geometry")]).table(0, 2)
    x, y = [0.5, 1.5], [10.5, 10.5]
    assert table.to_dict("list") == {"e": x, "n": y, "geometry.x": x, "geometry.y": y}


def test_longitudes_beside_a_projected_grid_have_their_own_crs():
    grid = make_grid((4e5, 5e6, 6e5, 5.2e6), shape=(2, 3), crs=32631)
    xy = RasterTable(grid, ["x", "y"]).table(0, 6).to_numpy()
    lon, lat = transform_points(xy, 32631, 4326).T.reshape(2, 2, 3)
    grid = grid.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))
    cells = RasterTable(grid, ["lon", "lat"], coordinates=[("lon", "lat")])
    assert_allclose(transform_points(cells.table(0, 6), cells.crs, 32631), xy)
    assert crs_of(cells.wrap({"v": np.zeros(6)})).to_epsg() == 32631


def test_axes_in_kilometres_are_given_in_the_unit_of_the_crs():
    km = {"units": "km"}
    grid = xr.Dataset(coords={"x": ("x", [500], km), "y": ("y", [5000], km)}, attrs={"crs": 32631})
    assert_array_equal(RasterTable(grid, ["x", "y"], coordinates=XY).table(0, 1), [[5e5, 5e6]])


@pytest.mark.parametrize(
    ("values", "attrs", "expected"),
    [
        (np.int16([1, -9999]), {"_FillValue": -9999}, [1, np.nan]),
        (np.float32([1, -999.9]), {"nodata": -999.9}, [1, np.nan]),
        (np.uint8([4, 255]), {"missing_value": 255, "scale_factor": 0.5, "add_offset": 1}, [3, np.nan]),
    ],
)
def test_undecoded_values(values, attrs, expected):
    raster = xr.DataArray(values, dims="x", name="v", attrs=attrs)
    assert_array_equal(RasterTable(raster, ["v"]).table(0, 2)["v"], expected)


def test_what_is_missing_is_named(cube):
    with pytest.raises(InputError, match=r"lacks 'slope'.*'rain', 'soil'"):
        RasterTable(cube, ["slope"])
    with pytest.raises(InputError, match="no horizontal coordinates"):  # cell numbers are not places
        RasterTable(cube.drop_vars(["x", "y"]), ["x", "y"], coordinates=XY)
    with pytest.raises(InputError, match="only one"):
        RasterTable(cube, ["y", "north"], coordinates=[("y", "north")])
    assert is_raster(cube["rain"])
    assert not is_raster(cube.to_dataframe())


def test_a_chunk_of_a_huge_lazy_cube_takes_little_memory(tmp_path):
    grid = make_grid((0, 0, 2000, 2000), resolution=1).assign_coords(year=np.arange(1000))
    grid["v"] = (("y", "x"), np.ones((2000, 2000)))
    grid.to_netcdf(tmp_path / "big.nc", engine="h5netcdf")
    with xr.open_dataset(tmp_path / "big.nc", engine="h5netcdf") as lazy:
        tracemalloc.start()
        table = RasterTable(lazy, ["v", "x", "y", "year"], coordinates=XY).table(7_999_000, 8_001_000)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert table.iloc[[999, 1000]].to_numpy().tolist() == [[1, 1999.5, 1999.5, 1], [1, 0.5, 0.5, 2]]
    assert peak < 4e6  # the variable alone has 32 MB
