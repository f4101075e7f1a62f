"""Refusing, before any partition is read, a formula expression that needs more rows than its own.

The expression is tried on invented rows of the frame's types. What they do not show, the real partitions do:
an expression that was written for a Dask frame checks itself on each.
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
    expression.prepare_for_dask()
    if not expression.outline:
        return
    random = np.random.default_rng(0)
    table = Dataset({name: _invented(column, random) for name, column in expression.outline.items()})
    try:
        with silenced():
            expression.evaluate(table, "regressor", TransformContext({}))
    except PartitionError:
        raise
    except RobustregError:
        pass  # the code may well expect other values than these


def _invented(column: Array, random: np.random.Generator) -> pd.Series:
    """Values of the column's type, some of them repeated and, where the type allows it, some missing."""
    drawn = pd.Series(random.integers(1, 12, _ROWS))
    is_missing, kind = np.arange(_ROWS) % 7 == 3, kind_of(column)
    if kind == "boolean":
        return drawn > 5
    if column.dtype.kind in "iu":
        return drawn + random.integers(0, 12)
    if kind == "number" and column.dtype != object:
        return (drawn + random.normal(size=_ROWS)).mask(is_missing)
    if kind == "date":
        with suppress(TypeError, ValueError):
            return (drawn * 10**15).astype(column.dtype).mask(is_missing)
    return drawn.map("abcdefghijkl".__getitem__).mask(is_missing).astype("category" if kind == "category" else object)
