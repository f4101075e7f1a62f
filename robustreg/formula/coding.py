"""Coding terms as columns, with patsy's order, contrasts and names.

Which factors of a term need all their levels, and which drop one, depends only on the terms and on
which factors are categories. patsy decides that, from stand-ins that hold no data.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from itertools import product
from math import prod
from numbers import Integral, Number
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix

from robustreg.algebra.matrix import Array
from robustreg.coefficient_names import Component, level_text, variable_of
from robustreg.data.variables import FLOAT64
from robustreg.errors import DataError, FormulaError, WarningNote, listing
from robustreg.formula.columns import Columns, FactorColumns, Subterm
from robustreg.formula.expressions.transforms import Indicators, Portable, Reference
from robustreg.formula.quoting import Term, display, factors_of, term_name

MOST_COLUMNS = 10_000


@dataclass(frozen=True)
class Numeric:
    """A numeric factor, as the sample showed it."""

    width: int | None
    """None for a vector."""
    precision: float
    has_narrow_range: bool = True
    """Whether it varies little beside its size, so that its powers and products are nearly collinear."""


@dataclass(frozen=True)
class Category:
    """A categorical factor: the levels in the sample."""

    levels: list[Hashable]
    order: list[Hashable] | None
    """The levels as the user ordered them, if they did."""
    absent: list[Hashable]
    """Levels of the data that are not in the sample."""
    declared: bool
    contrast: object

    @property
    def fixed(self) -> bool:
        """Whether it is an `i` term, whose columns do not depend on the other terms."""
        return isinstance(self.contrast, Indicators)


Factor = Numeric | Category
_Subterm = tuple[tuple[str, bool], ...]
"""Its factors, and for each whether it keeps all its levels."""


def code_terms(
    terms: Sequence[Term], factors: Mapping[str, Factor], beside: Sequence[Term] = ()
) -> tuple[Columns, list[str]]:
    """The columns of `terms`, coded so as not to repeat those `beside` them; and the terms that have none."""
    if all(isinstance(factor, Numeric) for factor in factors.values()):
        columns, empty = _code_numeric(tuple(terms), tuple(factors.items()), tuple(beside))
        return columns, list(empty)
    return _code(terms, factors, beside)


@lru_cache(maxsize=64)
def _code_numeric(
    terms: tuple[Term, ...], factors: tuple[tuple[str, Factor], ...], beside: tuple[Term, ...]
) -> tuple[Columns, list[str]]:
    """Remembered, since a simulation fits one formula many times, and without levels the columns are the same."""
    return _code(terms, dict(factors), beside)


def _code(terms: Sequence[Term], factors: Mapping[str, Factor], beside: Sequence[Term]) -> tuple[Columns, list[str]]:
    taken = [set(term) for term in beside]
    together = (*beside, *(term for term in terms if set(term) not in taken))
    categories = frozenset(
        code for code in factors_of(together) if isinstance(factor := factors[code], Category) and not factor.fixed
    )
    layout = [(term, subterms) for term, subterms in _layout(together, categories) if term not in beside]
    _check_width(layout, factors)
    pieces, empty = [], [term_name(term) for term in terms if set(term) in taken]
    for term, subterms in layout:
        made = [_piece(term, subterm, factors) for subterm in subterms if _width(subterm, factors)]
        pieces += made
        empty += [] if made else [term_name(term)]
    return Columns(tuple(pieces)), empty


@dataclass(frozen=True)
class _StandIn:
    code: str
    category: bool
    origin: None = None

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: object, environment: object) -> int:
        return 0

    def eval(self, state: object, data: object) -> Array:
        return np.array(["a", "b"] if self.category else [0.0, 1.0])


@lru_cache(maxsize=256)
def _layout(terms: tuple[Term, ...], categories: frozenset[str]) -> list[tuple[Term, list[_Subterm]]]:
    if not categories:
        return [(term, [tuple((code, True) for code in term)]) for term in sorted(terms, key=bool)]
    stand_ins = [patsy.Term([_StandIn(code, code in categories) for code in term]) for term in terms]
    (info,) = patsy.design_matrix_builders([stand_ins], lambda: iter([{}]), patsy.EvalEnvironment([{}]))

    def describe(subterm: patsy.SubtermInfo) -> _Subterm:
        contrasts = subterm.contrast_matrices
        return tuple((f.code, f not in contrasts or contrasts[f].matrix.shape[1] == 2) for f in subterm.factors)

    return [
        (tuple(f.code for f in term.factors), [describe(subterm) for subterm in subterms])
        for term, subterms in info.term_codings.items()
    ]


def _width(subterm: _Subterm, factors: Mapping[str, Factor]) -> int:
    def width(code: str, full: bool) -> int:
        factor = factors[code]
        if isinstance(factor, Numeric):
            return factor.width or 1
        return len(factor.levels) - (len(_references(code, factor)[0]) if factor.fixed else not full)

    return prod(width(code, full) for code, full in subterm)


def _check_width(layout: list[tuple[Term, list[_Subterm]]], factors: Mapping[str, Factor]) -> None:
    widths = {term: sum(_width(subterm, factors) for subterm in subterms) for term, subterms in layout}
    if sum(widths.values()) <= MOST_COLUMNS:
        return
    widest = max(widths, key=widths.__getitem__)
    names = [display(code) for code in widest if isinstance(factors[code], Category)]
    bare = ":".join(name[2:-1].partition(",")[0] if name.startswith("C(") else name for name in names)
    fix = f" {term_name(widest)} makes {widths[widest]:,} of them: absorb it instead, as in 'y ~ x | {bare}'."
    raise DataError(
        f"The design would have {sum(widths.values()):,} columns, and the limit is {MOST_COLUMNS:,}.{fix * bool(bare)}"
    )


class _Label(NamedTuple):
    """One column of one factor."""

    name: str
    component: Component
    is_base: bool = False


def _piece(term: Term, subterm: _Subterm, factors: Mapping[str, Factor]) -> Subterm:
    parts, labels, precision = [], [], FLOAT64
    for code, full in subterm:
        factor, name = factors[code], display(code)
        if isinstance(factor, Category):
            part, own = _contrast(code, factor, full)
        else:
            part, precision = FactorColumns(code, factor.width or 1), max(precision, factor.precision)
            suffixes = [""] if part.width == 1 else [f"[{j}]" for j in range(part.width)]
            own = [_Label(name + suffix, Component(variable_of(name), suffix[1:-1])) for suffix in suffixes]
        parts.append(part)
        labels.append(own)
    columns = [combination[::-1] for combination in product(*labels[::-1])]
    return Subterm(
        term_name(term),
        tuple(":".join(label.name for label in column) or "Intercept" for column in columns),
        tuple(parts),
        precision,
        tuple(tuple(label.component for label in column) for column in columns),
        tuple(any(label.is_base for label in column) for column in columns),
    )


def _contrast(code: str, factor: Category, full: bool) -> tuple[FactorColumns, list[_Label]]:
    levels, contrast, name = factor.levels, Portable.restore(factor.contrast), display(code)
    variable = variable_of(name)
    if factor.fixed:
        bases, written = _references(code, factor)
        part, coded = _indicator_part(code, len(levels), bases)
        variable = indicated_variable(name)
        texts = [level_text(levels[i]) for i in coded]
        return part, [_Label(f"{variable}[{text}]", Component(variable, text, written)) for text in texts]
    if contrast is None or contrast is patsy.Treatment or type(contrast) in (patsy.Treatment, Reference):
        # Coded here, because patsy would build an identity matrix of the levels' number squared.
        reference = getattr(contrast, "reference", None)
        base = _base(code, factor, reference)
        part, coded = _indicator_part(code, len(levels), [] if full else [base])
        chosen = reference is not None or isinstance(levels[base], bool)
        labels = [
            _Label(
                f"{name}[{'' if full else 'T.'}{levels[i] if isinstance(levels[i], str) else repr(levels[i])}]",
                Component(variable, level_text(levels[i]), "" if full else level_text(levels[base])),
                chosen and i == base,
            )
            for i in coded
        ]
        return part, labels
    try:
        coding = code_contrast_matrix(full, levels, contrast)
    except (patsy.PatsyError, AttributeError, TypeError, ValueError, IndexError) as error:
        raise FormulaError(f"Cannot code {name}: {getattr(error, 'message', error)}.") from None
    if len(coding.matrix) != len(levels):
        raise FormulaError(
            f"The contrast of {name} has {len(coding.matrix)} rows, but the sample has {len(levels)} levels."
        )
    labels = [_Label(name + suffix, Component(variable, suffix.strip("[]"))) for suffix in coding.column_suffixes]
    return FactorColumns(code, coding.matrix.shape[1], contrast=np.array(coding.matrix.T, float)), labels


def _indicator_part(code: str, size: int, bases: list[int]) -> tuple[FactorColumns, list[int]]:
    """A column for each level but the bases; and those levels' positions."""
    coded = np.delete(np.arange(size), bases)
    column_of = np.full(size, -1)
    column_of[coded] = np.arange(len(coded))
    return FactorColumns(code, len(coded), column_of), coded.tolist()


