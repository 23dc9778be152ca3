import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import spdekit as sk
from spdekit.families import Gaussian
from spdekit.latent.definition import definition_of

UNEVEN = np.array([0.0, 0.7, 1.0, 2.5, 3.5, 4.1, 6.0, 7.0])  # the median gap is 1
WALKS = {1: sk.RW1, 2: sk.RW2}


def structure(t, order, period=None):
    """From the finite-element matrices of a piecewise linear curve."""
    n = len(t)
    gaps = np.diff(t if period is None else np.append(t, t[0] + period))
    stiffness, mass = np.zeros((n, n)), np.zeros(n)
    for k, gap in enumerate(gaps):
        pair = [k, (k + 1) % n]
        stiffness[np.ix_(pair, pair)] += np.array([[1, -1], [-1, 1]]) / gap
        mass[pair] += gap / 2
    inner = slice(1, -1) if period is None else slice(None)
    return stiffness if order == 1 else stiffness[inner].T @ (stiffness[inner] / mass[inner, None])


def scale_factor(walk, **options):
    scaled, plain = (walk(scale=scale, **options).precision(sigma=1) for scale in (True, False))
    return scaled[0, 0] / plain[0, 0]


@pytest.mark.parametrize("order", [1, 2])
def test_unit_steps_give_difference_matrices(order):
    D = np.diff(np.eye(7), order, axis=0)
    assert_allclose(WALKS[order](values=range(7), scale=False).precision(sigma=2).toarray(), D.T @ D / 4)
    D = np.linalg.matrix_power(np.roll(np.eye(7), 1, axis=1) - np.eye(7), order)
    assert_allclose(WALKS[order](values=range(7), scale=False, cyclic=True).precision(sigma=1).toarray(), D.T @ D)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("t", [UNEVEN * [1, 1.001, 1, 1, 1, 1, 1, 1], np.arange(3.0)])
def test_scaled_structure_determinant_and_covariance(order, cyclic, t):
    R = structure(t, order, np.ptp(t) + 1 if cyclic else None)
    R *= np.exp(np.log(np.diag(np.linalg.pinv(R, 1e-10))).mean()) / 1.5**2
    model = WALKS[order](values=t, cyclic=cyclic, sigma=1.5)
    assert_allclose(model.precision().toarray(), R, atol=1e-10)
    field, h = definition_of(model).standalone({})
    state = field.evaluate(h, True)
    assert state.logdet == pytest.approx(np.log(np.linalg.eigvalsh(R)[-field.rank :]).sum())
    assert_allclose(state.solve(np.eye(len(t))), np.linalg.pinv(R, 1e-10), atol=1e-10)
    draws = model.sample(40_000, seed=1)
    assert_allclose(draws.sum(axis=1), 0, atol=1e-10)
    assert_allclose(np.cov(draws.T), np.linalg.pinv(R, 1e-10), atol=0.15)


@pytest.mark.parametrize("order", [1, 2])
def test_a_basis_integrates_to_zero(order):
    basis = sk.mesh_1d(UNEVEN, degree=2, boundary="free")
    model, weights = WALKS[order](basis=basis, sigma=1), basis.fem().C1.sum(axis=0)
    Z = null_space(weights[None])
    eigenvalues = np.linalg.eigvalsh(Z.T @ model.precision() @ Z)[order - 1 :]
    field, h = definition_of(model).standalone({})
    assert field.evaluate(h, False).logdet == pytest.approx(np.log(eigenvalues).sum())
    assert_allclose(model.sample(5, seed=0) @ weights, 0, atol=1e-12)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cyclic", [False, True])
def test_over_a_mesh_the_walk_is_proper(order, cyclic):
    model = WALKS[order](values=UNEVEN, cyclic=cyclic)
    own = definition_of(model)
    field, h = own.as_factor(own.support(()), anchored=True), np.ones(1)
    state = field.evaluate(h, False)
    covariance = np.linalg.inv(field.pattern.matrix(state.values).toarray())
    assert covariance[0, 0] == pytest.approx(1)
    assert state.logdet == pytest.approx(-np.linalg.slogdet(covariance)[1])
    assert_allclose(state.solve(np.eye(8)), covariance, rtol=1e-8)
    assert_allclose(field.sample(h, 40_000, np.random.default_rng(0)).var(axis=1), np.diag(covariance), rtol=0.03)


@pytest.mark.parametrize(
    ("walk", "n", "published", "digits"),
    [(sk.RW1, 100, 15.1148, 4), (sk.RW2, 100, 1713.15, 2), (sk.RW1, 3, 0.4093368, 7)],
)
def test_published_generalised_variances(walk, n, published, digits):
    assert round(scale_factor(walk, values=range(n)), digits) == published


@pytest.mark.parametrize("n", [1_000, 5_000])
def test_long_walks_keep_their_digits(n):
    on_circle = np.sum((2 * np.sin(np.pi * np.arange(1, n) / n)) ** -4.0) / n
    assert scale_factor(sk.RW2, values=range(n), cyclic=True) == pytest.approx(on_circle, rel=1e-10)


