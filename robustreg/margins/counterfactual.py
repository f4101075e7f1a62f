"""The design for rows of the sample with some columns set to other values, and its derivative.

Only the factors that use those columns are evaluated again, with what they learned from the sample held fixed.
A term's columns are products of its factors' columns, so its derivative follows from theirs by the product rule.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.rows import LocalRows
from robustreg.data.dataset import Dataset
from robustreg.data.variables import Labels, floats
from robustreg.errors import DataError, EstimationError, listing
from robustreg.formula.coding import Category
from robustreg.formula.columns import Columns, FactorColumns
from robustreg.formula.quoting import display
from robustreg.margins.derivatives import ColumnRange, derivative
from robustreg.margins.sample import MarginsSample
from robustreg.margins.settings import value_text


@dataclass(frozen=True)
class CounterfactualDesign:
    """Some rows of a design matrix, as a sum of parts: each some columns, and where they stand."""

    parts: list[tuple[Array, Matrix]]
    width: int

    def __add__(self, other: CounterfactualDesign) -> CounterfactualDesign:
        return CounterfactualDesign(self.parts + other.parts, self.width)

    def times(self, slopes: Array) -> Array | float:
        return sum((matrix.times(slopes[at]) for at, matrix in self.parts), 0.0)

    def inner(self, weights: Array) -> Array:
        total = np.zeros(self.width)
        for at, matrix in self.parts:
            total[at] += matrix.inner(weights)
        return total


@dataclass(frozen=True)
class FactorValues:
    """The values of factors on some rows, and the derivatives of those that have one."""

    columns: Columns
    size: int
    values: Mapping[Hashable, Array]
    slopes: Mapping[Hashable, Array] = field(default_factory=dict)

    def design(
        self, keys: Iterable[Hashable], *, using: bool = True, values: Mapping[Hashable, Array] | None = None
    ) -> CounterfactualDesign:
        """The columns that are `using` any of some factors, or else the others."""
        keys, pieces = set(keys), self.columns.subterms
        chosen = [any(part.key in keys for part in piece.factors) == using for piece in pieces]
        at = np.flatnonzero(np.repeat(chosen, [len(piece.names) for piece in pieces]))
        columns = Columns(tuple(piece for piece, wanted in zip(pieces, chosen, strict=True) if wanted))
        matrix = columns(LocalRows({**self.values, **(values or {})}, self.size).whole())
        return CounterfactualDesign([(at, matrix)] if len(at) else [], len(self.columns))

    def derivative(self) -> CounterfactualDesign:
        parts = (self.design([key], values={key: slope}) for key, slope in self.slopes.items())
        return sum(parts, CounterfactualDesign([], len(self.columns)))

    def part_sums(self, weights: Array) -> tuple[dict[Hashable, Array], dict[Hashable, Array]]:
        """The weighted sum of each factor's columns in each term, and of their derivatives."""
        sums: tuple[dict[Hashable, Array], ...] = {}, {}
        for found, source in zip(sums, (self.values, self.slopes), strict=True):
            for i, piece in enumerate(self.columns.subterms):
                for j, part in enumerate(piece.factors):
                    if part.key in source and part.column_of is not None:
                        found[i, j] = np.bincount(part.column_of[source[part.key]] + 1, weights, part.width + 1)[
                            None, 1:
                        ]
                    elif part.key in source:
                        found[i, j] = (part.values(LocalRows(source, self.size).whole()) @ weights)[None]
        return sums[0], sums[1]

    @classmethod
    def of_means(
        cls, columns: Columns, values: Mapping[Hashable, Array], slopes: Mapping[Hashable, Array]
    ) -> FactorValues:
        """One row in which each factor's columns are their means, so that crossed categories multiply their shares."""
        pieces = [
            replace(piece, factors=tuple(FactorColumns((i, j), part.width) for j, part in enumerate(piece.factors)))
            for i, piece in enumerate(columns.subterms)
        ]
        values, slopes = (
            {key: one[:, 0] if one.shape[1] == 1 else one for key, one in source.items()} for source in (values, slopes)
        )
        return cls(Columns(tuple(pieces)), 1, values, slopes)


