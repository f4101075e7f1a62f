"""What the readers of Stata, SAS and text files return."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same, matrix, ols

import robustreg as rr

SAS_ZERO = 5.397605346934028e-79


@pytest.mark.parametrize("kind", ["analytic", "frequency", "probability"])
@pytest.mark.parametrize("as_values", [False, True])
def test_a_sas_zero_is_a_weight_of_zero(d, kind, as_values):
    read = d.assign(w=d.w.mask(d.t % 3 == 0, SAS_ZERO))
    found = rr.WLS.from_formula("y ~ x", read, weights=read.w if as_values else "w", weight_type=kind).fit()
    assert_same(found, rr.WLS.from_formula("y ~ x", d[d.t % 3 > 0], weights="w", weight_type=kind).fit())


def test_a_sas_zero_is_zero_as_a_level_a_subset_and_a_variance(d):
    d["k"] = np.where(d.t % 2, 1.0, SAS_ZERO)
    assert_allclose(ols("y ~ C(k, ref=0)", d).params.iloc[1], d.y[d.k == 1].mean() - d.y[d.k < 1].mean())
    assert rr.OLS.from_formula("y ~ x", d, subset="k").fit().nobs == 60
    with pytest.raises(rr.DataError, match="variance is zero"):
        rr.GLS.from_formula("y ~ x", d, sigma="k").fit()


def test_weights_that_are_rounding_errors_warn_but_those_of_a_kernel_do_not(d):
    with pytest.warns(rr.RobustregWarning, match="negligible in 20 rows"):
        rr.WLS.from_formula("y ~ x", d, weights=d.w.mask(d.t < 20, 0.1 + 0.2 - 0.3)).fit()
    assert not rr.WLS.from_formula("y ~ x", d, weights=np.exp(-((d.t / 8) ** 2))).fit().notes


@pytest.mark.parametrize("dtype, first", [("float32", 2**24), ("Float32", 2**25), ("float64", 10**16)])
@pytest.mark.parametrize("formula, options", [("y ~ x | k", {}), ("y ~ C(k)", {}), ("y ~ x", {"unit": "k"})])
def test_identifiers_that_their_float_rounds_warn(d, dtype, first, formula, options):
    with pytest.warns(rr.RobustregWarning, match=f"k is stored as {dtype.lower()}"):
        rr.OLS.from_formula(formula, d.assign(k=(d.g + first).astype(float).astype(dtype)), **options).fit()
    rr.OLS.from_formula(formula, d.assign(k=d.g + first), **options).fit()
    rr.OLS.from_formula(formula, d.assign(k=(d.g + first // 4).astype(dtype)), **options).fit()


def test_units_that_merged_are_not_reported_as_duplicates(d):
    d = d.assign(k=(d.t // 4 + 2**25).astype("float32"), wave=d.t % 4)
    with pytest.raises(rr.DataError, match="float32"):
        rr.OLS.from_formula("y ~ x", d, unit="k", time="wave").fit()


@pytest.mark.parametrize("step", [1, 2])
def test_statas_weeks_are_consecutive_across_new_year(d, step):
    week = 30 + step * d.t
    d["when"] = pd.to_datetime((2015 + week // 52).astype(str)) + pd.to_timedelta(7 * (week % 52), unit="D")
    assert_same(rr.OLS.from_formula("y ~ L(x)", d, time="when").fit(), ols("y ~ lag", d.assign(lag=d.x.shift())))


@pytest.mark.few_clusters
def test_statas_missing_codes_are_missing_values(d):
    d = d.assign(y=d.y.mask(d.t == 3), w=d.w.mask(d.t == 4), g=d.g.mask(d.t == 5), x=d.x.mask(d.t == 6))
    d.to_stata(file := io.BytesIO(), write_index=False)
    read = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    found, expected = (
        rr.WLS.from_formula("y ~ I(x > 0)", data, weights=data.w).fit("cluster", groups="g")
        for data in (read, d.dropna())
    )
    assert_same(found, expected)


@pytest.mark.parametrize("subset", [None, "x_is_known"])
def test_the_cell_that_made_a_long_column_text_is_named(subset):
    d = pd.DataFrame(np.random.default_rng(0).normal(size=(6000, 2)), columns=["y", "x"])
    d = d.assign(x=d.x.astype(str).mask(d.index == 5900, "withheld"), x_is_known=d.index != 5900)
    with pytest.raises(rr.DataError, match="withheld"):
        rr.OLS.from_formula("y ~ x", d, subset=subset).fit()


def test_a_name_that_contains_log_is_not_taken_for_a_logarithm(d):
    with pytest.raises(rr.DataError, match=r"\)\. Drop those rows"):
        ols("y ~ catalog", d.assign(catalog=d.x.mask(d.t == 1, np.inf)))
    with pytest.raises(rr.DataError, match="log of zero"):
        ols("y ~ np.log(t)", d)


@pytest.mark.parametrize(
    "groups, said, not_said",
    [("b", "value of the column h", "header"), ("x/year", "no column", "expression"), ("g + h", "expression", "mean")],
)
def test_an_absent_column_gets_only_a_hint_that_the_data_support(d, groups, said, not_said):
    with pytest.raises(rr.DataError, match=said) as error:
        ols("y ~ x", d, cov_type="cluster", groups=groups)
    assert not_said not in str(error.value)


def test_a_numeric_column_with_a_space_in_its_name_is_not_blamed_on_the_separator(d):
    with pytest.raises(rr.FormulaError) as error:
        ols("income ~ 1", pd.DataFrame(matrix(d, "y")[:, 1], columns=["net income"]))
    assert "separator" not in str(error.value)
