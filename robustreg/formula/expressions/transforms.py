"""The functions in a formula's scope, and how those that learn from the sample do so."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from robustreg.algebra.extended import power_of_two
from robustreg.algebra.matrix import Array
from robustreg.data.variables import floats, kind_of
from robustreg.errors import DataError, FormulaError
from robustreg.formula.expressions.lags import D, F, L
from robustreg.formula.expressions.values import ArrayOrFrame

_MOST_REPEATED_ROWS = 20_000_000


@dataclass(frozen=True)
class Portable:
    """One of patsy's objects, which refuse to be pickled, as its class and attributes."""

    kind: type
    attributes: dict[str, object]

    @classmethod
    def of(cls, value: object) -> object:
        from_patsy = type(value).__module__.startswith("patsy") or hasattr(value, "memorize_finish")
        return cls(type(value), vars(value)) if from_patsy else value

    @staticmethod
    def restore(value: object) -> Any:
        if not isinstance(value, Portable):
            return value
        restored: object = object.__new__(value.kind)
        vars(restored).update(value.attributes)
        return restored


@dataclass(frozen=True)
class C:
    """Marks values as a category."""

    data: ArrayOrFrame
    contrast: object = None
    levels: Iterable[Hashable] | None = None
    ref: Hashable = field(default=None, kw_only=True)
    """The base level, in fixest's spelling."""


@dataclass(frozen=True)
class Reference:
    """The coding of `C(g, ref=1)`: `Treatment`, with a base that is never a position."""

    reference: Hashable


@dataclass(frozen=True)
class Indicators:
    """The coding of `i(rel, ref=-1)`: a column for each level but the references, whatever else is in the model."""

    references: tuple[Hashable, ...] | None


def indicators(x: ArrayOrFrame, *, ref: Hashable | Iterable[Hashable] = None) -> C:
    """`i`. What multiplies the indicators is a factor of its own, and is taken out of the call before it runs."""
    if isinstance(x, C):
        raise FormulaError("i() makes a category itself, so leave out C(), as in i(g, ref=1).")
    if isinstance(ref, Iterable) and not isinstance(ref, str | bytes):
        return C(x, Indicators(tuple(ref)))
    return C(x, Indicators(None if ref is None else (ref,)))


@dataclass(frozen=True)
class Moments:
    """What `center` and `standardize` learn. Those of two sets of rows add up to those of both."""

    count: float
    mean: Array
    length: Array
    """The root of the sum of squared deviations, which unlike that sum cannot overflow."""

    @classmethod
    def of(cls, x: Array, counts: Array | None) -> Moments:
        total = len(x) if counts is None else float(counts.sum())
        if not total:
            return cls(0, np.zeros(x.shape[1:]), np.zeros(x.shape[1:]))
        mean = np.average(x, axis=0, weights=counts)
        size = power_of_two(np.abs(x - mean).max(axis=0))
        return cls(total, mean, size * np.sqrt(total * np.average(((x - mean) / size) ** 2, axis=0, weights=counts)))

    def __add__(self, other: Moments) -> Moments:
        total, gap = self.count + other.count, other.mean - self.mean
        share = other.count / total if total else 0.0
        length = np.hypot(np.hypot(self.length, other.length), gap * np.sqrt(self.count * share))
        return Moments(total, self.mean + share * gap, length)


def center(x: Array, moments: Moments) -> Array:
    return x - moments.mean


def standardize(x: Array, moments: Moments, center: bool = True, rescale: bool = True, ddof: int = 0) -> Array:
    spread = moments.length / np.sqrt(moments.count - ddof) if rescale else 1.0
    return (x - center * moments.mean) / np.where(spread > 0, spread, 1.0)


def identity(x: ArrayOrFrame) -> ArrayOrFrame:
    return x


SCOPE: dict[str, object] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__ if name != "Q"},
    "C": C,
    "I": identity,
    "center": center,
    "standardize": standardize,
    "scale": standardize,
    "np": np,
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
}
PANEL_SCOPE: dict[str, object] = {"L": L, "F": F, "D": D, "i": indicators}
"""Ours only where the name is called, and nothing of the user's that is callable has it."""


