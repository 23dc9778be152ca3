import matplotlib
import numpy as np
import pandas as pd
import pytest
from oracle import square, survey
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit

import spdekit as sk
from spdekit.families.links import LINKS
from spdekit.inference import skewness
from spdekit.posterior.marginals.components import Components, bend_for, skewed
from spdekit.priors import Flat, GammaPrecision, Normal

matplotlib.use("Agg")
PROBS = np.array([0.025, 0.5, 0.975])


@pytest.fixture(scope="module")
def fit():
    return sk.Model("z ~ c + f(x, y)", effects={"f": sk.Matern(square())}).fit(survey(100))


def test_conjugate_marginals():
    """With a flat prior on the mean and a gamma prior on the precision, they are a Student t and a gamma."""
    y = survey(15).z
    family = sk.families.Gaussian(sigma=GammaPrecision(2, 1))
    fit = sk.Model("z ~ 1", family=family, fixed=Flat()).fit({"z": y})
    shape, rate = 2 + 7, 1 + 14 * y.var() / 2
    t = stats.t(2 * shape, y.mean(), np.sqrt(rate / shape / 15))
    for name, exact in (("obs.precision", stats.gamma(shape, scale=1 / rate)), ("Intercept", t)):
        ours, x = fit.marginal(name), exact.ppf([0.025, 0.2, 0.5, 0.8, 0.975])
        np.testing.assert_allclose(ours.ppf(PROBS), exact.ppf(PROBS), atol=0.01 * exact.std())
        np.testing.assert_allclose(ours.pdf(x), exact.pdf(x), rtol=0.02)
        np.testing.assert_allclose(ours.cdf(x), exact.cdf(x), atol=2e-3)
        np.testing.assert_allclose([ours.mean(), ours.std()], [exact.mean(), exact.std()], rtol=0.005)
        low, high = ours.hpd(0.9)
        assert exact.cdf(high) - exact.cdf(low) == pytest.approx(0.9, abs=0.003)
        assert exact.pdf(low) == pytest.approx(exact.pdf(high), rel=0.03)


def test_derived_marginals_follow_from_the_others(fit):
    ranges, sigmas = fit.marginal("f.range").ppf(PROBS), fit.marginal("f.sigma").ppf(PROBS)
    np.testing.assert_allclose(fit.marginal("f.kappa").ppf(PROBS), np.sqrt(8) / ranges[::-1], rtol=1e-3)
    np.testing.assert_allclose(fit.marginal("f.variance").ppf(PROBS), sigmas**2, rtol=1e-4)
    assert fit.marginal("f.tau").ppf(0.5) == pytest.approx(ranges[1] / sigmas[1] / np.sqrt(32 * np.pi), rel=0.05)
    with pytest.raises(sk.InputError, match="monotone"):
        fit.marginal("c").transform(lambda x: (x - 0.5) ** 2)
    with pytest.raises(sk.InputError, match=r"f\.kappa"):
        fit.marginal("kappa")


def test_a_fit_cannot_be_changed(fit):
    before = fit.effects["f"].copy()
    table = fit.effects["f"]
    table.iloc[:] = 0
    pd.testing.assert_frame_equal(fit.effects["f"], before)
    with pytest.raises(AttributeError, match="immutable"):
        fit.fixed = None


def test_plots_show_the_numbers(fit):
    _, sd = fit.plot()
    expected = square().raster(fit.effects["f"]["mean"])
    np.testing.assert_allclose(fit.plot()[0].collections[0].get_array().filled(np.nan), expected)
    assert sd.get_title() == "f: sd"
    x, density = fit.plot("f.range").lines[0].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.005)
    matplotlib.pyplot.close("all")


