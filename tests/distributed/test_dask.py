"""Fits on Dask equal fits in memory."""

import os
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same, make_frame, ols

import robustreg as rr
from robustreg import diagnostics

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def d():
    """Data whose first partition has no usable row, and in which no partition has every level of h."""
    d = make_frame().sort_values("h", ignore_index=True, kind="stable")
    return d.assign(x=d.x.mask(d.index < 15), year=1990 + d.t % 9, name="n" + (d.t % 11).astype(str))


@pytest.fixture
def parts(d):
    return dd.from_pandas(d, npartitions=10)


COVARIANCES = [
    {},
    *({"cov_type": kind} for kind in ("HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5")),
    {"cov_type": "cluster", "groups": "name"},
    {"cov_type": "cluster", "groups": ["g", "name"]},
    {"cov_type": "known", "sigma": "w"},
]


@pytest.mark.parametrize("options", COVARIANCES, ids=str)
def test_every_covariance_and_its_summary_match_the_in_memory_fit(d, parts, options):
    formula = "y ~ center(x) * h + standardize(z)"
    fit, want = ols(formula, parts, **options), ols(formula, d, **options)
    assert_same(fit, want)
    assert str(fit.summary()) == str(want.summary())


@pytest.mark.parametrize(
    "model, formula, options",
    [
        (rr.WLS, "y ~ x + C(year)", {"weights": "w"}),
        (rr.WLS, "y ~ center(x) + 0 + h", {"weights": "w", "weight_type": "frequency"}),
        (rr.GLS, "y ~ x", {"sigma": "w"}),
        (rr.FGLS, "y ~ x + z", {"variance": "x + h"}),
        (rr.FGLS, "y ~ x + z", {"structure": "linear", "floor": 0.2}),
        (rr.IV2SLS, "y ~ x + [e ~ z + h]", {"weights": "w"}),
        (rr.IVLIML, "y ~ x + [e ~ z + v]", {"fuller": 1}),
        (rr.IVGMM, "y ~ x + [e ~ z + v]", {}),
        (rr.OLS, "y ~ year + I(year**2) + I(year**3) + x", {}),
        (rr.OLS, "y ~ np.log(w) + I(x > 0) + x.fillna(0):z + h.str.upper() + C(t % 14, Sum)", {}),
    ],
)
def test_every_model_matches_the_in_memory_fit(d, parts, model, formula, options):
    fit, want = (model.from_formula(formula, data, **options).fit("cluster", groups="name") for data in (parts, d))
    assert_same(fit, want)
    assert fit.notes == want.notes
    assert_allclose([fit.rsquared, fit.ssr], [want.rsquared, want.ssr])
    assert_same(pickle.loads(pickle.dumps(fit)).get_robustcov_results("HC1"), want.get_robustcov_results("HC1"))


def test_specification_tests_match_the_in_memory_fit(d, parts):
    def statistics(data):
        iv, fit = rr.IV2SLS.from_formula("y ~ x + [e ~ z + v]", data).fit("HC1"), ols("y ~ x + z", data)
        tests = [iv.overid_test(), iv.endogeneity_test(), diagnostics.white(fit), diagnostics.reset(fit)]
        tests += [diagnostics.breusch_pagan(fit), diagnostics.breusch_pagan(fit, on="fitted")]
        return [*(test.statistic for test in tests), *iv.anderson_rubin_set().intervals[0], iv.first_stage.effective_f]

    assert_allclose(statistics(parts), statistics(d), rtol=1e-9)


def test_per_row_results_are_lazy_series(d, parts):
    fit, want = ols("y ~ center(x) + h", parts), ols("y ~ center(x) + h", d)
    for got, expected in [
        (fit.resid, want.resid),
        (fit.fittedvalues, want.fittedvalues),
        (fit.sample, want.sample),
        (fit.predict(parts), want.predict(d)),
        (want.predict(parts), want.predict(d)),
    ]:
        assert isinstance(got, dd.Series)
        pd.testing.assert_series_equal(got.compute(), expected)
    pd.testing.assert_series_equal(fit.predict(d), want.predict(d))
    assert_allclose(parts.assign(e=fit.resid).e.std().compute(), want.resid.std())


def test_clusters_split_over_hash_buckets_match_the_in_memory_fit(d, parts, monkeypatch):
    monkeypatch.setattr("robustreg.distributed.rows._BUCKET_ENTRIES", 100)
    d = d.assign(g=d.g.mask(d.index == 50))
    mixed = dd.concat([parts.loc[:47], dd.from_pandas(d.loc[48:], npartitions=3)])
    options = {"cov_type": "cluster", "groups": ["g", "name"]}
    assert_same(ols("y ~ x", mixed, **options), ols("y ~ x", d, **options))


