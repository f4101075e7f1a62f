"""What runs on each partition: reading its variables, describing them, and opening its rows for a kernel."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import LocalRows, Totals, cell_codes, example_rows
from robustreg.data.dataset import Dataset
from robustreg.data.periods import Calendar
from robustreg.data.role_values import Roles
from robustreg.data.variables import Labels, Numbers, either, used_levels
from robustreg.distributed.rows import GroupSums, Partition
from robustreg.errors import DataError
from robustreg.formula.design_info import BoundFormula, DesignInfo
from robustreg.formula.expressions.transforms import TransformContext
from robustreg.roles import Role, VariableKey
from robustreg.sample import absorbed
from robustreg.sample.counts import SampleCounts, Variables
from robustreg.sample.model_data import SampleRules

_MOST_COMPARED_LABELS = 10_000
_SAME_SUM = 1e-9
"""A partition's sums agree this closely in each pass, even if a shuffle has changed the order of its rows."""


@dataclass(frozen=True)
class _Learned:
    kept: int
    states: dict[str, dict[int, Any]]

    def __add__(self, other: _Learned) -> _Learned:
        states = {code: {i: s + other.states[code][i] for i, s in mine.items()} for code, mine in self.states.items()}
        return _Learned(self.kept + other.kept, states)


@dataclass(frozen=True)
class _Scan:
    counts: SampleCounts
    head: pd.DataFrame
    """The first few rows of the sample."""
    shapes: list[tuple[int, dict[Hashable, int]]]
    labels: dict[str, frozenset[Hashable] | None]
    """The labels of each cluster variable that is text, unless there are very many."""
    times: dict[Role, pd.Index]
    checksums: Array
    """A line for each partition."""

    def __add__(self, other: _Scan) -> _Scan:
        return _Scan(
            self.counts + other.counts,
            self.head if len(self.head) else other.head,
            self.shapes + other.shapes,
            {name: _union(mine, other.labels[name]) for name, mine in self.labels.items()},
            {key: _all_of(mine, other.times[key]) for key, mine in self.times.items()},
            np.vstack([self.checksums, other.checksums]),
        )


def _union(a: frozenset[Hashable] | None, b: frozenset[Hashable] | None) -> frozenset[Hashable] | None:
    return None if a is None or b is None or len(a | b) > _MOST_COMPARED_LABELS else a | b


def _all_of(a: pd.Index, b: pd.Index) -> pd.Index:
    return a.append(b).unique() if len(a) and len(b) else a if len(a) else b


