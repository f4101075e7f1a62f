"""The time-series operators `L`, `F` and `D`, and a check of whether a shift by rows equals a lag in time."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from numbers import Integral
from typing import NoReturn

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.algebra.timeline import Panel
from robustreg.data.variables import any_mask
from robustreg.errors import FormulaError
from robustreg.formula.expressions.syntax import free_names
from robustreg.formula.expressions.values import (
    ArrayOrFrame,
    Operation,
    RowValues,
    array,
    differ,
    evenly_spaced,
    missing,
    with_missing_rows,
    wrap_like,
)

OPERATORS = re.compile(r"(?:[LFD]\d{0,3})+")
"""Stata's time-series operators, as in `L2D.x`."""
_OPPOSITE = {"L": "F", "F": "L"}
_LONGEST_RUN = 2000
_MAX_LAG = 10**9
_MAX_OPERATORS = 30
"""The most operators in a prefix such as `L2D.`, where `D3` counts as three."""


def L(x: ArrayOrFrame, k: int = 1) -> NoReturn:
    """The lag: the unit's value k periods earlier.

    Only an `Evaluation` knows the periods, so it intercepts calls of `L`, `F` and `D`. A direct call is an error.
    """
    raise FormulaError(
        "L, F and D take a column, as in L(x), and cannot be used inside a lambda or passed to a function."
    )


def F(x: ArrayOrFrame, k: int = 1) -> NoReturn:
    """The lead: the unit's value k periods later."""
    L(x)


def D(x: ArrayOrFrame) -> NoReturn:
    """The first difference, x − L(x)."""
    L(x)


def periods_back(function: object, x: object = None, k: object = 1, *more: object, **options: object) -> int:
    """The number of periods that a call of `L` or `F` looks back, which is negative for a lead."""
    if more or options or not isinstance(k, Integral) or isinstance(k, bool):
        raise FormulaError(
            "A lag takes a column and an integer number of periods, or a list of them: L(x, 2), L(x, [1, 2])."
        )
    if abs(int(k)) > _MAX_LAG:
        raise FormulaError(f"A lag or lead may be at most {_MAX_LAG:,} periods. For a longer period, give step=.")
    return int(k) if function is L else -int(k)


def lagged(original: RowValues, panel: Panel, periods: int) -> RowValues:
    """Each unit's values `periods` periods earlier, missing where the unit has no such row."""
    if not periods:
        return original
    source = panel.earlier(periods)
    absent = source < 0

    def shifted(values: ArrayOrFrame) -> ArrayOrFrame:
        taken = array(values)[source]
        if taken.dtype.kind == "f" and isinstance(taken, np.ndarray):
            taken[absent] = np.nan
            return wrap_like(values, taken)
        return with_missing_rows(wrap_like(values, taken), any_mask(absent))

    undefined, handled = (
        None if mask is None else mask[source] & ~absent for mask in (original.undefined, original.handled)
    )
    return RowValues(
        shifted(original.values),
        None if original.low_precision is None else shifted(original.low_precision),
        undefined,
        handled,
    )


