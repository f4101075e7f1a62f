"""The functions available in a formula, including the stateful transforms, which depend on the sample."""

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

_MAX_REPEATED_ROWS = 20_000_000


@dataclass(frozen=True)
class PicklablePatsy:
    """A patsy object stored as its class and attributes, because patsy's objects refuse to be pickled."""

    kind: type
    attributes: dict[str, object]

    @classmethod
    def of(cls, value: object) -> object:
        from_patsy = type(value).__module__.startswith("patsy") or hasattr(value, "memorize_finish")
        return cls(type(value), vars(value)) if from_patsy else value

    @staticmethod
    def restore(value: object) -> Any:
        if not isinstance(value, PicklablePatsy):
            return value
        restored: object = object.__new__(value.kind)
        vars(restored).update(value.attributes)
        return restored


@dataclass(frozen=True)
class C:
    """Marks values as a categorical variable."""

    data: ArrayOrFrame
    contrast: object = None
    levels: Iterable[Hashable] | None = None
    ref: Hashable = field(default=None, kw_only=True)
    """The reference level, under the name that fixest uses."""


@dataclass(frozen=True)
class Reference:
    """The coding of `C(g, ref=1)`: like `Treatment`, but the reference is always a level and never a position."""

    reference: Hashable


@dataclass(frozen=True)
class Indicators:
    """The coding of `i(rel, ref=-1)`: a dummy for each level except the references, whatever the other terms."""

    references: tuple[Hashable, ...] | None


def indicators(x: ArrayOrFrame, *, ref: Hashable | Iterable[Hashable] = None) -> C:
    """The formula function `i`. Its multiplier is a separate factor, and is removed from the call beforehand."""
    if isinstance(x, C):
        raise FormulaError("i() already treats its variable as categorical, so leave out C(), as in i(g, ref=1).")
    if isinstance(ref, Iterable) and not isinstance(ref, str | bytes):
        return C(x, Indicators(tuple(ref)))
    return C(x, Indicators(None if ref is None else (ref,)))


@dataclass(frozen=True)
class Moments:
    """The state of `center` and `standardize`. Adding the moments of two sets of rows gives those of their union."""

    count: float
    mean: Array
    length: Array
    """√Σ(x − mean)², which is stored because the sum of squares itself could overflow."""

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
    """(x − mean) / standard deviation, with n − ddof in the variance. A constant column is not rescaled."""
    deviation = moments.length / np.sqrt(moments.count - ddof) if rescale else 1.0
    return (x - center * moments.mean) / np.where(deviation > 0, deviation, 1.0)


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
"""Functions that apply only where the name is called and the user has no callable of that name."""


def is_stateful(function: object) -> bool:
    """Whether `function` is a stateful transform, whose parameters are computed from the estimation sample."""
    return function is center or function is standardize or hasattr(function, "__patsy_stateful_transform__")


def builtin_version(function: Any) -> Any:
    """The robustreg version of a patsy transform such as `center`. Any other function is returned unchanged."""
    from_patsy = getattr(function, "__module__", "").startswith("patsy")
    return SCOPE.get(function.__name__.lower(), function) if from_patsy else function


@dataclass(frozen=True)
class Spline:
    """The fitted state of one of patsy's stateful transforms."""

    transform: object
    out_of_range: tuple[Array, ...]
    """For each argument, the values in the fit's data that lie outside the range of the estimation sample."""


@dataclass
class TransformContext:
    """The states of an expression's transforms during one evaluation, and the rows to compute them from.

    A transform whose state is not in `states` computes it from the rows in `sample` (all rows, if None), with the
    frequency weights `counts`, and stores it. The keys are step numbers, negated for aggregates such as `x.mean()`.
    """

    states: dict[int, Any]
    sample: Array | None = None
    counts: Array | None = None

    def apply(self, number: int, function: Any, *args: Any, **options: Any) -> ArrayOrFrame:
        """Apply the stateful transform of step `number`, first computing its state if that is not yet stored."""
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
            out_of_range = tuple(np.unique(x[(x < x[rows].min()) | (x > x[rows].max())]) for x in data)
            self.states[number] = Spline(PicklablePatsy.of(transform), out_of_range)
        if number not in self.states or not finite.any():
            return np.where(infinite, np.inf, np.nan)
        spline = self.states[number]
        transform = PicklablePatsy.restore(spline.transform).transform
        out = _where_defined(lambda at: transform(*(x[at] for x in data), *settings, **options), data, finite, spline)
        out[infinite] = np.inf
        return out


def _where_defined(transform: Callable[[Array], Array], data: list[Array], rows: Array, spline: Spline) -> Array:
    """Evaluate a spline on `rows`, with NaN elsewhere.

    If the spline cannot extrapolate, values of the fit's own data outside the sample's range also give NaN.
    """
    try:
        values = np.asarray(transform(rows))
    except NotImplementedError:
        rows = rows & ~np.column_stack([np.isin(x, b) for x, b in zip(data, spline.out_of_range, strict=True)]).any(
            axis=1
        )
        values = np.asarray(transform(rows)) if rows.any() else np.empty(0)
    out = np.full((len(rows), *values.shape[1:]), np.nan)
    out[rows] = values
    return out


def _numbers(given: ArrayOrFrame) -> Array:
    values = np.asarray(given)
    if kind_of(values) not in ("number", "boolean"):  # a date would turn into a count of an arbitrary time unit
        raise TypeError("the transform needs numbers, so convert dates or text first")
    return floats(values)


def _repeated(x: Array, counts: Array | None) -> Array:
    """Repeat rows by their frequency weights, so that a spline places its knots as in the expanded data."""
    if counts is not None and counts.sum() > _MAX_REPEATED_ROWS:
        raise DataError(
            f"Cannot place spline knots with frequency weights that sum to more than {_MAX_REPEATED_ROWS:,}. "
            "Compute the spline's columns first."
        )
    return x if counts is None else np.repeat(x, counts.astype(int), axis=0)
