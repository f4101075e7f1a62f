"""The rows under the coefficients: the fits' statistics, and the user's own rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from robustreg.caching import cached_property
from robustreg.comparison.cautions import Cautions
from robustreg.comparison.controls import EffectName, Presence, effect_rows
from robustreg.comparison.labels import TableLabels
from robustreg.comparison.numbers import EstimateStyle, pvalue_cell
from robustreg.comparison.values import plain_cell, values_of, with_years_as_text
from robustreg.errors import RobustregError, count, suggestion
from robustreg.inference.description import ModelDescription, TableStatistic
from robustreg.inference.estimates import SAVED_KINDS, Estimates, description_of, table_statistics_of
from robustreg.inference.hypothesis import HypothesisTest, TTest
from robustreg.report import stata
from robustreg.report.cells import NumberText, Row, joined, text_of
from robustreg.report.rounding import Rounding, RoundingByRow

# The user's function knows which kind of result it is given.
StatisticSpec: TypeAlias = str | Callable[[Any], object]
StatisticsOption: TypeAlias = str | Iterable[str] | Mapping[str, StatisticSpec] | None

_MODEL_ROWS = {"covariance": "Std. errors", "clusters": "Clusters", "weights": "Weights", "effects": "Effects"}
"""The titles of the rows that come from a `ModelDescription`. By default they follow the statistics."""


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
    style: EstimateStyle
    rounding: RoundingByRow
    labels: TableLabels
    cautions: Cautions
    derived: list[Estimates] = field(default_factory=list)
    """The estimates that the footer's rows show."""
    has_tests: bool = False
    shown: set[str] = field(default_factory=set)
    """The names of the fits' statistics that have a row."""

    @cached_property
    def _declared(self) -> dict[str, TableStatistic]:
        return _declared_statistics(self.fits.values())

    @cached_property
    def _titles(self) -> dict[str, str]:
        return {name: statistic.title for name, statistic in self._declared.items()} | _MODEL_ROWS

    def legend(self) -> list[str]:
        """The notes that explain the brackets and stars of the whole table."""
        tests = ["p-values of tests in square brackets."] if self.has_tests else []
        return self.style.legend([*self.fits.values(), *self.derived], *tests)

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
            return self._rows(label, values_of(statistic, self._places(label)))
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
        return self._rows(label, [_value(statistic, fit) for fit in fits], statistic, decimals)

    def _places(self, label: str) -> list[tuple[str, Estimates]]:
        return [(f"the row {label!r} in column {title}", fit) for title, fit in self.fits.items()]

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

    def user_rows(self, rows: Mapping[str, Iterable[object]] | None, keys: Sequence[str]) -> list[Row]:
        """The rows of the option `rows`. A row may be a dict by the `keys` of the fits."""
        if not isinstance(rows, Mapping | None):
            raise TypeError('rows must be a dict from a label to values, such as {"Sample": ["All", "Men"]}.')
        found: list[Row] = []
        for label, given in (rows or {}).items():
            if isinstance(given, Mapping | pd.Series) and (by_title := {str(k): v for k, v in given.items()}):
                if by_title.keys() <= set(keys):
                    given = [by_title.get(key) for key in keys]
                elif isinstance(given, Mapping):
                    raise RobustregError(f"The row {label!r} must have as its keys the titles {', '.join(keys)}.")
            values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
            if len(values) != len(self.fits):
                raise RobustregError(
                    f"The row {label!r} has {count(len(values), 'value')} for {count(len(self.fits), 'column')}. "
                    "Give one for each, with None for a blank."
                )
            found += self._rows(text_of(label), with_years_as_text(values))
        return found

    def _rows(
        self, label: str, values: Sequence[object], name: str | None = None, default_decimals: int | None = None
    ) -> list[Row]:
        """One row of values, and a second for standard errors or p-values if some values are estimates or tests."""
        rounding = self.rounding.row(label, name or label)
        cells = [
            self._cells(label, title, value, rounding, default_decimals)
            for title, value in zip(self.fits, values, strict=True)
        ]
        return self.style.rows(label, cells)

    def _cells(
        self, label: str, title: str, value: object, rounding: Rounding, default_decimals: int | None
    ) -> tuple[str, str]:
        if isinstance(value, np.ndarray | pd.Series) and value.size == 1:
            value = value.item()
        if isinstance(value, Estimates) and len(value.params) == 1:
            self.derived.append(value)
            self.cautions.add_row(title, label, value.notes)
            return self.style.cells(self.style.estimates(value)[value.params.index[0]], rounding)
        if isinstance(value, HypothesisTest) or (isinstance(value, TTest) and isinstance(value.pvalue, float)):
            self.has_tests = True
            self.cautions.add_row(title, label, value.notes)
            statistic = value.statistic if isinstance(value, HypothesisTest) else value.tvalue
            return rounding.number(statistic), pvalue_cell(value.pvalue, rounding)
        if (text := plain_cell(value, rounding, default_decimals)) is not None:
            return text, ""
        what = f"{len(value.params)} estimates" if isinstance(value, Estimates) else f"a {type(value).__name__}"
        raise RobustregError(
            f"The row {label!r} has {what} in column {title}. A cell takes a number, text, None, one estimate from "
            "lincom or nlcom, or one test, such as wald_test gives."
        )


def _value(name: str, fit: Estimates) -> object:
    """A statistic as the fit's class declares it, or else the attribute of that name; None if there is neither."""
    statistic = table_statistics_of(type(fit)).get(name)
    value = statistic.getter(fit) if statistic and statistic.getter else getattr(fit, name, None)
    return NumberText(stata.degrees(value)) if name.startswith("df_") and isinstance(value, float) else value
