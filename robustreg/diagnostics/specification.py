"""Tests of heteroskedasticity, functional form and serial correlation.

After weighting they use the whitened residuals, and so ask whether the weights removed the problem.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robustreg.algebra.least_squares import Solution, regress
from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.rows import Beside, Block, Computed, Fill, Held, PerRow
from robustreg.covariance.serial import Timeline, times
from robustreg.design.columns import ones
from robustreg.design.variables import FLOAT64, floats, numbers
from robustreg.diagnostics.access import least_squares_of, regression_of
from robustreg.errors import DataError, EstimationError, RobustregError, choose, listing
from robustreg.inference.hypothesis import HypothesisTest
from robustreg.models.regression import Regression, System, Whitening, whiten_and_factorize
from robustreg.models.results import Results
from robustreg.models.variance import sandwich_of

MOST_WHITE_COLUMNS = 2000


def breusch_pagan(fit: Results, on: str | Sequence[str] = "regressors", method: str = "koenker") -> HypothesisTest:
    """Test for a variance that depends on some variables: Stata's `estat hettest`.

    It regresses e²/(e′e/n) on a constant and those variables.

    Parameters
    ----------
    fit : Results
    on : "regressors", "fitted", or the names of columns or coefficients
    method : {"koenker", "normal", "F"}
        n·R² (Stata's `iid`); half the model sum of squares, which needs normal errors (Stata's default,
        with `on="fitted"`); or that regression's F (`fstat`).
    """
    regression = least_squares_of(fit, "breusch_pagan")
    method = choose("method", method, ("koenker", "normal", "F"))
    if isinstance(on, str) and on == "regressors":
        columns: Fill = regression.regressors
        precision, described = regression.regressors.precision, "the regressors"
    else:
        fitted = isinstance(on, str) and on == "fitted"
        names = [on] if isinstance(on, str) else list(on)
        kernels = [regression.fitted] if fitted else [_variable(regression, name) for name in names]
        columns, precision = Beside(tuple(map(Computed, kernels))), np.full(len(kernels), FLOAT64)
        described = "the fitted values" if fitted else listing(names)
    null = f"the error variance is constant, and does not depend on {described}"
    return _variance_test(
        regression, columns, precision, method, null, f"Breusch-Pagan test for heteroskedasticity ({method})"
    )


def white(fit: Results) -> HypothesisTest:
    """White's test: n·R² of e² on the regressors, their squares and products. Stata's `estat imtest, white`."""
    regression = least_squares_of(fit, "white")
    regressors = regression.regressors
    varying = regression.kept & (regression.at != regression.system.ones)
    first, second = np.triu_indices(int(varying.sum()))
    if len(first) > MOST_WHITE_COLUMNS:
        raise EstimationError(
            f"White's test would have {len(first):,} products, and the limit is {MOST_WHITE_COLUMNS:,}. "
            "Use breusch_pagan."
        )
    head = regressors(regression.system.rows.head()).toarray()[varying]
    middle = np.median(head, axis=1, keepdims=True)  # the same span, with less cancellation
    size = np.ldexp(1.0, np.frexp(np.abs(head - middle).max(axis=1, keepdims=True))[1])

    def products(block: Block) -> Matrix:
        x = (regressors(block).toarray()[varying] - middle) / size
        return Matrix.of(np.vstack([x, x[first] * x[second]]))

    precision = np.full(len(head) + len(first), regressors.precision.max())
    return _variance_test(
        regression,
        products,
        precision,
        "koenker",
        "the error variance is constant",
        "White's test for heteroskedasticity",
    )


def _variable(regression: Regression, name: str) -> PerRow:
    """A regressor, or else a column of the data, by name."""
    regressors, table = regression.regressors, regression.sample.design.table
    if name in regressors.names:
        unit = 1.0 * (np.array(regressors.names) == name)
        return lambda block: regressors(block).times(unit)
    rows = regression.sample.rows.in_memory("A test on a column that is not a regressor")
    values = floats(numbers(table[name], name).values)[rows.positions()]
    if not np.isfinite(values).all():
        raise DataError(f"{name} is missing or infinite in rows of the estimation sample. Fit without those rows.")
    return Held(values)


def _variance_test(
    regression: Regression, columns: Fill, precision: Array, method: str, null: str, title: str
) -> HypothesisTest:
    regression.scores.require_whole_blocks("this test")
    system, n, k = regression.system, regression.sample.nobs, len(precision) + 1
    counts, residual = system.whitening.counts, regression.whitened_residual
    root_mean_square = np.sqrt(regression.solution.ssr * system.whitening.scale / n)

    def squared(block: Block) -> Array:
        return (residual(block) / root_mean_square) ** 2 / (1.0 if counts is None else counts(block))

    matrix, precision = Beside((ones(), columns, Computed(squared))), np.r_[FLOAT64, precision, FLOAT64]
    factors = whiten_and_factorize(system.rows.for_width(k + 1), Whitening(counts), matrix, precision, k, True)
    q = len(factors.independent(1, k))
    if not 0 < q < n - 1:
        cause = "there are too many of them for the sample" if q else "none of them varies"
        raise EstimationError(f"The variance cannot be regressed on these variables: {cause}.")
    explained, left = np.sum(factors.triangle[1:k, k] ** 2), factors.norms[k] ** 2
    if method == "F":
        statistic = float(explained / q / (left / (n - q - 1)))
        return HypothesisTest(statistic, q * statistic, q, n - q - 1, null, title)
    statistic = explained / 2 if method == "normal" else n * explained / (explained + left + factors.noise[k] ** 2)
    return HypothesisTest.from_chi2(statistic, q, null, title)


def _augmented(
    regression: Regression, whitening: Whitening, base: Fill, more: PerRow, width: int, outcome: PerRow
) -> tuple[System, Solution, int]:
    """Regress on the fit's regressors and `width` more columns. Also how many of those are not collinear."""
    system, k = regression.system, len(regression.regressors) + width
    matrix = Beside((base, Computed(more), Computed(outcome)))
    precision = np.append(regression.regressors.precision, [FLOAT64] * (width + 1))
    ones_first = system.ones == 0 and system.whitening.mixing is None
    factors = whiten_and_factorize(system.rows, whitening, matrix, precision, k, ones_first)
    system = replace(system, raw=matrix, factors=factors, outcome=k)
    solution = regress(factors, k, system.unit(k))
    added = len(factors.independent(k - width, k))
    if not added or system.scores(solution).df_resid < 1:
        cause = "there are too few observations" if added else "the added terms are collinear with the regressors"
        raise EstimationError(f"The test cannot be computed: {cause}.")
    return system, solution, added


