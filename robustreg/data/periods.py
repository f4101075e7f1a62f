"""The one notion of a period: how times, whether numbers, dates or periods, become whole numbers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.algebra.timeline import Timeline
from robustreg.coefficient_names import level_text
from robustreg.data import variables
from robustreg.data.variables import Labels, Variable, either, used_levels
from robustreg.errors import DataError, WarningNote

_NEARLY_MONTHLY = 7.5
"""Dates are monthly if each lies within so many days of one point of its month."""
_CODES = {"yyyyq": (10, 4), "yyyyqq": (100, 4), "yyyymm": (100, 12), "yyyyww": (100, 53), "yyyymmdd": (10_000, 1231)}
_CONVERSIONS = {
    "yyyymm": 'pd.to_datetime(..., format="%Y%m")',
    "yyyymmdd": 'pd.to_datetime(..., format="%Y%m%d")',
    "yyyyww": "the date of each week",
}


@dataclass(frozen=True)
class Calendar:
    """A time is (its count on some scale − origin) / step periods."""

    name: str
    scale: Literal["numbers", "periods", "months", "days", "instants"] = "numbers"
    step: int = 1
    origin: int = 0
    period: str | None = None
    """One period in words, if it had to be inferred."""
    resolution: Literal["ns", "us"] = "us"
    shift: float = 0.0
    """The days that move a nearly monthly date to the middle of its month."""
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, time: Variable, keep: Array | None, name: str, step: int | None = None) -> Calendar:
        """The calendar that the kept rows show."""
        levels = _levels(time, keep)
        kind = "number" if isinstance(levels, np.ndarray) else variables.kind_of(levels.array)
        if kind == "date" and step is not None:
            raise DataError(f"step= is for a time in whole numbers, and {name} holds dates. Their period is inferred.")
        if isinstance(levels, pd.PeriodIndex):
            return cls(name, "periods", levels.freq.n, int(levels.asi8.min()))
        if kind == "date" and levels.dtype.kind != "m":
            return _of_dates(name, _dates(levels).sort_values())
        calendar = cls(name, step=step or 1)
        counts = calendar._counts(levels)
        origin = int(counts.min()) if step else 0
        return replace(calendar, origin=origin, period=f"steps of {step}" if step else None, notes=_coded(name, counts))

    def _counts(self, levels: pd.Index | Array) -> Array:
        if isinstance(levels, np.ndarray) and self.scale == "numbers":
            return levels
        kind = "number" if isinstance(levels, np.ndarray) else variables.kind_of(levels.array)
        if self.scale == "periods" and isinstance(levels, pd.PeriodIndex):
            return levels.asi8
        if self.scale == "months" and kind == "date":
            moved = _dates(levels).tz_localize(None) + pd.Timedelta(days=round(self.shift))
            return (moved.year * 12 + moved.month).to_numpy(dtype=np.int64)
        if self.scale in ("days", "instants") and kind == "date":
            dates = _dates(levels)
            return (dates.tz_localize(None) if self.scale == "days" else dates).as_unit(self.resolution).asi8
        if self.scale == "numbers" and kind == "number":
            values = variables.floats(pd.Index(levels).array)
            whole = np.isfinite(values) & (values == np.rint(values))
            if whole.all():
                return np.asarray(levels, dtype=np.int64)
            levels = levels[~whole]
        raise DataError(
            f"time must be whole numbers, dates or periods, of one kind throughout, but {self.name} has values such as "
            f"{levels[-1:].tolist()[0]!r}. Convert it with pd.to_datetime, or number the periods."
        )

    def ticks(self, time: Variable, keep: Array | None) -> Array:
        """Each row's period. Those of rows that are not kept are arbitrary."""
        if not isinstance(time, Labels):
            counts, checked = self._counts(time.values), slice(None) if keep is None else keep
        else:
            counts, checked = self._counts(_levels(time, keep)), slice(None)
        if self.step > 1 or self.origin:
            counts, off = np.divmod(counts - self.origin, self.step)
            if off[checked].any():
                raise DataError(f"Some values of {self.name} fall between its periods, which are {self.period}.")
        if not isinstance(time, Labels):
            return counts
        table = np.zeros(len(time.levels) + 1, dtype=np.int64)
        table[:-1][used_levels(time, keep)] = counts
        return table[time.codes]


def _levels(time: Variable, keep: Array | None) -> pd.Index | Array:
    if isinstance(time, Labels):
        return time.levels[used_levels(time, keep)].infer_objects()
    return time.values if keep is None else time.values[keep]


def _dates(levels: pd.Index) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(levels.tolist() if levels.dtype == object else levels)


