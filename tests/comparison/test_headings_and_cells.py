"""Titles, numbers and tiers; decimals by row; tests as cells; labels inside expressions."""

import numpy as np
import pytest
from support import ols

import robustreg as rr

A = rr.Estimates({"dose": 1.5, "age": 0.25}, np.diag([0.25, 0.01]))
B = rr.Estimates({"dose": 2.0}, [[1.0]])


def cells(table):
    return [list(row) for section in table.sections for row in section]


def test_titles_repeat_and_break_under_numbers_and_tiers():
    tiers = [{"Pay": 3}, [("Young\nmen", 2), ("", 1)]]
    table = rr.compare([B] * 3, titles=["OLS", "OLS", "Two\nsteps"], numbers=True, spanners=tiers, stars=False)
    words = [line.split() for line in str(table).splitlines() if line.strip(" -")]
    assert words[:6] == [["Pay"], ["Young"], ["men"], ["(1)", "(2)", "(3)"], ["Two"], ["OLS", "OLS", "steps"]]
    assert "Pay: Young men: (1): OLS" in table.as_markdown() and "Two<br/>steps" in table.as_html()
    assert list(table.to_frame().columns.unique(0)) == ["(1)", "(2)", "(3)"]


def test_numbers_go_above_the_keys_of_a_dict_and_are_not_repeated():
    assert rr.compare({"a": B}, numbers=True, rows={"x": {"a": 1}}).header == [["", "(1)"], ["", "a"]]
    assert rr.compare([B], numbers=True).header == [["", "(1)"]]


def test_a_panel_with_other_titles_shows_them():
    first, same, other = (rr.compare(B, titles=titles) for titles in (["Men"], None, ["Women"]))
    text = str(rr.stack({"A": first, "B": same, "C": other}))
    assert text.partition("\nC\n")[2].split()[0] == "Women" and "(1)" not in text


def test_decimals_by_name_label_term_and_pattern(d):
    fit = ols("y ~ x + z + h", d)
    decimals = {"*": 4, "x": 0, "Zed": 1, "h": 2, "rsquared": 5}
    table = rr.compare(fit, decimals=decimals, labels={"z": "Zed"}, stars=False, stats=["rsquared", "nobs"])
    found = {row[0]: len(row[1].partition(".")[2]) for row in cells(table) if row[0]}
    assert found == {"x": 0, "Zed": 1, "h[T.b]": 2, "h[T.c]": 2, "_cons": 4, "R-squared": 5, "N": 0}


def test_a_key_of_decimals_that_names_nothing_warns():
    rr.compare(A, keep="dose", decimals={"age": 1})
    with pytest.warns(rr.RobustregWarning, match="Did you mean 'dose'"):
        rr.compare(A, decimals={"doze": 1})


def test_a_test_is_its_statistic_over_its_pvalue():
    stats = {"Wald": lambda fit: fit.wald_test("age"), "z": lambda fit: fit.t_test("dose")}
    table = rr.compare(A, B, stats=stats | {"b": lambda fit: fit.params["age"]}, decimals={"z": 1})
    want = [["Wald", "6.250", ""], ["", "[0.012]", ""], ["z", "3.0", "2.0"], ["", "[0.003]", "[0.046]"]]
    assert cells(table)[4:] == [*want, ["b", "0.250", ""]] and "square brackets" in table.notes[1]


def test_a_statistic_of_the_instruments_is_blank_for_ols(d):
    iv = rr.IV2SLS.from_formula("y ~ [x ~ z + w]", d).fit()
    stats = {"F": lambda fit: fit.first_stage.effective_f, "J": lambda fit: fit.overid_test().pvalue}
    want = [["F", "", f"{iv.first_stage.effective_f:.3f}"], ["J", "", f"{iv.overid_test().pvalue:.3f}"]]
    assert cells(rr.compare(ols("y ~ x", d), iv, stats=stats, decimals=3))[-2:] == want


@pytest.mark.parametrize(
    ("function", "error"),
    [
        (lambda fit: fit.first_stage, AttributeError),
        (lambda fit: fit.parms if fit is A else 1, AttributeError),
        (lambda fit: fit.params.bse if fit is A else 1, AttributeError),
        (lambda fit: fit.wald_test("agee"), rr.HypothesisError),
        (lambda fit: fit.params["agee"], KeyError),
        (lambda fit: {1: 0}[len(fit.params)], KeyError),
        (lambda fit: fit.wald_test("dose = 1, dose = 2" if fit is A else "dose"), rr.HypothesisError),
    ],
)
def test_no_other_error_becomes_a_blank(function, error):
    with pytest.raises(error):
        rr.compare([A, None, B], stats={"Row": function})


@pytest.mark.parametrize(
    ("term", "label"),
    [
        ("np.log(w)", "log(Size)"),
        ("I(w**2)", "Size²"),
        ("I(w**0.5 / 100)", "Size^0.5 / 100"),
        ("I(w * x):z", "Size × x × z"),
        ("I(w > 1)", "Size > 1"),
        ("log(`my w`)", "log(Mine)"),
        ("L(log(w))", "L.log(Size)"),
        ("I(h == 'a')", "Area == 'a'"),
    ],
)
def test_a_label_applies_inside_an_expression(d, term, label):
    fit = rr.OLS.from_formula(f"exp(y) ~ {term}", d.assign(**{"my w": d.w}), time="t").fit()
    table = rr.compare(fit, labels={"w": "Size", "my w": "Mine", "y": "Pay", "h": "Area", "a": "No", "log": "No"})
    assert cells(table)[0][0] == label and table.outcomes == ["exp(Pay)"]


def test_a_variable_inside_an_expression_is_no_misspelling(d):
    rr.compare(ols("wage ~ log(age)", d.assign(wage=d.y, age=d.w)), labels={"age": "Age"})
