"""With too many pairs of levels to store, fixed effects are absorbed by passes over the data, with equal results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustreg as rr
from robustreg.algebra.effects import pairs
from robustreg.algebra.effects.streamed import StreamedSystem
from robustreg.results.base import fit_of

dd = pytest.importorskip("dask.dataframe")


@pytest.fixture
def panel(monkeypatch):
    monkeypatch.setattr(pairs, "_MOST_ENTRIES", 0)
    monkeypatch.setattr(pairs, "_ENTRIES_A_LEVEL", 0)
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(480, 4)), columns=["y", "x", "z", "v"])
    data["unit"], data["w"] = np.arange(480) // 8, rng.uniform(0.5, 2, 480)
    data["year"] = np.arange(480) % 8 + 8 * (data.unit >= 40)  # two connected sets
    data.loc[[0, 9], "year"], data.loc[0, "unit"] = 99, 999  # dropping the first singleton leaves another
    return data.assign(e=data.z + data.v, h=rng.integers(3, size=480)).sample(frac=0.9, random_state=1)


@pytest.mark.parametrize(
    "model, formula, cov_type",
    [
        (rr.WLS, "y ~ x | unit + year", "CR3"),
        (rr.WLS, "y ~ x | unit[v] + h", "HC1"),
        (rr.IV2SLS, "y ~ x + [e ~ z] | unit + year + h", "cluster"),
    ],
)
def test_streamed_absorption_matches_the_in_memory_fit(panel, model, formula, cov_type):
    options = {} if cov_type == "HC1" else {"groups": "unit"}
    want, got = (
        model.from_formula(formula, data, weights="w").fit(cov_type, **options)
        for data in (panel, dd.from_pandas(panel, npartitions=3, sort=False))
    )
    assert isinstance(fit_of(got, "").equation.whitening.effects._system, StreamedSystem)
    assert (got.nobs, got.df_resid, got.notes) == (want.nobs, want.df_resid, want.notes)
    assert_allclose(got.summary_frame(), want.summary_frame(), rtol=1e-8)
