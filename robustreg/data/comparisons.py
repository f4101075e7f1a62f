"""Comparing a column with a value. `subset` and formulas share this rule.

pandas answers False when a column is compared with a value that it cannot hold. Here instead:

- a date that is written as text is read as a date, and a number is rounded as a float32 column stores it;
- a value of another type than the column's is an error;
- a label that no row has is a warning, if it is not a category of the column or differs from a label only in case.

The last two depend on every row. So a comparison only records `Evidence`, which adds up across Dask partitions.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from itertools import islice
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from robustreg.data import text_checks
from robustreg.data.dataset import Dataset
from robustreg.data.variables import Column, floats, kind_of
from robustreg.errors import DataError, WarningNote, count, listing

EQUALITY_METHODS = ("isin", "eq", "ne")
COMPARISON_METHODS = (*EQUALITY_METHODS, "lt", "le", "gt", "ge", "between")
"""The methods of a Series that compare it with their arguments."""

_NUMBERS, _TEXT, _BYTES, _OTHER = "numbers", "text", "bytes", "other objects"
_DATES, _ZONED, _PERIODS = "dates", "times with a time zone", "periods"
_MAX_EXAMPLES = 50
_MAX_CHECKED_VALUES = 1000
"""Of a longer list, only this many values are checked."""


def _type_of(value: object) -> str:
    """The class of values that `value` can be compared with."""
    if isinstance(value, str | bytes):
        return _TEXT if isinstance(value, str) else _BYTES
    if isinstance(value, date | np.datetime64):
        return _ZONED if getattr(value, "tzinfo", None) else _DATES
    if isinstance(value, pd.Period):
        return _PERIODS
    if isinstance(value, pd.Interval | timedelta | np.timedelta64):
        return "intervals" if isinstance(value, pd.Interval) else "durations"
    return _NUMBERS if isinstance(value, Number | np.bool_) else _OTHER


@dataclass(frozen=True)
class _Contents:
    """What some rows of a column hold, as far as one comparison is concerned."""

    types: frozenset[str]
    examples: tuple[Hashable, ...]
    categorical: bool
    found: frozenset[Hashable]
    """The compared values that occur."""
    near: Mapping[Hashable, Hashable]
    """For a compared value, a different value of the column that it may have been meant to match."""

    def __add__(self, other: _Contents) -> _Contents:
        return _Contents(
            self.types | other.types,
            tuple(dict.fromkeys(self.examples + other.examples))[:_MAX_EXAMPLES],
            self.categorical or other.categorical,
            self.found | other.found,
            {**other.near, **self.near},
        )

    def cannot_hold(self, value: object) -> bool:
        return bool(self.types) and not self.types & {_type_of(value), _OTHER} and _type_of(value) != _OTHER


@dataclass
class Evidence:
    """The comparisons made on some rows. Adding the evidence of two sets of rows gives that of their union."""

    comparisons: dict[tuple[str, tuple[Hashable, ...]], _Contents] = field(default_factory=dict)
    """By the column's name and the values that it was compared with."""
    kept_missing: dict[str, int] = field(default_factory=dict)
    """For a subset, the number of rows that it keeps although a value is missing, by the condition's text."""

    def __add__(self, other: Evidence) -> Evidence:
        total = Evidence(dict(self.comparisons), dict(self.kept_missing))
        for key, contents in other.comparisons.items():
            total.comparisons[key] = total.comparisons[key] + contents if key in total.comparisons else contents
        for condition, rows in other.kept_missing.items():
            total.kept_missing[condition] = total.kept_missing.get(condition, 0) + rows
        return total

    def comparable(self, column: Column, name: str, other: Any, *, equality: bool) -> Any:
        """Record a comparison of `column` with a value or a list of values, and return them in the column's type.

        Raises an error at once if the column's dtype rules the values out. For Python objects, `notes` decides.
        """
        is_list = pd.api.types.is_list_like(other)
        if column.ndim != 1 or (is_list and not hasattr(other, "__len__")):
            return other
        given = list(islice(other, _MAX_CHECKED_VALUES)) if is_list else [other]
        if not all(map(pd.api.types.is_scalar, given)):
            return other
        distinct = _distinct(column)
        values = [_converted(value, column, distinct, name, in_list=is_list) for value in given]
        checked = tuple(value for value in values if not pd.isna(value))
        if checked and len(distinct):
            contents = _contents(column, distinct, checked if equality else None)
            if equality and contents.types & {_DATES, _ZONED, _PERIODS}:
                _reject_spans(column, name, given, values)
            if distinct.dtype != object or not equality:  # values of different types have no order
                _reject_other_types(name, checked, contents)
            self.comparisons[name, checked] = contents
        if all(new is old for new, old in zip(values, given, strict=True)):
            return other
        return [_converted(value, column, distinct, name, in_list=True) for value in other] if is_list else values[0]

    def reject_other_types(self, known: Evidence | None = None) -> None:
        """Raise an error for values of a type that the column lacks, unless it is `known` to hold several types."""
        for key, contents in self.comparisons.items():
            if known is None or key not in known.comparisons or len(known.comparisons[key].types) < 2:
                _reject_other_types(*key, contents)

    def mixed_columns(self) -> list[str]:
        """The columns that hold both numbers and text, and were compared only with numbers."""
        return [
            name
            for (name, values), contents in self.comparisons.items()
            if contents.types >= {_NUMBERS, _TEXT} and set(map(_type_of, values)) == {_NUMBERS}
        ]

    def notes(self) -> list[str]:
        """The warnings, once every row has been seen. Raises an error for values of a type that the column lacks."""
        self.reject_other_types()
        notes = [
            note
            for (name, values), contents in self.comparisons.items()
            if (note := _unmatched_note(name, values, contents))
        ]
        notes += [
            (
                f"{condition} keeps {count(rows, 'row')} in which a compared variable is missing, as "
                "DataFrame.query does. To leave them out, add a test with .notna(); to keep them, one with .isna()."
            )
            for condition, rows in self.kept_missing.items()
            if rows
        ]
        return [WarningNote(note) for note in notes]


