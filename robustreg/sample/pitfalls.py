"""Checks for models that can be fitted but are probably not what the user meant."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import cell_codes
from robustreg.coefficient_names import indicated_variable
from robustreg.data.dataset import Dataset
from robustreg.data.periods import TimedRows
from robustreg.data.variables import Column, Labels, Numbers, floats, kind_of, labels, used_levels
from robustreg.errors import DataError, WarningNote, count, listing
from robustreg.formula.design_info import BoundFormula
from robustreg.formula.expressions.expression import Expression
from robustreg.formula.expressions.lags import differs_from_time_lag
from robustreg.formula.expressions.transforms import Indicators
from robustreg.formula.expressions.values import ArrayOrFrame, Operation
from robustreg.formula.quoting import Term, display, term_name
from robustreg.roles import Role, RoleKey
from robustreg.sample.absorbed import key_of
from robustreg.sample.counts import Variables


def row_shift_notes(
    bound: BoundFormula, table: Dataset, variables: Variables, keep: Array | None, time: Role | None, step: int | None
) -> list[str]:
    """Notes on shifts by rows, such as `x.shift()`, that are not lags in time.

    A shift is a lag only if the rows belong to one unit, are sorted and have no gaps. If the model does not name its
    unit, every candidate for the unit is tried. Without a time variable, only the units can be checked.
    """
    notes: list[str] = []
    for expression in (*bound.expressions.values(), *bound.effects.values()):
        if not expression.shifts:
            continue
        shifts = expression.lags_by_rows(table)
        units = _possible_units(expression, table, variables)
        sample = np.ones(len(table), dtype=bool) if keep is None else keep
        if time is not None:
            single_series = [] if Role.UNIT in variables.others else [None]
            times, name = variables.others[time], variables.names[time]
            panels = (TimedRows(unit, times, name, step) for unit in (*units.values(), *single_series))
            if not any(_shifts_are_lags(shifts, panel, sample) for panel in panels):
                note = (
                    f"{expression.name} follows the order of the rows, which differs from the order of {name}: the "
                    "shift crosses a gap, a repeated period or another unit, or the rows are not sorted. For a lag in "
                    "time, give the model unit= and time=, and write L(x). Use F(x) for a lead and D(x) for a "
                    "difference."
                )
                notes.append(WarningNote(note))
            continue
        sorted_by = [
            name for name, unit in units.items() if 0 < np.count_nonzero(np.diff(unit.codes)) <= len(table) / 2
        ]
        if sorted_by and not any(_shifts_are_lags(shifts, _in_order_of_rows(unit), sample) for unit in units.values()):
            notes.append(
                f"{expression.name}: lags run from the end of one {sorted_by[0]} into the next. "
                f'If the data are a panel, give the model unit="{sorted_by[0]}" and time=, and write L(x) or D(x).'
            )
    return notes


def _possible_units(expression: Expression, table: Dataset, variables: Variables) -> dict[str, Labels]:
    """The model's unit; or else its fixed effects and clusters, the index, and the columns the code may group by."""
    candidates = {
        variables.names[key]: variable
        for key, variable in variables.others.items()
        if isinstance(variable, Labels)
        and (key is Role.UNIT or (Role.UNIT not in variables.others and isinstance(key, RoleKey)))
    }
    if Role.UNIT in variables.others:
        return candidates
    if isinstance(index := table.index, pd.MultiIndex):
        candidates.setdefault(str(index.names[0] or "unit"), labels(index.codes[0], "unit"))
    used = {name: labels(table[name], name) for name in expression.columns if _may_be_labels(table[name])}
    if len(used) > 1:
        used[":".join(used)] = labels(cell_codes([variable.codes + 1 for variable in used.values()]), "unit")
    return candidates | {name: variable for name, variable in used.items() if name not in candidates}


