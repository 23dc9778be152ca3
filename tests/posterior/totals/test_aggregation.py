import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from oracle import assert_summary, kriged, projector, square, survey

import spdekit as sk
from spdekit.families import Gaussian, LogNormal, Poisson
from spdekit.priors import Normal

MESH, DATA, NEW = square(), survey(), survey(200, 1)
FIELD = sk.Matern(MESH, range=0.5, sigma=1)
PRIOR = np.linalg.inv(FIELD.precision().toarray())
RASTER = xr.Dataset(coords={"y": np.linspace(0.95, 0.05, 10), "x": np.linspace(0.05, 0.95, 10)})
CELLS = pd.DataFrame({"x": np.tile(RASTER.x, 10), "y": np.repeat(RASTER.y.values, 10)})


def dense(rows):
    return kriged(projector(MESH, DATA), np.zeros(MESH.n), PRIOR, DATA.z.values, 0.3, np.atleast_2d(rows))[:2]


@pytest.fixture(scope="module")
def fit():
    return sk.Model("z ~ 0 + field(x, y)", effects={"field": FIELD}, family=Gaussian(sigma=0.3)).fit(DATA)


@pytest.fixture(scope="module")
def one():
    """Predicts 1 everywhere, so that a total is the sum of the weights."""
    model = sk.Model("z ~ 1", family=Gaussian(sigma=1), fixed=Normal(1, 1e-12))
    return model.fit(DATA)


def test_gaussian_totals_and_means_are_exact(fit):
    W = (NEW.g.values == np.arange(3)[:, None]) * NEW.z.values
    mean, sd = dense(W @ projector(MESH, NEW))
    assert_summary(fit.aggregate(NEW, weights="z", by="g"), mean, sd)
    assert_summary(fit.aggregate(NEW, weights=NEW.z[::-1], by="g", statistic="mean"), mean / W.sum(1), sd / W.sum(1))
    noisy = fit.aggregate(NEW, weights=NEW.z.values, by=NEW.g, scale="observation")
    assert_summary(noisy, mean, np.sqrt(sd**2 + 0.09 * (W**2).sum(1)))
    assert_summary(fit.aggregate(NEW[:3], by=np.arange(3)), *dense(projector(MESH, NEW[:3])))


def test_lognormal_totals_against_their_closed_form():
    model = sk.Model("w ~ 0 + field(x, y)", effects={"field": FIELD}, family=LogNormal(sigma=0.3))
    total = model.fit(DATA.assign(w=np.exp(DATA.z))).aggregate(NEW, weights=2, n=20_000, seed=0)
    A, B = projector(MESH, DATA), projector(MESH, NEW)
    covariance = B @ np.linalg.inv(np.linalg.inv(PRIOR) + A.T @ A / 0.09) @ B.T
    means = 2 * np.exp(dense(B)[0] + np.diag(covariance) / 2 + 0.045)
    sd = np.sqrt(means @ np.expm1(covariance) @ means)
    assert total["mean"].item() == pytest.approx(means.sum(), abs=0.03 * sd)
    assert total["sd"].item() == pytest.approx(sd, rel=0.03)


@pytest.mark.parametrize("scale", ["response", "observation"])
def test_totals_by_polygon_and_year_are_those_of_the_draws(scale):
    data = DATA.assign(n=np.round(np.exp(DATA.z)), e=2.0, year=2000 + DATA.g)
    effects = {"field": FIELD, "u": sk.AR1(rho=0.5)}
    fit = sk.Model("n ~ field(x, y) + u(year)", effects=effects, family=Poisson(exposure="e")).fit(data)
    raster = RASTER.assign_coords(year=[2001, 2004]).assign(e=3.0)
    halves = {"west": shapely.box(0, 0, 0.5, 1), "east": shapely.box(0.5, 0, 1, 1)}
    totals = fit.aggregate(raster, by=["year", halves], weights="area", n=300, seed=1, scale=scale)
    draws = (
        fit.sample(300, raster, seed=1, scale=scale).prediction.sel(year=2004, x=slice(0.5, 1)).sum(["x", "y"]) / 100
    )
    np.testing.assert_allclose(
        totals.loc[(2004, "east")], [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.5, 0.975])]
    )


