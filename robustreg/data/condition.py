"""A condition in the syntax of `DataFrame.query`, such as "year > 2000 and region != @home".

The condition has pandas' meaning, but is evaluated here. `DataFrame.eval` applies `not` and `and` to the bits of
integers, and does not show which comparisons it made or which of them met a missing value.
"""

from __future__ import annotations

import ast
import copy
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustreg.data import comparisons
from robustreg.data.comparisons import COMPARISON_METHODS, EQUALITY_METHODS, Evidence
from robustreg.data.dataset import Dataset, align, snapshot
from robustreg.data.variables import Column, floats, kind_of, without_index, without_sas_zeros
from robustreg.errors import DataError

_TOKEN = re.compile(
    r"""[bBrR]{0,2}(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`(?P<quoted>(?:[^`]|``)*)`"""
    r"|(?P<at>@\s*)?(?<![.\w])(?P<name>[^\W\d]\w*)(?!\w|\s*=(?!=))|(?P<logic>[&|])"
)
_KEYWORDS = ("and", "or", "not", "in", "is", "True", "False", "None")
_MATH = (
    "sin cos tan exp log expm1 log1p log10 sqrt sinh cosh tanh arcsin arccos arctan arctan2 arcsinh arccosh arctanh "
    "abs floor ceil"
)
_BUILT_IN: dict[str, object] = {
    **{name: getattr(np, name) for name in _MATH.split()},
    "Timestamp": pd.Timestamp,
    "datetime": datetime,
    "list": list,
    "tuple": tuple,
    "inf": np.inf,
    "Inf": np.inf,
}
"""The names that `DataFrame.query` defines."""
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_ROWWISE_MEMBERS = {*COMPARISON_METHODS, "isna", "notna", "isnull", "notnull", "abs", "round", "clip", "str", "dt"}
"""The members of a Series that use only the row itself."""


