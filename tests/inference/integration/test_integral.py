"""The integral over θ against brute-force quadrature of a dense likelihood."""

from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from oracle import projector, specification_of, square, survey
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr

import spdekit as sk
from spdekit.inference.evaluator import Evaluator
from spdekit.inference.integration.designs import factorial, lattice
from spdekit.inference.integration.shares import Share
from spdekit.inference.optimiser import find_peaks, first_point, spread
from spdekit.inference.system import System
from spdekit.priors import PC, Normal

RATE = -np.log(0.05)


def quadrature(y, kernels, log_sds, new_kernels):
    """For y ~ N(0, 100 + s₁² K + s₀² I) under PC priors: log p on the grid of (K, s₁, s₀), and one prediction."""
    field, noise = np.exp(2 * log_sds[0])[:, None, None], np.exp(2 * log_sds[1])[None, :, None]
    prior = np.add.outer(*(np.log(RATE) + t - RATE * np.exp(t) for t in log_sds))
    results = []
    for K, (cross, own) in zip(kernels, new_kernels, strict=True):
        values, U = np.linalg.eigh(K)
        d = 1 / (field * values + noise)
        one, data, k = U.sum(axis=0), U.T @ y, field * (U.T @ cross) + 100 * U.sum(axis=0)
        gain = 1 / (0.01 + d @ one**2)

        def form(a, b, d=d, one=one, gain=gain):
            return (d * a * b).sum(axis=-1) - gain * (d * a * one).sum(axis=-1) * (d * b * one).sum(axis=-1)

        log_p = (np.log(d / (2 * np.pi)).sum(axis=-1) + np.log(gain / 100) - form(data, data)) / 2
        results.append([log_p + prior, form(k, data), np.maximum(100 + field[..., 0] * own - form(k, k), 1e-12)])
    return np.moveaxis(np.array(results), 1, 0)


def assert_agrees(fit, new, names, axes, log_p, mean, variance, within):
    weights = np.exp(log_p - logsumexp(log_p))
    cell = np.prod([axis[1] - axis[0] for axis in axes])
    assert fit.log_marginal_likelihood == pytest.approx(logsumexp(log_p) + np.log(cell), abs=0.04)
    for k, (name, axis) in enumerate(zip(names, axes, strict=True)):
        cdf = np.cumsum(np.moveaxis(weights, k, 0).reshape(len(axis), -1).sum(axis=1))
        expected = np.interp([0.025, 0.5, 0.975], cdf, axis + (axis[1] - axis[0]) / 2)
        ours = np.log(fit.hyper.loc[name, ["lower", "median", "upper"]].to_numpy(float))
        np.testing.assert_allclose(ours, expected, atol=within * np.ptp(expected) / 3.92)
    centre = (weights * mean).sum()
    sd = np.sqrt((weights * (variance + (mean - centre) ** 2)).sum())
    upper = brentq(lambda x: (weights * ndtr((x - mean) / np.sqrt(variance))).sum() - 0.975, centre, centre + 5 * sd)
    ours = fit.predict(new).iloc[0]
    np.testing.assert_allclose(ours[["mean", "sd", "upper"]].to_numpy(float), [centre, sd, upper], atol=0.03 * sd)


def noise():
    return sk.families.Gaussian(sigma=PC(above=1, prob=0.05))


@pytest.mark.parametrize(("method", "within"), [("grid", 0.08), ("auto", 0.25), ("ccd", 0.25)])
def test_range_sigma_and_noise(method, within):
    mesh, data, new = square(), survey(100), survey(1, seed=5)
    field = sk.Matern(mesh, range=PC(below=0.3, prob=0.5), sigma=PC(above=1, prob=0.05))
    model = sk.Model("z ~ f(x, y)", effects={"f": field}, family=noise(), fixed=Normal(0, 10))
    axes = [np.linspace(-2.5, 3, 90), np.linspace(-2, 1.8, 70), np.linspace(-1.2, 0, 50)]
    A, a = projector(mesh, data), projector(mesh, new)[0]
    covariances = [np.linalg.inv(field.precision(range=r, sigma=1).toarray()) for r in np.exp(axes[0])]
    log_p, mean, variance = quadrature(
        data.z.to_numpy(), [A @ S @ A.T for S in covariances], axes[1:], [(A @ S @ a, a @ S @ a) for S in covariances]
    )
    rate = 0.3 * np.log(2)
    log_p += (np.log(rate) - axes[0] - rate * np.exp(-axes[0]))[:, None, None]
    fit = model.fit(data, integrate=method)
    assert_agrees(fit, new, ["f.range", "f.sigma", "obs.sigma"], axes, log_p, mean, variance, within)


