"""Absorbed slopes, singletons, nested fixed effects and models without regressors, against dummy regressions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import ols

import robustreg as rr

SLOPES = {
    "g[t]": "C(g) + C(g):t",
    "g[t, z]": "C(g) + C(g):t + C(g):z",
    "g[[t]]": "0 + C(g):t",
    "g[t] + h": "C(g) + C(g):t + h",
    "h + g[[z]]": "h + C(g):z",
    "g[t] + h[z]": "C(g) + C(g):t + h + h:z",
}


def assert_row(fit, want, name="x", rtol=1e-7):
    assert_allclose(fit.summary_frame().loc[name], want.summary_frame().loc[name], rtol=rtol)
    assert_allclose([fit.nobs, fit.df_resid, fit.ssr], [want.nobs, want.df_resid, want.ssr], rtol=rtol)


@pytest.mark.parametrize("effects", SLOPES)
@pytest.mark.parametrize("cls, regressors", [(rr.WLS, "x"), (rr.IV2SLS, "x + [e ~ v]")])
@pytest.mark.few_clusters
def test_slopes_equal_dummies(d, effects, cls, regressors):
    fit = cls.from_formula(f"y ~ {regressors} | {effects}", d, weights="w").fit("HC2")
    want = cls.from_formula(f"y ~ {SLOPES[effects]} + {regressors}", d, weights="w").fit("HC2")
    assert_row(fit, want)
    assert_allclose([fit.rsquared, fit.rsquared_adj], [want.rsquared, want.rsquared_adj], rtol=1e-7)
    new = d.iloc[:20].assign(t=200, z=-1.0)
    assert_allclose(fit.get_prediction(new).summary_frame(), want.get_prediction(new).summary_frame(), rtol=1e-6)


def test_a_trend_far_from_zero(d):
    assert_row(ols("y ~ x | g[t] + h", d.assign(t=d.t + 1.7e9)), ols("y ~ x + C(g) * t + h", d))
    years = d.assign(t=2000 + d.t % 10, tt=(2000 + d.t % 10) ** 2)
    assert_row(ols("y ~ x | g[t, tt] + h", years), ols("y ~ x + C(g) * (t + I(t**2)) + h", d.assign(t=d.t % 10)))


def firms(periods):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60 * periods, 3)), columns=["y", "x", "z"])
    return data.assign(g=data.index // periods, t=data.index % periods + 0.0, w=rng.uniform(0.1, 3, len(data)))


@pytest.mark.parametrize(
    "slopes",
    [
        lambda d: [(d.t + 2010) ** power for power in (1, 2, 3, 4)],
        lambda d: [d.t + 738_000, (d.t + 738_000) ** 2],
        lambda d: [d.t + 20_240_301, (d.t + 20_240_301) ** 2],
        lambda d: [d.t + 1.7e12],
        lambda d: [d.z * 1e170],
        lambda d: [d.z * 1e-170],
    ],
)
def test_a_slope_that_is_lost_to_rounding_is_reported(slopes):
    data = firms(8)
    columns = {f"s{j}": column for j, column in enumerate(slopes(data))}
    data = data.assign(**columns)
    with pytest.warns(
        rr.RobustregWarning, match=rf"The slope g\[s{len(columns) - 1}\] is omitted or inexact in \d+ levels"
    ):
        fit = ols(f"y ~ x | g[{', '.join(columns)}]", data)
    assert_allclose(fit.params, ols(f"y ~ x | g[{', '.join(list(columns)[:-1])}]".replace("[]", ""), data).params)


def test_an_inexact_slope_is_reported_and_omits_no_smooth_regressor():
    data = firms(120).assign(t=lambda d: d.t / 12, t2=lambda d: d.t**2)
    data["x"] = data.t2 * np.sin(data.g) + data.x
    rounded = data.assign(t=(2010 + data.t).astype("float32"), t2=lambda d: d.t**2)
    with pytest.warns(rr.RobustregWarning, match=r"The slope g\[t2\] is omitted or inexact in 60 levels"):
        fit = ols("y ~ x | g[t, t2]", rounded)
    assert_allclose(fit.params, ols("y ~ x | g[t, t2]", data).params, atol=fit.bse["x"])


@pytest.mark.parametrize("origin", [0, 2000])
def test_slopes_that_a_level_cannot_identify_need_no_warning(origin):
    data = firms(6).query("t <= g % 6").assign(t=lambda d: d.t + origin, t2=lambda d: d.t**2, age=lambda d: d.t - d.g)
    data = pd.concat([data, data.assign(y=data.z, x=data.w)], ignore_index=True).eval("size = g / 7")
    fit = rr.WLS.from_formula("y ~ x | g[t, t2, age, size]", data, weights="w").fit()
    assert not fit.notes
    assert_allclose(fit.predict(data), fit.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("others", ["", "+ h"])
def test_a_regressor_that_equals_a_rounded_slope_is_omitted(dtype, others):
    data = firms(24).assign(date=lambda d: (2020 + d.t / 12).astype(dtype), h=lambda d: d.index % 7)
    with pytest.warns(rr.RobustregWarning, match="^t omitted because of collinearity"):
        fit = ols(f"y ~ x + t | g[date] {others}", data)
    assert_row(fit, ols(f"y ~ x | g[date] {others}", data))
    assert_allclose(fit.predict(data), fit.fittedvalues)


@pytest.mark.parametrize("weight_type", ["analytic", "frequency", "probability"])
@pytest.mark.parametrize("cls, regressors", [(rr.WLS, "x"), (rr.IV2SLS, "[x ~ z]")])
@pytest.mark.parametrize("on_dask", [False, True])
def test_the_rounding_of_slopes_with_weights_iv_and_dask(weight_type, cls, regressors, on_dask):
    data = firms(24).assign(date=lambda d: (2020 + d.t / 12).astype("float32"), date2=lambda d: d.date**2)
    data = data.assign(w=np.ceil(data.w), x=data.x + data.z)
    source = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=7) if on_dask else data

    def fit(terms, data):
        return cls.from_formula(f"y ~ {terms}", data, weights="w", weight_type=weight_type).fit("cluster", groups="g")

    with pytest.warns(rr.RobustregWarning, match="^t omitted because of collinearity"):
        assert_row(fit(f"t + {regressors} | g[date]", source), fit(f"{regressors} | g[date]", data))
    with pytest.warns(rr.RobustregWarning, match=r"The slope g\[date2\] is omitted or inexact"):
        fit(f"{regressors} | g[date, date2]", source)


def test_float32_slopes_that_nearly_span_another_fixed_effect_omit_no_regressor():
    data = firms(4).eval("age = t + 15 * w.groupby(g).transform('first') + 18", engine="python").eval("age2 = age**2")
    rounded = data.astype({"age": "float32", "age2": "float32"})
    fit, want = (ols("y ~ x + z | g[age, age2] + t", one) for one in (rounded, data))
    assert_allclose(fit.params, want.params, atol=want.bse.min() / 2)


def test_the_values_of_slopes(d):
    fit = ols("y ~ x | g[t] + h", d)
    values = fit.fixed_effects()
    assert list(values) == ["g", "g[t]", "h"]
    effects = d.g.map(values["g"]) + d.g.map(values["g[t]"]) * d.t + d.h.map(values["h"])
    assert_allclose(effects + fit.params["x"] * d.x, fit.fittedvalues)


def test_a_level_without_variation_has_no_slope(d):
    d.loc[d.g == 3, "t"] = 7
    fit = ols("y ~ x | g[t]", d)
    with pytest.warns(rr.RobustregWarning, match="omitted"):
        assert_row(fit, ols("y ~ x + C(g) + C(g):t", d))
    assert fit.fixed_effects()["g[t]"].isna().tolist() == [g == 3 for g in range(8)]
    with pytest.warns(rr.RobustregWarning, match="NaN for 1 row"):
        assert fit.predict(pd.DataFrame({"x": 0, "g": [3, 3, 2], "t": [7, 8, 8]})).isna().tolist() == [0, 1, 0]


def test_a_regressor_spanned_by_the_absorbed_slopes_is_omitted(d):
    with pytest.warns(rr.RobustregWarning, match="omitted"):
        assert ols("y ~ x + t | g[t]", d).omitted == ["t"]


def test_singletons_kept_and_nested_fixed_effects_counted(d):
    d.loc[:4, "g"] = np.arange(10, 15)
    model = rr.OLS.from_formula("y ~ x | g", d, singletons="keep")
    fit, want = (
        model.fit("cluster", groups="g", count_nested=True),
        ols("y ~ x + C(g)", d, cov_type="cluster", groups="g"),
    )
    assert_row(fit, want)
    assert_allclose(model.fit("cluster", groups="g").bse, fit.bse * np.sqrt((120 - 14) / (120 - 2)))
    assert ols("y ~ x | g", d).nobs == 115
    with pytest.raises(rr.RobustregError, match="keep"):
        rr.OLS.from_formula("y ~ x | g", d, singletons="kep").fit()


@pytest.mark.parametrize("effects, dummies", [("g", "C(g)"), ("g + h", "C(g) + h"), ("g[t]", "C(g) * t")])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
@pytest.mark.few_clusters
def test_fixed_effects_without_regressors(d, effects, dummies, cov_type):
    fit, want = ols(f"y ~ 1 | {effects}", d, cov_type=cov_type), ols(f"y ~ {dummies}", d, cov_type=cov_type)
    assert fit.params.empty and "Absorbed" in str(fit)
    assert_allclose([fit.rsquared, fit.rsquared_adj, fit.rmse], [want.rsquared, want.rsquared_adj, want.rmse])
    assert_allclose(fit.get_prediction().summary_frame(), want.get_prediction().summary_frame())
    assert f"{fit.rsquared:.3f}" in str(rr.compare([fit]))


def test_levels_that_the_sample_does_not_connect_have_no_prediction(d):
    d["k"] = 2 * (d.g < 4) + d.t % 2
    fit, new = ols("y ~ x | g + k", d), pd.DataFrame({"x": 0.0, "g": [0, 0, 7], "k": [2, 0, 0]})
    with pytest.warns(rr.RobustregWarning, match="NaN for 1 row"):
        frame = fit.get_prediction(new).summary_frame()
    assert frame.isna().all(axis=1).tolist() == frame.isna().any(axis=1).tolist() == [False, True, False]


@pytest.mark.parametrize("formula", ["y ~ x + k", "y ~ x + k | h"])
def test_a_broken_collinearity_has_no_prediction(d, formula):
    d["k"] = 2 * d.x + 1
    with pytest.warns(rr.RobustregWarning, match="omitted"):
        fit = ols(formula, d)
    with pytest.warns(rr.RobustregWarning, match="NaN for 1 row"):
        assert fit.predict(pd.DataFrame({"x": 50, "k": [101, 100], "h": "a"})).isna().tolist() == [False, True]


@pytest.mark.parametrize("effects", ["h + k + h:k", "h:k + h + k", "k + h:k"])
def test_the_order_of_nested_fixed_effects_does_not_matter(d, effects):
    d["k"] = d.t % 4
    assert_row(ols(f"y ~ x | {effects}", d), ols("y ~ x + h * C(k)", d))
