"""Averages of the cells, their tests and notes, and the rest of the package on them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from did.staggered import assert_same_effects, did, each_method, make_panel, model
from numpy.testing import assert_allclose

import robustreg as rr

pytestmark = pytest.mark.few_clusters


@pytest.mark.parametrize(
    ("options", "g", "t", "base", "controls"),
    [
        ({}, 3, 5, 2, [0]),
        ({"control": "not-yet"}, 3, 4, 2, [0, 5]),
        ({"control": "not-yet"}, 5, 1, 4, [0]),
        ({"control": "not-yet", "base": "varying"}, 5, 2, 1, [0, 3]),
        ({"control": "not-yet", "anticipation": 1}, 3, 3, 1, [0, 5]),
        ({"control": "not-yet", "anticipation": 1}, 3, 4, 1, [0]),
    ],
)
def test_a_cell_is_a_difference_of_mean_changes(options, g, t, base, controls):
    d = make_panel()
    y = d.pivot(index=["start", "id"], columns="t", values="y")
    change, cells = y[t] - y[base], did(d, **options).aggregate("time", "cohort")
    assert_allclose(cells.params[f"cohort[{g}]:time[{t}]"], change[g].mean() - change[controls].mean())


def test_sun_abrahams_cells_and_factor_are_those_of_the_regression():
    d = make_panel().iloc[3:]
    formula = "y ~ i(t, I(start == 3), ref=2) + i(t, I(start == 5), ref=4) + x | id + t"
    regression = rr.WLS.from_formula(formula, d, weights="w").fit("cluster", groups="state")
    cells = model(d, "y ~ x", method="sun-abraham", weights="w").fit(groups="state").aggregate("cohort", "time")
    assert_allclose(cells.summary_frame(), regression.summary_frame().drop("x"), rtol=1e-7)


@pytest.mark.parametrize(("unit", "effects", "groups"), [("id", "id", "id"), (None, "start", "state")])
@pytest.mark.parametrize("small", [None, True, False])
def test_the_leads_of_imputation_are_a_regression_on_the_untreated(small, unit, effects, groups):
    d = make_panel().eval("lead = (t - start) * (start > 0) * (t - start >= -2)")
    regression = rr.OLS.from_formula(f"y ~ i(lead, ref=0) + x | {effects} + t", d[d.on == 0])
    regression = regression.fit("cluster", groups=groups, small=small is not False)
    fit = model(d, "y ~ x", method="imputation", leads=2, unit=unit).fit(groups=groups, small=small)
    assert_allclose(fit.aggregate("event").cov_params().iloc[:2, :2], regression.cov_params().iloc[:2, :2])
    assert_allclose(fit.pretrend_test().pvalue, regression.wald_test("lead*").pvalue)
    assert fit.aggregate("event", window=(-2, 1), balance=True).params.index.tolist() == ["event[0]", "event[1]"]
    with pytest.raises(rr.HypothesisError, match="no cells before"):
        fit.pretrend_test(cells=True)


def test_balance_says_that_it_leaves_out_the_leads_of_imputation():
    fit, words = did(make_panel(), method="imputation"), "leaves out the periods before treatment"
    study = fit.aggregate("event", window=(-2, 1), balance=True)
    assert study.params.index.tolist() == ["event[0]", "event[1]"] and words in " ".join(study.notes)
    assert words not in " ".join(fit.aggregate("event", window=(0, 1), balance=True).notes)
    with pytest.raises(rr.RobustregError, match=words):
        fit.aggregate("event", window=(-2, -1), balance=True)


@each_method
def test_averages_weigh_the_cells_by_their_sizes(method):
    d = make_panel((3, 3, 5, 0))
    fit, on = did(d, method=method), d[d.on == 1]
    cells = fit.aggregate("cohort", "time").params
    effects = pd.Series(cells[[f"cohort[{g}]:time[{t}]" for g, t in zip(on.start, on.t, strict=True)]].values, on.index)
    for key, values in {"event": on.t - on.start, "cohort": on.start, "time": on.t}.items():
        assert_allclose(fit.aggregate(key, window=(0, None)).params, effects.groupby(values).mean())
    assert_allclose(fit.aggregate(window=(1, 2)).params, effects[(on.t - on.start).between(1, 2)].mean())
    assert_allclose(fit.aggregate(window=(0, 2), balance=True).params, effects[(on.start == 3) & (on.t < 6)].mean())


def test_bad_arguments_of_aggregate_name_the_fix():
    fit = did(make_panel())
    for call, message in [
        (lambda: fit.aggregate("evnt"), "Did you mean 'event'"),
        (lambda: fit.aggregate("event", "time"), "Aggregate by one of"),
        (lambda: fit.aggregate("event", window=3), "first and last event time"),
        (lambda: fit.aggregate("event", balance=2), "True or False"),
        (lambda: fit.aggregate("cohort", window=(None, -1)), "include those below 0"),
        (lambda: fit.aggregate("event", balance=True), "No cohort has every event time"),
        (lambda: fit.pretrend_test(window=(0, 2)), "nothing to test"),
    ]:
        with pytest.raises((rr.RobustregError, TypeError), match=message):
            call()


@each_method
@pytest.mark.parametrize("unit", ["id", None])
def test_the_blocks_and_the_order_of_the_rows_change_nothing(method, unit, monkeypatch):
    d = make_panel().drop([3, 20, 47])

    def fitted(data):
        return model(data, "y ~ x", method=method, unit=unit, weights="w").fit(groups="state")

    whole = fitted(d).aggregate("event")
    monkeypatch.setattr("robustreg.estimation.did.scores._BLOCK_ENTRIES", 150)
    monkeypatch.setattr("robustreg.algebra.rows.TILE", 1)
    parts = fitted(d.sample(frac=1, random_state=0)).aggregate("event")
    assert_allclose(parts.cov_params(), whole.cov_params(), rtol=1e-8)
    assert parts.notes == whole.notes


@each_method
def test_the_units_and_origins_of_the_variables_change_nothing(method):
    d = make_panel()
    moved = d.assign(
        x=1e6 + 1e-1 * d.x, w=1e-9 * d.w, y=d.y + 1e5, t=d.t + 1990, start=d.start.replace(0, np.nan) + 1990
    )
    assert_same_effects(*(did(data, "y ~ x", method=method, weights="w") for data in (d, moved)))


@each_method
def test_extreme_units_do_not_overflow(method):
    d = make_panel()
    extreme = did(d.assign(y=1e150 * d.y, x=1e200 * d.x, z=1e-200 * d.w), "y ~ x + z", method=method)
    assert_allclose(extreme.tvalues, did(d, "y ~ x + w", method=method).tvalues)


@pytest.mark.parametrize("method", ["sun-abraham", "imputation"])
def test_an_average_over_small_cohorts_gets_a_note(method):
    """Each cohort of two loses half of its variance, although there are 24 treated clusters."""
    d = make_panel([*range(2, 14), *[0] * 30], each=2, periods=range(1, 14))
    assert "small groups" in " ".join(did(d, method=method).aggregate(window=(0, 0)).notes)
    assert not did(d).aggregate(window=(0, 0)).notes  # the variation between cohorts is in the variance


@each_method
def test_many_clusters_get_no_note_and_few_get_a_warning(method):
    fit = did(make_panel(each=40), method=method)
    assert not [*fit.notes, *fit.aggregate("event").notes, *fit.pretrend_test().notes]
    with pytest.warns(rr.RobustregWarning, match="too few effective clusters"):
        did(make_panel(each=3), method=method).pretrend_test()


def test_a_singular_pretest_names_the_window():
    d = make_panel()
    with pytest.raises(rr.HypothesisError, match="window="):
        model(d).fit(groups=d.id // 15).pretrend_test()


@each_method
def test_a_result_is_saved_pickled_and_compared(method, tmp_path):
    fit = did(make_panel(), "y ~ x", method=method, weights="w")
    fit.save(tmp_path / "did.json")
    loaded = rr.load(tmp_path / "did.json", rr.DiDResults)
    assert (str(loaded), str(rr.compare(loaded)), loaded.nobs) == (str(fit), str(rr.compare(fit)), 252)
    for feature in loaded.aggregate, loaded.pretrend_test:
        with pytest.raises(rr.DataError, match="save"):
            feature()
    assert_same_effects(pickle.loads(pickle.dumps(fit)), fit)


@each_method
@pytest.mark.parametrize("unit", ["id", None])
def test_suest_gives_the_variance_of_a_difference(method, unit):
    d = make_panel().drop([2, 10]).eval("gap = y - x")
    fits = rr.DiD.from_formulas({y: f"{y} ~ 1" for y in "yx"}, d, cohort="start", unit=unit, time="t", method=method)
    both, gap = rr.suest(fits.fit()), model(d, "gap ~ 1", method=method, unit=unit).fit(small=False)
    clusters = d.id.nunique() if unit else len(d)
    assert_allclose(both.lincom("[y]ATT - [x]ATT").bse, gap.bse * np.sqrt(clusters / (clusters - 1)))


def test_suest_joins_a_regression_and_refuses_clusters_that_split_units():
    d = make_panel((3, 0))
    regression = rr.OLS.from_formula("y ~ on | id + t", d, unit="id", time="t").fit("cluster")
    joint = rr.suest([regression, did(d, method="imputation")]).cov_params().to_numpy()
    assert_allclose(joint, joint[0, 0])  # with one cohort, the two are the same estimator
    with pytest.raises(rr.DataError, match="split the units"):
        rr.suest([did(d), did(d, "x ~ 1")], groups="t")


def test_suest_keeps_the_note_on_small_cohorts():
    d = make_panel([*range(8, 20), *[0] * 30], each=2, periods=range(1, 20))
    assert "small groups" in " ".join(rr.suest([did(d, f"{y} ~ 1", method="sun-abraham") for y in "yx"]).notes)


def test_groups_are_the_single_fits_and_windows_are_refused():
    d, options = make_panel(each=20).eval("half = id % 2"), {"cohort": "start", "unit": "id", "time": "t"}
    fits, single = rr.DiD.from_formulas("y ~ x", d, by="half", **options).fit(), did(d, "y ~ x", subset="half == 1")
    assert_same_effects(fits[1], single)
    assert fits[1].sample.equals(single.sample)
    assert_allclose(rr.suest(fits).params, fits.params["ATT"])
    with pytest.raises(rr.RobustregError, match="no window="):
        rr.DiD.from_formulas("y ~ 1", d, window=3, **options)


@pytest.mark.parametrize(
    ("options", "base"),
    [({}, [-1]), ({"anticipation": 1}, [-2]), ({"base": "varying"}, []), ({"method": "imputation"}, [])],
)
def test_the_plot_draws_a_common_base_period_at_zero(options, base):
    pytest.importorskip("matplotlib")
    ax = rr.plots.event_study(did(make_panel(), **options).aggregate("event"), band=False)
    assert ax.lines[1].get_xydata().tolist() == [[event, 0] for event in base]


def test_the_plot_of_a_fit_asks_for_its_event_study():
    pytest.importorskip("matplotlib")
    with pytest.raises(rr.RobustregError, match="After DiD, plot"):
        rr.plots.event_study(did(make_panel()))


def test_event_studies_share_a_table_in_the_order_of_event_time():
    d = make_panel()
    events = [did(d).aggregate("event", window=(-2, 2)), did(d, method="imputation").aggregate("event")]
    assert rr.compare(events).to_frame().index.tolist() == [f"event[{e}]" for e in range(-3, 4)]


def test_a_table_cautions_its_reader_of_a_cohort_in_one_cluster():
    d = make_panel()
    with pytest.warns(rr.RobustregWarning, match="only one cluster"):
        fit = model(d).fit(groups=d.id.mask(d.start == 5, -1))
    text = " ".join(str(rr.compare(fit.aggregate("cohort"))).split())
    assert "For cohort[5], the standard errors are too small, as a cohort" in text


def test_the_average_of_groups_is_the_mean_of_their_effects():
    d = make_panel(each=20).eval("group = id % 4")
    fits = rr.DiD.from_formulas("y ~ 1", d, by="group", cohort="start", unit="id", time="t").fit()
    mean, effects = fits.average(), fits.params["ATT"]
    assert_allclose([*mean.params, *mean.bse], [effects.mean(), effects.sem()])
    assert "R-squared" not in str(rr.compare(mean))


def test_what_only_a_regression_has_is_refused_with_advice():
    fit = did(make_panel())
    for name, advice in ("standardized", "divide the outcome"), ("margins", "Use aggregate"):
        with pytest.raises(AttributeError, match=advice):
            getattr(fit, name)


@pytest.mark.parametrize("small", [None, True])
def test_the_warning_of_a_pretrend_test_advises_a_narrower_window(small):
    fit = model(make_panel(starts=(5, 7, 9, 0), each=3, periods=range(1, 10))).fit(small=small)
    with pytest.warns(rr.RobustregWarning, match="Use a narrower window="):
        fit.pretrend_test()
