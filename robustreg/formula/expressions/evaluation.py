"""Running a factor's steps on one table.

A step gives a value for each row; or a *figure* of whole columns, such as `x.mean()` or `x.quantile([0.1, 0.9])`,
which is remembered for new data; or something on the way to those, such as `x.groupby(g)`, which waits to
become part of the next step's operation.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.algebra.timeline import Panel
from robustreg.data import text_checks, variables
from robustreg.data.variables import either
from robustreg.errors import DataError, FormulaError, RobustregError
from robustreg.formula.expressions import dtypes, lags, missing, transforms, values
from robustreg.formula.expressions.syntax import Step
from robustreg.formula.expressions.transforms import Learning
from robustreg.formula.expressions.values import ArrayOrFrame, Operation, RowValues, array, differ, widened
from robustreg.formula.quoting import display

_LIBRARIES = ("numpy", "pandas", "patsy", "scipy", "robustreg")
_MINUS = Step(0, "arithmetic", "lambda _0, _1: _0 - _1", words="Sub")


@dataclass(frozen=True)
class Constant:
    value: Any
    fresh: bool = False
    """Whether it comes from a figure of this very table."""


Node: TypeAlias = RowValues | Operation | Constant


@dataclass
class Evaluation:
    """One run of one factor, and what it has seen."""

    columns: Mapping[str, Array]
    index: pd.Index
    names: Mapping[str, object]
    learning: Learning
    outside_rows: int
    """The length at which an array from outside the data has a value for each row."""
    panel: Panel | None = None
    lagged: dict[int, RowValues] = field(default_factory=dict)
    """The result of each `L`, `F` and `D`, which a part of the rows could not give."""
    nudged: bool = False
    """Whether float32 values are moved by one rounding, to see what that does."""
    doubtful: bool = False
    """Whether any step is not known to work row by row."""
    narrow: bool = False
    shifts: list[tuple[Operation, ArrayOrFrame]] = field(default_factory=list)
    """The operations that left rows missing for want of neighbours, as a lag by rows does; and their results."""

    def part(self, rows: Array, *, nudged: bool = False) -> Evaluation:
        """A run on some of the rows, with all that this one has learned."""
        columns = {name: column[rows] for name, column in self.columns.items()}
        lagged = {number: one.take(rows) for number, one in self.lagged.items()}
        learning = Learning(dict(self.learning.states))
        return Evaluation(columns, self.index[rows], self.names, learning, self.outside_rows, None, lagged, nudged)

    def result(self, step: Step) -> tuple[Any, Array | None]:
        """What the code gives, and the missing values that it created."""
        node = self._node(step)
        if isinstance(node, Operation):
            return node(), either(*(one.undefined for one in node.inputs))
        return (node.values, node.undefined) if isinstance(node, RowValues) else (node.value, None)

    def _node(self, step: Step) -> Node:
        states = self.learning.states
        if step.number in self.lagged:
            return self._entered(self.lagged[step.number])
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
        if learns := transforms.learns(callee):
            parts[0] = Constant(partial(self.learning.apply, step.number, transforms.our_twin(callee)))
        constants = [part for part in parts if isinstance(part, Constant)]
        if len(constants) == len(parts):
            value = _compiled(step.source)(*(part.value for part in constants))
            return self._constant(value, any(part.fresh for part in constants), step)
        operation = _operation(step, parts)
        if learns:
            return RowValues(operation(), undefined=either(*(one.undefined for one in operation.inputs)))
        if step.kind == "collection" or callee is transforms.C or callee is transforms.indicators:
            return operation
        operator = step.kind in ("arithmetic", "logic", "operator")
        simple = not any(isinstance(part, Operation) for part in parts) and all(
            part.value is callee or pd.api.types.is_scalar(part.value) for part in constants
        )
        elementwise = simple and (operator or (isinstance(callee, np.ufunc) and callee.signature is None))
        return self._apply(step, operation, elementwise, operator)

    def _named(self, name: str) -> Node:
        if name in self.names:
            return self._constant(self.names[name], False, None)
        column = self.columns[display(name)]
        # A copy, because a method that edits in place must not reach the data.
        return self._entered(widened(pd.Series(column, self.index, column.dtype, display(name), copy=True)))

    def _entered(self, one: RowValues) -> RowValues:
        if one.narrow is None:
            return one
        self.narrow = True
        if not self.nudged:
            return one
        stored = array(one.narrow)
        return RowValues(values.like(one.values, array(one.values) + np.spacing(stored)), one.narrow)

    def _constant(self, value: object, fresh: bool, step: Step | None) -> Node:
        """What does not come from a column. It may still have a value for each row, as `other.x` has."""
        possible = fresh or len(self.index) == self.outside_rows
        if not (possible and isinstance(value, pd.Series | np.ndarray) and self._has_rows(value)):
            return Constant(value, fresh)
        for inner in step.walk() if step and fresh else ():  # new rows need their own len(x) in np.ones(len(x))
            self.learning.states.pop(-inner.number, None)
        self.doubtful = True
        return self._entered(widened(value))

    def _has_rows(self, value: object) -> bool:
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.index.equals(self.index)
        listed = isinstance(value, list) and all(map(pd.api.types.is_scalar, value[:1]))
        shape = (len(value),) if isinstance(value, list) and listed else getattr(value, "shape", ())
        arrays = np.ndarray | pd.Index | pd.api.extensions.ExtensionArray | list
        return isinstance(value, arrays) and shape[:1] == (len(self.index),)

    def _is_figure(self, value: object) -> bool:
        """Whether it is plain data in which the rows can no longer be told."""
        if isinstance(value, pd.Series | pd.DataFrame):
            ours, theirs = self.index.get_level_values(-1), value.index.get_level_values(-1)
            return (ours.name, ours.dtype) != (theirs.name, theirs.dtype)
        if isinstance(value, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray):
            return len(self.index) not in value.shape
        if isinstance(value, list | tuple | set | dict):
            return all(map(self._is_figure, value.values() if isinstance(value, dict) else value))
        return pd.api.types.is_scalar(value)

    def _apply(self, step: Step, operation: Operation, elementwise: bool, operator: bool) -> Node:
        stood_in: list[RowValues] = []
        try:
            result = operation()
        except RobustregError:
            raise
        except Exception:
            found = missing.despite_holes(operation)
            if found is None and any(one.holes is not None and one.holes.all() for one in operation.inputs):
                return RowValues(pd.Series(np.nan, self.index))  # a column of nothing has no type to go by
            if found is None or not self._has_rows(result := found[0]()):
                raise
            operation, stood_in = found
        if self._has_rows(result):
            self.doubtful |= not elementwise
            return self._per_row(step, operation, result, elementwise, operator, stood_in)
        if self._is_figure(result):
            self.learning.states[-step.number] = dtypes.without_overflow(step, operation, result)
            return Constant(self.learning.states[-step.number], fresh=True)
        self.doubtful = True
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
        stood_in: list[RowValues],
    ) -> RowValues:
        if not len(self.index):
            return RowValues(result)
        one = dtypes.as_in_pandas(step, operation, widened(dtypes.without_overflow(step, operation, result)))
        if one.kind == "boolean":
            _refuse_text_against_numbers(operation)
        undefined = either(*(source.undefined for source in operation.inputs))
        holes = either(*(source.holes for source in operation.inputs))
        created = one.holes if holes is None or one.holes is None else either(one.holes & ~holes)
        leaves_gaps = created is not None or "fill_value" in operation.words  # pandas' way to close them at once
        if leaves_gaps and not elementwise and _needs_neighbours(operation, one):
            self.shifts.append((operation, one.values))
            created = None if undefined is None else created
        found, dealt = missing.follow(operation, one.values, operator=operator, stood_in=stood_in)
        narrow = one.narrow
        if found is not one.values:
            found = pd.Series(found, self.index) if isinstance(found, pd.api.extensions.ExtensionArray) else found
            narrow = None if narrow is None else values.blanked(narrow, values.missing(found))
        if (undefined := either(undefined, created)) is not None:
            undefined = either(undefined & values.missing(found))
        return RowValues(found, narrow, undefined, dealt)

    def _lag(self, step: Step, function: object, parts: list[Node]) -> RowValues:
        if self.panel is None:
            raise FormulaError(
                "L, F and D follow the periods, so the model needs time=, and in a panel unit= too: "
                'from_formula(formula, data, unit="firm", time="year").'
            )
        given = [part.value if isinstance(part, Constant) else part for part in parts[1:]]
        back = _compiled(step.source)(partial(lags.periods_back, lags.F if function is lags.F else lags.L), *given)
        one = next((part for part in parts if isinstance(part, RowValues)), None)
        if one is None:
            raise FormulaError("L, F and D take a value for each row. For a category write C(L(g)), not L(C(g)).")
        before = lags.lagged(one, self.panel, back)
        if function is not lags.D:
            return before
        operation = _operation(_MINUS, [one, before])
        return self._per_row(_MINUS, operation, operation(), True, True, [])


@lru_cache(maxsize=4096)
def _compiled(source: str) -> Callable[..., Any]:
    return eval(compile(source, "<formula>", "eval"), {})


def _operation(step: Step, parts: list[Node]) -> Operation:
    """A step as a function of the per-row values that it comes from."""
    function = _compiled(step.source)

    def run(inputs: Mapping[RowValues, ArrayOrFrame]) -> object:
        return function(
            *(
                part.value
                if isinstance(part, Constant)
                else inputs[part]
                if isinstance(part, RowValues)
                else part.function(inputs)
                for part in parts
            )
        )

    inputs = {part: dtypes.operand(step, part) for part in parts if isinstance(part, RowValues)}
    constants = [part.value for part in parts if isinstance(part, Constant)]
    waiting = [part for part in parts if isinstance(part, Operation)]
    own_code = step.kind == "scope" or any(map(_is_users, constants)) or any(part.own_code for part in waiting)
    words = [step.words, *(str(getattr(value, "__name__", "")) for value in constants if not _is_users(value))]
    for part in waiting:
        inputs, constants, words = {**inputs, **part.inputs}, [*constants, *part.constants], [*words, part.words]
    return Operation(run, inputs, " ".join(words), tuple(constants), own_code, any(part.grouped for part in waiting))


def _is_users(value: object) -> bool:
    if not callable(value) or isinstance(value, type | np.ufunc):
        return False
    module = getattr(value, "__module__", None) or "unknown"
    return isinstance(value, np.vectorize) or module.partition(".")[0] not in (*_LIBRARIES, "builtins")


def _needs_neighbours(operation: Operation, result: RowValues) -> bool:
    """Whether a row that has a result would have another one on its own."""
    shown = np.flatnonzero(~values.missing(result.values))
    for row in shown[values.spread(len(shown), 2), None]:
        alone = operation.on(row).trial()
        if alone is None or differ(alone, values.take(result.values, row)).any():
            return True
    return False


def _refuse_text_against_numbers(operation: Operation) -> None:
    """Text never equals a number, so the flag would be false in every row."""
    listed = [one for value in operation.constants for one in (value if isinstance(value, list | tuple) else [value])]
    if listed and all(type(value) in (int, float) for value in listed):
        for one in operation.inputs:
            if one.kind == "text" and isinstance(one.values, pd.Series):
                refuse_text(str(one.values.name), array(one.values))


def refuse_text(name: str, column: Array) -> None:
    """Raise if text that is used as numbers does look like numbers."""
    if message := text_checks.numbers_as_text(
        name, variables.labels(column, name).levels.tolist(), numbers_required=True
    ):
        raise DataError(message) from None
