"""Posteriors on which a plain Laplace fit goes wrong."""

import numpy as np
import pandas as pd
import pytest
from oracle import assert_gradient, square, survey
from scipy import stats

import spdekit as sk
from spdekit.priors import PC, Normal

quiet = pytest.mark.filterwarnings("ignore::spdekit.SpdekitWarning")


@pytest.mark.parametrize("effect", [sk.RW2(), sk.Matern(sk.mesh_1d(np.arange(240)))], ids=["RW2", "Matern"])
def test_a_cycle_on_a_trend_is_not_taken_for_noise(effect):
    t = np.arange(240)
    y = 2 * np.sin(t / 50) + np.sin(t * np.pi / 6) + 0.3 * np.random.default_rng(0).normal(size=240)
    fit = sk.Model("y ~ f(t)", effects={"f": effect}).fit({"t": t, "y": y})
    assert fit.hyper.loc["obs.sigma", "median"] == pytest.approx(0.3, abs=0.06)


@quiet
@pytest.mark.parametrize("sd", [10, 1000])
def test_the_mean_of_an_all_zero_level_does_not_overshoot(sd):
    fit = sk.Model("y ~ 1", family="poisson", fixed=Normal(0, sd)).fit({"y": np.zeros(30)})
    b = np.linspace(-6 * sd, 2, 100_001)
    density = np.exp(-30 * np.exp(b) - (b / sd) ** 2 / 2)
    mean = density @ b / density.sum()
    spread = np.sqrt(density @ (b - mean) ** 2 / density.sum())
    assert fit.fixed["mean"].iloc[0] == pytest.approx(mean, abs=spread)
    assert density[b > fit.fixed["upper"].iloc[0]].sum() / density.sum() < 0.1


def test_the_gradient_with_a_floored_curvature():
    data = survey().assign(z=lambda d: d.z + 3 * (d.index % 9 == 0))
    effects = {"f": sk.Matern(square(6), sigma=0.4), "again": sk.Copy("f", scale=None)}
    assert_gradient(sk.Model("z ~ f(x, y) + again(y, x)", effects=effects, family="studentt"), data)


@quiet
def test_six_weakly_identified_variances():
    """Separate likelihoods are independent, so each pair of sds can be checked by quadrature."""
    rng, g, prior = np.random.default_rng(4), np.repeat(np.arange(6), 3), PC(above=1, prob=0.05)
    data = pd.DataFrame({"g": g} | {key: 0.15 * rng.normal(size=6)[g] + 0.4 * rng.normal(size=18) for key in "abc"})
    fit = sk.Model(
        {key: f"{key} ~ 0 + u{key}(g)" for key in "abc"},
        effects={f"u{key}": sk.IID(sigma=prior) for key in "abc"},
        family=sk.families.Gaussian(sigma=prior),
    ).fit(data)
    assert "importance sampling" in fit.summary()
    effect, noise, evidence = np.linspace(0.001, 2, 1000)[:, None], np.linspace(0.101, 2.1, 1000), 0
    for key in "abc":
        means, between = data.groupby("g")[key].mean().to_numpy(), 3 * effect**2 + noise**2
        within = ((data[key] - means[g]) ** 2).sum()
        density = (
            np.exp(-within / noise**2 / 2 - 3 * means @ means / between / 2) / noise**12 / between**3 / (2 * np.pi) ** 9
        )
        density *= stats.expon.pdf(effect, scale=-1 / np.log(0.05)) * stats.expon.pdf(noise, scale=-1 / np.log(0.05))
        evidence += np.log(density.sum() * 0.002**2)
        expected = np.interp([0.025, 0.5, 0.975], np.cumsum(density.sum(axis=1)) / density.sum(), effect[:, 0])
        ours = fit.hyper.loc[f"u{key}.sigma", ["lower", "median", "upper"]].to_numpy(float)
        np.testing.assert_allclose(ours, expected, atol=0.1 * np.ptp(expected))
    assert fit.log_marginal_likelihood == pytest.approx(evidence, abs=0.1)


def test_a_mean_that_a_far_tail_decides_is_flagged():
    data = pd.DataFrame({"g": np.repeat([0, 1, 2], 5), "y": np.repeat([1, 6, 30], 5)})
    fit = sk.Model("y ~ u(g)", effects={"u": sk.IID()}, family="poisson").fit(data)
    with pytest.warns(sk.SpdekitWarning, match="Use the median"):
        fit.predict({"g": [3]})
