"""Each cell's quantity, row by row; and its weighted average over a group, with the gradient of that.

With p = Xb a row's prediction and s = (∂X/∂x) b its slope, the quantities are p, s, s·x, s/p and s·x/p, and for a
change of level p₁ − p₀ or log(p₁/p₀). With absorbed effects p = ȳ + (X − X̄)b, so a gradient has one more entry, for ȳ.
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

_ROWS_AT_ONCE = 2**16
_ENTRIES_AT_ONCE = 2**21
_NOT_POSITIVE = (
    "Some predictions are not above zero, so a proportional change of them means little. Use dydx or dyex, choose "
    "other rows with at= or atmeans=True, or model the log of the outcome."
)


class _RowChunk:
    """Some rows with their weights. It keeps the columns that no setting changes, and their sums."""

    def __init__(self, source: Counterfactuals, rows: Array | slice, weights: Array) -> None:
        self.source, self.rows, self.weights, self.observed = source, rows, weights, source.observed(rows)
        self._fixed: dict[tuple[str, ...], tuple[CounterfactualDesign, Array]] = {}

    def factors(self, setting: Mapping[str, Hashable], column: str = "") -> FactorValues:
        return self.source.changed(self.observed, self.rows, setting, column)

    def design(self, setting: Mapping[str, Hashable]) -> tuple[CounterfactualDesign, Array]:
        """X, and its weighted sum."""
        if (codes := self.source.subject.using(setting)) not in self._fixed:
            fixed = self.observed.design(codes, using=False)
            self._fixed[codes] = fixed, fixed.inner(self.weights)
        fixed, sums = self._fixed[codes]
        changed = self.factors(setting).design(codes)
        return fixed + changed, sums + changed.inner(self.weights)

    def derivative(self, setting: Mapping[str, Hashable], column: str) -> CounterfactualDesign:
        return self.factors(setting, column).derivative()

    def column(self, setting: Mapping[str, Hashable], name: str) -> Array:
        subject = self.source.subject
        return floats(subject.constant(name, setting[name], 1) if name in setting else subject.values(name, self.rows))


class _AtMeans(_RowChunk):
    """One row that has a group's means."""

    def __init__(self, scenes: Sequence[_RowChunk]) -> None:
        self.source, self.scenes, self.weights = scenes[0].source, scenes, np.ones(1)

    def factors(self, setting: Mapping[str, Hashable], column: str = "") -> FactorValues:
        parts = zip(*(scene.factors(setting, column).part_sums(scene.weights) for scene in self.scenes), strict=True)
        values, slopes = ({key: np.sum([one[key] for one in sums], axis=0) for key in sums[0]} for sums in parts)
        return FactorValues.of_means(self.source.subject.regressors, values, slopes)

    def design(self, setting: Mapping[str, Hashable]) -> tuple[CounterfactualDesign, Array]:
        design = self.factors(setting).design([], using=False)
        return design, design.inner(self.weights)


