"""What `Fit.plot` draws is what the tables hold."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.figure import Figure

import spdekit as sk

matplotlib.use("Agg")
BOXES = [shapely.box(i, j, i + 1, j + 1) for j in range(2) for i in range(3)]
CODES = list("fedcba")
GRAPH = sk.Graph.from_polygons(BOXES, labels=CODES)
DATA = pd.DataFrame({"code": CODES * 3, "t": np.repeat([1, 2, 4], 6), "y": np.random.default_rng(0).normal(size=18)})


@pytest.fixture(autouse=True)
def close_figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")


def fitted(terms, data=DATA, **effects):
    return sk.Model(f"y ~ {terms}", effects=effects, family=sk.families.Gaussian(sigma=1)).fit(data)


def assert_choropleths(axes, table):
    for ax, column in zip(axes, ["mean", "sd"], strict=True):
        (areas,) = ax.collections
        drawn = dict(zip((tuple(p.get_extents().min) for p in areas.get_paths()), areas.get_array(), strict=True))
        np.testing.assert_allclose([drawn[box.bounds[:2]] for box in BOXES], table.loc[CODES, column])
        assert areas.colorbar.ax.get_ylabel() == column
        assert ax.get_aspect() == 1


def test_a_bym_effect_shows_its_totals_on_the_graphs_polygons():
    fit = fitted("s(t) + u(code)", s=sk.RW1(sigma=1), u=sk.BYM2(GRAPH, sigma=1, phi=0.5))
    assert_choropleths(fit.plot(), fit.effects["u"].loc["total"])


def test_geometry_is_matched_by_label():
    fit = fitted("u(code)", u=sk.IID(sigma=1))
    for geometry in (dict(zip(CODES, BOXES, strict=True)), pd.Series(BOXES, CODES), BOXES[::-1]):
        assert_choropleths(fit.plot("u", geometry=geometry), fit.effects["u"])
    for geometry, message in (
        (pd.Series(BOXES[1:], CODES[1:]), "lacks the area 'f'"),
        (BOXES[1:], "each of the 6"),
        (shapely.centroid(BOXES), "must hold polygons"),
    ):
        with pytest.raises(sk.InputError, match=message):
            fit.plot("u", geometry=geometry)
    with pytest.raises(sk.InputError, match="effect on areas"):
        fit.plot("Intercept", geometry=BOXES)
    assert [label.get_text() for label in fit.plot("u").get_yticklabels()] == sorted(CODES)


def test_a_hole_stays_empty():
    ring = shapely.Polygon(shapely.box(0, 0, 3, 3).exterior, [shapely.box(1, 1, 2, 2).exterior])
    fit = fitted("u(t)", u=sk.IID(sigma=1))
    ax = fit.plot(geometry=[ring, shapely.box(3, 0, 4, 3), shapely.MultiPolygon([shapely.box(4, 0, 5, 1)])])[0]
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    hole, land = (pixels[int(y), int(x)] for x, y in ax.transData.transform([(1.5, 1.5), (0.5, 0.5)]))
    assert hole.min() == 255 > land.min()


def test_products_show_their_last_level_and_copies_their_scale():
    product = sk.Kronecker(sk.BYM2(GRAPH, sigma=1, phi=0.5), sk.AR1(rho=0.5))
    fit = fitted("u(code, t) + v(code, t)", u=product, v=sk.Copy("u", scale=2))
    axes = fit.plot("v")
    assert_choropleths(axes, 2 * fit.effects["u"].loc[4].loc["total"])
    assert axes[0].get_title() == "v, t 4: mean"


@pytest.mark.parametrize("effect", [sk.RW1(sigma=1), sk.RW2(sigma=1), sk.AR1(sigma=1, rho=0.5)], ids=repr)
def test_effects_along_a_line_are_curves(effect):
    fit = fitted("s(t)", s=effect)
    ax, table = fit.plot(), fit.effects["s"]
    np.testing.assert_allclose(ax.lines[0].get_data(), [table.index, table["mean"]])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == table["upper"].max()
    assert ax.get_xlabel() == "t"


def test_replicated_splines_get_a_curve_each():
    fit = fitted("s(t, replicate=code)", s=sk.Matern(sk.mesh_1d([0, 2, 3, 5], degree=2), range=2, sigma=1))
    ax = fit.plot()
    assert [text.get_text() for text in ax.get_legend().texts] == [f"code {code}" for code in sorted(CODES)]
    t, curve = ax.lines[1].get_data()
    np.testing.assert_allclose(curve, fit.predict(pd.DataFrame({"t": t, "code": "b"}), terms="s")["mean"], atol=1e-12)


def test_lattices_are_images():
    row, column = np.indices((4, 5)).reshape(2, -1)
    cells = pd.DataFrame({"row": row, "column": column, "y": np.sin(row + 2.0 * column)})
    for effect in (sk.RW2D((4, 5), sigma=1), sk.Matern2D((4, 5), sigma=1, range=3)):
        fit = fitted("u(row, column)", cells, u=effect)
        expected = fit.predict(terms="u")["mean"].to_numpy().reshape(4, 5)
        np.testing.assert_allclose(fit.plot()[0].collections[0].get_array(), expected, atol=1e-12)


@pytest.mark.parametrize("diffusing", [False, True])
def test_a_global_map_names_its_axes_and_its_date(diffusing):
    rng, mesh, days = np.random.default_rng(0), sk.mesh_sphere(2), pd.date_range("2020-01-01", periods=3)
    data = pd.DataFrame(rng.uniform(-80, 80, (30, 2)), columns=["lon", "lat"]).assign(day=np.tile(days, 10))
    field = sk.Kronecker(sk.Matern(mesh, range=2e4, sigma=5), sk.AR1(rho=0.5))
    field = sk.Diffusion(mesh, sk.mesh_1d(days), range=2e4, sigma=5, time_range=5) if diffusing else field
    model = sk.Model("z ~ f(lon, lat, day)", effects={"f": field}, family=sk.families.Gaussian(sigma=1))
    ax = model.fit(data.assign(z=data.lat / 10)).plot(ax=Figure().subplots(1, 2))[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("longitude", "latitude")
    assert ax.get_title().endswith(" 2020-01-03: mean")
