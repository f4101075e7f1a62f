"""The rows under the coefficients: the fits' statistics, and the user's own."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from robustreg.comparison.controls import EffectName, absorbed, effect_rows
from robustreg.comparison.labels import TableLabels
from robustreg.comparison.numbers import NumberStyle
from robustreg.errors import RobustregError, count, suggestion
from robustreg.estimation.least_squares import GeneralizedLeastSquares
from robustreg.estimation.statistics import FitStatistics
from robustreg.inference.estimates import Estimates
from robustreg.report import stata
from robustreg.report.cells import NumberText, Row, joined, text_of
from robustreg.results.base import Results, statistics_of
from robustreg.results.fgls import FGLSResults

# The user's function knows which kind of result it is given.
StatisticSpec: TypeAlias = str | Callable[[Any], object]
StatisticsOption: TypeAlias = str | Iterable[str] | Mapping[str, StatisticSpec] | None

_DEFAULT = ("nobs", "rsquared", "rsquared_within", "first_stage_f", "covariance", "clusters", "weights", "effects")
_TITLES = {
    "nobs": "N",
    "rsquared": "R-squared",
    "rsquared_adj": "Adj. R-squared",
    "rsquared_within": "Within R-squared",
    "rsquared_between": "Between R-squared",
    "rsquared_overall": "Overall R-squared",
    "rmse": "Root MSE",
    "fvalue": "F",
    "f_pvalue": "Prob > F",
    "llf": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "df_model": "Model df",
    "df_resid": "Residual df",
    "outcome_mean": "Mean of outcome",
    "first_stage_f": "First-stage F",
    "covariance": "Std. errors",
    "clusters": "Clusters",
    "weights": "Weights",
    "effects": "Effects",
}
_FORMATTED = re.compile(r"-?[0-9]+\.[0-9]+\**|\(-?[0-9]+\.[0-9]+\)")
"""A number that the user has rounded, which lines up as ours do."""
_YEARS = range(1800, 2101)
"""A row of the user's that holds only these takes no commas."""
_CUSTOMARY = {name: 3 for name in _TITLES if "rsquared" in name} | {"f_pvalue": 3, "fvalue": 2, "first_stage_f": 2}


def _weights(facts: FitStatistics, labels: TableLabels) -> str | None:
    if facts.weights is None:
        return "GLS" if facts.title == GeneralizedLeastSquares().title else None
    name, kind = facts.weights
    words = labels.name(name) if name else "Yes"
    return words if kind == "analytic" else joined(" ", [words, f"({kind})"])


_OF_STATISTICS: dict[str, Callable[[FitStatistics, TableLabels], object]] = {
    "outcome_mean": lambda facts, labels: facts.outcome_mean,
    "first_stage_f": lambda facts, labels: facts.first_stage_f,
    "covariance": lambda facts, labels: facts.cov_type,
    "clusters": lambda facts, labels: joined(
        ", ", [joined(" ", [labels.name(name), f"({size:,})"]) for name, size in facts.clusters]
    ),
    "weights": _weights,
}


