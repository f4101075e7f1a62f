"""Tests, combinations and the delta method against their dense formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from support import ols

import robustreg as rr

R = np.array([[0, 1, -1, 0], [0, 0, 0, 2.0]])
r = np.array([0.1, 0.5])


@pytest.fixture
def fit(d):
    return ols("y ~ x + z + v", d, cov_type="HC1")


def wald(gap, cov):
    return gap @ np.linalg.solve(cov, gap)


def test_every_form_of_a_linear_hypothesis(fit):
    w = wald(R @ fit.params - r, R @ fit.cov_params().to_numpy() @ R.T)
    named = pd.DataFrame({"v": [0, 2], "z": [-1, 0], "x": [1, 0]})
    strings = ["x - z = 0.1", "2*v = 0.5"]
    forms = [(R, r), ((R, r),), (R.tolist(), list(r)), (named, r), (sparse.csr_array(R), r), ("x - z, 2*v", r)]
    for arguments in [*forms, (strings,), (tuple(strings),), (pd.Series(strings),)]:
        test = fit.wald_test(*arguments)
        assert_allclose([test.chi2, test.statistic, test.fvalue], [w, w / 2, w / 2])
        assert_allclose(test.pvalue, stats.f.sf(w / 2, 2, 116))
        assert (test.distribution, test.df_num, test.df_denom, test.null) == ("F", 2, 116, "x - z = 0.1, 2*v = 0.5")
    assert_allclose(fit.wald_test(R, r, use_f=False).pvalue, stats.chi2.sf(w, 2))


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([1, 0],), "one column for each"),
        (([],), "one column for each"),
        ((None,), "shape"),
        (([0, np.nan, 0, 0],), "missing"),
        (([0, 0, 0, 0],), "restricts no coefficient"),
        (({"xx": 1},), "Did you mean 'x'"),
        (({"x": "one"},), "must be a finite number"),
        ((R, [1, 2, 3]), "one for each"),
        (("x = 1", 2), "once"),
        (((R, r), r), "twice"),
        (("x = 0, z = 0, x + z = 1",), "contradicts"),
        (("x / z = 1, 2 * x / z = 3",), "contradicts"),
        (("1 = 2",), "never hold"),
        ((lambda p: p["xx"],), "Did you mean 'x'"),
        ((lambda p: None,), "must return a number"),
        ((lambda p: "x",), "must return a number"),
        ((lambda p: np.log(-p["x"]),), "not finite"),
        ((lambda p: 1.0,), "zero"),
    ],
)
def test_bad_hypotheses(fit, arguments, message):
    with pytest.raises(rr.HypothesisError, match=message):
        fit.wald_test(*arguments)


def test_redundant_restrictions_are_dropped_and_mentioned(fit):
    test = fit.wald_test("x = 0.1, z = 0.2, x + z = 0.3")
    assert test.df_num == 2 and "redundant" in str(test)
    assert test.statistic == fit.wald_test("x = 0.1, z = 0.2").statistic
    assert fit.wald_test(lambda p: [p["x"] / p["z"] - 1, 3 * (p["x"] / p["z"] - 1)]).df_num == 1


@pytest.mark.few_clusters
def test_distributions_follow_the_fit(d):
    z = ols("y ~ x + z", d, small=False)
    assert z.wald_test("x z").distribution == "chi2" and z.f_test("x z").df_denom == 117
    assert not z.lincom("x + z").use_t
    clustered = ols("y ~ x + z", d, cov_type="cluster", groups="g")
    assert clustered.wald_test("x z").df_denom == clustered.t_test("x + z").df_denom == 7
    assert clustered.wald_test("x / z = 1").distribution == "chi2"
    assert clustered.nlcom("x / z", use_t=True).summary_frame()["df"].item() == 7


def test_what_the_covariance_cannot_support_is_refused(d):
    few = ols("y ~ x + z + v + C(g)", d, cov_type="cluster", groups="h")
    with pytest.raises(rr.HypothesisError, match="clusters"):
        few.wald_test("x z v")
    with pytest.warns(rr.RobustregWarning, match=r"C\(g\) has no test"):
        terms = few.wald_test_terms()
    assert np.isnan(terms.loc["C(g)", "pvalue"])
    assert_allclose(terms.loc["x", "pvalue"], few.pvalues["x"])
    singletons = ols("y ~ a + b", d.assign(a=1.0 * (d.t == 0), b=1.0 * (d.t == 1)), cov_type="HC1")
    with pytest.raises(rr.HypothesisError, match="singleton"):
        singletons.wald_test("a b")


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_t_tests(fit, alternative):
    effect, sd = R @ fit.params, np.sqrt(np.diag(R @ fit.cov_params().to_numpy() @ R.T))
    t, T = (effect - r) / sd, stats.t(116)
    p = {"two-sided": 2 * T.sf(abs(t)), "less": T.cdf(t), "greater": T.sf(t)}[alternative]
    test = fit.t_test(R, r, alternative=alternative)
    assert_allclose([test.effect, test.sd, test.tvalue, test.pvalue], [effect, sd, t, p])
    ends = test.conf_int(0.1).to_numpy()[0]
    assert np.isfinite(ends).sum() == (2 if alternative == "two-sided" else 1)
    for end in ends[np.isfinite(ends)]:
        assert_allclose(fit.t_test(R[0], end, alternative=alternative).pvalue, 0.1, rtol=1e-12)
    assert isinstance(fit.t_test("x = 1").pvalue, float)


def test_lincom_can_be_combined_again(fit):
    both = fit.lincom("x - z + 1", twice="2*v")
    assert list(both.params.index) == ["(1)", "twice"]
    assert_allclose(both.params, R @ fit.params + [1, 0])
    assert_allclose(both.cov_params(), R @ fit.cov_params().to_numpy() @ R.T)
    assert_allclose(both.wald_test("(1) = twice").pvalue, fit.wald_test("x - z + 1 = 2*v").pvalue)
    with pytest.raises(rr.HypothesisError, match="nlcom"):
        fit.lincom("x * z")
    with pytest.raises(rr.HypothesisError, match="functions of the others"):
        fit.lincom(a="x", b="z", c="x + z").wald_test("a b c")


def test_delta_method_and_its_chain_rule(fit):
    _, x, z, _ = fit.params
    G = np.array([[0, 1 / z, -x / z**2, 0], [0, 100 * np.exp(x), 0, 0]])
    cov, values = G @ fit.cov_params().to_numpy() @ G.T, np.array([x / z, 100 * (np.exp(x) - 1)])
    strings = fit.nlcom(ratio="x / z", percent="100*(exp(_b[x])-1)")
    assert_allclose(strings.cov_params(), cov, rtol=1e-13)
    assert_allclose(strings.pvalues, 2 * stats.norm.sf(values / np.sqrt(np.diag(cov))))
    assert_allclose(fit.nlcom(lambda p: (p["x"] / p["z"], 100 * (np.exp(p["x"]) - 1))).cov_params(), cov, rtol=1e-7)
    assert_allclose(strings.nlcom("log(ratio)").bse, fit.nlcom("log(x) - log(z)").bse)
    assert_allclose(fit.wald_test("x / z = 1, 100*(exp(x)-1) = 90").statistic, wald(values - [1, 90], cov))


def test_a_weak_denominator_points_to_fieller():
    estimates = rr.Estimates({"a": 5.0, "b": 1.0}, np.eye(2))
    for text in ("a / b", "a * b^-1", "a / b + 1 / b"):
        (note,) = estimates.nlcom(text).notes
        assert "fieller" in note
    assert not estimates.nlcom("b / a / 2").notes


@pytest.mark.parametrize("column, unit", [("x", 1e-150), ("x", 1e20), ("x", 1e150), ("y", 1e-150), ("y", 1e150)])
@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}, {"cov_type": "CR2", "groups": "g"}])
@pytest.mark.few_clusters
def test_units_change_nothing(d, column, unit, options):
    def statistics(fit, x, z):
        """x and z convert each coefficient to the original units."""
        X, Z = f"({x!r}*x)", f"({z!r}*z)"
        tests = [fit.wald_test(text) for text in ("x z", f"{X} = {Z}, x = 0, z = 0", f"{X} / {Z} = 1")]
        ratio = fit.nlcom(lambda p: (x * p["x"]) / (z * p["z"]))
        return [
            *(test.pvalue for test in tests),
            fit.fvalue,
            fit.t_test(f"{X} + {Z} = 1").pvalue,
            ratio.bse.item(),
            *fit.fieller(X, Z).intervals[0],
            *np.array(fit.fieller("x", "z").intervals[0]) * (x / z),
            *np.abs(fit.conf_region("x", "z").boundary(50).to_numpy()).max(axis=0) * [x, z],
            rr.Estimates(fit.params, fit.cov_params()).wald_test("x z").chi2,
        ]

    rescaled = ols("y ~ x + z", d.assign(**{column: d[column] * unit}), **options)
    back = (unit, 1.0) if column == "x" else (1 / unit, 1 / unit)
    assert_allclose(statistics(rescaled, *back), statistics(ols("y ~ x + z", d, **options), 1.0, 1.0), rtol=1e-7)


def test_a_derivative_that_underflows_is_an_error_and_not_a_zero():
    estimates = rr.Estimates({"a": 1e-150, "b": 1e150}, np.diag([1e-302, 1e298]))
    with pytest.raises(rr.HypothesisError, match="Rescale"):
        estimates.nlcom("a / b")


def test_estimates_of_another_package(d):
    import statsmodels.formula.api as smf

    theirs = smf.ols("y ~ x + h", d).fit(cov_type="HC1", use_t=True)
    ours = rr.Estimates(theirs.params, theirs.cov_params().iloc[::-1, ::-1], theirs.df_resid)
    assert_allclose(ours.conf_int(0.2), theirs.conf_int(0.2))
    assert_allclose(ours.pvalues, theirs.pvalues)
    assert_allclose(ours.wald_test("h*").pvalue, theirs.f_test(np.eye(4)[1:3]).pvalue)
    assert list(rr.Estimates([1, 2], np.eye(2)).params.index) == ["b0", "b1"]


def test_a_small_variance_survives_beside_a_fixed_estimate():
    estimates = rr.Estimates({"base": 0.0, "a": 2e-20}, np.diag([0, 1e-40]))
    assert_allclose(estimates.t_test("a - base").tvalue, 2)
    with pytest.raises(rr.HypothesisError, match="variance is zero"):
        estimates.wald_test("base")


def test_an_unknown_variance_stays_unknown_beside_a_large_one():
    estimates = rr.Estimates({"a": 1e20, "b": 1.0}, np.diag([1e40, np.nan]))
    assert_allclose(estimates.t_test("a").tvalue, 1)
    with pytest.raises(rr.HypothesisError, match="cannot be estimated"):
        estimates.lincom("a + b")


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([1, 2], np.eye(3)), "shape"),
        (([1, np.nan], np.eye(2)), "finite"),
        (([1, 2], [[1, 0.5], [0, 1]]), "symmetric"),
        (([1, 2], -np.eye(2)), "negative"),
        ((["a", "b"], np.eye(2)), "numbers"),
        (({"a": 1}, pd.DataFrame([[1]], ["b"], ["b"])), "named as"),
        ((pd.Series([1, 2], ["a", "a"]), np.eye(2)), "differ"),
        (([1], [[1]], 0), "df"),
    ],
)
def test_bad_estimates(arguments, message):
    with pytest.raises(rr.DataError, match=message):
        rr.Estimates(*arguments)


@pytest.mark.parametrize("alpha", [0, 1, 95, "0.05", np.nan])
def test_bad_alpha(fit, alpha):
    for call in (fit.conf_int, fit.summary, lambda alpha: fit.fieller("x", "z", alpha)):
        with pytest.raises(rr.RobustregError, match="alpha"):
            call(alpha)


@pytest.mark.parametrize("size", [80, 200])
def test_many_dense_restrictions_are_dropped_only_if_they_are_redundant(size):
    rng = np.random.default_rng(size)
    params, orthogonal = rng.normal(size=size), np.linalg.qr(rng.normal(size=(size, size)))[0]
    estimates = rr.Estimates(params, np.eye(size))
    test = estimates.wald_test(orthogonal)
    assert (test.df_num, test.statistic) == (size, pytest.approx(params @ params))

    spanned = orthogonal[: size - 20]
    test = estimates.wald_test(rng.normal(size=(size, len(spanned))) @ spanned)
    assert (test.df_num, test.statistic) == (size - 20, pytest.approx(np.sum((spanned @ params) ** 2)))


@pytest.mark.parametrize("seed", range(20))
def test_sparse_restrictions_have_as_many_degrees_of_freedom_as_their_rank(seed):
    rng = np.random.default_rng(seed)
    basis, mixtures = (rng.normal(size=shape) * (rng.random(shape) < 0.25) for shape in [(12, 30), (14, 12)])
    R = rng.permutation(np.vstack([basis, mixtures @ basis]))
    test = rr.Estimates(rng.normal(size=30), np.eye(30)).wald_test(R[R.any(axis=1)])
    assert test.df_num == np.linalg.matrix_rank(R)
