"""Finding and transforming reference systems, and laying out new rasters."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from spdekit.errors import InputError
from spdekit.geo.crs import as_crs, crs_of, transform_points
from spdekit.geo.grids import make_grid


def test_transform_matches_the_mercator_formula_with_longitude_first():
    lonlat = np.array([[5.0, 52.0], [-120.0, -33.0]])
    lon, lat = np.radians(lonlat.T)
    expected = 6378137 * np.column_stack([lon, np.log(np.tan(np.pi / 4 + lat / 2))])
    assert_allclose(transform_points(lonlat, 4326, "EPSG:3857"), expected)
    assert_allclose(transform_points(lonlat[:1], 4326, 3857), expected[:1])


def test_transform_gives_nan_where_it_fails():
    moved = transform_points([[5, 120], [np.nan, 0], [0, 0]], 4326, 3857)
    assert_array_equal(moved, [[np.nan, np.nan], [np.nan, np.nan], [0, 0]])


@pytest.mark.parametrize(("source", "target"), [(None, 4326), (4326, None), (28992, "epsg:28992")])
def test_transform_leaves_points_alone(source, target):
    assert_array_equal(transform_points([[1e6, 2e6]], source, target), [[1e6, 2e6]])


def test_bad_crs_and_shape_are_named():
    with pytest.raises(InputError, match=r"'metres'.*EPSG"):
        as_crs("metres")
    with pytest.raises(InputError, match=r"\(2, 3\)"):
        transform_points(np.zeros((2, 3)), 4326, 3857)


def test_crs_is_found_in_each_convention():
    plain = xr.Dataset({"v": (("y", "x"), np.zeros((2, 2)))}, coords={"x": [0, 1], "y": [0, 1]})
    assert crs_of(plain) is None
    assert crs_of(pd.DataFrame({"crs": [4326]})) is None
    assert crs_of(plain.assign_attrs(crs="EPSG:32631")).to_epsg() == 32631
    assert crs_of(plain["v"].assign_attrs(crs=32631)).to_epsg() == 32631
    parameters = {key: value for key, value in pyproj.CRS(32631).to_cf().items() if key != "crs_wkt"}
    mapped = plain.assign(utm=((), 0, parameters), v=plain["v"].assign_attrs(grid_mapping="utm"))
    assert_allclose(transform_points([[3, 0]], 4326, crs_of(mapped)), [[500000, 0]], atol=1e-6)
    degrees = plain.assign_coords(x=("x", [0, 1], {"units": "degrees_E"}), y=("y", [0, 1], {"units": "degree_north"}))
    assert crs_of(degrees).to_epsg() == 4326


def test_the_names_lon_and_lat_count_only_if_the_values_fit():
    assert crs_of(xr.Dataset(coords={"lon": [0, 350], "lat": [0, 1]})).to_epsg() == 4326
    assert crs_of(xr.Dataset(coords={"lon": [5e5, 6e5], "lat": [0, 1]})) is None


def test_two_grid_mappings_are_refused():
    raster = make_grid((0, 0, 1, 1), crs=28992).assign(other=((), 0, pyproj.CRS(4326).to_cf()))
    with pytest.raises(InputError, match="several CRSs"):
        crs_of(raster)


def test_crs_of_geopandas():
    geopandas = pytest.importorskip("geopandas")
    assert crs_of(geopandas.GeoSeries.from_xy([0], [0], crs=28992)).to_epsg() == 28992
    assert crs_of(geopandas.GeoDataFrame({"a": [1]})) is None


def test_grid_has_cell_centres():
    grid = make_grid((0, 10, 8, 13), shape=(3, 2), crs=4326, names=("lon", "lat"))
    assert_allclose(grid["lon"], [2, 6])
    assert_allclose(grid["lat"], [10.5, 11.5, 12.5])
    assert grid["lon"].attrs["units"] == "degrees_east"
    assert crs_of(grid).to_epsg() == 4326
    assert not grid.data_vars


def test_grid_sizes():
    assert dict(make_grid((0, 0, 0.3, 0.6)).sizes) == {"y": 200, "x": 100}
    assert_allclose(make_grid((0, 0, 10, 4), resolution=4)["x"], [1, 5, 9])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (2, 2), "resolution": 1}, "not both"),
        ({"resolution": 1e-9}, "limit is 100,000,000"),
        ({"shape": (10**6, 10**6)}, "limit is 100,000,000"),
        ({"resolution": -1}, "positive"),
        ({"resolution": "fine"}, "positive"),
        ({"shape": (2.5, 2)}, "whole"),
        ({"bounds": (1, 0, 0, 1)}, "bounds"),
    ],
)
def test_bad_grids(options, message):
    with pytest.raises(InputError, match=message):
        make_grid(**{"bounds": (0, 0, 1, 1), **options})
