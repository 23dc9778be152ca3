"""`krige` against dense Matérn kriging, and on data in the forms that users bring."""

import warnings

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import k1

import spdekit as sk
from spdekit.geo.grids import make_grid
from spdekit.io.rasters.files import read_raster
from spdekit.io.writing import write_map
from spdekit.kriging import rounds
from spdekit.kriging.lattices import find_lattice

FIELDS = ["mean", "sd", "lower", "median", "upper"]


def matern(distance, range_, sigma=1.0):
    scaled = np.maximum(np.sqrt(8) * distance / range_, 1e-12)
    return sigma**2 * scaled * k1(scaled)


def great_circle(a, b):
    (lon_a, lat_a), (lon_b, lat_b) = np.radians(a).T[:, :, None], np.radians(b).T
    haversine = np.sin((lat_a - lat_b) / 2) ** 2 + np.cos(lat_a) * np.cos(lat_b) * np.sin((lon_a - lon_b) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(np.minimum(haversine, 1)))


def simulate(xy, range_, noise=0.2, names=("x", "y"), distance=cdist, seed=0):
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky(matern(distance(xy, xy), range_) + 1e-8 * np.eye(len(xy)))
    truth = 5 + root @ rng.normal(size=len(xy))
    return pd.DataFrame(xy, columns=names).assign(truth=truth, z=truth + noise * rng.normal(size=len(xy)))


def square(n, seed=1):
    return np.random.default_rng(seed).random((n, 2))


def assert_is_ordinary_kriging(found, data, xy, distance=cdist, names=("x", "y")):
    """The mean is within a fraction of an sd of dense kriging at the fitted parameters, and the sd agrees."""
    range_, sigma, noise = (found.attrs[name] for name in ("range", "sigma", "noise"))
    sites, n = data[list(names)].to_numpy(), len(data)
    system = np.ones((n + 1, n + 1))
    system[:n, :n], system[n, n] = matern(distance(sites, sites), range_, sigma) + noise**2 * np.eye(n), 0
    right = np.vstack([matern(distance(sites, xy), range_, sigma), np.ones(len(xy))])
    weights = np.linalg.solve(system, right)
    mean, sd = data["z"].to_numpy() @ weights[:n], np.sqrt(sigma**2 - (weights * right).sum(axis=0))
    error, ratio = (np.asarray(found["mean"]) - mean) / sd, np.asarray(found["sd"]) / sd
    assert np.sqrt((error**2).mean()) < 0.1
    assert np.abs(error).max() < 0.4
    assert np.median(ratio) == pytest.approx(1, abs=0.06)
    assert np.quantile(np.abs(ratio - 1), 0.95) < 0.15


def assert_raster_is_ordinary_kriging(grid, data, distance=cdist, names=("x", "y")):
    cells = grid[FIELDS].to_dataframe().dropna().reset_index().sample(500, random_state=0)
    cells.attrs = grid.attrs
    assert_is_ordinary_kriging(cells, data, cells[list(names)].to_numpy(), distance, names)


@pytest.fixture(scope="module")
def data():
    return simulate(square(200), 0.4)


@pytest.fixture(scope="module")
def grid(data):
    return sk.krige(data, "z")


def test_default_raster_is_ordinary_kriging_over_the_hull(data, grid):
    assert list(grid.data_vars) == FIELDS
    assert grid["mean"].dims == ("y", "x")
    assert max(grid.sizes.values()) == 200
    assert sk.sample_raster(grid, data[["x", "y"]]).notna().all(axis=None)
    assert np.isnan(grid["mean"][0, 0])
    assert grid.attrs["range_lower"] < 0.4 < grid.attrs["range_upper"]
    assert_raster_is_ordinary_kriging(grid, data)


def test_intervals_cover_held_out_values():
    scores = []
    for seed in range(3):
        table = simulate(square(900, seed), 0.25, seed=seed)
        found = sk.krige(table[:300], "z", at=table[300:])
        assert found.index.equals(table.index[300:])
        scores.append((table["truth"][300:] - found["mean"]) / found["sd"])
    scores = np.concatenate(scores)
    assert np.mean(np.abs(scores) < 1.96) == pytest.approx(0.95, abs=0.02)
    assert scores.std() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(("length", "factor", "shift"), [(1e6, 1e-6, 0), (1e-3, 1, 1e6)])
