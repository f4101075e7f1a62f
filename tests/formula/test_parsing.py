"""Misleading formulas raise an error with the right syntax, and any column name can be used."""

import re

import pytest
from support import assert_same, ols

import robustreg as rr
from robustreg.data.dataset import Dataset
from robustreg.formula.parsing import read_formula
from robustreg.formula.quoting import display


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ x + x**2", "I(x**2)"),
        ("y ~ log(w)**3", "I(log(w)**3)"),
        ("y ~ (x:z)**2", "I((a * b)**2)"),
        ("y ~ x^2", "I(x**2)"),
        ("y ~ I(t^2)", "I(t**2)"),
        ("y ~ I(t^(1/2))", "I(t**(1 / 2))"),
        ("y ~ I(t^g)", "I(x**k)"),
        ("y ~ I(~g)", "for booleans"),
        ("y ~ I(x > 0 & g)", "parentheses"),
        ("y ~ I(t & g > 2)", "parentheses"),
        ("C(g) ~ x", "Leave out C()"),
        ("y ~ x²", "I(x**2)"),
        ("y ~ x*x", "I(x**2)"),
        ("y ~ x - z", "I(x - z)"),
        ("y ~ x/100", "I(x / 100)"),
        ("y - z ~ x", "I(y - z)"),
        ("y ~ x, z", "with +"),
        ("y ~ x z", "with +"),
        ("y ~ i.g", "C(g)"),
        ("y ~ factor(g)", "C(g)"),
        ("y ~ as.factor(g)", "C(g)"),
        ("y ~ c(g)", "C(g)"),
        ("y ~ i.g##c.x", "a*b"),
        ("y ~ L.x", "time="),
        ("y ~ l(x, 2)", "L(x, 2)"),
        ("y ~ f(x)", "F(x)"),
        ("y ~ d(x)", "D(x)"),
        ("y ~ l2.x", "L(x, 2)"),
        ("y ~ L(x, 1:3)", "L(x, range(1, 3 + 1))"),
        ("y ~ L(1/3).x", "L(x, range(1, 3 + 1))"),
        ("y ~ D(x, 2)", "D(D(x))"),
        ("y ~ L(x, [0.5])", "integers"),
        ("y ~ L(y, [0, 1])", "outcome y"),
        ("L(y, [1, 2]) ~ x", "one column"),
        ("y ~ i(g, 1)", "ref="),
        ("y ~ i(g, y)", "outcome y"),
        ("y ~ np.abs(i(g))", "term of its own"),
        ("y ~ x | i(g, w)", "year:treat"),
        ("y ~ x-v", "x + z + v"),
        ("y ~ x + [e*x ~ z]", "a:b"),
        ("y ~ ln(w)", "log()"),
        ("y ~ poly(x, 2)", "I(x**2)"),
        ("y ~ x + (1 | g)", "y ~ x | g"),
        ("y ~ x | g[log(w)]", "must be columns"),
        ("y ~ x | g[t, zz]", "no column 'zz'"),
        ("y ~ x | g[y]", "outcome y"),
        ("y ~ x | g^h", "g:h"),
        ("y ~ x | g | e ~ z", "[e ~ z] | g"),
        ("y ~ x + [e ~ z]", "IV2SLS"),
        ("y ~ C(h, Treatment(‘a’))", "ASCII"),
        ("y ~ I(0 < x < 1)", "(0 < x) & (x < 1)"),
        ("y ~ max(x, 0)", "np.maximum"),
        ("y ~ C(g", "brackets"),
        ("y ~ `x", "backtick"),
        ("y = x", "'y ~ x1 + x2'"),
    ],
)
def test_a_formula_mistake_raises_with_the_correct_syntax(d, formula, advice):
    with pytest.raises(rr.FormulaError, match=re.escape(advice)):
        ols(formula, d)


@pytest.mark.parametrize("term", ["y", "x:y", "I(y)", "Q('y')", "`y`"])
def test_the_outcome_cannot_be_a_regressor(d, fit, term):
    with pytest.raises(rr.FormulaError, match="outcome y"):
        fit(f"y ~ x + {term}", d)


def test_the_outcome_cannot_be_a_fixed_effect_but_its_lag_can_be_a_regressor(d):
    with pytest.raises(rr.FormulaError, match="outcome g"):
        ols("g ~ x | g", d)
    assert_same(ols("y ~ y.shift()", d), ols("y ~ lag", d.assign(lag=d.y.shift())))