@dataclass(frozen=True)
class Condition:
    """A parsed condition. Each name in it is replaced by a placeholder, because a column's name may be any text."""

    text: str
    tree: ast.expr
    columns: Mapping[str, str]
    """The name of the column for each placeholder that stands for one."""
    index_levels: Mapping[str, int | None]
    """The level for each placeholder that stands for `ilevel_0` and so on, or None for `index`."""
    constants: Mapping[str, object]
    """The value of every other placeholder: a variable of the caller, or one of pandas' functions."""
    written: Mapping[str, str]
    """Each placeholder as it was written."""

    @classmethod
    def parse(cls, text: str, table: Dataset, caller_scope: Mapping[str, object]) -> Condition:
        columns, levels, constants, unknown = dict[str, str](), dict[str, int | None](), dict[str, object](), []
        placeholders: dict[str, str] = {}

        def replace(match: re.Match[str]) -> str:
            if match["logic"]:  # as in pandas, & and | bind less tightly than a comparison
                return " and " if match["logic"] == "&" else " or "
            name = match["name"] or (match["quoted"] or "").replace("``", "`")
            if not name or match["name"] in _KEYWORDS:
                return match[0]
            key = placeholders.setdefault(match[0], f"_{len(placeholders)}_")
            is_called = text[match.end() :].lstrip().startswith("(")
            if match["at"]:
                if name not in caller_scope:
                    raise DataError(f"There is no variable {name}.")
                constants[key] = snapshot(caller_scope[name])
            elif name in table and not (is_called and name in _BUILT_IN):
                columns[key] = name
            elif level := re.fullmatch(r"index|ilevel_(\d+)", name):
                levels[key] = int(level[1]) if level[1] else None
            elif name in _BUILT_IN:
                constants[key] = _BUILT_IN[name]
            else:
                unknown.append(name)
            return f" {key} "

        try:
            tree = ast.parse(f"({_TOKEN.sub(replace, text)}\n)", mode="eval").body
        except (SyntaxError, RecursionError):
            hint = " Test equality with ==." if re.search(r"(?<![=!<>])=(?!=)", text) else ""
            raise DataError(f"It is not a column or a condition such as 'year > 2000'.{hint}") from None
        if unknown:
            hint = f" Write your own variable as @{unknown[0]}." if unknown[0] in caller_scope else ""
            raise DataError(comparisons.unknown_name_message(unknown[0], table, columns.values()) + hint)
        return cls(text, tree, columns, levels, constants, {key: typed for typed, key in placeholders.items()})

    def source(self, node: ast.expr) -> str:
        """A part of the condition, with its names as they were written."""
        return re.sub(r"\b_\d+_\b", lambda match: self.written.get(match[0], match[0]), ast.unparse(node))

    def evaluate(self, table: Dataset) -> tuple[object, Evidence]:
        """The value of the condition, and what its comparisons found."""
        names = dict(self.constants)
        for key, name in self.columns.items():
            column = _widen_integers(without_sas_zeros(table[name]))
            names[key] = pd.Series(column, table.index, column.dtype, name, copy=False)
        for key, level in self.index_levels.items():
            names[key] = pd.Series(table.index if level is None else table.index.get_level_values(level), table.index)
        run = _Evaluation(self, names, table.index)
        if not _is_test(self.tree):
            return run.value(self.tree), run.evidence
        truth = run.truth(self.tree)
        if doubtful := int((truth.value.to_numpy(bool, na_value=False) & truth.strict.isna()).sum()):
            # Every partition must give the same text, so it names all that the condition compares.
            subject = f"subset={self.text!r}, which compares {', '.join(dict.fromkeys(self.columns.values()))},"
            run.evidence.kept_missing[subject] = doubtful
        return pd.Series(truth.value, table.index), run.evidence

    def is_rowwise(self) -> bool:
        """Whether each row's value is certain to depend on that row alone."""
        return self._is_rowwise(self.tree)

    def _is_rowwise(self, node: ast.expr) -> bool:
        if not self.uses_rows(node):  # an array of the caller's would be matched with each partition's rows
            return not pd.api.types.is_list_like(self.constant(node))
        if isinstance(node, ast.Compare):
            return all(map(self._is_rowwise_comparison, [node.left, *node.comparators], node.ops, node.comparators))
        if isinstance(node, ast.Call):
            arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
            if not self.uses_rows(node.func):
                function = self.constant(node.func)
                elementwise = isinstance(function, np.ufunc) and function.signature is None
                return (elementwise or function in (pd.isna, pd.notna)) and all(map(self._is_rowwise, arguments))
            if _method(node) == "isin" or _accessor(node.func):
                return self._is_rowwise(node.func) and not any(map(self.uses_rows, arguments))
            return self._is_rowwise(node.func) and all(map(self._is_rowwise, arguments))
        if isinstance(node, ast.Attribute):
            allowed = node.attr not in ("cat", "freq") if _accessor(node) else node.attr in _ROWWISE_MEMBERS
            return allowed and self._is_rowwise(node.value)
        if isinstance(node, ast.Subscript):
            return _accessor(node) == "str" and self._is_rowwise(node.value) and not self.uses_rows(node.slice)
        operands = (child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr))
        return isinstance(node, ast.Name | ast.BoolOp | ast.BinOp | ast.UnaryOp) and all(
            map(self._is_rowwise, operands)
        )

    def _is_rowwise_comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> bool:
        membership, sides = isinstance(op, ast.In | ast.NotIn), (left, right)
        if all(map(self.uses_rows, sides)):
            return not membership and all(map(self._is_rowwise, sides))
        return all(
            self._is_rowwise(side)
            or (not self.uses_rows(side) and (membership or isinstance(self.constant(side), list | tuple)))
            for side in sides
        )

    def uses_rows(self, node: ast.expr) -> bool:
        names = (child.id for child in ast.walk(node) if isinstance(child, ast.Name))
        return any(name in self.columns or name in self.index_levels for name in names)

    def constant(self, node: ast.expr) -> object:
        """The value of a part that uses no column, or None if it fails. The evaluation reports such a failure."""
        try:
            return _run(node, self.constants)
        except Exception:
            return None


