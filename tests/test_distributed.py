"""Lazy prediction and executors give the serial answers, on threads and on a cluster that loses a worker."""

import os
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spdekit as sk
from spdekit.inference.system import System
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.predict.lazy import Job

cloudpickle = pytest.importorskip("cloudpickle")
distributed = pytest.importorskip("distributed")


def lattice(n):
    return sk.mesh_lattice(np.linspace(-0.5, 1.5, n), np.linspace(-0.5, 1.5, n))


@cache
def survey():
    rng = np.random.default_rng(0)
    x, y, z = rng.random((3, 240))
    year, soil = rng.integers(2000, 2004, 240), rng.integers(0, 6, 240)
    eta = np.sin(5 * x) + np.cos(4 * y) + z + 0.3 * np.sin(year) + 0.3 * np.cos(3 * soil)
    noisy = {"v": eta + 0.3 * rng.normal(size=240), "n": rng.poisson(2 * np.exp(eta))}
    return pd.DataFrame({"x": x, "y": y, "z": z, "year": year, "soil": soil, "effort": 2.0, **noisy})


def model(name):
    fixed = sk.Matern(lattice(9), range=0.6, sigma=0.7)
    return {
        "plain": lambda: sk.Model("v ~ z + f(x, y)", effects={"f": sk.Matern(lattice(14))}),
        "counts": lambda: sk.Model(
            "n ~ z + f(x, y) + s(soil)",
            effects={"f": fixed, "s": sk.IID()},
            family=sk.families.Poisson(exposure="effort"),
        ),
        "forecast": lambda: sk.Model("v ~ z + f(x, y, year)", effects={"f": sk.Kronecker(fixed, sk.AR1(rho=0.7))}),
        "two fields": lambda: sk.Model(
            "v ~ z + f(x, y) + g(x, y, weights=z) + t(year)",
            effects={"f": fixed, "g": sk.Matern(lattice(23), range=0.3, sigma=0.2), "t": sk.RW1(sigma=0.2)},
        ),
    }[name]()


@cache
def fitted(name):
    return model(name).fit(survey())


def raster():
    """It has a gap, soils and years that the survey lacks, and a variable stored the other way round."""
    rng = np.random.default_rng(1)
    z = rng.random((17, 23))
    z[:5, :6] = np.nan
    variables = {"z": (("y", "x"), z), "soil": (("x", "y"), rng.integers(0, 8, (23, 17))), "effort": 3.0}
    coords = {"x": np.linspace(-0.3, 1.3, 23), "y": np.linspace(1.3, -0.3, 17), "year": [1998, 2003, 2004, 2007]}
    return xr.Dataset(variables, coords)


def assert_same(found, expected):
    xr.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)
    assert found.attrs == expected.attrs


@pytest.mark.parametrize("chunks", [{"x": -1}, {"x": 6, "y": 5}, {"x": (1, 22), "y": (16, 1)}], ids=str)
@pytest.mark.parametrize("name", ["plain", "counts", "forecast", "two fields"])
def test_any_chunking_gives_the_eager_answer(name, chunks):
    cells = raster().chunk(chunks)
    lazy = fitted(name).predict(cells)
    for variable in lazy.data_vars.values():
        assert {dim: variable.chunksizes[dim] for dim in "xy"} == dict(cells.chunksizes)
    assert_same(lazy.compute(), fitted(name).predict(raster()))


@pytest.mark.parametrize("options", [{"scale": "observation", "level": 0.8}, {"scale": "link", "terms": "f"}], ids=str)
def test_options_and_chunks_in_time(options):
    cells = raster().assign(z=lambda r: r.z * xr.ones_like(r.year))
    lazy = fitted("forecast").predict(cells.chunk(year=1, x=12), **options)
    assert lazy.chunksizes["year"] == (1, 1, 1, 1)
    assert_same(lazy.compute(), fitted("forecast").predict(cells, **options))


def test_lazy_coordinates_packed_values_and_the_crs():
    plain = raster().drop_vars("year")
    y, x = xr.broadcast(plain.y, plain.x)
    packed = (plain.z * 100).fillna(-1).astype("int16").values
    cells = xr.Dataset(
        {"z": (("row", "column"), packed, {"scale_factor": 0.01, "_FillValue": -1}), "year": 2005},
        {"x": (("row", "column"), x.values), "y": (("row", "column"), y.values)},
        {"crs": "EPSG:32633"},
    )
    lazy, eager = (fitted("two fields").predict(new) for new in (cells.chunk(row=9, column=12), cells))
    assert_same(lazy.compute(), eager)
    assert lazy["spatial_ref"].attrs == eager["spatial_ref"].attrs
    assert lazy["sd"].encoding == eager["sd"].encoding


