"""What the tests share: a small frame, and ways to fit and compare."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import robustreg as rr


def make_frame(n=120, seed=0):
    """x, z, v are exogenous and e is endogenous; g has 8 uneven levels, h three of text; w are counts; t is time."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "v"])
    d["g"] = rng.permutation((8 * np.linspace(0, 1, n, endpoint=False) ** 1.3).astype(int))
    d["h"] = rng.permutation(np.resize(["a", "b", "c"], n))
    d["w"] = rng.integers(1, 5, n).astype(float)
    d["t"] = np.arange(n)
    u = rng.normal(size=n)
    d["e"] = d.z + 0.5 * d.v + 0.3 * d.x + u
    d["y"] = 1 + d.x + d.e + (0.5 * u + rng.normal(size=n)) * np.exp(0.4 * d.x)
    return d


def ols(formula, data, **options):
    return rr.OLS.from_formula(formula, data).fit(**options)


def matrix(data, *names):
    """A constant and the named columns."""
    return np.column_stack([np.ones(len(data)), *(data[name] for name in names)])


def assert_same(a, b, rtol=1e-9):
    assert a.nobs == b.nobs
    for name in ("params", "bse", "pvalues"):
        assert_allclose(getattr(a, name).to_numpy(), getattr(b, name).to_numpy(), rtol=rtol, err_msg=name)
