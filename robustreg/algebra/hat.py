"""The hat matrix H = QQ′, cluster by cluster, without forming it or any large block of it.

Small-sample covariances need f(H_gg) X_g for each cluster g. If H_gg = BB′ for a thin B, that is
X_g + B g(B′B) B′X_g with g(h) = (f(h) − 1)/h, so the eigenproblem is as large as B is wide.
Tiny clusters, for which H_gg itself is the
smaller matrix, are stacked by size and solved together.

An absorbed effect adds one column to Q for each of its levels. Where a level lies within a cluster
its column is orthogonal to all that matters there, and can be ignored; only effects that cross
clusters are carried along.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from robustreg.algebra.matrix import Array, Matrix, Sparse, sums_by
from robustreg.algebra.rows import Block, MatrixKernel, Rows, VectorKernel
from robustreg.errors import EstimationError

LEVERAGE_ONE = 1e-11
"""A leverage this close to one is one."""

_TINY_CLUSTER = 16
_FEW_CELLS = 64
_ROWS_AT_ONCE = 4096
_MOST_ENTRIES = 2e8


@dataclass(frozen=True)
class Basis:
    """Q = [dense, E]. E is an absorbed effect's normalised dummies: `entries` in the columns `levels`."""

    dense: Array
    levels: Array | None = None
    entries: Array | None = None

    def products(self, vector: Array, clusters: Array | None) -> list[Array | Sparse]:
        """Q_g′ vector_g, a line for each cluster (or row): the dense columns, then E's (sparse) if there is an E."""
        if clusters is None:
            clusters, dense = np.arange(len(vector)), self.dense * vector[:, None]
        else:
            dense = sums_by(clusters, vector, self.dense)
        if self.levels is None:
            return [dense]
        return [dense, sparse.csr_array((vector * self.entries, (clusters, self.levels)))]

    def leverage(self) -> Array:
        """The diagonal of H."""
        return np.einsum("ij,ij->i", self.dense, self.dense) + (0.0 if self.entries is None else self.entries**2)

    def project(self, vector: Array) -> Array:
        """H vector."""
        fitted = self.dense @ (vector @ self.dense)
        if self.levels is not None and self.entries is not None:
            fitted += np.bincount(self.levels, vector * self.entries)[self.levels] * self.entries
        return fitted

    def squared_norm(self, weights: Array) -> float:
        """The sum of the squared entries of Q′ diag(weights) Q."""
        spans = (slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(weights), _ROWS_AT_ONCE))
        total = np.sum(sum((self.dense[span].T * weights[span]) @ self.dense[span] for span in spans) ** 2)
        if self.levels is not None and self.entries is not None:
            weighted = weights * self.entries
            total += 2 * np.sum(sums_by(self.levels, weighted, self.dense) ** 2)
            total += np.sum(np.bincount(self.levels, weighted * self.entries) ** 2)
        return float(total)


def check_size(rows: int, columns: int, feature: str) -> None:
    if rows * columns > _MOST_ENTRIES:
        raise EstimationError(
            f"{feature} needs the leverage of {columns:,} columns on {rows:,} rows, more than "
            f"{_MOST_ENTRIES:,.0f} numbers. Absorb the largest category with `| name`, absorb fewer effects, "
            'or use cov_type="HC1" or "cluster".'
        )


def adjust(basis: Basis, vectors: Array, clusters: Array, power: float) -> tuple[Array, Array]:
    """(I − H_gg)^−power times each cluster's rows of some orthonormal vectors.

    Directions in which H_gg has leverage one are left out, as in a Moore-Penrose inverse. The second
    result is the sum of their outer products in the coordinates of the vectors.
    """
    adjusted, inestimable_space = np.empty_like(vectors), np.zeros((vectors.shape[1],) * 2)

    def gains(leverage: Array) -> tuple[Array, Array]:
        """((1 − h)^−power − 1)/h, and where h is one."""
        full = leverage > 1 - LEVERAGE_ONE
        h = np.clip(leverage, 1e-30, 1 - LEVERAGE_ONE)
        return np.where(full, -1 / np.maximum(leverage, 0.5), np.expm1(-power * np.log1p(-h)) / h), full

    for rows in _stacks(clusters, basis.dense.shape[1]):
        if rows.shape[1] <= max(_TINY_CLUSTER, basis.dense.shape[1]):
            adjusted[rows], lost = _adjust_stack(basis, vectors, rows, gains)
        else:
            adjusted[rows[0]], lost = _adjust_tall(basis, vectors, rows[0], gains)
        inestimable_space += lost.T @ lost
    return adjusted, inestimable_space


_Gains = Callable[[Array], tuple[Array, Array]]


