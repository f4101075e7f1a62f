"""One fixed effect, its sums by level and its fitted values. Absorbed slopes are in the module `slopes`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from robustreg.algebra.matrix import TILE, Array, Matrix
from robustreg.algebra.rows import Block, Computed, MatrixKernel, Rows, Totals, VectorKernel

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

    def rounding(self, sums: Array) -> Array | float:
        """How far the rounding of D may move each column's projection on D, given its sums D′WA."""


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

    def rounding(self, sums: Array) -> Array | float:
        return 0.0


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


def intercepts_of(rows: Rows, weights: VectorKernel | None, key: Hashable, counts: Array) -> LevelIntercepts:
    """The fixed effect of the variable `key`, whose levels have `counts` rows each."""
    unweighted = LevelIntercepts(key, counts[None].astype(float))
    return unweighted if weights is None else LevelIntercepts(key, sums_of(rows, unweighted, weights, None).T)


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


def sums_of(rows: Rows, effect: FixedEffect, kernel: VectorKernel, weights: VectorKernel | None) -> Array:
    """The sums D′WA of one fixed effect, for the values A of a kernel."""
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
