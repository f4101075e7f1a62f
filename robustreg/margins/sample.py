"""The data's columns as a model uses them: which are categories, their levels, and their statistics."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.algebra.quantiles import weighted_quantile
from robustreg.algebra.rows import LocalRows
from robustreg.caching import cached_property
from robustreg.coefficient_names import indicated_variable, level_text
from robustreg.data.variables import floats, kind_of
from robustreg.errors import DataError, EstimationError, listing, suggestion
from robustreg.formula.coding import Category
from robustreg.formula.columns import Columns
from robustreg.formula.quoting import display, factors_of
from robustreg.margins.derivatives import ColumnRange
from robustreg.roles import Role
from robustreg.sample.model_data import Sample

MOST_LEVELS = 1000
STATISTIC = re.compile(r"mean|median|min|max|p[1-9]\d?")


@dataclass(frozen=True)
class MarginsSample:
    """A fit's regressors and its estimation sample. `rows` are always positions in that sample."""

    sample: Sample
    regressors: Columns

    @cached_property
    def rows(self) -> LocalRows:
        return self.sample.rows.in_memory("margins")

    @cached_property
    def codes(self) -> list[str]:
        """The regressors' factors, in the formula's order."""
        formula, used = self.sample.info.bound.formula, set(self.regressors.keys)
        return [code for code in factors_of((*formula.regressors, *formula.endogenous)) if code in used]

    def sources(self, code: str) -> tuple[str, ...]:
        return self.sample.info.bound.expressions[code].columns

    def is_relative(self, code: str) -> bool:
        expression = self.sample.info.bound.expressions[code]
        return expression.relative or expression.lags

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for code in self.codes for name in self.sources(code)))

    @cached_property
    def absorbed(self) -> list[str]:
        """The columns that the absorbed effects are made of."""
        bound = self.sample.info.bound
        expressions = [*bound.effects.values(), *(bound.expressions[code] for _, code in bound.formula.slopes)]
        return [name for expression in expressions for name in expression.columns]

    def require(self, name: str) -> None:
        """Refuse a column that cannot be set or changed."""
        if outside := [display(code) for code in self.codes if self._reads_elsewhere(code, name)]:
            raise EstimationError(
                f"{listing(outside)} takes {name} from a frame of your own, which margins cannot change. Write {name} "
                "alone in the formula."
            )
        if name not in (*self.columns, *self.absorbed):
            known = f"The regressors are made of {listing(self.columns)}."
            hint = "" if name in self.sample.data.table else suggestion(name, self.columns)
            raise DataError(f"margins speaks of the data's columns, and {name!r} is in no regressor.{hint} {known}")
        if tied := [display(code) for code in self.codes if name in self.sources(code) and self.is_relative(code)]:
            raise EstimationError(
                f"{listing(tied)} takes {name} from other rows, so changing it in one row has no single effect. Use "
                "lincom for a sum of lags, or make that term a column of the data."
            )

    def _reads_elsewhere(self, code: str, name: str) -> bool:
        """As `df.x` and `df["x"]` do."""
        names, column = self.sample.info.bound.expressions[code].names, re.escape(name)
        frames = re.findall(rf"""(\w+)(?:\.{column}\b|\[['"]{column}['"]\])""", code)
        return any(frame in names and not isinstance(names[frame], ModuleType) for frame in frames)

    def values(self, name: str, rows: Array | slice) -> Array:
        return self.sample.data.table[name][self.rows.at(rows).where]

    def weights(self, rows: Array | slice) -> Array:
        block = self.rows.at(rows)
        return block[Role.WEIGHTS] if Role.WEIGHTS in self.sample.roles.given else np.ones(block.size)

    def category(self, name: str) -> str | None:
        """The factor that is this column as a category, if there is one."""
        codes = (code for code in self.codes if isinstance(self.sample.info.factors[code], Category))
        return next((code for code in codes if indicated_variable(display(code)) == name), None)

    def is_category(self, name: str) -> bool:
        return self.category(name) is not None or kind_of(self.sample.data.table[name]) != "number"

    def groups(self, name: str) -> tuple[Array, list[Hashable]]:
        """Each row's level, or −1, and the levels in order."""
        values = self.values(name, slice(None))
        try:
            codes, levels = pd.factorize(values, sort=True)
        except TypeError:  # labels of mixed types
            codes, levels = pd.factorize(values)
        if len(levels) > MOST_LEVELS:
            raise DataError(f"{name} has {len(levels):,} values, too many for a margin each. List some, or bin them.")
        return codes, pd.Index(levels).tolist()

    def levels(self, name: str) -> list[Hashable]:
        factor = self.sample.info.factors.get(self.category(name) or "")
        return list(factor.levels) if isinstance(factor, Category) else self.groups(name)[1]

    def base(self, name: str) -> Hashable:
        """The level that its coding compares the others with; failing that, the first."""
        code, levels = self.category(name), self.levels(name)
        for piece in self.regressors.subterms:
            for j, part in enumerate(piece.factors):
                if part.key == code and part.column_of is not None:
                    plain = {one[j].level for one, base in zip(piece.identities, piece.bases, strict=True) if not base}
                    left_out = [level for level in levels if plain and level_text(level) not in plain]
                    if left_out:
                        return left_out[0]
        return levels[0]

    def statistic(self, name: str, which: str, rows: Array | slice) -> float:
        """Weighted. A percentile that falls on a jump is the average of its two sides, as in Stata."""
        x, w = floats(self.values(name, rows)), self.weights(rows)
        if (missing := np.isnan(x)).any():  # the formula may deal with missing values itself
            x, w = x[~missing], w[~missing]
        if not len(x):
            return np.nan
        if which in ("mean", "min", "max"):
            return float(w @ x / w.sum() if which == "mean" else getattr(x, which)())
        return weighted_quantile(x, w, 0.5 if which == "median" else int(which[1:]) / 100)

    def span(self, name: str) -> ColumnRange:
        x = floats(self.values(name, slice(None)))
        some = x[:: 1 + len(x) // 4096]
        return ColumnRange(
            float(np.nanmin(x)),
            float(np.nanmax(x)),
            float(np.nanmean(np.abs(some - np.nanmean(some)))) or float(np.nanmax(x) - np.nanmin(x)),
        )

    def constant(self, name: str, value: Hashable, size: int) -> Array:
        """A column of one value, in the column's own type where that can hold it."""
        dtype = self.sample.data.table[name].dtype
        if not self.is_category(name):
            return np.full(size, value, dtype=np.int64 if dtype.kind in "iu" and isinstance(value, int) else float)
        return (
            np.full(size, value, dtype=dtype)
            if isinstance(dtype, np.dtype) and dtype.kind in "biufO"
            else pd.array([value] * size, dtype=dtype)
        )

    def using(self, names: Iterable[str]) -> tuple[str, ...]:
        """The factors that change with some columns."""
        changed = set(names)
        return tuple(code for code in self.codes if changed & set(self.sources(code)) and not self.is_relative(code))
