"""Awkward data, rasters, files and sizes, through the public interface."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import spdekit as sk
from spdekit.linalg import supernodes
from spdekit.posterior.predict.targets import Target

DATA, GRID = sk.datasets.meuse(), sk.datasets.meuse_grid()
MANY = pd.DataFrame({"z": np.arange(4000.0), "g": np.arange(4000)})
MESH = sk.mesh_2d(DATA[["x", "y"]], max_edge=(300, 1000), offset=(400, 900), crs="EPSG:28992")


def model(formula, **options):
    return sk.Model(formula, effects={"f": sk.Matern(MESH)}, **options)


@pytest.fixture(scope="module")
def fit():
    return model("log(zinc) ~ poly(dist, 2) + C(soil) + f(x, y)").fit(DATA)


def test_meuse_from_a_european_export_gives_the_same_map(tmp_path):
    table = DATA.rename(columns={"elev": "höhe"})
    table.to_csv(tmp_path / "clean.csv", index=False)
    text = "Bodenproben der Maas, 1990 – µg/g\r\n" + table.to_csv(index=False, sep=";", decimal=",")
    (tmp_path / "export.csv").write_bytes(text.encode("cp1252"))
    with pytest.warns(sk.SpdekitWarning, match="1252"):
        export = sk.read_table(tmp_path / "export.csv")
    maps = [
        model("log(zinc) ~ sqrt(dist) + f(x, y)").fit(samples, integrate="eb").predict(GRID)
        for samples in (sk.read_table(tmp_path / "clean.csv"), export)
    ]
    xr.testing.assert_identical(*maps)
    assert maps[0]["mean"].count() == 3103 and export["höhe"].equals(DATA.elev)


@pytest.mark.parametrize("rows", [77, 1000])
def test_any_chunking_gives_the_same_raster(fit, monkeypatch, rows):
    raster = GRID.isel(y=slice(20, 50))
    whole, tables, sizes = fit.predict(raster), Target.tables, []

    def small(self, _):
        for positions, table in tables(self, rows):
            sizes.append(len(table))
            yield positions, table

    monkeypatch.setattr(Target, "tables", small)
    xr.testing.assert_allclose(fit.predict(raster), whole, rtol=1e-10)
    assert max(sizes) == rows
    assert (whole["sd"].isnull() == raster.dist.isnull()).all()


def test_tiles_give_the_same_raster(fit):
    tiles = [fit.predict(GRID.isel(x=cut)) for cut in (slice(1), slice(1, 31), slice(31, None))]
    xr.testing.assert_allclose(xr.concat(tiles, "x"), fit.predict(GRID), rtol=1e-10)


def test_an_unseen_class_is_nan_on_a_raster_and_an_error_in_a_table(fit):
    with pytest.warns(sk.SpdekitWarning, match="'soil' has a level"):
        ours = fit.predict(GRID.assign(soil=GRID.soil.where(GRID.soil != 3, 7)))
    assert (ours["mean"].notnull() == (GRID.soil < 3)).all()
    with pytest.raises(sk.InputError, match="level 7"):
        fit.predict(DATA.assign(soil=7))


@pytest.mark.parametrize("code", [-9999, np.finfo(np.float32).min])
def test_an_undeclared_no_data_code_is_named(code):
    fit, raster = sk.Model("zinc ~ dist").fit(DATA), GRID.dist.fillna(code).astype(np.float32)
    with pytest.warns(sk.SpdekitWarning, match="'dist' holds -.* no data"):
        fit.predict(raster, scale="link")
    with pytest.warns(sk.SpdekitWarning, match="'dist' holds -.* no data"):
        sk.sample_raster(raster, DATA)
    xr.testing.assert_allclose(fit.predict(raster.assign_attrs(nodata=code)), fit.predict(raster.where(raster >= 0)))


@pytest.mark.parametrize("suffix", ["nc", "tif"])
def test_a_raster_from_a_file_predicts_the_same_and_keeps_its_classes(fit, tmp_path, suffix):
    pytest.importorskip("rasterio")
    sk.write_map(GRID, tmp_path / f"grid.{suffix}")
    with sk.read_raster(tmp_path / f"grid.{suffix}") as raster:
        np.testing.assert_allclose(fit.predict(raster).sortby("y")["sd"], fit.predict(GRID)["sd"], rtol=1e-10)
        assert set(sk.sample_raster(raster, DATA).soil) == {1, 2, 3}


def test_a_raster_without_the_exposure_gets_advice_that_works():
    fit = model("copper ~ f(x, y)", family=sk.families.Poisson(exposure="e")).fit(DATA.assign(e=2), integrate="eb")
    with pytest.raises(sk.InputError, match=r"Set it to 1 to predict a rate, with raster\.assign"):
        fit.predict(GRID)
    with pytest.raises(sk.InputError, match="Set it to 1 to predict a rate, with at="):
        fit.grid(500)
    np.testing.assert_allclose(fit.grid(500, at={"e": 3})["mean"], 3 * fit.grid(500, at={"e": 1})["mean"])


def test_an_offset_is_applied_on_a_raster():
    fit = sk.Model("zinc ~ dist + offset(10 * soil)").fit(DATA)
    np.testing.assert_allclose((fit.predict(GRID) - fit.predict(GRID.assign(soil=0)))["mean"], 10 * GRID.soil)


@pytest.mark.parametrize(
    ("formula", "family", "values", "message"),
    [
        ("z ~ dist + f(x, y)", "binomial", DATA.dist > 0.2, "'dist'.*separation"),
        ("z ~ C(ffreq) + f(x, y)", "poisson", DATA.copper * (DATA.ffreq != 2), r"zero in all 48 rows that 'C\(ffreq"),
    ],
)
def test_separation_and_a_level_of_zeros_are_named(formula, family, values, message):
    with pytest.warns(sk.SpdekitWarning, match=message):
        fit = model(formula, family=family).fit(DATA.assign(z=values), integrate="eb")
    assert np.isfinite(fit.fixed).all(axis=None)


def test_separation_under_flat_priors_is_a_clear_error():
    with pytest.raises(sk.SpdekitError, match=r"'dist'.*predicted perfectly.*separation"):
        sk.Model("z ~ dist", family="binomial", fixed=sk.priors.Flat()).fit(DATA.assign(z=DATA.dist > 0.2))


@pytest.mark.parametrize(
    ("family", "column", "value"),
    [
        ("poisson", "copper", -1),
        ("poisson", "copper", 2.5),
        (sk.families.Binomial(trials="zinc"), "copper", 1e5),
        ("gamma", "copper", 0),
        ("gaussian", "dist", np.nan),
        ("gaussian", "x", np.nan),
        ("gaussian", "x", 0),
    ],
)
def test_a_bad_row_is_named_by_its_label(family, column, value):
    data = DATA.astype(float).set_axis(DATA.index + 1000)
    data.loc[1007, column] = value
    with pytest.raises(sk.InputError, match="row 1007"):
        model("copper ~ dist + f(x, y)", family=family).fit(data)


def test_a_mesh_names_a_bad_row_by_its_label():
    with pytest.raises(sk.InputError, match="rows 'b'"):
        sk.mesh_2d(pd.DataFrame({"x": [0, np.nan, 1], "y": [0, 1, 1]}, index=list("abc")))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))])
def test_a_copy_gives_an_identical_raster(fit, duplicate):
    xr.testing.assert_identical(duplicate(fit).predict(GRID), fit.predict(GRID))


def test_an_ordinary_coast_needs_no_warning_but_a_lost_spit_does():
    angle = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    waves, phases = np.arange(2, 600)[:, None], np.random.default_rng(0).uniform(0, 7, (598, 1))
    radius = 1 + 0.15 * (np.sin(waves * angle + phases) / waves**1.1).sum(axis=0)
    land = shapely.Polygon(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]))
    rock = shapely.Point(radius[0] + 0.03, 0).buffer(0.001)
    assert sk.mesh_2d(boundary=[land, rock], max_edge=0.1).domain.area == pytest.approx(land.area, rel=0.01)
    with pytest.warns(sk.SpdekitWarning, match="such as cutoff=0.002"):
        sk.mesh_2d(boundary=land | shapely.box(0, 0, 2, 0.001), max_edge=0.1)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: sk.mesh_2d(DATA[["x", "y"]], min_angle=35),
        lambda fit: sk.mesh_2d(DATA[["x", "y"]], max_edge=0.1),
        lambda fit: sk.mesh_sphere(max_edge=0.01),
        lambda fit: sk.mesh_lattice(np.arange(1e5), np.arange(1e5)),
        lambda fit: sk.make_index("f", 10**6, n_group=10**6),
        lambda fit: fit.grid(0.01, at={"dist": 0, "soil": 1}),
        lambda fit: fit.grid(at={"dist": np.linspace(0, 1, 10**6), "soil": 1}),
        lambda fit: fit.predict(xr.Dataset({"dist": 0, "soil": 1}, {"x": np.arange(1e6), "y": np.arange(1e6)})),
        lambda fit: sk.Matern(MESH, range=100, sigma=1).sample(10**10),
        lambda fit: sk.qsample(np.eye(300), 10**10),
        lambda fit: sk.Model("z ~ C(g)").fit(pd.DataFrame({"z": np.arange(1e5), "g": np.arange(10**5)})),
        lambda fit: sk.Model("z ~ C(g):h").fit(MANY.assign(h=MANY.g.astype("category"))),
        lambda fit: sk.Model("z ~ C(g)").fit(pd.concat([MANY] * 100)),
        lambda fit: sk.Model("z ~ u(g, h)", effects={"u": sk.Kronecker(sk.IID(), sk.IID())}).fit(
            pd.DataFrame({name: np.arange(20_000) for name in "zgh"})
        ),
    ],
)
def test_sizes_are_refused_before_they_are_allocated(fit, call):
    with pytest.raises(sk.InputError, match=r"limit .*\d,000|limit of 2,147"):
        call(fit)


def test_the_limit_on_a_factor_follows_the_memory(monkeypatch):
    monkeypatch.setattr(supernodes, "memory", lambda: 16_000)
    with pytest.raises(sk.InputError, match=r"the limit is 1,000 with .* of memory"):
        model("zinc ~ f(x, y)").fit(DATA)


def test_a_dataset_as_data_says_how_to_make_a_table():
    raster = xr.Dataset({"z": (("y", "x"), np.eye(3))}, coords={"y": [0, 1, 2], "x": [0, 1, 2]})
    with pytest.raises(sk.InputError, match="to_dataframe"):
        sk.Model("z ~ x").fit(raster)
    with pytest.raises(sk.InputError, match="to_dataframe"):
        sk.krige(raster, "z")
