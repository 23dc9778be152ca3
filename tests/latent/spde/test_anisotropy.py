import numpy as np
import pandas as pd
import pytest
from oracle import assert_gradient, square, survey
from scipy.special import kv

import spdekit as sk


@pytest.mark.parametrize("angle", [0, 30, 120])
def test_covariance_is_the_anisotropic_matern_function(angle):
    axis = np.linspace(-2.5, 2.5, 251)
    mesh, turn = sk.mesh_lattice(axis, axis), np.radians(angle)
    points = np.array([[0.5, 0], [0, 0.5], [0.5, 0.5], [-0.5, 0.5], [1, 0.5], [-0.5, 1]])
    along, across = points @ [np.cos(turn), np.sin(turn)], points @ [-np.sin(turn), np.cos(turn)]
    scaled = np.sqrt(8) * np.hypot(along / np.sqrt(3), across * np.sqrt(3))
    Q = sk.Matern(mesh, anisotropic=True).precision(range=1, sigma=1, ratio=3, angle=angle)
    column = sk.qsolve(Q, sk.make_A(mesh, [[0, 0]]).toarray()[0])
    np.testing.assert_allclose(sk.make_A(mesh, points) @ column, scaled * kv(1, scaled), atol=0.01)
    assert column.max() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("alpha", [1.5, 2])
def test_a_ratio_of_one_is_isotropy(alpha):
    ours, plain = (
        sk.Matern(square(), alpha=alpha, anisotropic=True, ratio=1, angle=70),
        sk.Matern(square(), alpha=alpha),
    )
    fits = [sk.Model("z ~ f(x, y)", effects={"f": field}).fit(survey()) for field in (ours, plain)]
    pd.testing.assert_frame_equal(fits[0].predict(), fits[1].predict(), rtol=1e-6)
    assert fits[0].log_marginal_likelihood == pytest.approx(fits[1].log_marginal_likelihood, abs=1e-7)
    assert "f.ratio = 1" in fits[0].summary()


@pytest.mark.parametrize("options", [{}, {"alpha": 1.5}, {"constraint": True}])
def test_gradient(options):
    field = sk.Matern(square(7), anisotropic=True, **options)
    assert_gradient(sk.Model("z ~ f(x, y)", effects={"f": field}), survey())


@pytest.mark.parametrize("angle", [1, 125])
def test_ratio_and_angle_are_recovered(angle):
    field, data = sk.Matern(square(36), anisotropic=True), survey(800)
    truth = field.sample(seed=2, range=0.3, sigma=1, ratio=3, angle=angle)[0]
    data["z"] = sk.make_A(field.mesh, data[["x", "y"]]) @ truth + 0.1 * data.c
    hyper = sk.Model("z ~ f(x, y)", effects={"f": field}).fit(data).hyper
    assert list(hyper.index) == ["obs.sigma", "f.range", "f.sigma", "f.ratio", "f.angle"]
    assert abs(hyper["mean"]["f.ratio"] - 3) < 3 * hyper["sd"]["f.ratio"] < 2  # and so isotropy is ruled out
    assert abs((hyper["mean"]["f.angle"] - angle + 90) % 180 - 90) < 3 * hyper["sd"]["f.angle"] < 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratio": 2}, "only with anisotropic"),
        ({"anisotropic": True, "ratio": 2}, "both"),
        ({"anisotropic": True, "ratio": 0.5, "angle": 0}, "1 or more"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(sk.InputError, match=message):
        sk.Matern(square(), **options)
    with pytest.raises(sk.InputError, match="planar"):
        sk.Matern(sk.mesh_sphere(2), anisotropic=True)
