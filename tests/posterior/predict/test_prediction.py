"""With the hyperparameters fixed, a Gaussian fit is kriging, and must equal dense algebra."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from oracle import assert_summary, constrained, kriged, projector, square, survey
from scipy.linalg import block_diag

import spdekit as sk
from spdekit.priors import Normal

MESH, DATA, NEW = square(), survey(), survey(25, seed=1)


def fitted(formula, data=DATA, solver="auto", **effects):
    model = sk.Model(formula, effects=effects, family=sk.families.Gaussian(sigma=0.3), fixed=Normal(0, 2))
    return model.fit(data, solver=solver)


def matern(mesh=MESH, **options):
    return sk.Matern(mesh, range=0.6, sigma=0.8, **options)


def dense(rows, priors, new, data=DATA):
    """`rows` gives a table's design matrix but for the intercept, which comes last."""

    def full(table):
        return np.column_stack([rows(table), np.ones(len(table))])

    mean, covariance = np.concatenate([*(m for m, _ in priors), [0]]), block_diag(*(S for _, S in priors), 4)
    return kriged(full(data), mean, covariance, data.z.to_numpy(), 0.3, full(new) if hasattr(new, "columns") else new)


@pytest.mark.parametrize("solver", ["native", "cholmod"])
def test_effects_predictions_and_evidence(solver):
    if solver == "cholmod":
        pytest.importorskip("sksparse")
    fit = fitted("z ~ c + f(x, y)", solver=solver, f=matern())
    problem = (lambda t: np.column_stack([projector(MESH, t), t.c]), [constrained(matern().precision()), ([0], 4)])
    mean, sd, evidence = dense(*problem, np.eye(MESH.n + 2))
    assert fit.log_marginal_likelihood == pytest.approx(evidence, abs=1e-8)
    assert_summary(fit.effects["f"], mean[:-2], sd[:-2])
    assert_summary(fit.fixed.loc[["c", "Intercept"]], mean[-2:], sd[-2:])
    mean, sd, _ = dense(*problem, NEW)
    assert_summary(fit.predict(NEW), mean, sd)
    assert_summary(fit.predict(NEW, scale="observation"), mean, np.hypot(sd, 0.3))
    np.testing.assert_allclose(fit.predict(NEW, level=0.5)["upper"], mean + 0.6744897501960817 * sd)
    only_field = np.column_stack([projector(MESH, NEW), np.zeros((len(NEW), 2))])
    assert_summary(fit.predict(NEW[["x", "y"]], terms="f"), *dense(*problem, only_field)[:2])


def test_constraints_hold_in_fit_prediction_and_evidence():
    picked = np.eye(1, MESH.n, 40)
    fit = fitted("z ~ f(x, y)", f=matern(constraint=True, constraints=(picked, 1.5)))
    prior = constrained(matern().precision(), np.vstack([MESH.fem().C.diagonal(), picked]), np.array([0, 1.5]))
    mean, sd, evidence = dense(lambda t: projector(MESH, t), [prior], NEW)
    assert_summary(fit.predict(NEW), mean, sd)
    assert fit.log_marginal_likelihood == pytest.approx(evidence, abs=1e-8)
    np.testing.assert_allclose(fit.effects["f"].loc[40, ["mean", "sd"]].to_numpy(float), [1.5, 0], atol=1e-7)


def test_a_nearly_intrinsic_field_equals_the_intrinsic_one():
    field = sk.SPDE(MESH, B_tau=[[-2.0]], B_kappa=[[np.log(1e-9)]], constraint=True)
    prior = constrained(np.exp(-4) * MESH.fem().G2, MESH.fem().C.diagonal()[None], np.zeros(1))
    mean, sd, evidence = dense(lambda t: projector(MESH, t), [prior], NEW)
    fit = fitted("z ~ f(x, y)", f=field)
    assert_summary(fit.predict(NEW), mean, sd)
    assert fit.log_marginal_likelihood == pytest.approx(evidence, abs=1e-8)


@pytest.mark.parametrize("count", [20, 600], ids=["solved for", "pattern extended"])
def test_rows_that_pair_nodes_which_no_observation_pairs(count):
    coarse, line, data = square(5), sk.mesh_1d(np.linspace(-5, 5, 15)), survey(25)
    smooth = sk.Matern(line, range=3, sigma=0.5)
    fit = fitted("z ~ f(x, y) + g(x, y) + s(c)", data, f=matern(), g=matern(coarse), s=smooth)
    new, priors = survey(count, seed=2), [constrained(m.precision()) for m in (matern(), matern(coarse), smooth)]

    def rows(t):
        return np.hstack([projector(MESH, t), projector(coarse, t), sk.make_A(line, t.c).toarray()])

    assert_summary(fit.predict(new), *dense(rows, priors, new, data)[:2])


