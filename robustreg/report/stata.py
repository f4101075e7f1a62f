"""Stata's number formats and text layouts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from robustreg.report.table import Figure, Row, one_line

Statistic = tuple[str, str]


def g(x: float, width: int = 9) -> str:
    """Stata's %w.0g: `width` − 2 digits in all, without a leading zero or trailing ones."""
    if not math.isfinite(x):
        return "." if math.isnan(x) else f"{x:+}"
    if x == 0:
        return "0"
    digits = width - 2
    fixed = f"{abs(x):.{max(0, digits - len(str(int(abs(x))).lstrip('0')))}f}"
    if not 1e-5 <= float(fixed) < 10**digits:
        return f"{x:.{max(1, width - 7)}e}"
    return "-" * int(x < 0) + (fixed.rstrip("0").rstrip(".") if "." in fixed else fixed).removeprefix("0")


def fixed(x: float, decimals: int, width: int = 9) -> str:
    """A number with so many decimals, in scientific notation if it is too wide, or a dot."""
    if math.isnan(x):
        return "."
    text = f"{x:.{decimals}f}"
    return text if len(text) <= width else f"{x:.1e}"


def degrees(df: float) -> str:
    return "." if math.isnan(df) else "inf" if math.isinf(df) else f"{df:.2f}".removesuffix(".00")


@dataclass(frozen=True)
class Coefficients:
    """A coefficient table. A row holds b, its standard error, t, p, the interval and the df; None if omitted."""

    outcome: str
    rows: Sequence[tuple[str, Sequence[float] | None]]
    statistic: str
    level: float
    label: str = ""
    show_df: bool = False
    alternative: str = "two-sided"

    @property
    def _tail(self) -> str:
        s = self.statistic
        return {"two-sided": f"P>|{s}|", "greater": f"P>{s}", "less": f"P<{s}"}[self.alternative]

    def cells(self) -> list[Row]:
        out: list[Row] = []
        for name, row in self.rows:
            if row is None:
                out.append([name, "0", "(omitted)"])
                continue
            b, se, t, p, low, high, df = row
            numbers = [g(b), g(se), fixed(t, 2, 8), fixed(p, 3), g(low), g(high)] + [degrees(df)] * self.show_df
            out.append([name, *map(Figure, numbers)])
        return out

    def header(self) -> Row:
        error = f"{self.label} std. err." if self.label else "Std. err."
        ends = [f"[{self.level:g}% conf.", "interval]"]
        return [self.outcome, "Coefficient", error, self.statistic, self._tail, *ends] + ["df"] * self.show_df

    @property
    def stub(self) -> int:
        return max(12, len(self.outcome), *(len(name) for name, _ in self.rows))

    @property
    def width(self) -> int:
        return self.stub + 66 + 10 * self.show_df

    def text(self) -> list[str]:
        stub, rule = self.stub, "-" * self.width
        interval = f"[{self.level:g}% conf. interval]"
        lines = [rule, f"{'':{stub}} |{self.label:^36}".rstrip()] if self.label else [rule]
        lines += [
            f"{one_line(self.outcome):>{stub}} | Coefficient  {'std' if self.label else 'Std'}. err."
            f"{self.statistic:>7}{self._tail:>9}{interval:>25}" + f"{'df':>10}" * self.show_df,
            f"{rule[: stub + 1]}+{rule[stub + 2 :]}",
        ]
        for name, *cells in self.cells():
            widths = (11, 11, 9, 8, 13, 12, 10)
            lines.append(f"{one_line(name):>{stub}} |" + "".join(map(str.rjust, cells, widths)))
        return [*lines, rule]


def anova(sources: Sequence[tuple[float, float]], statistics: Sequence[Statistic]) -> list[str]:
    """The header of `regress`. `sources` are the model's, the residual and the total (sum of squares, df)."""
    model, residual, total = (
        f"{name:>12} | {g(ss, 11):>11} {int(df):>9,} {g(ss / df if df else math.nan, 11):>11}"
        for name, (ss, df) in zip(("Model", "Residual", "Total"), sources, strict=True)
    )
    rule = "-" * 13 + "+" + "-" * 34
    left = ["      Source |       SS           df       MS   ", rule, model, residual, rule, total]
    return [f"{text}   {label:<16}= {value:>9}" for text, (label, value) in zip(left, statistics, strict=True)]


def header(titles: Sequence[str], statistics: Sequence[Statistic], label_width: int) -> list[str]:
    """The header of `regress, robust` (labels 18 wide) or of `ivregress` (16)."""
    room = 66 - label_width
    fitting = [one_line(title) for title in titles if len(title) < room]
    lines = [one_line(title) for title in titles if len(title) >= room]
    for i in range(max(len(fitting), len(statistics))):
        left = fitting[i] if i < len(fitting) else ""
        right = f"{statistics[i][0]:<{label_width}}= {statistics[i][1]:>10}" if i < len(statistics) else ""
        lines.append(f"{left:<{room}}{right}".rstrip())
    return lines


def numbered(restrictions: Sequence[str]) -> list[str]:
    return [f" ({i:2})  {one_line(text)}" for i, text in enumerate(restrictions, 1)]


def matrix_list(names: Sequence[str], values: Sequence[Sequence[float]]) -> str:
    """`matrix list e(V)`: the lower triangle."""
    names = [one_line(name) for name in names]
    cells = [[g(x, 10) for x in row[: i + 1]] for i, row in enumerate(values)]
    stub, width = max(map(len, names)), 2 + max(len(text) for row in (names, *cells) for text in row)
    rows = zip(["", *names], [names, *cells], strict=True)
    lines = [name.rjust(stub) + "".join(text.rjust(width) for text in row) for name, row in rows]
    return "\n".join([f"symmetric e(V)[{len(names)},{len(names)}]", *lines])
