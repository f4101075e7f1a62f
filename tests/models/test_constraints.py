"""Constrained fits equal those with the constraints substituted. tests/contract crosses them with everything else."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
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
