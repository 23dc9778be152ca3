import numpy as np
import pytest
from oracle import constrained, square
from scipy.special import eval_legendre, gamma, kv

import spdekit as sk
from spdekit.latent.definition import definition_of
from spdekit.latent.spde.operator import polynomial


def matern(distance, range_, nu):
    scaled = np.maximum(np.sqrt(8 * nu) * distance / range_, 1e-12)
    return scaled**nu * kv(nu, scaled) / (2 ** (nu - 1) * gamma(nu))


def covariances(field, origin, points, **hyper):
    first = sk.make_A(field.mesh, origin).toarray()[0]
    return sk.make_A(field.mesh, points) @ sk.qsolve(field.precision(**hyper), first)


def lattice(n, half):
    return sk.mesh_lattice(np.linspace(-half, half, n), np.linspace(-half, half, n))


def test_covariance_converges_to_the_matern_function():
    points = np.array([[0, 0], [0.25, 0], [0.25, 0.25], [0, 0.5], [1, 0], [1, 1]])
    expected = 4 * matern(np.linalg.norm(points, axis=1), 1, 1)
    errors = [
        np.abs(covariances(sk.Matern(lattice(n, 2.5)), points[:1], points, range=1, sigma=2) - expected).max()
        for n in (21, 41, 81, 161)
    ]
    assert (np.array(errors[:-1]) > 2 * np.array(errors[1:])).all()
    assert errors[-1] < 0.01 * 4
    assert expected[4] / expected[0] == pytest.approx(0.13, abs=0.01)


@pytest.mark.parametrize(("degree", "alpha"), [(1, 1), (1, 2), (2, 1), (2, 2)])
def test_covariance_on_a_line(degree, alpha):
    mesh, points = sk.mesh_1d(np.linspace(-4, 4, 1601), degree=degree), np.array([0, 0.2, 0.5, 1])
    ours = covariances(sk.Matern(mesh, alpha=alpha, range=1, sigma=1), points[:1], points)
    np.testing.assert_allclose(ours, matern(points, 1, alpha - 0.5), atol=3e-3)


def test_fractional_alpha_is_near_its_matern_function():
    np.testing.assert_allclose(polynomial(1.5), [15 / 16, 15 / 8, 15 / 128])
    np.testing.assert_allclose(polynomial(0.5), [9 / 8, 3 / 16])
    points = np.column_stack([[0.25, 0.5, 1, 1.5], np.zeros(4)])
    ours = covariances(sk.Matern(lattice(121, 3), alpha=1.5), np.zeros((1, 2)), points, range=1, sigma=1)
    np.testing.assert_allclose(ours, np.exp(-2 * points[:, 0]), atol=0.05)


def test_variance_doubles_at_an_edge_and_again_in_a_corner():
    variances = sk.Matern(lattice(121, 3), range=1, sigma=1).variances().reshape(121, 121)
    assert variances[0, 60] / variances[60, 60] == pytest.approx(2, rel=1e-3)
    # One kind of corner lies in two triangles and the other in one; their errors are opposite.
    assert variances[[0, 0], [0, -1]].mean() / variances[60, 60] == pytest.approx(4, rel=1e-3)


def test_covariance_on_the_sphere_is_its_legendre_series():
    mesh, radius, range_ = sk.mesh_sphere(40, radius=3.0), 3.0, 4.0
    angles, kappa, degrees = np.array([0, 10, 30, 60, 120, 180.0]), np.sqrt(8) / range_, np.arange(2000)[:, None]
    spectrum = 4 * np.pi * kappa**2 / (kappa**2 + degrees * (degrees + 1) / radius**2) ** 2
    terms = (2 * degrees + 1) / (4 * np.pi * radius**2) * spectrum * eval_legendre(degrees, np.cos(np.radians(angles)))
    points = np.column_stack([np.full(6, 20.0), 90 - angles])
    ours = covariances(sk.Matern(mesh), points[:1], points, range=range_, sigma=1)
    np.testing.assert_allclose(ours, terms.sum(axis=0), atol=0.004)


def test_non_stationary_precision_is_its_definition():
    mesh = square()
    x, one = mesh.vertices[:, 0], np.ones(mesh.n)
    field = sk.SPDE(mesh, B_tau=np.column_stack([0.2 * one, x, 0 * x]), B_kappa=np.column_stack([one, one, -x]))
    T, K2 = np.diag(np.exp(0.2 + 0.3 * x)), np.diag(np.exp(2 * (1.3 + 0.5 * x)))
    C, G1, G2 = (getattr(mesh.fem(), name).toarray() for name in ("C", "G1", "G2"))
    expected = T @ (K2 @ C @ K2 + K2 @ G1 + G1.T @ K2 + G2) @ T
    np.testing.assert_allclose(field.precision(theta=[0.3, -0.5]).toarray(), expected, atol=1e-9)
    np.testing.assert_allclose(field.variances(theta1=0.3, theta2=-0.5), np.diag(np.linalg.inv(expected)))
    np.testing.assert_allclose(field.local("range", theta=[0.3, -0.5]), np.sqrt(8 / np.diag(K2)))


