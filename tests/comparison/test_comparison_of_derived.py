"""Margins and joint estimates in a comparison."""

import pytest
from support import ols

import robustreg as rr


@pytest.fixture
def d(d):
    return d.assign(k=d.t % 3, y=d.y + 50)


def test_margins_with_different_reference_levels_get_a_note(d, tmp_path):
    ols("y ~ C(k, Treatment(1))", d).margins("k").save(tmp_path / "m.json")
    table = rr.compare(ols("y ~ C(k)", d).margins("k"), rr.load(tmp_path / "m.json"))
    assert "The base level of k is 0 in (1); 1 in (2)." in table.notes


def test_a_discrete_change_shares_the_row_of_its_coefficient(d):
    fit = ols("y ~ C(k)", d)
    assert list(rr.compare(fit, fit.margins("k")).to_frame().index) == ["C(k)[T.1]", "C(k)[T.2]", "Intercept"]


def test_columns_of_different_kinds_say_what_they_hold(d):
    fit = ols("y ~ x", d)
    table = rr.compare(fit, fit.margins("x"), fit.margins(eyex="x"))
    assert table.notes[2:] == ["(2): Marginal effects (dy/dx).", "(3): Marginal effects (ey/ex)."]
    assert len(rr.compare([fit.margins("x"), None, fit.margins("x")]).notes) == 2


def test_a_column_selects_all_its_effects(d):
    margins = ols("y ~ x * z + C(k)", d).margins(["x", "k"], at={"z": [0, 1]})
    assert list(margins.summary(drop="k").to_frame().index) == ["x|z=0", "x|z=1"]
    assert len(rr.compare(margins, keep="k").to_frame()) == 4


def test_a_name_selects_it_in_every_equation(d):
    joint = rr.suest({"a": ols("y ~ x + C(k)", d), "b": ols("e ~ x", d)})
    assert list(joint.summary(keep="x").to_frame().index) == ["[a]x", "[b]x"]
    assert list(rr.compare(joint, drop=["C(k)", "_cons"]).to_frame().index) == ["[a]x", "[b]x"]


def test_joint_estimates_align_however_they_are_written(d):
    one, two = (rr.suest({"a": ols(f"y ~ {term}", d), "b": ols("e ~ x", d)}) for term in ("x:z", "z:x"))
    frame = rr.compare(one, two).to_frame()
    assert len(frame) == 4 and frame["(2)", "coef"].notna().all()
