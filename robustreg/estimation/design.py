"""The whitened columns of a sample and their QR factorization, from which every estimator is computed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from robustreg.algebra.effects.joint import FixedEffects
from robustreg.algebra.effects.kinds import FixedEffect, intercepts_of
from robustreg.algebra.effects.slopes import LevelSlopes
from robustreg.algebra.matrix import NARROW, Array, Matrix
from robustreg.algebra.qr import Factorization, factorize_from
from robustreg.algebra.rows import Block, Computed, MatrixKernel, Rows, SideBySide, Stored, VectorKernel
from robustreg.algebra.solution import Solution, refine, regress
from robustreg.algebra.whiteners import Whitening
from robustreg.covariance.regression_scores import RegressionScores
from robustreg.data.variables import FLOAT64
from robustreg.errors import EstimationError, WarningNote, count
from robustreg.estimation.cross_products import SharedWork, whitened_cross_products
from robustreg.formula.coding import Numeric
from robustreg.formula.columns import Columns, ones
from robustreg.formula.design_info import DesignInfo
from robustreg.roles import Role
from robustreg.sample.absorbed import AbsorbedTerm
from robustreg.sample.model_data import Sample

_EFFECTS_WIDTH = 4
"""Passes that read only the fixed effects use the block size for this many columns."""


def whitening_of(sample: Sample, weights: VectorKernel | None = None, total: float | None = None) -> Whitening:
    """The whitening for some weights, whose sum is `total`. The default is the sample's own weights."""
    if weights is None and (work := SharedWork.of(sample)) is not None:
        return work.whitening()
    if weights is None and Role.WEIGHTS in sample.roles.given:
        weights = Stored(Role.WEIGHTS)
    effects = None
    if sample.effects:
        rows = sample.rows.for_width(_EFFECTS_WIDTH)
        effects = FixedEffects(rows, [_effect_of(one, sample.info, rows, weights) for one in sample.effects], weights)
    scale = sample.nobs / (sample.weight if total is None else total)
    return Whitening(weights, sample.data.rules.weight_type, scale, effects)


def _effect_of(term: AbsorbedTerm, info: DesignInfo, rows: Rows, weights: VectorKernel | None) -> FixedEffect:
    levels = intercepts_of(rows, weights, term.key, term.sizes)
    if not term.slopes:
        return levels
    precisions = {code: cast(Numeric, info.factors[code]).precision for code in term.slopes}
    return LevelSlopes.of(rows, weights, levels, term.has_constant, precisions)


def ones_beside(regressors: Columns, whitening: Whitening) -> Columns:
    """A column of ones, unless the model has an intercept or fixed effects that hold one.

    The ones show whether the regressors span a constant, and they centre the total sum of squares.
    """
    return Columns() if regressors.ones_first or (whitening.effects and whitening.effects.has_constant) else ones()


