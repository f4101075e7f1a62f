"""A fixed effect with slopes for each level, with or without the levels' intercepts."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from robustreg.algebra.effects.kinds import LevelIntercepts, sums_of
from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import Block, Rows, Stored, VectorKernel

_CONSTANT_TOLERANCE = 1e-11
"""A slope's variable counts as constant in a level if at most this share of its length varies there."""
_MOST_CANCELLED = 1e3
"""A variable that Gram-Schmidt shrinks by more, such as year², loses orthogonality and gets a second pass."""
_EXACTLY_COLLINEAR = 1e-13
"""The share of its length that Gram-Schmidt may leave of a variable which is exactly collinear."""
_MOST_NOISE = 1e-2
"""A slope with more relative rounding error gets a warning. Allowing for more would make real regressors collinear."""
_SAFE_LENGTHS = (1e-150, 1e150)


class Slope(NamedTuple):
    """The slopes on one variable. The last axis of each array is the level."""

    variable: Hashable
    loadings: Array
    """The variable's coefficients on the earlier components: passes × components × levels."""
    scale: Array
    """The factor that scales the variable's residual to unit length; zero if the variable is collinear."""
    noise: Array
    """The length of the rounding error in the scaled residual, from this variable and the earlier ones."""
    tolerance: Array
    """The largest residual of a row that counts as zero."""
    is_inexact: Array
    """Whether rounding or extreme units leave the slope inexact, or omitted although it is not exactly redundant."""


class _Lengths(NamedTuple):
    """A variable's weighted length in each level."""

    total: Array
    varying: Array
    """The variable's length about the level's mean, if the level has an intercept."""
    residual: Array
    """The variable's length net of the level's intercept and earlier slopes."""
    is_beyond_range: Array
    """Whether the variable's squares overflow or underflow. The lengths are then zero."""

    @property
    def varies(self) -> Array:
        return self.varying > _EXACTLY_COLLINEAR * self.total


