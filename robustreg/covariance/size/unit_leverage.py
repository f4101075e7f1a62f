"""Observations of leverage one. Their residuals are zero whatever their errors, so their variance is not estimable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustreg.algebra.hat import LEVERAGE_ONE
from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.rows import Block
from robustreg.algebra.vectors import unit_rows
from robustreg.covariance.regression_scores import RegressionScores
from robustreg.errors import count, listing

_MOST_LEVELS = 300
"""With more levels than this in the other fixed effects, the search counts only the largest, to stay cheap."""


@dataclass(frozen=True)
class UnitLeverageRows:
    """The rows of one block that have leverage one."""

    q: Array
    """The rows of Q that have leverage one."""
    positions: Array
    """The positions of those rows in the data."""

    @classmethod
    def among(cls, block: Block, working: Matrix, chosen: Array, q_weights: Array) -> list[UnitLeverageRows]:
        """The chosen rows of a block, in a list that is empty if there are none."""
        if not chosen.any():
            return []
        scattered = [(index[chosen], value[chosen]) for index, value in working.scattered]
        q = Matrix(working.dense[:, chosen], working.at, working.width, scattered).times(q_weights).T
        return [cls(q, block.rows.positions()[block.span][chosen])]

    @classmethod
    def search(cls, scores: RegressionScores, feature: str) -> list[UnitLeverageRows]:
        """The rows of leverage one in the whole sample, from one pass over the data."""
        working, q_weights, effects = scores.working, scores.solution.q_weights, scores.whitening.effects
        cheap = effects is None or sum(effects.widths[i] for i in effects.others) <= _MOST_LEVELS
        leverage = scores.leverage(feature, all_effects=cheap and scores.layout.row_names is not None)

        def in_block(block: Block) -> list[UnitLeverageRows]:
            matrix = working(block)
            return cls.among(block, matrix, leverage(block, matrix) > 1 - LEVERAGE_ONE, q_weights)

        return scores.rows.total(in_block)

    @staticmethod
    def inestimable_space(found: Sequence[UnitLeverageRows]) -> Array:
        """Σ qᵢqᵢ′ over the rows that were found."""
        return np.sum([part.q.T @ part.q for part in found], axis=0)

    @staticmethod
    def described(scores: RegressionScores, found: Sequence[UnitLeverageRows]) -> str:
        """The number of rows and their index labels, for a note."""
        positions = np.concatenate([part.positions for part in found])
        names = scores.layout.row_names
        return count(len(positions), "row") + ("" if names is None else f" (index {listing(names(positions))})")


def depends_on(contrasts: Array, inestimable_space: Array) -> Array:
    """Which contrasts have a component in the directions that `inestimable_space` spans."""
    unit = unit_rows(contrasts)
    return np.einsum("ij,ij->i", unit @ inestimable_space, unit) > 1e-13
