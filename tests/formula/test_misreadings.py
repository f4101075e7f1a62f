"""A formula that was typed with one meaning is not read with another, and one past a limit is refused at once."""

import time

import numpy as np
import pandas as pd
import pytest
from support import assert_same, ols

import robustreg as rr


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + (0 + odd | g)", "random-effect"),
        ("x + (z | h)", "random-effect"),
        ("x | g & odd", "Join fixed effects"),
        ("I(g | t)", "g has other values"),
        ("I((g + t) | t)", "one side has other values"),
        ("x*z - x:w", "x:w is not among"),
        ("x:z - x", "x is not among"),
        ("x + z - (z + w)", "w is not among"),
        ("C(h, 'b')", "ref='b'"),
        ("np.log(w, 2)", "log2"),
        ("x | g + [e ~ z]", "among the fixed effects"),
        ("x [e ~ z]", "term of its own"),
        ("x + I([e ~ z])", "term of its own"),
        ("x * + [e ~ z]", "each side"),
        ("x + %z", "%"),
    ],
)
def test_a_misreading_raises(d, right, message):
    with pytest.raises(rr.FormulaError, match=message):
        ols(f"y ~ {right}", d.assign(odd=d.t % 2))


def test_terms_are_removed_in_any_order_of_their_factors(d):
    assert_same(ols("y ~ (x + z + w)**2 - w:(z + x)", d), ols("y ~ x + z + w + x:z", d))


def test_a_negative_lead_does_not_call_the_users_own_l(d):
    L = np.exp  # noqa: F841
    assert_same(rr.OLS.from_formula("y ~ F(x, -2)", d, time="t").fit(), ols("y ~ x", d.assign(x=d.x.shift(2))))


def test_the_users_own_function_gets_no_hint_about_another_package(d):
    def lag(values):
        raise KeyError("mine")

    with pytest.raises(rr.FormulaError, match=r"'mine'$"):
        rr.OLS.from_formula("y ~ lag(x)", d)


@pytest.mark.parametrize(
    "right",
    [
        "*".join(f"I(x + {i})" for i in range(30)),
        "(" + "+".join(f"I(x + {i})" for i in range(60)) + ")**4",
        ":".join(f"C(t > {i})" for i in range(25)),
        "L(L(x, range(2000)), range(2000))",
        "L(x, range(200)):F(z, range(200))",
        "F(x, -10**30)",
        "D20D20.x",
        "+".join(f"x{i}" for i in range(100_000)),
    ],
    ids=range(8),
)
def test_a_formula_past_a_limit_is_refused_at_once(d, right):
    start = time.process_time()
    with pytest.raises(rr.RobustregError, match=r"limit|at most"):
        rr.OLS.from_formula(f"y ~ {right}", d, time="t").fit()
    assert time.process_time() - start < 2


def test_a_code_for_a_label_gets_advice(d):
    with pytest.raises(rr.FormulaError, match="convert_categoricals"):
        ols("y ~ i(h, ref=2)", d.astype({"h": "category"}))


def test_a_measure_with_a_labelled_value_warns_unless_it_is_declared(d):
    d = d.assign(hours=pd.Categorical((d.t % 6).astype(object).replace(0, "none")))
    with pytest.warns(rr.RobustregWarning, match="5 numbers and 1 label"):
        assert_same(ols("y ~ hours", d), ols("y ~ C(hours)", d))


def test_numpy_scalars_are_named_as_python_values(d):
    flags = pd.arrays.SparseArray(d.x > 0)
    assert ols("y ~ flag", d.assign(flag=flags)).params.index[1] == "flag[T.True]"


def test_a_column_may_be_named_intercept(d):
    assert_same(ols("y ~ 0 + Intercept + h", d.assign(Intercept=d.x)), ols("y ~ 0 + x + h", d))
