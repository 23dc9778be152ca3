"""A fit must not depend on units, signs, order or labels, except as those change the meaning of its numbers.

Each test fits a model, rewrites the data, fits again, and works out the second answer from the first. Nearly all priors
are the defaults, so these tests hold the defaults to the same rule.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import spdekit as sk
from spdekit.priors import PC

# Whether a fit is in doubt is tested elsewhere. Its numbers must follow the symmetries either way.
pytestmark = pytest.mark.filterwarnings("ignore::spdekit.SpdekitWarning")

N, NEW = 150, 6
# Tolerances, as shares of the 95% interval's width and in units of log evidence. If a change only shifts the
# hyperparameters, the same points are integrated over. If it turns or bends them, other points are, with another error.
# With four or five hyperparameters that error would hide a fault, so such changes are tested at the mode alone.
SAME_POINTS, OTHER_POINTS = (0.005, 0.005), (0.04, 0.05)

PLANE = sk.mesh_lattice(np.linspace(0, 1, 9), np.linspace(0, 1, 9), offset=0.7)
RANGE = PC(below=0.2, prob=0.5)
GLOBE = sk.mesh_sphere(3)
CELLS = np.column_stack(np.divmod(np.arange(25), 5))
ADJACENCY = 1.0 * (np.abs(CELLS[:, None] - CELLS).sum(axis=2) == 1)


def survey():
    """Places, times, labels, and a response of each kind. The last rows are not fitted."""
    rng, rows = np.random.default_rng(0), N + NEW
    x, y = rng.random((2, rows))
    year, group = rng.permutation(np.arange(rows) % 30), rng.permutation(np.arange(rows) % 12)
    t, c = np.cumsum(rng.uniform(0.3, 1.7, 30))[year], rng.normal(size=rows)
    in_space, in_time = (
        1.5 * np.sin(5 * x + 2 * y) + 0.7 * np.cos(4 * y),
        1.2 * np.sin(t / 3) + rng.normal(0, 0.4, 30)[year],
    )
    in_groups = rng.normal(size=12)[group]
    columns = {"x": x, "y": y, "lon": 360 * x - 180, "lat": 160 * y - 80, "t": t, "year": year, "c": c, "group": group}
    return pd.DataFrame(columns).assign(
        area=5 * (5 * x).astype(int) + (5 * y).astype(int),
        season=year % 3,
        height=in_space + 0.5 * c + rng.normal(0, 0.3, rows),
        crop=in_space + in_groups + 0.5 * c + rng.normal(0, 0.3, rows),
        level=in_time + 0.5 * c + rng.normal(0, 0.3, rows),
        spiky=in_groups + 0.5 * c + 0.4 * rng.standard_t(3, rows),
        other=-0.8 * in_groups + rng.normal(0, 0.4, rows),
        present=rng.binomial(1, expit(1.5 * in_space + 0.5 * c)),
        seen=rng.binomial(1, expit(2 * in_groups)),
        catch=rng.gamma(4, np.exp(0.8 * in_groups + 0.3 * c) / 4),
        share=rng.beta(20 * expit(in_time), 20 * expit(-in_time)),
        cases=rng.poisson(4 * np.exp(0.6 * in_space + 0.3 * c)),
        visits=rng.poisson(3 * np.exp(0.7 * in_time)) * (rng.random(rows) > 0.25),
    )


@dataclass(frozen=True)
class Study:
    """All that a change may rewrite. `effects` makes the latent models from a study's meshes and graph."""

    formula: str | dict
    effects: Callable
    family: str | dict | sk.Family = "gaussian"
    table: pd.DataFrame = field(default_factory=survey)
    plane: sk.TriangleMesh = PLANE
    globe: sk.SphereMesh = GLOBE
    graph: sk.Graph = field(default_factory=lambda: sk.Graph(ADJACENCY))
    integrate: str = "auto"

    def rewritten(self, **columns):
        return replace(self, table=self.table.assign(**columns))

    def answer(self):
        """The quantiles of the fixed effects, the hyperparameters and some predictions; and the log evidence."""
        model = sk.Model(self.formula, effects=self.effects(self), family=self.family)
        data, new = self.table[self.table.index < N], self.table.loc[list(range(N - NEW, N + NEW))]
        parts = list(self.formula) if isinstance(self.formula, dict) else [None]
        fit = model.fit(data if parts == [None] else dict.fromkeys(parts, data), integrate=self.integrate)
        tables = [fit.predict(new, scale="link", part=p).rename(f"{p or 'obs'}.eta.{{}}".format) for p in parts]
        return pd.concat([fit.fixed, fit.hyper, *tables])[["lower", "median", "upper"]], fit.log_marginal_likelihood


