"""One value per row, as numbers or as codes of labels, whatever type it came in."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.data import text_checks
from robustreg.errors import DataError

Column: TypeAlias = Array | pd.api.extensions.ExtensionArray
"""One value per row, in numpy's types or in pandas' own."""
ColumnKind: TypeAlias = Literal["number", "boolean", "category", "date", "complex", "text"]

FLOAT64 = 64 * float(np.finfo(float).eps)
"""The rounding allowed in a float64 column: a few operations, or a trip through a 15-digit file."""

_FLAT = 0.3
"""Within a range of this share of its size, a column's sixth power is a polynomial in it to float32's precision."""
_KINDS: dict[str, ColumnKind] = {"b": "boolean", "c": "complex", "m": "date", "M": "date"}
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_DATES = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"}


@dataclass(frozen=True)
class Numbers:
    """A vector, or a matrix of several columns. Each mask is None if it is false everywhere."""

    values: Array
    missing: Array | None = None
    infinite: Array | None = None
    undefined: Array | None = None
    """The missing values that an expression created."""
    precision: float = FLOAT64
    total: float | None = None
    """The sum of a stored array, where looking for missing values has found it."""

    @property
    def flat(self) -> bool:
        """Whether it is stored coarsely and varies little beside its size, as years and latitudes do."""
        if self.precision == FLOAT64:
            return False
        some = self.values[:: max(1, len(self.values) // 1000)].astype(float)
        some = some[np.isfinite(some)]
        return not len(some) or bool(np.ptp(some) < _FLAT * np.abs(some).max())


@dataclass(frozen=True)
class Labels:
    codes: Array
    """Positions in `levels`, or −1."""
    levels: pd.Index
    missing: Array | None = None
    undefined: Array | None = None
    ordered: bool = False
    """Whether the user gave the levels' order."""
    meant: bool = True
    """Whether the user said that this is a category, rather than leaving text to be taken for one."""
    contrast: object = None

    @cached_property
    def sizes(self) -> Array:
        """The rows at each level. No row may be missing."""
        return np.bincount(self.codes, minlength=len(self.levels))


Variable: TypeAlias = Numbers | Labels


def either(*masks: Array | None) -> Array | None:
    """Where any of the masks is true; None if nowhere."""
    out = None
    for mask in masks:
        if mask is not None:
            out = mask if out is None else out | mask
    return out if out is not None and out.any() else None


def kind_of(values: Column) -> ColumnKind:
    """What a column holds. "text" is anything that is none of the others."""
    dtype = values.dtype
    if dtype.kind == "f":
        return "number"
    if isinstance(dtype, pd.CategoricalDtype):
        return "category"
    if dtype.kind in "iufbcmM":
        return _KINDS.get(dtype.kind, "number")
    if isinstance(dtype, pd.StringDtype):
        return "text"
    if isinstance(dtype, pd.PeriodDtype):
        return "date"
    objects = np.asarray(values, dtype=object).ravel()
    inferred = pd.api.types.infer_dtype(objects, skipna=True)
    if inferred in ("mixed", "mixed-integer"):  # Decimal or Fraction beside float, or NaT beside numbers
        present = objects[~pd.isna(objects)]
        numeric = all(hasattr(v, "__float__") and not isinstance(v, str | np.ndarray) for v in present)
        return "number" if numeric else "text"
    if inferred in _NUMBERS or inferred in _DATES:
        return "number" if inferred in _NUMBERS else "date"
    return "boolean" if inferred == "boolean" else "text"


def floats(values: Column) -> Array:
    """Numbers or booleans of any type as float64, with NaN where they are missing."""
    if isinstance(values, np.ndarray) and values.dtype != object:
        return values.astype(float, copy=False)
    if not isinstance(values, np.ndarray) and values.dtype.kind in "iufb":
        return values.to_numpy(dtype=float, na_value=np.nan)
    objects = np.asarray(values, dtype=object)
    return np.where(pd.isna(objects), np.nan, objects).astype(float)


