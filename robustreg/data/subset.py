"""The option `subset`, like Stata's `if`: which rows a model may use."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.data import text_checks, variables
from robustreg.data.comparisons import Evidence, is_boolean
from robustreg.data.condition import Condition
from robustreg.data.containers import comes_from
from robustreg.data.dataset import Dataset, align
from robustreg.data.role_values import RoleValues
from robustreg.data.variables import Column
from robustreg.errors import DataError
from robustreg.roles import Role, Values


@dataclass(frozen=True)
class Subset:
    """A boolean for each row, or a condition in the syntax of `DataFrame.query`."""

    given: RoleValues
    columns: tuple[str, ...] = ()
    condition: Condition | None = None

    @classmethod
    def of(cls, value: Values, table: Dataset, caller_scope: Mapping[str, object]) -> Subset:
        if comes_from(value, "polars") and not hasattr(value, "__len__"):
            raise DataError(
                "subset cannot be a polars expression. Pass data.select(expression).to_series(), "
                "or a condition such as 'year > 2000'."
            )
        given = RoleValues.of(Role.SUBSET, value)
        if not isinstance(value, str) or value in table:
            return cls(given, (value,) if isinstance(value, str) else ())
        try:
            condition = Condition.parse(value, table, caller_scope)
        except DataError as error:
            raise DataError(f"Cannot read subset={value!r}. {error}") from None
        return cls(given, tuple(dict.fromkeys(condition.columns.values())), condition)

    def is_rowwise(self) -> bool:
        """Whether each row is selected by its own values alone, so that a Dask partition can be read by itself."""
        return self.condition is None or self.condition.is_rowwise()

    def mask(self, table: Dataset) -> Array:
        """Whether each row is in the subset. A missing value counts as False."""
        return self.select(table)[0]

    def select(self, table: Dataset) -> tuple[Array, Evidence]:
        """The mask of the subset, and what the comparisons in its condition found."""
        if self.condition is None:
            values, evidence = self.given.values(table), Evidence()
        else:
            values, evidence = self._evaluate(self.condition, table)
        if not is_boolean(values):
            raise DataError(
                "subset must be True or False (or 1 or 0) for each row, or a condition such as 'year > 2000'. "
                "For a list of row labels, pass data.index.isin(labels)."
            )
        return variables.floats(values) == 1, evidence

    def _evaluate(self, condition: Condition, table: Dataset) -> tuple[Column, Evidence]:
        try:
            result, evidence = condition.evaluate(table)
        except Exception as error:
            raise DataError(f"Cannot read subset={condition.text!r}. {self._cause(error, table)}") from None
        if not isinstance(result, pd.Series):
            raise DataError(f"subset={condition.text!r} does not give one boolean for each row.")
        return align(result, table.index, "subset").array, evidence

    def _cause(self, error: Exception, table: Dataset) -> str:
        """Explain why a condition failed: numbers stored as text if that is the cause, or else the original error."""
        if isinstance(error, DataError):
            return str(error)
        for name in self.columns if isinstance(error, TypeError) else ():
            if variables.kind_of(table[name]) == "text":
                levels = variables.labels(table[name], name).levels.tolist()
                if message := text_checks.numbers_as_text(name, levels, numbers_required=True):
                    return message
        return f"{type(error).__name__}: {error}"
