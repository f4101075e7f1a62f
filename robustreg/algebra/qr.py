"""The QR factorization of a tall matrix A, from cross-products alone.

Cross-products are one fast pass over the rows, but they square the condition number. So they are
taken not of A but of *working columns* W = A T, with T upper triangular and chosen so that W is
well conditioned. At first T only subtracts large means. The Cholesky factor of W′W then shows
which columns are nearly combinations of earlier ones. Each such column is replaced by its residual
on them, computed row by row in extended precision, and the pass is repeated.

Take the columns 1, x, x², y with x between 1000 and 1001. The first pass finds that x² is almost a
line in x, and that it has kept too few digits of the difference. In the second, the third working
column is x² − 2001x + 1001000.2, which is small, exact and nearly orthogonal to the others. Clean
data take one pass; a tenth-degree polynomial takes three or four. A column whose residual turns out
to be no more than the rounding of its inputs is collinear.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from robustreg.algebra import extended, triangles
from robustreg.algebra.matrix import NARROW, Array, Matrix, panel_product
from robustreg.algebra.rows import Block, Grouping, LocalRows, MatrixKernel, Rows, Totals, VectorKernel
from robustreg.caching import cached_property
from robustreg.errors import EstimationError

# A column's *growth* is the factor by which solving for it amplifies rounding in W′W.
ACCEPTABLE_GROWTH = 500.0
_UNRESOLVED_GROWTH = 1e10
_UNRESOLVED_SHARE = 1e-13
SAFE_SQUARES = (1e-120, 1e120)
_PANEL = 128
_MOST_PASSES = 16
_SMALL = 20_000


@dataclass(frozen=True)
class WorkingColumns:
    """The working columns W = A T, each row times the square root of its weight."""

    columns: MatrixKernel
    weights: VectorKernel | None
    transform: Array
    offsets: Sequence[float]
    """For each dense column, the multiple of the first, a column of ones, that T adds; empty if all are zero."""
    replaced: Array
    """Columns that are computed from all of their column of T, in extended precision."""
    peaks: Array | None = None
    """For each column, the largest sum of squares in any tile of rows; None until it is measured."""
    small: tuple[Rows, Matrix] | None = None
    """A small sample's rows with all of W, which each pass would otherwise compute again."""
    products_by_group: Callable[[Grouping], Array | None] | None = None
    """A source of each group's W′W that several regressions share, if there is one. It knows no `replaced` column."""

    def __call__(self, block: Block) -> Matrix:
        if self.small is not None and block.rows is self.small[0] and block.is_whole:
            return self.small[1].copy()
        matrix = self.unweighted(block)
        return matrix if self.weights is None else matrix.scale(np.sqrt(self.weights(block)))

    def unweighted(self, block: Block) -> Matrix:
        """The working columns W of a block, without their weights."""
        precise = len(self.replaced) > 0
        if self.offsets and not precise and (shifted := getattr(self.columns, "shifted", None)):
            return shifted(block, self.offsets)  # a formula's columns add them as they copy, in one trip through memory
        matrix = self.columns(block)
        if precise:
            values = extended.product(matrix, self.transform[:, self.replaced]).high
        if self.offsets:
            matrix.dense += np.array(self.offsets)[:, None]
        if precise:
            matrix.replace(self.replaced, values)
        return matrix

    def measured(self, rows: Rows) -> tuple[WorkingColumns, Array]:
        """The working columns with their `peaks` filled in, and their cross-products W′W."""
        uncached = self if self.small is None else replace(self, small=None)

        def products(block: Block) -> Totals:
            with np.errstate(over="ignore", invalid="ignore"):
                gram, peaks = uncached(block).gram_and_peaks()
            return Totals([gram, _Largest(peaks)])

        with np.errstate(over="ignore", invalid="ignore"):
            if isinstance(rows, LocalRows) and rows.n * len(self.transform) <= _SMALL:
                gram, largest = (matrix := uncached(rows.whole())).gram_and_peaks()
                return self._with_peaks(largest, (rows, matrix)), gram
            gram, peaks = rows.total(products)
        return self._with_peaks(peaks.values, self.small), gram

    def _with_peaks(self, peaks: Array, small: tuple[Rows, Matrix] | None) -> WorkingColumns:
        fixed = self.columns, self.weights, self.transform, self.offsets, self.replaced
        return WorkingColumns(*fixed, peaks, small, self.products_by_group)

    def remeasured(self, rows: Rows, gram: Array, changed: Array) -> tuple[WorkingColumns, Array]:
        """`measured`, where `gram` and the peaks are out of date only in the `changed` columns."""
        has_many_others = len(gram) > NARROW * len(changed) and len(self.columns(rows.head()).dense) > NARROW
        if not has_many_others or self.small is not None or self.peaks is None:
            return self.measured(rows)
        selection = 1.0 * (np.arange(len(gram))[:, None] == changed)

        def products(block: Block) -> Totals:
            matrix = self(block)
            part = np.array([matrix.inner(column) for column in matrix.times(selection)])
            return Totals([part, _Largest(part[:, changed].diagonal())])

        with np.errstate(over="ignore", invalid="ignore"):
            part, largest = rows.total(products)
        gram, peaks = gram.copy(), self.peaks.copy()
        gram[changed], gram[:, changed], peaks[changed] = part, part.T, largest.values
        return replace(self, peaks=peaks), gram


