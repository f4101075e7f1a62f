"""Hausman's test on fits that are not one model on one sample."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustreg as rr
from robustreg.diagnostics import hausman

pytestmark = pytest.mark.filterwarnings("ignore:.*omitted because", "ignore:.*singleton")


@pytest.fixture
def d():
    rng, (firm, year) = np.random.default_rng(3), np.divmod(np.arange(600), 4)
    d = pd.DataFrame(rng.normal(size=(600, 3)), columns=["x", "z", "v"]).assign(firm=firm, year=year)
    d["tenure"] = rng.integers(0, 9, 150)[firm] + 2 * year
    d["area"] = rng.normal(size=150)[firm]
    d["grade"] = rng.integers(0, 3, 600)
    return d.assign(y=d.x + d.tenure - 3 * year + rng.normal(size=150)[firm] + rng.normal(size=600))


def fixed(terms, d, **options):
    return rr.OLS.from_formula(f"y ~ {terms}", d, **options).fit()


def random(terms, d, unit="firm", **options):
    return rr.RandomEffects.from_formula(f"y ~ {terms}", d, unit=unit, **options).fit()


def reloaded(fit, path):
    fit.save(path / "fit.json")
    return rr.load(path / "fit.json")


def one_coefficient_statistic(a, b, name):
    return (a.params[name] - b.params[name]) ** 2 / (a.bse[name] ** 2 - b.bse[name] ** 2)


@pytest.mark.parametrize("saved", [False, True])
def test_a_coefficient_that_includes_an_omitted_column_is_not_compared(d, saved, tmp_path):
    fits = fixed("x + year + tenure | firm", d), random("x + year + tenure", d)
    with pytest.warns(rr.RobustregWarning, match="tenure in the consistent fit.*does not compare year"):
        test = hausman(*(reloaded(fit, tmp_path) if saved else fit for fit in fits))
    assert_allclose(test.statistic, one_coefficient_statistic(*fits, "x"))


def test_no_comparable_coefficient_raises_an_error(d):
    with pytest.raises(rr.HypothesisError, match="omitted as collinear"):
        hausman(fixed("year + tenure | firm", d), random("year + tenure", d))


def test_a_slope_at_another_reference_level_is_not_compared(d):
    fits = fixed("x + z * C(grade) | firm", d), random("x + z * C(grade, Treatment(2))", d)
    with pytest.warns(rr.RobustregWarning, match="reference level of grade differs"):
        assert_allclose(hausman(*fits).statistic, one_coefficient_statistic(*fits, "x"))


@pytest.mark.parametrize("subset", [None, "year < 3"], ids=["fewer rows", "as many rows"])
def test_different_samples_warn(d, subset):
    with pytest.warns(rr.RobustregWarning, match="different samples"):
        hausman(fixed("x | firm", d, subset="year > 0"), random("x", d, subset=subset))


@pytest.mark.parametrize(
    "consistent, efficient, term",
    [
        ("x | firm + grade", "x", "grade"),
        ("x | firm", "x + C(year)", "year"),
        ("x + z | firm", "x", "z"),
        ("x | year", "x", "year"),
        ("x | firm + firm[z]", "x", "z"),
    ],
)
def test_different_controls_warn(d, consistent, efficient, term):
    with pytest.warns(rr.RobustregWarning, match=f"Only one of the fits controls for [^,]*{term}"):
        hausman(fixed(consistent, d), random(efficient, d))


def test_iv_and_ols_with_different_fixed_effects_warn(d):
    iv = rr.IV2SLS.from_formula("y ~ [x ~ z] | firm", d.assign(z=d.x + d.z)).fit()
    assert not hausman(iv, fixed("x | firm", d)).notes
    with pytest.warns(rr.RobustregWarning, match="controls for year"):
        hausman(iv, fixed("x | firm + year", d))


@pytest.mark.parametrize(
    "fits",
    [
        lambda d: (fixed("x | firm + year", d), random("x + C(year)", d.iloc[::-1].reset_index())),
        lambda d: (fixed("x | firm", d), random("x + area", d)),
        lambda d: (fixed("x + area | firm", d), random("x + area", d)),
        lambda d: (fixed("x + C(firm)", d), random("x", d)),
        lambda d: (fixed("x + I(2 * x) | firm", d), random("x + I(2 * x)", d)),
        lambda d: (fixed("x | firm", d[3:]), random("x", d[3:])),
        lambda d: (fixed("x | firm", d), random("x", d, unit=d.firm.to_numpy())),
        lambda d: (fixed("x | firm", d), fixed("x", d)),
    ],
    ids=["dummies", "invariant", "absorbed", "LSDV", "both omit", "singleton", "unnamed unit", "pooled"],
)
def test_fits_of_one_model_do_not_warn(d, fits):
    assert hausman(*fits(d)).df_num == 1


def test_singletons_on_dask_are_not_another_sample(d):
    data = pytest.importorskip("dask.dataframe").from_pandas(d[3:], npartitions=2)
    assert hausman(fixed("x | firm", data), fixed("x", data)).df_num == 1


def test_a_singleton_in_a_saved_fit_does_not_hide_another_sample(d, tmp_path):
    assert hausman(reloaded(fixed("x | firm", d[3:]), tmp_path), random("x", d[3:])).df_num == 1
    with pytest.warns(rr.RobustregWarning, match="different samples"):
        hausman(reloaded(fixed("x | firm", d[3:300]), tmp_path), random("x", d))
