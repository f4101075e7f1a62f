"""Weighted least squares of y on unit effects, period effects, indicators of cells, and covariates.

The period effects and the indicators are functions B of the cell alone. With the unit effects subtracted, their
cross-products are

    B̈′WB̈ = B′ (diag(W_c) − Σᵢ wᵢwᵢ′/Wᵢ) B,

where wᵢ holds the weights of unit i by cell. That takes one sparse product however many indicators there are, where
a design matrix would have an entry for every row and indicator. The covariates follow by Frisch and Waugh's theorem.
Cross-sections have cohort effects in place of unit effects.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack

from robustreg.algebra.effects.kinds import singletons
from robustreg.algebra.matrix import Array, Sparse, sums_by
from robustreg.algebra.qr import factorize
from robustreg.algebra.rows import Computed, InMemory, LocalRows, is_nested
from robustreg.caching import cached_property
from robustreg.errors import EstimationError, WarningNote, listing
from robustreg.estimation.did.design import Design

MOST_INDICATORS = 10_000
_DEPENDENT = 1e-11
"""An indicator is collinear if the others leave less than this share of its sum of squares."""
_SOLVER_ERROR = 1e-10
_NEGLIGIBLE = 1e-6


class TwoWayRegression:
    """The regression on the `fitted` rows of a design. Its residuals extend to the other rows, as prediction errors.

    `indicator` gives each cell's indicator as 0, 1, …, or −1 if it has none.
    """

    def __init__(self, design: Design, fitted: Array, indicator: Array | None = None) -> None:
        self.design, self.fitted, self.w = design, fitted, design.w * fitted
        self.level = design.unit if design.is_panel else design.cohort
        self.totals = np.bincount(self.level, self.w)
        self._inverse_totals = np.divide(1, self.totals, out=np.zeros(len(self.totals)), where=self.totals > 0)
        self.dummies = _dummies(design, indicator)
        weights = design.sums_by_cell(self.level, self.w)
        shares = weights.data * np.repeat(self._inverse_totals, np.diff(weights.indptr))
        self.means = sparse.csr_array((shares, weights.indices, weights.indptr), weights.shape)
        """Each level's shares of its weight by cell, which turn values of the cells into the level's means."""
        totals = design.cell_sums(self.w)
        gram = self.dummies.T @ (sparse.diags_array(totals) - weights.T @ self.means) @ self.dummies
        self.system = _Semidefinite(gram.toarray(), self.dummies.T @ totals)

        net, on_dummies = self._net_of_dummies(np.vstack([design.x, design.y]))
        transform, self.collinear, norms = self._orthogonalize(net[:-1])
        basis = transform[:, ~self.collinear] / norms[~self.collinear]
        self.q = basis.T @ net[:-1]
        """An orthonormal basis of the covariates, net of all the effects: columns × rows."""
        self.q_on_dummies = on_dummies[:, :-1] @ basis
        slopes = self.q @ (self.w * net[-1])
        self.coefficients = on_dummies[:, -1] - self.q_on_dummies @ slopes
        self.residuals = net[-1] - slopes @ self.q
        self._null = transform[:, self.collinear]
        self._collinear_on_dummies = on_dummies[:, :-1] @ self._null

    def _net_of_dummies(self, columns: Array) -> tuple[Array, Array]:
        """The residuals of some columns on the levels and the dummies, in place, and the dummies' coefficients."""
        cell, sums = self.design.cell, []
        for column in columns:
            column -= (np.bincount(self.level, self.w * column) * self._inverse_totals).take(self.level)
            sums.append(self.design.cell_sums(self.w * column))
        coefficients = self.system.solve(self.dummies.T @ np.transpose(sums))
        for column, by_cell in zip(columns, (self.dummies @ coefficients).T, strict=True):
            column += (self.means @ by_cell).take(self.level)
            column -= by_cell.take(cell)
        return columns, coefficients

    def _orthogonalize(self, net: Array) -> tuple[Array, Array, Array]:
        """The triangular matrix that makes the covariates orthogonal, which are collinear, and their lengths."""
        if not len(net):
            return np.eye(0), np.zeros(0, dtype=bool), np.zeros(0)
        design, rows = self.design, LocalRows({}, len(self.w)).for_width(len(net))
        precision = design.covariates.precision
        error = precision * self._lengths(design.x) + _SOLVER_ERROR * self._lengths(design.x - design.x[:, :1])
        columns, weights = Computed(InMemory(net.T)), InMemory(self.w)
        factors = factorize(rows, columns, weights, precision, outcome=-1, ones_first=False, error=error)
        return factors.transform, factors.collinear, factors.norms

    def _lengths(self, columns: Array) -> Array:
        return np.sqrt(np.einsum("ji,ji,i->j", columns, columns, self.w))

    @property
    def is_identified(self) -> Array:
        """Which dummies have a coefficient that the rows determine."""
        x, precision = self.design.x, self.design.covariates.precision
        rounding = 10 * (precision * np.abs(x).max(axis=1)) @ np.abs(self._null) if self.collinear.any() else 0.0
        spread = np.abs(self._collinear_on_dummies) > _NEGLIGIBLE * x[self.collinear].std(axis=1) + rounding
        return ~(spread.any(axis=1) | (np.abs(self.system.null_space) > _NEGLIGIBLE).any(axis=1))

    @property
    def is_predictable(self) -> Array:
        """The rows whose unit effect and period effect the fitted rows determine together."""
        null = self.system.null_space
        by_cell = self.dummies @ (null @ np.random.default_rng(0).normal(size=null.shape[1]))
        is_connected = np.abs(by_cell[self.design.cell] - (self.means @ by_cell)[self.level]) < _NEGLIGIBLE
        return is_connected & (self.totals > 0)[self.level]

    @property
    def df_factor(self) -> float:
        """CR1's factor (n − 1)/(n − k). As in `reghdfe`, k leaves out the effects that are nested in the clusters."""
        design, n = self.design, int(self.fitted.sum())
        k = 1 + self.system.rank + len(self.q)
        if not design.is_panel:
            cluster = design.cluster[self.fitted]
            if not is_nested(design.cohort[self.fitted], cluster):
                k += int(np.count_nonzero(self.totals)) - 1
            if is_nested(period := design.period[self.fitted], cluster):
                k -= len(np.unique(period)) - 1
        return (n - 1) / max(n - k, 1)

    def influence_of_coefficients(self, contrasts: Array) -> LinearInfluence:
        """The influence functions of some combinations of the dummies' coefficients: dummies × combinations."""
        by_cell = self.dummies @ self.system.solve(contrasts)
        return LinearInfluence(self._rows, by_cell, -self.q_on_dummies.T @ contrasts)

    @cached_property
    def _rows(self) -> ScoreRows:
        return ScoreRows(self, self.w, self.residuals)