def regressor(values: Column, name: str) -> Variable:
    """Numbers are numbers; text, booleans and categoricals are categories, as in patsy."""
    kind = kind_of(values)
    if kind in ("number", "date", "complex") or (kind == "boolean" and values.ndim == 2):
        return numbers(values, name, kind)
    return labels(values, name, meant=kind != "text")


def numbers(values: Column, name: str, kind: ColumnKind | None = None) -> Numbers:
    kind, given = kind or kind_of(values), values
    if kind not in ("number", "boolean"):
        raise DataError(_not_numbers(values, name, kind))
    precision, stored = FLOAT64, getattr(values.dtype, "numpy_dtype", getattr(values.dtype, "subtype", values.dtype))
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iufb" or values.itemsize > 8:
        values = floats(values)
    if values.dtype.kind != "f":
        return Numbers(values)
    with np.errstate(all="ignore"):
        if stored.kind == "f" and stored.itemsize < 8 and (np.abs(values - np.rint(values)) > 0).any():
            precision = float(np.finfo(stored).eps)
        if math.isfinite(total := np.add.reduce(values, axis=None)):
            return Numbers(values, precision=precision, total=float(total) if values is given else None)
    missing = ~np.isfinite(values)
    if values.ndim == 1 and np.isnan(values[missing]).all():
        return Numbers(values, either(missing), precision=precision)
    missing, infinite = np.isnan(values), np.isinf(values)
    if values.ndim == 2:
        missing, infinite = np.asarray(missing.any(axis=1)), np.asarray(infinite.any(axis=1))
    return Numbers(values, either(missing), either(infinite), precision=precision)


def labels(values: Column, name: str, *, meant: bool = True) -> Labels:
    if values.ndim != 1:
        raise DataError(f"{name} has several columns, and a category must be one.")
    if type(values) is pd.arrays.NumpyExtensionArray:
        values = np.asarray(values)
    if isinstance(values, pd.Categorical):
        codes, levels = values.codes.astype(np.intp), values.categories
        return Labels(codes, levels, either(codes < 0), ordered=True)
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low < 4 * len(values) and high < 2**62:  # counting beats hashing
            codes = values.astype(np.intp, copy=False)
            codes = codes - low if low else codes
            every = Labels(codes, pd.Index(np.arange(high - low + 1) + low))
            first = codes[: min(32 * len(every.levels), len(codes) // 8)]
            if np.bincount(first, minlength=len(every.levels)).all() or every.sizes.all():
                return every  # the first rows often show that no level is unused
            return Labels((np.cumsum(every.sizes > 0) - 1)[codes], every.levels[every.sizes > 0])
    if values.dtype.kind == "f" and (values.dtype == np.float16 or not isinstance(values, np.ndarray)):
        values = floats(values)  # a nullable array may hold NaN beside NA
    try:
        codes, uniques = pd.factorize(values, size_hint=1024)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"The values of {name} cannot serve as labels ({error}). Convert them to text.") from None
    levels = pd.Index(uniques, dtype=object if uniques.dtype == object else None, tupleize_cols=False)
    return Labels(codes, levels, either(codes < 0), meant=meant)


def used_levels(variable: Labels, keep: Array | None) -> Array:
    """Which levels occur in the sample."""
    if keep is None and not variable.ordered:
        return np.ones(len(variable.levels), dtype=bool)
    return np.bincount(variable.codes if keep is None else variable.codes[keep], minlength=len(variable.levels)) > 0


def _not_numbers(values: Column, name: str, kind: ColumnKind) -> str:
    if kind == "date":
        return text_checks.dates_message(name)
    if kind == "complex":
        return f"{name} holds complex numbers. Use its real part or its modulus."
    levels = labels(values.ravel(), name).levels.tolist()
    if kind == "category" and not any(isinstance(level, str) for level in levels):
        return f"{name} must be numbers, but is a categorical column. Convert it with .astype(float)."
    return text_checks.numbers_as_text(name, levels, certain=True) or (
        f"{name} must be numbers, but holds {'categories' if kind == 'category' else 'text'}"
        f"{f', such as {levels[0]!r}' if levels else ''}. Convert it; an indicator is written I({name} == value)."
    )
