"""The one rule for what a longitude is, and its callers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spdekit as sk
from spdekit.geo.crs import crs_of
from spdekit.geo.degrees import might_be_degrees, out_of_range, says_degrees
from spdekit.geo.names import named_coordinates
from spdekit.kriging.survey import locations

XY = np.array([[4.0, 50], [5, 50], [4, 51], [5, 51]])

# Whether the names are picked from a table, give a raster its CRS, make given coordinates degrees, draw a warning.
NAMES = [
    ("lon", "lat", "table raster given warning"),
    ("Longitude", "LATITUDE", "table raster given warning"),
    ("lng", "lat", "table given warning"),
    ("Lon_DD", "Lat (deg)", "table given warning"),
    ("decimalLongitude", "decimalLatitude", "table given warning"),
    ("decimallon", "decimallat", "table given warning"),
    ("nav_lon", "nav_lat", "raster given warning"),
    ("XLONG", "XLAT", "raster given warning"),
    ("site_lon", "siteLat", "given warning"),
    ("lons", "lats", "warning"),
    ("along", "plateau", ""),
    ("x", "y", ""),
    ("lon", "depth", ""),
]


@pytest.mark.parametrize(("x", "y", "expected"), NAMES)
def test_what_each_name_is_enough_for(x, y, expected):
    found = {
        "table": named_coordinates(["value", y, x]) == (x, y, True),
        "raster": crs_of(xr.Dataset(coords={x: [4.0, 5], y: [50.0, 51]})) is not None,
        "given": says_degrees((x, y)),
        "warning": might_be_degrees([x, y], XY),
    }
    assert [use for use, accepted in found.items() if accepted] == expected.split()
    crs = locations(pd.DataFrame(XY, columns=[x, y]), (x, y), None)[2]
    assert (crs == "EPSG:4326") == ("given" in expected)


def test_values_too_large_for_degrees_overrule_the_names():
    assert not might_be_degrees(["lon", "lat"], 1000 * XY)
    assert crs_of(xr.Dataset(coords={"lon": [4e3, 5e3], "lat": [5e4, 6e4]})) is None
    with pytest.warns(sk.SpdekitWarning, match="too large for degrees"):
        assert locations(pd.DataFrame(1000 * XY, columns=["lon", "lat"]), None, None)[2] is None


def test_computed_places_have_wider_limits_than_recorded_ones():
    lonlat = np.array([[-360, 90], [361, 0], [0, 90 + 1e-12], [721, 0], [0, -91], [np.nan, 0], [np.inf, 0]])
    assert np.flatnonzero(out_of_range(lonlat)).tolist() == [1, 2, 3, 4]
    assert np.flatnonzero(out_of_range(lonlat, computed=True)).tolist() == [3, 4]


def test_the_mesh_builders_know_the_same_names():
    with pytest.raises(sk.InputError, match="swapped"):
        sk.mesh_sphere(points=pd.DataFrame(XY[:, ::-1], columns=["Lat_DD", "Lon_DD"]))
    with pytest.warns(sk.SpdekitWarning, match="look like degrees"):
        sk.mesh_2d(pd.DataFrame(XY, columns=["site_lon", "site_lat"]), max_edge=1)
