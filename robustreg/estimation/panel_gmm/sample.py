"""From a model's data to its `Design`: the regressors, the time effects and the instruments, on their grid."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import LocalRows
from robustreg.coefficient_names import Component, indicator_name
from robustreg.errors import EstimationError, WarningNote, count
from robustreg.estimation.panel_gmm.design import Design
from robustreg.estimation.panel_gmm.instruments import InstrumentLayout
from robustreg.estimation.panel_gmm.rows import EquationRows, Grid
from robustreg.estimation.panel_gmm.specification import DynamicSpecification
from robustreg.estimation.panel_gmm.terms import Equation, Lags
from robustreg.estimation.panel_gmm.transform import Differences
from robustreg.formula.coding import Category, code_terms
from robustreg.formula.columns import Columns, FactorColumns, Subterm
from robustreg.formula.quoting import Term, term_name
from robustreg.sample.model_data import Sample

_LARGEST = 1e60
_PERIOD = ("period on the grid",)
"""The key of each row's period among the sample's values."""


class Regressors(NamedTuple):
    """The columns of X, before any is omitted."""

    columns: Columns
    equations: list[Equation | None]
    """For each column, the equations in which it instruments itself."""
    empty_terms: list[str]


class PanelSample(NamedTuple):
    """What the data give a model."""

    design: Design
    regressors: Regressors
    outcome: Columns
    notes: list[str]


def sample_of(model: DynamicSpecification) -> PanelSample:
    """Find the rows in use, and lay the variables and the instruments on their grid."""
    instruments, present, in_subset = model.instruments, model.data.complete_rows(), model.data.chosen_rows()
    rows = model.rows()
    drawn_on = rows.grid.rows(rows.drawn_on)

    # Levels and centres come from the rows that are drawn on. The subset's incomplete rows are there to be counted.
    sample = model.data.with_chosen_rows(drawn_on | (in_subset & ~present)).sample({})
    regressors, outcome = _regressors(model, sample, rows), sample.info.outcome()
    design = _design(model, sample, rows, outcome, regressors, present)
    missing = model.data.rules.missing
    notes = instruments.excluded_values.report(list(instruments.excluded), present & in_subset, missing)
    if unused := design.units.n - design.n_units:
        notes.append(f"{count(unused, 'unit')} dropped: too few complete periods for {model.transform.name}.")
    notes += _outside_subset_notes(model, int(np.count_nonzero(drawn_on & ~in_subset)))
    return PanelSample(design, regressors, outcome, [*sample.notes, *notes])


def _outside_subset_notes(model: DynamicSpecification, n_outside: int) -> list[str]:
    """A note if the transformed equation uses rows outside the subset. Forward deviations use all the later ones."""
    text = (
        f"The {model.transform.name} also use {count(n_outside, 'row')} outside the subset, so the model must hold in "
        "those rows too. To leave them out, drop them from the data."
    )
    return [text if isinstance(model.transform, Differences) else WarningNote(text)] if n_outside else []


def _constant(model: DynamicSpecification) -> tuple[Term, ...]:
    """The intercept, if dummies are to leave out a reference level. The unit effects span a constant too."""
    return ((),) if model.has_intercept or not model.system else ()


def _regressors(model: DynamicSpecification, sample: Sample, rows: EquationRows) -> Regressors:
    terms = (*_constant(model), *(term for term in model.data.bound.formula.regressors if term))
    columns, empty_terms = sample.info.columns(terms)
    own: dict[str, Equation] = {term_name(term): equation for term, equation in model.instruments.regressors.items()}
    equations = [own.get(term) for term in code_terms(terms, sample.info.factors)[0].terms]
    if model.has_intercept:
        equations[0] = "level"
    elif _constant(model):
        columns, equations = Columns(columns.subterms[1:]), equations[1:]
    if model.time_effects:
        effects = _time_effects(model, rows)
        columns += effects
        equations += ["level" if model.system else "diff"] * len(effects)
    return Regressors(columns, equations, empty_terms)


def _time_effects(model: DynamicSpecification, rows: EquationRows) -> Columns:
    """An indicator for each period in use, but for the first if there is a constant."""
    periods = np.flatnonzero((rows.observations if model.system else rows.drawn_on).any(axis=1))
    base = rows.grid.label(periods[0]) if _constant(model) else ""
    periods, time = periods[len(_constant(model)) :], model.panel.name
    labels = [rows.grid.label(period) for period in periods.tolist()]
    column_of = np.full(len(rows.complete), -1)
    column_of[periods] = np.arange(len(periods))
    effects = Subterm(
        f"i({time})",
        tuple(indicator_name(time, label) for label in labels),
        (FactorColumns(_PERIOD, len(labels), column_of),),
        identities=tuple((Component(time, label, base),) for label in labels),
        bases=(False,) * len(labels),
    )
    return Columns((effects,) if labels else ())


def _design(
    model: DynamicSpecification, sample: Sample, rows: EquationRows, y: Columns, X: Regressors, present: Array
) -> Design:
    grid, instruments, columns = rows.grid, model.instruments, y + X.columns
    drawn_on, excluded = grid.rows(rows.drawn_on), list[Array]()
    equations, precision = [None, *X.equations], columns.precision.tolist()
    for term, equation in instruments.excluded.items():
        values, rounding = instruments.excluded_values.values(term, drawn_on, _constant(model))
        excluded += list(values)
        equations += [equation] * len(values)
        precision += [rounding] * len(values)

    levels = np.zeros((len(equations), *grid.positions.shape))
    has_residual = _fill(levels[: len(columns)], columns, sample, grid, present)
    for out, values in zip(levels[len(columns) :], excluded, strict=True):
        out[:] = np.nan_to_num(grid.lay(values))
    stacked = ["diff", "level"] if model.system else ["diff"]
    serves = np.repeat([[one in ("both", name) for name in stacked] for one in equations], levels.shape[1], axis=1)
    layout = _layout(model, rows, int(serves.any(axis=1).sum()))
    _check_magnitudes(chain((one[rows.drawn_on] for one in levels), layout.lag_values[0]))
    return Design(rows, levels, np.array(precision), has_residual, np.arange(1, len(columns)), serves, layout)


def _layout(model: DynamicSpecification, rows: EquationRows, n_standard: int) -> InstrumentLayout:
    grid, instruments = rows.grid, model.instruments
    on_grid, columns, lags = grid.rows(grid.positions >= 0), list[Array](), list[Lags]()
    precision: list[float] = []
    for term, limits in instruments.lags.items():
        values, rounding = instruments.gmm_values.values(term, on_grid)
        columns += list(values)
        lags += [limits] * len(values)
        precision += [rounding] * len(values)
    variables = grid.lay(np.reshape(columns, (-1, grid.n_rows)), np.nan)
    return InstrumentLayout.of(variables, precision, lags, n_standard, rows.in_use)


def _check_magnitudes(variables: Iterable[Array]) -> None:
    """Raise an error unless float64 can hold the variables' fourth powers, which the weight matrix needs."""
    for size in (np.abs(values).max() for values in variables):
        if size and not 1 / _LARGEST < size < _LARGEST:
            raise EstimationError(
                f"A variable has values of the order {size:.0e}, too extreme for float64. Rescale it."
            )


def _fill(out: Array, columns: Columns, sample: Sample, grid: Grid, present: Array) -> Array:
    """Write some columns into `out`, on the grid, and return the cells that have them.

    Outside the sample a row may have an infinite value, or a level that the sample lacks. Its cell stays empty.
    """
    values = dict(sample.rows.in_memory("PanelGMM").values)
    for code, factor in sample.info.factors.items():
        if isinstance(factor, Category):
            present = present & (values[code] >= 0)
    has_values = grid.lay(present)
    periods, units = np.nonzero(has_values)
    positions = grid.positions[has_values]
    values[_PERIOD] = np.zeros(grid.n_rows, dtype=int)
    values[_PERIOD][positions] = periods
    with np.errstate(invalid="ignore"):
        for block in LocalRows(values, len(positions), positions).for_width(len(columns)).blocks():
            out[:, periods[block.span], units[block.span]] = columns(block).toarray()
    has_values &= np.isfinite(out).all(axis=0)
    out[:, ~has_values] = 0.0
    return has_values
