import numpy as np
import pytest
from scipy import stats

from spdekit.posterior.marginals.components import Components


@pytest.mark.parametrize("gap", [5, 12, 40])
def test_quantiles_of_components_that_lie_far_apart(gap):
    rng, probs = np.random.default_rng(gap), np.array([0.025, 0.5, 0.975])
    means, sds = gap * np.array([-0.5, 0.5]) + rng.normal(size=(50, 2)), rng.uniform(0.3, 1, (50, 2))
    weights = np.array([0.56, 0.44])
    found = Components(means, sds, np.zeros(50), weights).quantiles(probs)
    reached = stats.norm.cdf(found[..., None], means[:, None], sds[:, None]) @ weights
    np.testing.assert_allclose(reached, np.tile(probs, (50, 1)), atol=1e-3)
