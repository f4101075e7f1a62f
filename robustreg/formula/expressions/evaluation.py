"""Evaluating the steps of a factor on one table.

Each step gives one of three things:

- a value for each row;
- an *aggregate* of whole columns, such as `x.mean()` or `x.quantile([0.1, 0.9])`, which is stored and reused for new
  data;
- an intermediate object, such as `x.groupby(g)`, which is deferred and becomes part of the next step's operation.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.algebra.timeline import Panel
from robustreg.data import comparisons, text_checks, variables
from robustreg.data.comparisons import COMPARISON_METHODS, EQUALITY_METHODS, Evidence
from robustreg.data.variables import any_mask
from robustreg.errors import DataError, FormulaError, RobustregError
from robustreg.formula.expressions import dtypes, lags, missing, transforms, values
from robustreg.formula.expressions.syntax import Step
from robustreg.formula.expressions.transforms import TransformContext
from robustreg.formula.expressions.user_code import is_user_function, library_name
from robustreg.formula.expressions.values import ArrayOrFrame, Operation, RowValues, array, differ, widened
from robustreg.formula.quoting import display

_MINUS = Step(0, "arithmetic", "lambda _0, _1: _0 - _1", identifiers="Sub")
_COMPARISON = re.compile(r"lambda _0, _1: \(_0 (==|!=|<=?|>=?) _1\)")
_NUMPY_EQUALITY = (np.isin, np.equal, np.not_equal)


@dataclass(frozen=True)
class Constant:
    """A value that is not per row, such as a literal, a function or an aggregate."""

    value: Any
    from_aggregate: bool = False
    """Whether the value derives from an aggregate that was computed on the current table."""


Node: TypeAlias = RowValues | Operation | Constant


@dataclass
class Evaluation:
    """One evaluation of one factor, and what was observed during it."""

    columns: Mapping[str, Array]
    index: pd.Index
    names: Mapping[str, object]
    context: TransformContext
    original_rows: int
    """The length that an array from outside the data must have to count as one value per row."""
    panel: Panel | None = None
    lagged: dict[int, RowValues] = field(default_factory=dict)
    """The result of each `L`, `F` and `D` by step number. A subset of the rows could not recompute them."""
    perturbed: bool = False
    """Whether float32 values are moved by one unit in the last place, to measure the effect of rounding."""
    may_use_other_rows: bool = False
    """Whether any step is not known to work row by row."""
    has_float32_input: bool = False
    """Whether any input was stored in float32 or less."""
    shifts: list[tuple[Operation, ArrayOrFrame]] = field(default_factory=list)
    """The operations that gave missing values for lack of adjacent rows, like `x.shift()`, with their results."""
    evidence: Evidence = field(default_factory=Evidence)
    """What the comparisons of a column with a value found."""

    def on_rows(self, rows: Array, *, perturbed: bool = False) -> Evaluation:
        """A new evaluation on some of the rows, which reuses this one's transform states, aggregates and lags."""
        columns = {name: column[rows] for name, column in self.columns.items()}
        lagged = {number: lag.take(rows) for number, lag in self.lagged.items()}
        context = TransformContext(dict(self.context.states))
        return Evaluation(columns, self.index[rows], self.names, context, self.original_rows, None, lagged, perturbed)

    def result(self, step: Step) -> tuple[Any, Array | None]:
        """The value of the code, and a mask of the missing values that the code created."""
        node = self._node(step)
        if isinstance(node, Operation):
            return node(), any_mask(*(source.undefined for source in node.inputs))
        return (node.values, node.undefined) if isinstance(node, RowValues) else (node.value, None)

    def _node(self, step: Step) -> Node:
        """Evaluate a step after evaluating its operands."""
        states = self.context.states
        if step.number in self.lagged:
            return self._register_input(self.lagged[step.number])
        if -step.number in states:
            return Constant(states[-step.number])
        if step.kind == "name":
            return self._named(step.source)
        parts = [self._node(part) for part in step.parts]
        callee = parts[0].value if step.kind == "call" and isinstance(parts[0], Constant) else None
        if callee is transforms.identity and len(parts) == 2:
            return parts[1]
        if callee is lags.L or callee is lags.F or callee is lags.D:
            self.lagged[step.number] = self._lag(step, callee, parts)
            return self.lagged[step.number]
        if callee is np.log and len(parts) == 3 and isinstance(parts[2], Constant):
            raise FormulaError("log takes no base. Write np.log10(x), np.log2(x) or I(log(x) / log(base)).")
        if is_stateful := transforms.is_stateful(callee):
            parts[0] = Constant(partial(self.context.apply, step.number, transforms.builtin_version(callee)))
        constants = [part for part in parts if isinstance(part, Constant)]
        if len(constants) == len(parts):
            value = _compiled(step.source)(*(part.value for part in constants))
            return self._constant(value, any(part.from_aggregate for part in constants), step)
        self._prepare_comparison(step, callee, parts)
        operation = _operation(step, parts)
        if is_stateful:
            return RowValues(operation(), undefined=any_mask(*(source.undefined for source in operation.inputs)))
        if step.kind == "collection" or callee is transforms.C or callee is transforms.indicators:
            return operation
        operator = step.kind in ("arithmetic", "logic", "operator")
        scalar_arguments = not any(isinstance(part, Operation) for part in parts) and all(
            part.value is callee or pd.api.types.is_scalar(part.value) for part in constants
        )
        elementwise = scalar_arguments and (operator or (isinstance(callee, np.ufunc) and callee.signature is None))
        return self._apply(step, operation, elementwise, operator)

    def _prepare_comparison(self, step: Step, callee: object, parts: list[Node]) -> None:
        """If the step compares a column with values, check them and convert them to the column's type in `parts`."""
        method = step.parts[0].identifiers if step.kind == "call" and step.parts[0].kind == "member" else ""
        column: Node
        if step.kind == "operator" and (match := _COMPARISON.fullmatch(step.source)):
            others = [int(isinstance(parts[0], RowValues))]
            column, equality = parts[1 - others[0]], match[1] in ("==", "!=")
        elif any(callee is function for function in _NUMPY_EQUALITY) and len(parts) > 2:
            column, others, equality = parts[1], [2], True
        elif method in COMPARISON_METHODS and isinstance(parts[0], Operation) and len(parts[0].inputs) == 1:
            column, equality = next(iter(parts[0].inputs)), method in EQUALITY_METHODS
            others = list(range(1, min(len(parts), 3 if method == "between" else 2)))
        else:
            return
        if not isinstance(column, RowValues):
            return
        stored = array(column.values if column.low_precision is None else column.low_precision)
        for i in others:
            if isinstance(other := parts[i], RowValues):
                comparisons.reject_unlike_columns(stored, array(other.values), (_name(column), _name(other)))
            elif isinstance(other, Constant):
                value = self.evidence.comparable(stored, _name(column), other.value, equality=equality)
                parts[i] = replace(other, value=value)

    def _named(self, name: str) -> Node:
        """The value of a name: a variable of the caller, a function, or a column."""
        if name in self.names:
            return self._constant(self.names[name], False, None)
        column = self.columns[display(name)]
        # A copy, because a method that edits in place must not change the data.
        return self._register_input(widened(pd.Series(column, self.index, column.dtype, display(name), copy=True)))

    def _register_input(self, source: RowValues) -> RowValues:
        """Record whether an input has low precision, and perturb it if this evaluation measures rounding."""
        if source.low_precision is None:
            return source
        self.has_float32_input = True
        if not self.perturbed:
            return source
        stored = array(source.low_precision)
        return RowValues(
            values.wrap_like(source.values, array(source.values) + np.spacing(stored)), source.low_precision
        )

    def _constant(self, value: object, from_aggregate: bool, step: Step | None) -> Node:
        """Wrap a value that does not come from a column. It may still have one value per row, as `other.x` does."""
        may_have_rows = from_aggregate or len(self.index) == self.original_rows
        if not (may_have_rows and isinstance(value, pd.Series | np.ndarray) and self._has_rows(value)):
            return Constant(value, from_aggregate)
        if step and from_aggregate:
            for inner in step.walk():  # new rows need their own len(x) in np.ones(len(x))
                self.context.states.pop(-inner.number, None)
        self.may_use_other_rows = True
        return self._register_input(widened(value))

    def _has_rows(self, value: object) -> bool:
        """Whether `value` has one entry for each row of the table."""
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.index.equals(self.index)
        listed = isinstance(value, list) and all(map(pd.api.types.is_scalar, value[:1]))
        shape = (len(value),) if isinstance(value, list) and listed else getattr(value, "shape", ())
        arrays = np.ndarray | pd.Index | pd.api.extensions.ExtensionArray | list
        return isinstance(value, arrays) and shape[:1] == (len(self.index),)

    def _is_aggregate(self, value: object) -> bool:
        """Whether `value` is plain data in which individual rows can no longer be identified."""
        if isinstance(value, pd.Series | pd.DataFrame):
            table_index, value_index = self.index.get_level_values(-1), value.index.get_level_values(-1)
            return (table_index.name, table_index.dtype) != (value_index.name, value_index.dtype)
        if isinstance(value, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray):
            return len(self.index) not in value.shape
        if isinstance(value, list | tuple | set | dict):
            return all(map(self._is_aggregate, value.values() if isinstance(value, dict) else value))
        return pd.api.types.is_scalar(value)

    def _apply(self, step: Step, operation: Operation, elementwise: bool, operator: bool) -> Node:
        """Run an operation, and classify its result as per-row values, an aggregate or a deferred operation."""
        substituted: list[RowValues] = []
        try:
            result = operation()
        except RobustregError:
            raise
        except Exception:
            retry = missing.retry_with_substitutes(operation)
            if retry is None and any(
                source.missing_rows is not None and source.missing_rows.all() for source in operation.inputs
            ):
                return RowValues(pd.Series(np.nan, self.index))  # an all-missing column has no usable dtype
            if retry is None or not self._has_rows(result := retry[0]()):
                raise
            operation, substituted = retry
        if self._has_rows(result):
            self.may_use_other_rows |= not elementwise
            return self._per_row(step, operation, result, elementwise, operator, substituted)
        if self._is_aggregate(result):
            self.context.states[-step.number] = dtypes.without_overflow(step, operation, result)
            return Constant(self.context.states[-step.number], from_aggregate=True)
        self.may_use_other_rows = True
        grouped = type(result).__module__.startswith("pandas") and hasattr(result, "aggregate")
        grouped &= not isinstance(result, pd.Series | pd.DataFrame)
        code = (result,) if step.kind == "scope" else ()
        return replace(operation, grouped=operation.grouped or grouped, constants=(*operation.constants, *code))

    def _per_row(
        self,
        step: Step,
        operation: Operation,
        result: ArrayOrFrame,
        elementwise: bool,
        operator: bool,
        substituted: list[RowValues],
    ) -> RowValues:
        """Finish a per-row result: correct overflow and float32, detect row shifts, and propagate missing values."""
        if not len(self.index):
            return RowValues(result)
        computed = dtypes.with_float32_thresholds(
            step, operation, widened(dtypes.without_overflow(step, operation, result))
        )
        undefined = any_mask(*(source.undefined for source in operation.inputs))
        missing_inputs = any_mask(*(source.missing_rows for source in operation.inputs))
        created = (
            computed.missing_rows
            if missing_inputs is None or computed.missing_rows is None
            else any_mask(computed.missing_rows & ~missing_inputs)
        )
        # With fill_value=, pandas fills the gaps in the same call that leaves them.
        leaves_gaps = created is not None or "fill_value" in operation.identifiers
        if leaves_gaps and not elementwise and _needs_neighbours(operation, computed):
            self.shifts.append((operation, computed.values))
            created = None if undefined is None else created
        propagated, handled = missing.propagate(operation, computed.values, operator=operator, substituted=substituted)
        low_precision = computed.low_precision
        if propagated is not computed.values:
            propagated = (
                pd.Series(propagated, self.index)
                if isinstance(propagated, pd.api.extensions.ExtensionArray)
                else propagated
            )
            low_precision = (
                None if low_precision is None else values.with_missing_rows(low_precision, values.missing(propagated))
            )
        if (undefined := any_mask(undefined, created)) is not None:
            undefined = any_mask(undefined & values.missing(propagated))
        return RowValues(propagated, low_precision, undefined, handled)

    def _lag(self, step: Step, function: object, parts: list[Node]) -> RowValues:
        """Evaluate a call of `L`, `F` or `D`."""
        if self.panel is None:
            raise FormulaError(
                "L, F and D are defined by time periods, so the model needs time=, and for a panel also unit=: "
                'from_formula(formula, data, unit="firm", time="year").'
            )
        arguments = [part.value if isinstance(part, Constant) else part for part in parts[1:]]
        periods = _compiled(step.source)(
            partial(lags.periods_back, lags.F if function is lags.F else lags.L), *arguments
        )
        source = next((part for part in parts if isinstance(part, RowValues)), None)
        if source is None:
            raise FormulaError(
                "L, F and D need one value per row. For a categorical variable write C(L(g)), not L(C(g))."
            )
        before = lags.lagged(source, self.panel, periods)
        if function is not lags.D:
            return before
        operation = _operation(_MINUS, [source, before])
        return self._per_row(_MINUS, operation, operation(), True, True, [])