@pytest.mark.parametrize(
    "name", ["class", "lambda", "µg", "Größe", "Sepal.Length", "2nd", "C", "I", "log", "np", "年龄"]
)
def test_keywords_and_unusual_column_names_need_no_quoting(d, name):
    fit = ols(f"y ~ {name} + I({name}**2) + C(g) + np.log(w)", d.rename(columns={"x": name}))
    assert_same(fit, ols("y ~ x + I(x**2) + C(g) + np.log(w)", d))
    assert name in fit.params


@pytest.mark.parametrize("name", ["net pay", "a ~ b | [c]", "it's 5%", 2020])
def test_backticks_quote_anything(d, fit, name):
    got = fit(f"y ~ `{name}` + I(`{name}`**2)", d.rename(columns={"x": name}))
    assert_same(got, fit("y ~ x + I(x**2)", d))
    assert str(name) in got.params


def test_any_whitespace_separates_terms(d):
    assert_same(ols("y ~\n\tx\u00a0+ z", d), ols("y ~ x + z", d))


def test_a_dot_expands_to_the_columns_without_another_role(d):
    assert rr.OLS.from_formula("np.exp(y) ~ . - z", d[["y", "x", "z"]]).exog_names == ["Intercept", "x"]
    model = rr.IV2SLS.from_formula("y ~ . + [e ~ z] | g", d[["y", "x", "e", "z", "g", "w"]], weights="w")
    assert model.exog_names == ["x", "e"]


@pytest.mark.parametrize("name", ["inf", "Inf", "nan"])
def test_a_column_may_be_named_inf_or_nan(d, name):
    renamed = d.rename(columns={"x": name})
    assert_same(ols(f"y ~ {name} * z + I({name}**2)", renamed), ols("y ~ x * z + I(x**2)", d))
    assert ols(f"{name} ~ z", renamed).model.endog_names == name


@pytest.mark.parametrize(
    ("absorbed", "effects", "slopes"),
    [
        ("g[t]", [("g",)], [(("g",), "t")]),
        ("g + g[t, z] + g[[t]]", [("g",)], [(("g",), "t"), (("g",), "z")]),
        ("g[[t]] + h", [("h",)], [(("g",), "t")]),
        ("g[[t, z]]", [], [(("g",), "t"), (("g",), "z")]),
        ("h:g + g:h[flag]", [("h", "g")], [(("h", "g"), "flag")]),
        ("h.str[0] + d['g']", [("h.str[0]",), ("d['g']",)], []),
        ("g:t + C(g):C(w)", [("g", "t"), ("C(g)", "C(w)")], []),
    ],
)
def test_absorbed_slopes_are_separated_from_fixed_effects(d, absorbed, effects, slopes):
    formula = read_formula(f"y ~ 0 + x | {absorbed}", Dataset(d.assign(flag=d.x > 0)))
    assert list(formula.effects) == effects
    assert [(term, display(code)) for term, code in formula.slopes] == slopes
    assert (() in formula.regressors) == bool(effects)
    assert all(code in formula.factors and set(term) <= set(formula.groupings) for term, code in formula.slopes)


@pytest.mark.parametrize("columns", ["z1-z3", "z1 - z3", "z*", "z* + x"])
def test_the_error_for_a_stata_varlist_lists_its_columns(d, columns):
    with pytest.raises(rr.FormulaError, match=r"z1 \+ z2 \+ z3$"):
        ols(f"y ~ {columns}", d.drop(columns="z").assign(z1=d.z, z2=d.v, z3=d.e))


def test_absorbed_slopes_alone_imply_no_constant_unless_it_is_explicit(d):
    assert read_formula("y ~ x | g[[z]]", Dataset(d)).regressors == (("x",),)
    assert read_formula("y ~ 1 + x | g[[z]]", Dataset(d)).regressors == ((), ("x",))


@pytest.mark.parametrize("terms", ["[e*x ~ z*x]", "x + [e*x ~ x*z]"])
def test_terms_on_both_sides_of_the_iv_bracket_are_exogenous(d, terms):
    got, want = (rr.IV2SLS.from_formula(f"y ~ {one}", d).fit() for one in (terms, "x + [e + e:x ~ z + z:x]"))
    assert_same(got, want)
