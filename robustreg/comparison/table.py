"""`compare`: several models side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from robustreg.comparison.alignment import Alignment, CoefficientRow
from robustreg.comparison.cautions import Cautions
from robustreg.comparison.controls import EffectName, Indicated, absorbed, hidden_dummies
from robustreg.comparison.footer import Footer, StatisticsOption
from robustreg.comparison.headings import Headings, Spanners, spanner_tiers
from robustreg.comparison.labels import LabelledRow, TableLabels
from robustreg.comparison.notes import base_levels, likelihood_notes, quantity_notes
from robustreg.comparison.numbers import Below, EstimateStyle, Stars
from robustreg.comparison.references import REFERENCE_CELL, with_reference_rows
from robustreg.covariance.sandwich import Sandwich
from robustreg.errors import RobustregError
from robustreg.inference.estimates import Estimates, estimates_of, inference_of
from robustreg.inference.names import Names
from robustreg.inference.state import Inference
from robustreg.inference.titled import with_titles
from robustreg.report.cells import Row, text_of
from robustreg.report.rounding import Decimals, RoundingByRow
from robustreg.report.selection import Patterns
from robustreg.report.table import Table, notes_of

FitsToCompare: TypeAlias = Estimates | Iterable[Estimates | None] | Mapping[Any, Estimates | None]


def compare(
    fits: FitsToCompare,
    *more: Estimates,
    below: Below = "se",
    wide: bool = False,
    stars: Stars = True,
    keep: Patterns = None,
    drop: Patterns = None,
    order: Patterns = None,
    reference: bool = False,
    labels: Mapping[str, str] | pd.Series | None = None,
    digits: int = 3,
    decimals: Decimals = None,
    alpha: float = 0.05,
    stats: StatisticsOption = None,
    rows: Mapping[str, Iterable[object]] | None = None,
    indicate: Mapping[str, Patterns] | None = None,
    titles: Iterable[str | None] | None = None,
    numbers: bool = False,
    spanners: Spanners = None,
    cautions: bool = True,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Iterable[str] | None = None,
) -> Table:
    """Tabulate estimates side by side, as Stata's `esttab` does.

    A coefficient or a fixed effect has one row, however each formula wrote it.

    Parameters
    ----------
    fits : Estimates, list or dict
        A fit, a list of fits, or a dict of them by column title. None in a list or a dict leaves a column blank.
    *more : Estimates
        Further fits, if `fits` is a single one.
    below : {"se", "t", "p", "ci"}, default "se"
        What is printed under each coefficient: its standard error, t statistic, p-value or confidence interval.
    wide : bool, default False
        Whether what `below` names stands to the right of each estimate instead, so that a coefficient takes one line.
    stars : bool or sequence of float, default True
        Up to three p-value thresholds for stars. True means 0.05, 0.01 and 0.001, and False means no stars.
    keep : str or list of str, optional
        The rows to show: names of coefficients or terms, or patterns with *. A column's name that matches none of
        these stands for its main effect, such as `C(region)` or `log(income)`.
    drop : str or list of str, optional
        The rows to hide, named as in `keep`.
    order : str or list of str, optional
        The rows to put first, named as in `keep`.
    reference : bool, default False
        Whether each categorical main effect or `i` term that is shown starts with a row for its reference level, which
        reads "ref.".
    labels : dict or Series, optional
        The text to print for a coefficient, a variable, a level, an outcome or a fixed effect. A variable's label is
        also used in its interactions, levels and transformations, such as `log(x)`. Coefficients of different models
        with the same label share a row. An empty label is ignored, except that it hides the name of an outcome. Text
        is escaped unless it is `Raw`.
    digits : int, default 3
        The number of decimals. A small number gets more, so that at least two significant digits show.
    decimals : int or dict, optional
        A fixed number of decimals for every number, however small. A dict gives them by a row's name or label, or by
        a pattern with *, and the other rows keep `digits`.
    alpha : float, default 0.05
        With `below="ci"`, the confidence level is 1 − alpha.
    stats : str, list of str or dict, optional
        The rows under the coefficients. A name is an attribute such as "nobs" or "rsquared_adj", or one of
        "outcome_mean", "outcome_sd", "covariance", "clusters", "weights", "effects" and "first_stage_f". A dict maps a
        row's label to a name, or to a function of the fit that returns a number, text, None for a blank, an
        `Estimates` of one row, or a test. A function that names a coefficient or an attribute which only other fits
        have gives a blank. The default is N, R², and those of within R², the first-stage F, the covariance, the
        clusters, the weights and the fixed effects that apply.
    rows : dict, optional
        Rows of your own: a label, and a value for each column.
    indicate : dict, optional
        Rows of Yes and No: a label, and the terms whose coefficients or absorbed fixed effects the row replaces.
    titles : list of str, optional
        A title for each column, in place of the keys of `fits`. Titles may repeat, and break at a newline.
    numbers : bool, default False
        Whether to put (1), (2), and so on above the titles. A list of fits without `titles` is always numbered.
    spanners : dict, list of (str, int), or a list of these, optional
        Headings above the titles, each with its number of columns. Together they must cover all columns; the
        heading "" leaves some without one. A list of several tiers has the top one first.
    cautions : bool, default True
        Whether notes tell the reader what the fits warn of for the rows that are shown, such as weak instruments.
        If False, you get those as warnings instead.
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
        raise TypeError("Give the fits one by one, or all in one list or dict. Pass options by name, as in keep=.")
    for option, value in ("wide", wide), ("reference", reference):
        if not isinstance(value, bool):
            raise TypeError(f"{option} must be True or False, not {value!r}.")
    by_key = titled([fits, *more] if isinstance(fits, Estimates) else fits)
    headings = Headings.of(list(by_key), titles, numbers)
    columns = dict(zip(headings.names, by_key.values(), strict=True))
    style, rounding = EstimateStyle.of(below, stars, alpha, wide), RoundingByRow.of(decimals, digits)
    table_labels, alignment, table_cautions = TableLabels.of(labels), Alignment.of(columns), Cautions(cautions)

    indicated = Indicated.of(indicate, alignment)
    chosen = [row for row in alignment.chosen(keep, drop, order) if row.name not in indicated.hidden]
    shown = table_labels.merged(with_reference_rows(alignment, chosen) if reference else chosen)
    body = _body(alignment, shown, style, rounding)
    for name, fit in columns.items():
        table_cautions.add_fit(name, fit, {row.members[name]: text for text, row, _ in shown if name in row.members})

    footer = Footer(columns, style, rounding, table_labels, table_cautions)
    outcomes = [inference_of(fit).text.outcome for fit in columns.values()]
    table_labels.warn_of_typos(alignment, [*outcomes, *footer.labelled_names(), *(one.row.name for one in shown)])
    effects = [one for one in _effects(columns, chosen, stats is not None) if one.key not in indicated.effects]
    footer_rows = [*indicated.rows, *footer.user_rows(rows, list(by_key)), *footer.statistics(stats, effects)]
    rounding.warn_of_unused(hidden=[key for key in rounding.by_key if alignment.matching(key)])

    table_notes = [
        *footer.legend(),
        *notes_of(notes),
        *indicated.notes,
        *quantity_notes(columns),
        *likelihood_notes(columns.values(), footer.shown),
        *base_levels(alignment, [one.row for one in shown], table_labels),
        *table_cautions.notes(),
    ]
    return Table(
        headings.rows,
        list(filter(None, [body, footer_rows])),
        notes=table_notes,
        frame=pd.concat(alignment.frames(chosen, alpha).values(), axis=1, keys=list(by_key)),
        spanners=spanner_tiers(spanners, len(columns)),
        caption=caption,
        label=label,
        outcomes=[table_labels.outcome(outcome) for outcome in outcomes],
        columns_hold="models" if titles is None else "titled models",
    )


