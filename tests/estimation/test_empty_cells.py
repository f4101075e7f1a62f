"""The empty cells of a wide interaction share one column of the design, which changes no result."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustreg as rr
from robustreg.formula import columns

pytestmark = pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")


def banded(a, b, rows):
    """Each level of `a` meets three levels of `b`."""
    random, t = np.random.default_rng(3), np.arange(rows)
    d = pd.DataFrame(random.normal(size=(rows, 4)), columns=["y", "x", "z", "e"])
    d = d.assign(a=t % a, w=1 + t % 3, g=random.integers(0, 30, rows), t=t)
    return d.assign(b=(d.a + random.integers(0, 3, rows)) % b, e=d.e + d.z)


MODELS = {
    "OLS": lambda d: rr.OLS.from_formula("y ~ x + C(a) * C(b)", d).fit("HC2"),
    "cells": lambda d: rr.OLS.from_formula("y ~ 0 + C(a):C(b) + x:C(a):C(b)", d).fit(),
    "WLS": lambda d: rr.WLS.from_formula("y ~ x + C(a) * C(b)", d, weights="w").fit("CR2", groups="g"),
    "absorbed": lambda d: rr.OLS.from_formula("y ~ x + C(a, ref=2):C(b) | g", d).fit(),
    "FGLS": lambda d: rr.FGLS.from_formula("y ~ x + C(a) * C(b)", d).fit(),
    "random": lambda d: rr.RandomEffects.from_formula("y ~ x + C(a) * C(b)", d, unit="g").fit(),
    "2SLS": lambda d: rr.IV2SLS.from_formula("y ~ x + C(a) * C(b) + [e ~ z]", d).fit("robust"),
    "GMM": lambda d: rr.IVGMM.from_formula("y ~ x + C(a, ref=2) * C(b) + [e ~ z] | g", d).fit(),
    "constrained": lambda d: rr.OLS.from_formula("y ~ x + C(a) * C(b)", d).fit_constrained("C(a)[T.1]:C(b)[T.5] = 1"),
}


@pytest.mark.parametrize("model", MODELS)
def test_merging_changes_no_result(model, monkeypatch):
    d = banded(7, 6, 400)
    grid = d.assign(b=d.t // 7 % 6)

    def results():
        fit = MODELS[model](d)
        numbers = [fit.params, fit.bse, fit.resid, fit.predict(grid), fit.margins("x").params]
        numbers += [fit.margins("a").params, fit.get_prediction(d).summary_frame()]
        return str(fit.summary()), fit.notes, numbers

    *want_text, want = results()
    monkeypatch.setattr(columns, "_MANY_CELLS", 12)
    *text, got = results()
    assert text == want_text
    for a, b in zip(got, want, strict=True):
        assert_allclose(a, b, rtol=1e-7, atol=1e-10)


def test_memory_follows_the_occupied_cells():
    d = banded(80, 70, 1500)
    tracemalloc.start()
    try:
        fit = rr.OLS.from_formula("y ~ x + C(a):C(b)", d).fit()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 150e6
    assert_allclose(fit.bse["x"], rr.OLS.from_formula("y ~ x | a:b", d, singletons="keep").fit().bse["x"])


def test_empty_cells_on_dask(monkeypatch):
    d = banded(7, 6, 400)
    parts, want = pytest.importorskip("dask.dataframe").from_pandas(d, npartitions=3), MODELS["OLS"](d)
    monkeypatch.setattr(columns, "_MANY_CELLS", 12)
    assert_allclose(MODELS["OLS"](parts).bse, want.bse)