@dataclass(frozen=True)
class LevelSlopes:
    """Slopes for each level. Within a level, the constant and the variables are orthogonalized by Gram-Schmidt."""

    key: Hashable
    totals: Array
    has_constant: bool
    slope_parameters: int = 0
    slopes: tuple[Slope, ...] = ()

    @classmethod
    def of(
        cls,
        rows: Rows,
        weights: VectorKernel | None,
        levels: LevelIntercepts,
        has_constant: bool,
        precisions: Mapping[str, float],
    ) -> LevelSlopes:
        """The slopes on some variables, which are given with their relative rounding errors."""
        effect = cls(levels.key, levels.totals[: int(has_constant)], has_constant)
        for variable, precision in precisions.items():
            effect = effect._with_variable(rows, weights, levels, variable, precision)
        return effect

    def _residual(self, block: Block, earlier: Sequence[Array | None], variable: Hashable, loadings: Array) -> Array:
        """The residual of a variable on the `earlier` components, within each level."""
        codes, residual = block[self.key], block[variable].astype(float)
        for one_pass in loadings:
            for entry, loading in zip(earlier, one_pass, strict=False):
                residual -= loading[codes] if entry is None else loading[codes] * entry
        return residual

    def entries(self, block: Block) -> Sequence[Array | None]:
        entries: list[Array | None] = [None] if self.has_constant else []
        for slope in self.slopes:
            residual = self._residual(block, entries, slope.variable, slope.loadings)
            entries.append(residual * slope.scale[block[self.key]])
        return entries

    def intercepts_and_slopes(self, values: Array) -> Array:
        values = values.copy()
        for component, slope in reversed(list(enumerate(self.slopes, self.has_constant))):
            values[component] *= slope.scale
            values[:component] -= slope.loadings.sum(axis=0) * values[component]
            values[component, slope.scale == 0] = np.nan
        return values

    def is_estimable(self, block: Block) -> Array | bool:
        estimable, entries, codes = np.ones(block.size, dtype=bool), self.entries(block), block[self.key]
        for slope in self.slopes:
            tolerance = slope.tolerance[codes] + 1e3 * _CONSTANT_TOLERANCE * np.abs(block[slope.variable])
            in_span = np.abs(self._residual(block, entries, slope.variable, slope.loadings)) <= tolerance
            estimable &= (slope.scale[codes] > 0) | in_span
        return estimable

    def rounding(self, sums: Array) -> Array:
        return np.linalg.norm(self._rounding_by_level(sums.reshape(*self.totals.shape, -1)), axis=0)

    def _rounding_by_level(self, values: Array) -> Array:
        """The rounding error in combinations of the slopes' columns, from components × levels × combinations."""
        error = np.zeros(values.shape[1:])
        for slope, coefficients in zip(self.slopes, values[int(self.has_constant) :], strict=True):
            error += np.minimum(slope.noise, _MOST_NOISE)[:, None] * np.abs(coefficients)
        return error

    def _with_variable(
        self, rows: Rows, weights: VectorKernel | None, levels: LevelIntercepts, variable: Hashable, precision: float
    ) -> LevelSlopes:
        """This fixed effect with slopes on one more variable."""

        def loadings_of(kernel: VectorKernel) -> Array:
            sums = sums_of(rows, self, kernel, weights) if len(self.totals) else np.empty(0)
            return sums.reshape(1, *self.totals.shape) / self.totals

        loadings = loadings_of(Stored(variable))
        lengths = self._lengths(rows, weights, levels, variable, loadings)
        if (lengths.varies & (lengths.residual * _MOST_CANCELLED < lengths.total)).any():
            second = loadings_of(lambda block: self._residual(block, self.entries(block), variable, loadings))
            loadings = np.vstack([loadings, second])
            lengths = self._lengths(rows, weights, levels, variable, loadings)

        total, varying, residual, is_beyond_range = lengths
        cutoff = _CONSTANT_TOLERANCE * total
        scale = 1 / np.where(residual > cutoff, residual, np.inf)
        noise = scale * (precision * total + self._rounding_by_level(loadings.sum(axis=0)[..., None])[:, 0])
        is_inexact = (scale == 0) & lengths.varies & (residual > _EXACTLY_COLLINEAR * varying)
        if 4 * np.count_nonzero(noise > _MOST_NOISE) > np.count_nonzero(scale):  # a few odd levels do little harm
            is_inexact |= noise > _MOST_NOISE
        tolerance = 10 * cutoff / np.sqrt(levels.totals[0])
        slope = Slope(variable, loadings, scale, noise, tolerance, is_inexact | is_beyond_range)
        return replace(
            self,
            totals=np.vstack([self.totals, np.ones(len(scale))]),  # a collinear column too, whose coefficient is 0/1
            slope_parameters=self.slope_parameters + int(np.sum(varying > cutoff)),
            slopes=(*self.slopes, slope),
        )

    def _lengths(
        self, rows: Rows, weights: VectorKernel | None, levels: LevelIntercepts, variable: Hashable, loadings: Array
    ) -> _Lengths:
        """Measure a variable in each level, in one pass over the rows."""

        def squares(block: Block) -> Array:
            entries, values = self.entries(block), block[variable]
            centered = self._residual(block, entries[: self.has_constant], variable, loadings)
            residual = self._residual(block, entries, variable, loadings)
            with np.errstate(over="ignore"):
                return np.array([values != 0, values, centered, residual]) ** 2

        nonzero, total, varying, residual = np.sqrt(sums_of(rows, levels, squares, weights).T)
        is_safe = (_SAFE_LENGTHS[0] < total) & (total < _SAFE_LENGTHS[1])
        total, varying, residual = np.where(is_safe, [total, varying, residual], 0.0)
        return _Lengths(total, varying, residual, (nonzero > 0) & ~is_safe)
