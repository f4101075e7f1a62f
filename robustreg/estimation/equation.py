"""`FittedEquation`: one estimated equation with its sample. Every post-estimation feature reads a fit through it.

OLS, WLS, GLS, FGLS and random effects differ only in their `Whitening`; IV and constraints differ in how the
`FactorizedDesign` is solved.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, fields, replace
from enum import Enum
from functools import lru_cache
from typing import NamedTuple, Self, TypeVar

import numpy as np

from robustreg.algebra.effects.joint import Demeaned
from robustreg.algebra.effects.kinds import FittedEffects
from robustreg.algebra.matrix import Array
from robustreg.algebra.qr import factorize
from robustreg.algebra.rows import Block, Combination, Computed, MatrixKernel, Rows, SideBySide, VectorKernel
from robustreg.algebra.solution import Solution, regress
from robustreg.algebra.whiteners import Whitening
from robustreg.caching import cached_property
from robustreg.covariance.base import Covariance
from robustreg.covariance.regression_scores import RegressionScores
from robustreg.data.dataset import Dataset
from robustreg.data.variables import FLOAT64
from robustreg.errors import EstimationError, WarningNote, listing
from robustreg.estimation.cross_products import whiten
from robustreg.estimation.design import FactorizedDesign
from robustreg.estimation.predict import Predictor
from robustreg.formula.columns import Columns
from robustreg.inference.names import Names
from robustreg.roles import Role
from robustreg.sample.model_data import Sample

_Equation = TypeVar("_Equation", bound="FittedEquation")
_NEGLIGIBLE_SHARE = 1e-6
"""A column is left out of a linear combination if it adds less than this share of the combination's length."""
_BASIS_PRECISION = 1e-11
"""The relative precision of Q's columns, for deciding whether added columns are collinear with them."""


class Method(Enum):
    """How an equation was estimated. Each post-estimation feature lists the methods that it supports."""

    LEAST_SQUARES = "OLS or WLS"
    GLS = "GLS with correlated errors"
    FEASIBLE = "FGLS"
    CONSTRAINED = "a constrained fit"
    K_CLASS = "IV by 2SLS or LIML"
    GMM = "IV by GMM"
    RANDOM_EFFECTS = "random effects"
    BETWEEN = "the between regression"


class Augmented(NamedTuple):
    """The scores of a regression with added regressors, whose coefficients are the last `added` ones."""

    scores: RegressionScores
    added: int


class Influence(NamedTuple):
    """The influence function of the coefficients: an observation contributes bread_root · q · e to b − β."""

    bread_root: Array
    q: VectorKernel
    e: VectorKernel


class OutcomeSums(NamedTuple):
    """The mean of the outcome and its total sums of squares."""

    mean: float
    about_zero: float
    """Σy² of the whitened outcome; with fixed effects, the within sum of squares."""
    about_mean: float
    unwhitened: float
    """Σw(y − ȳ)² of the outcome as it was observed."""