def test_empty_partitions_and_categoricals_match_the_in_memory_fit(d):
    d = d.assign(h=pd.Categorical(d.h, ["c", "a", "b"]), name=d.name.astype("category"))
    parts, options = dd.from_pandas(d, npartitions=10), {"cov_type": "cluster", "groups": "name"}
    keep, emptied = d.h != "b", parts[parts.h != "b"]
    assert_same(ols("y ~ center(z) + h", emptied, **options), ols("y ~ center(z) + h", d[keep], **options))


def test_only_the_used_columns_are_read_and_in_three_passes(d):
    reads = []

    def read(part, columns=None):
        reads.append((part, tuple(columns)))
        return d.iloc[60 * part : 60 * part + 60][columns]

    parts = dd.from_map(read, [0, 1], meta=d.iloc[:0])
    with dask.config.set({"tokenize.ensure-deterministic": False}):
        ols("y ~ x", parts, cov_type="cluster", groups="g")
    assert {frozenset(columns) for _, columns in reads} == {frozenset("xyg")}
    assert sorted(part for part, _ in reads) == [0, 0, 0, 1, 1, 1]


def demeaned(x):
    return x - x.mean()


@pytest.mark.parametrize(
    "term",
    [
        *("x.shift()", "I(x - x.mean())", "I(x / np.std(x))", "x.rank()", "x.ffill()", "np.cumsum(z)", "demeaned(x)"),
        *("bs(x, df=4)", "pd.cut(x, 3)", "I(x - x.iloc[0])", "I(x / len(x))", "center(center(x)**2)", "g.isin(t)"),
    ],
)
def test_expressions_that_would_differ_by_partition_raise(parts, term):
    with pytest.raises(rr.FormulaError, match=r"Dask.*assign"):
        rr.OLS.from_formula(f"y ~ {term}", parts)


@pytest.mark.parametrize(
    "call",
    [
        lambda p: ols("y ~ x", p, cov_type="HAC"),
        lambda p: ols("y ~ x", p, cov_type="conley", lat="z", lon="v", cutoff=50),
        lambda p: ols("y ~ x", p, cov_type="HC2", dof="satterthwaite"),
        lambda p: ols("y ~ x", p, cov_type="cluster", groups=p.g),
        lambda p: rr.WLS.from_formula("y ~ x", p, weights=np.ones(120)).fit(),
        lambda p: rr.GLS.from_formula("y ~ x", p, sigma=np.eye(120) + 0.1).fit(),
        lambda p: rr.FGLS.from_formula("y ~ x", p, structure="ar1").fit(),
        lambda p: rr.wild_bootstrap(ols("y ~ x", p), "x"),
        lambda p: diagnostics.influence(ols("y ~ x", p)),
        lambda p: ols("y ~ x", p).get_prediction(),
        lambda p: rr.OLS(p.y, p[["x"]]),
    ],
)
def test_features_that_need_all_rows_raise_an_error_that_names_dask(parts, call):
    with pytest.raises(rr.RobustregError, match="Dask"):
        call(parts)


def test_invalid_data_are_found_in_any_partition(d):
    d.loc[100, "z"] = np.inf
    parts = dd.from_pandas(d, npartitions=4)
    with pytest.raises(rr.DataError, match="z is infinite"):
        ols("y ~ z", parts)
    with pytest.raises(rr.DataError, match="gg"):
        ols("y ~ x", parts, cov_type="cluster", groups="gg")


def test_fits_on_worker_processes_survive_the_death_of_a_worker(d, tmp_path):
    from distributed import Client, LocalCluster

    # Defined here so that it is sent by value: the workers cannot import this module.
    def die_once(part, folder):
        """Kill the worker the third time that the last partition is read: in the pass for the covariance."""
        if len(part) and part.index[-1] == 119:
            (folder / f"read {len(list(folder.iterdir()))}").touch()
            if len(list(folder.iterdir())) == 3:
                os._exit(1)
        return part

    d.to_parquet(tmp_path / "data.parquet", row_group_size=30)
    (folder := tmp_path / "reads").mkdir()
    options = {"cov_type": "cluster", "groups": ["g", "name"]}
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, Client(cluster):
        stored = dd.read_parquet(tmp_path / "data.parquet", split_row_groups=True)
        fit, want = (rr.IV2SLS.from_formula("y ~ center(x) + h + [e ~ z]", x).fit(**options) for x in (stored, d))
        assert str(fit.summary()) == str(want.summary())
        fatal = dd.from_pandas(d, npartitions=4).map_partitions(die_once, folder, meta=d.iloc[:0])
        assert_same(ols("y ~ x + h", fatal, **options), ols("y ~ x + h", d, **options))
    assert len(list(folder.iterdir())) > 3
