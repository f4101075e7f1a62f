"""Lags, HAC, Driscoll-Kraay, Prais-Winsten and serial correlation tests use the same periods for any type of time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import make_frame

import robustreg as rr
from robustreg import diagnostics

N = 60
JITTER = pd.to_timedelta(np.random.default_rng(0).integers(-4, 5, N), "D")
MONTHS = pd.date_range("2001-01-01", periods=N, freq="MS")
TIMES = {
    "floats": np.arange(N) - 20.0,
    "nullable": pd.array(np.arange(N), dtype="Int64"),
    "category": pd.Categorical(np.arange(N)),
    "month starts": MONTHS,
    "month ends": pd.date_range("2001-01-01", periods=N, freq="ME"),
    "last business days": pd.date_range("2001-01-01", periods=N, freq="BME"),
    "around the first": MONTHS + JITTER,
    "around the middle": MONTHS + JITTER + pd.Timedelta(days=14),
    "quarters": pd.date_range("2001-01-01", periods=N, freq="QE"),
    "years": pd.date_range("1950-01-01", periods=N, freq="YS"),
    "weeks": pd.date_range("2001-01-01", periods=N, freq="W"),
    "four weeks": pd.date_range("2001-01-01", periods=N, freq="28D"),
    "days over a change of the clocks": pd.date_range("2021-03-01", periods=N, tz="Europe/Paris"),
    "hours over a change of the clocks": pd.date_range("2021-10-30", periods=N, freq="h", tz="Europe/Paris"),
    "months in a zone": MONTHS.tz_localize("Asia/Tokyo"),
    "in seconds": MONTHS.as_unit("s"),
    "date objects": MONTHS.date,
    "periods": pd.period_range("2001Q1", periods=N, freq="Q"),
}


def frame(times):
    """A shuffled DataFrame with gaps in the time variable."""
    return make_frame(N).assign(t=times).drop([7, 30, 31]).sample(frac=1, random_state=0)


def time_dependent_results(d, time="t", **options):
    """The results of every estimator and test that depends on the periods."""

    def model(formula, cls=rr.OLS, **more):
        return cls.from_formula(formula, d, time=time, **options, **more)

    lagged, plain = model("D(y) ~ L(x) + F2.z").fit(), model("y ~ x")
    return [
        *lagged.params,
        *lagged.predict(d).dropna().iloc[:3],
        *plain.fit("HAC", maxlags=3).bse,
        *plain.fit("driscoll-kraay", maxlags=3).bse,
        model("y ~ x", rr.FGLS, structure="ar1").fit().rho,
        diagnostics.breusch_godfrey(plain.fit(), 2).statistic,
    ]


@pytest.fixture(scope="module")
def with_integer_time():
    return time_dependent_results(frame(np.arange(N)))


def test_a_lag_is_missing_at_a_gap(with_integer_time):
    d = frame(np.arange(N)).set_index("t").reindex(range(N))
    want = rr.OLS.from_formula("y.diff() ~ x.shift() + z.shift(-2)", d).fit()
    assert_allclose(with_integer_time[:3], want.params)


@pytest.mark.parametrize("kind", TIMES)
def test_every_type_of_time_matches_integer_time(kind, with_integer_time):
    assert_allclose(time_dependent_results(frame(TIMES[kind])), with_integer_time)


def test_time_as_an_index_level_or_an_array_or_with_a_step(with_integer_time):
    assert_allclose(time_dependent_results(frame(MONTHS).set_index(["h", "t"])), with_integer_time)
    d = frame(1902 + 5 * np.arange(N))
    assert_allclose(time_dependent_results(d, step=5), with_integer_time)
    fit = rr.OLS.from_formula("D(y) ~ L(x) + F2.z", d, time=d.t.to_numpy(), step=5).fit()
    assert_allclose(fit.params, with_integer_time[:3])


@pytest.mark.parametrize(
    "times, message",
    [
        (10 * (2001 + np.arange(N) // 4) + np.arange(N) % 4 + 1, "looks like yyyyq"),
        (100 * MONTHS.year + MONTHS.month, "looks like yyyymm"),
        (10 * (70 + np.arange(N) // 4) + np.arange(N) % 4 + 1, "looks like yyq"),
        (100 * (MONTHS.year - 1920) + MONTHS.month, "looks like yymm.*%y%m"),
        (MONTHS.insert(5, pd.Timestamp("2001-05-13"))[:N], "mostly further apart"),
    ],
)
def test_coded_or_irregular_dates_warn(times, message):
    with pytest.warns(rr.RobustregWarning, match=message):
        rr.OLS.from_formula("y ~ x", frame(times), time="t").fit("HAC", maxlags=40)


@pytest.mark.parametrize(
    "times, options, message",
    [
        (5 * np.arange(N), {}, "step=5"),
        (np.arange(N), {"step": 2}, "fall between"),
        (np.arange(N), {"step": 0}, "step"),
        (MONTHS, {"step": 2}, "holds dates"),
        (np.arange(1, N + 1) / 4, {}, r"whole numbers.*such as 12\.75"),
        (pd.date_range("1950", periods=N, freq="YS").to_period("M"), {}, "at least 12 apart"),
        (pd.date_range("2001", periods=N, freq="SMS"), {}, "counted in days"),
        (np.full(N, np.nan), {}, "missing in every row"),
        (np.arange(N), {"unit": np.full(N - 3, np.nan)}, "missing in every row"),
        (MONTHS.astype(str), {}, "pd.to_datetime"),
        (np.minimum(np.arange(N), 58), {}, "Several rows have t = 58"),
        (np.minimum(np.arange(N), 58), {"unit": np.full(N - 3, "a")}, "Unit a has several rows at t = 58"),
    ],
)
def test_invalid_time_or_step_raises(times, options, message):
    with pytest.raises(rr.RobustregError, match=message):
        rr.OLS.from_formula("y ~ L(x)", frame(times), time="t", **options).fit()


@pytest.mark.parametrize(
    "cov_type, frequency, delay, message",
    [
        ("driscoll-kraay", "MS", lambda firm: pd.DateOffset(days=firm), "mostly further apart"),
        ("HAC", "YS", lambda firm: pd.DateOffset(months=6 * (firm % 2)), "at least 2 of them apart"),
    ],
)
def test_dates_that_differ_across_units_warn(cov_type, frequency, delay, message):
    dates = pd.date_range("2001", periods=N // 5, freq=frequency)
    d = make_frame(N).assign(firm=np.arange(N) // len(dates), t=np.concatenate([dates + delay(i) for i in range(5)]))
    with pytest.warns(rr.RobustregWarning, match=message):
        rr.OLS.from_formula("y ~ x", d, unit="firm", time="t").fit(cov_type, maxlags=2)
