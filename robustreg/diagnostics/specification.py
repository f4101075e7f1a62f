"""Tests of heteroskedasticity and of functional form.

After weighting by precisions they use the whitened residuals, and so ask whether the weights removed the problem.
After GLS with a full sigma these depend on the order of the rows, but if sigma is right they are independent and of
one variance in any order, so the tests keep their size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.qr import factorize
from robustreg.algebra.rows import Block, Combination, Computed, InMemory, MatrixKernel, SideBySide, VectorKernel
from robustreg.covariance.assemble import sandwich_of
from robustreg.covariance.base import ESTIMATED, HOMOSKEDASTIC, INDEPENDENT, KNOWN
from robustreg.data.variables import FLOAT64, floats, numbers
from robustreg.errors import DataError, EstimationError, RobustregError, choose, listing
from robustreg.estimation.equation import FittedEquation, Method, mean_and_squares
from robustreg.estimation.fit import Fit
from robustreg.formula.columns import ones
from robustreg.inference.hypothesis import HypothesisTest, checked_wald, with_warning
from robustreg.results.base import Results, fit_of

_Statistic: TypeAlias = Literal["koenker", "normal", "F"]
_LEAST_SQUARES = (Method.LEAST_SQUARES, Method.GLS, Method.FEASIBLE, Method.CONSTRAINED)
_MOST_WHITE_COLUMNS = 2000
_MOST_INFLATION = 0.25
"""A χ²(1) that is too large by this share rejects 8% of the time."""
_MOST_SHIFT = 0.3
"""So does one of this noncentrality."""
_MANY_PARAMETERS = 10
_FEW_PER_ROW = 0.1
"""With more parameters to a row than this, fitted values hold a telling part of their own errors."""


def least_squares_of(results: Results, feature: str) -> Fit:
    """A fit whose residuals are those of least squares, and more than rounding."""
    fit = fit_of(results, feature)
    advice = "It assumes exogenous regressors, fitted to the rows by least squares. After IV, see overid_test."
    fit.equation.require(feature, _LEAST_SQUARES, advice)
    fit.equation.refuse_perfect_fit(feature)
    return fit


def in_row_order(test: HypothesisTest, fit: Fit) -> HypothesisTest:
    """A test of whitened residuals, with a note if whitening mixed the rows."""
    note = "After GLS with a sigma that is not diagonal this test is valid, but depends on the order of the rows."
    return test if fit.equation.whitening.blocks is None else replace(test, notes=(*test.notes, note))


def breusch_pagan(
    fit: Results, on: str | Sequence[str] = "regressors", method: _Statistic = "koenker"
) -> HypothesisTest:
    """Test for a variance that depends on some variables: Stata's `estat hettest`.

    It regresses e²/(e′e/n) on a constant and those variables.

    Parameters
    ----------
    fit : Results
    on : "regressors", "fitted", or the names of columns, terms or coefficients
    method : {"koenker", "normal", "F"}
        n·R² (Stata's `iid`); half the model sum of squares, which needs normal errors (Stata's default,
        with `on="fitted"`); or that regression's F (`fstat`).

    Examples
    --------
    >>> from robustreg import OLS
    >>> data = {"y": [1.0, 2.1, 2.7, 4.6, 3.9, 7.5], "x": [1, 2, 3, 4, 5, 6]}
    >>> round(breusch_pagan(OLS.from_formula("y ~ x", data).fit()).pvalue, 3)
    0.077
    """
    fitted = least_squares_of(fit, "breusch_pagan")
    method = choose("method", method, ("koenker", "normal", "F"))
    columns, precision, described = _suspects(fitted.equation, on)
    null = f"the error variance is constant, and does not depend on {described}"
    title = f"Breusch-Pagan test for heteroskedasticity ({method})"
    return _variance_test(fitted, columns, precision, method, null, title)


def _suspects(equation: FittedEquation, on: str | Sequence[str]) -> tuple[MatrixKernel, Array, str]:
    """The columns that `on` names, their precision, and their description."""
    if isinstance(on, str) and on == "regressors":
        return equation.regressors, equation.regressors.precision, "the regressors"
    if isinstance(on, str) and on == "fitted":
        return (
            Computed(equation.fitted),
            np.array([FLOAT64]),
            "the fitted values",
        )
    names = [on] if isinstance(on, str) else list(on) if isinstance(on, list | tuple | pd.Index) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise RobustregError('on must be "regressors", "fitted", or the names of columns of the data.')
    kernels, precision = zip(*(_variable(equation, name) for name in names), strict=True)
    return SideBySide(tuple(map(Computed, kernels))), np.concatenate(precision), listing(names)


def _variable(equation: FittedEquation, name: str) -> tuple[VectorKernel, Array]:
    """A regressor, a term's regressors, or else a column of the data; and their precision."""
    regressors = equation.regressors
    chosen = np.array([name in labels for labels in zip(regressors.names, regressors.terms, strict=True)])
    if chosen.any():
        return Combination(regressors, np.eye(len(chosen))[:, chosen]), regressors.precision[chosen]
    rows = equation.sample.rows.in_memory("A test on a column that is not a regressor")
    column = numbers(equation.sample.data.table[name], name)
    values = floats(column.values)[rows.positions()]
    if not np.isfinite(values).all():
        raise DataError(f"{name} is missing or infinite in rows of the estimation sample. Fit without those rows.")
    return InMemory(values), np.array([column.precision])