@pytest.mark.parametrize(("groups", "size", "effect"), [(12, 4, 0.0), (12, 4, 0.7), (80, 1, 0.5)])
def test_long_tails_and_curved_ridges(groups, size, effect):
    """A variance that may be zero has an exponential tail. With one row a group, only the sum of two is identified."""
    rng = np.random.default_rng(2)
    g = np.repeat(np.arange(groups), size)
    data = pd.DataFrame({"g": g, "z": effect * rng.normal(size=groups)[g] + 0.4 * rng.normal(size=len(g))})
    model = sk.Model(
        "z ~ u(g)", effects={"u": sk.IID(sigma=PC(above=1, prob=0.05))}, family=noise(), fixed=Normal(0, 10)
    )
    axes, K = [np.linspace(-11, 1, 400)] * 2, 1.0 * (g[:, None] == g)
    log_p, mean, variance = (part[0] for part in quadrature(data.z.to_numpy(), [K], axes, [(K[0], 1)]))
    assert_agrees(model.fit(data), data[:1], ["u.sigma", "obs.sigma"], axes, log_p, mean, variance, 0.1)


@pytest.mark.parametrize("d", [2, 4, 5, 7, 11])
def test_the_factorial_has_resolution_five(d):
    design = factorial(d)
    assert all(design[:, chosen].prod(axis=1).sum() == 0 for k in (1, 2, 3, 4) for chosen in combinations(range(d), k))
    assert len(design) == {2: 4, 4: 16, 5: 16, 7: 64, 11: 128}[d]


def test_the_mode_alone_is_announced():
    fit = sk.Model("z ~ f(x, y)", effects={"f": sk.Matern(square())}).fit(survey(), integrate="eb")
    assert "held at their mode" in fit.summary()
    at_mode = fit.hyper["median"]
    field, family = (
        sk.Matern(square(), range=at_mode.iloc[1], sigma=at_mode.iloc[2]),
        sk.families.Gaussian(sigma=at_mode.iloc[0]),
    )
    pd.testing.assert_frame_equal(
        fit.predict(), sk.Model("z ~ f(x, y)", effects={"f": field}, family=family).fit(survey()).predict()
    )


def test_threads_and_executors_change_nothing(capsys):
    model = sk.Model("z ~ c + f(x, y)", effects={"f": sk.Matern(square(30))})
    serial = model.fit(survey(200), threads=1)
    with ThreadPoolExecutor(2) as pool:
        others = [model.fit(survey(200), threads=2, progress=True), model.fit(survey(200), executor=pool)]
    assert "steps" in capsys.readouterr().err
    for other in others:
        pd.testing.assert_frame_equal(other.hyper, serial.hyper, rtol=1e-7)
        pd.testing.assert_frame_equal(other.predict(), serial.predict(), rtol=1e-7)


def test_a_grid_that_is_far_too_narrow_is_not_called_complete():
    evaluator = Evaluator(System(specification_of(sk.Model("z ~ c"), survey(30)).problem))
    peaks = find_peaks(evaluator, first_point(evaluator))
    share, root = Share(evaluator, peaks, peaks[0]), spread(peaks[0].curvature)
    assert lattice(share, peaks[0].point, root, 0.9, 5.5, 200).complete
    assert not lattice(share, peaks[0].point, root / 1e6, 0.9, 5.5, 200).complete
