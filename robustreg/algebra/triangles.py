"""The Cholesky factor of a matrix, the inverse of a triangle, and the orthonormal basis that a triangle leaves.

Small matrices go to scipy's LAPACK, which costs little to call. Large ones go to numpy. Each package has its own BLAS,
whose threads spin for a while after a call. A large call to scipy would therefore compete for the cores with numpy's
products before and after it, and take several times as long.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from robustreg.algebra.matrix import Array, nonzero_span

_SMALL = 100
"""LAPACK uses one thread for a matrix with at most this many columns."""
_PANEL = 48


def cholesky(matrix: Array) -> Array:
    """The upper Cholesky factor of the largest leading block of a symmetric matrix that is positive definite."""
    if len(matrix) > _SMALL:
        with suppress(np.linalg.LinAlgError):  # only LAPACK says which column failed
            return np.linalg.cholesky(matrix.T).T
    factor, failed = lapack.dpotrf(matrix)
    return cholesky(matrix[: failed - 1, : failed - 1]) if failed else factor


def inverse(upper: Array) -> Array:
    """The inverse of an upper triangular matrix."""
    if len(upper) <= _SMALL:
        return lapack.dtrtri(upper)[0] if len(upper) else upper
    half, out = len(upper) // 2, np.zeros(upper.shape)
    out[:half, :half], out[half:, half:] = inverse(upper[:half, :half]), inverse(upper[half:, half:])
    out[:half, half:] = -out[:half, :half] @ (upper[:half, half:] @ out[half:, half:])
    return out


class Orthonormal(NamedTuple):
    """Some columns as the product basis · T, where the basis is orthonormal and T is triangular."""

    basis: Array
    packed: Array
    """A matrix that holds T in its upper or its lower triangle."""
    is_lower: bool = False

    @classmethod
    def of(cls, columns: Array) -> Orthonormal:
        rows, width = columns.shape
        if width <= _SMALL:
            packed, factors, *_ = lapack.dgeqrf(columns, lwork=64 * max(1, width))
            size = min(rows, width)
            return cls(lapack.dorgqr(packed[:, :size], factors, lwork=64 * max(1, size))[0], packed[:size])
        # A test of many coefficients has columns that are nearly a lower triangle already.
        flipped = columns[::-1, ::-1]
        if rows < width or np.tril(flipped, -rows // 4).any():
            return cls(*np.linalg.qr(columns))
        basis, upper = _qr_of_staircase(flipped)
        return cls(basis[::-1, ::-1].copy(), upper[::-1, ::-1].copy(), is_lower=True)

    @property
    def triangle(self) -> Array:
        return np.tril(self.packed) if self.is_lower else np.triu(self.packed)

    def solve_transposed(self, vector: Array) -> Array:
        """The solution x of T′x = vector."""
        return lapack.dtrtrs(self.packed, vector, lower=self.is_lower, trans=1)[0]


def _qr_of_staircase(columns: Array) -> tuple[Array, Array]:
    """The QR factorization of a matrix with few nonzero entries below its diagonal, one panel of columns at a time."""
    upper, basis, width = columns.copy(), np.eye(len(columns)), columns.shape[1]
    stop = 0
    for start in range(0, width, _PANEL):
        panel = slice(start, min(start + _PANEL, width))
        stop = max(stop, panel.stop, nonzero_span(upper[:, panel].T).stop)
        rotation, upper[start:stop, panel] = np.linalg.qr(upper[start:stop, panel], mode="complete")
        upper[start:stop, panel.stop :] = rotation.T @ upper[start:stop, panel.stop :]
        basis[:stop, start:stop] = basis[:stop, start:stop] @ rotation
    return basis[:, :width], upper[:width]
