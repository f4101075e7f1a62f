"""Finding coefficients that have the same name in several fits, but estimate different quantities.

Besides its name, three things define a coefficient:

- The omitted columns that are collinear with its own. If x₂ = c·x₁ is omitted, b₁ estimates β₁ + cβ₂.
- The coding of each categorical variable: its reference level, or for other contrasts its set of levels.
- The parameters that a transformation takes from the sample, such as a standard deviation or a spline's knots.

The last two also define the lower-order terms: in `x * g`, the coefficient of x is the slope at g's reference level.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import LocalRows
from robustreg.coefficient_names import UNKNOWN_BASE, normalized_name
from robustreg.data.dataset import Dataset
from robustreg.data.variables import Numbers
from robustreg.errors import RobustregError, listing
from robustreg.estimation.equation import FittedEquation
from robustreg.formula.coding import Category
from robustreg.inference.names import Names
from robustreg.sample.model_data import Sample

_COMPARED_ROWS = 200
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Conflict:
    """One reason why some coefficients cannot be compared across fits."""

    cause: str
    remedy: str
    coefficients: list[tuple[str, str]]
    """The name of the fit and of the coefficient, for each coefficient that is affected."""


@dataclass(frozen=True)
class CoefficientDefinitions:
    """What one fit's coefficients mean."""

    names: Names
    collinear_with: Mapping[str, frozenset[str]]
    """The omitted columns whose effects each coefficient includes."""
    equation: FittedEquation | None = None
    """None for a fit that was loaded from a file."""

    @classmethod
    def of(cls, equation: FittedEquation) -> CoefficientDefinitions:
        columns = np.array(equation.regressors.names, dtype=object)
        omitted = columns[~equation.kept]
        involved = zip(columns, equation.unidentified != 0, strict=True)
        return cls(equation.names, {name: frozenset(omitted[row]) for name, row in involved}, equation)

    def depending_on(self, variable: str, *, only_origin: bool = False) -> list[str]:
        """The coefficients that change when a variable is coded differently, or when only its origin moves."""
        identities = self.names.identities
        terms = {label: frozenset(part.variable for part in identities.get(label, ())) for label in self.names.labels}
        containing = {term for term in terms.values() if variable in term}
        affected = {term - {variable} for term in containing} | (set() if only_origin else containing)
        return [label for label, term in terms.items() if term in affected]

    def references(self) -> dict[str, str]:
        """The reference level of each categorical variable that has one."""
        parts = (part for identity in self.names.identities.values() for part in identity)
        return {part.variable: part.base for part in parts if part.base not in ("", UNKNOWN_BASE)}

    def factors(self) -> Iterator[tuple[str, str, bool]]:
        """Each factor's code, its variable, and whether it is coded by contrasts other than dummy variables."""
        for subterm in self.equation.regressors.subterms if self.equation else ():
            for factor, part in zip(subterm.factors, subterm.identities[0], strict=False):
                if isinstance(factor.key, str):
                    yield factor.key, part.variable, factor.contrast is not None


def conflicts_between(fits: Mapping[str, CoefficientDefinitions]) -> list[Conflict]:
    """The conflicts among the coefficients of some fits, which are given by the names that messages use for them."""
    conflicts = (*_omitted_columns(fits), *_reference_levels(fits), *_sample_dependent_factors(fits))
    return [conflict for conflict in conflicts if conflict.coefficients]


def _differing(definitions: Iterable[tuple[str, str, object]]) -> list[tuple[str, str]]:
    """From triples of a fit, a coefficient and its definition, the coefficients whose name has several definitions."""
    by_name: dict[str, dict[tuple[str, str], object]] = defaultdict(dict)
    for fit, label, definition in definitions:
        by_name[normalized_name(label)][fit, label] = definition
    return [pair for group in by_name.values() if len(set(group.values())) > 1 for pair in group]


