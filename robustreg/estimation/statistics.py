"""A fit's summary figures, as plain data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from robustreg.coefficient_names import variable_of
from robustreg.covariance.base import HOMOSKEDASTIC, CovarianceLabels
from robustreg.estimation.fit import Fit
from robustreg.formula.quoting import display
from robustreg.roles import Role, WeightType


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
    command: str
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


def fit_statistics(fit: Fit) -> FitStatistics:
    equation, estimator, captions = fit.equation, fit.specification.estimator, fit.meat.labels
    sample, whitening, sums = equation.sample, equation.whitening, equation.outcome_sums
    absorbed = [
        FixedEffectSummary(name, len(one.sizes), tuple(variable_of(display(code)) for code in one.term), display(slope))
        for one in (sample.effects if whitening.effects else ())
        for name, slope in zip(one.names, ("", *one.slopes) if one.has_constant else one.slopes, strict=True)
    ]
    levels = ", ".join(f"{one.name} ({one.levels:,} levels)" for one in absorbed)
    footer = [f"Absorbed: {levels}"] if absorbed else []
    weights = sample.roles.given.get(Role.WEIGHTS)
    newey = bool(captions.title) and estimator.titled_by_covariance
    return FitStatistics(
        formula=fit.specification.formula,
        title=captions.title if newey else estimator.title,
        command="newey" if newey else estimator.command,
        cov_type=fit.options.cov_type,
        covariance_labels=captions,
        classical=fit.covariance.dependence == HOMOSKEDASTIC,
        clusters=list(fit.meat.clusters.items()),
        absorbed=absorbed,
        weights=None if weights is None else (weights.column or "", whitening.weight_type),
        small=fit.options.small,
        nobs=equation.nobs,
        df_model=equation.df_model,
        df_resid=equation.df_resid,
        has_constant=equation.has_constant,
        outcome_mean=sums.mean,
        ssr=whitening.scale * equation.solution.ssr,
        centered_tss=whitening.scale * sums.about_mean,
        uncentered_tss=whitening.scale * sums.about_zero,
        log_determinant=equation.log_determinant(),
        sum_of_weights=sample.weight if weights and not whitening.counts else None,
        footer=[*equation.footer, *footer],
    )
