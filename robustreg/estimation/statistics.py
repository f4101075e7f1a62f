"""A fit's summary figures, as plain data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from robustreg.covariance.base import CovarianceLabels
from robustreg.estimation.least_squares import Command
from robustreg.roles import WeightType


@dataclass(frozen=True)
class FixedEffectSummary:
    name: str
    levels: int
    variables: tuple[str, ...]
    """Those whose cells are its levels. With `slope`, they are its identity."""
    slope: str = ""
    """The variable that has a slope in each level; empty for the levels' constants."""


@dataclass(frozen=True)
class PanelStatistics:
    """What `xtreg` prints beside the coefficients."""

    unit: str
    rows: int
    units: int
    fewest: int
    most: int
    """The rows of the smallest unit, and of the largest."""
    within: float
    between: float
    overall: float
    """The squared correlations of y with Xb."""
    sigma_u: float | None = None
    sigma_e: float | None = None


@dataclass(frozen=True, kw_only=True)
class FitStatistics:
    """All that a saved result knows beyond its estimates. Sums of squares use weights that sum to n."""

    formula: str | None
    title: str
    command: Command
    """The Stata command whose header it prints."""
    cov_type: str
    covariance_labels: CovarianceLabels
    classical: bool
    """Whether the covariance assumes independent errors of one variance."""
    clusters: Sequence[tuple[str, int]]
    absorbed: Sequence[FixedEffectSummary]
    weights: tuple[str, WeightType] | None
    """Their name and kind."""
    small: bool
    nobs: int
    df_model: int
    df_resid: int
    has_constant: bool
    outcome_mean: float | None
    ssr: float
    centered_tss: float
    uncentered_tss: float
    """With absorbed effects, the sum of squares within them."""
    log_determinant: float
    sum_of_weights: float | None
    footer: Sequence[str]
    kappa: float | None = None
    first_stage_f: float | None = None
    rho: float | None = None
    panel: PanelStatistics | None = None

    @property
    def tss(self) -> float:
        if self.has_constant:
            return self.centered_tss
        if self.absorbed:  # slopes alone
            return self.centered_tss + self.nobs * (self.outcome_mean or 0.0) ** 2
        return self.uncentered_tss

    @property
    def rsquared(self) -> float:
        if self.panel is not None and self.panel.sigma_e is not None:
            return self.panel.overall
        return _explained(self.ssr, self.tss) if self.df_model or self.absorbed or self.command == "cnsreg" else 0.0

    @property
    def rsquared_adj(self) -> float:
        return 1 - (1 - self.rsquared) * (self.nobs - self.has_constant) / self.df_resid

    @property
    def rsquared_within(self) -> float | None:
        if self.panel is not None:
            return self.panel.within
        return _explained(self.ssr, self.uncentered_tss) if self.absorbed else None

    @property
    def ess(self) -> float:
        return self.tss - self.ssr if self.df_model or self.absorbed or self.command == "cnsreg" else 0.0

    @property
    def scale(self) -> float:
        return self.ssr / (self.df_resid if self.small else self.nobs)

    @property
    def llf(self) -> float:
        if not self.ssr:
            return math.inf
        return -(self.nobs * (1 + math.log(2 * math.pi * self.ssr / self.nobs)) + self.log_determinant) / 2


def _explained(ssr: float, tss: float) -> float:
    return 1 - ssr / tss if tss else 1.0
