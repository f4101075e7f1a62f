"""The design of a Dask frame: one pass learns the levels and the sample, and each later pass replays the plan."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import LocalRows, PerRow
from robustreg.design import text
from robustreg.design.census import Census, Variables
from robustreg.design.per_row import Given
from robustreg.design.plan import Plan, Recipe
from robustreg.design.sample import Design, Sample, clusters_of, columns_of, read_needs
from robustreg.design.sigma import Sigma
from robustreg.design.table import Table
from robustreg.design.transforms import Learning
from robustreg.design.variables import Labels, used_levels
from robustreg.distributed.rows import DaskRows, Partition, each, map_partitions, refuse, tree_sum
from robustreg.distributed.rowwise import require_rowwise
from robustreg.errors import DataError, FormulaError

_MOST_COMPARED_LABELS = 10_000
_IN_MEMORY_ROLES = {"time": "A covariance over time", "period": "time=", "lat": "Conley's covariance"}


class DaskDesign(Design):
    """`table` is the frame's empty outline, which gives the names of the columns."""

    def __init__(
        self, recipe: Recipe, table: Table, needs: Mapping[str, Any], frequency: bool, missing: str, frame: Any
    ) -> None:
        self.frame = frame.copy()  # a Dask frame's columns can be assigned in place
        super().__init__(recipe, table, needs, frequency, missing)

    def _read(self) -> None:
        if self.recipe.effects:
            refuse("Absorbing effects")
        for expression in self.recipe.expressions.values():
            require_rowwise(expression)
        _by_name(self.given)

    def sample(self, needs: Mapping[str, Any]) -> Sample:
        more = read_needs(needs, self.table)
        reader = _Reader(self.recipe, _by_name(self.given | more), self.frequency)
        frame, expected = (_project(self.frame, self.table, self.recipe.columns + columns_of(reader.given)), None)
        if any(expression.learns for expression in self.recipe.expressions.values()):
            learned = tree_sum(each(frame, reader.learn)).compute()
            reader, expected = replace(reader, states=learned.states), learned.kept
        scan = tree_sum(each(frame, reader.scan)).compute()
        census, notes = scan.census, scan.census.report(self.missing)
        if expected not in (None, census.kept):
            raise FormulaError(
                "On Dask, which rows are missing must not depend on what center() or standardize() learn. "
                "Compute that term as a column first."
            )
        notes += [
            note for name, labels in scan.labels.items() if labels for note in text.lookalikes(name, list(labels))
        ]
        plan = Plan(self.recipe, census.sorted_factors(), reader.states)
        opener = partial(reader.open, plan)
        first = opener(scan.head).rows
        rows = DaskRows(frame, opener, first, scan.shapes)
        design = self.keeping(columns_of(more))
        return Sample(design, plan, rows, census.kept, census.weight, notes, clusters_of(reader.given))

    def series(self, sample: Sample, kernel: PerRow, name: str | None) -> Any:
        rows = sample.rows
        assert isinstance(rows, DaskRows)
        return map_partitions(rows.frame, partial(_values, rows.open, kernel, name), float, name)

    def mask(self, sample: Sample) -> Any:
        rows = sample.rows
        assert isinstance(rows, DaskRows)
        return map_partitions(rows.frame, partial(_mask, rows.open), bool, "sample")


def predict_lazily(frame: Any, recipe: Recipe, codes: Sequence[str], function: Callable[[Table], Array]) -> Any:
    if recipe.effects:
        refuse("Prediction with absorbed effects")
    for code in codes:
        require_rowwise(recipe.expressions[code])
    columns = [name for code in codes for name in recipe.expressions[code].columns]
    return map_partitions(_project(frame, Table(frame._meta), columns), partial(_predicted, function), float)


def _project(frame: Any, outline: Table, names: Sequence[str]) -> Any:
    """Only the columns that are used, so that only they are read."""
    for name in names:
        outline[name]  # raises, with the reason, if there is no such column
    return frame[[label for label in frame.columns if str(label) in names] or list(frame.columns[:1])]


def _by_name(given: Mapping[Hashable, Given | Sigma]) -> dict[Hashable, Given]:
    found = {}
    for key, one in given.items():
        if key in _IN_MEMORY_ROLES:
            refuse(_IN_MEMORY_ROLES[str(key)])
        if isinstance(one, Sigma):
            refuse("A sigma that is not diagonal")
        if one.column is None:
            raise DataError(f"With Dask, give {one.name} as a column name. Add it with data.assign(...) first.")
        found[key] = one
    return found


