"""What a fit warns of, and what it refuses."""

import warnings

import numpy as np
import pandas as pd
import pytest
from panel_gmm.dense import dynamic_panel, model

import robustreg as rr
from robustreg.estimation.panel_gmm.strength import f_and_bias

DATA = dynamic_panel(300)


def notes_with(words, notes):
    return [note for note in notes if words in note]


@pytest.mark.parametrize(
    "options", [{}, {"system": True}, {"gmm": {"L(y)": (1, None)}}, {"iv": ["L(y, 2)"]}, {"orthogonal": True}]
)
def test_a_sound_fit_only_counts_its_missing_lags(options):
    fit = model(DATA, **options).fit()
    assert fit.notes == notes_with("dropped for missing values", fit.notes)
    assert fit.overid_test().notes == ()


@pytest.mark.parametrize(
    "formula, options, words",
    [
        ("y ~ L(y)", {"gmm": {"y": (1, None)}}, "lags of y in gmm"),
        ("y ~ L(y)", {"gmm": {"L(y)": (0, 2)}}, r"lags of L\(y\) in gmm"),
        ("exp(y / 9) ~ L(exp(y / 9))", {"gmm": {"y": (1, 3)}}, "lags of y in gmm"),
        ("y ~ L(y)", {"iv": ["L(y)"]}, r"L\(y\) in iv"),
        ("y ~ L(y)", {"iv": ["L(y, 2)"], "orthogonal": True}, "In orthogonal deviations"),
        ("y ~ L(y)", {"iv": ["L(y, 2)"], "system": True}, r"L\(y, 2\) in iv.*In levels"),
        ("y ~ L(y)", {"iv": {"L(y)": "level"}, "system": True}, "In levels"),
        ("y ~ Lagged", {}, r"Lagged equals the outcome's lag.*L\(y\)"),
    ],
)
def test_instruments_that_hold_the_error_are_warned_of(formula, options, words):
    with pytest.warns(rr.RobustregWarning, match=words) as caught:
        fit = model(DATA.assign(Lagged=DATA.groupby("id").y.shift()), formula, **options).fit()
    assert len(caught) == 1 and caught[0].filename == __file__
    assert "inconsistent" in str(rr.compare(fit))


def test_a_lag_that_was_computed_beforehand_can_be_declared_endogenous():
    fit = model(DATA.assign(lag=DATA.groupby("id").y.shift()), "y ~ lag + x", iv={"lag": None}).fit()
    assert fit.params.to_numpy() == pytest.approx(model(DATA).fit().params.to_numpy())


def test_more_instruments_than_units_give_a_warning_and_a_note():
    with pytest.warns(rr.RobustregWarning, match="rank is 20, for 37 instruments"):
        fit = model(dynamic_panel(20, 10)).fit()
    for notes in fit.notes, fit.overid_test().notes:
        assert "collapse=True" in notes_with("37 instruments for 20 units", notes)[0]


def test_a_moment_that_is_fitted_exactly_gets_no_infinite_weight():
    """One unit has the last period, so the one-step residuals satisfy that time effect's moment in every unit."""
    data = DATA[(DATA.year < 2006) | (DATA.id == 0)]
    with pytest.warns(rr.RobustregWarning, match="singular"):
        fits = [
            model(data.assign(x=c * data.x), orthogonal=True, time_effects=True, collapse=True).fit() for c in (1, 3)
        ]
    assert fits[0].params["L(y)"] == pytest.approx(fits[1].params["L(y)"], rel=1e-8)


def test_a_persistent_series_has_weak_instruments():
    fit = model(dynamic_panel(100, rho=0.9, effect=2).assign(x=lambda d: d.v)).fit()
    (note,) = notes_with("instruments are weak", fit.notes)
    assert note.about == ("L(y)",) and note in fit.overid_test().notes


def test_the_first_stage_f_is_near_the_effective_f_of_the_same_regression():
    fit = model(DATA, gmm={}, iv=["z", "v", "L(x)"], orthogonal=False, twostep=False).fit()
    iv = rr.IV2SLS.from_formula("D(y) ~ 0 + D(x) + [L(D(y)) ~ D(z) + D(v) + L(D(x))]", DATA, unit="id", time="year")
    expected = iv.fit("cluster").first_stage.effective_f
    assert f_and_bias(fit._live.steps, np.array([0]))[0].item() == pytest.approx(expected, rel=0.5)


def test_the_estimated_bias_is_near_the_simulated_one():
    fits = [model(dynamic_panel(150, 10, seed, effect=2), system=True, twostep=False).fit() for seed in range(40)]
    estimated = np.mean([f_and_bias(fit._live.steps, np.array([1]))[1] for fit in fits])
    assert estimated == pytest.approx(np.mean([(fit.params["L(y)"] - 0.5) / fit.bse["L(y)"] for fit in fits]), rel=0.5)
    assert all(notes_with("instruments are weak", fit.notes) for fit in fits)


