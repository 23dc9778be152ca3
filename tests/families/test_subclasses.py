"""A subclass of a built-in family with a density of its own fits as that density does, and not as its parent."""

import numpy as np
import pandas as pd
import pytest
from oracle import assert_gradient
from pandas.testing import assert_frame_equal
from scipy import stats

import spdekit as sk

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"u": RNG.normal(size=200), "g": np.arange(200) % 8})
DATA = DATA.assign(k=RNG.poisson(np.exp(0.5 + 0.4 * DATA.u)), z=DATA.u + RNG.logistic(size=200)).query("k > 0")
PRIORS = {"effects": {"h": sk.IID(sigma=sk.priors.PC(above=1, prob=0.1))}, "fixed": sk.priors.Normal(0, 5)}
WIDTH = stats.lognorm(0.5)


def truncated(self, y, eta, **given):
    return stats.poisson.logpmf(y, np.exp(eta)) - np.log(-np.expm1(-np.exp(eta)))


def logistic(self, y, eta, sigma):
    return stats.logistic.logpdf(y, eta, sigma)


def with_density(parent, density):
    return type("Own", (parent,), {"log_density": density})


CASES = {
    "k": (with_density(sk.families.Poisson, truncated)(), with_density(sk.Family, truncated)(link="log")),
    "z": (
        with_density(sk.families.Gaussian, logistic)(sigma=WIDTH),
        with_density(sk.Family, logistic)([sk.Parameter("sigma", WIDTH)]),
    ),
}


@pytest.mark.parametrize("response", CASES)
def test_the_parents_derivatives_are_not_used(response):
    derived, plain = (sk.Model(f"{response} ~ u + h(g)", family=family, **PRIORS) for family in CASES[response])
    assert_gradient(derived, DATA, 1e-4)
    assert_frame_equal(derived.fit(DATA).fixed, plain.fit(DATA).fixed, atol=2e-3)
