"""The interface between the estimators and the storage of the data.

An estimator never sees the data. It hands `Rows` a kernel, a function of one `Block`, and gets
back the sum of the kernel's small results. `LocalRows` runs kernels over cache-sized slices of
arrays in memory; on Dask each partition is a `LocalRows` of its own. A kernel may be sent to
another process, so it should close over small values only.
"""

from __future__ import annotations

import contextvars
import operator
import os
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from queue import SimpleQueue
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

import numpy as np

from robustreg.algebra.matrix import NARROW, TILE, Array, Matrix

_BLOCK_ENTRIES = 360_000
"""The entries in a block. Smaller blocks spend their time waiting for the GIL, and larger ones start BLAS's threads."""
_MOST_GROUP_ENTRIES = 2**26
_HEAD_ROWS = 256
_RUNS = 12
FEWEST_ROWS_FOR_THREADS = 100_000
"""From this number of rows on, work on whole columns is shared by two threads."""


@dataclass(slots=True)
class Block:
    """Some rows of the sample. `span` holds their positions in the sample, and `stored` those in the rows' values."""

    rows: LocalRows
    span: slice | Array
    stored: slice | Array
    size: int

    def __getitem__(self, key: Hashable) -> Array:
        return self.rows.values[key][self.stored]

    @property
    def where(self) -> slice | Array:
        """The positions of the rows in the data."""
        return self.stored if self.rows.origin is None else self.rows.origin[self.stored]

    @property
    def is_whole(self) -> bool:
        return isinstance(self.span, slice) and self.size == self.rows.n

    def copy(self, key: Hashable, out: Array, offset: float = 0.0) -> None:
        """Write a vector's rows, plus an offset, into `out`: in one step where the types allow."""
        values, where = self.rows.values[key], self.stored
        if not isinstance(where, slice) and values.dtype == out.dtype and values.flags.c_contiguous:
            values.take(where, out=out, mode="wrap")
            if offset:
                out += offset
        elif offset:
            np.add(values[where], offset, out=out, dtype=float)
        else:
            out[:] = values[where]


MatrixKernel: TypeAlias = Callable[[Block], Matrix]
"""A function that returns a block's rows of a matrix, in memory that the caller may overwrite."""

VectorKernel: TypeAlias = Callable[[Block], Array]
"""A function that returns a block's values of one or more variables, with the rows along the last axis."""

S = TypeVar("S")
T = TypeVar("T")
K = TypeVar("K", bound=Hashable)
Grouping: TypeAlias = tuple[Hashable, ...]
"""The keys of one or more labelled variables. Rows that agree in all of them form a group."""


class Totals(list[Any]):
    """Several results of a kernel, which are added element by element."""

    def __add__(self, other: Totals) -> Totals:  # type: ignore[override]
        return Totals(map(operator.add, self, other))

    def __iadd__(self, other: Totals) -> Totals:  # type: ignore[override]
        return Totals(map(operator.iadd, self, other))

    def __sizeof__(self) -> int:  # so that Dask knows when to spill
        return sum(map(sys.getsizeof, self))


class Rows(Protocol):
    """The rows of an estimation sample, in memory or on Dask, and the passes that can be made over them."""

    def total(self, kernel: Callable[[Block], T]) -> T:
        """The sum of the kernel's results over all blocks."""

    def accumulate(self, start: Callable[[], Totals], add: Callable[[Totals, Block], None]) -> Totals:
        """A sum over blocks that is too large to allocate for each: `add` adds a block to the arrays from `start`."""

    def is_nested(self, inner: Hashable, outer: Hashable) -> bool:
        """Whether every level of one labelled variable lies within one level of another."""

    def in_bulk(self) -> Rows:
        """A view of these rows in the longest possible blocks."""

    def group_totals(
        self, groupings: Sequence[Grouping], columns: MatrixKernel, finish: Callable[[Array], T]
    ) -> list[tuple[int, T]]:
        """For each grouping, its number of groups and Σ finish(column sums by group).

        `finish` is given width × groups arrays that between them hold each group once.
        """

    def head(self) -> Block:
        """A few of the first rows."""

    def for_width(self, width: int) -> Rows:
        """A view of these rows in blocks whose length suits a matrix of `width` columns."""

    def in_memory(self, feature: str) -> LocalRows:
        """The rows as arrays in memory. If they are not, raises an error that says that `feature` needs them there."""


