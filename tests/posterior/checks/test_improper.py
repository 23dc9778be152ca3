import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.linalg import null_space
from scipy.optimize import linprog

import spdekit as sk
from spdekit.assembly.binding import bind
from spdekit.errors import FitError
from spdekit.model import blueprint_of
from spdekit.posterior.checks import flat, naming_improper
from spdekit.posterior.checks.separation import sides


def chain(n):
    return sk.Graph(sp.eye_array(n, k=1) + sp.eye_array(n, k=-1))


def panel(areas=12, years=4, mean=8.0, seed=0):
    data = pd.DataFrame({"area": np.tile(np.arange(areas), years), "year": np.repeat(np.arange(years), areas)})
    return data.assign(k=np.random.default_rng(seed).poisson(mean, len(data)))


def model(main, over, formula="k ~ st(area, year)", family="poisson", **options):
    return sk.Model(formula, effects={"st": sk.Kronecker(main, over)}, family=family, **options)


def improper(fit):
    return [finding for finding in fit.check() if finding.kind == "improper"]


def cause(stated, data):
    """What a failure to fit this model is put down to; None if the error is left as it is."""
    failure = FitError("The matrix is singular.")
    with pytest.raises(FitError) as caught, naming_improper(bind(blueprint_of(stated), data)):
        raise failure
    return None if caught.value is failure else str(caught.value)


@pytest.mark.parametrize("areas", [12, 80])
def test_an_area_of_zeros_is_named_and_a_proper_model_cures_it(areas):
    data, graph = panel(areas).eval("k = k * (area != 5)"), chain(areas)
    with pytest.warns(
        sk.SpdekitWarning, match="st at area 5 is flat.*4 rows.*improper but for the prior of 'Intercept'"
    ):
        fit = model(sk.Besag(graph, sigma=0.3), sk.RW1()).fit(data)
    assert "sk.AR1" in improper(fit)[0].remedy
    cured = model(sk.Besag(graph, sigma=0.3), sk.AR1(rho=0.8)).fit(data)
    assert not improper(cured) and cured.fixed.loc["Intercept", "sd"] < 0.1


def test_an_area_without_data_is_named():
    family, main = sk.families.Gaussian(sigma=3), sk.Besag(chain(12), sigma=1)
    assert not improper(model(main, sk.RW1(), family=family).fit(panel()))
    text = cause(model(main, sk.RW1(), family=family), panel().query("area != 7"))
    assert "st at area 7 is flat" in text and "too few data" in text
    assert not improper(model(main, sk.AR1(rho=0.8), family=family).fit(panel().query("area != 7")))
    assert cause(model(main, sk.RW1(), family=family), panel().query("year != 2")) is None


def test_no_data_fix_the_starting_level_of_a_spatial_part():
    assert "the posterior is improper" in cause(model(sk.BYM2(chain(12)), sk.RW1()), panel())
    assert not improper(model(sk.BYM2(chain(12), sigma=1, phi=0.5), sk.AR1(rho=0.8)).fit(panel()))


@pytest.mark.parametrize("areas", [6, 70])
def test_a_replicate_with_one_value_has_no_slope(areas):
    stated = sk.Model("k ~ s(year, replicate=area)", effects={"s": sk.RW2(constraint=False)}, family="poisson")
    assert cause(stated, panel(areas)) is None
    assert "area 3 is flat" in cause(stated, panel(areas).query("area != 3 or year == 1"))


def test_the_slope_of_a_smooth_can_separate():
    data = pd.DataFrame({"x": np.random.default_rng(0).uniform(size=200)}).eval("k = x > 0.4")
    stated = sk.Model("k ~ s(x)", effects={"s": sk.RW2()}, family="binomial")
    assert "predicted perfectly" in cause(stated, data)
    data.loc[data[data.k].x.nsmallest(3).index[2], "k"] = False
    assert cause(stated, data) is None


def test_a_flat_coefficient_with_only_zeros():
    stated = sk.Model("k ~ C(year)", family="poisson", fixed=sk.priors.Flat())
    assert cause(stated, panel()) is None
    text = cause(stated, panel().eval("k = k * (year != 2)"))
    assert "'C(year)[T.2]' is flat" in text and "the posterior is improper" in text


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_terms_that_stand_in_for_each_other_are_noted(unit):
    data, family = panel().eval(f"k = k * {unit}"), sk.families.Gaussian(sigma=3 * unit)
    effects = {"s": sk.RW2(sigma=unit)}
    (finding,) = improper(sk.Model("k ~ area + s(area)", effects=effects, family=family).fit(data))
    assert not finding.serious and "'s', 'area'" in finding.problem.replace("'Intercept', ", "")
    assert not improper(sk.Model("k ~ s(area)", effects=effects, family=family).fit(data))
    firm = {"area": sk.priors.Normal(0, 0.01 * unit)}
    assert not improper(sk.Model("k ~ area + s(area)", effects=effects, family=family, fixed=firm).fit(data))
    twice = sk.Model("k ~ s(area) + t(area)", effects=effects | {"t": sk.RW2()}, family=family)
    assert "the posterior is improper" in cause(twice, data)


@pytest.mark.parametrize("most_dense", [0, 60])
def test_directions_agree_with_dense_algebra_and_a_linear_programme(most_dense, monkeypatch):
    monkeypatch.setattr(flat, "MOST_DENSE", most_dense)
    rng, outcomes = np.random.default_rng(1), set()
    for seed in range(40):
        main = [sk.Besag(chain(5)), sk.IID(values=range(5)), sk.RW2(values=range(5))][seed % 3]
        data = panel(5, 5, rng.choice([0.4, 1.5]), seed).sample(rng.integers(12, 26), random_state=seed)
        binary = seed % 4 == 0
        over = (sk.RW1, sk.RW2)[seed % 2](values=range(5))
        stated = model(main, over, family="binomial" if binary else "poisson")
        problem = bind(blueprint_of(stated), data.assign(k=data.k > 0) if binary else data).problem
        h, side, field = problem.hyper.natural(problem.hyper.start), sides(problem), problem.blocks[0].field
        A, Q = problem.design(h), field.pattern.matrix(field.values(h[problem.blocks[0].slots])).toarray()
        free = null_space(np.vstack([np.pad(Q, (0, 1)), problem.constraints.A.toarray()]), rcond=1e-9)
        M = A @ free
        signed = (side[:, None] * M)[side != 0]
        best = linprog(-signed.sum(axis=0), -signed, 0 * signed[:, 0], M[side == 0], 0 * side[side == 0], (-1, 1))
        expected = null_space(M, rcond=1e-9).shape[1] > 0, -best.fun > 1e-6
        candidates = flat.Candidates(problem, A)
        assert (bool(candidates.unseen()), candidates.separating(side) is not None) == expected, seed
        outcomes.add(expected)
    assert len(outcomes) == 4


@pytest.mark.parametrize("main", [sk.BYM, sk.BYM2])
def test_a_walk_frees_the_part_of_an_effect_that_no_row_sees(main):
    told = cause(model(main(chain(12)), sk.RW1()), panel())
    assert "no observation depends on that" in told and "constraint=True" in told
    fit = model(main(chain(12)), sk.RW1(constraint=True)).fit(panel(), integrate="eb")
    assert not improper(fit) and "Its values sum to zero" in fit.summary()
