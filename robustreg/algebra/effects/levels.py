"""The normal equations S α = r of the fixed effects, once the largest is eliminated.

    S = D′D − C′ N⁻¹ C,

where D holds the other effects' dummies, C counts the rows that each of their levels shares with
each level of the largest, and N counts that one's. S is a weighted graph Laplacian. When the graph
is well connected, conjugate gradients solve it in a few steps. When it is not (workers who move only
to nearby firms), they crawl, as alternating projections do; but such a graph has a narrow envelope,
so a sparse factorization is cheap, and it takes over as the preconditioner.
"""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from robustreg.algebra.matrix import Array, Sparse
from robustreg.algebra.rows import map_in_threads
from robustreg.algebra.sparse_lu import symmetric_lu
from robustreg.caching import cached_property
from robustreg.errors import EstimationError

SOLVER_ERROR_BOUND = 1e-9
"""A bound on the error of an absorbed column, relative to its length before."""

_TOLERANCE = 1e-12
_ROUNDING_FLOOR = 1e-10
_LEVELS_AT_ONCE = 8192
_TRIAL_STEPS = 4
_MOST_STEPS = 20_000
_MOST_FACTOR_WORK = 5e9
_MOST_PRODUCT_ENTRIES = 1e8


class LevelSystem(ABC):
    """The matrix S of the normal equations, represented by its products with vectors."""

    @property
    @abstractmethod
    def totals(self) -> Array:
        """The diagonal of D′D."""

    @abstractmethod
    def times(self, values: Array) -> Array:
        """The product S values."""

    @abstractmethod
    def subtract_shares(self, values: Array, means: Array) -> Array:
        """Compute means − N⁻¹C values, in place."""

    @abstractmethod
    def cross_transposed_times(self, means: Array) -> Array:
        """The product C′ means."""

    def dense(self) -> Array:
        """S as a dense array."""
        return self.times(np.eye(len(self.totals)))

    @property
    def _diagonal(self) -> Array:
        """The diagonal of S, or an approximation of it, for the preconditioner."""
        return self.totals

    def _factorized(self) -> Callable[[Array], Array] | None:
        return None

    def solve(self, right: Array, lengths: Array) -> Array:
        """Solve S α = right by preconditioned conjugate gradients, to a tolerance relative to each of `lengths`."""
        size = self.totals[:, None]
        diagonal = np.maximum(self._diagonal[:, None], 1e-3 * size)
        precondition: Callable[[Array], Array] = diagonal.__rtruediv__

        def distance(residual: Array) -> Array:
            return np.sqrt(_dots(residual, residual / size)) / np.maximum(lengths, 1e-300)

        solution, direction, best = (np.zeros_like(right) for _ in range(3))
        residual, previous = right.copy(), np.zeros(len(lengths))
        start = best_distance = distance(right)
        active = best_distance > _TOLERANCE
        for step in range(_MOST_STEPS):
            if not active.any():
                return best
            slow = step == _TRIAL_STEPS and (best_distance > 0.01 * start)[active].any()
            if slow and (direct := self._factorized()) is not None:
                precondition, previous = direct, 0 * previous
            preconditioned = precondition(residual) * active
            current = _dots(residual, preconditioned)
            direction = preconditioned + direction * _ratio(current, previous)
            image = self.times(direction)
            step_length = _ratio(current, _dots(direction, image))
            solution += step_length * direction
            residual -= step_length * image
            previous, new_distance = current, distance(residual)
            best, best_distance = (
                np.where(new_distance < best_distance, solution, best),
                np.minimum(new_distance, best_distance),
            )
            # S is singular, so rounding in r leaves a part that no α explains. Beyond it, the steps diverge.
            active &= (best_distance > _TOLERANCE) & ~(
                (best_distance < _ROUNDING_FLOOR) & (new_distance > 100 * best_distance)
            )
        if (best_distance < _ROUNDING_FLOOR).all():
            return best
        raise EstimationError(
            f"The absorbed fixed effects did not converge in {_MOST_STEPS:,} iterations, because their levels are too "
            "weakly connected. Absorb fewer fixed effects, or keep only the largest connected set of observations."
        )


class _Slice(NamedTuple):
    """Some rows of a sparse matrix, which share its memory."""

    levels: slice
    rows: Sparse
    transposed: sparse.csc_array

    @classmethod
    def of(cls, matrix: Sparse, levels: slice) -> _Slice:
        starts = matrix.indptr[levels.start : levels.stop + 1]
        entries, shape = slice(starts[0], starts[-1]), (len(starts) - 1, matrix.shape[1])
        both = sparse.csr_array(shape), sparse.csc_array(shape[::-1])
        for one in both:  # their constructors would copy a view
            one.data, one.indices, one.indptr = matrix.data[entries], matrix.indices[entries], starts - starts[0]
        return cls(levels, *both)


