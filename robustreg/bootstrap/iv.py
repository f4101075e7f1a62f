"""The restricted efficient wild bootstrap of 2SLS and LIML (Davidson and MacKinnon 2010).

Under the null, LIML gives the structural residuals u. The endogenous regressors are regressed on the instruments Z
and u, and V is what Z's part leaves of them. A replication multiplies each cluster's rows of u and V by its weight,
rebuilds the regressors as ZΠ + V, and estimates again. All these vectors lie in the span of the factorized design,
so they are held as coordinates, and the rows enter only through each cluster's cross-products of that basis.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from robustreg.algebra.hat import check_size
from robustreg.algebra.matrix import Array, sums_by
from robustreg.bootstrap.draws import ClusterCells, Draws, with_progress
from robustreg.estimation.iv.estimators import IVEquation

_FEATURE = "wild_bootstrap"


@dataclass(frozen=True)
class _Products:
    """Each cell's cross-products of the basis: as a matrix for each, or as its rows where those are fewer."""

    values: Array
    codes: Array | None = None

    @classmethod
    def of(cls, basis: Array, cells: ClusterCells) -> _Products:
        if cells.codes is None or cells.size * basis.shape[1] > 2 * len(basis):
            return cls(basis, cells.codes)
        order = np.argsort(cells.codes.astype(np.min_scalar_type(cells.size)), kind="stable")
        lines = np.take(basis, order, axis=0)
        ends = np.append(0, np.cumsum(np.bincount(cells.codes)))
        return cls(np.array([lines[start:stop].T @ lines[start:stop] for start, stop in pairwise(ends)]))

    def _summed(self, lines: Array) -> Array:
        return lines if self.codes is None else sums_by(self.codes, np.ones(len(lines)), lines)

    def times(self, vectors: Array) -> Array:
        """cells × basis × vectors."""
        if self.values.ndim == 3:
            return self.values @ vectors
        return np.stack([self._summed(self.values * one[:, None]) for one in (self.values @ vectors).T], axis=2)

    def form(self, a: Array, b: Array) -> Array:
        """a′M_c b for each cell and each column of a and b."""
        if self.values.ndim == 2:
            return self._summed((self.values @ a) * (self.values @ b))
        return self.values.reshape(len(self.values), -1) @ (a[:, None] * b).reshape(-1, a.shape[1])


