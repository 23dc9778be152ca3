"""A family with a mean of its own, against built-in families that state the same model, and against quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import gammaln

import spdekit as sk
from spdekit.families.base import likelihood_of
from spdekit.posterior.marginals.components import Components
from spdekit.posterior.observations.means import mean_of

RNG = np.random.default_rng(4)
DATA = pd.DataFrame({"u": RNG.normal(size=60), "g": np.arange(60) % 6})
DATA["y"] = np.exp(0.5 + 0.6 * DATA.u + RNG.normal(0, 0.5, 6)[DATA.g] + RNG.normal(0, 0.7, 60))
NEW = pd.DataFrame({"u": [-2.0, 0.0, 3.0], "g": [0, 3, 9]})
PROBS = np.array([0.025, 0.5, 0.975])


class StatedLogNormal(sk.families.LogNormal):
    def mean(self, eta, sigma):
        return np.exp(eta + sigma**2 / 2)


class Truncated(sk.Family):
    """Poisson counts of which the zeros are never seen."""

    def log_density(self, y, eta):
        return y * eta - np.exp(eta) - gammaln(y + 1) - np.log(-np.expm1(-np.exp(eta)))

    def mean(self, eta):
        return np.exp(eta) / -np.expm1(-np.exp(eta))


class Waiting(sk.Family):
    """Exponential times with the rate exp(η) × effort, whose mean falls as η grows."""

    def log_density(self, y, eta, effort):
        return eta + np.log(effort) - y * effort * np.exp(eta)

    def mean(self, eta, effort):
        return np.exp(-eta) / effort


def fitted(family):
    return sk.Model("y ~ u + group(g)", effects={"group": sk.IID()}, family=family).fit(DATA)


def test_a_stated_mean_gives_what_the_closed_form_gives():
    stated, closed = fitted(StatedLogNormal()), fitted("lognormal")
    assert_allclose(stated.predict(NEW), closed.predict(NEW), rtol=2e-4)
    assert_allclose(stated.exceedance(NEW, 2.5), closed.exceedance(NEW, 2.5), atol=1e-9)
    assert_allclose(stated.sample(20, NEW, seed=1).prediction, closed.sample(20, NEW, seed=1).prediction)
    assert_allclose(stated.aggregate(NEW, seed=1), closed.aggregate(NEW, seed=1))


@pytest.mark.parametrize("sd", [0.01, 0.8, 2.0])
def test_a_truncated_mean_matches_quadrature(sd):
    centres, weights, family = np.array([-1.0, 0.5]), np.array([0.3, 0.7]), Truncated(link="log")
    mean = mean_of(likelihood_of(family), Components(centres[None], np.full((1, 2), sd), np.zeros(1), weights), {}, {})

    def moment(power):
        def integrand(z):
            return family.mean(centres + sd * z) ** power @ weights * stats.norm.pdf(z)

        return integrate.quad(integrand, -15, 15)[0]

    (found,) = mean.summary(PROBS)
    assert_allclose(found[:2], [moment(1), np.sqrt(moment(2) - moment(1) ** 2)], rtol=1e-6)
    etas = np.linspace(-12, 12, 200_001)
    at = np.interp(found[2:], family.mean(etas), etas)
    assert_allclose(stats.norm.cdf(at[:, None], centres, sd) @ weights, PROBS, atol=1e-5)


def test_a_falling_mean_reads_its_columns_in_new_rows():
    family = Waiting(link="log", columns={"effort": "hours"})
    fit = sk.Model("y ~ u", family=family).fit(DATA.assign(hours=2.0))
    new = NEW.assign(hours=[1.0, 2.0, 5.0])
    link, response = fit.predict(new, scale="link"), fit.predict(new)
    expected = np.exp(-link[["upper", "median", "lower"]].to_numpy()) / new[["hours"]].to_numpy()
    assert_allclose(response[["lower", "median", "upper"]], expected, rtol=1e-9)
    assert_allclose(fit.exceedance(new, response["upper"].to_numpy()), 0.025, atol=1e-9)


def test_a_mean_that_turns_is_refused():
    class Folded(sk.families.Gaussian):
        def mean(self, eta, sigma):
            return eta**2

    eta = Components(np.zeros((1, 1)), np.ones((1, 1)), np.zeros(1), np.ones(1))
    with pytest.raises(sk.InputError, match=r"Folded.mean must .* rise throughout or fall"):
        mean_of(likelihood_of(Folded()), eta, {"sigma": np.ones(1)}, {}).summary(PROBS)


def test_another_kind_of_member_named_mean_is_left_alone():
    class Averaging(sk.families.Poisson):
        def mean(self, values):
            return np.mean(values)

    class Centred(sk.families.Poisson):
        mean = 3.0

    assert_allclose(likelihood_of(Centred()).mean(np.array([0.0, 1.0])), [1, np.e])
    with pytest.warns(sk.SpdekitWarning, match=r"Averaging.mean cannot be called as mean\(eta\)"):
        assert_allclose(likelihood_of(Averaging()).mean(np.array([0.0, 1.0])), [1, np.e])


def test_a_mean_gets_only_the_keywords_that_it_names():
    class Shifted(sk.families.Gaussian):
        @staticmethod
        def mean(eta):
            return eta + 10

    assert_allclose(likelihood_of(Shifted()).mean(np.zeros(1), sigma=2.0), 10)


def test_an_exposure_counts_as_one_when_the_offset_is_left_out():
    class Doubled(sk.families.Poisson):
        def mean(self, eta, exposure):
            return 2 * np.exp(eta)

    data = DATA.assign(y=DATA.y.round(), e=3.0)
    own, plain = (sk.Model("y ~ u", family=kind(exposure="e")).fit(data) for kind in (Doubled, sk.families.Poisson))
    assert_allclose(own.predict(NEW, terms="fixed"), 2 * plain.predict(NEW, terms="fixed"), rtol=1e-5)


def moments(function, sd):
    class Own(sk.Family):
        mean = staticmethod(function)

    eta = Components(np.ones((1, 1)), np.full((1, 1), sd), np.zeros(1), np.ones(1))
    return mean_of(likelihood_of(Own()), eta, {}, {}).summary(np.empty(0))[0]


@pytest.mark.parametrize("sd", [1e-6, 1.0, 10.0])
def test_moments_reach_as_far_into_a_tail_as_they_need(sd):
    exact = stats.lognorm(sd, scale=np.e)
    assert_allclose(moments(lambda eta: np.exp(eta), sd), [exact.mean(), exact.mean() * np.sqrt(np.expm1(sd**2))], 1e-6)


def test_moments_of_a_steep_step():
    assert moments(lambda eta: stats.norm.cdf(eta), 30.0)[0] == pytest.approx(stats.norm.cdf(901**-0.5), abs=1e-7)


def test_a_formula_that_fails_far_out_does_no_harm():
    careless = moments(lambda eta: np.exp(eta) / (1 - np.exp(-np.exp(eta))), 6.0)
    assert_allclose(careless, moments(Truncated().mean, 6.0), rtol=1e-6)


def test_loading_notices_a_changed_mean(tmp_path):
    def mean(self, eta, sigma):
        return np.exp(eta)

    fitted(StatedLogNormal()).save(file := tmp_path / "fit.spdekit")
    assert_allclose(sk.load(file, classes=[StatedLogNormal]).predict(NEW), fitted("lognormal").predict(NEW), rtol=2e-4)
    with pytest.raises(sk.InputError, match="difference in the mean"):
        sk.load(file, classes=[type("StatedLogNormal", (sk.families.LogNormal,), {"mean": mean})])


def test_a_subclass_keeps_the_shortcuts_that_still_hold():
    class Named(sk.families.Gaussian):
        pass

    class Wider(sk.families.Gaussian):
        def variance(self, eta, **given):
            return 4 * super().variance(eta, **given)

    assert fitted(Named()).aggregate(NEW).attrs["draws"] == 0
    assert not likelihood_of(Wider()).has_normal_noise
