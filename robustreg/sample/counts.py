"""The one sample mask, and an account of what it keeps and drops.

`SampleCounts` describes one table. Those of several partitions add up to that of the whole, so levels
and notes are the same wherever the rows live.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import LocalRows
from robustreg.data import text_checks
from robustreg.data.variables import Labels, Numbers, Variable, either, used_levels
from robustreg.errors import DataError, WarningNote, count, listing
from robustreg.formula.coding import Category, Factor, Numeric
from robustreg.formula.design_info import DesignInfo
from robustreg.formula.quoting import display
from robustreg.roles import Role, VariableKey


@dataclass(frozen=True)
class Variables:
    """All that a fit reads from one table, as long as that table."""

    index: pd.Index
    factors: Mapping[str, Variable]
    """The formula's, by code."""
    others: Mapping[VariableKey, Variable]
    """Weights, clusters, effects and the like."""
    names: Mapping[VariableKey, str]
    """What the user calls each of the `others`."""
    outside: Array | None = None
    """The rows that are not in the model's subset. Nothing in them counts."""

    def named(self) -> list[tuple[str, Variable]]:
        return [(display(code), variable) for code, variable in self.factors.items()] + [
            (self.names[key], variable) for key, variable in self.others.items()
        ]

    def numbers(self, key: VariableKey) -> Array | None:
        variable = self.others.get(key)
        return variable.values if isinstance(variable, Numbers) else None

    def incomplete(self) -> Array | None:
        return self.inside(either(*(one.missing for one in (*self.factors.values(), *self.others.values()))))

    def inside(self, mask: Array | None) -> Array | None:
        return mask if mask is None or self.outside is None else either(mask & ~self.outside)

    def keep(self) -> Array | None:
        """The rows that are complete and have a weight; None if that is all of them."""
        weights = self.numbers(Role.WEIGHTS)
        dropped = either(self.incomplete(), self.outside, None if weights is None else weights == 0)
        return None if dropped is None else ~dropped

    def rows(self, info: DesignInfo, keep: Array | None) -> LocalRows:
        """The kept rows, with categories as positions in the fit's levels and other labels as 0, 1, 2, …"""
        values: dict[Hashable, Array] = {}
        for code, variable in self.factors.items():
            values[code] = info.recode(code, variable, keep) if isinstance(variable, Labels) else variable.values
        for key, variable in self.others.items():
            values[key] = _compact(variable, keep) if isinstance(variable, Labels) else variable.values
        if keep is None:
            return LocalRows(values, len(self.index))
        kept = np.flatnonzero(keep)
        return LocalRows(values, len(kept), kept)

    def refuse(self, bad: Array | None, keep: Array | None, problem: str, fix: str) -> None:
        """Raise an error that names the rows of the sample that are `bad`, if there are any."""
        if bad is not None and (bad := bad if keep is None else bad & keep).any():
            where = ", ".join(map(str, self.index[bad][:3])) + (", ..." if bad.sum() > 3 else "")
            raise DataError(f"{problem} in {count(bad.sum(), 'row')} (index {where}). {fix}")

    def check(self, keep: Array | None, frequency: bool) -> None:
        for name, variable in self.named():
            if isinstance(variable, Numbers) and variable.infinite is not None:
                cause = "The log of zero is infinite. " if "log" in name else ""
                self.refuse(variable.infinite, keep, f"{name} is infinite", f"{cause}Drop those rows or make them NaN.")
        if (weights := self.numbers(Role.WEIGHTS)) is not None:
            name = self.names[Role.WEIGHTS]
            self.refuse(weights < 0, keep, f"The weight {name} is negative", "Weights must be zero or more.")
            if frequency:
                fix = 'Frequency weights count rows; for other weights use weight_type="analytic".'
                self.refuse(weights != np.floor(weights), keep, f"The weight {name} is not a whole number", fix)
        if (variances := self.numbers(Role.VARIANCES)) is not None:
            problem = "sigma is not positive definite: a variance is zero or negative"
            self.refuse(variances <= 0, keep, problem, "Variances must be positive.")
        if (variances := self.numbers(Role.SIGMA)) is not None:
            self.refuse(variances < 0, keep, "A variance in sigma is negative", "Variances must be zero or more.")


