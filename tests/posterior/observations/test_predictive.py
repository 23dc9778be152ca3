"""The predictive distribution of a new observation, against simulation, fine quadrature and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from spdekit import families as F
from spdekit.errors import FitError
from spdekit.families.base import likelihood_of
from spdekit.posterior.marginals.components import Components, normal_rule, skewed
from spdekit.posterior.observations import predictive as observations
from spdekit.posterior.observations.predictive import observation_summary

PROBS = np.array([0.025, 0.5, 0.975])
WEIGHTS = np.array([0.2, 0.5, 0.3])
VARIED = np.array([0.6, 1.0, 1.3])

# The family, its hyperparameters by component, its columns, and the level of η.
CASES = {
    "gaussian": (F.Gaussian(known_sd="s"), {"sigma": 0.3 * VARIED}, {"known_sd": 0.2}, 1e3),
    "lognormal": (F.LogNormal(), {"sigma": 0.4 * VARIED}, {}, -12.0),
    "bernoulli": (F.Binomial(link="probit"), {}, {}, 0.5),
    "binomial": (F.Binomial(trials="n", link="cloglog"), {}, {"trials": 300.0}, -1.0),
    "rare_counts": (F.Poisson(), {}, {}, -2.0),
    "counts": (F.Poisson(exposure="e"), {}, {"exposure": 7.0}, 5.0),
    "nb": (F.NegativeBinomial(), {"size": np.array([4, 50, 1e8])}, {}, 4.0),
    "zip": (F.ZeroInflatedPoisson(), {"zero_prob": 0.35 * VARIED}, {}, 5.0),
    "wide_gamma": (F.Gamma(), {"shape": 0.2 * VARIED}, {}, 9.0),
    "narrow_gamma": (F.Gamma(), {"shape": 900 * VARIED}, {}, 0.0),
    "beta": (F.Beta(), {"precision": 20 * VARIED}, {}, 0.3),
    "t": (F.StudentT(), {"sigma": 0.1 * VARIED, "df": np.array([5.0, 9.0, 60.0])}, {}, -3.0),
    "tweedie": (F.Tweedie(), {"power": 1 + 0.4 * VARIED, "dispersion": 1.5 * VARIED}, {}, 0.5),
}


def marginals(level, sds, bends=0.0):
    sds = np.array(sds, dtype=float)[:, None]
    return Components(level + sds * [-0.4, 0, 0.3], sds * [1.2, 1, 0.7], bends + np.zeros(len(sds)), WEIGHTS)


def summary(name, eta, probs=PROBS):
    family, hyper, columns, _ = CASES[name]
    return observation_summary(
        likelihood_of(family), eta, hyper, {k: np.full(len(eta.means), v) for k, v in columns.items()}, probs
    )


@pytest.mark.parametrize("name", CASES)
def test_summaries_match_simulation(name):
    (family, hyper, columns, level), rng, n = CASES[name], np.random.default_rng(0), 300_000
    eta = marginals(level, [0.02, 0.4], np.array([0.0, -0.3]))
    for row, (mean, sd, *quantiles) in enumerate(summary(name, eta)):
        k = rng.choice(3, n, p=WEIGHTS)
        values = eta.means[row, k] + eta.sds[row, k] * skewed(rng.normal(size=n), eta.bends[row])
        y = family.sample(rng, values, **{key: value[k] for key, value in hyper.items()}, **columns)
        assert mean == pytest.approx(y.mean(), abs=4 * sd / np.sqrt(n))
        assert sd == pytest.approx(y.std(), rel=0.02)
        error = 4 * np.sqrt(PROBS * (1 - PROBS) / n)
        assert ((y[:, None] < quantiles).mean(axis=0) < PROBS + error).all()
        assert ((y[:, None] <= quantiles).mean(axis=0) > PROBS - error).all()


@pytest.mark.parametrize("name", CASES)
def test_quantiles_match_fine_quadrature_however_wide_eta_is(name):
    (family, hyper, columns, level), (z, weights) = CASES[name], normal_rule(0.002, 3500)
    eta, probs = (
        marginals(level, [0, 1e-3, 0.1, 1, 2.5], np.array([0, 0.2, 0.6, 0, -0.3])),
        np.array([1e-3, 0.5, 0.975]),
    )
    given = {key: value[:, None] for key, value in hyper.items()} | columns
    for row, quantiles in enumerate(summary(name, eta, probs)[:, 2:]):
        values = eta.means[row, :, None] + eta.sds[row, :, None] * skewed(z, eta.bends[row])
        for q, p in zip(quantiles, probs, strict=True):
            at, before = (WEIGHTS @ family.cdf(y, values, **given) @ weights for y in (q, np.nextafter(q, -np.inf)))
            error = 1e-3 * min(p, 0.1, 1 - p)
            assert p < at + error
            assert p > before - error or q == 1e-300  # the true quantile can lie below every float
            assert q == round(q) or not likelihood_of(family).discrete


def test_huge_counts_have_the_quantiles_of_their_mean():
    eta = marginals(np.log(1e12), [0.05, 1.0], 0.2)
    assert_allclose(
        observation_summary(likelihood_of(F.Poisson()), eta, {}, {}, PROBS)[:, 2:],
        np.exp(eta.quantiles(PROBS)),
        rtol=1e-4,
    )


def test_a_known_eta_gives_the_familys_own_quantiles():
    means = np.array([1e-9, 0.7, 33.0, 1e4, 1e7])
    eta = Components(np.log(means)[:, None], np.zeros((5, 1)), np.zeros(5), np.ones(1))
    found = observation_summary(likelihood_of(F.Poisson()), eta, {}, {}, PROBS)
    assert_array_equal(found[:, 2:], stats.poisson.ppf(PROBS, means[:, None]))
    assert_allclose(found[:, :2], np.column_stack([means, np.sqrt(means)]))


def test_normal_noise_has_a_closed_form():
    eta, hyper = Components(np.array([[1.0]]), np.array([[0.3]]), np.zeros(1), np.ones(1)), {"sigma": np.array([0.4])}
    for family, exact in ((F.Gaussian(), stats.norm(1, 0.5)), (F.LogNormal(), stats.lognorm(0.5, scale=np.e))):
        expected = [exact.mean(), exact.std(), *exact.ppf(PROBS)]
        assert_allclose(observation_summary(likelihood_of(family), eta, hyper, {}, PROBS)[0], expected, rtol=1e-6)


def test_proportions_piled_against_an_end_stay_inside():
    eta = marginals(np.array([[-9.0], [9.0]]), [0.5, 0.5])
    quantiles = observation_summary(likelihood_of(F.Beta()), eta, {"precision": 2 * VARIED}, {}, PROBS)[:, 2:]
    assert_allclose(quantiles, [[0, 0, 0], [1, 1, 1]], atol=1e-12)


@pytest.mark.parametrize("name", ["counts", "t", "tweedie"])
def test_a_row_does_not_depend_on_the_others(name, monkeypatch):
    eta = marginals(CASES[name][3], [0.01, 0.3, 2, 0.8], 0.1)
    together = summary(name, eta)
    monkeypatch.setattr(observations, "BLOCK", 1)
    assert_allclose(summary(name, eta), together, rtol=1e-10)
    assert summary(name, marginals(0.0, [])).shape == (0, 5)


class OwnPoisson(F.Family):
    def variance(self, eta):
        return np.exp(eta)

    def cdf(self, y, eta):
        return stats.poisson.cdf(y, np.exp(eta))


class NormalWithLogLink(F.Family):
    def variance(self, eta):
        return 4.0

    def cdf(self, y, eta):
        return stats.norm.cdf(y, np.exp(eta), 2)


def test_a_users_counts_are_recognised_as_whole_numbers():
    eta = marginals(np.array([[-4.0], [1.0], [6.0]]), [0.5, 0.5, 0.2])
    expected = observation_summary(likelihood_of(F.Poisson()), eta, {}, {}, PROBS)
    assert_allclose(
        observation_summary(likelihood_of(OwnPoisson(link="log")), eta, {}, {}, PROBS), expected, rtol=1e-12
    )


def test_a_users_log_link_may_give_negative_observations():
    found = observation_summary(likelihood_of(NormalWithLogLink(link="log")), marginals(0.0, [1e-5]), {}, {}, PROBS)
    assert_allclose(found[0], [1, 2, *stats.norm.ppf(PROBS, 1, 2)], atol=1e-4)


@pytest.mark.parametrize("value", [np.nan, 0.3])
def test_a_broken_cdf_is_an_error(value):
    class Broken(NormalWithLogLink):
        def cdf(self, y, eta):
            return np.full(np.broadcast(y, eta).shape, value)

    with pytest.raises(FitError, match=r"Broken\.cdf"):
        observation_summary(likelihood_of(Broken()), marginals(0.0, [1.0]), {}, {}, PROBS)
