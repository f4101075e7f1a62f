"""A factor's Python code as a tree of steps, so that each operation can be run and inspected separately.

`np.where(x > 0, z, 0)` is the step `_0(_1, _2, _3)` with the parts `np.where`, `x > 0`, `z` and `0`. Code with its
own scope, such as a lambda, is a single step whose parts are its free variables.
"""

from __future__ import annotations

import ast
import copy
import re
import symtable
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Literal, TypeAlias

from robustreg.errors import FormulaError
from robustreg.formula.quoting import display, encode

CALLED = "_call_"
"""The prefix of a name that is called, which distinguishes a function from a column of the same name."""

StepKind: TypeAlias = Literal["name", "arithmetic", "logic", "operator", "call", "member", "collection", "scope"]
_KINDS: dict[StepKind, tuple[type[ast.AST], ...]] = {
    "arithmetic": (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub),
    "logic": (ast.Invert, ast.BitXor),
    "operator": (ast.Compare, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr, ast.UAdd),
    "call": (ast.Call,),
    "member": (ast.Attribute, ast.Subscript),
    "collection": (ast.List, ast.Tuple, ast.Dict, ast.Set, ast.Constant),
}


@dataclass(frozen=True)
class Step:
    """One operation in a factor's code, with its operands as `parts`. Steps are numbered from 1, root first."""

    number: int
    kind: StepKind
    source: str
    """For a name, the name itself. Otherwise the source of a lambda that takes the values of the parts."""
    parts: tuple[Step, ...] = ()
    identifiers: str = ""
    """The attribute that the step reads, the keywords that it passes, or the name of its operator."""

    def walk(self) -> Iterator[Step]:
        yield self
        for part in self.parts:
            yield from part.walk()


def steps(tree: ast.expr) -> Step:
    """Convert a syntax tree to a tree of steps."""
    return _step(copy.deepcopy(tree), count(1))


def _step(node: ast.expr, numbers: Iterator[int]) -> Step:
    number, operator = next(numbers), getattr(node, "op", node)
    if isinstance(node, ast.Name):
        return Step(number, "name", node.id)
    kind = next((kind for kind, types in _KINDS.items() if isinstance(operator, types)), None)
    if kind is None or any(isinstance(child, ast.NamedExpr) for child in ast.walk(node)):
        free = free_names(node)
        for call in ast.walk(node):
            if isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and call.func.id in free:
                call.func.id = CALLED + call.func.id
        free = free_names(node)
        names = tuple(Step(next(numbers), "name", name) for name in free)
        return Step(number, "scope", f"lambda {', '.join(free)}: ({ast.unparse(node)})", names)
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        node.func.id = CALLED + node.func.id
    identifiers = [getattr(node, "attr", ""), *(keyword.arg or "" for keyword in getattr(node, "keywords", ()))]
    lifter = _Lifter()
    code = ast.unparse(lifter.generic_visit(node))
    source = f"lambda {', '.join(f'_{i}' for i in range(len(lifter.lifted)))}: ({code})"
    parts = tuple(_step(part, numbers) for part in lifter.lifted)
    return Step(number, kind, source, parts, " ".join(identifiers) if operator is node else type(operator).__name__)


class _Lifter(ast.NodeTransformer):
    """Replaces a node's operands with _0, _1, …, and collects them in `lifted`."""

    def __init__(self) -> None:
        self.lifted: list[ast.expr] = []

    def visit(self, node: ast.AST) -> ast.AST:
        sliced = isinstance(node, ast.Tuple) and any(isinstance(child, ast.Slice) for child in node.elts)
        if not isinstance(node, ast.expr) or isinstance(node, ast.Starred | ast.Slice) or sliced:
            return self.generic_visit(node)
        self.lifted.append(node)
        return ast.Name(f"_{len(self.lifted) - 1}", ast.Load())


def free_names(node: ast.expr) -> list[str]:
    """The free variables of the code, which exclude names that it binds itself, such as a lambda's arguments."""
    return list(dict.fromkeys(_free(symtable.symtable(f"lambda: ({ast.unparse(node)})", "<formula>", "eval"))))


