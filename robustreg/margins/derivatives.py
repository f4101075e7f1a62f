"""The derivative of a factor with respect to a column, row by row.

Central differences at steps h and 2h combine into one that is exact for quartics, and their gap bounds its error.
Rows on which that is too large, as near the pole of a logarithm or at a knot, try again with a smaller step. Near
the ends of the sample the steps go inwards, because a spline does not exist beyond them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robustreg.algebra.extended import power_of_two
from robustreg.algebra.matrix import Array

_FIRST_STEP = 2.0**-11
"""In standard deviations. Powers of two keep x + h exact."""
_SHRINK = 16.0
_MOST_TRIES = 12
_SETTLED = 1e-5
"""A relative gap this small leaves an error of about its square."""
_SETTLED_ALONE = 1e-9
"""At a knot the error is the gap itself, which matters if no other rows are averaged with it."""
_ROUGH = 1e-3


class ColumnRange(NamedTuple):
    low: float
    high: float
    spread: float


def derivative(function: Callable[[Array, Array | slice], Array], x: Array, span: ColumnRange) -> Array:
    """Of `function(values, rows)`, which gives rows × width. It is NaN where there is none."""
    step = float(power_of_two(np.array(span.spread or np.abs(x).max() or 1.0))) * _FIRST_STEP
    with np.errstate(all="ignore"):
        slopes, gaps = _differences(function, x, slice(None), step, span)
        sizes = np.abs(slopes).max(axis=1) if slopes.shape[1] > 1 else np.abs(slopes[:, 0])
        # Where a slope passes through zero its error is judged beside the usual slope.
        usual = np.nan_to_num(sizes[:: 1 + len(x) // 64], posinf=0)
        floor = 0.01 * np.median(usual)
        tolerance = _SETTLED if len(x) > 1 else _SETTLED_ALONE
        rows = np.flatnonzero(~(gaps <= tolerance * (sizes + floor)))
        first = np.maximum(np.nan_to_num(sizes[rows], posinf=0), np.nan_to_num(gaps[rows] / _ROUGH, posinf=0))
        unsettled = rows
        best = np.where(np.isnan(gaps), np.inf, gaps) if len(rows) else gaps
        for _ in range(_MOST_TRIES):
            step /= _SHRINK
            if not len(rows := rows[step > 1e-13 * np.abs(x[rows])]):
                break
            again, gap = _differences(function, x[rows], rows, step, span)
            # A gap that grows while it is small is rounding. A large one may be a pole that is still too near.
            size = np.abs(again).max(axis=1)
            better = (gap < best[rows]) | (gap / size < best[rows] / sizes[rows]) | np.isnan(sizes[rows])
            slopes[rows[better]], best[rows[better]], sizes[rows[better]] = again[better], gap[better], size[better]
            settled = best[rows] <= np.where(better, tolerance, _SETTLED) * (sizes[rows] + floor)
            rows = rows[~settled]
        slopes[unsettled[~(best[unsettled] <= _ROUGH * np.maximum(sizes[unsettled] + floor, first * 1e-3))]] = np.nan
    return slopes


def _differences(
    function: Callable[[Array, Array | slice], Array], x: Array, rows: Array | slice, step: float, span: ColumnRange
) -> tuple[Array, Array]:
    """The slopes, and for each row the largest gap between the two differences."""
    near_ends = np.flatnonzero((x < span.low + 2 * step) | (x > span.high - 2 * step))
    near_ends = near_ends[(x[near_ends] >= span.low) & (x[near_ends] <= span.high) & (span.high - span.low > 8 * step)]
    middle = x
    if len(near_ends):
        middle = x.copy()
        middle[near_ends] = (span.low + span.high) / 2
    slopes = function(middle + step, rows) - function(middle - step, rows)
    gaps = function(middle + 2 * step, rows) - function(middle - 2 * step, rows)
    slopes /= 2 * step
    gaps /= -4 * step
    gaps += slopes
    slopes += gaps / 3
    if len(near_ends):
        ends = x[near_ends]
        at = near_ends if isinstance(rows, slice) else rows[near_ends]
        inward = np.where(ends - span.low < span.high - ends, step, -step)
        f0, *others = (function(ends + j * inward, at) for j in range(5))
        f1, f2, f3, f4 = ((f - f0) / inward[:, None] for f in others)
        slopes[near_ends] = 4 * f1 - 3 * f2 + 4 / 3 * f3 - f4 / 4
        gaps[near_ends] = slopes[near_ends] - (2 * f1 - f2 / 2)
    return slopes, np.abs(gaps).max(axis=1) if gaps.shape[1] > 1 else np.abs(gaps[:, 0])
