"""Tests for panels: Mundlak's test, random effects against none, and serial correlation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from robustreg.covariance.assemble import sandwich_of
from robustreg.covariance.base import ESTIMATED, HOMOSKEDASTIC
from robustreg.errors import EstimationError, HypothesisError
from robustreg.estimation.equation import Method
from robustreg.estimation.fit import Fit
from robustreg.estimation.panel import RandomEffectsEquation, differenced_residuals
from robustreg.inference.hypothesis import HypothesisTest, checked_wald, warn_if_variance_is_noisy, with_warning
from robustreg.results.base import Results, fit_of
from robustreg.roles import Role

_FEW_UNITS = 20
"""With fewer units, Wooldridge's 5% test rejects a true null about 10% of the time or more."""


def _random_effects_fit(results: Results, feature: str) -> tuple[Fit, RandomEffectsEquation]:
    fit = fit_of(results, feature)
    fit.equation.require(feature, (Method.RANDOM_EFFECTS,), "It needs a fit of RandomEffects.")
    assert isinstance(fit.equation, RandomEffectsEquation)
    return fit, fit.equation


def mundlak(re_fit: Results) -> HypothesisTest:
    """Test random against fixed effects by Mundlak's regression.

    The test is the Wald test of the regressors' unit means in the random-effects regression. The means are added
    if the fit does not have them. Unlike `hausman`, the test is valid under a robust covariance.

    Parameters
    ----------
    re_fit : Results
        A fit of `RandomEffects`. The test uses its type of covariance.

    Returns
    -------
    HypothesisTest
        The test of the null hypothesis that the unit effects are uncorrelated with the regressors.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import robustreg as rr
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"firm": np.repeat(np.arange(50), 5), "year": np.tile(np.arange(5), 50)})
    >>> effect = rng.normal(size=50)[data.firm]
    >>> data["x"] = 0.3 * effect + rng.normal(size=250)
    >>> data["y"] = data.x + effect + rng.normal(size=250)
    >>> fit = rr.RandomEffects.from_formula("y ~ x", data, unit="firm").fit("robust")
    >>> test = rr.diagnostics.mundlak(fit)
    >>> round(test.statistic, 2), round(test.pvalue, 4)
    (6.34, 0.0118)
    """
    fit, equation = _random_effects_fit(re_fit, "mundlak")
    fit.covariance.require("mundlak", ESTIMATED, 'Use get_robustcov_results("robust") first.')
    if not len(means := equation.means.mundlak()):
        raise HypothesisError("mundlak needs a regressor that varies both within and between units.")
    null = "the unit effects are uncorrelated with the regressors"
    title = "Mundlak test"
    inference = fit.inference
    if any(factor.key is Role.UNIT for subterm in equation.regressors.subterms for factor in subterm.factors):
        # The fit has the unit means among its regressors already.
        positions = [j for j, name in enumerate(inference.names.labels) if name in means.names]
        coefficients, sandwich = inference.params[positions], inference.sandwich_of(positions)
    else:
        scores, q = equation.augmented(lambda block: means(block).dense, precision=means.precision)
        coefficients = scores.solution.params[-q:]
        sandwich = sandwich_of(scores, fit.covariance).transformed(np.eye(scores.k)[-q:])
    test = checked_wald(coefficients, sandwich, inference.use_t, null, title)
    if fit.covariance.dependence != HOMOSKEDASTIC:
        return test
    df_between = len(equation.means.sizes) - len(coefficients) - 1  # the means vary only between units
    return warn_if_variance_is_noisy(test, df_between)