@dataclass(frozen=True)
class LocalRows:
    """Rows in memory. `kept` lists the sample's rows among the `values`, or is None for all."""

    values: Mapping[Hashable, Array]
    n: int
    kept: Array | None = None
    origin: Array | None = None
    """The position in the data of each of the `values`, if they hold only one group's rows."""
    step: int = 33 * TILE
    narrow: bool = False
    """Whether the blocks' products are too small for BLAS to use several threads."""

    def at(self, span: slice | Array) -> Block:
        """The block of the rows at these positions in the sample."""
        size = len(range(self.n)[span]) if isinstance(span, slice) else len(span)
        return Block(self, span, span if self.kept is None else self.kept[span], size)

    def with_values(self, more: Mapping[K, Array]) -> LocalRows:
        return replace(self, values=dict([*self.values.items(), *more.items()])) if more else self

    def blocks(self) -> Iterator[Block]:
        return (self.at(slice(start, start + self.step)) for start in range(0, self.n, self.step))

    def whole(self) -> Block:
        """All the rows as one block."""
        return self.at(slice(None))

    def head(self) -> Block:
        return self.at(slice(_HEAD_ROWS))

    def positions(self) -> Array:
        """The position in the data of each row of the sample."""
        stored = np.arange(self.n) if self.kept is None else self.kept
        return stored if self.origin is None else self.origin[stored]

    def for_width(self, width: int) -> LocalRows:
        # An odd number of tiles keeps a block's columns from competing for the same cache sets.
        step = TILE * (min(64, max(8, _BLOCK_ENTRIES // (TILE * width))) | 1)
        return LocalRows(self.values, self.n, self.kept, self.origin, step, narrow=width <= NARROW)

    def in_memory(self, feature: str) -> LocalRows:
        return self

    def _sum_over_runs(self, work: Callable[[Sequence[Block]], T], parts: int) -> T:
        """The sum of `work` over `parts` runs of blocks. It uses two threads if BLAS would leave a core idle."""
        if self.n <= self.step:
            return work([self.at(slice(0, self.n))])
        blocks = list(self.blocks())
        return reduce(operator.iadd, map_in_threads(work, blocks, parts if self.narrow and len(blocks) > 3 else 1))

    def total(self, kernel: Callable[[Block], T]) -> T:
        return self._sum_over_runs(lambda blocks: reduce(operator.iadd, map(kernel, blocks)), _RUNS)

    def accumulate(self, start: Callable[[], Totals], add: Callable[[Totals, Block], None]) -> Totals:
        def add_up(blocks: Sequence[Block]) -> Totals:
            sums = start()
            for block in blocks:
                add(sums, block)
            return sums

        small = self.n > self.step and sum(part.size for part in start()) < _BLOCK_ENTRIES // 4
        return self._sum_over_runs(add_up, _RUNS if small else 2)

    def is_nested(self, inner: Hashable, outer: Hashable) -> bool:
        return self.values[inner] is self.values[outer] or is_nested(self.whole()[inner], self.whole()[outer])

    def in_bulk(self) -> LocalRows:
        return replace(self, step=max(1, self.n))

    def gather(self, kernel: VectorKernel) -> Array:
        """The kernel's values for every row, with rows along the first axis."""
        out = None
        for block in self.blocks():
            values = kernel(block).T
            if out is None:
                out = np.empty((self.n, *values.shape[1:]))
            out[block.span] = values
        return np.empty(0) if out is None else out

    def codes(self, grouping: Grouping) -> tuple[Array, int]:
        """Each row's group, numbered from zero without gaps, and the number of groups."""
        whole = self.whole()
        codes = cell_codes([whole[key] for key in grouping])
        return codes, int(codes.max()) + 1

    def group_sums(self, groups: Sequence[tuple[Array, int]], columns: MatrixKernel) -> list[Array]:
        """The column sums by group (width × groups), for several sets of codes in one pass."""
        first = columns(self.at(slice(1)))
        order: Literal["C", "F"] = "C" if first.scattered else "F"  # as `add_by_group` makes the sums

        def start() -> Totals:
            return Totals(np.zeros((first.width, size), order=order) for _, size in groups)

        def add(sums: Totals, block: Block) -> None:
            matrix = columns(block)
            for (codes, _), out in zip(groups, sums, strict=True):
                matrix.add_by_group(out, codes[block.span])

        # With many groups, longer blocks pay for bringing each column's sums into the cache.
        step = max(self.step, min(4 * max(size for _, size in groups), 4 * self.step) // TILE * TILE)
        return replace(self, step=step).accumulate(start, add)

    def group_totals(
        self, groupings: Sequence[Grouping], columns: MatrixKernel, finish: Callable[[Array], T]
    ) -> list[tuple[int, T]]:
        groups = [self.codes(grouping) for grouping in groupings]
        sizes = [size for _, size in groups]
        width = columns(self.at(slice(1))).width
        if width * sum(sizes) <= _MOST_GROUP_ENTRIES:
            return list(zip(sizes, map(finish, self.group_sums(groups, columns)), strict=True))
        return [
            (n, reduce(operator.add, map(finish, self._group_sums_in_batches(codes, columns, width))))
            for codes, n in groups
        ]

    def _group_sums_in_batches(self, codes: Array, columns: MatrixKernel, width: int) -> Iterator[Array]:
        """Group sums for a few thousand groups at a time, when all at once would not fit in memory."""
        order = np.argsort(codes, kind="stable")
        ends = np.cumsum(np.bincount(codes))
        batch = self.for_width(width).step
        for first in range(0, len(ends), batch):
            last = min(first + batch, len(ends))
            members = order[ends[first - 1] if first else 0 : ends[last - 1]]
            sums = np.zeros((width, last - first))
            for start in range(0, len(members), self.step):
                span = members[start : start + self.step]
                columns(self.at(span)).add_by_group(sums, codes[span] - first)
            yield sums


def map_in_threads(work: Callable[[Sequence[S]], T], items: Sequence[S], parts: int = _RUNS) -> list[T]:
    """Split the items into `parts` runs, and return the result of `work` on each run, in order.

    Two threads share the runs. The runs are the same on one thread, so no result depends on the scheduling.
    """
    ends = sorted({len(items) * i // parts for i in range(parts + 1)})
    runs = [items[start:stop] for start, stop in pairwise(ends)]
    if len(runs) < 2 or not _has_spare_core():
        return [work(run) for run in runs]
    waiting, results, failures = SimpleQueue[int](), dict[int, T](), list[BaseException]()
    for i in (*range(len(runs)), -1, -1):
        waiting.put(i)

    def take() -> None:
        try:
            while not failures and (i := waiting.get()) >= 0:
                results[i] = work(runs[i])
        except BaseException as failure:
            failures.append(failure)

    other = threading.Thread(target=contextvars.copy_context().run, args=(take,))
    with suppress(RuntimeError):  # Python is exiting or has no thread to give, so this one takes every run
        other.start()
    take()
    if other.is_alive():
        other.join()
    if failures:
        raise failures.pop(0)
    return [results[i] for i in range(len(runs))]


def call_in_threads(calls: Sequence[Callable[[], T]], is_worthwhile: bool = True) -> list[T]:
    """The result of each call. Two threads share the calls if they are long enough for that to be worthwhile."""
    runs = map_in_threads(lambda run: [call() for call in run], calls, len(calls) if is_worthwhile and calls else 1)
    return [result for run in runs for result in run]


def _has_spare_core() -> bool:
    """Whether a second thread may be used.

    It may not if the environment limits threads to one, nor off the main thread, where a scheduler such as Dask's
    already allocates the cores.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limited = any(os.environ.get(f"{library}_NUM_THREADS") == "1" for library in ("OMP", "OPENBLAS", "MKL"))
    return cores > 1 and not limited and threading.current_thread() is threading.main_thread()


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether every level of `inner` lies within one level of `outer`."""
    outer_level = np.empty(inner.max() + 1, dtype=outer.dtype)
    for rows in (slice(20_000), slice(None)):  # if they are not nested, the first rows usually show it
        outer_level[inner[rows]] = outer[rows]
        if (outer_level[inner[rows]] != outer[rows]).any():
            return False
    return True


def example_rows(codes: Array) -> Array:
    """For each code up to the largest, a row that has it, or −1."""
    rows = np.full(codes.max() + 1, -1)
    rows[codes] = np.arange(len(codes))
    return rows


def cell_codes(codes: Sequence[Array]) -> Array:
    """The codes 0, 1, 2, … of the combinations that occur, in the order of the given codes."""
    out = codes[0]
    for more in codes[1:]:
        out = out * (int(more.max()) + 1) + more
        if out.max() > 2 * len(out):
            out = np.unique(out, return_inverse=True)[1]
        else:
            out = (np.cumsum(np.bincount(out) > 0) - 1)[out]
    return out


@dataclass(frozen=True)
class Stored:
    """The kernel that reads a stored variable of the sample by its key."""

    key: Hashable

    def __call__(self, block: Block) -> Array:
        return block[self.key]


@dataclass(frozen=True)
class SideBySide:
    """Several matrices side by side."""

    parts: tuple[MatrixKernel, ...]

    def __call__(self, block: Block) -> Matrix:
        return Matrix.beside(*(part(block) for part in self.parts))


@dataclass(frozen=True)
class Computed:
    """The matrix whose columns a kernel computes."""

    kernel: VectorKernel

    def __call__(self, block: Block) -> Matrix:
        return Matrix.of(np.array(self.kernel(block), dtype=float, ndmin=2))


@dataclass(frozen=True)
class Scaled:
    """A matrix with each row times the square root of its weight."""

    columns: MatrixKernel
    weights: VectorKernel | None

    def __call__(self, block: Block) -> Matrix:
        return self.columns(block) if self.weights is None else self.columns(block).scale(np.sqrt(self.weights(block)))


@dataclass(frozen=True)
class Combination:
    """A linear combination of a matrix's columns."""

    columns: MatrixKernel
    coefficients: Array

    def __call__(self, block: Block) -> Array:
        return self.columns(block).times(self.coefficients)


@dataclass(frozen=True)
class InMemory:
    """A vector or matrix that is already in memory, with a row for each row of the sample."""

    values: Array

    def __call__(self, block: Block) -> Array:
        return self.values[block.span].T
