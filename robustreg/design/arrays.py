"""Models from arrays or pandas objects, as a table and a formula of plain columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from robustreg.design.expression import Expression
from robustreg.design.formula import Formula, Term, check_roles, encode
from robustreg.design.plan import Recipe
from robustreg.design.table import Table, align, comes_from, foreign_series, snapshot
from robustreg.design.variables import floats, kind_of
from robustreg.errors import DataError

_PREFIXES = {"y": "y", "X": "x", "exog": "x", "endog": "endog", "instruments": "instrument"}


def from_arrays(y: Any, blocks: Mapping[str, Any]) -> tuple[Recipe, Table]:
    """`blocks` are the regressors, and for IV the endogenous regressors and the instruments."""
    if isinstance(y, str):
        raise DataError("The first argument is the outcome's values. For a formula, call from_formula(formula, data).")
    given = {"y": y, **blocks}
    labelled = [value for value in given.values() if isinstance(value, pd.Series | pd.DataFrame)]
    parts = {role: _columns(value, role) for role, value in given.items()}
    if len(parts["y"]) != 1:
        raise DataError(f"y must be one column, not {len(parts['y'])}.")
    index = labelled[0].index if labelled else pd.RangeIndex(len(parts["y"][0][1]))

    columns: dict[str, pd.Series] = {}
    terms: dict[str, list[Term]] = {}
    for role, part in parts.items():
        terms[role] = []
        for name, values in part:
            if len(values) != len(index):
                raise DataError(f"{role} has {len(values):,} rows, but y has {len(parts['y'][0][1]):,}.")
            column = (
                align(values, index, role) if isinstance(values, pd.Series) else pd.Series(values, index, copy=False)
            )
            if name in columns and ((encode(name),) in terms[role] or not column.equals(columns[name])):
                raise DataError(f"Two columns are named {name!r}. Rename one.")
            columns[name] = column
            terms[role].append((encode(name),))

    (outcome,), (regressors, *others) = terms.pop("y"), terms.values()
    intercept = "Intercept"
    if regressors and _is_ones((first := next(iter(list(parts.values())[1])))[1]):
        intercept, regressors[0] = first[0], ()
    formula = Formula(outcome[0], tuple(regressors), *map(tuple, others))
    check_roles(formula)
    expressions = {encode(name): Expression(encode(name), (name,)) for name in columns}
    used = {code: expressions[code] for code in (formula.outcome, *formula.factors)}
    return Recipe(formula, used, {}, intercept, numeric=True), Table(columns)


def table_like(data: Any, names: Sequence[str]) -> Table:
    """New rows for a model from arrays: by name if they have the names, otherwise in order."""
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        return Table(data)
    values = np.asarray(data)
    values = values[:, None] if values.ndim == 1 and len(names) == 1 else np.atleast_2d(values)
    if values.ndim != 2 or values.shape[1] != len(names):
        raise DataError(f"The new data have the shape {values.shape}, but the model has {len(names)} columns.")
    by_row = isinstance(data, pd.Series) and len(names) == 1
    return Table(pd.DataFrame(values, data.index if by_row else None, list(names)))


def _columns(value: Any, role: str) -> list[tuple[str, Any]]:
    """Names and values. Unnamed columns are named as statsmodels names them."""
    if value is None:
        return []
    if comes_from(value, "dask"):
        raise DataError("With Dask, give the data as one frame to from_formula(formula, data).")
    if comes_from(value, "polars") and hasattr(value, "columns"):
        return [(name, foreign_series(value[name]).array) for name in value.columns]
    if isinstance(value, pd.DataFrame):
        found = [
            (None if isinstance(value.columns, pd.RangeIndex) else label, one) for label, one in snapshot(value).items()
        ]
    elif isinstance(value, pd.Series):
        found = [(value.name, snapshot(value))]
    else:
        try:
            array = (
                np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.array(value, order="F")
            )
        except ValueError:
            raise DataError(f"The rows of {role} differ in length.") from None
        if array.ndim not in (1, 2):
            raise DataError(f"{role} must be a dense vector or matrix, not of {array.ndim} dimensions.")
        found = [(None, column) for column in (array.T if array.ndim == 2 else [array])]
    named: list[tuple[str, Any]] = []
    number = 0
    for label, values in found:
        if label is None and role in ("X", "exog") and _is_ones(values) and number == len(named):
            label = "const"
        elif label is None:
            number += 1
            label = "y" if role == "y" else f"{_PREFIXES[role]}{number}"
        named.append((str(label), values))
    return named


def _is_ones(values: Any) -> bool:
    values = values.array if isinstance(values, pd.Series) else values
    return kind_of(values) == "number" and all((floats(part) == 1).all() for part in (values[:2], values))
