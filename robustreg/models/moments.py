"""An instrumented equation with its rows: the regressions on the instruments that IV inference is made of."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from robustreg.algebra.instruments import Equation
from robustreg.algebra.least_squares import Solution, regress
from robustreg.algebra.matrix import Array
from robustreg.covariance.base import Covariance, Meat, Scores
from robustreg.design.columns import Columns
from robustreg.errors import EstimationError
from robustreg.inference.sandwich import Sandwich
from robustreg.models.regression import Regression, System, solve
from robustreg.models.variance import sandwich_of


@dataclass(frozen=True)
class Instrumented:
    system: System
    equation: Equation
    exogenous_and_instruments: Columns
    names: list[str]
    """Of the system's columns before the outcome."""

    @property
    def df_first_stage(self) -> int:
        """n − K_Z."""
        equation, effects = self.equation, self.system.whitening.effects
        return (
            self.system.sample.nobs
            - len(equation.exogenous)
            - len(equation.instruments)
            - (effects.rank if effects else 0)
        )

    @property
    def endogenous_names(self) -> list[str]:
        return [self.names[j] for j in self.equation.endogenous]

    def first_stage(self, name: str) -> Regression:
        k = self.equation.first_endogenous
        column = self.names.index(name, k)
        return Regression(
            self.system, solve(self.system, k, column), self.exogenous_and_instruments, np.arange(k), column, name
        )

    def combination(self, slopes: Array, outcome: float = 0.0) -> Array:
        """outcome · y + X_endogenous · slopes, in terms of the system's columns."""
        combination = outcome * self.system.unit(self.equation.outcome)
        combination[self.equation.endogenous] = slopes
        return combination

    def reduced_form(self, combination: Array) -> Scores:
        """The scores of a combination's regression on the exogenous regressors and the instruments."""
        return self.system.scores(regress(self.system.factors, self.equation.first_endogenous, combination))

    def moments(self, combination: Array) -> Array:
        """That regression's coefficients on the instruments, once those are partialled and orthonormal."""
        return self.equation.partialled[self.equation.instruments] @ combination

    def sandwich(self, scores: Scores, meat: Meat) -> Sandwich:
        """The covariance of `moments`."""
        equation = self.equation
        to_moments = equation.partialled[equation.instruments][:, scores.solution.columns]
        return sandwich_of(scores, meat)[0].of(to_moments)

    def tested(self, combination: Array, covariance: Covariance) -> tuple[Array, Sandwich]:
        scores = self.reduced_form(combination)
        return self.moments(combination), self.sandwich(scores, covariance.meat(scores))

    def projection(self, basis: Array, residual: Array) -> Scores:
        """The scores of a regression on an orthonormal basis, both given in the factorization's coordinates."""
        to_working, k = self.system.factors.basis, basis.shape[1]
        ssr = float(residual @ residual)
        solution = Solution(np.zeros(k), np.arange(k), np.eye(k), to_working @ basis, to_working @ residual, ssr, False)
        return self.system.scores(solution)

    def gmm(self, covariance: Covariance) -> tuple[Solution, float]:
        """Two-step GMM, and Hansen's J."""
        equation, first = self.equation, self.equation.k_class(1.0)
        if len(equation.instruments) == len(equation.endogenous) or first.perfect:
            return first, 0.0
        scores = self.reduced_form(self.system.unit(equation.outcome))
        scores = replace(scores, solution=replace(scores.solution, residual=first.residual, ssr=first.ssr))
        meat = covariance.settled(self.system.scores(first, self._slopes())).plain().meat(scores)
        k = len(equation.exogenous)
        values = np.linalg.eigvalsh(meat.matrix[k:, k:])
        if values[0] <= 1e-11 * values[-1]:
            raise EstimationError(
                "The covariance of the moments is singular or not positive definite, so two-step GMM and Hansen's J "
                "do not exist. There may be fewer clusters than instruments, or an instrument that is nonzero in "
                "only one. Use fewer instruments, or IV2SLS."
            )
        solution = equation.gmm(meat.matrix)
        moments = equation.residual(solution)[equation.instruments]
        return solution, float(moments @ np.linalg.solve(meat.matrix[k:, k:], moments))

    def _slopes(self) -> Array:
        return np.concatenate([self.equation.exogenous, self.equation.endogenous]) != self.system.ones
