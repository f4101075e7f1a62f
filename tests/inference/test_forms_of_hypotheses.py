"""Dicts, functions and text that could be read in two ways, and the hints for names that are not coefficients."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustreg as rr
from robustreg.errors import nearest


@pytest.fixture
def estimates():
    return rr.Estimates({"a": 2.0, "b": 4.0, "10": 5.0}, np.diag([0.25, 1.0, 4.0]))


@pytest.fixture
def d():
    d = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=["y", "a", "my b"])
    return d.assign(lag=np.arange(300) % 5 - 2, town=np.tile(["east", "west", "western"], 100))


@pytest.mark.parametrize("null", [{"a": 1, "b": 2}, [{"a": 1}, "b = 2"], ({"a": 1}, {"b": 2}), {"a": 1, "a + b": 3}])
def test_a_dict_gives_null_values(estimates, null):
    assert_allclose(estimates.wald_test(null).statistic, 1 / 0.25 + 4 / 1)


def test_a_dict_of_null_values_may_name_a_numbered_column(estimates):
    assert_allclose(estimates.t_test({10: 1}).tvalue, 2)


@pytest.mark.parametrize("arguments", [({"a": 1}, 2), ({},), ({"a = 1": 1},), ({3: 1},), ({"a": np.nan},)])
def test_a_bad_dict_raises(estimates, arguments):
    with pytest.raises(rr.HypothesisError):
        estimates.wald_test(*arguments)


def test_a_dict_constrains_a_fit_as_substitution_does(d):
    fit = rr.OLS.from_formula("y ~ a + `my b`", d).fit_constrained({"my b": 2})
    assert_allclose(fit.params["a"], np.polyfit(d.a, d.y - 2 * d["my b"], 1)[0])


def test_a_dict_in_lincom_still_gives_weights(estimates):
    assert_allclose(estimates.lincom({"a": 1, "b": 2}).params, [10])


def test_a_function_may_return_a_dict_and_use_a_numbered_column(estimates):
    found = estimates.nlcom(lambda b: {"product": b["a"] * b["b"], "double": 2 * b[10]})
    assert found.bse.to_dict() == pytest.approx({"product": np.sqrt(16 * 0.25 + 4), "double": 4})


@pytest.mark.parametrize("text", ["a = 3 b", "a - 0.5 b = 1", "a = (1/2) b", "a = 2 (b + a)", "a = -1 b", "a = 1 b"])
def test_a_product_without_a_star_raises(estimates, text):
    with pytest.raises(rr.HypothesisError, match=r"Write a product with \*"):
        estimates.wald_test(text)


@pytest.mark.parametrize("text", ["a = 0 b = 0", "a = 1 b = 2", "(a = 3) (b = 2)", "a = 3, b", "a^2 b^2", "a b"])
def test_spaces_still_separate_restrictions(estimates, text):
    assert estimates.wald_test(text).df_num == 2


def test_two_equations_that_could_be_a_chain_warn(estimates):
    with pytest.warns(rr.RobustregWarning, match="two restrictions"):
        assert estimates.wald_test("a = 3 b = 2").df_num == 2


def test_a_name_after_suest_is_spelt_freely(d):
    fit = rr.OLS.from_formula("y ~ a * `my b` + I(a**3)", d).fit()
    both = rr.suest({"one": fit, "two": rr.OLS.from_formula("y ~ a", d).fit()})
    found = both.lincom("[one]`my b`:a + [one]I(a**3)").params
    assert_allclose(found, fit.lincom("a:`my b` + I(a**3)").params)


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("lag[-2]", "-2 is the reference level of lag"),
        ("C(town)[T.east]", "east is the reference level of town"),
        ("C(town)[T.West]", "Did you mean 'C(town)[T.west]'"),
        ("C(town)[T.north]", ""),
        ("lag[12]", ""),
    ],
)
def test_a_level_gets_a_hint_only_if_it_is_certain(d, name, hint):
    fit = rr.OLS.from_formula("y ~ i(lag, ref=-2) + C(town)", d).fit()
    for ask in fit.lincom, fit.conf_band, lambda name: fit.summary(keep=name), lambda name: rr.compare(fit, keep=name):
        with pytest.raises(rr.RobustregError, match="There is no coefficient") as error:
            ask(name)
        assert hint in str(error.value) and ("Did you mean" in str(error.value)) == ("Did you mean" in hint)


def test_other_numbers_and_ties_are_no_misspellings():
    assert nearest("gdp60", ["gdp65"]) is None
    assert nearest("wage", ["wage1", "wage2"]) is None
    assert nearest("gpd60", ["gdp60", "gdp65"]) == "gdp60"


def test_a_nonlinear_test_keeps_its_title(estimates):
    text = str(replace(estimates.wald_test("a * b = 1"), title="Test of a product"))
    assert "Test of a product" in text and "H0: a * b = 1" in text
