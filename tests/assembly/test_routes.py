"""A stack and a formula on a table give the same design matrix and the same fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spdekit as sk
from spdekit.families import Binomial, Gaussian, Poisson
from spdekit.results.fit import posterior_of

N = 60
MESH = sk.mesh_lattice(np.linspace(0, 1, 4), np.linspace(0, 1, 4))
TIMES = sk.mesh_1d([0, 1, 2], degree=2, boundary="free")
FIELD = sk.Matern(MESH, range=0.6, sigma=1)


@pytest.fixture
def data():
    rng = np.random.default_rng(6)
    frame = pd.DataFrame(rng.uniform(size=(N, 3)), columns=["east", "north", "o"], index=np.arange(N) + 100)
    frame = frame.assign(cov=rng.poisson(3, N), k=rng.integers(3, size=N), r=rng.integers(2, size=N))
    frame = frame.assign(soil=pd.Categorical(rng.choice(["b", "a", "c"], N), ["c", "b", "a"]), flag=frame.o > 0.5)
    return frame.assign(t=rng.uniform(0, 2, N), y=np.sin(4 * frame.east) + frame["cov"] + 0.3 * rng.normal(size=N))


def stacked(data, tag=None, shape=None, **options):
    A = sk.make_A(MESH, data[["east", "north"]], **options)
    index = sk.make_index("f", MESH.n, **shape or {}).assign(intercept=1)
    return sk.Stack(data.filter(["y", "n"]), [A, 1], [index, data[["cov", "soil", "flag", "o"]]], tag=tag)


def assert_same(direct, through_stack, part=None):
    first, second = (posterior_of(fit).specification.problem for fit in (direct, through_stack))
    assert_allclose(second.A.base.toarray(), first.A.base.toarray(), atol=1e-9)
    assert_allclose(second.offset, first.offset, atol=1e-9)
    for name in ("fixed", "hyper", "log_marginal_likelihood"):
        assert_allclose(getattr(through_stack, name), getattr(direct, name), rtol=1e-5, atol=1e-7)
    assert_allclose(through_stack.predict(part=part), direct.predict(part=part), rtol=1e-5, atol=1e-7)


def both(terms, stack_terms, data, stack, effect=FIELD):
    options = {"effects": {"f": effect}, "family": Gaussian(sigma=0.3)}
    return sk.Model(f"y ~ {terms}", **options).fit(data), sk.Model(f"y ~ {stack_terms}", **options).fit(stack)


def test_a_field_with_default_priors(data):
    effects = {"f": sk.Matern(MESH)}
    assert_same(
        sk.Model("y ~ cov + f(east, north)", effects=effects).fit(data),
        sk.Model("y ~ 0 + intercept + cov + f(index=f)", effects=effects).fit(stacked(data)),
    )


@pytest.mark.parametrize(
    "terms",
    ["soil * cov", "0 + soil", "flag + C(cov > 2)", "scale(cov)", "poly(cov, 2)", "bs(cov, df=5)", "log(o)",
     "offset(o)", "offset(np.where(flag, 1, 2))"],
)  # fmt: skip
def test_fixed_terms(terms, data):
    data.loc[:103, "y"] = np.nan
    data["o"] = np.ceil(2 * data.o)  # so that the stack merges rows
    assert_same(*both(f"{terms} + f(east, north)", f"{terms} + f(index=f)", data, stacked(data)))


def test_replicates_and_weights(data):
    stack = stacked(data, shape={"n_replicate": 2}, replicate=data.r, weights=data.o)
    assert_same(*both("f(east, north, replicate=r, weights=o)", "f(index=f, replicate=f_replicate)", data, stack))


def test_groups_within_replicates(data):
    stack = stacked(data, shape={"n_group": 3, "n_replicate": 2}, group=data.k, replicate=data.r)
    terms = "f(east, north, k, replicate=r)", "f(index=f, group=f_group, replicate=f_replicate)"
    assert_same(*both(*terms, data, stack, sk.Kronecker(FIELD, sk.AR1(rho=0.6))))


def test_a_spline_basis_in_time(data):
    stack = stacked(data, shape={"n_group": TIMES.n}, group=data.t, group_mesh=TIMES)
    effect = sk.Kronecker(FIELD, sk.AR1(rho=0.6, basis=TIMES))
    assert_same(*both("f(east, north, t)", "f(index=f, group=f_group)", data, stack, effect))


def test_prediction_by_tag_and_on_a_new_stack(data):
    old, new = data[:50], data[50:].assign(y=np.nan)
    nodes = sk.Stack({}, [1], [sk.make_index("f", MESH.n).assign(intercept=1)], tag="nodes")
    stack = sk.Stack.join(stacked(old[:20], "est"), stacked(new, "pred"), nodes, stacked(old[20:], "est"))
    direct, fit = both("scale(cov) + f(east, north)", "0 + intercept + scale(cov) + f(index=f)", old, stack)
    pd.testing.assert_frame_equal(fit.predict("est"), direct.predict())
    pd.testing.assert_frame_equal(fit.predict("pred"), direct.predict(new))
    pd.testing.assert_frame_equal(fit.predict(stacked(new)), direct.predict(new))
    assert_allclose(fit.predict().iloc[stack.index("pred")], direct.predict(new))
    at_nodes = direct.predict(pd.DataFrame(MESH.vertices, columns=["east", "north"]), terms=["Intercept", "f"])
    assert_allclose(fit.predict("nodes"), at_nodes)
    assert_allclose(fit.predict(nodes), at_nodes)
    assert fit.predict(sk.Stack({}, [1], [{"cov": []}])).shape == (0, 5)
    for bad, message in [
        (sk.Stack({}, [1], [{"f": [0], "Cov": 1}]), "needs the column .*'cov'"),
        (sk.Stack({"cov": 1}, [1], [{"f": [0]}]), "move it"),
        ("test", "no tag 'test'"),
    ]:
        with pytest.raises(sk.InputError, match=message):
            fit.predict(bad)
    with pytest.raises(sk.InputError, match="not fitted to a stack"):
        direct.predict("pred")


def test_only_the_formulas_own_intercept_ignores_A():
    stack = sk.Stack({"y": [6.0, 6.0]}, [[[1, 2], [3, 0]]], [{"Intercept": 1, "u": [0, 1]}])
    for formula, expected in (("y ~ 1", 6), ("y ~ 0 + Intercept", 2)):
        fit = sk.Model(formula, family=Gaussian(sigma=1), fixed=sk.priors.Flat()).fit(stack)
        assert fit.fixed["mean"].item() == pytest.approx(expected)


def test_families_by_tag(data):
    tables = {"a": data[:30].assign(y=data.k, n=2), "b": data[30:].assign(y=data["cov"], n=data.o + 1)}
    options = {"effects": {"f": FIELD}, "family": {"a": Binomial(trials="n"), "b": Poisson(exposure="n")}}
    stacks = {key: stacked(table, key) for key, table in tables.items()}
    joined = sk.Stack.join(stacks["b"], stacks["a"])
    direct = sk.Model(dict.fromkeys("ab", "y ~ o + f(east, north)"), **options).fit(tables)
    for given in (joined, stacks):
        assert_same(direct, sk.Model(dict.fromkeys("ab", "y ~ o + f(index=f)"), **options).fit(given), "b")

    shared = sk.Model("y ~ 0 + f(index=f)", **options).fit(joined)
    assert_same(sk.Model(dict.fromkeys("ab", "y ~ 0 + f(east, north)"), **options).fit(tables), shared, "a")
    assert_allclose(shared.predict("b"), shared.predict(part="b"))


def test_tags_with_one_formula_share_its_fixed_effects(data):
    stack = sk.Stack.join(stacked(data[:30], "a"), stacked(data[30:], "b"))
    formula, noise = "y ~ soil + scale(cov)", {"a": Gaussian(sigma=0.3), "b": Gaussian(sigma=0.3)}
    fit = sk.Model(formula, family=noise, fixed=sk.priors.Flat()).fit(stack)
    pooled = sk.Model(formula, family=noise["a"], fixed=sk.priors.Flat()).fit(data)
    pd.testing.assert_frame_equal(fit.fixed, pooled.fixed)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ f(index=f)", {"a": "gaussian"}, "response but no likelihood"),
        ("y ~ f(index=f)", {"a": "gaussian", "c": "gaussian"}, "no tag 'c'"),
        ("z ~ f(index=f)", {"a": "gaussian", "b": "gaussian"}, "needs the column 'z'"),
        ("y ~ n + f(index=f)", "gaussian", "move it"),
        ("y ~ f(index=f, weights=cov)", "gaussian", "same entry of effects"),
        ("y ~ f(index=f) + offset(intercept * o)", "gaussian", "same entry of effects"),
        ("y ~ f(index=f) + intercept:o", "gaussian", "same entry of effects"),
        ("y ~ f(index=f, replicate=cov)", "gaussian", "missing"),
        ("y ~ intercept + f(index=f)", "gaussian", "collinear"),
        ("y ~ f(index=f + 1000)", "gaussian", "zero-based"),
    ],
)
def test_bad_models_for_a_stack(formula, family, message, data):
    stack = sk.Stack.join(stacked(data[:30].assign(n=1), "a"), stacked(data[30:], "b"))
    with pytest.raises(sk.InputError, match=message):
        sk.Model(formula, effects={"f": FIELD}, family=family).fit(stack)
