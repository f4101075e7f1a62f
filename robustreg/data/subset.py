"""Stata's `if`: which rows a model may use."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.data import text_checks, variables
from robustreg.data.dataset import Dataset, snapshot
from robustreg.data.role_values import RoleValues
from robustreg.data.variables import Column
from robustreg.errors import DataError
from robustreg.roles import Role, Values

_NAME = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`|(@?)(?<![.\w])([^\W\d]\w*)""")


@dataclass(frozen=True)
class Subset:
    """A flag for each row, or a condition as `DataFrame.query` reads it."""

    given: RoleValues
    columns: tuple[str, ...] = ()
    outside: Mapping[str, object] | None = None
    """The caller's variables that a condition names with @. None for flags."""

    @classmethod
    def of(cls, value: Values, table: Dataset, callers: Mapping[str, object]) -> Subset:
        given = RoleValues.of(Role.SUBSET, value)
        if not isinstance(value, str) or value in table:
            return cls(given, (value,) if isinstance(value, str) else ())
        found = [(match[2], match[1] or match[3]) for match in _NAME.finditer(value) if match[1] or match[3]]
        columns = tuple(dict.fromkeys(name for sign, name in found if not sign and name in table))
        return cls(given, columns, {name: snapshot(callers[name]) for sign, name in found if sign and name in callers})

    def flags(self, table: Dataset) -> Array:
        """A missing flag is false."""
        values = self.given.values(table) if self.outside is None else self._evaluated(table)
        numbers = variables.floats(values) if variables.kind_of(values) in ("boolean", "number") else None
        if numbers is None or not ((numbers == 0) | (numbers == 1) | np.isnan(numbers)).all():
            raise DataError(
                "subset must be True or False (or 1 or 0) for each row, or a condition such as 'year > 2000'. "
                "For a list of row labels, pass data.index.isin(labels)."
            )
        return numbers == 1

    def _evaluated(self, table: Dataset) -> pd.api.extensions.ExtensionArray:
        columns, condition = {name: table[name] for name in self.columns}, self.given.name
        frame = pd.DataFrame({name: _roomy(column) for name, column in columns.items()}, table.index)
        try:
            result = frame.eval(condition, engine="python", local_dict=dict(self.outside or {}), global_dict={})
        except pd.errors.UndefinedVariableError as error:
            name = str(error).split("'")[1]
            why = f"There is no variable {name}." if f"@{name}" in condition else table.why_absent(name)
            raise DataError(f"Cannot read subset={condition!r}. {why} Write your own variables as @name.") from None
        except Exception as error:
            raise DataError(f"Cannot read subset={condition!r}. {_why(error, columns)}") from None
        if not isinstance(result, pd.Series):
            raise DataError(f"subset={condition!r} does not give one flag for each row. Test equality with ==.")
        return result.array


def _roomy(column: Column) -> Column:
    """Whole numbers in 64 bits: in Stata's bytes, `age * age` would wrap around."""
    stored = getattr(column.dtype, "numpy_dtype", column.dtype)
    if not isinstance(stored, np.dtype) or stored.kind not in "iu" or stored.itemsize == 8:
        return column
    return column.astype(np.int64 if isinstance(column, np.ndarray) else "Int64")


def _why(error: Exception, columns: Mapping[str, Column]) -> str:
    for name, column in columns.items():
        levels = variables.labels(column, name).levels.tolist() if variables.kind_of(column) == "text" else []
        if isinstance(error, TypeError) and (message := text_checks.numbers_as_text(name, levels, certain=True)):
            return message
    return f"{type(error).__name__}: {error}"
