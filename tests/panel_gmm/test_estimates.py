"""The estimates and tests equal their dense formulas, find the truth, and depend on nothing that they should not."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panel_gmm.dense import assert_same_fit, dense_fit, dynamic_panel, model, ragged_panel

import robustreg as rr
from robustreg.estimation.panel_gmm import design

FLAGS = ("system", "orthogonal", "twostep", "robust")
LAGS = [{"y": (2, None)}, {"y": (2, 3), "v": (0, 1)}, {"y": (3, 4), "v": (1, 1)}]
BOTH_ESTIMATORS = pytest.mark.parametrize(
    "options", [{}, {"system": True, "orthogonal": True, "time_effects": True}], ids=["difference", "system"]
)


@pytest.mark.parametrize("case, values", list(enumerate(product([False, True], repeat=len(FLAGS)))))
@pytest.mark.filterwarnings("ignore:.*orthogonal deviations also use")
def test_a_ragged_panel_gives_the_dense_formulas(case, values):
    flags, rng = dict(zip(FLAGS, values, strict=True)), np.random.default_rng(case)
    data = ragged_panel(seed=case).assign(chosen=lambda d: rng.random(len(d)) < (0.85 if case % 3 else 1))
    gmm, collapse = LAGS[case % 3], bool(rng.integers(2))
    equation = ["both", "diff", "level"][case % 3] if flags["system"] else "both"
    expected = dense_fit(data, gmm, equation, collapse=collapse, **flags)

    cov_type = "robust" if flags.pop("robust") else "nonrobust"
    specified = model(data, gmm=gmm, iv={"z": equation}, collapse=collapse, subset="chosen", **flags)
    fit, small = specified.fit(cov_type), specified.fit(cov_type, small=True)
    assert (fit.nobs, fit.n_units, fit.n_instruments) == (expected.nobs, expected.n_units, expected.n_instruments)
    assert_allclose(fit.params, expected.b, rtol=1e-8)
    assert_allclose(fit.cov_params(), expected.V, rtol=1e-7)
    for order in 1, 2, 3:
        assert_allclose([one.serial_test(order).statistic for one in (fit, small)], expected.ar(order), rtol=1e-7)
    for method in "sargan", "hansen":
        test = fit.overid_test(method)
        assert_allclose([test.statistic, test.df_num], [expected.J[method], fit.n_instruments - len(fit.params)])
        if flags["system"]:
            test = fit.overid_test(method, instruments="levels")
            assert_allclose([test.statistic, test.df_num], [expected.levels[method], expected.levels_df], rtol=1e-6)

    n, units, k = fit.nobs, fit.n_units, len(fit.params)
    iid = cov_type == "nonrobust" and not flags["twostep"]
    factor = expected.n1 / (expected.n1 - k) if iid else (n - 1) / (n - k) * units / (units - 1)
    assert_allclose(small.cov_params(), factor * expected.V, rtol=1e-7)
    assert (small.model_test.df_num, small.model_test.df_denom) == (2, n - k if iid else units - flags["system"])
    assert fit.overid_test() == fit.overid_test("sargan" if iid else "hansen")


def test_one_instrument_for_each_regressor_is_2sls_in_differences():
    data = dynamic_panel()
    fit = model(data, gmm={"y": (2, 2)}, collapse=True).fit()
    iv = rr.IV2SLS.from_formula("D(y) ~ 0 + D(x) + [L(D(y)) ~ L(y, 2)]", data, unit="id", time="year")
    expected = iv.fit("cluster", small=False)
    assert_allclose([fit.params, fit.bse], [expected.params.iloc[::-1], expected.bse.iloc[::-1]], rtol=1e-9)


def test_exogenous_regressors_in_deviations_give_the_within_estimator():
    data = ragged_panel()
    fit = model(data, "y ~ x + v", gmm={}, orthogonal=True, time_effects=True, twostep=False).fit()
    within = rr.OLS.from_formula("y ~ x + v + i(year) | id", data, unit="id").fit("CR0")
    assert_allclose([fit.params, fit.bse], [one[fit.params.index] for one in (within.params, within.bse)], rtol=1e-9)


def test_with_all_lags_of_a_balanced_panel_both_transforms_agree():
    """Arellano and Bover (1995) show this."""
    differences, deviations = (model(dynamic_panel(), "y ~ L(y)", orthogonal=one).fit() for one in (False, True))
    assert_allclose([differences.params, differences.bse], [deviations.params, deviations.bse], rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"orthogonal": True}, {"system": True}])
def test_a_large_panel_gives_the_true_coefficients(options):
    fit = model(dynamic_panel(4000), **options).fit()
    assert fit.wald_test("L(y) = 0.5, x = 1").pvalue > 0.01
    assert fit.bse.max() < 0.02
    assert fit.nlcom("x / (1 - L(y))").params.item() == pytest.approx(2, abs=0.1)


def test_autocorrelated_errors_fail_the_tests():
    data = dynamic_panel(2000, 7)
    fit = model(data.assign(y=data.y + 1.5 * data.v)).fit()  # error of measurement makes the errors MA(1)
    assert fit.serial_test(2).statistic > 3 and fit.overid_test().pvalue < 0.001


@BOTH_ESTIMATORS
def test_blocks_of_units_add_up_to_the_whole(options, monkeypatch):
    data = ragged_panel(200)
    whole = model(data, **options).fit()
    monkeypatch.setattr(design, "_BLOCK_ENTRIES", 1)
    in_blocks = model(data, **options).fit()
    assert_same_fit(in_blocks, whole, 1e-9)
    assert in_blocks.notes == whole.notes


FORMS = {
    "sorted": lambda d: (d.sort_index(), {}),
    "text units": lambda d: (d.assign(id="firm " + d.id.astype(str)), {}),
    "dates": lambda d: (d.assign(year=pd.to_datetime(d.year.astype(str))), {}),
    "periods": lambda d: (d.assign(year=pd.to_datetime(d.year.astype(str)).dt.to_period("Y")), {}),
    "five-year steps": lambda d: (d.assign(year=5 * d.year), {"step": 5}),
    "observed steps": lambda d: (d.assign(year=d.year**2), {"step": "observed"}),
    "rows without a unit or time": lambda d: (pd.concat([d, d[:3].assign(id=np.nan), d[:3].assign(year=np.nan)]), {}),
    "other units outside the subset": lambda d: (
        pd.concat([d, d.assign(id=d.id + 1000, year=d.year + 3, x=np.inf, y=np.inf)]),
        {"subset": "id < 1000"},
    ),
}


@BOTH_ESTIMATORS
@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_the_data_changes_nothing(form, options):
    data = ragged_panel()
    other, more = FORMS[form](data)
    assert_same_fit(model(other, **options, **more).fit(), model(data, **options).fit())


@BOTH_ESTIMATORS
def test_the_units_of_measurement_change_nothing(options):
    data = ragged_panel()
    fit, scaled = (model(one, **options).fit() for one in (data, data.assign(y=1e9 * data.y, x=1e-9 * data.x)))
    assert_allclose(scaled.tvalues, fit.tvalues, rtol=1e-8)
    assert_allclose(scaled.overid_test().statistic, fit.overid_test().statistic, rtol=1e-8)


def test_a_two_level_index_gives_the_unit_and_the_time():
    data = ragged_panel()
    assert_same_fit(rr.PanelGMM.from_formula("y ~ L(y) + x", data.set_index(["id", "year"])).fit(), model(data).fit())


def test_the_origin_of_a_quadratic_trend_changes_nothing():
    data = dynamic_panel()
    raw, centred = (
        model(data.assign(t=data.year - origin), "y ~ L(y) + t + I(t**2)", system=True).fit() for origin in (0, 2003)
    )
    assert raw.n_instruments == centred.n_instruments
    assert_allclose(raw.tvalues[["L(y)", "I(t ** 2)"]], centred.tvalues[["L(y)", "I(t ** 2)"]], rtol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "options",
    [{"gmm": {"y": (2, 3), "x": (1, 1)}, "iv": ["born"]}, {"gmm": {"y": (2, 3), "born": (1, 1)}, "system": True}],
)
def test_the_rounding_of_a_constant_is_no_instrument(dtype, options):
    data = dynamic_panel().assign(born=lambda d: (1960 + 5 * d.fixed).astype(dtype))
    rounded = data.assign(born=data.born + np.spacing(data.born) * (data.v > data.v.median()))
    fit, want = (model(one, "y ~ L(y) + x", **options).fit() for one in (rounded, data))
    assert fit.n_instruments == want.n_instruments
    assert_allclose(fit.params, want.params, atol=1e-4)


def test_the_float32_rounding_of_a_sum_is_no_instrument():
    data = dynamic_panel().eval("total = x + v").astype(dict.fromkeys(["x", "v", "total"], "float32"))
    assert_same_fit(model(data, "y ~ L(y) + x + v", iv=["total"]).fit(), model(data, "y ~ L(y) + x + v").fit())
