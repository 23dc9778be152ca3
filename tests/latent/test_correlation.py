"""AR1 and Exchangeable as priors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spdekit as sk
from spdekit.hyper import HyperSpace
from spdekit.latent.definition import Context, definition_of

WHOLE, FRACTIONAL = np.array([0.0, 1, 4, 6, 7, 10]), np.array([0, 0.3, 1.1, 4.75])


def hyper_space(model):
    own = definition_of(model)
    return HyperSpace({"f": own.parameters(own.support(()), Context())})


@pytest.mark.parametrize(("t", "rho"), [(WHOLE, -0.7), (WHOLE, 0), (WHOLE, 0.999), (FRACTIONAL, 0.4), (WHOLE[:1], 0.5)])
def test_ar1_covariance(t, rho):
    Q = sk.AR1(values=t).precision(sigma=2, rho=rho).toarray()
    assert_allclose(np.linalg.inv(Q), 4 * rho ** abs(t[:, None] - t), atol=1e-10)


@pytest.mark.parametrize("rho", [-0.8, 0.0, 0.8])
def test_cyclic_ar1_covariance(rho):
    Q, d = sk.AR1(values=WHOLE, cyclic=True).precision(sigma=2, rho=rho).toarray(), abs(WHOLE[:, None] - WHOLE)
    assert_allclose(np.linalg.inv(Q), 4 * (rho**d + rho ** (11 - d)) / (1 + rho**11), atol=1e-12)


@pytest.mark.parametrize("rho", [-0.24, 0.0, 0.9])
def test_exchangeable_covariance(rho):
    Q = sk.Exchangeable(values=list("abcde")).precision(sigma=2, rho=rho).toarray()
    assert_allclose(np.linalg.inv(Q), 4 * (rho + (1 - rho) * np.eye(5)), atol=1e-12)


@pytest.mark.parametrize("rho", [-0.15, 0.0, 0.8])
@pytest.mark.parametrize(
    "model", [sk.AR1(values=WHOLE), sk.AR1(values=WHOLE, cyclic=True), sk.Exchangeable(values=WHOLE)]
)
def test_determinants_and_derivatives(model, rho):
    field, h = definition_of(model).standalone({"sigma": 1.3, "rho": rho})
    state = field.evaluate(h, True)
    Q = field.pattern.matrix(state.values).toarray()
    assert state.logdet == pytest.approx(np.linalg.slogdet(Q)[1])
    assert_allclose(state.solve(Q), np.eye(6), atol=1e-12)
    for k, step in enumerate(1e-6 * np.eye(2)):
        up, down = field.evaluate(h + step, False), field.evaluate(h - step, False)
        assert_allclose(state.d_values[k], (up.values - down.values) / 2e-6, rtol=1e-7, atol=1e-8)
        assert state.d_logdet[k] == pytest.approx((up.logdet - down.logdet) / 2e-6, abs=1e-7)


@pytest.mark.parametrize(("t", "low"), [([1, 2, 5], -1), ([0.5, 2.5, 5.5], -1), ([2, 4, 8], 0), ([0, 0.5, 1], 0)])
def test_rho_is_negative_only_where_the_data_could_tell(t, low):
    assert hyper_space(sk.AR1(values=t)).scales[1].low == low


@pytest.mark.parametrize("t", [WHOLE, FRACTIONAL])
def test_pc_prior_keeps_its_tail_probability(t):
    space = hyper_space(sk.AR1(values=t, sigma=1, rho=sk.priors.PC(above=0.5, prob=0.9)))
    theta = np.linspace(space.scales[0].internal(0.5), 28, 600)
    density = np.exp([space.log_prior(np.array([value]))[0] for value in theta])
    assert np.trapezoid(density, theta) == pytest.approx(0.9, abs=1e-3)


def test_the_default_prior_follows_the_unit_of_time():
    rng = np.random.default_rng(3)
    t = np.cumsum(rng.uniform(0.5, 1.5, 120))
    y = sk.AR1(values=t).sample(seed=1, sigma=1, rho=0.8)[0] + 0.3 * rng.normal(size=120)
    model, found = sk.Model("y ~ f(t)", effects={"f": sk.AR1(sigma=1)}), []
    for unit in (1, 0.01, 86_400):
        fit = model.fit(pd.DataFrame({"t": unit * t, "y": y}))
        found.append([*fit.hyper.loc["f.rho", ["lower", "median", "upper"]] ** unit, fit.log_marginal_likelihood])
    assert found[0][0] < 0.8 < found[0][2]
    assert_allclose(np.array(found)[1:, :3], [found[0][:3]] * 2, atol=0.002)
    assert_allclose(np.array(found)[1:, 3], found[0][3], atol=0.02)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (sk.AR1, {"rho": 1}, "strictly between -1 and 1"),
        (sk.AR1, {"rho": -0.5, "values": [0, 2, 4]}, "whole steps"),
        (sk.AR1, {"rho": stats.uniform(-1, 0.5), "values": FRACTIONAL}, "no mass"),
        (sk.AR1, {"values": [0, 1e-4, 2e-4]}, "round to 0"),
        (sk.AR1, {"values": [0, 1], "cyclic": True}, "at least 3"),
        (sk.Exchangeable, {"rho": -0.5, "values": range(3)}, "strictly between -0.5 and 1"),
        (sk.Exchangeable, {"values": ["a"]}, "at least 2"),
    ],
)
def test_bad_options(model, options, message):
    with pytest.raises(sk.InputError, match=message):
        model(**options)
