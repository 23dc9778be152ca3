"""Data, meshes and rasters in different coordinate systems, through the public interface."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import spdekit as sk

RD, UTM, ED50, LONLAT = "EPSG:28992", "EPSG:32631", "EPSG:23031", "EPSG:4326"
DATA = sk.datasets.meuse()
TREND = "log(zinc) ~ scale(x) + y + dist + f(x, y)"


def moved(x, y, source, target):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def in_crs(crs):
    """By way of UTM, the mesh's CRS, because other routes between datums differ by metres."""
    x, y = moved(*moved(DATA.x, DATA.y, RD, UTM), UTM, crs)
    return DATA.assign(x=x, y=y)


def geo(table, crs):
    geopandas = pytest.importorskip("geopandas")
    return geopandas.GeoDataFrame(table, geometry=geopandas.points_from_xy(table.x, table.y), crs=crs)


def fitted(formula, data, mesh):
    field = sk.Matern(mesh, range=600, sigma=0.4)
    return sk.Model(formula, effects={"f": field}, family=sk.families.Gaussian(sigma=0.2)).fit(data)


def same(ours, expected):
    np.testing.assert_allclose(ours[["mean", "sd"]], expected[["mean", "sd"]], atol=1e-4)


@pytest.fixture(scope="module")
def mesh():
    return sk.mesh_2d(in_crs(UTM)[["x", "y"]], max_edge=(250, 900), offset=(600, 900), crs=UTM)


@pytest.fixture(scope="module")
def fit(mesh):
    return fitted(TREND, in_crs(UTM), mesh)


# ED50 is some 200 m from UTM on WGS 84, so a missed transformation would stay inside the mesh.
@pytest.mark.parametrize("crs", [ED50, RD, LONLAT])
def test_columns_that_repeat_the_geometry_are_transformed(mesh, fit, crs):
    data = geo(in_crs(crs), crs)
    before = data.copy()
    same(fit.predict(data), fit.predict())
    same(fit.predict(data[:1]), fit.predict()[:1])
    same(fitted(TREND, data, mesh).predict(in_crs(UTM)), fit.predict())
    pd.testing.assert_frame_equal(data, before)


def test_rounded_columns_are_transformed_and_those_that_to_crs_left_behind_are_not(fit):
    rounded = geo(in_crs(ED50), ED50).round({"x": 0, "y": 0})
    np.testing.assert_allclose(fit.predict(rounded)["mean"], fit.predict()["mean"], atol=0.01)
    for crs in (ED50, LONLAT):
        same(fit.predict(geo(in_crs(UTM), UTM).to_crs(crs)), fit.predict())


@pytest.mark.parametrize("arguments", ["geometry", "x, y"])
def test_a_mesh_without_a_crs_is_in_that_of_the_fitted_data(mesh, arguments):
    bare = sk.TriangleMesh(mesh.vertices, mesh.triangles)
    fit = fitted(f"log(zinc) ~ f({arguments})", geo(in_crs(UTM), UTM), bare)
    same(fit.predict(geo(in_crs(ED50), ED50)), fit.predict())
    raster = lonlat_raster()
    same(fit.predict(raster).to_dataframe(), fit.predict(geo(cells(raster), UTM)))


@pytest.mark.parametrize("has_crs", [False, True])
def test_a_saved_fit_keeps_its_crs(mesh, tmp_path, has_crs):
    bare = sk.TriangleMesh(mesh.vertices, mesh.triangles)
    fit = fitted(TREND, geo(in_crs(ED50), ED50), mesh if has_crs else bare)
    fit.save(tmp_path / "fit.spdekit")
    xr.testing.assert_allclose(sk.load(tmp_path / "fit.spdekit").predict(lonlat_raster()), fit.predict(lonlat_raster()))


def test_geometry_in_any_crs(mesh):
    expected = fitted("log(zinc) ~ f(x, y)", in_crs(UTM), mesh).predict()
    fit = fitted("log(zinc) ~ f(geometry)", geo(DATA, RD).to_crs(LONLAT), mesh)
    same(fit.predict(geo(in_crs(ED50), ED50)), expected)


def test_space_time_and_replicated_terms_are_transformed_too(mesh):
    field = sk.Matern(mesh, range=600, sigma=0.4)
    effects = {"st": sk.Kronecker(field, sk.AR1(rho=0.5)), "f": field}
    for term, name in (("st(x, y, soil)", "st"), ("f(x, y, replicate=soil)", "f")):
        model = sk.Model(f"log(zinc) ~ {term}", effects={name: effects[name]}, family=sk.families.Gaussian(sigma=0.2))
        same(model.fit(geo(in_crs(ED50), ED50)).predict(), model.fit(in_crs(UTM)).predict())