def _free(scope: symtable.SymbolTable) -> Iterator[str]:
    yield from (symbol.get_name() for symbol in scope.get_symbols() if symbol.is_global())
    for inner in scope.get_children():
        yield from _free(inner)


def parse(code: str) -> ast.expr:
    """The syntax tree of the code, with Q("name") replaced by a name. Raises an error for common mistakes."""
    try:
        tree = _Quoting().visit(ast.parse(code.strip(), mode="eval")).body
    except (SyntaxError, ValueError, RecursionError):
        raise FormulaError(f"{display(code)!r} is not a column or valid Python. Join terms with +.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) and _starts_with_literal(node.right):
            power = re.sub(r"\s*\^\s*", "**", display(code))
            power = power if isinstance(tree, ast.Call) else f"I({power})"
            raise FormulaError(f"In Python ^ is 'exclusive or', not a power. Write {power}.")
        if isinstance(node, ast.Compare) and _lacks_parentheses(node):
            raise FormulaError(
                f"In {display(code)}, Python applies & and | before it compares. Put each comparison in "
                "parentheses, as in (x > 0) & (z < 1)."
            )
    if isinstance(tree, ast.Tuple):
        raise FormulaError(f"Join terms with +, not with commas: {display(code)!r}.")
    return tree


def reject_misread_bars(tree: ast.expr, holds_groups: Callable[[str], bool], *, is_fixed_effect: bool) -> None:
    """Raise an error for lme4's `(1 + x | g)`, and for `firm & year` among the fixed effects.

    `holds_groups` tells whether a name is that of a column which is not boolean.
    """
    if not isinstance(tree, ast.BinOp):
        return
    left, right = display(ast.unparse(tree.left)), display(ast.unparse(tree.right))
    on_groups = isinstance(tree.right, ast.Name) and holds_groups(display(tree.right.id))
    if isinstance(tree.op, ast.BitOr) and (on_groups or isinstance(tree.left, ast.Constant)):
        logical = "" if isinstance(tree.left, ast.Constant) else f" For a logical 'or' write I({left} | {right})."
        raise FormulaError(
            "Formulas do not support random-effect terms such as (1 | g). For a random intercept use RandomEffects. "
            f"For fixed effects write 'y ~ x | {right}'.{logical}"
        )
    if isinstance(tree.op, ast.BitAnd) and on_groups and is_fixed_effect:
        raise FormulaError(
            f"Join fixed effects with +, as in '| {left} + {right}', or interact them, as in '| {left}:{right}'. "
            "In Python & combines the bits of two numbers."
        )


def _lacks_parentheses(node: ast.Compare) -> bool:
    """Whether a comparison is like `x > 0 & b`. A parenthesized side does not reach the comparison's edge."""
    return any(
        isinstance(side, ast.BinOp)
        and isinstance(side.op, ast.BitAnd | ast.BitOr)
        and (side.col_offset == node.col_offset or side.end_col_offset == node.end_col_offset or len(node.ops) > 1)
        for side in (node.left, *node.comparators)
    )


def members(tree: ast.expr, name: str) -> list[object]:
    """For each use of `name`, what it selects: "x" for `name.x` or `name["x"]`, and None for any other use."""
    picked: dict[ast.expr, object] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            picked[node.value] = node.attr
        elif isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
            picked[node.value] = node.slice.value
    return [picked.get(node) for node in ast.walk(tree) if isinstance(node, ast.Name) and node.id == name]


def _starts_with_literal(node: ast.expr) -> bool:
    """Whether the leftmost operand of an expression is a literal other than a boolean."""
    while isinstance(node, ast.BinOp | ast.UnaryOp):
        node = node.left if isinstance(node, ast.BinOp) else node.operand
    return isinstance(node, ast.Constant) and not isinstance(node.value, bool)


class _Quoting(ast.NodeTransformer):
    """Replaces Q("name") with an encoded name, and makes the `np` of `np.f` refer to numpy."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if getattr(node.func, "id", "") == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return ast.Name(encode(str(node.args[0].value)), ast.Load())
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if getattr(node.value, "id", "") == "np":  # numpy, even if a column is named np
            return ast.Attribute(ast.Name(CALLED + "np", ast.Load()), node.attr, ast.Load())
        return self.generic_visit(node)
