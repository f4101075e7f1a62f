"""The normal equations of `levels`, from the cross-tabulations of the fixed effects.

If the levels are well connected, a few products with the tables solve the equations, and S is never formed. Otherwise
S is formed as a `graph`. It is formed at once if that costs less than trying, as it does when few workers move.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from robustreg.algebra.effects import tables
from robustreg.algebra.effects.conjugate_gradients import ConjugateGradients, NotConvergedError
from robustreg.algebra.effects.graph import LevelGraph, schur_complement
from robustreg.algebra.effects.graph_solver import DIAGONAL_TRIAL_STEPS, solve_on_graph
from robustreg.algebra.effects.kinds import FixedEffect
from robustreg.algebra.effects.levels import LevelSystem
from robustreg.algebra.effects.tables import Table
from robustreg.algebra.matrix import Array, Sparse
from robustreg.algebra.rows import call_in_threads, map_in_threads
from robustreg.caching import cached_property

_LEVELS_AT_ONCE = 16_384
_RUNS = 8
_MOST_FORMING_WORK = 1e8
_LEAST_FORMING_WORK = 1e5
"""The overhead of forming even a small S, in the multiplications of sparse entries that would take as long."""
_DENSE_SPEEDUP = 50


@dataclass(frozen=True)
class TabledSystem(LevelSystem):
    """The normal equations, with D′D and C held as a table for each pair of fixed effects."""

    first: FixedEffect
    others: Sequence[FixedEffect]
    shared: Sequence[Table]
    """The columns of C for each of the others."""
    crossed: Sequence[Table]
    """The blocks of D′D above its diagonal, for each of the `_pairs`."""

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self.others)), 2))

    @cached_property
    def _slices(self) -> list[_Slice]:
        """C in slices of few enough rows that their product stays in the cache."""
        inverse, step = self._inverse_sizes[:, None], max(_LEVELS_AT_ONCE, len(self.totals))
        return [
            _Slice(at, inverse[at], *zip(*(tables.row_slice(table, at) for table in self.shared), strict=True))
            for at in (slice(start, start + step) for start in range(0, len(inverse), step))
        ]

    @property
    def _inverse_sizes(self) -> Array:
        return 1 / self.first.totals.ravel()

    def subtract_shares(self, values: Array, means: Array) -> Array:
        def subtract(part: _Slice) -> None:
            means[part.levels] -= part.shares(self.by_effect(values))

        call_in_threads([partial(subtract, part) for part in self._slices], self._is_large)
        return means

    def cross_transposed_times(self, means: Array) -> Array:
        return self._total([partial(part.transposed_times, means[part.levels]) for part in self._slices])

    def times(self, values: Array) -> Array:
        parts = self.by_effect(values)

        def through_first(part: _Slice) -> Array:
            return part.transposed_times(part.shares(parts))

        def between_others(a: int, b: int, table: Table) -> Array:
            product = np.zeros(values.shape)
            self.by_effect(product)[a] -= table @ parts[b]
            self.by_effect(product)[b] -= table.T @ parts[a]
            return product

        terms = [partial(between_others, *pair, table) for pair, table in zip(self._pairs, self.crossed, strict=True)]
        terms += [partial(through_first, part) for part in self._slices]
        return self.totals[:, None] * values - self._total(terms)

    @property
    def _is_large(self) -> bool:
        return len(self._slices) > 1

    def _total(self, terms: Sequence[Callable[[], Array]]) -> Array:
        def add_up(run: Sequence[Callable[[], Array]]) -> Array:
            return reduce(operator.iadd, (term() for term in run))

        return reduce(operator.iadd, map_in_threads(add_up, terms, _RUNS if self._is_large else 1))

    def share_table(self) -> Sparse:
        """The matrix N⁻¹C."""
        return tables.joined([[tables.scaled_rows(table, self._inverse_sizes) for table in self.shared]])

    def _graph(self) -> LevelGraph:
        crossed = dict(zip(self._pairs, self.crossed, strict=True))
        gram = [
            [crossed.get((a, b), sparse.diags_array(one.totals.ravel(), format="csr")) for b in range(len(self.others))]
            for a, one in enumerate(self.others)
        ]
        sizes = [len(component) for effect in self.others for component in effect.totals]
        components = np.repeat(np.arange(len(sizes)), sizes)
        return LevelGraph(schur_complement(gram, self.shared, self._inverse_sizes), self.totals, components)

    def dense(self) -> Array:
        return tables.joined(self._graph().blocks).toarray()

    @cached_property
    def diagonal(self) -> Array:
        def explained(part: _Slice) -> Array:
            return np.concatenate(
                [tables.entrywise(np.square, one).T @ part.inverse_sizes[:, 0] for one in part.shared]
            )

        return self.totals - self._total([partial(explained, part) for part in self._slices])

    def _forming_work(self) -> float:
        """About the number of multiplications of sparse entries that forming S takes."""
        entries = tables.row_entries(self.shared)
        dense_width = sum(table.shape[1] for table in self.shared if isinstance(table, np.ndarray))
        return _LEAST_FORMING_WORK + np.sum(entries**2) + len(entries) * dense_width**2 / _DENSE_SPEEDUP

    def _iterate(self, right: Array, lengths: Array) -> Array:
        if (work := self._forming_work()) > _MOST_FORMING_WORK:
            return super()._iterate(right, lengths)
        if work > DIAGONAL_TRIAL_STEPS * sum(table.size for table in self.shared):
            with suppress(NotConvergedError):
                trial = ConjugateGradients.by_diagonal(self.times, self.diagonal, self.totals, DIAGONAL_TRIAL_STEPS)
                return trial.solve(right, lengths)
        return solve_on_graph(self._graph(), right, lengths)


class _Slice(NamedTuple):
    """The rows of C and N for some levels of the largest fixed effect."""

    levels: slice
    inverse_sizes: Array
    shared: Sequence[Table]
    transposed: Sequence[Table]

    def shares(self, values: Sequence[Array]) -> Array:
        """The product N⁻¹C values, from each fixed effect's values."""
        product = tables.sum_of_products(self.shared, values)
        product *= self.inverse_sizes
        return product

    def transposed_times(self, means: Array) -> Array:
        """The product C′ means."""
        return np.concatenate([table @ means for table in self.transposed])
