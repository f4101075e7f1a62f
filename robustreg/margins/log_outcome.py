"""The warning that `eyex` and `eydx` take the logarithm of an outcome that is a logarithm already.

If the outcome is log y, then eyex is ∂log(log y)/∂log x. The elasticity of y is dyex, and its semi-elasticity is dydx.
"""

from __future__ import annotations

import re

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.data.variables import floats, kind_of
from robustreg.errors import DataError
from robustreg.formula.quoting import display
from robustreg.margins.derived_columns import is_spanned
from robustreg.margins.sample import MarginsSample
from robustreg.margins.settings import MarginKind

_INSTEAD = {"eyex": ("elasticity", "dyex"), "eydx": ("semi-elasticity", "dydx")}
_CALLS_LOG = re.compile(r"\blog(?:1p|2|10)?\(")
_COMPARED_ROWS = 200
_MAX_COMPARED_COLUMNS = 1000
_MIN_DISTINCT_VALUES = 5


def log_outcome_notes(sample: MarginsSample, outcome: str, kind: MarginKind) -> list[str]:
    """A warning if the margins are proportional changes of a logarithm."""
    if kind not in _INSTEAD or not (_CALLS_LOG.search(outcome) or _is_log_of_a_column(sample, outcome)):
        return []
    quantity, instead = _INSTEAD[kind]
    return [
        f"The outcome {outcome} is a logarithm already, so {kind} is the {quantity} of that logarithm. For the "
        f"{quantity} of the variable itself, use {instead}."
    ]


def _is_log_of_a_column(sample: MarginsSample, outcome: str) -> bool:
    """Whether the outcome is the logarithm of a column of the data, as `lwage` is of `wage`."""
    rows, code = slice(None, None, 1 + sample.rows.n // _COMPARED_ROWS), sample.info.bound.formula.outcome
    y = floats(sample.rows.at(rows)[code]) if display(code) == outcome else _numbers(sample, outcome, rows)
    if y is None or len(np.unique(y)) < _MIN_DISTINCT_VALUES:
        return False
    for name in sample.table.names[:_MAX_COMPARED_COLUMNS]:
        if (x := _numbers(sample, name, rows)) is not None and (x >= 0).all():
            logarithms = [np.log1p(x), np.log(x)] if x.all() else [np.log1p(x)]
            if any(is_spanned(y, [log]) for log in logarithms) and not is_spanned(y, [x]):
                return True
    return False


def _numbers(sample: MarginsSample, name: str, rows: slice) -> Array | None:
    """A column in some rows of the sample, or None unless it is numeric and finite there."""
    try:
        values = sample.table.values_at(name, sample.rows.at(rows).where)
    except DataError:  # there is no such column, or there are two
        return None
    return floats(values) if kind_of(values) == "number" and np.isfinite(floats(values)).all() else None
