"""Values with one entry per row, and operations on them that can be rerun on other values.

Rerunning an operation on a few rows, or with some values changed, reveals how it behaves without knowing its name.
"""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.caching import cached_property
from robustreg.data.variables import ColumnKind, any_mask, floats, kind_of, without_index
from robustreg.errors import RobustregError

ArrayOrFrame: TypeAlias = pd.Series | pd.DataFrame | Array
"""A Series, DataFrame or array with one entry per row."""

_TOLERANCE = 1e-11
"""The relative tolerance between two runs of one computation, since vectorized rounding depends on the length."""


@dataclass(frozen=True, eq=False)
class RowValues:
    """The per-row result of a step, with what is known about its missing values and precision."""

    values: ArrayOrFrame
    """The values in the dtypes that `widened` gives, missing wherever they are unknown."""
    low_precision: ArrayOrFrame | None = None
    """The values as pandas would hold them, if that is in float32 or less."""
    undefined: Array | None = None
    """The rows whose missing value was created by the code, such as the log of a negative number."""
    handled: Array | None = None
    """The rows in which the code has handled a missing input, for example by imputing it."""

    @cached_property
    def missing_rows(self) -> Array | None:
        """A mask of the rows with a missing value, or None if there are none."""
        return any_mask(missing(self.values))

    @cached_property
    def kind(self) -> ColumnKind:
        return kind_of(array(self.values))

    def take(self, rows: Array) -> RowValues:
        return RowValues(
            take(self.values, rows), None if self.low_precision is None else take(self.low_precision, rows)
        )


@dataclass(frozen=True)
class Operation:
    """A function of per-row inputs. It may span several steps, as `x.groupby(g).shift()` does."""

    function: Callable[[Mapping[RowValues, ArrayOrFrame]], Any]
    inputs: Mapping[RowValues, ArrayOrFrame]
    identifiers: str = ""
    """The names of the methods, functions and keywords that the operation uses, separated by spaces."""
    constants: tuple[object, ...] = ()
    runs_user_code: bool = False
    """Whether the operation runs a function that the user wrote, whose steps cannot be inspected."""
    grouped: bool = False
    """Whether the operation uses pandas' groups or windows."""

    def __call__(self, changed: Mapping[RowValues, ArrayOrFrame] | None = None) -> Any:
        """Run the operation, with some inputs `changed`.

        If it fails on integers or booleans, as `g.fillna(0.5)` does, it is retried with floats.
        """
        inputs = {**self.inputs, **(changed or {})}
        try:
            return self.function(
                {source: values.copy() for source, values in inputs.items()} if self.runs_user_code else inputs
            )
        except RobustregError:
            raise
        except Exception as error:
            integers = [source for source, values in inputs.items() if is_integer(values)]
            booleans = [source for source in inputs if source.kind == "boolean"]
            attempts = [integers] if integers else []
            if booleans:
                attempts.append(integers + booleans)
            for chosen in attempts:
                with suppress(Exception):
                    return self.function(inputs | {source: as_floats(inputs[source]) for source in chosen})
            raise error from None

    def try_call(self, changed: Mapping[RowValues, ArrayOrFrame] | None = None) -> ArrayOrFrame | None:
        """Run the operation silently, and return None if it fails, since the values may not be the user's."""
        with suppress(Exception), silenced():
            return self(changed)
        return None

    def with_inputs(self, changed: Mapping[RowValues, ArrayOrFrame]) -> Operation:
        return replace(self, inputs={**self.inputs, **changed})

    def on_rows(self, rows: Array) -> Operation:
        return replace(self, inputs={source: take(values, rows) for source, values in self.inputs.items()})

    @property
    def size(self) -> int:
        return len(next(iter(self.inputs.values())))

    def depends_on_row_order(self) -> bool:
        """Whether the result depends on the order of the rows, as it does for a shift but not for a rank."""
        rows = np.tile(evenly_spaced(self.size, 8), 16)  # repeated, so that every group has several
        for order in rows, np.arange(self.size):
            forward, backward = self.on_rows(order).try_call(), self.on_rows(order[::-1]).try_call()
            if forward is not None and backward is not None and not missing(forward).all():
                return bool(differ(forward, array(backward)[::-1]).any())
        return False


def evenly_spaced(size: int, limit: int) -> Array:
    """At most `limit` evenly spaced positions from 0 to size − 1."""
    return np.linspace(0, size - 1, min(size, limit)).astype(np.intp)


def take(values: ArrayOrFrame, rows: Array) -> ArrayOrFrame:
    if isinstance(values, list):
        return [values[row] for row in rows]
    return values.iloc[rows] if isinstance(values, pd.Series | pd.DataFrame) else values[rows]


def array(values: object) -> Array:
    """The values without an index: a numpy array, or a pandas array if numpy lacks the dtype."""
    if isinstance(values, pd.Series | pd.Index):
        return without_index(values)
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    converted = np.atleast_1d(np.asarray(values, dtype=object if isinstance(values, list) else None))
    return converted.astype(object) if converted.dtype.kind in "US" else converted


