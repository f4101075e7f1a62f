"""`compare`: several models side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import TypeAlias

import numpy as np
import pandas as pd

from robustreg.comparison.alignment import Alignment, CoefficientRow
from robustreg.comparison.controls import EffectName, Indicated, absorbed, hidden_dummies
from robustreg.comparison.footer import Footer, StatisticsOption
from robustreg.comparison.labels import LabelledRow, TableLabels
from robustreg.comparison.notes import base_levels, coefficient_notes, likelihood_notes, quantity_notes
from robustreg.comparison.numbers import Below, NumberStyle
from robustreg.covariance.sandwich import Sandwich
from robustreg.errors import RobustregError, count
from robustreg.inference.estimates import Estimates, estimates_of, inference_of
from robustreg.inference.names import Names
from robustreg.inference.state import Inference
from robustreg.report.cells import Row, text_of
from robustreg.report.selection import Patterns
from robustreg.report.table import Table, notes_of

FitsToCompare: TypeAlias = (
    Estimates | Iterable[Estimates | None] | Mapping[str, Estimates | None] | Mapping[int, Estimates | None]
)
Spanners: TypeAlias = Mapping[str, int] | Sequence[tuple[str, int]] | None


def compare(
    fits: FitsToCompare,
    *more: Estimates,
    below: Below = "se",
    stars: Sequence[float] | bool | None = True,
    keep: Patterns = None,
    drop: Patterns = None,
    order: Patterns = None,
    labels: Mapping[str, str] | pd.Series | None = None,
    digits: int = 3,
    decimals: int | None = None,
    alpha: float = 0.05,
    stats: StatisticsOption = None,
    rows: Mapping[str, Iterable[object]] | None = None,
    indicate: Mapping[str, Patterns] | None = None,
    spanners: Spanners = None,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Iterable[str] | None = None,
) -> Table:
    """Tabulate estimates side by side, as Stata's `esttab` does.

    A coefficient or a fixed effect has one row, however each formula wrote it. The table repeats each fit's notes
    about the coefficients that are shown.

    Parameters
    ----------
    fits : Estimates, list or dict
        A fit, a list of fits, or a dict of them by column title. None in a list or a dict leaves a column blank.
    *more : Estimates
        Further fits, if `fits` is a single one.
    below : {"se", "t", "p", "ci"}, default "se"
        What is printed under each coefficient: its standard error, t statistic, p-value or confidence interval.
    stars : bool or sequence of float, default True
        Up to three p-value thresholds for stars. True means 0.05, 0.01 and 0.001, and False means no stars.
    keep : str or list of str, optional
        The rows to show: names of coefficients or terms, or patterns with *.
    drop : str or list of str, optional
        The rows to hide, named as in `keep`.
    order : str or list of str, optional
        The rows to put first, named as in `keep`.
    labels : dict or Series, optional
        The text to print for a coefficient, a variable, a level, an outcome or a fixed effect. Coefficients of
        different models with the same label share a row. An empty label is ignored, except that it hides the name of
        an outcome. Text is escaped unless it is `Raw`.
    digits : int, default 3
        The number of decimals. A small number gets more, so that at least two significant digits show.
    decimals : int, optional
        A fixed number of decimals for every number, however small.
    alpha : float, default 0.05
        With `below="ci"`, the confidence level is 1 − alpha.
    stats : str, list of str or dict, optional
        The rows under the coefficients. A name is an attribute such as "nobs" or "rsquared_adj", or one of
        "outcome_mean", "covariance", "clusters", "weights", "effects" and "first_stage_f". A dict maps a row's label
        to a name, or to a function of the fit that returns a number, text, None for a blank, or an `Estimates` of
        one row. The default is N, R², and those of within R², the first-stage F, the covariance, the clusters, the
        weights and the fixed effects that apply.
    rows : dict, optional
        Rows of your own: a label, and a value for each column.
    indicate : dict, optional
        Rows of Yes and No: a label, and the terms whose coefficients or absorbed fixed effects the row replaces.
    spanners : dict or list of (str, int), optional
        Headings above the titles, each with its number of columns. Together they must cover all columns; the
        heading "" leaves some without one.
    caption : str, optional
        The table's title. With a caption or a label, the LaTeX is a whole `table` environment.
    label : str, optional
        The key for cross-references in LaTeX, such as "tab:wages".
    notes : str or list of str, optional
        Notes to add under the table.

    Returns
    -------
    Table
        The table, to print or to write to a file.

    Examples
    --------
    >>> print(compare({"Trial": Estimates({"dose": 1.5}, [[0.25]])}))
    ---------------
           Trial
    ---------------
    dose   1.500**
          (0.500)
    ---------------
    Standard errors in parentheses.
    * p<0.05, ** p<0.01, *** p<0.001
    """
    if more and not isinstance(fits, Estimates):
        raise TypeError("Give the fits one by one, or all in one list or dict. Options go by name, as in keep=.")
    columns = titled([fits, *more] if isinstance(fits, Estimates) else fits)
    style = NumberStyle.of(below, stars, digits, decimals, alpha)
    table_labels = TableLabels.of(labels)
    alignment = Alignment.of(columns)
    indicated, footer = Indicated.of(indicate, alignment), Footer(columns, style, table_labels)
    chosen = [row for row in alignment.chosen(keep, drop, order) if row.name not in indicated.hidden]
    shown = table_labels.merged(chosen)
    outcomes = [inference_of(fit).text.outcome for fit in columns.values()]
    table_labels.warn_of_typos(alignment, [*outcomes, *footer.labelled_names()])
    effects = [one for one in _effects(columns, chosen, stats is not None) if one.key not in indicated.effects]
    footer_rows = [*indicated.rows, *footer.user_rows(rows), *footer.statistics(stats, effects)]
    table_notes = [
        *style.legend([*columns.values(), *(estimate for _, estimate in footer.derived)]),
        *notes_of(notes),
        *indicated.notes,
        *quantity_notes(columns),
        *likelihood_notes(columns.values(), footer.shown),
        *base_levels(alignment, [one.row for one in shown], table_labels),
        *coefficient_notes(alignment, shown, footer.derived),
    ]
    header = [["", *columns]]
    if any(outcomes := [table_labels.outcome(outcome) for outcome in outcomes]):
        header.append(["", *outcomes])
    return Table(
        header,
        list(filter(None, [_body(columns, shown, style), footer_rows])),
        notes=table_notes,
        frame=pd.concat(alignment.frames(chosen, alpha), axis=1),
        spanners=_spanners(spanners, len(columns)),
        caption=caption,
        label=label,
    )


def titled(fits: FitsToCompare) -> dict[str, Estimates]:
    """One or more fits, by column title. None becomes estimates with no coefficients."""
    if isinstance(fits, Mapping):
        columns = {text_of(title): fit for title, fit in fits.items()}
    else:
        columns = {f"({i})": fit for i, fit in enumerate(fits if isinstance(fits, Iterable) else [fits], 1)}
    if isinstance(fits, Mapping) and len(columns) < len(fits):
        raise RobustregError("Two fits have titles that print alike. Rename one.")
    if all(fit is None for fit in columns.values()):
        raise RobustregError("There are no fits. Give a list of them, or a dict by title.")
    for fit in columns.values():
        if not isinstance(fit, Estimates | None):
            raise TypeError(
                f"Expected fitted results or Estimates, not {type(fit).__name__}. Call fit() on a model; wrap another "
                "package's result as Estimates(result.params, result.cov_params())."
            )
    return {title: _blank() if fit is None else fit for title, fit in columns.items()}


def _blank() -> Estimates:
    return estimates_of(
        Inference(Names.plain([]), np.zeros(0), Sandwich(np.zeros((0, 1)), np.eye(1), np.inf, 0.0), False)
    )


def _body(fits: Mapping[str, Estimates], shown: Sequence[LabelledRow], style: NumberStyle) -> list[Row]:
    cells, body = {title: style.estimates(fit) for title, fit in fits.items()}, list[Row]()
    for label, row, _ in shown:
        pairs = [cells[title][row.members[title]] if title in row.members else ("", "") for title in fits]
        top, low = zip(*pairs, strict=True)
        body += [[label, *top], ["", *low]]
    return body


def _effects(fits: Mapping[str, Estimates], chosen: Sequence[CoefficientRow], with_dummies: bool) -> list[EffectName]:
    """The fixed effects that get a row: the absorbed ones and, if `stats` is given, dummies that are not shown."""
    effects = [one for fit in fits.values() for one in absorbed(fit)]
    for title, fit in fits.items() if with_dummies else ():
        effects += hidden_dummies(fit, {row.members[title] for row in chosen if title in row.members})
    return effects


def _spanners(spanners: Spanners, columns: int) -> list[tuple[str, int]]:
    pairs = list(spanners.items() if isinstance(spanners, Mapping) else spanners or ())
    if not all(isinstance(p, tuple | list) and len(p) == 2 and isinstance(p[1], Integral) and p[1] > 0 for p in pairs):
        raise RobustregError(f'spanners gives each heading its number of columns, as {{"OLS": 2}}; got {spanners!r}.')
    if pairs and (covered := sum(span for _, span in pairs)) != columns:
        raise RobustregError(
            f"The spanners cover {count(covered, 'column')}, but the table has {columns}. "
            'The heading "" leaves columns bare.'
        )
    return [(text_of(heading), int(span)) for heading, span in pairs]
