"""The code that runs on each partition: reading its variables, summarizing them, and opening its rows for a kernel."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import LocalRows, Totals, cell_codes, example_rows
from robustreg.data.comparisons import Evidence
from robustreg.data.dataset import Dataset
from robustreg.data.periods import Calendar
from robustreg.data.role_values import Roles
from robustreg.data.variables import Labels, any_mask, used_levels
from robustreg.distributed.checksums import Checksums
from robustreg.distributed.label_types import LabelTypes
from robustreg.distributed.rows import GroupSums, Partition
from robustreg.formula.design_info import BoundFormula, DesignInfo
from robustreg.formula.expressions.transforms import TransformContext
from robustreg.roles import Role, VariableKey
from robustreg.sample import absorbed, pitfalls
from robustreg.sample.counts import SampleCounts, Variables
from robustreg.sample.model_data import SampleRules

_MAX_COMPARED_LABELS = 10_000


@dataclass(frozen=True)
class _TransformStates:
    """The number of kept rows and the states of the stateful transforms. Both add up across partitions."""

    kept: int
    states: dict[str, dict[int, Any]]

    def __add__(self, other: _TransformStates) -> _TransformStates:
        states = {
            code: {i: state + other.states[code][i] for i, state in own.items()} for code, own in self.states.items()
        }
        return _TransformStates(self.kept + other.kept, states)


class _EventTimes(dict[tuple[str, str], GroupSums]):
    """By `i()` term and unit variable, the number of partitions in which each unit has an event time."""

    def __add__(self, other: _EventTimes) -> _EventTimes:
        return _EventTimes({**self, **other, **{key: self[key] + other[key] for key in self.keys() & other.keys()}})


@dataclass(frozen=True)
class _Scan:
    """The summary of a partition from the scanning pass. Scans add up across partitions."""

    counts: SampleCounts
    head: pd.DataFrame
    """The first few rows of the sample."""
    shapes: list[tuple[int, dict[Hashable, int]]]
    """For each partition, its number of kept rows and its number of levels of each categorical role."""
    labels: dict[str, frozenset[Hashable] | None]
    """The distinct labels of each cluster variable that is text, or None if there are too many to compare."""
    times: dict[Role, pd.Index]
    checksums: Checksums
    evidence: Evidence
    role_keys: list[VariableKey]
    """The variables of the checksums' last columns. The earlier columns are the row count and the factors."""
    label_types: LabelTypes
    notes: list[str]

    def __add__(self, other: _Scan) -> _Scan:
        label_types = self.label_types + other.label_types  # first, since labels of two types cannot be merged
        return _Scan(
            self.counts + other.counts,
            self.head if len(self.head) else other.head,
            self.shapes + other.shapes,
            {name: _union(own, other.labels[name]) for name, own in self.labels.items()},
            {key: _distinct_values(own, other.times[key]) for key, own in self.times.items()},
            self.checksums + other.checksums,
            self.evidence + other.evidence,
            self.role_keys,
            label_types,
            list(dict.fromkeys(self.notes + other.notes)),
        )


def _union(a: frozenset[Hashable] | None, b: frozenset[Hashable] | None) -> frozenset[Hashable] | None:
    """The union of two sets of labels, or None if it is too large or either set is None."""
    return None if a is None or b is None or len(a | b) > _MAX_COMPARED_LABELS else a | b


def _distinct_values(a: pd.Index, b: pd.Index) -> pd.Index:
    """The distinct values of both indexes. An empty index is ignored, so that its dtype has no effect."""
    if len(a) and len(b):
        return a.append(b).unique()
    return a if len(a) else b


