"""Random effects and the between estimator, on an unbalanced panel. Their covariances are in tests/contract."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same, make_frame, ols

import robustreg as rr
from robustreg import diagnostics


@pytest.fixture
def d():
    """A panel in which k is constant within units, and one unit has a single observation."""
    d, rng = make_frame(200), np.random.default_rng(1)
    d["id"] = [f"u{j:02}" for j in [*rng.integers(0, 25, 199), 25]]
    means = d.groupby("id")[["x", "v"]].transform("mean")
    return d.assign(k=means.v, y=d.y + 4 * means.x + 6 * np.sin(50 * means.v), t=d.groupby("id").cumcount())


def random(formula, d, **options):
    return rr.RandomEffects.from_formula(formula, d, unit="id", **options).fit()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_between_omits_a_regressor_whose_means_are_only_rounding(d, dtype):
    d["deviation"] = (d.z - d.groupby("id").z.transform("mean")).astype(dtype)
    with pytest.warns(rr.RobustregWarning, match="deviation omitted"):
        fit = rr.BetweenOLS.from_formula("y ~ x + deviation", d, unit="id").fit()
    assert_allclose(fit.summary_frame(), rr.BetweenOLS.from_formula("y ~ x", d, unit="id").fit().summary_frame())


def test_variance_components_and_the_three_r2(d):
    fit, sizes = random("y ~ x + z + k", d), d.groupby("id").size()
    within = rr.OLS.from_formula("y ~ x + z | id", d, singletons="keep").fit().scale
    between = ols("y ~ x + z + k", d.groupby("id").mean(numeric_only=True)).scale - within * np.mean(1 / sizes)
    assert_allclose([fit.sigma_e**2, fit.sigma_u**2, fit.rho], [within, between, between / (within + between)])
    pd.testing.assert_series_equal(fit.theta, 1 - np.sqrt(within / (sizes * between + within)), check_names=False)
    both = pd.DataFrame({"y": d.y, "xb": fit.predict(d)})
    parts = both - both.groupby(d.id).transform("mean"), both.groupby(d.id).mean(), both
    want = [part.corr().iloc[0, 1] ** 2 for part in parts]
    assert_allclose([fit.rsquared_within, fit.rsquared_between, fit.rsquared_overall, fit.rsquared], [*want, want[2]])
    assert_same(
        fit,
        rr.GLS.from_formula(
            "y ~ x + z + k", d, sigma=within * np.eye(200) + between * np.equal.outer(*[d.id.to_numpy(str)] * 2)
        ).fit(use_t=False),
    )


def test_against_linearmodels(d):
    panel = pytest.importorskip("linearmodels.panel")
    d = d.set_index(["id", "t"])
    for ours, theirs in ((rr.RandomEffects, panel.RandomEffects), (rr.BetweenOLS, panel.BetweenOLS)):
        fit, want = ours.from_formula("y ~ x + z", d).fit(), theirs.from_formula("y ~ 1 + x + z", d).fit()
        assert_allclose([fit.params, fit.bse], [want.params, want.std_errors])


def test_mundlak_gives_the_within_slopes_and_leaves_out_constant_means(d):
    fit = random("y ~ x + h + k", d, mundlak=True)
    assert [name for name in fit.params.index if "mean" in name] == ["mean(h[T.b])", "mean(h[T.c])", "mean(x)"]
    within = rr.OLS.from_formula("y ~ x + h | id", d, singletons="keep").fit().params
    assert_allclose(fit.params[within.index], within)
    assert_allclose(diagnostics.mundlak(fit).chi2, fit.wald_test("mean(x) mean(h)").chi2)


def test_a_new_row_has_the_means_of_its_unit(d):
    fit = random("y ~ x * z", d, mundlak=True)
    assert_allclose(fit.predict(d.iloc[::-7]), fit.fittedvalues.iloc[::-7])
    assert_allclose(fit.margins("x").params, fit.params["x"] + fit.params["x:z"] * d.z.mean())
    assert_allclose(fit.margins(at={"x": 1}).params, fit.predict(d.assign(x=1)).mean())
    b, means = fit.params, d.assign(xz=d.x * d.z)[["x", "z", "xz"]].mean().to_numpy()
    assert_allclose(fit.margins(atmeans=True).params, b @ np.r_[1, means[:2], means[0] * means[1], means])
    with pytest.raises(rr.DataError, match="has not seen"):
        fit.predict(d.assign(id="stranger"))


def test_random_effects_without_between_variance_equal_pooled_ols(d):
    d["y"] -= d.groupby("id").y.transform("mean")
    fit = random("y ~ x", d)
    assert fit.sigma_u == 0 and "pooled OLS" in fit.notes[0]
    assert_same(fit, ols("y ~ x", d, use_t=False))


def test_lags_subsets_and_missing_units(d):
    lagged = d.assign(lag=d.groupby("id").x.shift(), id=d.id.mask(d.index == 199)).query("t < 6").dropna()
    d = d.assign(id=d.id.mask(d.index == 199)).iloc[::-1]
    for cls in (rr.RandomEffects, rr.BetweenOLS):
        fit = cls.from_formula("y ~ L(x)", d, unit="id", time="t", subset="t < 6").fit()
        assert_same(fit, cls.from_formula("y ~ lag", lagged, unit="id").fit())


def test_between_is_ols_on_the_means(d):
    fit = rr.BetweenOLS.from_formula("y ~ x + I(x**2)", d, unit="id").fit()
    want = ols("y ~ x + xx", d.assign(xx=d.x**2).groupby("id").mean(numeric_only=True))
    assert_same(fit, want)
    assert_allclose([fit.rsquared, fit.rsquared_between, fit.fvalue], [want.rsquared, want.rsquared, want.fvalue])
    assert_allclose(fit.resid.sort_index(), want.resid)


def test_the_summary_tables(d):
    fit, sizes = random("y ~ x", d), d.groupby("id").size()
    lines = str(fit).splitlines()
    assert lines[0] == "Random-effects GLS regression                   Number of obs     =        200"
    assert lines[1] == "Group variable: id                              Number of groups  =         26"
    assert lines[4] == f"     Within  = {fit.rsquared_within:.4f}{'min =':>46}{1:>11}"
    assert lines[6].endswith(f"max ={sizes.max():>11}") and "Wald chi2(1)" in lines[8]
    assert any(line.endswith("(fraction of variance due to u_i)") for line in lines)
    assert str(rr.BetweenOLS.from_formula("y ~ x", d, unit="id").fit()).startswith("Between regression")


@pytest.mark.parametrize("effects", ["t", "g", "g + t", "id + g"])
def test_panel_serial_after_fixed_effects_equals_dummies(d, effects):
    dummies = " + ".join(f"C({name})" for name in effects.split(" + "))
    fits = (
        rr.OLS.from_formula(formula, d, unit="id", time="t", singletons="keep").fit()
        for formula in (f"y ~ x | {effects}", f"y ~ x + {dummies}")
    )
    assert_allclose(*(diagnostics.panel_serial(fit).statistic for fit in fits))


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda d: rr.RandomEffects.from_formula("y ~ x", d), TypeError, "needs unit="),
        (lambda d: rr.RandomEffects(d.y, d.x), TypeError, "from_formula"),
        (lambda d: random("y ~ x", d.assign(id=d.index)), rr.EstimationError, "vary within units"),
        (lambda d: random("y ~ x + z", d.assign(id=d.h)), rr.EstimationError, "too few"),
        (lambda d: random("y ~ x", d, mundlak="yes"), TypeError, "True or False"),
    ],
)
def test_invalid_input_raises(d, call, error, message):
    with pytest.raises(error, match=message):
        call(d)


@pytest.mark.parametrize("unit", ["column", "Series", "array", "index"])
def test_mundlak_predictions_do_not_depend_on_the_order_of_the_new_rows(unit):
    rows = make_frame().assign(firm=lambda d: d.t // 6, year=lambda d: d.t % 6)
    if unit == "index":
        rows = rows.set_index([rows.firm.to_numpy(), rows.year.to_numpy()])
    given = {"column": "firm", "Series": rows.firm, "array": rows.firm.to_numpy(), "index": None}[unit]
    fit = rr.RandomEffects.from_formula("y ~ x", rows, unit=given, mundlak=True).fit()
    new = rows.sample(frac=1, random_state=2)
    means = new.groupby("firm").x.transform("mean")
    assert_allclose(fit.predict(new), np.column_stack([np.ones(len(new)), new.x, means]) @ fit.params)