def test_units_and_row_order_do_not_matter(data, grid, length, factor, shift):
    moved = data.assign(x=data["x"] * length, y=data["y"] * length, z=data["z"] * factor + shift)
    other = sk.krige(moved.sample(frac=1, random_state=0), "z")
    np.testing.assert_allclose(other["x"] / length, grid["x"], atol=1e-9)
    np.testing.assert_allclose((other["mean"] - shift) / factor, grid["mean"], atol=1e-5)
    np.testing.assert_allclose(other["sd"] / factor, grid["sd"], rtol=1e-4)
    assert other.attrs["range"] / length == pytest.approx(grid.attrs["range"], rel=1e-4)


def test_names_are_data_and_rows_without_a_value_are_left_out(data, grid):
    names = {"x": "y", "y": "a`b ~ c", "z": "__import__('os').mkdir('made') + field(x)"}
    blank = pd.DataFrame({"x": [50.0, np.nan], "y": [50.0, 0.5]})
    table = pd.concat([blank, data]).rename(columns=names)
    before = table.copy()
    found = sk.krige(table, names["z"], coords=(names["x"], names["y"]))
    np.testing.assert_array_equal(found["mean"], grid["mean"])
    assert (found.attrs["response"], found.attrs["observations"]) == (names["z"], len(data))
    pd.testing.assert_frame_equal(table, before)


def test_record_survives_netcdf(grid, tmp_path):
    grid.to_netcdf(tmp_path / "plain.nc", engine="h5netcdf")
    write_map(grid, tmp_path / "map.nc")
    for name in ("plain.nc", "map.nc"):
        with read_raster(tmp_path / name) as saved:
            assert {key: saved.attrs[key] for key in grid.attrs} == grid.attrs


def test_short_range_refines_the_mesh_and_the_budget_warns(monkeypatch):
    centres = square(25)
    table = simulate(np.repeat(centres, 10, axis=0) + 0.06 * square(250, 2), 0.07)
    found = sk.krige(table, "z")
    assert found.attrs["mesh_rounds"] > 1
    assert found.attrs["mesh_edge"] < found.attrs["range"] / 5
    assert_raster_is_ordinary_kriging(found, table)
    monkeypatch.setattr(rounds, "MAX_VERTICES", 2000)
    with pytest.warns(sk.SpdekitWarning, match="budget of 2,000 vertices"):
        assert sk.krige(table, "z", resolution=0.1).attrs["mesh_vertices"] < 4000


def test_long_range_extends_the_mesh():
    table = simulate(square(150), 3, noise=0.05)
    found = sk.krige(table, "z")
    assert found.attrs["mesh_offset"] > found.attrs["range"] > 1
    assert_raster_is_ordinary_kriging(found, table)


def lattice(x, y):
    return np.column_stack([np.tile(x, len(y)), np.repeat(y, len(x))])


def test_gridded_data_get_a_lattice_that_lines_up():
    xy = lattice(np.linspace(0, 1, 19), np.linspace(0.8, 0, 12))
    table = simulate(xy.round(4), 0.5).sample(frac=0.8, random_state=0)
    found = sk.krige(table, "z")
    assert "lattice" in found.attrs["space"]
    assert found["mean"].notnull().all()
    assert cdist(xy[:, :1], found["x"].values[:, None]).min(axis=1).max() < 1e-9
    assert cdist(xy[:, 1:], found["y"].values[:, None]).min(axis=1).max() < 1e-9
    assert_raster_is_ordinary_kriging(found, table)


def test_rounded_or_uneven_coordinates_are_no_lattice():
    assert find_lattice(np.unique(square(300).round(2), axis=0)) is None
    assert find_lattice(lattice([0, 1, 2.4, 3, 4.5], np.arange(5.0))) is None


def around(lon, lat, km, n=200):
    east, north = (2 * square(n).T - 1) * 1000 * km
    return np.column_stack(pyproj.Proj(proj="aeqd", lon_0=lon, lat_0=lat)(east, north, inverse=True))


def globe(n):
    u, v = square(n).T
    return np.column_stack([360 * u, np.degrees(np.arcsin(2 * v - 1))])


