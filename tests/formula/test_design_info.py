"""New data are converted to columns with the levels and transform states of the fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import ols

import robustreg as rr


@pytest.mark.parametrize(
    "terms", ["standardize(x) + h", "bs(x, df=4) + C(g, Helmert)", "I((x - x.mean()) / np.std(x))", "I(x > x.median())"]
)
def test_a_few_rows_are_predicted_as_in_the_fit(d, fit, terms):
    result, rows = fit(f"y ~ {terms}", d), [77, 3, 3]
    pd.testing.assert_series_equal(result.predict(d.drop(columns="y").loc[rows]), result.fittedvalues[rows])


def test_missing_values_give_nan_in_place(d, fit):
    result = fit("y ~ bs(x, df=4) + I(x > 0) + h", d)
    new = d.assign(x=d.x.mask(d.t == 1), h=d.h.mask(d.t == 2))[:4]
    assert_allclose(result.predict(new), result.fittedvalues[:4].mask(d.t.isin([1, 2])))
    assert result.predict(new[1:2]).isna().all() and result.predict(new[:0]).empty


def test_unseen_levels_raise(d, fit):
    with pytest.raises(rr.DataError, match="not seen: 'c'"):
        fit("y ~ x + h", d[d.h != "c"]).predict(d)


def test_levels_are_matched_by_value_not_by_code(d):
    fit = ols("y ~ h + C(g)", d.astype({"h": "category"}))
    assert_allclose(fit.predict(d.assign(h=pd.Categorical(d.h, ["z", "c", "b", "a"]), g=1.0 * d.g)), fit.fittedvalues)


def test_prediction_accepts_one_row_and_scalars(d):
    fit = ols("y ~ x + h", d)
    want = fit.fittedvalues[0]
    assert_allclose(fit.predict(d.loc[0]), [want])
    assert_allclose(fit.predict({"x": d.x[0], "h": d.h[0]}), [want])
    assert_allclose(fit.predict({"x": d.x[0] + np.arange(2), "h": d.h[0]}), [want, want + fit.params["x"]])


def test_a_spline_is_not_extrapolated(d):
    with pytest.raises(rr.DataError, match="upper_bound"):
        ols("y ~ bs(x, df=4)", d).predict({"x": [99.0]})


def test_values_from_outside_the_data_are_not_reused_for_new_rows(d):
    with pytest.raises(rr.DataError, match="outside the data"):
        rr.OLS.from_formula("y ~ d.x", d).fit().predict(pd.DataFrame({"x": [0.0, 1.0]}))


def winsorized(values):
    return values.clip(upper=values.quantile(0.995))


@pytest.mark.parametrize(
    "term", ["x.rank()", "x.groupby(g).transform('mean')", "winsorized(x)", "x.shift()", "pd.factorize(h)[0]"]
)
def test_expressions_that_depend_on_other_rows_warn_on_new_data(d, term):
    fit = rr.OLS.from_formula(f"y ~ {term}", d).fit()
    assert_allclose(fit.predict(d)[fit.sample], fit.fittedvalues)
    for new in d[:5], d[::-1].reset_index(drop=True):
        with pytest.warns(rr.RobustregWarning, match="new rows alone"):
            fit.predict(new)


def test_forward_fill_warns_on_new_data_even_if_the_fit_had_no_missing_values(d):
    with pytest.warns(rr.RobustregWarning, match="new rows alone"):
        ols("y ~ x.ffill()", d).predict({"x": [1.0, np.nan, 2.0]})


@pytest.mark.parametrize(
    "terms",
    [
        "x.clip(*x.quantile([0.1, 0.9]))",
        "g.map(x.groupby(g).mean())",
        "pd.cut(x, x.quantile([0, 0.5, 1]), include_lowest=True)",
        "I(x - x[z > 0].mean())",
        "I(x * np.ones(len(x)))",
        "x | I(z > z.median())",
    ],
)
@pytest.mark.parametrize("rows", [[5], [7, 3], [1, 2, 9]])
def test_aggregates_from_the_fit_are_reused_for_new_data(d, terms, rows):
    fit = rr.OLS.from_formula(f"y ~ {terms}", d).fit()
    assert_allclose(fit.predict(d.loc[rows]), fit.fittedvalues[rows])


def test_get_dummies_with_other_levels_in_new_data_raises(d):
    with pytest.warns(rr.RobustregWarning), pytest.raises(rr.DataError, match="had 3 in the fit"):
        ols("y ~ 0 + h.str.get_dummies()", d).predict(d[d.h != "a"])


@pytest.mark.parametrize(
    ("term", "outside"), [("h", "h == 'c'"), ("C(g)", "g == 0"), ("bs(x, df=4)", "x > 1"), ("log(g)", "g == 0")]
)
def test_predicting_the_original_data_gives_nan_outside_the_sample_range(d, term, outside):
    d["y"] = d.y.mask(d.eval(outside))
    fit = ols(f"y ~ {term}", d)
    assert_allclose(fit.predict(d), fit.fittedvalues.reindex(d.index))
    assert fit.predict(d[d.y.isna()]).isna().all()
