"""Results of the random-effects and between estimators."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from robustreg.estimation.fit import Fit
from robustreg.estimation.panel import PanelEquation, RandomEffectsEquation
from robustreg.estimation.statistics import FitStatistics, PanelStatistics
from robustreg.results.base import Results
from robustreg.roles import Role


class PanelResults(Results):
    """`Results` with the three R² of `xtreg`, which are squared correlations of y with Xb."""

    def _with_figures(self, fit: Fit, statistics: FitStatistics) -> FitStatistics:
        equation = fit.equation
        assert isinstance(equation, PanelEquation)
        (sample, columns), sizes = equation.prediction_basis, equation.means.sizes
        counts = sample.size, len(sizes), int(sizes.min()), int(sizes.max())
        panel = PanelStatistics(
            sample.roles.names[Role.UNIT], *counts, *equation.means.correlations(columns, equation.coefficients)
        )
        if isinstance(equation, RandomEffectsEquation):
            panel = replace(panel, sigma_u=equation.sigma_u, sigma_e=equation.sigma_e)
        return replace(statistics, panel=panel)

    @property
    def _panel(self) -> PanelStatistics:
        assert self._statistics.panel is not None
        return self._statistics.panel

    @property
    def rsquared_between(self) -> float:
        """That of the units' means."""
        return self._panel.between

    @property
    def rsquared_overall(self) -> float:
        """That of the rows as they are."""
        return self._panel.overall


class RandomEffectsResults(PanelResults):
    """`PanelResults` with the variance components. `rsquared` is the overall one."""

    @property
    def sigma_u(self) -> float:
        """The standard deviation of the units' effects."""
        return self._panel.sigma_u or 0.0

    @property
    def sigma_e(self) -> float:
        """That of the rows' own errors."""
        return self._panel.sigma_e or 0.0

    @property
    def rho(self) -> float:
        """The units' share of the error variance."""
        return self.sigma_u**2 / (self.sigma_u**2 + self.sigma_e**2)

    @property
    def theta(self) -> pd.Series:
        """By unit, the share of its mean that is taken from each of its rows."""
        equation = self._equation("theta")
        assert isinstance(equation, RandomEffectsEquation)
        theta = pd.Series(equation.theta, equation.means.labels, name="theta", copy=True)
        return theta if theta.index.inferred_type.startswith("mixed") else theta.sort_index()