@dataclass(frozen=True, kw_only=True)
class FittedEquation:
    """An estimated linear equation y = Xb + e, with its factorized design and its sample."""

    design: FactorizedDesign
    solution: Solution
    method: Method
    regressors: Columns
    """The regressors that are reported, including the omitted ones."""
    design_columns: Array
    """The position of each regressor in the design."""
    outcome: int
    outcome_name: str
    empty_terms: Sequence[str] = ()
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.design.whitening.effects:  # the design may hold the columns in another order
            order = np.argsort(
                np.argsort(self.design_columns)[np.searchsorted(np.sort(self.design_columns), self.solution.columns)]
            )
            solution = self.solution
            params, columns, bread_root = solution.params[order], solution.columns[order], solution.bread_root[order]
            object.__setattr__(
                self, "solution", replace(solution, params=params, columns=columns, bread_root=bread_root)
            )

    @property
    def sample(self) -> Sample:
        return self.design.sample

    @property
    def rows(self) -> Rows:
        return self.design.rows

    @property
    def whitening(self) -> Whitening:
        """The equation's weights, its absorbed fixed effects, and any GLS transformation."""
        return self.design.whitening

    @property
    def nobs(self) -> int:
        return self.sample.nobs

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom n − k, where k counts absorbed levels and is reduced by constraints."""
        return self.scores.df_resid

    @property
    def df_model(self) -> int:
        return self.scores.k - (self.constant is not None)

    @property
    def has_constant(self) -> bool:
        return self.constant is not None or bool(self.whitening.effects and self.whitening.effects.has_constant)

    def extended(self, subclass: Callable[..., _Equation], **extra_fields: object) -> _Equation:
        """This equation as an instance of a subclass, with the subclass's extra fields."""
        return subclass(**{one.name: getattr(self, one.name) for one in fields(FittedEquation)} | extra_fields)

    def require(self, feature: str, accepted: Collection[Method], advice: str) -> None:
        """Raise an error unless this equation's method is among those that a feature supports."""
        if self.method not in accepted:
            raise EstimationError(f"{feature} is not defined after {self.method.value}. {advice}")

    def refuse_perfect_fit(self, feature: str) -> None:
        if self.solution.is_perfect_fit:
            raise EstimationError(f"The fit is perfect, so {feature} has no residuals to use.")

    def check_outcome(self) -> None:
        """Raise an error if the outcome is constant or overflows float64, or if n − k is zero."""
        if not (self.solution.is_perfect_fit or 1e-307 < self.solution.ssr < 1e307):
            raise EstimationError(
                f"The squared residuals of {self.outcome_name} are beyond the range of float64. Rescale it."
            )
        if self._has_constant_outcome():
            raise EstimationError(
                f"The outcome {self.outcome_name} is constant in the estimation sample, so there is "
                "nothing to explain. Check the variable and the rows that were kept."
            )
        if self.df_resid < 1:
            raise EstimationError(
                "There are no residual degrees of freedom: the fixed effects have a level for every observation."
            )

    def on(self, sample: Sample) -> Self:
        """This equation, moved to a sample that has the same rows and the variables of another covariance."""
        return replace(self, design=self.design.on(sample))

    def under(self, covariance: Covariance) -> tuple[Self, Covariance]:
        """The equation and the covariance once each is adapted to the other, as by choosing the number of lags."""
        return self, covariance.with_bandwidth(self.scores)

    def notes_under(self, covariance: Covariance) -> Sequence[str]:
        """The estimator's notes, with any that apply only to this covariance."""
        return self.notes

    @property
    def listed_first(self) -> Sequence[str]:
        """The names of the coefficients that Stata's table prints first."""
        return ()

    @property
    def footer(self) -> Sequence[str]:
        """Lines that Stata prints under the coefficients."""
        return ()

    @cached_property
    def kept(self) -> Array:
        """A boolean for each regressor: whether it has a coefficient, and was not omitted as collinear."""
        kept = np.zeros(len(self.design.factors.norms), dtype=bool)
        kept[self.solution.columns] = True
        return kept[self.design_columns]

    @cached_property
    def coefficients(self) -> Array:
        """The coefficients, with zeros for the omitted columns."""
        coefficients = np.zeros(len(self.regressors))
        coefficients[self.kept] = self.solution.params
        return coefficients

    @cached_property
    def names(self) -> Names:
        return _names(self.regressors, tuple(self.kept.tolist()), tuple(self.empty_terms), tuple(self.listed_first))

    @cached_property
    def _lengths(self) -> Array:
        """The Euclidean length of each whitened column of the design."""
        return np.hypot.reduce(self.design.factors.triangle, axis=0)

    @cached_property
    def constant(self) -> Array | None:
        """The vector c with Xc = 1; None if the regressors do not span a constant."""
        design, columns = self.design, self.solution.columns
        if design.ones is None:
            return None
        if design.ones == 0 or not design.factors.collinear[design.ones]:
            return 1.0 * (columns == design.ones) if design.ones in columns else None
        if not self._lengths[design.ones]:
            return None
        parts = self._without_rounding(
            -design.factors.transform[:, design.ones] * (1 - design.unit(design.ones)), design.ones
        )
        return parts[columns] if np.count_nonzero(parts) == np.count_nonzero(parts[columns]) else None

    def _without_rounding(self, parts: Array, column: int) -> Array:
        """The coefficients that express one column in terms of the others, with zeros for rounding error."""
        floor = max(_NEGLIGIBLE_SHARE * self._lengths[column], 10 * self.design.factors.noise[column])
        return np.where(np.abs(parts) * self._lengths <= floor, 0.0, parts)

    @cached_property
    def null_space(self) -> Array:
        """For each omitted regressor, a combination of the design's columns that is zero in the sample."""
        return self.design.factors.transform[:, self.design_columns[~self.kept]]

    @cached_property
    def unidentified(self) -> Array:
        """`null_space` in terms of the regressors and without rounding error: regressors × omitted regressors."""
        return self._by_regressor(self._null_space_without_rounding())

    def _null_space_without_rounding(self) -> Array:
        null = self.null_space.copy()
        for j, column in enumerate(self.design_columns[~self.kept]):
            null[:, j] = self._without_rounding(null[:, j], column)
            null[column, j] = 1.0
        return null

    def _by_regressor(self, null: Array) -> Array:
        """Null combinations of the design's columns, as combinations of the regressors."""
        combinations = null[self.design_columns]
        shares_column = np.bincount(self.design_columns)[self.design_columns] > 1
        combinations[shares_column] = 0.0  # each empty cell is a null combination on its own
        combinations[shares_column, np.flatnonzero(shares_column[~self.kept])] = 1.0
        return combinations

    @cached_property
    def scores(self) -> RegressionScores:
        return self.design.scores(self.solution, None if self.constant is None else self.constant == 0)

    def influence(self) -> Influence:
        working, solution = self.design.factors.working, self.solution
        return Influence(
            solution.bread_root,
            Combination(working, solution.q_weights),
            Combination(working, solution.residual_weights),
        )

    @property
    def residual_combination(self) -> Array:
        """The residual y − Xb as a combination of the design's columns."""
        combination = self.design.unit(self.outcome)
        combination[self.solution.columns] = -self.solution.params
        return combination

    @property
    def residual(self) -> VectorKernel:
        """The residuals e = y − Xb, net of the fixed effects and not whitened."""
        if self.whitening.whitener is not None:
            return Combination(self.design.raw, self.residual_combination)
        return Combination(self.design.factors.working.unweighted, self.solution.residual_weights)

    @property
    def whitened_residual(self) -> VectorKernel:
        """The whitened residuals, under weights that sum to n."""
        return Combination(self.design.factors.working, self.solution.residual_weights * np.sqrt(self.whitening.scale))

    @property
    def observed(self) -> VectorKernel:
        """The outcome y, not whitened."""
        return Combination(self.design.raw, self.design.unit(self.outcome))

    @property
    def linear_prediction(self) -> VectorKernel:
        """The linear prediction Xb, without the absorbed fixed effects."""
        return Combination(self.design.raw, self.design.unit(self.outcome) - self.residual_combination)

    @property
    def fitted(self) -> VectorKernel:
        """The fitted values y − e, which include the absorbed fixed effects."""
        if self.whitening.effects is None:
            return self.linear_prediction
        observed, residual = self.observed, self.residual
        return lambda block: observed(block) - residual(block)

    def regressor_coordinates(self) -> tuple[Array, Array | None]:
        """The whitened regressors in an orthonormal basis, and the constant if they span it."""
        triangle = self.design.factors.triangle
        return triangle[:, self.solution.columns], None if self.constant is None else triangle[:, self.design.ones]

    def effects_in(self, combinations: Array) -> FittedEffects | None:
        """The fitted fixed effects of some combinations of the design's columns; None without fixed effects."""
        absorbed = self.design.factors.working.columns
        return absorbed.of(combinations) if self.whitening.effects and isinstance(absorbed, Demeaned) else None

    @cached_property
    def outcome_sums(self) -> OutcomeSums:
        design, whitening = self.design, self.whitening
        y, mean, about_mean = design.factors.triangle[:, self.outcome], np.nan, np.nan
        if design.ones is not None and not whitening.effects:
            u = design.factors.triangle[:, design.ones] / self._lengths[design.ones]
            mean = u @ y / self._lengths[design.ones]
            about_mean = np.square(y - u * (u @ y)).sum()
        squares = about_mean
        if whitening.effects or whitening.whitener:
            mean, squares = mean_and_squares(self.rows, self.observed, whitening.weights)
            about_mean = squares if whitening.effects else about_mean
        return OutcomeSums(float(mean), float(y @ y), float(about_mean), float(squares))

    def log_determinant(self) -> float:
        """The likelihood's term log |Λ|, with Λ scaled as the weights are. As in Stata, it is zero for WLS."""
        if Role.VARIANCES in self.sample.roles.given:
            logs = self.rows.total(lambda block: float(np.log(block[Role.VARIANCES]).sum()))
            return float(logs - self.nobs * np.log(self.whitening.scale))
        return 0.0 if self.whitening.whitener is None else self.whitening.whitener.log_determinant

    def overall_f_contrasts(self) -> Array:
        """The matrix R of the overall F test: Rβ = 0 if the regressors explain no more than a constant does."""
        constant, k = self.constant, len(self.solution.params)
        if constant is None:
            return np.eye(k)
        contrasts, base = np.eye(k), constant.nonzero()[0][0]  # with a full set of dummies, all equal the first
        contrasts[:, base] -= constant / constant[base]
        return contrasts[np.arange(k) != base]

    def _has_constant_outcome(self) -> bool:
        noise = self.design.factors.noise[self.outcome]
        return self.solution.is_perfect_fit and self.has_constant and np.sqrt(self.outcome_sums.about_mean) <= noise

    def omission_notes(self) -> list[str]:
        """Notes on the omitted columns, which apply to the coefficients that are collinear with them."""
        notes: list[str] = []
        if not self.kept.all():
            names = np.array(self.regressors.names, dtype=object)
            involved = np.count_nonzero(self._null_space_without_rounding(), axis=1)[self.design_columns] > 0
            absorbed = " with other regressors or the absorbed fixed effects" if self.whitening.effects else ""
            text = f"{listing(names[~self.kept])} omitted because of collinearity{absorbed}."
            caution = "the estimate depends on which of some collinear regressors was omitted"
            notes.append(WarningNote(text, names[involved & self.kept], caution=caution))
        if self.empty_terms:
            notes.append(WarningNote(f"{listing(self.empty_terms)} omitted: it has only one level in the sample."))
        return notes + self.design.inexact_slope_notes()

    def augmented(
        self, columns: VectorKernel, *, whitened: bool = False, precision: Array | float = FLOAT64
    ) -> Augmented:
        """The regression with added regressors, computed by regressing the residuals on Q and those regressors.

        The added columns are whitened as the others were. If they are `whitened` already, only weights and fixed
        effects are applied. `precision` is their relative rounding error.
        """
        rows, whitening, solution = self.rows, self.whitening, self.solution
        k, width = self.scores.k, len(np.atleast_2d(columns(rows.head())))
        applied = replace(whitening, whitener=None) if whitened else whitening
        added_columns, error = whiten(rows, applied, Computed(columns), np.full(width, precision))
        working = self.design.factors.working.unweighted
        basis, residual = (
            Computed(Combination(working, one)) for one in (solution.q_weights, solution.residual_weights)
        )
        matrix: MatrixKernel = SideBySide((basis, added_columns, residual))
        precisions = np.r_[np.full(k, _BASIS_PRECISION), np.full(width, precision), FLOAT64]
        errors = np.r_[np.zeros(k), np.broadcast_to(error, width), 0.0]
        rows = rows.for_width(len(precisions))
        factors = factorize(
            rows, matrix, whitening.weights, precisions, outcome=k + width, ones_first=False, error=errors
        )
        augmented = regress(factors, k + width, np.eye(len(precisions))[-1])
        scores = replace(self.scores, rows=rows, working=factors.working, solution=augmented, is_slope=None)
        added = len(augmented.params) - k
        if added < 1 or scores.df_resid < 1:
            cause = (
                "there are too few observations" if added > 0 else "the added terms are collinear with the regressors"
            )
            raise EstimationError(f"The test cannot be computed: {cause}.")
        return Augmented(scores, added)

    @property
    def prediction_basis(self) -> tuple[Sample, Columns]:
        """The sample of the data's own rows, and the regressors of such rows. Only the between estimator differs."""
        return self.sample, self.regressors

    @cached_property
    def predictor(self) -> Predictor:
        """The predictor for new rows, which also decides whether a prediction is estimable."""
        (sample, columns), null, effects = self.prediction_basis, self.null_space, self.whitening.effects
        # No row of the sample can be further from a null combination than the whole column's rounding.
        rounding = (
            self.design.factors.noise @ np.abs(null) * np.sqrt(self.whitening.scale) * (4 + 100 / np.sqrt(self.nobs))
        )
        fitted_effects = self.effects_in(np.column_stack([self.residual_combination, null]))
        mean_weight = self.nobs / self.whitening.scale / self.sample.size
        undetermined = None if effects is None else effects.undetermined(mean_weight)
        return Predictor(
            sample.info,
            columns,
            self.coefficients,
            self._by_regressor(null),
            rounding,
            sample.effects,
            fitted_effects,
            undetermined,
        )

    def error_variances(self, table: Dataset | None) -> Array | float | None:
        """Each row's error variance relative to that of a row of weight one; None if new data lack the weights."""
        whitening, sample = self.whitening, self.sample
        if whitening.whitener is not None:
            variances = whitening.whitener.variances
            return variances if table is None or np.ndim(variances) == 0 else None
        if whitening.precisions is None:
            return 1.0 if whitening.counts else whitening.scale
        if table is None:
            weights = sample.rows.in_memory("get_prediction() without data").gather(whitening.precisions)
            return 1 / np.where(weights > 0, weights, np.nan)  # a variance regression gives zero residuals no weight
        given = self.predictor.values_of(whitening.precisions, table, self.variance_factors, sample.data.roles)
        return None if given is None else 1 / np.where(given > 0, given, np.nan)

    @property
    def variance_factors(self) -> Sequence[str]:
        """The factors of the formula on which the estimated weights depend."""
        return ()


