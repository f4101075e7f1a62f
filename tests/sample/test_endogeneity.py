"""Terms that are correlated with the error by their construction."""

import pytest

import robustreg as rr

PANEL = {"unit": "firm", "time": "year"}


@pytest.fixture
def panel(d):
    return d.assign(firm=d.t // 8, year=d.t % 8, size=d.w + d.z**2)


@pytest.mark.parametrize(
    "formula, options",
    [
        ("log(size) ~ x + L(log(size), 2) | firm + year", PANEL),
        ("D(y) ~ L.y + C(firm)", PANEL),
        ("y ~ x:L(y) | firm[year]", PANEL),
        ("y ~ y.groupby(firm).shift() | firm", {}),
    ],
)
def test_a_lagged_outcome_beside_unit_effects_warns(panel, formula, options):
    with pytest.warns(rr.RobustregWarning, match="Nickell"):
        rr.OLS.from_formula(formula, panel, **options).fit()


@pytest.mark.parametrize("formula", ["y ~ L(y) | year", "y ~ L(x) | firm", "I(y / w) ~ L(w) | firm", "y ~ L(y) + h"])
def test_other_lags_and_other_effects_do_not_warn(panel, formula):
    rr.OLS.from_formula(formula, panel, **PANEL).fit()


def test_a_long_panel_or_a_single_series_does_not_warn(d):
    rr.OLS.from_formula("y ~ L(y) | firm", d.assign(firm=d.t // 40, year=d.t % 40), **PANEL).fit()
    rr.OLS.from_formula("y ~ L(y) | I(t % 12)", d, time="t").fit()


@pytest.mark.parametrize(
    "formula, role",
    [
        ("y ~ I(e - L(e, 2)) + [e ~ z]", "exogenous"),
        ("y ~ e.groupby(firm).diff() + [e ~ z]", "exogenous"),
        ("y ~ F(L(e * x)) + [e ~ z]", "exogenous"),
        ("y ~ I(L(e) ** 2) + [L(e) ~ L(z)]", "exogenous"),
        ("y ~ [e ~ z + I(e**2)]", "instrument"),
        ("y ~ [e ~ z:e]", "instrument"),
        ("y ~ [e ~ D(e)]", "instrument"),
        ("D(y) ~ [L(D(y)) ~ L(y)]", "instrument"),
    ],
)
def test_a_term_with_this_periods_endogenous_variable_warns(panel, formula, role):
    with pytest.warns(rr.RobustregWarning, match=f"{role}, but computed from an endogenous"):
        rr.IV2SLS.from_formula(formula, panel, **PANEL).fit()


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ L(D(e)) + [e ~ z]",
        "y ~ [e ~ z + L(e, [1, 2])]",
        "D(y) ~ [D(e) ~ L(e)]",
        "D(y) ~ [L(D(y)) ~ L(y, 2)]",
        "y ~ [e ~ z + e.groupby(firm).shift(2)]",
        "y ~ x + [e:x ~ z:x]",
    ],
)
def test_earlier_values_of_an_endogenous_variable_do_not_warn(panel, formula):
    rr.IV2SLS.from_formula(formula, panel, **PANEL).fit()