@dataclass(frozen=True)
class FactorizedDesign:
    """The factorized matrix A = [columns, outcome], followed by ones if nothing else holds a constant."""

    sample: Sample
    whitening: Whitening
    rows: Rows
    """The sample's rows, in blocks that suit `width` columns."""
    width: int
    raw: MatrixKernel
    """The matrix A before whitening."""
    factors: Factorization
    at: Array
    """The position in A of each regressor and instrument. The empty cells of interactions may share one."""
    outcome: int
    """The position in A of the outcome."""
    ones: int | None
    """The position in A of the column of ones; None if the fixed effects hold the constant."""

    @classmethod
    def of(
        cls,
        sample: Sample,
        whitening: Whitening,
        parts: Sequence[Columns],
        outcome: Columns | VectorKernel,
    ) -> FactorizedDesign:
        """Whiten and factorize the columns of a model.

        `parts` holds the regressors; or for IV the exogenous regressors, the instruments and the endogenous regressors.
        """
        columns, effects = sum(parts[1:], parts[0]), whitening.effects
        extra_ones = ones_beside(columns, whitening)
        own_ones = 0 if columns.ones_first else None
        # More ones would be collinear with a constant that comes later. In a wide design, that is slow to find out.
        if extra_ones and not effects and len(parts) == 1 and len(columns.dense_at) > NARROW:
            own_ones = columns.later_ones(sample.rows)
            extra_ones = extra_ones if own_ones is None else Columns()
        raw: MatrixKernel
        if isinstance(outcome, Columns):
            raw = all_columns = columns + outcome + extra_ones
            precision = all_columns.precision
        else:
            raw = SideBySide((columns, Computed(outcome), extra_ones))
            precision = np.append(columns.precision, [FLOAT64] * (1 + len(extra_ones)))
        k = len(columns)
        at = distinct = np.arange(k)
        if sample.merges_empty_cells and (empty := parts[0].empty_cells(sample.rows)) is not None:
            raw, precision, distinct = _Merged.of(raw, precision, np.flatnonzero(empty), k)
            k, at = len(distinct), raw.at[:k]
        if effects and any(columns.bases):
            # Of collinear columns the last is omitted, and that should be the base level that the user chose.
            part = np.repeat(np.arange(len(parts)), list(map(len, parts)))
            order = np.lexsort([np.array(columns.bases)[distinct], part[distinct]])
            at, order = np.argsort(order)[at], np.append(order, np.arange(k, len(precision)))
            raw, precision = _Reordered(raw, order), precision[order]
        width = len(precision) if effects or whitening.whitener else len(columns.dense_at) + 2
        rows = sample.rows.for_width(width)
        # The pass that computes X′X, X′y and y′y, unless another regression has made it.
        work = SharedWork.of(sample)
        first_pass = work.select(raw, whitening) if work is not None and isinstance(raw, Columns) else None
        products, error = first_pass or whitened_cross_products(rows, whitening, raw, precision, columns.ones_first)
        factors = factorize_from(rows, products, precision, outcome=k, error=error)
        ones_at = k + 1 if extra_ones else int(at[own_ones]) if own_ones else own_ones
        return cls(sample, whitening, rows, width, raw, factors, at, k, ones_at)

    def on(self, sample: Sample) -> FactorizedDesign:
        """This factorization, moved to a sample that has the same rows and the variables of another covariance."""
        whitening = self.whitening
        if whitening.effects is not None:
            whitening = replace(whitening, effects=whitening.effects.on(sample.rows.for_width(_EFFECTS_WIDTH)))
        sample = replace(sample, size=self.sample.size)  # a variance regression does not count its zero residuals
        return replace(self, sample=sample, whitening=whitening, rows=sample.rows.for_width(self.width))

    def unit(self, column: int) -> Array:
        """The unit vector that selects one column of A."""
        unit = np.zeros(len(self.factors.norms))
        unit[column] = 1.0
        return unit

    def scores(self, solution: Solution, is_slope: Array | None = None) -> RegressionScores:
        return RegressionScores(self.sample.layout, self.rows, self.whitening, self.factors.working, solution, is_slope)

    def solve(self, regressors: int, outcome: int) -> Solution:
        """Least squares of the column `outcome` of A on the first `regressors` columns."""
        if regressors or not self.whitening.effects:
            self.check_counts(len(self.factors.independent(0, regressors)))
        solution = regress(self.factors, regressors, self.unit(outcome))
        if regressors and len(self.factors.working.replaced) and (solution.is_perfect_fit or 0 < solution.ssr < np.inf):
            solution = refine(self.rows, self.factors, solution, self.unit(outcome))
        return solution

    def inexact_slope_notes(self) -> list[str]:
        """A warning for each absorbed slope that rounding error makes inexact, or omitted, in some levels."""
        notes: list[str] = []
        effects = self.whitening.effects
        for term, effect in zip(self.sample.effects, effects.terms if effects else (), strict=False):
            slopes = effect.slopes if isinstance(effect, LevelSlopes) else ()
            for name, slope in zip(term.names[term.has_constant :], slopes, strict=True):
                if levels := int(slope.is_inexact.sum()):
                    text = (
                        f"The slope {name} is omitted or inexact in {count(levels, 'level')}, because rounding error "
                        "hides its independent variation. Center and rescale the variable before you take any powers, "
                        "as in year - 2010, and store it as float64. If the slope is redundant, remove it."
                    )
                    notes.append(WarningNote(text))
        return notes

    def check_counts(self, k: int, what: str = "coefficient") -> None:
        """Raise an error if there are no regressors, or if k of them leave no residual degrees of freedom."""
        levels, nobs = self.whitening.absorbed, self.sample.nobs
        if not k:
            cause = (
                "none is left once the fixed effects are absorbed"
                if levels
                else "the formula has none, or all are zero"
            )
            raise EstimationError(f"There are no regressors: {cause}. Add one that varies.")
        if nobs <= k + levels:
            absorbed = f" and {levels:,} absorbed levels" if levels else ""
            raise EstimationError(
                f"There are no residual degrees of freedom: the sample has {count(nobs, 'observation')}, too few for "
                f"{count(max(k, self.outcome), what)}{absorbed}. Use fewer terms or more observations."
            )


@dataclass(frozen=True)
class _Merged:
    """A matrix in which one column of zeros stands for all the empty cells of its interactions."""

    columns: MatrixKernel
    at: Array
    """The new position of each column."""

    @classmethod
    def of(cls, columns: MatrixKernel, precision: Array, empty: Array, k: int) -> tuple[_Merged, Array, Array]:
        """The merged matrix, its columns' precision, and the old positions of those that are among the first k."""
        remaining = np.delete(np.arange(len(precision)), empty[1:])
        at = np.searchsorted(remaining, np.arange(len(precision)))
        at[empty] = at[empty[0]]
        return cls(columns, at), precision[remaining], remaining[remaining < k]

    def __call__(self, block: Block) -> Matrix:
        matrix = self.columns(block)
        scattered = [(self.at[index], value) for index, value in matrix.scattered]
        return Matrix(matrix.dense, self.at[matrix.at], int(self.at[-1]) + 1, scattered)


@dataclass(frozen=True)
class _Reordered:
    """A matrix with its columns in another order."""

    columns: MatrixKernel
    order: Array

    def __call__(self, block: Block) -> Matrix:
        return Matrix.of(self.columns(block).toarray()[self.order])
