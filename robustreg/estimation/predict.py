"""Predictions x′b of a fitted equation for new rows, and whether each is estimable."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustreg.algebra.effects.kinds import FittedEffects
from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.rows import Block, LocalRows, VectorKernel
from robustreg.data.dataset import Dataset
from robustreg.data.role_values import Roles
from robustreg.data.variables import Variable, any_mask
from robustreg.formula.columns import Columns
from robustreg.formula.design_info import DesignInfo
from robustreg.formula.expressions.expression import Expression
from robustreg.roles import Role, VariableKey
from robustreg.sample import absorbed
from robustreg.sample.counts import Variables

_NULL_TOLERANCE = 1e-10
"""The rounding error allowed in a null combination on a new row, relative to the size of its terms."""
_UNDETERMINED_TOLERANCE = 1e-5
"""The solver's error in a null combination of the fixed effects, whose values are of size one."""


@dataclass(frozen=True)
class NewRows:
    """New data, read for prediction."""

    rows: LocalRows
    """The rows that have no missing value, and whose levels all have an estimated fixed effect."""
    variables: Variables
    unplaced: int
    """The number of complete rows that have a level without an estimated fixed effect."""


@dataclass(frozen=True)
class Predictor:
    """A kernel that computes predictions. It holds no rows of the sample, so it can be sent to Dask's workers."""

    info: DesignInfo
    columns: Columns
    coefficients: Array
    null: Array
    """Combinations of the regressors that are zero in the sample, once the fixed effects are absorbed."""
    rounding: Array
    """For each null combination, the rounding error that it may have on a row of the sample."""
    terms: Sequence[absorbed.AbsorbedTerm] = ()
    effects: FittedEffects | None = None
    """The fixed effects' part in the prediction, and then in each null combination."""
    undetermined: FittedEffects | None = None
    """Combinations of the fixed effects that are zero only on rows whose levels the sample connects."""

    @property
    def codes(self) -> list[str]:
        """The factors that a prediction reads, other than the fixed effects' grouping variables."""
        own = [key for key in self.columns.keys if key in self.info.factors]
        return list(dict.fromkeys([*own, *(code for term in self.terms for code in term.slopes)]))

    @property
    def expressions(self) -> list[Expression]:
        return [*(self.info.bound.expressions[code] for code in self.codes), *self.info.bound.effects.values()]

    def groupings(self, table: Dataset) -> tuple[dict[VariableKey, Variable], dict[VariableKey, str]]:
        return absorbed.read_effects(self.info.bound, table), absorbed.effect_names(self.info.bound)

    def level_codes(self, variables: Variables) -> dict[Hashable, Array]:
        return {term.key: term.codes_in(variables) for term in self.terms}

    def read(self, table: Dataset) -> NewRows:
        variables = Variables(table.index, self.info.evaluate(table, self.codes), *self.groupings(table))
        keep, codes, unplaced = variables.keep(), self.level_codes(variables), 0
        variables.check(keep, frequency=False)
        if (unknown := any_mask(*(code < 0 for code in codes.values()))) is not None:
            unplaced = int(np.sum(unknown if keep is None else unknown & keep))
            keep = ~unknown if keep is None else keep & ~unknown
        rows = replace(variables, others={}).rows(self.info, keep)
        return NewRows(
            rows.with_values(codes).for_width(len(self.columns.dense_at) + 1),
            variables,
            unplaced,
        )

    def estimable(self, design: Matrix, effects: Array | float = 0.0) -> Array:
        """Which rows x of a design are estimable, that is, are linear combinations of the sample's rows.

        `effects` is the fixed effects' part in the null combinations.
        """
        sizes = Matrix(np.abs(design.dense), design.at, design.width, [(i, np.abs(v)) for i, v in design.scattered])
        allowed = self.rounding[:, None] + _NULL_TOLERANCE * sizes.times(np.abs(self.null))
        return np.logical_and.reduce(np.abs(design.times(self.null) - effects) <= allowed)

    def __call__(self, block: Block) -> Array:
        """The predictions, with NaN where they are not estimable."""
        design = self.columns(block)
        effects = np.zeros((1, 1)) if self.effects is None else self.effects(block)
        values = design.times(self.coefficients) + effects[0]
        if self.null.size:
            values[~self.estimable(design, 0.0 if self.effects is None else effects[1:])] = np.nan
        for effect in () if self.effects is None else self.effects.effects:
            values[np.logical_not(effect.is_estimable(block))] = np.nan
        if self.undetermined is not None:
            values[np.abs(self.undetermined(block)).max(axis=0) > _UNDETERMINED_TOLERANCE] = np.nan
        return values

    def predict(self, table: Dataset) -> Array:
        return spread(self.read(table).rows, self, len(table))

    def values_of(self, kernel: VectorKernel, table: Dataset, codes: Sequence[str], roles: Roles) -> Array | None:
        """Evaluate a kernel of some factors and of the weights on new rows; None if the rows lack a column."""
        given = {key: one for key, one in roles.given.items() if key in (Role.WEIGHTS, Role.VARIANCES)}
        needed = [name for code in codes for name in self.info.bound.expressions[code].columns]
        if not all(name is not None and name in table for name in (*needed, *(one.column for one in given.values()))):
            return None
        others: dict[VariableKey, Variable] = {key: one.read(table) for key, one in given.items()}
        variables = Variables(table.index, self.info.evaluate(table, codes), others, roles.names)
        variables.check(keep := variables.keep(), frequency=False)
        return spread(variables.rows(self.info, keep), kernel, len(table))


def spread(rows: LocalRows, kernel: VectorKernel, size: int) -> Array:
    """A kernel's values on the kept rows of a table, and NaN on the others."""
    values = np.full(size, np.nan)
    values[rows.positions()] = rows.gather(kernel)
    return values