@dataclass
class Footer:
    fits: Mapping[str, Estimates]
    style: NumberStyle
    labels: TableLabels
    derived: list[tuple[str, Estimates]] = field(default_factory=list)
    """The estimates that its rows show, each with its column's title."""

    def statistics(self, stats: StatisticsOption, effects: Sequence[EffectName]) -> list[Row]:
        if isinstance(stats, Mapping):
            return [row for label, one in stats.items() for row in self._statistic(text_of(label), one, effects)]
        if not isinstance(stats, Iterable | None):
            raise TypeError(f"stats must be a list of names, or a dict from labels to names or functions: {stats!r}.")
        rows: list[Row] = []
        for name in _DEFAULT if stats is None else [stats] if isinstance(stats, str) else stats:
            if not isinstance(name, str):
                raise TypeError('A function in stats needs a label: stats={"N": "nobs", "Label": function}.')
            if name == "effects":
                rows += effect_rows(self.fits.values(), effects, self.labels)
            else:
                rows += self._statistic(self.labels.typed.get(name, _TITLES.get(name, name)), name, effects)
        return [row for row in rows if stats is not None or any(row[1:])]

    def _statistic(self, label: str, statistic: StatisticSpec, effects: Sequence[EffectName]) -> list[Row]:
        if callable(statistic):
            return self._rows(label, [_called(statistic, label, title, fit) for title, fit in self.fits.items()])
        if not isinstance(statistic, str):
            raise TypeError(f"stats takes names and functions, not {statistic!r}. Give fixed values as rows=.")
        if statistic == "effects":
            rows = [(row[1:], row[0]) for row in effect_rows(self.fits.values(), effects, self.labels, "")]
            held = [[name for cells, name in rows if cells[j] == "Yes"] for j in range(len(self.fits))]
            return self._rows(label, [joined(", ", names) for names in held])
        if statistic == "clusters" and label != _TITLES[statistic]:  # the user's label says what they are
            found = [statistics_of(fit).clusters if isinstance(fit, Results) else [] for fit in self.fits.values()]
            if len({name for clusters in found for name, _ in clusters}) == 1:
                return self._rows(label, [clusters[0][1] if clusters else None for clusters in found])
        if statistic not in _TITLES and not any(hasattr(fit, statistic) for fit in self.fits.values()):
            known = [*_TITLES, *(name for fit in self.fits.values() for name in dir(fit) if name[0] != "_")]
            raise RobustregError(
                f"No fit has a statistic {statistic!r}.{suggestion(statistic, known)} stats takes a result's "
                f"attributes, {', '.join(map(repr, [*_OF_STATISTICS, 'effects']))}, or functions in a dict."
            )
        return self._rows(label, [self._named(statistic, fit) for fit in self.fits.values()], _CUSTOMARY.get(statistic))

    def _named(self, name: str, fit: Estimates) -> object:
        if name == "weights" and isinstance(fit, FGLSResults):
            return "FGLS"
        if name in _OF_STATISTICS:
            return _OF_STATISTICS[name](statistics_of(fit), self.labels) if isinstance(fit, Results) else None
        value = getattr(fit, name, None)
        return NumberText(stata.degrees(value)) if name.startswith("df_") and isinstance(value, float) else value

    def own(self, rows: Mapping[str, Iterable[object]] | None) -> list[Row]:
        if not isinstance(rows, Mapping | None):
            raise TypeError('rows must be a dict from a label to values, such as {"Sample": ["All", "Men"]}.')
        found: list[Row] = []
        for label, given in (rows or {}).items():
            if isinstance(given, Mapping | pd.Series) and (by_title := {str(k): v for k, v in given.items()}):
                if by_title.keys() <= self.fits.keys():
                    given = [by_title.get(title) for title in self.fits]
                elif isinstance(given, Mapping):
                    raise RobustregError(f"The row {label!r} must go by the titles {', '.join(self.fits)}.")
            values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
            if len(values) != len(self.fits):
                raise RobustregError(
                    f"The row {label!r} has {count(len(values), 'value')} for {count(len(self.fits), 'column')}. "
                    "Give one for each, with None for a blank."
                )
            if all(value is None or (isinstance(value, Integral) and int(value) in _YEARS) for value in values):
                values = [value and str(value) for value in values]
            found += self._rows(text_of(label), values)
        return found

    def _rows(self, label: str, values: Sequence[object], customary: int | None = None) -> list[Row]:
        """One row, and another for errors if it holds estimates."""
        cells = [self._cells(label, title, value, customary) for title, value in zip(self.fits, values, strict=True)]
        top, low = zip(*cells, strict=True)
        return [[label, *top], ["", *low]] if any(low) else [[label, *top]]

    def _cells(self, label: str, title: str, value: object, customary: int | None) -> tuple[str, str]:
        if isinstance(value, np.ndarray | pd.Series) and value.size == 1:
            value = value.item()
        if isinstance(value, Estimates) and len(value.params) == 1:
            self.derived.append((title, value))
            return self.style.estimates(value)[value.params.index[0]]
        if value is None or value is pd.NA:
            return "", ""
        if isinstance(value, str):
            return NumberText(value) if _FORMATTED.fullmatch(value) else value, ""
        if isinstance(value, bool | np.bool_):
            return "Yes" if value else "No", ""
        if isinstance(value, Integral):
            return NumberText(f"{int(value):,}"), ""
        if isinstance(value, Real):
            return self.style.number(float(value), customary), ""
        what = f"{len(value.params)} estimates" if isinstance(value, Estimates) else f"a {type(value).__name__}"
        raise RobustregError(
            f"The row {label!r} has {what} in column {title}. A cell takes a number, text, None, or one estimate "
            "from lincom or nlcom. Of a test, take its pvalue or statistic."
        )


def _called(function: Callable[[Estimates], object], label: str, title: str, fit: Estimates) -> object:
    try:
        return function(fit) if len(fit.params) else None  # a blank column has no estimates
    except Exception as error:
        error.add_note(f"This was for the row {label!r} in column {title}. For a blank, let the function return None.")
        raise


def other_names(fits: Iterable[Estimates]) -> list[str]:
    """What a label may name in these rows."""
    names = list(_TITLES)
    for fit in fits:
        names += [name for one in absorbed(fit) for name in (one.name, *one.variables, one.slope)]
        if isinstance(fit, Results):
            facts = statistics_of(fit)
            names += [*dict(facts.clusters), *(facts.weights or ())[:1]]
    return names
