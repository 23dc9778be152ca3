import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spdekit as sk
from spdekit.latent.definition import definition_of
from spdekit.latent.supports.base import Arguments

DAYS = pd.date_range("2005-01-01", periods=5100)


def support(effect, *columns):
    return definition_of(effect).support([Arguments("f", tuple(pd.Series(column, name="t") for column in columns))])


@pytest.mark.parametrize(
    ("walk", "times", "size"),
    [
        (sk.RW1, DAYS, 5100),
        (sk.RW1, np.arange(100_000), 100_000),
        (sk.RW1, np.append(np.arange(0, 3000, 5), 1), 2996),
        (sk.RW2, DAYS, 5000),
        (sk.RW2, np.arange(100_000), 5000),
        (sk.RW2, np.random.default_rng(0).random(3000), 100),
    ],
)
def test_long_series_keep_their_detail(walk, times, size):
    own = support(walk(), times)
    assert own.size == size and own.coarse.size == 100


def test_a_walk_at_irregular_times_is_brownian_motion():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 50, 300))
    y = np.cumsum(rng.normal(0, np.sqrt(np.diff(t, prepend=0))))
    effects, family = {"f": sk.RW1(sigma=1, scale=False)}, sk.families.Gaussian(sigma=0.1)
    fit = sk.Model("y ~ f(t)", effects=effects, family=family, fixed=sk.priors.Flat()).fit({"t": t, "y": y})
    D = np.diff(np.eye(300), axis=0)
    covariance = np.linalg.inv(D.T @ (D / np.diff(t)[:, None]) + 100 * np.eye(300))
    assert_allclose(fit.predict()["mean"], 100 * covariance @ y, atol=1e-6)
    assert_allclose(fit.predict()["sd"], np.sqrt(np.diag(covariance)), rtol=1e-6)


def test_times_that_nearly_coincide_share_a_knot():
    t = np.random.default_rng(0).random(50)
    own = support(sk.RW1(), np.concatenate([t, t + 1e-10]))
    assert np.diff(own.times).min() > 1e-7 and own.times[0] == t.min() and own.times[-1] == t.max() + 1e-10


def test_knots_give_way_where_they_cost_too_much():
    def product(copies):
        return support(sk.Kronecker(sk.IID(values=range(copies)), sk.RW1()), np.zeros(5100, int), DAYS)

    assert product(10).over.size == 5100 and product(500).over.size == 100
    covariate = support(sk.RW1(), np.random.default_rng(0).random(3000))
    assert covariate.affordable(beside=50) is covariate and covariate.affordable(beside=2000).size == 100
    assert support(sk.RW1(), DAYS).affordable(beside=2000).size == 5100


def test_a_long_series_is_forecast_for_ten_times_its_span():
    effects, family = {"f": sk.RW1(sigma=1, scale=False)}, sk.families.Gaussian(sigma=1e-3)
    fit = sk.Model("y ~ f(t)", effects=effects, family=family).fit({"t": np.arange(5100), "y": np.sin(np.arange(5100))})
    ahead = np.array([7, 1000, 3000, 50_000])
    assert_allclose(fit.predict({"t": 5099 + ahead})["sd"], np.sqrt(ahead), rtol=3e-3)
    with pytest.raises(sk.InputError, match="ten times its span"):
        fit.predict({"t": [60_000]})