class LagNormalizer(ast.NodeTransformer):
    """Rewrites lags in canonical form: `L.x` and `L(x, 1)` become `L(x)`, and `LD.x` becomes `L(D(x))`."""

    def __init__(self, tree: ast.expr, is_builtin: Callable[[str], bool], unused: Callable[[str], bool]) -> None:
        """`is_builtin` tells whether a called name is robustreg's function, and `unused` whether a name is free."""
        bound = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} - set(free_names(tree))
        self.is_builtin = lambda name: name not in bound and is_builtin(name)
        self.unused = lambda name: name not in bound and unused(name)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        prefix, owner = list[str](), node.value
        while isinstance(owner, ast.Attribute):
            prefix, owner = [owner.attr, *prefix], owner.value
        dotted = isinstance(owner, ast.Name) and all(map(OPERATORS.fullmatch, [owner.id, *prefix]))
        if not (isinstance(owner, ast.Name) and dotted and self.unused(owner.id)):
            return self.generic_visit(node)
        rewritten: ast.expr = ast.Name(node.attr, ast.Load())
        operators = re.findall(r"([LFD])(\d*)", "".join([owner.id, *prefix]))
        if sum(int(digits or 1) if letter == "D" else 1 for letter, digits in operators) > _MAX_OPERATORS:
            raise FormulaError(
                f"{ast.unparse(node)} applies more than {_MAX_OPERATORS} operators, which is the limit. D2.x is the "
                "difference of a difference. For a difference over k periods, write I(x - L(x, k))."
            )
        for letter, digits in operators[::-1]:
            if not self.is_builtin(letter):
                raise FormulaError(
                    f"{ast.unparse(node)} needs the operator {letter}, but your own function {letter} hides it."
                )
            order = int(digits or 1)
            if letter == "D":
                for _ in range(order):
                    rewritten = _canonical_call(letter, rewritten, 1)
            else:
                rewritten = _canonical_call(letter, rewritten, order)
        return rewritten

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = getattr(node.func, "id", "")
        if name not in ("L", "F", "D") or not self.is_builtin(name):
            return node
        if node.args and not any(isinstance(child, ast.Name) for child in ast.walk(node.args[0])):
            raise FormulaError(f"{name} takes a column first, as in {name}(x).")
        order_arguments = [*node.args[1:], *(keyword.value for keyword in node.keywords if keyword.arg == "k")]
        if name == "D" and (order_arguments or node.keywords or not node.args):
            raise FormulaError(
                "D takes one column. Write D(D(x)) for a second difference, or I(x - L(x, 2)) for a longer one."
            )
        order = ast.unparse(order_arguments[0]) if order_arguments else "1"
        simple = len(node.args) + len(node.keywords) == 1 + len(order_arguments) <= 2 and node.args
        if not (simple and re.fullmatch(r"-?\d+", order)):
            return node
        if int(order) < 0 and not self.is_builtin(_OPPOSITE[name]):
            return node  # the canonical form would call the user's own function
        return _canonical_call(name, node.args[0], int(order))


def _canonical_call(letter: str, x: ast.expr, k: int) -> ast.expr:
    """The canonical call for a lag, lead or difference of order k. A negative lag becomes a lead, and vice versa."""
    letter = letter if k > 0 else _OPPOSITE[letter]
    arguments = [x, ast.Constant(abs(k))] if abs(k) > 1 else [x]
    return ast.Call(ast.Name(letter, ast.Load()), arguments, []) if k else x


def differs_from_time_lag(operation: Operation, result: ArrayOrFrame, panel: Panel, rows: Array) -> bool:
    """Whether a shift by rows gives any of `rows` a different result than sorted, consecutive periods would."""
    before, after, present = panel.earlier(1), panel.earlier(-1), rows & ~missing(result)
    position = np.arange(len(before))
    suspects = [before < 0, after < 0, before > position, (before >= 0) & (before != position - 1)]
    # A shift with a fill value also has a result in each unit's first row. Those rows would crowd out the gaps.
    units = pd.Series(0 if panel.units is None else panel.units, position)
    suspects += [(before < 0) & units.duplicated().to_numpy(), (after < 0) & units.duplicated("last").to_numpy()]
    for candidates in (np.flatnonzero(suspect & present) for suspect in suspects):
        for row in candidates[evenly_spaced(len(candidates), 3)]:
            earlier, later = _consecutive_rows(before, row), _consecutive_rows(after, row)
            on_run = operation.on_rows(np.array([*earlier[::-1], row, *later])).try_call()
            if on_run is None or len(on_run) != len(earlier) + 1 + len(later):
                continue
            expected = array(on_run)[len(earlier) : len(earlier) + 1]
            # A window may be longer than the part of the run that is evaluated.
            cut_short = _LONGEST_RUN in (len(earlier), len(later)) and earlier and later
            if not cut_short and differ(expected, array(result)[row : row + 1]).any():
                return True
    return False


def _consecutive_rows(neighbour: Array, row: int) -> list[int]:
    """The rows reached by following `neighbour` from `row`, up to a gap or `_LONGEST_RUN` rows."""
    rows: list[int] = []
    while (row := neighbour[row]) >= 0 and len(rows) < _LONGEST_RUN:
        rows.append(row)
    return rows