@pytest.mark.parametrize(
    ("lonlat", "range_", "space", "width"),
    [
        (around(180, 65, 300), 250, "projection", 20),
        (around(40, -89.5, 300), 250, "projection", 360),
        (lattice(np.linspace(177, 183, 16), np.linspace(64, 66, 12)), 200, "lattice", 7),
        (around(-170, 20, 2500), 2200, "sphere", 80),
        (globe(250), 6000, "sphere", 360),
    ],
    ids=["dateline", "pole", "grid", "ocean", "globe"],
)
def test_degrees_are_not_lengths(lonlat, range_, space, width):
    names = ("lon", "lat")
    table = simulate(lonlat, range_, names=names, distance=great_circle)
    found = sk.krige(table, "z")
    assert space in found.attrs["space"]
    assert found.attrs["length_units"] == "km"
    assert found.attrs["range_lower"] < range_ < found.attrs["range_upper"]
    assert pyproj.CRS.from_cf(found["spatial_ref"].attrs).to_epsg() == 4326
    assert np.ptp(found["lon"].values) < width
    assert np.abs(found["lat"]).max() <= 90
    assert sk.sample_raster(found, table[list(names)], method="nearest").notna().all(axis=None)
    assert_raster_is_ordinary_kriging(found, table, great_circle, names)


def test_at_in_other_systems(data):
    geopandas = pytest.importorskip("geopandas")
    table = data.assign(x=180_000 + 5000 * data["x"], y=330_000 + 5000 * data["y"])
    points = geopandas.GeoDataFrame(table[["z"]], geometry=geopandas.points_from_xy(table.x, table.y), crs=28992)
    # This reaches well past the data, and its y descends.
    raster = make_grid((5.70, 50.93, 5.85, 51.02), shape=(9, 11), crs=4326).isel(y=slice(None, None, -1))
    found = sk.krige(points, "z", at=raster)
    xr.testing.assert_equal(found["y"], raster["y"])
    cells = found[FIELDS].to_dataframe().reset_index().rename(columns={"x": "Longitude", "y": "Latitude"})
    cells.attrs = found.attrs
    xy = np.column_stack(
        pyproj.Transformer.from_crs(4326, 28992, always_xy=True).transform(cells.Longitude, cells.Latitude)
    )
    assert_is_ordinary_kriging(cells, table, xy)
    by_name = sk.krige(table, "z", crs=28992, at=cells[["Latitude", "Longitude"]])
    np.testing.assert_allclose(by_name, cells[FIELDS], rtol=1e-9)


def test_at_within_the_map_changes_nothing_and_far_away_is_nan(data, grid):
    cell = grid.isel(x=100, y=70)
    at = pd.DataFrame({"x": [float(cell["x"]), 1000, np.nan], "y": [float(cell["y"]), 1000, 0.5]}, index=list("abc"))
    with pytest.warns(sk.SpdekitWarning, match="1 of the 3 places"):
        found = sk.krige(data, "z", at=at)
    np.testing.assert_allclose(found.loc["a"], [cell[name] for name in FIELDS], rtol=1e-9)
    assert found.loc[["b", "c"]].isna().all(axis=None)


def test_counts_with_an_exposure_give_a_rate(data):
    rate, hours = np.exp(data["truth"] - 4), np.linspace(1, 9, len(data))
    # The exposure has the name that krige would otherwise use for the response.
    table = data.assign(value=hours, n=np.random.default_rng(0).poisson(hours * rate))
    found = sk.krige(table, "n", family=sk.families.Poisson(exposure="value"), at=data)
    assert found.attrs["per_unit_of"] == "value"
    assert rate.between(found["lower"], found["upper"]).mean() > 0.9
    assert np.log(found["mean"] / rate).mean() == pytest.approx(0, abs=0.1)


def test_pure_noise_gives_a_flat_map_and_a_warning(data):
    noise = data.assign(z=np.random.default_rng(3).normal(size=len(data)))
    with pytest.warns(sk.SpdekitWarning, match="no clear spatial pattern"):
        found = sk.krige(noise, "z", resolution=0.05)
    assert np.abs(found["mean"] - noise["z"].mean()).max() < 0.3


def test_a_placeholder_location_is_named(data):
    table = data.assign(x=data["x"] + 1e4, y=data["y"] + 1e4)
    table.loc[17, ["x", "y"]] = 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # the warning comes before the fit, which this saves
        with pytest.raises(sk.SpdekitWarning, match="rows 17 are"):
            sk.krige(table, "z")


def awkward(case):
    xy, line = square(60), np.linspace(0, 1, 40)
    return {
        "three points": simulate(xy[:3], 0.5),
        "a level line": simulate(np.column_stack([line, 0 * line]), 0.5),
        "a slanted line": simulate(np.column_stack([line, 2 * line]), 1),
        "repeated sites": simulate(np.tile(xy[:30], (3, 1)), 0.5),
        "no noise": pd.DataFrame(xy, columns=["x", "y"]).eval("z = sin(3 * x) + y ** 2").eval("truth = z"),
    }[case]


