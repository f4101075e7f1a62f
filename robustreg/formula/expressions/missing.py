"""Where the result of an operation is unknown because an input is missing.

numpy and pandas make False of a comparison with NaN, so a result can look known when it is not. It is taken
to be unknown in the rows where an input is missing, unless the operation is seen to deal with that:

- it *passes missing values on*: blanking some inputs blanks some results and changes no others, as a lag does;
- it *fills*: every value gives a result of its own, so a missing one has not been lumped in with others;
- it *asks* for missing values, in so many words: `isna`, `na=False`;
- it is pandas' own summary of a group, a window or a row, which skips them.

The first two are tried on a few rows. An operator deals with nothing. The user's own functions get one more
trial, on pandas' NA, which unlike NaN survives a comparison.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from types import CodeType

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.data.variables import either, kind_of
from robustreg.formula.expressions.values import (
    ArrayOrFrame,
    Operation,
    RowValues,
    array,
    as_floats,
    blanked,
    differ,
    like,
    missing,
    silenced,
    spread,
    widened,
)

_ASKS = re.compile(r"(\b|is|not)(na|null)(\b|_)|_na\b|isnan|\bnan\w|fill|finite|\bfm(ax|in)\b")
_DISGUISED = re.compile(r"nan|NaT|None|<NA>|-9223372036854775808")
"""What a missing value looks like once it has been made text, or a whole number."""
_SPECIMEN_ROWS = 128
_STRANGERS: dict[str, list[object]] = {
    "number": [-987654.25, -1234.5, 2345.75, 876543.5],
    "text": ["one stranger", "another one of them"],
}


def stand_ins(one: RowValues) -> list[object]:
    """A few values that the input could have had, from its least to its greatest."""
    if one.kind == "boolean":
        return [False, True]
    present = array(one.values) if one.holes is None else array(one.values)[~one.holes]
    found = list(pd.unique(present[spread(len(present), 256)]))
    if one.kind == "number" and found:
        found = sorted({*found, present.min(), present.max()})
    return [found[i] for i in spread(len(found), 7)] + (_STRANGERS.get(one.kind, []) if len(found) < 2 else [])


def filled(values: ArrayOrFrame, rows: Array, value: object) -> ArrayOrFrame:
    stored = array(as_floats(values) if isinstance(value, float) else values).copy()
    stored[rows] = value
    return widened(like(values, stored)).values


def despite_holes(operation: Operation) -> tuple[Operation, list[RowValues]] | None:
    """An operation that failed, with stand-ins for the missing values that it cannot take; and those inputs."""
    holed = [one for one in operation.inputs if one.holes is not None and array(one.values).ndim == 1]
    for chosen in [one for one in holed if one.kind == "boolean"], holed:
        with suppress(Exception):
            whole = {one: filled(one.values, missing(one.values), stand_ins(one)[-1]) for one in chosen}
            # An array of flags became a Series so as to hold its missing values.
            for given in whole, {one: array(values) for one, values in whole.items()}:
                if chosen and operation.trial(given) is not None:
                    return operation.given(given), chosen
    return None


def follow(
    operation: Operation, result: ArrayOrFrame, *, operator: bool, stood_in: list[RowValues]
) -> tuple[ArrayOrFrame, Array | None]:
    """The result, missing wherever it is unknown; and the rows in which a missing value was dealt with."""
    unknown: Array | None = None
    dealt = either(*(one.dealt for one in operation.inputs))
    earlier = dealt
    for one in operation.inputs:
        if one.holes is None:
            continue
        shown = one.holes & ~missing(result)
        if not (shown.any() or operation.own_code):
            continue
        if array(one.values).ndim > 1:
            unknown = either(unknown, _unknown_in_matrix(operation, one, result, operator))
        elif operator or one in stood_in:
            unknown = either(unknown, _reach(operation, one, earlier, operator))
        elif _deals(operation, one, shown):
            dealt = either(dealt, shown)
        elif (aware := _with_na(operation, one, result)) is not None and differ(result, aware).any():
            unknown, result = either(unknown, missing(result)), aware
        elif aware is not None and (
            _ASKS.search(" ".join(_words_in_code(operation)))
            or (operation.grouped and kind_of(array(result)) == "number")
        ):
            dealt = either(dealt, shown)
        else:
            unknown = either(unknown, _reach(operation, one, earlier, operator))
    return blanked(result, None if unknown is None else either(unknown & ~missing(result))), dealt


def _deals(operation: Operation, one: RowValues, shown: Array) -> bool:
    collections = (value for value in operation.constants if isinstance(value, dict | list | tuple | set))
    looks_up = any(key is None or key is pd.NA or key is np.nan for keys in collections for key in keys)
    if _ASKS.search(operation.words) or (not operation.own_code and (operation.grouped or looks_up)):
        return True
    # Repeated, so that every group has several rows, and ending in a hole. Code that needs all the rows gets them.
    holes = np.flatnonzero(shown if shown.any() else missing(one.values))
    few = np.resize(np.append(holes[spread(len(holes), 8)], spread(len(shown), 8)), _SPECIMEN_ROWS)[::-1]
    for rows, at in (few, len(few) - 1), (np.arange(len(shown)), holes[-1]):
        random = np.random.default_rng(0)
        with suppress(Exception), silenced():
            specimen = _specimen(operation, one, rows, random)
            if not missing(specimen()).all():
                return _passes_on(specimen, one, random) or _fills(specimen, one, at)
    return False


def _specimen(operation: Operation, one: RowValues, rows: Array, random: np.random.Generator) -> Operation:
    """The operation on some rows without holes, where one input varies, and so does each flag, whatever the data."""
    specimen = operation.on(rows)
    inputs = dict(specimen.inputs)
    for other, values in specimen.inputs.items():
        varies = other is one or other.kind == "boolean"
        if array(values).ndim == 1 and (varies or other.holes is not None) and (pool := stand_ins(other)):
            drawn = np.where(missing(values) | varies, random.integers(len(pool), size=len(rows)), -1)
            for i, value in enumerate(pool):
                inputs[other] = filled(inputs[other], drawn == i, value)
    return specimen.given(inputs)


def _passes_on(specimen: Operation, one: RowValues, random: np.random.Generator) -> bool:
    def with_holes(which: RowValues) -> ArrayOrFrame:
        return blanked(specimen.inputs[which], random.random(specimen.size) < 0.25)

    # The z of x.combine_first(z) is read only where x is missing.
    for others in {}, {other: with_holes(other) for other in specimen.inputs if other is not one}:
        before, after = specimen(others), specimen(others | {one: with_holes(one)})
        if (changed := differ(before, after)).any():
            return not (changed & ~missing(after)).any()
    return False


def _fills(specimen: Operation, one: RowValues, at: int) -> bool:
    complete, row = specimen.inputs[one], np.arange(specimen.size) == at
    for_missing = array(specimen({one: blanked(complete, row)}))[row]
    if not missing(for_missing).any() and _DISGUISED.search(str(for_missing[0])):
        return False
    if one.kind not in _STRANGERS:  # nothing new can be put in a category, so it must come out as it went in
        return one.kind != "boolean" and not differ(specimen(), complete).any()
    results = [array(specimen({one: filled(complete, row, value)}))[row] for value in _STRANGERS[one.kind]]
    # Dummies give a stranger a column of its own, and a missing value only zeros.
    return all(a.shape == b.shape and differ(a, b).any() for a, b in combinations([for_missing, *results], 2))


def _with_na(operation: Operation, one: RowValues, result: ArrayOrFrame) -> ArrayOrFrame | None:
    """The user's own code on pandas' NA, of which a comparison makes NA again; None if that fails."""
    if operation.own_code and isinstance(one.values, pd.Series) and kind_of(array(result)) != "text":
        nullable = {"number": "Float64" if one.values.dtype == float else None, "text": "string"}.get(one.kind)
        with suppress(Exception), silenced():
            found = operation.function({**operation.inputs, one: one.values.astype(nullable or one.values.dtype)})
            return widened(found).values if np.shape(found) == np.shape(result) else None
    return None


def _words_in_code(operation: Operation) -> Iterator[str]:
    pending = [getattr(value, "__code__", None) for value in operation.constants]
    while pending:
        if isinstance(code := pending.pop(), CodeType):
            yield from code.co_names
            yield from (str(keywords) for keywords in code.co_consts if isinstance(keywords, tuple))
            pending += code.co_consts


def _reach(operation: Operation, one: RowValues, dealt: Array | None, operator: bool) -> Array:
    """The rows of the result that depend on the input's missing values."""
    holes = missing(one.values)
    complete = operation.given({one: filled(one.values, holes, pool[0])}) if (pool := stand_ins(one)) else None
    moves = complete is not None and not operator and complete.follows_order() and not _relabels(complete, one)
    # In `x.notna() & (x > 0)` the code has seen to it that the unknown flag does not matter.
    guarded = holes & dealt if dealt is not None and one.kind == "boolean" else None
    if not moves and either(guarded) is None:
        return holes
    results = [operation.trial({one: filled(one.values, holes, value)}) for value in pool]
    first, *others = [found for found in results if found is not None] or [None]
    if first is None or not others:
        return holes
    responds = np.any([differ(first, other) for other in others], axis=0)
    if guarded is not None and not moves:
        return holes & (responds | ~guarded)
    return responds if responds.any() else holes


def _relabels(operation: Operation, one: RowValues) -> bool:
    """Whether it only gives labels other names, as `pd.factorize` does, though which may depend on their order."""
    if (result := operation.trial()) is None or np.ndim(result) != 1 or one.kind == "boolean":
        return False
    pairs = pd.DataFrame({"old": array(operation.inputs[one]), "new": array(result)}).drop_duplicates()
    return 2 * len(pairs) <= len(result) and pairs.old.is_unique and pairs.new.is_unique


def _unknown_in_matrix(operation: Operation, one: RowValues, result: ArrayOrFrame, operator: bool) -> Array | None:
    if not operator and _ASKS.search(operation.words):
        return None
    summary = isinstance(one.values, pd.DataFrame) and not (operator or operation.own_code) and np.ndim(result) == 1
    return pd.isna(array(one.values)).all(axis=1) if summary else one.holes
