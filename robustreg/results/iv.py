"""Results of instrumental-variable estimators, and their specification tests."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from robustreg.algebra.matrix import Array
from robustreg.covariance.assemble import sandwich_of
from robustreg.covariance.base import CLUSTERED, ESTIMATED, HOMOSKEDASTIC, Covariance
from robustreg.covariance.classical import Classical
from robustreg.covariance.heteroskedastic import White
from robustreg.covariance.size.check import SizeCheck
from robustreg.errors import EstimationError, HypothesisError, Note, choose, listing, warn
from robustreg.estimation.fit import BOOTSTRAP_ERRORS, BOOTSTRAP_METHODS, Fit, FitOptions, Specification
from robustreg.estimation.iv import anderson_rubin
from robustreg.estimation.iv.design import IVDesign
from robustreg.estimation.iv.estimators import IVEquation, first_stage_of
from robustreg.estimation.least_squares import Auxiliary
from robustreg.inference.description import TableStatistic
from robustreg.inference.distributions import check_alpha
from robustreg.inference.hypothesis import (
    HypothesisTest,
    checked_wald,
    warn_if_many_parameters,
    warn_if_variance_is_noisy,
)
from robustreg.inference.saved import SavedKeys
from robustreg.inference.sets import ConfidenceSet
from robustreg.report.summary import SummaryHeader
from robustreg.results.base import Results, fit_of
from robustreg.results.first_stage import WEAK_BELOW, FirstStage, strength
from robustreg.results.headers import regression_header

_MOST_BIAS = 0.6
"""In standard errors. A t test of an estimate so biased rejects about 9% of the time."""


class IVResults(Results, saved_as="iv"):
    """`Results` with the first stage, specification tests, and inference that survives weak instruments."""

    _table_statistics: ClassVar[tuple[TableStatistic, ...]] = (
        TableStatistic("first_stage_f", "First-stage F", 2, by_default=True, getter=lambda self: self._first_stage_f),
    )

    def _instrumented(self, feature: str = "This", *, fully: bool = False) -> tuple[IVEquation, Covariance]:
        fit = fit_of(self, feature, fully=fully)
        assert isinstance(fit.equation, IVEquation)
        return fit.equation, fit.covariance

    def _iv_design(self, feature: str) -> tuple[IVDesign, Covariance]:
        equation, covariance = self._instrumented(feature, fully=True)
        covariance.require(feature, ESTIMATED, 'Use get_robustcov_results("HC1") first.')
        return equation.iv_design, covariance

    @property
    def kappa(self) -> float | None:
        """The k-class κ: 1 for 2SLS, and None for GMM."""
        return self._kappa

    @cached_property
    def _kappa(self) -> float | None:
        equation = self._source.require_fit("kappa").equation
        assert isinstance(equation, IVEquation)
        return equation.kappa

    @property
    def first_stage(self) -> FirstStage:
        """The first-stage regressions, and statistics of the instruments' strength."""
        self._iv_design("first_stage")
        return self._first_stage

    @cached_property
    def _first_stage(self) -> FirstStage:
        equation, covariance = self._instrumented()
        covariance = covariance.with_factor() if covariance.dependence in ESTIMATED else Classical()
        return FirstStage(equation.iv_design, covariance, self._first_stage_fit)

    def _first_stage_fit(self, name: str) -> Results:
        iv_design, covariance = self._iv_design("first_stage")
        equation, covariance = iv_design.first_stage(name), covariance.with_factor()
        specification = Specification(equation.sample.data, Auxiliary(partial(first_stage_of, name)))
        return Results(Fit.of(specification, equation, FitOptions(covariance.name, covariance)))

    @cached_property
    def _first_stage_f(self) -> float | None:
        """The Kleibergen-Paap F; None under a known covariance."""
        covariance = self._source.require_fit("first_stage_f").covariance
        return self._first_stage.kleibergen_paap_f if covariance.dependence in ESTIMATED else None

    def _summary_header(self) -> SummaryHeader:
        return regression_header(self._statistics, self._overall_test_rows(), label_width=16)

    def _saved_keys(self) -> dict[str, Any]:
        keys = super()._saved_keys()
        keys["facts"] |= {"kappa": self._kappa, "first_stage_f": self._first_stage_f}
        return keys

    @classmethod
    def _from_saved(cls, saved: SavedKeys) -> Self:
        results = super()._from_saved(saved)
        results._kappa, results._first_stage_f = saved["facts"]["kappa"], saved["facts"]["first_stage_f"]
        return results

    def _inference_notes(self) -> list[str]:
        return [*self._weakness(), *super()._inference_notes()]

    def _weakness(self) -> list[str]:
        label, value = strength(self._first_stage)
        equation, covariance = self._instrumented()
        names = equation.iv_design.endogenous_names
        many = len(equation.iv_design.structural.instruments)
        if value >= WEAK_BELOW:
            # Nagar's bias of 2SLS, over its standard error, is up to (L − 2)/√(L·F).
            if equation.fuller is not None or many - 2 < _MOST_BIAS * np.sqrt(many * value):
                return []
            text = f"The {many} instruments are many for their strength (the {label} is {value:.2f}), which pulls"
            return [Note(f"{text} the estimates towards OLS, so tests may reject too often. Use IVLIML.", names)]
        note = (
            f"The instruments are {'weak' if len(names) == 1 else 'jointly weak'}: the {label} is {value:.2f}, "
            f"below {WEAK_BELOW:g}, so the estimates may be biased and the intervals too narrow under any covariance."
        )
        try:
            if self._anderson_rubin_doubt("notes"):
                advice = f"Anderson-Rubin is no cure: it has too few effective {covariance.units}."
                if self._bootstrap_serves():
                    advice += " Use robustreg.wild_bootstrap."
            elif len(names) > 1:
                advice = "anderson_rubin(values) is a joint test that stays valid."
            else:
                advice = f"The 95% Anderson-Rubin set, which stays valid, is {self.anderson_rubin_set().in_words()}."
        except (EstimationError, HypothesisError):
            advice = "This covariance gives no Anderson-Rubin set."
        return [Note(f"{note} {advice}", names)]

    def _bootstrap_serves(self) -> bool:
        """Whether it is defined, and keeps its size. Weak instruments alone do it little harm."""
        fit = fit_of(self, "notes", fully=False)
        if fit.equation.method not in BOOTSTRAP_METHODS or fit.covariance.dependence not in BOOTSTRAP_ERRORS:
            return False
        scores, names = fit.equation.scores, self._instrumented()[0].iv_design.endogenous_names
        endogenous = scores.solution.bread_root[np.isin(fit.inference.names.labels, names)]
        fragility = SizeCheck(scores, fit.covariance, fit.meat)
        return not fragility.defeats_bootstrap(fragility.effective_units(endogenous))

    def _anderson_rubin_doubt(self, feature: str) -> str:
        iv_design, covariance = self._iv_design(feature)
        return (
            iv_design.moments_and_covariance(iv_design.design.unit(iv_design.structural.outcome), covariance)[1]
            .joint_size_warning(self.use_t)
            .text
        )

    def overid_test(self, method: Literal["sargan", "basmann", "hansen"] | None = None) -> HypothesisTest:
        """Test the overidentifying restrictions by some `method`: Stata's `estat overid`.

        "sargan" is n · e′P_Z e/e′e, and "basmann" (n − K_Z) · e′P_Z e/e′M_Z e; both assume homoskedasticity.
        "hansen" is the J of two-step GMM under the fit's covariance. The default is Sargan's after a
        nonrobust fit and Hansen's otherwise. As in `xtivreg2`, n leaves out the absorbed levels.
        """
        test = self._overid_test(method)
        if strength(self._first_stage)[1] >= WEAK_BELOW:
            return test
        return replace(test, notes=(*test.notes, "The instruments are weak, so this test may reject too often."))

    def _overid_test(self, method: Literal["sargan", "basmann", "hansen"] | None) -> HypothesisTest:
        iv_design, covariance = self._iv_design("overid_test")
        equation = iv_design.structural
        default = "sargan" if covariance.dependence == HOMOSKEDASTIC else "hansen"
        chosen = choose("method", method or default, ("sargan", "basmann", "hansen"))
        q = len(equation.instruments) - len(equation.endogenous)
        if not q:
            raise HypothesisError("The model is exactly identified, so it has no overidentifying restrictions to test.")
        self._refuse_perfect_fit()
        null = "the instruments are uncorrelated with the error"
        if chosen == "hansen":
            return self._of_plain_meat(
                iv_design.gmm(covariance)[1], q, null, "Hansen's J test of overidentifying restrictions"
            )
        e = equation.residual(equation.k_class(1.0 if self.kappa is None else self.kappa))
        e = e / np.hypot.reduce(e)
        explained, left = np.sum(e[equation.instruments] ** 2), np.sum(e[equation.first_endogenous :] ** 2)
        title = f"{chosen.title()} test of overidentifying restrictions"
        if chosen == "basmann":
            test = HypothesisTest.from_chi2(iv_design.df_first_stage * explained / (left + 1e-300), q, null, title)
            return self._classical(warn_if_variance_is_noisy(test, iv_design.df_first_stage))
        return self._of_rsquared(explained, q, null, title)

    def endogeneity_test(self, method: Literal["wu-hausman", "durbin", "score"] | None = None) -> HypothesisTest:
        """Test whether the instrumented regressors are in fact exogenous: Stata's `estat endogenous`.

        Each `method` adds the first-stage residuals to the OLS regression. "wu-hausman", the default, is the F on
        them under the fit's covariance; "durbin" is n(1 − RSS_added/RSS_ols), which assumes
        homoskedasticity; "score" is Wooldridge's (1995) robust score test.
        """
        iv_design, covariance = self._iv_design("endogeneity_test")
        chosen = choose("method", method or "wu-hausman", ("wu-hausman", "durbin", "score"))
        self._refuse_perfect_fit()
        regressors, added, residual = iv_design.structural.control_function()
        q = added.shape[1]
        null = f"{listing(iv_design.endogenous_names)} can be treated as exogenous"
        if self.df_resid <= q:
            raise HypothesisError("There are too few observations to add the first-stage residuals to the regression.")
        residual = residual / np.hypot.reduce(residual)
        gain = added.T @ residual
        if chosen == "durbin":
            return self._of_rsquared(gain @ gain, q, null, "Durbin test of endogeneity")
        if chosen == "score":
            plain = White(small=False) if covariance.dependence == HOMOSKEDASTIC else covariance.uncorrected()
            chi2 = sandwich_of(iv_design.projection(added, residual), plain).wald(gain)
            return self._of_plain_meat(chi2, q, null, "Robust score test of endogeneity")
        scores = iv_design.projection(np.hstack([regressors, added]), residual - added @ gain)
        sandwich = sandwich_of(scores, covariance.with_factor()).transformed(np.eye(scores.k)[-q:])
        return checked_wald(gain, sandwich, True, null, "Wu-Hausman test of endogeneity")

    def anderson_rubin(self, value: ArrayLike | Mapping[str, float] = 0) -> HypothesisTest:
        """Test that the endogenous regressors' coefficients equal `value`, however weak the instruments.

        It is the Wald test of the instruments in the regression of y − Xβ₀ on all exogenous variables, under
        the fit's covariance. `value` is a number, or one for each endogenous regressor, in order or by name.
        """
        iv_design, covariance = self._iv_design("anderson_rubin")
        names = iv_design.endogenous_names
        values = _null_values(value, names)
        moments, sandwich = iv_design.moments_and_covariance(iv_design.combination(-values, 1.0), covariance)
        null = ", ".join(f"{name} = {x:.10g}" for name, x in zip(names, values, strict=True))
        return checked_wald(moments, sandwich, self.use_t, null, "Anderson-Rubin test")

    def anderson_rubin_set(self, alpha: float = 0.05) -> ConfidenceSet:
        """The values that `anderson_rubin` does not reject at `alpha`, for one endogenous regressor.

        The set is exact. It may be an interval, several, unbounded (weak instruments) or empty (the
        overidentifying restrictions fail).
        """
        iv_design, covariance = self._iv_design("anderson_rubin_set")
        if len(names := iv_design.endogenous_names) > 1:
            raise HypothesisError(
                f"The Anderson-Rubin set needs one endogenous regressor, and there are {len(names)}. "
                "Test them jointly with anderson_rubin(values)."
            )
        self._refuse_perfect_fit()
        intervals = anderson_rubin.confidence_set(iv_design, covariance, self.use_t, check_alpha(alpha))
        if doubt := self._anderson_rubin_doubt("anderson_rubin_set"):
            warn(f"This set may be too narrow. {doubt}")
        return ConfidenceSet(intervals, alpha, f"Anderson-Rubin confidence set for {names[0]}")

    def _refuse_perfect_fit(self) -> None:
        if self._instrumented()[0].solution.is_perfect_fit:
            raise HypothesisError("The fit is perfect, so there are no errors to test.")

    def _of_rsquared(self, rsquared: float, q: int, null: str, title: str) -> HypothesisTest:
        """n · R², where n leaves out the absorbed levels."""
        equation = self._instrumented()[0]
        n = equation.nobs - equation.whitening.absorbed
        return self._classical(
            warn_if_many_parameters(HypothesisTest.from_chi2(n * rsquared, q, null, title), equation.df_resid / n)
        )

    def _of_plain_meat(self, chi2: float, q: int, null: str, title: str) -> HypothesisTest:
        """From a meat without a finite-sample factor, which absorbed effects make too small unless it is clustered."""
        equation, covariance = self._instrumented()
        n, left = equation.nobs, equation.nobs - covariance.df_lost(equation.scores)
        if covariance.dependence != CLUSTERED:
            n, left = n - equation.whitening.absorbed, equation.df_resid
        return warn_if_many_parameters(HypothesisTest.from_chi2(chi2 * n / equation.nobs, q, null, title), left / n)

    def _classical(self, test: HypothesisTest) -> HypothesisTest:
        note = "This test assumes independent errors of one variance, although the fit's covariance does not."
        return test if self._instrumented()[1].dependence == HOMOSKEDASTIC else replace(test, notes=(*test.notes, note))


def _null_values(value: ArrayLike | Mapping[str, float], names: list[str]) -> Array:
    try:
        if isinstance(value, Mapping | pd.Series):
            if len(value) != len(names):
                raise KeyError
            value = [value[name] for name in names]
        values = np.broadcast_to(np.array(value, dtype=float), len(names))
    except (KeyError, TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise HypothesisError(f"value must be a finite number, or one for each of {listing(names)}.")
    return values
