"""Independent answers by dense algebra and finite differences, and small problems to ask them of."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import null_space

import spdekit as sk
from spdekit.assembly.binding import bind
from spdekit.inference.evaluator import evaluate
from spdekit.inference.system import System
from spdekit.model import blueprint_of


def square(n=9, low=-0.2, high=1.2):
    """A lattice with its vertices moved a little, so that no angle is a right angle."""
    mesh = sk.mesh_lattice(np.linspace(low, high, n), np.linspace(low, high, n))
    jitter = np.random.default_rng(n).uniform(-0.15, 0.15, (mesh.n, 2)) * (high - low) / n
    return sk.TriangleMesh(mesh.vertices + jitter, mesh.triangles)


def survey(m=60, seed=0):
    """Points in the unit square with a covariate c, a group g and a smooth, noisy response z."""
    rng = np.random.default_rng(seed)
    x, y, c = rng.uniform(size=m), rng.uniform(size=m), rng.normal(size=m)
    z = 1 + 0.5 * c + np.sin(5 * x) * np.cos(4 * y) + 0.25 * rng.normal(size=m)
    return pd.DataFrame({"x": x, "y": y, "c": c, "g": rng.integers(3, size=m), "z": z})


def projector(mesh, data):
    return sk.make_A(mesh, data[["x", "y"]]).toarray()


def constrained(Q, A=None, e=None):
    """The mean and covariance of N(0, Q⁻¹) on Ax = e, through a basis of that surface."""
    Q = Q.toarray() if hasattr(Q, "toarray") else Q
    if A is None:
        return np.zeros(len(Q)), np.linalg.inv(Q)
    Z = null_space(A)
    covariance = Z @ np.linalg.inv(Z.T @ Q @ Z) @ Z.T
    particular = np.linalg.pinv(A) @ e
    return particular - covariance @ Q @ particular, covariance


def kriged(A, mean, covariance, y, noise, new):
    """For y = Ax + noise with x ~ N(mean, covariance): the mean and sd of new @ x, and log p(y)."""
    V = A @ covariance @ A.T + np.diag(np.broadcast_to(noise**2, len(y)))
    crossed = new @ covariance @ A.T
    gain = np.linalg.solve(V, crossed.T).T
    variance = ((new @ covariance) * new).sum(axis=1) - (gain * crossed).sum(axis=1)
    return new @ mean + gain @ (y - A @ mean), np.sqrt(variance), stats.multivariate_normal(A @ mean, V).logpdf(y)


def assert_summary(table, mean, sd, tolerance=1e-8):
    np.testing.assert_allclose(np.ravel(table["mean"]), mean, rtol=tolerance, atol=tolerance * np.max(sd))
    np.testing.assert_allclose(np.ravel(table["sd"]), sd, rtol=tolerance)


def specification_of(model, data):
    return bind(blueprint_of(model), data)


def assert_gradient(model, data, tolerance=1e-6):
    assert_problem_gradient(specification_of(model, data).problem, tolerance)


def assert_problem_gradient(problem, tolerance=1e-6):
    """The engine's gradient against five-point differences of its log density, away from the starting values."""
    system = System(problem)
    start = system.problem.hyper.start
    theta = start + np.random.default_rng(1).uniform(-0.3, 0.3, len(start))
    step, expected = 2e-3, []
    for nudge in step * np.eye(len(theta)):
        values = [evaluate(system, (theta + k * nudge, None)).log_density for k in (-2, -1, 1, 2)]
        expected.append(np.dot([1, -8, 8, -1], values) / (12 * step))
    assert len(expected)
    gradient = evaluate(system, (theta, None)).gradient
    np.testing.assert_allclose(gradient, expected, rtol=tolerance, atol=tolerance * np.abs(expected).max())
