"""One fixed effect: an intercept for each level, or slopes for each level with or without the intercepts."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from robustreg.algebra.matrix import TILE, Array, Matrix
from robustreg.algebra.rows import Block, Computed, MatrixKernel, Rows, Stored, Totals, VectorKernel

_CONSTANT_TOLERANCE = 1e-11
"""A slope's variable counts as constant in a level if at most this share of its length varies there."""
_MOST_CANCELLED = 1e3
"""A variable that Gram-Schmidt shrinks by more, such as year², loses orthogonality and gets a second pass."""
_ENTRIES_IN_CACHE = 120_000
"""Fixed effects are gathered by rows and subtracted by columns, which is fast only while both stay in the cache."""


class FixedEffect(Protocol):
    """The columns D of one fixed effect. Each is nonzero in only one level, and they are mutually orthogonal.

    The columns come in *components*: the intercepts, and the slopes on each variable. A component has one column for
    each level, so a row has one entry in each component.
    """

    @property
    def key(self) -> Hashable:
        """The key of the variable that holds each row's level."""

    @property
    def totals(self) -> Array:
        """The diagonal of D′WD: components × levels."""

    @property
    def has_constant(self) -> bool:
        """Whether the first component is the levels' dummies."""

    @property
    def slope_parameters(self) -> int:
        """The number of slopes that are estimable, over all levels."""

    def entries(self, block: Block) -> Sequence[Array | None]:
        """Each row's entry in each component; None for ones."""

    def intercepts_and_slopes(self, values: Array) -> Array:
        """Convert coefficients on D (components × levels) to each level's intercept and slopes."""

    def is_estimable(self, block: Block) -> Array | bool:
        """Which new rows have an estimable prediction, given the slopes that their level identifies."""


@dataclass(frozen=True)
class LevelIntercepts:
    """An ordinary fixed effect, with one intercept for each level."""

    key: Hashable
    totals: Array
    has_constant: bool = True
    slope_parameters: int = 0

    def entries(self, block: Block) -> Sequence[Array | None]:
        return (None,)

    def intercepts_and_slopes(self, values: Array) -> Array:
        return values

    def is_estimable(self, block: Block) -> Array | bool:
        return True


@dataclass(frozen=True)
class LevelSlopes:
    """Slopes for each level. Within a level, the constant and the variables are orthogonalized by Gram-Schmidt."""

    key: Hashable
    totals: Array
    has_constant: bool
    slope_parameters: int = 0
    variables: tuple[Hashable, ...] = ()
    loadings: tuple[Array, ...] = ()
    """For each variable, its coefficients on the earlier components: passes × components × levels."""
    scales: tuple[Array, ...] = ()
    """For each variable and level, the factor that scales its residual to unit length; zero if it is collinear."""

    def _residual(self, block: Block, earlier: Sequence[Array | None], j: int) -> Array:
        """The residual of variable j on the `earlier` components, within each level."""
        codes, residual = block[self.key], block[self.variables[j]].astype(float)
        for loadings in self.loadings[j]:
            for entry, loading in zip(earlier, loadings, strict=False):
                residual -= loading[codes] if entry is None else loading[codes] * entry
        return residual

    def entries(self, block: Block) -> Sequence[Array | None]:
        entries: list[Array | None] = [None] if self.has_constant else []
        for j, scale in enumerate(self.scales):
            entries.append(self._residual(block, entries, j) * scale[block[self.key]])
        return entries

    def intercepts_and_slopes(self, values: Array) -> Array:
        values = values.copy()
        for j in reversed(range(len(self.variables))):
            component = j + self.has_constant
            values[component] *= self.scales[j]
            values[:component] -= self.loadings[j].sum(axis=0) * values[component]
            values[component, self.scales[j] == 0] = np.nan
        return values

    def is_estimable(self, block: Block) -> Array | bool:
        estimable, entries = np.ones(block.size, dtype=bool), self.entries(block)
        for j, scale in enumerate(self.scales):
            tolerance = 1e3 * _CONSTANT_TOLERANCE * np.abs(block[self.variables[j]])
            in_span = np.abs(self._residual(block, entries, j)) <= tolerance
            estimable &= (scale[block[self.key]] > 0) | in_span
        return estimable

    def with_variable(self, rows: Rows, weights: VectorKernel | None, variable: Hashable) -> LevelSlopes:
        """This fixed effect with slopes on one more variable."""
        components, levels = self.totals.shape
        sums = _sums(rows, self, Stored(variable), weights) if components else np.empty(0)
        loadings = sums.reshape(1, components, levels) / self.totals
        extended = replace(self, variables=(*self.variables, variable), loadings=(*self.loadings, loadings))

        def squares(block: Block) -> Array:
            entries, j = self.entries(block), len(self.variables)
            values, centered = block[variable].astype(float), extended._residual(block, entries[: self.has_constant], j)
            return np.array([values, centered, extended._residual(block, entries, j)]) ** 2

        by_level = LevelIntercepts(self.key, np.ones((1, levels)))
        total, varying, residual = _sums(rows, by_level, squares, weights).T
        scale = np.where(residual > _CONSTANT_TOLERANCE**2 * total, residual, np.inf) ** -0.5
        if (total * scale**2).max() > _MOST_CANCELLED**2:
            sums = _sums(
                rows, self, lambda block: extended._residual(block, self.entries(block), len(self.variables)), weights
            )
            second_loadings = sums.reshape(1, components, levels) / self.totals
            extended = replace(extended, loadings=(*self.loadings, np.vstack([loadings, second_loadings])))
        return replace(
            extended,
            totals=np.vstack([self.totals, np.ones(levels)]),  # a collinear column too, whose coefficient is 0/1
            scales=(*self.scales, scale),
            slope_parameters=self.slope_parameters + int(np.sum(varying > _CONSTANT_TOLERANCE**2 * total)),
        )