@lru_cache(maxsize=4096)
def _compiled(source: str) -> Callable[..., Any]:
    return eval(compile(source, "<formula>", "eval"), {})


def _operation(step: Step, parts: list[Node]) -> Operation:
    """A step as a function of the per-row values that it is computed from."""
    function = _compiled(step.source)

    def run(inputs: Mapping[RowValues, ArrayOrFrame]) -> object:
        arguments = []
        for part in parts:
            if isinstance(part, Constant):
                arguments.append(part.value)
            elif isinstance(part, RowValues):
                arguments.append(inputs[part])
            else:
                arguments.append(part.function(inputs))
        return function(*arguments)

    inputs = {part: dtypes.operand(step, part) for part in parts if isinstance(part, RowValues)}
    if step.identifiers in ("BitAnd", "BitOr") and step.kind == "operator" and len(inputs) == 2:
        dtypes.reject_mixed_bits(inputs)
    constants = [part.value for part in parts if isinstance(part, Constant)]
    deferred = [part for part in parts if isinstance(part, Operation)]
    runs_user_code = (
        step.kind == "scope" or any(map(is_user_function, constants)) or any(part.runs_user_code for part in deferred)
    )
    # The keywords of a call that runs the user's function may be that function's own.
    identifiers = ["" if runs_user_code and step.kind == "call" else step.identifiers, *map(library_name, constants)]
    for part in deferred:
        inputs.update(part.inputs)
        constants.extend(part.constants)
        identifiers.append(part.identifiers)
    return Operation(
        run, inputs, " ".join(identifiers), tuple(constants), runs_user_code, any(part.grouped for part in deferred)
    )


def _name(source: RowValues) -> str:
    """The name of the column that some values come from, for messages."""
    return str(getattr(source.values, "name", None) or "The expression")


def _needs_neighbours(operation: Operation, result: RowValues) -> bool:
    """Whether a row with a non-missing result would get a different result if it were evaluated alone."""
    present = np.flatnonzero(~values.missing(result.values))
    for row in present[values.evenly_spaced(len(present), 2), None]:
        alone = operation.on_rows(row).try_call()
        if alone is None or differ(alone, values.take(result.values, row)).any():
            return True
    return False


def reject_numbers_as_text(name: str, column: Array) -> None:
    """Raise an error if a text column that is used as numbers looks like numbers stored as text."""
    if message := text_checks.numbers_as_text(
        name, variables.labels(column, name).levels.tolist(), numbers_required=True
    ):
        raise DataError(message) from None
