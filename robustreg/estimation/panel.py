"""Estimators that work on a panel's unit means: random effects, and the regression between units."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from robustreg.algebra.effects.joint import Demeaned
from robustreg.algebra.effects.kinds import FittedEffects, LevelIntercepts, level_sums
from robustreg.algebra.matrix import Array
from robustreg.algebra.qr import Factorization, factorize
from robustreg.algebra.rows import Block, Combination, Computed, InMemory, LocalRows, example_rows, is_nested
from robustreg.algebra.solution import regress
from robustreg.algebra.vectors import row_lengths
from robustreg.algebra.whiteners import QuasiDemeaning, Whitening
from robustreg.caching import cached_property
from robustreg.coefficient_names import Component
from robustreg.covariance.base import CLUSTERED, HOMOSKEDASTIC, INDEPENDENT, Covariance
from robustreg.data.dataset import Dataset
from robustreg.data.role_values import Roles, RoleValues
from robustreg.data.variables import Labels, Variable
from robustreg.errors import DataError, EstimationError, count
from robustreg.estimation.equation import FittedEquation, Method
from robustreg.estimation.least_squares import Estimator, least_squares, refuse_effects
from robustreg.estimation.predict import Predictor
from robustreg.formula.columns import Columns, FactorColumns, Subterm, single
from robustreg.roles import Role, VariableKey
from robustreg.sample.counts import Variables
from robustreg.sample.model_data import Sample

_FEW_UNITS = 8
"""A z test whose variance has fewer degrees of freedom than this rejects over 8.5% of the time."""
_SOLVER_ERROR = 1e-9
"""The solver's relative error in a column that the differenced fixed effects explain completely."""


