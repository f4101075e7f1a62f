"""Least squares, read off a factorization."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from robustreg.algebra import extended
from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.qr import Factorization
from robustreg.algebra.rows import Block, Rows


@dataclass(frozen=True)
class Solution:
    """A linear estimator, in the form b − β = bread_root · Q′ε that every covariance starts from.

    Q = W `q_weights` is an orthonormal basis of the whitened regressors (for IV, of their
    projection), and the whitened residuals are W `residual_weights`, where W are the working columns.
    """

    params: Array
    columns: Array
    """The columns of A that `params` belong to."""
    bread_root: Array
    q_weights: Array
    residual_weights: Array
    ssr: float
    is_perfect_fit: bool
    """Whether the residuals are zero, up to rounding."""
    classical_meat: Array | None = None
    """The classical meat for unit variance, where it is not the identity."""
    overidentifying_moments: int | None = None
    """For two-step GMM, the number of overidentifying moments. The meat ignores that their weights are estimated."""

    @property
    def has_leverage(self) -> bool:
        """Whether the estimator has a hat matrix, which two-step GMM does not."""
        return self.overidentifying_moments is None

    def variance_inflation(self, df: Array) -> Array:
        """Roughly, the true variance over the estimated one, if GMM's weights have `df` degrees of freedom."""
        return np.maximum(1 - (self.overidentifying_moments or 0) / df, 0.1) ** -2.0


def regress(factors: Factorization, regressors: int, outcome: Array) -> Solution:
    """Least squares of A `outcome` on the first `regressors` columns of A."""
    kept = factors.independent(0, regressors)
    loadings = factors.loadings(regressors) @ outcome[regressors:]
    residual = loadings * factors.norms[regressors:]
    with np.errstate(over="ignore"):  # the model raises an error for an outcome this large
        ssr = float(residual @ residual)
    return Solution(
        params=-factors.transform[kept, regressors:] @ loadings,
        columns=kept,
        bread_root=factors.transform[kept][:, kept] / factors.norms[kept],
        q_weights=factors.basis[:, kept],
        residual_weights=factors.rotation[:, regressors:] @ loadings,
        ssr=ssr,
        is_perfect_fit=not residual[~factors.collinear[regressors:]].any(),
    )


def refine(rows: Rows, factors: Factorization, solution: Solution, outcome: Array) -> Solution:
    """Correct the coefficients by (X′X)⁻¹X′e, with e and X′e in extended precision.

    Without this step the coefficients are accurate to about 1e-15 standard errors, which can be few
    digits of a coefficient that an ill-conditioned design leaves far smaller than its standard error.
    """
    working = factors.working
    combination = outcome.copy()
    combination[solution.columns] = -solution.params
    unit = extended.power_of_two(np.sqrt(solution.ssr))  # e is divided by this, so that X′e cannot overflow

    def normal_equations(block: Block) -> extended.Extended:
        matrix = working.columns(block)
        e = extended.product(matrix, combination[:, None] / unit)
        w = 1.0 if working.weights is None else working.weights(block)
        high = extended.inner(matrix, e.high[0] * w)
        return extended.Extended(high.high, high.low + matrix.inner(e.low[0] * w))

    gradient = rows.total(normal_equations)
    working_gradient = extended.product(Matrix.of(gradient.high[:, None]), working.transform).high[:, 0]
    working_gradient += gradient.low @ working.transform
    correction = unit * solution.bread_root @ (working_gradient @ solution.q_weights)
    return replace(solution, params=solution.params + correction)