def indicated_variable(name: str) -> str:
    """A factor's variable, without the C() or i() around it."""
    return variable_of("C" + name[1:] if name.startswith("i(") else name)


def _references(code: str, factor: Category) -> tuple[list[int], str]:
    """The positions of an `i` term's references among the sample's levels, and the references in words."""
    assert isinstance(factor.contrast, Indicators)
    levels, given = factor.levels, factor.contrast.references
    references = levels[:1] if given is None else [_as_level(reference, levels) for reference in given]
    sampled = [reference for reference in dict.fromkeys(references) if reference in levels]
    unknown = [reference for reference in references if reference not in (*levels, *factor.absent)]
    if unknown or (references and not sampled):
        where = f"no value of {indicated_variable(display(code))}" if unknown else "not in the estimation sample"
        raise FormulaError(
            f"In {display(code)}, the reference {(unknown or references)[0]!r} is {where}. "
            f"Choose from {listing((repr(one) if isinstance(one, str) else level_text(one) for one in levels), 20)}."
        )
    return [levels.index(reference) for reference in sampled], ", ".join(map(level_text, sampled))


def _as_level(reference: Hashable, levels: list[Hashable]) -> Hashable:
    """A date may be typed as text, a year as a number, and 0.3 for what float32 makes of it."""
    with suppress(ValueError), np.errstate(over="ignore"):
        if isinstance(reference, str) and isinstance(levels[0], pd.Timestamp):
            return pd.Timestamp(reference, tz=getattr(levels[0], "tz", None))
        if isinstance(reference, str) and type(levels[0]) is date:
            return date.fromisoformat(reference)
        if isinstance(reference, str | Integral) and isinstance(levels[0], pd.Period):
            return pd.Period(str(reference), getattr(levels[0], "freq", None))
        if isinstance(reference, float) and reference % 1 and reference not in levels:
            return stored if (stored := float(np.float32(reference))) in levels else float(reference)
    return reference.item() if isinstance(reference, np.number) else reference


