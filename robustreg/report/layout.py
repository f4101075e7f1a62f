"""The layout of a table: its lines, its rules, and the padding that aligns decimal points.

Every format renders this one layout.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from robustreg.report.cells import Heading, NumberText, Row

_NUMBER = re.compile(r"\(?(-?[\d,]*)(\.\d+)?(?<=\d)\)?\**")


@dataclass(frozen=True)
class Cell:
    text: str
    span: int = 1
    before: str = ""
    after: str = ""
    """Padding as wide as `before` and `after` makes a number as wide as the others on both sides of its point.

    Brackets are symmetric, so centring then aligns the decimal points, provided that stars take no space.
    """
    on_point: bool = False

    @property
    def stars(self) -> str:
        return self.text[len(self.text.rstrip("*")) :] if isinstance(self.text, NumberText) else ""

    @property
    def bare(self) -> str:
        """The text without a number's stars."""
        return self.text.removesuffix(self.stars) if self.stars else self.text


@dataclass(frozen=True)
class Line:
    cells: Sequence[Cell]
    """The cells, whose spans add up to the table's columns. The first is flush left, and the others are centred."""
    kind: Literal["spanners", "header", "panel", "body"]
    ruled: bool = False
    """Whether a rule runs above the line. Every table also has a top and a bottom rule."""
    spaced: bool = False
    """Whether the line follows an estimate and its standard error, and so gets some space above."""

    @property
    def is_head(self) -> bool:
        return self.kind in ("spanners", "header")

    def placed(self) -> list[tuple[int, Cell]]:
        """Each cell with the index of its first column."""
        return [(sum(cell.span for cell in self.cells[:i]), cell) for i, cell in enumerate(self.cells)]


@dataclass(frozen=True)
class TableLayout:
    lines: Sequence[Line]
    above: Sequence[str]
    notes: Sequence[str]
    caption: str | None
    label: str | None

    @property
    def columns(self) -> int:
        return sum(cell.span for cell in self.lines[0].cells)

    @property
    def titles(self) -> list[str]:
        return [*filter(None, [self.caption]), *self.above]

    def column(self, j: int) -> list[Cell]:
        return [line.cells[j] for line in self.lines if line.kind in ("header", "body")]

    def stars(self, j: int) -> int:
        """The largest number of stars in column j."""
        return max(len(cell.stars) for cell in self.column(j))

    def widths(self, measure: Callable[[Cell], float], gap: float) -> list[float]:
        """Each column's widest cell and the gap. Columns share what a spanner needs beyond that."""
        widths = [gap + max(map(measure, self.column(j))) for j in range(self.columns)]
        for j, cell in (pair for line in self.lines if line.kind == "spanners" for pair in line.placed()):
            under = slice(j, j + cell.span)
            lacking = max(0.0, gap + measure(cell) - sum(widths[under]))
            widths[under] = [width + lacking / cell.span for width in widths[under]]
        return widths


def lines_of(
    spanners: Sequence[tuple[str, int]], header: Sequence[Row], sections: Iterable[Iterable[Row | Heading]]
) -> list[Line]:
    groups = list(filter(None, map(list, sections)))
    rows = [*header, *(row for group in groups for row in group if not isinstance(row, Heading))]
    columns = max(map(len, rows))
    padded = [[*row, *[""] * (columns - len(row))] for row in rows]
    cells = zip(*map(_aligned, zip(*padded, strict=True)), strict=True)
    lines = [Line([Cell(""), *(Cell(*pair) for pair in spanners)], "spanners")] if spanners else []
    lines += [Line(next(cells), "header") for _ in header]
    for group in groups:
        for i, row in enumerate(group):
            if isinstance(row, Heading):
                lines.append(Line([Cell(row.text, columns)], "panel", ruled=not i))
            else:
                spaced = bool(i and row[0] and not lines[-1].cells[0].text)
                lines.append(Line(next(cells), "body", ruled=not i, spaced=spaced))
    return [replace(lines[0], ruled=False), *lines[1:]]


def _aligned(column: Sequence[str]) -> list[Cell]:
    """Pad a column's numbers to align their points. An integer among decimals is a count, and is set like text."""
    numbers = {i: m for i, text in enumerate(column) if isinstance(text, NumberText) and (m := _NUMBER.fullmatch(text))}
    numbers = {i: match for i, match in numbers.items() if match[2]} or numbers
    shapes = {i: [Counter(re.sub(r"\d", "0", side)) for side in match.groups("")] for i, match in numbers.items()}
    left, right = Counter[str](), Counter[str]()
    for lead, tail in shapes.values():
        left, right = left | lead, right | tail
    cells = [Cell(text) for text in column]
    for i, (lead, tail) in shapes.items():
        before, after = ("".join(lacking.elements()) for lacking in (left - lead, right - tail))
        cells[i] = Cell(column[i], 1, before, after, on_point=True)
    return cells
