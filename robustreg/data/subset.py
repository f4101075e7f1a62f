"""The option `subset`, like Stata's `if`: which rows a model may use."""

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
"""Matches a string literal, a name in backticks (group 1), or a name (group 3) with an optional @ (group 2)."""


@dataclass(frozen=True)
class Subset:
    """A boolean for each row, or a condition in the syntax of `DataFrame.query`."""

    given: RoleValues
    columns: tuple[str, ...] = ()
    caller_variables: Mapping[str, object] | None = None
    """The caller's variables that a condition refers to with @. None if the subset is not a condition."""

    @classmethod
    def of(cls, value: Values, table: Dataset, caller_scope: Mapping[str, object]) -> Subset:
        given = RoleValues.of(Role.SUBSET, value)
        if not isinstance(value, str) or value in table:
            return cls(given, (value,) if isinstance(value, str) else ())
        names = [(match[2], match[1] or match[3]) for match in _NAME.finditer(value) if match[1] or match[3]]
        columns = tuple(dict.fromkeys(name for at_sign, name in names if not at_sign and name in table))
        return cls(
            given,
            columns,
            {name: snapshot(caller_scope[name]) for at_sign, name in names if at_sign and name in caller_scope},
        )

    def mask(self, table: Dataset) -> Array:
        """Whether each row is in the subset. A missing value counts as False."""
        values = self.given.values(table) if self.caller_variables is None else self._evaluate_condition(table)
        numbers = variables.floats(values) if variables.kind_of(values) in ("boolean", "number") else None
        if numbers is None or not ((numbers == 0) | (numbers == 1) | np.isnan(numbers)).all():
            raise DataError(
                "subset must be True or False (or 1 or 0) for each row, or a condition such as 'year > 2000'. "
                "For a list of row labels, pass data.index.isin(labels)."
            )
        return numbers == 1

    def _evaluate_condition(self, table: Dataset) -> pd.api.extensions.ExtensionArray:
        columns, condition = {name: table[name] for name in self.columns}, self.given.name
        frame = pd.DataFrame({name: _widen_integers(column) for name, column in columns.items()}, table.index)
        try:
            result = frame.eval(
                condition, engine="python", local_dict=dict(self.caller_variables or {}), global_dict={}
            )
        except pd.errors.UndefinedVariableError as error:
            name = str(error).split("'")[1]
            cause = f"There is no variable {name}." if f"@{name}" in condition else table.absent_column_message(name)
            raise DataError(f"Cannot read subset={condition!r}. {cause} Write your own variables as @name.") from None
        except Exception as error:
            raise DataError(f"Cannot read subset={condition!r}. {_failure_message(error, columns)}") from None
        if not isinstance(result, pd.Series):
            raise DataError(f"subset={condition!r} does not give one boolean for each row. Test equality with ==.")
        return result.array


def _widen_integers(column: Column) -> Column:
    """Convert small integer types to 64 bits. In Stata's byte type, `age * age` would overflow."""
    stored = getattr(column.dtype, "numpy_dtype", column.dtype)
    if not isinstance(stored, np.dtype) or stored.kind not in "iu" or stored.itemsize == 8:
        return column
    return column.astype(np.int64 if isinstance(column, np.ndarray) else "Int64")


def _failure_message(error: Exception, columns: Mapping[str, Column]) -> str:
    """Explain why a condition failed: numbers stored as text if that is the cause, or else the original error."""
    for name, column in columns.items():
        levels = variables.labels(column, name).levels.tolist() if variables.kind_of(column) == "text" else []
        if isinstance(error, TypeError) and (
            message := text_checks.numbers_as_text(name, levels, numbers_required=True)
        ):
            return message
    return f"{type(error).__name__}: {error}"
