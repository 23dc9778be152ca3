"""Each family's formulas, against scipy.stats, exact arithmetic, quadrature and finite differences."""

import copy
import math
import pickle
from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit, log_ndtr, logsumexp, ndtr

from spdekit import families as F
from spdekit.families.base import likelihood_of

ETA = np.linspace(-2.5, 2.2, 40)
TRIALS = np.arange(40.0) * 3 + 1


def zip_reference(eta, zero_prob):
    class Reference:
        counts, rate = stats.poisson(np.exp(eta)), np.exp(eta)

        def logpmf(self, y):
            return np.log(zero_prob * (y == 0) + (1 - zero_prob) * self.counts.pmf(y))

        def cdf(self, y):
            return zero_prob * (y >= 0) + (1 - zero_prob) * self.counts.cdf(y)

        def mean(self):
            return (1 - zero_prob) * self.rate

        def var(self):
            return (1 - zero_prob) * self.counts.moment(2) - self.mean() ** 2

    return Reference()


def binomial(link, inverse):
    return F.Binomial(trials="n", link=link), {"trials": TRIALS}, stats.binom(TRIALS, inverse(ETA))


MU = np.exp(ETA)
CASES = {
    "gaussian": (F.Gaussian(), {"sigma": 0.7}, stats.norm(ETA, 0.7)),
    "bernoulli": (F.Binomial(), {}, stats.bernoulli(expit(ETA))),
    "logit": binomial("logit", expit),
    "probit": binomial("probit", ndtr),
    "cloglog": binomial("cloglog", lambda eta: 1 - np.exp(-np.exp(eta))),
    "poisson": (F.Poisson(), {}, stats.poisson(MU)),
    "nb": (F.NegativeBinomial(), {"size": 1.7}, stats.nbinom(1.7, 1.7 / (1.7 + MU))),
    "nb_large": (F.NegativeBinomial(), {"size": 90.0}, stats.nbinom(90, 90 / (90 + MU))),
    "zip": (F.ZeroInflatedPoisson(), {"zero_prob": 0.3}, zip_reference(ETA, 0.3)),
    "gamma": (F.Gamma(), {"shape": 0.6}, stats.gamma(0.6, scale=MU / 0.6)),
    "gamma_large": (F.Gamma(), {"shape": 70.0}, stats.gamma(70, scale=MU / 70)),
    "lognormal": (F.LogNormal(), {"sigma": 0.4}, stats.lognorm(0.4, scale=MU)),
    "beta": (F.Beta(), {"precision": 7.0}, stats.beta(7 * expit(ETA), 7 * expit(-ETA))),
    "beta_large": (F.Beta(), {"precision": 200.0}, stats.beta(200 * expit(ETA), 200 * expit(-ETA))),
    "t": (F.StudentT(), {"sigma": 0.8, "df": 6.5}, stats.t(6.5, ETA, 0.8)),
    "t_large": (F.StudentT(), {"sigma": 0.8, "df": 150.0}, stats.t(150, ETA, 0.8)),
    "tweedie": (F.Tweedie(), {"power": 1.4, "dispersion": 1.3}, None),
    "tweedie_tight": (F.Tweedie(), {"power": 1.8, "dispersion": 0.02}, None),
}
every_case = pytest.mark.parametrize("name", CASES)


def drawn(name):
    family, given, _ = CASES[name]
    return family, given, family.sample(np.random.default_rng(1), ETA, **given)


def slope(function, step):
    return (function(-2 * step) - 8 * function(-step) + 8 * function(step) - function(2 * step)) / (12 * step)


def expansion(family, y, eta, given):
    return np.array([family.log_density(y, eta, **given), *family.derivatives(y, eta, **given)])


def mean_of(family, eta, given):
    shift, multiple = likelihood_of(family).mean_form(**given)
    return multiple * likelihood_of(family).link.inverse(eta + shift)


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name][2] is not None])
def test_density_cdf_and_moments_match_scipy(name):
    (family, given, y), reference = drawn(name), CASES[name][2]
    expected = reference.logpmf(y) if likelihood_of(family).discrete else reference.logpdf(y)
    assert_allclose(family.log_density(y, ETA, **given), expected, atol=1e-11)
    for at in (y, y + 0.3, y - 0.3, 0 * y, 0 * y - 2, y + 1e6):
        assert_allclose(family.cdf(at, ETA, **given), reference.cdf(at), atol=1e-12)
    assert_allclose(mean_of(family, ETA, given), reference.mean(), rtol=1e-10)
    assert_allclose(family.variance(ETA, **given), reference.var(), rtol=1e-10)


