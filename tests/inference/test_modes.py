"""Posteriors of the hyperparameters that have several modes, against dense algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from oracle import specification_of, square, survey
from scipy import stats
from scipy.sparse.linalg import splu
from scipy.special import logsumexp, softmax

import spdekit as sk
from spdekit.inference.evaluator import Evaluator
from spdekit.inference.integration.integral import integrate
from spdekit.inference.optimiser import climb, first_point
from spdekit.inference.starts import other_starts
from spdekit.inference.system import System
from spdekit.priors import PC, Normal

SD = PC(above=3, prob=0.05)
NOISES, SIGMAS = np.geomspace(0.02, 3, 150), np.geomspace(0.1, 12, 70)[:, None]


def log_densities(correlations, y):
    """log p(y, log sigma, log noise) for each correlation matrix, on the grid of `SIGMAS` by `NOISES`."""
    prior = stats.expon(scale=-3 / np.log(0.05))
    logs = prior.logpdf(SIGMAS) + prior.logpdf(NOISES) + np.log(SIGMAS * NOISES)
    for values, vectors in map(np.linalg.eigh, correlations):
        variances = SIGMAS[..., None] ** 2 * values.clip(0) + NOISES[:, None] ** 2
        yield logs - (np.log(2 * np.pi * variances) + (vectors.T @ y) ** 2 / variances).sum(axis=-1) / 2


def quantiles(grid, masses):
    return np.interp([0.025, 0.5, 0.975], masses.cumsum() - masses / 2, grid)


def alternating(sigma):
    """A slow wave, which a positive correlation explains, under a series with a negative one."""
    t = np.arange(150)
    series = sk.AR1(values=t).sample(seed=1, sigma=sigma, rho=-0.85)[0]
    return {"t": t, "y": series + np.sin(t / 15) + np.random.default_rng(0).normal(size=150)}


SERIES = sk.Model(
    "y ~ 0 + f(t)", effects={"f": sk.AR1(sigma=SD, rho=Normal(0, 2))}, family=sk.families.Gaussian(sigma=SD)
)


def test_a_negative_correlation_is_found():
    model = sk.Model("y ~ f(t)", effects={"f": sk.AR1()})
    assert model.fit(alternating(2.2)).hyper.loc["f.rho", "upper"] < 0


def test_two_modes_are_mixed_by_their_masses():
    data, logits = alternating(1.5), np.linspace(-6, 8, 57)
    lags = np.abs(data["t"][:, None] - data["t"])
    logs = np.array(list(log_densities((np.tanh(logit / 2) ** lags for logit in logits), data["y"])))
    logs += stats.norm.logpdf(logits, 0, 2)[:, None, None]
    negative = softmax(logs)[logits < 0].sum()
    assert 0.1 < negative < 0.9

    fit = SERIES.fit(data)
    assert fit.marginal("f.rho").cdf(0) == pytest.approx(negative, abs=0.04)
    volume = 0.25 * np.log(SIGMAS[1, 0] / SIGMAS[0, 0]) * np.log(NOISES[1] / NOISES[0])
    assert fit.log_marginal_likelihood == pytest.approx(logsumexp(logs) + np.log(volume), abs=0.1)
    assert ("modes", False) in [(finding.kind, finding.serious) for finding in fit.check()]


def test_a_mode_that_is_left_out_is_a_warning_whose_remedy_works():
    with pytest.warns(sk.SpdekitWarning, match="second mode.*integrate='ccd'"):
        SERIES.fit(alternating(1.5), integrate="eb")
    lower, upper = SERIES.fit(alternating(1.5), integrate="ccd").hyper.loc["f.rho", ["lower", "upper"]]
    assert lower < -0.5 and upper > 0.5


@pytest.mark.parametrize("cells", [20, 40], ids=["small", "large"])
def test_fine_variation_on_a_trend_is_not_taken_for_noise_on_a_plane(cells):
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.random((300, 2)), columns=["x", "y"])
    data["z"] = 4 * (data.x - 0.5) + 0.5 * np.sin(22 * data.x) * np.sin(22 * data.y) + rng.normal(0, 0.1, 300)
    mesh = sk.mesh_lattice(np.linspace(0, 1, cells), np.linspace(0, 1, cells), offset=0.8)
    field = sk.Matern(mesh, range=PC(below=0.2, prob=0.5), sigma=SD)
    fit = sk.Model("z ~ 0 + f(x, y)", effects={"f": field}, family=sk.families.Gaussian(sigma=SD)).fit(data)

    A, ranges = sk.make_A(mesh, data[["x", "y"]]).toarray(), np.geomspace(0.15, 30, 16)
    covariances = (A @ splu(field.precision(range=r, sigma=1).tocsc()).solve(A.T) for r in ranges)
    logs = (
        np.array(list(log_densities(covariances, data.z))) - (np.log(ranges) + 0.2 * np.log(2) / ranges)[:, None, None]
    )
    expected = quantiles(NOISES, softmax(logs).sum(axis=(0, 1)))
    assert fit.hyper.loc["obs.sigma", "median"] == pytest.approx(expected[1], rel=0.05)


def test_each_of_several_copies_finds_its_sign():
    rng, g = np.random.default_rng(0), np.arange(240) % 40
    u = rng.normal(size=40)[g]
    data = pd.DataFrame({"g": g, "a": rng.logistic(size=240) < 1.5 * u})
    data = data.assign(b=-1500 * u + rng.normal(0, 300, 240), c=-0.015 * u + rng.normal(0, 0.003, 240))
    fit = sk.Model(
        {"a": "a ~ f(g)", "b": "b ~ fb(g)", "c": "c ~ fc(g)"},
        effects={"f": sk.IID(), "fb": sk.Copy("f", scale=None), "fc": sk.Copy("f", scale=None)},
        family={"a": "binomial", "b": "gaussian", "c": "gaussian"},
    ).fit(data, integrate="eb")
    for name, truth in (("fb.scale", -1000), ("fc.scale", -0.01)):
        assert fit.hyper.loc[name, "lower"] < truth < fit.hyper.loc[name, "upper"] < 0


def started(data):
    evaluator = Evaluator(System(specification_of(SERIES, data).problem))
    return evaluator, climb(evaluator, first_point(evaluator))


def medians(integral):
    return np.quantile(integral.draws, 0.5, axis=0, weights=integral.draw_weights, method="inverted_cdf")


@pytest.mark.parametrize("fault", ["stopped short", "too flat"])
def test_integration_recovers_from_a_wrong_peak(fault):
    """It must give what it gives from the right one, and not a design whose weight falls on one point."""
    t = np.arange(200)
    y = sk.AR1(values=t).sample(seed=0, sigma=1.5, rho=0.9)[0] + np.random.default_rng(0).normal(0, 0.7, 200)
    evaluator, peak = started({"t": t, "y": y})
    if fault == "stopped short":
        wrong = replace(peak, point=evaluator.first(peak.point.theta + np.array([0.6, 0, 0])))
    else:
        wrong = replace(peak, curvature=peak.curvature / 150)
    (expected, _), (found, _) = (integrate(evaluator, [one], "ccd", {}) for one in (peak, wrong))
    sds = np.sqrt(np.diag(np.cov(expected.draws.T, aweights=expected.draw_weights)))
    assert found.complete and np.abs((medians(found) - medians(expected)) / sds).max() < 0.3
    np.testing.assert_allclose(np.sqrt(np.diag(np.cov(found.draws.T, aweights=found.draw_weights))), sds, rtol=0.25)


def test_two_fields_are_tried_in_each_others_roles():
    model = sk.Model("z ~ a(x, y) + b(x, y)", effects={"a": sk.Matern(square()), "b": sk.Matern(square())})
    system = System(specification_of(model, survey(30)).problem)
    starts = other_starts(system, Evaluator(system).first(np.log([0.3, 0.2, 0.5, 2, 1.5])))
    assert system.problem.hyper.names == ["obs.sigma", "a.range", "a.sigma", "b.range", "b.sigma"]
    assert any(np.allclose(np.exp(start), [0.3, 2, 1.5, 0.2, 0.5]) for start in starts)
