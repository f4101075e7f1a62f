"""Which rows, regressors and instruments a fit has."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panel_gmm.dense import assert_same_fit, dynamic_panel, model, ragged_panel

import robustreg as rr

DATA = dynamic_panel()


@pytest.mark.parametrize(
    "options, first, last",
    [
        ({}, 2003, 2006),
        ({"orthogonal": True}, 2002, 2005),
        ({"system": True}, 2002, 2006),
        ({"subset": "year > 2004"}, 2005, 2006),
    ],
)
def test_each_observation_has_a_residual_in_levels(options, first, last):
    data = DATA.sample(frac=1, random_state=0)
    fit, rows = model(data, **options).fit(), data.year.between(first, last)
    assert fit.sample.equals(rows) and fit.resid.index.equals(data.index[rows])
    b = fit.params
    fitted = (b.get("Intercept", 0) + b["L(y)"] * DATA.groupby("id").y.shift() + b["x"] * DATA.x)[fit.resid.index]
    assert_allclose([fit.fittedvalues, fit.resid], [fitted, data.y[rows] - fitted], atol=1e-12)


@pytest.mark.parametrize(
    "formula, options, n_instruments",
    [
        ("y ~ L(y) + x", {}, 10 + 1),
        ("y ~ L(y) + L(y):x + I(y.groupby(id).shift() ** 2)", {}, 10),
        ("y ~ L(y) + L(x) + x:v + v", {"gmm": {"y": (2, 2), "x": (1, 1)}, "collapse": ["x"]}, 4 + 1 + 1),
        ("y ~ L(y) + L(x, [0, 1])", {"iv": {"L.x": None}}, 10 + 1),
        ("y ~ L(y) + x:v", {"iv": {"v:x": None}}, 10),
        ("y ~ L(y) + x", {"iv": "z + v"}, 10 + 3),
        ("y ~ L(y) + x", {"iv": ["C(np.sign(z) + np.sign(v))"]}, 10 + 1 + 2),
        ("y ~ L(y) + x", {"system": True, "iv": {"x": "diff", "I(x)": "level"}}, 10 + 4 + 3),
        ("y ~ L(y) + x - 1", {"system": True, "collapse": True}, 4 + 1 + 1),
        ("y ~ L(y) + x", {"gmm": {"y": (2, 2), "v > 0": (0, 0)}}, 4 + 4 + 1),
    ],
)
def test_the_instruments_are_counted(formula, options, n_instruments):
    assert model(DATA, formula, **options).fit().n_instruments == n_instruments


def test_a_column_with_an_odd_name_is_a_key_as_it_stands():
    data = DATA.rename(columns={"y": "log wage"})
    for gmm in None, {"log wage": (2, None)}:
        fit = model(data, "`log wage` ~ L(`log wage`) + x", gmm=gmm, collapse=["log wage"]).fit()
        assert_same_fit(fit, model(DATA, collapse=True).fit())


def test_instruments_keep_the_values_that_they_had_when_the_model_was_made():
    power = 2
    specified = rr.PanelGMM.from_formula("y ~ L(y) + x", DATA, unit="id", time="year", iv=["I(z ** power)"])
    power = 3  # noqa: F841
    assert_same_fit(specified.fit(), model(DATA, iv=["I(z ** 2)"]).fit())


def test_empty_and_repeated_instruments_change_nothing():
    data = DATA.assign(triple=3 * DATA.y, zero=0.0, absent=np.nan)
    fit = model(data, gmm={"y": (2, None), "triple": (2, 3), "absent": (0, 1)}, iv=["I(x)", "zero", "fixed"]).fit()
    assert_same_fit(fit, model(data).fit())


def test_a_missing_standard_instrument_drops_rows_and_says_so():
    data = DATA.assign(z=DATA.z.mask(DATA.year == 2006))
    fit = model(data, iv=["z"]).fit()
    assert fit.nobs == 150 * 3 and "150 rows dropped for missing values (z: 150)." in fit.notes
    with pytest.raises(rr.DataError, match="z: 150"):
        model(data, "y ~ x", iv=["z"], missing="raise").fit()


def test_units_without_a_transformed_row_are_counted():
    fit = model(DATA[(DATA.id >= 7) | (DATA.year < 2003)]).fit()
    assert fit.n_units == 143 and "7 units dropped: too few complete periods for first differences." in fit.notes


@pytest.mark.parametrize("options", [{}, {"orthogonal": True}, {"subset": "year > 2003"}, {"iv": ["L(z, 2)"]}])
@pytest.mark.few_clusters
def test_time_effects_are_the_dummies_of_the_periods_that_are_drawn_on(options):
    data = ragged_panel()
    effects, dummies = (
        model(data, time_effects=True, **options).fit(),
        model(data, "y ~ L(y) + x + i(year)", **options).fit(),
    )
    assert_allclose(effects.params, dummies.params[effects.params.index], rtol=1e-8)
    assert effects.wald_test("i(year)").df_num == len(dummies.params) - 2
    assert len(rr.compare([effects, dummies]).to_frame()) == len(effects.params)


def test_a_system_without_an_intercept_has_every_time_effect():
    with_intercept, without = (
        model(DATA, f"y ~ L(y){one}", system=True, time_effects=True).fit() for one in ("", "-1")
    )
    assert list(without.params.index[1:]) == [f"year[{year}]" for year in range(2002, 2007)]
    assert_allclose(without.params[["L(y)", "year[2002]"]], with_intercept.params[["L(y)", "Intercept"]], rtol=1e-8)


@pytest.mark.parametrize("orthogonal", [False, True])
@pytest.mark.parametrize("constant", ["fixed", "I((fixed + 1e-3 * x) - 1e-3 * x)"])
def test_a_regressor_that_is_constant_over_time_is_omitted(constant, orthogonal):
    with pytest.warns(rr.RobustregWarning, match="omitted because of collinearity"):
        fit = model(DATA.assign(fixed=DATA.fixed + 9), f"y ~ L(y) + {constant} + x", orthogonal=orthogonal).fit()
    assert len(fit.omitted) == 1 and "(omitted)" in str(fit)
    assert_same_fit(fit, model(DATA, orthogonal=orthogonal).fit())


def test_a_system_keeps_a_constant_regressor_and_says_what_that_assumes():
    fit = model(DATA, "y ~ L(y) + fixed + x", system=True, time_effects=True).fit()
    (note,) = [note for note in fit.notes if "unit effect is uncorrelated" in note]
    assert note.about == ("fixed",)


def test_a_trend_displaces_the_last_time_effect_and_a_table_of_the_trend_says_so():
    with pytest.warns(rr.RobustregWarning, match=r"year\[2006\] omitted"):
        fit = model(DATA, "y ~ L(y) + year", time_effects=True).fit()
    assert fit.overid_test().df_num == model(DATA, "y ~ L(y)", time_effects=True).fit().overid_test().df_num
    assert "omitted" in str(rr.compare(fit, keep="year")) and "omitted" not in str(rr.compare(fit, keep="L(y)"))


def test_levels_and_centres_come_from_the_rows_that_are_drawn_on():
    data = DATA.assign(g=np.where(DATA.id < 100, np.where(DATA.v > 0, "b", "c"), "a"))
    formula, options = "y ~ L(y) + center(x) + g", {"system": True, "iv": {"center(z):g": "level"}}
    fit, expected = (
        model(data, formula, subset="id < 100", **options).fit(),
        model(data[data.id < 100], formula, **options).fit(),
    )
    assert_same_fit(fit, expected)
    assert fit.notes == expected.notes


@pytest.mark.parametrize(
    "options, year",
    [
        ({"subset": "year > 2003"}, 2003),
        ({"subset": "year < 2006", "orthogonal": True}, 2006),
        ({"iv": {"L(z, 2)": "level"}}, 2002),
    ],
)
@pytest.mark.filterwarnings("ignore:.*orthogonal deviations also use")
def test_a_system_warns_of_a_period_that_is_read_but_has_no_time_effect(options, year):
    data = dynamic_panel(1000).assign(y=lambda d: d.y + 5 + 3 * (d.year == year))
    with pytest.warns(rr.RobustregWarning, match=rf"no time effect for {year},.*C\(year\)"):
        model(data, system=True, time_effects=True, **options).fit()
    advised = model(data, "y ~ L(y) + x + C(year)", system=True, **options).fit()
    assert advised.params["L(y)"] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("in_formula, in_iv", [("C(g)", "g"), ("g", "i(g)"), ("C(g, Treatment('b'))", "C(g)")])
def test_iv_finds_a_categorical_regressor_however_it_is_written(in_formula, in_iv):
    data, formula = DATA.assign(g=np.where(DATA.v > 0, "a", "b")), f"y ~ L(y) + x + {in_formula}"
    fit, expected = (model(data, formula, system=True, iv={one: "diff"}).fit() for one in (in_iv, in_formula))
    assert_same_fit(fit, expected)


def test_iv_tells_a_number_from_its_categories_and_gives_each_spelling_its_column():
    data = DATA.assign(k=np.sign(DATA.v) + np.sign(DATA.z))
    assert model(data, "y ~ L(y) + C(k)", system=True, iv={"k": "diff"}).fit().n_instruments == 14 + 1 + 2 + 1
    assert model(data, "y ~ L(y) + x:v", system=True, iv={"x:v": "diff", "v:x": "level"}).fit().n_instruments == 17
