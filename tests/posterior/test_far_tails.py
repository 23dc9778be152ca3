"""Means that a far tail drives. A new level of an IID effect under a log link gives a lognormal of any width."""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracle import square, survey

import spdekit as sk
from spdekit.cli import main
from spdekit.priors import Normal

DATA = pd.DataFrame({"g": np.repeat([0, 1, 2], 5), "y": np.repeat([1, 6, 30], 5)})
NEW = pd.DataFrame({"g": [0, 9]})


def model(sigma, family="poisson"):
    return sk.Model("y ~ u(g)", effects={"u": sk.IID(sigma=sigma)}, family=family, fixed=Normal(0, 1e-6))


def flagged(match="far tail"):
    return pytest.warns(sk.SpdekitWarning, match=match)


@pytest.fixture(scope="module")
def wild():
    return model(4).fit(DATA)


@pytest.mark.parametrize("scale", ["response", "observation"])
@pytest.mark.parametrize("level", [0.5, 0.95, 0.9999])
def test_the_verdict_is_the_same_on_both_scales_and_at_any_level(wild, scale, level):
    with flagged("In 1 rows"):
        wild.predict(NEW, scale=scale, level=level)
    assert model(2).fit(DATA).predict(NEW, scale=scale, level=level)["mean"][1] == pytest.approx(np.exp(2), rel=1e-4)


def test_the_remedies_for_a_prediction_work(wild, tmp_path, capsys):
    with flagged("Use the median and the interval, or scale='link'"):
        found = wild.predict(NEW)
    np.testing.assert_allclose(np.log(found.loc[1, ["lower", "median", "upper"]]), [-7.84, 0, 7.84], atol=1e-3)
    assert wild.predict(NEW, scale="link")["sd"][1] == pytest.approx(4)
    wild.save(tmp_path / "fit.spdekit")
    NEW.assign(site=[1, 2]).to_csv(tmp_path / "new.csv", index=False)
    command = ["predict", f"{tmp_path}/fit.spdekit", "--at", f"{tmp_path}/new.csv", "--out", f"{tmp_path}/out.csv"]
    assert main(command) == 0
    assert "--scale link" in " ".join(capsys.readouterr().err.split())
    assert main([*command, "--scale", "link"]) == 0
    assert "tail" not in capsys.readouterr().err


def test_grids_lazy_rasters_and_averages():
    data = survey(10).assign(n=np.arange(10) % 3, x=lambda d: d.x / 5)
    fit = sk.Model("n ~ f(x, y)", effects={"f": sk.Matern(square(), range=0.5, sigma=5)}, family="poisson").fit(data)
    with flagged():
        fit.grid(shape=(4, 4), level=0.8)
    raster = xr.Dataset({"k": (("y", "x"), np.ones((2, 2)))}, {"y": [0.2, 0.8], "x": [0.1, 0.9]}).chunk(1)
    lazy = fit.predict(raster, scale="observation")
    with flagged("In some cells"):
        lazy.compute(scheduler="synchronous")
    average = sk.average_models(model, [1, 4], DATA, discrete=True)
    for scale in ("response", "observation"):
        with flagged("In 1 rows"):
            average.predict(NEW, scale=scale, level=0.8)


def test_a_marginal_warns_and_a_summary_has_a_note():
    wide, narrow = (sk.Model("y ~ 0 + c", fixed=Normal(0, sd), family="poisson") for sd in (4, 1))
    data = pd.DataFrame({"y": [1, 2], "c": [1e-6, 2e-6]})
    with flagged(r"For exp\(c\)"):
        wide.fit(data).marginal("c").transform(np.exp).mean()
    assert narrow.fit(data).marginal("c").transform(np.exp).mean() == pytest.approx(np.exp(0.5), rel=1e-3)
    vague = sk.Model("y ~ u(g)", effects={"u": sk.IID(sigma=Normal(-9, 4))}, family="poisson")
    assert "For 'u.sigma' the mean and sd" in vague.fit(DATA.assign(y=np.arange(15) % 5), integrate="eb").summary()
    assert "far tail" not in model(None).fit(DATA).summary()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"n": 20}, {"scale": "observation"}, {"statistic": "mean", "weights": -2}])
def test_totals_warn_whatever_the_draws(wild, seed, options):
    with flagged("For 9 the mean and sd come from a far tail"):
        wild.aggregate(NEW.loc[[0, *[1] * 50]], by="g", seed=seed, **options)


def test_a_tail_that_the_draws_miss_is_found():
    """The level is a small part of a total whose draws look normal, but it holds most of the true mean."""
    fit, weights = model(7).fit(DATA), [1, 1e-9]
    with flagged():
        true_mean = fit.predict(NEW)["mean"] @ weights
    with flagged():
        assert fit.aggregate(NEW, weights=weights, n=200, seed=0)["mean"].item() < true_mean / 10
    with flagged():  # here the tail is that of sigma
        model(None).fit(DATA).aggregate(NEW, seed=0)


