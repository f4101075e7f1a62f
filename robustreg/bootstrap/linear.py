"""The restricted wild bootstrap of least squares, by the algebra of Roodman, MacKinnon, Nielsen and Webb (2019).

Write the tested contrasts as Z′y, with Z orthonormal columns in the span Q of the regressors. If the
estimate misses the null by δ, the restricted residuals are u = e + Zδ. A replication multiplies cluster
g's residuals by v_g, and has

    estimate  Σ_g v_g Z_g′u_g,        score of cluster g   v_g Z_g′u_g − Z_g′Q_g Σ_h v_h Q_h′u_h.

Only the cluster sums Q_g′e_g and Q_g′Z_g appear, so the rows are read once. Both expressions are linear
in δ, so five numbers a replication give its t statistic under every null, and hence the interval.
"""

from __future__ import annotations

from dataclasses import dataclass
from operator import mul
from typing import TypeAlias

import numpy as np

from robustreg.algebra.hat import check_size
from robustreg.algebra.matrix import Array, Matrix, Sparse
from robustreg.algebra.rows import Block
from robustreg.bootstrap.draws import ClusterCells, Draws, Replications, with_progress
from robustreg.covariance.scores import Scores

_MOST_MAP_ENTRIES = 2e7
_Sums: TypeAlias = list[Array | Sparse]
"""Q_g′ times a vector, a line for each cluster, in the blocks of `Basis.products`."""


def _cluster_sums(scores: Scores, cells: ClusterCells, contrasts: Array, size: float) -> list[_Sums]:
    """The sums for the vectors e / size, Z₁, …, Z_q, in that order."""
    rows, directions = scores.rows.in_memory("wild_bootstrap"), scores.solution.q_weights
    vectors = np.column_stack([scores.solution.residual_weights / size, directions @ contrasts])
    codes, frequencies = cells.codes, scores.whitening.counts
    if codes is not None and not scores.non_nested_effects(cells.key)[0]:

        def weighted(block: Block) -> Matrix:
            matrix = scores.working(block)
            return Matrix.beside(*(matrix.copy().scale(vector) for vector in matrix.times(vectors)))

        sums = np.split(rows.group_sums([(codes, cells.size)], weighted)[0], vectors.shape[1])
        return [[part.T @ directions] for part in sums]
    check_size(scores.nobs if codes is None else rows.n, scores.k, "wild_bootstrap")
    basis = scores.hat_basis("wild_bootstrap", cells.key)
    values = rows.gather(lambda block: scores.working(block).times(vectors))
    if codes is not None or frequencies is None:
        return [basis.products(vector, codes) for vector in values.T]
    counts = rows.gather(frequencies).astype(int)
    repeats = np.repeat(np.arange(rows.n), counts)  # each repeat of a row draws its own weight
    return [[part[repeats] for part in basis.products(vector / counts, None)] for vector in values.T]


@dataclass(frozen=True)
class _Resampled:
    """What multiplying each cluster's part of one vector u by a weight does to the estimates and the scores."""

    own: Array
    """Z_g′u_g: q × cells."""
    factors: list[tuple[_Sums, Array | Sparse | None]]
    """Z_g′Q_g for each contrast, and Q_h′u_h, block by block. If the second is None, the first are the products."""

    @classmethod
    def of(cls, vector: _Sums, tested: list[_Sums], contrasts: Array) -> _Resampled:
        factors: list[tuple[_Sums, Array | Sparse | None]] = []
        for right, *lefts in zip(vector, *tested, strict=True):
            # With few clusters the G × G products are smaller than their factors, however many levels are absorbed.
            if right.shape[0] ** 2 <= right.size:
                factors.append(([left @ right.T for left in lefts], None))
            else:
                factors.append((lefts, right.T))
        return cls((vector[0][:, : len(contrasts)] @ contrasts).T, factors)

    def replicate(self, v: Array) -> tuple[Array, Array]:
        """The estimates (q × draws) and the clusters' scores (q × G × draws)."""
        scores = self.own[:, :, None] * v
        for lefts, right in self.factors:
            refit = v if right is None else right @ v
            for score, left in zip(scores, lefts, strict=True):
                score -= left @ refit
        return self.own @ v, scores


def replications(scores: Scores, contrasts: Array, size: float, cells: ClusterCells, draws: Draws) -> Replications:
    """For orthonormal `contrasts` of Q′y, in units of `size`."""
    residuals, *tested = _cluster_sums(scores, cells, contrasts, size)
    if len(tested) > 1:
        return _Joint(residuals, tested, contrasts, cells, draws)
    base, slope = (_Resampled.of(vector, tested, contrasts) for vector in (residuals, tested[0]))
    variance = float(cells.covariance(base.own.T, base.own.T)[0])

    def polynomials(v: Array, pattern: str = "gb,gb->b") -> list[Array]:
        (a0,), (s0,) = base.replicate(cells.spread(v))
        (a1,), (s1,) = slope.replicate(cells.spread(v))
        return [a0, a1, *(cells.covariance(x, y, pattern) for x, y in ((s0, s0), (s0, s1), (s1, s1)))]

    # With many more cells than groups it pays to find each coefficient as a form in the weights, once.
    as_forms = (
        4 * cells.groups < cells.size and cells.groups * cells.size < _MOST_MAP_ENTRIES and cells.groups < draws.reps
    )
    forms = polynomials(np.eye(cells.groups), "ga,gb->ab") if as_forms else []
    terms = []
    for v in with_progress(draws.batches(cells.groups if as_forms else cells.size), draws.reps):
        found = np.array([f @ v if f.ndim == 1 else np.sum(v * (f @ v), axis=0) for f in forms] or polynomials(v))
        alike = _constant(v)
        found[:, alike] = np.outer([0, 1, 0, 0, 0], np.sign(v[0, alike])) + np.array([[0], [0], [variance], [0], [0]])
        terms.append(found)
    return _Single(np.hstack(terms), variance, cells)


@dataclass(frozen=True)
class _Single:
    terms: Array
    """t = (a₀ + a₁δ) / √(c₀ + 2c₁δ + c₂δ²): the five coefficients of each draw."""
    variance: float
    cells: ClusterCells

    def statistics(self, gap: Array) -> tuple[float, Array]:
        a0, a1, c0, c1, c2 = self.terms
        return float(self.cells.t(gap, np.array([self.variance]))[0]), self.cells.t(
            a0 + a1 * gap, c0 + gap * (2 * c1 + gap * c2)
        )


@dataclass(frozen=True)
class _Joint:
    residuals: _Sums
    tested: list[_Sums]
    contrasts: Array
    cells: ClusterCells
    draws: Draws

    def statistics(self, gap: Array) -> tuple[float, Array]:
        cells, own = self.cells, _Resampled.of(self.residuals, self.tested, self.contrasts).own
        observed = float(cells.studentized(gap[:, None], own[:, :, None])[0])
        restricted = [e + sum(map(mul, z, gap)) for e, *z in zip(self.residuals, *self.tested, strict=True)]
        resampled = _Resampled.of(restricted, self.tested, self.contrasts)
        batches = self.draws.batches(cells.size)
        found = [
            np.where(_constant(v), observed, cells.studentized(*resampled.replicate(cells.spread(v))))
            for v in with_progress(batches, self.draws.reps)
        ]
        return observed, np.concatenate(found)


def _constant(v: Array) -> Array:
    """The draws that weigh all clusters alike. They tie with the sample, which rounding must not undo."""
    # Among 64 clusters or more such a draw does not occur, so the check is spared.
    return (v == v[0]).all(axis=0) if len(v) < 64 else np.zeros(v.shape[1], dtype=bool)
