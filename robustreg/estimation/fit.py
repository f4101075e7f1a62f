"""One fit: a model's equation under a covariance, with the model test and the notes that follow from them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.covariance.assemble import sandwich_of
from robustreg.covariance.base import CLUSTERED, HOMOSKEDASTIC, INDEPENDENT, KNOWN, Covariance, Meat
from robustreg.covariance.registry import covariance_named
from robustreg.covariance.sandwich import Sandwich, SizeWarning
from robustreg.errors import EstimationError, HypothesisError, Note, RobustregError, WarningNote, listing
from robustreg.estimation.equation import FittedEquation, Method
from robustreg.estimation.least_squares import Estimator
from robustreg.inference.hypothesis import HypothesisTest
from robustreg.inference.state import Inference, TableText
from robustreg.roles import Role
from robustreg.sample.model_data import ModelData

BOOTSTRAP_METHODS = (Method.LEAST_SQUARES, Method.CONSTRAINED, Method.K_CLASS)
BOOTSTRAP_ERRORS = (HOMOSKEDASTIC, INDEPENDENT, CLUSTERED)
_WIDEST_CHECKED_TERM = 100
"""Terms with more columns than this are taken for controls, and not checked for fragile standard errors."""
_MOST_MODEL_TEST_SIZE = 0.2
"""Few read the model test, so a milder doubt stays in its own notes and does not go under the table."""
_REPAIRED = (
    "The multiway covariance was not positive semi-definite, and was repaired by setting its negative "
    "eigenvalues to zero (Cameron, Gelbach and Miller 2011)."
)


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit`."""

    cov_type: str
    covariance: Covariance
    small: bool = True
    use_t: bool | None = None


