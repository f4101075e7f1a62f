"""Results of the random-effects and between estimators."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import pandas as pd

from robustreg.caching import cached_property
from robustreg.estimation.panel import PanelEquation, RandomEffectsEquation
from robustreg.inference.description import ModelDescription, TableStatistic
from robustreg.inference.saved import SavedKeys, fields_as_keys, keys_as_fields
from robustreg.report import stata
from robustreg.report.stata import AncillaryParameter
from robustreg.report.summary import SummaryHeader
from robustreg.results.base import Results
from robustreg.results.headers import header_of
from robustreg.roles import Role

_PANEL_KEYS = ("unit", "rows", "units", "fewest", "most", "within", "between", "overall")


@dataclass(frozen=True)
class PanelStatistics:
    """The shape of the panel and the three R² that `xtreg` reports."""

    unit: str
    rows: int
    units: int
    fewest: int
    """The number of observations in the smallest unit."""
    most: int
    """The number of observations in the largest unit."""
    within: float
    between: float
    overall: float

    @classmethod
    def of(cls, equation: PanelEquation) -> PanelStatistics:
        (sample, columns), sizes = equation.prediction_basis, equation.means.sizes
        counts = sample.size, len(sizes), int(sizes.min()), int(sizes.max())
        return cls(sample.roles.names[Role.UNIT], *counts, *equation.means.correlations(columns, equation.coefficients))


class PanelResults(Results, saved_as="between"):
    """Results of a panel estimator, with the three R² of Stata's `xtreg`.

    `BetweenOLS.fit` returns this class. It has every attribute and method of `Results`.

    Attributes
    ----------
    rsquared_within : float
        Squared correlation of y and Xb after subtracting their unit means.
    rsquared_between : float
        Squared correlation of the unit means of y and Xb.
    rsquared_overall : float
        Squared correlation of y and Xb.

    Examples
    --------
    >>> from robustreg import BetweenOLS
    >>> data = {"y": [1.0, 2.0, 4.0, 4.0, 9.0, 7.0], "x": [0, 1, 1, 2, 2, 3], "id": list("aabbcc")}
    >>> round(BetweenOLS.from_formula("y ~ x", data, unit="id").fit().rsquared_between, 3)
    0.983
    """

    _table_statistics: ClassVar[tuple[TableStatistic, ...]] = (
        TableStatistic("rsquared_between", "Between R-squared", 3),
        TableStatistic("rsquared_overall", "Overall R-squared", 3),
    )
    _assumption: ClassVar[str] = ""
    """What the header says that the estimator assumes."""

    @cached_property
    def _panel(self) -> PanelStatistics:
        equation = self._source.require_fit("The panel's statistics").equation
        assert isinstance(equation, PanelEquation)
        return PanelStatistics.of(equation)

    @property
    def rsquared_within(self) -> float:
        """Within R², the squared correlation of y and Xb after subtracting their unit means."""
        return self._panel.within

    @property
    def rsquared_between(self) -> float:
        """Between R², the squared correlation of the unit means of y and Xb."""
        return self._panel.between

    @property
    def rsquared_overall(self) -> float:
        """Overall R², the squared correlation of y and Xb."""
        return self._panel.overall

    def _summary_header(self) -> SummaryHeader:
        """The header of `xtreg`."""
        panel, overall_test = self._panel, self._overall_test_rows()
        counts = [("Number of obs", f"{panel.rows:,}"), ("Number of groups", f"{panel.units:,}")]
        rsquared = {"Within": panel.within, "Between": panel.between, "Overall": panel.overall}
        sizes = {"min": f"{panel.fewest:,}", "avg": f"{panel.rows / panel.units:,.1f}", "max": f"{panel.most:,}"}
        lines = [
            *stata.header([self._statistics.title, f"Group variable: {panel.unit}"], counts),
            "",
            f"{'R-squared:':<48}Obs per group:",
            *stata.header(
                [f"     {name:<7} = {stata.fixed(value, 4)}" for name, value in rsquared.items()],
                [(f"{name:>17}", size) for name, size in sizes.items()],
            ),
            "",
            *stata.header(["", self._assumption], overall_test),
        ]
        rsquared_rows = [(f"{name} R-squared", stata.fixed(value, 4)) for name, value in rsquared.items()]
        return header_of(self._statistics, [*counts, *rsquared_rows, *overall_test], lines)

    def _saved_keys(self) -> dict[str, Any]:
        panel = fields_as_keys(self._panel, _PANEL_KEYS) | {"sigma_u": None, "sigma_e": None}
        return super()._saved_keys() | {"panel": panel}

    @classmethod
    def _from_saved(cls, saved: SavedKeys) -> Self:
        results = super()._from_saved(saved)
        results._panel = PanelStatistics(**keys_as_fields(saved["panel"], _PANEL_KEYS))
        return results


class RandomEffectsResults(PanelResults, saved_as="random effects"):
    """Results of the random-effects model y = Xb + u_i + e_it, with its variance components.

    `RandomEffects.fit` returns this class. It has every attribute and method of `PanelResults`.

    Attributes
    ----------
    sigma_u : float
        Standard deviation of the unit effect u_i.
    sigma_e : float
        Standard deviation of the idiosyncratic error e_it.
    rho : float
        Share of the error variance that is due to the unit effect.
    theta : Series
        Quasi-demeaning factor of each unit.

    Examples
    --------
    >>> from robustreg import RandomEffects
    >>> data = {"y": [1.0, 2.5, 2.9, 6.0, 7.4, 9.0, 1.0, 1.2, 3.0], "x": [0, 1, 2] * 3, "id": list("aaabbbccc")}
    >>> fit = RandomEffects.from_formula("y ~ x", data, unit="id").fit()
    >>> round(fit.rho, 2)
    0.98
    """

    _assumption = "corr(u_i, X) = 0 (assumed)"

    @cached_property
    def _sigmas(self) -> tuple[float, float]:
        equation = self._source.require_fit("The variance components").equation
        assert isinstance(equation, RandomEffectsEquation)
        return equation.sigma_u, equation.sigma_e

    @property
    def rsquared(self) -> float:
        """Overall R², the squared correlation of y and Xb."""
        return self.rsquared_overall

    @property
    def sigma_u(self) -> float:
        """Standard deviation of the unit effect."""
        return self._sigmas[0]

    @property
    def sigma_e(self) -> float:
        """Standard deviation of the idiosyncratic error."""
        return self._sigmas[1]

    @property
    def rho(self) -> float:
        """Share of the error variance that is due to the unit effect, σu²/(σu² + σe²)."""
        return self.sigma_u**2 / (self.sigma_u**2 + self.sigma_e**2)

    @property
    def theta(self) -> pd.Series:
        """Share of each unit's mean that GLS subtracts from its observations, θ = 1 − σe/√(T σu² + σe²)."""
        equation = self._equation("theta")
        assert isinstance(equation, RandomEffectsEquation)
        theta = pd.Series(equation.theta, equation.means.labels, name="theta", copy=True)
        return theta if theta.index.inferred_type.startswith("mixed") else theta.sort_index()

    def _summary_header(self) -> SummaryHeader:
        variance_components = [
            AncillaryParameter("sigma_u", stata.g(self.sigma_u, 10)),
            AncillaryParameter("sigma_e", stata.g(self.sigma_e, 10)),
            AncillaryParameter("rho", stata.g(self.rho, 10), "(fraction of variance due to u_i)"),
        ]
        return replace(super()._summary_header(), ancillary=variance_components)

    def _describe(self) -> ModelDescription:
        return replace(super()._describe(), random_effects=self._panel.unit)

    def _saved_keys(self) -> dict[str, Any]:
        keys = super()._saved_keys()
        keys["panel"] |= {"sigma_u": self.sigma_u, "sigma_e": self.sigma_e}
        return keys

    @classmethod
    def _from_saved(cls, saved: SavedKeys) -> Self:
        results = super()._from_saved(saved)
        results._sigmas = saved["panel"]["sigma_u"], saved["panel"]["sigma_e"]
        return results