def lonlat_raster():
    dist = np.random.default_rng(0).random((5, 4))
    coords = {"lat": np.linspace(50.965, 50.985, 5), "lon": np.linspace(5.735, 5.75, 4)}
    return xr.Dataset({"dist": (("lat", "lon"), dist)}, coords=coords)


def cells(raster):
    table = raster.to_dataframe().reset_index()
    x, y = moved(table.lon, table.lat, LONLAT, UTM)
    return table.assign(x=x, y=y)


def two_dimensional(raster):
    lat, lon = (axis.values for axis in xr.broadcast(raster.lat, raster.lon))
    dims = ("row", "column")
    return xr.Dataset({"dist": (dims, raster.dist.values)}, coords={"lat": (dims, lat), "lon": (dims, lon)})


def with_metres(raster):
    return raster.assign({name: (raster.dist.dims, cells(raster)[name].to_numpy().reshape(5, 4)) for name in "xy"})


FORMS = {
    "as it is": lambda r: r,
    "descending": lambda r: r.isel(lat=slice(None, None, -1), lon=slice(None, None, -1)),
    "longitude first": lambda r: r.transpose("lon", "lat"),
    "named x and y": lambda r: r.rename(lon="x", lat="y").assign_attrs(crs=LONLAT),
    "one variable": lambda r: r.dist,
    "two-dimensional coordinates": two_dimensional,
    "with the mesh's coordinates": with_metres,
    "with times": lambda r: r.expand_dims(time=pd.date_range("2020", periods=2)).transpose("lat", "time", "lon"),
}


@pytest.mark.parametrize("terms", [None, "fixed"])
@pytest.mark.parametrize("form", FORMS)
def test_the_trend_and_the_field_of_a_raster_in_another_crs(fit, form, terms):
    table = cells(lonlat_raster())
    expected = fit.predict(table, terms=terms).set_axis(table.dist)
    raster = FORMS[form](lonlat_raster())
    dist = raster if isinstance(raster, xr.DataArray) else raster.dist
    ours = fit.predict(raster, terms=terms)
    assert ours["mean"].dims == dist.dims
    for name in ("mean", "sd"):
        np.testing.assert_allclose(ours[name].values.ravel(), expected[name][dist.values.ravel()], atol=1e-6)


def test_metres_labelled_as_degrees_give_a_warning(fit):
    with pytest.warns(sk.SpdekitWarning, match="no place in the mesh's CRS"):
        ours = fit.predict(sk.datasets.meuse_grid().drop_vars("spatial_ref").assign_attrs(crs=LONLAT))
    assert ours["mean"].isnull().all()


def test_computed_coordinates_are_not_transformed_by_guess(mesh):
    fit = fitted("log(zinc) ~ f(x + 1, y)", in_crs(UTM), mesh)
    with pytest.raises(sk.InputError, match="computes its coordinates"):
        fit.predict(sk.datasets.meuse_grid())


def test_longitudes_from_0_to_360_on_the_sphere():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"lon": rng.uniform(-180, 180, 80), "lat": rng.uniform(-80, 80, 80)})
    data["z"] = np.sin(np.radians(data.lon))
    effects = {"f": sk.Matern(sk.mesh_sphere(4), range=8000, sigma=1)}
    fit = sk.Model("z ~ f(lon, lat)", effects=effects, family=sk.families.Gaussian(sigma=0.1)).fit(data)
    east = fit.predict(xr.Dataset(coords={"lat": [90.0, 10, -90], "lon": [0.0, 90, 180, 270, 360]}))["mean"]
    west = fit.predict(xr.Dataset(coords={"y": [90.0, 10, -90], "x": [0.0, 90, -180, -90, 0]}))["mean"]
    np.testing.assert_allclose(east, west, atol=1e-10)
    assert east.sel(lat=10, lon=270) < -0.5 and np.ptp(east.sel(lat=90).values) < 1e-10
    with pytest.raises(sk.InputError, match="swapped"):
        fit.predict(pd.DataFrame({"lon": [10.0], "lat": [120.0]}))


