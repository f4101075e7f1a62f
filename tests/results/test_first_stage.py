"""The statistics of the instruments' strength, against their papers' formulas and peers."""

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import linalg
from support import assert_same, matrix, ols

import robustreg as rr

ONE, TWO = "y ~ x + [e ~ z + v]", "y ~ x + [e + f ~ z + v + q]"
COVARIANCES = [
    {},
    {"cov_type": "robust"},
    {"cov_type": "HC3"},
    {"cov_type": "cluster", "groups": "g"},
    {"cov_type": "CR2", "groups": "g"},
    {"cov_type": "HAC", "maxlags": 2},
]


@pytest.fixture
def d(d):
    q, noise = np.random.default_rng(1).normal(size=(2, len(d)))
    return d.assign(q=q, f=q - 0.5 * d.v + 0.2 * d.e + noise)


def iv(formula, data, **options):
    return rr.IV2SLS.from_formula(formula, data).fit(**options)


def left(a, on):
    return a - on @ np.linalg.lstsq(on, a, rcond=None)[0]


def partialled(d):
    return (left(d[names].to_numpy(), matrix(d, "x")) for names in (["e", "f"], ["z", "v", "q"]))


@pytest.mark.parametrize("options", COVARIANCES)
@pytest.mark.few_clusters
def test_each_stage_is_an_ols_fit_with_the_small_factor(d, options):
    stage = iv(TWO, d, small=False, **options).first_stage
    for name in "ef":
        fit = ols(f"{name} ~ x + z + v + q", d, **options)
        assert_same(stage.fits[name], fit)
        assert_allclose(stage.fits[name].predict(d), fit.fittedvalues)
        test = fit.wald_test("z v q")
        row = stage.table.loc[name, ["fvalue", "df_num", "df_denom", "pvalue"]]
        assert_allclose(row, [test.statistic, 3, test.df_denom, test.pvalue])


def test_a_stage_keeps_the_sample_under_another_covariance(d):
    d = d.assign(y=d.y.mask(d.t < 9))
    stage = iv(ONE, d).first_stage.fits["e"].get_robustcov_results("cluster", groups="g")
    assert_same(stage, ols("e ~ x + z + v", d[9:], cov_type="cluster", groups="g"))


def test_partial_and_shea_rsquared(d):
    X, Z = partialled(d)
    projected, table = X - left(X, Z), iv(TWO, d).first_stage.table
    assert list(table) == ["fvalue", "df_num", "df_denom", "pvalue", "partial_rsquared", "shea_rsquared", "sw_fvalue"]
    assert_allclose(table.partial_rsquared, np.sum(projected**2, axis=0) / np.sum(X**2, axis=0))
    assert_allclose(table.shea_rsquared, inv(X.T @ X).diagonal() / inv(projected.T @ projected).diagonal())


@pytest.mark.parametrize("options", COVARIANCES[:4])
@pytest.mark.few_clusters
def test_sanderson_windmeijer(d, options):
    table = iv(TWO, d, **options).first_stage.table
    for name, other in ("ef", "fe"):
        rest = iv(f"{name} ~ x + [{other} ~ z + v + q]", d).resid
        wald = ols("r ~ x + z + v + q", d.assign(r=rest), **options).wald_test("z v q").chi2
        assert_allclose(table.sw_fvalue[name], wald / (3 - 2 + 1))


def test_cragg_donald(d):
    X, Z = partialled(d)
    V, stage = left(X, Z), iv(TWO, d).first_stage
    assert_allclose(stage.cragg_donald_f, linalg.eigvalsh(X.T @ (X - V), V.T @ V / 115)[0] / 3)
    assert_allclose(stage.kleibergen_paap_f, stage.cragg_donald_f)
    assert np.isnan(stage.effective_f)


@pytest.mark.parametrize("groups, factor", [("t", 120 / 115), ("g", 119 / 115 * 8 / 7)])
def test_kleibergen_paap(d, groups, factor):
    X, Z = partialled(d)
    V = left(X, Z)
    G, F = np.linalg.cholesky(Z.T @ Z).T, inv(np.linalg.cholesky(V.T @ V))
    theta = G @ np.linalg.lstsq(Z, X, rcond=None)[0] @ F.T
    scores = pd.DataFrame([np.kron(F @ v, inv(G.T) @ z) for v, z in zip(V, Z, strict=True)]).groupby(d[groups]).sum()
    u, _, vt = np.linalg.svd(theta)
    select = np.kron(vt[1:], u[:, 1:].T)
    smallest = select @ theta.ravel(order="F")
    rk = smallest @ inv(select @ (scores.T @ scores).to_numpy() @ select.T) @ smallest
    assert_allclose(iv(TWO, d, cov_type="cluster", groups=groups).first_stage.kleibergen_paap_f, rk / factor / 3)


