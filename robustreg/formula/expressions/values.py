"""Values with one entry for each row, and operations on them that can be run again on other values.

Running an operation again, on a few rows or with other values in some, is how we learn what it does without
knowing its name.
"""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.data.variables import ColumnKind, either, floats, kind_of
from robustreg.errors import RobustregError

ArrayOrFrame: TypeAlias = pd.Series | pd.DataFrame | Array
"""One entry for each row."""

_SAME = 1e-11
"""Two runs of one computation may round differently, since vector instructions depend on the length."""


@dataclass(frozen=True, eq=False)
class RowValues:
    values: ArrayOrFrame
    """In the types of `widened`, and missing wherever the value is not known."""
    narrow: ArrayOrFrame | None = None
    """What pandas would hold, if that is float32 or less."""
    undefined: Array | None = None
    """The missing values that the code created, as the log of a negative number does."""
    dealt: Array | None = None
    """The rows in which the code has dealt with a missing value."""

    @cached_property
    def holes(self) -> Array | None:
        return either(missing(self.values))

    @cached_property
    def kind(self) -> ColumnKind:
        return kind_of(array(self.values))

    def take(self, rows: Array) -> RowValues:
        return RowValues(take(self.values, rows), None if self.narrow is None else take(self.narrow, rows))


@dataclass(frozen=True)
class Operation:
    """A function of per-row inputs. It may span several steps, as `x.groupby(g).shift()` does."""

    function: Callable[[Mapping[RowValues, ArrayOrFrame]], Any]
    inputs: Mapping[RowValues, ArrayOrFrame]
    words: str = ""
    """Its methods' and keywords' names."""
    constants: tuple[object, ...] = ()
    own_code: bool = False
    """Whether it runs Python that the user wrote, whose steps we cannot see."""
    grouped: bool = False
    """Whether it goes through pandas' groups or windows."""

    def __call__(self, changed: Mapping[RowValues, ArrayOrFrame] | None = None) -> Any:
        """Its result. What refuses whole numbers or flags, as `g.fillna(0.5)` does, gets floats."""
        inputs = {**self.inputs, **(changed or {})}
        try:
            return self.function({one: values.copy() for one, values in inputs.items()} if self.own_code else inputs)
        except RobustregError:
            raise
        except Exception as error:
            whole = [one for one, values in inputs.items() if is_whole(values)]
            flags = [one for one in inputs if one.kind == "boolean"]
            for chosen in filter(None, (whole, flags and whole + flags)):
                with suppress(Exception):
                    return self.function(inputs | {one: as_floats(inputs[one]) for one in chosen})
            raise error from None

    def trial(self, changed: Mapping[RowValues, ArrayOrFrame] | None = None) -> ArrayOrFrame | None:
        """Its result on values that the user never gave it, so None if it fails."""
        with suppress(Exception), silenced():
            return self(changed)
        return None

    def given(self, changed: Mapping[RowValues, ArrayOrFrame]) -> Operation:
        return replace(self, inputs={**self.inputs, **changed})

    def on(self, rows: Array) -> Operation:
        return replace(self, inputs={one: take(values, rows) for one, values in self.inputs.items()})

    @property
    def size(self) -> int:
        return len(next(iter(self.inputs.values())))

    def follows_order(self) -> bool:
        """Whether the order of the rows matters to it, as to a lag and not to a rank."""
        rows = np.tile(spread(self.size, 8), 16)  # repeated, so that every group has several
        for ahead in rows, np.arange(self.size):
            forth, back = self.on(ahead).trial(), self.on(ahead[::-1]).trial()
            if forth is not None and back is not None and not missing(forth).all():
                return bool(differ(forth, array(back)[::-1]).any())
        return False


def spread(size: int, most: int) -> Array:
    """At most so many positions, evenly spaced from the first to the last."""
    return np.linspace(0, size - 1, min(size, most)).astype(np.intp)


def take(values: ArrayOrFrame, rows: Array) -> ArrayOrFrame:
    if isinstance(values, list):
        return [values[row] for row in rows]
    return values.iloc[rows] if isinstance(values, pd.Series | pd.DataFrame) else values[rows]


