"""Designs that can be fitted, but are probably not what was meant."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import cell_codes
from robustreg.data.dataset import Dataset
from robustreg.data.periods import TimedRows
from robustreg.data.variables import Column, Labels, Numbers, floats, kind_of, labels, used_levels
from robustreg.errors import DataError, WarningNote, count, listing
from robustreg.formula.coding import indicated_variable
from robustreg.formula.design_info import BoundFormula
from robustreg.formula.expressions.expression import Expression
from robustreg.formula.expressions.lags import differs_from_time_lag
from robustreg.formula.expressions.transforms import Indicators
from robustreg.formula.expressions.values import ArrayOrFrame, Operation
from robustreg.formula.quoting import Term, display, term_name
from robustreg.roles import Role, RoleKey
from robustreg.sample.absorbed import key_of
from robustreg.sample.counts import Variables


def lags_by_rows(
    bound: BoundFormula, table: Dataset, variables: Variables, keep: Array | None, time: Role | None, step: int | None
) -> list[str]:
    """`x.shift()` is a lag only if the rows are one unit's, in order and without gaps.

    Unless the model names its unit, whatever may be one is tried. Without a time, only the units can be checked.
    """
    notes: list[str] = []
    for expression in (one for one in (*bound.expressions.values(), *bound.effects.values()) if one.shifts):
        shifts = expression.lags_by_rows(table)
        units = _possible_units(expression, table, variables)
        sample = np.ones(len(table), dtype=bool) if keep is None else keep
        if time is not None:
            single = [] if Role.UNIT in variables.others else [None]
            times, name = variables.others[time], variables.names[time]
            panels = (TimedRows(unit, times, name, step) for unit in (*units.values(), *single))
            if not any(_follows(shifts, panel, sample) for panel in panels):
                note = (
                    f"{expression.name} goes by the order of the rows, which is not that of {name}: it crosses a gap, "
                    "a repeated period or another unit, or the rows are not sorted. For a lag in time give the model "
                    "unit= and time=, and write L(x), with F(x) for a lead and D(x) for a difference."
                )
                notes.append(WarningNote(note))
            continue
        runs = [name for name, unit in units.items() if 0 < np.count_nonzero(np.diff(unit.codes)) <= len(table) / 2]
        if runs and not any(_follows(shifts, _in_order_of_rows(unit), sample) for unit in units.values()):
            notes.append(
                f"{expression.name}: lags run from the end of one {runs[0]} into the next. If the data are a panel, "
                f'give the model unit="{runs[0]}" and time=, and write L(x) or D(x).'
            )
    return notes


def _possible_units(expression: Expression, table: Dataset, variables: Variables) -> dict[str, Labels]:
    """The model's unit; or else its effects and clusters, the index, and the columns that the code may group by."""
    found = {
        variables.names[key]: one
        for key, one in variables.others.items()
        if isinstance(one, Labels)
        and (key is Role.UNIT or (Role.UNIT not in variables.others and isinstance(key, RoleKey)))
    }
    if Role.UNIT in variables.others:
        return found
    if isinstance(index := table.index, pd.MultiIndex):
        found.setdefault(str(index.names[0] or "unit"), labels(index.codes[0], "unit"))
    used = {name: labels(table[name], name) for name in expression.columns if _may_be_labels(table[name])}
    if len(used) > 1:
        used[":".join(used)] = labels(cell_codes([one.codes + 1 for one in used.values()]), "unit")
    return found | {name: one for name, one in used.items() if name not in found}


def _may_be_labels(column: Column) -> bool:
    """Anything but numbers with fractions."""
    return kind_of(column) != "number" or not np.any(np.nan_to_num(floats(column[:1000]), posinf=0, neginf=0) % 1)


def _in_order_of_rows(unit: Labels) -> TimedRows:
    return TimedRows(unit, Numbers(pd.Series(unit.codes).groupby(unit.codes).cumcount().to_numpy()), "row")


def _follows(shifts: list[tuple[Operation, ArrayOrFrame]], panel: TimedRows, sample: Array) -> bool:
    try:
        return not any(differs_from_time_lag(operation, result, panel, sample) for operation, result in shifts)
    except DataError:  # a period is repeated, so these are not the units
        return False


def never_treated(bound: BoundFormula, variables: Variables) -> list[str]:
    """An event time is missing for the units that are never treated, and they are the controls."""
    notes: list[str] = []
    for code, events in variables.factors.items():
        if not (isinstance(events, Labels) and isinstance(events.contrast, Indicators)) or events.missing is None:
            continue
        keys = [Role.UNIT] if Role.UNIT in variables.others else [key_of((effect,)) for effect in bound.effects]
        rest = replace(variables, factors={other: one for other, one in variables.factors.items() if other != code})
        usable = np.ones(len(events.codes), dtype=bool) if (keep := rest.keep()) is None else keep
        lost = {
            variables.names[key]: int(np.sum(used_levels(unit, usable) & ~used_levels(unit, usable & ~events.missing)))
            for key in keys
            if isinstance(unit := variables.others[key], Labels)
        }
        if any(lost.values()):
            unit_name, name = max(lost, key=lost.__getitem__), display(code)
            note = (
                f"{name} drops {count(lost[unit_name], 'whole unit')} of {unit_name}, whose event time is missing. If "
                "they were never treated, the controls are gone. To keep them, give them the reference as their "
                f"event time: {indicated_variable(name)}.fillna(-1) for ref=-1."
            )
            notes.append(WarningNote(note))
    return notes


def endogenous_in_disguise(bound: BoundFormula) -> list[str]:
    """An exogenous term made from an endogenous variable, such as its square or an interaction."""

    def sources(term: Term) -> set[str]:
        expressions = (bound.expressions[code] for code in term)
        return {name for one in expressions if not (one.lags or one.shifts) for name in one.columns}

    endogenous = {name for term in bound.formula.endogenous if len(sources(term)) == 1 for name in sources(term)}
    made = [term_name(term) for term in bound.formula.regressors if endogenous and sources(term) & endogenous]
    note = f"{listing(made)}: treated as exogenous, but made from an endogenous variable. Move it into the bracket."
    return [WarningNote(note)] if made else []


def lags_without_a_step(panel: TimedRows) -> None:
    """Raise if the sample is empty because the times go up by more than one."""
    steps = panel.timeline.steps[np.isfinite(panel.timeline.steps)].astype(np.int64)
    if len(steps) and steps.min() > 1 and panel.calendar.scale != "numbers":
        raise DataError(
            f"The lags are missing in every row, because {panel.name} is counted in "
            f"{panel.calendar.period or 'periods of its frequency'} and its values are at least {steps.min()} apart. "
            'Convert it to the periods that it stands for, with .dt.to_period("Y"), .dt.asfreq("Y") or the like.'
        )
    if len(steps) and (step := int(np.gcd.reduce(steps))) > 1:
        raise DataError(
            f"The lags are missing in every row, because {panel.name} goes up by {step * panel.calendar.step} at a "
            f"time. To make that one period, give the model step={step * panel.calendar.step}."
        )
