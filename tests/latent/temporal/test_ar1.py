"""The autoregression against its covariance function."""

import numpy as np
import pandas as pd
import pytest

import spdekit as sk

DATA = pd.DataFrame({"t": range(5), "z": [1.0, 2, 3, -1, 2]})
NEW = pd.DataFrame({"t": [1, 1.3, 1.5, 4.2, 4.4, -0.1, 6]})


@pytest.mark.parametrize(("rho", "cyclic"), [(0, False), (0, True), (0.01, False), (0.6, False)])
def test_new_times_between_the_steps(rho, cyclic):
    effects = {"u": sk.AR1(sigma=2, rho=rho, cyclic=cyclic)}
    fit = sk.Model("z ~ 0 + u(t)", effects=effects, family=sk.families.Gaussian(sigma=1)).fit(DATA)
    new = NEW[:-1] if cyclic else NEW  # on the circle, 6 is the time 1
    t = np.append(DATA.t, new.t)
    K = 4 * float(rho) ** np.abs(t[:, None] - t)
    gain = np.linalg.solve(K[:5, :5] + np.eye(5), K[:5, 5:]).T
    covariance, found = K[5:, 5:] - gain @ K[:5, 5:], fit.predict(new)
    np.testing.assert_allclose(found["mean"], gain @ DATA.z, atol=1e-9)
    np.testing.assert_allclose(found["sd"], np.sqrt(np.diag(covariance)))
    np.testing.assert_allclose(np.cov(fit.sample(10_000, new, seed=0).prediction.T), covariance, atol=0.2)


def test_rho_fixed_at_zero_is_an_independent_effect_when_sigma_is_estimated():
    fits = [
        sk.Model("z ~ 0 + u(t)", effects={"u": effect}, family=sk.families.Gaussian(sigma=1)).fit(DATA)
        for effect in (sk.AR1(rho=0), sk.IID())
    ]
    np.testing.assert_allclose(*(fit.predict(NEW)[["mean", "sd"]] for fit in fits), atol=1e-4)
