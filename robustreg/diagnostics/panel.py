"""Tests for panels: fixed against random effects, random effects against none, and serial correlation."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np

from robustreg.covariance.assemble import sandwich_of
from robustreg.covariance.base import ESTIMATED, HOMOSKEDASTIC
from robustreg.errors import EstimationError, HypothesisError, choose, count, listing
from robustreg.estimation.equation import Method
from robustreg.estimation.fit import Fit
from robustreg.estimation.panel import RandomEffectsEquation, differenced_residuals
from robustreg.inference.estimates import inference_of
from robustreg.inference.hypothesis import HypothesisTest, checked_wald, warn_if_variance_is_noisy, with_warning
from robustreg.results.base import Results, fit_of, statistics_of
from robustreg.roles import Role

_STATAS_RANK_TOLERANCE = 1e-9
_FEW_UNITS = 20
"""With fewer, Wooldridge's test rejects about 10% of the time or more."""


def hausman(consistent: Results, efficient: Results, *, sigma: Literal["more", "less"] | None = None) -> HypothesisTest:
    """Hausman's test that two estimators agree: (b − B)′(V_b − V_B)⁻(b − B). Stata's `hausman`.

    Parameters
    ----------
    consistent, efficient : Results
        Such as fixed and random effects, or IV and OLS, both under the nonrobust covariance. Their common
        coefficients are compared, without the constant.
    sigma : {"more", "less"}, optional
        Base both covariances on the error variance of the more efficient fit, or of the less.
    """
    names = _common_slopes(consistent, efficient)
    first, second = inference_of(consistent), inference_of(efficient)
    ours, theirs = [first.names.position[name] for name in names], second.chosen(names)
    wide, narrow = first.sandwich_of(ours).matrix(), second.sandwich_of(theirs).matrix()
    if sigma is not None:
        ratio = efficient.scale / consistent.scale
        if choose("sigma", sigma, ("more", "less")) == "more":
            wide = wide * ratio
        else:
            narrow = narrow / ratio
    scale = np.sqrt(np.maximum(wide.diagonal(), narrow.diagonal())) + 1e-300
    values, vectors = np.linalg.eigh((wide - narrow) / scale / scale[:, None])
    kept = np.abs(values) > max(np.abs(values).max() * len(names) * _STATAS_RANK_TOLERANCE, 1e-12)
    if not kept.any():
        raise HypothesisError("The two fits have the same covariance, so there is nothing to compare.")
    gaps = vectors[:, kept].T @ ((first.params[ours] - second.params[theirs]) / scale)
    chi2, rank = float(np.sum(gaps**2 / values[kept])), int(kept.sum())
    notes = []
    if rank < len(names):
        notes.append(f"The difference of the covariances has rank {rank}, for {count(len(names), 'coefficient')}.")
    if values[kept].min() < 0:
        cause = (
            "The statistic is negative, so there is no p-value" if chi2 < 0 else "V_b - V_B is not positive definite"
        )
        notes.append(f'{cause}. Check that the consistent fit comes first; try sigma="more", or diagnostics.mundlak.')
    null = f"the difference in {listing(names)} is not systematic"
    return HypothesisTest(chi2, chi2, rank, None, null, "Hausman test", notes=tuple(notes))


def _common_slopes(consistent: Results, efficient: Results) -> list[str]:
    """The coefficients that Hausman's test compares, if it applies to these fits."""
    for fit in (consistent, efficient):
        if not isinstance(fit, Results):
            raise TypeError(f"hausman needs the results of two robustreg fits, not {type(fit).__name__}.")
        if not statistics_of(fit).classical:
            raise EstimationError(
                "hausman assumes that one estimator is efficient, which a robust covariance denies. After random "
                "effects use diagnostics.mundlak(fit), and after IV fit.endogeneity_test()."
            )
    first, second = inference_of(consistent), inference_of(efficient)
    if first.text.outcome != second.text.outcome:
        raise HypothesisError(f"The fits have different outcomes: {first.text.outcome} and {second.text.outcome}.")
    slopes = (name for name in first.names.labels if name != first.names.constant)
    names = [name for name in slopes if second.names.spelled(name) in second.names.position]
    if not names:
        raise HypothesisError("The fits have no coefficient in common but the constant.")
    return names


def _random_effects(results: Results, feature: str) -> tuple[Fit, RandomEffectsEquation]:
    fit = fit_of(results, feature)
    fit.equation.require(feature, (Method.RANDOM_EFFECTS,), "Give it a fit of RandomEffects.")
    assert isinstance(fit.equation, RandomEffectsEquation)
    return fit, fit.equation