def white(fit: Results) -> HypothesisTest:
    """White's test: n·R² of a `fit`'s e² on the regressors and their products. Stata's `estat imtest, white`."""
    fitted = least_squares_of(fit, "white")
    columns, rounding = _well_conditioned(fitted.equation)
    first, second = np.triu_indices(len(rounding))
    if len(first) > _MOST_WHITE_COLUMNS:
        raise EstimationError(
            f"White's test would have {len(first):,} products, and the limit is {_MOST_WHITE_COLUMNS:,}. "
            "Use breusch_pagan."
        )

    def products(block: Block) -> Matrix:
        x = columns(block)
        return Matrix.of(np.vstack([x, x[first] * x[second]]))

    precision = np.append(rounding, np.maximum(rounding[first], rounding[second]))
    null, title = "the error variance is constant", "White's test for heteroskedasticity"
    return _variance_test(fitted, products, precision, "koenker", null, title)


def _well_conditioned(equation: FittedEquation) -> tuple[VectorKernel, Array]:
    """Columns of unit size that, with a constant, span what the regressors do; and their relative rounding.

    Their products span what the regressors' products do. But those of year and year², say, are so nearly
    collinear that their rank, and so the test's degrees of freedom, would be decided by rounding.
    """
    regressors, rows = equation.regressors, equation.rows
    matrix = SideBySide((ones(), regressors))
    precision = np.append(FLOAT64, regressors.precision)
    factors = factorize(rows, matrix, None, precision, outcome=0, ones_first=True)
    varying, working = factors.independent(1, len(precision)), factors.working
    transform = working.transform[:, varying]
    lengths = np.hypot.reduce(factors.triangle @ transform, axis=0)
    size = lengths[:, None] / np.sqrt(equation.sample.size)
    return lambda block: working(block).toarray()[varying] / size, factors.noise @ np.abs(transform) / lengths


