"""Cross-validation against fits to the training rows alone, the kinds of folds, and scores."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from oracle import specification_of, square, survey
from scipy import integrate, stats
from scipy.spatial.distance import cdist

import spdekit as sk
from spdekit.workflows.folds import FoldOptions, make_folds
from spdekit.workflows.holdout import Holdout

SUMMARY = ["mean", "sd", "lower", "median", "upper"]
FIELD = {"field": sk.Matern(square(7), range=0.5, sigma=0.7)}
MODEL = sk.Model("z ~ c + field(x, y)", effects=FIELD)


@pytest.fixture
def data():
    table = survey(60).set_axis(np.arange(60)[::-1] * 3).assign(e=np.linspace(1, 9, 60), t=np.arange(60) % 6 + 2000)
    return table.assign(n=np.random.default_rng(0).poisson(table.e * np.exp(table.z - 1)))


def folds_of(data, folds, model=MODEL, **options):
    return make_folds(Holdout(specification_of(model, data), data), folds, FoldOptions(**options))


def test_predictions_are_those_of_a_fit_to_the_other_rows(data):
    model = sk.Model("n ~ offset(c / 2) + field(x, y)", effects=FIELD, family=sk.families.Poisson(exposure="e"))
    result = sk.cross_validate(model, data, folds="g", level=0.8)
    assert result.predictions.index.equals(data.index)
    np.testing.assert_array_equal(result.predictions[["fold", "observed"]], data[["g", "n"]])
    train, test = data[data.g != 1], data[data.g == 1]
    fit, found = model.fit(train), result.predictions.loc[test.index]
    np.testing.assert_allclose(found[SUMMARY], fit.predict(test, scale="observation", level=0.8), rtol=1e-6)
    ratio = model.fit(pd.concat([train, test[:1]])).log_marginal_likelihood - fit.log_marginal_likelihood
    assert found.log_density.iloc[0] == pytest.approx(ratio, abs=0.03)
    assert result.fold_scores.loc[1, "mae"] == pytest.approx((test.n - found["mean"]).abs().mean())
    assert result.scores["log_density"] == pytest.approx(result.predictions.log_density.mean())


def test_held_out_responses_do_not_reach_the_fit(data):
    changed = data.assign(z=data.z.where(data.g != 0, 1e3 * data.z))
    before, after = (sk.cross_validate(MODEL, d, folds=[(d.g != 0, d.g == 0)]).predictions for d in (data, changed))
    pd.testing.assert_frame_equal(before[SUMMARY], after[SUMMARY], check_exact=True)


def test_a_fold_for_each_row_is_loo(data):
    data = data[:12].assign(z=lambda d: d.z.mask(d.index == d.index[2]))
    model = sk.Model("z ~ field(x, y)", effects=FIELD, family=sk.families.Gaussian(sigma=0.3), fixed=sk.priors.Flat())
    found = sk.cross_validate(model, data, folds=11).predictions.log_density
    pd.testing.assert_series_equal(found, model.fit(data).loo().log_cpo, check_names=False)


def test_random_folds_are_even_and_repeatable(data):
    first, again, other = (folds_of(data, 5, seed=seed) for seed in (None, None, 1))
    assert [len(fold.test) for fold in first] == [12] * 5
    assert sorted(np.concatenate([fold.test for fold in first])) == list(range(60))
    assert list(first[0].test) == list(again[0].test) != list(other[0].test)


def test_blocks_stay_whole_and_a_buffer_removes_just_the_near_rows(data):
    xy = data[["x", "y"]].to_numpy()
    block = np.floor((xy - xy.min(axis=0)) / 0.3) @ [1, 10]
    plain, buffered = (folds_of(data, "spatial", n_folds=3, block_size=0.3, buffer=b) for b in (None, 0.1))
    for fold, thinned in zip(plain, buffered, strict=True):
        assert not set(block[fold.train]) & set(block[fold.test])
        assert list(thinned.train) == list(fold.train[cdist(xy[fold.train], xy[fold.test]).min(axis=1) > 0.1])


def test_a_buffer_on_the_sphere_crosses_the_date_line():
    data = pd.DataFrame({"lon": [179.5, -179.5, 170, 0], "lat": 0.0, "z": [1.0, 2, 4, 3]})
    model = sk.Model("z ~ f(lon, lat)", effects={"f": sk.Matern(sk.mesh_sphere(3))})
    assert [list(folds_of(data, [([1, 2, 3], [0])], model, buffer=b)[0].train) for b in (111, 112)] == [
        [1, 2, 3],
        [2, 3],
    ]


def test_geometry_is_measured_in_the_crs_of_the_mesh(data):
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(data.x, data.y), crs=3857).to_crs(4326)
    mesh = sk.TriangleMesh(square().vertices, square().triangles, crs=3857)
    model = sk.Model("z ~ f(geometry)", effects={"f": sk.Matern(mesh)})
    assert list(folds_of(points, "spatial", model, buffer=0.1)[0].train) == list(
        folds_of(data, "spatial", buffer=0.1)[0].train
    )


def test_future_folds_train_on_the_past(data):
    folds = folds_of(data, "future", time="t", n_folds=2, buffer=1)
    assert [sorted(set(data.t.iloc[fold.test])) for fold in folds] == [[2002, 2003], [2004, 2005]]
    assert [data.t.iloc[fold.train].max() for fold in folds] == [2000, 2002]
    dated = data.assign(t=pd.to_datetime(data.t.astype(str), format="%Y"))
    same = folds_of(dated, "future", time="t", n_folds=2, buffer=pd.Timedelta(days=400))
    assert [list(fold.train) for fold in same] == [list(fold.train) for fold in folds]
    model = sk.Model("z ~ c + year(t)", effects={"year": sk.AR1(sigma=0.5, rho=0.7)})
    found = sk.cross_validate(model, data, folds="future", time="t").predictions
    expected = model.fit(data[data.t < 2005]).predict(data[data.t == 2005], scale="observation")
    np.testing.assert_allclose(found[found.fold == 4][SUMMARY], expected, rtol=1e-4)


def test_splitters(data):
    selection = pytest.importorskip("sklearn.model_selection")
    grouped = folds_of(data, selection.LeaveOneGroupOut(), groups="g")
    assert [list(fold.test) for fold in grouped] == [list(fold.test) for fold in folds_of(data, list(data.g))]
    repeated = sk.cross_validate(MODEL, data, folds=selection.RepeatedKFold(n_splits=2, n_repeats=2, random_state=0))
    assert repeated.predictions.index.equals(data.index.repeat(2))


def test_a_stack_gives_the_answer_of_its_table(data):
    A = sk.make_A(square(7), data[["x", "y"]])
    stack = sk.Stack(data[["z", "g"]], [A, 1], [sk.make_index("i", 49), data[["c"]]], tag="est")
    expected = sk.cross_validate(MODEL, data, folds="g").predictions
    for family in ("gaussian", {"est": "gaussian"}):
        model = sk.Model("z ~ c + field(index=i)", effects=FIELD, family=family)
        np.testing.assert_allclose(sk.cross_validate(model, stack, folds="g").predictions, expected, atol=1e-5)
    assert stack.data.z.notna().all()


def test_the_parts_of_a_hurdle_hold_out_the_same_rows(data):
    data = data.assign(present=data.n > 2)
    model = sk.Model({"a": "present ~ c", "b": "n ~ c"}, family={"a": "binomial", "b": "gamma"})
    result = sk.cross_validate(model, {"a": data, "b": data[data.present]}, folds=3)
    a, b = result.predictions.loc["a"], result.predictions.loc["b"]
    pd.testing.assert_series_equal(a.fold[data.present], b.fold)
    alone = sk.cross_validate(sk.Model("n ~ c", family="gamma"), data[data.present], folds=b.fold)
    pd.testing.assert_series_equal(result.scores["b"], alone.scores, rtol=1e-3)
    with pytest.raises(sk.InputError, match="dict of tables"):
        sk.cross_validate(model, {"a": data, "b": data[data.present]}, folds=data.g)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_level_that_only_a_test_fold_has_is_named(data, dtype):
    data["soil"] = pd.Series(np.where(data.g == 2, "peat", np.where(data.c > 0, "clay", "sand")), data.index, dtype)
    with pytest.raises(sk.InputError, match=r"fold 2 .*'peat'"):
        sk.cross_validate(sk.Model("z ~ soil"), data, folds="g")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 61}, "there are 60"),
        ({"folds": 3, "n_folds": 4}, "both"),
        ({"folds": "spacial"}, "spacial"),
        ({"folds": 3, "block_size": 1}, "block_size does not apply"),
        ({"folds": "g", "seed": 1}, "seed does not apply"),
        ({"folds": "future"}, "time column"),
        ({"folds": "spatial", "block_size": 5}, "block_size"),
        ({"folds": "spatial", "buffer": 5}, "smaller buffer"),
        ({"folds": [0, 1]}, "each of the 60"),
        ({"folds": pd.Series(np.arange(60) % 2)}, "different index"),
        ({"folds": [np.nan] + [0] * 30 + [1] * 29}, "missing in rows 177"),
        ({"folds": [([0, 1, 2], [2, 3])]}, "both train and test"),
        ({"folds": [([0, 1, 2], [60])]}, "from 0 to 59"),
        ({"folds": iter(())}, "empty"),
        ({"executor": 4}, "executor"),
    ],
)
def test_bad_folds(data, options, message):
    with pytest.raises(sk.InputError, match=message):
        sk.cross_validate(MODEL, data, **options)


def dask_client():
    distributed = pytest.importorskip("distributed")
    return distributed.Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


@pytest.mark.parametrize(
    "start",
    [lambda: ThreadPoolExecutor(2), lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")), dask_client],
    ids=["threads", "processes", "dask"],
)
def test_executors_give_the_serial_result(data, start):
    with start() as executor:
        found = sk.cross_validate(MODEL, data, executor=executor)
    pd.testing.assert_frame_equal(found.predictions, sk.cross_validate(MODEL, data).predictions, rtol=1e-10)


def test_scores_match_their_definitions():
    y, mean, sd = np.array([1.0, 5, -3]), np.array([0.5, 1, 0]), np.array([1, 2, 0.5])
    crps = [
        integrate.quad(lambda x, d=d: d.cdf(x) ** 2, -30, at)[0]
        + integrate.quad(lambda x, d=d: d.sf(x) ** 2, at, 30)[0]
        for at, d in zip(y, map(stats.norm, mean, sd), strict=True)
    ]
    low, high = stats.norm.interval(0.9, mean, sd)
    interval = (np.sum(high - low) + 20 * (5 - high[1] + low[2] + 3)) / 3
    expected = {"mae": 2.5, "rmse": (25.25 / 3) ** 0.5, "crps": np.mean(crps), "interval": interval, "coverage": 1 / 3}
    assert dict(sk.scores(y, mean, sd, level=0.9)) == pytest.approx(expected)
    assert sk.scores([1, 2], [1, 4], 0)["crps"] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1, 2, 3], 1), "same shape"),
        (([1, 2], [[1], [2]], 1), "same shape"),
        ((pd.Series([1, 2]), pd.Series([2, 1], index=[1, 0]), 1), "different indices"),
        (([1, 2], pd.Series([1, None], index=["a", "b"], dtype="Float64"), 1), "mean is missing .* 'b'"),
        ((np.ma.array([1, 2], mask=[0, 1]), [1, 2], 1), "y is missing"),
        (([1, 2], [1, 2], [1, -1]), "negative"),
        (([], [], []), "empty"),
    ],
)
def test_scores_drop_nothing(arguments, message):
    with pytest.raises(sk.InputError, match=message):
        sk.scores(*arguments)
