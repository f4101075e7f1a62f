"""Upper bounds on the leverage and on the weights z of a wide regression, from a pass that multiplies no matrices.

Scale each working column by the length of its row of `q_weights`. Call a scaled row u, and the matrix of those rows
at unit length U. The row of Q is then U′u. Its leverage is at most λ‖u‖², where λ is the largest eigenvalue of U′U,
and its weight in a contrast c is z = u′Uc. Both bounds are tight unless the regressors are strongly correlated.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustreg.algebra.matrix import Array, Matrix, panel_product
from robustreg.algebra.rows import Block
from robustreg.algebra.triangles import cholesky
from robustreg.algebra.vectors import row_lengths, unit_rows
from robustreg.caching import cached_property
from robustreg.covariance.regression_scores import RegressionScores

_POWER_STEPS = 30
_MARGIN = 1.25
"""The power method's estimate is seldom below the largest eigenvalue by more than this factor."""


def squared(matrix: Matrix) -> Matrix:
    """Square each entry, in place."""
    np.square(matrix.dense, out=matrix.dense)
    matrix.scattered = [(index, np.square(value)) for index, value in matrix.scattered]
    return matrix


@dataclass(frozen=True)
class Extremes:
    """The extremes of the scaled rows u."""

    unit: Array
    """The matrix U."""
    longest_row: float
    largest_entries: Array
    """The largest magnitude in each scaled column."""

    @classmethod
    def of(cls, scores: RegressionScores) -> Extremes:
        working, q_weights = scores.working, scores.solution.q_weights
        factors = np.square(row_lengths(q_weights))

        def largest_squares(block: Block) -> list[Array]:
            squares = squared(working(block))
            return [np.append(squares.largest() * factors, squares.times(factors).max())]

        largest = np.sqrt(np.max(scores.rows.total(largest_squares), axis=0))
        return cls(unit_rows(q_weights), float(largest[-1]), largest[:-1])

    @cached_property
    def most_leverage(self) -> float:
        """A bound on the leverage that the regressors give any row."""
        return _eigenvalue_bound(self.unit.T @ self.unit) * self.longest_row**2

    def largest_weights(self, contrasts: Array) -> Array:
        """For each contrast, a bound on |z| in any row.

        The few large entries of Uc multiply their columns' largest entries. Cauchy-Schwarz bounds the rest.
        """
        weights = np.abs(panel_product(self.unit, contrasts.T)).T
        is_large = weights * self.longest_row > np.outer(2 * row_lengths(weights), self.largest_entries)
        large = weights * is_large
        return large @ self.largest_entries + self.longest_row * row_lengths(weights - large)


def _eigenvalue_bound(matrix: Array) -> float:
    """An upper bound on the eigenvalues of a positive semidefinite matrix, which may be infinite.

    The power method guesses a bound λ. A Cholesky factor of λI − matrix proves it.
    """
    vector = np.random.default_rng(0).normal(size=len(matrix))
    for _ in range(_POWER_STEPS):
        vector = matrix @ (vector / np.linalg.norm(vector))
    bound = _MARGIN * float(np.linalg.norm(vector))
    gap = -matrix
    np.fill_diagonal(gap, bound - matrix.diagonal())
    return bound if len(cholesky(gap)) == len(gap) else np.inf