def missing(values: ArrayOrFrame) -> Array:
    """For each row, whether any of its values is missing."""
    is_missing = np.asarray(pd.isna(array(values)))
    return is_missing if is_missing.ndim == 1 else np.asarray(is_missing.any(axis=tuple(range(1, is_missing.ndim))))


def differ(a: ArrayOrFrame, b: ArrayOrFrame) -> Array:
    """A mask of the rows in which two results differ by more than rounding, whatever their dtypes."""
    first, second = array(a), array(b)
    if first.shape != second.shape:
        return np.ones(len(first), dtype=bool)
    if {kind_of(first), kind_of(second)} <= {"number", "boolean"}:
        same = np.isclose(floats(first), floats(second), rtol=_TOLERANCE, atol=0, equal_nan=True)
    else:
        first, second = (
            np.where(pd.isna(side), np.array(None), np.asarray(side, dtype=object)) for side in (first, second)
        )
        same = first == second
    return np.asarray(~same.all(axis=tuple(range(1, same.ndim))))


def is_integer(values: ArrayOrFrame) -> bool:
    """Whether the values have an integer dtype, or are Python integers in an object array."""
    dtype = getattr(values, "dtype", None)
    if getattr(dtype, "kind", "") in ("i", "u"):
        return True
    return dtype == np.dtype(object) and pd.api.types.infer_dtype(array(values)) == "integer"


def wrap_like(old: ArrayOrFrame, new: Array) -> ArrayOrFrame:
    """Wrap `new` in the same type of container as `old`, with its index and names."""
    if isinstance(old, pd.Series):
        return pd.Series(new, old.index, new.dtype, old.name, copy=False)
    return pd.DataFrame(new, old.index, old.columns) if isinstance(old, pd.DataFrame) else new


def as_floats(values: ArrayOrFrame) -> ArrayOrFrame:
    return wrap_like(values, floats(array(values))) if kind_of(array(values)) in ("number", "boolean") else values


def widened(values: ArrayOrFrame) -> RowValues:
    """Convert floats to float64, integers to 64 bits and booleans to a boolean dtype, however they were stored."""
    if not isinstance(values, pd.Series | np.ndarray) or values.dtype in (np.float64, np.int64, np.bool_):
        return RowValues(values)
    stored = array(values)
    kind, low_precision = kind_of(stored), None
    if kind == "boolean" or (kind == "number" and is_integer(stored) and not missing(stored).all()):
        new = _convert_exactly(stored, kind == "boolean")
    elif kind == "number":
        new, dtype = floats(stored), getattr(stored.dtype, "numpy_dtype", stored.dtype)
        if dtype in (np.float32, np.float16) and (np.abs(new - np.rint(new)) > 0).any():
            low_precision = wrap_like(values, new.astype(dtype))
    else:
        return RowValues(values)
    return RowValues(wrap_like(values, new), low_precision)


def _convert_exactly(stored: Array, is_boolean: bool) -> Array:
    """Convert integers or booleans without loss, to a nullable dtype if any are missing."""
    is_missing = np.asarray(pd.isna(stored))
    if (
        not is_boolean
        and stored.dtype.kind in "Ou"
        and max(int(stored[~is_missing].max()), -int(stored[~is_missing].min())) >= 2**63
    ):
        return np.where(is_missing, np.nan, np.asarray(stored.astype(object)))  # Python's own integers have no limit
    if not is_missing.any():
        return np.asarray(stored, bool if is_boolean else np.int64)
    return pd.array(stored, dtype="boolean" if is_boolean else "Int64") if stored.ndim == 1 else floats(stored)


def with_missing_rows(values: ArrayOrFrame, rows: Array | None) -> ArrayOrFrame:
    """The values with `rows` set to missing. Booleans, integers and labels keep their type in the other rows."""
    if rows is None:
        return values
    stored = array(values)
    if stored.ndim > 1:
        return wrap_like(values, np.where(rows[:, None], np.nan, as_floats(stored)))
    if stored.dtype in (np.bool_, np.int64):
        masked = pd.arrays.BooleanArray if stored.dtype == np.bool_ else pd.arrays.IntegerArray
        return wrap_like(values, masked(stored.copy(), rows.copy()))
    return wrap_like(values, array(pd.Series(stored, dtype=stored.dtype, copy=False).mask(rows)))


class _ThisThread:
    """A substitute for the message pattern of a warning filter, which makes the filter apply to one thread only."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return self.thread == threading.get_ident()


@contextmanager
def silenced(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore this thread's warnings. `catch_warnings` would restore filters that other threads have since changed."""
    pattern = _ThisThread()
    entry, filters = ("ignore", pattern, category, None, 0), vars(warnings)["filters"]
    filters.insert(0, entry)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        pattern.thread = None
        with suppress(ValueError):
            filters.remove(entry)
