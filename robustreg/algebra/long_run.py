"""The long-run sum Σᵢⱼ K(|tᵢ − tⱼ|) sᵢsⱼ′, a stretch of time at a time.

A stretch's rows are laid on a grid of periods, with zeros in the gaps, and each is paired with a weighted sum of
those before it. Where the times are too sparse for a grid, each row is paired with its predecessors in turn.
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
"""Beyond so many lags the Fourier transform is faster than a banded product."""


class ScoreSeries(NamedTuple):
    rows: LocalRows
    fill: MatrixKernel
    timeline: Timeline


def long_run(series: ScoreSeries, kernel: Callable[[Array], Array], lags: int | None) -> Array:
    """The sum for a kernel that is zero beyond `lags`, if that is given."""
    rows, fill, timeline = series
    reach = lags if lags is not None and lags <= _LONGEST_BAND else min(timeline.longest, lags or timeline.longest)

    def stretch(block: Block) -> Array:
        assert isinstance(block.span, slice)
        first, stop = block.span.start, block.span.start + block.size
        start = max(0, first - reach)  # no row further back is within reach
        values = fill(rows.at(timeline.rows(slice(start, stop)))).toarray()
        return _with_earlier(values, first - start, timeline.ticks(reach, start, stop), kernel, reach)

    half = replace(rows, step=max(rows.step, 8 * reach)).total(stretch)
    return half + half.T


def _with_earlier(values: Array, first: int, ticks: Array, kernel: Callable[[Array], Array], reach: int) -> Array:
    """Σ K sᵢsⱼ′ over the rows i from `first` on and the rows j before them, and half of sᵢsᵢ′."""
    size, length = len(ticks), int(ticks[-1]) + 1
    if length > 4 * size:
        before = np.arange(size) - np.searchsorted(ticks, ticks - reach)
        if length > min(before.sum(dtype=float), max(50 * size, 2e7)):
            return _by_pairs(values, first, ticks, kernel, before)
    weights = np.append(0.5, kernel(np.arange(1.0, reach + 1)))
    if reach > _LONGEST_BAND:
        return values[:, first:] @ _by_fourier(values, ticks, weights)[:, first:].T
    # On tiles of the grid, the weighted sum is one triangular matrix for the tile itself and one for the tile before.
    tile = max(16, -(-reach // 8) * 8)
    grid = np.zeros((len(values), (length // tile + 2) * tile))
    grid[:, slice(length) if length == size else ticks] = values
    taps, tiles = np.concatenate([weights, np.zeros(3 * tile - len(weights))]), grid.reshape(len(values), -1, tile)
    band = taps[np.arange(2 * tile) - np.arange(tile)[:, None]]
    smoothed = tiles @ band[:, :tile]
    smoothed[:, 1:] += tiles[:, :-1] @ band[:, tile:]
    return products(grid[:, ticks[first] :], smoothed.reshape(grid.shape)[:, ticks[first] :])


def _by_fourier(values: Array, ticks: Array, weights: Array) -> Array:
    from scipy import fft

    size = fft.next_fast_len(int(ticks[-1]) + len(weights), real=True)
    spectrum, grid, out = fft.rfft(weights, size), np.zeros(size), np.empty_like(values)
    for column, smoothed in zip(values, out, strict=True):
        grid[ticks] = column
        smoothed[:] = fft.irfft(fft.rfft(grid) * spectrum, size)[ticks]
    return out


def _by_pairs(values: Array, first: int, ticks: Array, kernel: Callable[[Array], Array], before: Array) -> Array:
    if before.sum(dtype=float) > _MOST_PAIRS:
        raise EstimationError(
            "The times are too finely spaced for so long a kernel. Round time= to a coarser unit, "
            'lower maxlags, or use kernel="bartlett".'
        )
    lines, later = np.ascontiguousarray(values.T), np.arange(first, len(ticks))
    half = lines[first:].T @ lines[first:] / 2
    for offset in range(1, before.max() + 1):
        later = later[before[later] >= offset]
        half += (lines[later].T * kernel(1.0 * (ticks[later] - ticks[later - offset]))) @ lines[later - offset]
    return half
