"""Rewriting a factor's Python code so that it cannot silently lose a missing value or overflow.

`I(x > 0)` is False where x is missing, and `I(age**2)` wraps around in int8. So, before it runs,

    I((x > 0) + age**2)

becomes, in outline,

    I(_number(_compared(_watch(_column("x"))) > 0) + _number(_watch(_column("age"))) ** 2)

where `_column` gives float64, `_number` turns booleans into numbers, and `_watch` and `_compared`
record which rows are missing. A column is not watched where the code deals with its missing values
(`fillna`) or takes them to other rows (`shift`); in the second case the result is watched instead.
"""

from __future__ import annotations

import ast
from collections.abc import Callable
from typing import Any

from robustreg.design.formula import display, encode
from robustreg.errors import FormulaError

TESTS = {"isna", "notna", "isnull", "notnull", "isnan", "isfinite"}
_FILLS = {"fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num", "fmax", "fmin"}
_ACROSS_ROWS = {
    *("shift", "diff", "pct_change", "roll", "transform", "groupby", "cumcount", "ngroup"),
    *("mean", "median", "std", "var", "min", "max", "sum", "count", "quantile", "percentile", "average"),
    *("nanmean", "nanmedian", "nanstd", "nanvar", "nanmin", "nanmax", "nansum", "nanquantile", "nanpercentile"),
}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)


def called(node: ast.Call) -> str:
    return getattr(node.func, "attr", None) or getattr(node.func, "id", "")


def parse(code: str) -> ast.expr:
    """The code's syntax tree, with Q("name") as a name."""
    try:
        tree = _Quoting().visit(ast.parse(code.strip(), mode="eval")).body
    except (SyntaxError, ValueError, RecursionError):
        raise FormulaError(f"{display(code)!r} is not a column or valid Python. Join terms with +.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) and _has_number(node.right):
            power = display(ast.unparse(node)).replace(" ^ ", "**")
            raise FormulaError(f"In Python ^ is 'exclusive or', not a power. Write I({power}).")
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr) and isinstance(tree.left, ast.Constant):
        raise FormulaError(f"There are no random effects. For fixed ones write 'y ~ x | {ast.unparse(tree.right)}'.")
    return tree


def _has_number(node: ast.expr) -> bool:
    while isinstance(node, ast.BinOp | ast.UnaryOp):
        node = node.left if isinstance(node, ast.BinOp) else node.operand
    return isinstance(node, ast.Constant) and not isinstance(node.value, bool)


class _Quoting(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> Any:
        if getattr(node.func, "id", "") == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return ast.Name(encode(str(node.args[0].value)), ast.Load())
        return self.generic_visit(node)


def _call(function: str, *args: Any) -> ast.Call:
    nodes = [arg if isinstance(arg, ast.expr) else ast.Constant(arg) for arg in args]
    return ast.Call(ast.Name(function, ast.Load()), nodes, [])


class Rewriter(ast.NodeTransformer):
    """Rewrites one tree, and lists the columns, other names and learning transforms that it uses."""

    def __init__(
        self, tree: ast.expr, is_column: Callable[[str], bool], learns: Callable[[ast.expr], bool], labels: bool
    ) -> None:
        self.is_column, self.learns = is_column, learns
        self.columns: list[str] = []
        self.values: list[str] = []
        self.functions: list[str] = []
        self.transforms = 0
        self._watched, self._labels = True, labels
        nodes = list(ast.walk(tree))
        self._bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        self._bound |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        tests = [node for node in nodes if isinstance(node, ast.Call) and called(node) in TESTS]
        self._tested = {node.id for test in tests for node in ast.walk(test) if isinstance(node, ast.Name)}

    def _within(self, visit: Callable[[Any], Any], node: ast.AST, *, watched: bool, labels: bool) -> Any:
        outer = self._watched, self._labels
        self._watched, self._labels = watched, labels
        node = visit(node)
        self._watched, self._labels = outer
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._bound:
            return node
        name = display(node.id)
        value: ast.expr = node
        if self.is_column(name):
            self.columns.append(name)
            value = _call("_column", name, self._labels)
        else:
            self.values.append(node.id)
        return _call("_watch", value) if self._watched and node.id not in self._tested else value

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        if isinstance(node.value, ast.Name) and node.value.id == "np":
            self.values.append("np")
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name, watched = called(node), self._watched
        learns = self.learns(node.func)
        if learns:
            number, self.transforms = self.transforms, self.transforms + 1
        function = node.func
        if isinstance(function, ast.Name) and function.id not in self._bound:
            self.functions.append(function.id)
            node.func = ast.Constant(None)  # so that a column of the same name is not taken for it
        fills = name in TESTS or name in _FILLS or (name == "replace" and "nan" in ast.unparse(node))
        moves = name in _ACROSS_ROWS
        # `g.astype(str)` treats whole numbers as labels, as C() does.
        as_labels = name in ("C", "groupby") or (name == "astype" and "float" not in ast.unparse(node))
        self._within(
            self.generic_visit, node, watched=watched and not (fills or moves), labels=self._labels or as_labels
        )
        if isinstance(function, ast.Name) and function.id not in self._bound:
            node.func = ast.Name(f"_call_{function.id}", ast.Load())
        if learns:
            node.func, node.args = (ast.Name("_learn", ast.Load()), [ast.Constant(number), node.func, *node.args])
        return _call("_watch", node) if moves and watched and not self._tested else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, _ARITHMETIC):
            node.left, node.right = (_call("_number", side, self._labels) for side in (node.left, node.right))
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if self._watched and not self._tested:
            node.left = _call("_compared", node.left)
            node.comparators = [_call("_compared", side) for side in node.comparators]
        return node