@dataclass(frozen=True)
class UnitMeans:
    """The unit means of a panel: a row for each unit, with a column for each regressor and then the outcome."""

    sample: Sample
    rows: LocalRows
    regressors: Columns
    units: LevelIntercepts
    means: Array
    lengths: Array

    @classmethod
    def of(cls, sample: Sample, regressors: Columns, feature: str) -> UnitMeans:
        refuse_effects(sample, feature)
        rows = sample.rows.in_memory(feature).for_width(len(regressors) + 1)
        units = LevelIntercepts(Role.UNIT, np.bincount(rows.whole()[Role.UNIT])[None].astype(float))
        (sums,), squares = level_sums(rows, [units], regressors + sample.info.outcome(), None)
        return cls(sample, rows, regressors, units, np.divide(sums, units.totals.T, order="C"), np.sqrt(squares))

    def on(self, sample: Sample) -> UnitMeans:
        """These means, moved to a sample that has the same rows and the variables of another covariance."""
        return replace(self, sample=sample, rows=sample.rows.in_memory("A panel").for_width(len(self.regressors) + 1))

    @property
    def sizes(self) -> Array:
        """The number of observations Tᵢ of each unit."""
        return self.units.totals[0]

    @cached_property
    def labels(self) -> pd.Index:
        example = self.rows.positions()[example_rows(self.rows.whole()[Role.UNIT])]
        return self.sample.data.labels_at(Role.UNIT, example).rename(self.sample.roles.names[Role.UNIT])

    @cached_property
    def within(self) -> Factorization:
        """The factorization of the within deviations xᵢₜ − x̄ᵢ, without the constant."""
        skip = int(self.regressors.ones_first)
        columns = Columns(self.regressors.subterms[skip:]) + self.sample.info.outcome()
        deviations = Demeaned(columns, FittedEffects([self.units], [np.ascontiguousarray(self.means[:, skip:])]))
        error, outcome = columns.precision * self.lengths[skip:], len(columns) - 1
        return factorize(self.rows, deviations, None, columns.precision, outcome=outcome, ones_first=False, error=error)

    @cached_property
    def varying(self) -> Array:
        """Which regressors vary within units."""
        skip = int(self.regressors.ones_first)
        lengths = np.hypot.reduce(self.within.triangle, axis=0)
        return np.append(np.zeros(skip, dtype=bool), (lengths > self.within.noise)[:-1])

    @cached_property
    def precision(self) -> Array:
        """The relative rounding error of each column of means. The error is large if a unit's values cancel."""
        with np.errstate(all="ignore"):
            cancelled = self.lengths / np.sqrt(self.sizes.mean()) / row_lengths(self.means.T)
        own = (self.regressors + self.sample.info.outcome()).precision
        return own * (1 + np.where(np.isfinite(cancelled), cancelled, 0.0))

    @cached_property
    def between(self) -> tuple[Factorization, Array]:
        """The factorization of the unit means, with the time-invariant regressors first; and that order of columns."""
        order = np.append(np.argsort(self.varying, kind="stable"), len(self.regressors))
        rows, precision = LocalRows({}, len(self.sizes)).for_width(len(order)), self.precision[order]
        means = Computed(InMemory(np.asfortranarray(self.means[:, order])))
        return factorize(
            rows, means, None, precision, outcome=len(order) - 1, ones_first=self.regressors.ones_first
        ), order

    @property
    def df_between(self) -> int:
        """The residual degrees of freedom of the between regression."""
        return len(self.sizes) - int(np.sum(~self.between[0].collinear[:-1]))

    def mundlak(self) -> Columns:
        """The Mundlak regressors: the unit means of the time-varying regressors, without any that are collinear."""
        factors, order = self.between
        names, terms, subterms = self.regressors.names, self.regressors.terms, []
        for j in sorted(j for j in order[:-1][~factors.collinear[:-1]] if self.varying[j]):
            name = f"mean({names[j]})"
            part = FactorColumns(Role.UNIT, 1, contrast=np.array([self.means[:, j]]))
            subterms.append(
                Subterm(f"mean({terms[j]})", (name,), (part,), self.regressors.precision[j], ((Component(name),),))
            )
        return Columns(tuple(subterms))

    def variance_components(self) -> tuple[float, float]:
        """The variance components σu² and σe², by Swamy and Arora's method as in `xtreg, re`.

        σe² is the residual variance of the within regression. σu² = max(0, σb² − σe²/T̄), where σb² is the residual
        variance of the between regression and T̄ is the harmonic mean of Tᵢ.
        """
        between, _ = self.between
        within = self.within
        units = len(self.sizes)
        df_within = self.rows.n - units - np.sum(~within.collinear[:-1])
        if df_within < 1 or within.collinear[-1]:
            raise EstimationError(
                "Random effects need errors that vary within units, but the within regression leaves no residual. "
                "Each unit has only one observation, or the outcome is constant within units. Check unit=, or use "
                "BetweenOLS."
            )
        if self.df_between < 1:
            raise EstimationError(
                f"{count(units, 'unit')} are too few to estimate the variance between units with so many regressors. "
                "Absorb the units as fixed effects instead: 'y ~ x | unit'."
            )
        within_variance = float(within.norms[-1] ** 2 / df_within)
        between_variance = float(between.norms[-1] ** 2 / self.df_between - within_variance * np.mean(1 / self.sizes))
        return max(0.0, between_variance), within_variance

    def correlations(self, columns: Columns, coefficients: Array) -> tuple[float, float, float]:
        """The squared correlations of y with Xb: within, between and overall."""
        codes, sizes = self.rows.whole()[Role.UNIT], self.sizes
        y, fitted = (
            self.rows.gather(kernel)
            for kernel in (Combination(self.sample.info.outcome(), np.ones(1)), Combination(columns, coefficients))
        )
        y_mean, mean = self.means[:, -1], np.bincount(codes, fitted) / sizes
        pairs = (y - y_mean[codes], fitted - mean[codes]), (y_mean, mean), (y, fitted)
        within, between, overall = (_squared_correlation(a, b, np.abs(fitted).max()) for a, b in pairs)
        return within, between, overall


def _squared_correlation(y: Array, fitted: Array, size: float) -> float:
    """The squared correlation of y and the fitted values; zero if those are constant up to rounding error."""
    y, fitted = y - y.mean(), fitted - fitted.mean()
    if np.abs(fitted).max() <= 1e-13 * size or not y.any():
        return 0.0
    return float((y / np.linalg.norm(y)) @ (fitted / np.linalg.norm(fitted))) ** 2


@dataclass(frozen=True, kw_only=True)
class PanelEquation(FittedEquation):
    """A panel regression, with the unit means of its variables."""

    means: UnitMeans


