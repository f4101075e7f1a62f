"""The Anderson-Rubin test is an OLS test, and its set is what that test does not reject."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import ols

import robustreg as rr

ONE = "y ~ x + [e ~ z + v]"
COVARIANCES = [
    {},
    {"small": False},
    {"cov_type": "HC1"},
    {"cov_type": "HC2", "dof": "satterthwaite"},
    {"cov_type": "cluster", "groups": "g"},
    {"cov_type": "cluster", "groups": ["g", "year"]},
    {"cov_type": "CR2", "groups": "g"},
    {"cov_type": "HAC", "maxlags": 3},
    {"cov_type": "driscoll-kraay", "time": "year"},
]


@pytest.fixture
def d(d):
    return d.assign(year=d.t // 6)


def iv(formula, data, **options):
    return rr.IV2SLS.from_formula(formula, data).fit(**options)


def assert_inverts(fit, alpha=0.05):
    found = fit.anderson_rubin_set(alpha)
    for end in np.ravel(found.intervals):
        if np.isfinite(end):
            assert_allclose(fit.anderson_rubin(end).pvalue, alpha, rtol=1e-8)
    for value in np.tan(np.linspace(-1.57, 1.57, 25)):
        assert (value in found) == (fit.anderson_rubin(value).pvalue >= alpha)
    return found.intervals


@pytest.mark.parametrize("options", COVARIANCES)
@pytest.mark.few_clusters
def test_the_test_and_its_set(d, options):
    fit = iv(ONE, d, **options)
    test, want = fit.anderson_rubin(0.7), ols("I(y - 0.7 * e) ~ x + z + v", d, **options).wald_test("z v")
    assert_allclose([test.statistic, test.pvalue], [want.statistic, want.pvalue])
    assert test.null == "e = 0.7"
    ((low, high),) = assert_inverts(fit, 0.1)
    assert low < fit.params["e"] < high


def test_weights_and_absorbed_fixed_effects(d):
    absorbed, dummies = (
        model.from_formula(ONE + effects, d, weights="w").fit("HC1")
        for model, effects in [(rr.IV2SLS, " | g"), (rr.IVLIML, " + C(g)")]
    )
    assert_allclose(assert_inverts(absorbed), dummies.anderson_rubin_set().intervals)


def weak(seed, n=60):
    rng = np.random.default_rng(seed)
    z, v, q, u, noise = rng.normal(size=(5, n))
    e = 0.15 * z + u * np.exp(v / 2)
    y = e + 0.95 * u * np.exp(z / 3) + 0.3 * noise
    return pd.DataFrame({"y": y, "e": e, "z": z, "v": v, "q": q, "g": np.arange(n) % 10, "k": np.arange(n) // 10})


@pytest.mark.few_clusters
def test_every_shape_of_set(d):
    shapes = set()
    for seed in (0, 1, 3, 12, 38):
        intervals = assert_inverts(iv("y ~ [e ~ z + v + q]", weak(seed), cov_type="cluster", groups="g"))
        shapes.add((len(intervals), bool(np.isinf(intervals).any())))
    assert shapes == {(1, False), (2, False), (1, True), (2, True), (3, True)}
    invalid = iv(ONE, d.assign(y=d.y + 3 * d.v), cov_type="HC1")
    assert assert_inverts(invalid) == []
    assert "empty" in str(invalid.anderson_rubin_set())


@pytest.mark.filterwarnings("ignore:The multiway covariance")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.few_clusters
def test_the_set_follows_a_repaired_multiway_covariance(seed):
    assert_inverts(iv("y ~ q + [e ~ z]", weak(seed), cov_type="cluster", groups=["g", "k"]))


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_units_do_not_matter(d, unit):
    want = np.array(iv(ONE, d, cov_type="HC1").anderson_rubin_set().intervals)
    assert_allclose(iv(ONE, d.assign(y=d.y * unit), cov_type="HC1").anderson_rubin_set().intervals, want * unit)
    assert_allclose(iv(ONE, d.assign(e=d.e * unit), cov_type="HC1").anderson_rubin_set().intervals, want / unit)


def test_a_narrow_set_keeps_its_digits(d):
    want = np.array(iv(ONE, d, cov_type="HC1").anderson_rubin_set().intervals)
    narrow = iv(ONE, d.assign(y=d.y + 1e8 * d.e), cov_type="HC1").anderson_rubin_set().intervals
    assert_allclose(np.array(narrow) - 1e8, want, atol=1e-7)


def test_the_statistic_tends_to_the_first_stage_f(d):
    fit = iv(ONE, d, cov_type="HC1")
    assert_allclose(fit.anderson_rubin(1e300).statistic, fit.first_stage.table.fvalue["e"])


def test_several_regressors_are_tested_jointly(d):
    fit = iv("y ~ [e + x ~ z + v + w]", d, cov_type="HC1")
    want = ols("I(y - 0.5 * e - 2 * x) ~ z + v + w", d, cov_type="HC1").fvalue
    for value in ([0.5, 2], {"x": 2, "e": 0.5}, pd.Series({"x": 2, "e": 0.5})):
        assert_allclose(fit.anderson_rubin(value).statistic, want)
    for value in ([1, 2, 3], {"e": 1}, {"e": 1, "z": 1}, np.nan, "e = 1", None):
        with pytest.raises(rr.HypothesisError, match="one for each of e, x"):
            fit.anderson_rubin(value)
    with pytest.raises(rr.HypothesisError, match="one endogenous regressor"):
        fit.anderson_rubin_set()


def test_too_few_clusters_raise(d):
    with pytest.raises(rr.HypothesisError, match="3 clusters"):
        iv("y ~ [e ~ z + v + x]", d, cov_type="cluster", groups="h").anderson_rubin_set()


def test_the_set_covers_where_the_wald_interval_does_not():
    rng, covered = np.random.default_rng(0), []
    for _ in range(300):
        Z, (u, noise) = rng.normal(size=(200, 3)), rng.normal(size=(2, 200))
        e = 0.05 * Z[:, 0] + u
        y = e + (0.95 * u + 0.3 * noise) * np.exp(Z[:, 1] / 4)
        fit = rr.IV2SLS(y, np.ones(200), e, Z).fit("HC2")
        low, high = fit.conf_int().iloc[-1]
        covered.append([1 in fit.anderson_rubin_set(), low <= 1 <= high])
    anderson_rubin, wald = np.mean(covered, axis=0)
    assert abs(anderson_rubin - 0.95) < 0.032  # 2.5 standard errors of the simulation
    assert wald < 0.6
