"""Lags are defined by time periods, not by the order of the rows."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same, ols

import robustreg as rr
from robustreg.data.dataset import Dataset
from robustreg.data.variables import FLOAT64
from robustreg.formula.coding import Numeric
from robustreg.formula.design_info import DesignInfo
from robustreg.formula.parsing import read_formula
from robustreg.sample.model_data import bind

PANEL = {"unit": "firm", "time": "year"}


@pytest.fixture
def balanced(d):
    return d.assign(firm=d.t // 10, year=2000 + d.t % 10, flag=d.z > 0)


@pytest.fixture
def panel(balanced):
    """A shuffled panel with gaps and missing values."""
    return balanced.assign(x=balanced.x.mask(balanced.t % 23 == 5)).sample(frac=0.9, random_state=0)


def lag_by_year(panel, values, k=1):
    """Each firm's values k years earlier."""
    by_period = pd.Series(np.asarray(values), pd.MultiIndex.from_arrays([panel.firm, panel.year]))
    return by_period.reindex(pd.MultiIndex.from_arrays([panel.firm, panel.year - k])).set_axis(panel.index)


def by_rows(values):
    return values.shift()


EXPECTED_COLUMNS = {
    "L(x)": lambda panel: lag_by_year(panel, panel.x),
    "L(x, k=2)": lambda panel: lag_by_year(panel, panel.x, 2),
    "L(x, -1)": lambda panel: lag_by_year(panel, panel.x, -1),
    "F2.x": lambda panel: lag_by_year(panel, panel.x, -2),
    "D2.x": lambda panel: panel.x - 2 * lag_by_year(panel, panel.x) + lag_by_year(panel, panel.x, 2),
    "L.D.x": lambda panel: lag_by_year(panel, panel.x - lag_by_year(panel, panel.x)),
    "L.x.abs()": lambda panel: lag_by_year(panel, panel.x).abs(),
    "L(x).fillna(0)": lambda panel: lag_by_year(panel, panel.x).fillna(0),
    "I(L(x) > 0)": lambda panel: lag_by_year(panel, (panel.x > 0).astype(float).where(panel.x.notna())),
    "L(x > 0)": lambda panel: lag_by_year(panel, (panel.x > 0).astype(float).where(panel.x.notna())),
    "D(flag)": lambda panel: panel.flag - lag_by_year(panel, 1.0 * panel.flag),
    "L(h)": lambda panel: lag_by_year(panel, panel.h),
    "L(h.astype('category'))": lambda panel: lag_by_year(panel, panel.h),
    "C(L(g))": lambda panel: lag_by_year(panel, panel.g).astype("category"),
}


@pytest.mark.parametrize("code", EXPECTED_COLUMNS)
def test_a_lag_equals_the_precomputed_column(panel, code):
    fit = rr.OLS.from_formula(f"y ~ {code}", panel, **PANEL).fit()
    assert_same(fit, ols("y ~ made", panel.assign(made=EXPECTED_COLUMNS[code](panel))))
    some = panel[panel.firm < 4]
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(some), fit.fittedvalues.reindex(some.index))


def test_a_list_of_lags_is_one_term(panel):
    fit = rr.OLS.from_formula("y ~ L(z, [1, 2]) + v", panel, **PANEL).fit()
    want = ols("y ~ a + b + v", panel.assign(a=lag_by_year(panel, panel.z), b=lag_by_year(panel, panel.z, 2)))
    assert_same(fit, want)
    assert list(fit.params.index[1:3]) == ["L(z, 1)", "L(z, 2)"]
    assert_allclose(fit.wald_test("L(z, [1, 2])").statistic, want.wald_test("a b").statistic)


def test_a_dot_is_attribute_access_if_a_column_has_the_name_of_the_operator(panel):
    got = rr.OLS.from_formula("y ~ D.abs() + L(D)", panel.assign(D=panel.z), **PANEL).fit()
    assert_same(got, ols("y ~ z.abs() + made", panel.assign(made=lag_by_year(panel, panel.z))))
    with pytest.raises(rr.FormulaError, match=r"D\(x\)"):
        rr.OLS.from_formula("y ~ D.x", panel.assign(D=panel.z), **PANEL).fit()


def test_an_undefined_value_still_warns_after_a_lag(balanced):
    with pytest.warns(rr.RobustregWarning, match="not defined in 1 row"):
        rr.OLS.from_formula("y ~ L(log(w))", balanced.assign(w=balanced.w.mask(balanced.t == 3, -1)), **PANEL).fit()


def test_the_rank_of_a_lag_warns_on_new_data(panel):
    fit = rr.OLS.from_formula("y ~ L(z).rank()", panel, **PANEL).fit()
    with pytest.warns(rr.RobustregWarning, match="new rows alone"):
        fit.predict(panel[panel.firm < 4])


@pytest.mark.parametrize(
    "code",
    [
        "x.groupby(firm).shift()",
        "x.groupby(firm).shift(fill_value=0)",
        "x.groupby(firm).diff(2)",
        "x.groupby(firm).transform(by_rows)",
    ],
)
def test_a_shift_by_rows_warns_only_if_it_differs_from_a_lag_in_time(balanced, code):
    def warns(data, term=code):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rr.OLS.from_formula(f"y ~ {term}", data, **PANEL).fit()
        return any("L(x)" in str(one.message) for one in caught)

    assert not warns(balanced) and not warns(balanced.sort_values(["year", "firm"]))
    assert warns(balanced.drop(index=75)) and warns(balanced[::-1]) and warns(balanced, "by_rows(x)")
    assert not warns(balanced.drop(index=75), "x.groupby(firm).rank()")


def test_a_lag_has_one_identity_however_it_is_written(panel):
    def identities(terms):
        table = Dataset(panel)
        bound = bind(read_formula(f"y ~ 0 + {terms}", table), table)
        factors = {code: Numeric(None, FLOAT64) for code in bound.expressions}
        return DesignInfo(bound, factors, {}).columns(bound.formula.regressors)[0].identities

    assert identities("x + L.x + LD.x") == identities("L(x, [0, 1]) + L(D(x), 1)") == identities("x + L(x) + L(D.x)")


@pytest.mark.parametrize("code", ["L(x, 1.5)", "L(x, z)", "L(x, 1, 2)", "F(x, periods=2)"])
def test_a_lag_order_that_is_not_an_integer_raises(panel, code):
    with pytest.raises(rr.FormulaError, match=r"L\(x, \[1, 2\]\)"):
        rr.OLS.from_formula(f"y ~ {code}", panel, **PANEL)
