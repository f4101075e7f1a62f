"""The arguments of `margins`, checked and expanded into one `MarginSpec` for each estimate."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, product
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import cell_codes
from robustreg.coefficient_names import Component, Identity, level_text, margin_name
from robustreg.errors import DataError, RobustregError, listing
from robustreg.inference.names import Names
from robustreg.margins.sample import STATISTIC, MarginsSample

MarginKind: TypeAlias = Literal["margin", "dydx", "eyex", "dyex", "eydx"]
ColumnNames: TypeAlias = str | Sequence[str] | None
At: TypeAlias = Mapping[str, ArrayLike | Hashable | Iterable[Hashable]] | ColumnNames

MAX_MARGINS = 100_000
MAX_UNCONDITIONAL_MARGINS = 5_000
"""Unconditional margins have a score each, so their meat grows with the square of their number."""


@dataclass(frozen=True)
class MarginalEffect:
    """A derivative with respect to `column`, or a change from its reference level. A prediction has neither."""

    kind: MarginKind
    column: str = ""
    change: tuple[Hashable, Hashable] | None = None
    """The level and the reference level."""

    @property
    def name(self) -> str:
        return self.column if self.change is None else f"{self.column}[{level_text(self.change[0])}]"

    @property
    def component(self) -> Component:
        return Component(self.column, *map(level_text, self.change or ()))


@dataclass(frozen=True)
class OverGroup:
    """The rows of one group of `over`, and their level of each grouping column."""

    rows: Array | slice
    levels: Mapping[str, Hashable]


@dataclass(frozen=True)
class MarginSpec:
    """One estimate: an effect, the values at which some columns are set, and the group to average over."""

    effect: MarginalEffect
    at: Mapping[str, Hashable]
    means: Mapping[str, float]
    """The means at which `atmeans` sets the numeric columns that are not in `at`."""
    group: int
    """The position of the group among those of `over`."""

    @property
    def setting(self) -> dict[str, Hashable]:
        return {**self.means, **self.at}


def _name_list(names: ColumnNames, option: str) -> list[str]:
    if names is None:
        return []
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(f"{option} takes names of the data's columns, not {names!r}.")
    return list(dict.fromkeys(listed))


def effects_of(sample: MarginsSample, requested: Mapping[MarginKind, ColumnNames]) -> list[MarginalEffect]:
    """The effects that were requested. A categorical column has one for each level but the reference level."""
    given = {kind: names for kind, names in requested.items() if names is not None}
    if len(given) > 1:
        raise RobustregError(f"Ask for one kind of effect at a time, not {' and '.join(given)}.")
    if not given:
        return [MarginalEffect("margin")]
    kind, names = given.popitem()
    effects = []
    all_columns = _name_list(names, kind) == ["*"]
    for name in sample.columns if all_columns else _name_list(names, kind):
        sample.require_changeable(name)
        if name not in sample.columns or not sample.is_categorical(name):
            effects.append(MarginalEffect(kind, name))
        elif kind in ("dydx", "eydx"):
            reference = sample.reference_level(name)
            effects += [
                MarginalEffect(kind, name, (level, reference)) for level in sample.levels(name) if level != reference
            ]
        elif not all_columns:
            raise DataError(f"{name} is categorical, so it has no proportional change. Use dydx or eydx.")
    if not effects:
        raise DataError(f"There is no variable for {kind}. Name a column that the regressors depend on.")
    return effects


def groups_of(sample: MarginsSample, over: ColumnNames) -> list[OverGroup]:
    """The nonempty groups of `over`. A row with a missing value in a grouping column is in no group."""
    if not (names := _name_list(over, "over")):
        return [OverGroup(slice(None), {})]
    by_column = [sample.groups(name) for name in names]
    if not len(present := np.flatnonzero(np.all([codes >= 0 for codes, _ in by_column], axis=0))):
        raise DataError(f"{listing(names)} is missing in every row of the sample.")
    cells = cell_codes([codes[present] for codes, _ in by_column])
    order = present[np.argsort(cells.astype(np.min_scalar_type(cells.max())), kind="stable")]
    members = [rows for rows in np.split(order, np.cumsum(np.bincount(cells))[:-1]) if len(rows)]
    return [
        OverGroup(rows, {name: levels[codes[rows[0]]] for name, (codes, levels) in zip(names, by_column, strict=True)})
        for rows in members
    ]


def settings_of(sample: MarginsSample, at: At, per_setting: int, limit: int) -> dict[str, list[Hashable]]:
    """The values that `at` gives to each column. A value may be the name of a statistic, such as "p25".

    Each combination of values has `per_setting` margins. More than `limit` margins in all raise an error.
    """
    requested = at if isinstance(at, Mapping) else dict.fromkeys(_name_list(at, "at"))
    listed: dict[str, Sequence[Any]] = {}
    for name, given in requested.items():
        sample.require_changeable(str(name))
        if given is None:
            listed[name] = sample.levels(name)
        elif isinstance(given, Iterable) and not isinstance(given, str):
            listed[name] = pd.Index(list(islice(given, limit + 1)), dtype=object).tolist()
        else:
            listed[name] = [given]
        if not listed[name]:
            raise DataError(f"at has no value for {name}. Give at least one.")
    if (size := per_setting * math.prod(map(len, listed.values()))) > limit:
        raise RobustregError(
            f"These arguments ask for at least {size:,} margins, and the limit is {limit:,}. There is one for each "
            "combination of an effect, the values of at and the groups of over. Give fewer, or make several calls."
        )
    return {
        name: list(values)
        if requested[name] is None
        else list(dict.fromkeys(_checked_value(sample, name, value) for value in values))
        for name, values in listed.items()
    }


def _matching_levels(levels: Sequence[Hashable], value: object) -> list[Hashable]:
    """The levels that equal a value. A decimal fraction also matches its rounding to float32, on either side."""
    exact = [level for level in levels if level == value]
    if exact or not isinstance(value, float | np.floating) or float(value).is_integer() or not abs(float(value)) < 1e38:
        return exact
    fractions = (level for level in levels if isinstance(level, float | np.floating) and abs(float(level)) < 1e38)
    return [level for level in fractions if float(np.float32(value)) == level or float(np.float32(level)) == value]


def _checked_value(sample: MarginsSample, name: str, value: object) -> Hashable:
    if sample.is_categorical(name):
        if not isinstance(value, list) and (matches := _matching_levels(sample.levels(name), value)):
            return matches[0]
        raise DataError(
            f"{name} has no level {value!r} in the sample. Its levels are {listing(map(repr, sample.levels(name)))}."
        )
    if isinstance(value, str) and STATISTIC.fullmatch(value):
        return value
    if not (isinstance(value, Real) and np.isfinite(float(value))):
        raise DataError(
            f'at sets {name} to {value!r}. Give a number, "mean", "median", "min", "max", '
            'or a percentile such as "p25".'
        )
    return int(float(value)) if float(value).is_integer() and abs(float(value)) < 2**53 else float(value)


def specs_of(
    sample: MarginsSample,
    effects: list[MarginalEffect],
    settings: Mapping[str, list[Hashable]],
    groups: list[OverGroup],
    atmeans: bool,
) -> list[MarginSpec]:
    """All margins, ordered by effect, then by setting (the first column varies slowest), then by group.

    A statistic such as the median is computed within each group.
    """
    unset = [name for name in sample.columns if atmeans and name not in settings and not sample.is_categorical(name)]
    means = [{name: sample.statistic(name, "mean", group.rows) for name in unset} for group in groups]

    def resolved(name: str, value: Hashable, group: OverGroup) -> Hashable:
        return (
            value
            if sample.is_categorical(name) or not isinstance(value, str)
            else sample.statistic(name, value, group.rows)
        )

    values = [
        {name: [resolved(name, value, group) for value in column_values] for name, column_values in settings.items()}
        for group in groups
    ]
    return [
        MarginSpec(effect, {name: values[g][name][i] for name, i in zip(settings, choice, strict=True)}, means[g], g)
        for effect in effects
        for choice in product(*(range(len(column_values)) for column_values in settings.values()))
        for g in range(len(groups))
    ]


def value_text(value: Hashable) -> str:
    return f"{value:.7g}" if isinstance(value, float) and not value.is_integer() else level_text(value)


def changed_columns(sample: MarginsSample, specs: Sequence[MarginSpec]) -> list[str]:
    """The columns behind the regressors that some margins change, by a derivative or through `at`."""
    names = dict.fromkeys([*(spec.effect.column for spec in specs), *(specs[0].at if specs else ())])
    return [name for name in names if name in sample.columns]


def names_of(specs: Sequence[MarginSpec], groups: Sequence[OverGroup]) -> Names:
    """The margins' names. The effects of one column form a term. Duplicates, as of median and p50, are numbered."""
    terms: dict[str, str] = {}
    identities: dict[str, Identity] = {}
    for spec in specs:
        effect, pairs = spec.effect, (*spec.at.items(), *groups[spec.group].levels.items())
        name = margin_name(effect.name, [(variable, value_text(value)) for variable, value in pairs])
        if name in terms:
            name += f"#{len(terms) + 1}"
        terms[name] = effect.column or name
        if effect.column:
            where = name.removeprefix(effect.name)
            identities[name] = (effect.component, Component(where)) if where else (effect.component,)
    return Names(tuple(terms), tuple(terms.values()), identities=identities)


def grid_of(specs: Sequence[MarginSpec], groups: Sequence[OverGroup]) -> dict[str, list[Hashable]]:
    """The columns of `Margins.grid`: each margin's variable, level, and values of `at` and `over`."""
    grid: dict[str, list[Hashable]] = {
        "variable": [spec.effect.column or None for spec in specs],
        "level": [spec.effect.change and spec.effect.change[0] for spec in specs],
    }
    for option, rows in (("at", [spec.at for spec in specs]), ("over", [groups[spec.group].levels for spec in specs])):
        for name in rows[0]:
            grid[f"{name} ({option})" if name in grid else name] = [row[name] for row in rows]
    return grid
