"""Stata's table of a fit: the header that its command would print, the coefficients, and the footer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence

import pandas as pd

from robustreg.estimation.least_squares import PLAIN_TITLE
from robustreg.estimation.statistics import FitStatistics, PanelStatistics
from robustreg.inference.hypothesis import HypothesisTest
from robustreg.report import stata
from robustreg.report.cells import NumberText, Row, flush_right, one_line
from robustreg.report.table import Table


def summarize(
    statistics: FitStatistics,
    coefficients: stata.CoefficientTable,
    test: HypothesisTest | None,
    df: float,
    notes: Sequence[str],
    frame: Callable[[], pd.DataFrame],
) -> Table:
    use_f = coefficients.statistic == "t"
    captions = statistics.covariance_labels
    panel = statistics.panel
    tested, table, more = _tested(statistics, use_f, test, df), coefficients.text(), []
    lines, shown = (
        _header(statistics, tested, use_f) if panel is None else _panel_header(statistics.title, panel, tested)
    )
    if panel is not None and panel.sigma_u is not None and panel.sigma_e is not None:
        rho = panel.sigma_u**2 / (panel.sigma_u**2 + panel.sigma_e**2)
        more = [
            (name, stata.g(x, 10)) for name, x in (("sigma_u", panel.sigma_u), ("sigma_e", panel.sigma_e), ("rho", rho))
        ]
        below = [f"{name:>{coefficients.stub}} | {text:>10}" for name, text in more]
        rule = next(line for line in table if "-+-" in line)
        table = [*table[:-1], rule, *below[:2], f"{below[2]}   (fraction of variance due to u_i)", table[-1]]
    beside = captions.title and panel is None
    lines += ["", *([flush_right(captions.caption, coefficients.width)] if captions.caption and not beside else [])]
    text = "\n".join([*lines, *table, *map(one_line, statistics.footer)])
    sections: list[Iterable[Row]] = [coefficients, [[label, NumberText(value)] for label, value in (*more, *shown)]]
    under = [*filter(None, [captions.caption]), *statistics.footer]
    return Table([coefficients.header()], list(filter(None, sections)), [statistics.title], notes, text, frame, under)


def _tested(
    statistics: FitStatistics, use_f: bool, test: HypothesisTest | None, df: float
) -> list[stata.HeaderStatistic]:
    """The model test and its p-value."""
    df = test.df_denom if test is not None and test.df_denom is not None else df
    name = f"F({statistics.df_model}, {stata.degrees(df)})" if use_f else f"Wald chi2({statistics.df_model})"
    values = (".", ".") if test is None else (stata.fixed(test.statistic, 2), stata.fixed(test.pvalue, 4))
    return list(zip((name, f"Prob > {'F' if use_f else 'chi2'}"), values, strict=True))


def _header(
    facts: FitStatistics, tested: list[stata.HeaderStatistic], use_f: bool
) -> tuple[list[str], list[stata.HeaderStatistic]]:
    """That of `regress`, `ivregress`, `newey` or `cnsreg`; and the statistics in it."""
    anova = facts.command == "regress" and facts.classical and use_f and facts.small and not facts.absorbed
    fit = bool(facts.absorbed) or facts.command not in ("newey", "cnsreg")
    optional = [
        (fit, "R-squared", facts.rsquared),
        (anova or facts.absorbed, "Adj R-squared", facts.rsquared_adj),
        (facts.absorbed, "Within R-sq.", facts.rsquared_within or 0.0),
    ]
    shown = [("Number of obs", f"{facts.nobs:,}"), *tested]
    shown += [(label, stata.fixed(value, 4)) for wanted, label, value in optional if wanted]
    if fit or facts.command == "cnsreg":
        shown.append(("Root MSE", stata.g(math.sqrt(facts.scale), 7)))
    lines = [] if facts.sum_of_weights is None else [f"(sum of wgt is {facts.sum_of_weights:,.10g})", ""]
    if anova:
        sums = [(facts.ess, facts.df_model), (facts.ssr, facts.df_resid), (facts.tss, facts.df_model + facts.df_resid)]
        return [*lines, *([] if facts.title == PLAIN_TITLE else [facts.title, ""]), *stata.anova(sums, shown)], shown
    titles = [facts.title, facts.covariance_labels.caption] if facts.covariance_labels.title else [facts.title]
    return [*lines, *stata.header(titles, shown, 16 if facts.command == "ivregress" else 18)], shown


def _panel_header(
    title: str, panel: PanelStatistics, tested: list[stata.HeaderStatistic]
) -> tuple[list[str], list[stata.HeaderStatistic]]:
    """That of `xtreg`."""
    counts = [("Number of obs", f"{panel.rows:,}"), ("Number of groups", f"{panel.units:,}")]
    fits = [
        (name, stata.fixed(x, 4))
        for name, x in (("Within", panel.within), ("Between", panel.between), ("Overall", panel.overall))
    ]
    sizes = [("min", f"{panel.fewest:,}"), ("avg", f"{panel.rows / panel.units:,.1f}"), ("max", f"{panel.most:,}")]
    lines = [
        *stata.header([title, f"Group variable: {panel.unit}"], counts, 18),
        "",
        f"{'R-squared:':<48}Obs per group:",
    ]
    lines += stata.header([f"     {name:<7} = {x}" for name, x in fits], [(f"{name:>17}", x) for name, x in sizes], 18)
    assumption = "" if panel.sigma_u is None else "corr(u_i, X) = 0 (assumed)"
    lines += ["", *stata.header(["", assumption], tested, 18)]
    return lines, [*counts, *((f"{name} R-squared", x) for name, x in fits), *tested]
