"""The unit or time of new rows, when the model was given it as values and not as the name of a column."""

from __future__ import annotations

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import cell_codes, is_nested
from robustreg.data.containers import plain_column
from robustreg.data.dataset import Dataset
from robustreg.data.variables import Column
from robustreg.errors import DataError, warn


def values_for_new_rows(values: Column, name: str, option: str, fitted: Dataset, new: Dataset) -> Column:
    """The values of an option in the rows of `new`, from its `values` in the rows of `fitted`.

    If the values were a column or an index level of the fitted data, the new rows supply their own. Otherwise each
    new row takes the value of the fitted row with the same index label.
    """
    if name in fitted and name in new and _equal(fitted[name], values):
        return new[name]
    if not _may_be_row_numbers(fitted.index) and fitted.index.nlevels == new.index.nlevels:
        for level in range(fitted.index.nlevels):
            old, own = (plain_column(table.index.get_level_values(level)) for table in (fitted, new))
            if _equal(old, values) and old.dtype.kind == own.dtype.kind and not isinstance(new.index, pd.RangeIndex):
                return own
    fix = f"Fit with {option}= given as the name of a column."
    if (rows := _rows_with_same_labels(fitted.index, new.index)) is None:
        raise DataError(f"The {option} of the new rows is not known, because their index is not that of the fit. {fix}")
    labels_identify_rows = fitted.index.is_unique and not _may_be_row_numbers(fitted.index)
    if not labels_identify_rows and not _columns_confirm(values, rows, fitted, new):
        warn(
            f"Each new row is given the {option} of the fitted row with the same index label, although their values "
            f"differ. The predictions are wrong if the rows were reordered or are other rows. {fix}"
        )
    return values[rows]


def _may_be_row_numbers(index: pd.Index) -> bool:
    """Whether the labels may come from `reset_index`, which gives the same label to another row."""
    return index.dtype.kind in "iu" and index.is_unique


def _rows_with_same_labels(fitted: pd.Index, new: pd.Index) -> Array | None:
    """The position of each new label among the fitted ones, or None if some label has no single position."""
    if new.equals(fitted):
        return np.arange(len(fitted))
    if not fitted.is_unique or fitted.nlevels != new.nlevels:
        return None
    rows = fitted.get_indexer(new)
    return None if (rows < 0).any() else rows


def _columns_confirm(values: Column, rows: Array, fitted: Dataset, new: Dataset) -> bool:
    """Whether the new rows equal the fitted `rows` in all shared columns, or in enough to determine the `values`."""
    shared = [name for name in new.names if name in fitted and new.names.count(name) == fitted.names.count(name) == 1]
    cells, n_equal, codes = np.zeros(len(fitted), dtype=np.intp), 0, pd.factorize(values)[0]
    for name in shared:
        if _equal(fitted[name][rows], new[name]):
            cells, n_equal = cell_codes([cells, pd.factorize(fitted[name])[0] + 1]), n_equal + 1
            if is_nested(cells, codes):
                return True
    return n_equal == len(shared)


def _equal(a: Column, b: Column) -> bool:
    """Whether two columns have the same values and the same missing values, whatever their dtypes."""
    try:
        (codes_a, levels_a), (codes_b, levels_b) = pd.factorize(a), pd.factorize(b)
    except (TypeError, NotImplementedError):  # cells that hold lists
        return False
    return np.array_equal(codes_a, codes_b) and levels_a.tolist() == levels_b.tolist()
