"""The results of tests."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from robustreg.algebra.matrix import Array
from robustreg.covariance.sandwich import Sandwich
from robustreg.errors import count, warn
from robustreg.inference.distributions import check_alpha, f_tail, t_critical, t_tail
from robustreg.report import stata
from robustreg.report.cells import NumberText, one_line
from robustreg.report.table import Printable, Table

_MOST_SIZE = 0.08
"""A 5% test that would reject more often than this says so."""
_MOST_UNCOUNTED = 0.22
"""A χ²(1) whose variance is too small by this share rejects about 8% of the time."""
Alternative: TypeAlias = Literal["two-sided", "less", "greater"]


@dataclass(frozen=True, repr=False)
class HypothesisTest(Printable):
    """An F or χ² test. It prints as Stata's `test` does.

    Attributes
    ----------
    statistic, pvalue : float
    distribution : {"F", "chi2"}
    df_num, df_denom
        The number of restrictions q, and the denominator degrees of freedom (None for χ²).
    chi2, fvalue : float
        The statistic W in its χ² form, and W/q. Under Satterthwaite degrees of freedom `statistic`
        is Hotelling's multiple of `fvalue`.
    null : str
        The null hypothesis in words.
    """

    statistic: float
    chi2: float
    df_num: int
    df_denom: float | None
    null: str
    title: str = ""
    restrictions: tuple[str, ...] = ()
    linear: bool = True
    notes: tuple[str, ...] = ()
    on_boundary: bool = False
    """Whether the null is at the edge of what is possible, so that half of the time the statistic is zero."""

    @classmethod
    def from_chi2(cls, chi2: float, q: int, null: str, title: str, notes: tuple[str, ...] = ()) -> HypothesisTest:
        return cls(max(float(chi2), 0.0), max(float(chi2), 0.0), int(q), None, null, title, notes=notes)

    @classmethod
    def wald(cls, gap: Array, sandwich: Sandwich, use_f: bool, null: str, title: str = "") -> HypothesisTest:
        """W = gap′ V⁻¹ gap against χ²(q), or W/q against F."""
        w, q = sandwich.wald(gap), len(gap)
        if not use_f:
            return cls(w, w, q, None, null, title)
        factor, df = sandwich.f_reference()
        return cls(factor * w / q, w, q, df, null, title)

    @property
    def distribution(self) -> Literal["F", "chi2"]:
        return "chi2" if self.df_denom is None else "F"

    @property
    def fvalue(self) -> float:
        return self.chi2 / self.df_num

    @property
    def pvalue(self) -> float:
        if self.statistic < 0:
            return np.nan
        if self.df_denom is None:
            return f_tail(self.fvalue, self.df_num, np.inf) / (2 if self.on_boundary and self.statistic else 1)
        return f_tail(self.statistic, self.df_num, self.df_denom)

    def summary(self) -> Table:
        q = self.df_num
        df = None if self.df_denom is None else stata.degrees(self.df_denom)
        statistic, p = stata.fixed(self.statistic, 2, 12), stata.fixed(self.pvalue, 4)
        tail = f"Prob > {self.distribution}"
        name = f"chi2({q})" if df is None else f"F({q}, {df})"
        above = [self.title, f"H0: {self.null}"] if self.title else stata.numbered(self.restrictions)
        if self.linear:
            padded = f"chi2({q:3})" if df is None else f"F({q:3},{df:>6})"
            results = [f"{padded:>20} ={statistic:>8}", f"{tail:>20} ={p:>10}"]
        else:
            above = [f"{f'({i})':>5}  {text}" for i, text in enumerate(self.restrictions, 1)]
            results = [f"{name:>22} ={statistic:>12}", f"{tail:>22} ={p:>14}"]
        numbers = {"statistic": self.statistic, "pvalue": self.pvalue, "df_num": q, "df_denom": self.df_denom}
        text = "\n".join([*map(one_line, above), "", *results])
        return Table(
            [[name, tail]], [[[NumberText(statistic), NumberText(p)]]], above, self.notes, text, pd.DataFrame([numbers])
        )


def with_warning(test: HypothesisTest, caution: str) -> HypothesisTest:
    """The test with a reason to distrust it, if there is one, among its notes and as a warning."""
    if not caution:
        return test
    warn(caution)
    return replace(test, notes=(*test.notes, caution))


def warn_if_many_parameters(test: HypothesisTest, left: float) -> HypothesisTest:
    """A test of the form n·R², with a caution if the parameters leave only the share `left` of n."""
    caution = "This test takes no account of the many parameters beside so few observations, and rejects too often."
    return with_warning(test, caution * bool(left < 1 - _MOST_UNCOUNTED / test.df_num**0.3))


def warn_if_variance_is_noisy(test: HypothesisTest, df: float) -> HypothesisTest:
    """A test that takes its variance for known, with a caution if that has too few degrees of freedom `df`."""
    q, df = test.df_num, max(df, 1)
    caution = f"This test takes for known a variance with {count(df, 'degree')} of freedom, and rejects too often."
    return with_warning(test, caution * bool(special.fdtrc(q, df, special.chdtri(q, 0.05) / q) > _MOST_SIZE))


def checked_wald(gap: Array, sandwich: Sandwich, use_f: bool, null: str, title: str) -> HypothesisTest:
    """A Wald test that says so if its covariance rests on too few units."""
    return with_warning(HypothesisTest.wald(gap, sandwich, use_f, null, title), sandwich.joint_size_warning(use_f).text)


def t_table(
    values: Array,
    sandwich: Sandwich,
    use_t: bool,
    alpha: float,
    targets: Array | float = 0.0,
    alternative: Alternative = "two-sided",
) -> Array:
    """A line for each estimate: value, standard error, t, p, the interval's ends, and the df.

    This is the one path to every t statistic and interval. A variance of zero supports none.
    """
    alpha = check_alpha(alpha)
    df = sandwich.dfs if use_t else np.full(len(values), np.inf)
    usable = np.where(sandwich.has_zero_variance, np.nan, sandwich.standard_errors)
    with np.errstate(over="ignore"):
        t = (values - targets) / usable
    reach = usable * t_critical(alpha / 2 if alternative == "two-sided" else alpha, df)
    low, high = values - reach, values + reach
    if alternative == "two-sided":
        p = 2 * t_tail(np.abs(t), df)
    elif alternative == "greater":
        p, high = t_tail(t, df), np.full_like(high, np.inf)
    else:
        p, low = t_tail(-t, df), np.full_like(low, -np.inf)
    return np.array([values, sandwich.standard_errors, t, p, low, high, df]).T


COLUMNS = ["coef", "std_err", "statistic", "p_value", "ci_lower", "ci_upper", "df"]


@dataclass(frozen=True, repr=False, eq=False)
class TTest(Printable):
    """t tests of one or more restrictions, each on its own.

    Attributes
    ----------
    effect, sd, tvalue, pvalue, df_denom
        Rb, its standard error, (Rb − r)/sd, and so on: floats for one restriction, Series for several.
    """

    _values: Array
    _targets: Array
    _sandwich: Sandwich
    _use_t: bool
    _words: list[str]
    _outcome: str
    alternative: Alternative
    _notes: tuple[str, ...] = ()

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """The sentences printed under the table."""
        return (
            *self._notes,
            *self._sandwich.size_notes([f"({i + 1})" for i in range(len(self._words))], self._use_t),
        )

    def _table(self, alpha: float = 0.05) -> Array:
        return t_table(self._values, self._sandwich, self._use_t, alpha, self._targets, self.alternative)

    def _column(self, name: str) -> float | pd.Series:
        column = self.summary_frame()[name]
        return float(column.iloc[0]) if len(column) == 1 else column

    @property
    def effect(self) -> float | pd.Series:
        return self._column("coef")

    @property
    def sd(self) -> float | pd.Series:
        return self._column("std_err")

    @property
    def tvalue(self) -> float | pd.Series:
        return self._column("statistic")

    @property
    def pvalue(self) -> float | pd.Series:
        return self._column("p_value")

    @property
    def df_denom(self) -> float | pd.Series:
        return self._column("df")

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        return pd.DataFrame(self._table(alpha), self._words, COLUMNS)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The values of Rb that the test would not reject; one end is infinite if it is one-sided."""
        return pd.DataFrame(self._table(alpha)[:, 4:6], self._words)

    def summary(self, alpha: float = 0.05) -> Table:
        rows = [(f"({i})", row) for i, row in enumerate(self._table(alpha), 1)]
        show_df = self._use_t and self._sandwich.satterthwaite_df is not None
        letter = "t" if self._use_t else "z"
        table = stata.CoefficientTable(self._outcome, rows, letter, 100 * (1 - alpha), "", show_df, self.alternative)
        above = stata.numbered(self._words)
        text = "\n".join([*above, "", *table.text()])
        return Table([table.header()], [table], above, self.notes, text, self.summary_frame(alpha))