@dataclass(frozen=True)
class FittedEffects:
    """The fitted fixed effects Σ D α. Each effect has a matrix α of (components · levels) × columns."""

    effects: Sequence[FixedEffect]
    values: Sequence[Array]

    def __call__(self, block: Block) -> Array:
        """The fitted values for a block: columns × rows."""
        return _fitted(self._terms(block), slice(None))

    def subtract_from(self, dense: Array, block: Block) -> None:
        """Subtract the fitted values from a block's columns × rows, in place."""
        terms, step = self._terms(block), max(TILE, _ENTRIES_IN_CACHE // len(dense))
        for rows in (slice(start, start + step) for start in range(0, block.size, step)):
            dense[:, rows] -= _fitted(terms, rows)

    def _terms(self, block: Block) -> list[_Term]:
        terms: list[_Term] = []
        for effect, values in zip(self.effects, self.values, strict=True):
            codes, components = block[effect.key], values.reshape(*effect.totals.shape, values.shape[1])
            terms += [(one, codes, entry) for one, entry in zip(components, effect.entries(block), strict=True)]
        return terms


_Term = tuple[Array, Array, Array | None]
"""A component's coefficients (levels × columns), with each row's level and entry."""


def _fitted(terms: Sequence[_Term], rows: slice) -> Array:
    total = None
    for coefficients, codes, entry in terms:
        part = coefficients.take(codes[rows], axis=0)
        if entry is not None:
            part *= entry[rows, None]
        total = part if total is None else np.add(total, part, out=total)
    assert total is not None
    return total.T


def effect_of(
    rows: Rows, weights: VectorKernel | None, key: Hashable, counts: Array, constant: bool, slopes: Sequence[Hashable]
) -> FixedEffect:
    """Build the fixed effect of the variable `key`, whose levels have `counts` rows each."""
    totals = counts[None].astype(float)
    if weights is not None:
        totals = _sums(rows, LevelIntercepts(key, totals), weights, None).T
    if not slopes:
        return LevelIntercepts(key, totals)
    effect = LevelSlopes(key, totals[: int(constant)], constant)
    for variable in slopes:
        effect = effect.with_variable(rows, weights, variable)
    return effect


def level_sums(
    rows: Rows,
    effects: Sequence[FixedEffect],
    columns: MatrixKernel,
    weights: VectorKernel | None,
    unit: Array | None = None,
) -> tuple[list[Array], Array]:
    """The sums D′WA for each fixed effect, as (components · levels) × columns, and the diagonal of A′WA.

    A is `columns` divided by `unit`, and W holds the weights.
    """
    width, scaled = columns(rows.head()).width, unit is not None and (unit != 1).any()

    def start() -> Totals:
        return Totals([np.zeros(width), *(np.zeros((*one.totals.shape, width)) for one in effects)])

    def add(sums: Totals, block: Block) -> None:
        dense = columns(block).toarray()
        if scaled and unit is not None:
            dense /= unit[:, None]
        weighted = dense if weights is None else dense * weights(block)
        sums[0] += np.einsum("ji,ji->j", weighted, dense)
        weighted = np.asfortranarray(weighted) if width > 2 else weighted  # the layout that grouped sums need
        for effect, components in zip(effects, sums[1:], strict=True):
            for entry, out in zip(effect.entries(block), components, strict=True):
                Matrix.of(weighted if entry is None else weighted * entry).add_by_group(out.T, block[effect.key])

    squares, *sums = rows.accumulate(start, add)
    return [one.reshape(-1, width) for one in sums], squares


def _sums(rows: Rows, effect: FixedEffect, kernel: VectorKernel, weights: VectorKernel | None) -> Array:
    return level_sums(rows, [effect], Computed(kernel), weights)[0][0]


def singletons(codes: Sequence[Array], sizes: Sequence[Array] | None = None) -> Array:
    """A mask of the singletons: rows that are alone in a level, or become so as other singletons are dropped.

    `sizes` holds the number of observations in each level, if it is known or if a row may stand for several.
    """
    sizes = [np.bincount(code) for code in codes] if sizes is None else [size.copy() for size in sizes]
    dropped = np.zeros(len(codes[0]), dtype=bool)
    candidates, row_sums = [np.arange(len(size)) for size in sizes], dict[int, Array]()
    while True:
        lone = {i: levels for i, at in enumerate(candidates) if len(levels := at[sizes[i][at] == 1])}
        if not lone:
            return dropped
        # When one row is left in a level, the sum of the level's row numbers is that row.
        if new := lone.keys() - row_sums.keys():
            numbers = np.arange(len(dropped), dtype=float)
            numbers[dropped] = 0
            row_sums |= {i: np.bincount(codes[i], numbers) for i in new}
        rows = np.unique(np.concatenate([row_sums[i][levels] for i, levels in lone.items()])).astype(int)
        dropped[rows] = True
        candidates = [code[rows] for code in codes]
        for i, at in enumerate(candidates):
            np.subtract.at(sizes[i], at, 1)
            if i in row_sums:
                np.subtract.at(row_sums[i], at, rows)
