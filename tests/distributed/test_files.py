"""Partitions that differ in their levels or types, as separate files do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same, ols

import robustreg as rr

dd = pytest.importorskip("dask.dataframe")

SIZES = ["tiny", "small", "medium", "large"]


def stacked(parts):
    return dd.from_map(lambda i: parts[i], range(len(parts)), meta=parts[0].iloc[:0], enforce_metadata=False)


def with_levels(d, *levels):
    return [
        d.iloc[i :: len(levels)].assign(k=lambda p, own=own: pd.Categorical(np.resize(own, len(p)), own, True))
        for i, own in enumerate(levels)
    ]


def test_the_order_of_levels_is_pieced_together_from_the_partitions(d):
    parts = with_levels(d, ["small", "large"], ["tiny", "medium", "large"], ["tiny", "small", "medium"])
    whole = pd.concat(parts).astype({"k": pd.CategoricalDtype(SIZES, ordered=True)})
    assert_same(ols("y ~ C(k, Helmert)", stacked(parts)), ols("y ~ C(k, Helmert)", whole))


@pytest.mark.parametrize("levels", [(SIZES, SIZES[::-1]), (["tiny", "small"], ["tiny", "large"])])
def test_partitions_that_leave_the_order_open_warn(d, levels):
    with pytest.warns(rr.RobustregWarning, match="one order"):
        ols("y ~ k", stacked(with_levels(d, *levels)))


@pytest.mark.parametrize(
    "formula, options", [("y ~ x | k", {}), ("y ~ C(k)", {}), ("y ~ x", {"cov_type": "cluster", "groups": "k"})]
)
def test_an_identifier_with_two_types_raises(d, formula, options):
    parts = [d[:60].assign(k=range(60)), d[60:].assign(k=[str(i) for i in range(60)])]
    with pytest.raises(rr.DataError, match="numeric in some Dask partitions and text"):
        ols(formula, stacked(parts), **options)


@pytest.mark.parametrize("freq", ["Q", "W", "D"])
def test_periods_are_levels_effects_and_times(d, freq):
    d["when"] = pd.period_range("2001-01-01", periods=30, freq=freq).repeat(4)
    for formula in ("y ~ x + C(when)", "y ~ x | when", "y ~ x + I(when.dt.quarter % 2 * z)"):
        found, expected = (
            ols(formula, data, cov_type="driscoll-kraay", time="when", maxlags=2) for data in (dd.from_pandas(d, 3), d)
        )
        assert_allclose(found.bse["x"], expected.bse["x"])


def test_the_never_treated_are_counted_across_partitions(d):
    d["firm"], d["rel"] = d.t % 20, (d.t // 20 - 2 - d.t % 2).astype(float)
    d["rel"] = d.rel.mask((d.firm < 4) | ((d.firm == 9) & (d.t < 60)))
    with pytest.warns(rr.RobustregWarning, match="drops 4 whole units of firm"):
        ols("y ~ i(rel, ref=-1) | firm", dd.from_pandas(d, 4))


def test_rounded_identifiers_and_negligible_weights_warn_on_dask(d):
    d = d.assign(k=(d.g + 2**26).astype("float32"), w=d.w.mask(d.t < 40, 1e-30))
    with pytest.warns(rr.RobustregWarning, match="float32"):
        ols("y ~ x | k", dd.from_pandas(d, 3))
    with pytest.warns(rr.RobustregWarning, match="negligible in 40 rows"):
        rr.WLS.from_formula("y ~ x", dd.from_pandas(d, 3), weights="w").fit()


@pytest.mark.parametrize("filtered", [False, True])
def test_residuals_of_parquet_row_groups_that_dask_merges(d, tmp_path, filtered):
    pytest.importorskip("pyarrow")
    d.to_parquet(path := tmp_path / "rows.parquet", row_group_size=10, index=True)
    data = dd.read_parquet(path, split_row_groups=True)
    data, d = (data[data.z + data.v > -1], d[d.z + d.v > -1]) if filtered else (data, d)
    fit, expected = ols("y ~ x | h", data), ols("y ~ x + h", d).resid
    assert_allclose(fit.resid.compute(), expected, atol=1e-10)
    assert_allclose(data.assign(r=fit.resid).compute().r, expected, atol=1e-10)
    pd.read_parquet(path).eval("x = x + 1").to_parquet(path, row_group_size=10, index=True)
    with pytest.raises((rr.DataError, OSError)):
        fit.resid.compute()


def test_another_covariance_warns_if_the_files_have_changed(d, tmp_path):
    data, path = d[["y", "x"]], tmp_path / "data.parquet"
    data.to_parquet(path)
    fit = rr.OLS.from_formula("y ~ x", dd.read_parquet(path)).fit()
    data.assign(y=2 * data.y).to_parquet(path)
    with pytest.warns(rr.RobustregWarning, match="has changed since the fit"):
        assert_allclose(fit.get_robustcov_results("HC1").params, 2 * fit.params)
