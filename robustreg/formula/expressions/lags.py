"""Lags in time: `L`, `F` and `D`, and how a lag by rows is told from one."""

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
from robustreg.data.variables import either
from robustreg.errors import FormulaError
from robustreg.formula.expressions.syntax import free_names
from robustreg.formula.expressions.values import (
    ArrayOrFrame,
    Operation,
    RowValues,
    array,
    blanked,
    differ,
    like,
    missing,
    spread,
)

OPERATORS = re.compile(r"(?:[LFD]\d{0,3})+")
"""Stata's time-series operators, as in `L2D.x`."""
_LONGEST_RUN = 2000


def L(x: ArrayOrFrame, k: int = 1) -> NoReturn:
    """The unit's value k periods before. Only an evaluation knows the periods, so it stands in for this."""
    raise FormulaError("L, F and D take a column, as in L(x), and cannot be used inside a lambda or passed on.")


def F(x: ArrayOrFrame, k: int = 1) -> NoReturn:
    """The unit's value k periods after."""
    L(x)


def D(x: ArrayOrFrame) -> NoReturn:
    """x − L(x)."""
    L(x)


def periods_back(function: object, x: object = None, k: object = 1, *more: object, **options: object) -> int:
    """How far back a call of `L` or `F` reaches."""
    if more or options or not isinstance(k, Integral) or isinstance(k, bool):
        raise FormulaError("A lag takes a column and a whole number of periods or a list: L(x, 2), L(x, [1, 2]).")
    return int(k) if function is L else -int(k)


def lagged(one: RowValues, panel: Panel, back: int) -> RowValues:
    if not back:
        return one
    source = panel.earlier(back)
    absent = source < 0

    def moved(values: ArrayOrFrame) -> ArrayOrFrame:
        taken = array(values)[source]
        if taken.dtype.kind == "f" and isinstance(taken, np.ndarray):
            taken[absent] = np.nan
            return like(values, taken)
        return blanked(like(values, taken), either(absent))

    undefined, dealt = (None if mask is None else mask[source] & ~absent for mask in (one.undefined, one.dealt))
    return RowValues(moved(one.values), None if one.narrow is None else moved(one.narrow), undefined, dealt)


class LagNormalizer(ast.NodeTransformer):
    """Gives each lag one spelling: `L.x` and `L(x, 1)` become `L(x)`, and `LD.x` becomes `L(D(x))`."""

    def __init__(self, tree: ast.expr, ours: Callable[[str], bool], unused: Callable[[str], bool]) -> None:
        """`ours` says whether a name that is called is our function, and `unused` whether nothing has a name."""
        bound = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} - set(free_names(tree))
        self.ours = lambda name: name not in bound and ours(name)
        self.unused = lambda name: name not in bound and unused(name)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        prefix, owner = list[str](), node.value
        while isinstance(owner, ast.Attribute):
            prefix, owner = [owner.attr, *prefix], owner.value
        dotted = isinstance(owner, ast.Name) and all(map(OPERATORS.fullmatch, [owner.id, *prefix]))
        if not (isinstance(owner, ast.Name) and dotted and self.unused(owner.id)):
            return self.generic_visit(node)
        found: ast.expr = ast.Name(node.attr, ast.Load())
        for letter, digits in re.findall(r"([LFD])(\d*)", "".join([owner.id, *prefix]))[::-1]:
            if not self.ours(letter):
                raise FormulaError(f"{ast.unparse(node)} needs our {letter}, but you have a function of that name.")
            for _ in range(int(digits or 1) if letter == "D" else 1):
                found = _spelt(letter, found, 1 if letter == "D" else int(digits or 1))
        return found

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = getattr(node.func, "id", "")
        if name not in ("L", "F", "D") or not self.ours(name):
            return node
        if node.args and not any(isinstance(one, ast.Name) for one in ast.walk(node.args[0])):
            raise FormulaError(f"{name} takes a column first, as in {name}(x).")
        more = [*node.args[1:], *(keyword.value for keyword in node.keywords if keyword.arg == "k")]
        if name == "D" and (more or node.keywords or not node.args):
            raise FormulaError(
                "D takes one column. Write D(D(x)) for a second difference, or I(x - L(x, 2)) for a longer one."
            )
        typed = ast.unparse(more[0]) if more else "1"
        simple = len(node.args) + len(node.keywords) == 1 + len(more) <= 2 and node.args
        return _spelt(name, node.args[0], int(typed)) if simple and re.fullmatch(r"-?\d+", typed) else node


def _spelt(letter: str, x: ast.expr, k: int) -> ast.expr:
    letter = letter if k > 0 else {"L": "F", "F": "L"}[letter]
    arguments = [x, ast.Constant(abs(k))] if abs(k) > 1 else [x]
    return ast.Call(ast.Name(letter, ast.Load()), arguments, []) if k else x


def strays_from_time(operation: Operation, result: ArrayOrFrame, panel: Panel, rows: Array) -> bool:
    """Whether a lag by rows gives any of `rows` something else than it does on an unbroken run of periods, in order."""
    before, after, shown = panel.earlier(1), panel.earlier(-1), rows & ~missing(result)
    position = np.arange(len(before))
    suspects = [before < 0, after < 0, before > position, (before >= 0) & (before != position - 1)]
    # A lag that fills its holes shows each unit's first row too, and those would crowd out the gaps.
    units = pd.Series(0 if panel.units is None else panel.units, position)
    suspects += [(before < 0) & units.duplicated().to_numpy(), (after < 0) & units.duplicated("last").to_numpy()]
    for some in (np.flatnonzero(suspect & shown) for suspect in suspects):
        for row in some[spread(len(some), 3)]:
            earlier, later = _run(before, row), _run(after, row)
            found = operation.on(np.array([*earlier[::-1], row, *later])).trial()
            if found is None or len(found) != len(earlier) + 1 + len(later):
                continue
            there = array(found)[len(earlier) : len(earlier) + 1]
            # A window may be longer than the part of a run that is tried.
            cut_short = _LONGEST_RUN in (len(earlier), len(later)) and earlier and later
            if not cut_short and differ(there, array(result)[row : row + 1]).any():
                return True
    return False


def _run(neighbour: Array, row: int) -> list[int]:
    rows: list[int] = []
    while (row := neighbour[row]) >= 0 and len(rows) < _LONGEST_RUN:
        rows.append(row)
    return rows
