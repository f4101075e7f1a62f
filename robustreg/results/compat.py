"""What people type because another package taught them to: it gives that package's value, our spelling or a reason.

Nothing else depends on this module. It is loaded when an attribute is not found.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import Combination
from robustreg.covariance.base import HOMOSKEDASTIC
from robustreg.covariance.registry import covariance_named
from robustreg.errors import DataError, EstimationError, RobustregError, warn
from robustreg.estimation.equation import Method
from robustreg.estimation.fit import Fit, FitOptions
from robustreg.inference.estimates import Estimates
from robustreg.inference.hypothesis import HypothesisTest, TTest
from robustreg.report.table import Table
from robustreg.results.base import Results, fit_of
from robustreg.results.model import Model, SavedModel, equation_of


def _table(advice: dict[str, str]) -> dict[str, str]:
    return {name: text for names, text in advice.items() for name in names.split()}


# From statsmodels, linearmodels, pyfixest, fixest and Stata.
_ADVICE: dict[type, dict[str, str]] = {
    Results: _table({
        "cov_kwds": "A result does not keep the options; cov_type and summary() describe the covariance.",
        "compare_lm_test compare_lr_test": "Use wald_test on the larger model, or compare_f_test.",
        "conf_int_el el_test": "There is no empirical likelihood. Use conf_int, wald_test or robustreg.wild_bootstrap.",
        "diagn hettest imtest ovtest estat": "The tests are in robustreg.diagnostics: breusch_pagan, white, reset.",
        "get_influence outlier_test": "Use robustreg.diagnostics.influence(fit), which has the studentized residuals.",
        "vif": "Use robustreg.diagnostics.vif(fit).",
        "het_scale": "The scaled squares of the residuals are not kept. Use get_robustcov_results(cov_type).",
        "n_groups": "summary() and robustreg.compare show the number of clusters.",
        "cov_params_default": "Use cov_params().",
        "info_criteria": "Use aic or bic.",
        "initialize": "A result never changes. Fit the model again.",
        "remove_data": "A result never changes. save(path) writes one without its data.",
        "resids residuals idiosyncratic": "Use resid.",
        "fitted_values fitted": "Use fittedvalues.",
        "r2": "Use rsquared.",
        "r2_a adj_r2": "Use rsquared_adj.",
        "r2_within": "Use rsquared_within.",
        "N n": "Use nobs.",
        "f_statistic f_statistic_robust": "Use model_test, or fvalue and f_pvalue.",
        "loglik": "Use llf.",
        "s2": "Use scale.",
        "resid_ss": "Use ssr.",
        "model_ss": "Use ess.",
        "total_ss": "Use centered_tss.",
        "fixef estimated_effects": "Use fixed_effects().",
        "get_margeff": "Use margins().",
        "wildboottest boottest": "Use robustreg.wild_bootstrap(fit, hypothesis).",
        "sargan basmann j_stat hansen overid wooldridge_overid": "After IV, use overid_test().",
        "durbin wu_hausman wooldridge_score wooldridge_regression c_stat": "After IV, use endogeneity_test().",
        "firststage IV_Diag": "After IV, use first_stage.",
        "iplot": "Use robustreg.plots.event_study(fit).",
    }),
    Estimates: _table({
        "test testparm testnl wald": 'Use wald_test, as in wald_test("a = b").',
        "t_test_pairwise": 'Use lincom("a - b", "a - c"), and adjusted_pvalues() on its result.',
        "coef coefficients beta b": "Use params.",
        "std_errors se stderr": "Use bse.",
        "tstats tstat": "Use tvalues.",
        "pvalue pvals": "Use pvalues.",
        "cov vcov V": "Use cov_params(). For another covariance, use get_robustcov_results(cov_type).",
        "confint": "Use conf_int().",
        "tidy": "Use summary_frame().",
        "summary2": "Use summary(), or summary_frame() for its numbers.",
        "etable esttab": "Use robustreg.compare(fits).",
        "coefplot": "Use robustreg.plots.coefficients(fit).",
        "load": "Use robustreg.load(path).",
        "to_latex as_latex": "Use summary().as_latex(), or summary().write(path).",
    }),
    HypothesisTest: _table({"stat": "Use statistic.", "pval": "Use pvalue.", "df": "Use df_num and df_denom."}),
    TTest: _table({"statistic stat": "Use tvalue.", "pval": "Use pvalue."}),
    Table: _table({
        **{f"to_{name}": f"Use as_{name}(), or write(path)." for name in ("latex", "html", "markdown")},
        "to_string": "Use as_text().",
        "to_csv as_csv to_excel to_docx save": "Use write(path), whose suffix gives the format.",
        "tables": "Use to_frame() for the numbers.",
    }),
    Model: _table({
        "summary params predict": "Call fit() first, and ask its result.",
        "nobs df_model df_resid": "The sample can depend on the covariance, so ask the result of fit().",
        "wexog wendog whiten pinv_wexog": "No whitened matrix is kept. Use exog and endog, and a result's wresid.",
        "data": "Use a result's sample, which marks the rows of your frame, or exog and endog.",
        "fit_regularized": "There is no penalized regression.",
    }),
}  # fmt: skip


def attribute(owner: object, name: str) -> object:
    """What `owner` lacks. A refusal is an AttributeError, so that `hasattr` works."""
    absent = f"{type(owner).__name__!r} object has no attribute {name!r}"
    try:
        if isinstance(owner, Results) and name in _OF_RESULTS:
            return _OF_RESULTS[name](owner, _plain(owner, name))
        if isinstance(owner, Model | SavedModel) and name in ("exog", "endog"):
            return _matrix(owner, name)
    except RobustregError as error:
        raise AttributeError(str(error)) from None
    for kind, advice in _ADVICE.items():
        if isinstance(owner, kind) and name in advice:
            raise AttributeError(f"{absent}. {advice[name]}")
    raise AttributeError(absent, name=name, obj=owner)  # with these, Python suggests the nearest name


def _plain(results: Results, name: str) -> Fit:
    """The fit, if it is one that statsmodels' OLS or WLS would make."""
    fit = fit_of(results, name, fully=False)
    equation = fit.equation
    if equation.method != Method.LEAST_SQUARES:
        reason = f"this is {equation.method.value}"
    elif equation.whitening.effects:
        reason = "this fit absorbs effects"
    elif equation.whitening.counts:
        reason = "this fit has frequency weights"
    elif results.omitted:
        reason = "this fit omits collinear columns, which statsmodels keeps"
    else:
        return fit
    ours = next((advice for start, advice in _INSTEAD.items() if name.startswith(start)), "")
    raise EstimationError(f"{name} is statsmodels' figure for OLS and WLS, but {reason}. {ours}".strip())


