import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator

from spdekit.errors import InputError, SpdekitWarning
from spdekit.geo.crs import transform_points
from spdekit.geo.grids import make_grid
from spdekit.io.rasters.sampling import sample_raster


def square(values, **attrs):
    return xr.DataArray(values, coords={"y": [0.0, 1.0], "x": [0.0, 1.0]}, name="v", attrs=attrs)


@pytest.mark.parametrize("method", ["bilinear", "nearest"])
@pytest.mark.parametrize(
    "turn", [lambda r: r, lambda r: r.T, lambda r: r[::-1], lambda r: r[:, ::-1].expand_dims("band")]
)
def test_agrees_with_scipy_on_uneven_axes_in_any_order(turn, method):
    rng = np.random.default_rng(1)
    y, x, values = np.cumsum(rng.uniform(1, 3, 6)), np.cumsum(rng.uniform(1, 3, 1500)), rng.normal(size=(6, 1500))
    points = rng.uniform([x[0], y[0]], [x[-1], y[-1]], (300, 2))
    expected = RegularGridInterpolator((y, x), values, method.removeprefix("bi"))(points[:, ::-1])
    raster = turn(xr.DataArray(values, coords={"y": y, "x": x}, name="v"))
    assert_allclose(sample_raster(raster, points, method=method)["v"], expected, atol=1e-10)


def test_edges_outside_and_nan_cells():
    points = [[-0.5, -0.5], [-0.51, 0], [0.9, 0.9], [0.25, 0.25], [np.nan, 0], [np.inf, 0]]
    sampled = sample_raster(square([[1, 2], [3, np.nan]]), points)["v"]
    assert_allclose(sampled, [1, np.nan, np.nan, (9 * 1 + 3 * 2 + 3 * 3) / 15, np.nan, np.nan])
    with pytest.warns(SpdekitWarning, match="All the points lie outside"):
        assert sample_raster(square([[1.0, 2], [3, 4]]), [[9, 9]])["v"].isna().all()


def test_classes_are_never_averaged():
    codes = [[1, 5], [1, 5]]
    masked = xr.decode_cf(square(codes, _FillValue=-1).to_dataset())
    for raster in (square(codes), square(np.array(codes, float), flag_values=[1, 5]), masked):
        assert sample_raster(raster, [[0.4, 0.5]])["v"].tolist() == [1]
    assert sample_raster(square(codes), [[0.4, 0.5]], method={"v": "bilinear"})["v"][0] == pytest.approx(2.6)
    text = sample_raster(square([["a", "b"], ["c", "d"]]), [[0.9, 0.1], [7, 7]])["v"]
    assert text[0] == "b"
    assert pd.isna(text[1])


@pytest.mark.parametrize("lon", [np.arange(0, 360, 10), np.arange(-180, 180, 10), np.arange(350, -10, -10)])
def test_global_longitudes_wrap(lon):
    raster = xr.DataArray(np.tile(lon % 360.0, (2, 1)), coords={"lat": [0, 1], "lon": lon}, name="v")
    sampled = sample_raster(raster, [[-25, 0], [335, 0], [-5, 0], [175, 0], [-180, 0], [360, 0]])["v"]
    assert_allclose(sampled, [335, 335, 175, 175, 180, 0])


def test_a_region_across_the_date_line():
    raster = xr.DataArray([[0.0, 1, 2]] * 2, coords={"lat": [0, 1], "lon": [170, 180, -170]}, name="v")
    assert_allclose(sample_raster(raster, [[-175, 0], [175, 0], [0, 0]])["v"], [1.5, 0.5, np.nan])


def test_two_dimensional_coordinates():
    def place(i, j):
        return 100 + 2 * j + i + 0.05 * i * j, 3 * i - j

    i, j = np.mgrid[:8, :9].astype(float)
    x, y = place(i, j)
    raster = xr.Dataset({"i": (("a", "b"), i), "j": (("a", "b"), j)}, {"x": (("a", "b"), x), "y": (("a", "b"), y)})
    wanted = np.random.default_rng(2).uniform(0, 7, (50, 2))
    assert_allclose(sample_raster(raster, np.column_stack(place(*wanted.T))), wanted, atol=1e-9)
    with pytest.warns(SpdekitWarning, match="All the points lie outside"):
        assert sample_raster(raster, [place(-0.6, 3), place(40, 40)]).isna().all(axis=None)
    degrees = raster.assign_coords(x=(raster.x / 10 + 169 + 180) % 360 - 180, y=raster.y / 10).rename(x="lon", y="lat")
    points = np.column_stack(place(*wanted.T)) / 10 + [169, 0]
    assert_allclose(sample_raster(degrees, points), wanted, atol=1e-3)
    with pytest.warns(SpdekitWarning, match="All the points lie outside"):
        assert sample_raster(degrees, [[0, -1]]).isna().all(axis=None)


def test_points_are_transformed_and_keep_their_index():
    grid = make_grid((1.7e5, 3.2e5, 1.9e5, 3.4e5), shape=(4, 4), crs=28992)
    grid["v"] = 2 * grid.x - grid.y
    table = pd.DataFrame({"id": [1, 2], "Lat": [50.97, 50.98], "Lon": [5.74, 5.75]}, index=["p", "p"])
    expected = transform_points(table[["Lon", "Lat"]], 4326, 28992) @ [2, -1]
    sampled = sample_raster(grid, table)
    assert list(sampled.index) == ["p", "p"]
    assert_allclose(sampled["v"], expected)
    geopandas = pytest.importorskip("geopandas")
    shapes = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(table.Lon, table.Lat), crs=4326)
    assert_allclose(sample_raster(grid, shapes)["v"], expected)
    with pytest.raises(InputError, match="Leave crs out"):
        sample_raster(grid, shapes, crs=28992)


def test_time():
    months = pd.date_range("2020", periods=4, freq="MS")
    raster = (square(np.ones((2, 2))) * xr.DataArray([1.0, 2, 3], coords={"time": months[:3]})).to_dataset(name="v")
    raster["height"] = square(np.full((2, 2), 7.0))
    points = pd.DataFrame({"x": 0.5, "y": 0.5, "day": ["2020-03-01", "2020-01-01", "2021-01-01"]})
    assert_array_equal(sample_raster(raster, points, time="day"), [[3, 7], [1, 7], [np.nan, 7]])
    with pytest.raises(InputError, match="Give time="):
        sample_raster(raster, points)
    with pytest.raises(InputError, match="same kind"):
        sample_raster(raster, points, time=2020)
    with pytest.raises(InputError, match=r"between the raster's steps.*2020-01-20"):
        sample_raster(raster, points, time="2020-01-20")
    raster["spans"] = (("time", "ends"), np.column_stack([months[:3], months[1:]]))
    raster["time"].attrs["bounds"] = "spans"
    assert_array_equal(sample_raster(raster, points, time="2020-01-20")["v"], [1, 1, 1])


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (np.zeros((2, 5)), {}, r"\(2, 5\)"),
        ([[0, 120]], {"crs": 4326}, "swapped"),
        ([[0, 0]], {"method": "cubic"}, "'cubic'"),
        ([[0, 0]], {"method": {"w": "nearest"}}, "'w'"),
        ([[0, 0]], {"time": 1}, "no time dimension"),
    ],
)
def test_bad_arguments(points, options, message):
    with pytest.raises(InputError, match=message):
        sample_raster(square(np.zeros((2, 2))), points, **options)
