import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import spdekit as sk

FITTED, NEW = [1, 2, 5, 7], [2, 3, 9, 0]


def fitted(effect, times, formula="y ~ f(t)"):
    data = pd.DataFrame({"t": times, "y": np.sin(np.arange(len(times)))})
    return sk.Model(formula, effects={"f": effect}, family=sk.families.Gaussian(sigma=0.5)).fit(data)


def dates(freq, start="2019-11-01", **options):
    return pd.date_range(start, periods=10, freq=freq, **options)


MONTHS = dates("MS")
CALENDARS = {
    "text years": pd.Index([str(year) for year in range(2010, 2020)]),
    "categories": pd.CategoricalIndex(range(10), categories=range(9, -1, -1)),
    "nullable": pd.Index(range(10), dtype="Int64"),
    "days": dates("D"),
    "seconds": dates("D", unit="s"),
    "nanoseconds": dates("D", unit="ns"),
    "weeks": dates("7D"),
    "six hours": dates("6h"),
    "days over a clock change": dates("D", "2021-03-25", tz="Europe/Oslo"),
    "hours over a clock change": dates("h", "2021-10-30 23:00", tz="Europe/Oslo"),
    "month starts": MONTHS,
    "month ends": dates("ME"),
    "month middles": MONTHS + pd.to_timedelta(MONTHS.days_in_month / 2, "D"),
    "zoned months": dates("MS", tz="Asia/Tokyo"),
    "quarters": dates("QS"),
    "years": dates("YS"),
    "year ends": dates("YE"),
    "date objects": pd.Index(dates("D").date),
    "monthly periods": MONTHS.to_period("M"),
    "weekly periods": dates("7D").to_period("W"),
    "ISO days": dates("D").strftime("%Y-%m-%d"),
    "ISO months": MONTHS.strftime("%Y-%m"),
}


def check_counts_in_steps(calendar):
    for effect in (sk.AR1(sigma=1, rho=-0.6), sk.RW2(sigma=1, scale=False)):
        fit, plain = fitted(effect, calendar[FITTED]), fitted(effect, FITTED)
        assert_allclose(fit.predict({"t": calendar[NEW]}), plain.predict({"t": NEW}), atol=1e-10)
        assert list(fit.effects["f"].loc[list(calendar[FITTED])].index) == list(calendar[FITTED])
        assert_allclose(fit.predict({"t": list(fit.effects["f"].index)}, terms="f"), fit.effects["f"], atol=1e-10)


@pytest.mark.parametrize("name", CALENDARS)
def test_regular_times_count_in_steps(name):
    check_counts_in_steps(CALENDARS[name])


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
@pytest.mark.parametrize("freq", ["D", "MS", "ME"])
def test_climate_model_calendars(calendar, freq):
    pytest.importorskip("cftime")
    times = xr.date_range("2000-02-25", periods=10, freq=freq, calendar=calendar, use_cftime=True)
    check_counts_in_steps(pd.Index(list(times), dtype=object))


@pytest.mark.parametrize("name", ["text years", "month ends", "date objects", "monthly periods", "ISO months", "weeks"])
def test_filled_in_levels_look_like_the_users(name):
    calendar = CALENDARS[name]
    assert list(fitted(sk.RW1(sigma=1), calendar[FITTED]).effects["f"].index) == list(calendar[1:8])


def test_irregular_dates_count_in_days():
    days, effect = np.array([0, 11.25, 17.5, 40.125]), sk.AR1(sigma=1, rho=0.9)
    fit = fitted(effect, pd.Timestamp("2020-01-03") + pd.to_timedelta(days, "D"))
    assert_allclose(fit.predict({"t": ["2020-01-08T12:00"]}), fitted(effect, days).predict({"t": [5.5]}))


def test_other_spellings_of_the_same_time():
    fit = fitted(sk.AR1(sigma=1, rho=0.5), dates("D", tz="Europe/Oslo"))
    for same in ("2019-11-02", "2019-11-01T23:00Z", datetime.date(2019, 11, 2), pd.Period("2019-11-02")):
        assert_allclose(fit.predict({"t": [same]}), fit.predict()[1:2])
    fit = fitted(sk.AR1(sigma=1, rho=0.5), [0.1, 0.3, 0.1 + 0.2, 2])
    assert len(fit.effects["f"]) == 3
    for same in ("0.3", np.float32(0.3)):
        assert_allclose(fit.predict({"t": np.array([same])}), fit.predict()[1:2])


@pytest.mark.parametrize("kind", [sk.AR1, sk.RW1])
def test_index_numbers_a_given_axis_and_names_a_learnt_one(kind):
    options, years = {"sigma": 1} | ({"rho": 0.5} if kind is sk.AR1 else {}), np.array([2003, 2004, 2007])
    given = kind(values=years, **options)
    assert_allclose(fitted(given, [0, 1, 2], "y ~ f(index=t)").predict(), fitted(given, years).predict())
    learnt, new = kind(**options), {"t": [2005, 2009]}
    assert_allclose(fitted(learnt, years, "y ~ f(index=t)").predict(new), fitted(learnt, years).predict(new))
    with pytest.raises(sk.InputError, match="from 0 to 2"):
        fitted(given, years, "y ~ f(index=t)")


@pytest.mark.parametrize("effect", [sk.AR1(sigma=1, rho=0.5, cyclic=True), sk.RW2(sigma=1, cyclic=True)])
def test_cyclic_times_wrap(effect):
    fit = fitted(effect, [1, 2, 3, 7, 12])
    assert_allclose(fit.predict({"t": [13, 0, 24.5, -7]}), fit.predict({"t": [1, 12, 12.5, 5]}))


def test_fractional_times_need_a_positive_rho():
    with pytest.raises(sk.InputError, match=r"2\.5 .* not a whole number of steps"):
        fitted(sk.AR1(sigma=1), FITTED).predict({"t": [2, 2.5]})
    assert np.isfinite(fitted(sk.AR1(sigma=1, rho=stats.uniform()), FITTED).predict({"t": [2.5]})["sd"]).all()


def test_limits_of_extension():
    with pytest.raises(sk.InputError, match="limit is 10,000"):
        fitted(sk.AR1(sigma=1, rho=0.5), FITTED).predict({"t": np.arange(20_000)})
    fit = fitted(sk.RW1(sigma=1), FITTED)
    with pytest.raises(sk.InputError, match="1,000 steps beyond"):
        fit.predict({"t": [1008]})
    raster = xr.Dataset({"t": (("y", "x"), [[3.0, 1007], [1008, np.nan]])}, {"x": [0.0, 1], "y": [0.0, 1]})
    with pytest.warns(sk.SpdekitWarning, match="1,000 steps beyond"):
        assert fit.predict(raster)["sd"].isnull().to_numpy().tolist() == [[False, False], [True, True]]


@pytest.mark.parametrize(
    ("times", "new", "message"),
    [(MONTHS, [2020], "must be dates"), (FITTED, MONTHS, "must be numbers"), (MONTHS, ["03/04/2020"], "all dates")],
)
def test_numbers_and_dates_do_not_mix(times, new, message):
    with pytest.raises(sk.InputError, match=message):
        fitted(sk.RW1(sigma=1), times).predict({"t": new})


def test_an_ar1_is_fitted_at_its_given_times_only():
    with pytest.raises(sk.InputError, match="not among its levels"):
        fitted(sk.AR1(values=range(6)), FITTED)