@pytest.mark.parametrize("alpha", [1.3, 2])
def test_sigma_and_range_bases_give_the_matern_model(alpha):
    mesh = square()
    field = sk.SPDE(mesh, alpha=alpha, B_sigma=[[np.log(2), 1, 0]], B_range=[[0, 0, 1]])
    expected = sk.Matern(mesh, alpha=alpha).precision(range=np.exp(-1), sigma=2 * np.exp(0.5))
    np.testing.assert_allclose(field.precision(theta=[0.5, -1]).toarray(), expected.toarray(), atol=1e-10)
    np.testing.assert_allclose(field.local("sigma", theta=[0.5, -1]), 2 * np.exp(0.5))


@pytest.mark.parametrize("alpha", [0, 0.4, 1, 1.5, 2])
@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("kind", ["plane", "sphere", "line", "splines"])
def test_log_determinant_is_that_of_the_precision(alpha, varying, kind):
    knots = [0, 0.1, 0.3, 0.4, 0.7, 1]
    builders = {"plane": square, "sphere": lambda: sk.mesh_sphere(2, radius=1), "line": lambda: sk.mesh_1d(knots)}
    mesh = builders.get(kind, lambda: sk.mesh_1d(knots, degree=2, boundary="free"))()
    slope = np.linspace(0, 1, mesh.n) if varying else np.ones(1)
    B = np.column_stack([np.ones_like(slope), slope])
    field = sk.SPDE(mesh, alpha=alpha, B_tau=-B, B_kappa=B)
    prior, h = definition_of(field).standalone({"theta": [0.4]})
    state = prior.evaluate(h, gradient=True)
    logdets = [np.linalg.slogdet(field.precision(theta=[0.4 + k * 1e-4]).toarray())[1] for k in (-1, 0, 1)]
    Q = field.precision(theta=[0.4]).toarray()
    assert state.logdet == pytest.approx(logdets[1], abs=1e-8)
    assert state.d_logdet[0] == pytest.approx((logdets[2] - logdets[0]) / 2e-4, rel=1e-6, abs=1e-6)
    np.testing.assert_allclose(state.solve(Q), np.eye(mesh.n), atol=1e-8)


@pytest.mark.parametrize("mesh", [square(), sk.mesh_1d(np.arange(10.0), degree=2, boundary="cyclic")])
def test_a_nearly_intrinsic_determinant_follows_its_limit(mesh):
    """As κ falls, only the constant's eigenvalue moves, as κ⁴."""
    field = sk.SPDE(mesh, B_tau=[[0, 0]], B_kappa=[[0, 1]])
    prior, _ = definition_of(field).standalone({"theta": [0]})
    near, far = (prior.evaluate(np.array([np.log(kappa)]), gradient=True) for kappa in (1e-5, 1e-12))
    assert near.logdet - far.logdet == pytest.approx(4 * np.log(1e7), abs=1e-6)
    assert far.d_logdet[0] == pytest.approx(4, abs=1e-6)


def test_samples_have_the_constrained_mean_and_covariance():
    mesh = square(6)
    left, picked = (mesh.vertices[:, 0] < 0.5)[None] * 1.0, np.eye(1, mesh.n, 7)
    field = sk.Matern(mesh, constraint=True, constraints=(picked, 2.0), integral_constraints=(left, [0.3]))
    A = np.vstack([mesh.fem().C.diagonal(), picked, left @ mesh.fem().C1])
    mean, covariance = constrained(field.precision(range=0.8, sigma=1), A, np.array([0, 2, 0.3]))
    draws = field.sample(30_000, seed=0, range=0.8, sigma=1)
    np.testing.assert_allclose(draws @ A.T - [0, 2, 0.3], 0, atol=1e-10)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.04)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.03 * covariance.max())
    np.testing.assert_allclose(field.variances(range=0.8, sigma=1), np.diag(covariance), atol=1e-10)
    np.testing.assert_array_equal(*(field.sample(2, seed=3, range=1, sigma=1) for _ in range(2)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda mesh: sk.Matern(mesh, alpha=1), "sk.SPDE"),
        (lambda mesh: sk.Matern(mesh, alpha=3), "from 0 to 2"),
        (lambda mesh: sk.Matern(mesh.vertices), "mesh builder"),
        (lambda mesh: sk.Matern(mesh).precision(range=1), "needs a value for sigma"),
        (lambda mesh: sk.Matern(mesh).precision(range=1, sigma=1, kappa=1), "no hyperparameter 'kappa'"),
        (lambda mesh: sk.Matern(mesh, constraints=(np.ones((1, 3)), 0)), "3 columns"),
        (lambda mesh: sk.Matern(mesh, constraints=(np.ones((2, mesh.n)), 0)).sample(range=1, sigma=1), "independent"),
        (lambda mesh: sk.SPDE(mesh, B_tau=[[0, 1]], B_range=[[0, 1]]), "B_tau and B_kappa"),
        (lambda mesh: sk.SPDE(mesh, B_tau=[[0, 1]], B_kappa=[[0]]), "2 columns"),
        (lambda mesh: sk.SPDE(mesh, B_tau=np.zeros((5, 2)), B_kappa=[[0, 1]]), "one for each"),
    ],
)
def test_bad_arguments_are_explained(make, message):
    with pytest.raises(sk.InputError, match=message):
        make(square())