def _base(code: str, factor: Category, reference: Hashable) -> int:
    """The base level's position in the sample's levels."""
    levels = factor.levels
    if reference is None:
        return 0
    level = _at_position(factor, reference) if _is_position(factor, reference) else _as_level(reference, levels)
    if level in levels:
        return levels.index(level)
    raise FormulaError(
        f"The base level {level!r} of {display(code)} is not in the estimation sample. "
        f"Choose from {listing(map(repr, levels))}."
    )


def _is_position(factor: Category, reference: Hashable) -> bool:
    """As in patsy, a whole number that is no level is a position, which counts a categorical's unused levels too."""
    size, known = len(factor.order or factor.levels), (*factor.levels, *factor.absent)
    in_range = isinstance(reference, Integral) and -size <= int(reference) < size
    return in_range and reference not in known and not isinstance(factor.contrast, Reference)


def _at_position(factor: Category, position: Hashable) -> Hashable:
    assert isinstance(position, Integral)
    return (factor.order or factor.levels)[int(position)]


def doubtful_base(code: str, factor: Category) -> list[str]:
    """Among levels that are numbers, `Treatment(-1)` was more likely meant as a level than as the last one."""
    reference = getattr(Portable.restore(factor.contrast), "reference", None)
    if not _is_position(factor, reference) or not any(isinstance(level, Number) for level in factor.levels):
        return []
    level = level_text(_at_position(factor, reference))
    return [
        WarningNote(
            f"{display(code)} has no level {reference}, so that is taken for a position, and the base is {level}. "
            "Name a level that the data have."
        )
    ]