@pytest.mark.parametrize("options", COVARIANCES)
@pytest.mark.few_clusters
def test_effective_f(d, options):
    fit, Z = ols("e ~ x + z + v", d, **options), left(d[["z", "v"]].to_numpy(), matrix(d, "x"))
    pi, cov = fit.params.to_numpy()[2:], fit.cov_params().to_numpy()[2:, 2:]
    stage = iv(ONE, d, **options).first_stage
    assert_allclose(stage.effective_f, pi @ Z.T @ Z @ pi / np.trace(cov @ Z.T @ Z))
    assert_allclose(stage.kleibergen_paap_f, fit.wald_test("z v").fvalue)


def test_linearmodels_agrees(d):
    peers = pytest.importorskip("linearmodels.iv")
    theirs = peers.IV2SLS.from_formula("y ~ 1 + x + [e + f ~ z + v + q]", d).fit(cov_type="robust")
    theirs, ours = theirs.first_stage.diagnostics, iv(TWO, d, cov_type="HC0").first_stage.table
    assert_allclose(ours.partial_rsquared, theirs["partial.rsquared"].astype(float))
    assert_allclose(ours.shea_rsquared, theirs["shea.rsquared"].astype(float))
    assert_allclose(ours.fvalue, theirs["f.stat"].astype(float) / 3 * 115 / 120)  # theirs is a χ² with no factor


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.few_clusters
def test_pyfixest_agrees(d):
    # Its effective F takes Z′Z as given, where the paper's is net of the exogenous regressors.
    d[["z", "v"]] = left(d[["z", "v"]].to_numpy(), matrix(d, "x"))
    theirs = pytest.importorskip("pyfixest").feols("y ~ x | e ~ z + v", d, vcov={"CRV1": "g"})
    theirs.IV_Diag()
    ours = iv(ONE, d, cov_type="cluster", groups="g")
    assert_allclose(ours.bse, theirs.se()[ours.bse.index])
    assert_allclose(ours.first_stage.table.fvalue["e"], theirs._f_stat_1st_stage)
    assert_allclose(ours.first_stage.effective_f, theirs._eff_F)


def test_a_regressor_that_the_instruments_reproduce(d):
    with pytest.warns(rr.RobustregWarning, match="Treated as exogenous.*: f"):
        fit = iv("y ~ x + [e + f ~ z + twice]", d.assign(twice=2 * d.f))
    assert_allclose(fit.bse, iv("y ~ x + f + [e ~ z]", d).bse[fit.bse.index])
    assert list(fit.first_stage.table.loc["f", ["fvalue", "pvalue"]]) == [np.inf, 0]
    assert "infinite" in str(fit.first_stage)
    assert any("perfect" in note for note in fit.first_stage.fits["f"].notes)


def test_too_few_clusters_are_explained(d):
    stage = iv(TWO, d, cov_type="cluster", groups="h").first_stage
    assert stage.table.fvalue.isna().all()
    assert "3 clusters support at most 2" in str(stage)


def test_it_prints_as_one_narrow_table(d):
    stage = iv(ONE, d, cov_type="HC1").first_stage
    text = str(stage)
    assert max(map(len, text.splitlines())) <= 78
    assert f"Effective F |  {stage.effective_f:.2f}" in text
    assert "Kleibergen-Paap F" in stage.summary().as_html()


def test_weak_instruments_are_noted_with_the_anderson_rubin_set(d):
    assert not iv(ONE, d, cov_type="HC1").notes and not iv(TWO, d).notes
    fit = iv("y ~ x + [e ~ q]", d, cov_type="HC1")
    (note,) = fit.notes
    assert f"weak: the effective F is {fit.first_stage.effective_f:.2f}" in note
    assert fit.anderson_rubin_set().in_words() in note
    few = iv("y ~ x + [e ~ q + w + t]", d.assign(e=d.y[::-1].to_numpy()), cov_type="cluster", groups="h")
    assert any("Anderson-Rubin test may over-reject too" in note for note in few.notes)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_jointly_weak_instruments_are_noted(d, cov_type):
    fit = iv("y ~ x + [e + twin ~ z + v]", d.assign(twin=d.e + d.q), cov_type=cov_type)
    assert fit.first_stage.table.fvalue.min() > 20
    assert any("jointly weak" in note for note in fit.notes)
