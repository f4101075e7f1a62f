"""Cross-tabulations of pairs of fixed effects, and the connected sets of their levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from robustreg.algebra.effects.kinds import FixedEffect
from robustreg.algebra.effects.tables import Table, joined, tabulated
from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import FEWEST_ROWS_FOR_THREADS, Block, LocalRows, Rows, VectorKernel, call_in_threads

_TRIAL_LINKS_A_COLUMN = 10
_MOST_ENTRIES, _ENTRIES_A_LEVEL = 2_000_000, 4
"""Tables above both limits grow with the rows rather than the levels, and are not built for rows on Dask."""


def cross_tables(
    rows: Rows, pairs: Sequence[tuple[FixedEffect, FixedEffect]], weights: VectorKernel | None
) -> list[Table] | None:
    """The table D_a′WD_b for each pair of fixed effects; None if they are too large to hold."""
    levels = sum(effect.totals.size for pair in pairs for effect in pair)
    max_entries = np.inf if isinstance(rows, LocalRows) else max(_MOST_ENTRIES, _ENTRIES_A_LEVEL * levels)
    return rows.in_bulk().total(partial(_Tables.of, pairs, weights, max_entries)).tables


@dataclass(frozen=True)
class _Tables:
    """The tables of some blocks, which add up; None once they have more than `max_entries` entries."""

    tables: list[Table] | None
    max_entries: float

    @classmethod
    def of(
        cls,
        pairs: Sequence[tuple[FixedEffect, FixedEffect]],
        weights: VectorKernel | None,
        max_entries: float,
        block: Block,
    ) -> _Tables:
        w = None if weights is None else weights(block)
        codes = {key: block[key] for key in {effect.key for pair in pairs for effect in pair}}
        calls = [partial(_table, a, b, w, block, codes[a.key], codes[b.key]) for a, b in pairs]
        tables = call_in_threads(calls, block.size >= FEWEST_ROWS_FOR_THREADS)
        return cls._unless_too_large(tables, max_entries)

    @classmethod
    def _unless_too_large(cls, tables: list[Table], max_entries: float) -> _Tables:
        entries = (np.count_nonzero(table) if isinstance(table, np.ndarray) else table.nnz for table in tables)
        return cls(tables if max_entries == np.inf or sum(entries) <= max_entries else None, max_entries)

    def __add__(self, other: _Tables) -> _Tables:
        if self.tables is None or other.tables is None:
            return _Tables(None, self.max_entries)
        return self._unless_too_large([a + b for a, b in zip(self.tables, other.tables, strict=True)], self.max_entries)


def _table(a: FixedEffect, b: FixedEffect, w: Array | None, block: Block, rows: Array, columns: Array) -> Table:
    lefts, rights = [_product(w, one) for one in a.entries(block)], b.entries(block)
    shape = a.totals.shape[1], b.totals.shape[1]
    grid = [[tabulated(rows, columns, _product(u, v), shape) for v in rights] for u in lefts]
    if len(lefts) == len(rights) == 1:
        return grid[0][0]
    return np.block(grid) if isinstance(grid[0][0], np.ndarray) else joined(grid)


def _product(a: Array | None, b: Array | None) -> Array | None:
    """The product of two vectors, where None stands for ones."""
    return b if a is None else a if b is None else a * b


def connected_sets(a: Array, b: Array, size: int) -> Array:
    """The connected set of each node, in the graph of `size` nodes with the edges (a[i], b[i])."""
    from scipy.sparse.csgraph import connected_components

    edges = sparse.coo_array((np.ones(len(a)), (a, b)), shape=(size, size))
    return connected_components(edges, directed=False)[1]


def sets_of_table(table: Table) -> tuple[Array, Array]:
    """The connected set of each row and of each column, for a table with an entry in each row.

    A row connects all its columns. Connecting two columns of some rows first is far less work, and leaves few sets
    to merge.
    """
    if isinstance(table, np.ndarray):
        if table[np.argmax(table @ np.ones(table.shape[1]))].all():  # the heaviest row often connects every column
            return np.zeros(table.shape[0], dtype=int), np.zeros(table.shape[1], dtype=int)
        table = sparse.csr_array(table)
    firsts, lengths = table.indices.take(table.indptr[:-1]), np.diff(table.indptr)
    rows = np.flatnonzero(lengths > 1)
    rows = rows[:: max(1, len(rows) // (_TRIAL_LINKS_A_COLUMN * table.shape[1]))]
    others = table.indices[table.indptr[rows] + 1 + np.arange(len(rows)) % (lengths[rows] - 1)]
    if (sets := connected_sets(firsts[rows], others, table.shape[1])).any():
        own, first = sets.take(table.indices), np.repeat(sets.take(firsts), lengths)
        apart = np.flatnonzero(own != first)
        sets = connected_sets(own[apart], first[apart], sets.max() + 1)[sets]
    return sets.take(firsts), sets


def sets_of_rows(rows: Rows, a: FixedEffect, b: FixedEffect) -> tuple[Array, Array]:
    """The connected set of each level of a and of b, from one pass over the rows and without their table."""
    start, size = a.totals.shape[1], a.totals.shape[1] + b.totals.shape[1]
    sets = rows.in_bulk().total(lambda block: _Sets(connected_sets(block[a.key], start + block[b.key], size))).of_level
    return sets[:start], sets[start:]


@dataclass(frozen=True)
class _Sets:
    """The connected set of each level in some blocks. Adding two of these merges the sets that share a level."""

    of_level: Array

    def __add__(self, other: _Sets) -> _Sets:
        own_sets, other_sets = self.of_level, other.of_level + self.of_level.max() + 1
        return _Sets(connected_sets(own_sets, other_sets, other_sets.max() + 1)[own_sets])
