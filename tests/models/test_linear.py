"""OLS, WLS and GLS against the dense formulas and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from support import assert_same, matrix, ols

import robustreg as rr

STATISTICS = (
    *("params", "bse", "tvalues", "pvalues", "nobs", "df_model", "df_resid", "rsquared", "rsquared_adj"),
    *("fvalue", "f_pvalue", "ssr", "ess", "centered_tss", "scale"),
)
LIKELIHOOD = ("llf", "aic", "bic")
ROWS = ("resid", "fittedvalues", "wresid")


def wls(formula, data, kind="analytic", weights="w", **options):
    return rr.WLS.from_formula(formula, data, weights=weights, weight_type=kind).fit(**options)


def assert_attributes(got, want, names):
    for name in names:
        assert_allclose(getattr(got, name), getattr(want, name), rtol=1e-9, err_msg=name)


@pytest.fixture
def smf():
    return pytest.importorskip("statsmodels.formula.api")


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ 0 + x + z", "y ~ h*x", "y ~ 0 + h + x"])
def test_ols_equals_statsmodels(d, smf, formula):
    got, want = ols(formula, d), smf.ols(formula, d).fit()
    assert_attributes(got, want, STATISTICS + LIKELIHOOD + ROWS)
    assert_allclose(got.conf_int(0.1), want.conf_int(0.1))
    assert (got.model.endog_names, got.model.exog_names) == (want.model.endog_names, want.model.exog_names)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_analytic_weights_are_scaled_to_sum_to_n(d, smf, unit):
    got, want = wls("y ~ x + h", d, weights=d.w * unit), smf.wls("y ~ x + h", d, weights=d.w / d.w.mean()).fit()
    assert_attributes(got, want, STATISTICS + ROWS)
    assert_allclose(got.llf, -60 * (1 + np.log(2 * np.pi * want.ssr / 120)))


@pytest.mark.parametrize(
    "options",
    [{}, {"small": False}, {"cov_type": "HC1"}, {"cov_type": "HC3"}, {"cov_type": "cluster", "groups": "g"}],
    ids=str,
)
def test_frequency_weights_repeat_the_rows(d, options):
    formula = "y ~ standardize(z) + bs(x, df=4)"
    repeated = d.loc[d.index.repeat(d.w.astype(int))]
    assert_attributes(
        wls(formula, d, "frequency", **options), ols(formula, repeated, **options), STATISTICS + LIKELIHOOD
    )


def test_probability_weights_give_the_sandwich(d):
    fit, X, w = wls("y ~ x", d, "probability"), matrix(d, "x"), d.w.to_numpy()
    bread = np.linalg.inv(X.T * w @ X)
    b = bread @ (X.T * w) @ d.y.to_numpy()
    scores = X.T * w * (d.y.to_numpy() - X @ b)
    assert_allclose(fit.params, b)
    assert_allclose(fit.cov_params(), 120 / 118 * bread @ scores @ scores.T @ bread)
    with pytest.raises(rr.RobustregError, match="robust covariance"):
        wls("y ~ x", d, "probability", cov_type="nonrobust")


@pytest.mark.parametrize(("value", "kind"), [(-1, "analytic"), (np.inf, "probability"), (0.5, "frequency")])
def test_impossible_weights_name_their_row(d, value, kind):
    with pytest.raises(rr.DataError, match=r"1 row \(index 7\)"):
        wls("y ~ x", d, kind, d.w.mask(d.t == 7, value))


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, lambda sigma: pd.DataFrame(sigma).iloc[::-1]])
def test_gls_drops_rows_from_sigma_too(d, form):
    sigma = linalg.toeplitz(np.r_[2, 0.6, 0.3, np.zeros(117)]) + np.diag(d.w)
    fit = rr.GLS.from_formula("y ~ x", d.assign(x=d.x.mask(d.t == 5)), sigma=form(sigma)).fit()
    keep = (d.t != 5).to_numpy()
    X, y, inverse = matrix(d, "x")[keep], d.y.to_numpy()[keep], np.linalg.inv(sigma[keep][:, keep])
    bread = np.linalg.inv(X.T @ inverse @ X)
    e = y - X @ bread @ X.T @ inverse @ y
    assert_allclose(fit.resid, e)
    assert_allclose(fit.cov_params(), bread * (e @ inverse @ e) / 117)


def test_small_and_use_t(d):
    small, large, mixed = ols("y ~ x", d), ols("y ~ x", d, small=False), ols("y ~ x", d, use_t=False)
    assert_allclose([large.scale, large.rmse**2], small.ssr / 120)
    assert_allclose(large.bse, small.bse * np.sqrt(118 / 120))
    assert_allclose(mixed.bse, small.bse)
    assert (small.use_t, large.use_t, mixed.use_t) == (True, False, False)


def test_a_model_can_be_fitted_many_times(d):
    model = rr.OLS.from_formula("y ~ center(x)", d.assign(g=d.g.mask(d.t < 9)))
    assert_same(model.fit("Cluster", cov_kwds={"groups": "g"}), ols("y ~ center(x)", d[9:], cov_type="CR1", groups="g"))
    assert_same(model.fit(), ols("y ~ center(x)", d))


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"cov": "HC1"}, "cov"),
        ({"groups": "g"}, "cluster"),
        ({"cov_type": "cluster", "group": "g"}, "'groups'"),
        ({"cov_type": "HC1", "cov_kwds": {"maxlags": 2}}, "maxlags"),
        ({"cov_type": "cluster", "cov_kwds": "g"}, "dict"),
        ({"cov_type": "cluster", "groups": "g", "cov_kwds": {"groups": "h"}}, "both"),
        ({"weights": "w"}, "WLS"),
        ({"small": "no"}, "small"),
    ],
)
def test_unknown_options_of_fit_raise(d, options, named):
    with pytest.raises(TypeError, match=named):
        ols("y ~ x", d, **options)


def test_unknown_options_of_models_raise(d):
    with pytest.raises(TypeError, match="weights"):
        rr.OLS.from_formula("y ~ x", d, weights="w")
    with pytest.raises(TypeError, match="weights"):
        rr.WLS.from_formula("y ~ x", d, weights=None)
    with pytest.raises(rr.RobustregError, match="'frequency'"):
        wls("y ~ x", d, "freq")
    with pytest.raises(rr.RobustregError, match="'raise'"):
        rr.OLS.from_formula("y ~ x", d, missing="none")


@pytest.mark.parametrize("formula", ["y ~ x + I(2 * x)", "y ~ log(x)", "I(2 * x) ~ x"])
def test_warnings_point_at_the_users_line_and_are_notes(d, formula):
    with pytest.warns(rr.RobustregWarning) as caught:
        fit = rr.OLS.from_formula(formula, d).fit()
    assert [(warning.filename, str(warning.message) in fit.notes) for warning in caught] == [(__file__, True)]