def _shared(_):
    return {"f": sk.IID(), "g": sk.Copy("f", scale=None)}


STUDIES = {
    "binary field": Study("present ~ c + f(x, y)", lambda s: {"f": sk.Matern(s.plane)}, "binomial"),
    "anisotropic": Study("height ~ c + f(x, y)", lambda s: {"f": sk.Matern(s.plane, anisotropic=True)}),
    # The default prior of a range scales with the box around the data, which an oblique turn enlarges.
    "stated range": Study("cases ~ c + f(x, y)", lambda s: {"f": sk.Matern(s.plane, range=RANGE)}, "poisson"),
    "anisotropic, stated range": Study(
        "height ~ c + f(x, y)", lambda s: {"f": sk.Matern(s.plane, range=RANGE, anisotropic=True)}
    ),
    "globe": Study("height ~ c + f(lon, lat)", lambda s: {"f": sk.Matern(s.globe)}),
    "field and groups": Study("crop ~ c + f(x, y) + u(group)", lambda s: {"f": sk.Matern(s.plane), "u": sk.IID()}),
    "space-time": Study("crop ~ c + f(area, season)", lambda s: {"f": sk.Kronecker(sk.Besag(s.graph), sk.AR1())}),
    "replicates": Study("level ~ c + f(year, replicate=season)", lambda s: {"f": sk.RW1()}),
    "AR1": Study("level ~ c + f(year)", lambda s: {"f": sk.AR1()}),
    "uneven AR1": Study("level ~ c + f(t)", lambda s: {"f": sk.AR1()}),
    "beta RW2": Study("share ~ c + f(year)", lambda s: {"f": sk.RW2()}, "beta"),
    "zero-inflated RW1": Study("visits ~ c + f(year)", lambda s: {"f": sk.RW1()}, sk.families.ZeroInflatedPoisson()),
    "BYM2": Study("cases ~ c + f(area)", lambda s: {"f": sk.BYM2(s.graph)}, "poisson"),
    "Leroux": Study("height ~ c + f(area)", lambda s: {"f": sk.Leroux(s.graph)}),
    "Student": Study("spiky ~ c + f(group)", lambda s: {"f": sk.IID()}, sk.families.StudentT()),
    "gamma": Study("catch ~ c + f(group)", lambda s: {"f": sk.IID()}, "gamma"),
    "lognormal": Study("catch ~ c + f(group)", lambda s: {"f": sk.IID()}, "lognormal"),
    "two responses": Study({"a": "spiky ~ c + f(group)", "b": "other ~ g(group)"}, _shared),
    "hurdle": Study({"a": "seen ~ f(group)", "b": "catch ~ c + g(group)"}, _shared, {"a": "binomial", "b": "gamma"}),
}


@cache
def original(name, integrate):
    return replace(STUDIES[name], integrate=integrate).answer()


def assert_follows(name, changed, effects=None, *, jacobian=0.0, tolerance=SAME_POINTS, renamed=str):
    """Check the answer for the `changed` study.

    `effects` maps a pattern of names to what the change does to those quantities. All others must stay as they are.
    `jacobian` is the log of the factor by which the change stretches the data, and so lowers their density.
    """
    (expected, evidence), (found, new_evidence) = original(name, changed.integrate), changed.answer()
    expected = expected.copy()
    for pattern, effect in (effects or {}).items():
        rows = expected.index.str.fullmatch(pattern)
        assert rows.any(), pattern
        expected[rows] = np.sort(effect(expected[rows].to_numpy()), axis=1)
    expected = expected.rename(renamed)
    assert sorted(found.index) == sorted(expected.index)
    angles = found.index.str.endswith("angle")
    if angles.any():
        found[angles] -= 180 * np.round((found["median"] - expected["median"])["f.angle"] / 180)
    skewed = found.index[found.index.str.contains("sigma|range|ratio|df|shape|precision")]
    found.loc[skewed], expected.loc[skewed] = np.log(found.loc[skewed]), np.log(expected.loc[skewed])
    errors = (found - expected).abs().max(axis=1, skipna=False) / (expected.upper - expected.lower)
    assert errors.max(skipna=False) < tolerance[0], errors.nlargest(3).round(3).to_dict()
    assert new_evidence == pytest.approx(evidence - jacobian, abs=tolerance[1])


