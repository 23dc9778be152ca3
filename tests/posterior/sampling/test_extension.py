"""Draws from separate calls with one seed are joint, at new levels and times too."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracle import projector, square, survey
from scipy import stats

import spdekit as sk
from spdekit.families import Gaussian
from spdekit.posterior.sampling import draws as sampler
from spdekit.posterior.sampling import extension

N, NOISE, MESH = 10_000, 0.5, square(4)
DATA = survey(40).assign(t=np.tile([0, 1, 2, 5, 6], 8))
FIELD = sk.Matern(MESH, range=0.8, sigma=1)


def fitted(term, effect, data=DATA):
    return sk.Model(f"z ~ 0 + {term}", effects={"u": effect}, family=Gaussian(sigma=NOISE)).fit(data)


def row_by_row(fit, new):
    """A call of its own for each row, checked against one call for all."""
    apart = np.column_stack([fit.sample(N, new.iloc[[k]], seed=3).prediction for k in range(len(new))])
    np.testing.assert_allclose(apart, fit.sample(N, new, seed=3).prediction, atol=1e-7)
    return apart


def assert_moments(draws, mean, covariance):
    sd = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.04)
    np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.05)


def lags(rows):
    return np.abs(np.subtract.outer(rows.t.values, rows.t.values))


def same(rows):
    return np.equal.outer(rows.g.values, rows.g.values)


def in_space(rows):
    A = projector(MESH, rows)
    return A @ np.linalg.inv(FIELD.precision().toarray()) @ A.T


def walk(rows):
    """From a standard normal start at time 0, in both directions."""
    t = rows.t.values
    return 1 + (np.abs(t)[:, None] + np.abs(t) - lags(rows)) / 2


TIMES = [6, 7, 9, 12, 40, 3, 4, -1, -3]
GROUPS = [0, 7, 7, 8, 0, 8, 1, 7, 9]
KERNELS = {
    "iid": ("u(g)", sk.IID(sigma=2), lambda r: 4 * same(r), TIMES),
    "ar1": ("u(t)", sk.AR1(sigma=1, rho=0.8), lambda r: 0.8 ** lags(r), [7, 7.1, 7.3, 9, 1e6, 3, 3.5, -0.2, -3]),
    "negative": ("u(t)", sk.AR1(sigma=1, rho=-0.8), lambda r: (-0.8) ** lags(r), TIMES),
    "replicates": ("u(x, y, replicate=g)", FIELD, lambda r: in_space(r) * same(r), TIMES),
    "forecast": ("u(x, y, t)", sk.Kronecker(FIELD, sk.AR1(rho=0.8)), lambda r: in_space(r) * 0.8 ** lags(r), TIMES),
    "walk": ("u(x, y, t)", sk.Kronecker(FIELD, sk.RW1(scale=False)), lambda r: in_space(r) * walk(r), TIMES),
    "both": ("u(g, t)", sk.Kronecker(sk.IID(sigma=1), sk.AR1(rho=0.8)), lambda r: same(r) * 0.8 ** lags(r), TIMES),
    "nested": (
        "u(x, y, t, replicate=g)",
        sk.Kronecker(FIELD, sk.AR1(rho=0.8)),
        lambda r: in_space(r) * 0.8 ** lags(r) * same(r),
        [6, 7, 8, 8, 7, 3, 4, 7, -1],
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_covariances_between_calls_against_dense_kriging(name):
    term, effect, kernel, times = KERNELS[name]
    new = pd.DataFrame({"x": np.linspace(0.4, 0.6, 9), "y": 0.5, "t": times, "g": GROUPS})
    K, m = kernel(pd.concat([DATA, new])), len(DATA)
    gain = np.linalg.solve(K[:m, :m] + NOISE**2 * np.eye(m), K[:m, m:]).T
    assert_moments(row_by_row(fitted(term, effect), new), gain @ DATA.z.values, K[m:, m:] - gain @ K[:m, m:])


def conditioned_again(fit, new):
    """The mean and covariance of the rows from exact totals, which condition the extended field on the data."""
    first, second = np.indices((len(new), len(new))).reshape(2, -1)
    sums = fit.aggregate(new.iloc[np.append(first, second)], by=np.tile(np.arange(len(first)), 2))
    variances = sums["sd"].values.reshape(len(new), -1) ** 2
    own = np.diag(variances) / 4
    return fit.predict(new)["mean"].values, (variances - own - own[:, None]) / 2


LEVEL = (np.ones((1, MESH.n)), [30.0])
CONSTRAINED = {
    "rw2": ("u(t)", sk.RW2(sigma=1), [6, 7.5, 12, -2]),
    "cyclic": ("u(t)", sk.AR1(sigma=1, rho=0.8, cyclic=True), [3, 4.5, 6.25, 6.75]),
    "main": ("u(x, y, t)", sk.Kronecker(sk.Matern(MESH, range=1, sigma=1, constraints=LEVEL), sk.AR1(rho=0.5)), None),
    "over": ("u(g, t)", sk.Kronecker(sk.IID(sigma=1), sk.AR1(rho=0.7, constraints=(np.ones((1, 5)), [9.0]))), None),
    "whole": ("u(x, y, t, replicate=g)", sk.Kronecker(FIELD, sk.AR1(rho=0.8), constraint=True), None),
    "intrinsic": ("u(t, replicate=g)", sk.RW1(sigma=1), None),
}


@pytest.mark.parametrize("name", CONSTRAINED)
def test_constrained_and_intrinsic_effects_agree_with_exact_prediction(name):
    term, effect, times = CONSTRAINED[name]
    fit, new = fitted(term, effect), pd.DataFrame({"x": 0.5, "y": 0.5, "t": times or [7, 9, 7, 2], "g": [0, 7, 7, 7]})
    assert_moments(row_by_row(fit, new), *conditioned_again(fit, new))


def test_irregular_dates_and_exchangeable_levels():
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.tile([0, 31, 32, 100, 171], 8), "D")
    fit = fitted("u(t)", sk.AR1(sigma=1, rho=0.98), DATA.assign(t=days))
    new = pd.DataFrame({"t": pd.to_datetime(["2020-03-01", "2020-03-02", "2020-07-01", "2020-07-09"])})
    assert_moments(row_by_row(fit, new), *conditioned_again(fit, new))
    fit, new = fitted("u(g)", sk.Exchangeable(sigma=1, rho=0.6)), pd.DataFrame({"g": [0, 7, 8, 9]})
    assert_moments(fit.sample(N, new, seed=0).prediction.values, *conditioned_again(fit, new))


@pytest.fixture(scope="module")
def two_parts():
    data = DATA.assign(n=np.random.default_rng(0).poisson(np.exp(DATA.z)))
    effects = {"u": sk.AR1(rho=0.7, sigma=1), "v": sk.Copy("u", scale=0.5), "w": sk.IID(sigma=0.3)}
    formulas, families = {"a": "z ~ c + u(t)", "b": "n ~ w(g) + v(t)"}, {"a": "gaussian", "b": "poisson"}
    return sk.Model(formulas, effects=effects, family=families).fit({"a": data, "b": data})


def test_what_calls_share_is_the_same_whatever_is_predicted(two_parts):
    new = pd.DataFrame({"c": 0.0, "t": [9, 3], "g": [7, 0]})
    plain, a, b = (two_parts.sample(50, rows, part=key, seed=1) for rows, key in [(None, "a"), (new, "a"), (new, "b")])
    for name in ["a.Intercept", "a.c", *two_parts.hyper.index, "u", "w"]:
        for other in (a, b):
            xr.testing.assert_equal(*xr.align(plain[name], other[name]))
    np.testing.assert_array_equal(a.u_index, [0, 1, 2, 3, 5, 6, 9])
    np.testing.assert_allclose(b.v, 0.5 * a.u)
    pieces = [
        two_parts.sample(50, new, part="b", scale="link", terms=t, seed=1).prediction for t in ("fixed", "w", "v")
    ]
    np.testing.assert_allclose(np.exp(sum(pieces)), b.prediction)


@pytest.mark.parametrize("scale", ["response", "observation"])
def test_totals_are_those_of_the_draws(two_parts, scale):
    new = pd.DataFrame({"t": [9, 3, 8], "g": [7, 0, 8]})
    sums = two_parts.sample(500, new, part="b", scale=scale, seed=1).prediction.sum("row")
    total = two_parts.aggregate(new, part="b", scale=scale, n=500, seed=1)
    np.testing.assert_allclose(total[["mean", "median"]].iloc[0], [sums.mean(), sums.median()])


def test_draws_do_not_depend_on_the_batches_or_on_how_a_level_is_written(two_parts, monkeypatch):
    whole = two_parts.sample(30, {"t": [9, 3], "g": [7, 8]}, part="b", seed=1).prediction
    monkeypatch.setattr(sampler, "BATCH", 100)
    monkeypatch.setattr(extension, "PIECE", 20)
    for g in ([7.0, 8.0], ["7", "8"]):
        np.testing.assert_allclose(two_parts.sample(30, {"t": [9, 3], "g": g}, part="b", seed=1).prediction, whole)


def test_new_levels_of_two_effects_are_independent_normals():
    effects = {"u": sk.IID(sigma=1), "v": sk.IID(sigma=1)}
    fit = sk.Model("z ~ u(g) + v(g)", effects=effects, family=Gaussian(sigma=1)).fit(DATA)
    draws = fit.sample(N, {"g": range(3, 13)}, seed=0)
    values = np.hstack([draws.u[:, 3:], draws.v[:, 3:]])
    assert_moments(values, 0, np.eye(20))
    assert stats.kstest(values.ravel(), "norm").statistic < 0.004


@pytest.mark.parametrize("groups", [(0, 1), (7, 8)])
def test_new_observations_of_other_rows_have_other_noise(groups):
    fit = fitted("u(g)", sk.IID(sigma=0.01))
    draws = [fit.sample(N, {"g": [g]}, scale="observation", seed=0).prediction[:, 0] for g in groups]
    assert abs(np.corrcoef(draws)[0, 1]) < 0.04


def test_a_level_that_only_data_can_fix_is_refused():
    with pytest.raises(sk.InputError, match="only data can fix"):
        fitted("u(t, replicate=g)", sk.RW2(sigma=1)).sample(5, {"t": [1], "g": [7]})


def test_a_new_date_has_the_same_draws_in_any_form():
    data = pd.DataFrame({"g": pd.to_datetime(["2020-01-01", "2020-01-02"] * 3), "y": np.arange(6.0)})
    fit = sk.Model("y ~ u(g)", effects={"u": sk.IID(sigma=1)}).fit(data)
    days = pd.to_datetime(["2020-01-05", "2020-01-07"])
    both, last = (fit.sample(5, {"g": g}, seed=1).prediction.values for g in (days, days[1:].date))
    np.testing.assert_allclose(both[..., 1], last[..., 0])
    assert not np.allclose(both[..., 0], last[..., 0])
