"""`Rows` over the partitions of a Dask DataFrame. Each pass over the data is a graph ending in a tree reduction."""

from __future__ import annotations

import math
import operator
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, NoReturn, TypeVar

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.rows import Block, Computed, Grouping, LocalRows, MatrixKernel, Totals, cell_codes, example_rows
from robustreg.errors import EstimationError

T = TypeVar("T")

_BUCKET_ENTRIES = 2_000_000
_MAX_BUCKETS = 256


class Partition(NamedTuple):
    """The sample's rows in one partition."""

    rows: LocalRows
    labels: Mapping[Hashable, pd.Index]
    """For each cluster variable and fixed effect, the label of each code in this partition."""


def raise_unsupported(feature: str) -> NoReturn:
    """Raise the error for a feature that needs all the rows in memory."""
    raise EstimationError(
        f"{feature} is not supported on Dask, because it needs all the rows at once. Load the model's columns "
        'with data[columns].compute() and fit in memory, or stay on Dask with cov_type="HC1" or "cluster".'
    )


@dataclass(frozen=True)
class _Task:
    """A function of a partition, with a fixed token so that Dask need not hash the function."""

    function: Callable[[pd.DataFrame], pd.Series]
    token: str

    def __call__(self, frame: pd.DataFrame) -> pd.Series:
        return self.function(frame)

    def __dask_tokenize__(self) -> str:
        return self.token


def empty_frame(frame: dd.DataFrame) -> pd.DataFrame:
    """An empty pandas DataFrame with the columns and dtypes of a Dask DataFrame."""
    return dd.utils.make_meta(frame)


def map_partitions(
    frame: dd.DataFrame, function: Callable[[pd.DataFrame], pd.Series], dtype: type, name: str | None = None
) -> dd.Series:
    """A lazy Series of `function` applied to each partition."""
    meta = pd.Series([], empty_frame(frame).index, dtype, name)
    task = _Task(function, uuid.uuid4().hex)
    return frame.map_partitions(task, meta=meta, enforce_metadata=False, token="robustreg")


def each(frame: dd.DataFrame, function: Callable[[pd.DataFrame], object]) -> list[Delayed]:
    """The delayed result of `function` for each partition."""
    # The function may hold every level, so it is a node of the graph: sent once per worker, not once per partition.
    shared = dask.delayed([function], name=f"kernel-{uuid.uuid4().hex}", traverse=False)
    # Simplifying selects the columns and rows to read. A full optimization would also merge small Parquet partitions.
    partitions = frame.simplify().to_delayed(optimize_graph=False)
    return [dask.delayed(_apply_shared)(partition, shared) for partition in partitions]


def _apply_shared(partition: pd.DataFrame, shared: Sequence[Callable[[pd.DataFrame], T]]) -> T:
    return shared[0](partition)


def tree_sum(parts: list[Delayed], branches: int = 8) -> Delayed:
    """Sum delayed results in a fixed order, so that the answer does not depend on the scheduling."""
    while len(parts) > 1:
        parts = [dask.delayed(_add)(*parts[i : i + branches]) for i in range(0, len(parts), branches)]
    return parts[0]


def _add(*parts: T | None) -> T | None:
    present = [part for part in parts if part is not None]  # an empty partition gives None
    return reduce(operator.add, present) if present else None