def test_strong_instruments_have_no_note_though_the_units_are_few():
    """x explains nearly all of y, so its lags predict L(y) well and leave no room for bias."""
    data = dynamic_panel(50, 8, slope=10)
    assert not notes_with("instruments are weak", model(data).fit().notes)


def test_a_regressor_that_varies_in_one_unit_has_the_note_on_few_clusters():
    fit = model(
        DATA.assign(treated=1.0 * ((DATA.id == 5) & (DATA.year > 2003))), "y ~ L(y) + x + treated", twostep=False
    ).fit()
    assert notes_with("entirely on one of the clusters", fit.notes)[0].about == ("treated",)


@pytest.mark.parametrize("options, words", [({}, "Windmeijer"), ({"system": True, "twostep": False}, "unit effect")])
def test_nonrobust_standard_errors_that_are_too_small_have_a_note(options, words):
    assert notes_with(words, model(DATA, **options).fit("nonrobust").notes)


def test_sargans_test_has_a_note_unless_the_fit_assumes_as_much():
    assert not model(DATA, twostep=False).fit("nonrobust").overid_test().notes
    assert notes_with("homoskedastic", model(DATA).fit().overid_test("sargan").notes)
    assert notes_with("unit effect", model(DATA, twostep=False, system=True).fit("nonrobust").overid_test().notes)


@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"formula": "y ~ L(y) | year"}, rr.FormulaError, "time_effects=True"),
        ({"formula": "y ~ L(y) + [x ~ z]"}, rr.FormulaError, "gmm= and iv="),
        ({"formula": "y ~ fixed"}, rr.EstimationError, "no regressors"),
        ({"formula": "I(2 * x + fixed) ~ x"}, rr.EstimationError, "exact combination"),
        ({"formula": "y ~ L(y) + i(year)", "time_effects": True}, rr.EstimationError, "Two columns"),
        ({"gmm": {"np.arange(1800)": (0, 0)}}, rr.FormulaError, "columns of the data"),
        ({"noleveleq": True}, TypeError, "system=True"),
        ({"colapse": True}, TypeError, "Did you mean 'collapse'"),
        ({"formula": "I(1e80 * y) ~ L(y)"}, rr.EstimationError, "Rescale"),
        ({"system": "yes"}, TypeError, "True or False"),
        ({"gmm": ["y"]}, TypeError, "must be a dict"),
        ({"gmm": {"y": 2}}, rr.RobustregError, "must be a pair"),
        ({"gmm": {"y": (3, 2)}}, rr.RobustregError, "must be a pair"),
        ({"gmm": {"y": (-1, None)}}, rr.RobustregError, "must be a pair"),
        ({"gmm": {"yy": (2, 3)}}, rr.FormulaError, "no column 'yy'"),
        ({"gmm": {"C(id)": (2, 3)}}, rr.FormulaError, "categorical"),
        ({"gmm": {"y": (2, 3), "y + x": (4, 5)}}, rr.FormulaError, "twice"),
        ({"gmm": {"y": (2, 3), "I(1 / (id - 3))": (2, 3)}}, rr.DataError, "infinite"),
        ({"gmm": {}}, rr.EstimationError, "too few instruments: 1 for 2"),
        ({"gmm": {"y": (6, None)}}, rr.EstimationError, "needs 7 consecutive periods"),
        ({"subset": "year == 2006", "orthogonal": True}, rr.EstimationError, "for a row in the subset"),
        ({"collapse": ["x"]}, rr.RobustregError, "not a key of gmm"),
        ({"collapse": 1}, TypeError, "collapse must be"),
        ({"iv": {"z": "level"}}, rr.RobustregError, "system=True"),
        ({"iv": {"z": "levels"}}, rr.RobustregError, "Did you mean 'level'"),
        ({"iv": {"z": None}}, rr.FormulaError, "no such term"),
        ({"iv": iter(["z"])}, TypeError, "must be a list"),  # from_formulas would use it up on its first model
        ({"iv": [DATA.z]}, TypeError, "as text"),
        ({"iv": ["I(z * np.nan)"]}, rr.DataError, "missing in every row"),
    ],
)
def test_a_model_that_is_not_defined_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        model(DATA, **options).fit()


