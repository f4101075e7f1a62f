"""`Model`: what every front door is, and what a result keeps of one."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Generic, TypeVar, Unpack

from robustreg.covariance.registry import CovarianceOptions, CovType
from robustreg.errors import WarningNote, warn
from robustreg.estimation.equation import FittedEquation
from robustreg.estimation.fit import Fit, Specification
from robustreg.formula.quoting import display
from robustreg.report.table import Familiar

if TYPE_CHECKING:
    from robustreg.results.base import Results

R_co = TypeVar("R_co", bound="Results", covariant=True)


@dataclass(frozen=True)
class SavedModel(Familiar):
    """What a loaded result knows of its model."""

    formula: str | None
    endog_names: str
    exog_names: list[str]


class Model(Familiar, Generic[R_co]):
    """A formula with its data, ready to `fit`."""

    _fitted: FittedEquation | None = None

    def __init__(self, specification: Specification, results: type[R_co]) -> None:
        self._specification, self._results = specification, results
        self._outcome = display(specification.data.bound.formula.outcome)

    @property
    def formula(self) -> str | None:
        """As it was typed; None for a model from arrays."""
        return self._specification.formula

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._outcome

    @property
    def exog_names(self) -> list[str]:
        """The regressors' names."""
        return list(self._column_names)

    @cached_property
    def _column_names(self) -> list[str]:
        return self._specification.estimator.regressors(self._specification.data.sample({}).info)[0].names

    def fit(
        self,
        cov_type: CovType | None = None,
        *,
        small: bool = True,
        use_t: bool | None = None,
        cov_kwds: Mapping[str, object] | None = None,
        **options: Unpack[CovarianceOptions],
    ) -> R_co:
        """Estimate the model.

        Parameters
        ----------
        cov_type : str, optional
            "nonrobust" (the default), "robust", "HC0" to "HC5", "HC4m", "cluster", "CR0" to "CR3", "HAC",
            "driscoll-kraay", "conley" or "known", in any case.
        small : bool
            Whether to apply Stata's finite-sample factors and use t and F. If not, z and χ².
        use_t : bool, optional
            Overrides the distribution alone.
        cov_kwds : dict, optional
            The options, as statsmodels passes them.
        **options
            Those of the covariance: `groups`, `multiway`, `count_nested`, `dof`, `time`, `maxlags`, `kernel`, `lat`,
            `lon`, `cutoff`, `sigma`. One that it does not take is a TypeError. The model's `unit` and `time` stand in
            for `groups` and `time`.

        Returns
        -------
        Results
        """
        return self._results(emit_warnings(self._specification.fit(cov_type, small, use_t, cov_kwds, options)), self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.formula or self.endog_names + ' ~ ...'!r})"


def emit_warnings(fit: Fit) -> Fit:
    """The fit, once its notes that the user could not have expected have been issued as warnings."""
    for note in fit.estimation_notes:
        if isinstance(note, WarningNote):
            warn(note)
    return fit


def equation_of(model: Model[Results]) -> FittedEquation:
    """That of the result which gave this model; otherwise that of a fit with the defaults."""
    data = model._specification.data
    data.fingerprint.check(data.table, fully=True)
    return model._fitted or model._specification.fit(None, True, None, None, {}).equation


def as_fitted(model: Model[R_co], fit: Fit) -> Model[R_co]:
    """A copy whose names are those of the fit."""
    other = copy.copy(model)
    other._fitted = fit.equation
    other._outcome, other._column_names = fit.equation.outcome_name, list(fit.inference.names.labels)
    return other
