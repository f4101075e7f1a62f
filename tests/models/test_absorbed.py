"""Absorbed fixed effects against the regression on their dummies."""

import numpy as np
import pandas as pd
import pytest
from covariance.dense import Dense, assert_cov, counted, repeated
from numpy.testing import assert_allclose
from support import assert_same, make_frame, ols

import robustreg as rr
from robustreg.algebra import hat
from robustreg.algebra.effects import joint as effects

SLOPES = ["x", "e"]
BELL_MCCAFFREY = {"cov_type": "HC2", "dof": "satterthwaite"}
COVARIANCES = [
    *({"cov_type": kind} for kind in ("nonrobust", "HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5")),
    BELL_MCCAFFREY,
    *({"cov_type": kind, "groups": groups} for kind in ("CR0", "CR2", "CR3") for groups in ("g", "pair")),
    {"cov_type": "HAC", "maxlags": 3},
    {"cov_type": "driscoll-kraay", "time": "pair"},
    {"cov_type": "conley", "lat": "z", "lon": "v", "cutoff": 40, "kernel": "bartlett"},
    {"cov_type": "known", "sigma": "w"},
]
EFFECTS = ["g", "inner", "a", "g + h", "inner + b", "a + g", "a + b", "a + b + h", "h:b"]
# Among dummies that are nested in the clusters CR3 has no standard errors, and says so.
pytestmark = pytest.mark.filterwarnings("ignore:Leverage is one")