@pytest.mark.parametrize(
    "data, formula, error, words",
    [
        (DATA[DATA.year < 2002], "y ~ L(y)", rr.EstimationError, "needs 3 consecutive periods.*spans 1 period"),
        (DATA[DATA.year < 2003], "y ~ L(y)", rr.EstimationError, "needs 3 consecutive periods.*spans 2 periods"),
        (DATA[DATA.year < 2004], "y ~ L(y, [1, 2])", rr.EstimationError, "needs 4 consecutive periods"),
        (DATA[DATA.year % 3 > 0], "y ~ L(y)", rr.EstimationError, "with no missing value"),
        (DATA.assign(x=np.nan), "y ~ L(y) + x", rr.DataError, "x is missing in every row"),
        (DATA.assign(year=5 * DATA.year), "y ~ L(y)", rr.DataError, "step=5"),
        (DATA.assign(year=5 * DATA.year), "y ~ x", rr.DataError, "step=5"),
        (DATA.assign(year=DATA.year + 100 * DATA.id), "y ~ L(y)", rr.DataError, "for short panels"),
        (pd.concat([DATA, DATA[:1]]), "y ~ x", rr.DataError, "several rows"),
        (DATA[DATA.id < 2], "y ~ L(y) + x + v", rr.EstimationError, "twostep=False"),
        (dynamic_panel(5, 110), "y ~ L(y)", rr.EstimationError, "5,886 instruments.*collapse=True"),
    ],
)
def test_data_that_cannot_be_fitted_are_refused(data, formula, error, words):
    with pytest.raises(error, match=words):
        model(data, formula).fit()


def test_the_unit_and_the_time_are_required():
    for options in {}, {"unit": "id"}, {"time": "year"}:
        with pytest.raises(TypeError, match=r"PanelGMM needs (unit|time)="):
            rr.PanelGMM.from_formula("y ~ L(y)", DATA, **options)
    with pytest.raises(TypeError, match="from_formula"):
        rr.PanelGMM(DATA.y, DATA.x)


def test_tests_that_do_not_exist_give_their_reason_and_print_as_dots():
    fit = model(dynamic_panel(300, 3)).fit()
    for call, words in [
        (lambda: fit.serial_test(1), "no unit has two differenced residuals"),
        (lambda: fit.serial_test(10**12), "no unit has two differenced residuals"),
        (lambda: fit.serial_test(0), "positive integer"),
        (fit.overid_test, "exactly identified"),
        (lambda: fit.overid_test(instruments="levels"), "system=True"),
    ]:
        with pytest.raises(rr.HypothesisError, match=words):
            call()
    assert "z =      .  Pr > z =      ." in str(fit) and "chi2(.)" in str(fit)
    assert "Hansen" not in str(rr.compare(fit))


def test_the_level_instruments_cannot_be_tested_if_the_estimates_need_them():
    fit = model(DATA, "y ~ L(y) + x + v", gmm={"y": (2, 2), "x": (6, 6), "v": (0, 0)}, collapse=True, system=True).fit()
    with pytest.raises(rr.HypothesisError, match="do not identify"):
        fit.overid_test(instruments="levels")


@pytest.mark.parametrize("options", [{}, {"system": True}, {"collapse": True, "time_effects": True}])
@pytest.mark.parametrize("shift", [1e5, 3e5, 1e6, 1e7, 1e9])
def test_instruments_with_a_huge_mean_are_not_lost_in_silence(shift, options):
    with warnings.catch_warnings(action="error"):
        try:
            fit = model(DATA.assign(y=DATA.y + shift), **options).fit()
        except (rr.RobustregWarning, rr.EstimationError) as said:
            assert "variation of y is tiny" in str(said)
        else:
            assert fit.n_instruments == model(DATA, **options).fit().n_instruments


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_instruments_that_do_repeat_others_are_not_said_to_be_lost(dtype):
    data = DATA.assign(age=DATA.year / 10 + DATA.fixed, dummy=DATA.v > 2, year2=DATA.year).astype({"age": dtype})
    fit = model(data, gmm=dict.fromkeys(["y", "age", "dummy", "year2", "fixed"], (2, None))).fit()
    assert not notes_with("left out", fit.notes)


def test_a_lagged_difference_of_the_outcome_may_instrument_the_levels():
    assert not notes_with("inconsistent", model(DATA, iv={"L(D(y))": "level"}, system=True).fit().notes)


def test_rows_outside_the_subset_that_the_transform_uses_are_counted():
    first, last = DATA.year.min(), DATA.year.max()
    assert notes_with("differences also use 300 rows outside", model(DATA, subset=DATA.year > first + 2).fit().notes)
    assert not notes_with("outside the subset", model(DATA, subset=DATA.year < last).fit().notes)
    with pytest.warns(rr.RobustregWarning, match="orthogonal deviations also use 300 rows outside the subset"):
        model(DATA, subset=DATA.year < last, orthogonal=True).fit()
