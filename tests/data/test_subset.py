"""`subset=` is applied after lags and other expressions, and before levels, centres and knots are computed."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same, ols

import robustreg as rr


def fit_on_subset(subset, formula, d, **options):
    return rr.OLS.from_formula(formula, d, subset=subset, **options).fit()


@pytest.mark.parametrize(
    "subset",
    [
        lambda d: "t >= 30 and h != 'a'",
        lambda d: "(`the time` >= 30) & h.isin(['b', 'c'])",
        lambda d: "index >= 30 and h in ['b', 'c']",
        lambda d: "flag",
        lambda d: d.flag.iloc[::-1],
        lambda d: d.flag.to_numpy(),
        lambda d: d.flag.astype(int).tolist(),
        lambda d: d.flag.astype("boolean").mask(~d.flag),
        lambda d: np.where(d.flag, 1, np.nan),
    ],
)
def test_subset_equals_a_fit_on_the_selected_rows(d, subset):
    d = d.assign(flag=(d.t >= 30) & (d.h != "a"), **{"the time": d.t})
    formula = "y ~ center(x) * h + bs(z, 4)"
    fit, want = fit_on_subset(subset(d), formula, d), ols(formula, d[d.flag])
    assert str(fit) == str(want) and fit.sample.equals(d.flag.rename(fit.sample.name))


def test_lags_and_expressions_use_rows_outside_the_subset(d):
    first = 30  # noqa: F841
    fit = rr.OLS.from_formula("y ~ L(x) + I(z - z.mean())", d, subset="t >= @first", time="t").fit()
    assert_same(fit, ols("y ~ x + z", d.assign(x=d.x.shift(), z=d.z - d.z.mean()).iloc[30:]))


def test_invalid_values_outside_the_subset_cause_no_error_or_note(d):
    clean = rr.WLS.from_formula("y ~ x + np.log(w)", d.iloc[5:], weights="w").fit("cluster", groups="g")
    d.loc[0, "x"], d.loc[1, "y"], d.loc[2, "w"], d.loc[3, "g"] = np.inf, np.nan, -1, np.nan
    model = rr.WLS.from_formula("y ~ x + np.log(w)", d, weights="w", subset="t >= 5", missing="raise")
    assert str(model.fit("cluster", groups="g")) == str(clean)


def test_predictions_are_not_limited_to_the_subset(d):
    assert fit_on_subset("t < 50", "y ~ x", d).predict(d).notna().all()


def test_singletons_are_determined_within_the_subset(d):
    assert str(fit_on_subset("t < 22", "y ~ x | g", d)) == str(ols("y ~ x | g", d.iloc[:22]))


def test_subset_on_dask_matches_pandas(d):
    parts = pytest.importorskip("dask.dataframe").from_pandas(d, npartitions=4)
    assert_same(
        fit_on_subset("t > 40 and h != 'a'", "y ~ x + h", parts), ols("y ~ x + h", d.query("t > 40 and h != 'a'"))
    )


@pytest.mark.parametrize(
    "subset, message",
    [
        ("tt > 3", "Did you mean"),
        ("t > @absent", "no variable absent"),
        ("t = 3", "Cannot read|equality"),
        ("t", "True or False"),
        ("t < 0", "subset"),
        (np.arange(120), "row labels"),
        ([True, False], "subset"),
        (pd.Series(True, range(500, 620)), "subset"),
    ],
    ids=range(8),
)
def test_invalid_subset_raises(d, subset, message):
    with pytest.raises(rr.DataError, match=message):
        fit_on_subset(subset, "y ~ x", d)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8"])
def test_small_integer_types_do_not_overflow_in_a_condition(d, dtype):
    assert fit_on_subset("t * t >= 900", "y ~ x", d.astype({"t": dtype})).nobs == 90


def test_condition_on_numbers_stored_as_text_names_the_column(d):
    with pytest.raises(rr.DataError, match=r"sales looks like numbers.*thousands="):
        fit_on_subset("sales > 5000", "y ~ x", d.assign(sales=[f"{1000 * t:,}" for t in d.t]))
