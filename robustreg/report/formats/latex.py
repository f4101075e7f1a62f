"""LaTeX that needs the booktabs package and no other."""

from __future__ import annotations

import re
from dataclasses import replace

from robustreg.report.cells import NumberText, em, marked_up, one_line
from robustreg.report.formats.latex_characters import spelled, warn_of_unsupported
from robustreg.report.layout import Cell, Line, TableLayout

_GAP_EM = 1.0
"""Twice \\tabcolsep, which is 6pt, at the largest of the usual sizes of type."""
_STAR_EM = 0.3
"""The width that a star needs beyond its share of the gap between columns."""
_WIDER_THAN_TIMES = 1.1
"""The width of Computer Modern relative to Times."""


def as_latex(layout: TableLayout) -> str:
    source = _source(layout)
    warn_of_unsupported(source)
    return source


def _source(layout: TableLayout) -> str:
    """A bare `tabular` with its notes inside; or, with a caption or a label, a whole `table`."""
    if layout.caption is None and layout.label is None:
        notes = "".join(_paragraph(layout, r"\footnotesize " + _escaped(note)) for note in layout.notes)
        return _tabular(layout, notes) + "\n"
    notes = "\\par\n".join(map(_escaped, layout.notes))
    lines = [
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{_escaped(layout.caption or '')}}}",
        *([rf"\label{{{layout.label}}}"] if layout.label else []),
        r"\smallskip",
        # In a box the table can be measured: for its notes, and for graphicx to shrink it to the page.
        rf"\sbox0{{{_tabular(layout, '')}}}",
        r"\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
        r"\usebox0\par",
        *([r"\smallskip", rf"\parbox{{\wd0}}{{\footnotesize\raggedright {notes}}}"] if notes else []),
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _tabular(layout: TableLayout, notes: str) -> str:
    above = "".join(_paragraph(layout, _escaped(text.strip())) for text in layout.above)
    # Stars take no room, so one cell of each column makes room for them.
    starred = [max(layout.column(j), key=lambda cell: len(cell.stars)) for j in range(layout.columns)]
    body = "".join(_line(layout, line, starred) for line in layout.lines)
    columns = "l" + "c" * (layout.columns - 1)
    return f"\\begin{{tabular}}{{{columns}}}\n{above}\\toprule\n{body}\\bottomrule\n{notes}\\end{{tabular}}"


def _line(layout: TableLayout, line: Line, starred: list[Cell]) -> str:
    opening = "\\midrule\n" if line.ruled else ""
    if line.spaced:
        opening += "\\addlinespace[0.3em]\n"
    if line.kind == "panel":
        title = rf"\itshape {_escaped(line.cells[0].text)}"
        return f"{opening}{_paragraph(layout, title)}\\addlinespace[0.3em]\n"
    if line.kind == "spanners":
        cells = [rf"\multicolumn{{{cell.span}}}{{c}}{{{_escaped(cell.text)}}}" for cell in line.cells[1:]]
        rules = [rf"\cmidrule(lr){{{j + 1}-{j + cell.span}}}" for j, cell in line.placed() if cell.text.strip()]
        return f" & {' & '.join(cells)} \\\\\n{' '.join(rules)}\n"
    cells = [_cell(cell, cell is widest) for cell, widest in zip(line.cells[1:], starred[1:], strict=True)]
    if layout.lines[0].kind == "spanners" and line is layout.lines[1]:
        # TeX would give all that a long spanner needs to the last of its columns.
        own, shared = (one.widths(_length, _GAP_EM)[1:] for one in (replace(layout, lines=layout.lines[1:]), layout))
        cells = [
            rf"\makebox[{_WIDER_THAN_TIMES * room - _GAP_EM:.1f}em]{{{text}}}" if room > least else text
            for text, least, room in zip(cells, own, shared, strict=True)
        ]
    return opening + " & ".join([_escaped(line.cells[0].text), *cells]) + " \\\\\n"


def _cell(cell: Cell, makes_room: bool) -> str:
    if not isinstance(cell.text, NumberText):
        return _escaped(cell.text)
    before, after = (rf"\hphantom{{{_signed(room)}}}" if room else "" for room in (cell.before, cell.after))
    stars = rf"\rlap{{$^{{{cell.stars}}}$}}" if cell.stars else ""
    room = rf"\hspace*{{{_STAR_EM * len(cell.stars):.1f}em}}" if makes_room and stars else ""
    return room + before + _signed(cell.bare) + stars + after + room


def _signed(number: str) -> str:
    return re.sub(r"(?<!e)-", "$-$", number)


def _length(cell: Cell) -> float:
    shown = marked_up(cell.bare, str, lambda raw: re.sub(r"\\[a-zA-Z]+|[${}^_]", "", raw))
    return em(cell.before + shown + cell.after) + 2 * _STAR_EM * len(cell.stars)


def _paragraph(layout: TableLayout, text: str) -> str:
    """A paragraph across all columns. Its width errs low, because a wider one would stretch the last column."""
    room = sum(layout.widths(_length, _GAP_EM)) - _GAP_EM
    return rf"\multicolumn{{{layout.columns}}}{{p{{{room:.1f}em}}}}{{\raggedright {text}}} \\" + "\n"


def _escaped(text: str) -> str:
    if isinstance(text, NumberText):
        return _signed(text)
    escaped = marked_up(text, lambda plain: re.sub("-(?=-)", "-{}", spelled(one_line(plain))))
    return "{}" + escaped if escaped.lstrip().startswith(("[", "*")) else escaped  # or the \\ before would read them
