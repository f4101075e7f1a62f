"""Arithmetic whose result does not depend on a column's dtype.

Integers stay integers unless they would overflow, so that identifiers compare exactly and labels print without a
decimal point. float32 columns are computed in float64, but compared as pandas compares them.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from robustreg.data.comparisons import is_boolean
from robustreg.data.variables import floats, kind_of
from robustreg.errors import FormulaError
from robustreg.formula.expressions.syntax import Step
from robustreg.formula.expressions.values import (
    ArrayOrFrame,
    Operation,
    RowValues,
    array,
    as_floats,
    differ,
    evenly_spaced,
    is_integer,
    widened,
    wrap_like,
)

_OVERFLOW = 2.0**63 * (1 - 1e-9)
"""Just below the limit of int64, because the float that is compared with it has been rounded."""
_JUMP = 1e-4
"""A difference, relative to the column's magnitude, that is far larger than float32 rounding."""


def operand(step: Step, source: RowValues) -> ArrayOrFrame:
    """An input converted for use in `step`.

    In arithmetic, booleans count as 0 and 1, whereas numpy has True + True = True. For ~ and ^, the numbers 0 and 1
    count as booleans.
    """
    values = source.values
    if step.kind == "arithmetic" and source.kind == "boolean" and not isinstance(values, list):
        return values.astype(np.int64 if source.missing_rows is None else "Int64")
    if step.kind == "collection" and source.kind == "boolean" and source.missing_rows is not None:
        return as_floats(values)  # numpy would stack nullable booleans as Python objects, which is slow
    if step.kind != "logic" or source.kind != "number":
        return values
    if not is_boolean(array(values)):  # ~1 is −2, and 3 ^ 2 is 1
        raise FormulaError("In Python ~ is 'not' and ^ is 'exclusive or', for booleans. Write a power as I(x**k).")
    return wrap_like(values, floats(array(values)) == 1)


def reject_mixed_bits(operands: Iterable[RowValues]) -> None:
    """Raise an error if & or | joins two columns that are not both booleans, or zeros and ones. 1 & 2 is 0."""
    for source in operands:
        if source.kind == "number" and not is_boolean(array(source.values)):
            name = getattr(source.values, "name", None)
            raise FormulaError(
                "& and | mean 'and' and 'or', and need True or False (or 1 or 0), but "
                f"{name or 'one side'} has other values. "
                f"Write a comparison, as in ({name or '...'} != 0), or an interaction, as in a:b."
            )


def without_overflow(step: Step, operation: Operation, result: ArrayOrFrame) -> ArrayOrFrame:
    """The result of an operation, recomputed in floats if integer arithmetic overflowed."""
    integers = {source: values for source, values in operation.inputs.items() if is_integer(values)}
    if integers and (operation.runs_user_code or (step.kind in ("arithmetic", "call") and is_integer(array(result)))):
        result = _redo_if_overflowed(operation, integers, result, step.kind == "arithmetic")
    constant = operation.constants[-1] if step.identifiers == "Pow" and operation.constants else None
    if isinstance(constant, int) and constant > 2 and array(result).dtype == np.float64:
        # Some numpy builds compute powers of integers with a rounding error, which costs polynomials many digits.
        column, powers = floats(array(next(iter(operation.inputs.values())))), array(result)
        is_integer_power = (column == np.rint(column)) & (np.abs(powers) > 0.5)  # in 10**k, k may be negative
        return wrap_like(result, np.where(is_integer_power, np.rint(powers), powers))
    return result


def _redo_if_overflowed(
    operation: Operation, integers: dict[RowValues, ArrayOrFrame], result: ArrayOrFrame, arithmetic: bool
) -> ArrayOrFrame:
    """The result computed from `integers` as floats if the integer result wrapped around, else `result`."""
    floats_by_input = {source: as_floats(values) for source, values in integers.items()}
    if arithmetic:
        in_floats = operation(floats_by_input)
        return in_floats if (np.abs(array(in_floats)) >= _OVERFLOW).any() else result
    sizes = [
        np.nan_to_num(np.abs(array(values))).reshape(len(values), -1).max(axis=1) for values in floats_by_input.values()
    ]
    largest = max(size.max() for size in sizes)
    if operation.runs_user_code and largest * operation.size < _OVERFLOW:
        # No sum can overflow, so it is enough to check a few rows that include the largest values.
        rows = np.union1d(evenly_spaced(operation.size, 256), [size.argmax() for size in sizes])
        sampled, sampled_in_floats = (
            operation.on_rows(rows).try_call(),
            operation.with_inputs(floats_by_input).on_rows(rows).try_call(),
        )
        if sampled is not None and (sampled_in_floats is None or not differ(sampled, sampled_in_floats).any()):
            return result
    float_result = operation.try_call(floats_by_input)
    if float_result is None or not differ(result, float_result).any():
        return result
    # Floats may differ for other reasons, such as "12.0" for "12". Python's unbounded integers decide.
    exact = operation.try_call({source: values.astype(object) for source, values in integers.items()})
    wrapped = largest < 2**53 if exact is None else differ(result, exact).any()
    return float_result if wrapped else result


def with_float32_thresholds(step: Step, operation: Operation, result: RowValues) -> RowValues:
    """Adjust a result so that thresholds fall where they do in float32: `rate <= 0.3` holds for a stored 0.3."""
    inputs = {source: source.low_precision for source in operation.inputs if source.low_precision is not None}
    pandas_result = operation.try_call(inputs) if inputs else None
    if pandas_result is None or array(pandas_result).shape != array(result.values).shape:
        return result
    if kind_of(array(pandas_result)) != "number" or is_integer(pandas_result):
        return widened(pandas_result)
    values = result.values
    if step.kind != "arithmetic" and not isinstance(values, pd.DataFrame):
        in_float64, in_float32 = floats(array(values)), floats(array(pandas_result))
        gap = np.nan_to_num(
            np.abs(in_float64 - in_float32) / np.abs(in_float64[np.isfinite(in_float64)]).max(initial=0), posinf=0
        )
        jumps = (gap > _JUMP) | (np.isnan(in_float64) != np.isnan(in_float32))
        if jumps.any() and (gap[~jumps] < 4 * np.finfo(np.float32).eps).all():  # cancellation would affect all rows
            values = wrap_like(values, np.where(jumps, in_float32, in_float64))
    return RowValues(values, pandas_result if array(pandas_result).dtype in (np.float32, np.float16) else None)
