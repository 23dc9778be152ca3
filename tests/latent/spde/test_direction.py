"""A strong anisotropy: boreholes through dipping layers, against dense kriging with the true covariance."""

import numpy as np
import pandas as pd
import pytest
from oracle import assert_gradient
from scipy.spatial.distance import cdist
from scipy.special import kv

import spdekit as sk
from spdekit.model import blueprint_of

pytestmark = pytest.mark.filterwarnings("ignore::spdekit.SpdekitWarning")


def section(ratio, dip=4.0):
    """Six holes of 16 samples, 100 new places, and dense kriging's mean and sd at those."""
    rng, turn = np.random.default_rng(1), np.radians(dip)
    places = np.vstack(
        [np.c_[np.repeat(np.arange(6) * 16.0, 16), rng.uniform(0, 20, 96)], rng.uniform(1, [79, 19], (100, 2))]
    )
    along = places @ np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) / [6 * ratio, 6]
    lags = np.maximum(np.sqrt(8) * cdist(along, along), 1e-9)
    K = lags * kv(1, lags)
    noisy = K[:96, :96] + 0.01 * np.eye(96)
    z, gain = np.linalg.cholesky(noisy) @ rng.normal(size=96), np.linalg.solve(noisy, K[:96, 96:]).T
    table = pd.DataFrame(places, columns=["x", "y"])
    return table[:96].assign(z=z), table[96:], gain @ z, np.sqrt(1 - (gain * K[96:, :96]).sum(axis=1))


def model(edge=1.3, **given):
    mesh = sk.mesh_2d([[0, 0], [80, 0], [80, 20], [0, 20]], max_edge=(edge, 20), offset=(2, 80))
    return sk.Model("z ~ f(x, y)", effects={"f": sk.Matern(mesh, anisotropic=True, **given)})


@pytest.mark.parametrize("given", [{}, {"ratio": 25, "angle": 4}], ids=["estimated", "fixed"])
def test_dipping_layers(given, tmp_path):
    data, new, mean, sd = section(25)
    fit = model(**given).fit(data, integrate="eb")
    predicted = fit.predict(new)
    assert np.sqrt(np.mean(((predicted["mean"] - mean) / sd) ** 2)) < 0.6
    assert "joined anew" in fit.summary()
    if not given:
        assert fit.hyper.loc["f.ratio", "lower"] < 25 < fit.hyper.loc["f.ratio", "upper"]
        assert fit.hyper.loc["f.angle", "median"] == pytest.approx(4, abs=1.5)
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(sk.load(tmp_path / "fit").predict(new), predicted)


def test_isotropic_data_keep_the_mesh_as_it_is():
    assert "joined anew" not in model(4).fit(section(1)[0], integrate="eb").summary()


def test_the_gradient_on_two_sets_of_triangles():
    assert_gradient(model(5), section(25)[0])


def test_replicates_take_their_direction_from_the_fullest():
    data, field = section(25)[0], blueprint_of(model()).effects
    both = pd.concat([data[:5].assign(survey=0), data.assign(survey=1)])
    fit = sk.Model("z ~ f(x, y, replicate=survey)", effects=field).fit(both, integrate="eb")
    assert fit.hyper.loc["f.ratio", "lower"] < 25 < fit.hyper.loc["f.ratio", "upper"]
    assert fit.hyper.loc["f.angle", "median"] == pytest.approx(4, abs=1.5)
