"""What `margins` was asked for, as a list of cells: an effect, a setting of some columns, and a group."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Literal, TypeAlias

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


@dataclass(frozen=True)
class MarginalEffect:
    """A derivative with respect to `column`, or its change from `base` to `level`. For a margin, neither."""

    kind: MarginKind
    column: str = ""
    change: tuple[Hashable, Hashable] | None = None
    """The level and the base."""

    @property
    def name(self) -> str:
        return self.column if self.change is None else f"{self.column}[{level_text(self.change[0])}]"

    @property
    def component(self) -> Component:
        return Component(self.column, *map(level_text, self.change or ()))


@dataclass(frozen=True)
class OverGroup:
    rows: Array | slice
    levels: Mapping[str, Hashable]


@dataclass(frozen=True)
class MarginSpec:
    effect: MarginalEffect
    at: Mapping[str, Hashable]
    means: Mapping[str, float]
    """What `atmeans` has set beside that."""
    group: int

    @property
    def setting(self) -> dict[str, Hashable]:
        return {**self.means, **self.at}


def _listed(names: ColumnNames, option: str) -> list[str]:
    if names is None:
        return []
    found = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in found):
        raise TypeError(f"{option} takes names of the data's columns, not {names!r}.")
    return list(dict.fromkeys(found))


def effects_of(subject: MarginsSample, asked: Mapping[MarginKind, ColumnNames]) -> list[MarginalEffect]:
    given = {kind: names for kind, names in asked.items() if names is not None}
    if len(given) > 1:
        raise RobustregError(f"Ask for one kind of effect at a time, not {' and '.join(given)}.")
    if not given:
        return [MarginalEffect("margin")]
    kind, names = given.popitem()
    effects = []
    everything = _listed(names, kind) == ["*"]
    for name in subject.columns if everything else _listed(names, kind):
        subject.require(name)
        if name not in subject.columns or not subject.is_category(name):
            effects.append(MarginalEffect(kind, name))
        elif kind in ("dydx", "eydx"):
            base = subject.base(name)
            effects += [MarginalEffect(kind, name, (level, base)) for level in subject.levels(name) if level != base]
        elif not everything:
            raise DataError(f"{name} is a category, so it has no proportional change. Use dydx or eydx.")
    if not effects:
        raise DataError(f"There is no column for {kind} to take. Name one that varies in the regressors.")
    return effects


def groups_of(subject: MarginsSample, over: ColumnNames) -> list[OverGroup]:
    """A row whose group is missing is in none."""
    if not (names := _listed(over, "over")):
        return [OverGroup(slice(None), {})]
    found = [subject.groups(name) for name in names]
    if not len(present := np.flatnonzero(np.all([codes >= 0 for codes, _ in found], axis=0))):
        raise DataError(f"{listing(names)} is missing in every row of the sample.")
    cells = cell_codes([codes[present] for codes, _ in found])
    order = present[np.argsort(cells.astype(np.min_scalar_type(cells.max())), kind="stable")]
    members = [rows for rows in np.split(order, np.cumsum(np.bincount(cells))[:-1]) if len(rows)]
    return [
        OverGroup(rows, {name: levels[codes[rows[0]]] for name, (codes, levels) in zip(names, found, strict=True)})
        for rows in members
    ]


def settings_of(subject: MarginsSample, at: At) -> dict[str, list[Hashable]]:
    """Each column's values, which may be the names of statistics."""
    asked = at if isinstance(at, Mapping) else dict.fromkeys(_listed(at, "at"))
    settings = {}
    for name, given in asked.items():
        subject.require(str(name))
        if given is None:
            settings[name] = subject.levels(name)
            continue
        values = (
            pd.Index(list(given), dtype=object).tolist()
            if isinstance(given, Iterable) and not isinstance(given, str)
            else [given]
        )
        if not values:
            raise DataError(f"at gives {name} no value.")
        settings[name] = list(dict.fromkeys(_checked(subject, name, value) for value in values))
    return settings


def _checked(subject: MarginsSample, name: str, value: object) -> Hashable:
    if subject.is_category(name):
        if (matches := [level for level in subject.levels(name) if level == value]) and not isinstance(value, list):
            return matches[0]
        raise DataError(
            f"{name} has no level {value!r} in the sample. Its levels are {listing(map(repr, subject.levels(name)))}."
        )
    if isinstance(value, str) and STATISTIC.fullmatch(value):
        return value
    if not (isinstance(value, Real) and np.isfinite(float(value))):
        raise DataError(f'at sets {name} to {value!r}. Give a number, "mean", "median", "min", "max" or such as "p25".')
    return int(float(value)) if float(value).is_integer() and abs(float(value)) < 2**53 else float(value)


def cells_of(
    subject: MarginsSample,
    effects: list[MarginalEffect],
    settings: Mapping[str, list[Hashable]],
    groups: list[OverGroup],
    atmeans: bool,
) -> list[MarginSpec]:
    """By effect, then setting with the first column slowest, then group. Statistics are each group's own."""
    open_ = [name for name in subject.columns if atmeans and name not in settings and not subject.is_category(name)]
    means = [{name: subject.statistic(name, "mean", group.rows) for name in open_} for group in groups]

    def resolved(name: str, value: Hashable, group: OverGroup) -> Hashable:
        return (
            value
            if subject.is_category(name) or not isinstance(value, str)
            else subject.statistic(name, value, group.rows)
        )

    values = [
        {name: [resolved(name, value, group) for value in own] for name, own in settings.items()} for group in groups
    ]
    return [
        MarginSpec(effect, {name: values[g][name][i] for name, i in zip(settings, choice, strict=True)}, means[g], g)
        for effect in effects
        for choice in product(*(range(len(own)) for own in settings.values()))
        for g in range(len(groups))
    ]


def value_text(value: Hashable) -> str:
    return f"{value:.7g}" if isinstance(value, float) and not value.is_integer() else level_text(value)


def names_of(cells: Sequence[MarginSpec], groups: Sequence[OverGroup]) -> Names:
    """The effects of one column are a term. Names that would read alike, as a median and p50 do, are numbered."""
    terms: dict[str, str] = {}
    identities: dict[str, Identity] = {}
    for cell in cells:
        effect, pairs = cell.effect, (*cell.at.items(), *groups[cell.group].levels.items())
        name = margin_name(effect.name, [(variable, value_text(value)) for variable, value in pairs])
        if name in terms:
            name += f"#{len(terms) + 1}"
        terms[name] = effect.column or name
        if effect.column:
            where = name.removeprefix(effect.name)
            identities[name] = (effect.component, Component(where)) if where else (effect.component,)
    return Names(tuple(terms), tuple(terms.values()), identities=identities)


def grid_of(cells: Sequence[MarginSpec], groups: Sequence[OverGroup]) -> dict[str, list[Hashable]]:
    grid: dict[str, list[Hashable]] = {
        "variable": [cell.effect.column or None for cell in cells],
        "level": [cell.effect.change and cell.effect.change[0] for cell in cells],
    }
    for option, rows in (("at", [cell.at for cell in cells]), ("over", [groups[cell.group].levels for cell in cells])):
        for name in rows[0]:
            grid[f"{name} ({option})" if name in grid else name] = [row[name] for row in rows]
    return grid
