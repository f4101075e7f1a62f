"""The values that users put in a table's cells, directly or through a function of each fit."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import datetime, time
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from robustreg.coefficient_names import level_text
from robustreg.errors import MissingCoefficientError
from robustreg.inference.estimates import Estimates, inference_of
from robustreg.report.cells import NumberText
from robustreg.report.rounding import Rounding, count_text

_FORMATTED = re.compile(r"-?[0-9]+\.[0-9]+\**|\(-?[0-9]+\.[0-9]+\)")
"""A number that the user has already rounded. It is aligned like any other number."""
_YEARS = range(1800, 2101)
"""A user's row that holds only such integers is printed without thousands separators."""


def plain_cell(value: object, rounding: Rounding, default_decimals: int | None = None) -> str | None:
    """The text of a cell that holds a number, a boolean, text or nothing; None for any other value."""
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, str):
        return NumberText(value) if _FORMATTED.fullmatch(value) else value
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if isinstance(value, Integral):
        return count_text(int(value))
    return rounding.number(float(value), default_decimals) if isinstance(value, Real) else None


def key_text(key: object) -> str:
    """The text of a key of a row or a column: a date without the time of midnight, and nothing for a missing value."""
    if pd.isna(key) is True:
        return ""
    if isinstance(key, datetime) and key.time() == time():
        return str(key.date())
    return key if isinstance(key, str) else level_text(key)


def with_years_as_text(values: Sequence[object]) -> Sequence[object]:
    """The values as text if all are years, so that they get no thousands separators."""
    are_years = all(value is None or (isinstance(value, Integral) and int(value) in _YEARS) for value in values)
    return [value and str(value) for value in values] if are_years else values


def values_of(function: Callable[[Any], object], places: Sequence[tuple[str, Estimates]]) -> list[object]:
    """The user's function of each fit, which comes with the words for its place in the table.

    The value is None for a fit that lacks a coefficient or an attribute which the function names, as OLS lacks
    `first_stage`. If every fit does, that is an error.
    """
    known = {name for _, fit in places for name in inference_of(fit).names.known}
    classes = {type(fit) for _, fit in places}

    def is_only_in_other_fits(error: Exception, fit: Estimates) -> bool:
        if isinstance(error, KeyError) and error.args:  # as from fit.params["x"]
            return str(error.args[0]) in known and str(error.args[0]) not in fit.params
        if isinstance(error, AttributeError) and error.obj is fit:
            return any(hasattr(cls, str(error.name)) for cls in classes)
        return isinstance(error, MissingCoefficientError)

    values, lacking = list[object](), list[Exception]()
    for place, fit in places:
        try:
            values.append(function(fit) if len(fit.params) else None)  # a blank column has no estimates
        except Exception as error:
            error.add_note(f"This error arose in {place}. For a blank cell, let the function return None.")
            if not is_only_in_other_fits(error, fit):
                raise
            values.append(None)
            lacking.append(error)
    if lacking and len(lacking) == sum(len(fit.params) > 0 for _, fit in places):
        raise lacking[0]
    return values
