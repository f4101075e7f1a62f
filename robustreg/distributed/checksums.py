"""Checking that every pass over a Dask DataFrame reads the same values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.data.variables import Numbers
from robustreg.errors import DataError
from robustreg.sample.counts import Variables

_TOLERANCE = 1e-9
"""The relative tolerance for a partition's checksums across passes, since a shuffle may reorder its rows."""


@dataclass(frozen=True)
class Checksums:
    """For each partition, its number of rows, and for each variable a sum that ignores the order of the rows."""

    sums: Array
    """One row for each partition."""
    additive: Array
    """Whether each column adds up when partitions are merged. The sums of categorical variables do not."""

    @classmethod
    def of(cls, variables: Variables, keep: Array | None) -> Checksums:
        """The checksums of one partition."""
        sums, additive = [float(len(variables.index))], [True]
        for _, variable in variables.named():
            additive.append(isinstance(variable, Numbers))
            if isinstance(variable, Numbers):
                values = (variable.values if keep is None else variable.values[keep]).ravel().astype(float, copy=False)
                with np.errstate(all="ignore"):
                    sums.append(float(np.einsum("i,i", values, values)))
            else:
                sizes = np.bincount(variable.codes if keep is None else variable.codes[keep])
                sums.append(float(sizes @ sizes))
        return cls(np.array([sums]), np.array(additive))

    def __add__(self, other: Checksums) -> Checksums:
        return Checksums(np.vstack([self.sums, other.sums]), self.additive & other.additive)

    def require(self, partition: Checksums) -> None:
        """Raise an error unless `partition` matches one of these partitions, or several consecutive ones."""
        if not (_any_close(self.sums, partition.sums) or self._has_run(partition.sums[:, self.additive])):
            raise DataError(
                "The Dask DataFrame gave other values in a later pass over the data than in the first. Random numbers "
                "without a seed, or files that are being rewritten, can cause this. Store the values first, with "
                "data.persist() or to_parquet."
            )

    def _has_run(self, merged: Array) -> bool:
        """Whether consecutive partitions add up to `merged`. Dask merges small ones when it computes a lazy Series."""
        sums = self.sums[self.sums[:, 0] > 0][:, self.additive]
        offsets = np.append(0, np.cumsum(sums[:, 0]))
        stops = np.searchsorted(offsets, offsets[:-1] + merged[0, 0])
        runs = [sums[start:stop].sum(axis=0) for start, stop in enumerate(stops) if stop > start + 1]
        return bool(runs) and _any_close(np.array(runs), merged)


def are_close(a: Array, b: Array) -> bool:
    """Whether the sums of two readings of a DataFrame agree in every partition."""
    return a.shape == b.shape and bool(_close_rows(a, b).all())


def _any_close(rows: Array, sums: Array) -> bool:
    return bool(_close_rows(rows, sums).any())


def _close_rows(a: Array, b: Array) -> Array:
    return np.asarray(np.isclose(a, b, rtol=_TOLERANCE, atol=0, equal_nan=True).all(axis=1))
