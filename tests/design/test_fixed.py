"""Fixed terms, against matrices built by hand and least squares."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import spdekit as sk
from spdekit.common.notices import held_back

N = 36


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    columns = {"y": rng.normal(size=N), "u": rng.uniform(1, 3, N), "v": rng.normal(size=N), "flag": rng.random(N) < 0.5}
    return pd.DataFrame(columns | {"soil": ["sand", "clay", "peat"] * 12, "year": np.repeat([2019, 2017, 2018], 12)})


def fit(terms, data, response="y"):
    model = sk.Model(f"{response} ~ {terms}", family=sk.families.Gaussian(sigma=1), fixed=sk.priors.Flat())
    return model.fit(data)


def matrix(*columns):
    return np.column_stack([np.ones(N), *columns]).astype(float)


def least_squares(X, y):
    return np.linalg.lstsq(X, y, rcond=None)[0]


def spline(u):
    knots = np.r_[[u.min()] * 4, np.median(u), [u.max()] * 4]
    return BSpline.design_matrix(u, knots, 3).toarray()[:, 1:]


def orthonormal(u):
    Q, R = np.linalg.qr(np.vander(u, 3, increasing=True))
    return (Q * np.sign(np.diag(R)))[:, 1:]


BY_HAND = {
    "u + v": lambda d: matrix(d.u, d.v),
    "0 + u": lambda d: matrix(d.u)[:, 1:],
    "u * v": lambda d: matrix(d.u, d.v, d.u * d.v),
    "soil": lambda d: matrix(d.soil == "peat", d.soil == "sand"),
    "soil - 1": lambda d: matrix(d.soil == "clay", d.soil == "peat", d.soil == "sand")[:, 1:],
    "u + u:soil": lambda d: matrix(d.u, d.u * (d.soil == "peat"), d.u * (d.soil == "sand")),
    "C(soil, Treatment('sand'))": lambda d: matrix(d.soil == "clay", d.soil == "peat"),
    "C(soil, contr.sum)": lambda d: matrix(*((d.soil == s) * 1 - (d.soil == "sand") for s in ("clay", "peat"))),
    "C(year, levels=[2019, 2018, 2017])": lambda d: matrix(d.year == 2018, d.year == 2017),
    "C(year) + year:u": lambda d: matrix(d.year == 2018, d.year == 2019, d.year * d.u),
    "C(year // 2)": lambda d: matrix(d.year > 2017),
    "flag + C(v > 0)": lambda d: matrix(d.flag, d.v > 0),
    "C(flag)": lambda d: matrix(d.flag),
    "I(~flag & (v > 0))": lambda d: matrix(~d.flag & (d.v > 0)),
    "I((u > 2) + (v > 0))": lambda d: matrix((d.u > 2) * 1 + (d.v > 0)),
    "I(soil == 'peat')": lambda d: matrix(d.soil == "peat"),
    "np.where(v > 0, 'up', 'down')": lambda d: matrix(d.v > 0),
    "C(np.where(v > 0, 'up', 'down'))": lambda d: matrix(d.v > 0),
    "sqrt(u) + abs(v) + {u ** -2}": lambda d: matrix(np.sqrt(d.u), abs(d.v), d.u**-2),
    "np.sin(2 * np.pi * u) + np.clip(v, -1, 1)": lambda d: matrix(np.sin(2 * np.pi * d.u), d.v.clip(-1, 1)),
    "scale(u) + center(v)": lambda d: matrix((d.u - d.u.mean()) / d.u.std(), d.v - d.v.mean()),
    "I(scale(log(u)) ** 2)": lambda d: matrix((np.log(d.u) - np.log(d.u).mean()) ** 2 / np.log(d.u).var()),
    "poly(u, 2)": lambda d: matrix(orthonormal(d.u)),
    "bs(u, df=4)": lambda d: matrix(spline(d.u)),
}


@pytest.mark.parametrize("terms", BY_HAND)
def test_terms_match_a_matrix_built_by_hand(terms, data):
    X, before = BY_HAND[terms](data), data.copy()
    found = fit(terms, data)
    beta = least_squares(X, data.y)
    assert_allclose(found.fixed["mean"], beta, rtol=1e-7, atol=1e-9)
    sd = np.sqrt(np.diag(X @ np.linalg.pinv(X)))
    for rows in ([4], [7, 0, 0, 35]):
        assert_allclose(found.predict(data.iloc[rows])[["mean", "sd"]], np.c_[X @ beta, sd][rows], atol=1e-8)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("terms", ["cr(u, df=4) - 1", "cc(u, df=4) - 1", "standardize(u)", "poly(u, 2):soil"])
def test_a_prediction_does_not_depend_on_the_other_rows(terms, data):
    found = fit(terms, data)
    assert_allclose(found.predict(data[:2]), found.predict()[:2])


def test_levels_are_matched_by_value(data):
    found = fit("soil + C(year)", data)
    assert list(found.fixed.index[1:]) == ["soil[T.peat]", "soil[T.sand]", "C(year)[T.2018]", "C(year)[T.2019]"]
    new = data[12:14]
    for changed in (
        new.assign(soil=pd.Categorical(new.soil, ["sand", "rock", "clay"])),
        new.assign(year="2017"),
        new.assign(year=2017.0),
        new.assign(year=pd.Categorical([2017, 2017])),
    ):
        assert_allclose(found.predict(changed), found.predict()[12:14])
    for years in (data.year.astype(str), data.year.astype(object).where(data.flag, data.year.astype(str))):
        assert_allclose(fit("soil + C(year)", data.assign(year=years)).predict(new), found.predict(new))


def test_a_comparison_reads_text_as_numbers(data):
    found = fit("offset(year == 2017)", data)
    assert_allclose(found.predict(data.astype({"year": str}), terms="offset")["mean"], data.year == 2017)


def test_categories_set_the_reference_level(data):
    data["soil"] = pd.Categorical(data.soil, ["unused", "sand", "peat", "clay"])
    assert list(fit("soil", data).fixed.index) == ["Intercept", "soil[T.peat]", "soil[T.clay]"]


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_types(backend, data):
    if backend == "pyarrow":
        pytest.importorskip("pyarrow")
    terms = "scale(u) + soil + C(year) + flag + offset(v * flag + (soil == 'clay'))"
    plain, typed = fit(terms, data[1:]), data.convert_dtypes(dtype_backend=backend)
    typed.loc[0, "y"] = pd.NA
    found = fit(terms, typed)
    pd.testing.assert_frame_equal(found.fixed, plain.fixed)
    for row, name in enumerate(["u", "soil", "year", "flag", "v"]):
        typed.loc[row, name] = pd.NA
    assert found.predict(typed)[:5].isna().all(axis=None)
    assert_allclose(found.predict(typed)[5:], plain.predict(data[5:]))


def test_numbers_in_other_forms(data):
    small = (data.u * 40).astype(np.int8)
    found = fit("I(k * k) + offset(k * k / 1e4)", data.assign(k=small))
    square = small.astype(float) ** 2
    assert_allclose(found.fixed["mean"], least_squares(matrix(square), data.y - square / 1e4))
    exact = data.assign(u=[decimal.Decimal(u) for u in data.u])
    assert_allclose(fit("u", exact).fixed, fit("u", data).fixed)


def test_measurements_held_as_text_are_not_quietly_a_factor(data):
    with pytest.warns(sk.SpdekitWarning, match=r"'u' holds text \('<0.5'"):
        fit("u", data.assign(u=["<0.5", "1.5", "2.5"] * 12))


@pytest.mark.parametrize(("terms", "level"), [("soil", "'rock'"), ("C(year)", "2030"), ("C(year // 2)", "1015")])
def test_an_unseen_level(terms, level, data):
    found = fit(terms, data)
    new = pd.DataFrame({"soil": ["clay", "rock"], "year": [2017, 2030]}, index=["p", "q"])
    with pytest.raises(sk.InputError, match=f"level {level}.*row q"):
        found.predict(new)
    raster = xr.Dataset({name: (("y", "x"), [new[name].tolist()]) for name in new}, {"x": [0.0, 1], "y": [0.0]})
    with pytest.warns(sk.SpdekitWarning, match="level"):
        assert_allclose(found.predict(raster)["mean"], [[found.predict(new[:1])["mean"].item(), np.nan]])


def test_a_level_only_in_rows_without_a_response_is_unseen(data):
    found = fit("soil", data.assign(y=data.y.where(data.soil != "peat")))
    with pytest.raises(sk.InputError, match="level 'peat'"):
        found.predict()


NAMES = [
    "a b",
    "Zn (mg/kg)",
    "it's",
    'a"b',
    "a~b",
    "1",
    "µg",
    "x:y",
    "a\\b",
    "lambda",
    "log",
    "np",
    "scale",
    "a#b",
    "$",
]


@pytest.mark.parametrize("name", NAMES)
def test_any_name_in_backticks(name, data):
    renamed = data.rename(columns={"u": name, "v": "a_b", "y": f"{name}!"})
    found = fit(f"`{name}` + scale(log(`{name}`)) + I(a_b * `{name}`) + offset(`{name}`)", renamed, f"`{name}!`")
    assert_allclose(found.fixed, fit("u + scale(log(u)) + I(v * u) + offset(u)", data).fixed)
    assert found.fixed.index[1] == name and name in found.fixed.index[2]


def test_a_column_named_intercept(data):
    data["Intercept"] = data.u
    assert_allclose(fit("0 + Intercept", data).fixed, fit("0 + u", data).fixed)
    with pytest.raises(sk.InputError, match="Two terms are named 'Intercept'"):
        fit("Intercept", data)


def test_missing_responses_and_a_repeated_index(data):
    data.index = ["a", "b"] * 18
    data["y"] = data.y.where(np.arange(N) > 2)
    data["u"] = data.u.where(np.arange(N) > 0)
    terms = "scale(u) + C(year // 2) + offset(2 * v)"
    found, subset = fit(terms, data), fit(terms, data[3:])
    assert_allclose(found.fixed, subset.fixed)
    assert found.predict().index.equals(data.index)
    assert found.predict().iloc[0].isna().all()
    assert_allclose(found.predict()[1:], subset.predict(data[1:]))


@pytest.mark.parametrize(
    ("terms", "column", "value", "message"),
    [
        ("u", "u", np.nan, "'u' is missing in row 5"),
        ("poly(u, 2)", "u", np.nan, "'u' is missing in row 5"),
        ("soil", "soil", None, "'soil' is missing in row 5"),
        ("u", "u", np.inf, "'u' is infinite in row 5"),
        ("log(u)", "u", 0, r"log\(u\) is not a finite number in row 5"),
        ("scale(log(u))", "u", 0, r"log\(u\) is not a finite number in row 5"),
        ("bs(sqrt(u), df=4)", "u", -1, r"sqrt\(u\) is not a finite number in row 5"),
        ("offset(log(u))", "u", 0, "not finite in row 5"),
        ("offset(np.where(u > 2, 1, 0))", "u", np.nan, "missing in row 5"),
        ("u", "y", np.inf, "response y is not finite in row 5"),
    ],
)
def test_bad_rows_are_named(terms, column, value, message, data):
    data.loc[5, column] = value
    with pytest.raises(sk.InputError, match=message):
        fit(terms, data)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("depth", "needs the column 'depth'"),
        ("day", "holds dates"),
        ("stamp", "holds dates"),
        ("log(stamp)", "holds dates"),
        ("offset(stamp - stamp)", "real numbers"),
        ("log(soil)", "Cannot compute"),
        ("scale(soil)", "needs numbers"),
        ("scale(one)", "1 distinct"),
        ("poly(year, 3)", "3 distinct"),
        ("C(soil, Treatment('rock'))", "Cannot compute"),
        ("C(soil, levels=['clay', 'sand'])", "level 'peat'"),
        ("I(u & v)", "true or false"),
        ("offset(year == '2017')", "numbers with text"),
        ("I(soil == 1)", "Cannot compute"),
        ("u + I(u)", "are the same"),
        ("u + I(2 * u - 1)", "collinear.*'Intercept', 'u'"),
        ("I(0 * u)", "zero in every"),
    ],
)
@pytest.mark.filterwarnings("ignore:Constructing a Categorical")
def test_bad_terms(terms, message, data):
    with pytest.raises(sk.InputError, match=message):
        fit(terms, data.assign(day=datetime.date(2020, 1, 1), stamp=pd.Timestamp("2020"), one=1.0))


def test_a_factor_with_a_level_for_each_row_is_refused():
    with pytest.raises(sk.InputError, match="6,000 levels"):
        fit("C(k)", pd.DataFrame({"y": np.arange(6000.0), "k": np.arange(6000)}))


@pytest.mark.parametrize(
    "terms", ["log(u)", "bs(u, df=4)", "poly(log(u), 2)", "bs(log(u), df=4)", "cr(log(u), df=3) - 1"]
)
def test_a_term_without_a_value_spoils_only_its_row(terms, data):
    found = fit(terms, data)
    with pytest.warns(sk.SpdekitWarning, match="in 1 rows"):
        result = found.predict(pd.DataFrame({"u": [data.u[0], -1, np.nan]}))
    assert_allclose(result["mean"], [found.predict()["mean"][0], np.nan, np.nan])


def test_no_rows_to_predict(data):
    found = fit("scale(u) + soil + offset(v)", data)
    assert found.predict(data[:0]).shape == (0, 5)
    with pytest.raises(sk.InputError, match="needs the column 'soil'"):
        found.predict(data[:0].drop(columns="soil"))


def test_terms_add_up_and_need_only_their_own_columns(data):
    found = fit("poly(u, 2) + soil + offset(v)", data)
    pieces = {"Intercept": [], "poly(u,2)": ["u"], "soil": ["soil"], "offset": ["v"]}
    means = {term: found.predict(data[columns], terms=term)["mean"] for term, columns in pieces.items()}
    assert_allclose(sum(means.values()), found.predict()["mean"])
    assert_allclose(means["offset"], data.v)
    assert_allclose(found.predict(terms="fixed")["mean"], found.predict()["mean"] - data.v)
    for bad in ("w", [], 3):
        with pytest.raises(sk.InputError, match="must choose from"):
            found.predict(terms=bad)


def test_a_factor_with_one_level_warns():
    data = {"z": [1.0, 2.0, 4.0, 3.0, None], "soil": ["clay"] * 4 + ["sand"]}
    with pytest.warns(sk.SpdekitWarning, match="soil has no effect"):
        fit = sk.Model("z ~ soil").fit(data)
    assert list(fit.fixed.index) == ["Intercept"]


@pytest.mark.filterwarnings("error")
def test_levels_that_the_formula_leaves_out_give_an_error_and_no_warning(data):
    with pytest.raises(sk.InputError, match="'soil' has the level 'sand'"):
        fit("C(soil, levels=['clay', 'peat'])", data)


@pytest.mark.filterwarnings("error")
def test_a_stand_in_that_makes_an_unseen_level_gives_no_warning(data):
    data = data.assign(a=np.tile([1.0, 2.0], N // 2), b=np.tile([10.0, 20.0], N // 2))
    fitted = fit("C(a + b, Sum)", data)
    # The missing a is filled with 1, and no fitted row has the sum 21.
    with held_back():
        found = fitted.predict(pd.DataFrame({"a": [2, np.nan, 1], "b": [20, 20, 10]}))["mean"]
    assert_allclose(found, [data.y[1::2].mean(), np.nan, data.y[::2].mean()])


def test_only_a_spline_is_told_to_widen_its_bounds(data):
    with pytest.raises(sk.InputError, match="Correct the data or the term"):
        fit("log(abs(v))", data.assign(v=np.arange(N)))


@pytest.mark.parametrize("levels", ["['3', '1', '2']", "[3.0, 1.0, 2.0]"])
def test_levels_of_another_type_than_their_column(data, levels):
    data = data.assign(k=np.arange(N) % 3 + 1)
    assert_allclose(fit(f"C(k, levels={levels})", data).predict()["mean"], data.groupby("k").y.transform("mean"))
