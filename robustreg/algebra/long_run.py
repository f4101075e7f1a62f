"""The meat of HAC covariances: the long-run sum Σᵢⱼ K(|tᵢ − tⱼ|) sᵢsⱼ′ of the scores s, for a kernel K.

The sum is taken over blocks of consecutive periods. A block's scores are laid on a grid of periods, with zeros in the
gaps, and each is multiplied by the kernel-weighted sum of the scores before it. If the times are too sparse for a
grid, each row is paired with its predecessors in turn.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robustreg.algebra.matrix import Array, products
from robustreg.algebra.rows import Block, LocalRows, MatrixKernel
from robustreg.algebra.timeline import Timeline
from robustreg.errors import EstimationError

_MOST_PAIRS = 2e9
_LONGEST_BAND = 128
"""With more lags than this, the Fourier transform is faster than a banded product."""


class ScoreSeries(NamedTuple):
    """The scores of a sample's rows, and the order of those rows in time."""

    rows: LocalRows
    scores: MatrixKernel
    timeline: Timeline


def long_run(series: ScoreSeries, kernel: Callable[[Array], Array], lags: int | None) -> Array:
    """The long-run sum of the scores. If `lags` is given, the kernel must be zero beyond that lag."""
    rows, scores, timeline = series
    max_lag = lags if lags is not None and lags <= _LONGEST_BAND else min(timeline.longest, lags or timeline.longest)

    def block_sum(block: Block) -> Array:
        assert isinstance(block.span, slice)
        first, stop = block.span.start, block.span.start + block.size
        start = max(0, first - max_lag)  # earlier rows are more than max_lag periods away
        values = scores(rows.at(timeline.rows(slice(start, stop)))).toarray()
        return _half_sum(values, first - start, timeline.ticks(max_lag, start, stop), kernel, max_lag)

    half = replace(rows, step=max(rows.step, 8 * max_lag)).total(block_sum)
    return half + half.T


def _half_sum(values: Array, first: int, ticks: Array, kernel: Callable[[Array], Array], max_lag: int) -> Array:
    """Σ K sᵢsⱼ′ over the rows i from `first` on and the rows j before them, plus half of Σ sᵢsᵢ′."""
    size, length = len(ticks), int(ticks[-1]) + 1
    if length > 4 * size:
        before = np.arange(size) - np.searchsorted(ticks, ticks - max_lag)
        if length > min(before.sum(dtype=float), max(50 * size, 2e7)):
            return _by_pairs(values, first, ticks, kernel, before)
    weights = np.append(0.5, kernel(np.arange(1.0, max_lag + 1)))
    if max_lag > _LONGEST_BAND:
        return values[:, first:] @ _by_fourier(values, ticks, weights)[:, first:].T
    # On tiles of the grid, the weighted sum is one triangular matrix for the tile itself and one for the tile before.
    tile = max(16, -(-max_lag // 8) * 8)
    grid = np.zeros((len(values), (length // tile + 2) * tile))
    grid[:, slice(length) if length == size else ticks] = values
    padded_weights, tiles = (
        np.concatenate([weights, np.zeros(3 * tile - len(weights))]),
        grid.reshape(len(values), -1, tile),
    )
    band = padded_weights[np.arange(2 * tile) - np.arange(tile)[:, None]]
    smoothed = tiles @ band[:, :tile]
    smoothed[:, 1:] += tiles[:, :-1] @ band[:, tile:]
    return products(grid[:, ticks[first] :], smoothed.reshape(grid.shape)[:, ticks[first] :])


def _by_fourier(values: Array, ticks: Array, weights: Array) -> Array:
    """The kernel-weighted sum of each row and its predecessors, as a convolution by the Fourier transform."""
    from scipy import fft

    size = fft.next_fast_len(int(ticks[-1]) + len(weights), real=True)
    spectrum, grid, out = fft.rfft(weights, size), np.zeros(size), np.empty_like(values)
    for column, smoothed in zip(values, out, strict=True):
        grid[ticks] = column
        smoothed[:] = fft.irfft(fft.rfft(grid) * spectrum, size)[ticks]
    return out


def _by_pairs(values: Array, first: int, ticks: Array, kernel: Callable[[Array], Array], before: Array) -> Array:
    """`_half_sum` without a grid. `before` is the number of earlier rows within the kernel's range of each row."""
    if before.sum(dtype=float) > _MOST_PAIRS:
        raise EstimationError(
            "The times are too finely spaced for a kernel with this many lags. Round time= to a coarser unit, "
            'lower maxlags, or use kernel="bartlett".'
        )
    by_row, later = np.ascontiguousarray(values.T), np.arange(first, len(ticks))
    half = by_row[first:].T @ by_row[first:] / 2
    for offset in range(1, before.max() + 1):
        later = later[before[later] >= offset]
        half += (by_row[later].T * kernel(1.0 * (ticks[later] - ticks[later - offset]))) @ by_row[later - offset]
    return half
