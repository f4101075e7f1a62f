"""Likely mistakes that still give estimates must produce a note, a warning or an error."""

import pytest
from support import ols

import robustreg as rr
from robustreg import diagnostics


@pytest.fixture
def panel(d):
    return d.assign(unit=d.t // 6, year=d.t % 6)


def test_lags_that_run_across_units_are_noted(panel):
    def noted(formula, data=panel, **options):
        return any("lags run from the end of one unit" in note for note in ols(formula, data, **options).notes)

    assert noted("y.diff() ~ x.diff()", cov_type="cluster", groups="unit")
    assert noted("y ~ x.shift() | unit")
    assert noted("y ~ x.shift()", panel.set_index(["unit", "year"]))
    assert not noted("y ~ x.groupby(unit).shift() | unit")
    assert not noted("y ~ x.groupby(unit).shift() | year", panel.sort_values(["year", "unit"]))
    assert not any("lags run" in note for note in ols("y ~ x.shift() | year", panel).notes)


@pytest.mark.parametrize(
    "options", [{"cov_type": "HAC", "time": "year", "groups": "unit"}, {"cov_type": "driscoll-kraay", "time": "year"}]
)
def test_a_shift_is_checked_against_the_time_variable_of_the_covariance(panel, options):
    formula, options = "y ~ x.groupby(unit).shift()", options | {"maxlags": 1}
    assert not any("L(x)" in note for note in ols(formula, panel, **options).notes)
    for irregular in panel.drop(index=9), panel[::-1]:
        with pytest.warns(rr.RobustregWarning, match=r"L\(x\)"):
            ols(formula, irregular, **options)


def test_a_shift_of_a_single_series_warns_only_across_a_gap(d):
    assert ols("y ~ x.shift()", d, cov_type="HAC", time="t").nobs == 119
    assert rr.OLS.from_formula("y ~ x.shift()", d.drop(index=9), time="t", subset="t > 20").fit().nobs == 99
    with pytest.warns(rr.RobustregWarning, match=r"L\(x\)"):
        ols("y ~ x.shift()", d.drop(index=9), cov_type="HAC", time="t")


@pytest.mark.parametrize(("effects", "options"), [("", {"unit": "unit"}), ("| year + unit", {})])
def test_an_event_study_that_drops_never_treated_units_warns(panel, effects, options):
    panel["rel"] = (panel.year - 2 - panel.unit % 3).where(panel.unit > 4)
    with pytest.warns(rr.RobustregWarning, match="5 whole units of unit.*never treated"):
        rr.OLS.from_formula(f"y ~ i(rel, ref=[-1, -4]) {effects}", panel, **options).fit()
    assert rr.OLS.from_formula(f"y ~ i(rel.fillna(-1), ref=-1) {effects}", panel, **options).fit().nobs == 120
    assert (
        rr.OLS.from_formula(f"y ~ i(rel, ref=[-1, -4]) {effects}", panel, subset="unit > 4", **options).fit().nobs == 90
    )


@pytest.mark.parametrize("term", ["e:x", "I(e**2)"])
def test_an_exogenous_term_computed_from_an_endogenous_variable_warns(d, term):
    with pytest.warns(rr.RobustregWarning, match="treated as exogenous"):
        rr.IV2SLS.from_formula(f"y ~ x + {term} + [e ~ z]", d).fit()


@pytest.mark.parametrize(
    "formula", ["y ~ x + [e + e:x ~ z + z:x]", "y ~ e.shift() + [e ~ z]", "y ~ h + [i(h, e) ~ i(h, z)]"]
)
def test_valid_uses_of_an_endogenous_variable_do_not_warn(d, formula):
    assert not any("exogenous" in note for note in rr.IV2SLS.from_formula(formula, d).fit().notes)


def test_months_coded_as_yyyymm_warn(d):
    with pytest.warns(rr.RobustregWarning, match="yyyymm"):
        ols("y ~ x", d.assign(month=200001 + 100 * (d.t // 12) + d.t % 12), cov_type="HAC", time="month")


def test_hac_notes_when_maxlags_exceeds_the_length_of_the_series(d, panel):
    assert any("too small" in note for note in ols("y ~ x", d, cov_type="HAC", maxlags=400).notes)
    assert not ols("y ~ x", panel, cov_type="HAC", maxlags=5, time="year", groups="unit").notes


def test_durbin_watson_warns_after_a_clustered_fit(panel):
    with pytest.warns(rr.RobustregWarning, match="one series"):
        diagnostics.durbin_watson(ols("y ~ x", panel, cov_type="cluster", groups="unit"))


def test_a_confidence_level_passed_as_alpha_warns(d):
    with pytest.warns(rr.RobustregWarning, match="5% interval"):
        ols("y ~ x", d).conf_int(0.95)


@pytest.mark.parametrize("unit", [1e-165, 1e160])
def test_an_outcome_whose_squares_overflow_or_underflow_raises(d, unit):
    with pytest.raises(rr.EstimationError, match="Rescale"):
        ols("y ~ x", d.assign(y=d.y * unit), cov_type="HC1")


@pytest.mark.parametrize(
    "call, hint",
    [
        (lambda d: rr.OLS.from_formula("y ~ x", d, weights="w"), "WLS"),
        (lambda d: ols("y ~ x", d, cluster="g"), 'cov_type="cluster", groups='),
        (lambda d: ols("y ~ x", d, debiased=True), "small="),
        (lambda d: ols("y ~ x", d, cov_type="hac-groupsum"), "driscoll-kraay"),
        (lambda d: ols("y ~ x", d, cov_type="cluster", groups="g h"), "list"),
        (lambda d: ols("y ~ x + EntityEffects", d), "after a vertical bar"),
    ],
)
def test_names_from_other_packages_raise_with_the_robustreg_equivalent(d, call, hint):
    with pytest.raises((TypeError, rr.RobustregError), match=hint):
        call(d)


@pytest.mark.parametrize("formula", ["y ~ L(x)", "y ~ x | firm"])
def test_a_mistyped_unit_label_warns_even_if_its_row_is_dropped(panel, formula):
    panel["firm"] = ("Firm " + panel.unit.astype(str)).mask(panel.t == 8, "firm 1")
    with pytest.warns(rr.RobustregWarning, match="'Firm 1' and 'firm 1'"):
        rr.OLS.from_formula(formula, panel, unit="firm", time="year").fit()
