"""`Results`: `Estimates`, plus what is known of the fit and what needs its rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self, Unpack

import numpy as np
import pandas as pd

from robustreg.covariance.registry import CovarianceOptions, CovType
from robustreg.data.dataset import Data
from robustreg.errors import count, warn
from robustreg.estimation.equation import FittedEquation
from robustreg.estimation.fit import Fit
from robustreg.estimation.statistics import FitStatistics
from robustreg.inference.description import ModelDescription, TableStatistic
from robustreg.inference.estimates import Estimates
from robustreg.inference.hypothesis import HypothesisTest
from robustreg.inference.saved import SavedKeys, hypothesis_test_keys, read_hypothesis_test
from robustreg.margins.estimate import margins
from robustreg.margins.result import Margins
from robustreg.margins.settings import At, ColumnNames, MarginKind
from robustreg.report.stata import HeaderStatistic
from robustreg.report.summary import SummaryHeader
from robustreg.results import compat, headers, prediction
from robustreg.results.model import Model, SavedModel, emit_warnings
from robustreg.results.saved import read_statistics, statistics_keys
from robustreg.results.source import LiveFit, SavedFit


class Results(Estimates, saved_as="results"):
    """A fitted regression. It never changes, and computes residuals and notes only when asked.

    Attribute names are statsmodels' where it has one; definitions are Stata's. With weights, `ssr`,
    `scale` and `llf` use weights scaled to sum to n.
    """

    _table_statistics: ClassVar[tuple[TableStatistic, ...]] = (
        TableStatistic("rsquared", "R-squared", 3, by_default=True),
        TableStatistic("rsquared_adj", "Adj. R-squared", 3),
        TableStatistic("rsquared_within", "Within R-squared", 3, by_default=True),
        TableStatistic("rmse", "Root MSE"),
        TableStatistic("fvalue", "F", 2),
        TableStatistic("f_pvalue", "Prob > F", 3),
        TableStatistic("llf", "Log-likelihood"),
        TableStatistic("aic", "AIC"),
        TableStatistic("bic", "BIC"),
        TableStatistic("df_model", "Model df"),
        TableStatistic("df_resid", "Residual df"),
        TableStatistic("outcome_mean", "Mean of outcome", getter=lambda self: self._statistics.outcome_mean),
    )

    def __init__(self, fit: Fit, model: Model[Results] | None = None) -> None:
        if not isinstance(fit, Fit):
            raise TypeError("Results come from a model's fit(). For estimates from elsewhere, use Estimates.")
        self._inference, self._model = fit.inference, model
        self._source: LiveFit | SavedFit = LiveFit(fit, model or Model(fit.specification, Results))

    def __getstate__(self) -> dict[str, object]:
        """Unlike derived estimates, a fit is pickled with its data."""
        return self.__dict__

    def _equation(self, feature: str) -> FittedEquation:
        return fit_of(self, feature).equation

    @property
    def _statistics(self) -> FitStatistics:
        return self._source.statistics

    @cached_property
    def _notes(self) -> list[str]:
        return self._source.notes(self._inference_notes)

    def _inference_notes(self) -> list[str]:
        """Reasons to distrust the tests. A subclass adds those of its model."""
        return fit_of(self, "notes", fully=False).inference_notes()

    @property
    def model(self) -> Model[Results] | SavedModel:
        """The model that was fitted. Its `exog_names` are the names of `params`."""
        return self._source.model

    @property
    def cov_type(self) -> str:
        """The name of the covariance estimator, as `fit` takes it."""
        return self._source.cov_type

    @property
    def omitted(self) -> list[str]:
        """The collinear columns, which are absent from `params`."""
        return [name for name, _ in self._inference.names.omitted]

    @property
    def nobs(self) -> int:
        """n; with frequency weights, their sum."""
        return self._source.nobs

    @property
    def df_model(self) -> int:
        """The number of coefficients, less the constant."""
        return self._statistics.df_model

    @property
    def df_resid(self) -> int:
        """n − k, where k counts absorbed effects too."""
        return self._statistics.df_resid

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of t and F, such as G − 1. Satterthwaite's are in `summary_frame()`."""
        return self._inference.sandwich.df

    @property
    def rsquared(self) -> float:
        """1 − ssr/tss, about the weighted mean; about zero if the regressors span no constant."""
        return self._statistics.rsquared

    @property
    def rsquared_adj(self) -> float:
        """1 − (1 − R²)(n − 1)/(n − k), with n for n − 1 if there is no constant."""
        return self._statistics.adjusted(self.rsquared)

    @property
    def rsquared_within(self) -> float | None:
        """R² net of the absorbed effects; None without any."""
        return self._statistics.rsquared_within

    @property
    def ssr(self) -> float:
        """The residual sum of squares."""
        return self._statistics.ssr

    @property
    def ess(self) -> float:
        """The explained sum of squares."""
        return self._statistics.ess

    @property
    def centered_tss(self) -> float:
        """The outcome's sum of squares about its mean."""
        return self._statistics.centered_tss

    @property
    def scale(self) -> float:
        """s² = ssr/(n − k), or ssr/n if not `small`."""
        return self._statistics.scale

    @property
    def rmse(self) -> float:
        """Stata's Root MSE, the square root of `scale`."""
        return float(np.sqrt(self.scale))

    @property
    def llf(self) -> float:
        """The normal log-likelihood."""
        return self._statistics.llf

    @property
    def aic(self) -> float:
        """−2 llf + 2k."""
        return -2 * self.llf + 2 * (self.nobs - self.df_resid)

    @property
    def bic(self) -> float:
        """−2 llf + k log n."""
        return -2 * self.llf + float(np.log(self.nobs)) * (self.nobs - self.df_resid)

    @property
    def model_test(self) -> HypothesisTest | None:
        """The Wald test of all but the constant; None where Stata prints a dot, and `notes` say why."""
        return self._source.model_test

    @property
    def fvalue(self) -> float:
        """The model test's F statistic, or NaN."""
        test = self._source.model_statistic
        return np.nan if test is None else test.statistic if test.distribution == "F" else test.fvalue

    @property
    def f_pvalue(self) -> float:
        """The model test's p-value, or NaN."""
        test = self._source.model_statistic
        return np.nan if test is None else test.pvalue

    @property
    def sample(self) -> pd.Series:
        """Which rows of the data were used: Stata's e(sample)."""
        sample = self._equation("sample").prediction_basis[0]
        return sample.data.mask(sample)

    @property
    def resid(self) -> pd.Series:
        """y − Xb on the sample's index, never whitened."""
        equation = self._equation("resid")
        return equation.sample.series(equation.residual)

    @property
    def wresid(self) -> pd.Series:
        """The whitened residuals, whose squares sum to `ssr`."""
        equation = self._equation("wresid")
        return equation.sample.series(equation.whitened_residual)

    @property
    def fittedvalues(self) -> pd.Series:
        """Xb, plus any absorbed effects, on the sample's index."""
        equation = self._equation("fittedvalues")
        return equation.sample.series(equation.fitted)

    def predict(self, data: Data | None = None, *, exog: Data | None = None) -> pd.Series:
        """Fitted values for new `data` (`exog` in statsmodels), using the levels and transforms that the fit learned.

        A row gets NaN if it has a missing value, or if the sample cannot speak of it: an empty cell, a broken
        collinearity, a level that was dropped. A level that the fit's data did not have is a `DataError`.
        """
        data = exog if data is None else data
        return self.fittedvalues if data is None else prediction.predict(fit_of(self, "predict", fully=False), data)

    def get_prediction(self, data: Data | None = None, *, exog: Data | None = None) -> prediction.Prediction:
        """Predictions for `data`, with standard errors and intervals under the fit's covariance: see its frame.

        `exog` is statsmodels' name for `data`.
        """
        return prediction.with_intervals(fit_of(self, "get_prediction"), exog if data is None else data, self.scale)

    def margins(
        self,
        dydx: ColumnNames = None,
        *,
        eyex: ColumnNames = None,
        dyex: ColumnNames = None,
        eydx: ColumnNames = None,
        at: At = None,
        over: ColumnNames = None,
        atmeans: bool = False,
        unconditional: bool = False,
    ) -> Margins:
        """What the model says about the data's own columns, through its formula: Stata's `margins`.

        Each is an average over the estimation sample, with its weights. With no effect named it is the prediction's.

        Parameters
        ----------
        dydx : a column, a list of them, or "*"
            The derivative; for a category, the change from its base level to each other.
        eyex, dyex, eydx : likewise
            The elasticity, and the two semi-elasticities.
        at : dict from columns to a value or a list; or a column or a list of them
            A number may be "mean", "median", "min", "max" or such as "p25". None, or a bare name, is every level.
        over : a column, or a list of them
            Average within their groups.
        atmeans : bool
            Set what `at` leaves open to its mean, and indicators to their shares.
        unconditional : bool
            Add the sampling variation of the regressors, under the fit's robust or clustered covariance.

        Examples
        --------
        >>> from robustreg import OLS
        >>> data = {"y": [0.0, 1.2, 3.8, 9.0, 16.0], "x": [0, 1, 2, 3, 4]}
        >>> OLS.from_formula("y ~ x + I(x**2)", data).fit().margins("x", at={"x": [1, 3]}).params.round(1)
        x|x=1    2.0
        x|x=3    6.0
        dtype: float64
        """
        asked: dict[MarginKind, ColumnNames] = {"dydx": dydx, "eyex": eyex, "dyex": dyex, "eydx": eydx}
        return margins(fit_of(self, "margins"), asked, at, over, atmeans, unconditional)

    def fixed_effects(self) -> dict[str, pd.Series]:
        """The value of each level of each absorbed effect, and under names like `firm[t]` its slopes.

        The first effect holds the constant. Each other is zero at its first level in each connected set. A slope is
        NaN where its variable does not vary.
        """
        return prediction.fixed_effects(self._equation("fixed_effects"))

    def get_robustcov_results(
        self,
        cov_type: CovType = "HC1",
        *,
        small: bool | None = None,
        use_t: bool | None = None,
        cov_kwds: Mapping[str, object] | None = None,
        **options: Unpack[CovarianceOptions],
    ) -> Self:
        """Fit again under another `cov_type` and its options, with the same `small` and `use_t` unless given.

        The options may also come as a dict, `cov_kwds`.
        """
        fit = fit_of(self, "get_robustcov_results")
        sample, request = fit.equation.prediction_basis[0], fit.options
        small = request.small if small is None else small
        use_t = request.use_t if use_t is None else use_t
        again = emit_warnings(
            replace(fit.specification, data=sample.data).fit(cov_type, small, use_t, cov_kwds, options)
        )
        if (lost := sample.size - again.equation.prediction_basis[0].size) > 0:
            warn(f"The sample shrank by {count(lost, 'row')}, where the covariance's variables are missing.")
        return type(self)(again, self._model)

    def _summary_header(self) -> SummaryHeader:
        statistics = self._statistics
        has_exact_f = statistics.classical and statistics.small and self.use_t
        if has_exact_f and not (statistics.absorbed or statistics.constrained):
            return headers.anova_header(statistics, self._overall_test_rows())
        return headers.regression_header(statistics, self._overall_test_rows())

    def _overall_test_rows(self) -> list[HeaderStatistic]:
        test = self._source.model_statistic
        return headers.overall_test_rows(test, self.df_model, self.df_resid_inference, self.use_t)

    def _describe(self) -> ModelDescription:
        statistics = self._statistics
        return ModelDescription(
            nobs=statistics.nobs,
            cov_type=statistics.cov_type,
            clusters=statistics.clusters,
            weights=statistics.weights,
            weighting_method="GLS" if statistics.known_sigma else "",
            fixed_effects=statistics.absorbed,
            lists_all_controls=True,
            has_sample_notes=True,
        )

    def _saved_keys(self) -> dict[str, Any]:
        model_test = hypothesis_test_keys(self.model_test)
        return super()._saved_keys() | statistics_keys(self._statistics) | {"model_test": model_test}

    @classmethod
    def _from_saved(cls, saved: SavedKeys) -> Self:
        results = super()._from_saved(saved)
        results._model = None
        results._source = SavedFit(
            results._inference, read_statistics(saved), read_hypothesis_test(saved["model_test"])
        )
        return results

    def _missing_attribute(self, name: str) -> object:
        """Compute the attributes that only statsmodels has."""
        if name not in (*compat.RESULT_ATTRIBUTES, "compare_f_test"):
            return super()._missing_attribute(name)
        with compat.as_attribute_error():
            fit = _ols_or_wls_fit(self, name)
            return self._compare_f_test if name == "compare_f_test" else compat.RESULT_ATTRIBUTES[name](fit)

    def _compare_f_test(self, restricted: Results) -> tuple[float, float, float]:
        return compat.compare_f_test(*(_ols_or_wls_fit(one, "compare_f_test") for one in (self, restricted)))


def _ols_or_wls_fit(results: Results, attribute: str) -> Fit:
    return compat.require_ols_or_wls(fit_of(results, attribute, fully=False), attribute)


def fit_of(results: Results, feature: str, *, fully: bool = True) -> Fit:
    """The fit behind a result, for a feature that needs its rows. They are checked, `fully` or in part, for change."""
    if not isinstance(results, Results):
        raise TypeError(f"{feature} needs the result of a robustreg model's fit(), not {type(results).__name__}.")
    fit = results._source.require_fit(feature)
    fit.specification.data.fingerprint.check(fit.specification.data.table, fully=fully)
    return fit


def statistics_of(results: Results) -> FitStatistics:
    return results._statistics
