"""Finding the rows where the result of an operation is unknown because an input is missing.

In numpy and pandas a comparison with NaN is False, so a result can look known when it is not. The result is therefore
treated as unknown wherever an input is missing, unless the operation is seen to handle missing values in one of these
ways:

- it *propagates* them: making some inputs missing makes some results missing and changes no others, as a lag does;
- it *imputes* them: distinct values give distinct results, so a missing value is not grouped with real ones;
- it *mentions* them by a function or keyword of numpy or pandas, as `isna` and `na=False` do;
- it is a pandas summary of a group, a window or a row, which skips them.

The first two are tested on a few rows. An operator never handles missing values. The user's own functions get one
more test, on `pd.NA`, which unlike NaN propagates through a comparison. A name that the user chose decides nothing.
"""

from __future__ import annotations

import re
from contextlib import suppress
from itertools import combinations

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.data.variables import any_mask, kind_of
from robustreg.formula.expressions.user_code import library_calls
from robustreg.formula.expressions.values import (
    ArrayOrFrame,
    Operation,
    RowValues,
    array,
    as_floats,
    differ,
    evenly_spaced,
    missing,
    silenced,
    widened,
    with_missing_rows,
    wrap_like,
)

_MENTIONS_MISSING = re.compile(r"(\b|is|not)(na|null)(\b|_)|_na\b|isnan|\bnan\w|fill|finite|\bfm(ax|in)\b")
"""Matches the names of functions and keywords that explicitly concern missing values."""
_CONVERTED_MISSING = re.compile(r"nan|NaT|None|<NA>|-9223372036854775808")
"""Matches a missing value that has been converted to text or to an integer."""
_PROBE_ROWS = 128
_UNUSUAL_VALUES: dict[str, list[object]] = {
    "number": [-987654.25, -1234.5, 2345.75, 876543.5],
    "text": ["one stranger", "another one of them"],
}
"""For each kind of column, values that are very unlikely to occur in real data."""


def _substitutes(source: RowValues) -> list[object]:
    """A few plausible values for an input's missing entries. Numbers range from its minimum to its maximum."""
    if source.kind == "boolean":
        return [False, True]
    present = array(source.values) if source.missing_rows is None else array(source.values)[~source.missing_rows]
    distinct = list(pd.unique(present[evenly_spaced(len(present), 256)]))
    if source.kind == "number" and distinct:
        distinct = sorted({*distinct, present.min(), present.max()})
    return [distinct[i] for i in evenly_spaced(len(distinct), 7)] + (
        _UNUSUAL_VALUES.get(source.kind, []) if len(distinct) < 2 else []
    )


def _with_value(values: ArrayOrFrame, rows: Array, value: object) -> ArrayOrFrame:
    """A copy of `values` with `value` in the given rows."""
    stored = array(as_floats(values) if isinstance(value, float) else values).copy()
    stored[rows] = value
    return widened(wrap_like(values, stored)).values


def retry_with_substitutes(operation: Operation) -> tuple[Operation, list[RowValues]] | None:
    """Retry an operation that failed, with substitutes for the missing values of its inputs.

    Returns the modified operation and the inputs that were substituted, or None if the operation still fails.
    """
    incomplete = [
        source for source in operation.inputs if source.missing_rows is not None and array(source.values).ndim == 1
    ]
    for chosen in [source for source in incomplete if source.kind == "boolean"], incomplete:
        with suppress(Exception):
            completed = {
                source: _with_value(source.values, missing(source.values), _substitutes(source)[-1])
                for source in chosen
            }
            # A boolean array was converted to a Series to hold its missing values, so try plain arrays too.
            for given in completed, {source: array(values) for source, values in completed.items()}:
                if chosen and operation.try_call(given) is not None:
                    return operation.with_inputs(given), chosen
    return None


