"""The numerical derivative of a factor with respect to a column, row by row.

With the central difference D(h) = (f(x + h) − f(x − h))/2h, Richardson's extrapolation is

    f′(x) ≈ D(h) + (D(h) − D(2h))/3,

which is exact for quartics. The gap |D(h) − D(2h)| bounds its error. Rows with a large gap, as near the pole of a
logarithm or at a knot, are computed again with a smaller step. Near the ends of the sample's range the differences
are one-sided, because a spline is not defined beyond them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robustreg.algebra.extended import power_of_two
from robustreg.algebra.matrix import Array

_FIRST_STEP = 2.0**-11
"""The first step, relative to the column's spread. Powers of two keep x + h exact."""
_STEP_DIVISOR = 16.0
_MAX_REFINEMENTS = 12
_TOLERANCE = 1e-5
"""A relative gap this small leaves an error of about its square."""
_SINGLE_ROW_TOLERANCE = 1e-9
"""At a knot the error is the gap itself, which matters if no other rows are averaged with it."""
_MAX_GAP = 1e-3
"""If the relative gap stays larger than this at every step, the derivative does not exist."""


class ColumnRange(NamedTuple):
    """The range and the spread of a column in the estimation sample."""

    low: float
    high: float
    spread: float
    """The mean absolute deviation."""


def derivative(function: Callable[[Array, Array | slice], Array], x: Array, bounds: ColumnRange) -> Array:
    """The derivative of `function(values, rows)` at x, as rows × columns. It is NaN where it does not exist."""
    step = float(power_of_two(np.array(bounds.spread or np.abs(x).max() or 1.0))) * _FIRST_STEP
    with np.errstate(all="ignore"):
        derivatives, gaps = _differences(function, x, slice(None), step, bounds)
        sizes = np.abs(derivatives).max(axis=1) if derivatives.shape[1] > 1 else np.abs(derivatives[:, 0])
        # Where a derivative passes through zero, its error is judged relative to the typical derivative.
        typical = np.nan_to_num(sizes[:: 1 + len(x) // 64], posinf=0)
        floor = 0.01 * np.median(typical)
        tolerance = _TOLERANCE if len(x) > 1 else _SINGLE_ROW_TOLERANCE
        rows = np.flatnonzero(~(gaps <= tolerance * (sizes + floor)))
        first_sizes = np.maximum(np.nan_to_num(sizes[rows], posinf=0), np.nan_to_num(gaps[rows] / _MAX_GAP, posinf=0))
        unconverged = rows
        best_gaps = np.where(np.isnan(gaps), np.inf, gaps) if len(rows) else gaps
        for _ in range(_MAX_REFINEMENTS):
            step /= _STEP_DIVISOR
            if not len(rows := rows[step > 1e-13 * np.abs(x[rows])]):
                break
            refined, gap = _differences(function, x[rows], rows, step, bounds)
            # A gap that grows while it is small is rounding. A large one may be a pole that is still too near.
            size = np.abs(refined).max(axis=1)
            better = (gap < best_gaps[rows]) | (gap / size < best_gaps[rows] / sizes[rows]) | np.isnan(sizes[rows])
            derivatives[rows[better]], best_gaps[rows[better]], sizes[rows[better]] = (
                refined[better],
                gap[better],
                size[better],
            )
            converged = best_gaps[rows] <= np.where(better, tolerance, _TOLERANCE) * (sizes[rows] + floor)
            rows = rows[~converged]
        derivatives[
            unconverged[
                ~(best_gaps[unconverged] <= _MAX_GAP * np.maximum(sizes[unconverged] + floor, first_sizes * 1e-3))
            ]
        ] = np.nan
    return derivatives


def _differences(
    function: Callable[[Array, Array | slice], Array], x: Array, rows: Array | slice, step: float, bounds: ColumnRange
) -> tuple[Array, Array]:
    """The extrapolated derivatives at one step, and each row's largest gap |D(h) − D(2h)|."""
    near_ends = np.flatnonzero((x < bounds.low + 2 * step) | (x > bounds.high - 2 * step))
    near_ends = near_ends[
        (x[near_ends] >= bounds.low) & (x[near_ends] <= bounds.high) & (bounds.high - bounds.low > 8 * step)
    ]
    middle = x
    if len(near_ends):
        middle = x.copy()
        middle[near_ends] = (bounds.low + bounds.high) / 2
    derivatives = function(middle + step, rows) - function(middle - step, rows)
    gaps = function(middle + 2 * step, rows) - function(middle - 2 * step, rows)
    derivatives /= 2 * step
    gaps /= -4 * step
    gaps += derivatives
    derivatives += gaps / 3
    if len(near_ends):
        ends = x[near_ends]
        at = near_ends if isinstance(rows, slice) else rows[near_ends]
        inward = np.where(ends - bounds.low < bounds.high - ends, step, -step)
        f0, *others = (function(ends + j * inward, at) for j in range(5))
        f1, f2, f3, f4 = ((f - f0) / inward[:, None] for f in others)
        derivatives[near_ends] = 4 * f1 - 3 * f2 + 4 / 3 * f3 - f4 / 4
        gaps[near_ends] = derivatives[near_ends] - (2 * f1 - f2 / 2)
    return derivatives, np.abs(gaps).max(axis=1) if gaps.shape[1] > 1 else np.abs(gaps[:, 0])
