"""Factors that stand for several: `L(x, [0, 1, 2])` for three terms, and `i(year, treat)` for a product."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping, Sequence
from itertools import product
from numbers import Integral

import pandas as pd

from robustreg.errors import FormulaError
from robustreg.formula.expressions.scope import callers_names, function_named
from robustreg.formula.expressions.transforms import PANEL_SCOPE, SCOPE
from robustreg.formula.quoting import Term, display, encode

MENTION = re.compile(r"\b[LFi]\s*\(")
_MOST_LAGS = 10_000


def expanded(terms: Sequence[Term]) -> dict[Term, Term]:
    """The terms written out, each with the term that it was typed as."""
    found: dict[Term, Term] = {}
    for term in terms:
        for choice in product(*map(_alternatives, term)):
            found.setdefault(tuple(dict.fromkeys(code for factors in choice for code in factors)), term)
    return found


def _alternatives(code: str) -> list[Term]:
    if not MENTION.search(code):
        return [(code,)]
    try:
        tree = ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        return [(code,)]  # binding it gives the reason
    outside = callers_names()
    for call in ast.walk(tree):
        if isinstance(call, ast.Call) and _is_ours(call, ("L", "F"), outside):
            for node in [*call.args[1:2], *(keyword.value for keyword in call.keywords if keyword.arg == "k")]:
                if (lags := _listed(node, code, outside)) is not None:
                    start = code.encode()[: node.col_offset].decode()
                    end = code.encode()[node.end_col_offset :].decode()
                    return [term for lag in lags for term in _alternatives(f"{start}{lag}{end}")]
    if not (isinstance(tree, ast.Call) and _is_ours(tree, ("i",), outside)):
        return [(code,)]
    constant = any(not any(isinstance(node, ast.Name) for node in ast.walk(one)) for one in tree.args[1:])
    if len(tree.args) not in (1, 2) or constant or any(keyword.arg != "ref" for keyword in tree.keywords):
        raise FormulaError(f"Cannot read {display(code)}. Write i(rel, ref=-1), or i(year, treat, ref=1990).")
    return [(code, *(encode(ast.get_source_segment(code, one) or "", "times") for one in tree.args[1:]))]


def _is_ours(call: ast.Call, names: tuple[str, ...], outside: Mapping[str, object]) -> bool:
    name = getattr(call.func, "id", "")
    return name in names and function_named(name, outside) is PANEL_SCOPE[name]


def _listed(node: ast.expr, code: str, outside: Mapping[str, object]) -> list[int] | None:
    """The lags in a list, or None if this is no list."""
    names = {one.id for one in ast.walk(node) if isinstance(one, ast.Name)}
    try:
        value = eval(
            ast.unparse(node), {"np": SCOPE["np"]} | {name: outside[name] for name in names if name in outside}
        )
    except Exception:
        return None  # evaluating the factor gives the reason
    if not pd.api.types.is_list_like(value):
        return None
    lags = list(value) if not hasattr(value, "__len__") or len(value) <= _MOST_LAGS else []
    if not lags or not all(isinstance(lag, Integral) for lag in lags):
        raise FormulaError(f"The lags in {display(code)} must be whole numbers, from 1 to {_MOST_LAGS:,} of them.")
    return [int(lag) for lag in lags]
