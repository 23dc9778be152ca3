"""The sampler that benchmarks/audit.py takes for the truth, against quadrature."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spdekit as sk
from spdekit.priors import PC


@pytest.fixture
def reference(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module("auditing.reference").reference


def quantiles(grid, mass):
    return np.interp([0.025, 0.5, 0.975], (mass.cumsum() - mass / 2) / mass.sum(), grid)


def test_the_reference_is_exact_where_the_laplace_approximation_is_not(reference):
    """With an effect for each row and Student noise, the rows are independent given sigma."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=40) + 0.5 * rng.standard_t(3, 40), "row": range(40)})
    effects, family = {"u": sk.IID(sigma=PC(above=3, prob=0.05))}, sk.families.StudentT(sigma=0.5, df=3)
    found = reference(sk.Model("y ~ 0 + u(row)", effects=effects, family=family), data, {None: data[:1]}, size=500)

    u, du = np.linspace(-10, 10, 4001, retstep=True)
    log_sigma, step = np.linspace(-4, 1.5, 400, retstep=True)
    noise, prior = stats.t.pdf(data.y.to_numpy()[:, None], 3, u, 0.5), stats.norm.pdf(u[:, None], 0, np.exp(log_sigma))
    rows = noise @ prior * du
    mass = rows.prod(axis=0) * stats.expon.pdf(np.exp(log_sigma), scale=3 / np.log(20)) * np.exp(log_sigma) * step
    exact = {"u.sigma": quantiles(log_sigma, mass), "eta[0]": quantiles(u, noise[0] * (prior @ (mass / rows[0])))}

    assert found["reached"]
    assert found["log_evidence"] == pytest.approx(np.log(mass.sum()), abs=0.06)
    for name, (lower, median, upper) in exact.items():
        own = found["quantities"][name]
        assert own["quantiles"][1] == pytest.approx(median, abs=0.1 * own["sd"])
        assert np.ptp(own["quantiles"]) == pytest.approx(upper - lower, rel=0.08)
