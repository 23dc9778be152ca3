"""Spatial regressions against dense algebra, quadrature and spatialreg's published estimates."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from oracle import assert_problem_gradient
from scipy import stats
from scipy.special import logsumexp, ndtr, ndtri, softmax
from support import shared

import spdekit as sk
from spdekit.priors import Flat, Normal
from spdekit.results.fit import posterior_of

KINDS = ["error", "lag", "durbin"]


def lattice(k):
    path = sp.diags_array([np.ones(k - 1)] * 2, offsets=[-1, 1])
    adjacency = sp.kronsum(path, path).toarray()
    return adjacency / adjacency.sum(axis=1, keepdims=True)


def simulated(W, seed=0):
    rng, n = np.random.default_rng(seed), len(W)
    c, o = rng.normal(size=n), 0.3 * rng.normal(size=n)
    y = np.linalg.solve(np.eye(n) - 0.5 * W, 1 + c + rng.normal(size=n))
    return pd.DataFrame({"y": y, "c": c, "o": o, "b": y + rng.normal(size=n) > 2})


W, N = lattice(6), 36
DATA = simulated(W)
LOPSIDED = W * np.random.default_rng(1).uniform(0, 1.5, (N, N))


def dense(kind, W, rho, data):
    """B⁻¹, and the matrix and the offset for which E[x | β] = Aβ + offset."""
    inverse, X = np.linalg.inv(np.eye(len(W)) - rho * W), np.column_stack([np.ones(len(W)), data["c"]])
    X = np.column_stack([X, W @ data["c"]]) if kind == "durbin" else X
    spread = np.eye(len(W)) if kind == "error" else inverse
    return inverse, spread @ X, spread @ data["o"].to_numpy()


def conditional(kind, W, rho, sigma, data):
    """Under β ~ N(0.5, 2² I): log p(y), the mean and covariance of β, and the mean and sd of every y."""
    (inverse, A, offset), seen = dense(kind, W, rho, data), data["y"].notna().to_numpy()
    V, mean = sigma**2 * inverse @ inverse.T + 4 * A @ A.T, offset + 0.5 * A.sum(axis=1)
    own, residual = V[np.ix_(seen, seen)], (data["y"].to_numpy() - mean)[seen]
    P = np.linalg.inv(own)
    evidence = -(np.linalg.slogdet(2 * np.pi * own)[1] + residual @ P @ residual) / 2
    beta = 0.5 + 4 * A[seen].T @ P @ residual, 4 * np.eye(A.shape[1]) - 16 * A[seen].T @ P @ A[seen]
    variance = np.diag(V - V[:, seen] @ P @ V[seen])
    return evidence, beta, (mean + V[:, seen] @ P @ residual, np.sqrt(np.abs(variance)))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weights", [W, LOPSIDED], ids=["standardised", "lopsided"])
def test_given_rho_and_sigma_it_is_dense_algebra(kind, weights):
    data = DATA.assign(y=DATA["y"].mask(DATA.index % 7 == 0))
    fit = sk.spatial_regression("y ~ c + offset(o)", data, weights, kind=kind, rho=0.4, sigma=0.8, fixed=Normal(0.5, 2))
    evidence, (beta, covariance), (mean, sd) = conditional(kind, weights, 0.4, 0.8, data)
    assert fit.log_marginal_likelihood == pytest.approx(evidence, abs=1e-6)
    np.testing.assert_allclose(fit.fixed[["mean", "sd"]].T, [beta, np.sqrt(np.diag(covariance))], rtol=1e-6)
    np.testing.assert_allclose(fit.predict()[["mean", "sd"]].T, [mean, sd], atol=5e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_joint_posterior_and_the_impacts_match_quadrature(kind):
    rho, sigma = stats.uniform(-0.9, 1.8), stats.expon()
    fit = sk.spatial_regression(
        "y ~ c + offset(o)", DATA, LOPSIDED, kind=kind, rho=rho, sigma=sigma, fixed=Normal(0.5, 2)
    )
    logs, means, sds = [], [], []
    for r in np.arange(-0.88, 0.9, 0.04):
        inverse = np.eye(N) if kind == "error" else dense(kind, LOPSIDED, r, DATA)[0]
        S = [0 * inverse, inverse, inverse @ LOPSIDED][: 2 + (kind == "durbin")]
        direct, total = np.array([[np.trace(s) / N, s.sum() / N] for s in S]).T
        rows = np.vstack([np.eye(len(S)), direct, total - direct, total])
        for s in np.arange(0.5, 2.2, 0.1):
            evidence, (beta, covariance), _ = conditional(kind, LOPSIDED, r, s, DATA)
            logs.append(evidence + np.log(0.04 / 1.8 * 0.1) - s)
            means.append([r, s, *rows @ beta])
            sds.append([0, 0, *np.sqrt(np.diag(rows @ covariance @ rows.T))])
    weights, means, sds = softmax(logs), np.array(means), np.array(sds)
    mean = weights @ means
    sd = np.sqrt(weights @ ((means - mean) ** 2 + sds**2))
    found = pd.concat([fit.hyper, fit.fixed, fit.impacts()])
    assert fit.log_marginal_likelihood == pytest.approx(logsumexp(logs), abs=0.02)
    assert (np.abs(found["mean"] - mean) <= 0.02 * sd).all()
    np.testing.assert_allclose(found["sd"], sd, rtol=0.02, atol=1e-12)
    varying = sds[0] > 0
    below = weights @ ndtr((found["upper"].to_numpy() - means)[:, varying] / sds[:, varying])
    np.testing.assert_allclose(below, 0.975, atol=0.003)


@pytest.mark.parametrize("kind", ["error", "durbin"])
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("b", "probit")])
def test_gradients_are_exact(kind, response, family):
    formula = f"{response} ~ c + offset(o)"
    fit = sk.spatial_regression(
        formula, DATA, LOPSIDED, kind=kind, family=family, sigma=stats.gamma(20, scale=0.05)
    )._fit
    assert_problem_gradient(posterior_of(fit).problem, 1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fixed", [None, Flat()], ids=["default", "flat"])
def test_units_origins_and_row_order_do_not_matter(kind, fixed):
    fit = sk.spatial_regression("y ~ c", DATA, W, kind=kind, fixed=fixed)
    moved = DATA.assign(y=1e-3 * DATA["y"] + 1e4, c=1e3 * DATA["c"] + 1e6, code=range(N)).sample(frac=1, random_state=0)
    other = sk.spatial_regression("y ~ c", moved, W, kind=kind, area="code", fixed=fixed)
    np.testing.assert_allclose(other.hyper, fit.hyper.to_numpy() * [[1], [1e-3]], rtol=1e-3)
    np.testing.assert_allclose(other.impacts() * 1e6, fit.impacts(), atol=2e-3)
    np.testing.assert_allclose(other.predict()["mean"], moved["y"], rtol=0, atol=1e-9)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(other)).fixed, other.fixed)
    assert other.marginal("c").mean() == pytest.approx(other.fixed.loc["c", "mean"], rel=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_probit_impacts_are_derivatives_of_the_probability(kind):
    beta = np.array([-0.5, 0.8, 0.4])[: 2 + (kind == "durbin")]
    fit = sk.spatial_regression(
        "b ~ c + offset(o)", DATA, LOPSIDED, kind=kind, family="probit", rho=0.5, fixed=Normal(beta, 1e-4)
    )

    def chances(c):
        inverse, A, offset = dense(kind, LOPSIDED, 0.5, DATA.assign(c=c))
        return ndtr((A @ beta + offset) / np.sqrt(1 + (inverse**2).sum(axis=1)))

    S = np.column_stack([(chances(DATA["c"] + step) - chances(DATA["c"] - step)) / 2e-5 for step in 1e-5 * np.eye(N)])
    np.testing.assert_allclose(
        fit.impacts()["mean"], np.array([S.trace(), S.sum() - S.trace(), S.sum()]) / N, atol=1e-6
    )


def test_a_probit_error_model_is_a_binomial_model_with_a_sar_effect():
    fit = sk.spatial_regression("b ~ c", DATA, W, family="probit", fixed=Normal(0, 2))
    model = sk.Model(
        "b ~ c + u(area)",
        effects={"u": sk.SAR(W, sigma=1)},
        family=sk.families.Binomial(link="probit"),
        fixed=Normal(0, 2),
    )
    direct = model.fit(DATA.assign(area=range(N)))
    assert fit.log_marginal_likelihood == pytest.approx(direct.log_marginal_likelihood, abs=0.01)
    np.testing.assert_allclose(fit.fixed, direct.fixed, atol=0.02)
    np.testing.assert_allclose(fit.predict(), direct.predict(), atol=0.005)
    assert "Fixed at sigma = 1" in fit.summary()


def test_no_fixed_terms():
    fit = sk.spatial_regression("y ~ 0 + offset(o)", DATA, W, rho=0.3, sigma=2)
    B = np.eye(N) - 0.3 * W
    exact = stats.multivariate_normal(DATA["o"], 4 * np.linalg.inv(B.T @ B)).logpdf(DATA["y"])
    assert fit.log_marginal_likelihood == pytest.approx(exact, abs=1e-6)
    assert fit.fixed.empty
    with pytest.raises(sk.InputError, match="no covariate"):
        fit.impacts()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA[1:], {}, "35 rows"),
        (DATA.assign(k=range(1, N + 1)), {"area": "k"}, "has 36"),
        (DATA.assign(k=[0, *range(N - 1)]), {"area": "k"}, "repeats the area 0"),
        (DATA.assign(k=range(N))[1:], {"area": "k"}, "no row for the area 0"),
        (DATA.mask(DATA.index.to_series() == 3, axis=0), {}, "'c' is missing"),
        (DATA.assign(y=2 * DATA["c"]), {}, "fitted exactly"),
        (DATA, {"kind": "sac"}, "kind must be"),
        (DATA, {"family": "probit"}, "0 or 1"),
        (DATA, {"rho": 1.5}, "rho must lie"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(sk.InputError, match=message):
        sk.spatial_regression("y ~ c", data, W, **options)


@pytest.mark.parametrize(
    ("kind", "rho", "se"), [("error", 0.735, 0.035), ("lag", 0.495, 0.031), ("durbin", 0.61, 0.043)]
)
def test_boston_agrees_with_maximum_likelihood(kind, rho, se):
    """spatialreg 1.2-6. Integrating β out, where it maximises, moves rho by a fraction of a standard error."""
    data, graph = pd.read_csv(shared("data/boston.csv")), sk.read_graph(shared("data/boston.graph"))
    formula = (
        "log(CMEDV) ~ CRIM + ZN + INDUS + CHAS + I(NOX**2) + I(RM**2) + AGE + log(DIS) + log(RAD) + TAX + PTRATIO"
        " + B + log(LSTAT)"
    )
    fit = sk.spatial_regression(formula, data, graph, kind=kind, area="area")
    assert fit.hyper.loc["rho", "mean"] == pytest.approx(rho, abs=se / 2)
    assert fit.hyper.loc["rho", "sd"] == pytest.approx(se, rel=0.1)
    if kind == "lag":
        np.testing.assert_allclose(fit.impacts().xs("log(LSTAT)", level=1)["mean"], [-0.254, -0.22, -0.474], atol=0.003)


def gibbs(y, X, W, draws):
    """Draws of (rho, β) in the probit lag model, by data augmentation. β ~ N(0, 3² I), and rho is on a fine grid."""
    rng, sign, identity = np.random.default_rng(0), 2.0 * y - 1, np.eye(len(y))
    grid, V = np.linspace(-0.995, 0.995, 200), np.linalg.inv(X.T @ X + np.eye(2) / 9)
    logdets = np.log(1 - np.outer(grid, np.linalg.eigvals(W).real)).sum(axis=1)
    covariances = [np.linalg.inv(identity + (identity - r * W).T @ (identity - r * W)) for r in grid]
    x, beta, k, kept = np.zeros(len(y)), np.zeros(2), 100, []
    for _ in range(draws):
        z = x - sign * ndtri(rng.uniform(size=len(y)) * ndtr(sign * x))
        pushed = X @ beta + rng.normal(size=len(y))
        x = covariances[k] @ (z + rng.normal(size=len(y)) + pushed - grid[k] * (pushed @ W))
        lag = W @ x
        beta = V @ X.T @ (x - grid[k] * lag) + np.linalg.cholesky(V) @ rng.normal(size=2)
        k = np.argmax(logdets + grid * ((x - X @ beta) @ lag) - grid**2 * (lag @ lag) / 2 + rng.gumbel(size=200))
        kept.append([grid[k], *beta])
    return np.array(kept[500:])


def test_a_probit_lag_model_is_near_a_gibbs_sampler():
    weights = lattice(12)
    data = simulated(weights)
    fit = sk.spatial_regression("b ~ c", data, weights, kind="lag", family="probit", fixed=Normal(0, 3))
    draws = gibbs(data["b"].to_numpy(), np.column_stack([np.ones(144), data["c"]]), weights, 12_000)
    found = pd.concat([fit.hyper, fit.fixed])
    assert (np.abs(found["mean"] - draws.mean(axis=0)) < 0.5 * draws.std(axis=0)).all()
    np.testing.assert_allclose(found["sd"], draws.std(axis=0), rtol=0.2)


@pytest.mark.parametrize("rho", [-0.95, 0.7, 0.99])
def test_strong_dependence_with_little_noise_is_found(rho):
    noise = 0.05 * np.random.default_rng(5).normal(size=N)
    data = DATA.assign(y=np.linalg.solve(np.eye(N) - rho * W, DATA["c"] + noise))
    found = sk.spatial_regression("y ~ c", data, W, kind="lag").hyper
    assert (np.abs(found["mean"] - [rho, 0.05]) < 3 * found["sd"]).all()


def test_a_sigma_near_the_stand_in_noise_warns():
    with pytest.warns(sk.SpdekitWarning, match="no longer negligible"):
        sk.spatial_regression("y ~ c", DATA, W, rho=0.3, sigma=1e-4)