def test_degrees_are_never_quietly_lengths():
    corners, raster = [[5.0, 50], [6, 50], [5, 51]], lonlat_raster()
    with pytest.raises(sk.InputError, match="needs lengths"):
        sk.TriangleMesh(corners, [[0, 1, 2]], crs=LONLAT)
    with pytest.raises(sk.InputError, match="needs lengths"):
        sk.mesh_lattice(raster.lon, raster.lat)
    with pytest.warns(sk.SpdekitWarning, match="look like degrees"):
        sk.mesh_2d(pd.DataFrame(corners, columns=["Longitude", "Latitude"]), max_edge=1)


def test_a_lattice_takes_the_crs_of_a_rasters_axes():
    grid = sk.datasets.meuse_grid()
    assert sk.mesh_lattice(grid.x[:3], grid.y[:3]).crs == RD


def test_covariates_sampled_at_the_observations():
    grid = sk.datasets.meuse_grid()
    sampled = sk.sample_raster(grid, geo(DATA, RD).to_crs(LONLAT))
    np.testing.assert_allclose(sampled.dist, DATA.dist, atol=0.04)
    with pytest.warns(sk.SpdekitWarning, match="All the points lie outside.*crs="):
        sk.sample_raster(lonlat_raster(), DATA)


def gdal(*command):
    if shutil.which(command[0]) is None:
        pytest.skip("needs GDAL's command-line tools")
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("projection", [None, "longlat"])
@pytest.mark.parametrize("suffix", ["nc", "tif"])
def test_gdal_reads_a_predicted_cube(mesh, tmp_path, suffix, projection):
    pytest.importorskip("rasterio")
    days = pd.date_range("2020-01-01", periods=3)
    effects = {"st": sk.Kronecker(sk.Matern(mesh, range=600, sigma=0.4), sk.AR1(rho=0.5))}
    model = sk.Model("log(zinc) ~ st(x, y, day)", effects=effects, family=sk.families.Gaussian(sigma=0.2))
    fit = model.fit(in_crs(UTM).assign(day=days[DATA.soil - 1]))
    cube, path = fit.grid(shape=(15, 12), projection=projection, at={"day": days}), tmp_path / f"cube.{suffix}"
    sk.write_map(cube, path)

    source = f"NETCDF:{path}:mean" if suffix == "nc" else path
    info, crs = json.loads(gdal("gdalinfo", "-json", source)), LONLAT if projection else UTM
    assert info["size"] == [12, 15] and len(info["bands"]) == (3 if suffix == "nc" else 15)
    assert pyproj.CRS(info["coordinateSystem"]["wkt"]).equals(crs, ignore_axis_order=True)
    centre = float(cube.x[4]), float(cube.y[5])
    values = gdal("gdallocationinfo", "-valonly", "-wgs84", source, *moved(*centre, crs, LONLAT)).split()
    x, y = moved(*centre, crs, UTM)
    expected = fit.predict(pd.DataFrame({"x": x, "y": y, "day": days}))["mean"]
    np.testing.assert_allclose(np.array(values[:3], float), expected, rtol=1e-7)


@pytest.mark.parametrize("term", ["field(geometry)", "field(x, y)"])
def test_points_and_coordinate_columns_stand_in_for_each_other(term):
    geopandas = pytest.importorskip("geopandas")
    rng = np.random.default_rng(0)
    plain = pd.DataFrame(rng.uniform(0, 1000, (40, 2)) + np.array([180_000, 330_000]), columns=["x", "y"])
    points = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(plain.x, plain.y), crs=28992)
    data = points.assign(x=plain.x, y=plain.y, z=np.sin(plain.x / 200) + rng.normal(0, 0.1, 40))
    field = sk.Matern(sk.mesh_2d(plain, max_edge=(200, 500), crs=28992), range=800, sigma=1)
    fit = sk.Model(f"z ~ {term}", effects={"field": field}).fit(data)
    degrees = points.to_crs(4326)
    tables = [plain, points, degrees, degrees.rename_geometry("geom")]
    if term == "field(geometry)":
        tables.append(pd.DataFrame({"lat": degrees.geometry.y, "lon": degrees.geometry.x}))
    west = {"west": shapely.box(180_000, 330_000, 180_500, 331_000)}
    for table in tables:
        np.testing.assert_allclose(fit.predict(table), fit.predict(), atol=1e-4)
        total = fit.aggregate(table, by=west)["mean"].item()
        assert total == pytest.approx(fit.predict()["mean"][plain.x < 180_500].sum(), abs=1e-3)
    with pytest.raises(sk.InputError, match="column"):
        fit.predict(plain.set_axis(["a", "b"], axis=1))