def test_only_the_chunks_that_are_asked_for_are_read():
    read = []

    def spy(block):
        read.append(block.shape)
        return block

    cells = raster().chunk(x=6, y=5)
    cells["z"] = cells.z.copy(data=cells.z.data.map_blocks(spy, meta=np.empty((0, 0))))
    lazy = fitted("two fields").predict(cells)
    assert read == []
    lazy.isel(x=slice(6, 12), y=slice(15, None)).compute()
    assert read == [(2, 6)]


@pytest.mark.parametrize(("name", "times"), [("plain", 0), ("forecast", 1), ("two fields", 2)])
def test_the_field_is_not_conditioned_again_for_each_chunk(name, times, monkeypatch):
    fit, calls, at = fitted(name), [], Posterior.at
    monkeypatch.setattr(Posterior, "at", staticmethod(lambda *arguments: calls.append(1) or at(*arguments)))
    monkeypatch.delattr(Posterior, "solved_variances")
    fit.predict(raster().chunk(x=6, y=5)).compute()
    assert len(calls) == times


def beyond():
    return raster().assign_coords(x=np.linspace(1, 3, 23)).chunk(x=6, y=5)


def test_cells_outside_the_mesh_give_one_warning():
    lazy = fitted("plain").predict(beyond())
    with pytest.warns(sk.SpdekitWarning, match="outside the domain") as caught:
        found = lazy.compute()
    assert len(caught) == 1
    assert (found["mean"].isnull() == (beyond().z.isnull() | (found.x > 1.5))).all()


def test_bad_arguments_fail_before_anything_is_computed():
    with pytest.raises(sk.InputError, match="level"):
        fitted("plain").predict(raster().chunk(), level=95)
    with pytest.raises(sk.InputError, match="lacks 'z'"):
        fitted("plain").predict(raster().drop_vars("z").chunk())


@pytest.fixture(scope="module")
def client():
    cloudpickle.register_pickle_by_value(sys.modules[__name__])  # the workers cannot import this file
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def arrivals(client, kind, work):
    """The result of `work`, and how often each worker unpickled an object of a class meanwhile."""

    def watch():
        def restore(self, state):
            kind.arrived += 1
            self.__dict__.update(state)

        kind.arrived, kind.__setstate__ = 0, restore

    client.run(watch)
    return work(), list(client.run(lambda: kind.arrived).values())


def assert_same_fit(found, expected):
    pd.testing.assert_frame_equal(found.hyper, expected.hyper, rtol=1e-9)
    pd.testing.assert_frame_equal(found.predict(), expected.predict(), rtol=1e-9)


def test_a_fit_sends_its_system_to_each_worker_once(client):
    fit, counts = arrivals(client, System, lambda: model("plain").fit(survey(), executor=client))
    assert max(counts) == 1
    assert_same_fit(fit, fitted("plain"))


def test_a_prediction_sends_the_fit_to_each_worker_once(client):
    lazy = fitted("two fields").predict(raster().chunk(x=6, y=5))
    found, counts = arrivals(client, Job, lambda: lazy.compute(scheduler=client))
    assert 1 <= max(counts) <= 2  # as it was given, and once it is settled; there are 16 chunks
    assert_same(found, fitted("two fields").predict(raster()))


def test_a_workers_warning_reaches_the_client(client):
    with pytest.warns(sk.SpdekitWarning, match="outside the domain"):
        fitted("plain").predict(beyond()).compute(scheduler=client)


def test_cross_validation_on_a_cluster(client):
    found, expected = (sk.cross_validate(model("counts"), survey(), folds=3, executor=e) for e in (client, None))
    pd.testing.assert_frame_equal(found.predictions, expected.predictions, rtol=1e-9)


def test_model_averaging_on_a_cluster(client):
    def build(range_):
        return sk.Model("v ~ z + f(x, y)", effects={"f": sk.Matern(lattice(9), range=range_, sigma=1)})

    found, expected = (
        sk.average_models(build, [0.8, 1.0, 1.3], survey(), discrete=True, executor=e) for e in (client, None)
    )
    assert_same_fit(found, expected)


class Fatal(distributed.WorkerPlugin):
    """The first worker to start its second task of a kind dies at once, leaving a file to say so."""

    name = "fatal"

    def __init__(self, prefix, mark):
        self.prefix, self.mark, self.started = prefix, mark, 0

    def transition(self, key, start, finish, **details):
        self.started += finish == "executing" and self.prefix in str(key)
        if self.started == 2:
            try:
                self.mark.touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(1)


@pytest.mark.parametrize("work", ["fit", "predict"])
def test_losing_a_worker_changes_nothing(work, client, tmp_path):
    client.wait_for_workers(2, timeout=120)
    client.register_plugin(Fatal({"fit": "call", "predict": "spdekit-predict"}[work], tmp_path / "died"))
    if work == "fit":
        assert_same_fit(model("plain").fit(survey(), executor=client), fitted("plain"))
    else:
        lazy = fitted("plain").predict(raster().chunk(x=6, y=5))
        assert_same(lazy.compute(scheduler=client), fitted("plain").predict(raster()))
    assert (tmp_path / "died").exists()