def times(factor):
    return lambda values: factor * values


LINEAR = r"Intercept|c|obs\.eta.*"


def response_of(name):
    return STUDIES[name].formula.split()[0]


@pytest.mark.parametrize("factor", [1e4, -1e-3])
@pytest.mark.parametrize("name", ["Student", "AR1", "Leroux", "anisotropic"])
def test_the_unit_and_sign_of_the_response(name, factor):
    changed = STUDIES[name].rewritten(**{response_of(name): lambda table: factor * table[response_of(name)]})
    effects = {LINEAR: times(factor), r".*\.sigma": times(abs(factor))}
    assert_follows(name, changed, effects, jacobian=N * np.log(abs(factor)))


@pytest.mark.parametrize("name", ["gamma", "lognormal"])
def test_the_unit_of_a_response_with_a_log_link_moves_only_the_intercept(name):
    changed = STUDIES[name].rewritten(catch=lambda table: 1e6 * table["catch"])
    assert_follows(name, changed, {r"Intercept|obs\.eta.*": lambda v: v + np.log(1e6)}, jacobian=N * np.log(1e6))


@pytest.mark.parametrize("factor", [1e4, 1e-4, -1])
def test_the_unit_and_sign_of_a_second_response(factor):
    changed = STUDIES["two responses"].rewritten(other=lambda table: factor * table.other)
    effects = {r"b\.Intercept|b\.eta.*|g\.scale": times(factor), r"b\.sigma": times(abs(factor))}
    assert_follows("two responses", changed, effects, jacobian=N * np.log(abs(factor)), tolerance=OTHER_POINTS)


@pytest.mark.parametrize("factor", [1e3, -1e-3])
def test_the_unit_and_sign_of_the_response_that_is_copied_from(factor):
    changed = STUDIES["two responses"].rewritten(spiky=lambda table: factor * table.spiky)
    effects = {
        r"a\.(Intercept|c|eta.*)": times(factor),
        r"[af]\.sigma": times(abs(factor)),
        "g.scale": times(1 / factor),
    }
    assert_follows("two responses", changed, effects, jacobian=N * np.log(abs(factor)), tolerance=OTHER_POINTS)


@pytest.mark.parametrize("name", ["binary field", "beta RW2"])
def test_coding_absence_for_presence(name):
    changed = STUDIES[name].rewritten(**{response_of(name): lambda table: 1 - table[response_of(name)]})
    assert_follows(name, changed, {LINEAR: times(-1)})


def test_coding_absence_for_presence_negates_the_scale_of_a_copy():
    changed = STUDIES["hurdle"].rewritten(seen=lambda table: 1 - table.seen)
    assert_follows("hurdle", changed, {r"a\.(Intercept|eta.*)|g\.scale": times(-1)}, tolerance=OTHER_POINTS)


@pytest.mark.parametrize("name", ["binary field", "BYM2", "Student", "zero-inflated RW1"])
def test_the_unit_and_sign_of_a_covariate(name):
    assert_follows(name, STUDIES[name].rewritten(c=lambda table: -1e5 * table.c), {"c": times(-1e-5)})


def moved(name, matrix, origin=(0, 0)):
    """The study with its sites and its mesh mapped by p -> matrix p + origin."""
    study = STUDIES[name]
    x, y = (study.table[["x", "y"]].to_numpy() @ matrix.T + origin).T
    return replace(
        study.rewritten(x=x, y=y), plane=sk.TriangleMesh(PLANE.vertices @ matrix.T + origin, PLANE.triangles)
    )


