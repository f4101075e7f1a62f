"""A random expression on data with random dtypes and missing values gives the same fit as a precomputed column.

The reference runs the same code on plain float64 columns, with `known` around each comparison.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustreg as rr

ROWS = 80
TYPES = {
    "x": ["float64", "float32", "Float64", "object"],
    "z": ["float64", "float32", "Float32"],
    "k": ["int8", "uint8", "int64", "Int16", "float32", "object"],
    "flag": ["bool", "boolean", "object"],
    "s": ["object", "string", "category"],
}


def lag(values):
    return values.shift()


def standard(values):
    return (values - values.mean()) / values.std()


def positive(values):
    return np.where(values > 0, 1.0, 0.0)


def filled(values):
    return values.fillna(0.5)


def known(result, *sources):
    """The result as floats, missing wherever any source is missing."""
    return pd.Series(result, sources[0].index, float).where(pd.concat(sources, axis=1).notna().all(axis=1))


# Each entry has the code, the reference code if that differs, and whether a prediction needs only its own row.
NUMBERS = [
    ("({a} + {b})", None, True),
    ("({a} * {b} - 1)", None, True),
    ("({a})**2", None, True),
    ("np.tanh({a})", None, True),
    ("{a}.clip(-1, 2)", None, True),
    ("{a}.fillna(1)", None, True),
    ("filled({a})", None, True),
    ("{a}.add({b}, fill_value=0)", None, True),
    ("({a} - {a}.mean())", None, True),
    ("{a}.clip(*{a}.quantile([0.1, 0.9]))", None, True),
    ("{a}.map(lambda x: x / 2 + 1)", None, True),
    ("{a}.where({a}.notna(), {b})", None, True),
    ("({a} * {f})", None, True),
    ("({f} + {f} + x)", None, True),
    ("(z + np.where({f}, 2, -1))", "(z + known(np.where({f}, 2, -1), {f}))", True),
    ("(x + positive({a}))", "(x + known({a} > 0, {a}))", True),
    ("{a}.shift()", None, False),
    ("lag({a})", None, False),
    ("standard({a} + z)", None, False),
    ("{a}.rolling(2).sum()", None, False),
    ("({f}.rolling(2).sum() + z)", None, False),
    ("({f}.groupby(g).transform('mean') + z)", None, False),
    ("{a}.groupby(g).transform('max')", None, False),
]
BOOLEANS = [
    ("flag", None, True),
    ("({a} > 0.3217)", "known({a} > 0.3217, {a})", True),
    ("{a}.between(-0.4173, 1.2391)", "known({a}.between(-0.4173, 1.2391), {a})", True),
    ("{a}.isna()", "{a}.isna().astype(float)", True),
    ("(s == 'a')", "known(s == 'a', s)", True),
    ("s.isin(['a', 'c'])", "known(s.isin(['a', 'c']), s)", True),
    ("k.isin([1, 5, 100])", "known(k.isin([1, 5, 100]), k)", True),
]


def expression(rng, forms, depth):
    """A random expression of the given depth: its code, its reference code, and whether it is rowwise."""
    if forms is NUMBERS and not depth:
        return (name := rng.choice(["x", "z", "k"])), name, True
    typed, reference, rowwise = forms[rng.integers(len(forms))]
    parts = {
        key: expression(rng, BOOLEANS if key == "f" else NUMBERS, max(depth - 1, 0) if key != "b" else 0)
        for key in "abf"
        if f"{{{key}}}" in typed
    }
    typed, reference = (
        code.format(**{key: f"({part[i]})" for key, part in parts.items()})
        for i, code in enumerate((typed, reference or typed))
    )
    return typed, reference, rowwise and all(part[2] for part in parts.values())


def frames(rng):
    """The data in random dtypes, and the same values in plain columns."""
    data = pd.DataFrame({"y": rng.normal(size=ROWS), "g": rng.integers(0, 6, ROWS)}, rng.permutation(ROWS))
    plain = data.copy()
    drawn = {
        "x": rng.normal(size=ROWS),
        "z": rng.normal(size=ROWS),
        "k": rng.choice([1, 2, 5, 20, 100], ROWS),
        "flag": rng.random(ROWS) < 0.5,
        "s": rng.choice(list("abc"), ROWS),
    }
    for name, values in drawn.items():
        column = pd.Series(values, data.index).astype(rng.choice(TYPES[name]))
        allows_missing = not isinstance(column.dtype, np.dtype) or column.dtype.kind in "fO"
        data[name] = column.mask(rng.random(ROWS) < 0.06) if allows_missing and rng.random() < 0.7 else column
        objects = data[name].astype(object).where(data[name].notna(), np.nan)
        plain[name] = objects if name == "s" else objects.astype(float)
    return data, plain


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:.*collinearity")
@pytest.mark.parametrize("seed", range(120))
def test_a_random_expression_matches_the_precomputed_column(seed):
    rng = np.random.default_rng(seed)
    data, plain = frames(rng)
    typed, reference, rowwise = expression(rng, NUMBERS, rng.integers(1, 4))
    made = eval(reference, globals() | dict(plain))
    fit, want = (rr.OLS.from_formula(f"y ~ I({code})", data.assign(made=made)).fit() for code in (typed, "made"))
    assert fit.sample.equals(want.sample), typed
    assert_allclose(fit.fittedvalues, want.fittedvalues, atol=1e-9, err_msg=typed)
    assert_allclose(fit.predict(data)[fit.sample], fit.fittedvalues, atol=1e-9, err_msg=typed)

    for size in 1, 15:
        rows = rng.choice(fit.fittedvalues.index, size, replace=False)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", rr.RobustregWarning)
            predicted = fit.predict(data.loc[rows])
        assert not (rowwise and caught), typed
        if not caught:
            assert_allclose(predicted, fit.fittedvalues[rows], atol=1e-9, err_msg=typed)