@dataclass(frozen=True)
class PartitionReader:
    """Reads one partition at a time. Each of the first passes over the data sets more of the fields."""

    bound: BoundFormula
    roles: Roles
    rules: SampleRules
    effects: tuple[absorbed.AbsorbedTerm, ...] = ()
    states: Mapping[str, dict[int, Any]] = field(default_factory=dict)
    info: DesignInfo | None = None
    calendars: Mapping[Role, Calendar] = field(default_factory=dict)
    checksums: Checksums | None = None

    def _read(self, table: Dataset) -> tuple[Variables, Array | None, dict[VariableKey, Array]]:
        """The variables, the mask of rows to keep, and each row's level of each fixed effect."""
        bound, subset = self.bound, self.rules.subset
        if self.info is None:
            states = {code: TransformContext(dict(self.states.get(code, {}))) for code in bound.expressions}
            factors = {code: bound.evaluate(code, table, context) for code, context in states.items()}
        else:
            factors = self.info.evaluate(table, bound.expressions)
        others = absorbed.read_effects(bound, table) | self.roles.read(table, {})
        names = absorbed.effect_names(bound) | self.roles.names
        outside_subset = None if subset is None else ~subset.mask(table)
        variables = Variables(table.index, factors, others, names, outside_subset)
        keep, codes = variables.keep(), {term.key: term.codes_in(variables) for term in self.effects}
        if (is_singleton := any_mask(*(code < 0 for code in codes.values()))) is not None:
            keep = ~is_singleton if keep is None else keep & ~is_singleton
        return variables, keep, codes

    def levels(self, frame: pd.DataFrame) -> Totals | None:
        """The types of the labels, and for each fixed-effect term its levels with their rows and observations."""
        variables, keep, _ = self._read(Dataset(frame, frozen=True))
        variables.check(keep, self.rules.frequency)
        kept = np.arange(len(frame)) if keep is None else np.flatnonzero(keep)
        counts = variables.frequency_weights(self.rules.frequency)

        def of_term(factors: list[Labels]) -> GroupSums:
            level = pd.factorize(cell_codes([factor.codes[kept] for factor in factors]))[0]
            example = kept[example_rows(level)]
            sums = np.array([np.bincount(level), np.bincount(level, None if counts is None else counts[kept])], float)
            return GroupSums(
                [_without_categories(factor.levels).take(factor.codes[example]) for factor in factors], sums
            )

        terms = absorbed.terms_of(self.bound.formula)
        if not len(kept):
            return None
        return Totals([LabelTypes.of(variables), *(of_term(absorbed.factors(variables, term)) for term in terms)])

    def event_times(self, frame: pd.DataFrame) -> _EventTimes:
        """For each `i()` term and each variable that may be the unit, whether each unit has an event time here."""
        units = pitfalls.units_by_event_time(self.bound, self._read(Dataset(frame, frozen=True))[0])
        return _EventTimes(
            (key, GroupSums([_without_categories(labels)], has_event[None].astype(float)))
            for key, (labels, has_event) in units.items()
            if len(labels)
        )

    def fit_transforms(self, frame: pd.DataFrame) -> _TransformStates:
        """Compute the states of the stateful transforms, such as `center`, on one partition."""
        variables, keep, _ = self._read(table := Dataset(frame, frozen=True))
        variables.check(keep, self.rules.frequency)
        states: dict[str, dict[int, Any]] = {
            code: {} for code, expression in self.bound.expressions.items() if expression.is_stateful
        }
        counts = variables.frequency_weights(self.rules.frequency)
        for code, state in states.items():
            self.bound.evaluate(code, table, TransformContext(state, keep, counts))
        return _TransformStates(len(table) if keep is None else int(keep.sum()), states)

    def scan(self, frame: pd.DataFrame) -> _Scan:
        """Check one partition, and summarize its sample, levels and times."""
        variables, keep, _ = self._read(table := Dataset(frame, frozen=True))
        variables.check(keep, self.rules.frequency)
        counts, levels = SampleCounts.of(variables, keep), self._levels(variables, keep)
        head = frame.iloc[:256] if keep is None else frame.iloc[np.flatnonzero(keep)[:256]]
        times = {key: levels.pop(key) for key in (Role.TIME, Role.SERIAL_TIME) if key in self.roles.given}
        labels = {
            variables.names[key]: _union(frozenset(distinct[: _MAX_COMPARED_LABELS + 1]), frozenset())
            if distinct.dtype.kind in "OU"
            else frozenset()
            for key, distinct in levels.items()
        }
        sizes: dict[Hashable, int] = {key: len(distinct) for key, distinct in levels.items()}
        sizes |= {term.key: len(term.sizes) for term in self.effects}
        return _Scan(
            counts,
            head.copy(),
            [(counts.kept, sizes)],
            labels,
            times,
            Checksums.of(variables, keep),
            self._evidence(table),
            list(variables.others),
            LabelTypes.of(variables),
            pitfalls.rounded_label_notes(self.bound, table, variables),
        )

    def _evidence(self, table: Dataset) -> Evidence:
        """What the comparisons in the formula and in the subset find in one partition."""
        evidence, subset = self.bound.evidence(table, self.states), self.rules.subset
        return evidence if subset is None else evidence + subset.select(table)[1]

    def open(self, frame: pd.DataFrame) -> Partition:
        """The sample's rows in one partition, coded as in the fit and ready for a kernel."""
        if not len(frame):
            return Partition(LocalRows({}, 0), {})
        assert self.info is not None
        variables, keep, codes = self._read(Dataset(frame, frozen=True))
        if keep is not None and not keep.any():
            return Partition(LocalRows({}, 0), {})
        if self.checksums is not None:
            self.checksums.require(Checksums.of(variables, keep))
        ticks = {key: calendar.ticks(variables.others[key], keep) for key, calendar in self.calendars.items()}
        rows = variables.rows(self.info, keep)
        labels: dict[Hashable, pd.Index] = dict(self._levels(variables, keep, Role.CLUSTER).items())
        labels |= {term.key: pd.RangeIndex(len(term.sizes)) for term in self.effects}
        return Partition(rows.with_values(ticks).with_values(codes), labels)

    def _levels(
        self, variables: Variables, keep: Array | None, role: Role | None = None
    ) -> dict[VariableKey, pd.Index]:
        """The labels that this partition's sample has, for one role or for every categorical or time variable."""
        levels = {}
        for key, variable in variables.others.items():
            given = self.roles.given.get(key)
            if role is not None and (given is None or given.role is not role):
                continue
            if isinstance(variable, Labels):
                levels[key] = _without_categories(variable.levels[used_levels(variable, keep)])
            elif given is not None and given.role.kind == "times":
                levels[key] = pd.Index(pd.unique(variable.values if keep is None else variable.values[keep]))
        return levels


def _without_categories(levels: pd.Index) -> pd.Index:
    """Convert a CategoricalIndex to a plain Index, so that the labels of different partitions can be combined."""
    return pd.Index(np.asarray(levels)) if levels.dtype == "category" else levels