@dataclass(frozen=True)
class InstrumentalReplications:
    """Coordinates run: exogenous regressors, effects that cross the clusters, instruments, and the rest."""

    products: _Products
    cells: ClusterCells
    draws: Draws
    regressors: Array
    residual: Array
    contrasts: Array
    """Of the coefficients on `regressors`."""
    bounds: tuple[int, int, int]
    """Where the first three kinds of coordinates end."""
    fuller: float | None
    """For LIML, what is taken off κ."""

    @classmethod
    def of(
        cls, equation: IVEquation, contrasts: Array, size: float, cells: ClusterCells, draws: Draws
    ) -> InstrumentalReplications:
        scores, structure, factors = equation.scores, equation.iv_design.structural, equation.design.factors
        rest = structure.first_endogenous + np.flatnonzero(factors.norms[structure.first_endogenous :])
        used = np.concatenate([structure.exogenous, structure.instruments, rest])
        k = len(structure.exogenous)
        rows = scores.rows.in_memory(_FEATURE)
        absorbed, width = scores.effect_columns(_FEATURE, cells.key, dense=True)
        check_size(scores.nobs if cells.codes is None else rows.n, len(used) + width, _FEATURE)
        basis = scores.columns(_FEATURE, factors.basis[:, used])
        if absorbed is not None:
            basis = np.hstack([basis[:, :k], rows.gather(lambda block: absorbed(block).dense), basis[:, k:]])
        if cells.codes is None and scores.whitening.counts is not None:  # each repeat of a row draws its own weight
            counts = rows.gather(scores.whitening.counts)
            basis = np.repeat(basis / np.sqrt(counts)[:, None], counts.astype(int), axis=0)
        levels = basis.shape[1] - len(used)
        vectors = np.column_stack([structure.regressors, equation.residual_coordinates() / size])[used]
        vectors = np.insert(vectors, [k] * levels, 0.0, axis=0)
        change = np.linalg.lstsq(
            structure.regressors, equation.regressor_coordinates()[0] @ equation.solution.bread_root, rcond=None
        )[0]
        bounds = k, k + levels, k + levels + len(structure.instruments)
        fuller = None if equation.fuller is None else equation.fuller / equation.iv_design.df_first_stage
        return cls(
            _Products.of(basis, cells),
            cells,
            draws,
            vectors[:, :-1],
            vectors[:, -1],
            np.linalg.solve(change.T, contrasts),
            bounds,
            fuller,
        )

    def _null_model(self, gap: Array) -> tuple[Array, Array]:
        """The coordinates of [u, V], and of ZΠ."""
        x, end, q = self.regressors, self.bounds[2], len(gap)
        outcome = self.residual + x @ np.linalg.lstsq(self.contrasts.T, gap, rcond=None)[0]
        free = x @ np.linalg.qr(self.contrasts, mode="complete")[0][:, q:]
        unexplained = np.linalg.norm(np.linalg.qr(np.column_stack([free, outcome]))[0][end:], 2) ** 2
        blend = free.copy()
        blend[end:] *= 1 - 1 / unexplained
        u = outcome - free @ np.linalg.solve(blend.T @ free, blend.T @ outcome)
        endogenous = x[:, self.bounds[0] :]
        explained = endogenous - np.outer(u, u[end:] @ endogenous[end:] / (u[end:] @ u[end:]))
        explained[end:] = 0.0
        return np.column_stack([u, endogenous - explained]), explained

    def statistics(self, gap: Array) -> tuple[float, Array]:
        errors, explained = self._null_model(gap)
        with_basis = self.products.times(errors)
        shared = errors, explained, with_basis[:, : self.bounds[2]].copy(), errors.T @ with_basis
        batches = self.draws.batches(max(self.cells.size, len(self.products.values), len(errors) ** 2 // 4))
        found = [self._replicate(self.cells.spread(v), *shared) for v in with_progress(batches, self.draws.reps)]
        return float(self._replicate(np.ones((self.cells.size, 1)), *shared)[0]), np.concatenate(found)

    def _replicate(self, v: Array, errors: Array, explained: Array, with_z: Array, with_self: Array) -> Array:
        k, start, end = self.bounds
        on_z = np.tensordot(v.T, with_z, 1)  # Z′[u, V] in each draw: draws × Z × (1 + endogenous)
        both = on_z + np.column_stack([np.zeros(end), explained[:end]])  # Z′[u, endogenous regressors]
        moments = both[:, start:].transpose(0, 2, 1) @ both[:, start:]
        if self.fuller is not None:
            left = np.tensordot(v.T**2, with_self, 1) - on_z.transpose(0, 2, 1) @ on_z
            share = np.linalg.eigvals(np.linalg.pinv(moments + left) @ moments).real.min(axis=1)
            moments = moments - (share / (1 - share) - self.fuller)[:, None, None] * left
        inverse = 1 / moments[:, 1:, 1:] if moments.shape[1] == 2 else np.linalg.pinv(moments[:, 1:, 1:])
        slopes = np.einsum("bij,bj->ib", inverse, moments[:, 1:, 0])
        less = np.vstack([np.ones(v.shape[1]), -slopes])
        others = np.einsum("bzj,jb->zb", both[:, :start], less)
        fitted = explained @ slopes  # the residuals are the weighted `errors @ less`, minus this
        fitted[:start] += others
        scores = []
        for contrast in self.contrasts.T:
            pull = np.einsum(
                "bij,bj->bi", inverse, contrast[k:] - np.einsum("z,bzj->bj", contrast[:k], both[:, :k, 1:])
            )
            direction = np.zeros_like(fitted)
            direction[:k], direction[start:end] = contrast[:k, None], np.einsum("bzj,bj->zb", both[:, start:, 1:], pull)
            own = with_z.reshape(len(v), -1) @ (direction[:end, None] * less).reshape(-1, v.shape[1])
            scores.append(v * own - self.products.form(direction, fitted))
        return self.cells.studentized(self.contrasts.T @ np.vstack([others[:k], slopes]), np.array(scores))
