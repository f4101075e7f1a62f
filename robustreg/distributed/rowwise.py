"""Rejecting, before any partition is read, a formula expression whose value in one row depends on other rows.

The expression is tried on synthetic rows with the DataFrame's dtypes. Whatever those rows do not reveal is caught
later, because an expression that is bound to a Dask DataFrame checks itself on each real partition.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.data.dataset import Dataset
from robustreg.data.variables import kind_of
from robustreg.errors import RobustregError
from robustreg.formula.expressions.expression import Expression, PartitionError
from robustreg.formula.expressions.transforms import TransformContext
from robustreg.formula.expressions.values import silenced

_ROWS = 48


def require_rowwise(expression: Expression) -> None:
    """Raise a `PartitionError` if the expression is found to depend on other rows."""
    expression.prepare_for_dask()
    if not expression.outline:
        return
    random = np.random.default_rng(0)
    table = Dataset({name: _synthetic_column(column, random) for name, column in expression.outline.items()})
    try:
        with silenced():
            expression.evaluate(table, "regressor", TransformContext({}))
    except PartitionError:
        raise
    except RobustregError:
        pass  # the code may be valid for the real values but not for synthetic ones


def _synthetic_column(column: Array, random: np.random.Generator) -> pd.Series:
    """Synthetic values of the column's dtype, with some repeated and, where the dtype allows it, some missing."""
    drawn = pd.Series(random.integers(1, 12, _ROWS))
    is_missing, kind = np.arange(_ROWS) % 7 == 3, kind_of(column)
    if kind == "boolean":
        return drawn > 5
    if column.dtype.kind in "iu":
        return drawn + random.integers(0, 12)
    if kind == "number" and column.dtype != object:
        return (drawn + random.normal(size=_ROWS)).mask(is_missing)
    if kind == "date":
        days = pd.to_timedelta(drawn * 40, unit="D")
        dates = days if column.dtype.kind == "m" else pd.Timestamp("2001-01-01") + days
        if isinstance(column.dtype, pd.PeriodDtype):
            return dates.mask(is_missing).dt.to_period(column.dtype.freq)
        with suppress(TypeError, ValueError, NotImplementedError):
            zoned = isinstance(column.dtype, pd.DatetimeTZDtype)
            return (dates.dt.tz_localize("UTC") if zoned else dates).mask(is_missing).astype(column.dtype)
    return drawn.map("abcdefghijkl".__getitem__).mask(is_missing).astype("category" if kind == "category" else object)