@dataclass(frozen=True)
class _Largest:
    """Values whose "sum" over blocks is their maximum."""

    values: Array

    def __add__(self, other: _Largest) -> _Largest:
        return _Largest(np.maximum(self.values, other.values))


class CrossProducts(NamedTuple):
    """The first working columns, which are free of large means and extreme units, and W′W."""

    working: WorkingColumns
    gram: Array
    """X′X, X′y and y′y in one matrix."""

    @classmethod
    def of(
        cls, rows: Rows, columns: MatrixKernel, weights: VectorKernel | None, width: int, ones_first: bool
    ) -> CrossProducts:
        """Compute the cross-products in one pass over the rows, or in three if the columns' units are extreme."""
        transform, none = np.eye(width), np.empty(0, dtype=int)
        offsets = []
        if ones_first:
            head = columns(rows.head())
            others = head.dense[1:]
            sums = zip(others.sum(axis=1).tolist(), np.abs(others).sum(axis=1).tolist(), strict=True)
            shifts = [-total / others.shape[1] if abs(total) > 0.85 * size else 0.0 for total, size in sums]
            transform[0, head.at[1:]], offsets = shifts, [0.0, *shifts] if any(shifts) else []
        working, gram = WorkingColumns(columns, weights, transform, offsets, none).measured(rows)
        (low, high), squares = SAFE_SQUARES, gram.diagonal()
        is_safe = [low < square < high for square in squares.tolist()]
        if all(is_safe):
            return cls(working, gram)
        unscaled, extreme = working, ~np.array(is_safe)
        size = rows.total(lambda block: unscaled(block).largest())
        if not np.all(size < 1e280):
            raise EstimationError("Some columns are too large for float64 arithmetic. Rescale them.")
        extreme &= size > 0
        if extreme.any():
            transform = transform / np.where(extreme, extended.power_of_two(size), 1.0)
            working, gram = replace(working, transform=transform, replaced=np.flatnonzero(extreme)).measured(rows)
        return cls(working, gram)

    def select(self, columns: MatrixKernel, at: Array, dense_at: Array) -> CrossProducts | None:
        """The cross-products of the columns in positions `at`, which `columns` computes on their own.

        None if they cannot stand alone: their units are extreme, or their means were taken out and they lack the ones.
        """
        working = self.working
        shifts = working.transform[0, at] * (at != 0)
        if np.isin(at, working.replaced).any() or (shifts.any() and at[0] != 0):
            return None
        assert working.peaks is not None
        offsets = shifts[dense_at].tolist() if shifts.any() else []
        transform, none = np.eye(len(at)), np.empty(0, dtype=int)
        transform[0] += shifts
        own = WorkingColumns(columns, working.weights, transform, offsets, none, working.peaks[at])
        return CrossProducts(own, self.gram[np.ix_(at, at)])


