"""Each family inside the engine: gradients, maximum likelihood, recovery, prediction and bad input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import specification_of
from scipy import optimize, stats
from scipy.special import expit, gammaln, ndtr

import spdekit as sk
from spdekit import families as F
from spdekit.errors import InputError, SpdekitWarning
from spdekit.families.base import likelihood_of
from spdekit.hyper import Parameter
from spdekit.inference.evaluator import evaluate
from spdekit.inference.system import System

MESH = sk.mesh_lattice(np.linspace(0, 1, 8), np.linspace(0, 1, 8))

# The class, its options, the true hyperparameters, and scipy's log density.
CASES = {
    "logit": (F.Binomial, {"trials": "n"}, {}, lambda d, e: stats.binom.logpmf(d.y, d.n, expit(e))),
    "probit": (F.Binomial, {"link": "probit"}, {}, lambda d, e: stats.bernoulli.logpmf(d.y, ndtr(e))),
    "cloglog": (
        F.Binomial,
        {"trials": "n", "link": "cloglog"},
        {},
        lambda d, e: stats.binom.logpmf(d.y, d.n, -np.expm1(-np.exp(e))),
    ),
    "poisson": (F.Poisson, {"exposure": "n"}, {}, lambda d, e: stats.poisson.logpmf(d.y, d.n * np.exp(e))),
    "nb": (
        F.NegativeBinomial,
        {"exposure": "n"},
        {"size": 3.0},
        lambda d, e: stats.nbinom.logpmf(d.y, 3, 3 / (3 + d.n * np.exp(e))),
    ),
    "zip": (
        F.ZeroInflatedPoisson,
        {"exposure": "n"},
        {"zero_prob": 0.3},
        lambda d, e: np.log(0.3 * (d.y == 0) + 0.7 * stats.poisson.pmf(d.y, d.n * np.exp(e))),
    ),
    "gamma": (F.Gamma, {}, {"shape": 4.0}, lambda d, e: stats.gamma.logpdf(d.y, 4, scale=np.exp(e) / 4)),
    "lognormal": (F.LogNormal, {}, {"sigma": 0.5}, lambda d, e: stats.lognorm.logpdf(d.y, 0.5, scale=np.exp(e))),
    "beta": (F.Beta, {}, {"precision": 12.0}, lambda d, e: stats.beta.logpdf(d.y, 12 * expit(e), 12 * expit(-e))),
    "t": (F.StudentT, {}, {"sigma": 0.4, "df": 5.0}, lambda d, e: stats.t.logpdf(d.y, 5, e, 0.4)),
    "tweedie": (
        F.Tweedie,
        {},
        {"power": 1.4, "dispersion": 1.2},
        lambda d, e: -(d.y * np.exp(-0.4 * e) / 0.4 + np.exp(0.6 * e) / 0.6) / 1.2,  # but for terms free of η
    ),
}
every_case = pytest.mark.parametrize("name", CASES)


def simulated(name, rows, *, field=True, level=0.2):
    kind, options, truth, _ = CASES[name]
    family, rng = kind(**options), np.random.default_rng(3)
    data = pd.DataFrame(rng.uniform(size=(rows, 2)), columns=["a", "b"])
    data["x"], data["n"] = rng.normal(size=rows), rng.integers(1, 9, rows)
    data["eta"] = level + 0.5 * data.x
    if field:
        data["eta"] += sk.make_A(MESH, data[["a", "b"]]) @ sk.Matern(MESH).sample(1, seed=4, range=0.5, sigma=0.6)[0]
    columns = {role: data.n.to_numpy(float) for role in likelihood_of(family).columns}
    data["y"] = family.sample(rng, data.eta.to_numpy() + likelihood_of(family).offset(**columns), **truth, **columns)
    return family, data


def spatial(family):
    return sk.Model("y ~ x + field(a, b)", effects={"field": sk.Matern(MESH)}, family=family)


@every_case
def test_the_engines_gradient_matches_finite_differences(name):
    family, data = simulated(name, 200)
    system = System(specification_of(spatial(family), data).problem)
    theta, step = system.problem.hyper.start + 0.1, 1e-3

    def at(move):
        return evaluate(system, (theta + move, None))

    numerical = [(at(move).log_density - at(-move).log_density) / (2 * step) for move in step * np.eye(len(theta))]
    assert_allclose(at(0).gradient, numerical, rtol=1e-4, atol=1e-4)


@every_case
def test_a_glm_with_flat_priors_matches_maximum_likelihood(name):
    kind, options, truth, log_density = CASES[name]
    data = simulated(name, 3000, field=False)[1]

    def loss(beta):
        return -np.sum(log_density(data, beta[0] + beta[1] * data.x))

    best = optimize.minimize(loss, [0.2, 0.5], method="Nelder-Mead", options={"xatol": 1e-6}).x
    moves = 1e-3 * np.eye(2)
    hessian = [
        [loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b) for a in moves]
        for b in moves
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-6)))
    fixed = sk.Model("y ~ x", family=kind(**options, **truth), fixed=sk.priors.Flat()).fit(data).fixed
    # The posterior mean differs from the mode by a share of the sd that falls as 1 / √rows.
    assert_allclose((fixed["mean"] - best) / errors, 0, atol=0.04)
    assert_allclose(fixed["sd"], errors, rtol=2e-3)


@every_case
def test_parameters_and_field_are_recovered(name):
    family, data = simulated(name, 1200)
    fit = spatial(family).fit(data)
    truth = {"x": 0.5, "field.sigma": 0.6} | {f"obs.{key}": value for key, value in CASES[name][2].items()}
    for key, value in truth.items():
        assert abs(stats.norm.ppf(fit.marginal(key).cdf(value))) < 3, key  # sds, were the marginal not skewed
    eta = fit.predict(data.assign(n=1), scale="link")
    assert data.eta.between(eta["lower"], eta["upper"]).mean() > 0.85
    new = fit.predict(data[:150], scale="observation")
    assert data.y[:150].between(new["lower"], new["upper"]).mean() > 0.9
    assert_allclose(new["mean"], fit.predict(data[:150])["mean"], rtol=1e-6)


@pytest.mark.parametrize("name", ["poisson", "zip"])
def test_counts_near_ten_million(name):
    family, data = simulated(name, 400, level=15.0)
    fit = spatial(family).fit(data)
    assert_allclose(fit.predict(data.assign(n=1), scale="link")["mean"][data.y > 0], data.eta[data.y > 0], atol=3e-3)
    if name == "zip":
        assert fit.hyper.loc["obs.zero_prob", "mean"] == pytest.approx((data.y == 0).mean(), abs=0.005)


def test_gross_outliers_do_not_move_a_student_fit():
    _, data = simulated("t", 400)
    model, spoilt = spatial(F.StudentT(df=4)), data.assign(y=data.y + 1e4 * (data.index < 5))
    clean, found = model.fit(data[5:]).predict(data), model.fit(spoilt).predict(data)
    assert ((found["mean"] - clean["mean"]).abs() < 0.5 * clean["sd"]).all()


def test_lognormal_is_the_gaussian_model_of_the_log():
    _, data = simulated("lognormal", 200)
    fit, of_log = spatial("lognormal").fit(data), spatial("gaussian").fit(data.assign(y=np.log(data.y)))
    assert_allclose(fit.hyper, of_log.hyper, rtol=1e-4)
    assert fit.log_marginal_likelihood == pytest.approx(of_log.log_marginal_likelihood - np.log(data.y).sum())


@pytest.mark.parametrize("name", ["poisson", "nb", "zip"])
def test_an_exposure_is_an_offset(name):
    family, data = simulated(name, 200, field=False)
    fit = sk.Model("y ~ x", family=family).fit(data)
    by_offset = sk.Model("y ~ x + offset(log(n))", family=type(family)()).fit(data)
    new = pd.DataFrame({"x": [0.0, 0.0, 1.0], "n": [1, 50, 0.2]})
    for scale in ("link", "response", "observation"):
        assert_allclose(fit.predict(new, scale=scale), by_offset.predict(new, scale=scale), rtol=1e-6)
    assert_allclose(fit.predict(new).iloc[1], 50 * fit.predict(new).iloc[0])
    assert_allclose(fit.predict(new[["x"]], scale="link", terms=["x"])["mean"], new.x * fit.fixed.loc["x", "mean"])
    with pytest.raises(InputError, match=r"'n'.*Set it to 1 to predict a rate"):
        fit.predict(new[["x"]], scale="link")


def test_trials_multiply_the_mean_and_are_not_needed_for_the_link():
    family, data = simulated("logit", 200, field=False)
    fit = sk.Model("y ~ x", family=family).fit(data)
    new = pd.DataFrame({"x": [0.3, 0.3, 0.3], "n": [1, 40, 0]})
    mean = fit.predict(new)
    assert_allclose(mean, np.outer(new.n, mean.iloc[0]))
    assert_allclose(mean["median"], new.n * expit(fit.predict(new[["x"]], scale="link")["median"]))
    assert_allclose(fit.predict(new, scale="observation").iloc[2], 0)
    with pytest.raises(InputError, match="Set it to 1 to predict a probability"):
        fit.predict(new[["x"]])


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_booleans_are_a_binary_response(dtype):
    _, data = simulated("probit", 100, field=False)
    model = sk.Model("y ~ x", family="binomial")
    assert_allclose(model.fit(data.assign(y=(data.y > 0).astype(dtype))).fixed, model.fit(data).fixed)


class OwnNegativeBinomial(F.Family):
    def __init__(self, prior):
        super().__init__([Parameter("size", prior)], link="log")

    def log_density(self, y, eta, size):
        ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return ways + size * np.log(size) + y * eta - (y + size) * np.log(size + np.exp(eta))


def test_a_subclass_with_only_a_density_matches_the_built_in():
    data, prior = simulated("nb", 300)[1], sk.priors.Normal(1, 1)
    own, built_in = spatial(OwnNegativeBinomial(prior)).fit(data), spatial(F.NegativeBinomial(size=prior)).fit(data)
    assert_allclose(own.hyper, built_in.hyper, rtol=0.01)
    assert_allclose(own.predict(), built_in.predict(), rtol=0.005)
    with pytest.raises(InputError, match=r"Define variance\(.* in OwnNegativeBinomial"):
        own.predict(scale="observation")


@pytest.mark.parametrize(
    ("family", "y", "n", "message"),
    [
        (F.Poisson(), [1, -1, 2], 1, "whole numbers"),
        (F.NegativeBinomial(), [1, 0.5, 2], 1, "whole numbers"),
        (F.ZeroInflatedPoisson(exposure="n"), [1, 3, 0], [1, 0, 0], "exposure must be positive"),
        (F.Poisson(exposure="n"), [1, 0, 2], [1, -1, 1], "exposure cannot be negative"),
        (F.Binomial(trials="n"), [1, 1, 0], [2, 0, 0], "cannot exceed trials"),
        (F.Poisson(exposure="n"), [1, 0, 2], [1, np.nan, 1], "Fill it in"),
        (F.Binomial(), [1, 2, 0], 1, "trials="),
        (F.Binomial(trials="n"), [1, 4, 0], 3, "cannot exceed trials"),
        (F.Binomial(trials="n"), [1, 0.4, 0], 3, "not proportions"),
        (F.Binomial(trials="n"), [1, 1, 0], [2, 2.5, 2], "Trials must be whole"),
        (F.Gamma(), [1, 0, 2], 1, "use Tweedie"),
        (F.LogNormal(), [1, -3, 2], 1, "must be positive"),
        (F.Beta(), [0.2, 1, 0.4], 1, "strictly between"),
        (F.Tweedie(), [0, -1, 2], 1, "cannot be negative"),
    ],
)
def test_unusable_rows_are_named(family, y, n, message):
    with pytest.raises(InputError, match=f"in row second.*{message}"):
        sk.Model("y ~ 1", family=family).fit(pd.DataFrame({"y": y, "n": n}, index=["first", "second", "third"]))


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("poisson", 0, "zero in every row"),
        ("binomial", 0, "zero in every row"),
        ("binomial", 1, "no failure"),
        ("tweedie", 0, "zero in every row"),
        ("negativebinomial", 4, "size cannot be estimated"),
        ("gamma", 2.5, "shape cannot be estimated"),
        ("beta", 0.4, "precision cannot be estimated"),
    ],
)
def test_data_that_say_nothing_give_a_warning(family, y, message):
    with pytest.warns(SpdekitWarning, match=message):
        specification_of(sk.Model("y ~ 1", family=family), pd.DataFrame({"y": np.full(20, y)}))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: F.Binomial(link="log"), "'logit', 'probit', 'cloglog'"),
        (lambda: F.Binomial(trials=10), "name of a column"),
        (lambda: F.Tweedie(power=2), "between 1 and 2"),
        (lambda: F.StudentT(df=2), "between 2 and inf"),
        (lambda: F.ZeroInflatedPoisson(zero_prob=1.5), "between 0 and 1"),
        (lambda: F.Gamma(shape=sk.priors.GammaPrecision(1, 1)), "not for shape"),
    ],
)
def test_bad_options_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_constant_poisson_counts_warn():
    model = sk.Model("n ~ 1", family="poisson")
    with pytest.warns(sk.SpdekitWarning, match="is 3 in every row"):
        fit = model.fit({"n": [3] * 20})
    assert [finding.kind for finding in fit.check()] == ["response"]
    assert not model.fit({"n": [3, 3, 3]}).check()
