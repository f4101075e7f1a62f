"""The data's columns as a model uses them: which are categorical, their levels, and their summary statistics."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.algebra.quantiles import weighted_quantile
from robustreg.algebra.rows import LocalRows
from robustreg.caching import cached_property
from robustreg.coefficient_names import indicated_variable, level_text
from robustreg.data.dataset import Dataset
from robustreg.data.variables import floats, kind_of
from robustreg.errors import DataError, EstimationError, listing, suggestion
from robustreg.formula.coding import Category
from robustreg.formula.columns import Columns
from robustreg.formula.design_info import DesignInfo
from robustreg.formula.quoting import display, factors_of
from robustreg.margins.derivatives import ColumnRange
from robustreg.margins.outside_data import reads_outside_data
from robustreg.roles import Role
from robustreg.sample.model_data import Sample

MAX_LEVELS = 1000
STATISTIC = re.compile(r"mean|median|min|max|p[1-9]\d?")


@dataclass(frozen=True)
class MarginsSample:
    """A fit's regressors and its estimation sample. `rows` are always positions in that sample."""

    estimation_sample: Sample
    regressors: Columns

    @property
    def info(self) -> DesignInfo:
        return self.estimation_sample.info

    @property
    def table(self) -> Dataset:
        """The user's data, including the rows outside the estimation sample."""
        return self.estimation_sample.data.table

    @cached_property
    def rows(self) -> LocalRows:
        return self.estimation_sample.rows.in_memory("margins")

    @cached_property
    def factor_codes(self) -> list[str]:
        """The codes of the regressors' factors, in the formula's order."""
        formula, used = self.info.bound.formula, set(self.regressors.keys)
        terms = (*formula.regressors, *formula.endogenous, *formula.instruments)  # a first stage has the instruments
        return [code for code in factors_of(terms) if code in used]

    def columns_of(self, code: str) -> tuple[str, ...]:
        """The columns of the data that a factor is computed from."""
        return self.info.bound.expressions[code].columns

    def is_relative(self, code: str) -> bool:
        """Whether a factor's value in one row depends on other rows, as that of a lag or a rank does."""
        expression = self.info.bound.expressions[code]
        return expression.relative or expression.lags

    @cached_property
    def columns(self) -> list[str]:
        """The columns of the data that the regressors are computed from."""
        return list(dict.fromkeys(name for code in self.factor_codes for name in self.columns_of(code)))

    @cached_property
    def absorbed_columns(self) -> list[str]:
        """The columns of the data that define the fixed effects and the absorbed slopes."""
        bound = self.info.bound
        expressions = [*bound.effects.values(), *(bound.expressions[code] for _, code in bound.formula.slopes)]
        return [name for expression in expressions for name in expression.columns]

    def require_changeable(self, name: str) -> None:
        """Raise an error unless margins can set or change this column."""
        if outside := [
            display(code) for code in self.factor_codes if reads_outside_data(self.info, code, self.table, name)
        ]:
            raise EstimationError(
                f"{listing(outside)} takes {name} from data outside the model, which margins cannot "
                f"change. Write {name} alone in the formula."
            )
        if name not in (*self.columns, *self.absorbed_columns):
            known = f"The regressors depend on {listing(self.columns)}."
            hint = "" if name in self.table else suggestion(name, self.columns)
            raise DataError(f"Cannot compute margins for {name!r}, because no regressor depends on it.{hint} {known}")
        if relative := [
            display(code) for code in self.factor_codes if name in self.columns_of(code) and self.is_relative(code)
        ]:
            raise EstimationError(
                f"{listing(relative)} takes {name} from other rows, so changing it in one row has no single effect. "
                "Make that term a column of the data. If it is a lag, use lincom for the sum of the coefficients."
            )

    def values(self, name: str, rows: Array | slice) -> Array:
        return self.table[name][self.rows.at(rows).where]

    def weights(self, rows: Array | slice) -> Array:
        block = self.rows.at(rows)
        return block[Role.WEIGHTS] if Role.WEIGHTS in self.estimation_sample.roles.given else np.ones(block.size)

    def categorical_factor(self, name: str) -> str | None:
        """The code of the factor that treats this column as categorical, if there is one."""
        codes = (code for code in self.factor_codes if isinstance(self.info.factors[code], Category))
        return next((code for code in codes if indicated_variable(display(code)) == name), None)

    def is_categorical(self, name: str) -> bool:
        return self.categorical_factor(name) is not None or kind_of(self.table[name]) != "number"

    def groups(self, name: str) -> tuple[Array, list[Hashable]]:
        """The position of each row's value among the column's levels (−1 if it is missing), and the sorted levels."""
        values = self.values(name, slice(None))
        try:
            codes, levels = pd.factorize(values, sort=True)
        except TypeError:  # labels of mixed types
            codes, levels = pd.factorize(values)
        if len(levels) > MAX_LEVELS:
            raise DataError(
                f"{name} has {len(levels):,} distinct values, and the limit for a margin at each is {MAX_LEVELS:,}. "
                "List some values in at=, or bin the variable."
            )
        return codes, pd.Index(levels).tolist()

    def levels(self, name: str) -> list[Hashable]:
        factor = self.info.factors.get(self.categorical_factor(name) or "")
        return list(factor.levels) if isinstance(factor, Category) else self.groups(name)[1]

    def reference_level(self, name: str) -> Hashable:
        """The reference level of a categorical column, or its first level if its coding has none."""
        code, levels = self.categorical_factor(name), self.levels(name)
        for subterm in self.regressors.subterms:
            for j, factor in enumerate(subterm.factors):
                if factor.key == code and factor.column_of is not None:
                    coded = {
                        identity[j].level
                        for identity, is_reference in zip(subterm.identities, subterm.bases, strict=True)
                        if not is_reference
                    }
                    uncoded = [level for level in levels if coded and level_text(level) not in coded]
                    if uncoded:
                        return uncoded[0]
        return levels[0]

    def statistic(self, name: str, which: str, rows: Array | slice) -> float:
        """A weighted statistic of a column. As in Stata, a percentile at a jump is the mean of its two sides."""
        x, w = floats(self.values(name, rows)), self.weights(rows)
        if (missing := np.isnan(x)).any():  # the formula may handle missing values itself
            x, w = x[~missing], w[~missing]
        if not len(x):
            return np.nan
        if which in ("mean", "min", "max"):
            return float(w @ x / w.sum() if which == "mean" else getattr(x, which)())
        return weighted_quantile(x, w, 0.5 if which == "median" else int(which[1:]) / 100)

    def column_range(self, name: str) -> ColumnRange:
        x = floats(self.values(name, slice(None)))
        subsample = x[:: 1 + len(x) // 4096]
        return ColumnRange(
            float(np.nanmin(x)),
            float(np.nanmax(x)),
            float(np.nanmean(np.abs(subsample - np.nanmean(subsample)))) or float(np.nanmax(x) - np.nanmin(x)),
        )

    def constant_column(self, name: str, value: Hashable, size: int) -> Array:
        """A column that repeats one value, in the dtype of the data's column if that can hold the value."""
        dtype = self.table[name].dtype
        if not self.is_categorical(name):
            return np.full(size, value, dtype=np.int64 if dtype.kind in "iu" and isinstance(value, int) else float)
        return (
            np.full(size, value, dtype=dtype)
            if isinstance(dtype, np.dtype) and dtype.kind in "biufO"
            else pd.array([value] * size, dtype=dtype)
        )

    def factors_using(self, names: Iterable[str]) -> tuple[str, ...]:
        """The codes of the factors that change when these columns change."""
        changed = set(names)
        return tuple(
            code for code in self.factor_codes if changed & set(self.columns_of(code)) and not self.is_relative(code)
        )
