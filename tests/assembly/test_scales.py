"""Constant responses: pseudo-observations are fitted, and data that have nothing to estimate from are refused."""

import numpy as np
import pandas as pd
import pytest

import spdekit as sk
from spdekit.priors import PC


def table(unit):
    rng, g = np.random.default_rng(0), np.arange(80) % 16
    return pd.DataFrame(
        {"g": g, "y": unit * (rng.normal(size=16)[g] + rng.normal(0, 0.5, 80)), "zero": 0.0, "minus": -1.0}
    )


@pytest.mark.parametrize("unit", [1, 1000])
def test_zeros_that_tie_two_effects_give_the_model_with_one(unit):
    """0 = u - v, with v all but flat, makes v a copy of u. The default prior of u borrows its scale from y."""
    data = table(unit)
    tied = sk.Model(
        {"y": "y ~ 0 + v(g)", "tie": "zero ~ 0 + u(g) + v(g, weights=minus)"},
        effects={"u": sk.IID(), "v": sk.IID(sigma=300 * unit)},
        family={"y": "gaussian", "tie": sk.families.Gaussian(sigma=1e-3 * unit)},
    ).fit({"y": data, "tie": data[:16]})
    direct = sk.Model("y ~ 0 + u(g)", effects={"u": sk.IID()}).fit(data)
    np.testing.assert_allclose(tied.hyper, direct.hyper, rtol=2e-3)
    np.testing.assert_allclose(tied.effects["v"], direct.effects["u"], atol=2e-3 * unit)


def test_a_constant_response_alone_needs_its_noise_fixed_and_its_priors_stated():
    known = sk.families.Gaussian(sigma=0.5)
    for effect, family in ((sk.IID(), "gaussian"), (sk.IID(), known)):
        with pytest.raises(sk.InputError, match=r"constant.*fix the family's parameters and state all other priors"):
            sk.Model("zero ~ 0 + u(g)", effects={"u": effect}, family=family).fit(table(1))
    fit = sk.Model("zero ~ 0 + u(g)", effects={"u": sk.IID(sigma=PC(above=1, prob=0.05))}, family=known).fit(table(1))
    sigma = np.linspace(0, 1, 2001)
    masses = np.cumsum(0.05**sigma * (sigma**2 + 0.25 / 5) ** -8)
    assert fit.hyper.loc["u.sigma", "median"] == pytest.approx(np.interp(0.5, masses / masses[-1], sigma), rel=0.05)
