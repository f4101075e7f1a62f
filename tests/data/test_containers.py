"""Columns of polars and Arrow keep what they know, and later edits of a column do not reach a fit."""

import datetime
import decimal
import gc
import os
import subprocess
import sys
import weakref

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same, ols

import robustreg as rr


def run(script, **options):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_polars_keeps_levels_and_time_zones_without_the_optional_packages():
    pytest.importorskip("polars")
    printed = run("""
import sys
sys.modules.update(dict.fromkeys(["pyarrow", "dask", "matplotlib", "openpyxl", "statsmodels"]))
import numpy as np, polars as pl, robustreg as rr
size = pl.Series(["small", "large", None, "medium"] * 6, dtype=pl.Enum(["small", "medium", "large"]))
code = pl.Series(["2", "1"] * 12, dtype=pl.Categorical)
when = pl.Series(np.datetime64("2020-01-01", "us") + np.arange(24) * np.timedelta64(1, "h"))
data = pl.DataFrame({"y": np.sin(np.arange(24)), "size": size, "code": code})
data = data.with_columns(when=when.dt.replace_time_zone("Asia/Tokyo"))
print(*rr.OLS.from_formula("y ~ size", data).fit().params.index)
print(len(rr.OLS.from_formula("y ~ code", data).fit().notes))
print(rr.OLS.from_formula("I(when.dt.hour) ~ 1", data.head(4)).fit().params.iloc[0].round(6))
""")
    assert printed == ["Intercept", "size[T.medium]", "size[T.large]", "0", "1.5"]


def test_a_polars_expression_is_not_a_column_of_weights(d):
    pl = pytest.importorskip("polars")
    with pytest.raises(rr.DataError, match="polars expression"):
        rr.WLS.from_formula("y ~ x", d, weights=pl.col("w"))


def arrow_columns(k):
    pa, pc = pytest.importorskip("pyarrow", "16"), pytest.importorskip("pyarrow.compute")
    text, days = [f"level {i}" for i in k], [datetime.date(2020, 1, 1 + i) for i in k]
    return {
        "string_view": pa.array(text, pa.string_view()),
        "binary_view": pa.array([item.encode() for item in text], pa.binary_view()),
        "dictionary": pa.array(text).dictionary_encode().cast(pa.dictionary(pa.uint8(), pa.string())),
        "runs": pc.run_end_encode(pa.array(k)),
        "uint64": pa.array(k, pa.uint64()),
        "half": pa.array(np.array(k, dtype=np.float16)),
        "decimal": pa.array([decimal.Decimal(i) for i in k]),
        "date32": pa.array(days),
        "date64": pa.array(days, pa.date64()),
        "time": pa.array([datetime.time(i) for i in k]),
        "duration": pa.array(k, pa.duration("s")),
        "timestamp": pa.array(k, pa.timestamp("s", "Europe/Paris")),
    }


@pytest.mark.parametrize("container", ["table", "pandas", "dask"])
def test_every_arrow_type_serves_as_labels(d, container):
    pa = pytest.importorskip("pyarrow")
    d["k"] = d.t % 20
    options = {"cov_type": "cluster", "groups": "k"}
    dummies, absorbed = ols("y ~ x + C(k)", d), ols("y ~ x | k", d, **options)
    for column in arrow_columns(d.k.tolist()).values():
        if container == "table":
            data = pa.table({"y": d.y, "x": d.x, "k": column})
        else:
            data = d[["y", "x"]].assign(k=pd.arrays.ArrowExtensionArray(column))
        if container == "dask":
            if "view" in str(column.type) or "run" in str(column.type) or "dictionary" in str(column.type):
                continue  # Dask itself cannot hold these
            data = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
        assert_allclose(ols("y ~ x + C(k)", data).bse["x"], dummies.bse["x"], err_msg=str(column.type))
        assert_same(ols("y ~ x | k", data, **options), absorbed)


@pytest.mark.parametrize("dtype", ["category", "Int64", "string", object])
def test_a_column_that_is_edited_through_its_array_does_not_change_the_fit(d, dtype):
    d["k"] = (d.t % 20).astype(dtype)
    expected = ols("y ~ x | k", d.copy(), cov_type="cluster", groups="k")
    model = rr.OLS.from_formula("y ~ x | k", d)
    by_series = rr.OLS.from_formula("y ~ x | k", d, unit=d.k)
    try:
        d["k"].array[:50] = d.k.iloc[0]
    except ValueError:
        pytest.skip("pandas protects this array")
    assert_same(model.fit("cluster", groups="k"), expected)
    assert_same(by_series.fit("cluster"), expected)


def test_a_variable_that_the_caller_deletes_is_freed(d):
    large = np.ones(10)
    reference, cutoff = weakref.ref(large), 0.5
    fit = rr.OLS.from_formula("y ~ I(x > cutoff)", d, subset="z < @cutoff").fit()
    del large
    gc.collect()
    is_freed = reference() is None
    assert is_freed and fit.nobs == (d.z < cutoff).sum()


def test_the_callers_own_dict_of_locals_is_left_alone(d):
    held = locals()
    rr.OLS.from_formula("y ~ x", d)
    assert held["d"] is d


def test_a_fit_on_two_threads_finishes_after_the_main_script():
    script = """
import atexit, numpy as np, robustreg as rr
x = np.arange(400_000.0)
atexit.register(lambda: print(rr.OLS(2 * x + np.sin(x), x).fit("HC1").params.iloc[0].round(6)))
"""
    unlimited = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    assert run(script, env=unlimited) == ["2.0"]
