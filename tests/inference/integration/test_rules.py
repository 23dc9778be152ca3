import numpy as np
import pytest
from scipy.special import softmax

from spdekit.inference.integration.quasi_random import normal_points
from spdekit.inference.integration.rules import calibrated, thinned

DRAWS = normal_points(4096, 3)


@pytest.mark.parametrize("seed", range(12))
def test_calibration_reaches_the_mean_and_never_collapses(seed):
    """Whatever the design's own weights are, and however far a probe lies."""
    rng = np.random.default_rng(seed)
    corners = np.sign(DRAWS[:200]).astype(int)
    z = np.vstack(
        [np.zeros(3), 2.2 * np.eye(3), -2.2 * np.eye(3), 1.3 * np.unique(corners, axis=0), 6 * rng.normal(size=(2, 3))]
    )
    draws = DRAWS * rng.uniform(0.8, 2.5, 3) + 0.15 * DRAWS**2
    weights = calibrated(
        rng.normal(0, 3, len(z)) - (z**2).sum(axis=1) / 4, z, draws, np.full(len(draws), 1 / len(draws))
    )
    assert weights.max() < 0.7 and np.abs((weights @ z - draws.mean(axis=0)) / draws.std(axis=0)).max() < 0.35


def test_thinning_keeps_the_weight_where_the_field_is_least_certain():
    z = 1.5 * DRAWS[:800]
    weights, spreads = softmax(-0.28 * (z**2).sum(axis=1)), np.exp(z[:, :1] + z[:, 1:2] * z[:, 2:])
    kept = thinned(weights, z, spreads)
    widest = spreads[:, 0] > np.quantile(spreads[:, 0], 0.97, weights=weights, method="inverted_cdf")
    assert np.count_nonzero(kept) < 45 and kept[widest].sum() == pytest.approx(weights[widest].sum(), rel=1e-6)
