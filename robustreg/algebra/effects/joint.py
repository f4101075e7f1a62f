"""Several absorbed fixed effects together: their rank, their removal from columns, and their leverage.

The fixed effect with the most columns is eliminated exactly, by subtracting its means. What remains is a
sparse system over the levels of the other fixed effects, which `levels` solves. The solution is
subtracted block by block, so memory is linear in the levels and in the pairs of levels that meet.
"""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from robustreg.algebra.effects.kinds import FittedEffects, FixedEffect, level_sums
from robustreg.algebra.effects.levels import SOLVER_ERROR_BOUND, LevelSystem
from robustreg.algebra.effects.pairs import cross_tables, sets_of_rows, sets_of_table
from robustreg.algebra.effects.streamed import StreamedSystem
from robustreg.algebra.effects.tabled import TabledSystem
from robustreg.algebra.effects.tables import Table
from robustreg.algebra.extended import power_of_two
from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.rows import Block, InMemory, MatrixKernel, Rows, VectorKernel
from robustreg.caching import cached_property
from robustreg.errors import EstimationError

MOST_LEVELS_FOR_LEVERAGE = 5000
_MOST_REPEATS = 4


@dataclass(frozen=True)
class Demeaned:
    """A matrix net of the fixed effects: A − Σ D α."""

    columns: MatrixKernel
    fitted_effects: FittedEffects

    def __call__(self, block: Block) -> Matrix:
        dense = self.columns(block).toarray()
        self.fitted_effects.subtract_from(dense, block)
        return Matrix.of(dense)

    def of(self, combinations: Array) -> FittedEffects:
        """The fixed effects' part in some linear combinations of the original columns."""
        values = [values @ combinations for values in self.fitted_effects.values]
        if isinstance(self.columns, Demeaned):
            values = [a + b for a, b in zip(values, self.columns.of(combinations).values, strict=True)]
        return FittedEffects(self.fitted_effects.effects, values)

    def select(self, columns: MatrixKernel, at: Array) -> Demeaned:
        """The columns in positions `at`, whose original values `columns` computes."""
        inner = self.columns.select(columns, at) if isinstance(self.columns, Demeaned) else columns
        values = [values.take(at, axis=1) for values in self.fitted_effects.values]
        return Demeaned(inner, FittedEffects(self.fitted_effects.effects, values))