def titled(fits: FitsToCompare) -> dict[str, Estimates]:
    """One or more fits, by column title. None becomes estimates with no coefficients."""
    pairs = with_titles(fits if isinstance(fits, Iterable) else [fits], "({})")
    columns = {text_of(title): fit for title, fit in pairs}
    if len(columns) < len(pairs):
        raise RobustregError(
            "Two fits have titles that print alike, so their columns cannot be told apart. Rename one."
        )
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


def _body(
    alignment: Alignment, shown: Sequence[LabelledRow], style: EstimateStyle, rounding: RoundingByRow
) -> list[Row]:
    estimates, body = {title: style.estimates(fit) for title, fit in alignment.fits.items()}, list[Row]()
    # A key may name a term, as in `keep`. Patterns come last.
    rows_by_key = {key: alignment.matching(key) for key in sorted(rounding.by_key, key=lambda key: "*" in key)}
    for label, row, _ in shown:
        own = rounding.row(*row.members.values(), label, *(key for key in rows_by_key if row.name in rows_by_key[key]))
        pairs = [
            style.cells(found[row.members[title]], own)
            if title in row.members
            else (REFERENCE_CELL if title in row.reference_in else "", "")
            for title, found in estimates.items()
        ]
        body += style.rows(label, pairs, keeps_blank=bool(row.members))
    return body


def _effects(fits: Mapping[str, Estimates], chosen: Sequence[CoefficientRow], with_dummies: bool) -> list[EffectName]:
    """The fixed effects that get a row: the absorbed ones and, if `stats` is given, dummies that are not shown."""
    effects = [one for fit in fits.values() for one in absorbed(fit)]
    for title, fit in fits.items() if with_dummies else ():
        effects += hidden_dummies(fit, {row.members[title] for row in chosen if title in row.members})
    return effects
