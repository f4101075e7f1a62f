"""`PanelGMM` with every covariance, kind of data and feature that follows a fit: each works or is refused.

tests/panel_gmm compares the estimates with their dense formulas.
"""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panel_gmm.dense import assert_same_fit, dynamic_panel, model

import robustreg as rr
from robustreg.covariance.registry import _TYPES

DATA = dynamic_panel(300)
FIT = model(DATA).fit()


@pytest.mark.parametrize("cov_type", sorted(set(_TYPES) - {"robust", "cluster", "nonrobust"}))
def test_other_covariances_are_refused(cov_type):
    with pytest.raises(rr.EstimationError, match="not defined for PanelGMM"):
        model(DATA).fit(cov_type)


def test_the_clusters_are_the_units():
    for options in {}, {"groups": "id"}, {"cov_kwds": {"groups": "id"}}:
        assert_same_fit(model(DATA).fit("Cluster", **options), FIT)
    for options in {"groups": "year"}, {"groups": DATA.id // 2}, {"cov_kwds": {"groups": ["id", "year"]}}:
        with pytest.raises(rr.EstimationError, match="clusters on its unit"):
            model(DATA).fit("cluster", **options)


def test_fit_takes_no_other_option():
    for options, words in ({"use_correction": True}, "no use_correction="), ({"twostep": False}, "to from_formula"):
        with pytest.raises(TypeError, match=words):
            model(DATA).fit(**options)


def test_use_t_changes_only_the_distribution():
    fit = model(DATA).fit(use_t=True)
    assert_same_fit(fit, FIT)
    assert (fit.use_t, fit.model_test.df_denom, model(DATA).fit(small=True, use_t=False).use_t) == (True, 300, False)


@pytest.mark.parametrize("weight_type", ["analytic", "frequency", "probability"])
def test_weights_are_refused(weight_type):
    with pytest.raises(TypeError, match="Weights are not supported"):
        model(DATA, weights="id", weight_type=weight_type)


def test_dask_is_refused():
    dd = pytest.importorskip("dask.dataframe")
    with pytest.raises(rr.DataError, match="in memory"):
        model(dd.from_pandas(DATA, 3))


def test_polars_and_a_dict_equal_pandas():
    columns = {name: DATA[name].to_numpy() for name in DATA}
    assert_same_fit(model(columns).fit(), FIT)
    assert_same_fit(model(pytest.importorskip("polars").DataFrame(columns)).fit(), FIT)


def test_hypotheses_use_the_fits_covariance():
    b, V = FIT.params.to_numpy(), FIT.cov_params().to_numpy()
    assert_allclose([FIT.model_test.statistic, FIT.wald_test("L(y) x").statistic], b @ np.linalg.solve(V, b))
    gradient = np.array([b[1] / (1 - b[0]) ** 2, 1 / (1 - b[0])])
    assert_allclose(FIT.nlcom("x / (1 - L(y))").bse, np.sqrt(gradient @ V @ gradient))
    assert b[1] / (1 - b[0]) in FIT.fieller("x", "1 - L(y)")
    assert (FIT.conf_band()[1] > FIT.conf_int()[1]).all()


FOR_REGRESSIONS = {
    **{name: one for name in rr.diagnostics.__all__ if inspect.isfunction(one := getattr(rr.diagnostics, name))},
    "hausman": lambda fit: rr.diagnostics.hausman(fit, fit),
    "wild_bootstrap": lambda fit: rr.wild_bootstrap(fit, "x"),
    "suest": lambda fit: rr.suest({"a": fit, "b": fit}),
    "plots.residuals": rr.plots.residuals,
}


@pytest.mark.parametrize("feature", FOR_REGRESSIONS)
def test_what_needs_a_regression_is_refused(feature):
    with pytest.raises((TypeError, rr.RobustregError)):
        FOR_REGRESSIONS[feature](FIT)


PANEL = {"unit": "id", "time": "year"}
ESTIMATORS = pytest.mark.parametrize("options", [{"time_effects": True}, {"orthogonal": True}, {"system": True}])


@ESTIMATORS
@pytest.mark.parametrize("by", ["odd", "late"])
@pytest.mark.filterwarnings("ignore:.*orthogonal deviations also use")
def test_each_group_is_fitted_as_a_subset(by, options):
    data, formula = DATA.assign(odd=DATA.id % 2, late=1 * (DATA.year > 2003)), "y ~ L(y) + center(x)"
    fits = rr.PanelGMM.from_formulas(formula, data, by=by, iv=["center(z)"], **PANEL, **options).fit(small=True)
    for group, fit in fits.items():
        expected = model(data, formula, subset=data[by] == group, iv=["center(z)"], **options).fit(small=True)
        assert str(fit) == str(expected) and fit.sample.equals(expected.sample)
    assert list(fits) == [0, 1]


@ESTIMATORS
@pytest.mark.filterwarnings("ignore:.*orthogonal deviations also use")
def test_a_common_sample_has_the_same_observations(options):
    data = DATA.assign(v=DATA.v.mask(DATA.z > 1.5))
    formulas = {"short": "y ~ L(y) + x", "long": "y ~ L(y, [1, 2]) + x + v"}
    fits = rr.PanelGMM.from_formulas(formulas, data, common_sample=True, subset="id > 9", **PANEL, **options).fit()
    assert fits["short"].sample.equals(fits["long"].sample)
    assert "common sample" in " ".join(fits["short"].notes)
    expected = model(data, subset=fits["long"].sample, **options).fit()
    assert_allclose([fits["short"].params, fits["short"].bse], [expected.params, expected.bse])


def test_a_group_with_too_few_periods_is_left_out_and_windows_are_refused():
    with pytest.warns(rr.RobustregWarning, match="too few periods"):
        fits = rr.PanelGMM.from_formulas("y ~ L(y)", DATA, by=DATA.year > 2002, **PANEL).fit()
    assert list(fits) == [True]
    with pytest.raises(rr.RobustregError, match="no window="):
        rr.PanelGMM.from_formulas("y ~ L(y)", DATA, window=4, **PANEL)