def reset(fit: Results) -> HypothesisTest:
    """RESET: the F on powers 2 to 4 of the fitted values, under the fit's covariance. Stata's `estat ovtest`."""
    regression = least_squares_of(fit, "reset")
    covariance = fit._request.covariance.with_factor()
    if covariance.name == "known":
        raise EstimationError(
            'reset is not defined under cov_type="known". Use get_robustcov_results("nonrobust") first.'
        )
    fitted, rows, n = regression.fitted, regression.system.rows, regression.sample.size
    mean = rows.total(lambda block: fitted(block).sum()) / n
    spread = rows.total(lambda block: np.abs(fitted(block) - mean).sum()) / n
    if spread <= 1e-13 * abs(mean):
        raise EstimationError("The fitted values are constant, so RESET has no powers to test.")
    center = mean if fit._facts.has_constant else 0.0  # centring would smuggle a constant in

    def powers(block: Block) -> Array:
        return ((fitted(block) - center) / spread) ** np.array([[2], [3], [4]])

    system, solution, q = _augmented(
        regression, regression.system.whitening, regression.regressors, powers, 3, regression.observed
    )
    scores = system.scores(solution)
    sandwich = sandwich_of(scores, covariance.meat(scores))[0].of(np.eye(scores.k)[-q:])
    null = "the model has no omitted powers of the fitted values"
    return HypothesisTest.wald(
        solution.params[-q:], sandwich, True, null, title="Ramsey RESET test for omitted variables"
    )


def _series(regression: Regression, feature: str) -> tuple[Array, Timeline]:
    """The whitened residuals, and their times: the fit's own, or else the rows' positions in the data."""
    rows, scores = regression.sample.rows.in_memory(feature), regression.scores
    scores.require_whole_blocks(feature)
    if scores.nobs > rows.n:
        raise EstimationError(f"{feature} is not defined for frequency weights, which repeat a row at one time.")
    panel = "time" in rows.values and scores.clusters
    groups = rows.codes(tuple(scores.clusters.values()))[0] if panel else None
    return scores.residuals(feature), Timeline.of(times(rows), groups, f"{feature} is for one series at a time.")


def breusch_godfrey(fit: Results, lags: int = 1) -> HypothesisTest:
    """Test for serial correlation: n·R² of e on the regressors and its own lags. Stata's `estat bgodfrey`.

    Lags before the start, or in a gap, are zero. Time is the fit's `time=`, or else the order of the rows.
    """
    regression = least_squares_of(fit, "breusch_godfrey")
    if not (isinstance(lags, int | np.integer) and 1 <= lags < fit.df_resid):
        raise RobustregError(f"lags must be a whole number from 1 to {fit.df_resid - 1}, not {lags!r}.")
    e, timeline = _series(regression, "breusch_godfrey")
    system = regression.system
    rows, whitening = system.rows.in_memory("breusch_godfrey"), system.whitening
    lagged = np.column_stack([np.append(e, 0.0)[timeline.earlier(lag)] for lag in range(1, lags + 1)])
    # These columns are whitened already, so undo the weights that the regression will apply.
    undo = np.ones(rows.n) if whitening.weights is None else rows.gather(whitening.weights) ** -0.5
    base = regression.regressors if whitening.mixing is None else whitening.mixing.whiten(rows, regression.regressors)
    _, solution, q = _augmented(
        regression, replace(whitening, mixing=None), base, Held(lagged * undo[:, None]), lags, Held(e * undo)
    )
    null = f"the errors have no serial correlation up to lag {lags}"
    return HypothesisTest.from_chi2(
        rows.n * (1 - solution.ssr / (e @ e)), q, null, "Breusch-Godfrey LM test for autocorrelation"
    )


def durbin_watson(fit: Results) -> float:
    """Σ(e_t − e_{t−1})² / Σe_t², which is near 2 without serial correlation. Stata's `estat dwatson`.

    Pairs across a gap are left out. Time is the fit's `time=`, or else the order of the rows.
    """
    regression = regression_of(fit, "durbin_watson")
    if regression.solution.perfect:
        raise EstimationError("The fit is perfect, so durbin_watson has no residuals to work with.")
    e, timeline = _series(regression, "durbin_watson")
    previous = timeline.earlier(1)
    return float(np.sum((e - e[previous])[previous >= 0] ** 2) / (e @ e))
