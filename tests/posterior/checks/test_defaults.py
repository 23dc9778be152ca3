"""Findings on what a default chose. Each test also follows the remedy."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import spdekit as sk


def found(fit, kind):
    return [finding for finding in fit.check() if finding.kind == kind]


def coverage(fit, truth):
    fitted = fit.predict(scale="link")
    return np.mean((fitted.lower < truth) & (truth < fitted.upper))


def curve(effect, data, formula="y ~ f(t)", **options):
    return sk.Model(formula, effects={"f": effect}, **options).fit(data, integrate="eb")


def advised_values(fit, column):
    code = re.search(r"values=(.*\))\.", found(fit, "knots")[0].remedy).group(1)
    return eval(code, {"numpy": np, "pandas": pd, "column": column})


@pytest.mark.parametrize("cycles", [40, 130])
def test_a_smooth_with_more_cycles_than_its_knots_hold(cycles):
    rng = np.random.default_rng(0)
    t = rng.uniform(size=3000)
    truth = np.sin(2 * np.pi * cycles * t)
    data = pd.DataFrame({"t": t, "y": truth + rng.normal(0, 0.3, 3000)})
    with pytest.warns(sk.SpdekitWarning, match="straight between its 100 knots"):
        fit = curve(sk.RW2(), data)
    better = curve(sk.RW2(values=advised_values(fit, data.t)), data)
    assert coverage(fit, truth) < 0.7 and coverage(better, truth) > 0.9 and not found(better, "knots")


def test_the_advice_for_a_term_with_index_says_that_it_will_count_the_knots():
    rng = np.random.default_rng(0)
    t = rng.uniform(size=3000)
    truth = np.sin(2 * np.pi * 40 * t)
    data = pd.DataFrame({"t": t, "y": truth + rng.normal(0, 0.3, 3000)})
    with pytest.warns(sk.SpdekitWarning, match="straight between"):
        plain, fit = (curve(sk.RW2(), data, formula) for formula in ("y ~ f(t)", "y ~ f(index=t)"))
    assert "index=" not in found(plain, "knots")[0].remedy
    assert "count them from 0. So write f(index=t) with plain" in found(fit, "knots")[0].remedy
    values = advised_values(fit, data.t)
    nearest = data.assign(t=np.abs(t[:, None] - values).argmin(axis=1))
    assert coverage(curve(sk.RW2(values=values), nearest, "y ~ f(index=t)"), truth) > 0.85


def test_a_product_that_cannot_afford_its_knots(monkeypatch):
    monkeypatch.setattr("spdekit.latent.supports.knots.MOST_PRODUCT_WORK", 1000)
    rng, days = np.random.default_rng(0), pd.date_range("2000-01-01", periods=5100)
    walks = np.cumsum(rng.normal(0, 0.2, (2, 5100)), axis=1)
    truth = (walks - walks.mean(axis=1, keepdims=True)).ravel()
    data = pd.DataFrame({"t": np.tile(days, 2), "g": np.repeat([0, 1], 5100), "y": rng.normal(truth, 0.2)})
    with pytest.warns(sk.SpdekitWarning, match="straight between its 100 knots"):
        fit = curve(sk.RW1(), data, "y ~ f(t, replicate=g)")
    assert "100 knots from 2000-01-01" in fit.summary() and "51.51 days apart" in fit.summary()
    # Halfway between knots a Brownian bridge has a quarter of the gap's variance, and on average a sixth.
    sd = float(re.search(r"sd of about ([\d.]+),", found(fit, "knots")[0].problem).group(1))
    assert sd == pytest.approx(0.2 * np.sqrt(51.5 / 6), rel=0.25)
    better = curve(sk.RW1(values=advised_values(fit, data.t)), data, "y ~ f(t, replicate=g)")
    assert coverage(fit, truth) < 0.5 and coverage(better, truth) > 0.93


def test_knots_that_the_user_gave_are_only_noted():
    rng, t = np.random.default_rng(0), pd.date_range("2000-01-01", periods=400, freq="7h")
    data = pd.DataFrame({"t": t, "y": rng.normal(np.sin(np.arange(400) / 8), 0.1)})
    fit = curve(sk.RW2(values=pd.date_range(t[0], t[-1], periods=20)), data)
    assert not found(fit, "knots")[0].serious
    assert not found(curve(sk.RW2(values=advised_values(fit, data.t)), data), "knots")


def test_a_smooth_with_a_stretch_of_zeros_is_sound():
    rng = np.random.default_rng(3)
    t = rng.uniform(0, 6, 2000)
    fit = curve(sk.RW2(), {"t": t, "y": rng.poisson(np.exp(2.5 - (t - 1.5) ** 2))}, family="poisson")
    assert found(fit, "zeros") and not any(finding.serious for finding in fit.check())


def test_an_empty_level_is_sound_if_it_is_small_or_others_are_nearly_empty():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(6), 30)
    family = sk.families.Poisson(exposure="e")
    for effects, e in (([-9, -2.5, 0, 1, 1, 2], 1.0), ([1] * 6, np.where(g == 0, 1e-5, 1.0))):
        data = pd.DataFrame({"t": g, "e": e, "y": rng.poisson(e * np.exp(np.array(effects)[g]))})
        assert [finding.serious for finding in found(curve(sk.IID(), data, family=family), "zeros")] == [False]


def test_islands_at_different_levels():
    line = sp.eye_array(20, k=1) + sp.eye_array(20, k=-1)
    graph, rng = sk.Graph(sp.block_diag([line, line, [[0]]])), np.random.default_rng(0)
    area = np.tile(np.arange(41), 3)
    data = pd.DataFrame({"t": area, "island": graph.components[area], "y": rng.normal(np.sin(area * np.pi / 10), 0.3)})
    sound = curve(sk.Besag(graph), data)
    assert not found(sound, "constraint")
    assert "each of the 2 connected groups" in sound.summary() and "independent effects: 40." in sound.summary()
    data["y"] += 2.0 * (area < 20)
    with pytest.warns(sk.SpdekitWarning, match="sums to zero in each connected group"):
        curve(sk.Besag(graph), data)
    truth = np.sin(area * np.pi / 10) + 2.0 * (area < 20)
    assert coverage(curve(sk.Besag(graph), data, "y ~ C(island) + f(t)"), truth) > 0.9


def test_replicates_at_different_levels_and_a_missing_intercept():
    rng, t, g = np.random.default_rng(0), np.tile(np.arange(40), 3), np.repeat(np.arange(3), 40)
    data = pd.DataFrame({"t": t, "g": g, "y": rng.poisson(np.exp(2 + np.sin(t / 6) + g / 2))})
    with pytest.warns(sk.SpdekitWarning, match="For f at g 0"):
        curve(sk.RW1(), data, "y ~ f(t, replicate=g)", family="poisson")
    assert not found(curve(sk.RW1(), data, "y ~ C(g) + f(t, replicate=g)", family="poisson"), "constraint")
    assert not found(curve(sk.RW1(), data, "y ~ 0 + f(t)", family="poisson"), "constraint")[0].serious


def test_a_cycle_that_the_data_cover_in_part():
    rng, t = np.random.default_rng(0), np.tile(np.arange(1, 27), 4)
    data = pd.DataFrame({"t": t, "y": rng.normal(np.cos(2 * np.pi * t / 52), 0.1)})
    with pytest.warns(sk.SpdekitWarning, match="period of 26 from the span"):
        fit = curve(sk.RW1(cyclic=True), data)
    assert "a period of 26, which is the data's span" in fit.summary()
    assert not found(curve(sk.RW1(cyclic=True, values=range(1, 53)), data), "period")
    assert not found(curve(sk.RW1(cyclic=True), data.assign(y=rng.normal(np.sin(2 * np.pi * t / 26), 0.1))), "period")


def test_an_alternating_series_at_times_that_keep_rho_positive():
    truth = sk.AR1(values=range(200)).sample(seed=0, sigma=1, rho=-0.8)[0]
    data, family = pd.DataFrame({"t": 2 * np.arange(200), "y": truth}), sk.families.Gaussian(sigma=0.1)
    with pytest.warns(sk.SpdekitWarning, match="rho cannot be negative"):
        assert "over a gap of 1. It cannot be negative" in curve(sk.AR1(), data, family=family).summary()
    renumbered = curve(sk.AR1(), data.assign(t=range(200)), family=family)
    assert renumbered.hyper.loc["f.rho", "median"] == pytest.approx(-0.8, abs=0.1)


def two_islands(size):
    line = [sp.eye_array(n, k=1) + sp.eye_array(n, k=-1) for n in (30, size)]
    return sk.Graph(sp.block_diag(line))


def test_a_small_island_with_few_rows():
    rng, area = np.random.default_rng(0), np.tile(np.arange(34), 3)
    data = pd.DataFrame({"t": area, "y": rng.normal(np.sin(area * np.pi / 15) * (area < 30), 0.3)})
    assert not found(curve(sk.Besag(two_islands(4)), data), "constraint")
    with pytest.warns(sk.SpdekitWarning, match="area 30, 31, 32, 33") as caught:
        curve(sk.Besag(two_islands(4)), data.assign(y=data.y + 2 * (area >= 30)))
    assert "replicate" not in str(caught[0].message) and "weights" not in str(caught[0].message)


def test_an_island_that_is_a_little_higher_at_every_time():
    rng, (year, area) = np.random.default_rng(0), np.divmod(np.arange(33 * 15), 33)
    data = pd.DataFrame({"t": area, "year": year, "island": area >= 30, "y": rng.normal(1.2 * (area >= 30), 1)})
    effect = sk.Kronecker(sk.Besag(two_islands(3)), sk.IID())
    with pytest.warns(sk.SpdekitWarning, match="For f at area 30, 31, 32 the"):
        curve(effect, data, "y ~ f(t, year)")
    assert not found(curve(effect, data, "y ~ island + f(t, year)"), "constraint")
