"""The instruments Zᵢ of unit i, which has a row for each period of each equation.

A GMM-style variable x with the lags a to b has a column for each period t and lag l, which holds xₜ₋ₗ in transformed
row t and zero in the other rows. With lags from 2 on, the rows of periods 3, 4 and 5 are

    x₁  .   .   .   .   .                      x₁  .   .
    .   x₂  x₁  .   .   .      or, collapsed,  x₂  x₁  .
    .   .   .   x₃  x₂  x₁                     x₃  x₂  x₁

In system GMM it also has a column for each t, which holds xₜ₋c − xₜ₋c₋₁ in level row t, where c = max(a − 1, 0).
A missing value counts as zero. A standard instrument is one column, which is transformed as a regressor is.

Z is never stored. `InstrumentLayout` says where its entries are, and `Instruments` holds them for a block of units.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.errors import EstimationError
from robustreg.estimation.panel_gmm.terms import Lags
from robustreg.estimation.panel_gmm.transform import lagged

MAX_INSTRUMENTS = 5_000


class _Entries(NamedTuple):
    """Some entries of Zᵢ: the row of each, the source of its value, and a label that those of one column share."""

    rows: Array
    sources: Array
    labels: Array
    tests_levels: bool = False


@dataclass(frozen=True)
class InstrumentLayout:
    """Where Zᵢ may be nonzero, which is the same for every unit."""

    lag_values: Array
    """The levels and the differences of the GMM-style variables, as 2 × variables × periods × units."""
    columns: Sequence[Array]
    """For each row of Zᵢ, the columns that have an entry."""
    sources: Sequence[Array]
    """For each row of Zᵢ, the positions of those entries among a unit's `lag_values` and standard instruments."""
    is_level_gmm: Array
    """For each column, whether it is a GMM-style instrument of the equation in levels."""

    @classmethod
    def of(
        cls, variables: Array, precision: Sequence[float], lags: Sequence[Lags], n_standard: int, in_use: Array
    ) -> InstrumentLayout:
        """Lay out GMM-style `variables`, which are NaN where missing, and some standard instruments.

        `precision` is each variable's relative rounding error. `in_use` says whether each unit has each row.
        """
        used, differences = np.any(in_use, axis=1).ravel(), variables - lagged(variables)
        differences[:, 0] = 0.0
        lag_values = np.nan_to_num(np.stack([variables, differences]), copy=False)
        for levels, changes, rounding in zip(*lag_values, precision, strict=True):
            if np.abs(changes).max() <= 4 * rounding * np.abs(levels).max():  # the variable is constant over time
                changes[:] = 0.0
        has_values = np.append(lag_values.any(axis=-1), np.ones(n_standard * len(used), dtype=bool))

        rows, sources, columns, is_level_gmm = [], [], [], list[bool]()
        for entries in _all_entries(lags, n_standard, variables.shape[1], len(used)):
            kept = used[entries.rows] & has_values[entries.sources]
            distinct, column = np.unique(entries.labels[kept], return_inverse=True)
            rows.append(entries.rows[kept])
            sources.append(entries.sources[kept])
            columns.append(len(is_level_gmm) + column)
            is_level_gmm += [entries.tests_levels] * len(distinct)
        if len(is_level_gmm) > MAX_INSTRUMENTS:
            raise EstimationError(
                f"The model would have {len(is_level_gmm):,} instruments, and the limit is {MAX_INSTRUMENTS:,}. "
                'Use collapse=True, or limit the lags, as in gmm={"y": (2, 4)}.'
            )
        row, source, column = (np.concatenate([np.empty(0, dtype=int), *parts]) for parts in (rows, sources, columns))
        order, ends = np.argsort(row, kind="stable"), np.bincount(row, minlength=len(used)).cumsum()[:-1]
        return cls(lag_values, np.split(column[order], ends), np.split(source[order], ends), np.array(is_level_gmm))

    @property
    def width(self) -> int:
        return len(self.is_level_gmm)

    @property
    def n_entries(self) -> int:
        return sum(map(len, self.columns))

    def of_units(self, units: slice, standard: Array, in_use: Array) -> Instruments:
        """The instruments of some units, given their standard instruments and their rows in use."""
        size = in_use.shape[1]
        values = np.concatenate([self.lag_values[..., units].reshape(-1, size), standard.reshape(-1, size)])
        rows = [
            _Row(r, columns, values[sources] * in_use[r])
            for r, (columns, sources) in enumerate(zip(self.columns, self.sources, strict=True))
            if len(columns)
        ]
        return Instruments(rows, self.width, in_use.shape)


def _all_entries(lags: Sequence[Lags], n_standard: int, periods: int, n_rows: int) -> Iterator[_Entries]:
    """The entries of each GMM-style variable in each equation, and then those of each standard instrument."""
    row, earlier = np.tril_indices(periods)
    distance, system = row - earlier, n_rows > periods
    for j, (first, last, collapsed) in enumerate(lags):
        at = np.flatnonzero((distance >= first) & (distance <= (periods if last is None else last)))
        yield _Entries(row[at], j * periods + earlier[at], distance[at] if collapsed else at)
        if system:
            at = np.flatnonzero(distance == max(first - 1, 0))
            sources = (len(lags) + j) * periods + earlier[at]
            yield _Entries(periods + row[at], sources, distance[at] if collapsed else at, tests_levels=True)
    rows = np.arange(n_rows)
    for j in range(n_standard):
        yield _Entries(rows, 2 * len(lags) * periods + j * n_rows + rows, np.zeros_like(rows))


class _Row(NamedTuple):
    """One row of Zᵢ for a block of units: its position, the columns that have entries, and those as columns × units."""

    at: int
    columns: Array
    values: Array


@dataclass(frozen=True)
class Instruments:
    """The matrices Zᵢ of a block of units. The vectors that they multiply are arrays of rows × units."""

    rows: Sequence[_Row]
    width: int
    shape: tuple[int, ...]

    def moments(self, v: Array) -> Array:
        """Zᵢ′vᵢ of each unit, as instruments × units."""
        out = np.zeros((self.width, self.shape[1]))
        for r, columns, values in self.rows:
            out[columns] += values * v[r]
        return out

    def cross(self, X: Array) -> Array:
        """Σ Zᵢ′Xᵢ, where X is columns × rows × units."""
        out = np.zeros((self.width, len(X)))
        for r, columns, values in self.rows:
            out[columns] += values @ X[:, r].T
        return out

    def times(self, A: Array) -> Array:
        """ZᵢA of each unit, as columns of A × rows × units."""
        out = np.zeros((A.shape[1], *self.shape))
        for r, columns, values in self.rows:
            out[:, r] = A[columns].T @ values
        return out

    def gram(self, H: Array) -> Array:
        """Σ Zᵢ′HZᵢ."""
        half, positions = np.zeros((self.width, self.width)), [row.at for row in self.rows]
        for i, (r, columns, values) in enumerate(self.rows):
            for s, other_columns, other_values in compress(self.rows, H[r, positions[: i + 1]].tolist()):
                weight = H[r, s] / 2 if r == s else H[r, s]
                half[columns[:, None], other_columns] += weight * (values @ other_values.T)
        return half + half.T
