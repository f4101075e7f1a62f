"""The rows under the coefficients: the fits' statistics, and the user's own rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from robustreg.caching import cached_property
from robustreg.comparison.controls import EffectName, Presence, effect_rows
from robustreg.comparison.labels import TableLabels
from robustreg.comparison.numbers import NumberStyle
from robustreg.errors import RobustregError, count, suggestion
from robustreg.inference.description import ModelDescription, TableStatistic
from robustreg.inference.estimates import SAVED_KINDS, Estimates, description_of, table_statistics_of
from robustreg.report import stata
from robustreg.report.cells import NumberText, Row, joined, text_of

# The user's function knows which kind of result it is given.
StatisticSpec: TypeAlias = str | Callable[[Any], object]
StatisticsOption: TypeAlias = str | Iterable[str] | Mapping[str, StatisticSpec] | None

_MODEL_ROWS = {"covariance": "Std. errors", "clusters": "Clusters", "weights": "Weights", "effects": "Effects"}
"""The titles of the rows that come from a `ModelDescription`. By default they follow the statistics."""
_FORMATTED = re.compile(r"-?[0-9]+\.[0-9]+\**|\(-?[0-9]+\.[0-9]+\)")
"""A number that the user has already rounded. It is aligned like any other number."""
_YEARS = range(1800, 2101)
"""A user's row that holds only such integers is printed without thousands separators."""


def _declared_statistics(fits: Iterable[Estimates]) -> dict[str, TableStatistic]:
    """The statistics of every class of results, so that one which these fits lack still has a titled, blank row."""
    classes = dict.fromkeys([*SAVED_KINDS.values(), *map(type, fits)])
    return {name: statistic for cls in classes for name, statistic in table_statistics_of(cls).items()}


def _model_row(name: str, description: ModelDescription, labels: TableLabels) -> str | None:
    """A fit's cell in the row of its covariance, its clusters or its weights."""
    if name == "covariance":
        return description.cov_type
    if name == "clusters":
        return joined(", ", [joined(" ", [labels.name(by), f"({size:,})"]) for by, size in description.clusters])
    if description.weighting_method or description.weights is None:
        return description.weighting_method
    column, weight_type = description.weights
    text = labels.name(column) if column else "Yes"
    return text if weight_type == "analytic" else joined(" ", [text, f"({weight_type})"])