def mundlak(re_fit: Results) -> HypothesisTest:
    """Test fixed against random effects under the covariance of `re_fit`, a fit of `RandomEffects`.

    It is the Wald test of the regressors' unit means, which are added if the fit does not have them.
    """
    fit, equation = _random_effects(re_fit, "mundlak")
    fit.covariance.require("mundlak", ESTIMATED, 'Use get_robustcov_results("robust") first.')
    if not len(means := equation.means.mundlak()):
        raise HypothesisError("No regressor both varies within units and differs between them, so there is no test.")
    null = "the units' effects are uncorrelated with the regressors"
    title = "Mundlak test"
    inference = fit.inference
    if any(part.key is Role.UNIT for piece in equation.regressors.subterms for part in piece.factors):
        members = [j for j, name in enumerate(inference.names.labels) if name in means.names]
        gap, sandwich = inference.params[members], inference.sandwich_of(members)
    else:
        scores, q = equation.augmented(lambda block: means(block).dense)
        gap = scores.solution.params[-q:]
        sandwich = sandwich_of(scores, fit.covariance).transformed(np.eye(scores.k)[-q:])
    test = checked_wald(gap, sandwich, inference.use_t, null, title)
    if fit.covariance.dependence != HOMOSKEDASTIC:
        return test
    return warn_if_variance_is_noisy(
        test, len(equation.means.sizes) - len(gap) - 1
    )  # the means vary only between units


def random_effects_lm(re_fit: Results) -> HypothesisTest:
    """Breusch and Pagan's test that the units have no effects, after `re_fit` of `RandomEffects`: Stata's `xttest0`.

    A variance cannot be negative, so the p-value is half the tail of χ²(1).
    """
    _, equation = _random_effects(re_fit, "random_effects_lm")
    e, sizes = equation.pooled_residuals(), equation.means.sizes
    e /= np.linalg.norm(e)
    sums = np.bincount(equation.means.rows.whole()[Role.UNIT], e)
    chi2 = len(e) ** 2 * (1 - sums @ sums) ** 2 / (2 * (sizes @ sizes - len(e))) if equation.sigma_u else 0.0
    title = "Breusch and Pagan Lagrangian multiplier test for random effects"
    return replace(HypothesisTest.from_chi2(chi2, 1, "the units' effects have no variance", title), on_boundary=True)


def panel_serial(fit: Results) -> HypothesisTest:
    """Wooldridge's test for serial correlation in a panel, after a `fit` with `unit` and `time`: Stata's `xtserial`.

    Without it, the residuals of the regression in first differences have a correlation of −0.5 with their lag.
    """
    equation = fit_of(fit, "panel_serial").equation
    equation.require("panel_serial", (Method.LEAST_SQUARES, Method.RANDOM_EFFECTS), "Fit the model by OLS.")
    equation.refuse_perfect_fit("panel_serial")
    layout = equation.sample.layout
    if layout.unit is None or layout.time is None:
        raise EstimationError("panel_serial needs to know the panel. Give the model unit= and time=.")
    if equation.whitening.weights is not None or any(term.slopes for term in equation.sample.effects):
        raise EstimationError(
            "panel_serial is not defined with weights or absorbed slopes. Fit the model without them."
        )
    if equation.sample.data.lags_outcome:
        raise EstimationError("panel_serial needs strictly exogenous regressors, and a lag of the outcome is none.")
    previous = layout.timeline("panel_serial", [layout.unit], "").earlier(1)
    e = differenced_residuals(equation, previous) if (previous >= 0).any() else np.full(len(previous), np.nan)
    lag = np.append(e, np.nan)[previous]
    pairs = ~np.isnan(lag)
    units = equation.rows.in_memory("panel_serial").whole()[layout.unit]
    if (groups := len(np.unique(units[pairs]))) < 2:
        raise EstimationError(
            "panel_serial needs at least two units with three periods in a row. Check time= and step=."
        )
    e, lag = (one[pairs] / np.linalg.norm(lag[pairs]) for one in (e, lag))
    scores = np.bincount(units[pairs], lag * (e - (e @ lag) * lag))
    f = float((e @ lag + 0.5) ** 2 / (scores @ scores) * (groups - 1) / groups)
    null = "the errors have no first-order autocorrelation"
    title = "Wooldridge test for autocorrelation in panel data"
    caution = f"With only {groups} units this test rejects too often." if groups < _FEW_UNITS else ""
    return with_warning(HypothesisTest(f, f, 1, groups - 1, null, title), caution)
