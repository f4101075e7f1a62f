"""Constrained fits equal those with the constraints substituted. tests/contract crosses them with everything else."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from support import ols

import robustreg as rr


def constrained(formula, d, constraints, **options):
    return rr.OLS.from_formula(formula, d).fit_constrained(constraints, **options)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC3"}, {"cov_type": "CR2", "groups": "g"}], ids=str)
@pytest.mark.parametrize(
    "constraints, substituted",
    [
        ("x + z = 1", "I(y - x) ~ I(z - x) + v"),
        ("x = z, x - z = 0", "y ~ I(x + z) + v"),
        ("x = 2, z = v", "I(y - 2*x) ~ I(z + v)"),
        ("_cons = x", "y ~ 0 + I(1 + x) + z + v"),
        (([[0, 1e-9, 1e-9, 0]], [1e-9]), "I(y - x) ~ I(z - x) + v"),
    ],
    ids=str,
)
def test_substitution(d, constraints, substituted, options):
    fit, want = constrained("y ~ x + z + v", d, constraints, **options), ols(substituted, d, **options)
    assert_allclose(fit.summary_frame().iloc[-1], want.summary_frame().iloc[-1], rtol=1e-8)
    assert_allclose([fit.ssr, fit.df_resid, fit.llf, fit.aic], [want.ssr, want.df_resid, want.llf, want.aic])
    assert_allclose(fit.resid, want.resid, atol=1e-12)


def test_a_fixed_coefficient_has_no_standard_error_and_no_test(d):
    fit = constrained("y ~ x + z", d, "x = 0.3")
    assert (fit.params["x"], fit.bse["x"]) == (0.3, 0) and np.isnan(fit.pvalues["x"])
    assert "Constraints: x = 0.3" in str(fit).replace(" .3", " 0.3")
    with pytest.raises(rr.HypothesisError):
        fit.wald_test("x = 1")


def test_the_overall_f_test_is_of_the_free_slopes(d):
    fit, want = constrained("y ~ x + z + v", d, "x = z"), ols("y ~ I(x + z) + v", d)
    assert_allclose([fit.fvalue, fit.df_model, fit.rsquared], [want.fvalue, want.df_model, want.rsquared])


def test_a_constraint_may_identify_what_the_data_do_not(d):
    d = d.assign(**{level: (d.h == level) * 1.0 for level in "abc"})
    fit, want = constrained("y ~ a + b + c", d, "a + b + c = 0"), ols("y ~ C(h, Sum)", d)
    assert_allclose(fit.summary_frame().iloc[:3], want.summary_frame())
    assert fit.df_resid == want.df_resid and not fit.omitted
    assert_allclose(fit.get_prediction(d).summary_frame(), want.get_prediction(d).summary_frame())
    assert_allclose(fit.margins(over="h").summary_frame(), want.margins(over="h").summary_frame())


def test_regressors_in_very_different_units(d):
    fit = constrained("y ~ x + z + v", d.assign(x=d.x * 1e10, z=d.z * 1e-6), "1e10 * x + 1e-6 * z = 1")
    assert_allclose(fit.tvalues, constrained("y ~ x + z + v", d, "x + z = 1").tvalues, rtol=1e-8)


def test_another_covariance_keeps_the_constraints(d):
    again = constrained("y ~ x + z", d, "x = z").get_robustcov_results("HC1")
    assert str(again) == str(constrained("y ~ x + z", d, "x = z", cov_type="HC1"))


@pytest.mark.parametrize(
    "constraints, message",
    [("x = 1, x = 2", "contradict"), ("x * z = 1", "must be linear"), ("xx = 1", "Did you mean")],
)
def test_invalid_input_raises(d, constraints, message):
    with pytest.raises(rr.HypothesisError, match=message):
        constrained("y ~ x + z", d, constraints)


EDITS = {
    "list": (lambda: ["x + e = 2"], lambda given: given.append("x = 5")),
    "nested lists": (lambda: ([[0, 1, 1]], [2]), lambda given: given[0][0].reverse()),
    "arrays": (lambda: (np.array([[0.0, 1, 1]]), np.array([2.0])), lambda given: given[1].fill(7)),
    "sparse": (lambda: sparse.csr_array([[0.0, 1, 1]]), lambda given: given.data.put(0, 3)),
    "dict": (lambda: {"x": 1}, lambda given: given.update(e=2)),
    "DataFrame": (lambda: pd.DataFrame({"x": [1.0], "e": [1.0]}), lambda given: given.pop("e")),
}


@pytest.mark.parametrize("make, edit", EDITS.values(), ids=EDITS)
def test_editing_the_constraints_does_not_change_a_later_refit(d, make, edit):
    model, constraints = rr.OLS.from_formula("y ~ x + e", d.assign(g=d.g.where(d.t > 9))), make()
    fit = model.fit_constrained(constraints)
    edit(constraints)
    with pytest.warns(rr.RobustregWarning):  # the missing clusters shrink the sample, so the model is estimated again
        refit = fit.get_robustcov_results("cluster", groups="g")
    assert_allclose(refit.params, model.fit_constrained(make(), "cluster", groups="g").params)


@pytest.mark.parametrize(
    "arguments, options",
    [((np.eye(3)[1:], np.ones(2)), {}), (([0, 1, 1], 0), {}), (("x = 1", "e = 1"), {}), (([0, 1, 1],), {"r": 2})],
)
def test_constraints_in_two_arguments_raise(d, arguments, options):
    with pytest.raises(rr.HypothesisError, match=r"fit_constrained\(\(R, r\)\)"):
        rr.OLS.from_formula("y ~ x + e", d).fit_constrained(*arguments, **options)
