"""The bundled data, and what reading them imports."""

import subprocess
import sys

import numpy as np
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from spdekit.geo.crs import crs_of, transform_points
from spdekit.io.datasets import meuse, meuse_grid


def test_meuse_samples_lie_on_its_grid():
    samples, grid = meuse(), meuse_grid()
    assert samples.shape == (155, 10)
    assert int(grid["dist"].count()) == 3103
    assert_allclose(np.diff(grid["x"]), 40)
    under = grid.sel(x=xr.DataArray(samples["x"]), y=xr.DataArray(samples["y"]), method="nearest")
    assert_array_equal(under["soil"], samples["soil"])
    assert_allclose(transform_points(samples[["x", "y"]], crs_of(grid), 4326).mean(axis=0), [5.74, 50.97], atol=0.01)


def test_heavy_libraries_are_not_imported_early():
    code = (
        "import sys; from spdekit.io import datasets, writing; from spdekit.io.tables import reader;"
        "from spdekit.io.rasters import table; from spdekit.geo import axes; datasets.meuse(); axes.is_raster(1);"
        "print(sorted({'xarray', 'pyproj', 'openpyxl', 'geopandas', 'rasterio'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
