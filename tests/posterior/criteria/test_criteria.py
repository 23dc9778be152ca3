"""Information criteria and leave-one-out predictions, against refits, closed forms and quadrature."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from oracle import square, survey
from scipy import stats
from scipy.special import logsumexp
from support import shared

import spdekit as sk
from spdekit.families.base import likelihood_of
from spdekit.posterior.criteria.information import _symmetric_divergence
from spdekit.posterior.marginals.components import Components, skewed
from spdekit.posterior.observations.densities import Observed, log_predictive, probability_below
from spdekit.results.fit import posterior_of

FIXED = sk.priors.Normal(0, 3)


def spatial(response, family, **hyper):
    effects = {"field": sk.Matern(square(7), **hyper)}
    return sk.Model(f"{response} ~ c + field(x, y)", effects=effects, family=family, fixed=FIXED)


def counts(m=40, exposure=1.0):
    data = survey(m).assign(e=exposure)
    return data.assign(n=np.random.default_rng(0).poisson(exposure * np.exp(data.z - 1)))


def refits(model, data, rows):
    """CPO as a ratio of marginal likelihoods, and the mean and sd of η."""
    whole, found = model.fit(data).log_marginal_likelihood, []
    for row in rows:
        fit = model.fit(data.drop(row))
        eta = fit.predict(data.loc[[row]], scale="link").iloc[0]
        found.append([whole - fit.log_marginal_likelihood, eta["mean"], eta["sd"]])
    return np.transpose(found)


def test_gaussian_criteria_match_dense_algebra():
    data, noise = survey(30), 0.3
    fit = spatial("z", sk.families.Gaussian(sigma=noise), range=0.5, sigma=0.7).fit(data)
    A, X = sk.make_A(square(7), data[["x", "y"]]).toarray(), np.column_stack([np.ones(30), data.c])
    K = A @ np.linalg.inv(sk.Matern(square(7)).precision(range=0.5, sigma=0.7).toarray()) @ A.T + 9 * X @ X.T
    P, y = np.linalg.inv(K + noise**2 * np.eye(30)), data.z.to_numpy()
    left_out = stats.norm(y - P @ y / np.diag(P), np.diag(P) ** -0.5)
    loo = fit.loo()
    np.testing.assert_allclose(loo.log_cpo, left_out.logpdf(y), rtol=1e-7)
    np.testing.assert_allclose(loo[["pit", "pit_below"]].T, [left_out.cdf(y)] * 2, rtol=1e-7)
    np.testing.assert_allclose(loo["sd"] ** 2 + noise**2, left_out.var(), rtol=1e-7)
    assert loo.reliable.all()
    mean, v = K @ P @ y, np.diag(K - K @ P @ K)
    assert fit.effective_parameters == pytest.approx(np.trace(K @ P))
    assert fit.dic == pytest.approx(-2 * stats.norm(mean, noise).logpdf(y).sum() + 2 * np.trace(K @ P))
    penalty = (v**2 / 2 + v * (y - mean) ** 2) / noise**4
    assert fit.waic == pytest.approx(-2 * np.sum(stats.norm(mean, np.sqrt(v + noise**2)).logpdf(y) - penalty))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).loo(), loo)
    with pytest.raises(sk.InputError, match="non-Gaussian"):
        fit.divergence()


@pytest.mark.parametrize(
    ("response", "family", "exposure", "hyper"),
    [
        ("z", "gaussian", 1, {"range": 0.6}),
        ("n", "poisson", 1, {"range": 0.6}),
        ("n", sk.families.Poisson(exposure="e"), 10, {"range": 0.6, "sigma": 1}),
    ],
)
def test_loo_matches_refits(response, family, exposure, hyper):
    model, data = spatial(response, family, **hyper), counts(40, exposure)
    loo = model.fit(data).loo()
    assert loo.reliable.mean() > 0.9
    loo = loo[loo.reliable][:10]
    log_cpo, mean, sd = refits(model, data, loo.index)
    np.testing.assert_allclose(loo.log_cpo, log_cpo, atol=0.05)
    np.testing.assert_allclose((loo["mean"] - mean) / sd, 0, atol=0.05)
    np.testing.assert_allclose(loo["sd"], sd, rtol=0.06)


def test_loo_of_independent_large_counts_is_the_prior_predictive():
    data = pd.DataFrame({"n": [300, 1000, 4000], "e": 1000.0, "i": range(3)})
    model = sk.Model("n ~ 0 + u(i)", effects={"u": sk.IID(sigma=1)}, family=sk.families.Poisson(exposure="e"))
    loo, z = model.fit(data).loo(), np.linspace(-8, 8, 40_001)
    given, weights = stats.poisson(1000 * np.exp(z)), stats.norm.pdf(z) * (z[1] - z[0])
    np.testing.assert_allclose(loo.cpo, given.pmf(data[["n"]]) @ weights, rtol=0.01)
    np.testing.assert_allclose(loo.pit, given.cdf(data[["n"]]) @ weights, atol=0.003)
    np.testing.assert_allclose(loo.pit - loo.pit_below, loo.cpo)


@pytest.mark.parametrize(
    ("family", "y", "hyper", "mean", "sd"),
    [
        (sk.families.Poisson(), 1e5, {}, 9.0, 2.0),
        (sk.families.Poisson(), 0.0, {}, 3.0, 5.0),
        (sk.families.Poisson(), 500.0, {}, 0.0, 0.2),
        (sk.families.Binomial(), 1.0, {}, -4.0, 10.0),
        (sk.families.StudentT(), 3.0, {"sigma": 0.01, "df": 3.0}, 0.0, 1.0),
        (sk.families.StudentT(), 30.0, {"sigma": 0.1, "df": 3.0}, 0.0, 1.0),
        (sk.families.Gamma(), 2.0, {"shape": 1e4}, 0.0, 1.0),
        (sk.families.Gaussian(), 2.0, {"sigma": 0.01}, 0.0, 1.0),
    ],
)
@pytest.mark.parametrize("bend", [0.0, -0.3])
def test_densities_match_a_fine_grid(family, y, hyper, mean, sd, bend):
    observed = Observed(
        likelihood_of(family), np.array([y]), {name: np.array([value]) for name, value in hyper.items()}, {}
    )
    eta = Components(np.array([[mean]]), np.array([[sd]]), np.array([bend]), np.ones(1))
    z = np.linspace(-10, 50, 120_001)
    nodes, log_weights = mean + sd * skewed(z, bend), stats.norm.logpdf(z) + np.log(z[1] - z[0])
    with np.errstate(all="ignore"):
        density = logsumexp(family.log_density(np.full(len(z), y), nodes, **hyper) + log_weights)
        below = family.cdf(np.full(len(z), y - likelihood_of(family).discrete), nodes, **hyper) @ np.exp(log_weights)
    assert log_predictive(observed, eta).item() == pytest.approx(density, abs=2e-3)
    assert probability_below(observed, eta, observed.atoms()).item() == pytest.approx(below, abs=1e-3)


def test_an_outlier_and_a_row_that_alone_fixes_its_level_are_flagged():
    data = survey(30).assign(kind=["rare"] + ["usual"] * 29)
    data.loc[5, "z"] += 10
    loo = sk.Model("z ~ kind", fixed=sk.priors.Flat()).fit(data).loo()
    assert list(loo.index[~loo.reliable]) == [0, 5]
    assert list(loo.index[loo.cpo.isna()]) == [0]


def test_parts_are_labelled_and_missing_responses_left_out():
    data = counts(30).set_axis([f"r{k}" for k in range(30)])
    data.loc["r3", "z"] = np.nan
    joint = sk.Model({"a": "z ~ c", "b": "n ~ c"}, family={"a": "gaussian", "b": "poisson"}, fixed=FIXED).fit(data)
    a, b = (sk.Model(f"{y} ~ c", family=f, fixed=FIXED).fit(data) for y, f in [("z", "gaussian"), ("n", "poisson")])
    expected = pd.concat({"a": a.loo(), "b": b.loo()}, names=["part"])
    assert ("a", "r3") not in expected.index
    pd.testing.assert_frame_equal(joint.loo(), expected, atol=5e-3)
    assert joint.waic == pytest.approx(a.waic + b.waic, abs=0.02)
    assert joint.dic == pytest.approx(a.dic + b.dic, abs=0.02)


def test_only_the_zeros_of_a_tweedie_response_are_atoms():
    data = counts().assign(t=lambda d: d.n * d.x)
    loo = sk.Model("t ~ c", family="tweedie").fit(data, integrate="eb").loo()
    np.testing.assert_allclose(loo.pit - loo.pit_below, np.where(data.t == 0, loo.cpo, 0), atol=1e-12)


def test_a_family_with_only_a_density_has_cpo_but_no_pit():
    class Own(sk.Family):
        def log_density(self, y, eta):
            return stats.poisson.logpmf(y, np.exp(eta))

    own, known = (sk.Model("n ~ c", family=f, fixed=FIXED).fit(counts()).loo() for f in (Own(link="log"), "poisson"))
    np.testing.assert_allclose(own.cpo, known.cpo, rtol=1e-4)
    assert own.pit.isna().all()


def test_effective_parameters_of_independent_counts():
    data = pd.DataFrame({"y": [1, 2, 3, 5, 1, 5, 5, 3, 3, 0, 1, 1], "i": range(12)})
    fit = sk.Model("y ~ 0 + u(i)", effects={"u": sk.IID(sigma=1)}, family="poisson").fit(data)
    W = np.exp(posterior_of(fit).modes[:, 0])
    assert fit.effective_parameters == pytest.approx(np.sum(W / (1 + W)), rel=1e-4)


def test_divergence_matches_the_marginals_densities():
    fit = sk.Model("n ~ 1", family="poisson", fixed=sk.priors.Flat()).fit(pd.DataFrame({"n": [3, 0, 5, 2]}))
    marginal, gaussian = fit.marginal("Intercept"), stats.norm(np.log(2.5), 10**-0.5)
    x = np.linspace(*gaussian.ppf([1e-5, 1 - 1e-4]), 2001)
    p, q = marginal.pdf(x), gaussian.pdf(x)
    assert fit.divergence()["fixed", "Intercept"] == pytest.approx(np.trapezoid((p - q) * np.log(p / q), x), rel=0.1)
    np.testing.assert_allclose(_symmetric_divergence(np.array([0.1, 3]), np.zeros(2)), [0.01, 9], rtol=1e-6)


def test_divergence_lists_every_latent_value():
    found = spatial("n", "poisson", range=0.5, sigma=1).fit(counts()).divergence()
    assert list(found["fixed"].index) == ["Intercept", "c"]
    assert list(found["field"].index) == list(range(49))


@pytest.mark.parametrize("case", ["meuse", "rongelap", "scotland_bym"])
def test_criteria_agree_with_r_inla(case, monkeypatch):
    monkeypatch.syspath_prepend(shared("reference"))
    from cases import CASES

    model, data, _ = CASES[case]()
    fit, answer = model.fit(data), json.loads(shared(f"reference/results/{case}.json").read_text())
    assert fit.dic == pytest.approx(answer["dic"], abs=0.03 * len(data))
    assert fit.waic == pytest.approx(answer["waic"], abs=0.03 * len(data))
