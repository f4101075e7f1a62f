"""One table in four formats: the user's text stays text."""

import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
from support import ols

import robustreg as rr

HOSTILE = ["<script>R&D</script>", r"\input{x} 5% $a_b$ #1 ~^", "[a](b) *c* `d` e|f", '"q" -- two\nlines']


@pytest.fixture
def tables(d):
    labelled = d.assign(k=(d.g % 5).map(dict(enumerate(["!", *HOSTILE]))), **{"y & <y>": d.y, "g_%<": d.g})
    fit = ols("`y & <y>` ~ x + k", labelled, cov_type="cluster", groups="g_%<")
    name = f"k[T.{HOSTILE[0]}]"
    results = [fit, fit.wald_test("k"), fit.t_test("k"), fit.lincom("k"), fit.nlcom(**{HOSTILE[1]: f"x / {name}"})]
    results += [fit.fieller(name, "x"), fit.conf_region(name, "x")]
    titled = rr.compare(dict.fromkeys(HOSTILE, fit), labels={"x": HOSTILE[2], "_cons": "*" + HOSTILE[1]}, below="ci")
    return [*(result.summary() for result in results), fit.cov_table(), titled]


def test_html_is_well_formed_and_gives_the_text_back(tables):
    for table in tables:
        root = ElementTree.fromstring(table.as_html())
        assert {element.tag for element in root.iter()} <= {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}
        assert len({len(row) for row in root.iter("tr")}) == 1
        assert table._repr_html_() == table.as_html()
    assert [cell.text for cell in next(root.iter("tr"))][1:] == HOSTILE


def test_markdown_keeps_its_columns_and_starts_no_code_block(tables):
    for table in tables:
        text = table.as_markdown()
        rows = [line for line in text.splitlines() if line.startswith("|")]
        assert len({re.sub(r"\\.", "", row).count("|") for row in rows}) == 1
        assert not re.search(r"[<*`$]|\]\(|^ ", re.sub(r"\\.", "x", text), re.MULTILINE)


def test_latex_is_one_box_without_the_users_commands(tables):
    for table in tables:
        text = table.as_latex()
        assert text.startswith(r"\begin{tabular}") and text.endswith("\\end{tabular}\n")
        assert r"\input" not in text and not re.search(r"(?<!\\)[%#_~<>]", text)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(tables, tmp_path):
    body = "\n".join(table.as_latex() for table in tables)
    opening = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "tables.tex").write_text(f"{opening}\n{body}\\end{{document}}\n")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", "tables.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    if "booktabs.sty' not found" in run.stdout:
        pytest.skip("needs booktabs")
    assert run.returncode == 0, run.stdout[-1000:]


def test_a_line_break_in_a_name_does_not_break_a_row(tables):
    assert "two lines" in tables[0].as_text() and "two lines" in tables[-1].as_text()
