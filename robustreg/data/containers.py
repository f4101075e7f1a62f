"""Converting a column of polars or Arrow, or one read from a Stata or SAS file, to an array of numpy or pandas."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from robustreg.data.variables import Column


def comes_from(value: object, package: str) -> bool:
    """Whether the type of `value` is defined in `package`, which need not be imported or installed."""
    return type(value).__module__.partition(".")[0].removesuffix("_expr") == package


def plain_column(column: pd.Series | pd.Index | Column) -> Column:
    """The values as a numpy array if their dtype is a numpy number, boolean or object, else as a pandas array."""
    values = column.array if isinstance(column, pd.Series | pd.Index) else column
    if isinstance(values.dtype, pd.ArrowDtype):
        values = _from_arrow_dtype(values)
    if type(values) is pd.arrays.NumpyExtensionArray:
        values = np.asarray(values)
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "OUS":
        return values
    return _without_stata_codes(values.astype(object, copy=False))


def _without_stata_codes(objects: Column) -> Column:
    """Replace Stata's missing values `.` and `.a` to `.z`, which `read_stata(convert_missing=True)` keeps, by NaN."""
    if not pd.api.types.infer_dtype(objects).startswith("mixed") or StataMissingValue not in set(map(type, objects)):
        return objects
    is_code = np.array([isinstance(value, StataMissingValue) for value in objects])
    return plain_column(pd.Series(np.where(is_code, np.nan, objects)).infer_objects())


def foreign_series(column: Any) -> pd.Series:
    """Convert a polars or Arrow column to a pandas Series. Integers stay integers even with missing values."""
    from_polars = comes_from(column, "polars")
    column = column if from_polars else _decoded(column)
    type_name = str(column.dtype if from_polars else column.type).lower()
    integer_type = re.fullmatch(r"(u?)int(\d+)", type_name)
    if integer_type and integer_type[2] == "128":  # neither Arrow nor numpy has 128-bit integers
        return pd.Series(column.to_list(), dtype=object)
    if integer_type and (column.null_count() if from_polars else column.null_count):
        missing, filled = np.asarray(column.is_null()), np.asarray(column.fill_null(0))
        return pd.Series(pd.arrays.IntegerArray(filled.copy(), missing.copy()))
    try:
        series = pd.Series(column.to_pandas())
    except ImportError:
        series = _from_polars_without_pyarrow(column)
    except (ValueError, TypeError, NotImplementedError):  # such as a dictionary with a missing or duplicate entry
        series = pd.Series(column.to_list() if from_polars else column.to_pylist())
    if isinstance(series.dtype, pd.CategoricalDtype) and not series.cat.ordered:
        return series.cat.reorder_categories(sorted(series.cat.categories))  # not in order of appearance
    return series


def _from_polars_without_pyarrow(column: Any) -> pd.Series:
    """Convert a polars column through numpy, and restore what numpy has no dtype for: levels and time zones."""
    values, dtype = column.to_numpy(), column.dtype
    series = pd.Series(values if values.ndim == 1 else list(values))
    if str(dtype).startswith("Enum"):
        return series.astype(pd.CategoricalDtype(dtype.categories.to_list(), ordered=True))
    if str(dtype).startswith("Categorical"):
        return series.astype("category")
    zone = getattr(dtype, "time_zone", None)
    return series if zone is None else series.dt.tz_localize("UTC").dt.tz_convert(zone)


def _decoded(column: Any) -> Any:
    """An Arrow column in the ordinary layout of its values. Few of Arrow's functions accept runs or views."""
    import pyarrow as pa
    import pyarrow.compute

    if pa.types.is_run_end_encoded(column.type):
        column = pyarrow.compute.run_end_decode(column)
    ordinary = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
    if pa.types.is_dictionary(column.type):
        values = ordinary.get(str(column.type.value_type), column.type.value_type)
        return column.cast(pa.dictionary(pa.int32(), values, column.type.ordered))
    return column.cast(ordinary[str(column.type)]) if str(column.type) in ordinary else column


def _from_arrow_dtype(values: Any) -> Column:
    """Convert an Arrow-backed pandas array as a column of an Arrow table is converted, so that NaN counts as missing.

    Ordinary text and dates stay as they are, because pandas supports them, with `.str` and `.dt`.
    """
    if re.match(r"(large_)?string$|date|time|duration", str(values.dtype.pyarrow_dtype)):
        return values
    return foreign_series(values.__arrow_array__()).array
