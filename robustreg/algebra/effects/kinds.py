"""One absorbed effect: a constant for each level, or slopes for each level, with or without the constant."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.rows import Block, Computed, MatrixKernel, Rows, Stored, Totals, VectorKernel

_FLAT = 1e-11
"""A slope's variable is constant in a level if no more than this share of its length varies there."""
_MOST_CANCELLED = 1e3
"""A variable that shrinks by more, as a year's square does, is left oblique by rounding and gets a second pass."""


class FixedEffect(Protocol):
    """Columns D that each are nonzero in one level only, and are orthogonal to each other.

    They come in *strands* of one column for each level, so that a row has one entry in each strand.
    """

    @property
    def key(self) -> Hashable:
        """Of each row's level."""

    @property
    def totals(self) -> Array:
        """The diagonal of D′WD: strands × levels."""

    @property
    def has_constant(self) -> bool:
        """Whether the first strand is the levels' dummies."""

    @property
    def slope_parameters(self) -> int: ...

    def entries(self, block: Block) -> Sequence[Array | None]:
        """Each row's entry in each strand; None for ones."""

    def reported(self, values: Array) -> Array:
        """Coefficients on D (strands × levels) as each level's constant and slopes."""

    def reaches(self, block: Block) -> Array | bool:
        """Which new rows lie where their level's slopes are known."""


@dataclass(frozen=True)
class LevelIntercepts:
    key: Hashable
    totals: Array
    has_constant: bool = True
    slope_parameters: int = 0

    def entries(self, block: Block) -> Sequence[Array | None]:
        return (None,)

    def reported(self, values: Array) -> Array:
        return values

    def reaches(self, block: Block) -> Array | bool:
        return True


@dataclass(frozen=True)
class LevelSlopes:
    """Within each level, the constant and the variables are made orthogonal in turn (Gram-Schmidt)."""

    key: Hashable
    totals: Array
    has_constant: bool
    slope_parameters: int = 0
    variables: tuple[Hashable, ...] = ()
    loadings: tuple[Array, ...] = ()
    """For each variable, its coefficients on the earlier strands: passes × strands × levels."""
    scales: tuple[Array, ...] = ()
    """What makes the rest of unit length; zero where nothing is left."""

    def _rest(self, block: Block, earlier: Sequence[Array | None], j: int) -> Array:
        codes, rest = block[self.key], block[self.variables[j]].astype(float)
        for loadings in self.loadings[j]:
            for entry, loading in zip(earlier, loadings, strict=False):
                rest -= loading[codes] if entry is None else loading[codes] * entry
        return rest

    def entries(self, block: Block) -> Sequence[Array | None]:
        found: list[Array | None] = [None] if self.has_constant else []
        for j, scale in enumerate(self.scales):
            found.append(self._rest(block, found, j) * scale[block[self.key]])
        return found

    def reported(self, values: Array) -> Array:
        values = values.copy()
        for j in reversed(range(len(self.variables))):
            strand = j + self.has_constant
            values[strand] *= self.scales[j]
            values[:strand] -= self.loadings[j].sum(axis=0) * values[strand]
            values[strand, self.scales[j] == 0] = np.nan
        return values

    def reaches(self, block: Block) -> Array | bool:
        known, entries = np.ones(block.size, dtype=bool), self.entries(block)
        for j, scale in enumerate(self.scales):
            on_line = np.abs(self._rest(block, entries, j)) <= 1e3 * _FLAT * np.abs(block[self.variables[j]])
            known &= (scale[block[self.key]] > 0) | on_line
        return known

    def with_variable(self, rows: Rows, weights: VectorKernel | None, variable: Hashable) -> LevelSlopes:
        strands, levels = self.totals.shape
        sums = _sums(rows, self, Stored(variable), weights) if strands else np.empty(0)
        loadings = sums.reshape(1, strands, levels) / self.totals
        more = replace(self, variables=(*self.variables, variable), loadings=(*self.loadings, loadings))

        def squares(block: Block) -> Array:
            entries, j = self.entries(block), len(self.variables)
            values, centered = block[variable].astype(float), more._rest(block, entries[: self.has_constant], j)
            return np.array([values, centered, more._rest(block, entries, j)]) ** 2

        by_level = LevelIntercepts(self.key, np.ones((1, levels)))
        whole, varying, rest = _sums(rows, by_level, squares, weights).T
        scale = np.where(rest > _FLAT**2 * whole, rest, np.inf) ** -0.5
        if (whole * scale**2).max() > _MOST_CANCELLED**2:
            sums = _sums(rows, self, lambda block: more._rest(block, self.entries(block), len(self.variables)), weights)
            again = sums.reshape(1, strands, levels) / self.totals
            more = replace(more, loadings=(*self.loadings, np.vstack([loadings, again])))
        return replace(
            more,
            totals=np.vstack([self.totals, np.ones(levels)]),  # an empty column too, so that its coefficient is 0/1
            scales=(*self.scales, scale),
            slope_parameters=self.slope_parameters + int(np.sum(varying > _FLAT**2 * whole)),
        )