_INSTEAD = {
    **{f"HC{i}": f'Use get_robustcov_results("HC{i}").bse.' for i in range(4)},
    **{f"cov_HC{i}": f'Use get_robustcov_results("HC{i}").cov_params().' for i in range(4)},
    **dict.fromkeys(("mse", "uncentered"), "Use scale, ssr, ess and centered_tss."),
    "resid": "Use wresid / rmse.",
    "normalized": "Use cov_params().",
    "compare": "Use wald_test on the larger model.",
}


def _errors(kind: str, results: Results, fit: Fit) -> pd.Series:
    return _under(kind, fit).bse


def _covariance(kind: str, results: Results, fit: Fit) -> Array:
    return _under(kind, fit).cov_params().to_numpy(copy=True)


def _under(kind: str, fit: Fit) -> Results:
    """On the fit's own rows, which fitting again without its clusters might add to."""
    fit.specification.data.fingerprint.check(fit.specification.data.table, fully=True)
    return Results(Fit.of(fit.specification, fit.equation, FitOptions(*covariance_named(kind, True, {}))))


def _as_given(squares: float, fit: Fit) -> float:
    """statsmodels leaves the weights as they are, where Stata scales them to sum to n."""
    return squares / fit.equation.whitening.scale


def _mean_square(squares: float, df: int, fit: Fit) -> float:
    return _as_given(squares, fit) / df if df else np.nan


