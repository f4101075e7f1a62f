import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robustreg as rr

VALUES = pd.Series([2.9, -0.4, 4.4, -2.2, 6.0], list("abcde"))
ERRORS = np.array([1.0, 0.5, 2.0, 1.0, 3.0])
CORRELATION = (-0.7) ** np.abs(np.subtract.outer(np.arange(5), np.arange(5)))


def estimates(df=None, correlation=CORRELATION):
    return rr.Estimates(VALUES, correlation * np.outer(ERRORS, ERRORS), df=df)


def drawn(df, reps=300_000):
    """|t| under the null."""
    rng = np.random.default_rng(1)
    z = np.abs(rng.normal(size=(reps, 5)) @ np.linalg.cholesky(CORRELATION).T)
    return z if df is None else z / np.sqrt(rng.chisquare(df, (reps, 1)) / df)


@pytest.mark.parametrize("method", ["holm", "bonferroni", "fdr_bh"])
def test_against_statsmodels(method):
    multipletests = pytest.importorskip("statsmodels.stats.multitest").multipletests
    assert_allclose(
        estimates(20).adjusted_pvalues(method=method), multipletests(estimates(20).pvalues, method=method)[1]
    )


@pytest.mark.parametrize("df", [None, 6])
def test_max_t_steps_down_on_the_joint_distribution(df):
    t, null = np.abs(VALUES / ERRORS).to_numpy(), drawn(df)
    order = np.argsort(-t, kind="stable")
    want = np.maximum.accumulate([np.mean(null[:, order[i:]].max(axis=1) >= t[j]) for i, j in enumerate(order)])
    assert_allclose(estimates(df).adjusted_pvalues().iloc[order], want, atol=0.002)


@pytest.mark.parametrize("df", [None, 6])
@pytest.mark.parametrize("alpha", [0.05, 0.3])
def test_the_band_has_simultaneous_coverage(df, alpha):
    critical = ((estimates(df).conf_band(alpha=alpha)[1] - VALUES) / ERRORS).to_numpy()
    assert_allclose(np.mean((drawn(df) > critical).any(axis=1)), alpha, atol=0.003)


def test_independent_estimates_get_sidaks_band_and_identical_ones_their_own():
    sidak = stats.norm.isf((1 - 0.95**0.2) / 2)
    assert_allclose(estimates(correlation=np.eye(5)).conf_band()[1], VALUES + sidak * ERRORS, atol=0.005)
    same = estimates(correlation=np.ones((5, 5)))
    assert_allclose(same.conf_band(), same.conf_int(), atol=1e-4)


def test_the_band_touches_zero_at_the_smallest_adjusted_pvalue():
    assert_allclose(estimates(12).conf_band(alpha=estimates(12).adjusted_pvalues().min()).loc["a", 0], 0, atol=1e-4)


def test_the_same_on_every_call_and_only_for_the_chosen():
    assert estimates().adjusted_pvalues().equals(estimates().adjusted_pvalues())
    assert_allclose(estimates().adjusted_pvalues(["a", "c"], "bonferroni"), 2 * estimates().pvalues[["a", "c"]])
    assert_allclose(estimates().conf_band("d"), estimates().conf_int().loc[["d"]])