def propagate(
    operation: Operation, result: ArrayOrFrame, *, operator: bool, substituted: list[RowValues]
) -> tuple[ArrayOrFrame, Array | None]:
    """The result with missing values wherever it is unknown, and the rows in which a missing input was handled."""
    unknown: Array | None = None
    handled = any_mask(*(source.handled for source in operation.inputs))
    handled_before = handled
    for source in operation.inputs:
        if source.missing_rows is None:
            continue
        looks_known = source.missing_rows & ~missing(result)
        if not (looks_known.any() or operation.runs_user_code):
            continue
        if array(source.values).ndim > 1:
            unknown = any_mask(unknown, _unknown_in_matrix(operation, source, result, operator))
        elif operator or source in substituted:
            unknown = any_mask(unknown, _affected_rows(operation, source, handled_before, operator))
        elif _handles_missing(operation, source, looks_known):
            handled = any_mask(handled, looks_known)
        elif (na_result := _result_with_na(operation, source, result)) is not None and differ(result, na_result).any():
            unknown, result = any_mask(unknown, missing(result)), na_result
        elif na_result is not None and (
            _MENTIONS_MISSING.search(" ".join(library_calls(operation.constants)))
            or (operation.grouped and kind_of(array(result)) == "number")
        ):
            handled = any_mask(handled, looks_known)
        else:
            unknown = any_mask(unknown, _affected_rows(operation, source, handled_before, operator))
    return with_missing_rows(result, None if unknown is None else any_mask(unknown & ~missing(result))), handled


def _handles_missing(operation: Operation, source: RowValues, looks_known: Array) -> bool:
    """Whether the operation handles the missing values of `source`, in one of the ways that the module lists."""
    collections = (value for value in operation.constants if isinstance(value, dict | list | tuple | set))
    has_missing_key = any(key is None or key is pd.NA or key is np.nan for keys in collections for key in keys)
    if _MENTIONS_MISSING.search(operation.identifiers) or (
        not operation.runs_user_code and (operation.grouped or has_missing_key)
    ):
        return True
    # The test rows are repeated so that every group has several, and the last one has a missing value.
    # Code that fails on these few rows is then given all the rows.
    missing_at = np.flatnonzero(looks_known if looks_known.any() else missing(source.values))
    test_rows = np.resize(
        np.append(missing_at[evenly_spaced(len(missing_at), 8)], evenly_spaced(len(looks_known), 8)), _PROBE_ROWS
    )[::-1]
    for rows, at in (test_rows, len(test_rows) - 1), (np.arange(len(looks_known)), missing_at[-1]):
        random = np.random.default_rng(0)
        with suppress(Exception), silenced():
            probe = _probe(operation, source, rows, random)
            if not missing(probe()).all():
                return _propagates_missing(probe, source, random) or _imputes_missing(probe, source, at)
    return False


def _probe(operation: Operation, source: RowValues, rows: Array, random: np.random.Generator) -> Operation:
    """The operation on complete test rows, in which `source` and every boolean input vary, whatever the data."""
    probe = operation.on_rows(rows)
    inputs = dict(probe.inputs)
    for other, values in probe.inputs.items():
        varies = other is source or other.kind == "boolean"
        if array(values).ndim == 1 and (varies or other.missing_rows is not None) and (pool := _substitutes(other)):
            drawn = np.where(missing(values) | varies, random.integers(len(pool), size=len(rows)), -1)
            for i, value in enumerate(pool):
                inputs[other] = _with_value(inputs[other], drawn == i, value)
    return probe.with_inputs(inputs)


def _propagates_missing(probe: Operation, source: RowValues, random: np.random.Generator) -> bool:
    """Whether making entries of `source` missing changes some results, and only by making them missing."""

    def with_missing(which: RowValues) -> ArrayOrFrame:
        return with_missing_rows(probe.inputs[which], random.random(probe.size) < 0.25)

    # The z of x.combine_first(z) is read only where x is missing.
    for others in {}, {other: with_missing(other) for other in probe.inputs if other is not source}:
        before, after = probe(others), probe(others | {source: with_missing(source)})
        if (changed := differ(before, after)).any():
            return not (changed & ~missing(after)).any()
    return False


