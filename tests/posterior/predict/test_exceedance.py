import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracle import projector, square, survey
from scipy import stats

import spdekit as sk
from spdekit.families import Binomial, Gaussian, LogNormal, Poisson

MESH, DATA = square(), survey()
FIELD = sk.Matern(MESH, range=0.5, sigma=1)
NEW = pd.DataFrame({"x": np.linspace(0.1, 0.8, 6), "y": 0.2}, index=list("abcdef"))


@pytest.fixture(scope="module")
def fit():
    return sk.Model("z ~ 0 + field(x, y)", effects={"field": FIELD}, family=Gaussian(sigma=0.8)).fit(DATA)


def dense():
    A, B = projector(MESH, DATA), projector(MESH, NEW)
    covariance = np.linalg.inv(FIELD.precision().toarray() + A.T @ A / 0.64)
    return B @ covariance @ A.T @ DATA.z.values / 0.64, B @ covariance @ B.T


def test_gaussian_probabilities_are_exact(fit):
    mean, covariance = dense()
    for scale, noise in (("response", 0), ("observation", 0.64)):
        expected = stats.norm.sf(NEW.x, mean, np.sqrt(np.diag(covariance) + noise))
        pd.testing.assert_series_equal(
            fit.exceedance(NEW, "x", scale=scale), pd.Series(expected, NEW.index, name="probability"), rtol=1e-9
        )


@pytest.mark.parametrize("family", [Poisson(exposure="e"), Binomial(trials="e"), LogNormal()])
def test_probabilities_invert_the_quantiles_and_match_new_observations(family):
    data, new = DATA.assign(e=9, n=np.clip(np.round(np.exp(DATA.z)), 1, 9)), NEW.assign(e=4)
    fit = sk.Model("n ~ field(x, y)", effects={"field": sk.Matern(MESH, range=0.5)}, family=family).fit(data)
    for scale in ("link", "response"):
        np.testing.assert_allclose(fit.exceedance(new, fit.predict(new, scale=scale).upper, scale=scale), 0.025, 1e-3)
    np.testing.assert_allclose(fit.exceedance(new, -1), 1)
    np.testing.assert_allclose(fit.exceedance(new, 1e9), 0, atol=1e-12)
    y = fit.sample(20_000, new, scale="observation", seed=0).prediction
    np.testing.assert_allclose(fit.exceedance(new, 2, scale="observation"), (y > 2).mean("draw"), atol=0.012)
    below = fit.excursions(new, 2, scale="observation", below=True, n=20, seed=0)
    np.testing.assert_allclose(below.probability, (y < 2).mean("draw"), atol=0.012)


@pytest.mark.parametrize(("sign", "threshold"), [(1, 0.5), (-1, 1.6)])
def test_the_excursion_function_is_the_orthant_probability(fit, sign, threshold):
    mean, covariance = dense()
    margin = sign * (mean - threshold)
    order = np.argsort(-margin / np.sqrt(np.diag(covariance)))
    expected = np.empty(6)
    for k, row in enumerate(order):
        rows = order[: k + 1]
        expected[row] = stats.multivariate_normal(cov=covariance[np.ix_(rows, rows)], seed=0).cdf(margin[rows])
    found = fit.excursions(NEW, threshold, prob=0.7, below=sign < 0, n=40_000, seed=0)
    np.testing.assert_allclose(found.function, expected, atol=0.008)
    np.testing.assert_array_equal(found.excursion, expected >= 0.7)
    assert 0 < found.excursion.sum() < 6


def test_on_a_raster_the_set_holds_jointly_in_fresh_draws(fit):
    raster = xr.Dataset(coords={"y": np.linspace(1, 0, 15), "x": np.linspace(0, 1, 20)})
    limit = xr.zeros_like(raster.x).where(raster.x < 1)
    found = fit.excursions(raster, limit, prob=0.9, seed=0)
    np.testing.assert_array_equal(found.probability, fit.exceedance(raster, limit))
    assert found.function[:, -1].isnull().all()
    inside = fit.sample(4000, raster, seed=1).prediction.values[:, found.excursion.values]
    assert (inside > 0).all(axis=1).mean() == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize(
    ("threshold", "options", "message"),
    [
        (np.nan, {}, "NaN"),
        ([1, 2], {}, "shape"),
        (None, {}, "None"),
        (1, {"prob": 95}, "prob"),
        (1, {"n": 3}, "at least"),
    ],
)
def test_bad_requests_are_refused(fit, threshold, options, message):
    with pytest.raises(sk.InputError, match=message):
        fit.excursions(NEW, threshold, **options)


def test_a_threshold_in_untransformed_units_warns():
    fit = sk.Model("log(zinc) ~ 1").fit({"zinc": np.geomspace(250, 1000, 20)})
    for ask in (fit.exceedance, fit.excursions):
        with pytest.warns(sk.SpdekitWarning, match="looks like a value of zinc"):
            ask(None, 500)
    np.testing.assert_allclose(fit.exceedance(None, np.log(500)), 0.5, atol=0.01)
