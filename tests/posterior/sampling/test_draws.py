import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracle import constrained, projector, square, survey
from scipy import stats

import spdekit as sk
from spdekit.families import Binomial, Gaussian, Poisson, ZeroInflatedPoisson
from spdekit.posterior.sampling import draws as sampler
from spdekit.priors import Normal

PROBS = [0.025, 0.5, 0.975]


def assert_agrees(values, table, tolerance=0.15):
    """Means and quantiles within a share of the sd, and the sd itself."""
    values, sd = np.asarray(values), table["sd"].to_numpy()
    assert np.abs((values.mean(axis=0) - table["mean"]) / sd).max() < 0.05
    np.testing.assert_allclose(values.std(axis=0), sd, rtol=0.05)
    assert (
        np.abs((np.quantile(values, PROBS, axis=0) - table[["lower", "median", "upper"]].T.values) / sd).max()
        < tolerance
    )


@pytest.fixture(scope="module")
def estimated():
    return sk.Model("z ~ c + field(x, y)", effects={"field": sk.Matern(square())}).fit(survey())


def test_joint_covariance_and_constraints_against_dense_algebra():
    mesh, data = square(5), survey(30)
    C = np.random.default_rng(0).normal(size=(2, mesh.n))
    field = sk.Matern(mesh, range=0.6, sigma=1, constraints=(C, [1.0, -2.0]))
    fit = sk.Model("z ~ 0 + field(x, y)", effects={"field": field}, family=Gaussian(sigma=0.3)).fit(data)
    mean, prior = constrained(field.precision(), C, np.array([1.0, -2.0]))
    A = projector(mesh, data)
    gain = prior @ A.T @ np.linalg.inv(A @ prior @ A.T + 0.09 * np.eye(30))
    covariance = prior - gain @ A @ prior
    draws = fit.sample(20_000, seed=0)
    x, sd = draws.field.values, np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(x @ C.T - [1, -2], 0, atol=1e-10)
    np.testing.assert_allclose((x.mean(axis=0) - mean - gain @ (data.z - A @ mean)) / sd, 0, atol=0.03)
    np.testing.assert_allclose((np.cov(x.T) - covariance) / np.outer(sd, sd), 0, atol=0.04)
    np.testing.assert_allclose(draws.prediction, x @ A.T, atol=1e-12)


def test_hyperparameters_are_continuous_and_follow_their_marginals(estimated):
    draws = estimated.sample(20_000, survey(5, 3), seed=0, scale="observation")
    for name in estimated.hyper.index:
        assert stats.kstest(draws[name], estimated.marginal(name).cdf).statistic < 0.015
        assert len(np.unique(draws[name])) == 20_000
    assert_agrees(draws.prediction, estimated.predict(survey(5, 3), scale="observation"))
    assert_agrees(draws[["Intercept", "c"]].to_dataframe(), estimated.fixed)


def test_hyperparameters_depend_on_the_latent_field_as_in_the_exact_posterior():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 1.5, 12)
    model = sk.Model("y ~ 0 + u(g)", effects={"u": sk.IID(sigma=Normal(0, 1))}, family=Gaussian(sigma=1))
    draws = model.fit(pd.DataFrame({"y": y, "g": range(12)})).sample(20_000, seed=0)
    grid = np.linspace(-5, 4, 2000)
    density = stats.norm.pdf(grid) * stats.norm.pdf(y[:, None], 0, np.sqrt(1 + np.exp(2 * grid))).prod(axis=0)
    theta = rng.choice(grid, 20_000, p=density / density.sum())
    share = 1 / (1 + np.exp(-2 * theta[:, None]))
    exact = np.corrcoef(theta, np.log(rng.normal(share * y, np.sqrt(share)).std(axis=1)))[0, 1]
    assert np.corrcoef(np.log(draws["u.sigma"]), np.log(draws.u.std("u_index")))[0, 1] == pytest.approx(exact, abs=0.08)


@pytest.mark.parametrize("family", [Poisson(exposure="e"), Binomial(trials="e")])
def test_skewed_draws_agree_with_the_marginals_and_keep_the_constraint(family):
    rng = np.random.default_rng(1)
    data = survey(50).assign(e=3, t=np.arange(50) % 25)
    data["n"] = rng.binomial(3, 1 / (1 + np.exp(3 - 1.5 * data.z)))
    effects = {"u": sk.IID(sigma=1.0, constraint=True), "field": sk.Matern(square(6), range=0.5)}
    fit = sk.Model("n ~ c + u(t) + field(x, y)", effects=effects, family=family).fit(data)
    draws = fit.sample(20_000, scale="link", seed=0)
    np.testing.assert_allclose(draws.u.sum("u_index"), 0, atol=1e-10)
    assert_agrees(draws.prediction, fit.predict(scale="link"))
    assert_agrees(draws.u, fit.effects["u"])
    np.testing.assert_allclose(fit.sample(20_000, seed=0).prediction.mean("draw"), fit.predict()["mean"], rtol=0.05)


