"""Weighted quantiles, by Stata's definition."""

from __future__ import annotations

import numpy as np

from robustreg.algebra.matrix import Array


def weighted_quantile(values: Array, weights: Array, share: float) -> float:
    """The first value at which the cumulative weight reaches `share` of the total weight.

    If the cumulative weight meets that share exactly, the quantile is the mean of that value and the next.
    """
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    sides = np.searchsorted(cumulative, share * cumulative[-1] * np.array([1 - 1e-12, 1 + 1e-12]))
    return float(values[order[sides]].mean())
