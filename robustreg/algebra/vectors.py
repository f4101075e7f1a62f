"""Lengths and orthonormal bases of a few vectors."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from robustreg.algebra.matrix import Array


def row_lengths(root: Array) -> Array:
    """Without squaring, which could overflow."""
    return np.hypot.reduce(root, axis=1, initial=0.0)


def unit_rows(root: Array) -> Array:
    lengths = row_lengths(root)
    return root / np.where(lengths > 0, lengths, 1.0)[:, None]


def orthonormal(columns: Array) -> tuple[Array, Array]:
    """Q, and R in the upper triangle of a matrix. For a few columns, numpy's wrapper costs more than the work."""
    packed, factors, *_ = lapack.dgeqrf(columns, lwork=64 * max(1, columns.shape[1]))
    size = min(columns.shape)
    return lapack.dorgqr(packed[:, :size], factors, lwork=64 * max(1, size))[0], packed[:size]
