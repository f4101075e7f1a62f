"""What files and other programs cannot hold is written another way, or reported."""

import os
import stat
import zipfile

import pytest

import robustreg as rr

FIT = rr.Estimates({"a": -2.5e-9}, [[1e-18]])


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs pipes")
def test_a_result_is_saved_into_a_pipe(tmp_path):
    os.mkfifo(path := tmp_path / "fit.json")
    reader = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        FIT.save(path)
        assert os.read(reader, 100).startswith(b'{"format"') and stat.S_ISFIFO(path.stat().st_mode)
    finally:
        os.close(reader)


def test_a_read_only_table_is_kept(tmp_path):
    (path := tmp_path / "table.txt").write_text("final")
    path.chmod(0o444)
    if os.access(path, os.W_OK):
        pytest.skip("this user may write any file")
    with pytest.raises(PermissionError, match="read-only"):
        FIT.summary().write(path)
    assert path.read_text() == "final"


def test_word_takes_63_columns_and_no_more(tmp_path):
    pytest.importorskip("docx")
    rr.compare([FIT] * 62).write(tmp_path / "wide.docx")
    with pytest.raises(rr.RobustregError, match="63 columns"):
        rr.compare([FIT] * 70).write(tmp_path / "wide.docx")


def test_excel_gets_numbers_as_numbers_and_codes_as_text(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    rows = {"Code": ["007.5"], "Id": [12345678901234567], "per_x00e9_x0041_": ["Yes"]}
    rr.compare(FIT, rows=rows).write(path := tmp_path / "table.xlsx")
    values = [row[1] for row in openpyxl.load_workbook(path).active.values]
    assert values[1:5] == [-2.5e-9, 1e-9, "007.5", "12,345,678,901,234,567"]
    with zipfile.ZipFile(path) as book:
        assert any(b"per_x005F_x00e9_x005F_x0041_" in book.read(part) for part in book.namelist())
    with pytest.raises(rr.RobustregError, match="32,767 characters"):
        rr.compare(FIT, caption="long " * 7000).write(path)


def test_panels_with_different_spanners_each_show_their_own():
    first, second = (rr.compare(FIT, FIT, spanners=spanners) for spanners in (None, {"OLS": 1, "IV": 1}))
    lines = [line.split() for line in str(rr.stack({"A": first, "B": second})).splitlines()]
    assert lines[lines.index(["B"]) + 1] == ["OLS", "IV"]


@pytest.mark.parametrize(
    ("label", "latex"),
    [("σ\u0302", r"$\hat{\sigma}$"), ("ϑ", r"$\vartheta$"), ("xₜ₋₁", "x$_{t}$$_{-}$$_1$"), ("e\u0301", "é")],
)
def test_signs_become_latex_commands(label, latex):
    assert latex in rr.compare(FIT, labels={"a": label}).as_latex()


def test_latex_warns_of_what_pdflatex_cannot_typeset():
    with pytest.warns(rr.RobustregWarning, match=r"U\+0416"):
        rr.compare(FIT, labels={"a": "Ж"}).as_latex()


def test_an_emoji_shortcode_is_in_a_code_span():
    assert "`big:bank:post`" in rr.compare(rr.Estimates({"big:bank:post": 1.0}, [[1.0]])).as_markdown()