def random_effects_lm(re_fit: Results) -> HypothesisTest:
    """Test for unit effects by Breusch and Pagan's Lagrange multiplier test.

    With the pooled OLS residuals e and Tᵢ observations of unit i, the statistic is
    n² (1 − Σᵢ(Σₜ eᵢₜ)² / e′e)² / (2 (Σᵢ Tᵢ² − n)), as in Stata's `xttest0`. It is zero if the variance of the unit
    effects is estimated at zero.

    Parameters
    ----------
    re_fit : Results
        A fit of `RandomEffects`.

    Returns
    -------
    HypothesisTest
        The test of the null hypothesis that the variance of the unit effects is zero. A variance cannot be
        negative, so the p-value is half the tail probability of χ²(1).

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import robustreg as rr
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"firm": np.repeat(np.arange(50), 5), "year": np.tile(np.arange(5), 50)})
    >>> effect = rng.normal(size=50)[data.firm]
    >>> data["x"] = rng.normal(size=250)
    >>> data["y"] = data.x + effect + rng.normal(size=250)
    >>> fit = rr.RandomEffects.from_formula("y ~ x", data, unit="firm").fit()
    >>> test = rr.diagnostics.random_effects_lm(fit)
    >>> round(test.statistic, 2), test.pvalue < 0.001
    (75.19, True)
    """
    _, equation = _random_effects_fit(re_fit, "random_effects_lm")
    e, sizes = equation.pooled_residuals(), equation.means.sizes
    e /= np.linalg.norm(e)
    unit_sums = np.bincount(equation.means.rows.whole()[Role.UNIT], e)
    chi2 = len(e) ** 2 * (1 - unit_sums @ unit_sums) ** 2 / (2 * (sizes @ sizes - len(e))) if equation.sigma_u else 0.0
    title = "Breusch and Pagan Lagrangian multiplier test for random effects"
    return replace(HypothesisTest.from_chi2(chi2, 1, "the unit effects have no variance", title), on_boundary=True)


def panel_serial(fit: Results) -> HypothesisTest:
    """Test for serial correlation in a panel by Wooldridge's test.

    If the errors are serially uncorrelated, the residuals of the regression in first differences have a
    correlation of −0.5 with their lag. The test regresses those residuals on their lag and compares the coefficient
    with −0.5, clustering by unit, as Stata's `xtserial` does.

    Parameters
    ----------
    fit : Results
        A fit of `OLS` or `RandomEffects` whose model has `unit` and `time`. It may have fixed effects, but no
        weights, absorbed slopes or lags of the outcome.

    Returns
    -------
    HypothesisTest
        An F test with 1 and G − 1 degrees of freedom, where G units have three consecutive periods.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import robustreg as rr
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"firm": np.repeat(np.arange(50), 5), "year": np.tile(np.arange(5), 50)})
    >>> effect = rng.normal(size=50)[data.firm]
    >>> data["x"] = rng.normal(size=250)
    >>> data["y"] = data.x + effect + rng.normal(size=250)
    >>> fit = rr.OLS.from_formula("y ~ x | firm", data, unit="firm", time="year").fit()
    >>> test = rr.diagnostics.panel_serial(fit)
    >>> round(test.statistic, 2), round(test.pvalue, 4)
    (0.77, 0.3846)
    """
    equation = fit_of(fit, "panel_serial").equation
    equation.require("panel_serial", (Method.LEAST_SQUARES, Method.RANDOM_EFFECTS), "Fit the model by OLS.")
    equation.refuse_perfect_fit("panel_serial")
    layout = equation.sample.layout
    if layout.unit is None or layout.time is None:
        raise EstimationError("panel_serial needs the panel structure. Give the model unit= and time=.")
    if equation.whitening.weights is not None or any(term.slopes for term in equation.sample.effects):
        raise EstimationError(
            "panel_serial is not defined with weights or absorbed slopes. Fit the model without them."
        )
    if equation.sample.data.has_lagged_outcome:
        raise EstimationError("panel_serial needs strictly exogenous regressors, which a lag of the outcome is not.")
    previous = layout.timeline("panel_serial", [layout.unit], "").earlier(1)
    e = differenced_residuals(equation, previous) if (previous >= 0).any() else np.full(len(previous), np.nan)
    lag = np.append(e, np.nan)[previous]
    has_lag = ~np.isnan(lag)
    units = equation.rows.in_memory("panel_serial").whole()[layout.unit]
    if (n_units := len(np.unique(units[has_lag]))) < 2:
        raise EstimationError(
            "panel_serial needs at least two units with three consecutive periods. Check time= and step=."
        )
    # Regress e on its lag, clustering by unit. With the lag at unit length, the coefficient is e′lag.
    e, lag = (one[has_lag] / np.linalg.norm(lag[has_lag]) for one in (e, lag))
    scores = np.bincount(units[has_lag], lag * (e - (e @ lag) * lag))
    f = float((e @ lag + 0.5) ** 2 / (scores @ scores) * (n_units - 1) / n_units)
    null = "the errors have no first-order autocorrelation"
    title = "Wooldridge test for autocorrelation in panel data"
    warning = f"With only {n_units} units, this test over-rejects." if n_units < _FEW_UNITS else ""
    return with_warning(HypothesisTest(f, f, 1, n_units - 1, null, title), warning)
