"""The absorbed effects of a formula: their singletons, their codes, and their levels' names."""

from __future__ import annotations

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from robustreg.algebra.effects.kinds import singletons
from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import LocalRows, cell_codes, example_rows
from robustreg.coefficient_names import variable_of
from robustreg.data.dataset import Dataset
from robustreg.data.variables import Labels, Variable
from robustreg.errors import DataError, WarningNote, listing
from robustreg.formula.design_info import BoundFormula
from robustreg.formula.expressions.transforms import TransformContext
from robustreg.formula.parsing import Formula
from robustreg.formula.quoting import Term, display, term_name
from robustreg.roles import Role, RoleKey, VariableKey
from robustreg.sample.counts import Variables

_LOOKUP = threading.Lock()
"""An Index builds its hash table on first use, and another of Dask's threads could find it half built."""


def key_of(term: Term) -> VariableKey:
    return RoleKey(Role.EFFECT, ":".join(term))


def terms_of(formula: Formula) -> list[Term]:
    """The groupings after the bar, whether they have constants, slopes or both."""
    return list(dict.fromkeys([*formula.effects, *(term for term, _ in formula.slopes)]))


@dataclass(frozen=True)
class AbsorbedTerm:
    """One grouping after the bar, as the estimation sample has it."""

    term: Term
    has_constant: bool
    slopes: tuple[str, ...]
    """The codes of the variables that have a slope in each level."""
    labels: tuple[pd.Index, ...]
    """For each factor of the term, its label at each level."""
    sizes: Array
    """The rows in each level."""

    @classmethod
    def of(cls, formula: Formula, term: Term, labels: Sequence[pd.Index], sizes: Array) -> AbsorbedTerm:
        slopes = tuple(code for grouping, code in formula.slopes if grouping == term)
        return cls(term, term in formula.effects, slopes, tuple(labels), sizes)

    @property
    def key(self) -> VariableKey:
        return key_of(self.term)

    @property
    def names(self) -> list[str]:
        """Of its constants and of each slope: `firm`, `firm[t]`."""
        name = term_name(self.term)
        slopes = [f"{name}[{display(code)}]" for code in self.slopes]
        return [name, *slopes] if self.has_constant else slopes

    @property
    def levels(self) -> pd.Index:
        names = [display(code) for code in self.term]
        return (
            self.labels[0].rename(names[0]) if len(names) == 1 else pd.MultiIndex.from_arrays(self.labels, names=names)
        )

    def codes_in(self, variables: Variables) -> Array:
        """The level of each row of other data; −1 if the sample has no such level."""
        found = factors(variables, self.term)
        with _LOOKUP:
            if len(found) == 1:
                return np.append(self.levels.get_indexer(found[0].levels), -1)[found[0].codes]
            places = zip(self.levels.levels, found, strict=True)
            codes = [np.append(known.get_indexer(one.levels), -1)[one.codes] for known, one in places]
            return self.levels.get_indexer(pd.MultiIndex(self.levels.levels, codes, verify_integrity=False))


def read_effects(bound: BoundFormula, table: Dataset) -> dict[VariableKey, Variable]:
    return {key_of((code,)): one.evaluate(table, "labels", TransformContext({})) for code, one in bound.effects.items()}


def effect_names(bound: BoundFormula) -> dict[VariableKey, str]:
    return {key_of((code,)): display(code) for code in bound.effects}


def factors(variables: Variables, term: Term) -> list[Labels]:
    return [one for code in term if isinstance(one := variables.others[key_of((code,))], Labels)]


def refuse_fractions(terms: Sequence[AbsorbedTerm]) -> None:
    for code, levels in (pair for one in terms for pair in zip(one.term, one.labels, strict=True)):
        if levels.dtype.kind == "f" and not code.startswith("C(") and np.any(np.nan_to_num(levels, posinf=0.5) % 1):
            raise DataError(
                f"{display(code)} is absorbed as a category, but has fractional values. If it is a regressor, "
                f"put it before the |; if it is a category, write C({display(code)})."
            )


def disguised_slopes(terms: Sequence[AbsorbedTerm]) -> list[str]:
    """Among the regressors C(g):age is a slope for each g. After the bar it is an effect for each cell."""
    notes: list[str] = []
    for one in terms:
        marked, names = [code.startswith("C(") for code in one.term], [variable_of(display(code)) for code in one.term]
        numbers = [i for i, labels in enumerate(one.labels) if labels.dtype.kind in "iuf" and not marked[i]]
        if numbers and any(marked):
            variable = names.pop(numbers[-1])
            text = (
                f"After the bar, {term_name(one.term)} absorbs an effect for each value of {variable}. For a slope in "
                f"each group write {':'.join(names)}[{variable}]; for those cells, {':'.join(names)}:{variable}."
            )
            notes.append(WarningNote(text))
    return notes


def all_singletons(formula: Formula) -> DataError:
    return DataError(
        "The estimation sample is empty: every row is a singleton, alone in a level of "
        f"{listing(map(term_name, terms_of(formula)))}. Absorb a coarser effect, and no fractional values."
    )


def without_singletons(
    formula: Formula, variables: Variables, keep: Array | None, counts: Array | None
) -> tuple[Array | None, int]:
    """The sample without its singletons, and how many there were."""
    if not len(variables.index) or (keep is not None and not keep.any()):
        return keep, 0
    found = [factors(variables, term) for term in terms_of(formula)]
    if keep is None and all(len(one) == 1 and not (one[0].sizes == 1).any() for one in found):
        return keep, 0
    rows = slice(None) if keep is None else keep
    codes = [cell_codes([one.codes[rows] for one in each]) for each in found]
    if (alone := singletons(codes, None if counts is None else counts[rows])).all():
        raise all_singletons(formula)
    if alone.any():
        keep = np.ones(len(alone), dtype=bool) if keep is None else keep.copy()
        keep[np.flatnonzero(keep)[alone]] = False
    return keep, int(alone.sum())


def absorbed_terms(
    formula: Formula, variables: Variables, rows: LocalRows, keep: Array | None
) -> tuple[tuple[AbsorbedTerm, ...], Mapping[VariableKey, Array]]:
    """The terms, and the codes of those that cross several factors."""
    terms, cells = [], {}
    for term in terms_of(formula):
        if len(found := factors(variables, term)) == 1:
            sizes = (
                found[0].sizes if keep is None else np.bincount(found[0].codes[keep], minlength=len(found[0].levels))
            )
            labels, sizes = [found[0].levels[sizes > 0]], sizes[sizes > 0]
        else:
            codes, _ = rows.codes(tuple(key_of((code,)) for code in term))
            example, cells[key_of(term)] = (
                rows.positions()[example_rows(codes)],
                np.zeros(len(variables.index), dtype=int),
            )
            cells[key_of(term)][rows.positions()] = codes
            labels = [one.levels.take(one.codes[example]) for one in found]
            sizes = np.bincount(codes)
        terms.append(AbsorbedTerm.of(formula, term, labels, sizes))
    refuse_fractions(terms)
    return tuple(terms), cells