def _variance_test(
    fit: Fit, columns: MatrixKernel, precision: Array, method: _Statistic, null: str, title: str
) -> HypothesisTest:
    """Regress the scaled squared residuals on a constant and the columns; and the leverage too, to judge the test."""
    equation, k = fit.equation, len(precision) + 1
    n, whitening, scores = equation.nobs, equation.whitening, equation.scores
    weighted = whitening.weight_type == "analytic"
    counts = whitening.counts
    effects = whitening.effects
    residual = equation.whitened_residual if weighted else equation.residual
    mean_square, middle = (
        equation.solution.ssr * whitening.scale / n,
        scores.regressor_q_weights @ scores.regressor_q_weights.T,
    )

    def squared_and_leverage(block: Block) -> Array:
        h = scores.working(block).quadratic(middle) + (0.0 if effects is None else effects.hat_between(block, block))
        return np.array([residual(block) ** 2 / mean_square, h if counts is None else h / counts(block)])

    matrix = SideBySide((ones(), columns, Computed(squared_and_leverage)))
    precision = np.r_[FLOAT64, precision, FLOAT64, 1e-9]
    factors = factorize(equation.rows.for_width(k + 2), matrix, counts, precision, outcome=k, ones_first=True)
    q = len(factors.independent(1, k))
    squares, leverage = factors.triangle[:, k:].T
    if not 0 < q < n - 1:
        cause = "there are too many of them for the sample" if q else "none of them varies"
        raise EstimationError(f"The variance cannot be regressed on these variables: {cause}.")
    explained, left = np.sum(squares[1:k] ** 2), factors.norms[k] ** 2
    left += factors.noise[k] ** 2  # residuals that are all of one size leave rounding over rounding
    scale = squares[0] ** 2 / n  # the squared mean, which is one but for probability weights
    if method == "F":
        statistic = float(explained / q / (left / (n - q - 1)))
        test = HypothesisTest(statistic, q * statistic, q, n - q - 1, null, title)
    else:
        chi2 = explained / scale / 2 if method == "normal" else n * explained / (explained + left)
        test = HypothesisTest.from_chi2(chi2, q, null, title)
    if method == "normal" and left / scale / (2 * n) > 1 + 2 * _MOST_INFLATION:
        test = with_warning(
            test, 'The residuals have heavier tails than normal ones, so this rejects too often. Use "koenker".'
        )
    return in_row_order(with_warning(test, _variance_caution(fit, leverage, k, q)), fit)


def _variance_caution(fit: Fit, leverage: Array, k: int, q: int) -> str:
    """A residual's variance is 1 − h, and it is correlated with those that share its parameters."""
    equation = fit.equation
    n = equation.nobs
    total = leverage[0] * np.sqrt(equation.nobs)
    squares = leverage @ leverage
    inflation = (total - squares) / max(n - 2 * total + squares, 1e-9)
    shift = np.sum(leverage[1:k] ** 2) / max(1 - total / n, 1e-3) ** 2 / 2
    if inflation > _MOST_INFLATION or shift > _MOST_SHIFT * np.sqrt(q):
        text = "so few rows to each, the squared residuals are uneven and dependent even if the errors are not"
        if equation.whitening.effects is not None:
            raise EstimationError(
                f"With absorbed levels that have {text}, so the test would reject too often. Use robust errors."
            )
        if equation.scores.rank > _MANY_PARAMETERS:
            return f"With so many parameters and {text}, so this test may reject too often."
    if fit.covariance.dependence in (HOMOSKEDASTIC, INDEPENDENT, KNOWN):
        return ""
    return f"This test assumes independent errors, and rejects too often with {fit.covariance.dependence.description}."


def reset(fit: Results) -> HypothesisTest:
    """RESET: the F on powers 2 to 4 of the fitted values, under the covariance of `fit`. Stata's `estat ovtest`.

    Effects with under ten rows to a level hold too much of each row's own error for a robust covariance, so
    there the powers leave them out.
    """
    fitted = least_squares_of(fit, "reset")
    equation, covariance = fitted.equation, fitted.covariance.with_factor()
    covariance.require("reset", ESTIMATED, 'Use get_robustcov_results("nonrobust") first.')
    exact = covariance.dependence == HOMOSKEDASTIC
    values = (
        equation.fitted
        if exact or equation.whitening.absorbed <= _FEW_PER_ROW * equation.nobs
        else equation.linear_prediction
    )
    mean, squares = mean_and_squares(equation.rows, values, equation.whitening.counts)
    if (spread := np.sqrt(squares / equation.nobs)) <= 1e-13 * abs(mean):
        raise EstimationError("The fitted values are constant, so RESET has no powers to test.")
    center = mean if equation.has_constant else 0.0  # centring would smuggle a constant in

    def powers(block: Block) -> Array:
        f = (values(block) - center) / spread
        square = f * f
        return np.array([square, square * f, square * square])

    scores, q = equation.augmented(powers)
    sandwich = sandwich_of(scores, covariance).transformed(np.eye(scores.k)[-q:])
    null = "the model has no omitted powers of the fitted values"
    title = "Ramsey RESET test for omitted variables"
    test = checked_wald(scores.solution.params[-q:], sandwich, True, null, title)
    many = not exact and equation.scores.k > max(_MANY_PARAMETERS, _FEW_PER_ROW * equation.nobs)
    caution = "With so many regressors the fitted values hold the errors, so this rejects too often."
    return with_warning(test, caution if many else "")
