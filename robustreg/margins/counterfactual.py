"""The design matrix with some of the data's columns set to other values, and its derivative.

Only the factors that use those columns are evaluated again. Their parameters, such as centres and knots, keep their
values from the estimation sample. A term's columns are products of its factors' columns, so its derivative follows
from the product rule: ∂(fg)/∂x = (∂f/∂x) g + f (∂g/∂x).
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
    """Some rows of a design matrix X, stored as a sum of matrices that each hold some of its columns."""

    summands: list[tuple[Array, Matrix]]
    """Each summand's positions among the regressors, and its columns."""
    width: int

    def __add__(self, other: CounterfactualDesign) -> CounterfactualDesign:
        return CounterfactualDesign(self.summands + other.summands, self.width)

    def times(self, coefficients: Array) -> Array | float:
        """Xb."""
        return sum((matrix.times(coefficients[at]) for at, matrix in self.summands), 0.0)

    def inner(self, weights: Array) -> Array:
        """X′w."""
        total = np.zeros(self.width)
        for at, matrix in self.summands:
            total[at] += matrix.inner(weights)
        return total


@dataclass(frozen=True)
class FactorValues:
    """The values of the factors in some rows, and their derivatives with respect to one column of the data."""

    columns: Columns
    size: int
    values: Mapping[Hashable, Array]
    derivatives: Mapping[Hashable, Array] = field(default_factory=dict)

    def design(
        self, keys: Iterable[Hashable], *, using: bool = True, values: Mapping[Hashable, Array] | None = None
    ) -> CounterfactualDesign:
        """The regressors that use any of the factors `keys`; with `using=False`, all the other regressors."""
        keys, subterms = set(keys), self.columns.subterms
        chosen = [any(factor.key in keys for factor in subterm.factors) == using for subterm in subterms]
        at = np.flatnonzero(np.repeat(chosen, [len(subterm.names) for subterm in subterms]))
        columns = Columns(tuple(subterm for subterm, wanted in zip(subterms, chosen, strict=True) if wanted))
        matrix = columns(LocalRows({**self.values, **(values or {})}, self.size).whole())
        return CounterfactualDesign([(at, matrix)] if len(at) else [], len(self.columns))

    def derivative(self) -> CounterfactualDesign:
        """∂X/∂x, by the product rule."""
        summands = (
            self.design([key], values={key: factor_derivative}) for key, factor_derivative in self.derivatives.items()
        )
        return sum(summands, CounterfactualDesign([], len(self.columns)))

    def factor_sums(self, weights: Array) -> tuple[dict[Hashable, Array], dict[Hashable, Array]]:
        """The weighted sums of each factor's columns in each subterm, and those of their derivatives."""
        sums: tuple[dict[Hashable, Array], ...] = {}, {}
        for found, source in zip(sums, (self.values, self.derivatives), strict=True):
            for i, subterm in enumerate(self.columns.subterms):
                for j, factor in enumerate(subterm.factors):
                    if factor.key in source and factor.column_of is not None:
                        found[i, j] = np.bincount(factor.column_of[source[factor.key]] + 1, weights, factor.width + 1)[
                            None, 1:
                        ]
                    elif factor.key in source:
                        found[i, j] = (factor.values(LocalRows(source, self.size).whole()) @ weights)[None]
        return sums[0], sums[1]

    @classmethod
    def of_means(
        cls, columns: Columns, values: Mapping[Hashable, Array], derivatives: Mapping[Hashable, Array]
    ) -> FactorValues:
        """One row that has each factor's means. An interaction of categorical variables is a product of shares."""
        subterms = [
            replace(
                subterm, factors=tuple(FactorColumns((i, j), factor.width) for j, factor in enumerate(subterm.factors))
            )
            for i, subterm in enumerate(columns.subterms)
        ]
        values, derivatives = (
            {key: means[:, 0] if means.shape[1] == 1 else means for key, means in source.items()}
            for source in (values, derivatives)
        )
        return cls(Columns(tuple(subterms)), 1, values, derivatives)


