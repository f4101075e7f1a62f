"""Margins that would mislead: derived columns, outside data, log outcomes, rounded levels and huge grids."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import make_frame, ols

import robustreg as rr


@pytest.fixture
def d():
    d = make_frame(400)
    return d.assign(size=np.exp(d.z), exper=d.t * 7 % 41, f=1 * (d.v > 0), y=d.y + 30)


DERIVED = {
    "cube": lambda d: d.exper**3 / 1000,
    "centred square in float32": lambda d: ((d.exper - d.exper.mean()) ** 2).astype("float32"),
    "log": lambda d: np.log(d.exper + 1),
    "product": lambda d: d.exper * d.x,
    "product of a square and a dummy": lambda d: d.exper**2 * d.f,
    "product with a level": lambda d: d.exper * (d.h == "b"),
    "kink": lambda d: np.maximum(d.exper - 20, 0),
    "bins": lambda d: pd.cut(d.exper, [-1, 10, 25, 50]),
}


@pytest.mark.parametrize("arguments", [{"dydx": "exper"}, {"at": {"exper": [1, 2]}}], ids=str)
@pytest.mark.parametrize("made", DERIVED)
def test_a_column_computed_from_the_changed_one_warns(d, made, arguments):
    fit = ols("y ~ exper + x + f + h + made", d.assign(made=DERIVED[made](d)))
    with pytest.warns(rr.RobustregWarning, match="^made appears to be computed from exper"):
        assert "made" in fit.margins(**arguments).notes[0]


@pytest.mark.parametrize("name", ["f", "h"])
def test_a_product_of_dummies_warns(d, name):
    with pytest.warns(rr.RobustregWarning, match=f"^both appears to be computed from {name}"):
        ols("y ~ C(f) + h + both", d.assign(both=d.f * (d.h == "c"))).margins(name)


def test_setting_both_columns_does_not_warn(d):
    fit = ols("y ~ exper + expersq + x", d.assign(expersq=d.exper**2))
    assert not fit.margins(at={"exper": 3, "expersq": 9}).notes and not fit.margins("x").notes


@pytest.mark.parametrize("groups", [4, 6, 12, 50])
def test_group_level_and_rare_variables_are_not_taken_for_functions(d, groups):
    rng = np.random.default_rng(groups)
    d[["a", "b"]] = rng.normal(size=(groups, 2))[d.t % groups]
    d = d.assign(rare=1 * (d.t < 2), rarer=1 * (d.t < 1))
    assert not ols("y ~ a + b + x + exper + rare + rarer", d).margins("*").notes


@pytest.mark.parametrize("term", ["np.sin(d[name])", "np.sin(d.loc[:, 'x'])", "I(copy**2)", "np.sin(columns[name])"])
def test_a_column_read_through_a_variable_raises_an_error(d, term):
    name, copy, columns = "x", d.x.to_numpy(), {"x": d.x}  # noqa: F841
    fit = rr.OLS.from_formula(f"y ~ x + z + {term}", d).fit()
    with pytest.raises(rr.EstimationError, match="outside the model"):
        fit.margins("x")
    assert_allclose(fit.margins("z").params, fit.params["z"])


def test_an_outside_array_computed_from_the_column_warns(d):
    square = d.x.to_numpy() ** 2  # noqa: F841
    with pytest.warns(rr.RobustregWarning, match="square appears to be computed from x"):
        rr.OLS.from_formula("y ~ x + square", d).fit().margins("x")


def test_a_first_stage_has_margins_of_its_instruments(d):
    first = rr.IV2SLS.from_formula("y ~ x + [e ~ size + size:x + h]", d).fit("HC1").first_stage.fits["e"]
    expected = ols("e ~ x + size + size:x + h", d, cov_type="HC1")
    for name in ("x", "size", "h"):
        assert_allclose(first.margins(name).summary_frame(), expected.margins(name).summary_frame(), rtol=1e-7)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float64"])
@pytest.mark.parametrize("value", [0.35, np.float32(0.35)], ids=repr)
def test_a_fractional_level_is_found_as_typed(d, dtype, value):
    d["rate"] = d.h.map({"a": 0.15, "b": 0.35, "c": 0.7}).astype(dtype)
    margins = ols("y ~ C(rate)", d).margins(at={"rate": value})
    assert_allclose(margins.params["rate=0.35"], d.y[d.h == "b"].mean())


@pytest.mark.parametrize("outcome", ["np.log(y)", "I(100 * np.log10(y))", "logged"])
@pytest.mark.parametrize("kind, instead", [("eyex", "dyex"), ("eydx", "dydx")])
def test_a_proportional_change_of_a_log_outcome_warns(d, outcome, kind, instead):
    fit = ols(f"{outcome} ~ size", d.assign(logged=np.log(d.y).astype("float32")))
    with pytest.warns(rr.RobustregWarning, match=f"is a logarithm already.*use {instead}"):
        fit.margins(**{kind: "size"})
    assert not fit.margins(**{instead: "size"}).notes


@pytest.mark.parametrize(
    "arguments",
    [
        {"at": {"x": range(10**12)}},
        {"at": {"x": itertools.count()}},
        {"dydx": "*", "at": {"x": range(300)}, "over": "t"},
        {"at": {"x": range(6000)}, "unconditional": True},
    ],
)
def test_too_many_margins_raise_an_error(d, arguments):
    with pytest.raises(rr.RobustregError, match="the limit is"):
        ols("y ~ x + z", d, cov_type="HC1").margins(**arguments)
