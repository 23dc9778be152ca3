"""The remedies in messages about predictions, draws, simulation and the workflows work when followed."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from oracle import square, survey
from remedies import case, follow
from scipy import stats

import spdekit as sk
from spdekit import families as F
from spdekit.priors import Flat, Normal

RNG = np.random.default_rng(0)
DATA = survey().assign(n=RNG.integers(4, 9, 60), t=np.arange(60) % 12, w=[*"abc"] * 20)
DATA = DATA.assign(k=RNG.binomial(DATA.n, 0.4), p=np.exp(DATA.z + 3))
NEW, MESH = DATA[:4], square(7)
FIELD, IID = sk.Matern(MESH, range=0.6, sigma=0.5), sk.IID(sigma=1)
AXIS = np.linspace(0.05, 0.95, 10)
RASTER = xr.Dataset({"c": (("y", "x"), np.add.outer(AXIS, AXIS))}, coords={"x": AXIS, "y": AXIS})
PLAIN = sk.Model("z ~ c")


def model(formula, family="gaussian", fixed=None, **effects):
    return sk.Model(formula, effects=effects, family=family, fixed=fixed)


@cache
def fitted(stated):
    return stated.fit(DATA, integrate="eb")


def ask(stated, method="predict", **options):
    """An option of None is left out."""
    answer = getattr(fitted(stated), method)(**{name: value for name, value in options.items() if value is not None})
    if isinstance(answer, pd.DataFrame | pd.Series):
        assert answer.notna().all(axis=None)


def instead(formula, **options):
    return {"stated": model(formula, **options)}


SPATIAL, BOTH = model("z ~ c + f(x, y)", f=FIELD), model({"a": "z ~ c", "b": "p ~ c"})
POSITIVE, BOW = stats.uniform(), shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])

# fmt: off
PREDICTIONS = [
    *(case(f"Set it to 1 to predict {unit}", ask, {"new": NEW.assign(n=1)}, stated=model("k ~ c", family),
           new=NEW[["c"]])
      for unit, family in [("a rate", F.Poisson(exposure="n")), ("a probability", F.Binomial(trials="n"))]),
    case("An sk.IID effect allows new ones", ask, instead("z ~ u(w)", u=IID), stated=model("z ~ w"),
         new=NEW.assign(w="d")),
    case("widen them with lower_bound= and upper_bound=", ask,
         instead("z ~ bs(c, df=4, lower_bound=-3, upper_bound=4)"), stated=model("z ~ bs(c, df=4)"),
         new=NEW.assign(c=3.5)),
    case("Add it to values=, or leave values= out", ask, instead("z ~ u(t)", u=sk.AR1(values=range(12), cyclic=True)),
         instead("z ~ u(t)", u=sk.AR1(cyclic=True)),
         stated=model("z ~ u(t)", u=sk.AR1(values=range(0, 12, 2), cyclic=True)), new=NEW),
    case("no meaning there. Fit with a positive rho", ask, instead("z ~ u(t)", u=sk.AR1(rho=POSITIVE)),
         stated=model("z ~ u(t)", u=sk.AR1()), new=NEW.assign(t=2.5)),
    case("List it in values=, or fit with a positive rho", ask,
         instead("z ~ u(w)", u=sk.Exchangeable(values=[*"abcd"])),
         instead("z ~ u(w)", u=sk.Exchangeable(rho=POSITIVE)), stated=model("z ~ u(w)", u=sk.Exchangeable()),
         new=NEW.assign(w="d")),
    case("give values= with longer steps", ask, instead("z ~ u(t)", u=sk.RW1(values=np.arange(0, 2e6, 1e5))),
         stated=model("z ~ u(t)", u=sk.RW1()), new=NEW.assign(t=1e6)),
    case("Use a proper model in its place, such as sk.AR1", ask, instead("z ~ u(t, replicate=w)", u=sk.AR1()),
         stated=model("z ~ u(t, replicate=w)", u=sk.RW2()), new=NEW.assign(w="d")),
    case("Extend it, or drop those rows", ask, instead("z ~ c + f(x, y)", f=sk.Matern(square(9, high=2), range=1)),
         {"new": NEW[1:]}, stated=SPATIAL, new=NEW.assign(x=[1.5, *NEW.x[1:]])),
    case(r"Say which one with part=, one of '(\w)'", ask, lambda key: {"part": key}, stated=BOTH, new=NEW),
    case("so leave part out", ask, {"part": None}, stated=PLAIN, part="a"),
    case("Leave terms out, or use scale='link'", ask, {"terms": None}, {"scale": "link"},
         stated=SPATIAL, terms=["f"], scale="observation"),
    case("Use the median and the interval, or scale='link'", ask, {"scale": "link"},
         stated=model("k ~ c", "poisson"), new=NEW.assign(c=60)),
    case(r"as in at=\{'c': ...\}; or leave their terms out, as in terms=\['f'\]; or call predict", ask,
         {"at": {"c": 0}}, {"terms": ["f"]}, {"method": "predict", "shape": None, "new": RASTER}, stated=SPATIAL,
         method="grid", shape=(5, 5)),
    case("Use predict.. on a raster", ask, {"method": "predict", "new": RASTER},
         stated=model("z ~ f(x / 2, y)", f=FIELD), method="grid"),
    case("Transform it in the same way", ask, {"threshold": np.log(100)},
         stated=model("log(p) ~ c"), method="exceedance", new=NEW, threshold=100),
    case("To pair by position, pass an array", ask, {"threshold": DATA.z[4:8].to_numpy()},
         stated=PLAIN, method="exceedance", new=NEW, threshold=DATA.z[4:8]),
    case("Pass your table as new", lambda new: fitted(PLAIN).aggregate(new, by="w"), {"new": DATA}, new=None),
    case("Put it there with reindex_like", ask, {"weights": RASTER.c[:5].reindex_like(RASTER, fill_value=0)},
         stated=SPATIAL, method="aggregate", new=RASTER, weights=RASTER.c[:5]),
    case("Give a weight of zero to those that do not belong", ask, {"weights": np.array([0, 1, 1, 1])},
         stated=SPATIAL, method="aggregate", new=NEW.assign(x=[1.5, *NEW.x[1:]])),
    case("Give labels as an array, not a list", ask, {"by": np.array([1, 1, 2, 2])},
         stated=PLAIN, method="aggregate", new=NEW, by=[1, 1, 2, 2]),
    case("Repair them with make_valid", ask, {"by": shapely.make_valid(BOW)},
         stated=SPATIAL, method="aggregate", new=RASTER, by=BOW),
    case("for totals use aggregate", ask, {"method": "aggregate", "n": 2000}, {"n": 10},
         stated=SPATIAL, method="sample", n=10**8, new=NEW),
]


def simulate(formula="z ~ c", data=DATA, **options):
    assert model(formula, **options).simulate(data, seed=0).notna().all(axis=None)


KNOWN = {"family": F.Gaussian(sigma=1), "fixed": Normal(0, 1)}
SIMULATIONS = [
    case(r"a value or a prior, and the fixed effects a prior such as fixed=Normal", simulate, KNOWN, data=DATA[["c"]]),
    case("Give the fixed effects a Normal prior", simulate, KNOWN, fixed=Flat()),
    case("Fix the parameter or give it a proper prior", simulate, KNOWN, {"family": F.Gaussian(sigma=stats.expon())},
         family=F.Gaussian(sigma=Flat())),
    case("Put a plain column on the left", simulate, {"formula": "z ~ c"}, formula="abs(z) ~ c"),
    case("Give each use a column of its own", simulate, {"formula": {"a": "z ~ c", "b": "p ~ copied"}},
         formula={"a": "z ~ c", "b": "p ~ z"}, data=DATA.assign(copied=DATA.z)),
    case('Use sampler="block"',
         lambda sampler: model("z ~ u(t) + v(t)", u=IID, v=sk.Copy("u", scale=Normal(0, 0.1)), **KNOWN).mcmc(
             DATA, sampler=sampler, chains=2, draws=200, warmup=50, seed=0),
         {"sampler": "block"}, sampler="single-site"),
    case("Take more draws", lambda draws: PLAIN.mcmc(DATA, draws=draws, chains=2, warmup=50, seed=0), {"draws": 300},
         draws=10),
]


def validate(stated=PLAIN, data=DATA, **options):
    assert sk.cross_validate(stated, data, integrate="eb", **options).scores.notna().all()


def average(values, prior=None, **options):
    sk.average_models(lambda s: model("z ~ c", F.Gaussian(sigma=s)), {"s": values}, DATA, prior=prior, **options)


def regress(data, **options):
    sk.spatial_regression("z ~ c", data, np.eye(12, k=1) + np.eye(12, k=-1), rho=0.3, **options)


BOX = shapely.box(0, 0, 1, 1)


def points(formula="~ f(x, y)", points=DATA[["x", "y"]], domain=BOX, mesh=MESH, covariates=None):
    effects = {"f": sk.Matern(mesh, range=1, sigma=0.5)}
    return sk.point_process(formula, points, domain, effects=effects, covariates=covariates)


CELLS, AREAS, WIDE = RASTER.to_dataframe().reset_index(), DATA[:12], shapely.box(0, 0, 2, 1)
RARE = DATA.assign(w=["d", "d", *DATA.w[2:]])
WORKFLOWS = [
    case("folds that spread each level, or an sk.IID effect", validate, {"folds": np.arange(60) % 2},
         instead("z ~ u(w)", u=IID), stated=model("z ~ w"), data=RARE, folds=np.arange(60) // 30),
    case("Name two columns of the data in coords=", validate, {"coords": ("x", "y")}, folds="spatial"),
    case("Use a smaller buffer or more folds", validate, {"buffer": 0.05}, coords=("x", "y"), buffer=0.5, folds=3),
    case(r"has (\d+). Lower n_folds", validate, lambda times: {"n_folds": int(times) - 1}, folds="future", time="g"),
    case(r"such as pd.Timedelta\(days=7\)", validate, {"buffer": pd.Timedelta(days=7)}, folds="future", time="t",
         n_folds=2, buffer=7, data=DATA.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * DATA.t, "D"))),
    case("Align it, or pass an array", validate, {"folds": DATA.g.to_numpy()}, {"folds": DATA.g}, folds=DATA.g[::-1]),
    case("Compute the response as a column of its own", validate, instead("r ~ c + p"),
         stated=model("c * p ~ c + p"), data=DATA.eval("r = c * p")),
    case(r"pass discrete='(\w)'", average, lambda name: {"discrete": name}, values=[0.5, 0.6]),
    case("Extend it, or if s can go no further, give a scipy.stats prior", average,
         {"values": np.linspace(0.4, 0.9, 11)}, {"prior": {"s": stats.uniform(0.4, 0.25)}},
         values=np.linspace(0.4, 0.65, 6)),
    case(r"Put more values between ([\d.]+) and ([\d.]+\d)", average,
         lambda low, high: {"values": np.linspace(float(low), float(high), 21)}, values=[0.1, 0.3, 0.5, 0.7, 0.9, 1.1]),
    case("Give each area one row, with its covariates, and with a missing response", regress,
         {"data": AREAS.assign(z=AREAS.z[1:])}, data=AREAS[1:]),
    case("Add one with its covariates and a missing response", regress, {"data": AREAS.assign(z=AREAS.z[1:])},
         data=AREAS[1:], area="t"),
    case("Build it with boundary=domain and an offset", points,
         {"mesh": sk.mesh_2d(boundary=WIDE, max_edge=0.4, offset=0.3)}, domain=WIDE),
    case("Drop them, or widen the domain", points, {"points": DATA[DATA.x < 0.5][["x", "y"]]}, {"domain": BOX},
         domain=shapely.box(0, 0, 0.5, 1)),
    case("Repair it with shapely.make_valid", points, {"domain": shapely.make_valid(BOW)},
         domain=BOW, points=pd.DataFrame({"x": [0.1, 0.9, 0.2], "y": [0.5, 0.5, 0.6]})),
    case(r"table.set_index\(\['y', 'x'\]\).to_xarray", points, {"covariates": CELLS.set_index(["y", "x"]).to_xarray()},
         formula="~ c + f(x, y)", covariates=CELLS),
    case(r"Select one step with covariates.sel", points, {"covariates": RASTER.expand_dims(time=[1, 2]).sel(time=1)},
         formula="~ c + f(x, y)", covariates=RASTER.expand_dims(time=[1, 2])),
    case("Fill those cells or cut them out of the domain", points, {"covariates": RASTER},
         {"domain": shapely.box(0, 0, 0.9, 1), "points": DATA[DATA.x < 0.9][["x", "y"]]},
         formula="~ c + f(x, y)", covariates=RASTER.where(RASTER.x < 0.9)),
    case("Use scale='response' for the intensity, or aggregate",
         lambda method, **options: getattr(points(), method)(RASTER, **options), {"scale": "response"},
         {"method": "aggregate", "scale": "response", "weights": "area"}, method="predict", scale="observation"),
]
# fmt: on


@pytest.mark.parametrize("trouble", PREDICTIONS + SIMULATIONS + WORKFLOWS)
def test_the_remedy_works(trouble):
    follow(*trouble)