@dataclass(frozen=True)
class _Learned:
    kept: int
    states: dict[str, dict[int, Any]]

    def __add__(self, other: _Learned) -> _Learned:
        states = {code: {i: s + other.states[code][i] for i, s in mine.items()} for code, mine in self.states.items()}
        return _Learned(self.kept + other.kept, states)


@dataclass(frozen=True)
class _Scan:
    census: Census
    head: pd.DataFrame
    """The first few rows of the sample."""
    shapes: list[tuple[int, dict[Hashable, int]]]
    labels: dict[str, frozenset[Any] | None]
    """The labels of each cluster variable that is text, unless there are very many."""

    def __add__(self, other: _Scan) -> _Scan:
        labels = {name: _union(mine, other.labels[name]) for name, mine in self.labels.items()}
        return _Scan(
            self.census + other.census, self.head if len(self.head) else other.head, self.shapes + other.shapes, labels
        )


def _union(a: frozenset[Any] | None, b: frozenset[Any] | None) -> frozenset[Any] | None:
    return None if a is None or b is None or len(a | b) > _MOST_COMPARED_LABELS else a | b


@dataclass(frozen=True)
class _Reader:
    """What runs on each partition."""

    recipe: Recipe
    given: Mapping[Hashable, Given]
    frequency: bool
    states: Mapping[str, dict[int, Any]] = field(default_factory=dict)

    def _variables(self, table: Table, plan: Plan | None = None) -> Variables:
        codes = self.recipe.expressions
        if plan is None:
            factors = {
                code: self.recipe.evaluate(code, table, Learning(dict(self.states.get(code, {})))) for code in codes
            }
        else:
            factors = plan.evaluate(table, codes)
        others = {key: one.read(table) for key, one in self.given.items()}
        return Variables(table.index, factors, others, {key: one.name for key, one in self.given.items()})

    def learn(self, frame: pd.DataFrame) -> _Learned:
        table = Table(frame, copy=False)
        variables = self._variables(table)
        keep, counts = variables.keep(), variables.numbers("weights") if self.frequency else None
        variables.check(keep, self.frequency)
        states: dict[str, dict[int, Any]] = {code: {} for code, one in self.recipe.expressions.items() if one.learns}
        for code, state in states.items():
            self.recipe.evaluate(code, table, Learning(state, keep, counts))
        return _Learned(len(table) if keep is None else int(keep.sum()), states)

    def scan(self, frame: pd.DataFrame) -> _Scan:
        variables = self._variables(Table(frame, copy=False))
        keep = variables.keep()
        variables.check(keep, self.frequency)
        census, levels = Census.of(variables, keep), _cluster_levels(variables, keep)
        head = frame.iloc[:256] if keep is None else frame.iloc[np.flatnonzero(keep)[:256]]
        labels = {
            variables.names[key]: _union(
                frozenset(one[: _MOST_COMPARED_LABELS + 1] if one.dtype.kind in "OU" else ()), frozenset()
            )
            for key, one in levels.items()
        }
        return _Scan(census, head.copy(), [(census.kept, {key: len(one) for key, one in levels.items()})], labels)

    def open(self, plan: Plan, frame: pd.DataFrame) -> Partition:
        if not len(frame):
            return Partition(LocalRows({}, 0), {})
        variables = self._variables(Table(frame, copy=False), plan)
        keep = variables.keep()
        return Partition(plan.rows(variables, keep), _cluster_levels(variables, keep))


def _cluster_levels(variables: Variables, keep: Array | None) -> dict[Hashable, pd.Index]:
    found = {
        key: one.levels[used_levels(one, keep)] for key, one in variables.others.items() if isinstance(one, Labels)
    }
    return {key: pd.Index(np.asarray(one)) if one.dtype == "category" else one for key, one in found.items()}


def _values(
    open_: Callable[[pd.DataFrame], Partition], kernel: PerRow, name: str | None, frame: pd.DataFrame
) -> pd.Series:
    rows = open_(frame).rows
    return pd.Series(rows.gather(kernel), frame.index[rows.positions()], name=name)


def _mask(open_: Callable[[pd.DataFrame], Partition], frame: pd.DataFrame) -> pd.Series:
    mask = np.zeros(len(frame), dtype=bool)
    mask[open_(frame).rows.positions()] = True
    return pd.Series(mask, frame.index, name="sample")


def _predicted(function: Callable[[Table], Array], frame: pd.DataFrame) -> pd.Series:
    return pd.Series(function(Table(frame, copy=False)) if len(frame) else [], frame.index, dtype=float)
