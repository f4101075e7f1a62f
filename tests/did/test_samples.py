"""How `DiD` reads cohorts and settles its sample, and the cells that it cannot estimate."""

import numpy as np
import pandas as pd
import pytest
from did.staggered import assert_same_effects, did, each_method, make_panel, model
from numpy.testing import assert_allclose

import robustreg as rr


def warns(text):
    return pytest.warns(rr.RobustregWarning, match=text)


@pytest.fixture
def d():
    return make_panel()


@pytest.mark.parametrize("never", [np.nan, np.inf, 7, 9999, 1e30, pd.NA])
def test_the_codes_of_the_never_treated(d, never):
    start = d.start.astype("Int64" if never is pd.NA else float).mask(d.start == 0, never)
    assert_same_effects(did(d.assign(start=start)), did(d, treatment="on"))


@pytest.mark.parametrize(
    ("convert", "options", "label"),
    [
        (lambda t: pd.to_datetime((2000 + t).astype("Int64").astype("string"), format="%Y"), {}, "2003-01-01"),
        (
            lambda t: pd.PeriodIndex([None if np.isnan(q) else pd.Period("2000Q4") + int(q) for q in t], freq="Q"),
            {},
            "2001Q3",
        ),
        (lambda t: (1901 + 5 * t).fillna(9999), {"step": 5}, "1916"),
        (lambda t: (t**2).fillna(9999), {"step": "observed"}, "9"),
        (lambda t: t - 3, {}, "0"),
    ],
)
def test_cohorts_and_periods_may_be_any_kind_of_time(d, convert, options, label):
    timed = d.assign(t=convert(d.t.astype(float)), start=convert(d.start.replace(0, np.nan)))
    for timing in {}, {"treatment": "on"}:
        fit = did(timed, anticipation=1, **options, **timing)
        assert_same_effects(fit, did(d, anticipation=1))
        assert fit.aggregate("cohort").params.index[0] == f"cohort[{label}]"


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(on=d.on.mask((d.id == 3) & (d.t == 5), 0)), {"treatment": "on"}, "off for unit 3 at t = 5"),
        (lambda d: d, {"treatment": "start"}, "must be 0 or 1, but is 3 for unit 0"),
        (lambda d: d.assign(start=d.on), {}, "varies within unit 0"),
        (lambda d: pd.concat([d, d]), {}, "leave out unit="),
        (lambda d: d.assign(t=d.t - 1, start=(d.start - 1).clip(0)), {}, "0 is ambiguous"),
        (lambda d: d.assign(t=2 * d.t), {"step": 2}, "3 falls between two periods"),
        (lambda d: d.assign(start=d.start + 0.5), {}, "must be integers"),
        (lambda d: d.assign(start=d.start.astype(str)), {}, "must be a time like those of t"),
        (lambda d: d.assign(t=pd.to_datetime(d.t, unit="D")), {}, "must be a time like those of t"),
        (lambda d: d.assign(start=d.start.astype(object).replace(0, "never")), {}, "values such as .*'never'"),
        (lambda d: d.assign(start=1 * (d.start > 0)), {}, "lack of an untreated period: cohort 1"),
        (lambda d: d[d.start == 3], {}, "no controls"),
        (lambda d: d[d.t < 3], {}, "No observation in the estimation sample is treated"),
        (lambda d: d.assign(start=1), {}, "No unit is observed before"),
        (lambda d: d, {"formula": "y ~ on + x", "treatment": "on"}, "cannot be a covariate"),
        (lambda d: d, {"anticipation": -1}, "number of periods"),
        (lambda d: d, {"method": "imputation", "leads": 4}, "leads=3 or fewer"),
        (lambda d: d, {"method": "sun-abraham", "base": "varying"}, "option of method=.callaway"),
        (lambda d: d, {"treatment": "on", "unit": None}, "Give cohort="),
        (lambda d: d, {"treatment": "on", "cohort": "start"}, "exactly one"),
        (lambda d: d, {"time": None}, "needs time="),
    ],
)
def test_what_cannot_be_estimated_is_refused_with_its_cause(d, change, options, message):
    with pytest.raises((rr.RobustregError, TypeError), match=message):
        did(change(d), **options)


@pytest.mark.parametrize(("frequency", "zone"), [("M", None), ("Y", None), ("M", "Asia/Tokyo")])
def test_a_cohort_dated_at_the_other_end_of_its_period_is_not_rounded(d, frequency, zone):
    """1 March is nearest to 28 February, which would start the treatment a period early."""

    def dates(t, how):
        periods = pd.period_range("2001-01", periods=8, freq=frequency)
        return t.map(dict(enumerate(periods.to_timestamp(how=how).normalize().tz_localize(zone))))

    start = d.start.replace(0, np.nan)
    for time, cohort in ("end", "start"), ("start", "end"):
        with pytest.raises(rr.DataError, match=r"falls between two periods.*to_period"):
            did(d.assign(t=dates(d.t, time), start=dates(start, cohort)))
    just_after = dates(start, "end").fillna(dates(pd.Series([7]), "start")[0])
    assert_same_effects(did(d.assign(t=dates(d.t, "end"), start=just_after)), did(d))


def test_anticipation_that_is_shorter_than_the_gaps_gets_a_warning(d):
    waves = d.assign(t=5 * d.t, start=5 * d.start)
    with warns("covers no period.*step="):
        did(waves, anticipation=1)
    assert_same_effects(did(waves, anticipation=1, step=5), did(d, anticipation=1))


