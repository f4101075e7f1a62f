"""Writing and parsing the names of coefficients."""

import pytest

from robustreg import coefficient_names as names
from robustreg.coefficient_names import UNKNOWN_BASE, Component


@pytest.mark.parametrize(
    "factors",
    [["x"], ["x", "C(g)[T.b]"], ["I(v[1:3])", "z"], ["g[T.a:b]", "x"], ["g[T.(0, 1]]", "h[T.O'Brien]", "x"], ["g[:)]"]],
)
def test_an_interaction_splits_whatever_its_levels_hold(factors):
    assert names.factors_in(":".join(factors)) == factors


@pytest.mark.parametrize(
    "factor, variable",
    [
        ("C(g, Treatment('a, b'))", "g"),
        ("C(cut(x, [0, 1]), Sum)", "cut(x, [0, 1])"),
        ("C(g.map({1: ')', 2: 3}), Sum)", "g.map({1: ')', 2: 3})"),
        ("C(`a, b`)", "a, b"),
        ("Q('my x')", "my x"),
        ("i(rel, ref=-1)", "rel"),
    ],
)
def test_the_variable_of_a_factor(factor, variable):
    assert names.indicated_variable(factor) == variable


def test_the_closing_bracket_ignores_quotes():
    assert names.closing_bracket("h[T.O'Brien] + h[T.O'Neil]", 1) == 12
    assert names.closing_bracket("log(x[0]", 3) is None


def test_an_identity_is_read_from_a_name():
    assert names.read_identity("_cons") == ()
    assert names.read_identity("C(g, Treatment('a'))[T.b]:x") == (Component("g", "b", "a"), Component("x"))
    assert names.read_identity("C(year)[T.2001.0]") == (Component("year", "2001", UNKNOWN_BASE),)
    assert names.read_identity("union[T.True]")[0].is_boolean
    assert not names.read_identity("bs(x, df=3)[0]")[0].is_level


def test_what_is_written_is_parsed_back():
    assert names.split_equation(names.equation_prefix("wage") + "g[T.b]") == ("wage", "g[T.b]")
    assert names.split_margin(names.margin_name("x", [("a", "1"), ("b", "2")])) == ("x", [["a", "1"], ["b", "2"]])
    assert names.leading_indicator(names.indicator_name("rel", "-2")) == Component("rel", "-2")
    assert names.split_lag("L(x, 2)") == names.split_lag("L2.x") == ("L2", "x")