def test_a_shared_border_counts_once_and_overlaps_twice(fit):
    edge = RASTER.x.values[4]
    shapes = [shapely.box(0, 0, edge, 1), shapely.box(edge, 0, 1, 1), shapely.box(0, 0, 1, 1)]
    W = np.array([CELLS.x <= edge, CELLS.x > edge, CELLS.x > 0])
    for new in (RASTER, CELLS):
        assert_summary(fit.aggregate(new, by=shapes), *dense(W @ projector(MESH, CELLS)))


def test_polygons_in_another_crs(one):
    geopandas = pytest.importorskip("geopandas")
    raster = xr.Dataset(coords={"y": 4e5 + np.arange(5, 100, 10), "x": 15e4 + np.arange(5, 100, 10)})
    shapes = geopandas.GeoDataFrame(geometry=[shapely.box(15e4, 4e5, 15e4 + 30, 4e5 + 50)], index=["a"], crs=28992)
    total = one.aggregate(raster.assign_attrs(crs="EPSG:28992"), by=shapes.to_crs(4326), weights="area")
    assert total.loc["a", "mean"] == pytest.approx(1500)
    points = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy([15e4 + 9, 16e4], [4e5 + 9] * 2), crs=28992)
    assert one.aggregate(points, by=shapes.to_crs(4326)).loc["a", "mean"] == pytest.approx(1)


def test_areas_in_degrees_are_those_on_the_ellipsoid(one):
    globe = xr.Dataset(coords={"lat": np.arange(89.5, -90, -1), "lon": np.arange(0.5, 360)})
    box = shapely.box(-10, 40, 10, 60)
    area = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(box.segmentize(0.01))[0] / 1e6
    assert one.aggregate(globe, weights="area", by=box)["mean"].item() == pytest.approx(area, rel=1e-6)
    with pytest.warns(sk.SpdekitWarning, match="on the ground"):
        one.aggregate(RASTER.assign_coords(y=RASTER.y + 7e6).assign_attrs(crs="EPSG:3857"), weights="area")


def test_nothing_is_left_out_silently(fit):
    new = NEW[:6].assign(g=[0, 0, 1, 1, 2, 2], x=[0.5, 9, 0.5, 0.5, np.nan, np.nan])
    with pytest.warns(sk.SpdekitWarning, match="3 of the 4 rows.*NaN for 2"):
        totals = fit.aggregate(new, by="g")
    assert_summary(totals[:1], *dense(projector(MESH, new[:1])))
    assert totals.loc[2].isna().all()
    assert_summary(fit.aggregate(new, weights=[1, 0, 0, 0, 0, 0]), *dense(projector(MESH, new[:1])))
    with pytest.warns(sk.SpdekitWarning, match="1 of the 2 rows"):
        fit.aggregate(NEW[:2], weights=[1, np.nan])
    with pytest.warns(sk.SpdekitWarning, match="in no group"):
        assert list(fit.aggregate(NEW[:2], by=pd.Series(["a", None])).index) == ["a"]
    with pytest.warns(sk.SpdekitWarning, match="beyond the raster"):
        fit.aggregate(RASTER, by=shapely.box(0, 0, 2, 1))


@pytest.mark.parametrize(
    ("new", "options", "message"),
    [
        (NEW, {"statistic": "max"}, "statistic"),
        (NEW, {"weights": "area"}, "column 'area'"),
        (NEW, {"weights": np.ones(3)}, "shape"),
        (NEW, {"weights": np.inf}, "infinite"),
        (NEW, {"weights": pd.Series([1.0])}, "index"),
        (NEW, {"by": shapely.Point(0, 0)}, "polygons"),
        (None, {"by": "g"}, "Pass your table"),
        (RASTER, {"by": "zone"}, "not in the raster"),
        (RASTER, {"weights": RASTER.x[::-1]}, "coordinates"),
    ],
)
def test_bad_requests_are_refused(fit, new, options, message):
    with pytest.raises(sk.InputError, match=message):
        fit.aggregate(new, **options)