@dataclass(frozen=True)
class Factorization:
    """Orthogonal columns V = W rotation = A transform, of lengths `norms`. Q is V normalised.

    `transform` has a unit diagonal, so V's column j is the residual of A's on the earlier ones.
    """

    working: WorkingColumns
    rotation: Array
    transform: Array
    norms: Array
    collinear: Array
    noise: Array
    """For each column of A, the length of the rounding error that it may contain."""

    def independent(self, start: int, stop: int) -> Array:
        """The positions from `start` to `stop` of the columns that are not collinear with earlier ones."""
        return start + (~self.collinear[start:stop]).nonzero()[0]

    def loadings(self, start: int) -> Array:
        """The coefficients of A's columns on V's, both from `start` on."""
        return triangles.inverse(self.transform[start:, start:])

    @cached_property
    def triangle(self) -> Array:
        """The triangular factor R, which holds the coordinates of A's columns in Q."""
        return self.norms[:, None] * self.loadings(0)

    @cached_property
    def basis(self) -> Array:
        """The matrix B with Q = W·B."""
        return self.rotation / np.where(self.norms > 0, self.norms, np.inf)


def factorize(
    rows: Rows,
    columns: MatrixKernel,
    weights: VectorKernel | None,
    precision: Array,
    *,
    outcome: int,
    ones_first: bool,
    error: Array | float = 0.0,
) -> Factorization:
    """Factorize the weighted matrix, finding its collinear columns in order.

    A column is trusted to `precision` times its length, plus `error`. Of the collinear columns only
    `outcome` keeps its residual; the others' are set to zero.
    """
    products = CrossProducts.of(rows, columns, weights, len(precision), ones_first)
    return factorize_from(rows, products, precision, outcome=outcome, error=error)


def factorize_from(
    rows: Rows, products: CrossProducts, precision: Array, *, outcome: int, error: Array | float = 0.0
) -> Factorization:
    """`factorize` after its first pass. The rows are read again only if some columns are nearly collinear."""
    working, gram = products
    initial = working.transform
    lengths = np.sqrt(gram.diagonal()) / initial.diagonal()
    lengths[1:] += np.abs(initial[0, 1:]) / initial.diagonal()[1:] * lengths[0]
    noise = precision * lengths + error
    for _ in range(_MOST_PASSES):
        step = _eliminate(gram, working, noise)
        if not (step.inaccurate.any() or step.collinear.any()):
            break
        # A column built on one that has since proved collinear starts again.
        stale = np.triu(step.transform, 1)[step.collinear].any(axis=0)
        if not (step.inaccurate.any() or stale.any()):
            break
        transform = np.where(stale, initial, np.where(step.inaccurate, step.transform, working.transform))
        changed = np.flatnonzero(step.inaccurate | stale)
        working = replace(working, transform=transform, replaced=np.union1d(working.replaced, changed))
        working, gram = working.remeasured(rows, gram, changed)
    else:
        raise EstimationError(
            "The regressors are too close to collinear for their coefficients to be computed. Drop or center some of "
            "them."
        )

    scale = step.transform.diagonal()
    rotation, norms = step.rotation / scale, step.norms / scale
    if step.collinear.any():
        unused = step.collinear & (np.arange(len(norms)) != outcome)
        rotation[:, unused], norms[unused] = 0.0, 0.0
        working = replace(working, replaced=working.replaced[~unused[working.replaced]])
    return Factorization(working, rotation, step.transform / scale, norms, step.collinear, noise)


class _Step(NamedTuple):
    """The result of orthogonalizing the working columns once."""

    rotation: Array
    transform: Array
    norms: Array
    collinear: Array
    inaccurate: Array
    """The columns that are not yet known to full accuracy."""


