"""The order of the rows in time, for lags, HAC, Prais-Winsten and the tests of serial correlation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.caching import cached_property


class Panel(Protocol):
    """The unit and the period of every row of a table."""

    @property
    def units(self) -> Array | None:
        """Each row's unit as a code, or −1; None for a single series."""

    def earlier(self, lag: int) -> Array:
        """For each row, the position of its unit's row `lag` periods before it (after, if negative), or −1."""


@dataclass(frozen=True)
class Timeline:
    """Rows sorted by unit and then by time."""

    order: Array | None
    """The positions of the rows in sorted order; None if the rows are sorted already."""
    steps: Array
    """The time from each sorted row to the next; infinite from one unit to the next."""

    @classmethod
    def of(cls, time: Array, units: Array | None) -> Timeline:
        steps, order = _steps(time, units), None
        if len(steps) and steps.min() < 0:
            span = int(time.max()) - int(time.min()) + 1
            if units is None or span * (int(units.max()) + 1) < 2**62:  # one key sorts far faster than two
                order = np.argsort(time if units is None else units * span + (time - time.min()))
            else:
                order = np.lexsort((time, units))
            steps = _steps(time[order], None if units is None else units[order])
        return cls(order, steps)

    def rows(self, span: slice) -> slice | Array:
        """The original positions of a slice of the sorted rows."""
        return span if self.order is None else self.order[span]

    def repeats(self) -> Array:
        """The positions of the rows that have the same unit and time as another row."""
        at = 1 + np.flatnonzero(self.steps == 0)
        return at if self.order is None else self.order[at]

    def earlier(self, lag: int) -> Array:
        """For each row, the position of the row `lag` periods before it (after, if negative), or −1."""
        positions = np.arange(-lag, len(self.steps) + 1 - lag)
        if abs(lag) == 1:
            (positions[1:] if lag > 0 else positions[:-1])[self.steps != 1] = -1
            positions[0 if lag > 0 else -1] = -1
        else:
            ticks = self.ticks(abs(lag))
            positions = np.minimum(np.searchsorted(ticks, ticks - lag), len(ticks) - 1)
            positions[ticks[positions] != ticks - lag] = -1
        if self.order is None:
            return positions
        out = np.empty_like(positions)
        out[self.order] = np.append(self.order, -1)[positions]
        return out

    def ticks(self, max_lag: int, start: int = 0, stop: int | None = None) -> Array:
        """The times of some sorted rows on one axis, with every gap longer than `max_lag` cut to `max_lag` + 1."""
        steps = self.steps[start : None if stop is None else stop - 1]
        return np.append(0, np.cumsum(np.minimum(steps, max_lag + 1).astype(np.int64)))

    @cached_property
    def longest(self) -> int:
        """The longest time from a unit's first row to its last."""
        ends = np.flatnonzero(np.isinf(self.steps))
        steps = np.append(self.steps, 0.0)
        steps[ends] = 0.0
        return int(np.add.reduceat(steps, np.append(0, ends)).max())


def _steps(time: Array, units: Array | None) -> Array:
    """The time from each row to the next: infinite between units, and negative where the rows are out of order."""
    steps = np.subtract(time[1:], time[:-1], out=np.empty(max(0, len(time) - 1)), casting="unsafe")
    if units is not None:
        steps[units[1:] > units[:-1]] = np.inf
        steps[units[1:] < units[:-1]] = -1
    return steps