def _imputes_missing(probe: Operation, source: RowValues, at: int) -> bool:
    """Whether a missing value in row `at` gives a result that differs from the results of arbitrary real values."""
    complete, row = probe.inputs[source], np.arange(probe.size) == at
    for_missing = array(probe({source: with_missing_rows(complete, row)}))[row]
    if not missing(for_missing).any() and _CONVERTED_MISSING.search(str(for_missing[0])):
        return False
    if source.kind not in _UNUSUAL_VALUES:  # a categorical accepts no new value, so it must pass through unchanged
        return source.kind != "boolean" and not differ(probe(), complete).any()
    results = [array(probe({source: _with_value(complete, row, value)}))[row] for value in _UNUSUAL_VALUES[source.kind]]
    # Dummy coding gives a new value its own column but a missing value only zeros, so the shapes must agree too.
    return all(a.shape == b.shape and differ(a, b).any() for a, b in combinations([for_missing, *results], 2))


def _result_with_na(operation: Operation, source: RowValues, result: ArrayOrFrame) -> ArrayOrFrame | None:
    """The result of the user's function on `pd.NA`, which propagates through comparisons; None if that fails."""
    if operation.runs_user_code and isinstance(source.values, pd.Series) and kind_of(array(result)) != "text":
        nullable = {"number": "Float64" if source.values.dtype == float else None, "text": "string"}.get(source.kind)
        with suppress(Exception), silenced():
            na_result = operation.function(
                {**operation.inputs, source: source.values.astype(nullable or source.values.dtype)}
            )
            return widened(na_result).values if np.shape(na_result) == np.shape(result) else None
    return None


def _affected_rows(operation: Operation, source: RowValues, handled: Array | None, operator: bool) -> Array:
    """The rows of the result that depend on the missing values of `source`."""
    is_missing = missing(source.values)
    complete = (
        operation.with_inputs({source: _with_value(source.values, is_missing, pool[0])})
        if (pool := _substitutes(source))
        else None
    )
    shifts_rows = (
        complete is not None and not operator and complete.depends_on_row_order() and not _relabels(complete, source)
    )
    # In `x.notna() & (x > 0)` the code already ensures that the unknown comparison does not matter.
    guarded = is_missing & handled if handled is not None and source.kind == "boolean" else None
    if not shifts_rows and any_mask(guarded) is None:
        return is_missing
    results = [operation.try_call({source: _with_value(source.values, is_missing, value)}) for value in pool]
    first, *others = [result for result in results if result is not None] or [None]
    if first is None or not others:
        return is_missing
    responds = np.any([differ(first, other) for other in others], axis=0)
    if guarded is not None and not shifts_rows:
        return is_missing & (responds | ~guarded)
    return responds if responds.any() else is_missing


def _relabels(operation: Operation, source: RowValues) -> bool:
    """Whether the operation only renames labels, as `pd.factorize` does, even if the names depend on row order."""
    if (result := operation.try_call()) is None or np.ndim(result) != 1 or source.kind == "boolean":
        return False
    pairs = pd.DataFrame({"old": array(operation.inputs[source]), "new": array(result)}).drop_duplicates()
    return 2 * len(pairs) <= len(result) and pairs.old.is_unique and pairs.new.is_unique


def _unknown_in_matrix(operation: Operation, source: RowValues, result: ArrayOrFrame, operator: bool) -> Array | None:
    """The rows of the result that are unknown because an input with several columns has missing values."""
    if not operator and _MENTIONS_MISSING.search(operation.identifiers):
        return None
    summary = (
        isinstance(source.values, pd.DataFrame) and not (operator or operation.runs_user_code) and np.ndim(result) == 1
    )
    return pd.isna(array(source.values)).all(axis=1) if summary else source.missing_rows
