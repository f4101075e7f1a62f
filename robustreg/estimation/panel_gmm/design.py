"""The stacked equations of a dynamic panel, yᵢ = Xᵢβ + eᵢ, with their instruments Zᵢ.

Only the variables in levels are stored. Every pass transforms them, and builds Z, for a block of units at a time.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np

from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.qr import Factorization, factorize
from robustreg.algebra.rows import Block, LocalRows
from robustreg.caching import cached_property
from robustreg.data.variables import FLOAT64
from robustreg.estimation.panel_gmm.instruments import InstrumentLayout, Instruments
from robustreg.estimation.panel_gmm.rows import EquationRows

_BLOCK_ENTRIES = 400_000
_FEWEST_UNITS = 64
"""A block has at least this many units, so that a long panel does not spend its time in Python."""
_NEGLIGIBLE = 1e-6
"""A regressor that makes up a smaller share of an omitted column is there by rounding."""
_NEARLY_DEPENDENT = 1e-3
"""A standard instrument is nearly a combination of earlier ones if they leave less than this share of its length."""

T = TypeVar("T")


class Equations(NamedTuple):
    """The equations of a block of units. y is rows × units and X is columns × rows × units, zero in unused rows."""

    units: slice
    y: Array
    X: Array
    Z: Instruments

    def residuals(self, b: Array) -> Array:
        return self.y - combine(b, self.X)


@dataclass(frozen=True)
class Design:
    """The variables of a dynamic panel on its grid."""

    rows: EquationRows
    levels: Array
    """The outcome, the regressors and the excluded instruments, as variables × periods × units; zero if missing."""
    precision: Array
    """The relative rounding error of each variable in `levels`."""
    has_residual: Array
    """The cells that have the outcome and every regressor, in the subset or not."""
    regressors: Array
    """The positions in `levels` of the regressors. The outcome is first."""
    serves: Array
    """Variables × stored rows: whether a variable is a standard instrument of that row's equation."""
    layout: InstrumentLayout
    recombination: Array | None = None
    """The combinations of the standard instruments that Z holds in their place, if it does."""

    @property
    def in_use(self) -> Array:
        return self.rows.in_use

    @property
    def n_periods(self) -> int:
        return self.levels.shape[1]

    @cached_property
    def n_units(self) -> int:
        """The number of units that have a row in either equation."""
        return int(self.in_use.any(axis=0).sum())

    @cached_property
    def units(self) -> LocalRows:
        """The units of the grid, in blocks."""
        entries = self.layout.n_entries + self.serves.size
        return LocalRows({}, self.levels.shape[2], step=max(_FEWEST_UNITS, _BLOCK_ENTRIES // entries))

    @cached_property
    def _standard(self) -> Array:
        return np.flatnonzero(self.serves.any(axis=1))

    def _stacked(self, units: slice) -> Array:
        """Every variable in the rows in use: transformed, and in a system also in levels."""
        levels = self.levels[..., units]
        stacked = self.rows.transform(levels, self.rows.complete[:, units])
        if self.rows.level is not None:
            stacked = np.concatenate([stacked, levels], axis=1)
        stacked *= self.in_use[:, units]
        return stacked

    def _standard_instruments(self, stacked: Array) -> Array:
        instruments = stacked[self._standard] * self.serves[self._standard, :, None]
        return instruments if self.recombination is None else combine(self.recombination, instruments)

    def blocks(self) -> Iterator[Equations]:
        for units in map(_span, self.units.blocks()):
            stacked = self._stacked(units)
            Z = self.layout.of_units(units, self._standard_instruments(stacked), self.in_use[:, units])
            yield Equations(units, stacked[0], stacked[self.regressors], Z)

    def total(self, kernel: Callable[[Equations], T]) -> T:
        """The sum of a kernel's results over all blocks of units."""
        return reduce(operator.iadd, map(kernel, self.blocks()))

    def collinear(self) -> tuple[Array, Array]:
        """Which regressors, and last the outcome, are combinations of earlier ones; and which enter an omitted one."""
        order = np.append(self.regressors, 0)
        factors = self._factorize(order, lambda stacked: stacked[order], outcome=len(order) - 1)
        omitted, lengths = np.flatnonzero(factors.collinear[:-1]), np.linalg.norm(factors.triangle, axis=0)
        parts = np.abs(factors.transform[:, omitted]) * lengths[:, None]
        return factors.collinear, (parts > _NEGLIGIBLE * lengths[omitted]).any(axis=1) & ~factors.collinear

    def with_separated_instruments(self) -> Design:
        """The design with standard instruments whose rank can be read from their cross-products.

        Beside a constant and the year, the year's square would be lost in Z′HZ, so it is replaced by its residual on
        them. The rounding of a float32 sum, or of a variable that is constant over time, would pass for an instrument,
        so it is replaced by zero. All other columns stay as they are, because a generalized inverse depends on the
        choice of columns.
        """
        if not len(self._standard):
            return self
        factors = self._factorize(self._standard, self._standard_instruments, outcome=-1)
        lengths = np.linalg.norm(factors.triangle, axis=0)
        nearly = ~factors.collinear & (factors.norms < _NEARLY_DEPENDENT * lengths)
        rounded = factors.collinear & ((self.precision[self._standard].max() > FLOAT64) | (lengths <= factors.noise))
        if not (nearly | rounded).any():
            return self
        return replace(self, recombination=np.where(nearly, factors.transform, np.diag(~rounded)).T)

    def _factorize(self, variables: Array, select: Callable[[Array], Array], outcome: int) -> Factorization:
        """Factorize some stacked variables, whose rounding is that of their levels and not of what is left of those."""

        def columns(block: Block) -> Matrix:
            return Matrix.of(select(self._stacked(_span(block))).reshape(len(variables), -1))

        precision, drawn_on = self.precision[variables], self.rows.drawn_on
        error = precision * [np.linalg.norm(self.levels[j][drawn_on]) for j in variables]
        return factorize(self.units, columns, None, precision, outcome=outcome, ones_first=False, error=error)


def _span(block: Block) -> slice:
    assert isinstance(block.span, slice)
    return block.span


def combine(b: Array, X: Array) -> Array:
    """Xb, where the first axis of X holds its columns."""
    return np.tensordot(b, X, axes=1)
