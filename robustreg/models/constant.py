"""`add_constant`, for models that are made from arrays."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from robustreg.algebra.matrix import Array
from robustreg.data.containers import comes_from
from robustreg.data.dataset import is_foreign_frame
from robustreg.errors import DataError, choose


def add_constant(
    data: ArrayLike, prepend: bool = True, has_constant: Literal["skip", "add", "raise"] = "skip"
) -> pd.DataFrame | Array:
    """Add a column of ones named `const`, as statsmodels' `add_constant` does.

    Parameters
    ----------
    data : DataFrame, Series or array_like
        The regressors.
    prepend : bool, default True
        Whether the constant is the first column or the last.
    has_constant : {"skip", "add", "raise"}, default "skip"
        What to do if `data` already has a constant column that is not zero.

    Returns
    -------
    DataFrame or ndarray
        A copy with the constant: a DataFrame for a pandas object, and otherwise an array.

    Examples
    --------
    >>> add_constant(pd.Series([2, 5], name="x"))
       const  x
    0    1.0  2
    1    1.0  5
    """
    has_constant = choose("has_constant", has_constant, ("skip", "add", "raise"))
    labelled = isinstance(data, pd.DataFrame | pd.Series)
    if comes_from(data, "dask") or (not labelled and is_foreign_frame(data)):
        raise DataError("add_constant takes pandas objects and arrays. from_formula adds the constant to any data.")
    if not labelled and np.ndim(data) not in (1, 2):
        raise DataError(f"add_constant takes a vector or a matrix, not {np.ndim(data)} dimensions.")
    frame = pd.DataFrame(data, copy=True)
    constant = [
        name
        for name, column in frame.items()
        if column.nunique(dropna=False) == 1 and column.notna().all() and column.any()
    ]
    if constant and has_constant == "raise":
        raise DataError(f"The column {constant[0]!r} is constant already.")
    if not constant or has_constant == "add":
        frame.insert(0 if prepend else frame.shape[1], "const", 1.0, allow_duplicates=True)
    return frame if labelled else frame.to_numpy(copy=True)
