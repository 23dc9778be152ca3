"""Expectation propagation, against quadrature wherever the latent values are independent."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from oracle import specification_of, square, survey
from scipy import stats
from scipy.special import logsumexp, softmax

import spdekit as sk
from spdekit.inference.discrepancy import laplace_sites
from spdekit.inference.evaluator import evaluate
from spdekit.inference.system import System
from spdekit.inference.tilted import Tilted
from spdekit.priors import PC, Normal

Z = np.linspace(-8, 8, 1601)


def test_the_slope_is_that_of_the_exact_likelihood():
    """Independent groups, each with a count and a binary response, have a likelihood of one-dimensional integrals."""
    rng = np.random.default_rng(0)
    u = 1.2 * rng.normal(size=60)
    data = pd.DataFrame(
        {"g": range(60), "n": rng.negative_binomial(3, 3 / (3 + np.exp(u))), "b": rng.logistic(size=60) < u}
    )
    model = sk.Model(
        {"count": "n ~ 0 + u(g)", "binary": "b ~ 0 + again(g)"},
        effects={"u": sk.IID(), "again": sk.Copy("u", scale=None)},
        family={"count": "negativebinomial", "binary": "binomial"},
    )
    system, theta = System(specification_of(model, data).problem), np.array([np.log(3), np.log(1.2), 1.0])
    hyper = system.problem.hyper

    def exact(theta):
        size, sigma, scale = hyper.natural(theta)
        counts = stats.nbinom.pmf(data.n.to_numpy()[:, None], size, size / (size + np.exp(sigma * Z)))
        binary = stats.logistic.cdf(np.outer(2 * data.b - 1, scale * sigma * Z))
        return np.log((counts * binary) @ stats.norm.pdf(Z)).sum() + hyper.log_prior(theta)[0]

    expected = np.array([(exact(theta + nudge) - exact(theta - nudge)) / 2e-4 for nudge in 1e-4 * np.eye(3)])
    point = evaluate(system, (theta, None))
    corrected = evaluate(system, (theta, laplace_sites(system.problem, hyper.natural(theta), point.mode))).gradient
    assert np.abs(point.gradient - expected).max() > 0.5
    assert corrected == pytest.approx(expected, abs=0.1)


def test_the_gradient_is_that_of_the_density_with_powers_constraints_and_gaussian_rows():
    data = survey(50).assign(b=lambda d: 1 * (d.z > 1), t=lambda d: np.arange(50) % 7)
    model = sk.Model(
        {"b": "b ~ f(x, y) + w(t)", "z": "z ~ c + again(x, y)", "t": "c ~ w(t)"},
        effects={"f": sk.Matern(square(5)), "w": sk.RW1(), "again": sk.Copy("f", scale=None)},
        family={"b": "binomial", "z": "gaussian", "t": "studentt"},
    )
    system = System(specification_of(model, data).problem)
    theta, hyper = system.problem.hyper.start + 0.2, system.problem.hyper
    sites = laplace_sites(system.problem, hyper.natural(theta), evaluate(system, (theta, None)).mode)
    point = evaluate(system, (theta, replace(sites, powers=np.repeat([2, 1, 0.5], 50))))

    def density(theta):
        return evaluate(system, (theta, point.sites)).log_density

    expected = [(density(theta + nudge) - density(theta - nudge)) / 0.02 for nudge in 0.01 * np.eye(len(theta))]
    assert point.gradient == pytest.approx(expected, rel=0.005, abs=0.01)


def one_value_a_row(name):
    """A family, its data, and the likelihood of each row at the values U of its own effect."""
    rng, U = np.random.default_rng(1), np.linspace(-12, 12, 961)
    u = 1.3 * rng.normal(size=200)
    if name == "student":
        y = u + 0.4 * rng.standard_t(3, 200)
        return sk.families.StudentT(sigma=0.4, df=3), y, U, stats.t.pdf(y[:, None], 3, U, 0.4)
    y = rng.poisson(np.exp(u)) * (rng.random(200) > 0.3)
    likelihood = 0.7 * stats.poisson.pmf(y[:, None], np.exp(U)) + 0.3 * (y[:, None] == 0)
    return sk.families.ZeroInflatedPoisson(zero_prob=0.3), y, U, likelihood


@pytest.mark.parametrize("name", ["student", "zero-inflated"])
def test_a_likelihood_that_is_not_log_concave(name):
    family, y, U, likelihood = one_value_a_row(name)
    effects = {"u": sk.IID(sigma=PC(above=3, prob=0.05))}
    fit = sk.Model("y ~ 0 + u(i)", effects=effects, family=family).fit({"y": y, "i": np.arange(200)})

    sigmas = np.linspace(0.7, 2.2, 301)
    priors = stats.norm.pdf(U[:, None], 0, sigmas) * 0.025
    rows = likelihood @ priors
    logs = np.log(rows).sum(axis=0) + stats.expon.logpdf(sigmas, scale=-3 / np.log(0.05))
    p = softmax(logs)
    expected = np.interp([0.025, 0.5, 0.975], p.cumsum() - p / 2, sigmas)
    assert fit.hyper.loc["u.sigma", ["lower", "median", "upper"]].tolist() == pytest.approx(expected, abs=0.01)
    assert fit.log_marginal_likelihood == pytest.approx(logsumexp(logs) + np.log(0.005), abs=0.05)
    mean, second = (((likelihood * U**k) @ priors / rows) @ p for k in (1, 2))
    np.testing.assert_allclose(fit.effects["u"][["mean", "sd"]].T, [mean, np.sqrt(second - mean**2)], atol=0.01)
    assert "expectation propagation" in fit.summary()


@pytest.mark.filterwarnings("ignore::spdekit.SpdekitWarning")
@pytest.mark.parametrize("count", [1, 5, 300])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_many_zeros_that_share_one_value(family, count):
    fit = sk.Model("y ~ 1", family=family, fixed=Normal(0, 10)).fit({"y": np.zeros(count)})
    b = np.linspace(-70, 20, 20_001)
    p = softmax(-count * (np.exp(b) if family == "poisson" else np.logaddexp(0, b)) - b**2 / 200)
    assert fit.fixed.iloc[0, :2].tolist() == pytest.approx([p @ b, np.sqrt(p @ b**2 - (p @ b) ** 2)], rel=0.01)


def conflicting(noise):
    """Pairs of observations of one value, from 0.2 to 2.9 apart. Returns their fit, and the exact means and sds."""
    gaps, u = np.linspace(0.1, 1.5, 57), np.linspace(-7, 7, 2001)
    data = pd.DataFrame({"y": np.concatenate([gaps, -0.9 * gaps]), "g": np.tile(np.arange(57), 2)})
    model = sk.Model("y ~ 0 + u(g)", effects={"u": sk.IID(sigma=1)}, family=sk.families.StudentT(sigma=noise, df=3))
    p = softmax(stats.t.logpdf(data.y.to_numpy().reshape(2, 57, 1), 3, u, noise).sum(axis=0) - u**2 / 2, axis=1)
    return model.fit(data), p @ u, np.sqrt(p @ u**2 - (p @ u) ** 2)


def test_heavy_tailed_observations_that_conflict():
    fit, mean, sd = conflicting(0.3)
    np.testing.assert_allclose(fit.effects["u"]["mean"] / sd, mean / sd, atol=0.1)
    np.testing.assert_allclose(fit.effects["u"]["sd"], sd, rtol=0.12)
    assert [(finding.kind, finding.serious) for finding in fit.check()] == [("laplace", False)]


def test_a_conflict_beyond_repair_is_a_warning():
    with pytest.warns(sk.SpdekitWarning, match="too far from normal"):
        conflicting(0.1)


def test_a_refined_fit_draws_forecasts_and_saves_from_its_own_sites(tmp_path):
    rng = np.random.default_rng(2)
    y = np.cumsum(rng.normal(0, 0.7, 60)) + 0.5 * rng.standard_t(3, 60)
    model = sk.Model("y ~ w(t)", effects={"w": sk.RW1()}, family=sk.families.StudentT(sigma=0.5, df=3))
    fit, new = model.fit({"y": y, "t": np.arange(60)}), pd.DataFrame({"t": [3, 30, 59, 62]})
    assert "expectation propagation" in fit.summary()
    predicted = fit.predict(new)
    pd.testing.assert_frame_equal(predicted[:3], fit.predict(new[:3]), rtol=1e-7)  # with and without a new level
    draws = fit.sample(20_000, new, seed=0).prediction
    np.testing.assert_allclose([draws.mean("draw"), draws.std("draw")], predicted[["mean", "sd"]].T, atol=0.05)
    fit.save(tmp_path / "fit")
    for copy in (sk.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.predict(new), predicted, rtol=1e-9)
        assert copy.summary() == fit.summary() and copy.waic == pytest.approx(fit.waic)


def test_rows_with_only_an_offset_add_their_likelihood():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.repeat([0, 1.0], 40), "o": rng.normal(1, 0.5, 80), "y": rng.poisson(3, 80)})
    model = sk.Model("y ~ 0 + x + offset(o)", family=sk.families.NegativeBinomial(), fixed=Normal(0, 1))
    b, sizes = np.linspace(-1, 1, 201), np.geomspace(0.5, 3000, 120)[:, None, None]
    mean = np.exp(data.o.to_numpy() + np.outer(b, data.x))
    logs = stats.nbinom.logpmf(data.y, sizes, sizes / (sizes + mean)).sum(axis=2) + stats.norm.logpdf(b)
    logs += (stats.expon.logpdf(sizes**-0.5, scale=-3 / np.log(0.05)) + np.log(sizes**-0.5 / 2))[..., 0]
    fit = model.fit(data)
    assert fit.log_marginal_likelihood == pytest.approx(logsumexp(logs) + np.log(0.01 * np.log(6000) / 119), abs=0.05)
    assert not any(finding.serious for finding in fit.check())


class OwnStudent(sk.Family):
    def __init__(self):
        super().__init__([])

    def log_density(self, y, eta):
        return stats.t.logpdf(y, 3, eta, 0.4)


def test_a_users_own_heavy_tailed_family_is_recognised():
    rng, g = np.random.default_rng(3), np.arange(160) // 2
    data = {"g": g, "y": rng.normal(size=80)[g] + 0.4 * rng.standard_t(3, 160)}
    fit = sk.Model("y ~ 0 + u(g)", effects={"u": sk.IID(sigma=PC(above=3, prob=0.05))}, family=OwnStudent()).fit(data)
    u, sigmas = np.linspace(-9, 9, 901), np.linspace(0.5, 1.8, 261)
    groups = stats.t.pdf(data["y"][:, None], 3, u, 0.4).reshape(80, 2, -1).prod(axis=1)
    p = softmax(np.log(groups @ stats.norm.pdf(u[:, None], 0, sigmas)).sum(axis=0) + np.log(0.05) / 3 * sigmas)
    expected = np.interp([0.025, 0.5, 0.975], p.cumsum() - p / 2, sigmas)
    assert fit.hyper.loc["u.sigma", ["lower", "median", "upper"]].tolist() == pytest.approx(expected, abs=0.03)


def test_a_smooth_of_binary_data_that_ends_in_a_long_stretch_of_zeros():
    """Hundreds of sites there bend the curve alike, and overshoot together."""
    rng = np.random.default_rng(0)
    depth = np.exp(rng.normal(5.1, 0.45, 2000))
    truth = 0.8 - 14 * np.log(depth / 140) ** 2
    data = {"depth": depth, "y": rng.binomial(1, 1 / (1 + np.exp(-truth)))}
    fit = sk.Model("y ~ s(depth)", effects={"s": sk.RW2()}, family="binomial").fit(data)
    assert "expectation propagation" in fit.summary() and not any(finding.serious for finding in fit.check())
    fitted = fit.predict(scale="link")
    assert np.mean((fitted.lower < truth) & (truth < fitted.upper)) > 0.85


def gamma_rows(y, power):
    problem = specification_of(sk.Model("y ~ 1", family=sk.families.Gamma(shape=2.5)), {"y": y}).problem
    return Tilted(problem.likelihoods[0], problem.hyper.natural(np.empty(0)), np.full(len(y), float(power)))


@pytest.mark.parametrize("share", [0.5, 2e-3, 1e-4])
def test_the_tilted_moments_under_a_nearly_flat_cavity(share):
    """The site's slope then puts the cavity's mean hundreds of its sds away. `share` is its part of the precision."""
    y, power = np.array([0.002, 0.01, 0.02]), 50
    first, second = 2.5 * (y - 1), -2.5 * y  # at η = 0
    variance = (1 - share) / (-power * second)
    tilted = gamma_rows(y, power)
    tilted.update(np.zeros(3), variance, first, second)

    eta = np.linspace(-30, 400, 200_001)[:, None]
    site = first * eta + second * eta**2 / 2
    logs = power * (stats.gamma.logpdf(y, 2.5, scale=np.exp(eta) / 2.5) - site) - eta**2 / variance / 2
    weights = softmax(logs, axis=0)
    mean = (weights * eta).sum(axis=0)
    sd = np.sqrt((weights * (eta - mean) ** 2).sum(axis=0))
    assert np.abs((tilted.shift - mean) / sd).max() < 0.005
    assert np.sqrt(tilted.variance) == pytest.approx(sd, rel=0.005)


def test_sites_that_run_away_do_not_pass_for_settled():
    tilted, ones = gamma_rows(np.array([1.0, 2.0]), 1), np.ones(2)
    tilted.update(ones, 0.1 * ones, 0 * ones, -ones)
    with pytest.raises(sk.SpdekitError, match="run away"):
        tilted.update(ones, 1e-28 * ones, 0 * ones, -1e28 * ones)


@pytest.mark.parametrize("seed", range(6))
def test_a_part_that_shares_nothing_is_fitted_as_it_is_alone(seed):
    """The few binary rows send the whole fit over to EP."""
    rng = np.random.default_rng(seed)
    amounts = pd.DataFrame({"c": rng.normal(size=24)}).assign(y=lambda d: rng.gamma(1.5, np.exp(0.3 * d.c)))
    model = sk.Model({"a": "b ~ 1", "obs": "y ~ c"}, family={"a": "binomial", "obs": "gamma"})
    both = model.fit({"a": pd.DataFrame({"b": [0, 1, 1, 1, 1, 1, 1, 1]}), "obs": amounts})
    alone = sk.Model("y ~ c", family="gamma").fit(amounts)
    assert "expectation propagation" in str(both.summary())
    ours, theirs = pd.concat([both.fixed[1:], both.hyper]), pd.concat([alone.fixed, alone.hyper])
    assert (np.abs(ours.to_numpy() - theirs.to_numpy()) < 0.1 * theirs[["sd"]].to_numpy()).all()