class Counterfactuals:
    """Evaluates factors at counterfactual values. A factor that is the same in every row is evaluated once."""

    def __init__(self, sample: MarginsSample) -> None:
        self.sample = sample
        self._constants: dict[Hashable, Array] = {}
        self._ranges: dict[str, ColumnRange] = {}
        self._differentiable: set[tuple[str, str]] = set()

    def observed(self, rows: Array | slice) -> FactorValues:
        """The factors at their observed values."""
        block, regressors = self.sample.rows.at(rows), self.sample.regressors
        return FactorValues(regressors, block.size, {key: block[key] for key in regressors.input_keys})

    def changed(
        self, observed: FactorValues, rows: Array | slice, setting: Mapping[str, Hashable], column: str = ""
    ) -> FactorValues:
        """The factors with the columns of `setting` at its values, and their derivatives with respect to `column`."""
        values = {
            code: self._factor_values(code, rows, observed.size, setting, "")
            for code in self.sample.factors_using(setting)
        }
        derivatives: dict[Hashable, Array] = {
            code: self._factor_values(code, rows, observed.size, setting, column)
            for code in self.sample.factors_using([column])
        }
        return FactorValues(
            observed.columns, observed.size, dict([*observed.values.items(), *values.items()]), derivatives
        )

    def _factor_values(
        self, code: str, rows: Array | slice, size: int, setting: Mapping[str, Hashable], column: str
    ) -> Array:
        """One factor's values under a setting; or, if `column` is given, its derivative with respect to that column."""
        sample, names = self.sample, self.sample.columns_of(code)
        if column and sample.info.bound.expressions[code].program is None:
            return np.broadcast_to(1.0, size)
        if not all(name in setting for name in names):
            columns = {
                name: sample.constant_column(name, setting[name], size)
                if name in setting
                else sample.values(name, rows)
                for name in names
            }
            return self._finite_values(code, columns, setting, column)
        if (key := (code, column, *(setting[name] for name in names))) not in self._constants:
            self._constants[key] = self._finite_values(
                code, {name: sample.constant_column(name, setting[name], 1) for name in names}, setting, column
            )
        return np.broadcast_to(self._constants[key], (size, *self._constants[key].shape[1:]))

    def _finite_values(
        self, code: str, columns: dict[str, Array], setting: Mapping[str, Hashable], column: str
    ) -> Array:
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
        info = self.sample.info
        variable = info.evaluate(Dataset(pd.DataFrame(columns, copy=False), frozen=True), [code])[code]
        values = info.recode(code, variable, None) if isinstance(variable, Labels) else variable.values
        if variable.missing is not None:
            values = values.astype(float)
            values[variable.missing] = np.nan
        return values

    def _derivative(self, code: str, columns: dict[str, Array], column: str) -> Array:
        if isinstance(self.sample.info.factors[code], Category):
            raise _step_function_error(code, column)
        if column not in self._ranges:
            self._ranges[column] = self.sample.column_range(column)

        def function(x: Array, rows: Array | slice) -> Array:
            values = self._evaluate(code, {name: x if name == column else data[rows] for name, data in columns.items()})
            return values.reshape(len(x), -1).astype(float, copy=False)

        x = floats(columns[column])
        derivatives = derivative(function, x, self._ranges[column])
        derivatives[np.isnan(x)] = 0.0  # the formula handles missing values itself, and they stay missing
        if (code, column) not in self._differentiable and not (
            derivatives.any() or self._is_smooth_in_sample(code, column)
        ):
            raise _step_function_error(code, column)
        self._differentiable.add((code, column))
        return derivatives[:, 0] if derivatives.shape[1] == 1 else derivatives

    def _is_smooth_in_sample(self, code: str, column: str) -> bool:
        """Whether a factor has a nonzero derivative somewhere in the sample, or does not change with the column."""
        sample, rows = self.sample, slice(None, None, 1 + self.sample.rows.n // 4096)
        columns = {name: sample.values(name, rows) for name in sample.columns_of(code)}
        bounds = self._ranges[column]
        x = floats(columns[column])
        here, near, far = (
            self._evaluate(code, columns | {column: moved})
            for moved in (x, x + (np.nanmean(x) - x) * 1e-9, bounds.low + bounds.high - x)
        )
        has_derivative = ((here != near) & (np.abs(here - near) < 1e-3 * np.nanmax(np.abs(here - far)))).any()
        return bool(has_derivative or np.array_equal(here, far, equal_nan=True))


def _step_function_error(code: str, column: str) -> EstimationError:
    return EstimationError(
        f"{display(code)} changes with {column} in steps, so a derivative would omit its effect. Compare "
        f"predictions with at={{{column!r}: [...]}} and lincom, or make that term a column of the data."
    )
