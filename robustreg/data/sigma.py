"""A known error covariance matrix Λ, given as a vector of variances or as a dense, sparse or labelled matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from robustreg.algebra.matrix import Array, Sparse
from robustreg.algebra.whiteners import Cholesky
from robustreg.data.dataset import align
from robustreg.errors import DataError
from robustreg.roles import Values

_ROUNDING = 1e-6
"""The relative rounding error allowed in a variance, which covers a matrix stored in float32."""


@dataclass(frozen=True)
class Sigma:
    """An error covariance matrix that is not diagonal, with its row labels if it has any."""

    matrix: Array | Sparse
    labels: pd.Index | None

    def of_sample(self, index: pd.Index, keep: Array | None) -> Array | Sparse:
        """The submatrix for the estimation sample, checked for missing values and symmetry."""
        size, rows = self.matrix.shape[0], np.arange(len(index)) if keep is None else np.flatnonzero(keep)
        if self.labels is not None and not self.labels.equals(index[rows]):
            rows = align(pd.Series(np.arange(size), self.labels), index, "sigma", keep).to_numpy()[rows]
        elif size == len(rows):
            rows = np.arange(size)
        elif size != len(index):
            raise DataError(
                f"sigma has the shape {self.matrix.shape}, but the data have {len(index):,} rows, "
                f"{len(rows):,} of them in the estimation sample. sigma must be square, of either size."
            )
        all_rows = np.array_equal(rows, np.arange(size))
        matrix = self.matrix if all_rows else self.matrix[rows][:, rows]
        if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
            raise DataError("sigma has missing or infinite entries. Replace them, or drop those rows from the data.")
        scale = sparse.diags_array(1 / np.sqrt(np.abs(matrix.diagonal()) + 1e-300))
        if abs(scale @ (matrix - matrix.T) @ scale).max() > 1e-7:
            is_triangular = not (sparse.triu(matrix, 1).count_nonzero() and sparse.tril(matrix, -1).count_nonzero())
            fix = "One triangle is missing: fill in both." if is_triangular else "Make it equal to its transpose."
            raise DataError(f"sigma is not symmetric, so it is not a covariance matrix. {fix}")
        return matrix


def require_semidefinite(sigma: Array | Sparse) -> None:
    """Raise an error if `sigma` has a negative eigenvalue beyond rounding. A singular matrix is allowed."""
    diagonal = np.abs(sigma.diagonal())
    ridge = _ROUNDING * np.where(diagonal > 0, diagonal, diagonal.max() * _ROUNDING)
    try:
        Cholesky.of(sigma + (sparse.diags_array(ridge) if sparse.issparse(sigma) else np.diag(ridge)))
    except DataError:
        raise DataError(
            "sigma is not positive semi-definite, so it is not a covariance matrix: some linear combination of the "
            "errors would have a negative variance. Check for correlations that are mutually inconsistent."
        ) from None


def read_sigma(value: Any) -> Values | Sigma:
    """Parse the option `sigma`: one variance per row if Λ is diagonal, and otherwise a `Sigma`."""
    if isinstance(value, list | tuple) and len(value) and np.ndim(value[0]):
        value = np.array(value)
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if len(shape) != 2 or shape[1] == 1:
        return value
    if shape[0] != shape[1]:
        raise DataError(f"sigma has the shape {shape}. It must be a square matrix, or a vector of variances.")
    labels = None
    if isinstance(value, pd.DataFrame):
        labels = value.index
        if labels.is_unique and labels.isin(value.columns).all():
            value = value.loc[:, labels]
        elif not (value.columns.equals(labels) or isinstance(value.columns, pd.RangeIndex)):
            raise DataError("The rows and columns of sigma have different labels. Give both the data's index.")
    try:
        matrix = sparse.csr_array(value, dtype=float, copy=True) if sparse.issparse(value) else np.array(value, float)
    except (TypeError, ValueError):
        raise DataError("sigma must hold numbers.") from None
    diagonal = matrix.diagonal()
    if (matrix != 0).sum() == np.count_nonzero(diagonal):
        return diagonal if labels is None else pd.Series(diagonal, labels)
    return Sigma(matrix, labels)