@dataclass(frozen=True, kw_only=True)
class RandomEffectsEquation(PanelEquation):
    """The regression of yᵢₜ − θᵢȳᵢ on xᵢₜ − θᵢx̄ᵢ, with the variance components that give θᵢ."""

    sigma_u: float
    sigma_e: float
    theta: Array

    def on(self, sample: Sample) -> Self:
        return replace(super().on(sample), means=self.means.on(sample))

    def notes_under(self, covariance: Covariance) -> Sequence[str]:
        if covariance.dependence != HOMOSKEDASTIC or (df := self.means.df_between) >= _FEW_UNITS:
            return self.notes
        text = (
            f"sigma_u has only {count(df, 'degree')} of freedom, so tests of variation between units may over-reject."
        )
        return [*self.notes, text]

    @cached_property
    def predictor(self) -> Predictor:
        plain = super().predictor
        if Role.UNIT not in self.regressors.input_keys:
            return plain
        return _MundlakPredictor(**vars(plain), unit=self.sample.roles.given[Role.UNIT], units=self.means.labels)

    def pooled_residuals(self) -> Array:
        """The residuals of pooled OLS on the same regressors."""
        pooled = least_squares(self.sample, Whitening(), self.regressors, self.sample.info.outcome(), self.outcome_name)
        return self.means.rows.gather(pooled.residual)


@dataclass(frozen=True, kw_only=True)
class _MundlakPredictor(Predictor):
    """The predictor of a Mundlak regression, in which a new row gets the means that its unit had in the sample."""

    unit: RoleValues
    units: pd.Index

    def groupings(self, table: Dataset) -> tuple[dict[VariableKey, Variable], dict[VariableKey, str]]:
        if self.unit.column is None and not self.unit.covers(table):
            raise DataError("To predict with the units' means, fit with unit= given as the name of a column.")
        return {Role.UNIT: self.unit.read(table)}, {Role.UNIT: self.unit.name}

    def level_codes(self, variables: Variables) -> dict[Hashable, Array]:
        unit = variables.others[Role.UNIT]
        assert isinstance(unit, Labels)
        return {Role.UNIT: np.append(self.units.get_indexer(unit.levels), -1)[unit.codes]}


@dataclass(frozen=True)
class RandomEffectsGLS(Estimator):
    """Random effects: OLS on the quasi-demeaned data, with θᵢ = 1 − √(σe² / (Tᵢσu² + σe²))."""

    command = "xtreg"
    classical_label = "Conventional"
    uses_t = False

    mundlak: bool

    @property
    def title(self) -> str:
        return "Random-effects GLS regression"

    def cov_type(self, asked: str | None, probability_weights: bool) -> str:
        return (
            "cluster"
            if isinstance(asked, str) and asked.casefold() == "robust"
            else super().cov_type(asked, probability_weights)
        )

    def estimate(self, sample: Sample) -> RandomEffectsEquation:
        regressors, empty = self.regressors(sample.info)
        outcome = sample.info.outcome()
        means = UnitMeans.of(sample, regressors, "RandomEffects")
        between, within = means.variance_components()
        theta = 1 - np.sqrt(within / (means.sizes * between + within))
        whitening = Whitening(whitener=QuasiDemeaning(means.units, theta, 1 + between / within), known_variance=None)
        regressors += means.mundlak() if self.mundlak else Columns()
        equation = least_squares(sample, whitening, regressors, outcome, outcome.names[0], empty, Method.RANDOM_EFFECTS)
        notes = [] if between else ["The variance between units is estimated at zero, so this is pooled OLS."]
        sigmas = {"sigma_u": float(np.sqrt(between)), "sigma_e": float(np.sqrt(within))}
        return equation.extended(RandomEffectsEquation, means=means, theta=theta, notes=notes, **sigmas)


@dataclass(frozen=True, kw_only=True)
class BetweenEquation(PanelEquation):
    """The regression on the unit means. Its sample has one row for each unit."""

    def on(self, sample: Sample) -> Self:
        means = self.means.on(sample)
        return replace(super().on(_sample_of_units(means)), means=means)

    @property
    def prediction_basis(self) -> tuple[Sample, Columns]:
        return self.means.sample, self.means.regressors


