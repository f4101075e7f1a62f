"""Detecting that the arrays behind a DataFrame were overwritten after the model was built.

A snapshot guards against edits made through pandas. But polars, Arrow and `DataFrame(..., copy=False)` can wrap a
numpy array that its owner later overwrites, and copying every column would take a third of the time of a large fit.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from robustreg.data.dataset import Dataset
from robustreg.data.variables import Numbers, Variable
from robustreg.errors import DataError

_SAMPLED = 1024


@dataclass(frozen=True)
class Fingerprint:
    """A cheap summary of the columns that a model uses, to compare with their later values."""

    samples: Mapping[str, bytes] = field(default_factory=dict)
    """Evenly spaced values of each numeric column, or all the values of a short column."""
    totals: Mapping[str, float] = field(default_factory=dict)
    """The sums of long columns, where the search for missing values has already computed them."""

    @classmethod
    def of(cls, table: Dataset, names: Iterable[str], factors: Mapping[str, Variable]) -> Fingerprint:
        samples = {name: _sampled(table, name) for name in names}
        if len(table) < 2 * _SAMPLED:
            return cls(samples)
        totals = {
            name: factor.total for name in samples if samples[name] and isinstance(factor := factors.get(name), Numbers)
        }
        return cls(samples, {name: total for name, total in totals.items() if total is not None})

    def check(self, table: Dataset, *, fully: bool = False) -> None:
        """Raise an error if a column has changed. With `fully`, the sums are compared too, which reads every row."""
        for name, sample in self.samples.items():
            if _sampled(table, name) != sample or (
                fully and name in self.totals and np.add.reduce(table[name], axis=None) != self.totals[name]
            ):
                raise DataError(
                    f"The array behind the column {name} was overwritten after the model was created, so its values "
                    "are no longer those of the fit. Fit again, or give the model a copy of the data."
                )


def _sampled(table: Dataset, name: str) -> bytes:
    values = table[name]
    part = values[:: len(values) // _SAMPLED or 1]
    if isinstance(part, np.ndarray):
        return b"" if part.dtype.hasobject else part.tobytes()
    return part.to_numpy(dtype=float, na_value=np.nan).tobytes() if part.dtype.kind in "iuf" else b""
