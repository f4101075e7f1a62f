"""One block of rows of a design matrix, and the few products that estimators need of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from robustreg.caching import cached_property

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sparse.csr_array

TILE = 500
"""The number of rows in a tile, the unit in which products of narrow matrices are handed to BLAS."""
NARROW = 30
"""The largest number of columns for which products are taken by tiles."""
_PANEL = 128
_MOST_ENTRIES_FOR_ONE_THREAD = 400_000
"""For a vector times a larger matrix, BLAS starts its own threads, which compete with those of a pass."""


def cross_products(a: Array) -> Array:
    """The product a a′, for an array of columns × rows with many more rows than columns."""
    return _tiled_products(a)[0]


def _tiled_products(a: Array) -> tuple[Array, Array]:
    """The product a a′, and a bound on each variable's sum of squares within any one tile."""
    width, rows = a.shape
    if not 1 < width <= NARROW or rows < 2 * TILE:
        return (out := a @ a.T), out.diagonal().copy()
    # BLAS is twice as fast on tiles small enough to skip its packing step. Leaving out the first
    # variable on one side keeps numpy from choosing the symmetric routine, which always packs.
    tiled_rows = rows - rows % TILE
    tiles, by_tile = _tiles(a[:, :tiled_rows]), np.empty((-(-rows // TILE), width, width))
    np.matmul(tiles[:, 1:], tiles.transpose(0, 2, 1), out=by_tile[: len(tiles), 1:])
    np.matmul(tiles[:, :1], tiles[:, 0, :, None], out=by_tile[: len(tiles), :1, :1])
    if tiled_rows < rows:
        by_tile[-1] = a[:, tiled_rows:] @ a[:, tiled_rows:].T
    by_tile[:, 0, 1:] = by_tile[:, 1:, 0]
    return by_tile.sum(axis=0), by_tile.diagonal(axis1=1, axis2=2).max(axis=0)


def products(a: Array, b: Array) -> Array:
    """The product a b′ of two arrays of columns × rows. Narrow ones are multiplied by tiles, which is faster."""
    tiled_rows = a.shape[1] - a.shape[1] % TILE
    if len(a) > NARROW or not tiled_rows:
        return a @ b.T
    return (_tiles(a[:, :tiled_rows]) @ _tiles(b[:, :tiled_rows]).transpose(0, 2, 1)).sum(axis=0) + a[
        :, tiled_rows:
    ] @ b[:, tiled_rows:].T


def _left_product(small: Array, a: Array) -> Array:
    """The product of a small matrix and a (columns × rows). Narrow ones are multiplied by tiles, which is faster."""
    width, rows = a.shape
    if small.ndim == 1 and width <= NARROW and a.size > _MOST_ENTRIES_FOR_ONE_THREAD:
        return np.concatenate(
            [small @ part for part in np.array_split(a, a.size // _MOST_ENTRIES_FOR_ONE_THREAD + 1, 1)]
        )
    if small.ndim == 1 or max(width, len(small)) > NARROW or rows % TILE or rows < 2 * TILE or not width:
        return small @ a
    out = np.empty((len(small), rows))
    np.matmul(np.ascontiguousarray(small), _tiles(a), out=_tiles(out))
    return out


def nonzero_span(matrix: Array) -> slice:
    """The columns of a matrix from the first that is not zero to the last."""
    used = np.flatnonzero(matrix.any(axis=0))
    return slice(used[0], used[-1] + 1) if len(used) else slice(0)


def panel_product(left: Array, right: Array) -> Array:
    """The product left · right, which skips the zeros of a large triangular, diagonal or selection matrix `left`."""
    if len(left) <= _PANEL:
        return left @ right
    out = np.empty((len(left), right.shape[1]))
    for start in range(0, len(left), _PANEL):
        span = nonzero_span(panel := left[start : start + _PANEL])
        np.matmul(panel[:, span], right[span], out=out[start : start + _PANEL])
    return out


def _quadratic(middle: Array, a: Array) -> Array:
    """The diagonal of a′ middle a, for an array of columns × rows. Only the upper panels of `middle` are multiplied."""
    if len(a) <= _PANEL:
        return np.einsum("ji,ji->i", _left_product(middle, a), a)
    out = np.zeros(a.shape[1])
    for start in range(0, len(a), _PANEL):
        panel = middle[start : start + _PANEL, start:].copy()
        panel[:, _PANEL:] *= 2
        out += np.einsum("ji,ji->i", panel @ a[start:], a[start : start + _PANEL])
    return out


def sums_by(groups: Array, weights: Array, values: Array, size: int | None = None) -> Array:
    """The weighted sums of `values` (rows × width) by group: groups × width."""
    size, width = int(groups.max()) + 1 if size is None else size, values.shape[1]
    if width < 3 or (width <= NARROW and len(groups) < 4 * TILE):
        return np.array([np.bincount(groups, weights * column, size) for column in values.T]).reshape(width, size).T
    # One sparse product releases the GIL, which a bincount for each column would hold half of the time.
    return sparse.csc_array((weights, groups, np.arange(len(groups) + 1)), shape=(size, len(groups))) @ values


def _tiles(a: Array) -> Array:
    """A view of an array of columns × rows as tiles × columns × TILE."""
    return a.reshape(len(a), a.shape[1] // TILE, TILE).transpose(1, 0, 2)


@dataclass(slots=True)
class Matrix:
    """The rows of a matrix A with `width` columns.

    `dense[j]` is column `at[j]`: columns lie along the last axis, so each is contiguous. A term
    with many indicator columns has one nonzero entry a row, and is held in `scattered` as the pair
    (column of that entry, its value). Products with it are grouped sums, whatever its width.
    """

    dense: Array
    at: Array
    width: int
    scattered: Sequence[tuple[Array, Array]] = ()

    @classmethod
    def of(cls, dense: Array) -> Matrix:
        """The matrix whose columns are all dense, from an array of columns × rows."""
        return cls(dense, np.arange(len(dense)), len(dense))

    @classmethod
    def beside(cls, *parts: Matrix) -> Matrix:
        """Several matrices with the same rows, side by side."""
        starts = np.cumsum([0, *(part.width for part in parts)])
        placed = list(zip(parts, starts, strict=False))
        return cls(
            np.concatenate([part.dense for part in parts]),
            np.concatenate([part.at + start for part, start in placed]),
            int(starts[-1]),
            [(index + start, value) for part, start in placed for index, value in part.scattered],
        )

    def toarray(self) -> Array:
        """The transpose A′ as a dense array: width × rows."""
        if not self.scattered:
            return self.dense
        out = np.zeros((self.width, self.dense.shape[1]))
        out[self.at] = self.dense
        for index, value in self.scattered:
            out[index, np.arange(len(index))] += value
        return out

    def copy(self) -> Matrix:
        return Matrix(self.dense.copy(), self.at, self.width, self.scattered)

    def scale(self, factor: Array) -> Matrix:
        """Multiply each row by its factor, in place."""
        self.dense *= factor
        self.scattered = [(index, value * factor) for index, value in self.scattered]
        return self

    def replace(self, columns: Array, values: Array) -> None:
        """Overwrite some columns, in place."""
        if not self.scattered:
            self.dense[columns] = values
            return
        kept = np.ones(self.width, dtype=bool)
        kept[columns] = False
        self.dense = np.concatenate([self.dense[kept[self.at]], values])
        self.at = np.concatenate([self.at[kept[self.at]], columns])
        self.scattered = [(index, value * kept[index]) for index, value in self.scattered]

    def times(self, right: Array) -> Array:
        """The product (A right)′, for a vector or a matrix."""
        out = _left_product((right[self.at] if self.scattered else right).T, self.dense)
        for index, value in self.scattered:
            out += right[index].T * value
        return out

    def inner(self, vector: Array) -> Array:
        """The product A′ vector."""
        out = np.zeros(self.width)
        out[self.at] = self.dense @ vector
        for index, value in self.scattered:
            out += np.bincount(index, value * vector, self.width)
        return out

    def gram(self) -> Array:
        """The cross-product matrix A′A."""
        if not self.scattered:
            return cross_products(self.dense)
        p = self.width
        out = np.zeros((p, p))
        out[self.at[:, None], self.at] = cross_products(self.dense)
        for index, value in self.scattered:
            sums = sums_by(index, value, self.dense.T, p)
            out[self.at] += sums.T
            out[:, self.at] += sums
            for other_index, other_value in self.scattered:
                np.add.at(out.ravel(), index * p + other_index, value * other_value)
        return out

    def gram_and_peaks(self) -> tuple[Array, Array]:
        """The matrix A′A, and a bound on each column's sum of squares within any one tile of rows."""
        if not self.scattered:
            return _tiled_products(self.dense)
        gram = self.gram()
        return gram, gram.diagonal().copy()

    def quadratic(self, middle: Array) -> Array:
        """The diagonal of A middle A′, for a symmetric `middle`."""
        out = _quadratic(middle[self.at][:, self.at] if self.scattered else middle, self.dense)
        for index, value in self.scattered:
            out += 2 * value * np.einsum("ji,ji->i", np.take(middle[self.at], index, axis=1), self.dense)
            for other_index, other_value in self.scattered:
                out += value * other_value * middle[index, other_index]
        return out

    def add_by_group(self, sums: Array, codes: Array) -> None:
        """Add each row to the column of `sums` (width × groups) that its code names."""
        low, high = (0, sums.shape[1]) if 2 * sums.shape[1] <= len(codes) else (codes.min(), codes.max() + 1)
        if high - low <= 2 * len(codes):
            columns, shifted = self.at if self.scattered else slice(None), codes - low if low else codes
            if len(self.dense) > NARROW and len(codes) >= TILE:  # the sparse product would transpose the block
                sums[columns, low:high] += np.array([np.bincount(shifted, one, high - low) for one in self.dense])
            else:
                sums[columns, low:high] += sums_by(shifted, np.ones(len(codes)), self.dense.T, high - low).T
        elif sums.flags.f_contiguous and not self.scattered:
            # There are too many groups to visit each one for every block. A group's sums are contiguous in memory.
            places = codes[:, None] * self.width + np.arange(self.width)
            np.add.at(sums.T.ravel(), places.ravel(), self.dense.T.ravel())
        else:
            for j, column in zip(self.at, self.dense, strict=True):
                np.add.at(sums[j], codes, column)
        for index, value in self.scattered:
            assert sums.flags.c_contiguous  # or ravel would copy
            np.add.at(sums.ravel(), index * sums.shape[1] + codes, value)

    def largest(self) -> Array:
        """The largest magnitude in each column."""
        out = np.zeros(self.width)
        out[self.at] = np.maximum(self.dense.max(axis=1, initial=0), -self.dense.min(axis=1, initial=0))
        for index, value in self.scattered:
            np.maximum.at(out, index, np.abs(value))
        return out


@dataclass(frozen=True)
class SquaredLengths:
    """A function from a matrix A to the squared length of each row of A·root. A wide product is never formed."""

    root: Array

    @cached_property
    def _middle(self) -> Array:
        return self.root @ self.root.T

    def __call__(self, matrix: Matrix) -> Array:
        if 2 * self.root.shape[1] > len(matrix.dense):
            return matrix.quadratic(self._middle)
        product = matrix.times(self.root)
        return np.einsum("ji,ji->i", product, product)

    def total(self, a: Array) -> float:
        """The sum of the squared lengths, for an array of columns × rows."""
        if 2 * self.root.shape[1] > len(a):
            return float(np.vdot(cross_products(a), self._middle))
        return float(np.square(self.root.T @ a).sum())