def test_replicates_weights_a_copy_and_unseen_levels():
    fit = fitted(
        "z ~ f(x, y, replicate=g) + again(y, x, replicate=g, weights=c) + u(g)",
        f=matern(),
        again=sk.Copy("f", scale=-0.7),
        u=sk.IID(sigma=0.4),
    )

    def rows(t):
        def at(columns, **options):
            return sk.make_A(MESH, t[columns].to_numpy(), replicate=t.g, n_replicate=5, **options).toarray()

        return np.hstack([at(["x", "y"]) - 0.7 * at(["y", "x"], weights=t.c), np.eye(5)[t.g]])

    new = NEW.assign(g=np.arange(len(NEW)) % 5)
    mean, sd, evidence = dense(rows, [constrained(matern().precision())] * 5 + [(np.zeros(5), 0.16 * np.eye(5))], new)
    assert_summary(fit.predict(new), mean, sd)
    assert fit.log_marginal_likelihood == pytest.approx(evidence, abs=1e-8)
    assert_summary(fit.effects["again"], -0.7 * fit.effects["f"]["mean"], 0.7 * fit.effects["f"]["sd"])


def test_area_averages():
    geopandas = pytest.importorskip("geopandas")
    mesh, boxes = square(16), [shapely.box(0, 0, 1, 1), shapely.box(0.2, 0.3, 0.4, 0.4)]
    data = geopandas.GeoDataFrame(DATA, geometry=shapely.points(DATA.x, DATA.y))
    ours = fitted("z ~ f(geometry)", data, f=matern(mesh)).predict(geopandas.GeoDataFrame(geometry=boxes))
    new = np.column_stack([sk.make_A(mesh, boxes).toarray(), np.ones(2)])
    assert_summary(ours, *dense(lambda t: projector(mesh, t), [constrained(matern(mesh).precision())], new)[:2])


def test_rasters_equal_tables_and_keep_their_coordinates():
    fit = fitted("z ~ c + f(x, y)", f=matern())
    values = np.random.default_rng(0).normal(size=(5, 4))
    values[1, 2] = np.nan
    raster = xr.Dataset({"c": (("x", "y"), values)}, coords={"x": np.linspace(0, 1, 5), "y": np.linspace(1, 0, 4)})
    ours = fit.predict(raster)
    assert ours["sd"].dims == ("x", "y")
    pd.testing.assert_frame_equal(
        ours.to_dataframe().reset_index(drop=True), fit.predict(raster.to_dataframe().reset_index())
    )
    np.testing.assert_array_equal(np.isnan(ours["sd"]), np.isnan(values))


def test_grid_covers_the_inner_domain():
    mesh = sk.mesh_2d(boundary=shapely.Point(0.5, 0.5).buffer(0.75), max_edge=(0.2, 0.5), offset=0.5, crs="EPSG:28992")
    fit = fitted("z ~ c + f(x, y)", f=matern(mesh))
    cube = fit.grid(0.1, at={"c": [0, 2]})
    cells = cube.to_dataframe().reset_index()
    radii, filled = np.hypot(cells.x - 0.5, cells.y - 0.5), cells["sd"].notna()
    assert cube["mean"].dims == ("c", "y", "x") and "spatial_ref" in cube.coords
    assert filled[radii < 0.7].all() and not filled[radii > 0.76].any()
    assert_summary(fit.predict(cells[filled]), cells["mean"][filled], cells["sd"][filled])
    with pytest.raises(sk.InputError, match=r"no values for 'c'.*terms=\['f'\]"):
        fit.grid()


def test_points_outside_the_mesh():
    far = DATA.assign(x=DATA.x * 1000)
    with pytest.raises(sk.InputError, match=r"outside.*units"):
        fitted("z ~ f(x, y)", far, f=matern())
    with pytest.warns(sk.SpdekitWarning, match="most are outside") as caught:
        ours = fitted("z ~ f(x, y)", f=matern()).predict(pd.concat([DATA[:2], far[:9]]))
    assert len(caught) == 1 and ours["mean"].isna().tolist() == [False] * 2 + [True] * 9


def test_a_missing_response_is_predicted():
    fit = fitted("z ~ f(x, y)", pd.concat([NEW.assign(z=np.nan), DATA]), f=matern())
    pd.testing.assert_frame_equal(fit.predict()[: len(NEW)], fitted("z ~ f(x, y)", f=matern()).predict(NEW))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))])
def test_copies_predict_the_same(duplicate):
    model = sk.Model(
        "np.round(exp(z)) ~ scale(c) + f(x, y) + u(g)", effects={"f": sk.Matern(MESH), "u": sk.IID()}, family="poisson"
    )
    fit, new = duplicate(model).fit(DATA), NEW.assign(g=NEW.g + 1)
    expected = fit.predict(new, scale="link")
    pd.testing.assert_frame_equal(duplicate(fit).predict(new, scale="link"), expected, check_exact=True)
