"""A loaded fit answers exactly as the saved one did."""

import inspect
import pickle
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import shapely
import xarray as xr
from pandas.testing import assert_frame_equal
from saved_models import AREAS, CASES, LABELS, RING, case, plane, survey
from scipy import stats

import spdekit as sk
from spdekit.assembly import coefficients
from spdekit.inference import system
from spdekit.inference.integration.integral import Integral
from spdekit.latent.definition import definition_of
from spdekit.latent.generic import iid
from spdekit.results.fit import posterior_of
from spdekit.storage import posteriors as results


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.spdekit"


def again(fit, path, **options):
    fit.save(path)
    return sk.load(path, **options)


def assert_same(fit, loaded, **where):
    assert_frame_equal(loaded.predict(**where), fit.predict(**where), check_exact=True)
    assert loaded.summary() == fit.summary()
    for name in fit.effects:
        assert_frame_equal(loaded.effects[name], fit.effects[name], check_exact=True)


@pytest.mark.parametrize("name", CASES)
def test_every_class(name, path):
    model, data, where = case(name)
    fit = model.fit(data, integrate="eb")
    assert_same(fit, again(fit, path), **where)


def test_no_public_class_is_without_a_case():
    public = [getattr(module, name) for module in (sk, sk.families) for name in module.__all__]
    kinds = {one for one in public if isinstance(one, type) and issubclass(one, sk.LatentModel | sk.Family | sk.Copy)}
    assert {kind.__name__ for kind in kinds - {sk.LatentModel, sk.Family}} <= set(CASES)


def test_no_part_of_the_integral_is_left_out():
    stored = {"method", "log_marginal_likelihood", *results.FLAGS, *results.LATER_FLAGS, *results.ARRAYS}
    assert {field.name for field in fields(Integral)} == stored


def test_a_new_process_gives_identical_forecasts(path):
    model, data, where = case("Kronecker")
    fit, future = model.fit(data), where["new"].assign(t=6)
    fit.save(path)
    code = "import pickle, sys, spdekit; new = pickle.load(sys.stdin.buffer)\n"
    code += "pickle.dump(spdekit.load(sys.argv[1]).predict(new), sys.stdout.buffer)"
    done = subprocess.run(
        [sys.executable, "-c", code, path], input=pickle.dumps(future), capture_output=True, check=True
    )
    assert_frame_equal(pickle.loads(done.stdout), fit.predict(future), check_exact=True)


def test_a_loaded_fit_does_all_that_a_fit_does(path):
    fit = sk.Model("count ~ f(x, y)", effects={"f": sk.Matern(plane(crs=28992), range=4)}, family="poisson").fit(
        survey()
    )
    loaded = pickle.loads(pickle.dumps(again(again(fit, path), path)))
    xr.testing.assert_identical(loaded.grid(0.5), fit.grid(0.5))
    xr.testing.assert_identical(loaded.sample(3, seed=1), fit.sample(3, seed=1))
    assert_frame_equal(loaded.loo(), fit.loo(), check_exact=True)
    assert (loaded.waic, loaded.log_marginal_likelihood) == (fit.waic, fit.log_marginal_likelihood)
    assert loaded.check() == fit.check()


def test_a_point_process_keeps_its_covariates(path):
    centres = np.arange(0.25, 3, 0.5)
    raster = xr.Dataset({"wet": (("y", "x"), np.sin(np.add.outer(centres, centres)))}, {"x": centres, "y": centres})
    effects, domain = {"f": sk.Matern(plane(), range=2, sigma=0.5)}, shapely.box(0, 0, 3, 3)
    fit = sk.point_process("~ wet + f(x, y)", survey()[["x", "y"]], domain, effects=effects, covariates=raster)
    loaded = again(fit, path)
    assert_same(fit, loaded)
    xr.testing.assert_identical(loaded.grid(0.5), fit.grid(0.5))


def test_warnings_of_the_fit_are_not_repeated(path):
    with pytest.warns(sk.SpdekitWarning, match="collinear"):
        fit = sk.Model("z ~ u + I(2 * u)", fixed=sk.priors.Normal(0, 1)).fit(survey())
    assert_same(fit, again(fit, path))  # under pytest, a warning is an error


def test_later_defaults_do_not_reach_a_saved_fit(path, monkeypatch):
    data = survey()
    fit = sk.Model("z ~ u + f(area)", effects={"f": sk.IID()}).fit(data)
    fit.save(path)
    new = data[:3].assign(area=["a", "new", "c"])
    expected, summary = fit.predict(new), fit.summary()
    support, sigma = iid.IIDDefinition.support, iid.sigma_parameter

    def backwards(self, uses):
        found = support(self, uses)
        return support(definition_of(sk.IID(values=found.labels()[::-1])), ()) if self.domain is None else found

    monkeypatch.setattr(coefficients, "DEFAULT_SD", 0.01)
    monkeypatch.setattr(iid, "sigma_parameter", lambda value, scale: sigma(value, scale / 100))
    assert_frame_equal(sk.load(path).predict(new), expected, check_exact=True)
    assert sk.load(path).summary() == summary
    monkeypatch.setattr(iid.IIDDefinition, "support", backwards)
    assert_frame_equal(sk.load(path).predict(new), expected, check_exact=True)