class _Truth(NamedTuple):
    """The result of a test in each row, as nullable booleans."""

    value: Any
    """The result as pandas gives it. A comparison with NaN is False, and so its negation is True."""
    strict: Any
    """The result, but missing wherever it depends on a missing value."""

    def negated(self) -> _Truth:
        return _Truth(~self.value, ~self.strict)


@dataclass
class _Evaluation:
    """One evaluation of a condition on one table."""

    condition: Condition
    names: dict[str, object]
    index: pd.Index
    evidence: Evidence = field(default_factory=Evidence)

    def value(self, node: ast.expr) -> Any:
        """The value of any part of the condition. Tests within it are evaluated by `truth`, and the rest by Python."""
        if _is_test(node):
            result = self.truth(node).value
            return pd.Series(result if result.isna().any() else result.to_numpy(bool), self.index)
        if not any(map(_is_test, ast.walk(node))):
            return _run(node, self.names)
        return _run(_Substitution(self).generic_visit(copy.deepcopy(node)), self.names)

    def truth(self, node: ast.expr) -> _Truth:
        """The value of a part that must be True or False in each row."""
        if isinstance(node, ast.BoolOp):
            return _combined(
                operator.and_ if isinstance(node.op, ast.And) else operator.or_, map(self.truth, node.values)
            )
        if isinstance(node, ast.UnaryOp) and _is_test(node):
            return self.truth(node.operand).negated()
        if isinstance(node, ast.Compare):
            pairs = map(self._comparison, [node.left, *node.comparators], node.ops, node.comparators)
            return _combined(operator.and_, pairs)
        if isinstance(node, ast.Call) and _is_test(node):
            return self._method_call(node)
        result = self.value(node)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and _accessor(node.func) == "str":
            owner = self.value(getattr(node.func.value, "value"))  # noqa: B009
            return self._as_truth(node, result, [] if any(key.arg == "na" for key in node.keywords) else [owner])
        return self._as_truth(node, result, [])

    def _comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> _Truth:
        a, b = self.value(left), self.value(right)
        if type(op) not in _OPERATORS and not isinstance(op, ast.In | ast.NotIn):
            raise DataError("Test for a missing value with .isna(), and for equality with ==.")
        swapped = isinstance(b, pd.Series) and not isinstance(a, pd.Series)
        column, other, subject = (b, a, right) if swapped else (a, b, left)
        equality = isinstance(op, ast.Eq | ast.NotEq)
        # As in pandas, equality with text or with a list is a test of membership.
        membership = type(op) not in _OPERATORS or (equality and isinstance(other, str | list | tuple))
        if membership and not isinstance(column, pd.Series):
            truth = self._as_truth(left, a == b if equality else a in b, [])
        elif membership:
            truth = self._membership(subject, column, other)
        else:
            other = self._comparable(subject, column, other, right, equality=equality)
            a, b = (self._aligned(side) for side in ((other, column) if swapped else (column, other)))
            tests_for_missing = ast.dump(left) == ast.dump(right)  # x != x
            return self._as_truth(left, _OPERATORS[type(op)](a, b), [] if tests_for_missing else [a, b])
        return truth.negated() if isinstance(op, ast.NotEq | ast.NotIn) else truth

    def _membership(self, subject: ast.expr, column: pd.Series, values: Any) -> _Truth:
        values = values if pd.api.types.is_list_like(values) else [values]
        values = values if isinstance(values, pd.Series | pd.Index | np.ndarray) else list(values)
        values = self.evidence.comparable(without_index(column), self.condition.source(subject), values, equality=True)
        lists_missing = np.any(pd.isna(values))
        return self._as_truth(subject, column.isin(values), [] if lists_missing else [column])

    def _method_call(self, node: ast.Call) -> _Truth:
        """The result of a call such as `x.isin([1, 2])` or `x.between(0, 1)`."""
        assert isinstance(node.func, ast.Attribute)
        subject, method = node.func.value, node.func.attr
        column, arguments = self.value(subject), [self.value(argument) for argument in node.args]
        options = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        if method == "isin" and isinstance(column, pd.Series) and len(given := [*arguments, *options.values()]) == 1:
            return self._membership(subject, column, given[0])
        for i, argument in enumerate(node.args[: 2 if method == "between" else 1]):
            arguments[i] = self._comparable(
                subject, column, arguments[i], argument, equality=method in EQUALITY_METHODS
            )
        result = getattr(column, method)(*arguments, **options)
        return self._as_truth(node, result, [] if "fill_value" in options else [column, *arguments])

    def _comparable(self, subject: ast.expr, column: Any, other: Any, other_node: ast.expr, *, equality: bool) -> Any:
        """Check one side of an elementwise comparison against the other, and convert it if it is a single value."""
        if not isinstance(column, pd.Series):
            return other
        name = self.condition.source(subject)
        if isinstance(other, pd.Series):
            comparisons.reject_unlike_columns(
                without_index(column), without_index(other), (name, self.condition.source(other_node))
            )
        if pd.api.types.is_list_like(other):
            return other
        return self.evidence.comparable(without_index(column), name, other, equality=equality)

    def _aligned(self, value: Any) -> Any:
        """A Series in the order of the table's rows, and missing in those that it lacks. Other values are unchanged."""
        if not isinstance(value, pd.Series) or value.index.equals(self.index):
            return value
        return value.reindex(self.index) if value.index.is_unique else align(value, self.index, "A Series")

    def _as_truth(self, node: ast.expr, result: Any, operands: list[Any]) -> _Truth:
        """Convert booleans, or zeros and ones. The strict result is missing wherever one of the `operands` is."""
        column = without_index(pd.Series(self._aligned(result), self.index))
        if not comparisons.is_boolean(column) and not pd.isna(column).all():
            name = self.condition.source(node)
            example = f", as in {name} != 0" if kind_of(column) == "number" else ""
            raise DataError(
                f"and, or, not, &, | and ~ need True or False (or 1 or 0), but {name} has other values. "
                f"Write a comparison{example}."
            )
        numbers = floats(column)
        unknown = is_missing = np.isnan(numbers)
        for operand in operands:
            if isinstance(operand, pd.Series):
                unknown = unknown | self._aligned(operand).isna().to_numpy()
        return _Truth(pd.arrays.BooleanArray(numbers == 1, is_missing), pd.arrays.BooleanArray(numbers == 1, unknown))


