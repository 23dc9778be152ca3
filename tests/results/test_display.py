import pickle

import numpy as np
import pandas as pd
import pyproj
import pytest
from oracle import square, survey
from scipy import stats
from scipy.linalg import null_space

import spdekit as sk

TAG = "<img src=a onerror=b>"


def test_reprs_are_short_and_show_what_was_stated():
    mesh = sk.mesh_lattice(range(4), range(4))
    field = sk.Matern(mesh, range=stats.gamma(2, scale=50), anisotropic=True, constraint=True)
    stated = "constraint=True, range=scipy.stats.gamma(2, scale=50), anisotropic=True"
    assert repr(field) == f"Matern(size {mesh.n}, {stated})"
    assert repr(sk.Matern(mesh, alpha=1.5)) == f"Matern(size {mesh.n}, alpha=1.5)"
    assert repr(sk.RW2(values=range(12), cyclic=True)) == "RW2(size 12, cyclic=True)"
    assert repr(sk.families.Gaussian(sigma=stats.expon())) == "Gaussian(sigma=scipy.stats.expon())"
    assert repr(sk.priors.Normal(np.arange(200), 2)) == "Normal([0, 1, ..., 198, 199], 2)"
    assert len(repr(sk.priors.Normal(np.zeros(30), precision=np.eye(30)))) < 150
    assert repr(sk.Model("z ~ a", fixed={"a": sk.priors.Normal(0, 2)})).endswith("fixed: {'a': Normal(0, 2)}")


def test_notebook_displays_escape_the_users_text():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": rng.normal(size=20), TAG: rng.normal(size=20), "soil": [TAG, "</table>"] * 10})
    model = sk.Model({TAG: f"z ~ `{TAG}` + soil"}, family={TAG: "gaussian"})
    fit = model.fit({TAG: data})
    crs = pyproj.CRS.from_json_dict(pyproj.CRS(28992).to_json_dict() | {"name": TAG})
    for shown in (model, fit, sk.mesh_lattice(range(4), range(4), crs=crs)):
        html = shown._repr_html_()
        assert "<img" not in html and "&lt;img src=a onerror=b&gt;" in html
        assert html.count("<table") == html.count("</table>")
    assert f"<td>{fit.fixed['mean'].iloc[0]:.4g}</td>" in fit._repr_html_()


@pytest.mark.parametrize(("build", "count"), [(lambda: sk.mesh_1d(range(7)), 7), (lambda: sk.mesh_sphere(2), 42)])
def test_every_kind_of_mesh_has_a_notebook_display(build, count):
    assert f">{count}</td>" in build()._repr_html_()


def test_the_summary_names_the_factors_of_a_product():
    data = {"z": np.sin(np.arange(6)), "t": [0, 1, 2] * 2, "site": list("aaabbb")}
    model = sk.Model("z ~ u(t, replicate=site)", effects={"u": sk.AR1(sigma=1, rho=0.5)})
    assert "u: AR1 by IID with 6 values" in model.fit(data).summary()


@pytest.mark.parametrize(("step", "unit"), [("YS", "1 year"), ("QS", "3 months"), ("W", "7 days"), ("6h", "6 hours")])
def test_the_summary_names_the_unit_of_time(step, unit):
    data = pd.DataFrame({"t": pd.date_range("2020-01-01", periods=12, freq=step), "z": np.sin(np.arange(12))})
    family = sk.families.Gaussian(sigma=0.3)
    model = sk.Model("z ~ u(t, replicate=site)", effects={"u": sk.AR1(sigma=1, rho=0.5)}, family=family)
    assert f"time in units of {unit}\n" in model.fit(data.assign(site="a")).summary()
    assert "units" not in model.fit(data.assign(site="a", t=range(12))).summary()


def test_results_that_have_no_file_format_say_so_and_pickle(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(20, 2)), columns=["z", "a"])
    ring = [[(k - 1) % 20, (k + 1) % 20] for k in range(20)]
    average = sk.average_models(
        lambda sd: sk.Model("z ~ a", family=sk.families.Gaussian(sigma=sd)), {"sd": np.linspace(0.4, 2.4, 11)}, data
    )
    for result in (sk.spatial_regression("z ~ a", data, ring), average):
        with pytest.raises(sk.InputError, match="cannot be saved"):
            result.save(tmp_path / "result.spdekit")
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).fixed, result.fixed)


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        ([[1, -2, 1, 0], [0, 1, -2, 1]], "flat in 1 direction besides"),
        ([[1, -1, 0, 0], [0, 0, 1, -1]], "each of the 2"),
    ],
)
def test_the_summary_says_what_a_singular_precision_leaves_free(steps, words):
    effect = sk.Generic(np.transpose(steps) @ steps, sigma=1, null_space=null_space(steps))
    data = {"g": np.arange(12) % 4, "y": np.sin(np.arange(12))}
    assert words in sk.Model("y ~ u(g)", effects={"u": effect}).fit(data).summary()


def test_the_summary_says_how_a_walk_in_a_product_starts():
    data = survey(40).assign(t=np.arange(40) % 4, g=np.arange(40) // 4 % 3)
    field, groups = sk.Kronecker(sk.Matern(square(), range=0.5, sigma=1), sk.RW1()), sk.Kronecker(sk.IID(), sk.RW2())
    assert "starting level is that of Matern" in sk.Model("z ~ f(x, y, t)", effects={"f": field}).fit(data).summary()
    assert "level and slope is flat" in sk.Model("z ~ 0 + f(g, t)", effects={"f": groups}).fit(data).summary()
