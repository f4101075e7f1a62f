"""The normal equations S α = r of the fixed effects, once the largest is eliminated.

    S = D′D − C′ N⁻¹ C,

where D holds the other effects' dummies, C counts the rows that each of their levels shares with each level of the
largest, and N counts that one's. With workers and firms, S is the Laplacian of a graph of the firms, linked by the
workers who move. Conjugate gradients solve the equations from products with S, which `tabled` computes from tables
and `streamed` from passes over the rows. For weakly connected levels, `tabled` forms S and hands it to `graph_solver`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from robustreg.algebra.effects.conjugate_gradients import ConjugateGradients, NotConvergedError
from robustreg.algebra.effects.kinds import FixedEffect
from robustreg.algebra.matrix import Array
from robustreg.caching import cached_property
from robustreg.errors import EstimationError

SOLVER_ERROR_BOUND = 1e-9
"""A bound on the error of an absorbed column, relative to its length before."""


class LevelSystem(ABC):
    """The matrix S of the `others`, once the fixed effect `first` is eliminated, represented by its products."""

    first: FixedEffect
    others: Sequence[FixedEffect]

    @abstractmethod
    def times(self, values: Array) -> Array:
        """The product S values."""

    @abstractmethod
    def subtract_shares(self, values: Array, means: Array) -> Array:
        """Compute means − N⁻¹C values, in place."""

    @abstractmethod
    def cross_transposed_times(self, means: Array) -> Array:
        """The product C′ means."""

    @cached_property
    def totals(self) -> Array:
        """The diagonal of D′D."""
        return np.concatenate([effect.totals.ravel() for effect in self.others])

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of S, or an approximation of it."""
        return self.totals

    def by_effect(self, values: Array) -> list[Array]:
        """Each fixed effect's rows of an array that has a row for each column of D."""
        ends = accumulate((effect.totals.size for effect in self.others), initial=0)
        return [values[start:stop] for start, stop in pairwise(ends)]

    def dense(self) -> Array:
        """S as a dense array."""
        return self.times(np.eye(len(self.totals)))

    def solve(self, right: Array, lengths: Array) -> Array:
        """Solve S α = right, to a tolerance relative to each column's entry in `lengths`."""
        try:
            return self._iterate(right, lengths)
        except NotConvergedError:
            raise EstimationError(
                "The absorbed fixed effects did not converge, because their levels are too weakly connected, or are "
                "connected only by observations of very small weight. Absorb fewer fixed effects, drop such "
                "observations, or keep only the largest connected set of observations."
            ) from None

    def _iterate(self, right: Array, lengths: Array) -> Array:
        return ConjugateGradients.by_diagonal(self.times, self.diagonal, self.totals).solve(right, lengths)
