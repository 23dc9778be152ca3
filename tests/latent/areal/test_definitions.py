"""Every areal and lattice model against its definition in dense algebra."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from oracle import assert_gradient, assert_summary, constrained, kriged
from scipy import integrate, stats
from scipy.linalg import block_diag

import spdekit as sk
from spdekit.hyper import HyperSpace
from spdekit.latent.areal.sar import weights_of
from spdekit.latent.definition import definition_of

N = 12
I = np.eye(N)  # noqa: E741
PARTS = [range(7), range(7, 11)]  # and area 11 is alone
W = np.zeros((N, N))
W[[0, 0, 1, 2, 3, 4, 4, 5, 7, 8, 9], [1, 2, 2, 3, 4, 5, 6, 6, 8, 9, 10]] = np.linspace(0.5, 2, 11)
W += W.T
R = np.diag(W.sum(axis=1)) - W
DEGREE = np.maximum(W.sum(axis=1), I[11])
ONE_WAY = 0.7 * np.roll(I, 1, axis=1) + 0.3 * np.roll(I, 4, axis=1)
GRAPH = sk.Graph(W)


def unit(covariance):
    return covariance / stats.gmean(np.diag(covariance))


def besag(scale=True):
    blocks = [np.linalg.pinv(R[np.ix_(part, part)], hermitian=True, rtol=1e-12) for part in PARTS]
    return block_diag(*(map(unit, blocks) if scale else blocks), 1.0)


def sar(weights, rho):
    return np.linalg.inv((I - rho * weights).T @ (I - rho * weights))


def roughness(down, across):
    D = np.kron(np.diff(np.eye(3), down, axis=0), np.diff(np.eye(4), across, axis=0))
    return D.T @ D


def matern():
    waves = 2 - 2 * np.cos(2 * np.pi * np.arange(400) / 400)
    endless = np.mean((2 + np.add.outer(waves, waves)) ** -2.0)
    return np.linalg.matrix_power(2 * I + roughness(1, 0) + roughness(0, 1), -2) / endless


PLATE = roughness(2, 0) + 2 * roughness(1, 1) + roughness(0, 2)
PLANES = np.vstack([np.ones(N), *np.indices((3, 4)).reshape(2, N)])
LEVEL = {"constraints": (PLANES[1:], 0)}
SPLINE = unit(np.linalg.pinv(PLATE, hermitian=True, rtol=1e-12))
S = {"sigma": 1}
# The class, its arguments, values of its hyperparameters at unit scale, and the covariance of the areas at those.
CASES = {
    "besag": (sk.Besag, GRAPH, {}, S, besag()),
    "unscaled": (sk.Besag, GRAPH, {"scale": False}, S, besag(False)),
    "bym": (sk.BYM, GRAPH, {}, {"sigma_iid": 0.5, "sigma_spatial": 1}, besag() + I / 4),
    "bym2": (sk.BYM2, GRAPH, {}, S | {"phi": 0.7}, 0.7 * besag() + 0.3 * I),
    "leroux": (sk.Leroux, GRAPH, {}, S | {"phi": 0.8}, np.linalg.inv(0.2 * I + 0.8 * R)),
    "proper": (sk.BesagProper, GRAPH, {}, S | {"d": 0.3}, np.linalg.inv(R + 0.3 * I)),
    "car": (sk.ProperCAR, GRAPH, {}, S | {"gamma": 0.9}, np.linalg.inv(np.diag(DEGREE) - 0.9 * W)),
    "sar": (sk.SAR, GRAPH, {}, S | {"rho": 0.6}, sar(W / DEGREE[:, None], 0.6)),
    "one_way": (sk.SAR, ONE_WAY, {}, S | {"rho": -0.4}, sar(ONE_WAY, -0.4)),
    "generic": (sk.Generic, R + I, {}, S, np.linalg.inv(R + I)),
    "deficient": (sk.Generic, PLATE, {"rank_deficiency": 3} | LEVEL, S, SPLINE),
    "null_space": (sk.Generic, PLATE, {"null_space": PLANES.T} | LEVEL, S, SPLINE),
    "generic1": (sk.Generic1, W, {}, S | {"rho": 0.7}, np.linalg.inv(I - 0.7 * W / np.linalg.eigvalsh(W)[-1])),
    "rw2d": (sk.RW2D, (3, 4), LEVEL, S, SPLINE),
    "matern2d": (sk.Matern2D, (3, 4), {}, S | {"range": 2}, matern()),
}
each = pytest.mark.parametrize("case", CASES)


def observed(size=N, m=30):
    """Area 3 has no data."""
    rng = np.random.default_rng(0)
    cell = rng.choice(np.delete(np.arange(size), 3), m)
    return pd.DataFrame({"cell": cell, "a": cell % N, "t": cell // N, "z": rng.normal(size=m), "k": rng.poisson(3, m)})


def assert_dense(effect, covariance, term="a", tolerance=1e-8, mean=0.0):
    size = len(covariance)
    data, new = observed(size), pd.DataFrame({"a": np.arange(size) % N, "t": np.arange(size) // N})
    family, fixed = sk.families.Gaussian(sigma=0.5), sk.priors.Normal(0, 2)
    fit = sk.Model(f"z ~ u({term})", effects={"u": effect}, family=family, fixed=fixed).fit(data)
    every = np.eye(size)
    mean, sd, evidence = kriged(every[data.cell], mean + np.zeros(size), covariance + 4, data.z.to_numpy(), 0.5, every)
    assert_summary(fit.predict(new), mean, sd, tolerance)
    assert fit.log_marginal_likelihood == pytest.approx(evidence, rel=tolerance)
    return fit


@each
def test_posterior_prediction_and_evidence(case):
    kind, first, options, hyper, covariance = CASES[case]
    doubled = {name: 2 * value if name.startswith("sigma") else value for name, value in hyper.items()}
    effect = pickle.loads(pickle.dumps(copy.deepcopy(kind(first, **options, **doubled))))
    assert_dense(effect, 4 * covariance)
    draws = effect.sample(20_000, seed=1)[:, :N]
    np.testing.assert_allclose(np.cov(draws.T), 4 * covariance, atol=0.2 * covariance.max())


@each
@pytest.mark.parametrize(("response", "family"), [("z", "gaussian"), ("k", "poisson")])
def test_gradient(case, response, family):
    kind, first, options, _, _ = CASES[case]
    assert_gradient(sk.Model(f"{response} ~ u(a)", effects={"u": kind(first, **options)}, family=family), observed())


@each
def test_as_either_factor_of_a_product(case):
    kind, first, options, hyper, covariance = CASES[case]
    ar1, time = sk.AR1(values=range(2), sigma=1, rho=0.6), np.array([[1, 0.6], [0.6, 1]])
    assert_dense(sk.Kronecker(kind(first, **options, **hyper), ar1), np.kron(time, covariance), "a, t")
    options = options | {"constraint": definition_of(kind(first, **options)).intrinsic}
    assert_dense(sk.Kronecker(ar1, kind(first, **options, **hyper)), np.kron(time, covariance), "t, a")
    free = sk.Kronecker(sk.AR1(values=range(2)), kind(first, **options))
    assert_gradient(sk.Model("k ~ u(t, a)", effects={"u": free}, family="poisson"), observed(2 * N))


def test_a_constraint_across_levels():
    A = np.concatenate([I[0], -I[1]])[None]
    ar1 = sk.AR1(values=range(2), rho=0.6)
    full = np.kron([[1, 0.6], [0.6, 1]], besag())
    gain = full @ A.T / (A @ full @ A.T)
    effect = sk.Kronecker(sk.Besag(GRAPH, sigma=1), ar1, constraints=(A, 1))
    assert_dense(effect, full - gain @ A @ full, "a, t", mean=gain[:, 0])


def test_bym_constrains_totals_and_labels_its_parts():
    A = np.arange(N)[None] / N
    mean, covariance = constrained(np.linalg.inv(besag() + I / 4), A, np.ones(1))
    assert_dense(sk.BYM(GRAPH, sigma_iid=0.5, sigma_spatial=1, constraints=(A, 1)), covariance, mean=mean)
    table, data = assert_dense(sk.BYM2(GRAPH, sigma=2, phi=0.75), 3 * besag() + I).effects["u"], observed()
    prior, A = block_diag(3 * besag(), I, 4), np.hstack([I, I, np.ones((N, 1))])[data.a]
    for part, iid in (("total", I), ("spatial", 0 * I)):
        rows = np.hstack([I, iid, np.zeros((N, 1))])
        assert_summary(table.loc[part], *kriged(A, np.zeros(2 * N + 1), prior, data.z.to_numpy(), 0.5, rows)[:2])
        assert table.loc[part].index.equals(GRAPH.labels)


@pytest.mark.parametrize("small", [1e-4, 1e-8, 1e-14])
def test_bym_near_its_limits(small):
    assert_dense(sk.BYM(GRAPH, sigma_iid=small, sigma_spatial=1), besag() + small**2 * I, tolerance=1e-5)
    for phi in (small, 1 - small):
        assert_dense(sk.BYM2(GRAPH, sigma=1, phi=phi), phi * besag() + (1 - phi) * I, tolerance=1e-5)


def test_hundreds_of_islands():
    path = np.diag([1.0, 1], 1) + np.diag([1.0, 1], -1)
    covariance = np.kron(np.eye(200), unit(np.linalg.pinv(np.diag([1, 2, 1]) - path, rtol=1e-12)))
    effect = sk.BYM2(np.kron(np.eye(200), path), sigma=1, phi=0.5)
    assert_dense(effect, (covariance + np.eye(600)) / 2, "a + 12 * t")


def test_the_distance_of_phi_agrees_with_eigenvalues():
    distance, gamma = definition_of(sk.BYM2(GRAPH)).declared[1].distance, np.linalg.eigvalsh(besag())[2:]
    for phi in (1e-4, 0.02, 0.5, 0.97, 1):
        a = phi * (gamma - 1)
        exact = np.sqrt((a - np.log1p(a)).sum())
        assert abs(distance(phi) - distance(0.0)) == pytest.approx(exact, rel=1e-6)
        assert np.exp(distance.log_slope(phi)) == pytest.approx((a**2 / (1 + a)).sum() / (2 * phi * exact), rel=1e-5)


@pytest.mark.parametrize("prob", [0.2, 0.5, 2 / 3, 0.95])
def test_the_prior_of_phi_has_the_stated_tail(prob):
    space = HyperSpace({"u": definition_of(sk.BYM2(GRAPH, sigma=1, phi=sk.priors.PC(below=0.5, prob=prob))).declared})
    theta = np.linspace(-20, 20, 201)
    density = np.exp([space.log_prior(np.array([t]))[0] for t in theta])
    assert integrate.simpson(density, theta) == pytest.approx(1, abs=1e-5)
    assert integrate.simpson(density[:101], theta[:101]) == pytest.approx(prob, abs=1e-5)


def test_car_follows_the_order_of_bugs_vectors():
    graph = sk.Graph.from_bugs([3, 2, 1, 3, 2, 1], [2, 2, 2])
    C, M = np.array([[0, 1, 3], [2, 0, 4], [6, 4, 0]]) / 10, np.array([1, 2, 2])
    given = {"C": [0.3, 0.1, 0.2, 0.4, 0.4, 0.6], "M": M}
    Q = sk.ProperCAR(graph, **given).precision(sigma=1, gamma=0.5)
    np.testing.assert_allclose(Q.toarray(), (np.eye(3) - C / 2) / M[:, None])
    np.testing.assert_allclose(sk.car_bounds(graph, **given), 1 / np.sort(np.linalg.eigvals(C).real)[[0, -1]])
    assert sk.car_bounds(graph) == (pytest.approx(-2), 1)


def test_bounds_of_large_one_way_weights():
    xy = np.random.default_rng(0).uniform(size=(650, 2))
    effect = sk.SAR(np.argsort(np.linalg.norm(xy - xy[:, None], axis=2))[:, 1:5].tolist())
    parts = np.linalg.eigvals(weights_of(effect).W.toarray()).real
    np.testing.assert_allclose(weights_of(effect).bounds, [1 / parts.min(), 1])


def test_a_grid_takes_rows_and_columns():
    assert_dense(sk.Matern2D((3, 4), sigma=1, range=2), matern(), "a // 4, a % 4")
    assert_dense(sk.Matern2D((3, 4), sigma=1, range=2), matern(), "index=a")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sk.Generic(PLATE), "rank_deficiency=3"),
        (lambda: sk.Generic(PLATE, rank_deficiency=2), "deficiency 3"),
        (lambda: sk.Generic(PLATE, rank_deficiency=4), "deficiency 3"),
        (lambda: sk.Generic(PLATE, null_space=I[:, :3]), "Column 0"),
        (lambda: sk.Generic(I + 3 * W), "negative eigenvalue"),
        (lambda: sk.Generic(I + ONE_WAY), "symmetric"),
        (lambda: sk.ProperCAR(GRAPH, C=W), "both C and M"),
        (lambda: sk.ProperCAR(GRAPH, C=W, M=DEGREE), "areas [01], [01]"),
        (lambda: sk.SAR(GRAPH, rho=1), "strictly between"),
        (lambda: sk.BYM2([[], []]), "sk.IID"),
        (lambda: sk.RW2D((2, 9)), "at least 3"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(sk.InputError, match=message):
        build()


@pytest.mark.parametrize("small", [1e-4, 1e-8])
def test_bym_with_a_vanishing_spatial_part(small):
    assert_dense(sk.BYM(GRAPH, sigma_iid=1, sigma_spatial=small), I + small**2 * besag(), tolerance=1e-5)


def test_an_unconstrained_bym_is_the_sum_of_its_parts():
    data, family = observed(), sk.families.Gaussian(sigma=0.5)
    whole = {"u": sk.BYM(GRAPH, sigma_iid=0.5, sigma_spatial=1, constraint=False)}
    parts = {"u": sk.Besag(GRAPH, sigma=1, constraint=False), "v": sk.IID(sigma=0.5)}
    first = sk.Model("z ~ 0 + u(a)", effects=whole, family=family).fit(data)
    second = sk.Model("z ~ 0 + u(a) + v(a)", effects=parts, family=family).fit(data)
    np.testing.assert_allclose(first.predict(), second.predict(), atol=1e-8)
    assert first.log_marginal_likelihood == pytest.approx(second.log_marginal_likelihood, rel=1e-9)


def test_a_product_of_two_intrinsic_models():
    time = unit(np.linalg.pinv(np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]), rtol=1e-12))
    effect = sk.Kronecker(sk.BYM2(GRAPH, sigma=1, phi=0.5), sk.Besag([[1], [0, 2], [1]], constraint=True))
    assert_dense(effect, np.kron(time, besag() + I) / 2, "a, t")