@dataclass(frozen=True)
class DaskRows:
    """The `Rows` of an estimation sample on Dask. `open` converts each partition to rows in memory."""

    frame: dd.DataFrame
    open: Callable[[pd.DataFrame], Partition]
    first: LocalRows
    """The first few rows of the sample."""
    shapes: Sequence[tuple[int, Mapping[Hashable, int]]]
    """For each partition, its number of rows and its number of groups for each variable."""
    model_checksums: Array | None
    """The checksums of the model's own variables; None if a variable of the covariance dropped some rows."""
    width: int | None = 1
    """The number of columns that sets the block size, or None to process a whole partition as one block."""

    def head(self) -> Block:
        return self.first.head()

    def for_width(self, width: int) -> DaskRows:
        return replace(self, width=width)

    def in_bulk(self) -> DaskRows:
        return replace(self, width=None)

    def in_memory(self, feature: str) -> NoReturn:
        raise_unsupported(feature)

    def _each(self, function: Callable[[Partition], object]) -> list[Delayed]:
        return each(self.frame, partial(_on_partition, self.open, self.width, function))

    def total(self, kernel: Callable[[Block], T]) -> T:
        return tree_sum(self._each(partial(_total, kernel))).compute()

    def accumulate(self, start: Callable[[], Totals], add: Callable[[Totals, Block], None]) -> Totals:
        return tree_sum(self._each(lambda partition: partition.rows.accumulate(start, add)), 2).compute()

    def is_nested(self, inner: Hashable, outer: Hashable) -> bool:
        if any(self.in_bulk().total(lambda block: [not block.rows.is_nested(inner, outer)])):
            return False
        zeros = Computed(lambda block: np.zeros(block.size))
        (levels, _), (pairs, _) = self.group_totals([(inner,), (inner, outer)], zeros, len)
        return levels == pairs

    def group_totals(
        self, groupings: Sequence[Grouping], fill: MatrixKernel, finish: Callable[[Array], T]
    ) -> list[tuple[int, T]]:
        # Groups are spread over buckets by a hash of their labels, so that no process holds all of them.
        width = fill(self.head()).width
        bounds = [sum(min(n, math.prod(sizes[key] for key in keys)) for n, sizes in self.shapes) for keys in groupings]
        buckets = [min(_MAX_BUCKETS, 1 + bound * width // _BUCKET_ENTRIES) for bound in bounds]
        parts = self._each(partial(_group_sums, groupings, fill, buckets))
        finisher = dask.delayed(_Finish(finish), name=f"finish-{uuid.uuid4().hex}")
        totals = []
        for i, size in enumerate(buckets):
            merged = [tree_sum([dask.delayed(_bucket_of)(part, i, b) for part in parts]) for b in range(size)]
            totals.append(tree_sum([finisher(sums) for sums in merged]))
        return [(total.groups, total.value) for total in dask.compute(*totals)]


def _on_partition(
    open_: Callable[[pd.DataFrame], Partition],
    width: int | None,
    function: Callable[[Partition], T],
    frame: pd.DataFrame,
) -> T | None:
    rows, labels = open_(frame)
    return function(Partition(rows.in_bulk() if width is None else rows.for_width(width), labels)) if rows.n else None


def _total(kernel: Callable[[Block], T], partition: Partition) -> T:
    return partition.rows.total(kernel)


class GroupSums:
    """Column sums by group (width × groups), and each group's label in each grouping variable."""

    def __init__(self, labels: list[pd.Index], sums: Array) -> None:
        self.labels, self.sums = labels, sums

    def __add__(self, other: GroupSums) -> GroupSums:
        labels = [own.append(others) for own, others in zip(self.labels, other.labels, strict=True)]
        codes = cell_codes([pd.factorize(index)[0] for index in labels])
        sums, example = np.zeros((len(self.sums), codes.max() + 1)), example_rows(codes)
        Matrix.of(np.hstack([self.sums, other.sums])).add_by_group(sums, codes)
        return GroupSums([index[example] for index in labels], sums)

    def __sizeof__(self) -> int:  # so that Dask knows when to spill
        return self.sums.nbytes + sum(index.nbytes for index in self.labels)

    def split(self, buckets: int) -> list[GroupSums | None]:
        """Split the groups into buckets by a hash of their labels. An empty bucket is None."""
        if buckets == 1:
            return [self]
        hashes = np.zeros(self.sums.shape[1], dtype=np.uint64)
        for index in self.labels:  # equal labels must hash alike whatever type a partition gives them
            numeric = index.infer_objects().dtype.kind in "iufb"
            values = np.asarray(index, dtype=float) + 0.0 if numeric else np.asarray(index.map(str), dtype=object)
            hashes = hashes * np.uint64(1_000_003) + pd.util.hash_array(values)
        bucket = (hashes % np.uint64(buckets)).astype(np.int16)
        members = np.split(np.argsort(bucket, kind="stable"), np.cumsum(np.bincount(bucket, minlength=buckets))[:-1])
        return [GroupSums([index[m] for index in self.labels], self.sums[:, m]) if len(m) else None for m in members]


def _group_sums(
    groupings: Sequence[Grouping], kernel: MatrixKernel, buckets: list[int], partition: Partition
) -> list[list[GroupSums | None]]:
    """The group sums of one partition, for each grouping, split into buckets."""
    rows, by_grouping = partition.rows, []
    groups = [rows.codes(grouping) for grouping in groupings]
    for keys, (codes, _), sums, n_buckets in zip(
        groupings, groups, rows.group_sums(groups, kernel), buckets, strict=True
    ):
        example = example_rows(codes)
        example, sums = example[example >= 0], sums[:, example >= 0]  # a partition may lack some levels
        by_grouping.append(
            GroupSums([partition.labels[key][rows.at(example)[key]] for key in keys], sums).split(n_buckets)
        )
    return by_grouping


def _bucket_of(parts: list[list[GroupSums | None]] | None, grouping: int, bucket: int) -> GroupSums | None:
    return None if parts is None else parts[grouping][bucket]


@dataclass(frozen=True)
class _Finished:
    """The number of groups in some buckets, and the sum of the values computed from them."""

    groups: int
    value: Any

    def __add__(self, other: _Finished) -> _Finished:
        return _Finished(self.groups + other.groups, self.value + other.value)


class _Finish:
    """Applies `finish` to the complete group sums of one bucket."""

    def __init__(self, finish: Callable[[Array], object]) -> None:
        self.finish = finish

    def __call__(self, sums: GroupSums | None) -> _Finished | None:
        return None if sums is None else _Finished(sums.sums.shape[1], self.finish(sums.sums))
