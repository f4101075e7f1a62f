"""Margins say what they leave out by holding the fixed effects at their mean."""

import numpy as np
import pandas as pd
import pytest

import robustreg as rr


@pytest.fixture
def d():
    rng, (g, t) = np.random.default_rng(0), np.divmod(np.arange(600), 6)
    d = pd.DataFrame({"g": g, "t": t, "x": rng.normal(size=600), "y": rng.normal(size=600), "w": 1 + g % 3 + t})
    d = d.assign(black=g % 2, area=np.array(list("abc"))[g % 3], post=1 * (t > 2), age=20 + 10 * np.sin(g) + t)
    return d.assign(age32=d.age.astype("float32"), x=d.x.mask(d.index % 37 == 0)).sample(frac=0.9, random_state=0)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("black:post", {"dydx": "black"}),
        ("black:post", {"at": {"black": [0, 1]}}),
        ("i(t, black, ref=2)", {"dydx": "black"}),
        ("area:x", {"dydx": "area"}),
        ("I(age**2)", {"dydx": "age"}),
        ("I(age32**2)", {"dydx": "age32"}),
    ],
)
def test_an_absorbed_main_effect_gives_a_warning(d, terms, options):
    fit = rr.WLS.from_formula(f"y ~ x + {terms} | g + t", d, weights="w").fit()
    with pytest.warns(rr.RobustregWarning, match="absorb the main effect of"):
        fit.margins(**options)


@pytest.mark.parametrize("weight_type", ["frequency", "probability"])
@pytest.mark.parametrize("effects", ["g + t", "g[age] + t"])
def test_the_warning_after_iv_with_weights_and_slopes(d, weight_type, effects):
    d["z"] = d.x + np.sin(d.index)
    model = rr.IV2SLS.from_formula(f"y ~ black:post + [x ~ z] | {effects}", d, weights="w", weight_type=weight_type)
    with pytest.warns(rr.RobustregWarning, match="absorb the main effect of black"):
        model.fit("cluster", groups="g").margins("black")


@pytest.mark.parametrize(("terms", "name"), [("I(x**2)", "x"), ("x + x:black", "x"), ("np.log(age)", "age")])
def test_a_variable_that_varies_within_the_levels_gives_none(d, terms, name):
    assert not rr.OLS.from_formula(f"y ~ {terms} | g", d).fit().margins(name).notes


def test_groups_are_said_to_share_the_mean_fixed_effect(d):
    fit = rr.OLS.from_formula("y ~ x | g", d).fit()
    by_group = fit.margins(over="black")
    assert all("same mean fixed effect" in " ".join(one.notes) for one in (by_group, by_group.contrast()))
    assert not fit.margins("x", over="black").notes