@pytest.fixture
def d():
    """A frame in which `inner` is nested in the clusters g, while a and b cross them."""
    d = make_frame(240)
    return d.assign(inner=2 * d.g + d.t % 2, a=d.t % 23, b=d.t // 48, pair=d.t // 2)


def models(d, absorbed, kind="WLS"):
    dummies = " + ".join(f"C({name})" for name in absorbed.split(" + ")).replace("h:b", "h + b.astype(str)")
    regressors, weights = "x + [e ~ z + v]" if "IV" in kind else "x + e", {} if kind == "OLS" else {"weights": "w"}
    formulas = f"y ~ {regressors} | {absorbed}", f"y ~ {dummies} + {regressors}"
    return [getattr(rr, kind).from_formula(formula, d, **weights) for formula in formulas]


def assert_like_dummies(absorbed, dummies):
    assert_allclose(absorbed.summary_frame(), dummies.summary_frame().loc[SLOPES], rtol=1e-8)
    assert_cov(absorbed, dummies.cov_params().loc[SLOPES, SLOPES])
    a, b = absorbed.wald_test("x = 1, e = 1"), dummies.wald_test("x = 1, e = 1")
    assert_allclose([a.statistic, a.df_denom or 0], [b.statistic, b.df_denom or 0], rtol=1e-8)


@pytest.mark.parametrize(
    "kind, absorbed",
    [*(("WLS", one) for one in EFFECTS), *((kind, one) for kind in ("OLS", "IV2SLS") for one in ("a", "inner + b"))],
)
@pytest.mark.few_clusters
def test_every_covariance(d, kind, absorbed):
    pair = models(d, absorbed, kind)
    for options in COVARIANCES:
        assert_like_dummies(*(model.fit(**options) for model in pair))


@pytest.mark.parametrize("kind, cov_type", [("IVLIML", "nonrobust"), ("IVLIML", "HC1"), ("IVGMM", "nonrobust")])
def test_the_other_iv_estimators(d, kind, cov_type):
    assert_like_dummies(*(model.fit(cov_type) for model in models(d, "a + b", kind)))


def test_efficient_gmm_has_the_same_slopes(d):
    """GMM's residuals are not orthogonal to explicit dummies, so only the standard errors differ."""
    absorbed, dummies = (model.fit("HC1") for model in models(d, "a + b", "IVGMM"))
    assert_allclose(absorbed.params, dummies.params[SLOPES], rtol=1e-9)


@pytest.mark.parametrize("absorbed", ["inner", "a", "a + g", "a + b + h"])
@pytest.mark.parametrize(
    "options", [{"cov_type": "HC1"}, {"cov_type": "CR0", "groups": "g"}, {"cov_type": "CR0", "groups": "pair"}]
)
def test_the_bootstrap(d, absorbed, options):
    fits = [model.fit(**options) for model in models(d, absorbed)]
    a, b = (rr.wild_bootstrap(fit, "x = 0.9", reps=299, seed=0) for fit in fits)
    assert a.pvalue == b.pvalue
    assert_allclose(a.conf_int(), b.conf_int(), rtol=1e-8)
    a, b = (rr.wild_bootstrap(fit, "x = 0.9, e = 1.1", reps=299, seed=0) for fit in fits)
    assert a.pvalue == b.pvalue


@pytest.mark.parametrize("inside", [0.0, 0.9, 1.0])
def test_hundreds_of_levels_in_each_cluster(inside):
    """A share of the rows lie in their level's home cluster. Too many cells for H_gg to be held exactly."""
    rng, d = np.random.default_rng(4), make_frame(1500)
    d["a"], d["w"] = d.t % 500, rng.lognormal(size=1500)
    d["c"] = np.where(rng.random(1500) < inside, np.minimum(d.a // 100, 2), rng.integers(3, size=1500))
    d.loc[:9, "c"] = 2
    root = np.sqrt(d.w.to_numpy())
    dense = Dense(d.y, np.column_stack([d.x, np.eye(500)[d.a]]), root**2)
    model = rr.WLS.from_formula("y ~ x | a", d, weights="w")
    for kind in ("CR3", "CR2"):
        assert_cov(fit := model.fit(kind, groups="c"), dense.adjusted(kind, d.c)[:1, :1])
    assert_allclose(fit.summary_frame().df, dense.eta(np.eye(501)[0], d.c), rtol=1e-8)


@pytest.mark.parametrize("options", [BELL_MCCAFFREY, {"cov_type": "CR2", "groups": "g"}])
def test_a_far_outlier(d, options):
    d.loc[5, "x"] = 3e3
    assert_like_dummies(*(model.fit(**options) for model in models(d, "a + b")))


@pytest.mark.parametrize("options", COVARIANCES[:15])
def test_frequency_weights_repeat_rows(d, options):
    d.loc[7, ["a", "w"]] = 99, 3  # alone in its level, but thrice, so no singleton
    assert_same(counted("y ~ x + e | a + b", d, **options), ols("y ~ x + e | a + b", repeated(d), **options), 1e-8)


def test_the_bootstrap_with_frequency_weights(d):
    fits = counted("y ~ x | a", d, cov_type="HC1"), ols("y ~ x | a", repeated(d), cov_type="HC1")
    assert_allclose(*(rr.wild_bootstrap(fit, "x", reps=199, seed=0).conf_int() for fit in fits))


@pytest.mark.parametrize(
    "absorbed, groups, k",
    [("a", "g", 24), ("inner", "g", 2), ("inner + b", "g", 6), ("g + inner", "g", 2), ("a + g + h", ["g", "a"], 4)],
)
def test_cr1_does_not_count_nested_fixed_effects(d, absorbed, groups, k):
    options = {"groups": groups, "multiway": "min"}
    cr0, cr1 = (ols(f"y ~ x | {absorbed}", d, cov_type=kind, **options) for kind in ("CR0", "CR1"))
    assert_allclose((cr1.bse / cr0.bse) ** 2, 8 / 7 * 239 / (240 - k))


def test_disconnected_sets_are_counted_exactly(d):
    d = d.assign(worker=d.t // 6, firm=d.t // 60 * 10 + d.t % 3)
    X = np.column_stack([d.x, pd.get_dummies(d.worker), pd.get_dummies(d.firm)]).astype(float)
    fit = ols("y ~ x | worker + firm", d)
    assert fit.df_resid == 240 - np.linalg.matrix_rank(X) == 240 - (1 + 40 + 12 - 4)
    assert_allclose(fit.fittedvalues, X @ np.linalg.lstsq(X, d.y, rcond=None)[0], rtol=1e-9)
    with pytest.warns(rr.RobustregWarning, match="omitted"):
        dummies = ols("y ~ C(worker) + C(firm) + x + e", d, **BELL_MCCAFFREY)
    assert_like_dummies(ols("y ~ x + e | worker + firm", d, **BELL_MCCAFFREY), dummies)


def test_three_fixed_effects_are_counted_conservatively(d):
    d = d.assign(age=d.t % 8, period=d.t // 40, cohort=d.t // 40 - d.t % 8)
    X = np.column_stack([d.x, *(pd.get_dummies(d[name]) for name in ("age", "period", "cohort"))]).astype(float)
    fit = ols("y ~ x | age + period + cohort", d, cov_type="HC3")
    assert fit.df_resid == 240 - np.linalg.matrix_rank(X) - 1
    assert_cov(fit, Dense(d.y, X).hc("HC3")[:1, :1])


def test_no_prediction_combines_two_of_many_connected_sets():
    rng = np.random.default_rng(0)
    pairs = [(2 * group + i, 2 * group + j) for group in range(1000) for i in (0, 1) for j in (0, 1)]
    data = pd.DataFrame(pairs, columns=["a", "b"]).assign(x=rng.normal(size=4000), y=rng.normal(size=4000))
    new = pd.MultiIndex.from_product([range(0, 2000, 2)] * 2, names=["a", "b"]).to_frame(index=False).assign(x=0.0)
    with pytest.warns(rr.RobustregWarning, match="not estimable"):
        assert (ols("y ~ x | a + b", data).predict(new).notna() == (new.a == new.b)).all()


@pytest.mark.parametrize("unit", [1e-170, 1e170])
def test_a_regressor_in_extreme_units_that_is_zero_in_the_first_rows(unit):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(900, 2)), columns=["x", "y"]).assign(b=rng.integers(0, 20, 900))
    data = data.assign(a=data.index // 10, x=data.x * (data.index > 400))
    fit, want = ols("y ~ x | a + b", data.assign(x=data.x * unit)), ols("y ~ x | a + b", data)
    assert_allclose([fit.params * unit, fit.bse * unit], [want.params, want.bse])


def test_a_row_that_links_two_sets_changes_no_slope(d):
    d = d.assign(worker=d.t // 6, firm=d.t // 120 * 10 + d.t % 3)
    d.loc[0, "firm"] = 10
    for options in ({"cov_type": "HC3"}, BELL_MCCAFFREY, {"cov_type": "CR2", "groups": "g"}):
        linked, apart = (ols("y ~ x | worker + firm", data, **options) for data in (d, d[1:]))
        assert_allclose(linked.summary_frame(), apart.summary_frame(), rtol=1e-8)


def test_singletons_are_dropped_repeatedly(d):
    d.loc[[0, 1, 2], ["a", "b"]] = [[90, 80], [91, 80], [91, 0]]
    fit = ols("y ~ x | a + b", d, cov_type="HC1")
    assert_same(fit, ols("y ~ x | a + b", d[3:], cov_type="HC1"))
    assert any("3 singleton rows" in note for note in fit.notes) and not fit.sample[:3].any()


def test_an_absorbed_regressor_is_omitted_by_name(d):
    with pytest.warns(rr.RobustregWarning, match="both omitted.*absorbed"):
        fit = ols("y ~ both + x | a + b", d.assign(both=np.sin(d.a) + 1e3 * d.b), cov_type="HC3")
    assert fit.omitted == ["both"]
    assert_same(fit, ols("y ~ x | a + b", d, cov_type="HC3"))
    with pytest.raises(rr.EstimationError, match="none is left"):
        ols("y ~ a | a", d)


def test_fit_statistics_fixed_effects_and_predictions(d):
    fit, dummies = (model.fit() for model in models(d, "a + h"))
    for name in ("rsquared", "rsquared_adj", "rmse", "llf", "df_resid", "resid", "fittedvalues"):
        assert_allclose(getattr(fit, name), getattr(dummies, name), rtol=1e-9, err_msg=name)
    only_effects = rr.WLS.from_formula("y ~ C(a) + h", d, weights="w").fit()
    assert_allclose(fit.rsquared_within, 1 - fit.ssr / only_effects.ssr)
    values = fit.fixed_effects()
    assert_allclose(values["h"], [0, *dummies.params[["C(h)[T.b]", "C(h)[T.c]"]]], atol=1e-10)
    assert_allclose(values["a"][0], dummies.params["Intercept"])
    new = d[::-7].assign(x=3.0)
    assert_allclose(fit.predict(new), dummies.predict(new))
    assert "Absorbed: a (23 levels), h (3 levels)" in str(fit.summary())
    with pytest.raises(rr.DataError, match="was not estimated"):
        fit.predict(new.assign(a=99))


@pytest.mark.parametrize("module, limit", [(effects, "MOST_LEVELS_FOR_LEVERAGE"), (hat, "_MOST_ENTRIES")])
def test_leverage_of_too_many_levels_raises(d, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 3 if module is effects else 1000)
    for options in (BELL_MCCAFFREY, {"cov_type": "CR2", "groups": "g"}, {"cov_type": "CR3", "groups": "g"}):
        assert ols("y ~ x | a", d, **options).bse["x"] > 0
        with pytest.raises(rr.EstimationError, match=r"needs the leverage.*HC1"):
            ols("y ~ x | a + b", d, **options)
    with pytest.raises(rr.EstimationError, match="wild_bootstrap needs the leverage"):
        rr.wild_bootstrap(ols("y ~ x | a + b", d, cov_type="cluster", groups="g"), "x")


def test_nested_fixed_effects_need_no_leverage(d, monkeypatch):
    monkeypatch.setattr(effects, "MOST_LEVELS_FOR_LEVERAGE", 3)
    assert_same(*(ols(f"y ~ x | {absorbed}", d, cov_type="CR2", groups="g") for absorbed in ("inner + g", "inner")))