@dataclass
class Footer:
    fits: Mapping[str, Estimates]
    style: NumberStyle
    labels: TableLabels
    derived: list[tuple[str, Estimates]] = field(default_factory=list)
    """The estimates that the footer's rows show, each with its column's title."""
    shown: set[str] = field(default_factory=set)
    """The names of the fits' statistics that have a row."""

    @cached_property
    def _declared(self) -> dict[str, TableStatistic]:
        return _declared_statistics(self.fits.values())

    @cached_property
    def _titles(self) -> dict[str, str]:
        return {name: statistic.title for name, statistic in self._declared.items()} | _MODEL_ROWS

    def statistics(self, stats: StatisticsOption, effects: Sequence[EffectName]) -> list[Row]:
        """The rows of the option `stats`. Of the default rows, blank ones are left out."""
        if isinstance(stats, Mapping):
            return [row for label, one in stats.items() for row in self._statistic(text_of(label), one, effects)]
        if not isinstance(stats, Iterable | None):
            raise TypeError(f"stats must be a list of names, or a dict from labels to names or functions: {stats!r}.")
        defaults = [*(name for name, statistic in self._declared.items() if statistic.by_default), *_MODEL_ROWS]
        rows: list[Row] = []
        for name in defaults if stats is None else [stats] if isinstance(stats, str) else stats:
            if not isinstance(name, str):
                raise TypeError('A function in stats needs a label: stats={"N": "nobs", "Label": function}.')
            if name == "effects":
                rows += [
                    [joined(" ", [label, "effects"]), *("" if cell is None else cell.text for cell in cells)]
                    for label, cells in effect_rows(self.fits.values(), effects, self.labels).items()
                ]
            else:
                rows += self._statistic(self.labels.typed.get(name, self._titles.get(name, name)), name, effects)
        return [row for row in rows if stats is not None or any(row[1:])]

    def _statistic(self, label: str, statistic: StatisticSpec, effects: Sequence[EffectName]) -> list[Row]:
        fits = self.fits.values()
        if callable(statistic):
            return self._rows(
                label, [_call_user_function(statistic, label, title, fit) for title, fit in self.fits.items()]
            )
        if not isinstance(statistic, str):
            raise TypeError(f"stats takes names and functions, not {statistic!r}. Give fixed values as rows=.")
        if statistic == "effects":
            rows = effect_rows(fits, effects, self.labels)
            included = [[name for name, cells in rows.items() if cells[j] is Presence.YES] for j in range(len(fits))]
            return self._rows(label, [joined(", ", names) for names in included])
        if statistic == "clusters" and label != _MODEL_ROWS[statistic]:  # the user's label names the variable
            by_fit = [description_of(fit).clusters for fit in fits]
            if len({name for clusters in by_fit for name, _ in clusters}) == 1:
                return self._rows(label, [clusters[0][1] if clusters else None for clusters in by_fit])
        if statistic in _MODEL_ROWS:
            return self._rows(label, [_model_row(statistic, description_of(fit), self.labels) for fit in fits])
        if statistic not in self._declared and not any(hasattr(fit, statistic) for fit in fits):
            raise self._unknown(statistic)
        self.shown.add(statistic)
        decimals = self._declared[statistic].decimals if statistic in self._declared else None
        return self._rows(label, [_value(statistic, fit) for fit in fits], decimals)

    def _unknown(self, statistic: str) -> RobustregError:
        attributes = [name for fit in self.fits.values() for name in dir(fit) if not name.startswith("_")]
        others = [
            *(name for name, one in self._declared.items() if one.getter and name not in attributes),
            *_MODEL_ROWS,
        ]
        return RobustregError(
            f"No fit has a statistic {statistic!r}.{suggestion(statistic, [*self._titles, *attributes])} stats takes "
            f"a result's attributes, {', '.join(map(repr, others))}, or functions in a dict."
        )

    def labelled_names(self) -> list[str]:
        """The names in these rows that the user's labels may refer to."""
        names = list(self._titles)
        for description in map(description_of, self.fits.values()):
            names += [name for one in description.fixed_effects for name in (one.name, *one.variables, one.slope)]
            names += [*dict(description.clusters), *(description.weights or ())[:1]]
        return names

    def user_rows(self, rows: Mapping[str, Iterable[object]] | None) -> list[Row]:
        """The rows of the option `rows`."""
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

    def _rows(self, label: str, values: Sequence[object], default_decimals: int | None = None) -> list[Row]:
        """One row of values, and a second for standard errors if some values are estimates."""
        cells = [
            self._cells(label, title, value, default_decimals) for title, value in zip(self.fits, values, strict=True)
        ]
        top, below = zip(*cells, strict=True)
        return [[label, *top], ["", *below]] if any(below) else [[label, *top]]

    def _cells(self, label: str, title: str, value: object, default_decimals: int | None) -> tuple[str, str]:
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
            return self.style.number(float(value), default_decimals), ""
        what = f"{len(value.params)} estimates" if isinstance(value, Estimates) else f"a {type(value).__name__}"
        raise RobustregError(
            f"The row {label!r} has {what} in column {title}. A cell takes a number, text, None, or one estimate "
            "from lincom or nlcom. Of a test, take its pvalue or statistic."
        )


def _value(name: str, fit: Estimates) -> object:
    """A statistic as the fit's class declares it, or else the attribute of that name; None if there is neither."""
    statistic = table_statistics_of(type(fit)).get(name)
    value = statistic.getter(fit) if statistic and statistic.getter else getattr(fit, name, None)
    return NumberText(stata.degrees(value)) if name.startswith("df_") and isinstance(value, float) else value


def _call_user_function(function: Callable[[Estimates], object], label: str, title: str, fit: Estimates) -> object:
    try:
        return function(fit) if len(fit.params) else None  # a blank column has no estimates
    except Exception as error:
        error.add_note(f"This was for the row {label!r} in column {title}. For a blank, let the function return None.")
        raise
