import numpy as np
import pytest
from covariance.dense import MODELS, Dense, assert_cov, both, counted, repeated
from numpy.testing import assert_allclose
from support import assert_same, make_frame, matrix, ols

import robustreg as rr

KINDS = ["HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5"]


@pytest.mark.parametrize("terms", ["x", "C(t % 15) + x", "np.exp(2 * x)"])
@pytest.mark.parametrize("model", MODELS)
def test_every_kind_is_its_formula(d, model, terms):
    model, dense = both(model, d, terms)
    for kind in KINDS:
        fit = model.fit(kind)
        assert_cov(fit, dense.hc(kind))
        assert fit.df_resid_inference == dense.n - dense.k


def test_rows_in_several_blocks():
    model, dense = both("WLS", make_frame(40_000), "C(t % 15) + np.exp(x)")
    for kind in KINDS:
        assert_cov(model.fit(kind), dense.hc(kind))


@pytest.mark.parametrize("kind", KINDS)
def test_frequency_weights_repeat_rows(d, kind):
    formula = "y ~ np.exp(x) + C(t % 15)"
    assert_same(counted(formula, d, cov_type=kind), ols(formula, repeated(d), cov_type=kind))


def test_small_decides_the_factor_of_robust_only(d):
    model, dense = both("OLS", d)
    assert_cov(model.fit("robust"), dense.hc("HC1"))
    assert_cov(model.fit("robust", small=False), dense.hc("HC0"))
    assert_cov(model.fit("robust", cov_kwds={"use_correction": False}), dense.hc("HC0"))
    assert_cov(model.fit("hc1", small=False), dense.hc("HC1"))


@pytest.mark.parametrize("kind", KINDS[2:])
def test_a_row_of_leverage_one_is_left_out_of_the_meat(d, kind):
    with pytest.warns(rr.RobustregWarning, match=r"1 row \(\w+ 77\b.*no standard error: only\."):
        fit = ols("y ~ x + only", d.assign(only=1.0 * (d.t == 77), y=d.y.mask(d.t < 5)), cov_type=kind)
    assert list(fit.bse.isna()) == [False, False, True]
    assert fit.model_test is None and fit.wald_test("x").pvalue < 1
    if kind in ("HC2", "HC3"):
        assert_allclose(fit.bse[:2], ols("y ~ x", d[5:].drop(77), cov_type=kind).bse)


@pytest.mark.parametrize("formula", ["y ~ x + only", "y ~ x + only | g", "y ~ x + only | g + h"])
def test_hc1_has_a_note_on_leverage_one(d, formula):
    (note,) = [n for n in ols(formula, d.assign(only=1.0 * (d.t == 77)), cov_type="HC1").notes if "Leverage" in n]
    assert " 77" in note and "of only leave" in note


def test_hc1_keeps_its_numbers_under_leverage_one(d):
    d = d.assign(only=1.0 * (d.t == 77))
    assert_cov(ols("y ~ x + only", d, cov_type="HC1"), Dense(d.y, matrix(d, "x", "only")).hc("HC0") * 120 / 117)


def test_a_repeated_row_does_not_have_leverage_one(d):
    d = d.assign(only=1.0 * (d.t == 77), w=d.w.mask(d.t == 77, 3.0))
    assert np.isfinite(counted("y ~ x + only", d, cov_type="HC3").bse).all()