class Counterfactuals:
    """Evaluates factors on changed rows. What is the same for all rows is evaluated once."""

    def __init__(self, subject: MarginsSample) -> None:
        self.subject = subject
        self._constants: dict[Hashable, Array] = {}
        self._spans: dict[str, ColumnRange] = {}
        self._sloped: set[tuple[str, str]] = set()

    def observed(self, rows: Array | slice) -> FactorValues:
        block, regressors = self.subject.rows.at(rows), self.subject.regressors
        return FactorValues(regressors, block.size, {key: block[key] for key in regressors.input_keys})

    def changed(
        self, observed: FactorValues, rows: Array | slice, setting: Mapping[str, Hashable], column: str = ""
    ) -> FactorValues:
        """The factors under a setting, with their derivatives with respect to a column."""
        values = {code: self._on(code, rows, observed.size, setting, "") for code in self.subject.using(setting)}
        slopes: dict[Hashable, Array] = {
            code: self._on(code, rows, observed.size, setting, column) for code in self.subject.using([column])
        }
        return FactorValues(observed.columns, observed.size, dict([*observed.values.items(), *values.items()]), slopes)

    def _on(self, code: str, rows: Array | slice, size: int, setting: Mapping[str, Hashable], column: str) -> Array:
        subject, names = self.subject, self.subject.sources(code)
        if column and subject.sample.info.bound.expressions[code].program is None:
            return np.broadcast_to(1.0, size)
        if not all(name in setting for name in names):
            columns = {
                name: subject.constant(name, setting[name], size) if name in setting else subject.values(name, rows)
                for name in names
            }
            return self._checked(code, columns, setting, column)
        if (key := (code, column, *(setting[name] for name in names))) not in self._constants:
            self._constants[key] = self._checked(
                code, {name: subject.constant(name, setting[name], 1) for name in names}, setting, column
            )
        return np.broadcast_to(self._constants[key], (size, *self._constants[key].shape[1:]))

    def _checked(self, code: str, columns: dict[str, Array], setting: Mapping[str, Hashable], column: str) -> Array:
        values = self._derivative(code, columns, column) if column else self._evaluate(code, columns)
        if not np.isfinite(values.sum()):
            where = listing(f"{name} = {value_text(setting[name])}" for name in columns if name in setting)
            what = f"has no derivative with respect to {column}" if column else "is not defined"
            advice = " For a jump, compare predictions with at= and lincom." if column else ""
            raise DataError(
                f"{display(code)} {what} {f'at {where}' if where else 'in some rows of the sample'}.{advice}"
            )
        return values

    def _evaluate(self, code: str, columns: dict[str, Array]) -> Array:
        info = self.subject.sample.info
        variable = info.evaluate(Dataset(pd.DataFrame(columns, copy=False), frozen=True), [code])[code]
        values = info.recode(code, variable, None) if isinstance(variable, Labels) else variable.values
        if variable.missing is not None:
            values = values.astype(float)
            values[variable.missing] = np.nan
        return values

    def _derivative(self, code: str, columns: dict[str, Array], column: str) -> Array:
        if isinstance(self.subject.sample.info.factors[code], Category):
            raise _steps_refused(code, column)
        if column not in self._spans:
            self._spans[column] = self.subject.span(column)

        def function(x: Array, rows: Array | slice) -> Array:
            values = self._evaluate(code, {name: x if name == column else one[rows] for name, one in columns.items()})
            return values.reshape(len(x), -1).astype(float, copy=False)

        x = floats(columns[column])
        slopes = derivative(function, x, self._spans[column])
        slopes[np.isnan(x)] = 0.0  # the formula has dealt with these itself, and no change moves them
        if (code, column) not in self._sloped and not (slopes.any() or self._slopes_elsewhere(code, column)):
            raise _steps_refused(code, column)
        self._sloped.add((code, column))
        return slopes[:, 0] if slopes.shape[1] == 1 else slopes

    def _slopes_elsewhere(self, code: str, column: str) -> bool:
        """Whether it has a slope somewhere in the sample, or at least does not change with the column by jumps."""
        subject, rows = self.subject, slice(None, None, 1 + self.subject.rows.n // 4096)
        columns = {name: subject.values(name, rows) for name in subject.sources(code)}
        span = self._spans[column]
        x = floats(columns[column])
        here, beside, far = (
            self._evaluate(code, columns | {column: one})
            for one in (x, x + (np.nanmean(x) - x) * 1e-9, span.low + span.high - x)
        )
        sloped = ((here != beside) & (np.abs(here - beside) < 1e-3 * np.nanmax(np.abs(here - far)))).any()
        return bool(sloped or np.array_equal(here, far, equal_nan=True))


def _steps_refused(code: str, column: str) -> EstimationError:
    return EstimationError(
        f"{display(code)} moves with {column} in steps, so a derivative would leave its effect out. Compare "
        f"predictions with at={{{column!r}: [...]}} and lincom, or make that term a column of the data."
    )