def learns(function: object) -> bool:
    return function is center or function is standardize or hasattr(function, "__patsy_stateful_transform__")


def our_twin(function: Any) -> Any:
    """Our `center` for patsy's, and so on."""
    from_patsy = getattr(function, "__module__", "").startswith("patsy")
    return SCOPE.get(function.__name__.lower(), function) if from_patsy else function


@dataclass(frozen=True)
class Spline:
    """What one of patsy's stateful transforms has learned."""

    transform: object
    beyond: tuple[Array, ...]
    """For each argument, the values that the fit's data have outside the range of its sample."""


@dataclass
class Learning:
    """One evaluation's access to what the transforms of an expression have learned.

    A transform whose state is not in `states` learns it from the rows in `sample` (all, if None), each
    repeated `counts` times, and adds it. The keys are the steps' numbers, negated for figures such as `x.mean()`.
    """

    states: dict[int, Any]
    sample: Array | None = None
    counts: Array | None = None

    def apply(self, number: int, function: Any, *args: Any, **options: Any) -> ArrayOrFrame:
        if not args:
            raise TypeError("the first argument must be the column, without a keyword")
        is_data = [i == 0 or (np.ndim(arg) > 0 and len(arg) == len(args[0])) for i, arg in enumerate(args)]
        data = [_numbers(arg) for arg, wanted in zip(args, is_data, strict=True) if wanted]
        settings = [arg for arg, wanted in zip(args, is_data, strict=True) if not wanted]
        finite = np.isfinite(np.column_stack(data)).all(axis=1)
        rows = finite if self.sample is None else finite & self.sample
        counts = None if self.counts is None else self.counts[rows]
        if function is center or function is standardize:
            if number not in self.states:
                self.states[number] = Moments.of(data[0][rows], counts)
            out = function(data[0], self.states[number], *settings, **options)
            return pd.Series(out, args[0].index) if isinstance(args[0], pd.Series) else out

        infinite = np.isinf(np.column_stack(data)).any(axis=1)
        if number not in self.states and rows.any():
            transform = function.__patsy_stateful_transform__()
            transform.memorize_chunk(*(_repeated(x[rows], counts) for x in data), *settings, **options)
            transform.memorize_finish()
            beyond = tuple(np.unique(x[(x < x[rows].min()) | (x > x[rows].max())]) for x in data)
            self.states[number] = Spline(Portable.of(transform), beyond)
        if number not in self.states or not finite.any():
            return np.where(infinite, np.inf, np.nan)
        spline = self.states[number]
        transform = Portable.restore(spline.transform).transform
        out = _where_defined(lambda at: transform(*(x[at] for x in data), *settings, **options), data, finite, spline)
        out[infinite] = np.inf
        return out


def _where_defined(transform: Callable[[Array], Array], data: list[Array], rows: Array, spline: Spline) -> Array:
    """A spline that refuses to extrapolate leaves the fit's own rows outside its sample missing."""
    try:
        values = np.asarray(transform(rows))
    except NotImplementedError:
        rows = rows & ~np.column_stack([np.isin(x, b) for x, b in zip(data, spline.beyond, strict=True)]).any(axis=1)
        values = np.asarray(transform(rows)) if rows.any() else np.empty(0)
    out = np.full((len(rows), *values.shape[1:]), np.nan)
    out[rows] = values
    return out


def _numbers(given: ArrayOrFrame) -> Array:
    values = np.asarray(given)
    if kind_of(values) not in ("number", "boolean"):  # a date would turn into ticks of whatever unit it has
        raise TypeError("it needs numbers, so convert dates or text first")
    return floats(values)


def _repeated(x: Array, counts: Array | None) -> Array:
    """The rows that frequency weights stand for, among which a spline places its knots."""
    if counts is not None and counts.sum() > _MOST_REPEATED_ROWS:
        raise DataError(
            f"A spline cannot learn from frequency weights that sum to more than {_MOST_REPEATED_ROWS:,}. "
            "Compute its columns first."
        )
    return x if counts is None else np.repeat(x, counts.astype(int), axis=0)
