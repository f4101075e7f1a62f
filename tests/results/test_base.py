"""The attributes of a fit: their values, that they never change, and that other packages can read them."""

import contextlib
import pickle
import random

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col
from support import assert_same, ols

import robustreg as rr

SHARED = "params bse tvalues pvalues nobs df_model df_resid rsquared rsquared_adj fvalue f_pvalue ssr ess centered_tss"
SHARED += " scale llf aic bic resid wresid fittedvalues"
MODELS = {
    "OLS": lambda d: ols("y ~ x + h", d, cov_type="CR2", groups="g"),
    "absorbed": lambda d: ols("y ~ x | g + h", d, cov_type="HC1"),
    "FGLS": lambda d: rr.FGLS.from_formula("y ~ x", d).fit(),
    "IV": lambda d: rr.IV2SLS.from_formula("y ~ x + [e ~ z]", d).fit("HC1"),
}
READERS = {name: lambda fit, name=name: getattr(fit, name) for name in [*SHARED.split(), "notes", "omitted", "sample"]}
READERS |= {name: lambda fit, name=name: getattr(fit, name)() for name in ("cov_params", "conf_int", "summary_frame")}
READERS |= {"summary": str, "names": lambda fit: fit.model.exog_names}


def snapshot(fit, order=READERS):
    values = {name: READERS[name](fit) for name in order}
    return {name: value.to_csv() if hasattr(value, "to_csv") else repr(value) for name, value in values.items()}


@pytest.mark.parametrize("formula", ["y ~ x + h", "y ~ 0 + x + z", "y ~ 0 + h + x"])
def test_attributes_are_statsmodels(d, formula):
    ours, theirs = ols(formula, d), smf.ols(formula, d).fit()
    for name in SHARED.split():
        assert_allclose(getattr(ours, name), getattr(theirs, name), err_msg=name)


def test_the_overall_f_test_of_a_full_set_of_dummies_equals_that_with_an_intercept(d):
    assert_allclose(ols("y ~ 0 + h + x", d, cov_type="HC1").fvalue, ols("y ~ h + x", d, cov_type="HC1").fvalue)


def test_no_overall_f_test(d):
    few = ols("y ~ x + z + v", d, cov_type="cluster", groups="h")
    for fit in (few, ols("y ~ 1", d)):
        assert fit.model_test is None and np.isnan([fit.fvalue, fit.f_pvalue]).all()
    assert any("no overall F test" in note for note in few.notes)


def test_another_covariance_equals_fitting_again(d):
    d = d.assign(g=d.g.mask(d.t < 5))
    with pytest.warns(rr.RobustregWarning, match="shrank by 5 rows"):
        again = ols("y ~ x", d, small=False).get_robustcov_results("cluster", groups="g")
    assert_same(again, ols("y ~ x", d, cov_type="cluster", groups="g", small=False), rtol=0)


@pytest.mark.parametrize("kind", MODELS)
def test_the_order_of_reading_never_matters(d, kind):
    want = snapshot(MODELS[kind](d))
    for seed in range(3):
        fit = MODELS[kind](d)
        assert snapshot(fit, random.Random(seed).sample(list(READERS), len(READERS))) == want
    assert snapshot(pickle.loads(pickle.dumps(fit))) == want


@pytest.mark.parametrize("kind", MODELS)
def test_a_callers_edits_do_not_affect_the_result(d, kind):
    fit = MODELS[kind](d)
    want = snapshot(fit)
    for read in READERS.values():
        value = read(fit)
        if isinstance(value, pd.Series | pd.DataFrame):
            value.iloc[0] = value.iloc[-1] * 0 if read is not READERS["sample"] else False
            value.index.name = "edited"
        elif isinstance(value, list):
            value.append("edited")
    with contextlib.suppress(ValueError):  # pandas 3 forbids it
        fit.params.index.values[0] = "edited"
    d.loc[:, "x"] = 0.0
    assert snapshot(fit) == want and d.index.name is None
    with pytest.raises(AttributeError):
        fit.params = None


def test_statsmodels_summary_col(d, tmp_path):
    formulas = ["y ~ x", "y ~ x + h"]
    fits = [ols(formula, d) for formula in formulas]
    fits[0].save(tmp_path / "fit.json")
    want = str(summary_col([smf.ols(formula, d).fit() for formula in formulas], stars=True))
    assert str(summary_col(fits, stars=True)) == want
    assert str(summary_col([rr.load(tmp_path / "fit.json"), fits[1]], stars=True)) == want
    with pytest.warns(rr.RobustregWarning):
        others = [ols("y ~ x + I(2*x)", d), *(make(d) for make in MODELS.values())]
    text = str(summary_col(others))
    assert all(f"{fit.params['x']:.4f}" in text for fit in others)


def test_maketables_etable(d):
    maketables = pytest.importorskip("maketables")
    fits = [make(d) for make in MODELS.values()]
    want = [snapshot(fit) for fit in fits]
    text = maketables.ETable(fits).make(type="tex")
    assert all(f"{fit.params['x']:.3f}" in text and f"{fit.bse['x']:.3f}" in text for fit in fits)
    assert [snapshot(fit) for fit in fits] == want
