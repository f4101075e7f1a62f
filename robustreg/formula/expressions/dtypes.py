"""Arithmetic that does not depend on how a column is stored.

Whole numbers stay whole, so that identifiers compare exactly and labels print without a point, unless they
would overflow. float32 is computed with in float64, but compared as pandas compares it.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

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
    is_whole,
    like,
    spread,
    widened,
)

_OVERFLOW = 2.0**63 * (1 - 1e-9)
"""Just under int64's limit, since the float that is compared with it has been rounded."""
_JUMP = 1e-4
"""A share of a column's size that is far beyond float32's rounding."""


def operand(step: Step, one: RowValues) -> ArrayOrFrame:
    """Flags count as 0 and 1 in arithmetic, where numpy has True + True = True. For ~ and ^ it is the reverse."""
    values = one.values
    if step.kind == "arithmetic" and one.kind == "boolean" and not isinstance(values, list):
        return values.astype(np.int64 if one.holes is None else "Int64")
    if step.kind == "collection" and one.kind == "boolean" and one.holes is not None:
        return as_floats(values)  # numpy would stack flags that have holes as Python objects, which is slow
    if step.kind != "logic" or one.kind != "number":
        return values
    numbers = floats(array(values))
    if not np.isin(numbers[~np.isnan(numbers)], (0, 1)).all():  # ~1 is −2, and 3 ^ 2 is 1
        raise FormulaError("In Python ~ is 'not' and ^ is 'exclusive or', for true or false. A power is I(x**k).")
    return like(values, numbers == 1)


def without_overflow(step: Step, operation: Operation, result: ArrayOrFrame) -> ArrayOrFrame:
    """The result, or that in floats if whole numbers wrapped around on the way to it."""
    whole = {one: values for one, values in operation.inputs.items() if is_whole(values)}
    if whole and (operation.own_code or (step.kind in ("arithmetic", "call") and is_whole(array(result)))):
        result = _unwrapped(operation, whole, result, step.kind == "arithmetic")
    constant = operation.constants[-1] if step.words == "Pow" and operation.constants else None
    if isinstance(constant, int) and constant > 2 and array(result).dtype == np.float64:
        # Some numpy builds miss a power of a whole number by a rounding, which costs a polynomial fit many digits.
        column, powers = floats(array(next(iter(operation.inputs.values())))), array(result)
        whole_power = (column == np.rint(column)) & (np.abs(powers) > 0.5)  # in 10**k, k may be negative
        return like(result, np.where(whole_power, np.rint(powers), powers))
    return result


def _unwrapped(
    operation: Operation, whole: dict[RowValues, ArrayOrFrame], result: ArrayOrFrame, arithmetic: bool
) -> ArrayOrFrame:
    rough = {one: as_floats(values) for one, values in whole.items()}
    if arithmetic:
        in_floats = operation(rough)
        return in_floats if (np.abs(array(in_floats)) >= _OVERFLOW).any() else result
    sizes = [np.nan_to_num(np.abs(array(values))).reshape(len(values), -1).max(axis=1) for values in rough.values()]
    largest = max(size.max() for size in sizes)
    if operation.own_code and largest * operation.size < _OVERFLOW:  # no sum overflows, so the largest rows tell
        rows = np.union1d(spread(operation.size, 256), [size.argmax() for size in sizes])
        few, few_rough = operation.on(rows).trial(), operation.given(rough).on(rows).trial()
        if few is not None and (few_rough is None or not differ(few, few_rough).any()):
            return result
    found = operation.trial(rough)
    if found is None or not differ(result, found).any():
        return result
    # Floats may differ for reasons of their own, such as "12.0" for "12". Python's integers settle it.
    exact = operation.trial({one: values.astype(object) for one, values in whole.items()})
    wrapped = largest < 2**53 if exact is None else differ(result, exact).any()
    return found if wrapped else result


def as_in_pandas(step: Step, operation: Operation, result: RowValues) -> RowValues:
    """A result whose thresholds fall where they do in float32: `rate <= 0.3` holds for a stored 0.3."""
    narrow = {one: one.narrow for one in operation.inputs if one.narrow is not None}
    found = operation.trial(narrow) if narrow else None
    if found is None or array(found).shape != array(result.values).shape:
        return result
    if kind_of(array(found)) != "number" or is_whole(found):
        return widened(found)
    values = result.values
    if step.kind != "arithmetic" and not isinstance(values, pd.DataFrame):
        ours, other = floats(array(values)), floats(array(found))
        gap = np.nan_to_num(np.abs(ours - other) / np.abs(ours[np.isfinite(ours)]).max(initial=0), posinf=0)
        jumps = (gap > _JUMP) | (np.isnan(ours) != np.isnan(other))
        if jumps.any() and (gap[~jumps] < 4 * np.finfo(np.float32).eps).all():  # cancellation spoils every row
            values = like(values, np.where(jumps, other, ours))
    return RowValues(values, found if array(found).dtype in (np.float32, np.float16) else None)
