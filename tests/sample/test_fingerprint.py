"""Overwriting the data after a fit never silently changes its results."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import robustreg as rr

LAZY_RESULTS = {
    "resid": lambda fit: fit.resid,
    "another covariance": lambda fit: fit.get_robustcov_results("HC3").bse,
    "margins": lambda fit: fit.margins("x").params,
    "prediction": lambda fit: fit.get_prediction().summary_frame(),
    "table": lambda fit: str(fit),
}


@pytest.mark.parametrize("later", LAZY_RESULTS)
@pytest.mark.parametrize("column", [0, 1, 3])
@pytest.mark.parametrize("through", ["frame", "buffer", "dict"])
def test_results_are_unchanged_or_raise_after_the_data_are_overwritten(d, later, column, through):
    values, names = np.asfortranarray(d[["y", "x", "z", "w"]].to_numpy(copy=True)), list("yxzw")
    data = (
        dict(zip(names, values.T, strict=True)) if through == "dict" else pd.DataFrame(values, None, names, copy=False)
    )
    fit, untouched = (rr.WLS.from_formula("y ~ x * z", one, weights="w").fit("HC1") for one in (data, d))
    (data.iloc if through == "frame" else values)[57, column] = 1e3
    with contextlib.nullcontext() if through == "frame" else contextlib.suppress(rr.DataError):
        assert_array_equal(LAZY_RESULTS[later](fit), LAZY_RESULTS[later](untouched))
