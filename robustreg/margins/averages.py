"""The weighted average of each margin's quantity over a group of observations, and its gradient.

Let p = Xb be the prediction of an observation, and p′ = (∂X/∂x) b its derivative. The quantities are

    margin   p
    dydx     p′, or p₁ − p₀ for a change from the reference level
    dyex     p′x
    eydx     p′/p, or log(p₁/p₀) for a change from the reference level
    eyex     p′x/p

With fixed effects p = ȳ + (X − X̄)b, so the gradient has one more entry, for ȳ.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.rows import Block, MatrixKernel
from robustreg.caching import cached_property
from robustreg.data.variables import floats
from robustreg.errors import DataError
from robustreg.margins.counterfactual import CounterfactualDesign, Counterfactuals, FactorValues
from robustreg.margins.sample import MarginsSample
from robustreg.margins.settings import MarginSpec, OverGroup

_MAX_CHUNK_ROWS = 2**16
_MAX_CHUNK_ENTRIES = 2**21
_NOT_POSITIVE = (
    "Some predictions are not positive, so their proportional change is not meaningful. Use dydx or dyex, choose "
    "other values with at= or atmeans=True, or model the log of the outcome."
)


class _RowChunk:
    """Some rows of the sample with their weights. The regressors that a setting does not change are cached."""

    def __init__(self, counterfactuals: Counterfactuals, rows: Array | slice, weights: Array) -> None:
        self.counterfactuals, self.rows, self.weights, self.observed = (
            counterfactuals,
            rows,
            weights,
            counterfactuals.observed(rows),
        )
        self._unchanged: dict[tuple[str, ...], tuple[CounterfactualDesign, Array]] = {}

    def factors(self, setting: Mapping[str, Hashable], column: str = "") -> FactorValues:
        return self.counterfactuals.changed(self.observed, self.rows, setting, column)

    def design(self, setting: Mapping[str, Hashable]) -> tuple[CounterfactualDesign, Array]:
        """The design matrix X under a setting, and its weighted column sums X′w."""
        if (codes := self.counterfactuals.sample.factors_using(setting)) not in self._unchanged:
            unchanged = self.observed.design(codes, using=False)
            self._unchanged[codes] = unchanged, unchanged.inner(self.weights)
        unchanged, sums = self._unchanged[codes]
        changed = self.factors(setting).design(codes)
        return unchanged + changed, sums + changed.inner(self.weights)

    def derivative(self, setting: Mapping[str, Hashable], column: str) -> CounterfactualDesign:
        return self.factors(setting, column).derivative()

    def column(self, setting: Mapping[str, Hashable], name: str) -> Array:
        sample = self.counterfactuals.sample
        return floats(
            sample.constant_column(name, setting[name], 1) if name in setting else sample.values(name, self.rows)
        )


class _AtMeans(_RowChunk):
    """One row that holds the means of a group."""

    def __init__(self, chunks: Sequence[_RowChunk]) -> None:
        self.counterfactuals, self.chunks, self.weights = chunks[0].counterfactuals, chunks, np.ones(1)

    def factors(self, setting: Mapping[str, Hashable], column: str = "") -> FactorValues:
        by_chunk = zip(
            *(chunk.factors(setting, column).factor_sums(chunk.weights) for chunk in self.chunks), strict=True
        )
        values, derivatives = (
            {key: np.sum([chunk_sums[key] for chunk_sums in sums], axis=0) for key in sums[0]} for sums in by_chunk
        )
        return FactorValues.of_means(self.counterfactuals.sample.regressors, values, derivatives)

    def design(self, setting: Mapping[str, Hashable]) -> tuple[CounterfactualDesign, Array]:
        design = self.factors(setting).design([], using=False)
        return design, design.inner(self.weights)


@dataclass(frozen=True)
class Averages:
    """Computes the requested margins from a fit's coefficients, one chunk of rows at a time."""

    sample: MarginsSample
    specs: Sequence[MarginSpec]
    groups: Sequence[OverGroup]
    coefficients: Array
    mean_effect: float
    """The mean of the fixed effects, ȳ − x̄′b, or zero if there are none."""
    atmeans: bool
    notes: dict[str, None] = field(default_factory=dict)
    """The warnings that arose while averaging, as an ordered set."""

    @cached_property
    def _counterfactuals(self) -> Counterfactuals:
        return Counterfactuals(self.sample)

    @cached_property
    def _group_weights(self) -> list[float]:
        return [float(self.sample.weights(group.rows).sum()) for group in self.groups]

    @cached_property
    def _specs_by_group(self) -> list[list[int]]:
        """For each group, the positions of its margins in `specs`."""
        by_group: list[list[int]] = [[] for _ in self.groups]
        for j, spec in enumerate(self.specs):
            by_group[spec.group].append(j)
        return by_group

    def _chunk(self, g: int, rows: Array | slice) -> _RowChunk:
        return _RowChunk(self._counterfactuals, rows, self.sample.weights(rows) / self._group_weights[g])

    def _chunks(self, g: int) -> Iterator[_RowChunk]:
        rows, width = self.groups[g].rows, len(self.sample.regressors.dense_at) + 1
        size = len(rows) if isinstance(rows, np.ndarray) else self.sample.rows.n
        step = min(_MAX_CHUNK_ROWS, _MAX_CHUNK_ENTRIES // width)
        spans = (slice(start, start + step) for start in range(0, size, step))
        chunks = (self._chunk(g, rows[span] if isinstance(rows, np.ndarray) else span) for span in spans)
        return iter([_AtMeans(list(chunks))]) if self.atmeans else chunks

    def compute(self) -> tuple[Array, Array]:
        """Each margin, and its gradient with respect to the coefficients and, last, the mean fixed effect."""
        sums = np.zeros((len(self.specs), len(self.coefficients) + 2))
        for g, positions in enumerate(self._specs_by_group):
            for chunk in self._chunks(g):
                for j in positions:
                    value, gradient, _ = self._quantity(chunk, self.specs[j])
                    sums[j, 0] += value
                    sums[j, 1:] += gradient
        return sums[:, 0], sums[:, 1:]

    def _prediction(self, design: CounterfactualDesign) -> Array | float:
        return design.times(self.coefficients) + self.mean_effect

    def _quantity(self, chunk: _RowChunk, spec: MarginSpec) -> tuple[Array | float, Array, Callable[[], Array | float]]:
        """A chunk's contribution to a margin and to its gradient, and a function that gives each row's quantity."""
        effect, setting, w = spec.effect, spec.setting, chunk.weights
        if effect.kind == "margin":
            design, sums = chunk.design(setting)
            return (
                sums @ self.coefficients + self.mean_effect * w.sum(),
                np.append(sums, w.sum()),
                partial(self._prediction, design),
            )
        if effect.change is not None:
            (after, sums), (before, reference_sums) = (
                chunk.design(setting | {effect.column: level}) for level in effect.change
            )
            if effect.kind == "dydx":
                return (
                    (sums - reference_sums) @ self.coefficients,
                    np.append(sums - reference_sums, 0.0),
                    lambda: self._prediction(after) - self._prediction(before),
                )
            p1, p0 = self._divisor(after), self._divisor(before)
            if not (p1 * p0 > 0).all():
                raise DataError(_NOT_POSITIVE)
            logs = np.log(p1 / p0)
            gradient = np.append(after.inner(w / p1) - before.inner(w / p0), w @ (1 / p1 - 1 / p0))
            return w @ logs, gradient, lambda: logs
        derivative = chunk.derivative(setting, effect.column)
        x = chunk.column(setting, effect.column) if effect.kind in ("eyex", "dyex") else 1.0
        if effect.kind in ("dydx", "dyex"):
            sums = derivative.inner(w * x)
            return sums @ self.coefficients, np.append(sums, 0.0), lambda: derivative.times(self.coefficients) * x
        design = chunk.design(setting)[0]
        p = self._divisor(design)
        ratios = derivative.times(self.coefficients) * x / p
        return (
            w @ ratios,
            np.append(derivative.inner(w * x / p) - design.inner(w * ratios / p), -w @ (ratios / p)),
            lambda: ratios,
        )

    def _divisor(self, design: CounterfactualDesign) -> Array:
        """The predictions that divide a change to make it proportional. Notes any that are not positive."""
        p = np.asarray(self._prediction(design))
        if not (p > 0).all():
            self.notes[_NOT_POSITIVE] = None
        return p

    def deviations(self, averages: Array) -> MatrixKernel:
        """Each row's influence on each margin with b held fixed: wᵢ(qᵢ − q̄)/Σw, where q is the quantity."""
        codes = np.full(self.sample.rows.n, -1, dtype=np.int32)
        for g, group in enumerate(self.groups):
            codes[group.rows] = g

        def kernel(block: Block) -> Matrix:
            out, block_groups = np.zeros((len(self.specs), block.size)), codes[block.span]
            positions = np.arange(*block.span.indices(len(codes))) if isinstance(block.span, slice) else block.span
            for g in () if self.atmeans else np.unique(block_groups[block_groups >= 0]):
                chunk = self._chunk(g, positions[block_groups == g])
                for j in self._specs_by_group[g]:
                    _, _, by_row = self._quantity(chunk, self.specs[j])
                    out[j, block_groups == g] = chunk.weights * (by_row() - averages[j])
            return Matrix.of(out)

        return kernel