def _dummies(design: Design, indicator: Array | None) -> Sparse:
    """B, as cells × dummies: one for each period, and then the indicators."""
    cells, columns = np.arange(design.n_cells), design.period_of_cell
    if indicator is not None:
        cells = np.append(cells, np.flatnonzero(indicator >= 0))
        columns = np.append(columns, len(design.periods) + indicator[indicator >= 0])
    return sparse.csr_array((np.ones(len(cells)), (cells, columns)))


def without_singletons(design: Design, rows: Array) -> Array:
    """The mask `rows` without observations that are alone in their period or unit (in cross-sections, cohort)."""
    level, kept = design.unit if design.is_panel else design.cohort, rows.copy()
    kept[rows] = ~singletons([level[rows], design.period[rows]], None)
    return kept


def omitted_covariate_notes(untreated: TwoWayRegression, rows: Array) -> list[str]:
    """Notes on the covariates that are collinear on all the `rows`. Those that are so only if untreated are refused."""
    if not untreated.collinear.any():
        return []
    design, omitted = untreated.design, TwoWayRegression(untreated.design, rows).collinear
    names, terms = np.array(design.covariates.names, dtype=object), np.array(design.covariates.terms, dtype=object)
    if (alone := untreated.collinear & ~omitted).any():
        raise EstimationError(
            f"The coefficient of {listing(names[alone])} cannot be estimated from the untreated observations, where "
            "it is collinear with the unit effects, the period effects and the other covariates. It cannot be told "
            "apart from the effect of treatment, so leave it out."
        )
    text = f"{listing(names[omitted])} omitted because of collinearity with the fixed effects or other covariates."
    lost = [term for term in dict.fromkeys(terms[omitted]) if omitted[terms == term].all()]
    if not lost:  # as a reference level would be
        return [text]
    advice = f"If it is constant within units, write {lost[0]}:C({design.time_name}) to let trends depend on it."
    return [WarningNote(f"{text} {advice}")]