@every_case
def test_draws_have_the_stated_moments_and_cdf(name):
    (family, given, y), n = drawn(name), 20_000
    draws = family.sample(np.random.default_rng(2), np.tile(ETA, (n, 1)), **given)
    variance = family.variance(ETA, **given)
    assert np.abs((draws.mean(axis=0) - mean_of(family, ETA, given)) / np.sqrt(variance / n)).max() < 4.5
    assert np.mean(draws.var(axis=0) / variance) == pytest.approx(1, abs=0.02)
    assert_allclose((draws <= y).mean(axis=0), family.cdf(y, ETA, **given), atol=0.015)


@every_case
def test_derivatives_match_finite_differences(name):
    family, given, y = drawn(name)
    numerical = slope(lambda step: expansion(family, y, ETA + step, given), 1e-3)
    assert_allclose(family.derivatives(y, ETA, **given), numerical[:3], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", [name for name in CASES if likelihood_of(CASES[name][0]).declared])
def test_sensitivities_match_finite_differences(name):
    family, given, y = drawn(name)
    found = likelihood_of(family).sensitivities(y, ETA, np.array(list(given.values())), {})
    for (key, value), row in zip(given.items(), found, strict=True):
        numerical = slope(lambda s, k=key, v=value: expansion(family, y, ETA, given | {k: v * (1 + s)}), 1e-4)
        assert_allclose(row * value, numerical[:3], rtol=1e-7, atol=1e-7)


@every_case
def test_everything_is_finite_far_in_the_tails(name):
    family, given, y = drawn(name)
    eta = np.array([-1e4, -800, -50, 50, 800, 1e4])[:, None]
    assert np.isfinite(expansion(family, y, eta, given)).all()
    assert (np.abs(family.cdf(y, np.clip(eta, -50, 50), **given) - 0.5) <= 0.5).all()


@every_case
def test_hyperparameters_broadcast_and_families_pickle(name):
    family, given, y = drawn(name)
    copied = copy.deepcopy(pickle.loads(pickle.dumps(family)))
    factors = np.array([1.0, 1.05])[:, None]
    names = [parameter.name for parameter in likelihood_of(family).declared]
    for method in ("log_density", "cdf"):
        both = getattr(copied, method)(y, ETA + 0 * factors, **given | {k: given[k] * factors for k in names})
        assert_allclose(both[1], getattr(family, method)(y, ETA, **given | {k: given[k] * 1.05 for k in names}))


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("y", [0.0, 1.0])
def test_binomial_derivatives_keep_their_relative_accuracy_in_the_tails(link, y):
    family, eta = F.Binomial(link=link), np.array([-300, -50, -20, -8.001, -7.9, -3, 3, 5.5, 7.9, 8.001, 20, 50, 300])
    found = expansion(family, np.array(y), eta, {})
    numerical = slope(lambda step: expansion(family, np.array(y), eta + step, {}), 1e-4)
    # A difference cannot resolve less than the rounding error of what it differences.
    assert (np.abs(found[1:] - numerical[:3]) <= 1e-5 * np.abs(found[1:]) + 1e-9 * np.abs(found[:3])).all()


def test_binomial_log_densities_in_the_tails():
    one, eta = np.ones(2), np.array([-50.0, 50.0])
    assert_allclose(F.Binomial().log_density(one, eta), [-50, -math.exp(-50)], rtol=1e-13)
    assert_allclose(F.Binomial(link="probit").log_density(one, eta), log_ndtr(eta), rtol=1e-13)
    assert_allclose(F.Binomial(link="cloglog").log_density(one, eta), [-50, 0], rtol=1e-13)
    assert_allclose(F.Binomial(link="cloglog").log_density(0 * one, eta), -np.exp(eta), rtol=1e-13)


def log_factorial(n):
    """Stirling's series, exact to 1e-30 for n above a million."""
    n = Decimal(n)
    return n * n.ln() - n + (Decimal(2 * math.pi) * n).ln() / 2 + 1 / (12 * n) - 1 / (360 * n**3)


def test_huge_counts_and_sizes_match_exact_arithmetic():
    y, eta, size, trials = 10_003_000, math.log(1e7), 10**8, 11 * 10**7
    with localcontext(prec=50):
        mean, common = Decimal(eta).exp(), y * Decimal(eta) - log_factorial(y)
        poisson = common - mean
        nb = common + log_factorial(y + size - 1) - log_factorial(size - 1) + size * Decimal(size).ln()
        nb -= (y + size) * (size + mean).ln()
        odds = Decimal(math.log(0.1))
        binom = log_factorial(trials) - log_factorial(y) - log_factorial(trials - y)
        binom += y * odds - trials * (1 + odds.exp()).ln()
    y = np.array(float(y))
    assert F.Poisson().log_density(y, eta) == pytest.approx(float(poisson), abs=1e-10)
    assert F.NegativeBinomial().log_density(y, eta, size=1e8) == pytest.approx(float(nb), abs=1e-10)
    assert F.Binomial(trials="n").log_density(y, float(odds), trials=trials) == pytest.approx(float(binom), abs=1e-10)


def test_a_huge_size_gives_the_first_order_correction_to_poisson():
    y, eta, size = np.arange(12.0), np.full(12, 1.2), 1e8
    score = ((y - np.exp(eta)) ** 2 - y) / 2
    gap = F.NegativeBinomial().log_density(y, eta, size=size) - stats.poisson.logpmf(y, np.exp(eta))
    assert_allclose(gap * size, score, atol=1e-4)
    assert_allclose(
        likelihood_of(F.NegativeBinomial()).sensitivities(y, eta, np.array([size]), {})[0, 0] * size**2,
        -score,
        atol=1e-4,
    )
    assert_allclose(F.NegativeBinomial().cdf(y, eta, size=1e14), stats.poisson.cdf(y, np.exp(eta)), atol=1e-11)


def test_a_huge_df_gives_the_normal():
    assert_allclose(F.StudentT().log_density(ETA, 0.0, sigma=2, df=1e13), stats.norm.logpdf(ETA, 0, 2), atol=1e-12)


@pytest.mark.parametrize("power", [1.02, 1.3, 1.6, 1.95])
@pytest.mark.parametrize("dispersion", [0.003, 0.06, 0.2, 0.5, 1.0, 2.0, 30.0])
def test_tweedie_matches_the_whole_poisson_sum_of_gammas(power, dispersion):
    mean, j = 2.5, np.arange(1, 12_000)[:, None]
    y = np.append(np.abs(mean + np.sqrt(dispersion * mean**power) * np.array([-3, -1, 0, 0.5, 4])), 0.01)
    counts = stats.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
    sums = stats.gamma(j * (2 - power) / (power - 1), scale=dispersion * (power - 1) * mean ** (power - 1))
    family, eta, given = F.Tweedie(), np.log(mean), {"power": power, "dispersion": dispersion}
    expected = logsumexp(counts.logpmf(j) + sums.logpdf(y), axis=0)
    assert_allclose(family.log_density(y, eta, **given), expected, rtol=1e-10, atol=1e-9)
    assert family.log_density(np.array(0.0), eta, **given) == pytest.approx(counts.logpmf(0))
    assert_allclose(family.cdf(y, eta, **given), counts.pmf(0) + (counts.pmf(j) * sums.cdf(y)).sum(axis=0), atol=1e-10)
    assert_allclose(family.cdf(np.array([-1e-9, 0]), eta, **given), [0, counts.pmf(0)], atol=1e-15)


def test_tweedie_moments_by_quadrature():
    family, given = F.Tweedie(), {"power": 1.4, "dispersion": 1.3}
    moments = integrate.quad_vec(
        lambda y: y ** np.arange(3) * np.exp(family.log_density(np.array(y), 0.5, **given)), 0, 80
    )[0]
    assert_allclose(moments[:2], [1 - family.cdf(np.array(0.0), 0.5, **given), np.exp(0.5)], rtol=1e-7)
    assert moments[2] - moments[1] ** 2 == pytest.approx(family.variance(0.5, **given))


@pytest.mark.parametrize("spread", [1, 1e3, 1e6])
def test_numerical_derivatives_adapt_to_noise_far_below_the_datas_spread(spread):
    family, eta, given = F.StudentT(), 1e6 + spread * ETA, {"sigma": 0.5, "df": 3.0}
    y = eta + np.sinh(np.linspace(-5, 5, len(eta)))
    assert_allclose(F.Family.derivatives(family, y, eta, **given), family.derivatives(y, eta, **given), atol=1e-4)