def _of_dates(name: str, dates: pd.DatetimeIndex) -> Calendar:
    """The longest step of which all gaps are multiples: in months if the dates look monthly."""
    wall = dates.tz_localize(None)
    daily = bool((wall - wall.normalize() == wall[0] - wall[0].normalize()).all())
    # Nanoseconds reach only from 1678 to 2261.
    calendar = Calendar(name, "days" if daily else "instants", resolution="ns" if dates.unit == "ns" else "us")
    stamps, day = calendar._counts(dates), 86_400 * (10**9 if dates.unit == "ns" else 10**6)
    gaps = np.diff(stamps)
    if not (step := int(np.gcd.reduce(gaps))):
        return replace(calendar, origin=int(stamps[0]))
    # The days of the month are angles, so that the 31st is near the 1st.
    angles = np.exp(2j * np.pi * ((wall.day - 0.5) / wall.days_in_month).to_numpy())
    near = np.abs(np.angle(angles / (angles.mean() + 1e-12))).max() * 30.4 / (2 * np.pi) <= _NEARLY_MONTHLY
    weekly = step % (7 * day) == 0 and gaps.min() == step
    if gaps.min() >= 20 * day and not weekly:
        for shift in (0.0, (0.5 - np.angle(angles.mean()) / (2 * np.pi) % 1) * 30.4)[:: -1 if near else 1][: 1 + near]:
            monthly = replace(calendar, scale="months", shift=shift)
            months = monthly._counts(dates)
            if np.diff(months).min() > 0 and (near or gaps.min() >= 25 * day):
                step = int(np.gcd.reduce(np.diff(months)))
                period = {1: "months", 3: "quarters", 12: "years"}.get(step, f"steps of {step} months")
                return _checked(replace(monthly, step=step, origin=int(months[0]), period=period), np.diff(months))
    names = {7 * day: "weeks", day: "days", day // 24: "hours", day // 1440: "minutes", day // 86_400: "seconds"}
    period = names.get(step, f"steps of {pd.Timedelta(step, calendar.resolution)}")
    # In a panel each unit may have its own day, so that a month's dates form a run.
    bunched = bool(near and not weekly and np.count_nonzero(gaps >= 2 * _NEARLY_MONTHLY * day) > 1)
    return _checked(replace(calendar, step=step, origin=int(stamps[0]), period=period), gaps, bunched)


def _checked(calendar: Calendar, gaps: Array, bunched: bool = False) -> Calendar:
    """With a warning if a few stray dates have made the period much shorter than the usual gap."""
    periods = np.sort(gaps // calendar.step)
    # Nights and weekends are long gaps too, but between them the rows come in long runs.
    in_runs = np.mean((gaps[1:] == calendar.step) & (gaps[:-1] == calendar.step)) >= 0.5 if len(gaps) > 3 else True
    if not bunched and (in_runs or (np.median(periods) == 1 and periods.mean() < 3)):
        return calendar
    note = (
        f"{calendar.name} is counted in {calendar.period}, but its dates are mostly further apart, so lags are short "
        'and neighbours are missed. If the dates stand for longer periods, use .dt.to_period("M") or the like.'
    )
    return replace(calendar, notes=(WarningNote(note),))


def _coded(name: str, times: Array) -> tuple[str, ...]:
    """As whole numbers, 202401 is 89 periods after 202312."""
    low, high = int(times.min()), int(times.max())
    for code, (base, most) in _CODES.items():
        first, last = low // base, high // base
        short = 30 <= first < last <= 99  # years in two digits; below 30, yymm could be a year in four
        if (short or 1800 <= first < last <= 2200) and 1 <= (parts := times % base).min() < parts.max() <= most:
            fix = _CONVERSIONS.get(code, f"{parts.max()} * ({name} // {base}) + {name} % {base}")
            code, fix = (code[2:], fix.replace("%Y", "%y")) if short else (code, fix)
            return (WarningNote(f"{name} looks like {code}, but counts as a number. Use {fix}."),)
    return ()


@dataclass(frozen=True)
class TimedRows:
    """A table's `Panel`. Only lags ask for it, so nothing is worked out before they do."""

    unit: Labels | None
    time: Variable
    name: str
    step: int | None = None
    learned: Calendar | None = None
    """The fit's, for new rows."""

    @property
    def units(self) -> Array | None:
        return None if self.unit is None else self.unit.codes

    @cached_property
    def _present(self) -> Array | None:
        missing = either(self.time.missing, None if self.unit is None else self.unit.missing)
        return None if missing is None else ~missing

    @property
    def has_rows(self) -> bool:
        """Whether any row has both a unit and a time."""
        return bool(len(_per_row(self.time)) if self._present is None else self._present.any())

    @cached_property
    def calendar(self) -> Calendar:
        return self.learned or Calendar.of(self.time, self._present, self.name, self.step)

    @cached_property
    def timeline(self) -> Timeline:
        """Of all the rows that have a unit and a time."""
        return timeline_of(self.unit, self.time, self.calendar, self._present)

    def earlier(self, lag: int) -> Array:
        if not self.has_rows:
            return np.full(len(_per_row(self.time)), -1)
        if self._present is None:
            return self.timeline.earlier(lag)
        out, at = np.full(len(self._present), -1), np.flatnonzero(self._present)
        out[at] = np.append(at, -1)[self.timeline.earlier(lag)]
        return out


def _per_row(variable: Variable) -> Array:
    return variable.codes if isinstance(variable, Labels) else variable.values


def timeline_of(unit: Labels | None, time: Variable, calendar: Calendar, keep: Array | None) -> Timeline:
    """The kept rows in time, or an error that shows a unit and time that two of them have."""
    rows = slice(None) if keep is None else keep
    timeline = Timeline.of(calendar.ticks(time, keep)[rows], None if unit is None else unit.codes[rows])
    if len(repeats := timeline.repeats()):
        row = repeats[0] if keep is None else np.flatnonzero(keep)[repeats[0]]
        value = time.levels[time.codes[row]] if isinstance(time, Labels) else time.values[row]
        when = f"{calendar.name} = {level_text(value)}"
        if unit is None:
            raise DataError(f"Several rows have {when}. If the data are a panel, give the model unit= too.")
        raise DataError(
            f"Unit {level_text(unit.levels[unit.codes[row]])} has several rows at {when} ({len(repeats):,} repeats in "
            "all). A panel has one row for each unit and time: drop or average the repeats, or refine unit=."
        )
    return timeline
