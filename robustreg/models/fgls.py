"""Feasible GLS: estimate the errors' covariance from residuals, then whiten with it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy import special

from robustreg.algebra.matrix import Array
from robustreg.algebra.mixing import PraisWinsten
from robustreg.algebra.rows import Block, Combination, PerRow
from robustreg.covariance.base import Covariance
from robustreg.covariance.classical import Classical
from robustreg.covariance.serial import Timeline
from robustreg.design.columns import Columns, ones
from robustreg.design.sample import Sample
from robustreg.errors import EstimationError, RobustregError, Surprise, choose, count, listing
from robustreg.models.base import Auxiliary
from robustreg.models.linear import LeastSquares, refuse_effects
from robustreg.models.regression import Reciprocal, Regression, Whitening, least_squares
from robustreg.models.results import Request, Results

MOST_ITERATIONS = 200
_HARVEY = float(np.exp(-special.digamma(0.5) - np.log(2)))
"""exp(1.2704): the log of a χ²₁ has the mean −1.2704 (Harvey 1976)."""


class FGLSResults(Results):
    """`Results` with what was estimated about the errors."""

    _kind = "fgls"

    @property
    def rho(self) -> float | None:
        """The errors' autocorrelation under `structure="ar1"`; otherwise None."""
        return self._facts.extras.get("rho")

    @property
    def weights(self) -> Any:
        """One over each row's fitted variance, as a Series; None under `structure="ar1"`."""
        regression = self._live("weights")
        weights = regression.system.whitening.weights
        return None if weights is None else regression.sample.series(weights, "weights")

    @cached_property
    def _variance_fit(self) -> Results | None:
        regression = self._live("variance_fit").details.get("variance")
        if regression is None:
            return None
        model = Auxiliary(self._model, regression, self._model._variance_regression)
        return Results._of(model, regression, Request("nonrobust", Classical(), True, None))

    @property
    def variance_fit(self) -> Results | None:
        """The regression of the squared residuals, or their log; None under `structure="ar1"`."""
        return self._variance_fit

    def _extras(self) -> dict[str, Any]:
        details = self._live("rho").details
        return {"rho": details["rho"]} if "rho" in details else {}