def rotation(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


MIRROR = np.diag([-1.0, 1.0])


@pytest.mark.parametrize("name", ["binary field", "anisotropic"])
def test_the_unit_and_origin_of_the_coordinates(name):
    assert_follows(name, moved(name, 2e4 * np.eye(2), (5e5, 6e6)), {"f.range": times(2e4)})


@pytest.mark.parametrize(("name", "degrees"), [("stated range", 35), ("field and groups", 90)])
def test_an_isotropic_field_has_no_orientation(name, degrees):
    assert_follows(name, moved(name, rotation(degrees) @ MIRROR))


@pytest.mark.parametrize(
    ("matrix", "effect"), [(rotation(65), lambda v: v + 65), (MIRROR, times(-1))], ids=["rotated", "mirrored"]
)
def test_the_angle_of_an_anisotropy_follows_the_coordinates(matrix, effect):
    name = "anisotropic, stated range"
    assert_follows(name, replace(moved(name, matrix), integrate="eb"), {"f.angle": effect}, tolerance=OTHER_POINTS)


def test_a_globe_may_be_turned_mirrored_and_measured_in_metres():
    changed = STUDIES["globe"].rewritten(lon=lambda table: table.lon + 100, lat=lambda table: -table.lat)
    vertices = np.column_stack([GLOBE.vertices[:, :2] @ rotation(100).T, -GLOBE.vertices[:, 2]])
    changed = replace(changed, globe=sk.SphereMesh(1000 * vertices, GLOBE.triangles))
    assert_follows("globe", changed, {"f.range": times(1000)})


@pytest.mark.parametrize("unit", [1 / 50, 24, 86_400])
def test_the_unit_of_time_changes_only_the_meaning_of_rho(unit):
    changed = STUDIES["uneven AR1"].rewritten(t=lambda table: unit * table.t)
    assert_follows("uneven AR1", changed, {"f.rho": lambda v: v ** (1 / unit)}, tolerance=OTHER_POINTS)


@pytest.mark.parametrize("name", ["AR1", "zero-inflated RW1"])
def test_weekly_dates_are_as_good_as_numbered_weeks(name):
    dates = pd.Timestamp("2021-01-04") + pd.to_timedelta(7 * STUDIES[name].table.year, "D")
    assert_follows(name, STUDIES[name].rewritten(year=dates))


@pytest.mark.parametrize(
    ("name", "column"),
    [("AR1", "year"), ("uneven AR1", "t"), ("beta RW2", "year"), ("replicates", "year"), ("space-time", "season")],
)
def test_time_may_run_backwards(name, column):
    assert_follows(name, STUDIES[name].rewritten(**{column: 2000 - STUDIES[name].table[column]}))


@pytest.mark.parametrize("name", ["binary field", "uneven AR1", "zero-inflated RW1", "Student", "hurdle", "space-time"])
def test_the_order_of_the_rows(name):
    assert_follows(name, replace(STUDIES[name], table=STUDIES[name].table.sample(frac=1, random_state=1)))


@pytest.mark.parametrize("name", ["BYM2", "Leroux", "space-time"])
def test_the_labels_and_order_of_the_areas(name):
    rng = np.random.default_rng(2)
    labels, order = np.array([f"county {k}" for k in rng.permutation(25)]), rng.permutation(25)
    graph = sk.Graph(ADJACENCY[np.ix_(order, order)], labels=labels[order])
    assert_follows(name, replace(STUDIES[name].rewritten(area=lambda table: labels[table.area]), graph=graph))


@pytest.mark.parametrize(("name", "column"), [("Student", "group"), ("hurdle", "group"), ("replicates", "season")])
def test_the_labels_of_levels(name, column):
    labels = np.array(list("qwertyuiopas"))
    assert_follows(name, STUDIES[name].rewritten(**{column: labels[STUDIES[name].table[column]]}))


def test_the_names_and_order_of_terms():
    changed = replace(
        STUDIES["field and groups"],
        formula="crop ~ farm(group) + soil(x, y) + c",
        effects=lambda s: {"farm": sk.IID(), "soil": sk.Matern(s.plane)},
        integrate="eb",
    )

    def renamed(name):
        return name.replace("f.", "soil.").replace("u.", "farm.")

    assert_follows("field and groups", changed, renamed=renamed)


@pytest.mark.parametrize("name", ["two responses", "hurdle"])
def test_the_order_of_the_parts_and_of_a_copy(name):
    study = STUDIES[name]
    changed = replace(
        study, formula=dict(reversed(study.formula.items())), effects=lambda s: dict(reversed(study.effects(s).items()))
    )
    assert_follows(name, changed, tolerance=OTHER_POINTS)
