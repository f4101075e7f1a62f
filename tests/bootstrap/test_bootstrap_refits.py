"""The bootstrap after IV and with multiway clusters, against a loop that refits every replication."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import eigvals, lstsq, solve
from numpy.testing import assert_allclose
from support import make_frame, matrix, ols

import robustreg as rr

FORMULA = "y ~ x + [e ~ z + v]"


def residuals(a, basis):
    return a - basis @ lstsq(basis, a, rcond=None)[0]


def liml_kappa(y, exogenous, endogenous, Z):
    both = np.column_stack([y, endogenous])
    return eigvals(solve(both.T @ residuals(both, Z), both.T @ residuals(both, exogenous))).real.min()


def k_class(y, X, Z, kappa):
    """The estimates, and the matrix that gives each row's influence from its residual."""
    instruments = X - kappa * residuals(X, Z)
    return solve(instruments.T @ X, instruments.T @ y), solve(instruments.T @ X, (X - residuals(X, Z)).T)


def variance(influence, clusters):
    """CR1 by inclusion and exclusion, without the factor that all replications share."""
    terms = [(1, c) for c in clusters]
    if len(clusters) > 1:
        terms.append((-1, 100 * clusters[0] + clusters[1]))
    sums = [(sign, np.bincount(np.unique(c, return_inverse=True)[1], influence)) for sign, c in terms]
    return sum(sign * len(s) / (len(s) - 1) * s @ s for sign, s in sums)


def sign_patterns(groups):
    return (np.array(v)[groups] for v in itertools.product((1, -1), repeat=groups.max() + 1))


def t_by_refitting(d, name, null, *, liml=False, weighted=False, dummies=None, clusters=("g",)):
    """The t statistic of the sample, and of each replication of the restricted efficient bootstrap."""
    root = np.sqrt(d.w.to_numpy()) if weighted else np.ones(len(d))
    W = matrix(d, "x") if dummies is None else np.column_stack([matrix(d, "x"), pd.get_dummies(d[dummies]).iloc[:, 1:]])
    W, y, e = W.astype(float) * root[:, None], d.y.to_numpy() * root, d.e.to_numpy() * root
    Z, codes = np.column_stack([W, d.z * root, d.v * root]), [d[c].to_numpy() for c in clusters]
    j = 1 if name == "x" else W.shape[1]

    def t(y, e):
        X = np.column_stack([W, e])
        b, A = k_class(y, X, Z, liml_kappa(y, W, e, Z) if liml else 1.0)
        v = variance(A[j] * (y - X @ b), codes)
        return (b[j] - null) / np.sqrt(v) if v > 0 else np.nan

    X = np.column_stack([W, e])
    rest, free = y - null * X[:, j], np.delete(X, j, axis=1)
    kappa = liml_kappa(rest, free[:, :-1], e, Z) if name == "x" else 0.0
    b = np.insert(k_class(rest, free, Z, kappa)[0], j, null)
    u = y - X @ b
    explained = Z @ lstsq(np.column_stack([Z, u]), e, rcond=None)[0][:-1]
    draws = []
    for v in sign_patterns(min(codes, key=np.max)):
        e_drawn = explained + v * (e - explained)
        draws.append(t(np.column_stack([W, e_drawn]) @ b + v * u, e_drawn))
    return t(y, e), np.array(draws)[~np.isnan(draws)]


def symmetric_pvalue(observed, draws):
    return np.mean(np.abs(draws) >= abs(observed) * (1 - 1e-9))


def iv(d, formula=FORMULA, kind=rr.IV2SLS, groups="g", **options):
    return kind.from_formula(formula, d, **options).fit("cluster", groups=groups)


@pytest.fixture
def d():
    return make_frame().assign(g=lambda d: d.g % 6, k=lambda d: d.t % 9)


