"""A model's formula with its data, and the estimation sample that they have under a given covariance."""

from __future__ import annotations

import copy
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Literal, Self

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array, Sparse
from robustreg.algebra.rows import Rows, VectorKernel, map_in_threads
from robustreg.covariance.scores import SampleLayout
from robustreg.data import text_checks
from robustreg.data.dataset import Dataset
from robustreg.data.periods import Calendar, TimedRows, timeline_of
from robustreg.data.role_values import Roles
from robustreg.data.sigma import require_semidefinite
from robustreg.data.subset import Subset
from robustreg.data.variables import Labels, Variable, used_levels
from robustreg.errors import DataError, RobustregError, choose, count
from robustreg.formula.design_info import BoundFormula, DesignInfo
from robustreg.formula.expressions.expression import Expression
from robustreg.formula.expressions.scope import callers_names
from robustreg.formula.expressions.transforms import TransformContext
from robustreg.formula.parsing import Formula
from robustreg.roles import Role, Values, VariableKey, WeightType
from robustreg.sample import absorbed, pitfalls
from robustreg.sample.counts import SampleCounts, Variables
from robustreg.sample.fingerprint import Fingerprint

_LONG = 100_000


@dataclass(frozen=True)
class SampleRules:
    """A model's options that bear on its sample."""

    missing: Literal["drop", "raise"] = "drop"
    weight_type: WeightType = "analytic"
    singletons: Literal["drop", "keep"] = "drop"
    step: int | None = None
    subset: Subset | None = None

    def __post_init__(self) -> None:
        for option, choices in (
            ("missing", ("drop", "raise")),
            ("weight_type", ("analytic", "frequency", "probability")),
            ("singletons", ("drop", "keep")),
        ):
            object.__setattr__(self, option, choose(option, getattr(self, option), choices))
        if self.step is not None and (
            isinstance(self.step, bool) or not isinstance(self.step, Integral) or self.step < 1
        ):
            raise RobustregError(f"step must be a positive whole number, not {self.step!r}.")

    @property
    def frequency(self) -> bool:
        return self.weight_type == "frequency"


@dataclass(frozen=True)
class Sample:
    """The rows that a fit uses, and what was learned from them."""

    data: ModelData
    info: DesignInfo
    roles: Roles
    """The model's and the covariance's."""
    rows: Rows
    size: int
    """The number of rows."""
    weight: float
    """The sum of their weights."""
    notes: list[str]
    effects: tuple[absorbed.AbsorbedTerm, ...] = ()
    calendar: Calendar | None = None
    """That of `roles.time`."""
    matrices: Mapping[Role, Array | Sparse] = field(default_factory=dict)
    index: pd.Index | None = None
    """The labels of the data's rows, if they are in memory."""

    @property
    def nobs(self) -> int:
        return round(self.weight) if self.data.rules.frequency else self.size

    @cached_property
    def layout(self) -> SampleLayout:
        roles = self.roles
        period = None if self.calendar is None else self.calendar.period
        unit = Role.UNIT if Role.UNIT in roles.given else None
        names = None if self.index is None else self.index.take
        return SampleLayout(
            self.rows, self.nobs, roles.clusters, unit, roles.time, period, self.matrices.get(Role.SIGMA), names
        )

    def labels(self, feature: str) -> pd.Index:
        """Those of the sample's rows."""
        rows = self.rows.in_memory(feature)
        assert self.index is not None
        return self.index.copy() if rows.kept is None else self.index[rows.kept]

    def series(self, kernel: VectorKernel, name: str | None = None) -> pd.Series:
        return self.data.series(self, kernel, name)


def bind(formula: Formula, table: Dataset) -> BoundFormula:
    outside = callers_names()
    return BoundFormula(
        formula,
        {code: Expression.bind(code, table, outside) for code in (formula.outcome, *formula.factors)},
        {code: Expression.bind(code, table, outside, labels=True) for code in formula.groupings},
    )