def _omitted_columns(fits: Mapping[str, CoefficientDefinitions]) -> Iterator[Conflict]:
    if not any(fit.names.omitted for fit in fits.values()):
        return
    omitted = {
        (name, label): fit.collinear_with.get(label, frozenset())
        for name, fit in fits.items()
        for label in fit.names.labels
    }
    differing = _differing((*pair, frozenset(map(normalized_name, columns))) for pair, columns in omitted.items())
    where = dict.fromkeys(f"{column} in {name}" for name, label in differing for column in sorted(omitted[name, label]))
    cause = f"Other coefficients include the effect of a column that was omitted as collinear ({listing(where)})"
    yield Conflict(cause, "Remove that column from every formula.", differing)


def _reference_levels(fits: Mapping[str, CoefficientDefinitions]) -> Iterator[Conflict]:
    by_variable: dict[str, dict[str, str]] = defaultdict(dict)
    for name, fit in fits.items():
        for variable, level in fit.references().items():
            by_variable[variable][name] = level
    for variable, levels in by_variable.items():
        if len(set(levels.values())) > 1:
            examples = {level: name for name, level in reversed(levels.items())}
            where = listing(f"{level} in {name}" for level, name in sorted(examples.items()))
            yield Conflict(
                f"The reference level of {variable} differs ({where})",
                f"Choose a level that every sample has, with C({variable}, Treatment(level)).",
                _differing(
                    (name, label, level)
                    for name, level in levels.items()
                    for label in fits[name].depending_on(variable)
                ),
            )


def _sample_dependent_factors(fits: Mapping[str, CoefficientDefinitions]) -> Iterator[Conflict]:
    samples: dict[tuple[str, str, bool], dict[str, Sample]] = defaultdict(dict)
    for name, fit in fits.items():
        for factor in fit.factors():
            assert fit.equation is not None
            samples[factor][name] = fit.equation.prediction_basis[0]
    for (code, variable, has_contrasts), by_fit in samples.items():
        first, *others = by_fit
        changes = {name: _change(code, has_contrasts, by_fit[first], by_fit[name]) for name in others}
        if any(changes.values()):
            only_origin = "coding" not in changes.values()
            yield Conflict(
                f"The coding of {variable} is computed from each fit's own sample",
                "Compute its columns once, in the data, before fitting.",
                _differing(
                    (name, label, changes.get(name, ""))
                    for name in by_fit
                    for label in fits[name].depending_on(variable, only_origin=only_origin)
                ),
            )


def _change(code: str, has_contrasts: bool, a: Sample, b: Sample) -> str:
    """How a factor differs between two samples: in its "coding", only in its "origin", or not at all ("")."""
    factor_a, factor_b = a.info.factors[code], b.info.factors[code]
    if isinstance(factor_a, Category) and isinstance(factor_b, Category):
        return "coding" if has_contrasts and factor_a.levels != factor_b.levels else ""
    expression = a.info.bound.expressions[code]
    if expression.program is None or expression.relative or not expression.columns or not isinstance(a.rows, LocalRows):
        return ""
    rows = a.rows.positions()[:: 1 + a.size // _COMPARED_ROWS]
    table = Dataset(pd.DataFrame({name: a.data.table[name][rows] for name in expression.columns}), frozen=True)
    in_a, in_b = _values(a, code, table), _values(b, code, table)
    if in_a is None:
        return ""
    if in_b is None or in_a.shape != in_b.shape:  # a spline is not defined beyond the range of its own sample
        return "coding" if expression.is_stateful else ""
    difference, tolerance = in_a - in_b, _TOLERANCE * np.ptp(in_a, axis=0)
    if (np.ptp(difference, axis=0) > tolerance).any():
        return "coding"
    return "origin" if (np.abs(difference) > tolerance).any() else ""


def _values(sample: Sample, code: str, table: Dataset) -> Array | None:
    """A numeric factor on a table, with the parameters that it has in a sample; None if it is not defined there."""
    try:
        variable = sample.info.evaluate(table, [code])[code]
    except RobustregError:
        return None
    return variable.values.astype(float) if isinstance(variable, Numbers) else None
