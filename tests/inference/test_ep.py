import numpy as np
import pandas as pd
import pytest
from oracle import specification_of
from scipy import stats

import spdekit as sk
from spdekit.inference.ep import correction
from spdekit.inference.evaluator import evaluate
from spdekit.inference.system import System

Z = np.linspace(-8, 8, 1601)


def test_the_corrected_slope_is_that_of_the_exact_likelihood():
    """Independent groups, each with a count and a binary response, have a likelihood of one-dimensional integrals."""
    rng = np.random.default_rng(0)
    u = 1.2 * rng.normal(size=60)
    data = pd.DataFrame(
        {"g": range(60), "n": rng.negative_binomial(3, 3 / (3 + np.exp(u))), "b": rng.logistic(size=60) < u}
    )
    model = sk.Model(
        {"count": "n ~ 0 + u(g)", "binary": "b ~ 0 + again(g)"},
        effects={"u": sk.IID(), "again": sk.Copy("u", scale=None)},
        family={"count": "negativebinomial", "binary": "binomial"},
    )
    system, theta = System(specification_of(model, data).problem), np.array([np.log(3), np.log(1.2), 1.0])
    hyper = system.problem.hyper

    def exact(theta):
        size, sigma, scale = hyper.natural(theta)
        counts = stats.nbinom.pmf(data.n.to_numpy()[:, None], size, size / (size + np.exp(sigma * Z)))
        binary = stats.logistic.cdf(np.outer(2 * data.b - 1, scale * sigma * Z))
        return np.log((counts * binary) @ stats.norm.pdf(Z)).sum() + hyper.log_prior(theta)[0]

    expected = np.array([(exact(theta + nudge) - exact(theta - nudge)) / 2e-4 for nudge in 1e-4 * np.eye(3)])
    point = evaluate(system, (theta, None))
    corrected = point.gradient + correction(system, point, np.eye(3), 1)
    assert np.abs(point.gradient - expected).max() > 0.5
    assert corrected == pytest.approx(expected, abs=0.1)