def _eliminate(gram: Array, working: WorkingColumns, noise: Array) -> _Step:
    """Orthogonalize the working columns in order, given their cross-products."""
    size = np.sqrt(gram.diagonal())
    size[empty := size == 0] = 1.0
    unit = gram / size / size[:, None]
    lift = working.transform / size

    factor = triangles.cholesky(unit)
    length = factor.diagonal()
    t = triangles.inverse(factor) * length
    lifted, pivot = panel_product(lift[:, : len(t)], t), length * length
    amplification = np.einsum("ij,ij->j", t, t)
    usable = _usable(pivot, amplification, noise @ np.abs(lifted))
    if len(usable) < len(unit) or not usable.all():
        done = int(np.append(usable, False).argmin())  # these columns need not be done one at a time
        leading = (t[:done, :done], lifted[:, :done], pivot[:done]) if done >= _PANEL else None
        t, lifted, pivot, usable = _eliminate_skipping_unusable(unit, lift, noise, leading)
        amplification = np.einsum("ij,ij->j", t, t)

    collinear = empty
    if len(working.replaced):
        # Only a replaced column's residual is known well enough to be called rounding.
        small = np.sqrt(pivot + 1e-13 * amplification) <= noise @ np.abs(lifted)
        collinear[working.replaced] |= (small & ~usable)[working.replaced]
    inaccurate = ~collinear & (~usable | (amplification > ACCEPTABLE_GROWTH * pivot))
    if len(unit) > _PANEL and (suspect := np.setdiff1d(np.flatnonzero(inaccurate & ~usable), working.replaced)).size:
        # A collinear column seldom involves many others. Without its rounding error, its residual is quick to compute.
        t[:, suspect] *= np.abs(t[:, suspect]) > _UNRESOLVED_SHARE
        lifted[:, suspect] = lift @ t[:, suspect]
    return _Step(t / size[:, None] * size, lifted * size, np.sqrt(pivot) * size, collinear, inaccurate)


def _usable(pivot: Array, amplification: Array, rounding: Array) -> Array:
    """Which columns have a residual that is accurate enough to project later columns on."""
    return (pivot * _UNRESOLVED_GROWTH > amplification) & (np.sqrt(pivot) > rounding)


def _eliminate_skipping_unusable(
    unit: Array, lift: Array, noise: Array, leading: tuple[Array, Array, Array] | None
) -> tuple[Array, Array, Array, Array]:
    """Gram-Schmidt in the inner product `unit`, never projecting on a column that is not usable.

    `leading` holds the first three results for some first columns, which are all usable.
    """
    p, done = len(unit), 0 if leading is None else len(leading[0])
    vectors = np.vstack([np.eye(p), lift]).T.copy()  # line j: column j in terms of W, then of A
    normalised = np.zeros_like(vectors)
    pivot, usable = np.zeros(p), np.arange(p) < done
    if leading is not None:
        vectors[:done, :done], vectors[:done, p:], pivot[:done] = leading[0].T, leading[1].T, leading[2]
        np.divide(vectors[:done], np.sqrt(pivot[:done, None]), out=normalised[:done])
    for start in range(done, p, _PANEL):
        span = slice(start, start + _PANEL)
        earlier = normalised[:start, :p] @ unit[:, span]
        panel, rest = vectors[span], unit[span, span] - earlier.T @ earlier
        panel -= earlier.T @ normalised[:start]
        for i, vector in enumerate(panel):
            j = start + i
            pivot[j] = max(rest[i, i], 0.0)
            usable[j] = _usable(pivot[j], vector[:p] @ vector[:p], noise @ np.abs(vector[p:]))
            if usable[j]:
                share = rest[i, i + 1 :] / pivot[j]
                panel[i + 1 :] -= np.outer(share, vector)
                rest[i + 1 :, i + 1 :] -= np.outer(share, rest[i, i + 1 :])
                normalised[j] = vector / np.sqrt(pivot[j])
    return vectors[:, :p].T, vectors[:, p:].T, pivot, usable