def array(values: object) -> Array:
    """Without the index: a numpy array, or a pandas one if numpy has no such type."""
    if isinstance(values, pd.Series | pd.Index):
        plain = isinstance(values.dtype, np.dtype) and values.dtype.kind not in "mM"
        return values.to_numpy() if plain else values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    found = np.atleast_1d(np.asarray(values, dtype=object if isinstance(values, list) else None))
    return found.astype(object) if found.dtype.kind in "US" else found


def missing(values: ArrayOrFrame) -> Array:
    found = np.asarray(pd.isna(array(values)))
    return found if found.ndim == 1 else np.asarray(found.any(axis=tuple(range(1, found.ndim))))


def differ(a: ArrayOrFrame, b: ArrayOrFrame) -> Array:
    """The rows in which two results differ by more than rounding, whatever their types."""
    first, second = array(a), array(b)
    if first.shape != second.shape:
        return np.ones(len(first), dtype=bool)
    if {kind_of(first), kind_of(second)} <= {"number", "boolean"}:
        same = np.isclose(floats(first), floats(second), rtol=_SAME, atol=0, equal_nan=True)
    else:
        first, second = (
            np.where(pd.isna(one), np.array(None), np.asarray(one, dtype=object)) for one in (first, second)
        )
        same = first == second
    return np.asarray(~same.all(axis=tuple(range(1, same.ndim))))


def is_whole(values: ArrayOrFrame) -> bool:
    return getattr(getattr(values, "dtype", None), "kind", "") in ("i", "u") or (
        getattr(values, "dtype", None) == np.dtype(object) and pd.api.types.infer_dtype(array(values)) == "integer"
    )


def like(old: ArrayOrFrame, new: Array) -> ArrayOrFrame:
    """New values in the container of the old."""
    if isinstance(old, pd.Series):
        return pd.Series(new, old.index, new.dtype, old.name, copy=False)
    return pd.DataFrame(new, old.index, old.columns) if isinstance(old, pd.DataFrame) else new


def as_floats(values: ArrayOrFrame) -> ArrayOrFrame:
    return like(values, floats(array(values))) if kind_of(array(values)) in ("number", "boolean") else values


def widened(values: ArrayOrFrame) -> RowValues:
    """Numbers as float64, whole numbers in 64 bits and flags as flags, whichever library stored them and how."""
    if not isinstance(values, pd.Series | np.ndarray) or values.dtype in (np.float64, np.int64, np.bool_):
        return RowValues(values)
    stored = array(values)
    kind, narrow = kind_of(stored), None
    if kind == "boolean" or (kind == "number" and is_whole(stored) and not missing(stored).all()):
        new = _exact(stored, kind == "boolean")
    elif kind == "number":
        new, dtype = floats(stored), getattr(stored.dtype, "numpy_dtype", stored.dtype)
        if dtype in (np.float32, np.float16) and (np.abs(new - np.rint(new)) > 0).any():
            narrow = like(values, new.astype(dtype))
    else:
        return RowValues(values)
    return RowValues(like(values, new), narrow)


def _exact(stored: Array, flags: bool) -> Array:
    holes = np.asarray(pd.isna(stored))
    if not flags and stored.dtype.kind in "Ou" and max(int(stored[~holes].max()), -int(stored[~holes].min())) >= 2**63:
        return np.where(holes, np.nan, np.asarray(stored.astype(object)))  # Python's own integers have no limit
    if not holes.any():
        return np.asarray(stored, bool if flags else np.int64)
    return pd.array(stored, dtype="boolean" if flags else "Int64") if stored.ndim == 1 else floats(stored)


def blanked(values: ArrayOrFrame, rows: Array | None) -> ArrayOrFrame:
    """Missing in some rows, and still flags, whole numbers or labels in the others."""
    if rows is None:
        return values
    stored = array(values)
    if stored.ndim > 1:
        return like(values, np.where(rows[:, None], np.nan, as_floats(stored)))
    if stored.dtype in (np.bool_, np.int64):
        masked = pd.arrays.BooleanArray if stored.dtype == np.bool_ else pd.arrays.IntegerArray
        return like(values, masked(stored.copy(), rows.copy()))
    return like(values, array(pd.Series(stored, dtype=stored.dtype, copy=False).mask(rows)))


class _ThisThread:
    """Stands in a warning filter for its pattern, so that the filter holds for one thread."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return self.thread == threading.get_ident()


@contextmanager
def silenced(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore this thread's warnings. `catch_warnings` would restore a list that other threads have since changed."""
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