@dataclass(frozen=True)
class Specification:
    """What a model is: its data, and how to estimate."""

    data: ModelData
    estimator: Estimator
    formula: str | None = None

    def fit(
        self,
        cov_type: str | None,
        small: bool,
        use_t: bool | None,
        cov_kwds: Mapping[str, object] | None,
        options: Mapping[str, object],
    ) -> Fit:
        if not isinstance(cov_kwds, Mapping | None):
            raise TypeError(f"cov_kwds must be a dict such as {{'groups': ...}}, not {type(cov_kwds).__name__}.")
        if twice := sorted(set(options) & set(cov_kwds or {})):
            raise TypeError(f"{twice[0]} is given both in cov_kwds and on its own.")
        for name, flag in (("small", small), ("use_t", False if use_t is None else use_t)):
            if not isinstance(flag, bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {flag!r}.")
        given, sampled = self.data.roles.given, self.data.rules.weight_type == "probability"
        unit = given[Role.UNIT].value if Role.UNIT in given else None
        options = {**options, **(cov_kwds or {})}
        name, covariance = covariance_named(
            self.estimator.cov_type(cov_type, sampled), small, options, unit, Role.TIME in given
        )
        if sampled and (covariance.dependence == HOMOSKEDASTIC or covariance.exact_scale is not None):
            raise RobustregError(
                f"Probability weights need a robust covariance, not {name!r}. Leave cov_type out, or use "
                'weight_type="analytic" if the weights are inverse variances.'
            )
        equation = self.estimator.estimate(self.data.sample(covariance.needs), covariance)
        _check_outcome(equation)
        return Fit.of(self, equation, FitOptions(name, covariance, bool(small), use_t))


def _check_outcome(equation: FittedEquation) -> None:
    if not (equation.solution.is_perfect_fit or 1e-307 < equation.solution.ssr < 1e307):
        raise EstimationError(
            f"The squared residuals of {equation.outcome_name} are beyond the range of float64. Rescale it."
        )
    if equation.is_constant_outcome():
        raise EstimationError(
            f"The outcome {equation.outcome_name} is constant in the estimation sample, so there is "
            "nothing to explain. Check the variable and the rows that were kept."
        )
    if equation.df_resid < 1:
        raise EstimationError("There are no residual degrees of freedom: the effects have a level for every row.")


@dataclass(frozen=True)
class Fit:
    """What a `Results` that still has its rows holds. Functions of a result get it from `fit_of`."""

    specification: Specification
    equation: FittedEquation
    options: FitOptions
    meat: Meat
    inference: Inference

    @classmethod
    def of(cls, specification: Specification, equation: FittedEquation, request: FitOptions) -> Fit:
        covariance = equation.settled(request.covariance)
        meat, use_t = covariance.meat(equation.scores), request.use_t
        if use_t is None:
            use_t = (request.small and specification.estimator.uses_t) or meat.satterthwaite_df is not None
            use_t = use_t and covariance.dependence != KNOWN
        sandwich = sandwich_of(equation.scores, covariance, meat)
        wording = TableText(equation.outcome_name)
        inference = Inference(equation.names, equation.solution.params, sandwich, bool(use_t), wording)
        return cls(specification, equation, replace(request, covariance=covariance), meat, inference)

    @property
    def covariance(self) -> Covariance:
        return self.options.covariance

    def _named(self, chosen: Array) -> list[str]:
        return [self.inference.names.labels[j] for j in chosen.nonzero()[0]]

    @cached_property
    def estimation_notes(self) -> list[str]:
        """What changed the sample or the model, and what the covariance could not do. They cost no pass."""
        equation = self.equation
        sandwich = self.inference.sandwich
        notes = list(self.meat.notes)
        if lost := self._named(sandwich.has_no_variance):
            text = f"These depend on that leverage, and have no standard error: {listing(lost)}."
            notes = [WarningNote(" ".join([*notes, text]), lost)]
        if negative := self._named(sandwich.has_negative_variance):
            text = f"The kernel gives a negative variance, and so no standard error, for {listing(negative)}."
            notes.append(WarningNote(f'{text} Use kernel="bartlett" or a shorter reach.', negative))
        if sandwich.unrepaired is not None:
            negative = self._named(sandwich.unrepaired.has_negative_variance)
            text = (
                f"The multiway variance of {listing(negative, 5)} was negative, and was repaired to a figure that "
                "means little and may be far too small. Do not trust those tests: cluster on one variable."
            )
            notes.insert(0, WarningNote(text, negative) if negative else _REPAIRED)
        if np.isinf(sandwich.floor):
            text = f"The fit is perfect: {equation.outcome_name} is an exact combination of the regressors."
            notes.append(
                WarningNote(
                    f"{text} The standard errors are rounding, and there are no tests.", self.inference.names.labels
                )
            )
        return [*equation.sample.notes, *equation.omission_notes(), *equation.notes, *notes]

    @cached_property
    def _slopes(self) -> tuple[Array, Sandwich]:
        contrasts = self.equation.overall_f_contrasts()
        return contrasts, self.inference.sandwich.transformed(contrasts)

    @cached_property
    def model_statistic(self) -> HypothesisTest | str:
        """The test that the regressors explain no more than a constant does, or why there is none."""
        try:
            contrasts, sandwich = self._slopes
            if len(contrasts):
                return HypothesisTest.wald(contrasts @ self.inference.params, sandwich, self.inference.use_t, "")
        except HypothesisError as error:
            return f"There is no model test. {error}"
        if not self.equation.df_model:
            return ""
        return "There is no model test: the constraints rule out that all slopes are zero."

    def _model_doubt(self, most: float | None = None) -> SizeWarning:
        contrasts, sandwich = self._slopes
        return sandwich.joint_size_warning(self.inference.use_t, most) if len(contrasts) > 1 else SizeWarning()

    @cached_property
    def model_test(self) -> HypothesisTest | None:
        """The same with its words, and its notes, which may take passes over the rows."""
        if isinstance(test := self.model_statistic, str):
            return None
        words = tuple(f"{text} = 0" for text in map(self.inference.reader().spell, self._slopes[0]))
        doubt = self._model_doubt().text
        return replace(test, null=", ".join(words), restrictions=words, notes=(doubt,) if doubt else ())

    def inference_notes(self) -> list[str]:
        """Reasons to distrust the table. Finding them may take passes over the rows."""
        sandwich, names, equation = self.inference.sandwich, self.inference.names, self.equation
        notes: list[str] = []
        if zero := self._named(sandwich.has_zero_variance & equation.solution.bread_root.any(axis=1)):
            text = f"The estimated variance of {listing(zero)} is zero, so there is no test: {sandwich.why_singular}."
            notes.append(Note(text, zero))
        widths, test = Counter(names.terms), self.model_statistic
        checked = np.array([widths[term] <= _WIDEST_CHECKED_TERM for term in names.terms], dtype=bool)
        resampled = equation.method in BOOTSTRAP_METHODS and self.covariance.dependence in BOOTSTRAP_ERRORS
        remedies = ["robustreg.wild_bootstrap"] if resampled else []
        doubts = sandwich.size_notes(names.labels, self.inference.use_t, checked, remedies)
        if isinstance(test, str):
            if test:
                notes.append(test)
        elif not doubts and self._model_doubt(_MOST_MODEL_TEST_SIZE).rejection_rate > _MOST_MODEL_TEST_SIZE:
            notes.append(f"The model test has too few effective {self.covariance.units}, and may reject too often.")
        return notes + doubts
