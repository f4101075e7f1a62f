"""Instrumental variables: 2SLS and LIML on one k-class core, and two-step GMM."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustreg.algebra.iv import StructuralEquation
from robustreg.algebra.matrix import Array
from robustreg.algebra.solution import Solution
from robustreg.covariance.base import Covariance
from robustreg.errors import EstimationError, WarningNote, count, listing
from robustreg.estimation.design import FactorizedDesign, whitening_of
from robustreg.estimation.equation import FittedEquation, Method
from robustreg.estimation.iv.design import Instrumented
from robustreg.estimation.least_squares import Estimator
from robustreg.formula.columns import Columns
from robustreg.formula.design_info import DesignInfo
from robustreg.formula.quoting import display
from robustreg.sample.model_data import Sample
from robustreg.sample.pitfalls import endogenous_in_disguise


@dataclass(frozen=True, kw_only=True)
class InstrumentedEquation(FittedEquation):
    problem: Instrumented
    kappa: float | None
    """None for GMM."""
    fuller: float | None = None
    """For LIML, Fuller's α."""

    def settled(self, covariance: Covariance) -> Covariance:
        """GMM chose its lags for the weight matrix; the standard errors and J must keep to them."""
        return self.problem.settled(covariance) if self.method is Method.GMM else super().settled(covariance)

    @property
    def listed_first(self) -> Sequence[str]:
        return self.problem.names[self.problem.equation.first_endogenous :]

    @property
    def footer(self) -> Sequence[str]:
        """The lists under `ivregress`'s table, in 78 columns."""
        problem, lines = self.problem, []
        columns = (*problem.equation.exogenous, *problem.equation.instruments)
        exogenous = [problem.names[j] for j in columns if j != self.design.ones]
        for label, names in (("Endogenous:", problem.endogenous_names), ("Exogenous: ", exogenous)):
            line = label
            for name in names:
                if len(line) > len(label) and len(line) + len(name) >= 78:
                    lines.append(line)
                    line = " " * len(label)
                line += f" {name}"
            lines.append(line)
        return lines

    def residual_coordinates(self) -> Array:
        """y − Xb in the factorization's basis."""
        return self.design.factors.triangle @ (self.design.factors.working.transform @ self.solution.residual)

    def _made_of_regressors(self, column: int) -> Array | None:
        equation, parts = self.problem.equation, np.zeros(len(self.design.factors.norms))
        if (found := equation.made_of_regressors(column)) is None:
            return None
        parts[np.concatenate([equation.exogenous, equation.endogenous])] = found
        return parts

    @cached_property
    def constant(self) -> Array | None:
        # The instruments stand first in the design. If they too span a constant, it is they that are credited.
        ones = self.design.ones
        if (constant := super().constant) is not None or not ones or not self.design.factors.collinear[ones]:
            return constant
        parts = self._made_of_regressors(ones)
        return None if parts is None else self._significant(parts, ones)[self.solution.columns]

    @cached_property
    def null_space(self) -> Array:
        null = super().null_space.copy()
        for j, column in enumerate(self.at[~self.kept]):
            if (
                column >= self.problem.equation.first_endogenous
                and (parts := self._made_of_regressors(column)) is not None
            ):
                null[:, j] = self.design.unit(column) - parts
        return null


class _Instrumental(Estimator):
    command = "ivregress"
    instrumented = True

    def regressors(self, info: DesignInfo) -> tuple[Columns, list[str]]:
        formula = info.bound.formula
        exogenous, empty = info.columns(formula.regressors)
        endogenous, more = info.columns(formula.endogenous, beside=formula.regressors)
        return exogenous + endogenous, empty + more

    @abstractmethod
    def _solve(self, problem: Instrumented, covariance: Covariance) -> tuple[Solution, float | None, float | None]:
        """The solution, its κ, and Fuller's α."""

    def estimate(self, sample: Sample, covariance: Covariance) -> InstrumentedEquation:
        problem, notes = instrument(sample)
        solution, kappa, fuller = self._solve(problem, covariance)
        regressors, empty = self.regressors(sample.info)
        equation = problem.equation
        return InstrumentedEquation(
            design=problem.design,
            solution=solution,
            method=Method.GMM if kappa is None else Method.K_CLASS,
            regressors=regressors,
            at=np.delete(problem.design.at, np.s_[equation.first_instrument : equation.first_endogenous]),
            outcome=equation.outcome,
            outcome_name=display(sample.info.bound.formula.outcome),
            empty_terms=empty,
            notes=notes,
            problem=problem,
            kappa=kappa,
            fuller=fuller,
        )


