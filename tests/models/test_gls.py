"""GLS with a known error covariance, and cov_type="known" for every model."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import sparse, stats
from support import assert_same, matrix, ols

import robustreg as rr

LAGS = np.abs(np.subtract.outer(np.arange(120), np.arange(120)))


def correlation(d, kind):
    shuffle = np.random.default_rng(0).permutation(120)
    banded = 1.0 * (LAGS == 0) + 0.4 * (LAGS == 1) + 0.1 * (LAGS == 2)
    return {
        "full": 0.6**LAGS,
        "banded": banded,
        "permuted": banded[shuffle][:, shuffle],
        "blocks": 0.5 * np.eye(120) + 0.5 * np.equal.outer(np.arange(120) // 4, np.arange(120) // 4),
        "scattered blocks": 0.5 * np.eye(120) + 0.5 * np.equal.outer(d.g.to_numpy(), d.g.to_numpy()),
        "diagonal": np.eye(120),
    }[kind]


def covariance(d, kind="full"):
    return correlation(d, kind) * np.sqrt(np.outer(d.w, d.w))


def gls(data, sigma, formula="y ~ x + z", **options):
    return rr.GLS.from_formula(formula, data, sigma=sigma).fit(**options)


@pytest.mark.parametrize("storage", [np.array, sparse.csr_array, sparse.coo_matrix])
@pytest.mark.parametrize("kind", ["full", "banded", "permuted", "blocks", "scattered blocks", "diagonal"])
def test_the_textbook_formula(d, kind, storage):
    X, y, sigma = matrix(d, "x", "z"), d.y.to_numpy(), covariance(d, kind)
    bread = inv(X.T @ inv(sigma) @ X)
    b = bread @ X.T @ inv(sigma) @ y
    e = y - X @ b
    fit = gls(d, storage(sigma))
    assert_allclose(fit.params, b)
    assert_allclose(fit.resid, e)
    assert_allclose(fit.cov_params(), bread * (e @ inv(sigma) @ e) / 117)
    assert_allclose(fit.wresid @ fit.wresid, fit.ssr)
    assert_allclose(gls(d, storage(sigma), cov_type="known").cov_params(), bread)
    other = covariance(d, "banded")
    A = bread @ X.T @ inv(sigma)
    assert_allclose(gls(d, storage(sigma)).get_robustcov_results("known", sigma=other).cov_params(), A @ other @ A.T)


def test_statsmodels_agrees(d):
    sm = pytest.importorskip("statsmodels.api")
    ours, theirs = rr.GLS(d.y, matrix(d, "x"), covariance(d)).fit(), sm.GLS(d.y, matrix(d, "x"), covariance(d)).fit()
    for name in ("params", "bse", "rsquared", "rsquared_adj", "fvalue", "llf", "ssr", "wresid"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), err_msg=name)


def test_variances_are_inverse_weights(d):
    want = rr.WLS.from_formula("y ~ x + z | g", d, weights=1 / d.w).fit("HC3")
    for sigma in ("w", d.w[::-1], d.w.to_numpy(), list(d.w), np.diag(d.w), sparse.diags_array(d.w.to_numpy())):
        assert_same(gls(d, sigma, "y ~ x + z | g", cov_type="HC3"), want)


@pytest.mark.parametrize("kind", ["full", "banded", "diagonal"])
def test_dropped_rows_leave_sigma_and_labels_are_aligned(d, kind):
    d, sigma = d.set_axis([f"row {i}" for i in d.t]), covariance(d, kind)
    keep = (d.t % 11 != 3).to_numpy()
    holed, small = d.assign(x=d.x.where(keep)), sigma[keep][:, keep]
    labelled = pd.DataFrame(sigma, d.index, d.index)
    shuffled = labelled.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=1)
    want = gls(d[keep], small)
    for given in (sigma, sparse.csc_array(sigma), small, shuffled, labelled.loc[keep, keep]):
        assert_same(gls(holed, given), want)
    assert_same(gls(d[keep], shuffled), want)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_scale_of_sigma_does_not_matter(d, unit):
    for sigma in (covariance(d), sparse.csr_array(covariance(d, "banded")), d.w):
        assert_same(gls(d, sigma * unit), gls(d, sigma))


@pytest.mark.parametrize("storage", [np.array, sparse.csr_array])
@pytest.mark.parametrize(
    "sigma, message",
    [
        (0.5 ** LAGS[:50, :50], r"shape \(50, 50\).*120 rows"),
        (0.5 ** LAGS[:, :50], r"shape \(120, 50\).*square"),
        (np.tril(0.5**LAGS), "not symmetric"),
        (np.ones((120, 120)), "not positive definite"),
        (np.eye(120) - 1 / 120, "not positive definite"),
        (1.0 * (LAGS <= 1), "not positive definite"),
        (1.0 * (LAGS == 1), "not positive definite"),
        (np.eye(120) + 0.7 * (LAGS == 1), "not positive definite"),
        (-np.eye(120), "not positive definite"),
        (np.where(LAGS == 1, np.nan, np.eye(120)), "missing or infinite"),
    ],
)
def test_each_invalid_sigma_has_its_own_message(d, storage, sigma, message):
    with pytest.raises(rr.DataError, match=message):
        gls(d, storage(sigma))


def test_a_large_singular_sigma_is_refused_whatever_its_rounding():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        links = rng.uniform(0.5, 2, 19_999)
        laplacian = sparse.diags_array([-links, np.r_[links, 0] + np.r_[0, links], -links], offsets=[-1, 0, 1])
        with pytest.raises(rr.DataError, match="not positive definite"):
            rr.GLS(*rng.normal(size=(2, 20_000)), laplacian * 1.1).fit()


def test_other_invalid_input_raises(d):
    with pytest.raises(TypeError, match="sigma"):
        gls(d, None)
    with pytest.raises(rr.DataError, match="50 values"):
        gls(d, np.ones(50))
    with pytest.raises(rr.DataError, match="sigma"):
        gls(d, pd.DataFrame(covariance(d), d.index + 1, d.index + 1))
    with pytest.raises(rr.EstimationError, match=r"C\(g\)"):
        gls(d, covariance(d), "y ~ x | g")
    for options in ({"cov_type": "HC1"}, {"cov_type": "HAC"}, {"cov_type": "cluster", "groups": "h"}):
        with pytest.raises(rr.EstimationError, match="order of the rows"):
            gls(d, covariance(d, "scattered blocks"), **options)


@pytest.mark.parametrize("cov_type", ["cluster", "CR2", "CR3"])
def test_clusters_that_contain_the_blocks(d, cov_type):
    sigma = covariance(d, "scattered blocks")
    values, vectors = np.linalg.eigh(sigma)
    P = vectors / np.sqrt(values) @ vectors.T
    want = rr.OLS(P @ d.y, P @ matrix(d, "x", "z")).fit(cov_type, groups=d.g)
    assert_same(gls(d, sparse.csr_array(sigma), cov_type=cov_type, groups="g"), want)


def test_a_sparse_sigma_stays_sparse():
    n, rng = 20_000, np.random.default_rng(0)
    y, x = rng.normal(size=(2, n))
    shuffle = rng.permutation(n)
    banded = sparse.diags_array([0.4, 1.0, 0.4], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    want = rr.GLS(y, x, banded).fit()
    tracemalloc.start()
    fit = rr.GLS(y[shuffle], x[shuffle], banded[shuffle][:, shuffle]).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_same(fit, want)
    assert peak < 1000 * n


def test_pickle_and_the_users_sigma_is_untouched(d):
    for sigma in (covariance(d), sparse.csr_array(covariance(d, "permuted"))):
        before = sigma.copy()
        fit = gls(d, sigma)
        assert_allclose(pickle.loads(pickle.dumps(fit)).wresid, fit.wresid)
        assert abs(sigma - before).max() == 0


def test_known_weights_are_exact_and_inference_is_normal(d):
    X = matrix(d, "x")
    fit = rr.WLS.from_formula("y ~ x", d, weights="w").fit("known")
    assert_allclose(fit.cov_params(), inv(X.T * d.w.to_numpy() @ X))
    assert_allclose(fit.pvalues, 2 * stats.norm.sf(np.abs(fit.tvalues)))
    assert_allclose(ols("y ~ x", d, cov_type="known").cov_params(), inv(X.T @ X))
    Z, X = matrix(d, "z", "v") * np.sqrt(d.w.to_numpy())[:, None], matrix(d, "e") * np.sqrt(d.w.to_numpy())[:, None]
    for model in (rr.IV2SLS, rr.IVGMM):
        fit = model.from_formula("y ~ [e ~ z + v]", d, weights="w").fit("known")
        assert_allclose(fit.cov_params(), inv(X.T @ Z @ np.linalg.pinv(Z) @ X))


@pytest.mark.parametrize("kind", ["full", "diagonal"])
def test_the_known_sandwich_of_every_model(d, kind):
    X, Z, sigma = matrix(d, "e"), matrix(d, "z", "v"), covariance(d, kind)

    def check(model, W):
        """For the estimator (X′WX)⁻¹X′Wy."""
        A, fit = inv(X.T @ W @ X) @ X.T @ W, model.fit("known", sigma=sigma)
        assert_allclose(fit.params, A @ d.y)
        assert_allclose(fit.cov_params(), A @ sigma @ A.T)

    check(rr.OLS.from_formula("y ~ e", d), np.eye(120))
    check(rr.WLS.from_formula("y ~ e", d, weights="w"), np.diag(d.w))
    check(rr.IV2SLS.from_formula("y ~ [e ~ z + v]", d), Z @ np.linalg.pinv(Z))
    check(rr.IVGMM.from_formula("y ~ [e ~ z + v]", d), Z @ inv(Z.T @ sigma @ Z) @ Z.T)
    model = rr.FGLS.from_formula("y ~ e", d)
    check(model, np.diag(model.fit().weights))
    model = rr.FGLS.from_formula("y ~ e", d, structure="ar1")
    check(model, inv(model.fit().rho ** LAGS))
    absorbed, dummies = (ols(f"y ~ e {effects}", d, cov_type="known", sigma=sigma) for effects in ("| g", "+ C(g)"))
    assert_allclose(absorbed.bse["e"], dummies.bse["e"])


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_llf_is_the_normal_likelihood(d, correlation):
    sigma = correlation ** np.abs(np.subtract.outer(*[d.t.to_numpy()] * 2)) * np.sqrt(np.outer(d.w, d.w))
    for given in [sigma, 7 * sigma, *["w"] * (not correlation)]:
        fit = rr.GLS.from_formula("y ~ x", d, sigma=given).fit()
        scale = fit.resid @ np.linalg.solve(sigma, fit.resid) / len(d)
        assert_allclose(fit.llf, stats.multivariate_normal(cov=scale * sigma).logpdf(fit.resid))


def test_a_known_sigma_may_be_singular_but_not_indefinite(d):
    blocks, model = np.equal.outer(*[d.g.to_numpy()] * 2) * 1.0, rr.OLS.from_formula("y ~ x", d)
    A = np.linalg.pinv(np.column_stack([np.ones(len(d)), d.x]))
    assert_allclose(model.fit("known", sigma=blocks).cov_params(), A @ blocks @ A.T)
    with pytest.raises(rr.RobustregError, match="positive semi-definite"):
        model.fit("known", sigma=1.5 * np.eye(len(d)) - 0.5 * blocks)


def test_compare_marks_constrained_gls_before_and_after_saving(d, tmp_path):
    fit = rr.GLS.from_formula("y ~ x + z", d, sigma=np.eye(len(d)) + 0.1).fit_constrained("x = z")
    fit.save(tmp_path / "fit.json")
    for one in fit, rr.load(tmp_path / "fit.json"):
        assert "GLS" in str(rr.compare([one, rr.OLS.from_formula("y ~ x", d).fit()]))
