import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from oracle import constrained, kriged, survey
from scipy.linalg import block_diag

import spdekit as sk
from spdekit.inference.mcmc import directions

# A mainland of seven areas, an island of three, and a lone area. Area 3 has no data.
W = np.zeros((11, 11))
W[tuple(np.transpose([(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (0, 2), (2, 5), (7, 8), (8, 9)]))] = 1
W += W.T
SUMS = np.array([np.arange(11) < 7, (np.arange(11) >= 7) & (np.arange(11) < 10)], dtype=float)
AREAS = np.delete(np.arange(11), 3)


def assert_agree(ours, mean, sd, their_ess=np.inf):
    error = 4.5 * np.sqrt(1 / ours.ess.to_numpy() + 1 / their_ess)
    assert error.max() < 0.45
    assert (np.abs(ours["mean"].to_numpy() - mean) < error * sd).all()
    assert (np.abs(ours["sd"].to_numpy() / sd - 1) < error).all()


def test_the_exact_gaussian_posterior_with_a_firm_intercept_and_several_components():
    """The island lies far above the mainland and the intercept's prior below both, so recentring would be wrong."""
    y = np.random.default_rng(0).normal(1 + 3 * (AREAS > 6), 0.7)
    model = sk.Model(
        "y ~ u(area)",
        effects={"u": sk.Besag(W, sigma=0.8, scale=False)},
        family=sk.families.Gaussian(sigma=0.7),
        fixed=sk.priors.Normal(0, 0.3),
    )
    draws = model.mcmc(pd.DataFrame({"y": y, "area": AREAS}), draws=2500, chains=2, seed=0, sampler="single-site")
    Q = (np.diag(W.sum(axis=1) + (np.arange(11) == 10)) - W) / 0.8**2
    covariance = block_diag(constrained(Q, SUMS, np.zeros(2))[1], 0.3**2)
    mean, sd, _ = kriged(
        np.column_stack([np.eye(11)[AREAS], np.ones(10)]), np.zeros(12), covariance, y, 0.7, np.eye(12)
    )
    assert_agree(sk.mcmc_summary(draws[["u", "Intercept"]]), mean, sd)
    np.testing.assert_allclose(draws["u"].values @ SUMS.T, 0, atol=1e-10)


def test_hyperparameters_of_a_gaussian_model_under_a_weighted_constraint():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"area": np.repeat(AREAS, 3), "y": rng.normal(np.repeat(np.sin(AREAS), 3), 0.4)})
    weights = np.linspace(0.5, 2, 11)[None]
    model = sk.Model("y ~ u(area)", effects={"u": sk.Leroux(W, constraints=(weights, [1.5]))})
    fit = model.fit(data, integrate="grid")
    draws = model.mcmc(data, draws=2000, chains=2, seed=1, sampler="single-site")
    assert_agree(sk.mcmc_summary(draws["u"]), *fit.effects["u"][["mean", "sd"]].to_numpy().T)
    assert_agree(sk.mcmc_summary(draws[list(fit.hyper.index)]), *fit.hyper[["mean", "sd"]].to_numpy().T)
    np.testing.assert_allclose(draws["u"].values @ weights[0], 1.5)


def test_a_poisson_bym_model_agrees_with_the_block_sampler():
    data = pd.DataFrame({"area": AREAS, "y": [0, 2, 1, 7, 4, 12, 9, 3, 6, 0], "c": np.cos(3 * AREAS)})
    prior = sk.priors.Normal(np.log(0.5), 0.25)
    effect = sk.BYM(W, sigma_iid=prior, sigma_spatial=prior)
    model = sk.Model("y ~ c + u(area)", effects={"u": effect}, family="poisson", fixed=sk.priors.Normal(0, 0.4))
    ours = sk.mcmc_summary(model.mcmc(data, draws=4000, chains=2, seed=2, sampler="single-site"))
    block = sk.mcmc_summary(model.mcmc(data, draws=500, chains=2, seed=2))
    assert_agree(ours, block["mean"].to_numpy(), block["sd"].to_numpy(), block.ess.to_numpy())


@pytest.mark.parametrize("seed", range(4))
def test_the_moves_keep_the_constraints_and_span_their_surface(seed):
    C = block_diag([[1, 2, -3, 0.5, 1]], [[1, 1]], [[4]], [[1, 1, 0, 1]])
    moves = sp.vstack(directions.matchings(sp.csr_array(C), np.random.default_rng(seed))).toarray()
    np.testing.assert_allclose(moves @ C.T, 0, atol=1e-14)
    assert np.linalg.matrix_rank(moves) == 12 - 4


def test_models_that_it_cannot_handle_point_to_the_block_sampler():
    data = survey().assign(area=np.arange(60) % 11, other=np.arange(60) // 6)
    overlapping = sk.Besag(W, constraints=(np.arange(11.0)[None], [0]))
    for formula, effects, cause in [
        ("z ~ u(area)", {"u": overlapping}, "overlap"),
        ("z ~ u(area) + v(other)", {"u": sk.Besag(W), "v": sk.Copy("u", scale=sk.priors.Normal(1, 1))}, "copy 'v'"),
        ("z ~ u(area)", {"u": sk.Besag(1 - np.eye(110), sigma=1, constraint=False)}, "sparse"),
    ]:
        with pytest.raises(sk.InputError, match=f'{cause}.*sampler="block"'):
            sk.Model(formula, effects=effects).mcmc(data, sampler="single-site")
