"""`Inference`: what an `Estimates` holds. Other modules of the package read estimates, or make them, through it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from robustreg.algebra.matrix import Array
from robustreg.covariance.assemble import sandwich_of
from robustreg.covariance.base import Covariance
from robustreg.covariance.notes import variance_notes, zero_variance_notes
from robustreg.covariance.sandwich import Sandwich
from robustreg.covariance.scores import Scores
from robustreg.errors import DataError, HypothesisError, Note, WarningNote, listing
from robustreg.inference.hypothesis import HypothesisTest, t_table
from robustreg.inference.names import Names
from robustreg.inference.restrictions import HypothesisReader
from robustreg.report import stata

InheritedNotes: TypeAlias = Callable[[Array, Sequence[str]], list[Note]]
"""A function from the Jacobian and the names of some derived estimates to the cautions that they take from the fit."""


@dataclass(frozen=True)
class TableText:
    """What a table of estimates says around its numbers."""

    outcome: str = ""
    above: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Inference:
    """Named estimates, their covariance, and whether tests use t and F."""

    names: Names
    params: Array
    sandwich: Sandwich
    use_t: bool
    text: TableText = TableText()
    inestimable: tuple[int, ...] = ()
    """The estimates that have no value. `params` holds zero for them, and they have no variance."""

    @classmethod
    def given(cls, params: pd.Series | Mapping[str, float] | ArrayLike, cov: ArrayLike, df: float | None) -> Inference:
        """Estimates and a covariance matrix that the user computed elsewhere."""
        if df is not None and not (isinstance(df, Real) and df > 0):
            raise DataError(f"df must be a positive number or None, not {df!r}.")
        labels, values, matrix = _checked(params, cov)
        df = np.inf if df is None else df
        return cls(Names.plain(labels), values, Sandwich.from_matrix(matrix, df), bool(np.isfinite(df)))

    @classmethod
    def from_scores(
        cls,
        names: Names,
        params: Array,
        scores: Scores,
        covariance: Covariance,
        *,
        use_t: bool,
        text: TableText = TableText(),
    ) -> Inference:
        """Estimates with the covariance of their scores. The covariance's caption and notes are added to `text`."""
        covariance = covariance.with_bandwidth(scores)
        meat = covariance.meat(scores)
        sandwich = sandwich_of(scores, covariance, meat)
        notes = variance_notes(sandwich, meat, names.labels) + zero_variance_notes(sandwich, names.labels, WarningNote)
        caption = meat.labels.caption or f"({meat.labels.label} standard errors)"
        return cls(
            names, params, sandwich, use_t, TableText(text.outcome, (*text.above, caption), (*text.notes, *notes))
        )

    @property
    def values(self) -> Array:
        """The estimates, with NaN for those that are not estimable."""
        values = self.params.copy()
        values[list(self.inestimable)] = np.nan
        return values

    @property
    def constrained(self) -> list[str]:
        """The names of the estimates that constraints fix."""
        fixed = np.nonzero(~self.sandwich.bread_root.any(axis=1))[0]
        return [self.names.labels[j] for j in fixed if j not in self.inestimable]

    def inherited_notes(self, notes: Sequence[str], jacobian: Array, labels: Sequence[str]) -> list[Note]:
        """These estimates' cautions on their instruments, restated for the functions `labels` that they affect.

        Other cautions, such as that on few clusters, depend on the function, so derived estimates have their own.
        """
        concerned: dict[str, list[str]] = {}
        for note in notes:
            if isinstance(note, Note) and "instruments" in note.caution:
                concerned.setdefault(note.caution, []).extend(note.about)
        inherited = []
        for caution, names in concerned.items():
            columns = jacobian[:, np.isin(self.names.labels, names)]
            if affected := list(dict.fromkeys(compress(labels, map(np.any, columns)))):
                inherited.append(Note(f"For {listing(affected, 4)}, {caution}.", affected, caution=caution))
        return inherited

    def table(self, alpha: float = 0.05) -> Array:
        return t_table(self.values, self.sandwich, self.use_t, alpha)

    def reader(self) -> HypothesisReader:
        return HypothesisReader(self.names, self.params, self.sandwich.standard_errors)

    def sandwich_of(self, members: Sequence[int]) -> Sandwich:
        selection = np.zeros((len(members), len(self.params)))
        selection[np.arange(len(members)), members] = 1.0
        return self.sandwich.transformed(selection)

    def chosen(self, terms: str | Sequence[str] | None) -> list[int]:
        """The estimates that some names, terms or wildcards stand for; by default all."""
        names, found = self.names, []
        for pattern in [] if terms is None else [terms] if isinstance(terms, str) else terms:
            if not (
                matches := [name for name in names.matching_or_main_effect(str(pattern)) if name in names.position]
            ):
                raise HypothesisError(f"There is no coefficient {pattern!r}.{names.hint(str(pattern))}")
            found += [names.position[name] for name in matches]
        if terms is not None and not found:
            raise HypothesisError("terms is empty. Name at least one coefficient, or leave it out for all.")
        return list(range(len(self.params))) if terms is None else list(dict.fromkeys(found))

    def with_tests(self, members: Sequence[int]) -> list[int]:
        """The members that have a usable variance."""
        return [
            j for j in members if not (self.sandwich.has_zero_variance[j] or np.isnan(self.sandwich.standard_errors[j]))
        ]

    def test_zero(self, members: Sequence[int]) -> HypothesisTest:
        """The Wald test that some estimates are all zero."""
        words = tuple(f"{self.names.shown(self.names.labels[j])} = 0" for j in members)
        test = HypothesisTest.wald(self.params[list(members)], self.sandwich_of(members), self.use_t, ", ".join(words))
        return replace(test, restrictions=words)

    def coefficients(self, alpha: float, label: str, table: Array, shown: Sequence[str]) -> stata.CoefficientTable:
        """Stata's table of some names, from `table(alpha)`."""
        table, names = table.copy(), self.names
        table[self.sandwich.has_zero_variance, 1] = np.nan
        lines = table.tolist()
        rows = [(names.shown(name), lines[names.position[name]] if name in names.position else None) for name in shown]
        show_df = self.use_t and self.sandwich.satterthwaite_df is not None
        letter = "t" if self.use_t else "z"
        fixed = set(map(names.shown, self.constrained))
        level = 100 * (1 - alpha)
        return stata.CoefficientTable(self.text.outcome, rows, letter, level, label, show_df, constrained=fixed)