@dataclass(frozen=True)
class TabledSystem(LevelSystem):
    """The normal equations, with the tables D′D and C held as sparse matrices."""

    gram: Sparse
    """The cross-products D′D of the other effects' dummies."""
    shared: Sparse
    """The matrix C."""
    sizes: Array
    """The diagonal of N."""

    @property
    def totals(self) -> Array:
        return self.gram.diagonal()

    @cached_property
    def _slices(self) -> list[_Slice]:
        """C in slices of few enough rows that their product stays in the cache."""
        step = max(_LEVELS_AT_ONCE, self.shared.shape[1])
        return [_Slice.of(self.shared, slice(start, start + step)) for start in range(0, len(self.sizes), step)]

    def _total(self, kernel: Callable[[_Slice], Array]) -> Array:
        def work(slices: Sequence[_Slice]) -> Array:
            return reduce(operator.iadd, map(kernel, slices))

        return reduce(operator.iadd, map_in_threads(work, self._slices))

    def _shares(self, part: _Slice, values: Array) -> Array:
        product = part.rows @ values
        product /= self.sizes[part.levels, None]
        return product

    def subtract_shares(self, values: Array, means: Array) -> Array:
        def kernel(part: _Slice) -> Array:
            means[part.levels] -= self._shares(part, values)
            return np.zeros(0)

        self._total(kernel)
        return means

    def cross_transposed_times(self, means: Array) -> Array:
        return self._total(lambda part: part.transposed @ means[part.levels])

    def share_table(self) -> Sparse:
        """The matrix N⁻¹C."""
        values = self.shared.data / np.repeat(self.sizes, np.diff(self.shared.indptr))
        return sparse.csr_array((values, self.shared.indices, self.shared.indptr), shape=self.shared.shape)

    def matrix(self) -> Sparse:
        """S as a sparse matrix."""
        return sparse.csr_array(self.gram - self.shared.T @ self.share_table())

    def dense(self) -> Array:
        return self.matrix().toarray()

    def times(self, values: Array) -> Array:
        return self.gram @ values - self._total(lambda part: part.transposed @ self._shares(part, values))

    @cached_property
    def _diagonal(self) -> Array:
        """The diagonal of S."""
        shared = self.shared
        squares = sparse.csr_array((shared.data**2, shared.indices, shared.indptr), shape=shared.shape)
        return self.gram.diagonal() - squares.T @ (1 / self.sizes)

    def _factorized(self) -> Callable[[Array], Array] | None:
        """An approximate generalized inverse of S, from a sparse factorization; None if that would cost too much."""
        if np.sum(np.diff(self.shared.indptr).astype(float) ** 2) > _MOST_PRODUCT_ENTRIES:
            return None
        singular = self.matrix()
        regular = sparse.csr_array(singular + sparse.diags_array(1e-8 * self.gram.diagonal()))
        if _factor_work(regular) > _MOST_FACTOR_WORK:
            return None
        try:
            lu = symmetric_lu(regular.tocsc(), "MMD_AT_PLUS_A")
        except MemoryError:  # conjugate gradients need no factorization, only more steps
            return None
        if lu is None:
            return None
        solve = lu.solve
        # One solve would magnify rounding along the null space of S. With S between two, that part vanishes.
        return lambda residual: solve(singular @ solve(residual))


def _factor_work(system: Sparse) -> float:
    """A bound on the operations of a Cholesky factorization, from the envelope of a good ordering."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    # A level that meets most others, such as a year, goes last and adds one to every front.
    hubs = np.diff(system.indptr) > 10 * np.sqrt(system.shape[0])
    core, fronts = system[~hubs][:, ~hubs], np.arange(hubs.sum(), dtype=float)
    if not hubs.all():
        place = np.argsort(reverse_cuthill_mckee(core, symmetric_mode=True))
        first_column = np.minimum.reduceat(place[core.indices], core.indptr[:-1])
        fronts = np.append(fronts, hubs.sum() + np.cumsum(np.bincount(first_column, minlength=len(place)) - 1))
    return float(fronts @ fronts)


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)


def _ratio(a: Array, b: Array) -> Array:
    """The ratio a/b, or zero where b is not positive."""
    return np.divide(a, b, where=b > 0, out=np.zeros_like(a))
