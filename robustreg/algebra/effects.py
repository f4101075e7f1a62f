"""Absorbed effects: least squares on dummies that are never built.

The effect with the most levels is eliminated exactly, by subtracting its means. What remains is a
sparse system over the levels of the other effects, which `levels` solves. The solution is then
subtracted block by block, so memory is linear in rows and levels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from robustreg.algebra.extended import power_of_two
from robustreg.algebra.levels import TRUSTED, LevelSystem
from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.rows import Block, Fill, LocalRows
from robustreg.errors import EstimationError

MOST_LEVELS_FOR_LEVERAGE = 5000


def singletons(codes: Sequence[Array], counts: Array | None) -> Array:
    """Rows alone in a level of some effect, and those that dropping them leaves alone, and so on."""
    weight = np.ones(len(codes[0])) if counts is None else counts.astype(float)
    sizes = [np.bincount(code, weight) for code in codes]
    dropped = np.zeros(len(weight), dtype=bool)
    if not any((size == 1).any() for size in sizes):
        return dropped
    # When one row is left in a level, the sum of the level's row numbers is that row.
    owners = [np.bincount(code, np.arange(len(weight), dtype=float)) for code in codes]
    suspects = [np.arange(len(size)) for size in sizes]
    while True:
        found = [owner[at[size[at] == 1]] for size, owner, at in zip(sizes, owners, suspects, strict=True)]
        rows = np.unique(np.concatenate(found)).astype(int)
        if not len(rows):
            return dropped
        dropped[rows] = True
        suspects = [code[rows] for code in codes]
        for size, owner, at in zip(sizes, owners, suspects, strict=True):
            np.subtract.at(size, at, 1)
            np.subtract.at(owner, at, rows)


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether every level of `inner` lies within one level of `outer`."""
    home = np.empty(inner.max() + 1, dtype=outer.dtype)
    for rows in (slice(20_000), slice(None)):  # the first rows usually settle that it is not
        home[inner[rows]] = outer[rows]
        if (home[inner[rows]] != outer[rows]).any():
            return False
    return True


@dataclass(frozen=True)
class Absorbed:
    """A matrix net of the effects: A − Σ D α."""

    columns: Fill
    codes: Sequence[Array]
    values: Sequence[Array]
    """α for each effect: levels × columns."""

    def __call__(self, block: Block) -> Matrix:
        dense = self.columns(block).toarray()
        explained = np.take(self.values[0], self.codes[0][block.span], axis=0)
        for codes, values in zip(self.codes[1:], self.values[1:], strict=True):
            explained += np.take(values, codes[block.span], axis=0)
        dense -= explained.T
        return Matrix.of(dense)

    def of(self, combination: Array) -> list[Array]:
        """Each effect's α for a linear combination of the original columns."""
        earlier = self.columns.of(combination) if isinstance(self.columns, Absorbed) else [0.0] * len(self.values)
        return [values @ combination + before for values, before in zip(self.values, earlier, strict=True)]


