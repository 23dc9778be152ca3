import numpy as np
import pytest
from oracle import assert_gradient, assert_summary, constrained, kriged, square, survey
from scipy.integrate import quad
from scipy.special import eval_legendre, j0

import spdekit as sk
from spdekit.latent.definition import definition_of
from spdekit.latent.spde import diffusion

HYPER = {"range": 1.5, "sigma": 2.0, "time_range": 3.0}
KAPPA2 = 8 / HYPER["range"] ** 2


def spectrum(eigenvalue, lag):
    """Each eigenfunction of the Laplacian is an Ornstein-Uhlenbeck process, whose rate grows with its eigenvalue."""
    rate = 2 * (1 + eigenvalue / KAPPA2) / HYPER["time_range"]
    return 4 * np.pi * KAPPA2 * HYPER["sigma"] ** 2 / (KAPPA2 + eigenvalue) ** 2 * np.exp(-rate * lag)


def covariances(mesh, points, lags):
    field = sk.Diffusion(mesh, sk.mesh_1d(np.linspace(0, 1.5, 16)))
    rows = sk.make_A(mesh, points, group=lags, group_mesh=field.time_mesh)
    return rows @ sk.qsolve(field.precision(**HYPER), rows[[0]].toarray()[0])


def test_covariance_on_the_plane():
    axis, distances, lags = np.linspace(-2, 2, 33), np.array([0, 0, 0, 0.5, 0.5, 1]), np.array([0, 0.5, 1.5, 0, 1, 0.5])
    expected = [
        quad(lambda w, r=r, t=t: spectrum(w**2, t) * j0(w * r) * w / (2 * np.pi), 0, 200, limit=500)[0]
        for r, t in zip(distances, lags, strict=True)
    ]
    ours = covariances(sk.mesh_lattice(axis, axis), np.column_stack([distances, 0 * lags]), lags)
    np.testing.assert_allclose(ours, expected, atol=0.02 * expected[0])


def test_covariance_on_the_sphere():
    angles, lags, degrees = np.array([0, 0, 30, 30, 90.0]), np.array([0, 1, 0, 0.5, 1.5]), np.arange(500)[:, None]
    terms = (2 * degrees + 1) / (4 * np.pi) * spectrum(degrees * (degrees + 1), lags)
    expected = (terms * eval_legendre(degrees, np.cos(np.radians(angles)))).sum(axis=0)
    ours = covariances(sk.mesh_sphere(9, radius=1), np.column_stack([0 * angles, 90 - angles]), lags)
    np.testing.assert_allclose(ours, expected, atol=0.02 * expected[0])


@pytest.mark.parametrize("route", ["spectral", "factorised", "cyclic"])
def test_fit_against_dense_algebra_and_differences(route, monkeypatch):
    if route == "factorised":
        monkeypatch.setattr(diffusion, "MAX_SPECTRAL_NODES", 0)
    mesh, times = square(6), sk.mesh_1d([0, 0.5, 1.5, 2, 3], boundary="cyclic" if route == "cyclic" else "neumann")
    field, data, new = sk.Diffusion(mesh, times, **HYPER), survey(), survey(20, seed=1).assign(g=lambda d: d.g + 0.7)
    fit = sk.Model("z ~ 0 + f(x, y, g)", effects={"f": field}, family=sk.families.Gaussian(sigma=0.3)).fit(data)
    A, B = (sk.make_A(mesh, t[["x", "y"]], group=t.g, group_mesh=times).toarray() for t in (data, new))
    mean, sd, evidence = kriged(A, *constrained(field.precision()), data.z.to_numpy(), 0.3, B)
    assert_summary(fit.predict(new), mean, sd)
    assert fit.log_marginal_likelihood == pytest.approx(evidence, abs=1e-7)
    prior, h = definition_of(field).standalone({})
    np.testing.assert_allclose(
        prior.evaluate(h, False).solve(field.precision().toarray()), np.eye(field.size), atol=1e-7
    )
    assert_gradient(sk.Model("z ~ f(x, y, g)", effects={"f": sk.Diffusion(mesh, times)}), data)


def test_bad_meshes():
    with pytest.raises(sk.InputError, match="degree=1"):
        sk.Diffusion(square(), sk.mesh_1d([0, 1, 2], degree=2))
    with pytest.raises(sk.InputError, match="first"):
        sk.Diffusion(sk.mesh_1d([0, 1, 2]), square())
