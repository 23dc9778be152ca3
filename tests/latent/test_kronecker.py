"""Fits over time and groups against dense kriging, written from the covariance functions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from oracle import specification_of
from scipy import stats

import spdekit as sk
from spdekit.inference.evaluator import evaluate
from spdekit.inference.system import System

NOISE, YEARS = 0.4, np.arange(2003.0, 2008)
MESH = sk.mesh_lattice(np.linspace(0, 1, 3), np.linspace(0, 1, 3), offset=0)
LINE = sk.mesh_1d(np.arange(2000, 2011, 2))
SPLINES = sk.mesh_1d([2000, 2003, 2006, 2010], degree=2, boundary="free")


def table(years, seed):
    rng, n = np.random.default_rng(seed), len(years)
    columns = {"x": rng.random(n), "y": rng.random(n), "site": np.arange(n) % 4, "run": rng.integers(2, size=n)}
    return pd.DataFrame({**columns, "t": years, "z": rng.normal(size=n), "count": rng.poisson(3, n)})


DATA, NEW = table(np.tile([2003, 2004, 2007], 12), 0), table([2004, 2005, 2008, 2001, 2010, 2007], 1)
BOTH = pd.concat([DATA, NEW], ignore_index=True)
T = BOTH["t"].to_numpy(float)
LAG = abs(T[:, None] - T)


def same(column):
    return 1.0 * np.equal.outer(*[BOTH[column].to_numpy()] * 2)


def on_mesh(model, loc):
    A = sk.make_A(model.mesh, loc).toarray()
    return A @ np.linalg.inv(model.precision().toarray()) @ A.T


def walk(order, t=T):
    """The covariance of a scaled walk on YEARS that starts at zero, with zero slope, and runs both ways."""

    def loadings(s):
        ahead, behind = s[:, None] - np.arange(2002 + order, 2020), np.arange(1990, 2004) - s[:, None]
        if order == 1:
            return np.hstack([ahead, behind]).clip(0, 1)
        return np.hstack([ahead, behind]).clip(0)

    G, N = loadings(YEARS), np.vander(YEARS - 2003, order)
    factor = np.exp(np.log(((G - N @ np.linalg.pinv(N) @ G) ** 2).sum(axis=1)).mean())
    return loadings(t) @ loadings(t).T / factor


def flat(order):
    """The unpenalised curves, orthonormal over the fitted levels; the constant comes first."""
    return np.column_stack([T**0 / np.sqrt(5), (T - 2005) / np.sqrt(10)])[:, :order]


def on_circle(order):
    D = np.linalg.matrix_power(np.roll(np.eye(5), 1, axis=1) - np.eye(5), order)
    covariance, at = np.linalg.pinv(D.T @ D), (T.astype(int) - 2003) % 5
    return covariance[np.ix_(at, at)] / covariance[0, 0]


def on_splines(covariance):
    A = sk.make_A(SPLINES, T).toarray()
    return A @ covariance(np.arange(SPLINES.n)) @ A.T


def kriged(K, F=None):
    """Mean and sd at NEW, and log p(z), with the covariance K and flat coefficients for the columns of F."""
    n, z = len(DATA), DATA["z"].to_numpy()
    F = np.empty((len(K), 0)) if F is None else F
    V = K[:n, :n] + NOISE**2 * np.eye(n)
    system = np.block([[V, F[:n]], [F[:n].T, np.zeros((F.shape[1],) * 2)]])
    cross = np.vstack([K[:n, n:], F[n:].T])
    weights = np.linalg.solve(system, cross)
    quadratic = z @ np.linalg.inv(system)[:n, :n] @ z
    evidence = -(np.linalg.slogdet(system)[1] + quadratic + (n - F.shape[1]) * np.log(2 * np.pi)) / 2
    return z @ weights[:n], np.sqrt(np.diag(K)[n:] - (weights * cross).sum(axis=0)), evidence


def fitted(term, effect, data=DATA):
    return sk.Model(f"z ~ 0 + {term}", effects={"f": effect}, family=sk.families.Gaussian(sigma=NOISE)).fit(data)


def check(fit, K, F=None):
    mean, sd, evidence = kriged(K, F)
    assert fit.log_marginal_likelihood == pytest.approx(evidence, abs=1e-8)
    for rows in (slice(None), slice(1), slice(3)):
        assert_allclose(fit.predict(NEW[rows])[["mean", "sd"]], np.column_stack([mean, sd])[rows], atol=1e-8, rtol=0)


WRAPPED = LAG % 5
# The class, its options, its covariance at unit scale, and its flat directions.
MODELS = {
    "ar1": (sk.AR1, {"rho": 0.7}, 0.7**LAG, None),
    "negative ar1": (sk.AR1, {"rho": -0.6}, (-0.6) ** LAG, None),
    "cyclic ar1": (sk.AR1, {"rho": 0.7, "cyclic": True}, (0.7**WRAPPED + 0.7 ** (5 - WRAPPED)) / (1 + 0.7**5), None),
    "ar1 splines": (sk.AR1, {"rho": 0.7, "basis": SPLINES}, on_splines(lambda k: 0.7 ** abs(k[:, None] - k)), None),
    "iid": (sk.IID, {}, same("t"), None),
    "exchangeable": (sk.Exchangeable, {"rho": 0.3}, 0.3 + 0.7 * same("t"), None),
    "negative exchangeable": (sk.Exchangeable, {"rho": -0.1, "values": np.unique(T)}, 1.1 * same("t") - 0.1, None),
    "matern": (sk.Matern, {"mesh": LINE, "range": 4}, on_mesh(sk.Matern(LINE, range=4, sigma=1), T), None),
    "rw1": (sk.RW1, {"constraint": False}, walk(1), flat(1)),
    "rw2": (sk.RW2, {"constraint": False}, walk(2), flat(2)),
    "cyclic rw1": (sk.RW1, {"constraint": False, "cyclic": True}, on_circle(1), flat(1)),
    "cyclic rw2": (sk.RW2, {"constraint": False, "cyclic": True}, on_circle(2), flat(1)),
}
SPACE = sk.Matern(MESH, range=0.8, sigma=1.3)
IN_SPACE = on_mesh(SPACE, BOTH[["x", "y"]])


def from_first_level(K):
    """Start a walk from a level of unit variance. The first row of the data is at the first time."""
    return 1 + K - K[:1] - K[:, :1] + K[0, 0]


@pytest.mark.parametrize("name", MODELS)
def test_alone(name):
    kind, options, K, F = MODELS[name]
    check(fitted("f(t)", kind(sigma=1.3, **options)), 1.3**2 * K, F)


@pytest.mark.parametrize("name", MODELS)
def test_over_a_matern(name):
    kind, options, K, F = MODELS[name]
    if F is not None:
        K = from_first_level(K) + (name == "rw2") * np.outer(T - 2003, T - 2003) / 4**2
    check(fitted("f(x, y, t)", sk.Kronecker(SPACE, kind(**options))), IN_SPACE * K)


@pytest.mark.parametrize("name", MODELS)
def test_over_independent_sites(name):
    kind, options, K, F = MODELS[name]
    if F is not None:
        F = np.hstack([F * (BOTH[["site"]].to_numpy() == site) for site in range(4)])
    check(fitted("f(site, t)", sk.Kronecker(sk.IID(sigma=1.3), kind(**options))), 1.3**2 * same("site") * K, F)


def centred(order):
    """The covariance of a walk less its mean over the fitted levels."""
    K, n = walk(order, np.append(T, YEARS)), len(T)
    centring = np.hstack([np.eye(n), np.full((n, 5), -1 / 5)])
    return centring @ K @ centring.T


@pytest.mark.parametrize(("kind", "order"), [(sk.RW1, 1), (sk.RW2, 2)])
def test_a_walk_sums_to_zero_over_the_fitted_levels(kind, order):
    check(fitted("f(t)", kind(sigma=1.3)), 1.3**2 * centred(order), flat(order)[:, 1:])


def test_constraints_on_either_factor():
    check(fitted("f(x, y, t)", sk.Kronecker(SPACE, sk.RW1(constraint=True))), IN_SPACE * centred(1))
    check(fitted("f(t, site)", sk.Kronecker(sk.RW1(sigma=1), sk.IID())), same("site") * centred(1))
    both = sk.Kronecker(sk.IID(sigma=1, constraint=True), sk.RW1(constraint=True))
    check(fitted("f(site, t)", both), (same("site") - 1 / 4) * centred(1))


def test_a_constrained_ar1_keeps_its_constraint_to_the_fitted_times():
    with_sum = (0.7 ** abs(T[:, None] - [2003, 2004, 2007])).sum(axis=1)
    K = 0.7**LAG - np.outer(with_sum, with_sum) / with_sum[:3].sum()
    check(fitted("f(t)", sk.AR1(sigma=1, rho=0.7, constraint=True)), K)
    check(fitted("f(t)", sk.AR1(sigma=1, rho=0.7, constraints=(np.ones(3), 0))), K)


def test_a_walk_on_splines():
    K = on_splines(lambda k: 1 + np.minimum.outer(k, k))
    check(fitted("f(x, y, t)", sk.Kronecker(SPACE, sk.RW1(basis=SPLINES, scale=False))), IN_SPACE * K)


def test_a_walk_interpolates_between_its_knots():
    fit = fitted("f(t)", sk.RW1(sigma=1, constraint=False, values=[2003, 2005, 2007], scale=False))
    knots = np.arange(2001, 2013, 2)
    A = np.column_stack([np.interp(T, knots, column) for column in np.eye(6)])
    check(fit, A @ np.minimum.outer(knots - 2001, knots - 2001) @ A.T, np.ones((len(T), 1)) / np.sqrt(3))


def test_replicates_of_a_product():
    fit = fitted("f(x, y, t, replicate=run)", sk.Kronecker(SPACE, sk.AR1(rho=0.7)))
    check(fit, IN_SPACE * 0.7**LAG * same("run"))
    assert fit.effects["f"].index.names == ["run", "t", "node"]


@pytest.mark.parametrize("over", [sk.AR1(rho=0.7), sk.RW2()])
@pytest.mark.parametrize("as_time", [list, lambda years: pd.to_datetime([f"{year}-01-01" for year in years])])
def test_cubes(over, as_time):
    effect, years = sk.Kronecker(SPACE, over), [2001, 2004, 2005, 2008]
    fit = fitted("f(x, y, t)", effect, DATA.assign(t=as_time(DATA["t"])))
    grid = fit.grid(shape=(2, 3), at={"t": as_time(years)})
    assert grid["mean"].dims == ("t", "y", "x")
    cells = grid[["mean", "sd"]].assign_coords(t=years).to_dataframe().reset_index()
    assert_allclose(cells[["mean", "sd"]], fitted("f(x, y, t)", effect).predict(cells)[["mean", "sd"]], atol=1e-8)
    cube = xr.Dataset(coords={"t": as_time(years), "y": grid["y"].to_numpy(), "x": grid["x"].to_numpy()})
    assert_allclose(fit.predict(cube)["sd"], grid["sd"], atol=1e-10)


def test_a_new_level_with_a_flat_prior_is_refused():
    new = NEW[:1].assign(site=9)
    with pytest.raises(sk.InputError, match="new level 9 cannot be predicted: there RW1"):
        fitted("f(site, t)", sk.Kronecker(sk.IID(sigma=1), sk.RW1())).predict(new)
    with pytest.raises(sk.InputError, match="new level 9 cannot be predicted: there RW2"):
        fitted("f(t, replicate=site)", sk.RW2(sigma=1)).predict(new)


def test_a_new_exchangeable_level_needs_a_positive_rho():
    with pytest.raises(sk.InputError, match="new level 2005"):
        fitted("f(t)", sk.Exchangeable(sigma=1)).predict(NEW)
    fit = fitted("f(t)", sk.Exchangeable(sigma=1, rho=stats.uniform()))
    assert_allclose(fit.predict(NEW[:1]), fit.predict(NEW)[:1], atol=1e-10)


@pytest.mark.parametrize("over", [sk.AR1(), sk.RW1(), sk.RW2()])
def test_forecasts_of_counts_leave_the_other_rows_as_they_were(over):
    fit = sk.Model("count ~ f(x, y, t)", effects={"f": sk.Kronecker(SPACE, over)}, family="poisson").fit(DATA)
    assert_allclose(fit.predict(NEW[:1], scale="link"), fit.predict(NEW, scale="link")[:1], rtol=1e-5)


@pytest.mark.parametrize("name", [name for name in MODELS if "negative" not in name])
@pytest.mark.parametrize("arguments", ["t", "x, y, t", "site, t"])
def test_gradients(name, arguments):
    kind, options, _, _ = MODELS[name]
    effect = kind(**{key: value for key, value in options.items() if key not in ("rho", "range", "constraint")})
    if arguments != "t":
        effect = sk.Kronecker(sk.IID() if "site" in arguments else sk.Matern(MESH), effect)
    problem = specification_of(sk.Model(f"z ~ 0 + f({arguments})", effects={"f": effect}), DATA).problem
    system, theta = System(problem), problem.hyper.start + 0.2
    steps = 1e-5 * np.eye(len(theta))
    up, down = ([evaluate(system, (theta + sign * step, None)).log_density for step in steps] for sign in (1, -1))
    assert_allclose(evaluate(system, (theta, None)).gradient, np.subtract(up, down) / 2e-5, rtol=1e-6, atol=1e-6)