class Effects:
    """The dummies of one or more effects, with the rows' weights."""

    def __init__(self, codes: Sequence[Array], weights: Array | None) -> None:
        self.codes, self.weights = list(codes), weights
        self.totals = [np.bincount(code, weights).astype(float) for code in codes]
        self.levels = [len(total) for total in self.totals]
        self.first, *self.others = sorted(range(len(codes)), key=lambda i: -self.levels[i])
        self._starts = np.cumsum([0, *(self.levels[i] for i in self.others)])
        self._tables: dict[tuple[int, int], Any] = {}

    def _table(self, a: int, b: int) -> Any:
        """The weight that each level of effect a shares with each level of effect b."""
        if (b, a) in self._tables:
            return self._tables[b, a].T
        if (a, b) not in self._tables:
            weights = np.ones(len(self.codes[a])) if self.weights is None else self.weights
            cells = self.codes[a].astype(np.int32), self.codes[b].astype(np.int32)
            self._tables[a, b] = sparse.csr_array((weights, cells), shape=(self.levels[a], self.levels[b]))
        return self._tables[a, b]

    def components(self, a: int, b: int) -> tuple[int, Array]:
        """The connected sets of two effects' levels: how many, and the set of each level (a's first)."""
        from scipy.sparse.csgraph import connected_components

        table = self._table(a, b).tocsr()
        size = sum(table.shape)
        starts = np.pad(table.indptr, (0, table.shape[1]), mode="edge")
        graph = sparse.csr_array((table.data, table.indices + table.shape[0], starts), shape=(size, size))
        return connected_components(graph, directed=False)

    def rank_of(self, which: Sequence[int]) -> int:
        """The parameters that some of the effects take: exact for two, an upper bound for more."""
        redundant = sum(max(self.components(a, b)[0] for a in which[:i]) for i, b in enumerate(which) if i)
        return max(1, sum(self.levels[i] for i in which) - redundant)

    @cached_property
    def rank(self) -> int:
        return self.rank_of(range(len(self.codes)))

    def crossing(self, clusters: Sequence[Array]) -> list[int]:
        """The effects that are nested in none of the cluster variables."""
        return [i for i, code in enumerate(self.codes) if not any(is_nested(code, c) for c in clusters)]

    def absorb(self, rows: LocalRows, columns: Fill) -> tuple[Absorbed, Array, Array]:
        """The columns net of the effects, their lengths before, and a bound on the solver's error."""
        absorbed, lengths, left = self._absorb_once(rows, columns)
        solved = lengths
        if (left < 1e-2 * lengths).any():
            # What is left of a column that the effects nearly explain is partly error. Go again.
            absorbed, solved, _ = self._absorb_once(rows, absorbed)
        return absorbed, lengths, TRUSTED * solved * bool(self.others)

    def _absorb_once(self, rows: LocalRows, columns: Fill) -> tuple[Absorbed, Array, Array]:
        """The absorbed columns, and their lengths before and after."""
        unit = power_of_two(columns(rows.head()).largest())
        unit[(unit > 1e-50) & (unit < 1e50)] = 1.0  # only extreme units could overflow when squared
        by_block: dict[Any, Array] = {}

        def weighted(block: Block) -> Matrix:
            dense = columns(block).toarray()
            if (unit != 1).any():
                dense /= unit[:, None]
            heavy = dense if self.weights is None else dense * self.weights[block.span]
            by_block[getattr(block.span, "start", 0)] = np.einsum("ji,ji->j", heavy, dense)
            return Matrix.of(heavy)

        sums = [s.T for s in rows.group_sums(list(zip(self.codes, self.levels, strict=True)), weighted)]
        squares = np.sum([by_block[start] for start in sorted(by_block)], axis=0)
        size = self.totals[self.first][:, None]
        means = np.ascontiguousarray(sums[self.first]) / size
        values, left = {self.first: means}, squares - np.einsum("ij,ij->j", means, sums[self.first])
        if self.others:
            right = np.vstack([sums[i] for i in self.others]) - self._system.shared.T @ means
            solved = self._system.solve(right, np.sqrt(squares))
            means -= self._system.shares @ solved
            values |= dict(zip(self.others, np.split(solved, self._starts[1:-1]), strict=True))
            left -= np.einsum("ij,ij->j", solved, right)
        absorbed = Absorbed(columns, self.codes, [values[i] * unit for i in range(len(values))])
        return absorbed, np.sqrt(squares) * unit, np.sqrt(np.maximum(left, 0)) * unit

    @cached_property
    def _system(self) -> LevelSystem:
        blocks = [
            [sparse.diags_array(self.totals[a]) if a == b else self._table(a, b) for b in self.others]
            for a in self.others
        ]
        shared = sparse.hstack([self._table(self.first, i) for i in self.others], format="csr")
        return LevelSystem(sparse.block_array(blocks, format="csr"), shared, self.totals[self.first])

    def _others_root(self, feature: str) -> Array:
        """F with F F′ a generalised inverse of S."""
        if self._starts[-1] > MOST_LEVELS_FOR_LEVERAGE:
            raise EstimationError(
                f"{feature} needs the leverage of the absorbed effects, which is affordable up to "
                f"{MOST_LEVELS_FOR_LEVERAGE:,} levels beside the largest effect; there are {self._starts[-1]:,}. "
                'Use cov_type="HC1" or "cluster".'
            )
        from scipy.linalg import lapack

        scale = 1 / np.sqrt(self._system.gram.diagonal())
        system = self._system.matrix().toarray() * scale * scale[:, None]
        if system.diagonal().max() < 1e-11:
            return np.zeros((len(system), 0))
        factor, order, rank, _ = lapack.dpstrf(system, tol=1e-11)
        root = np.zeros((len(system), rank))
        root[order[:rank] - 1] = np.triu(lapack.dtrtri(factor[:rank, :rank])[0])
        return root * scale[:, None]

    def _others_dummies(self) -> Any:
        columns = np.column_stack([self.codes[i] for i in self.others]) + self._starts[:-1]
        starts = np.arange(0, columns.size + 1, len(self.others))
        shape = len(columns), self._starts[-1]
        return sparse.csr_array((np.ones(columns.size), columns.ravel(), starts), shape=shape)

    def first_basis(self) -> tuple[Array, Array]:
        """The first effect's whitened dummies, normalised: each row's level, and its entry."""
        codes = self.codes[self.first]
        return codes, np.sqrt((1.0 if self.weights is None else self.weights) / self.totals[self.first][codes])

    def others_basis(self, feature: str) -> Array:
        """An orthonormal basis (rows × levels) of what the other effects add to the first."""
        root = self._others_root(feature)
        basis = self._others_dummies() @ root
        basis -= (self._system.shares @ root)[self.codes[self.first]]
        return basis if self.weights is None else basis * np.sqrt(self.weights)[:, None]

    def leverage(self, feature: str) -> Array:
        """The diagonal of the effects' own hat matrix."""
        codes, entries = self.first_basis()
        if not self.others:
            return entries**2
        # With d a row of D and c its level's row of N⁻¹C, the others add (d − c)′ S⁻ (d − c).
        root = self._others_root(feature)
        inverse = root @ root.T
        at = [self.codes[i] + start for i, start in zip(self.others, self._starts, strict=False)]
        added = sum(inverse[a, b] for a in at for b in at) + np.zeros(len(codes))
        order = np.argsort(codes, kind="stable")
        step = max(1, 2**21 // len(inverse))
        firsts = range(0, self.levels[self.first], step)
        for first, rows in zip(firsts, np.split(order, np.searchsorted(codes[order], firsts[1:])), strict=True):
            shares, level = self._system.shares[first : first + step], codes[rows] - first
            pulled = shares @ inverse
            own = np.asarray(shares.multiply(pulled).sum(axis=1)).ravel()
            added[rows] += own[level] - 2 * sum(pulled[level, a[rows]] for a in at)
        return entries**2 + added * (1.0 if self.weights is None else self.weights)