class ModelData:
    """A bound formula, its table, and the roles that belong to the model."""

    def __init__(
        self, bound: BoundFormula, table: Dataset, values: Mapping[Role, Values | None], rules: SampleRules
    ) -> None:
        self.bound, self.rules, self.roles = bound, rules, Roles.of(values, table)
        if rules.weight_type != "analytic" and Role.WEIGHTS not in self.roles.given:
            raise TypeError(f"weight_type={rules.weight_type!r} needs weights=.")
        if rules.step is not None and Role.TIME not in self.roles.given:
            raise TypeError("step= says how long a period of time= is, so it needs time=.")
        self.columns = [*bound.columns, *self.roles.columns, *(rules.subset.columns if rules.subset else ())]
        self.table = table.with_pickled_columns(self.columns)
        self.fingerprint = Fingerprint()
        self._read()

    def _read(self) -> None:
        """Evaluate everything now, while the caller's functions and variables are as they meant them."""
        table, bound, subset = self.table, self.bound, self.rules.subset
        self._known: dict[tuple[str, str], Variable] = {}
        self._others = self.roles.read(table, self._known)
        table.panel = self._panel = self._timed(self._others, None)
        inside = None if subset is None else subset.mask(table)
        self._outside = None if inside is None else ~inside
        if inside is not None and not inside.any():
            raise DataError("The estimation sample is empty: no row is in the subset.")
        self._states: dict[str, dict[int, object]] = {code: {} for code in bound.expressions}
        self._factors = self._evaluate(inside)
        self._others |= absorbed.read_effects(bound, table)
        for code, expression in bound.effects.items():
            if expression.columns == (expression.name,):
                self._known["labels", expression.name] = self._others[absorbed.key_of((code,))]
        self.fingerprint = Fingerprint.of(table, self.columns, self._factors)

    def _evaluate(self, inside: Array | None) -> dict[str, Variable]:
        """Long columns are scanned on two threads. The user's own code runs on the user's thread."""
        table, bound = self.table, self.bound

        def evaluate(codes: Sequence[str]) -> dict[str, Variable]:
            return {code: bound.evaluate(code, table, TransformContext(self._states[code], inside)) for code in codes}

        if len(table) < _LONG:
            return evaluate(list(bound.expressions))
        kinds = {
            code: table[one.columns[0]].dtype.kind for code, one in bound.expressions.items() if one.program is None
        }
        plain = sorted(kinds, key=lambda code: kinds[code] == "f")  # labels take longest, so they start first
        found = ChainMap(
            *map_in_threads(evaluate, plain), evaluate([one for one in bound.expressions if one not in plain])
        )
        return {code: found[code] for code in bound.expressions}

    def _timed(self, read: Mapping[VariableKey, Variable], calendar: Calendar | None) -> TimedRows | None:
        unit, time = read.get(Role.UNIT), read.get(Role.TIME)
        if time is None or (Role.UNIT in self.roles.given and unit is None):
            return None
        return TimedRows(
            unit if isinstance(unit, Labels) else None, time, self.roles.names[Role.TIME], self.rules.step, calendar
        )

    @property
    def has_lags(self) -> bool:
        return any(one.lags for one in (*self.bound.expressions.values(), *self.bound.effects.values()))

    @property
    def lags_outcome(self) -> bool:
        """Whether a regressor is a lag of a column that the outcome is made of."""
        outcome, *others = self.bound.expressions.values()
        return any(one.lags and set(one.columns) & set(outcome.columns) for one in others)

    def with_panel(self, table: Dataset) -> Dataset:
        """New rows with their unit and time, if the formula has lags."""
        if self.has_lags and self._panel is not None:
            given = {role: one for role, one in self.roles.given.items() if role in (Role.UNIT, Role.TIME)}
            if any(one.column is None for one in given.values()) and not table.index.equals(self.table.index):
                raise DataError("To predict lags for new rows, fit with unit= and time= given as names of columns.")
            table.panel = self._timed({key: one.read(table) for key, one in given.items()}, self._panel.calendar)
        return table

    def seen(self, key: VariableKey) -> pd.Index | None:
        """The labels that an effect's factor has anywhere in the data."""
        variable = self._others[key]
        return variable.levels if isinstance(variable, Labels) else None

    def labels_at(self, key: VariableKey, positions: Array) -> pd.Index:
        """A labelled role's values in some rows of the data."""
        variable = self._others.get(key)
        if not isinstance(variable, Labels):
            raise DataError(f"Give {self.roles.names[key]} a value for every row of the data, not only of the sample.")
        return variable.levels.take(variable.codes[positions])

    def with_pickled_columns(self, names: list[str]) -> Self:
        """The same data, whose pickle holds these columns too."""
        other = copy.copy(self)
        other.table = self.table.with_pickled_columns(names)
        return other

    def sample(self, needs: Mapping[Role, Values]) -> Sample:
        """The sample once the covariance's `needs` have joined the mask."""
        self.fingerprint.check(self.table)
        more = Roles.of(needs, self.table)
        roles, formula = self.roles | more, self.bound.formula
        variables, keep, alone = self._mask(roles, self._others | more.read(self.table, dict(self._known)))
        variables.check(keep, self.rules.frequency)
        variables, states = self._learn(variables, keep)
        counts = SampleCounts.of(variables, keep)
        if not counts.kept and self._panel is not None and self.has_lags and self._panel.has_rows:
            pitfalls.lags_without_a_step(self._panel)
        notes = counts.report(self.rules.missing) + singleton_notes(alone)
        time = roles.time if roles.time is not None and roles.given[roles.time].covers(self.table) else None
        step = None if time is None else self.step_of(roles, time)
        notes += pitfalls.lags_by_rows(self.bound, self.table, variables, keep, time, step)
        notes += pitfalls.never_treated(self.bound, variables)
        info = DesignInfo(self.bound, counts.sorted_factors(), states)
        notes += info.notes
        rows = variables.rows(info, keep)
        calendars = self._calendars(roles, variables, keep)
        ticks = {key: calendar.ticks(variables.others[key], keep) for key, calendar in calendars.items()}
        notes += [note for calendar in calendars.values() for note in calendar.notes]
        for key, variable in variables.others.items():
            if isinstance(variable, Labels) and key not in calendars and variable.levels.dtype.kind in "OU":
                # A mistyped label is a unit of its own, whose row leaves the sample as a singleton or without a lag.
                seen = None if key is Role.UNIT and self.has_lags else variables.keep() if alone else keep
                notes += text_checks.similar_label_notes(
                    variables.names[key], variable.levels[used_levels(variable, seen)].tolist()
                )
        effects, cells = absorbed.absorbed_terms(formula, variables, rows, keep) if self.bound.effects else ((), {})
        notes += absorbed.disguised_slopes(effects)
        matrices = {role: sigma.of_sample(self.table.index, keep) for role, sigma in roles.matrices.items()}
        if Role.SIGMA in matrices:
            require_semidefinite(matrices[Role.SIGMA])
        return Sample(
            self.with_pickled_columns(more.columns) if more.given else self,
            info,
            roles,
            rows.with_values(ticks).with_values(cells),
            counts.kept,
            counts.weight,
            list(dict.fromkeys(notes)),
            effects,
            None if roles.time is None else calendars[roles.time],
            matrices,
            self.table.index,
        )

    def step_of(self, roles: Roles, key: Role) -> int | None:
        """The model's step serves a covariance that names the same column again."""
        mine = self.roles.given.get(Role.TIME)
        return self.rules.step if mine is not None and (key is Role.TIME or mine.name == roles.names[key]) else None

    def _calendars(self, roles: Roles, variables: Variables, keep: Array | None) -> dict[VariableKey, Calendar]:
        """Periods are read off the rows that the fit reads: the sample, or with lags the whole frame."""
        found: dict[VariableKey, Calendar] = {}
        for key in (key for key in (Role.TIME, Role.SERIAL_TIME) if key in roles.given):
            if self._panel is not None and self.has_lags and roles.names[key] == self._panel.name:
                found[key] = self._panel.calendar
                continue
            found[key] = Calendar.of(variables.others[key], keep, roles.names[key], self.step_of(roles, key))
            if key is Role.TIME and isinstance(unit := variables.others.get(Role.UNIT), Labels):
                timeline_of(unit, variables.others[key], found[key], keep)  # raises if a pair is repeated
        return found

    def _mask(self, roles: Roles, others: dict[VariableKey, Variable]) -> tuple[Variables, Array | None, int]:
        names = absorbed.effect_names(self.bound) | roles.names
        variables = Variables(self.table.index, self._factors, others, names, self._outside)
        keep, alone = variables.keep(), 0
        if self.bound.effects and self.rules.singletons == "drop":
            keep, alone = absorbed.without_singletons(self.bound.formula, variables, keep, self._counts(variables))
        # What is as long as the sample can be placed only now, and may have missing values of its own.
        short = {key: one for key, one in roles.given.items() if key not in others}
        if short and (keep is None or keep.any()):
            return self._mask(roles, others | {key: one.read(self.table, keep) for key, one in short.items()})
        return variables, keep, alone

    def _counts(self, variables: Variables) -> Array | None:
        return variables.numbers(Role.WEIGHTS) if self.rules.frequency else None

    def _learn(self, variables: Variables, keep: Array | None) -> tuple[Variables, dict[str, dict[int, object]]]:
        """Let `center` and its kin learn again, from the final sample."""
        factors = dict(variables.factors)
        states = dict(self._states)
        counts = self._counts(variables)
        if (keep is None and counts is None) or (keep is not None and not keep.any()):
            return variables, states
        for code, expression in self.bound.expressions.items():
            if expression.is_stateful:
                states[code] = {}
                again = self.bound.evaluate(code, self.table, TransformContext(states[code], keep, counts))
                problem = f"Once it has learned from the sample, {expression.name} is not defined"
                variables.refuse(again.missing, keep, problem, "Compute it as a column first.")
                factors[code] = replace(again, missing=factors[code].missing, undefined=factors[code].undefined)
        return replace(variables, factors=factors), states

    def series(self, sample: Sample, kernel: VectorKernel, name: str | None) -> pd.Series:
        """A kernel's values on the sample's index."""
        return pd.Series(
            sample.rows.in_memory("A Series").gather(kernel), sample.labels("A Series"), name=name, copy=False
        )

    def mask(self, sample: Sample) -> pd.Series:
        """Which rows of the data are in the sample."""
        mask = np.zeros(len(self.table), dtype=bool)
        mask[sample.rows.in_memory("A Series").positions()] = True
        return pd.Series(mask, self.table.index.copy(), name="sample")


def singleton_notes(alone: int) -> list[str]:
    return [f"{count(alone, 'singleton row')} dropped: alone in a level of an absorbed effect."] if alone else []
