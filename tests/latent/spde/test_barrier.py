import numpy as np
import pytest
import shapely
from oracle import assert_gradient, assert_summary, constrained, kriged, projector, square, survey

import spdekit as sk

AXIS = np.linspace(-4, 4, 81)
PENINSULA, ISLAND = shapely.box(-0.2, -4, 0.2, 1), shapely.box(0.3, 0.3, 0.7, 0.7)


def correlation(field, a, b):
    rows = sk.make_A(field.mesh, [a, b]).toarray()
    covariance = rows @ sk.qsolve(field.precision(range=2, sigma=1), rows.T)
    return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])


def test_correlation_goes_around_a_peninsula():
    mesh = sk.mesh_lattice(AXIS, AXIS)
    barrier, plain = sk.Barrier(mesh, PENINSULA), sk.Matern(mesh)
    across, at_tip, beyond = ([[-0.3, y], [0.3, y]] for y in (-2, 0.8, 3))
    assert correlation(plain, *across) > 0.6 and correlation(barrier, *across) < 0.1
    assert correlation(barrier, *at_tip) > 3 * correlation(barrier, *across)
    assert correlation(barrier, *beyond) == pytest.approx(correlation(plain, *beyond), abs=0.005)


def test_a_tight_barrier_is_a_hole_in_the_mesh():
    mesh = sk.mesh_lattice(AXIS, AXIS)
    wet = mesh.triangles[~shapely.contains_xy(PENINSULA, *mesh.vertices[mesh.triangles].mean(axis=1).T)]
    used, renumbered = np.unique(wet, return_inverse=True)
    sea = sk.Matern(sk.TriangleMesh(mesh.vertices[used], renumbered.reshape(-1, 3)))
    for pair in ([[-0.5, 0.5], [0.5, 0.5]], [[0.3, -1], [0.3, -2]]):
        assert correlation(sk.Barrier(mesh, PENINSULA, fraction=1e-3), *pair) == pytest.approx(
            correlation(sea, *pair), abs=0.03
        )


def test_fit_against_dense_algebra_and_differences():
    mesh, data, new = square(), survey(), survey(10, seed=1)
    field = sk.Barrier(mesh, ISLAND, range=0.6, sigma=0.8)
    fit = sk.Model("z ~ 0 + f(x, y)", effects={"f": field}, family=sk.families.Gaussian(sigma=0.3)).fit(data)
    mean, sd, evidence = kriged(
        projector(mesh, data), *constrained(field.precision()), data.z.to_numpy(), 0.3, projector(mesh, new)
    )
    assert_summary(fit.predict(new), mean, sd)
    assert fit.log_marginal_likelihood == pytest.approx(evidence, abs=1e-8)
    assert_gradient(sk.Model("z ~ f(x, y)", effects={"f": sk.Barrier(mesh, [3, 4, 40])}), data)
    same = sk.Barrier(mesh, ISLAND, fraction=1).precision(range=1, sigma=2) - sk.Matern(mesh).precision(
        range=1, sigma=2
    )
    assert abs(same).max() < 1e-12


def test_barriers_that_the_mesh_misses():
    with pytest.raises(sk.InputError, match=r"none of.*units"):
        sk.Barrier(square(), shapely.box(300, 300, 700, 700))
    with pytest.warns(sk.SpdekitWarning, match="leaks"):
        sk.Barrier(square(), [ISLAND, shapely.box(0.06, -1, 0.065, 2)])
