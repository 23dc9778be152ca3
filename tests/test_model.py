"""Whole fits: units, awkward data and bad arguments."""

import numpy as np
import pandas as pd
import pytest
from oracle import square, survey

import spdekit as sk

DATA, NEW = survey(120), survey(20, seed=1)


def default_fit(data):
    return sk.Model("z ~ c + f(x, y)", effects={"f": sk.Matern(sk.mesh_2d(data[["x", "y"]]))}).fit(data)


@pytest.fixture(scope="module")
def original():
    return default_fit(DATA)


@pytest.mark.parametrize(
    ("length", "factor", "shift", "origin"),
    [(1e3, 1, 0, 0), (1e6, 1, 0, 0), (1e-3, 1, 0, 0), (1, 1e-6, 0, 0), (1, 1, 1e6, 0), (1, 1, 0, 1e6)],
)
def test_the_same_fit_in_other_units_and_row_order(original, length, factor, shift, origin):
    def convert(t):
        return t.assign(x=t.x * length, y=t.y * length, z=t.z * factor + shift, c=t.c + origin)

    fit = default_fit(convert(DATA).sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(fit.hyper.div([factor, length, factor], axis=0), original.hyper, rtol=1e-5)
    ours = (fit.predict(convert(NEW)) - [shift, 0, shift, shift, shift]) / factor
    pd.testing.assert_frame_equal(ours, original.predict(NEW), rtol=1e-5, atol=1e-6)
    expected = original.log_marginal_likelihood - len(DATA) * np.log(factor)
    assert fit.log_marginal_likelihood == pytest.approx(expected, abs=1e-5)


AWKWARD = {
    "noise-free": DATA.assign(z=np.sin(3 * DATA.x) + DATA.y**2),
    "a plane": DATA.assign(z=DATA.x + 2 * DATA.y),
    "pure noise": DATA.assign(z=np.random.default_rng(0).normal(size=len(DATA))),
    "one site twice": pd.concat([DATA, DATA[:1].assign(z=9.0)]),
    "five rows": DATA[:5],
}


@pytest.mark.filterwarnings("ignore::spdekit.SpdekitWarning")
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_give_finite_fits(name):
    data = AWKWARD[name]
    fit = sk.Model("z ~ f(x, y)", effects={"f": sk.Matern(square(20))}).fit(data)
    ours = fit.predict(scale="observation")
    assert np.isfinite(fit.hyper).all(axis=None) and np.isfinite(ours).all(axis=None) and (ours["sd"] > 0).all()
    assert data.z.between(ours.lower, ours.upper).mean() > 0.9


def test_an_improper_posterior_is_refused():
    class Walk(sk.LatentModel):
        def precision(self):
            steps = np.diff(np.eye(3), axis=0)
            return steps.T @ steps

    model = sk.Model("z ~ u(g)", effects={"u": Walk(3, null_space=np.ones(3))}, fixed=sk.priors.Flat())
    with pytest.raises(sk.SpdekitError, match=r"cannot tell 'u', 'Intercept' apart.*improper"):
        model.fit(DATA)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sk.Model("z ~ c").fit(DATA.assign(z=3.0)), "constant"),
        (lambda: sk.Model("z ~ c").fit(DATA, integrate="mcmc"), "integrate must be"),
        (lambda: sk.Model("z ~ c").fit(DATA, solver="dense"), "solver"),
        (lambda: sk.Model("z ~ c").fit(DATA, threads=0), "threads"),
        (lambda: sk.Model("z ~ c", family="normal"), "'gaussian'"),
        (lambda: sk.Model("z ~ c", effects={"f": sk.IID()}), "never calls"),
        (lambda: sk.Model("z ~ f(g)", effects={"f": sk.Copy("h")}), "another effect"),
        (lambda: sk.Model("z ~ f(x)", effects={"f": sk.Matern(square())}).fit(DATA), "two coordinate columns"),
        (lambda: sk.Model("z ~ c").fit(DATA).predict(level=95), "level"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(sk.InputError, match=message):
        call()