@dataclass(frozen=True)
class Averages:
    subject: MarginsSample
    cells: Sequence[MarginSpec]
    groups: Sequence[OverGroup]
    coefficients: Array
    constant: float
    """The mean absorbed effect."""
    atmeans: bool
    notes: dict[str, None] = field(default_factory=dict)
    """What the rows gave cause to say, once each."""

    @cached_property
    def _source(self) -> Counterfactuals:
        return Counterfactuals(self.subject)

    @cached_property
    def _totals(self) -> list[float]:
        return [float(self.subject.weights(group.rows).sum()) for group in self.groups]

    @cached_property
    def _members(self) -> list[list[int]]:
        """Each group's cells."""
        members: list[list[int]] = [[] for _ in self.groups]
        for j, cell in enumerate(self.cells):
            members[cell.group].append(j)
        return members

    def _scene(self, g: int, rows: Array | slice) -> _RowChunk:
        return _RowChunk(self._source, rows, self.subject.weights(rows) / self._totals[g])

    def _scenes(self, g: int) -> Iterator[_RowChunk]:
        rows, width = self.groups[g].rows, len(self.subject.regressors.dense_at) + 1
        size = len(rows) if isinstance(rows, np.ndarray) else self.subject.rows.n
        step = min(_ROWS_AT_ONCE, _ENTRIES_AT_ONCE // width)
        spans = (slice(start, start + step) for start in range(0, size, step))
        scenes = (self._scene(g, rows[span] if isinstance(rows, np.ndarray) else span) for span in spans)
        return iter([_AtMeans(list(scenes))]) if self.atmeans else scenes

    def compute(self) -> tuple[Array, Array]:
        """Each cell's average; and its gradient for the coefficients, and last for the mean effect."""
        sums = np.zeros((len(self.cells), len(self.coefficients) + 2))
        for g, members in enumerate(self._members):
            for scene in self._scenes(g):
                for j in members:
                    value, gradient, _ = self._quantity(scene, self.cells[j])
                    sums[j, 0] += value
                    sums[j, 1:] += gradient
        return sums[:, 0], sums[:, 1:]

    def _level(self, design: CounterfactualDesign) -> Array | float:
        return design.times(self.coefficients) + self.constant

    def _quantity(self, scene: _RowChunk, cell: MarginSpec) -> tuple[Array | float, Array, Callable[[], Array | float]]:
        """The scene's share of the average and of its gradient; and a function for each row's quantity."""
        effect, setting, w = cell.effect, cell.setting, scene.weights
        if effect.kind == "margin":
            design, sums = scene.design(setting)
            return (
                sums @ self.coefficients + self.constant * w.sum(),
                np.append(sums, w.sum()),
                partial(self._level, design),
            )
        if effect.change is not None:
            (after, sums), (before, base) = (scene.design(setting | {effect.column: level}) for level in effect.change)
            if effect.kind == "dydx":
                return (
                    (sums - base) @ self.coefficients,
                    np.append(sums - base, 0.0),
                    lambda: self._level(after) - self._level(before),
                )
            p1, p0 = self._divisor(after), self._divisor(before)
            if not (p1 * p0 > 0).all():
                raise DataError(_NOT_POSITIVE)
            logs = np.log(p1 / p0)
            gradient = np.append(after.inner(w / p1) - before.inner(w / p0), w @ (1 / p1 - 1 / p0))
            return w @ logs, gradient, lambda: logs
        slope = scene.derivative(setting, effect.column)
        x = scene.column(setting, effect.column) if effect.kind in ("eyex", "dyex") else 1.0
        if effect.kind in ("dydx", "dyex"):
            sums = slope.inner(w * x)
            return sums @ self.coefficients, np.append(sums, 0.0), lambda: slope.times(self.coefficients) * x
        design = scene.design(setting)[0]
        p = self._divisor(design)
        ratios = slope.times(self.coefficients) * x / p
        return (
            w @ ratios,
            np.append(slope.inner(w * x / p) - design.inner(w * ratios / p), -w @ (ratios / p)),
            lambda: ratios,
        )

    def _divisor(self, design: CounterfactualDesign) -> Array:
        """Predictions, for a proportional change."""
        p = np.asarray(self._level(design))
        if not (p > 0).all():
            self.notes[_NOT_POSITIVE] = None
        return p

    def deviations(self, averages: Array) -> MatrixKernel:
        """What each row adds to each cell's average, beyond that average, through its own regressors."""
        codes = np.full(self.subject.rows.n, -1, dtype=np.int32)
        for g, group in enumerate(self.groups):
            codes[group.rows] = g

        def fill(block: Block) -> Matrix:
            out, own = np.zeros((len(self.cells), block.size)), codes[block.span]
            positions = np.arange(*block.span.indices(len(codes))) if isinstance(block.span, slice) else block.span
            for g in () if self.atmeans else np.unique(own[own >= 0]):
                scene = self._scene(g, positions[own == g])
                for j in self._members[g]:
                    _, _, by_row = self._quantity(scene, self.cells[j])
                    out[j, own == g] = scene.weights * (by_row() - averages[j])
            return Matrix.of(out)

        return fill
