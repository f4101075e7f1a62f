"""The notes that a table prints for its reader."""

from pathlib import Path

import numpy as np
import pytest
from support import ols

import robustreg as rr
from robustreg.comparison.cautions import Cautions
from robustreg.errors import Note

WEAK = "the instruments are weak, so the estimates may be biased and the intervals too narrow."


@pytest.fixture
def weak(d):
    d["noise"] = np.random.default_rng(1).normal(size=len(d))
    return [rr.IV2SLS.from_formula(f"y ~ {x} + [e ~ noise]", d).fit() for x in ("x", "x + v")]


def test_a_caution_is_stated_once_with_labels_and_only_for_rows_that_are_shown(d, weak):
    table = rr.compare([ols("y ~ e", d), *weak], labels={"e": rr.Raw("$e$", text="Effort")})
    assert table.notes[2:] == [f"For Effort in (2) and (3), {WEAK}"] and "For $e$ in (2)" in table.as_latex()
    assert rr.compare(weak).notes[2:] == [f"For e, {WEAK}"]
    assert rr.compare(weak, keep="x").notes[2:] == []


@pytest.mark.parametrize(
    ("options", "name"),
    [({"titles": ["A", "Two\nsteps"]}, "Two steps"), ({"titles": ["A", "A"]}, "Column 2")],
)
def test_a_caution_names_a_column_as_the_reader_sees_it(d, weak, options, name):
    assert rr.compare([ols("y ~ e", d), weak[0]], **options).notes[-1] == f"For e in {name}, {WEAK}"
    assert rr.compare([ols("y ~ e", d), weak[0]], numbers=True, **options).notes[-1] == f"For e in (2), {WEAK}"


def test_without_cautions_the_author_gets_the_advice(weak):
    with pytest.warns(rr.RobustregWarning, match=r"caution on \(1\).*Anderson-Rubin"):
        assert rr.compare(weak[0], cautions=False).notes[2:] == []


def test_a_saved_fit_has_the_same_cautions_unless_an_earlier_release_saved_it(weak, tmp_path):
    weak[0].save(tmp_path / "fit.json")
    assert rr.compare(rr.load(tmp_path / "fit.json")).notes == rr.compare(weak[0]).notes
    old = [rr.load(path) for path in (Path(__file__).parents[1] / "saved" / "format-2").glob("*.json")]
    pairs = [(note, " ".join(rr.compare(fit).notes)) for fit in old for note in fit.notes if note.about]
    assert pairs and all(note in printed for note, printed in pairs)


def test_many_cells_are_summed_up_in_one_sentence():
    cautions, note = Cautions(are_printed=True), Note("Advice.", caution="beware")
    for column, rows in {"(1)": "a", "(2)": "abcde", "(3)": ""}.items():
        for row in "abcdef":
            cautions.add_row(column, row, [note] if row in rows else [])
    assert cautions.notes() == ["For some estimates of a, b and 3 other rows in (1) and (2), beware."]


def test_a_note_without_a_caution_is_printed_without_its_advice():
    cautions = Cautions(are_printed=True)
    cautions.add_row("(1)", "Dose", [Note("The test of x is doubtful. Use fit(small=True).", ["x"])])
    cautions.add_row("(2)", "Dose", ["The sample is odd. So is the estimate. Fit again."])
    assert cautions.notes() == ["(1): The test of Dose is doubtful.", "(2): The sample is odd. So is the estimate."]


def test_tests_and_ratios_in_rows_have_cautions(d):
    fit = ols("y ~ x + z + v", d.assign(v=np.cos(d.t)), cov_type="cluster", groups="h")
    stats = {"Both": lambda fit: fit.wald_test("x z"), "Ratio": lambda fit: fit.nlcom("x / v")}
    with pytest.warns(rr.RobustregWarning, match="too few effective"):
        notes = " ".join(rr.compare(fit, stats=stats).notes)
    assert (
        "For Both, the p-value may be unreliable" in notes
        and "For Ratio, a denominator" in notes
        and "cov_type" not in notes
    )


@pytest.mark.parametrize(
    "derive",
    [
        lambda fit, name: fit.lincom(f"2*{name}"),
        lambda fit, name: fit.lincom(a=name).nlcom("exp(a)"),
        lambda fit, name: fit.margins(dydx=name),
    ],
)
def test_a_function_of_a_weakly_identified_coefficient_keeps_the_caution(d, weak, derive):
    strong = ols("y ~ x + e", d)
    for name, is_weak in ("e", True), ("x", False):

        def function(fit, name=name):
            return derive(fit, name)

        grid = rr.coefficient_grid({"Pay": {"OLS": strong, "IV": weak[0]}}, function)
        table = rr.compare({"OLS": strong, "IV": weak[0]}, keep="x", stats={"Pay": function})
        assert grid.notes[2:] == table.notes[2:] == [f"For Pay in IV, {WEAK}"] * is_weak


def test_a_note_on_one_fit_of_a_grid_names_its_cell(d, weak):
    fit = ols("y ~ x", d)
    with pytest.warns(rr.RobustregWarning, match="not positive"):
        table = rr.coefficient_grid({"A": {"u": fit.margins(eyex="x")}, "B": {"u": fit}}, "x")
    assert table.notes[-1].startswith("A / u: Some predictions are not positive")
    with pytest.warns(rr.RobustregWarning, match="caution on B / u: "):
        rr.coefficient_grid({"A": {"u": ols("y ~ e", d)}, "B": {"u": weak[0]}}, "e", cautions=False)


@pytest.mark.parametrize(
    "derive",
    [
        lambda fit, name: fit.lincom(f"2*{name}"),
        lambda fit, name: fit.nlcom(f"exp({name})"),
        lambda fit, name: fit.t_test(f"{name} = 1"),
        lambda fit, name: fit.wald_test(f"{name} = 1, Intercept = 0"),
        lambda fit, name: fit.margins(dydx=name).lincom(f"2*{name}"),
        lambda fit, name: rr.suest({"a": fit, "b": fit}).lincom(f"[a]{name} + [b]{name}"),
        lambda fit, name: rr.suest({"a": fit, "b": fit.model.fit("HC1")}).wald_test(f"[a]{name} + [b]{name} = 0"),
        lambda fit, name: fit.standardized().t_test(name),
    ],
)
def test_the_caution_on_weak_instruments_is_printed_with_whatever_uses_the_coefficient(weak, derive):
    for name, is_weak in ("e", True), ("x", False):
        assert " ".join(str(derive(weak[0], name)).split()).count(WEAK) == is_weak


def test_a_table_of_margins_and_a_loaded_fit_keep_the_caution_on_weak_instruments(weak, tmp_path):
    assert f"For e, {WEAK}" in rr.compare(weak[0].margins(["e", "x"])).notes
    assert weak[0].margins(at={"e": [0, 1]}).contrast().notes == [f"For e=1 vs e=0, {WEAK}"]
    weak[0].save(tmp_path / "fit.json")
    assert rr.load(tmp_path / "fit.json").lincom(twice="2*e").notes == [f"For twice, {WEAK}"]


def test_a_test_of_an_exogenous_coefficient_does_not_compute_the_first_stage(weak, monkeypatch):
    monkeypatch.setattr(rr.IVResults, "_weak_instrument_notes", None)
    assert weak[0].lincom("2*x").notes == []
