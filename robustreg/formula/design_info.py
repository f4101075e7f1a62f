"""What a fit learned about its formula, so that any table can be turned into the same columns."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.coefficient_names import variable_of
from robustreg.data.dataset import Dataset
from robustreg.data.variables import FLOAT64, Labels, Numbers, Variable, either, numbers, used_levels
from robustreg.errors import DataError, FormulaError, count, listing
from robustreg.formula.coding import Category, Factor, Numeric, code_terms, doubtful_base, indicated_variable
from robustreg.formula.columns import Columns, Subterm, ones, single
from robustreg.formula.expressions.expression import Expression
from robustreg.formula.expressions.transforms import Learning
from robustreg.formula.parsing import Formula
from robustreg.formula.quoting import Term, display, multiplier, term_name

_INFINITE = 0
"""The key, among a factor's states, of how many of the fit's rows were infinite. Steps are numbered from 1."""


@dataclass(frozen=True)
class BoundFormula:
    """A formula whose factors are ready to evaluate. It holds no data."""

    formula: Formula
    expressions: Mapping[str, Expression]
    effects: Mapping[str, Expression]
    """The factors of the absorbed effects, which are labels whatever their type."""
    intercept: str = "Intercept"
    numeric: bool = False
    """Whether every column must be numbers, as in a model from arrays."""

    @property
    def columns(self) -> list[str]:
        expressions = (*self.expressions.values(), *self.effects.values())
        return list(dict.fromkeys(name for expression in expressions for name in expression.columns))

    def evaluate(self, code: str, table: Dataset, learning: Learning) -> Variable:
        formula = self.formula
        amount = code == formula.outcome or multiplier(code) or any(code == slope for _, slope in formula.slopes)
        variable = self.expressions[code].evaluate(
            table, "numbers" if self.numeric or amount else "regressor", learning
        )
        infinite = variable.infinite if isinstance(variable, Numbers) else None
        learning.states.setdefault(_INFINITE, 0 if infinite is None else int(infinite.sum()))
        return variable


@dataclass(frozen=True)
class DesignInfo:
    bound: BoundFormula
    factors: Mapping[str, Factor]
    states: Mapping[str, dict[int, Any]]
    """What each factor learned: centres, knots, and figures such as `x.mean()`."""

    @property
    def notes(self) -> list[str]:
        """On base levels that were taken for positions."""
        return [note for code, f in self.factors.items() if isinstance(f, Category) for note in doubtful_base(code, f)]

    def outcome(self) -> Columns:
        code = self.bound.formula.outcome
        factor = self.factors[code]
        if not isinstance(factor, Numeric) or (factor.width or 1) > 1:
            raise FormulaError(f"The outcome {display(code)} must be one column.")
        return single(code, display(code), factor.precision)

    def columns(self, terms: Sequence[Term], beside: Sequence[Term] = ()) -> tuple[Columns, list[str]]:
        """The columns of some terms, and the names of terms that turn out to have none."""
        columns, empty = code_terms(terms, self.factors, beside)
        if columns.ones_first:
            constant = Columns() if self.bound.formula.effects else ones(self.bound.intercept)
            columns = constant + Columns(columns.subterms[1:])
        if self._typed or self._spellings or self._exact:
            columns = Columns(tuple(map(self._finished, columns.subterms)))
        return columns, empty

    def _finished(self, piece: Subterm) -> Subterm:
        identities = tuple(
            tuple(one._replace(variable=self._spellings.get(one.variable, one.variable)) for one in identity)
            for identity in piece.identities
        )
        exact = self._amounts(Columns((piece,)).keys) in self._exact
        term, precision = self._typed.get(piece.term, piece.term), FLOAT64 if exact else piece.precision
        return replace(piece, term=term, identities=identities, precision=precision)

    @cached_property
    def _typed(self) -> dict[str, str]:
        return {term_name(term): term_name(typed) for term, typed in self.bound.formula.typed}

    @cached_property
    def _spellings(self) -> dict[str, str]:
        """The one name of each lagged variable, so that `L.x` and `L(x, 1)` are the same coefficient."""
        spelt = [(one.name, one.spelling) for one in self.bound.expressions.values() if one.spelling]
        return {indicated_variable(name): variable_of(spelling) for name, spelling in spelt}

    def _amounts(self, term: Sequence[str]) -> frozenset[str]:
        return frozenset(code for code in term if isinstance(self.factors.get(code), Numeric))

    @cached_property
    def _exact(self) -> set[frozenset[str]]:
        """The products of numbers whose float32 rounding must not count towards collinearity.

        t, t² and t³ carry one and the same rounding of t, which cancels in any relation between them. So a column's
        rounding counts only in the first product that uses it, and not even there if the others are nearly collinear.
        """
        coarse = {code: f for code, f in self.factors.items() if isinstance(f, Numeric) and f.precision > FLOAT64}
        if not coarse:
            return set()
        formula = self.bound.formula
        terms = (*formula.regressors, *formula.endogenous, *formula.instruments, *formula.variance)
        sources = {
            amounts: {name for code in amounts & coarse.keys() for name in self._sources(code)}
            for amounts in map(self._amounts, terms)
        }
        exact, seen = set(), set[str]()
        for amounts, own in sources.items():
            shared = all(sum(name in other for other in sources.values()) > 1 for name in own)
            if (
                own
                and shared
                and (own <= seen or all(coarse[code].has_narrow_range for code in amounts & coarse.keys()))
            ):
                exact.add(amounts)
            seen |= own
        return exact

    def _sources(self, code: str) -> tuple[str, ...]:
        """A lag is rounded apart from its column."""
        expression = self.bound.expressions[code]
        return (code,) if expression.relative else expression.columns

    def evaluate(self, table: Dataset, codes: Iterable[str]) -> dict[str, Variable]:
        """Some factors on another table, each of the kind that it was in the fit, and with what the fit learned.

        What kept a row of the fit's data from being evaluated, or a level from its sample, makes a row missing.
        """
        self._check_constant(table)
        return {code: self._evaluate(table, code) for code in codes}

    def _evaluate(self, table: Dataset, code: str) -> Variable:
        factor, expression, states = self.factors[code], self.bound.expressions[code], self.states.get(code, {})
        variable = expression.evaluate(
            table, "labels" if isinstance(factor, Category) else "numbers", Learning(dict(states))
        )
        if isinstance(variable, Labels):
            return _without_absent(variable, factor) if isinstance(factor, Category) and factor.absent else variable
        if variable.infinite is not None and states.get(_INFINITE):
            variable = replace(variable, missing=either(variable.missing, variable.infinite), infinite=None)
        width, fitted = math.prod(variable.values.shape[1:]), getattr(factor, "width", None) or 1
        if width != fitted and len(table) and not np.all(either(variable.missing, variable.infinite)):
            raise DataError(
                f"{expression.name} has {count(width, 'column')} for the new rows, but had {fitted} in the fit. "
                "Make them columns of the data, or write a category as C(name)."
            )
        return variable

    def _check_constant(self, table: Dataset) -> None:
        """The constant of a model from arrays is not read again, so other values in its place would go unseen."""
        name = self.bound.intercept
        given = self.bound.numeric and () in self.bound.formula.regressors and name in table
        if given and np.any(np.abs(numbers(table[name], name).values - 1.0) > 0):
            raise DataError(f"{name} was the fit's constant, but is not 1 in the new data. Check the columns' order.")

    def recode(self, code: str, variable: Labels, keep: Array | None) -> Array:
        """A category's codes as positions in the fit's levels."""
        factor = self.factors[code]
        assert isinstance(factor, Category)
        position = {level: i for i, level in enumerate(factor.levels)}
        lookup = np.array([position.get(level, -1) for level in variable.levels.tolist()] + [0])
        if (lookup < 0).any():
            refuse_unseen(display(code), variable, lookup[:-1] < 0, keep, factor.levels)
        return variable.codes if np.array_equal(lookup[:-1], np.arange(len(lookup) - 1)) else lookup[variable.codes]


def _without_absent(variable: Labels, factor: Category) -> Labels:
    absent = set(factor.absent) - set(factor.levels)
    gone = np.array([level in absent for level in variable.levels.tolist()] + [True])
    if not gone[:-1].any():
        return variable
    codes = np.where(gone, -1, np.cumsum(~gone) - 1)[variable.codes]
    return replace(variable, codes=codes, levels=variable.levels[~gone[:-1]], missing=either(codes < 0))


def refuse_unseen(name: str, variable: Labels, unseen: Array, keep: Array | None, known: Sequence[Hashable]) -> None:
    if strangers := variable.levels[unseen & used_levels(replace(variable, ordered=True), keep)].tolist():
        raise DataError(
            f"{name} has levels that the fit has not seen: {listing(map(repr, strangers))}. "
            f"It knows {listing(map(repr, known))}. Drop those rows or make them NaN."
        )