def _distinct(column: Column) -> pd.Index:
    """The distinct values of a column, or its categories. Numbers and dates are represented by one value."""
    if isinstance(column, pd.Categorical):
        return column.categories
    if column.dtype.kind in "iufbc":
        return pd.Index([0])
    present = column[~np.asarray(pd.isna(column))]
    with suppress(TypeError, NotImplementedError):  # lists and other values without a hash
        values = present[:1] if column.dtype.kind in "mM" else pd.unique(present)
        return pd.Index(values, dtype=values.dtype, tupleize_cols=False)
    return pd.Index([])


def _converted(value: Any, column: Column, distinct: pd.Index, name: str, *, in_list: bool) -> Any:
    """A value in the type of the column, if it denotes a value of that type. Otherwise the value itself."""
    if in_list and isinstance(value, float) and getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32:
        with np.errstate(over="ignore"):
            return float(np.float32(value))  # == rounds a Python float in this way, but isin does not
    example = distinct[0] if len(distinct) else None
    if isinstance(example, timedelta) and isinstance(value, str):
        with suppress(ValueError):
            return pd.Timedelta(value)
    if not isinstance(example, date | pd.Period) or not isinstance(value, str | date | np.datetime64) or pd.isna(value):
        return value
    try:
        if isinstance(example, pd.Period):
            return pd.Period(value, example.freq) if isinstance(value, str) else value
        time = pd.Timestamp(value)
        if not isinstance(example, datetime):
            return time.date() if time == time.normalize() else time
        return time.tz_localize(example.tzinfo) if time.tz is None and not isinstance(value, datetime) else time
    except ValueError:
        raise DataError(
            f"{name} holds dates, but is compared with {value!r}, which is not a date. Write a date as '2005-12-31'."
        ) from None


def _reject_spans(column: Column, name: str, given: Iterable[object], values: Iterable[object]) -> None:
    """Raise an error if text such as '2005' is tested for equality with dates that lie elsewhere in that year."""
    for text, value in zip(given, values, strict=False):
        inside = False
        with suppress(ValueError, TypeError):
            if isinstance(text, str) and (span := pd.Period(text)).end_time - span.start_time > pd.Timedelta(days=1):
                distinct = pd.Index(np.asarray(pd.Series(column).dropna().unique(), dtype=object).tolist())
                others = distinct[distinct != value]
                times = others.to_timestamp() if isinstance(others, pd.PeriodIndex) else pd.DatetimeIndex(others)
                inside = bool((times.tz_localize(None).to_period(span.freq) == span).any())
        if inside:
            raise DataError(
                f"{name} has several possible dates within {text!r}, but equality matches only {value}. "
                f"Compare {name}.dt.year with a number, or give a range of dates with >= and <."
            )


def _folded(label: str | bytes) -> str | bytes:
    return label.strip().lower()