@pytest.mark.parametrize("case", ["three points", "a level line", "a slanted line", "repeated sites", "no noise"])
def test_awkward_data_give_a_finite_map(case):
    table = awkward(case)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sk.SpdekitWarning)
        found = sk.sample_raster(sk.krige(table, "z"), table[["x", "y"]])
    assert (found["sd"] > 0).all()
    assert (np.abs(found["mean"] - table["truth"]) < 4 * found["sd"]).all()


LONLAT = {"x": "lon", "y": "lat"}


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t[:2], {}, "at least 3"),
        (lambda t: t.assign(x=1, y=1), {}, "1 distinct site"),
        (lambda t: t.assign(z=2), {}, "constant"),
        (lambda t: t.assign(z=np.nan), {}, "no value"),
        (lambda t: t.assign(z=t.z.where(t.index != 7, np.inf)), {}, "infinite in row 7"),
        (lambda t: t.assign(x=t.x.where(t.index != 9)), {}, "'x' is missing.*row 9"),
        (lambda t: t.drop(columns="z"), {}, "no column 'z'"),
        (lambda t: t.drop(columns="x"), {}, "coords"),
        (lambda t: t, {"coords": "xy"}, "two columns"),
        (lambda t: t, {"coords": ("x", "X")}, "different"),
        (lambda t: t.rename(columns=LONLAT), {"coords": ("lat", "lon")}, "swapped"),
        (lambda t: t.assign(y=t.y + 120).rename(columns=LONLAT), {}, "swapped"),
        (lambda t: t.rename(columns=LONLAT), {"crs": 28992}, "look like degrees"),
        (lambda t: t * 1e5, {"crs": 4326}, "out of range"),
        (lambda t: t.rename(columns=LONLAT), {"resolution": 100}, "degrees: give a smaller"),
        (lambda t: t, {"resolution": 1e-9}, "limit"),
        (lambda t: t, {"resolution": 1, "at": pd.DataFrame()}, "does not apply"),
        (lambda t: t, {"at": pd.DataFrame({"lon": [0.5], "lat": [0.5]})}, "CRS of the data is unknown"),
        (lambda t: t, {"at": pd.DataFrame({"a": [0.5]})}, "'x' and 'y'"),
    ],
)
def test_bad_input_is_named(data, change, options, message):
    with pytest.raises(sk.InputError, match=message):
        sk.krige(change(data), "z", **options)


def test_anisotropy_is_recovered_on_a_mesh_that_resolves_the_shortest_range():
    turn = np.radians(60)
    squeeze = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) * [0.5, 2]
    km = 100 * square(400)
    data = simulate(km, 30, noise=0.1, distance=lambda a, b: cdist(a @ squeeze, b @ squeeze))
    attrs = sk.krige(data, "z", anisotropic=True, resolution=5).attrs
    assert attrs["ratio_lower"] < 4 < attrs["ratio_upper"]
    assert attrs["angle"] == pytest.approx(60, abs=5)
    assert attrs["mesh_edge"] <= attrs["range"] / np.sqrt(attrs["ratio"]) / 5.5
    assert attrs["mesh_offset"] >= 1.1 * attrs["range"] * np.sqrt(attrs["ratio"])
    lon, lat = pyproj.Proj(proj="stere", lon_0=10, lat_0=60, units="km")(*(km - 50).T, inverse=True)
    degrees = sk.krige(pd.DataFrame({"lon": lon, "lat": lat, "z": data["z"]}), "z", anisotropic=True).attrs
    assert degrees["ratio"] == pytest.approx(attrs["ratio"], rel=0.05)
    assert degrees["angle"] == pytest.approx(attrs["angle"], abs=1)


def test_anisotropy_is_refused_on_the_sphere():
    data = pd.DataFrame(80 * square(20), columns=["lon", "lat"]).assign(z=np.arange(20))
    with pytest.raises(sk.InputError, match="needs a plane"):
        sk.krige(data, "z", anisotropic=True)


def test_krige_never_turns_all_warnings_off(monkeypatch):
    """If two threads did so at once, even inside another library, no warning would ever be shown again."""
    asked, simplefilter = [], warnings.simplefilter

    def recorded(action, category=Warning, **options):
        asked.append((action, category))
        simplefilter(action, category, **options)

    monkeypatch.setattr(warnings, "simplefilter", recorded)
    x, y = np.random.default_rng(0).random((2, 40))
    sites = pd.DataFrame({"x": x, "y": y, "z": np.sin(4 * x) + y})
    sk.krige(sites, "z", at=sites)
    assert ("ignore", Warning) not in asked
