"""Detecting a factor that reads a column from one of the caller's variables, as `df.x` and `df[name]` do.

Margins change only the model's own data, so such a factor would silently keep its observed values.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType

import numpy as np
import pandas as pd

from robustreg.data.dataset import Dataset
from robustreg.data.variables import Labels
from robustreg.errors import RobustregError
from robustreg.formula.design_info import DesignInfo


def reads_outside_data(info: DesignInfo, code: str, table: Dataset, name: str) -> bool:
    """Whether a factor takes the column `name` from a variable of the caller's.

    Unless the code names the column, every outside copy of it is rotated by one row, to see if the factor changes.
    """
    expression, column = info.bound.expressions[code], re.escape(name)
    owners = re.findall(rf"""(\w+)(?:\.{column}\b|\[['"]{column}['"]\])""", code)
    if any(owner in expression.names and not isinstance(expression.names[owner], ModuleType) for owner in owners):
        return True
    rotated = {key: _rotated(value, table, name) for key, value in expression.names.items()}
    if all(rotated[key] is value for key, value in expression.names.items()):
        return False
    bound = replace(info.bound, expressions={**info.bound.expressions, code: replace(expression, names=rotated)})
    try:
        before, after = (one.evaluate(table, [code])[code] for one in (info, replace(info, bound=bound)))
    except RobustregError:
        return False
    x, y = (variable.codes if isinstance(variable, Labels) else variable.values for variable in (before, after))
    return not np.allclose(x, y, rtol=1e-9, atol=0, equal_nan=True)


def _rotated(value: object, table: Dataset, name: str) -> object:
    """A variable with its copy of a column rotated by one row, or the variable itself if it holds no copy."""
    if isinstance(value, pd.DataFrame) and name in value.columns:
        return value.assign(**{name: _rotate(value[name])})
    if isinstance(value, Mapping) and isinstance(value.get(name), pd.Series | np.ndarray):
        return {**value, name: _rotate(value[name])}
    is_vector = isinstance(value, pd.Series | np.ndarray) and value.shape == (len(table),)
    if is_vector and name in table and pd.Series(np.asarray(value)).equals(pd.Series(np.asarray(table[name]))):
        return _rotate(value)
    return value


def _rotate(column: pd.Series | np.ndarray) -> pd.Series | np.ndarray:
    order = np.roll(np.arange(len(column)), 1)
    return column.iloc[order].set_axis(column.index) if isinstance(column, pd.Series) else column[order]