class _Substitution(ast.NodeTransformer):
    """Replaces the tests within a part by names for their values."""

    def __init__(self, run: _Evaluation) -> None:
        self.run = run

    def visit(self, node: ast.AST) -> ast.AST:
        if not (isinstance(node, ast.expr) and _is_test(node)):
            return self.generic_visit(node)
        value = self.run.value(node)
        self.run.names[name := f"_test_{len(self.run.names)}"] = value
        return ast.Name(name, ast.Load())


def _combined(combine: Callable[[Any, Any], Any], parts: Iterator[_Truth]) -> _Truth:
    return reduce(lambda a, b: _Truth(combine(a.value, b.value), combine(a.strict, b.strict)), parts)


def _is_test(node: ast.AST) -> bool:
    """Whether a node is a comparison or a logical operation."""
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Not | ast.Invert)
    return isinstance(node, ast.BoolOp | ast.Compare) or _method(node) in COMPARISON_METHODS


def _method(node: ast.AST) -> str | None:
    """The name of the method that a node calls, if it calls one."""
    return node.func.attr if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) else None


def _accessor(node: ast.expr) -> str | None:
    """The name of the accessor, `str` or `dt`, if the node is one of its members, as `x.dt.year` is."""
    name = getattr(getattr(node, "value", None), "attr", None)
    return name if name in ("str", "dt") else None


def _run(node: ast.AST, names: Mapping[str, object]) -> Any:
    with np.errstate(all="ignore"):
        return eval(ast.unparse(node), {"__builtins__": {"__import__": __import__}, **names})


def _widen_integers(column: Column) -> Column:
    """Convert small integer types to 64 bits. In Stata's byte type, `age * age` would overflow."""
    stored = getattr(column.dtype, "numpy_dtype", column.dtype)
    if not isinstance(stored, np.dtype) or stored.kind not in "iu" or stored.itemsize == 8:
        return column
    return column.astype(np.int64 if isinstance(column, np.ndarray) else "Int64")
