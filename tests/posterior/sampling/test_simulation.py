import numpy as np
import pandas as pd
import pytest
from oracle import constrained, projector, square, survey
from scipy import stats

import spdekit as sk
from spdekit.families import Binomial, Gaussian, Poisson
from spdekit.priors import PC, Flat, Normal

UNIT = Normal(0, 1)


def test_responses_have_the_prior_mean_and_covariance():
    mesh, data = square(5), survey(4).drop(columns="z")
    field = sk.Matern(mesh, range=0.7, sigma=1.5, constraints=(np.ones(mesh.n), 10.0))
    model = sk.Model(
        "z ~ c + field(x, y)", effects={"field": field}, family=Gaussian(sigma=0.5), fixed=Normal([2, -1], [0.5, 1])
    )
    draws = np.array([model.simulate(data, seed=seed).z for seed in range(250)])
    mean, covariance = constrained(field.precision(), np.ones((1, mesh.n)), [10.0])
    A, X = projector(mesh, data), np.column_stack([np.ones(4), data.c])
    root = np.linalg.cholesky(A @ covariance @ A.T + X * [0.25, 1] @ X.T + 0.25 * np.eye(4))
    white = np.linalg.solve(root, (draws - A @ mean - X @ [2, -1]).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=3.5 / np.sqrt(250))
    np.testing.assert_allclose(np.cov(white), np.eye(4), atol=3.5 * np.sqrt(2 / 250))
    assert "z" not in data


def test_truth_gives_the_linear_predictor_with_offset_and_exposure():
    mesh, data = square(), survey(2000).drop(columns="z").assign(e=lambda d: 1 + 5 * d.x)
    effects = {"field": sk.Matern(mesh, range=stats.uniform(0.3, 0.2), sigma=PC(above=1, prob=0.05))}
    model = sk.Model("n ~ c + offset(y) + field(x, y)", effects=effects, family=Poisson(exposure="e"), fixed=UNIT)
    drawn, truth = model.simulate(data, seed=1, truth=True)
    eta = truth.Intercept.item() + truth.c.item() * data.c + data.y + np.log(data.e)
    np.testing.assert_allclose(truth.eta, eta + projector(mesh, data) @ truth.field.values, atol=1e-10)
    assert 0.3 < truth["field.range"] < 0.5
    assert abs(drawn.n.sum() - np.exp(truth.eta).sum()) < 4 * np.sqrt(np.exp(truth.eta).sum())
    pd.testing.assert_frame_equal(drawn, model.simulate(data, seed=1))


def test_several_likelihoods_share_a_copied_effect():
    data = {"a": survey(20).drop(columns="z"), "b": survey(30, 1).assign(n=7)}
    model = sk.Model(
        {"a": "z ~ 0 + u(g)", "b": "k ~ 0 + v(g)"},
        effects={"u": sk.IID(sigma=1), "v": sk.Copy("u", scale=UNIT)},
        family={"a": Gaussian(sigma=1e-9), "b": Binomial(trials="n")},
    )
    drawn, truth = model.simulate(data, seed=0, truth=True)
    np.testing.assert_allclose(drawn["a"].z, truth.u.values[data["a"].g], atol=1e-7)
    np.testing.assert_allclose(truth["b.eta"], truth["v.scale"].item() * truth.u.values[data["b"].g])
    assert drawn["b"].k.isin(range(8)).all()


def test_a_stack_is_simulated_by_tag():
    stacks = [sk.Stack({"y": np.full(5, np.nan)}, [1], [{"c": np.arange(5.0)}], tag=tag) for tag in "abc"]
    model = sk.Model("y ~ 0 + c", family={"a": Gaussian(sigma=1e-9), "b": "binomial"}, fixed=UNIT)
    drawn, truth = model.simulate(sk.Stack.join(*stacks), seed=0, truth=True)
    np.testing.assert_allclose(drawn.y[:5], truth.c.item() * np.arange(5), atol=1e-7)
    assert drawn.y[5:10].isin([0, 1]).all()
    assert drawn.y[10:].isna().all()


def test_default_priors_come_from_the_response_and_missing_rows_are_drawn():
    data = survey().assign(z=lambda d: (1e6 + d.z).where(d.g < 2))
    drawn, truth = sk.Model("z ~ u(g)", effects={"u": sk.IID()}).simulate(data, seed=0, truth=True)
    assert (abs(drawn.z - 1e6) < 100).all()
    assert truth.u.size == 3


@pytest.mark.parametrize(
    ("left", "forward"), [("log(z)", np.log), ("log10(z + 1)", lambda z: np.log10(z + 1)), ("sqrt(z)", np.sqrt)]
)
def test_a_plain_transformation_is_inverted(left, forward):
    model = sk.Model(f"{left} ~ 1", family=Gaussian(sigma=1e-9), fixed=Normal(3, 0.1))
    drawn, truth = model.simulate(survey(5), seed=0, truth=True)
    np.testing.assert_allclose(forward(drawn.z), truth.eta, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("w ~ c", {"family": "poisson"}, "default prior of 'Intercept', 'c' scales"),
        ("w ~ c", {"fixed": UNIT}, "default prior of 'obs.sigma' scales"),
        ("w ~ c", {"fixed": Flat(), "family": "poisson"}, "Flat"),
        ("w ~ c", {"fixed": UNIT, "family": Gaussian(sigma=Flat())}, "Flat"),
        ("abs(z) ~ c", {}, "no plain inverse"),
        ("sqrt(w) ~ 1", {"fixed": Normal(-9, 1), "family": Gaussian(sigma=1)}, "cannot take"),
        ({"a": "z ~ c", "b": "x ~ z"}, {}, "also reads"),
    ],
)
def test_what_cannot_be_drawn_is_refused(formula, options, message):
    with pytest.raises(sk.InputError, match=message):
        sk.Model(formula, **options).simulate(survey(), seed=0)