@dataclass(frozen=True)
class SampleCounts:
    rows: int
    kept: int
    weight: float
    """The sum of the weights in the sample."""
    incomplete: int
    weightless: int
    missing: Counter[str]
    undefined: Counter[str]
    factors: Mapping[str, Factor]

    @classmethod
    def of(cls, variables: Variables, keep: Array | None) -> SampleCounts:
        rows = len(variables.index)
        incomplete = variables.incomplete()
        weights = variables.numbers(Role.WEIGHTS)
        kept = rows if keep is None else int(np.count_nonzero(keep))
        weight, weightless = float(kept), 0
        if weights is not None:
            weight = float(weights.sum(where=True if keep is None else keep, dtype=float))
            weightless = int(
                np.sum((weights == 0) & (True if (gone := either(incomplete, variables.outside)) is None else ~gone))
            )
        elif (variances := variables.numbers(Role.VARIANCES)) is not None:
            weight = float(np.sum(1.0 / (variances if keep is None else variances[keep]), dtype=float))
        named = variables.named() if incomplete is not None else []
        missing = Counter({name: int(m.sum()) for name, v in named if (m := variables.inside(v.missing)) is not None})
        undefined: Counter[str] = Counter()
        if created := {name: v.undefined for name, v in named if v.undefined is not None}:
            # A row that is missing anyway is no surprise, whatever an expression makes of it.
            usual = [
                v.missing if v.undefined is None else v.missing & ~v.undefined
                for _, v in named
                if v.missing is not None
            ]
            unusual = ~np.any(usual + ([] if variables.outside is None else [variables.outside]), axis=0)
            undefined = +Counter({name: int(np.sum(mask & unusual)) for name, mask in created.items()})
        factors = {code: _describe(variable, keep) for code, variable in variables.factors.items()} if kept else {}
        dropped = 0 if incomplete is None else int(np.count_nonzero(incomplete))
        rows -= 0 if variables.outside is None else int(variables.outside.sum())
        return cls(rows, kept, weight, dropped, weightless, missing, undefined, factors)

    def __add__(self, other: SampleCounts) -> SampleCounts:
        both = self.factors and other.factors
        merged = {code: _merge(code, f, other.factors[code]) for code, f in self.factors.items()} if both else None
        return SampleCounts(
            self.rows + other.rows,
            self.kept + other.kept,
            self.weight + other.weight,
            self.incomplete + other.incomplete,
            self.weightless + other.weightless,
            self.missing + other.missing,
            self.undefined + other.undefined,
            merged or self.factors or other.factors,
        )

    def report(self, missing: str) -> list[str]:
        """Notes on the sample. Raises if it is empty, or incomplete under missing="raise"."""
        tally = listing(f"{name}: {rows:,}" for name, rows in sorted(self.missing.items()))
        if self.incomplete and missing == "raise":
            raise DataError(
                f'Values are missing in {count(self.incomplete, "row")} ({tally}). Fill them, or pass missing="drop".'
            )
        notes: list[str] = []
        if self.incomplete:
            notes.append(f"{count(self.incomplete, 'row')} dropped for missing values ({tally}).")
        if self.weightless:
            notes.append(f"{count(self.weightless, 'row')} dropped for a weight of zero.")
        if not self.kept:
            empty = [name for name, rows in self.missing.items() if rows == self.rows]
            cause = f"{listing(empty)} is missing in every row." if empty else " ".join(notes)
            raise DataError(f"The estimation sample is empty: {cause or 'the data, or their subset, have no rows.'}")
        for name, rows in sorted(self.undefined.items()):
            example = "the log or root of a negative number, 0/0, or a value that is not mapped"
            notes.append(WarningNote(f"{name} is not defined in {count(rows, 'row')} ({example}), now dropped."))
        for code, factor in self.factors.items():
            if isinstance(factor, Category):
                notes += [] if factor.declared else text_checks.check_categorical(display(code), factor.levels)
                notes += text_checks.similar_label_notes(display(code), factor.levels)
        return notes

    def sorted_factors(self) -> dict[str, Factor]:
        return {
            code: replace(factor, levels=_in_order(factor)) if isinstance(factor, Category) else factor
            for code, factor in self.factors.items()
        }


def _describe(variable: Variable, keep: Array | None) -> Factor:
    if isinstance(variable, Labels):
        used, levels = used_levels(variable, keep), variable.levels
        order = levels.tolist() if variable.ordered else None
        return Category(levels[used].tolist(), order, levels[~used].tolist(), variable.declared, variable.contrast)
    return Numeric(
        variable.values.shape[1] if variable.values.ndim == 2 else None, variable.precision, variable.has_narrow_range
    )


def _merge(code: str, a: Factor, b: Factor) -> Factor:
    if isinstance(a, Numeric) and isinstance(b, Numeric):
        return Numeric(a.width, max(a.precision, b.precision), a.has_narrow_range and b.has_narrow_range)
    if isinstance(a, Category) and isinstance(b, Category):
        levels, absent = list(dict.fromkeys(a.levels + b.levels)), list(dict.fromkeys(a.absent + b.absent))
        return replace(a, levels=levels, absent=absent, order=a.order if a.order == b.order else None)
    raise DataError(f"{display(code)} is numbers in some Dask partitions and text in others. Give it one type.")


def _in_order(factor: Category) -> list[Hashable]:
    if factor.order is not None:
        used = set(factor.levels)
        return [level for level in factor.order if level in used]
    try:
        return sorted(factor.levels)  # type: ignore[type-var]
    except TypeError:
        return sorted(factor.levels, key=lambda level: (type(level).__name__, str(level)))


def _compact(variable: Labels, keep: Array | None) -> Array:
    used = used_levels(variable, keep)
    return variable.codes if used.all() else np.append(np.cumsum(used) - 1, 0)[variable.codes]