def _stacks(clusters: Array, width: int) -> Iterator[Array]:
    """Row numbers, clusters × size: tiny clusters of one size together, others singly."""
    order = np.argsort(clusters, kind="stable")
    sizes = np.bincount(clusters)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        rows = order[starts[sizes == size][:, None] + np.arange(size)]
        step = max(1, 2**20 // (size * max(size, width))) if size <= max(_TINY_CLUSTER, width) else 1
        yield from (rows[i : i + step] for i in range(0, len(rows), step))


def _adjust_stack(basis: Basis, vectors: Array, rows: Array, gains: _Gains) -> tuple[Array, Array]:
    q = basis.dense[rows]
    hat = q @ q.transpose(0, 2, 1)
    if basis.levels is not None and basis.entries is not None:
        levels, entries = basis.levels[rows], basis.entries[rows]
        hat += (levels[:, :, None] == levels[:, None]) * entries[:, :, None] * entries[:, None]
    leverage, axes = np.linalg.eigh(hat)
    gain, full = gains(leverage)
    rotated = axes.transpose(0, 2, 1) @ vectors[rows]
    return axes @ ((1 + gain * leverage)[:, :, None] * rotated), rotated[full]


def _adjust_tall(basis: Basis, vectors: Array, rows: Array, gains: _Gains) -> tuple[Array, Array]:
    dense, own = basis.dense[rows], vectors[rows]

    def solve(gram: Array, products: Array) -> tuple[Array, Array]:
        leverage, axes = np.linalg.eigh(gram)
        (gain, full), rotated = gains(leverage), axes.T @ products
        return (axes * gain) @ rotated, rotated[full]

    if basis.levels is None or basis.entries is None:
        coefficients, lost = solve(dense.T @ dense, dense.T @ own)
        return own + dense @ coefficients, lost
    # A cell is a level's rows in this cluster. E's columns are held by cell, and spread over the rows last.
    cell = np.unique(basis.levels[rows], return_inverse=True)[1]
    share = np.bincount(cell, basis.entries[rows] ** 2)
    unit = basis.entries[rows] / np.sqrt(np.maximum(share, 1e-300))[cell]
    sums, own_sums = sums_by(cell, unit, dense), sums_by(cell, unit, own)
    effect = _effect_columns(sums if np.may_share_memory(vectors, basis.dense) else np.hstack([sums, own_sums]), share)
    gram = np.block([[dense.T @ dense, sums.T @ effect], [effect.T @ sums, effect.T @ effect]])
    coefficients, lost = solve(gram, np.vstack([dense.T @ own, effect.T @ own_sums]))
    of_dense, of_effect = np.split(coefficients, [dense.shape[1]])
    return own + dense @ of_dense + (effect @ of_effect)[cell] * unit[:, None], lost


def compressed(
    rows: Rows, key: Hashable, columns: VectorKernel, summed: MatrixKernel | None = None
) -> tuple[Array, Array]:
    """For each cluster, as many rows as there are columns, with the cross-products of its real rows.

    Whatever depends on a cluster only through those can use them instead. Returns clusters × width × width, and
    the clusters' sums of `summed`.
    """
    width = len(columns(rows.head()))
    upper = np.triu_indices(width)

    def products(block: Block) -> Matrix:
        dense, out = columns(block), np.empty((len(upper[0]), block.size))
        for j, part in enumerate(np.split(out, np.cumsum(np.arange(width, 1, -1)))):
            np.multiply(dense[j:], dense[j], out=part)
        return Matrix.of(out) if summed is None else Matrix.beside(Matrix.of(out), summed(block))

    ((_, parts),) = rows.for_width(width).group_totals([(key,)], products, lambda sums: [sums])
    sums = np.hstack(parts).T
    moments = np.empty((len(sums), width, width))
    moments[:, upper[0], upper[1]] = sums[:, : len(upper[0])]
    values, axes = np.linalg.eigh(moments, "U")
    return np.sqrt(np.maximum(values, 0))[:, :, None] * axes.transpose(0, 2, 1), sums[:, len(upper[0]) :]


def _effect_columns(sums: Array, share: Array) -> Array:
    """A thin stand-in for one cluster's cells of E, which acts as E E′ does on f(H_gg) dense.

    On the cells E E′ is diagonal, holding each level's `share` λ. Any resolvent of H_gg maps the dense
    columns into the span of their cell `sums` divided by (1 + s − λ), and over all s ≥ 0 those factors
    span only a few dimensions, however many cells there are.
    """
    if len(share) > _FEW_CELLS:
        resolvents = 1 / (np.maximum(1 - share, LEVERAGE_ONE)[:, None] + np.append(0, np.geomspace(1e-8, 1e2, 60)))
        resolvents *= (share < 1 - LEVERAGE_ONE)[:, None]  # a level within the cluster plays no part
        shapes, strength, _ = np.linalg.svd(resolvents / (resolvents.max(axis=0) + 1e-300), full_matrices=False)
        shapes = shapes[:, : max(1, np.sum(strength > 1e-14 * strength[0]))]
        if shapes.shape[1] * sums.shape[1] < len(share):
            span = np.linalg.qr((shapes[:, :, None] * sums[:, None]).reshape(len(share), -1))[0]
            return span @ np.linalg.cholesky((span.T * share) @ span)
    return np.diag(np.sqrt(share))