def _pearson(results: Results, fit: Fit) -> Array:
    fit.equation.refuse_perfect_fit("resid_pearson")
    fit.equation.rows.in_memory("resid_pearson")
    return results.wresid.to_numpy() / np.sqrt(results.ssr / results.df_resid)


def _bread(results: Results, fit: Fit) -> pd.DataFrame:
    root, names = fit.equation.solution.bread_root, results.params.index
    return pd.DataFrame(root @ root.T, names, names)


def _singular_values(fit: Fit) -> Array:
    """Those of the whitened regressors."""
    return np.linalg.svd(fit.equation.regressor_coordinates()[0], compute_uv=False)


def _compare_f_test(results: Results, restricted: Results) -> tuple[float, float, float]:
    """F = ((ssr_r − ssr)/q) / (ssr/(n − k)), with its p-value and q."""
    fit, other = _plain(results, "compare_f_test"), _plain(restricted, "compare_f_test")
    squares = [one.equation.outcome_sums.about_zero for one in (fit, other)]
    if results.nobs != restricted.nobs or not np.isclose(squares[0], squares[1], rtol=1e-9, atol=0):
        raise DataError("The two fits differ in their rows, outcome or weights. Use wald_test on the larger model.")
    if (q := restricted.df_resid - results.df_resid) < 1 or restricted.ssr < results.ssr * (1 - 1e-9):
        raise EstimationError("Call compare_f_test on the larger model, and give it one that is nested in that.")
    fit.equation.refuse_perfect_fit("compare_f_test")
    if fit.covariance.dependence != HOMOSKEDASTIC:
        warn("compare_f_test assumes classical errors. wald_test on the larger model follows its covariance.")
    f = max(restricted.ssr - results.ssr, 0.0) / q / (results.ssr / results.df_resid)
    return f, HypothesisTest(f, q * f, q, results.df_resid, "").pvalue, float(q)


_OF_RESULTS: dict[str, Callable[[Results, Fit], object]] = {
    **{f"HC{i}_se": partial(_errors, f"HC{i}") for i in range(4)},
    **{f"cov_HC{i}": partial(_covariance, f"HC{i}") for i in range(4)},
    "mse_resid": lambda r, fit: _mean_square(r.ssr, r.df_resid, fit),
    "mse_model": lambda r, fit: _mean_square(r.ess, r.df_model, fit),
    "mse_total": lambda r, fit: _mean_square(r.ess + r.ssr, r.df_model + r.df_resid, fit),
    "uncentered_tss": lambda r, fit: fit.equation.outcome_sums.about_zero,
    "resid_pearson": _pearson,
    "normalized_cov_params": _bread,
    "eigenvals": lambda r, fit: _singular_values(fit) ** 2,
    "condition_number": lambda r, fit: float(np.divide(*_singular_values(fit)[[0, -1]])),
    "k_constant": lambda r, fit: int(fit.equation.has_constant),
    "compare_f_test": lambda r, fit: partial(_compare_f_test, r),
}


def _matrix(model: Model[Results] | SavedModel, name: str) -> Array:
    """The regressors or the outcome in the estimation sample, not whitened."""
    if isinstance(model, SavedModel):
        raise DataError(f"{name} needs the rows of the data, which a saved result does not hold. Fit the model again.")
    equation = equation_of(model)
    accepted = (Method.LEAST_SQUARES, Method.GLS, Method.FEASIBLE, Method.CONSTRAINED)
    equation.require(f"statsmodels' {name}", accepted, "A result's sample marks the rows of your frame.")
    rows = equation.rows.in_memory(name)
    if name == "endog":
        return rows.gather(equation.observed)
    if equation.whitening.effects:
        raise EstimationError("exog would lack the absorbed effects. Enter them as C(...) to get their dummies.")
    if len(equation.regressors) != len(model.exog_names):
        raise EstimationError("exog would have the omitted columns, which params lacks. Ask the model, not its result.")
    return rows.gather(
        Combination(equation.design.raw, np.column_stack([equation.design.unit(j) for j in equation.design_columns]))
    )