def test_mixture_quantiles_of_very_different_components():
    rng = np.random.default_rng(0)
    means, sds, weights = rng.normal(size=(50, 6)), np.exp(2 * rng.normal(size=(50, 6))), rng.dirichlet(np.ones(6))
    ours = Components(means, sds, np.zeros(50), weights).quantiles(PROBS)
    reached = stats.norm.cdf(ours[:, :, None], means[:, None], sds[:, None]) @ weights
    np.testing.assert_allclose(reached, np.tile(PROBS, (50, 1)), atol=1e-5)


@pytest.mark.parametrize("link", ["identity", "log", "logit"])
def test_skewed_summaries_against_a_fine_sample(link):
    bend, z = bend_for(np.array([-0.3])), stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)
    assert stats.skew(skewed(z, bend)) == pytest.approx(-0.3, abs=0.015)
    mixture = Components(np.array([[0.0, 1.0]]), np.array([[1.0, 0.5]]), bend, np.array([0.5, 0.5]))
    values = LINKS[link].inverse(np.concatenate([skewed(z, bend), 1 + 0.5 * skewed(z, bend)]))
    expected = [values.mean(), values.std(), *np.quantile(values, PROBS)]
    np.testing.assert_allclose(mixture.summary(PROBS, LINKS[link])[0], expected, rtol=1e-3)


@pytest.mark.parametrize("sd", [0.5, 3, 10, 30])
def test_a_probability_under_a_wide_marginal(sd):
    mixture = Components(np.array([[2.0]]), np.array([[sd]], dtype=float), np.zeros(1), np.ones(1))
    assert mixture.summary(PROBS, LINKS["probit"])[0, 0] == pytest.approx(stats.norm.cdf(2 / np.hypot(1, sd)), abs=1e-6)


@pytest.mark.parametrize("nearby", [False, True], ids=["all observations", "nearby observations"])
def test_mean_and_skewness_are_corrected(nearby, monkeypatch):
    """Independent binomial effects, whose exact posteriors are one-dimensional integrals."""
    if nearby:
        monkeypatch.setattr(skewness, "MAX_DENSE_ENTRIES", 0)
    data = pd.DataFrame({"g": [0, 1, 2], "k": [1, 2, 18], "n": 20})
    fit = sk.Model("k ~ 0 + u(g)", effects={"u": sk.IID(sigma=1.5)}, family=sk.families.Binomial(trials="n")).fit(data)
    eta = np.linspace(-12, 12, 4801)
    for row, k in enumerate(data.k):
        density = stats.binom.pmf(k, 20, expit(eta)) * stats.norm.pdf(eta, 0, 1.5)
        density /= density.sum()
        mean = density @ eta
        sd = np.sqrt(density @ (eta - mean) ** 2)
        low, median, high = np.interp(PROBS, np.cumsum(density) - density / 2, eta)
        mode = brentq(lambda x, k=k: k - 20 * expit(x) - x / 1.5**2, -9, 9)
        ours = fit.effects["u"].iloc[row]
        assert abs(mode - mean) > 0.15 * sd
        assert ours["mean"] == pytest.approx(mean, abs=0.02 * sd)
        assert ours.upper + ours.lower - 2 * ours["median"] == pytest.approx(high + low - 2 * median, rel=0.2)
        assert fit.predict()["mean"][row] == pytest.approx(20 * density @ expit(eta), rel=0.02)


def test_local_range_is_the_posterior_of_its_formula():
    mesh = square()
    east, one = mesh.vertices[:, 0], np.ones(mesh.n)
    field = sk.SPDE(mesh, B_sigma=[[0, 0]], B_range=np.column_stack([-one, east]), theta=Normal(0, 1))
    fit = sk.Model("z ~ f(x, y)", effects={"f": field}).fit(survey())
    expected = np.sort(np.exp(-1 + np.outer(east, fit.marginal("f.theta1").ppf(PROBS))), axis=1)
    ours = fit.local("f", "range")[["lower", "median", "upper"]]
    np.testing.assert_allclose(np.log(ours), np.log(expected), atol=0.05 * fit.hyper["sd"]["f.theta1"])
