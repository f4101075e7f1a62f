"""The user's data, frozen at the time of the call and converted one column at a time."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from robustreg.algebra.matrix import Array
from robustreg.algebra.timeline import Panel
from robustreg.data.variables import Column
from robustreg.errors import DataError, count, listing, nearest

Data: TypeAlias = "pd.DataFrame | Mapping[str, ArrayLike] | ArrayLike"
"""A pandas, polars or Dask frame, an Arrow table, or a dict of columns."""
Labelled: TypeAlias = pd.Series | pd.DataFrame

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def snapshot(value: Any) -> Any:
    """A copy that later edits do not reach. Under pandas 3 it costs nothing until an edit is made."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.copy(deep=not _COPY_ON_WRITE)
    return value.copy() if isinstance(value, np.ndarray | list | dict) else value


def unmasked(value: Any) -> Any:
    """A numpy masked array as a plain one, with NaN for what is masked."""
    if not isinstance(value, np.ma.MaskedArray):
        return value
    return np.where(np.ma.getmaskarray(value), np.nan, value.data.astype(float if value.dtype.kind == "f" else object))


def comes_from(value: object, package: str) -> bool:
    return type(value).__module__.partition(".")[0].removesuffix("_expr") == package


def align(series: Labelled, index: pd.Index, name: str, needed: Array | None = None) -> Labelled:
    """`series` in the order of `index`. It must have every label that is `needed` (by default, all)."""
    if series.index.equals(index):
        return series
    fix = "Give it the data's index, or pass .to_numpy() to match rows by position."
    if not series.index.is_unique:
        raise DataError(f"{name} cannot be aligned with the data: its index differs and repeats labels. {fix}")
    comparable = series.index.nlevels == index.nlevels
    found = series.index.get_indexer(index) if comparable else np.full(len(index), -1)
    absent = (found < 0) if needed is None else (found < 0) & needed
    if absent.any():
        raise DataError(
            f"{name} is aligned on the index, and has no value for {count(absent.sum(), 'row')} of the data "
            f"({listing(index[absent][:4], 3).partition(' and ')[0]}). {fix}"
        )
    if len(series) == len(index) and not index.is_unique:
        raise DataError(f"{name} cannot be aligned with the data, whose index repeats labels. {fix}")
    # A row that is not needed may take any value: it is outside the sample already.
    return series.iloc[found].set_axis(index)


class Dataset:
    """Columns by name, from a pandas or polars frame, an Arrow table or a dict."""

    def __init__(self, data: Any, *, frozen: bool = False) -> None:
        self._source: Any = data
        self._read: dict[str, Column] = {}
        self._kept: tuple[str, ...] = ()
        self.panel: Panel | None = None
        """Each row's unit and period, if the model was given a time."""
        if isinstance(data, pd.Series) and data.index.inferred_type == "string":
            data = data.to_dict()  # one row of a frame
        if isinstance(data, pd.DataFrame):
            self._source, labels = data if frozen else snapshot(data), data.columns.tolist()
            self.index = self._source.index
        elif isinstance(data, Mapping):
            self._source, labels = {key: _frozen(value) for key, value in data.items()}, list(data)
            self.index = _index_of(self._source.values())
        elif comes_from(data, "polars") and hasattr(data, "height"):
            self._source, labels, self.index = data.clone(), data.columns, pd.RangeIndex(data.height)
        elif comes_from(data, "pyarrow") and hasattr(data, "column_names"):
            labels, self.index = data.column_names, pd.RangeIndex(data.num_rows)
        else:
            hint = " Call .collect() first." if hasattr(data, "collect") else ""
            hint = " Pass pd.DataFrame(data)." if isinstance(data, list | np.ndarray) else hint
            hint = " The formula comes first, and a file must be read first." if isinstance(data, str) else hint
            raise DataError(
                "data must be a pandas, polars or Dask DataFrame, an Arrow table or a dict of columns, "
                f"not {type(data).__name__}.{hint}"
            )
        self.names = [str(label) for label in labels]
        self._labels = dict(zip(self.names, labels, strict=True))

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._labels or name in self.index.names

    def __getitem__(self, name: str) -> Column:
        """A numpy array if the column's type is numpy's own numbers, otherwise a pandas array."""
        if name not in self._read and (values := self._numpy_column(name)) is not None:
            self._read[name] = values
        if name not in self._read:
            column = self._series(name)
            column = _from_arrow(column) if isinstance(column.dtype, pd.ArrowDtype) else column
            plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufO"
            self._read[name] = column.to_numpy() if plain else column.array
        return self._read[name]

    def _numpy_column(self, name: str) -> Array | None:
        """A short cut past building a Series, which is a fifth of a small fit. pandas keeps it private."""
        if type(self._source) is not pd.DataFrame or len(self._labels) < len(self.names) or name not in self._labels:
            return None
        values = getattr(self._source, "_get_column_array", lambda _: None)(self.names.index(name))
        if type(values) is not np.ndarray or values.dtype.kind not in "biuf":
            return None
        (values := values.view()).flags.writeable = False
        return values

    def _series(self, name: str) -> pd.Series | pd.Index:
        if name not in self:
            raise DataError(self.why_absent(name))
        if name not in self._labels:
            return self.index.get_level_values(name)
        if len(self._labels) < len(self.names) and self.names.count(name) > 1:
            raise DataError(f"The data have {self.names.count(name)} columns named {name!r}. Rename or drop one.")
        column = self._source[self._labels[name]]
        if isinstance(column, pd.Series):
            return align(column, self.index, name) if isinstance(self._source, dict) else column
        if comes_from(column, "polars") or comes_from(column, "pyarrow"):
            column = foreign_series(column)
        elif pd.api.types.is_scalar(column):
            column = [column] * len(self)
        if not hasattr(column, "__len__") or len(column) != len(self) or getattr(column, "ndim", 1) != 1:
            raise DataError(f"{name!r} must hold one value for each of the data's {count(len(self), 'row')}.")
        return pd.Series(column, copy=False)

    def keeping(self, names: Iterable[str]) -> Dataset:
        """The same table, whose pickle holds these columns too. It holds no others."""
        other = copy.copy(self)
        other._kept = (*self._kept, *names)
        return other

    def __copy__(self) -> Dataset:
        """The default would go through `__getstate__`, which forgets the source."""
        other = object.__new__(Dataset)
        other.__dict__ = self.__dict__.copy()
        return other

    def __getstate__(self) -> dict[str, object]:
        read = {name: self[name] for name in self._kept}
        labels = {name: name for name in read}
        return self.__dict__ | {"_source": None, "_read": read, "_labels": labels, "names": list(read)}

    def why_absent(self, name: str) -> str:
        """That there is no such column, and the cause where it can be seen."""
        message = f"The data have no column {name!r}."
        if self._source is None:
            return f"{message} A pickled result holds only the columns it used; fit again from the data."
        for separator in (";", "\t", "|", ",", " "):
            fused = [label for label in self.names if name in re.split(f'"?[{separator}]"?', label.strip('"'))]
            if fused and len(self.names) == 1:
                return (
                    f"{message} They have one column, {fused[0][:60]!r}: the file was read with the wrong "
                    f"separator. Try pd.read_csv(..., sep={separator!r})."
                )
        if self.names and self.names[0].startswith("sep="):
            return f"{message} The file starts with Excel's 'sep=' line. Read it with that sep= and skiprows=1."
        bare = {re.sub(r"^ï»¿|\ufeff|[\s\"']", "", label).casefold(): label for label in self.names}
        close = bare.get(name.replace(" ", "").casefold())
        if close is None and isinstance(self._source, pd.DataFrame):
            for number, row in enumerate(self._source.head(10).itertuples(name=None)):
                cells = [*(row[0] if isinstance(row[0], tuple) else row[:1]), *row[1:]]
                if any(isinstance(cell, str) and cell.strip() == name for cell in cells):
                    return (
                        f"{message} That name stands in row {number + 1}, so the file has a title above its "
                        f"header. Try pd.read_csv(..., header={number + 1}), or skiprows=."
                    )
        if close is None and isinstance(getattr(self._source, "columns", None), pd.MultiIndex):
            return f"{message} Their header has several levels. Flatten it: data.columns = data.columns.map('_'.join)."
        several = all(part in self for part in name.split(" "))
        if close is None and (several or any(part.strip() in self for part in re.split(r"[+*/:,]", name))):
            return (
                f"{message} An option takes a column's name or its values, not an expression; "
                "several cluster variables go in a list."
            )
        if (close := close or nearest(name, self.names)) is not None:
            typed = "" if close.isidentifier() else f" In a formula, write `{close}`."
            return f"{message} Did you mean {close!r}?{typed}"
        return f"{message} The columns are {listing(map(repr, self.names), 12)}."


