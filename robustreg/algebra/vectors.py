"""The lengths of some vectors, and the directions that they leave out."""

from __future__ import annotations

import numpy as np

from robustreg.algebra.matrix import Array

_FEW_ENTRIES = 500


def row_lengths(root: Array) -> Array:
    """The Euclidean length of each row, even if its square is beyond the range of float64."""
    if root.size > _FEW_ENTRIES:
        squares = np.einsum("ij,ij->i", root, root)
        if ((squares > 1e-280) & (squares < 1e280)).all():
            return np.sqrt(squares)
    return np.hypot.reduce(root, axis=1, initial=0.0)


def unit_rows(root: Array) -> Array:
    """The rows scaled to unit length. A row of zeros stays zero."""
    lengths = row_lengths(root)
    return root / np.where(lengths > 0, lengths, 1.0)[:, None]


def complement(basis: Array) -> Array:
    """Orthonormal columns that span the few directions that the orthonormal columns of `basis` leave out."""
    others = np.random.default_rng(0).normal(size=(len(basis), len(basis) - basis.shape[1]))
    for _ in range(2):  # the second round removes the rounding of the first
        others = np.linalg.qr(others - basis @ (basis.T @ others))[0]
    return others