def _may_be_labels(column: Column) -> bool:
    """Whether a column could identify units: anything except numbers with a fractional part."""
    return kind_of(column) != "number" or not np.any(np.nan_to_num(floats(column[:1000]), posinf=0, neginf=0) % 1)


def _in_order_of_rows(unit: Labels) -> TimedRows:
    """A panel whose time is the position of each row within its unit."""
    return TimedRows(unit, Numbers(pd.Series(unit.codes).groupby(unit.codes).cumcount().to_numpy()), "row")


def _shifts_are_lags(shifts: list[tuple[Operation, ArrayOrFrame]], panel: TimedRows, sample: Array) -> bool:
    """Whether every shift equals a lag in time in this panel, for the rows of the sample."""
    try:
        return not any(differs_from_time_lag(operation, result, panel, sample) for operation, result in shifts)
    except DataError:  # a period is repeated, so this candidate is not the unit
        return False


def never_treated_notes(bound: BoundFormula, variables: Variables) -> list[str]:
    """Warn if an `i()` term drops whole units: event time is missing for the never treated, who are the controls."""
    notes: list[str] = []
    for code, events in variables.factors.items():
        if not (isinstance(events, Labels) and isinstance(events.contrast, Indicators)) or events.missing is None:
            continue
        keys = [Role.UNIT] if Role.UNIT in variables.others else [key_of((effect,)) for effect in bound.effects]
        without_events = replace(
            variables, factors={other: variable for other, variable in variables.factors.items() if other != code}
        )
        usable = np.ones(len(events.codes), dtype=bool) if (keep := without_events.keep()) is None else keep
        lost = {
            variables.names[key]: int(np.sum(used_levels(unit, usable) & ~used_levels(unit, usable & ~events.missing)))
            for key in keys
            if isinstance(unit := variables.others[key], Labels)
        }
        if any(lost.values()):
            unit_name, name = max(lost, key=lost.__getitem__), display(code)
            note = (
                f"{name} drops {count(lost[unit_name], 'whole unit')} of {unit_name}, whose event time is missing. If "
                "they were never treated, the control group is lost. To keep them, set their event time to the "
                f"reference level: {indicated_variable(name)}.fillna(-1) for ref=-1."
            )
            notes.append(WarningNote(note))
    return notes


def derived_endogenous_notes(bound: BoundFormula) -> list[str]:
    """Warn about exogenous terms computed from an endogenous variable, such as its square or an interaction."""

    def sources(term: Term) -> set[str]:
        expressions = (bound.expressions[code] for code in term)
        return {
            name
            for expression in expressions
            if not (expression.lags or expression.shifts)
            for name in expression.columns
        }

    endogenous = {name for term in bound.formula.endogenous if len(sources(term)) == 1 for name in sources(term)}
    suspect_terms = [term_name(term) for term in bound.formula.regressors if endogenous and sources(term) & endogenous]
    note = (
        f"{listing(suspect_terms)}: treated as exogenous, but computed from an endogenous variable. "
        "Move such terms into the IV bracket."
    )
    return [WarningNote(note)] if suspect_terms else []


def check_time_step(panel: TimedRows) -> None:
    """Raise an error if the sample is empty because consecutive times differ by more than one period."""
    steps = panel.timeline.steps[np.isfinite(panel.timeline.steps)].astype(np.int64)
    if len(steps) and steps.min() > 1 and panel.calendar.scale != "numbers":
        raise DataError(
            f"The lags are missing in every row, because {panel.name} is counted in "
            f"{panel.calendar.period or 'periods of its frequency'} and its values are at least {steps.min()} apart. "
            'Convert it to the periods that it stands for, for example with .dt.to_period("Y") or .dt.asfreq("Y").'
        )
    if len(steps) and (step := int(np.gcd.reduce(steps))) > 1:
        raise DataError(
            f"The lags are missing in every row, because {panel.name} increases in steps of "
            f"{step * panel.calendar.step}. To treat each step as one period, "
            f"give the model step={step * panel.calendar.step}."
        )
