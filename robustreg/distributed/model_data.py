"""A model on a Dask DataFrame. The first passes over the data find the sample and its levels for the later ones."""

from __future__ import annotations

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
from robustreg.distributed.checksums import are_close
from robustreg.distributed.reader import PartitionReader
from robustreg.distributed.rows import (
    DaskRows,
    Partition,
    each,
    empty_frame,
    map_partitions,
    raise_unsupported,
    tree_sum,
)
from robustreg.distributed.rowwise import require_rowwise
from robustreg.errors import DataError, FormulaError, warn
from robustreg.formula.design_info import BoundFormula, DesignInfo
from robustreg.formula.expressions.expression import Expression
from robustreg.roles import Role, Values, VariableKey
from robustreg.sample import absorbed, pitfalls
from robustreg.sample.mask import singleton_notes
from robustreg.sample.model_data import ModelData, Sample, SampleRules
from robustreg.sample.sharing import SharedReads


class DaskModelData(ModelData):
    """`ModelData` for a Dask DataFrame. `table` is an empty table with the same column names and dtypes."""

    in_memory = False

    def __init__(
        self,
        bound: BoundFormula,
        table: Dataset,
        values: Mapping[Role, Values | None],
        rules: SampleRules,
        frame: dd.DataFrame,
    ) -> None:
        self.frame = frame.copy()  # a Dask DataFrame's columns can be assigned in place
        super().__init__(bound, table, values, rules)

    def _read(self, shared: SharedReads) -> None:
        """Check that every variable can be computed within a partition. No partition is read yet."""
        for expression in (*self.bound.expressions.values(), *self.bound.effects.values()):
            require_rowwise(expression)
        _require_columns(self.roles)
        if self.rules.step == "observed":
            raise_unsupported('step="observed"')
        if (subset := self.rules.subset) is not None:
            _require_columns(Roles({Role.SUBSET: subset.given}))
            if not subset.is_rowwise():
                raise_unsupported(f"subset={subset.given.name!r}, which may depend on other rows,")

    def with_panel(self, table: Dataset) -> Dataset:
        return table

    def levels_in_data(self, key: VariableKey) -> pd.Index | None:
        return None

    def sample(self, needs: Mapping[Role, Values]) -> Sample:
        covariance_roles = Roles.of(needs, self.table)
        _require_columns(roles := self.roles | covariance_roles)
        reader, expected, n_singletons = PartitionReader(self.bound, roles, self.rules), None, 0
        frame = _project(self.frame, self.table, self.columns + covariance_roles.columns)
        if self.bound.effects:
            reader, n_singletons = self._with_effects(frame, reader)
        if any(expression.is_stateful for expression in self.bound.expressions.values()):
            fitted = tree_sum(each(frame, reader.fit_transforms)).compute()
            reader, expected = replace(reader, states=fitted.states), fitted.kept
        scan = tree_sum(each(frame, reader.scan)).compute()
        comparison_notes = scan.evidence.notes()  # first, since a mistaken comparison may empty the sample
        counts, notes = scan.counts, scan.counts.report(self.rules.missing) + singleton_notes(n_singletons)
        if expected not in (None, counts.kept):
            raise FormulaError(
                "On Dask, the rows with missing values must not depend on the mean or the standard deviation that "
                "center() or standardize() computes. Compute that term as a column first."
            )
        if pitfalls.drops_event_times(counts):
            units = tree_sum(each(frame, reader.event_times)).compute()
            notes += pitfalls.never_treated_notes({key: groups.sums[0] > 0 for key, groups in units.items()})
        notes += scan.notes
        notes += [
            note
            for name, distinct in scan.labels.items()
            if distinct
            for note in text_checks.similar_label_notes(name, list(distinct))
        ]
        calendars = {
            key: Calendar.of(labels(times.array, name), None, name, self.step_of(roles, key))
            for key, times in scan.times.items()
            for name in [roles.names[key]]
        }
        notes += [note for calendar in calendars.values() for note in calendar.notes]
        info = DesignInfo(self.bound, counts.sorted_factors(), reader.states)
        notes += [*comparison_notes, *info.notes, *absorbed.intended_slope_notes(reader.effects)]
        reader = replace(reader, info=info, calendars=calendars)
        first = reader.open(scan.head).rows
        of_model = [True] * (1 + len(self.bound.expressions)) + [
            key not in covariance_roles.given for key in scan.role_keys
        ]
        covariance_drops_rows = any(counts.missing[name] for name in covariance_roles.names.values())
        identity = None if covariance_drops_rows else scan.checksums.sums[:, of_model]
        rows = DaskRows(frame, replace(reader, checksums=scan.checksums).open, first, scan.shapes, identity)
        calendar = None if roles.time is None else calendars[roles.time]
        data = self.with_pickled_columns(covariance_roles.columns)
        notes = list(dict.fromkeys(notes))
        return Sample(data, info, roles, rows, counts.kept, counts.weight, notes, reader.effects, calendar)

    def _with_effects(self, frame: dd.DataFrame, reader: PartitionReader) -> tuple[PartitionReader, int]:
        """The reader with the levels of the fixed effects, and the number of singletons dropped.

        Each round of dropping singletons takes one pass over the data.
        """
        formula, totals = self.bound.formula, []
        while (found := tree_sum(each(frame, reader.levels)).compute()) is not None:
            _, *levels = found
            totals.append(int(levels[0].sums[0].sum()))
            kept = [(groups.sums[1] > 1) | (self.rules.singletons == "keep") for groups in levels]
            if not all(keep.any() for keep in kept):
                break
            effects = [
                absorbed.AbsorbedTerm.of(
                    formula, term, [labels[keep] for labels in groups.labels], groups.sums[0, keep]
                )
                for term, groups, keep in zip(absorbed.terms_of(formula), levels, kept, strict=True)
            ]
            reader = replace(reader, effects=tuple(effects))
            if all(keep.all() for keep in kept):
                absorbed.reject_fractional_levels(effects)
                return reader, totals[0] - totals[-1]
        if totals:
            raise absorbed.all_singletons_error(formula)
        return reader, 0  # the sample is empty, and the next pass reports the cause

    def same_rows(self, a: Sample, b: Sample) -> bool:
        """Whether two samples of this model are certain to have the same rows. Warns if the data have changed."""
        assert isinstance(a.rows, DaskRows) and isinstance(b.rows, DaskRows)
        one, other = a.rows.model_checksums, b.rows.model_checksums
        if one is None or other is None:
            return False
        if not are_close(one, other):
            warn("The Dask DataFrame has changed since the fit, so the coefficients are estimated again.")
        return np.array_equal(one, other, equal_nan=True)

    def series(self, sample: Sample, kernel: VectorKernel, name: str | None) -> dd.Series:
        rows = sample.rows
        assert isinstance(rows, DaskRows)
        return map_partitions(rows.frame, partial(_partition_values, rows.open, kernel, name), float, name)

    def mask(self, sample: Sample) -> dd.Series:
        rows = sample.rows
        assert isinstance(rows, DaskRows)
        return map_partitions(rows.frame, partial(_partition_mask, rows.open), bool, "sample")


