"""`i()` terms equal precomputed dummy variables, whatever else is in the model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same, ols

import robustreg as rr
from robustreg.data.dataset import Dataset
from robustreg.formula.parsing import read_formula


@pytest.fixture
def events(d):
    return d.assign(rel=d.t % 4 - 2.0, treat=d.g % 2 == 0)


def dummies(events, levels, times=1.0):
    made = {f"d{level + 2}": (events.rel == level) * 1.0 * times for level in levels}
    return " + ".join(made), events.assign(**made)


@pytest.mark.parametrize(("ref", "levels"), [("", [-1, 0, 1]), (", ref=-1", [-2, 0, 1]), (", ref=[-1, 1]", [-2, 0])])
def test_indicators_omit_their_reference_levels(events, fit, ref, levels):
    terms, made = dummies(events, levels)
    got = fit(f"y ~ i(rel{ref})", events)
    assert_same(got, fit(f"y ~ {terms}", made))
    assert [name for name in got.params.index if "rel" in name] == [f"rel[{level}]" for level in levels]
    assert_allclose(pickle.loads(pickle.dumps(got)).predict(events[:2]), got.fittedvalues[:2])


@pytest.mark.parametrize("others", ["0", "x", "treat", "C(rel) + treat", "h:x"])
@pytest.mark.parametrize("times", ["treat", "z", "z > 0"])
def test_indicators_times_a_variable_ignore_the_other_terms(events, others, times):
    terms, made = dummies(events, [-2, 0, 1], events.eval(times))
    got, want = ols(f"y ~ {others} + i(rel, {times}, ref=-1)", events), ols(f"y ~ {others} + {terms}", made)
    assert_same(got, want)
    assert list(got.params.index[-3:]) == [f"rel[{level}]:{times}" for level in (-2, 0, 1)]
    assert_allclose(got.wald_test(f"i(rel, {times}, ref=-1)").statistic, want.wald_test("d0 d2 d3").statistic)


def test_indicators_work_in_the_iv_bracket(events):
    made = events.assign(**{f"{name}{k}": (events.h == k) * events[name] for name in "ez" for k in "bc"})
    got = rr.IV2SLS.from_formula("y ~ h + [i(h, e) ~ i(h, z)]", events).fit()
    assert_same(got, rr.IV2SLS.from_formula("y ~ h + [eb + ec ~ zb + zc]", made).fit())


def test_a_reference_must_be_in_the_sample(events):
    with pytest.raises(rr.FormulaError, match="reference level 7 is not a value of rel"):
        ols("y ~ i(rel, ref=[-1, 7])", events)
    with pytest.raises(rr.FormulaError, match="not in the estimation sample"):
        ols("y ~ i(rel, ref=-1)", events.assign(y=events.y.mask(events.rel == -1)))


def test_a_date_reference_level_may_be_written_as_text(events):
    dated = events.assign(day=pd.Timestamp("2020-01-10") + pd.to_timedelta(events.rel, unit="D"))
    assert_same(ols("y ~ i(day, ref='2020-01-09')", dated), ols("y ~ i(rel, ref=-1)", events))


def test_user_functions_take_precedence_over_the_shorthand(events):
    def i(a, b):
        return a * b

    def L(values, powers):
        return sum(values**power for power in powers)

    got = rr.OLS.from_formula("y ~ i(x, z) + L(v, [1, 2])", events).fit()
    assert_same(got, ols("y ~ I(x * z) + I(v + v**2)", events))


def test_a_list_of_lags_expands_to_one_term_per_lag(events):
    lags = [1, 3]  # noqa: F841
    formula = read_formula("y ~ L(x, lags):z + L(x, 1):z + [e ~ F(D(z), range(2))]", Dataset(events))
    assert formula.regressors == ((), ("L(x, 1)", "z"), ("L(x, 3)", "z"))
    assert formula.instruments == (("F(D(z), 0)",), ("F(D(z), 1)",))


def test_regressor_syntax_for_slopes_warns_among_the_fixed_effects():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.integers(3, size=90), "t": rng.integers(3, size=90), "x": rng.normal(size=90)})
    data["y"] = rng.normal(size=90)
    with pytest.warns(rr.RobustregWarning, match=r"write g\[t\]\..*write g:t"):
        fit = rr.OLS.from_formula("y ~ x | C(g):t", data).fit()
    assert fit.params.equals(rr.OLS.from_formula("y ~ x | g:t", data).fit().params)


@pytest.mark.parametrize(
    ("values", "ref"),
    [
        (np.float32([0.1, 0.3, 0.7]), "0.3"),
        (pd.period_range("2001", periods=3, freq="Y"), "2002"),
        (pd.date_range("2001-01-01", periods=3).date, "'2001-01-02'"),
    ],
)
def test_a_reference_level_may_be_written_as_it_prints(d, values, ref):
    assert_same(ols(f"y ~ i(when, ref={ref})", d.assign(when=values[d.t % 3])), ols("y ~ i(t % 3, ref=1)", d))


def test_indicators_of_an_explicit_categorical_raise(d):
    with pytest.raises(rr.FormulaError, match="leave out C"):
        ols("y ~ i(C(g))", d)