def test_the_remedies_for_a_total_work(wild):
    with flagged("Use the median and the interval, or leave out .* its rows, or its effect with terms="):
        medians = [wild.aggregate(NEW[1:], seed=seed)["median"].item() for seed in range(3)]
    np.testing.assert_allclose(medians, 1, rtol=0.3)
    known = wild.predict(NEW[:1])["mean"].item()
    assert wild.aggregate(NEW, weights=[1, 0], seed=0)["mean"].item() == pytest.approx(known, rel=0.05)
    assert wild.aggregate(NEW, terms="fixed", seed=0)["mean"].item() == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_too_few_draws_for_a_long_tail_and_how_many_suffice(seed):
    fit = model(2.1).fit(DATA)
    with flagged("change much with the seed") as caught:
        fit.aggregate(NEW[1:], seed=seed)
    n = int(re.search(r"n=(\d+)", str(caught[0].message))[1])
    assert fit.aggregate(NEW[1:], n=n, seed=seed)["mean"].item() == pytest.approx(np.exp(2.1**2 / 2), rel=0.1)


def test_no_false_alarms():
    rare = sk.Model("y ~ u(g)", effects={"u": sk.IID(sigma=1.4)}, family="poisson", fixed=Normal(-7, 1e-6))
    fit = rare.fit(DATA.assign(y=DATA.index == 14).astype(int))
    assert (fit.predict(NEW, scale="observation")["upper"] == 0).all()
    assert fit.aggregate(NEW, scale="observation", seed=0)["upper"].item() == 0
    many = model(2).fit(DATA).aggregate({"g": range(3, 503)}, seed=0)
    assert many["mean"].item() == pytest.approx(500 * np.exp(2), rel=0.03)
    contrast = model(1).fit(DATA).aggregate({"g": [8, 9]}, weights=[1, -1], n=20, seed=0)
    assert abs(contrast["mean"].item()) < contrast["sd"].item()
    sure = sk.Model("y ~ u(g)", effects={"u": sk.IID(sigma=4)}, family="binomial", fixed=Normal(30, 1e-6))
    assert sure.fit(DATA.assign(y=DATA.index > 0).astype(int)).predict(NEW[1:])["mean"][1] == pytest.approx(1)


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_cross_validation_warns_once_for_all_folds(level):
    with ThreadPoolExecutor(1) as executor, flagged("In 15 held-out rows .* log_density") as caught:
        wild = sk.cross_validate(model(4), DATA, folds="g", level=level, executor=executor)
    assert len(caught) == 1
    tame = sk.cross_validate(model(2), DATA, folds="g", level=level)
    np.testing.assert_allclose(tame.predictions["mean"], np.exp(2), rtol=1e-4)
    assert list(wild.predictions) == ["fold", "observed", "mean", "sd", "lower", "median", "upper", "log_density"]


def test_krige_advises_only_what_it_accepts():
    x, y = np.random.default_rng(0).uniform(size=(2, 30))
    counts = pd.DataFrame({"x": x, "y": y, "n": np.round(np.exp(5 + 5 * np.sin(6 * x) * np.cos(5 * y)))})
    with flagged(r"In 1 rows .* Use the median and the interval\.$"):
        found = sk.krige(counts, "n", family="poisson", at=pd.DataFrame({"x": [x[0], 1.7], "y": [y[0], 0.5]}))
    assert list(found["sd"] > 10 * (found["upper"] - found["lower"])) == [False, True]


def test_exact_totals_and_local_parameters_warn():
    """The data say nothing of the effect's sigma, nor of a coefficient that acts only at one far node."""
    effects = {"u": sk.IID(sigma=Normal(-12, 6))}
    vague = sk.Model("y ~ u(g, weights=w)", effects=effects, family=sk.families.Gaussian(sigma=1))
    fit = vague.fit(DATA.assign(w=1e-9, y=np.sin(np.arange(15))))
    with flagged("For 9 the mean and sd"):
        fit.aggregate(NEW.assign(w=[0, 1e6]), by="g")
    mesh = square()
    unseen = np.column_stack([np.zeros(mesh.n), 10.0 * (np.arange(mesh.n) == 0)])
    field = sk.SPDE(mesh, B_sigma=unseen, B_range=[[np.log(0.5), 0]], theta=Normal(0, 0.5))
    fit = sk.Model("z ~ f(x, y)", effects={"f": field}).fit(survey(30).query("x + y > 0.5"), integrate="eb")
    with flagged("At 1 nodes"):
        fit.local("f", "sigma")