@dataclass(frozen=True)
class FittedEffects:
    """Σ D α, for a matrix α of (strands · levels) × columns for each effect."""

    effects: Sequence[FixedEffect]
    values: Sequence[Array]

    def __call__(self, block: Block) -> Array:
        """columns × rows."""
        total = None
        for effect, values in zip(self.effects, self.values, strict=True):
            for entry, strand in zip(
                effect.entries(block), values.reshape(*effect.totals.shape, values.shape[1]), strict=True
            ):
                part = strand.take(block[effect.key], axis=0)
                if entry is not None:
                    part *= entry[:, None]
                total = part if total is None else np.add(total, part, out=total)
        assert total is not None
        return total.T


def effect_of(
    rows: Rows, weights: VectorKernel | None, key: Hashable, counts: Array, constant: bool, slopes: Sequence[Hashable]
) -> FixedEffect:
    """The effect of the levels under `key`, which have `counts` rows each."""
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
    """D′WA for each effect, as (strands · levels) × columns, and the diagonal of A′WA. A is `columns` over `unit`."""
    width, scaled = columns(rows.head()).width, unit is not None and (unit != 1).any()

    def start() -> Totals:
        return Totals([np.zeros(width), *(np.zeros((*one.totals.shape, width)) for one in effects)])

    def add(sums: Totals, block: Block) -> None:
        dense = columns(block).toarray()
        if scaled and unit is not None:
            dense /= unit[:, None]
        heavy = dense if weights is None else dense * weights(block)
        sums[0] += np.einsum("ji,ji->j", heavy, dense)
        heavy = np.asfortranarray(heavy) if width > 2 else heavy  # as grouped sums read it, once for all the effects
        for effect, strands in zip(effects, sums[1:], strict=True):
            for entry, out in zip(effect.entries(block), strands, strict=True):
                Matrix.of(heavy if entry is None else heavy * entry).add_by_group(out.T, block[effect.key])

    squares, *sums = rows.accumulate(start, add)
    return [one.reshape(-1, width) for one in sums], squares


def _sums(rows: Rows, effect: FixedEffect, kernel: VectorKernel, weights: VectorKernel | None) -> Array:
    return level_sums(rows, [effect], Computed(kernel), weights)[0][0]


def singletons(codes: Sequence[Array], counts: Array | None) -> Array:
    """Rows alone in a level of some effect, and those that dropping them leaves alone, and so on."""
    sizes = [np.bincount(code, counts) for code in codes]
    dropped = np.zeros(len(codes[0]), dtype=bool)
    if not any((size == 1).any() for size in sizes):
        return dropped
    # When one row is left in a level, the sum of the level's row numbers is that row.
    owners = [np.bincount(code, np.arange(len(dropped), dtype=float)) for code in codes]
    suspects = [np.arange(len(size)) for size in sizes]
    while True:
        found = [owner[at[size[at] == 1]] for size, owner, at in zip(sizes, owners, suspects, strict=True)]
        rows = np.unique(np.concatenate(found)).astype(int)
        if not len(rows):
            return dropped
        dropped[rows] = True
        suspects = [code[rows] for code in codes]
        for size, owner, at in zip(sizes, owners, suspects, strict=True):
            np.subtract.at(size, at, 1)
            np.subtract.at(owner, at, rows)