class Between(Estimator):
    """The between estimator: OLS of ȳᵢ on x̄ᵢ, with one observation for each unit."""

    command = "xtreg"
    classical_label = "Conventional"

    @property
    def title(self) -> str:
        return "Between regression (on group means)"

    def check(self, sample: Sample, covariance: Covariance) -> None:
        covariance.require(
            "BetweenOLS",
            (HOMOSKEDASTIC, INDEPENDENT, CLUSTERED),
            "The between regression has one observation for each unit.",
        )

    def estimate(self, sample: Sample) -> BetweenEquation:
        regressors, empty = self.regressors(sample.info)
        outcome = sample.info.outcome()
        means = UnitMeans.of(sample, regressors, "BetweenOLS")
        described = zip(regressors.names, regressors.terms, means.precision[:-1], regressors.identities, strict=True)
        subterms = [
            Subterm(
                term,
                (name,),
                (FactorColumns(str(j), 1),) if j or not regressors.ones_first else (),
                precision,
                (identity,),
            )
            for j, (name, term, precision, identity) in enumerate(described)
        ]
        units = _sample_of_units(means)
        name = outcome.names[0]
        averaged = single(str(len(regressors)), outcome.names[0], means.precision[-1])
        equation = least_squares(units, Whitening(), Columns(tuple(subterms)), averaged, name, empty, Method.BETWEEN)
        return equation.extended(BetweenEquation, means=means)


def _sample_of_units(means: UnitMeans) -> Sample:
    """A sample with one row for each unit, which holds the unit's means and its clusters."""
    sample = means.sample
    whole, size = means.rows.whole(), len(means.sizes)
    values: dict[Hashable, Array] = {str(j): np.ascontiguousarray(column) for j, column in enumerate(means.means.T)}
    for name, key in sample.roles.clusters.items():
        if not is_nested(whole[Role.UNIT], whole[key]):
            raise EstimationError(f"BetweenOLS has one observation for each unit, so each unit must lie in one {name}.")
        values[key] = np.empty(size, dtype=int)
        values[key][whole[Role.UNIT]] = whole[key]
    roles = Roles({key: sample.roles.given[key] for key in sample.roles.clusters.values()})
    return replace(
        sample, roles=roles, rows=LocalRows(values, size), size=size, weight=size, calendar=None, index=means.labels
    )


def differenced_residuals(equation: FittedEquation, previous: Array) -> Array:
    """The residuals of the regression in first differences without a constant; NaN for a row with no predecessor."""
    rows, outcome = equation.rows.in_memory("panel_serial"), equation.sample.info.outcome()
    current, columns = np.flatnonzero(previous >= 0), equation.regressors + outcome
    pairs, k = LocalRows({}, len(current)).for_width(len(columns)), len(columns) - 1

    def differences(block: Block) -> Array:
        later = current[block.span]
        return columns(rows.at(later)).toarray() - columns(rows.at(previous[later])).toarray()

    differenced, error = Computed(differences), np.zeros(len(columns))
    codes = [rows.whole()[term.key] for term in equation.sample.effects]
    if dummies := [
        _dummy_differences(one[current], one[previous[current]])
        for one in codes
        if (one[current] != one[previous[current]]).any()
    ]:
        values = pairs.gather(differences)
        error = _SOLVER_ERROR * np.linalg.norm(values, axis=0)
        differenced = Computed(InMemory(_partial_out(sparse.hstack(dummies, format="csr"), values)))
    factors = factorize(pairs, differenced, None, columns.precision, outcome=k, ones_first=False, error=error)
    residuals = np.full(rows.n, np.nan)
    residuals[current] = pairs.gather(
        Combination(factors.working, regress(factors, k, np.eye(k + 1)[k]).residual_weights)
    )
    return residuals


def _dummy_differences(after: Array, before: Array) -> sparse.csr_array:
    """The first differences of a fixed effect's dummies."""
    each = sparse.eye_array(max(after.max(), before.max()) + 1, format="csr")
    return each[after] - each[before]


def _partial_out(dummies: sparse.csr_array, values: Array) -> Array:
    """The residuals of each column on the dummies, by conjugate gradients, which allow collinear dummies."""
    from scipy.sparse.linalg import cg

    products = dummies.T @ dummies
    scaling = sparse.diags_array(1 / np.maximum(products.diagonal(), 1))
    for column in values.T:
        column -= dummies @ cg(products, dummies.T @ column, rtol=1e-12, M=scaling)[0]
    return values
