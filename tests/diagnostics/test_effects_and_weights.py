"""Specification tests with fixed effects and each kind of weights, and their warnings about over-rejection."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import make_frame, matrix

import robustreg as rr
from robustreg import diagnostics

IV = "x + [e ~ z + v + I(z * v)]"
IV_TESTS = [
    ("nonrobust", "overid_test", "sargan"),
    ("nonrobust", "overid_test", "basmann"),
    ("nonrobust", "endogeneity_test", "durbin"),
    ("nonrobust", "endogeneity_test", "wu-hausman"),
    *((cov_type, "overid_test", "hansen") for cov_type in ("HC1", "cluster")),
    *((cov_type, "endogeneity_test", "score") for cov_type in ("HC1", "cluster")),
]


@pytest.mark.parametrize("cov_type, test, method", IV_TESTS)
@pytest.mark.parametrize("weights", [None, "w"])
def test_iv_tests_with_fixed_effects_equal_first_differences_on_two_periods(cov_type, test, method, weights):
    d = make_frame(240).assign(g=lambda d: d.t // 2, w=lambda d: 1.0 + d.t // 2 % 3, zv=lambda d: d.z * d.v)
    differences = d.groupby("g")[["y", "x", "e", "z", "v", "zv"]].diff().assign(g=d.g, w=d.w).dropna()
    options = {"groups": "g"} if cov_type == "cluster" else {}
    got, want = (
        getattr(rr.IV2SLS.from_formula(formula, data, weights=weights).fit(cov_type, **options), test)(method)
        for formula, data in ((f"y ~ {IV} | g", d), ("y ~ 0 + x + [e ~ z + v + zv]", differences))
    )
    assert_allclose([got.statistic, got.pvalue], [want.statistic, want.pvalue])


def test_probability_weights_are_not_treated_as_inverse_variances(d):
    fit = rr.WLS.from_formula("y ~ x + z", d, weights="w", weight_type="probability").fit()
    squares, X = fit.resid.to_numpy() ** 2, matrix(d, "x", "z")
    residuals = squares - X @ np.linalg.lstsq(X, squares, rcond=None)[0]
    assert_allclose(diagnostics.breusch_pagan(fit).statistic, len(d) * (1 - residuals.var() / squares.var()))
    for test in (diagnostics.breusch_godfrey, diagnostics.durbin_watson):
        with pytest.raises(rr.EstimationError, match="probability weights"):
            test(fit)


@pytest.mark.parametrize("test", [diagnostics.breusch_pagan, diagnostics.white, diagnostics.reset])
def test_frequency_weights_equal_repeated_rows_in_a_constrained_fit(d, test):
    models = (
        rr.WLS.from_formula("y ~ x + z + v", d, weights="w", weight_type="frequency"),
        rr.OLS.from_formula("y ~ x + z + v", d.loc[d.index.repeat(d.w)]),
    )
    assert_allclose(*(test(model.fit_constrained("x + z = 1, Intercept = 1")).statistic for model in models))


def test_breusch_pagan_warns_after_a_clustered_fit(d):
    with pytest.warns(rr.RobustregWarning, match="assumes independent errors"):
        diagnostics.breusch_pagan(rr.OLS.from_formula("y ~ x", d).fit("cluster", groups="g"))


@pytest.mark.parametrize("test", [diagnostics.breusch_pagan, diagnostics.white, diagnostics.breusch_godfrey])
def test_a_note_says_that_row_order_matters_with_a_non_diagonal_sigma(d, test):
    non_diagonal, diagonal = (rr.GLS.from_formula("y ~ x", d, sigma=sigma).fit() for sigma in (np.eye(120) + 1, "w"))
    assert "order of the rows" in test(non_diagonal).notes[0] and not test(diagonal).notes


def test_basmann_warns_with_few_observations(d):
    assert not rr.IV2SLS.from_formula(f"y ~ {IV}", d).fit().overid_test("basmann").notes
    with pytest.warns(rr.RobustregWarning, match="9 degrees of freedom"):
        rr.IV2SLS.from_formula(f"y ~ {IV}", d[:14]).fit().overid_test("basmann")


def test_mundlak_warns_with_few_units(d):
    def test(units):
        return diagnostics.mundlak(rr.RandomEffects.from_formula("y ~ x + z", d, unit=pd.Series(d.t % units)).fit())

    assert not test(40).notes
    with pytest.warns(rr.RobustregWarning, match="5 degrees of freedom"):
        test(8)


def skewed_panel(rng, units, periods):
    d = pd.DataFrame({"g": np.arange(units * periods) // periods, "x": rng.normal(size=units * periods)})
    return d.assign(y=0.2 * d.x + rng.lognormal(size=len(d)))


@pytest.mark.parametrize("periods", [2, 5, 12])
def test_reset_after_fixed_effects_keeps_its_size_with_skewed_errors(periods):
    rng = np.random.default_rng(periods)
    fits = (rr.OLS.from_formula("y ~ x | g", skewed_panel(rng, 80, periods)).fit() for _ in range(100))
    assert np.mean([diagnostics.reset(fit).pvalue < 0.05 for fit in fits]) <= 0.11


def test_reset_with_small_fixed_effects_tests_the_powers_of_xb():
    d = skewed_panel(np.random.default_rng(0), 60, 4)
    expected = rr.OLS.from_formula("y ~ x + a + b + c | g", d.assign(a=d.x**2, b=d.x**3, c=d.x**4)).fit()
    test = diagnostics.reset(rr.OLS.from_formula("y ~ x | g", d).fit())
    assert_allclose(test.pvalue, expected.wald_test("a b c").pvalue)
    with pytest.warns(rr.RobustregWarning, match="over-rejects"):
        diagnostics.reset(rr.OLS.from_formula("y ~ x + C(g)", d).fit())