@lru_cache(maxsize=8)
def _names(regressors: Columns, kept: tuple[bool, ...], empty_terms: tuple[str, ...], first: tuple[str, ...]) -> Names:
    """The names of the coefficients, which are the same for the many fits of one formula in a simulation."""
    columns = list(zip(regressors.names, regressors.terms, kept, strict=True))
    labels = tuple(name for name, _, keep in columns if keep)
    terms = tuple(term for _, term, keep in columns if keep)
    omitted = [(name, term) for name, term, keep in columns if not keep] + [(term, term) for term in empty_terms]
    if len(set(labels)) < len(labels):
        duplicates = sorted({name for name in labels if labels.count(name) > 1})
        raise EstimationError(
            f"Two columns have the name {duplicates[0]}. Rename a variable, or give its labels one type."
        )
    order = sorted([*regressors.names, *empty_terms], key=lambda name: name not in first)
    identities = dict(zip(regressors.names, regressors.identities, strict=True))
    return Names(labels, terms, tuple(omitted), tuple(order), identities)


def mean_and_squares(rows: Rows, kernel: VectorKernel, weights: VectorKernel | None) -> tuple[float, float]:
    """The weighted mean of a kernel's values, and their weighted sum of squares about it."""
    shift = kernel(rows.head()).mean()

    def sums(block: Block) -> Array:
        values = kernel(block) - shift
        w = np.ones(block.size) if weights is None else weights(block)
        return np.array([w.sum(), w @ values, w @ values**2])

    total, first, second = rows.total(sums)
    return float(shift + first / total), float(max(second - first**2 / total, 0.0))
