"""Predictions and absorbed effects, against statsmodels and the dummy regression."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from support import make_frame, matrix, ols

import robustreg as rr

FORMULA = "y ~ center(x) + h*z + bs(t, df=4)"


@pytest.fixture
def new():
    return make_frame(30, seed=1).set_axis(range(200, 230))


@pytest.mark.parametrize("cov_type, use_t", [("nonrobust", True), ("HC1", True), ("HC3", False)])
@pytest.mark.few_clusters
def test_intervals_are_statsmodels(d, new, cov_type, use_t):
    ours, theirs = (model(FORMULA, d).fit(cov_type=cov_type, use_t=use_t) for model in (rr.OLS.from_formula, smf.ols))
    for data in (None, new):
        want = theirs.get_prediction(data).summary_frame(0.1).set_axis((d if data is None else data).index)
        assert_frame_equal(ours.get_prediction(data).summary_frame(0.1), want, rtol=1e-9)
        assert_allclose(ours.predict(data), want["mean"])


def test_weighted_intervals_are_statsmodels(d, new):
    theirs = smf.wls("y ~ x", d, weights=d.w).fit()
    wls = rr.WLS.from_formula("y ~ x", d, weights="w").fit()
    gls = rr.GLS.from_formula("y ~ x", d.assign(s=1 / d.w), sigma="s").fit()
    for fit in (wls, gls):
        assert_allclose(fit.get_prediction().summary_frame(), theirs.get_prediction().summary_frame())
        want = theirs.get_prediction(new, weights=new.w.to_numpy()).summary_frame()
        assert_allclose(fit.get_prediction(new.assign(s=1 / new.w)).summary_frame(), want)
    with pytest.warns(rr.RobustregWarning, match="average weight"):
        wls.get_prediction(new[["x"]])


def test_fgls_intervals_use_the_fitted_variance(d, new):
    fit = rr.FGLS.from_formula("y ~ x", d).fit()
    weights = np.exp(-fit.variance_fit.predict(new)).to_numpy()
    want = smf.wls("y ~ x", d, weights=fit.weights).fit().get_prediction(new, weights=weights)
    assert_allclose(fit.get_prediction(new).summary_frame(), want.summary_frame())


def test_frequency_weights_repeat_rows(d, new):
    fit = rr.WLS.from_formula("y ~ x", d, weights="w", weight_type="frequency").fit()
    want = smf.ols("y ~ x", d.loc[d.index.repeat(d.w.astype(int))]).fit().get_prediction(new)
    assert_allclose(fit.get_prediction(new).summary_frame(), want.summary_frame())


def test_known_variances_are_not_rescaled(d):
    frame = rr.WLS.from_formula("y ~ x", d, weights="w").fit("known").get_prediction().summary_frame()
    assert_allclose(frame.obs_ci_upper - frame["mean"], stats.norm.ppf(0.975) * np.sqrt(frame.mean_se**2 + 1 / d.w))


@pytest.mark.few_clusters
@pytest.mark.parametrize("cov_type", ["cluster", "CR2"])
def test_the_mean_is_a_lincom(d, new, cov_type):
    fit = rr.IV2SLS.from_formula("y ~ x + [e ~ z]", d).fit(cov_type, groups="g")
    want = fit.lincom(matrix(new, "x", "e")).summary_frame()[["coef", "std_err", "ci_lower", "ci_upper"]]
    assert_allclose(fit.get_prediction(new[["x", "e"]]).summary_frame().iloc[:, :4], want)


def test_missing_rows_stay_in_place_across_blocks(d):
    fit, many = ols("y ~ x", d), pd.DataFrame({"x": np.linspace(-2, 2, 70_001)})
    many.loc[::7, "x"] = np.nan
    X, frame = matrix(many, "x"), fit.get_prediction(many).summary_frame()
    assert_allclose(frame["mean"], X @ fit.params)
    assert_allclose(frame["mean_se"] ** 2, np.sum(X @ fit.cov_params().to_numpy() * X, axis=1))


@pytest.mark.parametrize("formula", ["y ~ x + h", "y ~ x | g + h"])
def test_no_complete_row(d, new, formula):
    fit = ols(formula, d)
    assert fit.predict(new.iloc[:0]).empty and fit.predict(new.assign(x=np.nan)).isna().all()


def test_arrays_and_omitted_columns(d, new):
    with pytest.warns(rr.RobustregWarning):
        fit = rr.OLS(d.y.to_numpy(), matrix(d, "x", "x", "z")).fit()
    want = smf.ols("y ~ x + z", d).fit().get_prediction(new).summary_frame()
    assert_allclose(fit.get_prediction(matrix(new, "x", "x", "z")).summary_frame(), want)


@pytest.mark.parametrize("effects", [["g"], ["g", "h"], ["h", "g", "w"]])
def test_absorbed_effects_equal_the_dummies(d, new, effects):
    fit = rr.WLS.from_formula(f"y ~ x | {' + '.join(effects)}", d, weights=1 + d.t).fit()
    dummies = smf.wls(f"y ~ 0 + x + {' + '.join(f'C({name})' for name in effects)}", d, weights=1 + d.t).fit()
    assert_allclose(fit.predict(new), dummies.predict(new))
    assert_allclose(fit.fittedvalues, dummies.fittedvalues)
    for name, values in fit.fixed_effects().items():
        assert list(values.index) == sorted(set(d[name]))
        want = dummies.params.filter(like=f"C({name})").tolist()
        assert_allclose(values, want if name == effects[0] else [0, *want], atol=1e-9)


def test_levels_that_the_sample_does_not_connect(d):
    split = d.assign(k=d.h + np.where(d.g < 4, "1", "2"))
    fit = ols("y ~ x | g + k", split)
    effects = fit.fixed_effects()
    assert effects["k"][["a1", "a2"]].tolist() == [0, 0]
    assert_allclose(fit.params["x"] * d.x + split.g.map(effects["g"]) + split.k.map(effects["k"]), fit.fittedvalues)
    with pytest.warns(rr.RobustregWarning, match="does not connect"):
        assert fit.predict({"x": [0, 0], "g": [0, 0], "k": ["a1", "a2"]}).isna().tolist() == [False, True]


def test_errors(d, new):
    for formula in ("y ~ x + h", "y ~ x | h"):
        with pytest.raises(rr.DataError, match="'q'"):
            ols(formula, d).predict(new.assign(h="q"))
    with pytest.raises(rr.EstimationError, match="predict"):
        ols("y ~ x | h", d, cov_type="cluster", groups="h").get_prediction(new)
    with pytest.raises(rr.RobustregError, match="absorbs no fixed effects"):
        ols("y ~ x", d).fixed_effects()


def test_prediction_intervals_warn_of_few_effective_clusters(d):
    with pytest.warns(rr.RobustregWarning, match="too few effective clusters for some of these predictions"):
        ols("y ~ x", d, cov_type="cluster", groups="h", use_t=False).get_prediction()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ols("y ~ x", d, cov_type="HC1").get_prediction()