def test_rows_outside_the_subset_date_the_cohort_but_cause_no_error(d):
    wanted = ~((d.t == 3) & (d.id < 6)) & (d.id != 9)
    broken = d.assign(on=d.on.mask((d.id == 9) & (d.t == 6), 0))
    assert_same_effects(did(broken, treatment="on", subset=wanted), did(d[wanted]))
    assert "uncertain for 2 units" in " ".join(did(d[wanted], treatment="on", method="imputation").notes)


def test_a_dot_in_the_formula_leaves_out_the_cohort(d):
    assert_same_effects(did(d[["y", "x", "id", "t", "start"]], "y ~ ."), did(d, "y ~ 0 + x"))


@each_method
def test_a_cohort_without_an_untreated_period_is_dropped(method):
    d = make_panel((1, 3, 0))
    for timing, which in ({}, "cohort 1"), ({"treatment": "on"}, "treated when first observed"):
        with warns(f"84 rows dropped.*{which}"):
            fit = did(d, method=method, **timing)
        assert_same_effects(fit, did(d[d.start != 1], method=method))
        assert (fit.sample == (d.start != 1)).all()


@each_method
def test_the_last_cohort_stands_in_for_the_never_treated(method):
    d = make_panel((3, 4, 6))
    fit, options = did(d, method=method), {"control": "not-yet"} if method == "callaway-santanna" else {}
    assert_same_effects(fit, did(d[d.t < 6], method=method, **options))
    assert "cohort 6 serves as the never treated" in fit.notes[0]


@each_method
def test_a_period_without_controls_has_no_effects(d, method):
    with warns("2 cells|28 treated rows"):
        fit = did(d[(d.t < 6) | (d.start > 0)], method=method)
    assert_allclose(fit.params, did(d[d.t < 6], method=method).params)


@each_method
def test_an_empty_cell_is_named(d, method):
    with warns(r"1 cell \(cohort 3 in 4\)"):
        assert len(did(d[(d.start != 3) | (d.t != 4)], method=method).aggregate("time").params) == 3


def test_cells_without_overlap_or_with_collinear_controls_are_left_out(d):
    with warns("do not overlap"):
        fit = did(d.assign(z=d.z + 30 * (d.start == 3)), "y ~ z")
    assert_same_effects(fit, did(d[d.start != 3], "y ~ z"))
    assert "84 rows not used" in fit.notes[-1]
    with pytest.raises(rr.EstimationError, match="collinear in the sample of one"):
        did(d.assign(z=d.z * (d.start > 0)), "y ~ z")


def test_a_category_without_treated_units_gives_its_controls_no_weight(d):
    d["odd"] = (d.start == 0) & (d.id < 12)
    assert_same_effects(did(d, "y ~ odd"), did(d[~d.odd]))


def test_a_control_with_a_propensity_near_one_is_trimmed():
    """The outcome is linear in z but for one control. It still moves the regression, but has no weight of its own."""
    z = np.r_[np.repeat([0, 1, 2], [10, 140, 2000]), np.repeat([0, 1, 2], [10, 10, 10])]
    d = pd.DataFrame({"id": np.arange(len(z)), "z": z, "start": np.repeat([2, 0], [2150, 30]), "change": 0.0})
    d.loc[len(d) - 1, "change"] = 1.0
    line = np.polyfit(d.z[d.start == 0], d.change[d.start == 0], 1)
    r, kept = d.change - np.polyval(line, d.z), (d.start == 0) & (d.z < 2)
    fit = did(pd.concat([d.assign(t=1, y=0.0), d.assign(t=2, y=d.change)]), "y ~ z")
    assert_allclose(fit.params, r[d.start == 2].mean() - np.average(r[kept], weights=14.2 ** d.z[kept]), rtol=1e-2)


@each_method
def test_a_collinear_covariate_is_omitted(d, method):
    with warns(r"I\(2 \* x\) omitted"):
        assert_same_effects(did(d, "y ~ x + I(2 * x)", method=method), did(d, "y ~ x", method=method))


@pytest.mark.parametrize("method", ["sun-abraham", "imputation"])
@pytest.mark.parametrize("covariate", ["rate", "born"])
def test_an_omitted_covariate_costs_no_cell_by_its_rounding(d, method, covariate):
    born = (1960 + 5 * d.z).astype("float32")
    d = d.assign(rate=0.1, born=born + np.spacing(born) * (d.x > 0))
    with warns(f"{covariate} omitted"):
        fit = did(d, f"y ~ {covariate}", method=method)
    assert_same_effects(fit, did(d, method=method))


@pytest.mark.parametrize("method", ["sun-abraham", "imputation"])
def test_covariates_that_the_fixed_effects_or_the_treatment_absorb(d, method):
    with warns(r"write z:C\(t\)"):
        assert_same_effects(did(d, "y ~ z", method=method), did(d, method=method))
    assert "omitted" in did(d, "y ~ z:C(t)", method=method).notes[0]  # as a reference level, without a warning
    with pytest.raises(rr.EstimationError, match="untreated observations"):
        did(d, "y ~ I(on * x)", method=method)


def test_leads_that_trends_absorb_are_left_out(d):
    with warns("smaller leads="):
        fit = did(d, "y ~ I(t * (start == 3)) + I(t * (start == 5))", method="imputation")
    assert fit.aggregate("event").params.index[0] == "event[0]"


@each_method
@pytest.mark.parametrize(("start", "group"), [(5, r"cohort 5"), (0, "the never treated")])
def test_a_group_in_one_cluster_gets_a_warning(d, method, start, group):
    with warns(f"only one cluster in {group}"):
        fit = model(d, method=method).fit(groups=d.id.mask(d.start == start, -1))
    (note,) = [note for note in fit.aggregate("cohort").notes if "only one cluster" in note]
    assert note.about == (("cohort[5]",) if start else ("cohort[3]", "cohort[5]"))
