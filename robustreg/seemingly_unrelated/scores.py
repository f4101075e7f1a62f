"""The influence functions of several fits, side by side on the union of their rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.rows import (
    Block,
    Combination,
    InMemory,
    LocalRows,
    SideBySide,
    VectorKernel,
    example_rows,
)
from robustreg.covariance.influence import InfluenceFunctions
from robustreg.covariance.layout import SampleLayout
from robustreg.covariance.scores import OutcomeWeights
from robustreg.estimation.fit import Fit
from robustreg.roles import Role, RoleKey, VariableKey
from robustreg.seemingly_unrelated.rows import positions_of


def joint_scores(
    fits: Sequence[Fit], codes: Array, clusters: Mapping[str, Array], counts: Array | None
) -> InfluenceFunctions:
    """The influence functions of all the fits, side by side, on the union of their rows.

    `codes` and `clusters` run over the rows of one fit after another; `counts` runs over the union.
    """
    size, sizes = codes.max() + 1, [len(positions_of(fit)) for fit in fits]
    widths = [fit.equation.scores.k for fit in fits]
    aligned = [
        _AlignedFit.of(fit, own, size) for fit, own in zip(fits, np.split(codes, np.cumsum(sizes)[:-1]), strict=True)
    ]
    keys: dict[str, VariableKey] = {name: RoleKey(Role.CLUSTER, name) for name in clusters}
    first = example_rows(codes)
    rows = LocalRows({keys[name]: labels[first] for name, labels in clusters.items()}, size).for_width(sum(widths))
    derivatives = [
        OutcomeWeights(
            aligned_fit.q_and_residual,
            np.eye(k + 1, sum(widths), start) * (np.arange(k + 1) < k)[:, None],
            np.eye(k + 1)[k] / np.sqrt(len(codes)),
            aligned_fit.is_in_sample,
        )
        for aligned_fit, k, start in zip(aligned, widths, np.cumsum([0, *widths]), strict=False)
    ]
    nobs = int(size) if counts is None else round(counts.sum())
    return InfluenceFunctions(
        SampleLayout(rows, nobs, keys),
        rows,
        root=block_diag(*(aligned_fit.bread_root for aligned_fit in aligned)),
        scores=SideBySide(tuple(aligned_fit.scores for aligned_fit in aligned)),
        derivatives=derivatives,
        frequencies=None if counts is None else InMemory(counts),
        parameters=1 + (sum(widths) - 1) * size / len(codes),  # each row of the union holds several outcomes
        advice="one regression with interactions, under CR2 or wild_bootstrap",
    )


@dataclass(frozen=True)
class _AlignedFit:
    """One fit on the union of all the fits' rows. Its residuals are scaled to a mean square of one."""

    bread_root: Array
    rows: LocalRows
    columns: VectorKernel
    """Q and the scaled residuals, on the fit's own rows."""
    own_row: Array
    """For each row of the union, its position in the fit's sample, or −1."""

    @classmethod
    def of(cls, fit: Fit, codes: Array, size: int) -> _AlignedFit:
        rows, scores = fit.equation.rows.in_memory("suest"), fit.equation.scores
        solution, own_row = scores.solution, np.full(size, -1)
        own_row[codes] = np.arange(rows.n)
        scale = np.sqrt(solution.ssr / rows.n)
        weights = np.column_stack([solution.q_weights, solution.residual_weights / scale])
        return cls(solution.bread_root * scale, rows, Combination(scores.working, weights), own_row)

    def is_in_sample(self, block: Block) -> Array:
        return 1.0 * (self.own_row[block.span] >= 0)

    def q_and_residual(self, block: Block) -> Matrix:
        """Q and the scaled residuals in a block of the union. Both are zero outside the fit's sample."""
        at = self.own_row[block.span]
        values, used = np.zeros((self.bread_root.shape[1] + 1, block.size)), np.flatnonzero(at >= 0)
        if len(used):
            values[:, used] = self.columns(self.rows.at(at[used]))
        return Matrix.of(values)

    def scores(self, block: Block) -> Matrix:
        both = self.q_and_residual(block).dense
        return Matrix.of(both[:-1] * both[-1])