class FGLS(LeastSquares):
    """Feasible GLS, for heteroskedastic or AR(1) errors.

    Parameters
    ----------
    y, X : arrays or pandas objects
    structure : {"exponential", "linear", "ar1"}
        Var(ε) = exp(z′γ), fitted to the log of the squared OLS residuals; Var(ε) = z′γ, fitted to the
        squares; or AR(1) errors by Prais-Winsten, as Stata's `prais`.
    variance : str, optional
        With a formula, the terms z, such as "z1 + C(g)". By default the regressors and a constant.
    floor : float, optional
        For "linear": raise fitted variances to this fraction of the mean squared residual.
    time : column name, Series or array, optional
        For "ar1": the order of the rows, and the gaps after which the transformation restarts.
    iterate : bool, optional
        Repeat until the estimates settle. By default only "ar1" does.
    missing : {"drop", "raise"}

    Examples
    --------
    >>> data = {"y": [1.0, 2.1, 2.7, 4.6, 3.9, 7.5], "x": [1, 2, 3, 4, 5, 6]}
    >>> fit = FGLS.from_formula("y ~ x", data).fit()
    >>> bool(fit.weights.is_monotonic_decreasing)
    True
    """

    _results = FGLSResults

    def __init__(
        self,
        y: Any,
        X: Any,
        *,
        structure: str = "exponential",
        floor: float | None = None,
        time: Any = None,
        iterate: bool | None = None,
        missing: str = "drop",
    ) -> None:
        self._of_arrays(y, {"X": X}, missing, period=time)
        self._configure(structure, iterate, floor, time=time)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        structure: str = "exponential",
        variance: str | None = None,
        floor: float | None = None,
        time: Any = None,
        iterate: bool | None = None,
        missing: str = "drop",
    ) -> Self:
        """The model of a formula; see `OLS.from_formula`."""
        model = cls._of_formula(formula, data, missing, variance=variance, period=time)
        model._configure(structure, iterate, floor, time=time, variance=variance)
        return model

    def _configure(self, structure: str, iterate: bool | None, floor: float | None, **options: Any) -> None:
        self._structure = choose("structure", structure, ("exponential", "linear", "ar1"))
        taken = {"exponential": ["variance"], "linear": ["variance", "floor"], "ar1": ["time"]}[self._structure]
        for option, value in (options | {"floor": floor}).items():
            if value is not None and option not in taken:
                raise TypeError(f"structure={self._structure!r} takes no {option}=; it takes {listing(taken)}.")
        if floor is not None and not (isinstance(floor, Real) and 0 < floor <= 1):
            raise RobustregError(f"floor is a fraction of the mean squared residual, such as 0.05; got {floor!r}.")
        if not (iterate is None or isinstance(iterate, bool | np.bool_)):
            raise TypeError(f"iterate must be True or False, not {iterate!r}.")
        self._floor, self._iterate = floor, self._structure == "ar1" if iterate is None else iterate
        self._title = "Prais-Winsten AR(1) regression" if self._structure == "ar1" else "Feasible GLS regression"

    def _estimate(self, sample: Sample, covariance: Covariance) -> Regression:
        return self._prais_winsten(sample) if self._structure == "ar1" else self._heteroskedastic(sample)

    def _first_fit(self, sample: Sample) -> Regression:
        regression = self._regress(sample, Whitening.of(sample))
        if regression.solution.perfect:
            raise EstimationError("OLS fits perfectly, so there are no residuals from which to estimate the errors.")
        return regression

    def _heteroskedastic(self, sample: Sample) -> Regression:
        if not sample.plan.recipe.formula.variance:
            refuse_effects(sample, "FGLS without variance=")
        regression = self._first_fit(sample)
        z, mean_square = _variance_regressors(regression), regression.solution.ssr / sample.size
        for step in range(1, MOST_ITERATIONS + 1):  # noqa: B007 (the last step is reported)
            before = regression.solution
            fit, whitening, notes = self._fit_variances(regression, z, mean_square)
            regression = self._regress(sample, whitening)
            after = regression.solution
            if not np.array_equal(before.columns, after.columns):
                raise EstimationError("The fitted variances are too unequal to weight by. Choose simpler variance=.")
            errors = np.hypot.reduce(after.root, axis=1, initial=0.0) * np.sqrt(after.ssr / sample.size)
            settled = bool(np.all(np.abs(after.params - before.params) <= 1e-8 * errors))
            if settled or not self._iterate:
                break
        terms = listing(dict.fromkeys(term for term in z.terms if term != "Intercept")) or "a constant"
        notes = [f"FGLS weights: {self._structure} variance in {terms}{self._progress(step)}", *notes]
        return replace(regression, notes=notes + self._failure(settled), details={"variance": fit})

    def _variance_regression(self, sample: Sample) -> Regression:
        return self._heteroskedastic(sample).details["variance"]

    def _fit_variances(
        self, regression: Regression, z: Columns, mean_square: float
    ) -> tuple[Regression, Whitening, list[str]]:
        """The variance regression on a fit's residuals, and the whitening that it implies."""
        sample, notes = regression.sample, []
        if self._structure == "linear":
            fit = least_squares(sample, Whitening(), z, _Squared(regression.residual), "resid**2")
        else:
            # The log of a zero residual is rounding noise near −70, which would swamp the regression.
            squared = _Squared(regression.residual, 1e-20 * mean_square)
            zeros = sample.size - int(regression.system.rows.total(lambda block: squared.positive(block).sum()))
            usable = replace(sample, size=sample.size - zeros)
            fit = least_squares(usable, Whitening(squared.positive if zeros else None), z, squared.log, "log(resid**2)")
            notes += [f"{count(zeros, 'zero residual')} left out of the variance regression."] if zeros else []
        slopes = np.zeros(len(z))
        slopes[fit.solution.columns] = fit.solution.params
        lowest = (self._floor or 1e-12) * mean_square if self._structure == "linear" else None
        variance = FittedVariance(z, slopes, lowest)
        total, raised = regression.system.rows.total(variance.tally)
        if raised and self._floor is None:
            raise EstimationError(
                f'The linear variance is not positive in {count(raised, "row")}. Use structure="exponential", which '
                "always is, or floor=0.05 to raise such variances to 5% of the mean squared residual."
            )
        notes += (
            [f"{count(raised, 'row')} had their variance raised to the floor of {self._floor:g}."] if raised else []
        )
        known = 1.0 if self._structure == "linear" else _HARVEY
        return fit, Whitening.of(sample, Reciprocal(variance), total, known_variance=known), notes

    def _prais_winsten(self, sample: Sample) -> Regression:
        rows = sample.rows.in_memory('structure="ar1"')
        refuse_effects(sample, "Prais-Winsten")
        time = rows.whole()["period"] if "period" in rows.values else rows.positions()
        previous = Timeline.of(time, None, "Prais-Winsten is for one series.").earlier(1)
        follows = previous >= 0
        if not follows.any():
            raise EstimationError("No row follows another by one period, so rho cannot be estimated. Check time=.")
        regression, rho = self._first_fit(sample), 0.0
        for step in range(1, MOST_ITERATIONS + 1):  # noqa: B007 (the last step is reported)
            u = rows.gather(regression.residual)
            lagged = u[previous[follows]]
            before, rho = rho, float(u[follows] @ lagged / (lagged @ lagged))
            if not abs(rho) < 1:
                raise EstimationError(f"rho is {rho:.4f}, so the errors are not stationary. Difference the series.")
            regression = self._regress(sample, Whitening(mixing=PraisWinsten(rho, previous), known_variance=None))
            settled = abs(rho - before) < 1e-6
            if settled or not self._iterate:
                break
        notes = [f"Prais-Winsten AR(1) errors: rho = {rho:.7f}{self._progress(step)}"]
        if gaps := int(np.sum(~follows)) - 1:
            notes.append(f"The series has {count(gaps, 'gap')}; the transformation restarts after each.")
        return replace(regression, notes=notes + self._failure(settled), details={"rho": rho})

    def _progress(self, steps: int) -> str:
        return f", after {count(steps, 'iteration')}." if self._iterate else ", in two steps."

    def _failure(self, settled: bool) -> list[str]:
        message = f"FGLS did not converge in {MOST_ITERATIONS} iterations; these are the last. Try iterate=False."
        return [Surprise(message)] if self._iterate and not settled else []


def _variance_regressors(regression: Regression) -> Columns:
    plan = regression.sample.plan
    if terms := plan.recipe.formula.variance:
        columns = plan.columns(terms)[0]
        return ones() + columns if () in terms and not columns.ones_first else columns
    return regression.regressors if regression.constant is not None else ones() + regression.regressors


@dataclass(frozen=True)
class _Squared:
    residual: PerRow
    zero: float = 0.0

    def __call__(self, block: Block) -> Array:
        return self.residual(block) ** 2

    def positive(self, block: Block) -> Array:
        return 1.0 * (self(block) > self.zero)

    def log(self, block: Block) -> Array:
        return np.log(np.maximum(self(block), self.zero))


@dataclass(frozen=True)
class FittedVariance:
    """exp(z′γ); or z′γ, but at least `lowest`."""

    columns: Columns
    slopes: Array
    lowest: float | None

    def __call__(self, block: Block) -> Array:
        index = Combination(self.columns, self.slopes)(block)
        return np.exp(index) if self.lowest is None else np.maximum(index, self.lowest)

    def tally(self, block: Block) -> Array:
        """The sum of the weights, and how many variances were raised."""
        variances = self(block)
        return np.array([np.sum(1 / variances), np.sum(variances == self.lowest)])
