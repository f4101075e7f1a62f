"""A sample's columns, whitened and factorized. Every estimator is small algebra on this."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustreg.algebra.effects.joint import FixedEffects
from robustreg.algebra.effects.kinds import effect_of
from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.qr import Factorization, factorize
from robustreg.algebra.rows import Block, Computed, MatrixKernel, Rows, SideBySide, Stored, VectorKernel
from robustreg.algebra.solution import Solution, refine, regress
from robustreg.algebra.whiteners import Whitening
from robustreg.covariance.scores import Scores
from robustreg.data.variables import FLOAT64
from robustreg.errors import EstimationError, count
from robustreg.formula.columns import Columns, ones
from robustreg.roles import Role
from robustreg.sample.model_data import Sample


def whitening_of(sample: Sample, weights: VectorKernel | None = None, total: float | None = None) -> Whitening:
    """For the given weights and their total; by default, the sample's own."""
    if weights is None and Role.WEIGHTS in sample.roles.given:
        weights = Stored(Role.WEIGHTS)
    effects = None
    if sample.effects:
        rows = sample.rows.for_width(4)
        each = [effect_of(rows, weights, one.key, one.sizes, one.has_constant, one.slopes) for one in sample.effects]
        effects = FixedEffects(rows, each, weights)
    scale = sample.nobs / (sample.weight if total is None else total)
    return Whitening(weights, sample.data.rules.weight_type, scale, effects)


@dataclass(frozen=True)
class FactorizedDesign:
    """The factorized matrix A = [columns, outcome], followed by ones if nothing else holds a constant."""

    sample: Sample
    whitening: Whitening
    rows: Rows
    raw: MatrixKernel
    """A before whitening."""
    factors: Factorization
    at: Array
    """Where each of the columns stands in A."""
    outcome: int
    ones: int | None
    """Where the column of ones is, unless the absorbed effects hold it."""

    @classmethod
    def of(
        cls, sample: Sample, whitening: Whitening, parts: Sequence[Columns], outcome: Columns | VectorKernel
    ) -> FactorizedDesign:
        """`parts` are the regressors; or the exogenous ones, the instruments and the endogenous ones."""
        columns, effects = sum(parts[1:], parts[0]), whitening.effects
        # Ones at the end tell whether the regressors span a constant, and centre the total sum of squares.
        after = Columns() if columns.ones_first or (effects and effects.has_constant) else ones()
        raw: MatrixKernel
        if isinstance(outcome, Columns):
            raw = everything = columns + outcome + after
            precision = everything.precision
        else:
            raw = SideBySide((columns, Computed(outcome), after))
            precision = np.append(columns.precision, [FLOAT64] * (1 + len(after)))
        k, at = len(columns), np.arange(len(columns))
        if effects and any(columns.bases):
            # Of collinear columns the last is omitted, and that should be the base level that the user chose.
            order = np.lexsort([np.array(columns.bases), np.repeat(np.arange(len(parts)), list(map(len, parts)))])
            at, order = np.argsort(order), np.append(order, np.arange(k, len(precision)))
            raw, precision = _Reordered(raw, order), precision[order]
        rows = sample.rows.for_width(len(precision) if effects or whitening.whitener else len(columns.dense_at) + 2)
        factors = whiten_and_factorize(rows, whitening, raw, precision, k, columns.ones_first)
        return cls(sample, whitening, rows, raw, factors, at, k, k + 1 if after else 0 if columns.ones_first else None)

    def unit(self, column: int) -> Array:
        return 1.0 * (np.arange(len(self.factors.norms)) == column)

    def scores(self, solution: Solution, slopes: Array | None = None) -> Scores:
        return Scores(self.sample.layout, self.whitening, self.rows, self.factors.working, solution, slopes)

    def solve(self, regressors: int, outcome: int) -> Solution:
        """Least squares of one column on the first few."""
        if regressors or not self.whitening.effects:
            self.check_counts(len(self.factors.independent(0, regressors)))
        solution = regress(self.factors, regressors, self.unit(outcome))
        if regressors and len(self.factors.working.replaced) and (solution.is_perfect_fit or 0 < solution.ssr < np.inf):
            solution = refine(self.rows, self.factors, solution, self.unit(outcome))
        return solution

    def check_counts(self, k: int, what: str = "coefficient") -> None:
        levels, nobs = self.whitening.absorbed, self.sample.nobs
        if not k:
            cause = "none is left once the effects are absorbed" if levels else "the formula has none, or all are zero"
            raise EstimationError(f"There are no regressors: {cause}. Add one that varies.")
        if nobs <= k + levels:
            absorbed = f" and {levels:,} absorbed levels" if levels else ""
            raise EstimationError(
                f"There are no residual degrees of freedom: the sample has {count(nobs, 'observation')}, too few for "
                f"{count(max(k, self.outcome), what)}{absorbed}. Use fewer terms or more rows."
            )


@dataclass(frozen=True)
class _Reordered:
    columns: MatrixKernel
    order: Array

    def __call__(self, block: Block) -> Matrix:
        return Matrix.of(self.columns(block).toarray()[self.order])


def whiten(rows: Rows, whitening: Whitening, raw: MatrixKernel, precision: Array) -> tuple[MatrixKernel, Array | float]:
    """Some columns, whitened but for their weights; and the error that this may add to each."""
    error: Array | float = 0.0
    if whitening.whitener is not None:
        # Whitening can cancel most of a column, but not the rounding that it came with.
        error = precision * raw(rows.head()).largest() * whitening.whitener.gain
        raw = whitening.whitener.whiten(rows.in_memory("GLS"), raw)
    if whitening.effects is not None:
        raw, lengths, error = whitening.effects.absorb(rows, raw)
        error = error + precision * lengths
    return raw, error


def whiten_and_factorize(
    rows: Rows, whitening: Whitening, raw: MatrixKernel, precision: Array, outcome: int, ones_first: bool
) -> Factorization:
    columns, error = whiten(rows, whitening, raw, precision)
    ones_first = ones_first and columns is raw
    return factorize(rows, columns, whitening.weights, precision, outcome=outcome, ones_first=ones_first, error=error)
