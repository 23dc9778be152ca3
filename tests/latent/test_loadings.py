"""Models whose values enter the linear predictor with multipliers that depend on their hyperparameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import assert_gradient, assert_summary, kriged, specification_of, survey
from pandas.testing import assert_frame_equal

import spdekit as sk
from spdekit.hyper import Hyperparameter, sigma_parameter
from spdekit.inference.evaluator import evaluate
from spdekit.inference.system import System
from spdekit.latent.base import BuiltIn
from spdekit.latent.definition import Definition
from spdekit.latent.generic.iid import IIDDefinition
from spdekit.latent.loadings import CommonScale, Loadings
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.latent.precision.polynomial import Polynomial
from spdekit.latent.supports.base import Numbered
from spdekit.linalg import Pattern

N, NOISE = 4, 0.5
PLACES, LINKS = np.linspace(-1, 2, N), np.eye(N, k=1) + np.eye(N, k=-1)


def table(m, seed):
    rng = np.random.default_rng(seed)
    data = survey(m, seed).assign(a=np.arange(m) % N, b=rng.integers(N, size=m), run=rng.integers(2, size=m))
    return data.assign(z=data.z + np.sin(2 * data.a), k=rng.poisson(np.exp(1 + np.sin(2 * data.a))))


DATA, NEW = table(40, 0), table(8, 1)


class Standard(Gmrf):
    """Q = I, whatever the one hyperparameter is."""

    def __init__(self, n):
        super().__init__(Pattern.from_entries(n, np.arange(n), np.arange(n)))

    def values(self, h):
        return np.ones(self.pattern.n)

    def derivatives(self, h):
        return np.zeros((1, self.pattern.n))


class NonCentredDefinition(IIDDefinition):
    def field(self, support):
        return Standard(support.size)

    def loadings(self, support):
        return CommonScale()


class NonCentred(BuiltIn):
    """`sk.IID`, written as sigma times standard normal values."""

    def __init__(self, sigma=None):
        super().__init__(NonCentredDefinition(None, (sigma_parameter(sigma, 1.0),), None, None))


class Tilt(Loadings):
    """√sigma exp(tilt × place), with h = (sigma, tilt)."""

    def values(self, h):
        return np.sqrt(h[0]) * np.exp(h[1] * PLACES)

    def derivatives(self, h):
        return np.array([self.values(h) / (2 * h[0]), self.values(h) * PLACES])


class TiltedDefinition(Definition):
    def field(self, support):
        return Polynomial(np.eye(N), -LINKS)

    def loadings(self, support):
        return Tilt()


class Tilted(BuiltIn):
    """A chain in which both hyperparameters enter the precision as well as the loadings."""

    def __init__(self, sigma=None, tilt=None):
        parameters = sigma_parameter(sigma, 1.0), Hyperparameter("tilt", tilt, bounds=(-0.5, 0.5), start=0.2)
        super().__init__(TiltedDefinition(Numbered(N), parameters, None, None))


def tilted_covariance(sigma, tilt):
    loadings = np.sqrt(sigma) * np.exp(tilt * PLACES)
    return sigma**2 * np.outer(loadings, loadings) * np.linalg.inv(np.eye(N) - tilt * LINKS)


FORMS = {
    "alone": ("u(a)", lambda kind: {"u": kind()}),
    "replicated": ("u(a, replicate=run)", lambda kind: {"u": kind()}),
    "copied": ("u(a) + v(b)", lambda kind: {"u": kind(), "v": sk.Copy("u", scale=0.7)}),
    "second factor": ("u(a, run)", lambda kind: {"u": sk.Kronecker(sk.IID(), kind())}),
}


def both_models(form, response, family):
    terms, effects = FORMS[form]
    return [
        sk.Model(f"{response} ~ c + {terms}", effects=effects(kind), family=family) for kind in (NonCentred, sk.IID)
    ]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("response", "family"), [("z", "gaussian"), ("k", "poisson")])
def test_a_non_centred_iid_has_exactly_the_likelihood_of_iid(form, response, family):
    systems = [System(specification_of(model, DATA).problem) for model in both_models(form, response, family)]
    theta = systems[1].problem.hyper.start + 0.3
    loaded, plain = (evaluate(system, (theta, None)) for system in systems)
    assert loaded.log_density == pytest.approx(plain.log_density, abs=1e-8)
    assert_allclose(loaded.gradient, plain.gradient, atol=1e-5)  # Newton's method stops just short of the mode


@pytest.fixture(scope="module", params=FORMS)
def fits(request):
    return [model.fit(DATA) for model in both_models(request.param, "z", sk.families.Gaussian(sigma=NOISE))]


def assert_same(found, expected):
    """Up to the tolerance of the search for the mode, which takes another path in each of the two models."""
    assert_frame_equal(found, expected, rtol=1e-3, atol=1e-3)


def test_a_non_centred_iid_has_the_posterior_of_iid(fits):
    loaded, plain = fits
    assert loaded.log_marginal_likelihood == pytest.approx(plain.log_marginal_likelihood, abs=1e-3)
    assert_same(loaded.hyper, plain.hyper)
    assert_same(loaded.fixed, plain.fixed)
    assert list(loaded.effects) == list(plain.effects)
    for name in plain.effects:
        assert_same(loaded.effects[name], plain.effects[name])


@pytest.mark.parametrize("new", [NEW, NEW.assign(a=NEW.a + 2, run=NEW.run + 1)], ids=["fitted levels", "new levels"])
def test_a_non_centred_iid_predicts_as_iid_does(fits, new):
    loaded, plain = fits
    expected = plain.predict(new)
    assert_same(loaded.predict(new), expected)
    assert_same(loaded.predict(new, terms=["u"]), plain.predict(new, terms=["u"]))
    assert_same(loaded.aggregate(new, by="g"), plain.aggregate(new, by="g"))
    n = 4000
    draws = loaded.sample(n, new, seed=0)["prediction"].to_numpy()
    assert (abs(draws.mean(axis=0) - expected["mean"]) < 4 * expected["sd"] / np.sqrt(n)).all()
    assert_allclose(draws.std(axis=0), expected["sd"], rtol=0.08)
    assert_allclose(draws.sum(axis=1).std(), plain.aggregate(new)["sd"], rtol=0.08)


def test_draws_of_a_non_centred_effect_are_on_the_scale_of_iid(fits):
    loaded, plain = fits
    n, expected = 4000, plain.effects["u"]
    draws = np.asarray(loaded.sample(n, seed=0)["u"])
    assert (abs(draws.mean(axis=0) - expected["mean"]) < 4 * expected["sd"] / np.sqrt(n)).all()
    assert_allclose(draws.std(axis=0), expected["sd"], rtol=0.08)


@pytest.mark.parametrize(
    ("effect", "main", "over"),
    [
        (sk.Kronecker(Tilted(1.3, 0.3), sk.IID()), tilted_covariance(1.3, 0.3), np.eye(N)),
        (sk.Kronecker(sk.IID(sigma=2), Tilted(tilt=0.3)), 4 * np.eye(N), tilted_covariance(1, 0.3)),
        (sk.Kronecker(NonCentred(2), Tilted(tilt=0.3)), 4 * np.eye(N), tilted_covariance(1, 0.3)),
        (sk.Kronecker(Tilted(1.3, 0.3), Tilted(tilt=-0.2)), tilted_covariance(1.3, 0.3), tilted_covariance(1, -0.2)),
    ],
)
def test_products_against_dense_kriging(effect, main, over):
    fit = sk.Model("z ~ 0 + u(a, b)", effects={"u": effect}, family=sk.families.Gaussian(sigma=NOISE)).fit(DATA)
    A, B = (np.eye(N * N)[rows.b * N + rows.a] for rows in (DATA, NEW))
    given = A, np.zeros(N * N), np.kron(over, main), DATA.z.to_numpy(), NOISE
    mean, sd, evidence = kriged(*given, B)
    assert_summary(fit.predict(NEW), mean, sd)
    assert_summary(fit.effects["u"], *kriged(*given, np.eye(N * N))[:2])
    assert fit.log_marginal_likelihood == pytest.approx(evidence, abs=1e-7)


TERMS = {
    "alone": ("u(a)", {"u": Tilted()}),
    "copied": ("u(a) + v(b)", {"u": Tilted(), "v": sk.Copy("u", scale=None)}),
    "replicated": ("u(a, replicate=run)", {"u": Tilted()}),
    "both": ("u(a, replicate=run) + v(b, replicate=run)", {"u": Tilted(), "v": sk.Copy("u", scale=None)}),
    "first factor": ("u(a, b)", {"u": sk.Kronecker(Tilted(), sk.AR1())}),
    "second factor": ("u(a, b)", {"u": sk.Kronecker(sk.AR1(), Tilted())}),
    "one loading for all": ("u(a, b)", {"u": sk.Kronecker(NonCentred(), sk.AR1())}),
    "every factor": ("u(a, b, replicate=run)", {"u": sk.Kronecker(Tilted(), Tilted())}),
}


@pytest.mark.parametrize("case", TERMS)
@pytest.mark.parametrize(("response", "family"), [("z", "gaussian"), ("k", "poisson")])
def test_gradients(case, response, family):
    terms, effects = TERMS[case]
    assert_gradient(sk.Model(f"{response} ~ c + {terms}", effects=effects, family=family), DATA)
