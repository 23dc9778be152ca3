"""The remedies in messages about data, formulas, families and effects work when followed."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from oracle import square, survey
from remedies import case, follow
from scipy import stats

import spdekit as sk
from spdekit import families as F
from spdekit.priors import PC, Flat, Normal

RNG = np.random.default_rng(0)
DATA = survey().assign(n=RNG.integers(4, 9, 60), t=np.arange(60) % 12, p=RNG.uniform(0.1, 0.9, 60))
DATA = DATA.assign(k=RNG.binomial(DATA.n, 0.4), day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.t, "D"))
CHAIN = sp.diags_array([np.ones(11), np.ones(11)], offsets=[-1, 1]).toarray()
WALK = np.diag(CHAIN.sum(axis=1)) - CHAIN
FIELD = sk.Matern(square(7), range=0.6, sigma=0.5)
IID = sk.IID(sigma=1)


def fit(formula="z ~ c", data=DATA, family="gaussian", fixed=None, integrate="eb", **effects):
    """An effect may be a function, if building it is what fails. None leaves it out."""
    effects = {name: one() if callable(one) else one for name, one in effects.items() if one is not None}
    result = sk.Model(formula, effects=effects, family=family, fixed=fixed).fit(data, integrate=integrate)
    assert np.isfinite(result.log_marginal_likelihood)


def first(**values):
    """The data with other values in the first row."""
    return DATA.assign(**{name: [value, *DATA[name][1:]] for name, value in values.items()})


def on(data):
    return {"data": data}


def written(formula, **changes):
    return {"formula": formula, **changes}


DROPPED, AS_GIVEN = on(DATA[1:]), on(DATA)
EXPOSED, TRIALS = F.Poisson(exposure="n"), F.Binomial(trials="n")

# fmt: off
FAMILIES = [
    case("give the count and name exposure=; for an amount, use Tweedie", fit, written("k ~ c", family=EXPOSED),
         {"family": "tweedie"}, formula="k / n ~ c", family="poisson"),
    case("zero or more. Correct them, or make them missing", fit, on(first(k=np.nan)),
         formula="k ~ c", family="poisson", data=first(k=-999)),
    case("positive where the count is. Correct or drop", fit, AS_GIVEN, DROPPED, on(first(k=0, n=0)),
         formula="k ~ c", family=EXPOSED, data=first(k=2, n=0)),
    case("name the column of trials with trials=", fit, {"family": TRIALS}, formula="k ~ c", family="binomial"),
    case("give the count of successes and name trials=, or use Beta", fit, written("k ~ c", family=TRIALS),
         {"family": "beta"}, formula="p ~ c", family="binomial"),
    case("Give counts, not proportions", fit, written("k ~ c"), formula="k / n ~ c", family=TRIALS),
    case("Add it to the data", lambda trials: fit("k ~ c", DATA.assign(ten=10), F.Binomial(trials=trials)),
         {"trials": "ten"}, trials=10),
    case("with zeros, use Tweedie", fit, {"family": "tweedie"}, formula="p ~ c", family="gamma", data=first(p=0)),
    case("must be positive. Correct it, make it missing, or use Gaussian", fit, on(first(p=np.nan)),
         {"family": "gaussian"}, formula="p ~ c", family="lognormal", data=first(p=-1)),
    case("Correct it, or make it missing", fit, on(first(p=np.nan)), formula="p ~ c", family="tweedie",
         data=first(p=-1)),
    case("Divide percentages by 100", fit, written("p / 100 ~ c"),
         formula="p ~ c", family="beta", data=DATA.assign(p=100 * DATA.p)),
    case(r"use Binomial with trials=. Otherwise .* as in (\(y \* 59 \+ 0.5\) / 60)", fit,
         written("k ~ c", family=TRIALS), lambda squeezed: written(f"{squeezed} ~ c"), formula="y ~ c", family="beta",
         data=DATA.assign(y=DATA.k / DATA.n)),
    *(case(f"or fix {name}", fit, {"family": family(**{name: 2})}, formula="k ~ c", family=family(),
           data=DATA.assign(k=y))
      for family, name, y in [(F.NegativeBinomial, "size", 3), (F.Gamma, "shape", 3), (F.Beta, "precision", 0.3),
                              (F.Tweedie, "dispersion", 3)]),
    case(r"With this limit, prob must be below ([\d.]+\d)",
         lambda prob: fit("k ~ c", family=F.ZeroInflatedPoisson(zero_prob=PC(above=0.5, prob=prob))),
         lambda most: {"prob": 0.99 * float(most)}, prob=0.5),
    case("Use Normal or a scipy.stats distribution", lambda prior: fit("p ~ c", family=F.Tweedie(power=prior)),
         {"prior": Normal(0, 1)}, {"prior": stats.uniform(1, 1)}, prior=PC(above=1.5, prob=0.1)),
    case("For no prior information use Flat", lambda prior: fit(fixed=prior()), {"prior": Flat},
         prior=lambda: Normal(0, precision=0)),
]

FORMULAS = [
    case("is not finite.*or make them missing", fit, on(first(p=np.nan)), formula="log(p) ~ c", data=first(p=0)),
    case("needs numbers.*or make them missing", fit, on(first(z=None)), data=first(z="<0.1")),
    case("'c' is missing.*Fill it in, or drop", fit, AS_GIVEN, DROPPED, data=first(c=np.nan)),
    case("needs, is missing.*Fill it in, or drop", fit, AS_GIVEN, DROPPED, formula="z ~ u(t)", u=IID,
         data=first(t=None)),
    case("Extend it, or drop those rows", fit, DROPPED, {"f": sk.Matern(square(9, high=2), range=0.6, sigma=0.5)},
         formula="z ~ f(x, y)", f=FIELD, data=first(x=1.5)),
    case(r"Convert it to numbers, or write (C\(w\))", fit, on(DATA.assign(w=DATA.t / 2)),
         lambda term: written(f"z ~ {term}"), formula="z ~ w", data=DATA.assign(w=(DATA.t / 2).astype(str))),
    case("such as days since a start", fit, on(DATA.assign(day=(DATA.day - DATA.day.min()).dt.days)),
         formula="z ~ day"),
    case("Make it a number, or an sk.IID effect", fit, written("z ~ i"), written("z ~ u(i)", u=IID),
         formula="z ~ C(i)", data=pd.DataFrame({"i": np.arange(5001), "z": RNG.normal(size=5001)})),
    case("only one level in the fitted rows. Drop it", fit, written("z ~ c"), formula="z ~ c + w",
         data=DATA.assign(w="a")),
    case("Drop a term, or give fixed= a Normal prior", fit, written("z ~ c"), formula="z ~ c + I(2 * c)"),
    case(r"For a square, write (I\(x\*\*2\))", fit, lambda term: written(f"z ~ {term}"), formula="z ~ x**0.5"),
    case(r"For arithmetic, write (I\(2 \* x\))", fit, lambda term: written(f"z ~ {term}"), formula="z ~ 2:x"),
    case(r"write (u\(g\)) and give effects=\{'u': sk.IID\(\)\}", fit,
         lambda term: written(f"z ~ c + {term}", u=sk.IID()), formula="z ~ c + (1 | g)"),
    case("drop the intercept with 0 +", fit, written("z ~ 0 + Intercept"), formula="z ~ Intercept",
         data=DATA.assign(Intercept=1.0)),
    case(r"write (field\(x, y, weights=)covariate", fit, lambda term: written(f"z ~ {term}c)"),
         formula="z ~ c:field(x, y)", field=FIELD),
    case("unusual column names in `backticks`", fit, written("`z (mg)` ~ c"), formula="z (mg) ~ c",
         data=DATA.rename(columns={"z": "z (mg)"})),
    case(r"Add u\(...\), or drop it", fit, written("z ~ u(g)"), {"u": None}, u=IID),
    case("Give it in all, copies included", fit, written("z ~ u(t, replicate=g) + v(n, replicate=g)"),
         formula="z ~ u(t, replicate=g) + v(n)", u=IID, v=sk.Copy("u")),
    case("Or give a formula for each", fit, written({"a": "z ~ c", "b": "k ~ c"}),
         family={"a": "gaussian", "b": "poisson"}),
    case(r"raster.to_dataframe\(\).reset_index\(\)", fit, on(DATA.to_xarray().to_dataframe().reset_index()),
         data=DATA.to_xarray()),
    case("Use 'ccd'", fit, {"integrate": "ccd"}, formula="z ~ a(t) + b(g) + d(n)", integrate="grid",
         a=sk.AR1(), b=sk.AR1(), d=sk.IID()),
]


def stacked(effects, A=(1, 1), data=None, **tag):
    return sk.Stack(data={"z": DATA.z, **(data or {})}, A=list(A), effects=effects, **tag)


TAGGED = sk.Stack.join(*(stacked([{"c": DATA.c}], [1], tag=tag) for tag in "ab"))
STACKS = [
    case("in the same entry of effects", fit, on(stacked([DATA[["c", "p"]]], [1])),
         formula="z ~ c:p", data=stacked([{"c": DATA.c}, {"p": DATA.p}])),
    case("Put them in the same entry of effects", fit, on(stacked([DATA[["t", "c"]]], [1])),
         formula="z ~ u(t, weights=c)", u=IID, data=stacked([{"t": DATA.t}, {"c": DATA.c}])),
    case("does not read the stack's data: move it", fit, on(stacked([{"c": DATA.c}], [1])),
         data=stacked([{"p": DATA.p}], [1], {"c": DATA.c})),
    case("Add their tag to family=", fit, {"family": {"a": "gaussian", "b": "gaussian"}},
         data=TAGGED, family={"a": "gaussian"}),
]


def effect(message, wrong, *right, term="u(t)", **options):
    remedies = [one if isinstance(one, dict) else {"u": one} for one in right]
    return case(message, fit, *remedies, formula=f"z ~ {term}", u=wrong, **options)


def anisotropic(**options):
    return sk.Matern(square(7), range=1, sigma=1, anisotropic=True, **options)


ONE_WAY, LONE = np.triu(CHAIN), np.zeros((12, 12))
LINE, CROWDED = np.linspace(0, 11, 7), np.append(np.arange(12), 5 + 1e-9)
EFFECTS = [
    case(r"pass rank_deficiency=(\d+)", lambda **options: fit("z ~ u(t)", u=sk.Generic(WALK, **options)),
         lambda count: {"rank_deficiency": int(count)}),
    effect("Give both triangles", lambda: sk.Generic(np.triu(WALK) + np.eye(12)),
           lambda: sk.Generic(WALK + np.eye(12))),
    effect("Give a lone value 1 there", lambda: sk.Generic(np.diag([0.0] + 11 * [2])),
           lambda: sk.Generic(np.diag([1.0] + 11 * [2]))),
    effect("only sk.SAR takes one-way links", lambda: sk.Besag(ONE_WAY), lambda: sk.Besag(CHAIN),
           lambda: sk.SAR(ONE_WAY)),
    effect("before any row standardisation", lambda: sk.Besag(CHAIN / CHAIN.sum(axis=1)[:, None]),
           lambda: sk.Besag(CHAIN)),
    effect("for a precision matrix use sk.Generic", lambda: sk.Besag(WALK + np.eye(12)),
           lambda: sk.Generic(WALK + np.eye(12))),
    *(effect(f"{name} has no meaning. Use sk.IID", lambda model=model: model(LONE), sk.IID())
      for model, name in [(sk.BYM2, "phi"), (sk.ProperCAR, "gamma"), (sk.SAR, "rho")]),
    effect("Give both C and M, or neither", lambda: sk.ProperCAR(CHAIN, C=CHAIN), lambda: sk.ProperCAR(CHAIN),
           lambda: sk.ProperCAR(CHAIN, C=CHAIN, M=np.ones(12))),
    effect("Give more in values=, or use sk.IID", sk.Exchangeable(), sk.Exchangeable(values=[0, 1, 2]), sk.IID(),
           data=DATA.assign(t=0)),
    effect("at least 3 levels, not 2. Give values=, or use a fixed effect", sk.RW2(), sk.RW2(values=[0, 0.5, 1]),
           written("z ~ t", u=None), data=DATA.assign(t=DATA.t % 2)),
    effect("Give fewer, evenly spaced values=", lambda: sk.RW2(values=np.sort(CROWDED)), sk.RW2(values=LINE)),
    effect("A cyclic AR1 needs at least 3 levels.*values=", sk.AR1(cyclic=True), sk.AR1(cyclic=True, values=[0, 1, 2]),
           data=DATA.assign(t=DATA.t % 2)),
    effect("Use a positive rho, or number the times", sk.AR1(rho=-0.5), sk.AR1(rho=0.5), AS_GIVEN,
           data=DATA.assign(t=DATA.t / 3)),
    case(r"Use a unit in which the gaps are between (\S+) and (\S+)\.$", fit,
         lambda short, _: on(DATA.assign(t=DATA.t * 1.01 * float(short))),
         lambda _, long: on(DATA.assign(t=DATA.t * 0.99 * float(long))),
         formula="z ~ u(t)", u=sk.AR1(), data=DATA.assign(t=DATA.t * 1e9)),
    effect("Build it with boundary='cyclic'", lambda: sk.RW1(cyclic=True, basis=sk.mesh_1d(LINE)),
           lambda: sk.RW1(cyclic=True, basis=sk.mesh_1d(LINE, boundary="cyclic"))),
    effect("for levels in no order, use sk.IID", sk.RW1(), sk.IID(), data=DATA.assign(t=[*"abc"] * 20)),
    effect("Drop that row, or pass constraint=False",
           lambda: sk.RW1(values=range(12), constraints=(np.ones((1, 12)), [0])), sk.RW1(values=range(12)),
           lambda: sk.RW1(values=range(12), constraints=(np.ones((1, 12)), [0]), constraint=False)),
    effect("state them in values=", sk.IID(constraints=(np.ones((1, 14)), [0])),
           lambda: sk.IID(values=range(14), constraints=(np.ones((1, 14)), [0]))),
    effect("Put that prior on main", lambda: sk.Kronecker(sk.IID(), sk.AR1(sigma=2)),
           sk.Kronecker(sk.IID(sigma=2), sk.AR1()), term="u(g, t)"),
    effect("For a time as well, use sk.Kronecker", FIELD, sk.Kronecker(FIELD, sk.AR1()), term="u(x, y, g)"),
    effect("Use sk.SPDE with B_tau and B_kappa", lambda: sk.Matern(square(7), alpha=1),
           lambda: sk.SPDE(square(7), alpha=1, B_tau=[[0, 1]], B_kappa=[[1, 0]]), term="u(x, y)"),
    effect("Use boundary='neumann' or degree=2", lambda: sk.Matern(sk.mesh_1d(LINE, boundary="free"), alpha=1, range=5),
           lambda: sk.Matern(sk.mesh_1d(LINE, boundary="neumann"), alpha=1, range=5),
           lambda: sk.Matern(sk.mesh_1d(LINE, boundary="free", degree=2), alpha=1, range=5)),
    effect("give numbers for both ratio", lambda: anisotropic(ratio=2),
           lambda: anisotropic(ratio=2, angle=30),
           lambda: anisotropic(ratio=PC(above=3, prob=0.1)), term="u(x, y)"),
]
# fmt: on


@pytest.mark.parametrize("trouble", FAMILIES + FORMULAS + STACKS + EFFECTS)
def test_the_remedy_works(trouble):
    follow(*trouble)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_normal_prior_lets_collinear_terms_be_fitted(family):
    with pytest.warns(sk.SpdekitWarning, match="Only the prior tells them apart"):
        fit("k ~ c + I(2 * c)", family=family, fixed=Normal(0, 10))


def test_geometry_goes_to_an_effect():
    data = DATA.assign(at=pytest.importorskip("geopandas").points_from_xy(DATA.x, DATA.y))
    remedy = written("z ~ field(at)", field=FIELD)
    follow(r"as in field\(at\)", fit, written("z ~ at", data=data), [remedy])
