"""An instrumented equation with its rows: the regressions on the instruments that IV inference is made of."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from robustreg.algebra.iv import StructuralEquation
from robustreg.algebra.matrix import Array
from robustreg.algebra.solution import Solution, regress
from robustreg.covariance.assemble import sandwich_of
from robustreg.covariance.base import HOMOSKEDASTIC, Covariance, Meat
from robustreg.covariance.regression_scores import RegressionScores
from robustreg.covariance.sandwich import Sandwich
from robustreg.errors import EstimationError
from robustreg.estimation.design import FactorizedDesign
from robustreg.estimation.equation import FittedEquation, Method
from robustreg.formula.columns import Columns

_SINGULAR = 1e-11
"""An eigenvalue this small beside the largest is rounding."""


@dataclass(frozen=True)
class IVDesign:
    """The factorized design, read as a structural equation."""

    design: FactorizedDesign
    structural: StructuralEquation
    exogenous_and_instruments: Columns
    names: list[str]
    """Of the design's columns before the outcome."""

    @property
    def df_first_stage(self) -> int:
        """n − K_Z."""
        used = len(self.structural.exogenous) + len(self.structural.instruments) + self.design.whitening.absorbed
        return self.design.sample.nobs - used

    @property
    def endogenous_names(self) -> list[str]:
        return [self.names[j] for j in self.structural.endogenous]

    def first_stage(self, name: str) -> FittedEquation:
        design, k = self.design, self.structural.first_endogenous
        column = self.names.index(name, k)
        return FittedEquation(
            design=design,
            solution=self._marked(design.solve(k, column), design.unit(column)),
            method=Method.LEAST_SQUARES,
            regressors=self.exogenous_and_instruments,
            design_columns=design.at[:k],
            outcome=column,
            outcome_name=name,
        )

    def _marked(self, solution: Solution, outcome: Array) -> Solution:
        # The rounding left of a perfect fit is spread over the other endogenous regressors, where it looks real.
        return replace(
            solution, is_perfect_fit=solution.is_perfect_fit or self.structural.spanned_by_instruments(outcome)
        )

    def combination(self, slopes: Array, outcome: float = 0.0) -> Array:
        """outcome · y + X_endogenous · slopes, in terms of the design's columns."""
        combination = outcome * self.design.unit(self.structural.outcome)
        combination[self.structural.endogenous] = slopes
        return combination

    def reduced_form(self, combination: Array) -> RegressionScores:
        """The scores of a combination's regression on the exogenous regressors and the instruments."""
        solution = regress(self.design.factors, self.structural.first_endogenous, combination)
        return self.design.scores(self._marked(solution, combination))

    def moments(self, combination: Array) -> Array:
        """That regression's coefficients on the instruments, once those are partialled and orthonormal."""
        return self.structural.partialled[self.structural.instruments] @ combination

    def sandwich(self, scores: RegressionScores, covariance: Covariance, meat: Meat | None = None) -> Sandwich:
        """The covariance of `moments`."""
        structural = self.structural
        to_moments = structural.partialled[structural.instruments][:, scores.solution.columns]
        return sandwich_of(scores, covariance, meat).transformed(to_moments)

    def moments_and_covariance(self, combination: Array, covariance: Covariance) -> tuple[Array, Sandwich]:
        """A combination's `moments` and their covariance, in units in which no square overflows."""
        combination = combination / (self.structural.length(combination) or 1.0)
        scores = self.reduced_form(combination)
        return self.moments(combination), self.sandwich(scores, covariance)

    def projection(self, basis: Array, residual: Array) -> RegressionScores:
        """The scores of a regression on an orthonormal basis, both given in the factorization's coordinates."""
        to_working, k = self.design.factors.basis, basis.shape[1]
        ssr = float(residual @ residual)
        solution = Solution(np.zeros(k), np.arange(k), np.eye(k), to_working @ basis, to_working @ residual, ssr, False)
        return self.design.scores(solution)

    def with_bandwidth(self, covariance: Covariance) -> Covariance:
        """The covariance with its choices, such as the number of lags, made from the 2SLS residuals."""
        first = self.structural.k_class(1.0)
        return covariance.with_bandwidth(self.design.scores(first, first.columns != self.design.ones))

    def gmm(self, covariance: Covariance) -> tuple[Solution, float]:
        """Two-step GMM, and Hansen's J, under a covariance whose number of lags is chosen."""
        structural, first = self.structural, self.structural.k_class(1.0)
        if len(structural.instruments) == len(structural.endogenous) or first.is_perfect_fit:
            return replace(first, overidentifying_moments=0), 0.0
        scores = self.reduced_form(self.design.unit(structural.outcome))
        scores = replace(
            scores, solution=replace(scores.solution, residual_weights=first.residual_weights, ssr=first.ssr)
        )
        meat, k = covariance.uncorrected().meat(scores), len(structural.exogenous)
        _check_weight(meat, k)
        spare = (
            0 if covariance.dependence == HOMOSKEDASTIC else len(structural.instruments) - len(structural.endogenous)
        )
        solution = replace(structural.gmm(meat.matrix), overidentifying_moments=spare)
        moments = structural.residual(solution)[structural.instruments]
        return solution, float(moments @ np.linalg.solve(meat.matrix[k:, k:], moments))


def _check_weight(meat: Meat, exogenous: int) -> None:
    """Refuse a covariance of the moments that cannot serve as their weight."""
    everything, instruments = np.linalg.eigvalsh(meat.matrix), np.linalg.eigvalsh(meat.matrix[exogenous:, exogenous:])
    # Dummies for the clusters themselves have moments of zero, and use up none of the clusters' rank.
    rank = int(np.sum(everything > _SINGULAR * everything[-1]))
    if meat.max_restrictions is not None and meat.max_restrictions[0] < min(rank, len(everything) - 1):
        cause = f"there are fewer {'clusters' if meat.clusters else 'periods'} than its {len(everything):,} moments"
    elif instruments[0] <= _SINGULAR * instruments[-1]:
        cause = "there may be too few clusters, or an instrument that is nonzero in only one"
    else:
        return
    raise EstimationError(
        "Two-step GMM and Hansen's J do not exist here, because the covariance of the moments is singular or not "
        f"positive definite: {cause}. Use fewer instruments, absorb dummies with `| name`, or use IV2SLS."
    )
