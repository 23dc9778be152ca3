"""Doing what `Fit.check` advises about meshes and parameters clears the finding."""

import re

import numpy as np
import pandas as pd
import pytest
from oracle import survey
from scipy import stats

import spdekit as sk
from spdekit.families import Gaussian
from spdekit.priors import PC, Normal

T = np.linspace(0, 10, 200)
NOISE = np.random.default_rng(2).normal(size=200)
WAVES = pd.DataFrame({"t": T, "z": np.sin(2 * T) + np.sin(5.3 * T) + 0.3 * NOISE})
TREND = WAVES.assign(z=T + 0.05 * NOISE)
SMOOTH = WAVES.assign(z=np.sin(T))[::3]
GROUPS = survey(200).assign(g=np.arange(200) % 20, z=NOISE)


def findings(data, formula="z ~ f(t)", family="gaussian", fixed=None, **effects):
    fit = sk.Model(formula, effects=effects, family=family, fixed=fixed).fit(data)
    return {finding.kind: finding.remedy for finding in fit.check()}


def number(remedy, after):
    return float(re.search(rf"{after}([\d.]+\d|\d)", remedy).group(1))


def line(step, margin, **hyper):
    knots = np.linspace(-margin, 10 + margin, int(np.ceil((10 + 2 * margin) / step)) + 1)
    return sk.Matern(sk.mesh_1d(knots), **hyper)


def refitted(found, refit, edge_after, offset_after):
    """The findings after following both numbers."""
    return refit(number(found["mesh"], edge_after), number(found["boundary"], offset_after))


def test_knots_that_are_too_few_and_stop_too_soon():
    def refit(step, margin):
        return findings(WAVES, f=line(step, margin))

    assert not refitted(refit(0.3, 0), refit, "at most ", "knots ")


def test_a_plane_in_metres():
    data = survey(150).assign(x=lambda d: 1e5 * d.x, y=lambda d: 1e5 * d.y)

    def on(mesh):
        return findings(data, "z ~ c + f(x, y)", f=sk.Matern(mesh))

    def refit(edge, offset):
        return on(sk.mesh_2d(data[["x", "y"]], max_edge=(edge, None), offset=offset))

    found = on(sk.mesh_lattice(*2 * [1e5 * np.linspace(-0.2, 1.2, 7)]))
    assert not refitted(found, refit, "max_edge=", "offset=")


def test_a_sphere():
    data = survey(80).eval("x = 60 * x").eval("y = 60 * y - 30")

    def on_mesh(edge):
        mesh = sk.mesh_sphere(points=data[["x", "y"]], max_edge=(edge, 3000))
        return findings(data, "z ~ c + f(x, y)", f=sk.Matern(mesh))

    assert "mesh" not in on_mesh(number(on_mesh(2500)["mesh"], "max_edge="))


def test_a_range_beyond_the_data():
    assert "or fix the range" in findings(TREND, f=line(2.5, 100))["range"]
    assert not findings(TREND, "z ~ t")
    assert "range" not in findings(TREND, f=line(2.5, 100, range=20))


def test_an_effect_that_vanishes():
    assert "Drop that part" in findings(GROUPS, "z ~ u(g)", u=sk.IID())["variance"]
    assert not findings(GROUPS, "z ~ 1")


@pytest.mark.parametrize("sigma", [0.05, None], ids=["known", "suggested"])
def test_noise_that_vanishes(sigma):
    remedy = findings(SMOOTH, f=line(0.15, 30))["noise"]
    assert "fix it with the family's sigma=" in remedy
    sigma = sigma or number(remedy, "such as ")
    assert "noise" not in findings(SMOOTH, family=Gaussian(sigma=sigma), f=line(0.15, 30))


def test_a_prior_that_is_only_repeated():
    assert "or fix the parameter" in findings(GROUPS, "z ~ 1", Gaussian(sigma=stats.lognorm(0.005)))["prior"]
    assert not findings(GROUPS, "z ~ 1", Gaussian(sigma=1))


@pytest.mark.parametrize(
    ("narrow", "wide", "way"),
    [
        (
            {"family": Gaussian(sigma=PC(above=0.1, prob=0.01))},
            {"family": Gaussian(sigma=PC(above=3, prob=0.01))},
            "higher",
        ),
        ({"fixed": {"c": Normal(2, 0.2)}}, {"fixed": {"c": Normal(2, 2)}}, "lower"),
    ],
)
def test_a_prior_that_holds_the_data_back(narrow, wide, way):
    assert f"widen it to allow {way} values" in findings(GROUPS, "z ~ c", **narrow)["conflict"]
    assert not findings(GROUPS, "z ~ c", **wide)
