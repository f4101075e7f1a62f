"""What a model gives a covariance: its scores, block by block, and how its sample is laid out."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from robustreg.algebra.hat import Basis, check_size
from robustreg.algebra.matrix import Array, Matrix, Sparse
from robustreg.algebra.rows import Block, Combination, Computed, MatrixKernel, Rows, Scaled, SideBySide, VectorKernel
from robustreg.algebra.solution import Solution
from robustreg.algebra.timeline import Timeline
from robustreg.algebra.whiteners import Whitening
from robustreg.errors import DataError, EstimationError, count
from robustreg.roles import VariableKey


@dataclass(frozen=True)
class SampleLayout:
    """Who and when the rows of a sample are."""

    rows: Rows
    nobs: int
    clusters: Mapping[str, VariableKey] = field(default_factory=dict)
    """The key of each cluster variable, by its name."""
    unit: VariableKey | None = None
    time: VariableKey | None = None
    """The covariance's own, or else the model's."""
    period: str | None = None
    """What one period is, if that was inferred from dates."""
    sigma: Array | Sparse | None = None
    """A known error covariance that is not diagonal."""
    row_names: Callable[[Array], Iterable[object]] | None = None
    """From positions in the data to their index labels."""

    @cached_property
    def periods(self) -> Array:
        """The times that occur, in order."""
        time = self.time
        return np.unique(np.concatenate(self.rows.total(lambda block: [np.unique(block[time])])))

    def timeline(self, feature: str, units: Sequence[VariableKey], fix: str) -> Timeline:
        """The rows in time. Without a time their positions in the data serve, so that dropped rows leave gaps."""
        rows = self.rows.in_memory(feature)
        if self.nobs > rows.n:
            raise EstimationError(f"{feature} is not defined for frequency weights, which repeat a row at one time.")
        if units and self.time is None:
            raise TypeError(f"In a panel, {feature} needs time= too, to know the order within each group.")
        time = rows.positions() if self.time is None else rows.whole()[self.time]
        timeline = Timeline.of(time, rows.codes(tuple(units))[0] if units else None)
        if repeats := len(timeline.repeats()):
            within = " of their group" if units else ""
            raise DataError(f"Times are repeated: {count(repeats, 'row')} with the time of another{within}. {fix}")
        return timeline


@dataclass(frozen=True)
class Scores:
    """Each row of Q times its residual. Q and the residuals are combinations of the `working` columns."""

    layout: SampleLayout
    whitening: Whitening
    rows: Rows
    working: MatrixKernel
    solution: Solution
    is_slope: Array | None = None
    """Which coefficients are not the constant."""
    n_effect_columns: int = 0
    """How many of Q's last columns lie among the absorbed effects, which count for them in rank and leverage."""
    extra_scores: MatrixKernel | None = None
    """The scores of further estimates, whose meat follows that of the coefficients."""

    @property
    def nobs(self) -> int:
        return self.layout.nobs

    @property
    def k(self) -> int:
        return self.solution.q_weights.shape[1]

    @property
    def regressor_q_weights(self) -> Array:
        """The directions of the regressors proper."""
        return self.solution.q_weights[:, : self.k - self.n_effect_columns]

    @property
    def rank(self) -> int:
        return self.k - self.n_effect_columns + self.whitening.absorbed

    @property
    def df_resid(self) -> int:
        return self.nobs - self.rank

    @cached_property
    def to_basis(self) -> Array:
        """From the columns of `fill` to those of the meat."""
        directions = self.solution.q_weights
        return (
            directions
            if self.extra_scores is None
            else block_diag(directions, np.eye(self.extra_scores(self.rows.head()).width))
        )

    def with_effects(self, columns: VectorKernel) -> Scores:
        """These scores and those of some combinations of the effects, which are orthonormal once whitened."""
        one, solution = np.eye(len(columns(self.rows.head()))), self.solution
        wider = replace(
            solution,
            bread_root=block_diag(solution.bread_root, one),
            q_weights=block_diag(solution.q_weights, one),
            residual_weights=np.append(solution.residual_weights, np.zeros(len(one))),
            classical_meat=None if solution.classical_meat is None else block_diag(solution.classical_meat, one),
        )
        working = SideBySide((self.working, Scaled(Computed(columns), self.whitening.weights)))
        return replace(self, working=working, solution=wider, n_effect_columns=len(one))

    def fill(self) -> MatrixKernel:
        """Each row of the working columns times its residual, and then `more`."""
        working, residual = self.working, self.solution.residual_weights

        def scores(block: Block) -> Matrix:
            matrix = working(block)
            return matrix.scale(matrix.times(residual))

        return scores if self.extra_scores is None else SideBySide((scores, self.extra_scores))

    def meat_from(self, products: Array) -> Array:
        """From cross-products of the columns of `fill` to the meat."""
        meat = self.to_basis.T @ products @ self.to_basis
        return (meat + meat.T) / 2

    def columns(self, feature: str, combinations: Array) -> Array:
        """Combinations of the working columns, such as Q or the residuals, for all rows."""
        return self.rows.in_memory(feature).for_width(self.k).gather(Combination(self.working, combinations))

    def leverage(self, feature: str, *, all_effects: bool = True) -> Callable[[Block, Matrix], Array]:
        """A kernel from a block and its working columns to the leverage of each observation."""
        middle, effects = self.regressor_q_weights @ self.regressor_q_weights.T, self.whitening.effects
        weights, counts = self.whitening.weights, self.whitening.counts
        absorbed = None if effects is None else effects.leverage(feature, others=all_effects)

        def leverage(block: Block, matrix: Matrix) -> Array:
            h = matrix.quadratic(middle)
            if absorbed is not None:
                h += absorbed(block) * (1.0 if weights is None else weights(block))
            return h if counts is None else h / counts(block)

        return leverage

    def non_nested_effects(self, cluster: VariableKey | None) -> tuple[bool, bool]:
        """Whether any absorbed effect crosses the clusters (or rows, if None), and whether the largest does."""
        effects = self.whitening.effects
        crossing = (
            [] if effects is None else range(len(effects.terms)) if cluster is None else effects.crossing([cluster])
        )
        return bool(crossing), effects is not None and effects.first in crossing

    def effect_columns(
        self, feature: str, cluster: VariableKey | None, *, dense: bool
    ) -> tuple[MatrixKernel | None, int]:
        """The effects' part of the hat matrix's basis that matters within clusters, and a bound on its width.

        Unless `dense`, the first strand of the largest effect is left out, to be held as codes.
        """
        effects = self.whitening.effects
        some, first = self.non_nested_effects(cluster)
        if effects is None or not some:
            return None, 0
        strands = slice(int(not dense), None if first else 0)
        width = effects.terms[effects.first].totals[strands].size + sum(effects.widths[i] for i in effects.others)
        if not width:
            return None, 0
        check_size(max(self.nobs if self.whitening.counts is None else 0, *effects.widths), width, feature)
        return Scaled(Computed(effects.basis(feature, strands)), self.whitening.weights), width

    def hat_basis(self, feature: str, cluster: VariableKey | None) -> Basis:
        """An orthonormal basis of the regressors, and of the effects as far as they cross the clusters."""
        rows = self.rows.in_memory(feature)
        effects = self.whitening.effects
        weights = self.whitening.weights
        check_size(rows.n, self.k, feature)
        dense = self.columns(feature, self.regressor_q_weights)
        more = self.effect_columns(feature, cluster, dense=False)[0]
        if more is not None:
            dense = np.hstack([dense, rows.gather(lambda block: more(block).dense)])
        if effects is None or not self.non_nested_effects(cluster)[1]:
            return Basis(dense)
        levels, entries = effects.first_basis(rows.whole())
        return Basis(dense, levels, entries if weights is None else entries * np.sqrt(rows.gather(weights)))

    def q_from(self, basis: Basis, feature: str) -> Array:
        """Q, which for the regressors proper is a view of `hat_basis`."""
        return self.columns(feature, self.solution.q_weights) if self.n_effect_columns else basis.dense[:, : self.k]

    def refuse_split_gls_blocks(self, cov_type: str) -> None:
        """Refuse a covariance that would depend on the arbitrary order of whitened rows."""
        if self.whitening.blocks is not None:
            raise EstimationError(
                f"After GLS with a sigma that is not diagonal, {cov_type} would depend on the order of the rows. "
                'Use cov_type="nonrobust", "known", or "cluster" with clusters that contain the blocks of sigma.'
            )
