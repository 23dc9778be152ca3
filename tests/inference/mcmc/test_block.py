import numpy as np
import pandas as pd
import pytest
from oracle import specification_of, square, survey
from scipy import signal, stats

import spdekit as sk
from spdekit.inference.evaluator import Evaluator
from spdekit.inference.mcmc.convergence import diagnose
from spdekit.inference.optimiser import climb, first_point
from spdekit.inference.system import System


def assert_within_error(draws, mean, sd, chains):
    """Mean and variance within Monte Carlo error. All depends on the hyperparameters, so the slowest sets the size."""
    size = min(variable.attrs["ess"] for variable in chains.values())
    draws = draws.to_dataarray().transpose("chain", "draw", ...) if hasattr(draws, "data_vars") else draws
    for values, expected in ((draws, mean), ((draws - mean) ** 2, sd**2)):
        ours = sk.mcmc_summary(values.rename("value"))
        assert (np.abs(ours["mean"] - expected) < 4 * ours["sd"] / np.sqrt(size)).all()


def test_a_gaussian_model_is_reproduced():
    """For Gaussian data the fit on a grid is exact, as tests against quadrature show."""
    model = sk.Model("z ~ c + f(x, y)", effects={"f": sk.Matern(square(7), constraint=True)})
    fit, draws = model.fit(survey(100), integrate="grid"), model.mcmc(survey(100), draws=1500, chains=2, seed=0)
    assert_within_error(draws["f"], *fit.effects["f"][["mean", "sd"]].to_numpy().T, draws)
    assert_within_error(draws[list(fit.fixed.index)], *fit.fixed[["mean", "sd"]].to_numpy().T, draws)
    for name in fit.hyper.index:
        exact = fit.marginal(name).transform(np.log)
        assert_within_error(np.log(draws[name]), exact.mean(), exact.std(), draws)
    np.testing.assert_allclose(draws["f"].values @ square(7).fem().C.diagonal(), 0, atol=1e-10)


def test_binary_pairs_where_the_laplace_approximation_is_poor():
    successes = np.repeat([0, 1, 2], [14, 4, 12])
    data = pd.DataFrame({"k": successes, "n": 2, "g": np.arange(30)})
    family, effect = sk.families.Binomial(trials="n"), sk.IID(sigma=stats.lognorm(0.7, scale=2))
    model = sk.Model("k ~ 0 + u(g)", effects={"u": effect}, family=family)
    log_sigma, z = np.linspace(-2, 4, 300), np.linspace(-7, 7, 1401)
    u = np.outer(np.exp(log_sigma), z)
    joint = np.array([stats.binom.pmf(k, 2, stats.logistic.cdf(u)) * stats.norm.pdf(z) for k in range(3)])
    weights = joint.sum(axis=2)[successes].prod(axis=0) * stats.norm.pdf(log_sigma, np.log(2), 0.7)
    weights /= weights.sum()
    mean = weights @ log_sigma
    sd = np.sqrt(weights @ (log_sigma - mean) ** 2)
    # The tails of u are too long for the Monte Carlo error of its variance to be estimated, so judge the probability.
    p = stats.logistic.cdf(u)
    first, second = ((joint * p**power).sum(axis=2) / joint.sum(axis=2) @ weights for power in (1, 2))
    draws = model.mcmc(data, draws=1500, chains=2, seed=1)
    evaluator = Evaluator(System(specification_of(model, data).problem))
    assert abs(climb(evaluator, first_point(evaluator)).point.theta[0] - mean) > 0.4 * sd
    assert model.fit(data).marginal("u.sigma").transform(np.log).mean() == pytest.approx(mean, abs=0.05 * sd)
    assert_within_error(np.log(draws["u.sigma"]), mean, sd, draws)
    assert_within_error(1 / (1 + np.exp(-draws["u"])), first[successes], np.sqrt(second - first**2)[successes], draws)


def test_diagnostics_of_known_chains():
    noise = np.random.default_rng(0).normal(size=(4, 5000, 20))
    slow, apart = signal.lfilter([1], [1, -0.8], noise, axis=1), noise + np.array([0, 0, 0, 1.0])[:, None, None]
    r_hat, size = np.mean([diagnose(chains) for chains in (noise, slow, apart, 0 * noise)], axis=2).T
    np.testing.assert_allclose(size[:2], [20_000, 20_000 * 0.2 / 1.8], rtol=0.05)
    np.testing.assert_allclose(r_hat[:3], [1, 1, np.sqrt(1 + 1.5 / 7)], atol=0.01)
    assert np.isnan(r_hat[3])


def test_short_chains_warn_and_a_seed_repeats_them():
    model = sk.Model("z ~ c + u(g)", effects={"u": sk.IID()})
    with pytest.warns(sk.SpdekitWarning, match="not mixed"):
        first, second = (model.mcmc(survey(), draws=10, chains=2, warmup=5, thin=2, seed=3) for _ in range(2))
    assert first.identical(second) and first["u"].shape == (2, 10, 3)
    with pytest.raises(sk.InputError, match="limit"):
        model.mcmc(survey(), draws=10**9)
