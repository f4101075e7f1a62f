"""Which cells are averaged together, and what the averages are called."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal, TypeAlias, get_args

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.coefficient_names import Component, indicator_name, level_text
from robustreg.errors import RobustregError, choose
from robustreg.estimation.did.cells import Averages, CellEffects
from robustreg.estimation.did.design import Design
from robustreg.inference.names import Names

By: TypeAlias = Literal["event", "cohort", "time"]
Window: TypeAlias = tuple[float | None, float | None]
OVERALL = "ATT"
CELLS: tuple[By, ...] = ("cohort", "time")


@dataclass(frozen=True)
class Grouping:
    """Averages by event time, by cohort, by period, by both of those or by nothing, of the cells in a window."""

    by: tuple[By, ...] = ()
    first: float = -np.inf
    last: float = np.inf
    """The ends of the window, in event time."""
    balance: bool = False

    @classmethod
    def read(cls, by: Sequence[str], window: Window | None, balance: bool) -> Grouping:
        """Check the arguments of `aggregate`."""
        keys = tuple(sorted(choose("by", key, get_args(By)) for key in by))
        if len(keys) > 1 and keys != CELLS:
            raise RobustregError(f'Aggregate by one of "event", "cohort" and "time", or by "cohort", "time", not {by}.')
        if not isinstance(balance, bool | np.bool_):
            raise TypeError(f"balance must be True or False, not {balance!r}. Give the event times as window=.")
        ends = (None, None) if window is None else window
        if not (isinstance(ends, tuple | list) and len(ends) == 2 and all(isinstance(e, Real | None) for e in ends)):
            raise TypeError(
                f"window must be the first and last event time, such as (-3, 3) or (0, None), not {ends!r}."
            )
        return cls(keys, -np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1], bool(balance))

    def in_window(self, cells: CellEffects) -> Array:
        """Which cells have an estimate and lie in the window."""
        return (cells.sizes > 0) & (cells.design.event >= self.first) & (cells.design.event <= self.last)

    def averages(self, cells: CellEffects) -> list[tuple[CellEffects, Averages]]:
        """The averages of the leads, if there are any, and those of the cells."""
        design, chosen = cells.design, self.in_window(cells)
        if self.balance:
            chosen &= _has_every_event_time(design, chosen)
        if self.by not in (("event",), CELLS):
            chosen &= design.event >= 0
        selections = [(cells, chosen)]
        if (leads := self._leads(cells)) and not self.balance:
            selections.insert(0, (leads, self.in_window(leads)))
        keys = {
            (): np.zeros(design.n_cells),
            ("event",): design.event,
            ("cohort",): design.cohort_of_cell,
            ("time",): design.period_of_cell,
            CELLS: np.arange(design.n_cells),
        }[self.by]
        if parts := [(effects, Averages.of(effects, some, keys)) for effects, some in selections if some.any()]:
            return parts
        if notes := self.notes(cells):
            raise RobustregError(f"There is no effect to average in the window. {notes[0]}")
        events = design.event[cells.sizes > 0]
        cause = "No cohort has every event time" if self.balance else "There is no effect to average"
        raise RobustregError(
            f"{cause} in the window. The cells have event times from {events.min():g} to {events.max():g}, and only "
            'aggregate("event") and aggregate("cohort", "time") include those below 0. Give another window=.'
        )

    def _leads(self, cells: CellEffects) -> CellEffects | None:
        """The leads of the imputation method, if these averages are an event study whose window has some of them."""
        leads = cells.leads
        return leads if leads is not None and self.by == ("event",) and self.in_window(leads).any() else None

    def notes(self, cells: CellEffects) -> list[str]:
        """A note if `balance` leaves out event times that are in the window."""
        note = (
            "balance=True leaves out the periods before treatment, because the imputation method does not estimate "
            'them by cohort. To include them, use balance=False or method="callaway-santanna".'
        )
        return [note] if self.balance and self._leads(cells) else []

    def names(self, parts: Sequence[tuple[CellEffects, Averages]]) -> Names:
        if not self.by:
            return Names.plain([OVERALL])
        effects = parts[-1][0]
        design, base = effects.design, "" if effects.base_event is None else level_text(effects.base_event)

        def component(key: By, cell: int) -> Component:
            if key == "event":
                return Component(key, level_text(design.event[cell]), base)
            return Component(key, design.cohort_label(cell) if key == "cohort" else design.period_label(cell))

        cells = np.concatenate([averages.first_cells for _, averages in parts])
        identities = [tuple(component(key, cell) for key in self.by) for cell in cells]
        labels = tuple(":".join(indicator_name(part.variable, part.level) for part in one) for one in identities)
        return Names(labels, (":".join(self.by),) * len(labels), identities=dict(zip(labels, identities, strict=True)))


def _has_every_event_time(design: Design, chosen: Array) -> Array:
    """For each cell, whether its cohort has every event time of the chosen cells. Its base period counts as one."""
    events = np.unique(design.event[chosen])
    found = np.bincount(design.cohort_of_cell, (chosen | design.is_base) & np.isin(design.event, events))
    return (found == len(events))[design.cohort_of_cell]