@pytest.mark.parametrize("kind", [rr.IV2SLS, rr.IVLIML])
@pytest.mark.parametrize("name, null", [("e", 0.9), ("x", 1.3)])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effect", [None, "g", "h"])
def test_pvalue_after_iv_equals_refitting(d, kind, name, null, weights, effect):
    fit = iv(d, f"{FORMULA} | {effect}" if effect else FORMULA, kind, weights=weights)
    test = rr.wild_bootstrap(fit, f"{name} = {null}", weights="rademacher")
    assert test.pvalue == symmetric_pvalue(
        *t_by_refitting(d, name, null, liml=kind is rr.IVLIML, weighted=weights, dummies=effect)
    )
    assert_allclose(test.statistic, fit.t_test(f"{name} = {null}").tvalue)


def test_equal_tailed_pvalue_is_twice_the_smaller_tail(d):
    observed, draws = t_by_refitting(d, "e", 0.8)
    smaller = min(np.mean(draws >= observed - 1e-9), np.mean(draws <= observed + 1e-9))
    assert rr.wild_bootstrap(iv(d), "e = 0.8", weights="rademacher", equal_tailed=True).pvalue == 2 * smaller


@pytest.mark.parametrize("groups", [["g", "k"], ["k", "g"]])
def test_multiway_after_iv_draws_by_the_fewest_clusters(d, groups):
    test = rr.wild_bootstrap(iv(d, groups=groups), "e = 0.9", weights="rademacher")
    assert (test.reps, test.pvalue) == (64, symmetric_pvalue(*t_by_refitting(d, "e", 0.9, clusters=groups)))


@pytest.mark.parametrize("null", [0.9, 1.2, 1.6])
def test_multiway_pvalue_after_ols_equals_refitting(d, null):
    X, codes = matrix(d, "x", "z"), [d.k.to_numpy(), d.g.to_numpy()]
    y, A = (d.y - null * d.x).to_numpy(), np.linalg.pinv(X)

    def t(y):
        v = variance(A[1] * residuals(y, X), codes)
        return A[1] @ y / np.sqrt(v) if v > 0 else np.nan

    u = residuals(y, X[:, [0, 2]])
    draws = np.array([t(y - u + v * u) for v in sign_patterns(codes[1])])
    fit = ols("y ~ x + z", d, cov_type="cluster", groups=["k", "g"])
    assert rr.wild_bootstrap(fit, f"x = {null}", weights="rademacher").pvalue == symmetric_pvalue(
        t(y), draws[~np.isnan(draws)]
    )


def test_frequency_weights_equal_repeated_rows_after_iv(d):
    fits = iv(d, weights="w", weight_type="frequency"), iv(d.loc[d.index.repeat(d.w)])
    weighted, repeated = (rr.wild_bootstrap(fit, "e = 0.9", weights="rademacher") for fit in fits)
    assert weighted.pvalue == repeated.pvalue
    assert_allclose(weighted.statistic, repeated.statistic)


def test_the_confidence_set_after_iv_inverts_the_test(d):
    def test(null):
        return rr.wild_bootstrap(iv(d, groups="k"), f"e = {null}", reps=199, seed=3)

    low, high = test(0).conf_int(0.1)
    step = (high - low) * 1e-3
    assert min(test(low + step).pvalue, test(high - step).pvalue) > 0.1
    assert max(test(low - step).pvalue, test(high + step).pvalue) <= 0.1


def test_irrelevant_instruments_leave_the_set_unbounded(d):
    fit = iv(d.assign(noise=np.cos(7.0 * d.t)), "y ~ x + [e ~ noise]", groups="k")
    assert fit.first_stage.effective_f < 2
    test = rr.wild_bootstrap(fit, "e = 0", reps=199, seed=1)
    assert test.conf_int() == (-np.inf, np.inf)
    assert all(rr.wild_bootstrap(fit, f"e = {far}", reps=199, seed=1).pvalue > 0.05 for far in (-1e6, 1e6))


def test_gmm_is_not_supported(d):
    with pytest.raises(rr.EstimationError, match="2SLS and LIML"):
        rr.wild_bootstrap(iv(d, kind=rr.IVGMM, groups="k"), "e")
