"""Rows whose likelihood is the same for all parameters, such as a count of zero with no exposure."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import spdekit as sk
from spdekit import families as F
from spdekit.assembly.binding import bind
from spdekit.model import blueprint_of
from spdekit.posterior.checks.plot_data import residuals
from spdekit.results.fit import posterior_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

EMPTY = np.arange(60) % 6 == 0
FAMILIES = [
    F.Poisson(exposure="n"),
    F.NegativeBinomial(exposure="n"),
    F.ZeroInflatedPoisson(exposure="n"),
    F.Binomial(trials="n"),
]


def table():
    """The empty rows lie far out in x, so that anything learnt from them would show."""
    rng = np.random.default_rng(0)
    x, n, g = rng.normal(size=60) + 3 * EMPTY, np.where(EMPTY, 0, rng.integers(5, 12, 60)), np.arange(60) % 7
    y = rng.binomial(n, 1 / (1 + np.exp(1 - 0.5 * x - 0.4 * (g - 3))))
    return pd.DataFrame({"x": x, "n": n, "g": g, "y": y, "sd": np.where(EMPTY, np.inf, 1.0)}, index=100 + np.arange(60))


def model(family, offset=""):
    return sk.Model(f"y ~ scale(x) + u(g){offset}", effects={"u": sk.IID(sigma=0.5)}, family=family)


@pytest.fixture(scope="module", params=FAMILIES, ids=repr)
def fit(request):
    return model(request.param).fit(table())


@pytest.mark.parametrize(
    ("family", "offset"),
    [
        *((family, "") for family in FAMILIES),
        (F.Gaussian(known_sd="sd"), ""),
        (F.Poisson(), " + offset(log(n))"),
        (F.Tweedie(power=1.3), " + offset(log(n))"),
    ],
    ids=repr,
)
def test_the_fit_is_that_of_the_other_rows(family, offset):
    whole, rest = (model(family, offset).fit(data) for data in (table(), table()[~EMPTY]))
    for answer in (lambda f: f.fixed, lambda f: f.hyper, lambda f: f.loo(), lambda f: f.predict(table()[~EMPTY])):
        assert_frame_equal(answer(whole), answer(rest), rtol=1e-9)
    assert whole.log_marginal_likelihood == pytest.approx(rest.log_marginal_likelihood, abs=1e-9)
    assert_allclose(residuals(posterior_of(whole))["obs"], residuals(posterior_of(rest))["obs"])


@pytest.mark.parametrize("scale", ["response", "observation"])
def test_nothing_is_predicted_where_nothing_could_be_seen(fit, scale):
    predicted = fit.predict(scale=scale)
    assert predicted.index.equals(table().index) and (predicted[EMPTY] == 0).all(axis=None)
    assert_frame_equal(predicted[~EMPTY], fit.predict(table()[~EMPTY], scale=scale))
    assert (fit.sample(20, scale=scale, seed=0)["prediction"][:, EMPTY] == 0).all()
    assert_allclose(fit.exceedance(table()[EMPTY], 0, scale=scale), 0, atol=1e-9)
    assert_allclose(fit.exceedance(table()[EMPTY], -1, scale=scale), 1)
    totals = fit.aggregate(table(), by=EMPTY, scale=scale, seed=0)
    assert (totals.loc[True] == 0).all()
    assert totals.loc[False, "mean"] == pytest.approx(predicted["mean"].sum(), rel=0.02)


def test_such_rows_need_no_usable_covariates():
    data = table().assign(x=lambda d: d.x.mask(EMPTY), w=np.where(EMPTY, "empty", np.tile([*"aabb"], 15)))
    stated = sk.Model("y ~ x + w", family=FAMILIES[0], fixed=sk.priors.Normal(0, 2))
    predicted = stated.fit(data).predict()
    assert (predicted[EMPTY] == 0).all(axis=None) and (stated.simulate(data, seed=0)["y"][EMPTY] == 0).all()
    assert_frame_equal(predicted[~EMPTY], stated.fit(data[~EMPTY]).predict())


def test_the_link_scale():
    counts, trials = (model(family).fit(table()) for family in FAMILIES[::3])
    empty, unit = table()[EMPTY], table()[EMPTY].assign(n=1)
    assert_allclose(counts.predict(empty, scale="link")["mean"], counts.predict(unit, scale="link")["mean"] - 10_000)
    assert_frame_equal(trials.predict(empty, scale="link"), trials.predict(unit, scale="link"))


def test_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.spdekit")
    assert_frame_equal(sk.load(tmp_path / "fit.spdekit").predict(), fit.predict())


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_simulation_gives_zeros(family):
    drawn = sk.Model("y ~ x", family=family, fixed=sk.priors.Normal(0, 0.5)).simulate(table(), seed=1)["y"]
    assert (drawn[EMPTY] == 0).all() and drawn.notna().all() and drawn.any()


def test_cross_validation_scores_the_other_rows():
    whole, rest = (sk.cross_validate(model(FAMILIES[0]), data, folds=3) for data in (table(), table()[~EMPTY]))
    assert_frame_equal(whole.predictions, rest.predictions, rtol=1e-9)


def test_a_splitter_may_give_folds_of_only_such_rows():
    splitter = pytest.importorskip("sklearn.model_selection").LeaveOneOut()
    stated = sk.Model("y ~ 1", family=FAMILIES[3])
    whole, rest = (sk.cross_validate(stated, data, folds=splitter) for data in (table()[:6], table()[1:6]))
    assert_frame_equal(whole.predictions.drop(columns="fold"), rest.predictions.drop(columns="fold"))


def test_a_stack_with_no_effort_in_some_rows():
    data, stated = table(), sk.Model("y ~ x + offset(log(n))", family="poisson")
    stack = sk.Stack(data={"y": data.y}, A=[1], effects=[{"x": data.x, "n": data.n}])
    assert_frame_equal(stated.fit(stack).fixed, stated.fit(data[~EMPTY]).fixed)


def test_what_is_still_refused():
    with pytest.raises(sk.InputError, match="says nothing in any row"):
        model(FAMILIES[0]).fit(table()[EMPTY])
    with pytest.raises(sk.InputError, match="not finite in row 106"):
        model("poisson", " + offset(log(n))").fit(table().assign(y=lambda d: d.y.mask(d.index == 106, 2)))
    with pytest.raises(sk.InputError, match="not finite in 10 rows"):
        model("gaussian", " + offset(log(n))").fit(table())


def test_a_blueprint_can_keep_the_rows_with_no_trials():
    blueprint = replace(blueprint_of(model(FAMILIES[3])), fits_uninformative_rows=True)
    assert len(bind(blueprint, table()).parts["obs"].y) == 60
