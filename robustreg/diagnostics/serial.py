"""Tests of serial correlation. Time is the fit's, or else the order of the rows."""

from __future__ import annotations

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import Block, InMemory
from robustreg.algebra.timeline import Timeline
from robustreg.covariance.base import CLUSTERED, ESTIMATED, KNOWN
from robustreg.diagnostics.specification import in_row_order, least_squares_of
from robustreg.errors import EstimationError, RobustregError, count, warn
from robustreg.estimation.equation import FittedEquation, Method
from robustreg.estimation.fit import Fit
from robustreg.inference.hypothesis import HypothesisTest, warn_if_many_parameters
from robustreg.results.base import Results, fit_of

_MOST_SHIFT = 0.55
"""In standard errors. A test of a correlation that fitting moves so far rejects 8.5% of the time."""
_FOR_PANELS = "For a panel, use diagnostics.panel_serial, on a model that has unit= and time=."


def _series(fit: Fit, feature: str) -> tuple[Array, Timeline]:
    """The whitened residuals at unit length, and their times."""
    equation, layout = fit.equation, fit.equation.sample.layout
    fit.covariance.require(feature, (*ESTIMATED, KNOWN), "Fit with another covariance first.")
    if equation.whitening.weight_type == "probability":
        raise EstimationError(f"{feature} takes weights for precisions, which probability weights are not. Use OLS.")
    units = [layout.unit] if layout.unit else list(layout.clusters.values()) if layout.time else []
    fix = f"In a panel, {feature} needs the unit: give the model unit= and time=."
    if fit.covariance.dependence == CLUSTERED and not (layout.time or units):
        warn(f"The fit is clustered, but {feature} takes its rows for one series in their order. {fix}")
    timeline = layout.timeline(feature, units, fix)
    return equation.rows.in_memory(feature).gather(equation.influence().e) / np.sqrt(equation.solution.ssr), timeline


def _earlier(equation: FittedEquation, timeline: Timeline, lags: int, feature: str) -> Array:
    """The positions of the rows 1 to `lags` periods before each row, or −1: rows × lags."""
    earlier = np.column_stack([timeline.earlier(lag) for lag in range(1, lags + 1)])
    if (earlier < 0).all():
        raise EstimationError(
            f"No two rows are within {count(lags, 'period')} of each other, so {feature} has nothing to compare. "
            "Number the periods 1, 2, 3."
        )
    rows = equation.rows.in_memory(feature)
    q = equation.influence().q
    effects = equation.whitening.effects

    def shared(block: Block) -> Array:
        """Neighbouring residuals have the covariance −σ² H_t,t−1. This sums it for the regressors and the effects."""
        before = rows.at(previous := earlier[block.span, 0])
        absorbed = 0.0 if effects is None else effects.hat_between(block, before) @ (previous >= 0)
        return np.array([np.einsum("ji,ji->i", q(block), q(before)) @ (previous >= 0), absorbed])

    of_regressors, n_effect_columns = np.abs(rows.total(shared)) / np.sqrt(max(1, int(np.sum(earlier[:, 0] >= 0))))
    if n_effect_columns > _MOST_SHIFT:
        raise EstimationError(
            f"Absorbing effects of so few periods each makes the residuals correlated even if the errors are not, "
            f"so {feature} would mislead. {_FOR_PANELS}"
        )
    if of_regressors > 2 * _MOST_SHIFT:
        warn(f"So many slow-moving regressors make the residuals correlated, so {feature} may mislead. {_FOR_PANELS}")
    return earlier


def breusch_godfrey(fit: Results, lags: int = 1) -> HypothesisTest:
    """Test for serial correlation: n·R² of e on the regressors of `fit` and its own `lags`. Stata's `estat bgodfrey`.

    Lags before the start, or in a gap, are zero. It is refused after absorbed effects with few periods each.
    """
    fitted = least_squares_of(fit, "breusch_godfrey")
    if isinstance(lags, bool) or not (isinstance(lags, int | np.integer) and 1 <= lags < fit.df_resid):
        raise RobustregError(f"lags must be a whole number from 1 to {fit.df_resid - 1}, not {lags!r}.")
    equation = fitted.equation
    e, timeline = _series(fitted, "breusch_godfrey")
    lagged = np.append(e, 0.0)[_earlier(equation, timeline, lags, "breusch_godfrey")]
    if (weights := equation.whitening.weights) is not None:  # the regression will apply them again
        lagged /= np.sqrt(equation.rows.in_memory("breusch_godfrey").gather(weights))[:, None]
    scores, q = equation.augmented(InMemory(lagged), whitened=True)
    null = f"the errors have no serial correlation up to lag {lags}"
    title = "Breusch-Godfrey LM test for autocorrelation"
    test = HypothesisTest.from_chi2(len(e) * (1 - scores.solution.ssr / equation.solution.ssr), q, null, title)
    return in_row_order(warn_if_many_parameters(test, equation.df_resid / len(e)), fitted)


def durbin_watson(fit: Results) -> float:
    """Σ(e_t − e_{t−1})² / Σe_t² for `fit`, which is near 2 without serial correlation. Stata's `estat dwatson`.

    Pairs across a gap are left out. It is refused for a panel, where it is not near 2.
    """
    fitted = fit_of(fit, "durbin_watson")
    rowwise = (Method.LEAST_SQUARES, Method.GLS, Method.FEASIBLE, Method.CONSTRAINED, Method.K_CLASS, Method.GMM)
    fitted.equation.require("durbin_watson", rowwise, _FOR_PANELS)
    fitted.equation.refuse_perfect_fit("durbin_watson")
    e, timeline = _series(fitted, "durbin_watson")
    previous = _earlier(fitted.equation, timeline, 1, "durbin_watson")[:, 0]
    if (lost := np.sum(previous < 0) - 1) > _MOST_SHIFT * np.sqrt(len(e)):
        text = f"{lost:,} rows have no predecessor, so durbin_watson is below 2 even without serial correlation."
        if np.isinf(timeline.steps).any():
            raise EstimationError(f"{text} {_FOR_PANELS}")
        warn(f"{text} Use breusch_godfrey.")
    return float(np.sum((e - e[previous])[previous >= 0] ** 2))