@dataclass(frozen=True)
class PartitionReader:
    """Each pass fills in more of it."""

    bound: BoundFormula
    roles: Roles
    rules: SampleRules
    effects: tuple[absorbed.AbsorbedTerm, ...] = ()
    states: Mapping[str, dict[int, Any]] = field(default_factory=dict)
    info: DesignInfo | None = None
    calendars: Mapping[Role, Calendar] = field(default_factory=dict)
    checksums: Array | None = None

    def _read(self, table: Dataset) -> tuple[Variables, Array | None, dict[VariableKey, Array]]:
        """The variables, the rows to keep, and their levels of each effect."""
        bound, subset = self.bound, self.rules.subset
        if self.info is None:
            states = {code: TransformContext(dict(self.states.get(code, {}))) for code in bound.expressions}
            factors = {code: bound.evaluate(code, table, context) for code, context in states.items()}
        else:
            factors = self.info.evaluate(table, bound.expressions)
        others = absorbed.read_effects(bound, table) | self.roles.read(table, {})
        names = absorbed.effect_names(bound) | self.roles.names
        outside = None if subset is None else ~subset.mask(table)
        variables = Variables(table.index, factors, others, names, outside)
        keep, codes = variables.keep(), {term.key: term.codes_in(variables) for term in self.effects}
        if (alone := either(*(code < 0 for code in codes.values()))) is not None:
            keep = ~alone if keep is None else keep & ~alone
        return variables, keep, codes

    def _counts(self, variables: Variables) -> Array | None:
        return variables.numbers(Role.WEIGHTS) if self.rules.frequency else None

    def levels(self, frame: pd.DataFrame) -> Totals | None:
        """For each absorbed term, its levels' labels, with their rows and the observations that those stand for."""
        variables, keep, _ = self._read(Dataset(frame, frozen=True))
        variables.check(keep, self.rules.frequency)
        at, counts = np.arange(len(frame)) if keep is None else np.flatnonzero(keep), self._counts(variables)

        def of_term(factors: list[Labels]) -> GroupSums:
            level = pd.factorize(cell_codes([one.codes[at] for one in factors]))[0]
            example = at[example_rows(level)]
            sums = np.array([np.bincount(level), np.bincount(level, None if counts is None else counts[at])], float)
            return GroupSums([_plain(one.levels).take(one.codes[example]) for one in factors], sums)

        terms = absorbed.terms_of(self.bound.formula)
        return Totals(of_term(absorbed.factors(variables, term)) for term in terms) if len(at) else None

    def learn(self, frame: pd.DataFrame) -> _Learned:
        variables, keep, _ = self._read(table := Dataset(frame, frozen=True))
        variables.check(keep, self.rules.frequency)
        states: dict[str, dict[int, Any]] = {
            code: {} for code, one in self.bound.expressions.items() if one.is_stateful
        }
        for code, state in states.items():
            self.bound.evaluate(code, table, TransformContext(state, keep, self._counts(variables)))
        return _Learned(len(table) if keep is None else int(keep.sum()), states)

    def scan(self, frame: pd.DataFrame) -> _Scan:
        variables, keep, _ = self._read(Dataset(frame, frozen=True))
        variables.check(keep, self.rules.frequency)
        counts, levels = SampleCounts.of(variables, keep), self._levels(variables, keep)
        head = frame.iloc[:256] if keep is None else frame.iloc[np.flatnonzero(keep)[:256]]
        times = {key: levels.pop(key) for key in (Role.TIME, Role.SERIAL_TIME) if key in self.roles.given}
        labels = {
            variables.names[key]: _union(frozenset(one[: _MOST_COMPARED_LABELS + 1]), frozenset())
            if one.dtype.kind in "OU"
            else frozenset()
            for key, one in levels.items()
        }
        sizes: dict[Hashable, int] = {key: len(one) for key, one in levels.items()}
        sizes |= {term.key: len(term.sizes) for term in self.effects}
        return _Scan(counts, head.copy(), [(counts.kept, sizes)], labels, times, self._checksum(variables, keep)[None])

    def open(self, frame: pd.DataFrame) -> Partition:
        if not len(frame):
            return Partition(LocalRows({}, 0), {})
        assert self.info is not None
        variables, keep, codes = self._read(Dataset(frame, frozen=True))
        if keep is not None and not keep.any():
            return Partition(LocalRows({}, 0), {})
        if self.checksums is not None:
            self._require_unchanged(self._checksum(variables, keep), self.checksums)
        ticks = {key: calendar.ticks(variables.others[key], keep) for key, calendar in self.calendars.items()}
        rows = variables.rows(self.info, keep)
        labels: dict[Hashable, pd.Index] = dict(self._levels(variables, keep, Role.CLUSTER).items())
        labels |= {term.key: pd.RangeIndex(len(term.sizes)) for term in self.effects}
        return Partition(rows.with_values(ticks).with_values(codes), labels)

    def _levels(
        self, variables: Variables, keep: Array | None, role: Role | None = None
    ) -> dict[VariableKey, pd.Index]:
        """The labels that the sample has here, of all but the numeric roles or of one."""
        found = {}
        for key, one in variables.others.items():
            given = self.roles.given.get(key)
            if role is not None and (given is None or given.role is not role):
                continue
            if isinstance(one, Labels):
                found[key] = _plain(one.levels[used_levels(one, keep)])
            elif given is not None and given.role.kind == "times":
                found[key] = pd.Index(pd.unique(one.values if keep is None else one.values[keep]))
        return found

    def _checksum(self, variables: Variables, keep: Array | None) -> Array:
        """The number of rows; and for each variable, figures that change with its values but not with their order."""
        sums: list[float] = [len(variables.index)]
        for _, one in variables.named():
            if isinstance(one, Numbers):
                values = (one.values if keep is None else one.values[keep]).ravel().astype(float, copy=False)
                with np.errstate(all="ignore"):
                    sums.append(float(np.einsum("i,i", values, values)))
            else:
                sizes = np.bincount(one.codes if keep is None else one.codes[keep])
                sums.append(float(sizes @ sizes))
        return np.array(sums)

    @staticmethod
    def _require_unchanged(checksum: Array, before: Array) -> None:
        if not np.isclose(before, checksum, rtol=_SAME_SUM, atol=0, equal_nan=True).all(axis=1).any():
            raise DataError(
                "The Dask frame gave other values in a later pass than in the first, as random numbers without a seed "
                "or files that are being rewritten do. Fix its values first, with data.persist() or to_parquet."
            )


def _plain(levels: pd.Index) -> pd.Index:
    return pd.Index(np.asarray(levels)) if levels.dtype == "category" else levels