def predict_lazily(frame: dd.DataFrame, read: Sequence[Expression], function: Callable[[Dataset], Array]) -> dd.Series:
    """A lazy Series of `function` applied to each partition, from the columns that the expressions `read`."""
    for expression in read:
        require_rowwise(expression)
    columns = [name for expression in read for name in expression.columns]
    return map_partitions(
        _project(frame, Dataset(empty_frame(frame)), columns), partial(_partition_predictions, function), float
    )


def _project(frame: dd.DataFrame, table: Dataset, names: Sequence[str]) -> dd.DataFrame:
    """Select only the columns that are used, so that Dask reads no others."""
    for name in names:
        table[name]  # raises, with the reason, if there is no such column
    return frame[[label for label in frame.columns if str(label) in names] or list(frame.columns[:1])]


def _require_columns(roles: Roles) -> None:
    """Raise an error unless every role is given as a column name."""
    if roles.matrices:
        raise_unsupported("A sigma that is not diagonal")
    for given in roles.given.values():
        if not isinstance(given.value, str):
            raise DataError(f"With Dask, give {given.name} as a column name. Add it with data.assign(...) first.")


def _partition_values(
    open_: Callable[[pd.DataFrame], Partition], kernel: VectorKernel, name: str | None, frame: pd.DataFrame
) -> pd.Series:
    rows = open_(frame).rows
    return pd.Series(rows.gather(kernel), frame.index[rows.positions()], name=name)


def _partition_mask(open_: Callable[[pd.DataFrame], Partition], frame: pd.DataFrame) -> pd.Series:
    mask = np.zeros(len(frame), dtype=bool)
    mask[open_(frame).rows.positions()] = True
    return pd.Series(mask, frame.index, name="sample")


def _partition_predictions(function: Callable[[Dataset], Array], frame: pd.DataFrame) -> pd.Series:
    return pd.Series(function(Dataset(frame, frozen=True)) if len(frame) else [], frame.index, dtype=float)
