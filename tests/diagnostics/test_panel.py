"""The panel tests against their textbook formulas, on an unbalanced panel with gaps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import matrix

import robustreg as rr
from robustreg import diagnostics

PANEL = {"unit": "g", "time": "t"}


@pytest.fixture
def d():
    rng, (g, t) = np.random.default_rng(0), np.divmod(np.arange(480), 6)
    effect = rng.normal(size=80)[g]
    d = pd.DataFrame({"g": g, "t": t, "x": rng.normal(size=480) + 0.15 * effect, "z": rng.normal(size=480), "w": 1 + t})
    return d.assign(y=d.x - d.z + effect + rng.normal(size=480)).sample(frac=0.85, random_state=1)


def random_effects(d, cov_type=None, **options):
    return rr.RandomEffects.from_formula("y ~ x + z", d, **PANEL, **options).fit(cov_type)


def within(d, cov_type=None):
    return rr.OLS.from_formula("y ~ x + z | g", d, **PANEL).fit(cov_type)


def residuals(y, X):
    return y - X @ np.linalg.lstsq(X, y, rcond=None)[0]


@pytest.mark.parametrize("sigma", [None, "more", "less"])
def test_hausman_equals_the_textbook_formula(d, sigma):
    fixed, random, names = within(d), random_effects(d), ["x", "z"]
    common = {"more": random.scale, "less": fixed.scale}
    v_fixed, v_random = (
        f.cov_params().loc[names, names] * common.get(sigma, f.scale) / f.scale for f in (fixed, random)
    )
    difference, test = (fixed.params - random.params)[names], diagnostics.hausman(fixed, random, sigma=sigma)
    assert_allclose(test.statistic, difference @ np.linalg.solve(v_fixed - v_random, difference))
    assert test.df_num == 2


def test_hausman_in_the_wrong_order_has_no_pvalue(d):
    test = diagnostics.hausman(random_effects(d), within(d), sigma="more")
    assert test.statistic < 0 and np.isnan(test.pvalue) and "consistent fit comes first" in test.notes[0]


def test_hausman_error_for_a_robust_fit_suggests_mundlak(d):
    with pytest.raises(rr.EstimationError, match="mundlak"):
        diagnostics.hausman(within(d, "cluster"), random_effects(d))


@pytest.mark.parametrize("cov_type", [None, "robust"])
def test_mundlak_is_the_wald_test_of_the_unit_means(d, cov_type):
    d[["mx", "mz"]] = d.groupby("g")[["x", "z"]].transform("mean")
    want = rr.RandomEffects.from_formula("y ~ x + z + mx + mz", d, **PANEL).fit(cov_type).wald_test("mx mz").statistic
    for mundlak in (False, True):
        assert_allclose(diagnostics.mundlak(random_effects(d, cov_type, mundlak=mundlak)).statistic, want)


def test_random_effects_lm_equals_the_textbook_formula(d):
    e, n = residuals(d.y, matrix(d, "x", "z")), len(d)
    lm = n**2 * (1 - (e.groupby(d.g).sum() ** 2).sum() / (e @ e)) ** 2 / (2 * ((d.g.value_counts() ** 2).sum() - n))
    test = diagnostics.random_effects_lm(random_effects(d))
    assert_allclose([test.statistic, test.pvalue], [lm, stats.chi2.sf(lm, 1) / 2])


def test_random_effects_lm_is_zero_without_unit_effects(d):
    test = diagnostics.random_effects_lm(random_effects(d.assign(y=d.y - d.groupby("g").y.transform("mean"))))
    assert (test.statistic, test.pvalue) == (0, 1)


@pytest.mark.parametrize("fit", [within, random_effects])
def test_panel_serial_equals_the_regression_on_lagged_differenced_residuals(d, fit):
    full = d.set_index(["g", "t"]).reindex(pd.MultiIndex.from_product([range(80), range(6)], names=["g", "t"]))
    differences = full.groupby("g").diff().dropna()
    e = residuals(differences.y, differences[["x", "z"]].to_numpy()).reindex(full.index)
    pairs = pd.DataFrame({"e": e, "lag": e.groupby("g").shift()}).dropna().reset_index()
    want = rr.OLS.from_formula("e ~ 0 + lag", pairs).fit("cluster", groups="g").wald_test("lag = -0.5")
    test = diagnostics.panel_serial(fit(d))
    assert_allclose([test.statistic, test.df_denom], [want.statistic, want.df_denom])


def test_panel_serial_warns_of_few_units(d):
    with pytest.warns(rr.RobustregWarning, match="only . units"):
        diagnostics.panel_serial(within(d[d.g < 6]))


def test_unsupported_fits_raise_errors(d):
    pooled = rr.OLS.from_formula("y ~ x", d).fit()
    for test, fit, cause in [
        (diagnostics.mundlak, pooled, "RandomEffects"),
        (diagnostics.random_effects_lm, pooled, "RandomEffects"),
        (diagnostics.panel_serial, pooled, "unit= and time="),
        (diagnostics.panel_serial, rr.WLS.from_formula("y ~ x", d, weights="w", **PANEL).fit(), "weights"),
        (diagnostics.panel_serial, rr.OLS.from_formula("y ~ L(y)", d, **PANEL).fit(), "lag of the outcome"),
        (diagnostics.panel_serial, within(d[d.t < 2]), "three consecutive periods"),
        (diagnostics.breusch_godfrey, within(d), "panel_serial"),
        (diagnostics.durbin_watson, within(d), "panel_serial"),
        (diagnostics.durbin_watson, rr.OLS.from_formula("y ~ x", d, **PANEL).fit(), "panel_serial"),
        (diagnostics.breusch_pagan, within(d[d.t < 3]), "levels of the absorbed fixed effects"),
        (diagnostics.white, within(d[d.t < 3]), "levels of the absorbed fixed effects"),
    ]:
        with pytest.raises(rr.EstimationError, match=cause):
            test(fit)


@pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")
def test_panel_serial_refuses_an_outcome_lagged_with_shift(d):
    fit = rr.OLS.from_formula("y ~ x + y.groupby(g).shift() | g", d.sort_values(["g", "t"]), **PANEL).fit()
    with pytest.raises(rr.EstimationError, match="lag of the outcome"):
        diagnostics.panel_serial(fit)


def test_mundlak_does_not_test_the_rounding_of_a_float32_age(d):
    d["age"] = 40 + 20 * np.sin(d.g) + d.t
    exact, rounded = (
        diagnostics.mundlak(rr.RandomEffects.from_formula("y ~ x + age + t", one, **PANEL).fit())
        for one in (d, d.astype({"age": "float32"}))
    )
    assert_allclose([rounded.statistic, rounded.pvalue], [exact.statistic, exact.pvalue], rtol=1e-4)