def _contents(column: Column, distinct: pd.Index, sought: tuple[Hashable, ...] | None) -> _Contents:
    """Describe a column. `sought` are the values that it is tested for equality with, if it is."""
    levels = distinct.tolist() if distinct.dtype == object else distinct[:1].tolist()
    types = frozenset(map(_type_of, {type(level): level for level in levels}.values()))
    categorical = isinstance(column, pd.Categorical) and sought is not None
    if not (categorical or types & {_TEXT, _BYTES}):
        return _Contents(types, (), False, frozenset(), {})
    present, near = set(distinct.tolist() if sought else ()), dict[Hashable, Hashable]()
    if absent := [value for value in sought or () if isinstance(value, str | bytes) and value not in present]:
        folded = {_folded(level): level for level in distinct.tolist() if isinstance(level, str | bytes)}
        near = {value: folded[_folded(value)] for value in absent if _folded(value) in folded}
    found = frozenset(present.intersection(sought or ()))
    return _Contents(types, tuple(distinct[:_MAX_EXAMPLES].tolist()), categorical, found, near)


def _reject_other_types(name: str, values: tuple[Hashable, ...], contents: _Contents) -> None:
    if all(map(contents.cannot_hold, values)):
        raise DataError(_other_type_message(name, values[0], contents))


def _other_type_message(name: str, value: Hashable, contents: _Contents) -> str:
    """The message for a value of a type that the column does not hold."""
    held, given, labels = min(contents.types), _type_of(value), listing(map(repr, contents.examples), 4)
    if (held, given) == (_TEXT, _NUMBERS):
        fix = text_checks.numbers_as_text(name, list(contents.examples), numbers_required=True) or (
            f"Compare it with one of its labels: {labels}. If they are the value labels of a Stata or SPSS file, "
            "convert_categoricals=False reads the codes instead."
        )
    elif held in (_DATES, _ZONED, _PERIODS):
        fix = f"Compare {name}.dt.year with a year, or {name} with a date written as '2005-12-31'."
    else:
        fix = {
            (_BYTES, _TEXT): f"Convert it with data[{name!r}].str.decode('utf-8').",
            (_NUMBERS, _TEXT): "Write a number, True or False without quotes.",
            (_TEXT, _DATES): "Convert it with pd.to_datetime.",
        }.get((held, given), "Convert one of them to the type of the other.")
    return f"{name} holds {held}, so it cannot be compared with {value!r}. {fix}"


def _unmatched_note(name: str, values: tuple[Hashable, ...], contents: _Contents) -> str | None:
    """A warning about the first of `values` that matches no row, apparently by mistake."""
    for value in values:
        if value in contents.found:
            continue
        if contents.cannot_hold(value):
            return _other_type_message(name, value, contents)
        if value in contents.near and contents.near[value] not in values:
            return (
                f"{name} is compared with {value!r}, which no row has. Its label {contents.near[value]!r} does not "
                "match, because case and spaces count."
            )
        if contents.categorical and _OTHER not in contents.types:
            return (
                f"{name} is compared with {value!r}, which is not one of its categories: "
                f"{listing(map(repr, contents.examples))}."
            )
    return None


def reject_unlike_columns(first: Column, second: Column, names: tuple[str, str]) -> None:
    """Raise an error if one of two compared columns holds numbers and the other does not."""
    if first.ndim != 1 or second.ndim != 1:
        return
    types = [_contents(column, _distinct(column), None).types for column in (first, second)]
    if all(types) and not types[0] & types[1] and _OTHER not in types[0] | types[1] and {_NUMBERS} in types:
        if any(pd.isna(column).all() for column in (first, second)):
            return  # a column without values has an arbitrary dtype
        raise DataError(
            f"{names[0]} holds {min(types[0])} and {names[1]} holds {min(types[1])}, so they cannot be compared. "
            "Convert one of them to the type of the other."
        )


def is_boolean(column: Column) -> bool:
    """Whether every value that is not missing is True or False, or 1 or 0."""
    if kind_of(column) != "number":
        return kind_of(column) == "boolean"
    numbers = floats(column)
    return bool(((numbers == 0) | (numbers == 1) | np.isnan(numbers)).all())


def unknown_name_message(name: str, table: Dataset, beside: Iterable[str]) -> str:
    """The message for a name that is not defined. It may be a label, without its quotes, of a column `beside` it."""
    for column in beside:
        if kind_of(table[column]) in ("text", "category") and name in _distinct(table[column]).tolist():
            return f"The data have no column {name!r}, but that is a label of {column}. Write it in quotes: {name!r}."
    return table.absent_column_message(name)
