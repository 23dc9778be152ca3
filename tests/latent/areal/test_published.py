"""Published numbers for areal models and their scaling."""

import numpy as np
import pandas as pd
import pytest
from oracle import specification_of
from scipy.linalg import block_diag
from support import shared

import spdekit as sk
from spdekit.inference.evaluator import evaluate
from spdekit.inference.system import System

AREAS = sk.Graph([[1, 2], [0, 2, 3], [0, 1], [1]])
R_AREA = np.diag([2, 3, 2, 1]) - AREAS.adjacency.toarray()
VAGUE = sk.priors.GammaPrecision(1, 5e-5)


def walk(n, order):
    D = np.diff(np.eye(n), order, axis=0)
    return D.T @ D


@pytest.mark.parametrize(
    ("R", "factor", "digits"),
    [(R_AREA, 0.3565926, 7), (walk(3, 1), 0.4093368, 7), (walk(100, 1), 15.1148, 4), (walk(100, 2), 1713.15, 2)],
)
def test_generalised_variances(R, factor, digits):
    assert round(sk.scale_model(R)[0, 0] / R[0, 0], digits) == factor


def test_scaling_goes_by_component():
    scaled = sk.scale_model(block_diag(R_AREA, 0, walk(3, 1))).toarray()
    np.testing.assert_allclose(scaled, block_diag(0.3565926 * R_AREA, 1, 0.4093368 * walk(3, 1)), rtol=2e-7)


def test_upper_limits():
    assert round(sk.upper_limit(VAGUE), 2) == 0.22
    assert round(sk.upper_limit(sk.priors.GammaPrecision(1, 0.01)), 1) == 3.2


def test_a_scaled_smooth_ignores_the_units_of_its_covariate():
    x = np.linspace(0, 1, 101)
    y = x + np.sin(2 * np.pi * x) + np.random.default_rng(0).normal(0, 0.5, 101)
    model = sk.Model("y ~ f(x)", effects={"f": sk.RW2(sigma=VAGUE)})
    first, second = (model.fit(pd.DataFrame({"x": k * x, "y": y})).predict() for k in (1, 1000))
    np.testing.assert_allclose(first, second, atol=1e-5)


AR1 = np.array([[1, -0.8, 0], [-0.8, 1.64, -0.8], [0, -0.8, 1]]) / 0.36


@pytest.mark.parametrize(
    ("scale", "over", "R_time", "printed"),
    [
        (False, sk.RW1(values=range(3)), 0.4093368 * walk(3, 1), 2.4560209),
        (True, sk.RW1(values=range(3)), 0.4093368 * walk(3, 1), 0.87580),
        (True, sk.RW1(values=range(3), scale=False), walk(3, 1), 2.13956),
        (False, sk.AR1(values=range(3), rho=0.8), AR1, 13.666667),
        (True, sk.AR1(values=range(3), rho=0.8), AR1, 4.87343),
    ],
)
def test_the_kronecker_matrices_of_r_inla(scale, over, R_time, printed):
    Q = sk.Kronecker(sk.Besag(AREAS, scale=scale), over).precision(sigma=1).toarray()
    np.testing.assert_allclose(Q, np.kron(R_time, R_AREA) * (0.3565926 if scale else 1), rtol=1e-6)
    assert Q[5, 5] == pytest.approx(printed, abs=5e-6)


def test_the_space_time_poisson_fit_of_r_inla():
    time, area = np.divmod(np.arange(12), 4)
    data = pd.DataFrame({"area": area, "time": time, "y": [1, 2, 3, 5, 1, 5, 5, 3, 3, 0, 1, 1]})
    effect = sk.Kronecker(sk.Besag(AREAS, sigma=1), sk.RW1(scale=False))
    model = sk.Model("y ~ u(area, time)", effects={"u": effect}, family="poisson", fixed=sk.priors.Flat())
    fit = model.fit(data)
    mode = evaluate(System(specification_of(model, data).problem), (np.empty(0), None)).mode
    assert mode[0] == pytest.approx(-0.9422, abs=1e-4)
    assert np.log(data.y.sum() / np.exp(mode[:12]).sum()) == pytest.approx(0.82520, abs=2e-5)
    assert fit.fixed["sd"].iloc[0] == pytest.approx(0.19724, abs=1e-5)
    assert fit.effects["u"]["sd"].iloc[0] == pytest.approx(0.6244, abs=1e-4)
    assert fit.effective_parameters == pytest.approx(7.576, abs=1e-3)


def test_the_boston_table_of_bivand_2015():
    """The table describes the mode. It lacks the tail towards more noise that lifts the mean precision to 12.7."""
    tract = sk.Besag(sk.read_graph(shared("data/boston.graph")), sigma=VAGUE, scale=False)
    fit = sk.Model(
        "log(CMEDV) ~ CRIM + ZN + INDUS + CHAS + I(NOX**2) + I(RM**2) + AGE + log(DIS) + log(RAD) + TAX + PTRATIO + B"
        " + log(LSTAT) + tract(area)",
        effects={"tract": tract},
        family=sk.families.Gaussian(sigma=VAGUE),
        fixed=sk.priors.Normal(0, precision=0.001),
    ).fit(pd.read_csv(shared("data/boston.csv")), integrate="eb")
    published = {"log(LSTAT)": (-0.2434, 0.0223), "log(DIS)": (-0.1806, 0.0719), "log(RAD)": (0.0483, 0.0208)}
    for name, (mean, sd) in published.items():
        assert fit.fixed.loc[name, "mean"] == pytest.approx(mean, abs=0.03 * sd)
        assert fit.fixed.loc[name, "sd"] == pytest.approx(sd, rel=0.02)
    precision = fit.marginal("tract.precision")
    assert (precision.mean(), precision.std()) == pytest.approx((12.22, 0.7817), abs=0.02)


def test_text_codes_islands_and_areas_without_data():
    graph = {"01": ["02"], "02": ["01"], "1": ["x"], "x": ["1"], "alone": []}
    data = pd.DataFrame({"code": ["01", "1", "1"], "y": [1.0, -2, -2]})
    effects = {"u": sk.Besag(graph, sigma=1)}
    fit = sk.Model("y ~ 0 + u(code)", effects=effects, family=sk.families.Gaussian(sigma=1)).fit(data)
    table = fit.predict(pd.DataFrame({"code": ["02", "x", "alone"]}))
    np.testing.assert_allclose(table[["mean", "sd"]].T, [[-1 / 2, 4 / 3, 0], np.sqrt([1 / 2, 1 / 3, 1])], atol=1e-9)
    with pytest.raises(sk.InputError, match="'03'"):
        fit.predict(pd.DataFrame({"code": ["03"]}))
