"""Where a raster's cells are, and how large."""

import numpy as np
import pyproj
import xarray as xr
from numpy.testing import assert_allclose

from spdekit.geo.cells import RasterCells
from spdekit.geo.grids import make_grid


def test_edges_and_positions_run_on_across_the_dateline():
    cells = RasterCells(xr.Dataset(coords={"lon": [177.0, 179, -179], "lat": [12.0, 10]}))
    x, y = cells.edges()
    assert_allclose(x, [176, 178, 180, 182])
    assert_allclose(y, [13, 11, 9])
    assert_allclose(cells.positions(np.array([[-180.0, 11], [181, 10]])), [[0.5, 1.5], [1, 2]])


def test_axes_in_kilometres_are_read_in_the_unit_of_the_crs():
    km = {"units": "km"}
    raster = xr.Dataset(coords={"x": ("x", [500.0, 502], km), "y": ("y", [10.0, 11], km)}, attrs={"crs": "EPSG:32631"})
    cells = RasterCells(raster)
    assert_allclose(cells.edges()[0], [499e3, 501e3, 503e3])
    assert cells.even_spacing(0) == (499e3, 2e3)
    assert_allclose(np.multiply(*cells.area_factors()), 2e6)


def test_the_cells_of_a_global_grid_add_up_to_the_ellipsoid():
    along_x, along_y = RasterCells(make_grid((-180, -90, 180, 90), resolution=30, crs=4326)).area_factors()
    hemisphere, _ = pyproj.Geod(ellps="WGS84").polygon_area_perimeter([0, 90, 180, 270], [0, 0, 0, 0])
    assert_allclose((along_x * along_y).sum(), 2 * abs(hemisphere) / 1e6, rtol=1e-9)


def test_an_unsorted_axis_has_no_edges():
    assert RasterCells(xr.Dataset(coords={"x": [0.0, 2, 1], "y": [0.0, 1]})).edges() is None