def _checked(
    params: pd.Series | Mapping[str, float] | ArrayLike, cov: pd.DataFrame | ArrayLike
) -> tuple[list[str], Array, Array]:
    """Names, estimates and covariance from another package, aligned and validated."""
    if isinstance(params, Mapping):
        params = pd.Series(params)
    labels = params.index if isinstance(params, pd.Series) and not isinstance(params.index, pd.RangeIndex) else None
    if isinstance(cov, pd.DataFrame) and not isinstance(cov.index, pd.RangeIndex):
        labels = cov.index if labels is None else labels
        if not (
            labels.is_unique and cov.shape == (len(labels),) * 2 and set(labels) == set(cov.index) == set(cov.columns)
        ):
            raise DataError(f"The rows and columns of cov must be named as the estimates are: {listing(labels)}.")
        cov = cov.loc[labels, labels]
    try:
        values, matrix = np.array(params, dtype=float, ndmin=1), np.array(cov, dtype=float, ndmin=2, order="C")
    except (TypeError, ValueError):
        raise DataError("params and cov must hold numbers.") from None
    if values.ndim != 1 or not len(values) or matrix.shape != (len(values), len(values)):
        raise DataError(f"params has the shape {values.shape} and cov {matrix.shape}; they must be (k,) and (k, k).")
    names = [f"b{j}" for j in range(len(values))] if labels is None else [str(label) for label in labels]
    if len(set(names)) < len(names):
        raise DataError("The estimates' names must differ from each other.")
    known = ~np.isnan(matrix.diagonal())
    usable = matrix[np.ix_(known, known)]
    if not (np.isfinite(values).all() and np.isfinite(usable).all()):
        raise DataError("params and cov must be finite. Drop the estimates that are missing.")
    if (usable.diagonal() < 0).any():
        raise DataError("cov has a negative variance, so it is not a covariance matrix.")
    errors = np.sqrt(usable.diagonal())
    if (np.abs(usable - usable.T) > 1e-6 * np.outer(errors, errors)).any():
        raise DataError("cov is not symmetric, so it is not a covariance matrix.")
    return names, values, (matrix + matrix.T) / 2