def foreign_series(column: Any) -> pd.Series:
    """A polars or Arrow column in pandas, with whole numbers kept whole beside missing values."""
    from_polars = comes_from(column, "polars")
    kind = str(column.dtype if from_polars else column.type).lower()
    whole = re.fullmatch(r"(u?)int(\d+)", kind)
    if whole and whole[2] == "128":  # neither Arrow nor numpy has these
        return pd.Series(column.to_list(), dtype=object)
    if whole and (column.null_count() if from_polars else column.null_count):
        holes, filled = np.asarray(column.is_null()), np.asarray(column.fill_null(0))
        return pd.Series(pd.arrays.IntegerArray(filled.copy(), holes.copy()))
    try:
        series = pd.Series(column.to_pandas())
    except ImportError:  # polars without pyarrow
        series = pd.Series(column.to_numpy())
    except ValueError:  # a dictionary that has a missing or a repeated entry, which a categorical cannot
        series = pd.Series(column.to_list() if from_polars else column.to_pylist())
    if isinstance(series.dtype, pd.CategoricalDtype) and not series.cat.ordered:
        return series.cat.reorder_categories(sorted(series.cat.categories))  # not in order of appearance
    return series


def _from_arrow(column: pd.Series) -> pd.Series:
    """A dictionary as a categorical, and floats as numpy's, since Arrow does not take NaN for missing."""
    if str(column.dtype).startswith("dictionary"):
        return foreign_series(column.array.__arrow_array__())
    if column.dtype.kind == "f":
        return pd.Series(column.to_numpy(column.dtype.numpy_dtype, na_value=np.nan))
    return column


def is_foreign_frame(value: object) -> bool:
    return (comes_from(value, "polars") and hasattr(value, "height")) or (
        comes_from(value, "pyarrow") and hasattr(value, "column_names")
    )


def _frozen(value: Any) -> object:
    if isinstance(value, Mapping):  # as DataFrame.to_dict() gives
        return pd.Series(value)
    # Arrays in a dict are copied because, unlike a frame's, they can be edited behind our back.
    return value.clone() if comes_from(value, "polars") else snapshot(unmasked(value))


def _index_of(columns: Iterable[Any]) -> pd.Index:
    vectors = [column for column in columns if hasattr(column, "__len__") and not pd.api.types.is_scalar(column)]
    for column in vectors:
        if isinstance(column, pd.Series):
            return column.index
    return pd.RangeIndex(len(vectors[0]) if vectors else 1)
