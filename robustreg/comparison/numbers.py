"""How a comparison prints its numbers."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, TypeAlias, get_args

from robustreg.errors import RobustregError, choose
from robustreg.inference.estimates import Estimates, inference_of
from robustreg.inference.hypothesis import COLUMNS
from robustreg.report import stata
from robustreg.report.cells import NumberText

Below: TypeAlias = Literal["se", "t", "p", "ci"]
_BELOW = {
    "se": ("Standard errors in parentheses.", "({std_err})"),
    "t": ("{letter} statistics in parentheses.", "({statistic})"),
    "p": ("p-values in parentheses.", "({p_value})"),
    "ci": ("{level:g}% confidence intervals in brackets.", "[{ci_lower}, {ci_upper}]"),
}
_DEFAULT_DECIMALS = {"statistic": 2, "p_value": 3}


@dataclass(frozen=True)
class NumberStyle:
    below: Below
    thresholds: Sequence[float]
    digits: int
    decimals: int | None
    alpha: float

    @classmethod
    def of(
        cls, below: Below, stars: Sequence[float] | bool | None, digits: int, decimals: int | None, alpha: float
    ) -> NumberStyle:
        for option, value in ("digits", digits), ("decimals", 0 if decimals is None else decimals):
            if isinstance(value, bool) or not (isinstance(value, Integral) and 0 <= value <= 15):
                raise RobustregError(f"{option} must be an integer from 0 to 15, not {value!r}.")
        return cls(choose("below", below, get_args(Below)), _thresholds(stars), digits, decimals, alpha)

    def number(self, x: float, default_decimals: int | None = None) -> NumberText:
        """Format with the user's `decimals`, or else `default_decimals`, or else enough for two significant digits."""
        decimals = default_decimals if self.decimals is None else self.decimals
        digits = self.digits
        if decimals is None and x and abs(x) < 10.0 ** (1 - digits) and digits > 1:
            return NumberText(f"{x:#.3g}" if abs(x) < 10.0**-digits else f"{x:.{digits + 1}f}")
        decimals = digits if decimals is None else decimals
        return NumberText(stata.fixed(x, decimals, 12 + decimals))

    def estimates(self, fit: Estimates) -> dict[str, tuple[str, str]]:
        """For each name, the estimate with its stars, and the text below it."""
        inference = inference_of(fit)
        rows = zip(inference.names.labels, inference.table(self.alpha).tolist(), strict=True)
        cells = {name: self._pair(dict(zip(COLUMNS, row, strict=True))) for name, row in rows}
        cells |= {name: (cells[name][0], "(constrained)") for name in inference.constrained}
        return {name: ("(omitted)", "") for name, _ in inference.names.omitted} | cells

    def _pair(self, row: Mapping[str, float]) -> tuple[str, str]:
        if math.isnan(row["coef"]):
            return "(not estimable)", ""
        text: dict[str, str] = {column: self.number(x, _DEFAULT_DECIMALS.get(column)) for column, x in row.items()}
        text["std_err"] = "." if math.isnan(row["statistic"]) else text["std_err"]
        stars = "*" * sum(row["p_value"] < p for p in self.thresholds)
        return NumberText(text["coef"] + stars), NumberText(_BELOW[self.below][1].format(**text))

    def legend(self, estimates: Iterable[Estimates]) -> list[str]:
        letter = " or ".join(sorted({"t" if one.use_t else "z" for one in estimates if len(one.params)}))
        key = ", ".join(f"{'*' * (i + 1)} p<{p:g}" for i, p in enumerate(self.thresholds))
        below = _BELOW[self.below][0].format(level=100 * (1 - self.alpha), letter=letter)
        return [below, key] if key else [below]


def _thresholds(stars: Sequence[float] | bool | None) -> list[float]:
    if stars is None or isinstance(stars, bool):
        return [0.05, 0.01, 0.001] if stars else []
    if not (
        isinstance(stars, Sequence) and len(stars) <= 3 and all(isinstance(p, Real) and 0 < float(p) < 1 for p in stars)
    ):
        raise RobustregError(f"stars must be False, or up to three p-values such as (0.1, 0.05, 0.01); got {stars!r}.")
    return sorted(stars, reverse=True)