def test_a_thousand_knots_against_the_covariance():
    t = np.arange(1000.0)
    N = np.linalg.qr(np.column_stack([t**0, t]))[0]
    G = np.maximum(t[:, None] - t[1:-1], 0)
    G -= N @ (N.T @ G)
    factor = np.exp(np.log((G**2).sum(axis=1)).mean())
    assert scale_factor(sk.RW2, values=t) == pytest.approx(factor, rel=1e-10)
    y = np.sin(t / 150) + 0.3 * np.random.default_rng(0).normal(size=1000)
    effects, family = {"f": sk.RW2(sigma=1, constraint=False)}, sk.families.Gaussian(sigma=0.3)
    fit = sk.Model("y ~ 0 + f(t)", effects=effects, family=family).fit(pd.DataFrame({"t": t, "y": y}))
    K = G @ G.T / factor
    smoother = N @ N.T + np.linalg.solve(K + 0.09 * np.eye(1000), K)
    assert_allclose(fit.effects["f"]["mean"], smoother @ y, atol=1e-8)
    assert_allclose(fit.effects["f"]["sd"], 0.3 * np.sqrt(np.diag(smoother)), atol=1e-8)


def smooth(walk, x, **options):
    y = np.sin(np.arange(len(x)) * 6 / len(x)) + 0.2 * np.random.default_rng(0).normal(size=len(x))
    return sk.Model("y ~ f(x)", effects={"f": walk(**options)}).fit(pd.DataFrame({"x": x, "y": y}))


@pytest.mark.parametrize("walk", [sk.RW1, sk.RW2])
@pytest.mark.parametrize("x", [np.arange(40) // 2 * 0.1, np.sort(np.random.default_rng(1).random(40))])
def test_units_and_origin_of_the_covariate_do_not_matter(walk, x):
    new, fit = np.array([-0.3, 0.123, 2.5]), smooth(walk, x)
    for change in (lambda v: 1000 * v, lambda v: v + 1e4):
        other = smooth(walk, change(x))
        assert_allclose(other.hyper, fit.hyper, rtol=1e-5)
        assert other.log_marginal_likelihood == pytest.approx(fit.log_marginal_likelihood, abs=1e-5)
        assert_allclose(other.predict({"x": change(new)}), fit.predict({"x": new}), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("x", "levels"),
    [
        ([2003, 2004, 2007], range(2003, 2008)),
        ([10, 30, 60], range(10, 70, 10)),
        (np.float32([0.1, 0.2, 0.5]), [0.1, 0.2, 0.3, 0.4, 0.5]),
        ([0, 1, np.pi], np.linspace(0, np.pi, 100)),
        ([0, 1, 99_000], range(0, 100_000, 1000)),
    ],
)
def test_default_levels(x, levels):
    assert_allclose(smooth(sk.RW1, np.repeat(x, 4), sigma=1).effects["f"].index, levels, rtol=1e-6)


def test_a_fit_pickles():
    fit, new = smooth(sk.RW2, np.arange(20), sigma=1), {"x": [3.5, 25]}
    assert pickle.loads(pickle.dumps(fit)).predict(new).equals(fit.predict(new))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": [1, 2]}, "at least 3 levels"),
        ({"values": [1, 3, 2]}, "must increase"),
        ({"values": [1, 2, np.inf]}, "finite"),
        ({"values": list("abc")}, "all numbers or all dates"),
        ({"values": [0, 1, 1 + 1e-7, 2, 3]}, "too close"),
        ({"scale": 2.0}, "scale is True or False"),
        ({"cyclic": 12}, "cyclic is True or False"),
        ({"cyclic": True, "basis": sk.mesh_1d(range(5))}, "wraps round"),
        ({"values": range(5), "basis": sk.mesh_1d(range(5))}, "not both"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sk.InputError, match=message):
        sk.RW2(**options)


def test_data_beyond_the_given_values_are_refused():
    with pytest.raises(sk.InputError, match="outside the domain"):
        smooth(sk.RW1, np.arange(10), values=range(8))


@pytest.mark.parametrize(("knots", "noise", "copies"), [(3000, 0.1, 1), (4900, 1, 1), (2500, 0.01, 2)])
def test_a_smooth_walk_on_thousands_of_knots_finds_a_straight_line(knots, noise, copies):
    """Its precision is then some 10¹³ times the data's, and the line is far larger than the noise."""
    rng, (g, t) = np.random.default_rng(knots), np.divmod(np.arange(knots * copies), knots)
    data = pd.DataFrame({"t": t, "g": g, "y": 3 * t / knots + rng.normal(0, noise, len(t))})
    formula = "y ~ w(t)" if copies == 1 else "y ~ C(g) + w(t, replicate=g)"
    few = sk.RW2(values=np.linspace(0, knots - 1, 100))  # which hold so smooth a curve as well, and lose no digits
    fit, coarse = (sk.Model(formula, effects={"w": walk}).fit(data) for walk in (sk.RW2(), few))
    found, expected = fit.predict(), coarse.predict()
    assert_allclose(found["mean"] / expected["sd"], expected["mean"] / expected["sd"], atol=0.05)
    assert_allclose(found["sd"], expected["sd"], rtol=0.04)
    assert [finding.kind for finding in fit.check()] == ["variance"]


def test_a_steep_line_is_only_added_to_a_smooth_walk():
    t, model = np.arange(3000), sk.Model("y ~ w(t)", effects={"w": sk.RW2(sigma=0.003)}, family=Gaussian(sigma=1))
    y = np.random.default_rng(0).normal(size=len(t))
    level, steep = (model.fit({"t": t, "y": y + slope * (t - t.mean())}) for slope in (0, 0.1))
    assert_allclose(steep.effects["w"]["mean"] - 0.1 * (t - t.mean()), level.effects["w"]["mean"], atol=1e-3)
