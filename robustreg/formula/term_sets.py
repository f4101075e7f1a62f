"""Checking the terms of a parsed formula before patsy lists them: their number, and those that are removed."""

from __future__ import annotations

from typing import TypeAlias

from patsy.infix_parser import ParseNode

from robustreg.errors import FormulaError
from robustreg.formula.quoting import display, term_name

MAX_TERMS = 10_000
_MAX_PAIRS = 500_000
"""The most pairs of terms in one product. Many pairs may give the same term."""

_Terms: TypeAlias = set[frozenset[str]]


def too_many_terms() -> FormulaError:
    return FormulaError(
        f"The formula expands to more than {MAX_TERMS:,} terms, which is the limit. Use fewer interactions or lags. "
        "(a + b + c)**2 has only the interactions of two variables, whereas a*b*c has them all."
    )


def check(tree: ParseNode) -> None:
    """Raise an error if a right-hand side has too many terms, or removes a term that it does not have."""
    _terms(tree)


def _terms(node: ParseNode) -> _Terms:
    """The terms under a node, without the intercept. What is not valid is left for patsy to report."""
    if node.type == "PYTHON_EXPR":
        return {frozenset([node.token.extra])}
    if len(node.args) != 2:
        return _terms(node.args[0]) if node.args else set()
    left, right = _terms(node.args[0]), _terms(node.args[1])
    if node.type == "-":
        if absent := right - left:
            raise _absent_term_error(node, min(map(sorted, absent)))
        return left - right
    if node.type == ":":
        return _product(left, right)
    if node.type == "*":
        right |= _product(left, right)
    elif node.type == "/":
        right = _product({frozenset().union(*left)}, right)
    elif node.type == "**":
        power, right = node.args[1].origin.relevant_code(), left
        for _ in range(1, min(int(power), len(left)) if power.isdecimal() else 0):
            right = _product(left, right)
    if len(terms := left | right) > MAX_TERMS:
        raise too_many_terms()
    return terms


def _product(left: _Terms, right: _Terms) -> _Terms:
    terms: _Terms = set()
    for term in left:
        terms.update(term | other for other in right)
        if len(terms) > MAX_TERMS or len(left) * len(right) > _MAX_PAIRS:
            raise too_many_terms()
    return terms


def _absent_term_error(node: ParseNode, absent: list[str]) -> FormulaError:
    left, right = (display(side.origin.relevant_code()) for side in node.args)
    absent = sorted(absent, key=lambda code: right.find(display(code)))
    first = left if node.args[0].type == "PYTHON_EXPR" else "..."
    subtracted = f"({right})" if node.args[1].type == "+" and not right.startswith("(") else right
    arithmetic = "" if ":" in right else f" For a difference write I({first} - {subtracted})."
    return FormulaError(
        f"In a formula '- {subtracted}' removes a term, and {term_name(tuple(absent))} is not among the terms."
        f"{arithmetic}"
    )