@pytest.mark.parametrize("count", [0, 1, 8])
def test_strong_skewness_is_capped_as_in_the_marginals(count):
    data = pd.DataFrame({"n": [count, 5], "g": [0, 1]})
    fit = sk.Model("n ~ 0 + u(g)", effects={"u": sk.IID(sigma=3)}, family="poisson").fit(data)
    draws = fit.sample(40_000, seed=0).u
    assert_agrees(draws, fit.effects["u"], 0.12)
    assert (stats.skew(draws) < -0.25).all()


def test_several_likelihoods_a_copy_and_new_levels():
    a = survey(40).assign(t=np.arange(40) % 8)
    b = a.assign(n=np.random.default_rng(0).poisson(np.exp(np.sin(a.t) + 1)), z=0)
    a["z"] += np.sin(a.t)
    model = sk.Model(
        {"a": "z ~ c + u(t)", "b": "n ~ v(t)"},
        effects={"u": sk.AR1(rho=0.5, sigma=1), "v": sk.Copy("u", scale=Normal(1, 1))},
        family={"a": "gaussian", "b": "poisson"},
    )
    fit = model.fit({"a": a, "b": b})
    draws = fit.sample(20_000, scale="link", seed=0)
    assert_agrees(draws["a.prediction"], fit.predict(part="a"))
    np.testing.assert_allclose(draws["b.prediction"], draws["b.Intercept"].values[:, None] + draws.v.values[:, b.t])
    new = pd.DataFrame({"t": [3, 11]}, index=["past", "future"])
    draws = fit.sample(20_000, new, part="b", scale="link", seed=0)
    assert list(draws.row.values) == ["past", "future"]
    assert_agrees(draws.prediction, fit.predict(new, part="b", scale="link"))


def test_a_product_and_a_stack_tag():
    mesh, data = square(4), survey(60)
    A = sk.make_A(mesh, data[["x", "y"]], group=data.g, n_group=3)
    index = sk.make_index("st", mesh.n, n_group=3)
    stack = sk.Stack.join(
        sk.Stack({"z": data.z[:55]}, [A[:55]], [index], tag="est"),
        sk.Stack({"z": np.nan}, [A[55:]], [index], tag="new"),
    )
    st = sk.Kronecker(sk.Matern(mesh, range=0.5, sigma=1, constraint=True), sk.AR1(rho=0.6))
    fit = sk.Model("z ~ st(index=st, group=st_group)", effects={"st": st}).fit(stack)
    assert_agrees(fit.sample(20_000, "new", seed=0).prediction, fit.predict("new"))
    assert fit.aggregate("new")["mean"].item() == pytest.approx(fit.predict("new")["mean"].sum())


def test_rasters_keep_their_coordinates_whatever_the_chunks(monkeypatch, tmp_path):
    data = survey().assign(n=lambda d: np.round(np.exp(d.z)))
    effects = {"field": sk.Matern(square(), range=0.5, sigma=1)}
    fit = sk.Model("n ~ x + c + field(x, y)", effects=effects, family=ZeroInflatedPoisson(zero_prob=0.1)).fit(data)
    c = np.random.default_rng(0).normal(size=(7, 6))
    c[2, 3] = np.nan
    coords = {"y": np.linspace(1, 0, 7), "x": np.linspace(0, 1, 6)}
    raster = xr.Dataset({"c": (("y", "x"), c)}, coords, {"crs": "EPSG:28992"})
    monkeypatch.setattr(sampler, "BLOCK", 50)
    draws = fit.sample(10, raster, seed=4, scale="observation")
    assert draws.prediction.dims == ("draw", "y", "x")
    assert draws["fixed.x"].dims == ("draw",)
    assert draws.prediction.encoding["grid_mapping"] in draws.coords
    np.testing.assert_array_equal(draws.y, raster.y)
    np.testing.assert_array_equal(draws.prediction.isnull().any("draw"), np.isnan(c))
    monkeypatch.setattr(sampler, "ROWS", 11)
    xr.testing.assert_identical(draws, fit.sample(10, raster, seed=4, scale="observation"))
    whole = fit.sample(10, raster, seed=4)
    monkeypatch.setattr(sampler, "BATCH", 300)
    xr.testing.assert_allclose(whole, fit.sample(10, raster, seed=4))


def test_terms_and_rows_outside(estimated):
    draws = estimated.sample(3, terms="c", seed=0)
    np.testing.assert_allclose(draws.prediction, np.outer(draws.c, survey().c))
    with pytest.warns(sk.SpdekitWarning, match="NaN"):
        assert estimated.sample(3, survey(2).assign(x=9.0)).prediction.isnull().all()


@pytest.mark.parametrize(("n", "seed", "message"), [(10**9, 0, "limit"), (0, 0, "positive"), (1, "a", "seed")])
def test_bad_requests_are_refused(estimated, n, seed, message):
    with pytest.raises(sk.InputError, match=message):
        estimated.sample(n, seed=seed)