class _Semidefinite:
    """The Cholesky factor, with pivoting, of cross-products whose columns had the sums of `squares` to begin with."""

    def __init__(self, gram: Array, squares: Array) -> None:
        self._lengths = np.sqrt(np.where(squares > 0, squares, 1.0))[:, None]
        scaled = gram / self._lengths / self._lengths.T
        factor, order, rank, _ = lapack.dpstrf(scaled, tol=_DEPENDENT)
        self.rank = int(rank) if scaled.diagonal().max() > _DEPENDENT else 0
        self._kept, dependent = np.split(order - 1, [self.rank])
        self._factor = factor[: self.rank, : self.rank]
        self.null_space = -self.solve(gram[:, dependent])
        self.null_space[dependent, np.arange(len(dependent))] = 1.0

    def solve(self, right: Array) -> Array:
        """A solution of the normal equations, with zeros for the collinear columns."""
        solution = np.zeros(right.shape)
        if self.rank:
            solution[self._kept] = cho_solve((self._factor, False), (right / self._lengths)[self._kept])
        return solution / self._lengths


@dataclass(frozen=True)
class ScoreRows:
    """The rows behind some estimates that are linear in y, with their weights and the errors e that stand for ε."""

    regression: TwoWayRegression
    w: Array
    errors: Array

    @cached_property
    def weights_by_cell(self) -> Sparse:
        """Σ w by level and cell."""
        return self.regression.design.sums_by_cell(self.regression.level, self.w)

    @cached_property
    def errors_by_cell(self) -> Sparse:
        """w·e by unit and cell."""
        design = self.regression.design
        return design.sums_by_cell(design.unit, self.w * self.errors)

    @cached_property
    def errors_by_covariate(self) -> Array:
        """Σ w·e·q over each unit's fitted rows: units × covariates."""
        regression = self.regression
        return np.ascontiguousarray(sums_by(regression.design.unit, regression.w * self.errors, regression.q.T))


@dataclass(frozen=True)
class LinearInfluence:
    """Estimates Σ z y, with the scores ψ = z·e.

    On a fitted row, z = w (`by_cell` + q′`by_covariate` − the level's offset), and on any other z = w · `by_cell`.
    The offset makes z sum to zero in each level. It drops out of the score of a unit of a panel, whose weighted
    residuals sum to zero.
    """

    rows: ScoreRows
    by_cell: Array
    by_covariate: Array

    @cached_property
    def _offsets(self) -> Array:
        totals = self.rows.regression.totals
        return self.rows.weights_by_cell @ self.by_cell / np.where(totals > 0, totals, np.inf)[:, None]

    def scores(self, units: Array) -> Array:
        rows = self.rows
        if not rows.regression.design.is_panel:
            return self.derivatives(0, units) * rows.errors[units]
        return (rows.errors_by_cell[units] @ self.by_cell + rows.errors_by_covariate[units] @ self.by_covariate).T

    def derivatives(self, line: int, units: Array) -> Array:
        regression = self.rows.regression
        at = regression.design.rows_of_units[line, units]
        fitted = regression.q[:, at].T @ self.by_covariate - self._offsets[regression.level[at]]
        return (self.by_cell[regression.design.cell[at]].T * self.rows.w[at] + fitted.T * regression.w[at]) * (at >= 0)