def test_a_raster_is_grouped_by_a_component_of_its_dates():
    fit = sk.Model("z ~ a").fit({"a": np.arange(8.0), "z": [0.1, 0.9, 2.2, 2.9, 4.1, 5.2, 5.8, 7.0]})
    coords = {"time": pd.to_datetime(["2020-01-01", "2020-07-01", "2021-01-01"]), "y": [0, 1], "x": [0, 1]}
    raster = xr.Dataset({"a": (("time", "y", "x"), np.arange(12.0).reshape(3, 2, 2))}, coords=coords)
    yearly = fit.aggregate(raster, by="time.year")
    assert list(yearly.index) == [2020, 2021]
    np.testing.assert_allclose(yearly["mean"], fit.predict(raster)["mean"].groupby("time.year").sum(...))
    with pytest.raises(sk.InputError, match="not in the raster"):
        fit.aggregate(raster, by="time.yaer")


def test_exact_totals_of_some_terms_against_dense_algebra():
    model = sk.Model(
        "z ~ 0 + c + field(x, y)", effects={"field": FIELD}, family=Gaussian(sigma=0.3), fixed=Normal(0, 1)
    )
    fit, A = model.fit(DATA), np.column_stack([projector(MESH, DATA), DATA.c])
    prior = np.pad(PRIOR, (0, 1))
    prior[-1, -1] = 1
    rows = np.array([[*projector(MESH, NEW).sum(axis=0), 0], [*np.zeros(MESH.n), NEW.c.sum()]])
    mean, sd, _ = kriged(A, np.zeros(MESH.n + 1), prior, DATA.z.values, 0.3, rows)
    totals = [fit.aggregate(NEW[["x", "y"]], terms="field"), fit.aggregate(NEW[["c"]], terms=["fixed"])]
    assert_summary(pd.concat(totals), mean, sd)
    for options in ({"terms": "depth"}, {"terms": []}, {"terms": "c", "scale": "observation"}):
        with pytest.raises(sk.InputError) as expected:
            fit.predict(NEW, **options)
        with pytest.raises(sk.InputError) as found:
            fit.aggregate(NEW, **options)
        assert str(found.value) == str(expected.value)


def test_leaving_terms_out_keeps_the_cells_of_a_raster():
    data = DATA.assign(n=np.round(np.exp(DATA.z)), vessel=np.arange(60) % 4)
    effects = {"field": FIELD, "w": sk.IID(sigma=0.3)}
    fit = sk.Model("n ~ C(g) + field(x, y) + w(vessel)", effects=effects, family="poisson").fit(data)
    each = fit.sample(200, {"g": [0, 1]}, terms="fixed", seed=0).prediction.mean("draw")
    raster, options = RASTER.assign_coords(g=[0, 1]), {"terms": "fixed", "n": 200, "seed": 0}
    np.testing.assert_allclose(fit.aggregate(raster, **options)["mean"], 100 * each.sum())
    np.testing.assert_allclose(fit.aggregate(raster, by="g", weights="area", **options)["mean"], each)
    np.testing.assert_allclose(
        fit.aggregate(raster, by=[[shapely.box(0.1, 0.1, 0.5, 0.6)], "g"], **options)["mean"], 20 * each
    )
    np.testing.assert_allclose(fit.aggregate(xr.Dataset(coords={"g": [0, 1]}), by="g", **options)["mean"], each)


def test_rows_with_no_exposure_have_no_part_in_a_total_of_logs():
    data = pd.DataFrame({"n": [3, 5, 0, 9], "e": [1, 2, 0, 3.0]})
    fit = sk.Model("n ~ 1", family=Poisson(exposure="e")).fit(data)
    with pytest.warns(sk.SpdekitWarning, match="1 of the 4 rows.*exposure of zero has no logarithm"):
        mean = fit.aggregate(data, statistic="mean", scale="link", seed=0)
    assert mean["mean"].item() == pytest.approx(fit.fixed["mean"].item() + np.log(6) / 3, abs=0.03)