def test_a_release_that_keeps_more_covariances_computes_them(path, monkeypatch):
    model, data, where = case("SPDE")
    with monkeypatch.context() as earlier:
        earlier.setattr(system, "MAX_DENSE_ENTRIES", 0)
        fit = model.fit(data, integrate="eb")
        fit.save(path)
    loaded = sk.load(path)
    assert posterior_of(loaded).system.pattern.nnz > posterior_of(fit).system.pattern.nnz
    assert_frame_equal(loaded.predict(**where), fit.predict(**where), rtol=1e-9)


def test_later_edits_to_arguments_are_not_saved(path):
    Q, names, A = sp.csr_array(3 * np.eye(6) - RING), list(AREAS), np.ones((1, 6))
    fit = sk.Model("z ~ f(area)", effects={"f": sk.Generic(Q, values=names, constraints=(A, 0))}).fit(survey())
    fit.save(path)
    before = path.read_bytes()
    Q.data *= 2
    A[0, 0] = 5
    names.reverse()
    fit.save(path)
    assert path.read_bytes() == before


def test_constructors_show_their_own_parameters():
    assert list(inspect.signature(sk.families.Poisson).parameters) == ["exposure"]


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_types_of_columns_and_indexes(labels, path):
    data = pd.DataFrame({"z": [1.0, 2, 4, 3], "label": labels}, index=labels)
    stack = sk.Stack(data, 1, {"one": 1.0}, tag="all")
    fit = sk.Model("z ~ 0 + one", family=sk.families.Gaussian(sigma=1)).fit(stack)
    loaded = again(fit, path)
    assert_frame_equal(posterior_of(loaded).specification.stack.data, stack.data, check_exact=True)
    assert_same(fit, loaded, new="all")


@pytest.mark.parametrize("formula", ["z ~ f(geometry)", "z ~ x + f(x, y)"])
def test_geometry_keeps_its_crs(formula, path):
    geopandas = pytest.importorskip("geopandas")
    data = survey()
    data = geopandas.GeoDataFrame(data, geometry=shapely.points(data[["x", "y"]]), crs=3857)
    fit = sk.Model(formula, effects={"f": sk.Matern(plane(), range=2)}).fit(data)
    new = data.to_crs(4326)
    assert_same(fit, again(fit, path), new=new.assign(x=new.geometry.x, y=new.geometry.y))


def test_libpysal_weights(path):
    weights = pytest.importorskip("libpysal.weights").lat2W(2, 3)
    weights.transform = "r"
    fit = sk.Model("z ~ f(k)", effects={"f": sk.SAR(weights, rho=0.5)}).fit(survey())
    weights.transform = "b"
    assert_same(fit, again(fit, path))


def own_classes(power=2, tilt=0.0, constraint=True):
    class Ring(sk.LatentModel):
        def __init__(self, W, sigma=None, helper=None):
            self.R = 3 * np.eye(len(W)) - W
            super().__init__(len(W), [sk.Parameter("sigma", sigma)], constraint=constraint)

        def precision(self, sigma):
            return sp.csr_array(self.R) / sigma**power

    class Counts(sk.Family):
        def __init__(self):
            super().__init__(link="log")

        def log_density(self, y, eta):
            return stats.poisson.logpmf(y, np.exp(eta + tilt))

    return Ring, Counts


def test_own_classes_are_supplied_again_and_checked(path):
    Ring, Counts = own_classes()
    fit = sk.Model("count ~ u + f(k)", effects={"f": Ring(RING, sigma=stats.expon())}, family=Counts()).fit(survey())
    assert_same(fit, again(fit, path, classes=own_classes()))
    with pytest.raises(sk.InputError, match=r"sk.load\(path, classes=\[Ring\]\)"):
        sk.load(path)
    for change, what in [
        ({"power": 1}, "precision of f"),
        ({"tilt": 0.01}, "likelihood"),
        ({"constraint": False}, "of f"),
    ]:
        with pytest.raises(sk.InputError, match=what):
            sk.load(path, classes=own_classes(**change))
    with pytest.raises(sk.InputError, match="classes must list"):
        sk.load(path, classes=[Counts()])


def test_what_cannot_be_saved_is_refused_and_leaves_the_earlier_file(path):
    class Home(stats.rv_continuous):
        def _pdf(self, x):
            return np.exp(-x)

        def _cdf(self, x):
            return -np.expm1(-x)

    Ring, _ = own_classes()
    edited = Ring(RING)
    edited.R = 2 * edited.R
    path.write_text("earlier")
    for effect, cause in [
        (sk.IID(sigma=Home(a=0, name="expon")()), "effect 'f'.*not one of the named distributions"),
        (Ring(RING, helper=lambda: 1), "effect 'f'.*function"),
        (edited, "difference in the precision of f"),
    ]:
        with pytest.raises(sk.InputError, match=cause):
            sk.Model("z ~ f(k)", effects={"f": effect}).fit(survey(), integrate="eb").save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["earlier"]
