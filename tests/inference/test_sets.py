"""Confidence regions and Fieller's sets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import ols

import robustreg as rr

V = np.array([[1.0, 0.3], [0.3, 1.0]])


@pytest.mark.parametrize("a, b, shape", [(5, 4, "[]"), (5, -4, "[]"), (5, 1, "(][)"), (5, 0, "(][)"), (1, 0.5, "()")])
@pytest.mark.parametrize("df", [None, 12])
def test_fieller_solves_its_quadratic(a, b, shape, df):
    c = stats.chi2.ppf(0.9, 1) if df is None else stats.f.ppf(0.9, 1, df)
    quadratic = [b**2 - c * V[1, 1], 2 * (c * V[0, 1] - a * b), a**2 - c * V[0, 0]]
    low, high = np.sort(np.roots(quadratic).real)
    want = {"[]": [(low, high)], "(][)": [(-np.inf, low), (high, np.inf)], "()": [(-np.inf, np.inf)]}[shape]
    found = rr.Estimates({"a": a, "b": b}, V, df).fieller("a", "b", alpha=0.1)
    assert_allclose(found.intervals, want, rtol=1e-9)
    for value in np.linspace(-20, 20, 41):
        assert (value in found) == (np.polyval(quadratic, value) <= 0)


def test_fieller_with_a_number_on_either_side():
    estimates = rr.Estimates({"a": 5.0, "b": 4.0}, V)
    low, high = estimates.conf_int().loc["b"]
    assert_allclose(estimates.fieller(1, "b").intervals, [(1 / high, 1 / low)])
    assert_allclose(estimates.fieller("b", 2).intervals, [(low / 2, high / 2)])


def test_a_narrow_fieller_interval_keeps_its_digits():
    estimates = rr.Estimates({"a": 5.0, "b": 4.0}, 1e-20 * V)
    width = np.diff(estimates.fieller("a", "b").intervals)
    assert_allclose(width, 2 * stats.norm.ppf(0.975) * estimates.nlcom("a / b").bse.item(), rtol=1e-5)


@pytest.mark.parametrize("sides", [("a * b", "b"), ("a b", "b"), ("a = 1", "b"), ("2 * b", "b"), ("a", 0), (sum, "b")])
def test_fieller_refuses(sides):
    with pytest.raises(rr.HypothesisError):
        rr.Estimates({"a": 5.0, "b": 4.0}, V).fieller(*sides)


@pytest.mark.parametrize("options", [{"small": False}, {"cov_type": "HC1"}, {"cov_type": "CR2", "groups": "g"}])
@pytest.mark.few_clusters
def test_sets_end_where_the_test_has_p_alpha(d, options):
    fit = ols("y ~ x + z + w", d, **options)
    for denominator in ("z", "w"):
        ends = np.ravel(fit.fieller("x", denominator).intervals)
        assert np.isinf(ends).any() == (denominator == "w")
        assert_allclose([fit.t_test(f"x = {end:.17g}*{denominator}").pvalue for end in ends[np.isfinite(ends)]], 0.05)
    for pair in (["x", "z + w"], ["x / z", "exp(w)"]):
        for point in fit.conf_region(*pair, alpha=0.2).boundary(5).to_numpy():
            assert_allclose(fit.wald_test(pair, point).pvalue, 0.2)


def test_regions_of_any_dimension(d):
    fit = ols("y ~ x + z + v", d)
    region = fit.conf_region("x", "z", "v")
    assert_allclose(region.critical_value, 3 * stats.f.ppf(0.95, 3, 116))
    for point in region.center.to_numpy() + 0.3 * np.random.default_rng(0).normal(size=(20, 3)):
        assert region.contains(point) == (fit.wald_test("x z v", point).pvalue >= 0.05)
    assert_allclose(fit.conf_region("x").summary().to_frame().iloc[0, 1:], fit.conf_int().loc["x"])
    with pytest.raises(rr.HypothesisError, match="two dimensions"):
        region.boundary()
    with pytest.raises(rr.HypothesisError, match="singular"):
        fit.conf_region("x", "2*x")


def test_a_labelled_point_is_matched_by_name():
    estimates = rr.Estimates({"Intercept": 50.0, "x": 1.0, "z": 9.0}, np.eye(3))
    region = estimates.conf_region("Intercept", "x")
    assert region.contains(estimates.params[["x", "Intercept"]]) and region.contains(estimates.params)
    for point in ({"x": 50, "z": 1}, [1.0], ["a", "b"], [np.nan, 1]):
        with pytest.raises(rr.HypothesisError, match="one number for each"):
            region.contains(point)
