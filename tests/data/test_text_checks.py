"""Numbers and dates stored as text never become dummy variables without an error or a warning."""

import re

import pandas as pd
import pytest
from support import assert_same, ols

import robustreg as rr

NUMBER_FORMATS = {
    "decimal comma": lambda v: f"{v:.2f}".replace(".", ","),
    "thousands": lambda v: f"{v * 1e5:,.0f}",
    "apostrophes": lambda v: f"{v * 1e5:,.0f}".replace(",", "'"),
    "percent": lambda v: f"{v:.0%}",
    "dollars": lambda v: f"${v:.2f}",
    "euros": lambda v: f"{v:.2f} €",
    "accounting": lambda v: f"({-v:.2f})" if v < 0 else f"{v:.2f}",
    "unit": lambda v: f"{v:.1f} kg",
    "bytes": lambda v: f"{v:.2f}".encode(),
    "dot": lambda v: "." if v > 2 else f"{v:.2f}",
    "n.a. beside floats": lambda v: "n.a." if v > 2 else v,
    "error cell": lambda v: "#DIV/0!" if v > 2 else f"{v:.0f}",
}


@pytest.mark.parametrize("number_format", NUMBER_FORMATS)
def test_numbers_stored_as_text_raise(d, number_format):
    with pytest.raises(rr.DataError, match=r"pay looks like numbers.*pd.to_numeric.*C\(pay\)"):
        ols("y ~ pay", d.assign(pay=d.x.map(NUMBER_FORMATS[number_format])))


@pytest.mark.parametrize("formula", ["y ~ a", "a ~ x", "y ~ log(a)", "y ~ I(a * 2)", "y ~ I(a == 1)", "y ~ center(a)"])
def test_the_offending_value_is_shown_in_every_use(d, fit, formula):
    with pytest.raises(rr.DataError, match=re.escape("'n.a.'")):
        fit(formula, d.assign(a=d.g.astype(object).mask(d.t == 3, "n.a.")))


def test_a_few_integers_stored_as_text_are_categorical_with_a_warning(d):
    text = d.assign(g=d.g.astype(str))
    for data in (text, text.replace("7", "7 or more")):
        with pytest.warns(rr.RobustregWarning, match=r"C\(g\)"):
            assert_same(ols("y ~ g", data), ols("y ~ C(g)", d))
    assert_same(ols("y ~ C(g)", text), ols("y ~ C(g)", d))
    with pytest.raises(rr.DataError, match="stored as text"):
        ols("y ~ I(g * 2)", text)


@pytest.mark.parametrize("labels", [("18-24", "25-64", "65+"), ("1 year", "2 years", "3 years"), ("NA", "None", "nan")])
def test_ordinary_labels_do_not_warn(d, labels):
    assert_same(ols("y ~ h", d.assign(h=d.h.map(dict(zip("abc", labels, strict=True))))), ols("y ~ h", d))


@pytest.mark.parametrize(
    "convert",
    [
        lambda day: day,
        lambda day: day.dt.date,
        lambda day: day.dt.to_period("D"),
        lambda day: day - day.min(),
        lambda day: day.dt.strftime("%d/%m/%Y"),
    ],
)
def test_dates_as_regressors_require_an_explicit_categorical(d, convert):
    data = d.assign(day=convert(pd.to_datetime(d.g, unit="D")))
    with pytest.raises(rr.DataError, match=r"C\(day\)"):
        ols("y ~ day", data)
    assert_same(ols("y ~ C(day)", data), ols("y ~ C(g)", d))


@pytest.mark.parametrize("label", ["É", " é", "é\u00a0", "e\u0301", "é\u200b", "\x1b[32mé\x1b[0m", "", "."])
@pytest.mark.parametrize("role", ["regressor", "effect", "cluster"])
def test_near_duplicate_blank_and_placeholder_labels_warn(d, label, role):
    data = d.assign(h=d.h.replace("a", "é").mask(d.t < 10, label))
    formula = {"regressor": "y ~ h", "effect": "y ~ x | h", "cluster": "y ~ x"}[role]
    with pytest.warns(rr.RobustregWarning, match="^h has"):
        ols(formula, data, **({"cov_type": "cluster", "groups": "h"} if role == "cluster" else {}))


@pytest.mark.parametrize(("label", "variant"), [("West", "West."), ("St Louis", "St. Louis"), ("north", '"north"')])
def test_labels_that_differ_by_stray_punctuation_warn(d, label, variant):
    with pytest.warns(rr.RobustregWarning, match="punctuation"):
        ols("y ~ h", d.assign(h=d.h.replace({"a": label, "b": variant})))


@pytest.mark.parametrize("labels", [("A", "A+", "A-"), ("C", "C#", "C++"), ("1.5", "15", ".15"), ("<5", "5", ">5")])
def test_meaningful_punctuation_in_labels_does_not_warn(d, labels):
    assert not ols("y ~ C(h)", d.assign(h=d.h.map(dict(zip("abc", labels, strict=True))))).notes
