"""A model on a Dask frame: the first passes learn the sample and its levels, and each later one replays that."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import VectorKernel
from robustreg.data import text_checks
from robustreg.data.dataset import Dataset
from robustreg.data.periods import Calendar
from robustreg.data.role_values import Roles
from robustreg.data.variables import labels
from robustreg.distributed.reader import PartitionReader
from robustreg.distributed.rows import DaskRows, Partition, each, map_partitions, outline, refuse, tree_sum
from robustreg.distributed.rowwise import require_rowwise
from robustreg.errors import DataError, FormulaError
from robustreg.formula.design_info import BoundFormula, DesignInfo
from robustreg.formula.expressions.expression import Expression
from robustreg.roles import Role, Values, VariableKey
from robustreg.sample import absorbed
from robustreg.sample.model_data import ModelData, Sample, SampleRules, singleton_notes


class DaskModelData(ModelData):
    """`table` is the frame's empty outline, which gives the names of the columns."""

    def __init__(
        self,
        bound: BoundFormula,
        table: Dataset,
        values: Mapping[Role, Values | None],
        rules: SampleRules,
        frame: dd.DataFrame,
    ) -> None:
        self.frame = frame.copy()  # a Dask frame's columns can be assigned in place
        super().__init__(bound, table, values, rules)

    def _read(self) -> None:
        for expression in (*self.bound.expressions.values(), *self.bound.effects.values()):
            require_rowwise(expression)
        _require_columns(self.roles)
        if (subset := self.rules.subset) is not None:
            _require_columns(Roles({Role.SUBSET: subset.given}))
            calls = (
                set(re.findall(r"\.\s*(\w+)\s*[(\[]", subset.given.name))
                if subset.caller_variables is not None
                else set()
            )
            if calls - {"isin", "isna", "notna", "isnull", "notnull", "between", "startswith", "endswith", "contains"}:
                refuse(f"subset={subset.given.name!r}, which may look beyond a row,")

    def with_panel(self, table: Dataset) -> Dataset:
        return table

    def seen(self, key: VariableKey) -> pd.Index | None:
        return None

    def sample(self, needs: Mapping[Role, Values]) -> Sample:
        more = Roles.of(needs, self.table)
        _require_columns(roles := self.roles | more)
        reader, expected, alone = PartitionReader(self.bound, roles, self.rules), None, 0
        frame = _project(self.frame, self.table, self.columns + more.columns)
        if self.bound.effects:
            reader, alone = self._with_effects(frame, reader)
        if any(expression.is_stateful for expression in self.bound.expressions.values()):
            learned = tree_sum(each(frame, reader.learn)).compute()
            reader, expected = replace(reader, states=learned.states), learned.kept
        scan = tree_sum(each(frame, reader.scan)).compute()
        counts, notes = scan.counts, scan.counts.report(self.rules.missing) + singleton_notes(alone)
        if expected not in (None, counts.kept):
            raise FormulaError(
                "On Dask, which rows are missing must not depend on what center() or standardize() learn. "
                "Compute that term as a column first."
            )
        notes += [
            note
            for name, seen in scan.labels.items()
            if seen
            for note in text_checks.similar_label_notes(name, list(seen))
        ]
        calendars = {
            key: Calendar.of(labels(times.array, name), None, name, self.step_of(roles, key))
            for key, times in scan.times.items()
            for name in [roles.names[key]]
        }
        notes += [note for calendar in calendars.values() for note in calendar.notes]
        info = DesignInfo(self.bound, counts.sorted_factors(), reader.states)
        notes += [*info.notes, *absorbed.disguised_slopes(reader.effects)]
        reader = replace(reader, info=info, calendars=calendars)
        first = reader.open(scan.head).rows
        rows = DaskRows(frame, replace(reader, checksums=scan.checksums).open, first, scan.shapes)
        calendar, data = None if roles.time is None else calendars[roles.time], self.with_pickled_columns(more.columns)
        return Sample(data, info, roles, rows, counts.kept, counts.weight, notes, reader.effects, calendar)

    def _with_effects(self, frame: dd.DataFrame, reader: PartitionReader) -> tuple[PartitionReader, int]:
        """The reader with the effects' levels, and how many singletons went. Each round of dropping them is a pass."""
        formula, totals = self.bound.formula, []
        while (levels := tree_sum(each(frame, reader.levels)).compute()) is not None:
            totals.append(int(levels[0].sums[0].sum()))
            kept = [(one.sums[1] > 1) | (self.rules.singletons == "keep") for one in levels]
            if not all(keep.any() for keep in kept):
                break
            effects = [
                absorbed.AbsorbedTerm.of(formula, term, [labels[keep] for labels in one.labels], one.sums[0, keep])
                for term, one, keep in zip(absorbed.terms_of(formula), levels, kept, strict=True)
            ]
            reader = replace(reader, effects=tuple(effects))
            if all(keep.all() for keep in kept):
                absorbed.refuse_fractions(effects)
                return reader, totals[0] - totals[-1]
        if totals:
            raise absorbed.all_singletons(formula)
        return reader, 0  # the sample is empty, and the next pass says why

    def series(self, sample: Sample, kernel: VectorKernel, name: str | None) -> dd.Series:
        rows = sample.rows
        assert isinstance(rows, DaskRows)
        return map_partitions(rows.frame, partial(_values, rows.open, kernel, name), float, name)

    def mask(self, sample: Sample) -> dd.Series:
        rows = sample.rows
        assert isinstance(rows, DaskRows)
        return map_partitions(rows.frame, partial(_mask, rows.open), bool, "sample")


def predict_lazily(frame: dd.DataFrame, read: Sequence[Expression], function: Callable[[Dataset], Array]) -> dd.Series:
    for expression in read:
        require_rowwise(expression)
    columns = [name for expression in read for name in expression.columns]
    return map_partitions(_project(frame, Dataset(outline(frame)), columns), partial(_predicted, function), float)


def _project(frame: dd.DataFrame, table: Dataset, names: Sequence[str]) -> dd.DataFrame:
    """Only the columns that are used, so that only they are read."""
    for name in names:
        table[name]  # raises, with the reason, if there is no such column
    return frame[[label for label in frame.columns if str(label) in names] or list(frame.columns[:1])]


def _require_columns(roles: Roles) -> None:
    if roles.matrices:
        refuse("A sigma that is not diagonal")
    for one in roles.given.values():
        if one.column is None:
            raise DataError(f"With Dask, give {one.name} as a column name. Add it with data.assign(...) first.")


def _values(
    open_: Callable[[pd.DataFrame], Partition], kernel: VectorKernel, name: str | None, frame: pd.DataFrame
) -> pd.Series:
    rows = open_(frame).rows
    return pd.Series(rows.gather(kernel), frame.index[rows.positions()], name=name)


def _mask(open_: Callable[[pd.DataFrame], Partition], frame: pd.DataFrame) -> pd.Series:
    mask = np.zeros(len(frame), dtype=bool)
    mask[open_(frame).rows.positions()] = True
    return pd.Series(mask, frame.index, name="sample")


def _predicted(function: Callable[[Dataset], Array], frame: pd.DataFrame) -> pd.Series:
    return pd.Series(function(Dataset(frame, frozen=True)) if len(frame) else [], frame.index, dtype=float)