@dataclass(frozen=True)
class KClass(_Instrumental):
    """b = (X′(I − κM_Z)X)⁻¹X′(I − κM_Z)y: 2SLS, or LIML with Fuller's α."""

    fuller: float | None = None

    @property
    def title(self) -> str:
        return f"Instrumental-variables {'2SLS' if self.fuller is None else 'LIML'} regression"

    def _solve(self, problem: Instrumented, covariance: Covariance) -> tuple[Solution, float | None, float | None]:
        kappa = (
            1.0 if self.fuller is None else float(problem.equation.liml_kappa() - self.fuller / problem.df_first_stage)
        )
        return problem.equation.k_class(kappa), kappa, self.fuller


class TwoStepGMM(_Instrumental):
    @property
    def title(self) -> str:
        return "Instrumental-variables GMM regression"

    def cov_type(self, asked: str | None, sampled: bool) -> str:
        return "robust" if asked is None else asked

    def _solve(self, problem: Instrumented, covariance: Covariance) -> tuple[Solution, float | None, float | None]:
        if covariance.uses_leverage:
            raise EstimationError(
                f"GMM is not defined with {covariance.name}, because it has no leverage. "
                'Use cov_type="robust" or "cluster", or IV2SLS.'
            )
        return problem.gmm(problem.settled(covariance))[0], None, None


def instrument(sample: Sample) -> tuple[Instrumented, list[str]]:
    """Factorize [exogenous, instruments, endogenous, outcome], and check that it identifies the model."""
    info, formula = sample.info, sample.info.bound.formula
    exogenous = info.columns(formula.regressors)[0]
    endogenous = info.columns(formula.endogenous, beside=formula.regressors)[0]
    instruments, redundant = info.columns(formula.instruments, beside=formula.regressors)
    design = FactorizedDesign.of(sample, whitening_of(sample), [exogenous, instruments, endogenous], info.outcome())
    equation = StructuralEquation(design.factors, len(exogenous), len(exogenous) + len(instruments), design.outcome)
    listed = [*exogenous.names, *instruments.names, *endogenous.names]
    names = [listed[j] for j in np.argsort(design.at)]
    problem = Instrumented(design, equation, exogenous + instruments, names)
    redundant += [names[j] for j in range(len(exogenous), equation.first_endogenous) if design.factors.collinear[j]]
    design.check_counts(max(1, len(equation.exogenous) + len(equation.instruments)), "column")
    _check_identified(problem, redundant)
    notes = [f"Instruments omitted because of collinearity: {listing(redundant)}."] if redundant else []
    if copies := _copies(problem):
        notes.append(f"Treated as exogenous, because the instruments reproduce them exactly: {listing(copies)}.")
    return problem, [*map(WarningNote, notes), *endogenous_in_disguise(info.bound)]


def first_stage_of(name: str, sample: Sample) -> FittedEquation:
    return instrument(sample)[0].first_stage(name)


def _check_identified(problem: Instrumented, redundant: list[str]) -> None:
    """The order and rank conditions."""
    equation, names = problem.equation, problem.names
    if not len(equation.endogenous):
        raise EstimationError(
            f"No endogenous regressor is left: {listing(names[equation.first_endogenous :]) or 'it'} is collinear "
            "with the exogenous regressors or the absorbed effects."
        )
    if len(equation.instruments) < len(equation.endogenous):
        why = f" ({listing(redundant)}: collinear with the exogenous variables)" if redundant else ""
        raise EstimationError(
            f"There are too few instruments: {count(len(equation.endogenous), 'endogenous regressor')} and "
            f"{count(len(equation.instruments), 'excluded instrument')}{why}. Add instruments to the bracket."
        )
    if lost := [names[j] for j in np.setdiff1d(equation.endogenous, equation.identified)]:
        raise EstimationError(
            f"The rank condition fails: the instruments do not move {listing(lost)} apart from the other "
            "regressors, so the model is not identified. Add an instrument that does."
        )


def _copies(problem: Instrumented) -> list[str]:
    """Endogenous regressors that the instruments reproduce. If all are, the model is OLS in disguise."""
    equation = problem.equation
    copies = [problem.names[j] for j in equation.endogenous if equation.made_of_instruments(problem.design.unit(j))]
    if len(copies) == len(equation.endogenous):
        raise EstimationError(
            f"{listing(copies)} is in effect its own instrument: the instruments reproduce it exactly. "
            "Remove the copy from the instruments, or use OLS."
        )
    return copies
