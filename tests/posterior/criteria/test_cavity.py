"""Leave-one-out and WAIC for rows in small groups, where one-dimensional quadrature is exact."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import spdekit as sk

U = np.linspace(-16, 14, 1501)
CASES = {
    "counts in pairs": ("poisson", 1.5, 2, lambda eta: stats.poisson(np.exp(eta))),
    "binary in fours": ("binomial", 3.0, 4, lambda eta: stats.bernoulli(expit(eta))),
    "heavy tails in threes": (sk.families.StudentT(sigma=0.5, df=3), 1.0, 3, lambda eta: stats.t(3, eta, 0.5)),
}


@pytest.mark.parametrize("case", CASES)
def test_criteria_in_small_groups(case):
    family, sigma, size, distribution = CASES[case]
    rng, group = np.random.default_rng(5), np.arange(240) // size
    y = distribution(sigma * rng.normal(size=240)[group]).rvs(random_state=rng)
    fit = sk.Model("y ~ 0 + u(g)", effects={"u": sk.IID(sigma=sigma)}, family=family).fit({"y": y, "g": group})

    at_nodes = distribution(U)
    own = (at_nodes.logpmf if isinstance(family, str) else at_nodes.logpdf)(y[:, None])
    together = own.reshape(-1, size, len(U)).sum(axis=1)[group] + stats.norm.logpdf(U, 0, sigma)
    cavity, posterior = softmax(together - own, axis=1), softmax(together, axis=1)
    loo, mean = fit.loo(), cavity @ U
    log_cpo = logsumexp(together, axis=1) - logsumexp(together - own, axis=1)
    np.testing.assert_allclose(loo.log_cpo, log_cpo, atol=0.05)
    assert loo.log_cpo.sum() == pytest.approx(log_cpo.sum(), abs=0.3)
    np.testing.assert_allclose(loo[["mean", "sd"]].T, [mean, np.sqrt(cavity @ U**2 - mean**2)], atol=0.05)
    np.testing.assert_allclose(loo.pit, (cavity * at_nodes.cdf(y[:, None])).sum(axis=1), atol=0.01)
    average, square, density = ((posterior * values).sum(axis=1) for values in (own, own**2, np.exp(own)))
    assert fit.waic == pytest.approx(-2 * (np.log(density) - square + average**2).sum(), abs=0.5)


def test_large_counts_that_each_have_their_own_effect():
    y = np.round(1e5 * np.exp(np.random.default_rng(0).normal(size=30)))
    data = {"y": y, "i": np.arange(30), "o": np.full(30, np.log(1e5))}
    fit = sk.Model("y ~ 0 + offset(o) + u(i)", effects={"u": sk.IID(sigma=1)}, family="poisson").fit(data)
    np.testing.assert_allclose(fit.loo().log_cpo, stats.lognorm.logpdf(y, 1, scale=1e5), atol=0.01)