class FixedEffects:
    """The fixed effects of one regression, with its rows and their weights."""

    def __init__(self, rows: Rows, terms: Sequence[FixedEffect], weights: VectorKernel | None) -> None:
        self.rows, self.terms, self.weights = rows, tuple(terms), weights
        self.widths = [effect.totals.size for effect in terms]
        self.first, *self.others = sorted(range(len(terms)), key=lambda i: -self.widths[i])
        self.has_constant = any(effect.has_constant for effect in terms)
        self._starts = np.cumsum([0, *(self.widths[i] for i in self.others)])
        self._nested: dict[tuple[int, Hashable], bool] = {}
        self._components: dict[tuple[int, int], tuple[int, Array]] = {}

    def on(self, rows: Rows) -> FixedEffects:
        """These fixed effects and their solved system, moved to the same rows with other cluster variables."""
        other = copy.copy(self)
        other.rows, other._nested = rows, {}
        return other

    @cached_property
    def _tables(self) -> dict[tuple[int, int], Table] | None:
        """The cross-products D_a′WD_b of each pair of fixed effects; None if they are too large to hold."""
        pairs = list(combinations([self.first, *self.others], 2))
        tables = cross_tables(self.rows, [(self.terms[a], self.terms[b]) for a, b in pairs], self.weights)
        return None if tables is None else dict(zip(pairs, tables, strict=True))

    def components(self, a: int, b: int) -> tuple[int, Array]:
        """The number of connected sets of two fixed effects' levels, and the set of each level (a's levels first)."""
        if (a, b) not in self._components:
            if self._tables is None:
                sets = sets_of_rows(self.rows, self.terms[a], self.terms[b])
            else:
                pair = (a, b) if (a, b) in self._tables else (b, a)
                table, shape = self._tables[pair], tuple(self.terms[i].totals.shape[1] for i in pair)
                sets = sets_of_table(table if table.shape == shape else table[: shape[0], : shape[1]])
                sets = sets if pair == (a, b) else (sets[1], sets[0])
            self._components[a, b] = int(sets[0].max()) + 1, np.concatenate(sets)
        return self._components[a, b]

    def rank_of(self, which: Sequence[int]) -> int:
        """The number of parameters in all the absorbed slopes, and in the intercepts of some fixed effects.

        Two fixed effects share one constant for each connected set. These are counted along the tree that links the
        fixed effects by their closest pairs. The count is exact for two fixed effects and for nested ones, and
        otherwise an upper bound.
        """
        unlinked = [i for i in which if self.terms[i].has_constant]
        rank, linked = sum(self.terms[i].totals.shape[1] for i in unlinked), unlinked[:1]
        while unlinked := [i for i in unlinked if i not in linked]:
            shared, closest = max((self.components(*sorted((a, b)))[0], b) for a in linked for b in unlinked)
            rank, linked = rank - shared, [*linked, closest]
        return max(int(self.has_constant), rank) + sum(effect.slope_parameters for effect in self.terms)

    @cached_property
    def rank(self) -> int:
        return self.rank_of(range(len(self.terms)))

    def crossing(self, clusters: Sequence[Hashable]) -> list[int]:
        """The positions of the fixed effects that are nested in none of the cluster variables."""
        for i, effect in enumerate(self.terms):
            for key in clusters:
                if (i, key) not in self._nested:
                    self._nested[i, key] = self.rows.is_nested(effect.key, key)
        return [i for i in range(len(self.terms)) if not any(self._nested[i, key] for key in clusters)]

    def absorb(self, rows: Rows, columns: MatrixKernel) -> tuple[Demeaned, Array, Array]:
        """The columns net of the fixed effects, their original lengths, and the error that absorbing may add.

        That error comes from the solver, and from the rounding of the slopes' variables.
        """
        absorbed, lengths, remaining, rounding = self._absorb_once(rows, columns)
        solved = lengths
        # If the fixed effects nearly explain a column, its residual is partly the solver's error. Absorb it again.
        for _ in range(_MOST_REPEATS if self.others else 1):
            if not ((remaining < 1e-2 * solved) & (solved > 1e-14 * lengths)).any():
                break
            absorbed, solved, remaining, _ = self._absorb_once(rows, absorbed)
        return absorbed, lengths, SOLVER_ERROR_BOUND * solved * bool(self.others) + rounding

    def _absorb_once(self, rows: Rows, columns: MatrixKernel) -> tuple[Demeaned, Array, Array, Array]:
        """The columns net of the fixed effects after one solve, their lengths before and after, and their rounding."""
        unit = _unit(columns(rows.head()).largest())
        sums, squares = level_sums(rows, self.terms, columns, self.weights, unit)
        if np.isinf(squares).any() or sums[self.first][:, squares < 1e-280].any():  # the first rows were not typical
            unit = _unit(rows.total(lambda block: columns(block).largest()))
            sums, squares = level_sums(rows, self.terms, columns, self.weights, unit)
        # Each fixed effect is taken alone here. Together, nearly redundant ones can have huge coefficients that cancel.
        rounding = unit * sum(effect.rounding(one) for effect, one in zip(self.terms, sums, strict=True))
        size = self.terms[self.first].totals.reshape(-1, 1)
        means = np.divide(sums[self.first], size, out=sums[self.first])
        remaining = squares - np.einsum("ij,ij,i->j", means, means, size[:, 0])
        values = [means]
        if self.others:
            right = np.vstack([sums[i] for i in self.others]) - self._system.cross_transposed_times(means)
            solved = self._system.solve(right, np.sqrt(squares))
            remaining -= np.einsum("ij,ij->j", solved, right)
            values = self._by_effect(solved, means)
        fitted = FittedEffects(self.terms, [one * unit for one in values] if (unit != 1).any() else values)
        return Demeaned(columns, fitted), np.sqrt(squares) * unit, np.sqrt(np.maximum(remaining, 0)) * unit, rounding

    def _by_effect(self, solved: Array, means: Array | None = None) -> list[Array]:
        """The coefficients α of each fixed effect, from the others' stacked solution and the largest one's means."""
        means = np.zeros((self.widths[self.first], solved.shape[1])) if means is None else means
        values = dict(zip(self.others, self._system.by_effect(solved), strict=True))
        values[self.first] = self._system.subtract_shares(solved, means)
        return [values[i] for i in range(len(self.terms))]

    @cached_property
    def _system(self) -> LevelSystem:
        """The normal equations S α = r of the other fixed effects, once the largest is eliminated."""
        first, others, tables = self.terms[self.first], [self.terms[i] for i in self.others], self._tables
        if tables is None:
            return StreamedSystem(self.rows, first, others, self.weights)
        shared, crossed = [tables[self.first, i] for i in self.others], combinations(self.others, 2)
        return TabledSystem(first, others, shared, [tables[pair] for pair in crossed])

    def undetermined(self, mean_weight: float) -> FittedEffects | None:
        """Two random vectors α in the null space of the dummies D; None with only one fixed effect.

        Dα is zero on every row of the sample. On a new row it is zero only if the row's prediction is estimable.
        One vector alone would be nearly zero by chance, on a few in a million other rows.
        The `mean_weight` of a row scales the slopes and the solver's tolerance, so the weights' units do not matter.
        """
        if not self.others:
            return None
        root_weight = np.sqrt(mean_weight)
        random = np.random.default_rng(0).normal(size=(self._starts[-1], 2))
        for i, start, stop in zip(self.others, self._starts, self._starts[1:], strict=False):
            intercepts = self.terms[i].has_constant * self.terms[i].totals.shape[1]
            random[start + intercepts : stop] *= root_weight  # the slopes' columns of D have a weighted length of one
        determined = self._system.solve(self._system.times(random), np.full(2, root_weight))
        return FittedEffects(self.terms, self._by_effect(random - determined))

    def _others_root(self, feature: str) -> Array:
        """A matrix F such that FF′ is a generalized inverse of S."""
        if self._starts[-1] > MOST_LEVELS_FOR_LEVERAGE:
            raise EstimationError(
                f"{feature} needs the leverage of the fixed effects, which allows up to {MOST_LEVELS_FOR_LEVERAGE:,} "
                f"levels outside the fixed effect with the most levels. This model has {self._starts[-1]:,}. Use "
                'cov_type="HC1" or "cluster".'
            )
        from scipy.linalg import lapack

        scale = 1 / np.sqrt(self._system.totals)
        system = self._system.dense() * scale * scale[:, None]
        if system.diagonal().max() < 1e-11:
            return np.zeros((len(system), 0))
        factor, order, rank, _ = lapack.dpstrf(system, tol=1e-11)
        root = np.zeros((len(system), rank))
        root[order[:rank] - 1] = np.triu(lapack.dtrtri(factor[:rank, :rank])[0])
        return root * scale[:, None]

    def first_basis(self, block: Block) -> tuple[Array, Array]:
        """Each row's level and entry in the largest fixed effect's first component, normalized and not whitened."""
        effect = self.terms[self.first]
        codes, entry = block[effect.key], effect.entries(block)[0]
        return codes, effect.totals[0][codes] ** -0.5 * (1.0 if entry is None else entry)

    def basis(self, feature: str, first_components: slice) -> VectorKernel:
        """A basis of the fixed effects that is orthonormal once whitened.

        It holds some components of the largest fixed effect, and then what the other fixed effects add to it.
        """
        totals, parts = self.terms[self.first].totals, []
        if len(chosen := np.arange(totals.size).reshape(totals.shape)[first_components].ravel()):
            values = np.zeros((totals.size, len(chosen)))
            values[chosen, np.arange(len(chosen))] = totals.ravel()[chosen] ** -0.5
            parts.append(FittedEffects([self.terms[self.first]], [values]))
        if self.others:
            parts.append(FittedEffects(self.terms, self._by_effect(self._others_root(feature))))
        return partial(_stacked, parts)

    def leverage(self, feature: str, rows: Rows | None = None, *, others: bool = True) -> VectorKernel:
        """The fixed effects' leverage d′(D′WD)⁻d for each row d of the dummies D, at a weight of one."""
        own = partial(_own_leverage, self.terms[self.first])
        if not (others and self.others):
            return own
        whole = (rows or self.rows).in_memory(f"{feature} with several fixed effects").whole()
        root = self._others_root(feature)
        return InMemory(own(whole) + self._others_leverage(whole, root @ root.T))

    def hat_between(self, a: Block, b: Block) -> Array:
        """Approximate entries of the fixed effects' hat matrix between two blocks: the sum of each one's own."""
        total = np.zeros(a.size)
        for effect in self.terms:
            for (at, u), (other, v) in zip(_components(effect, a), _components(effect, b), strict=True):
                total += (at == other) * u * v / effect.totals.ravel()[at]
        return total if self.weights is None else total * np.sqrt(self.weights(a) * self.weights(b))

    def _others_leverage(self, block: Block, inverse: Array) -> Array:
        """The leverage (d − c)′S⁻(d − c) of the other fixed effects' dummies d, where c is d's fit on the largest."""
        assert isinstance(self._system, TabledSystem)  # the rows are in memory
        first, table = self.terms[self.first], self._system.share_table()
        rest = [
            (start + at, u)
            for i, start in zip(self.others, self._starts, strict=False)
            for at, u in _components(self.terms[i], block)
        ]
        added = sum(u * v * inverse[a, b] for a, u in rest for b, v in rest) + np.zeros(block.size)
        codes, (components, levels) = block[first.key], first.totals.shape
        entries, order = [u for _, u in _components(first, block)], np.argsort(codes, kind="stable")
        starts = range(0, levels, step := max(1, 2**21 // len(inverse)))
        for start, rows in zip(starts, np.split(order, np.searchsorted(codes[order], starts[1:])), strict=True):
            shares = [table[s * levels + start : s * levels + min(start + step, levels)] for s in range(components)]
            level = codes[rows] - start
            for share, entry in zip(shares, entries, strict=True):
                share_times_inverse = share @ inverse
                own = sum(
                    np.ravel(one.multiply(share_times_inverse).sum(axis=1))[level] * u[rows]
                    for one, u in zip(shares, entries, strict=True)
                )
                added[rows] += entry[rows] * (
                    own - 2 * sum(share_times_inverse[level, at[rows]] * u[rows] for at, u in rest)
                )
        return added


def _unit(largest: Array) -> Array:
    """What to divide each column by, given its largest value, so that its squares neither overflow nor underflow."""
    unit = power_of_two(largest)
    return np.where((unit > 1e-50) & (unit < 1e50), 1.0, unit)


def _stacked(parts: Sequence[FittedEffects], block: Block) -> Array:
    return np.vstack([np.empty((0, block.size)), *(part(block) for part in parts)])


def _components(effect: FixedEffect, block: Block) -> list[tuple[Array, Array]]:
    """For each component, each row's column of D and its entry there."""
    codes, levels = block[effect.key], effect.totals.shape[1]
    return [(codes + s * levels, np.ones(block.size) if u is None else u) for s, u in enumerate(effect.entries(block))]


def _own_leverage(effect: FixedEffect, block: Block) -> Array:
    """The leverage of one fixed effect alone, at a weight of one."""
    return np.sum([u**2 / effect.totals.ravel()[at] for at, u in _components(effect, block)], axis=0)
