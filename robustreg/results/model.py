"""`Model`, the base class of all models. It is in this folder because `Results.model` returns one."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Self, TypeVar, Unpack

from robustreg.attribute_hints import AttributeHints
from robustreg.covariance.registry import CovarianceOptions, CovType
from robustreg.errors import WarningNote, warn
from robustreg.estimation.equation import FittedEquation
from robustreg.estimation.fit import Fit, Specification
from robustreg.formula.quoting import display
from robustreg.results import compat

R_co = TypeVar("R_co", covariant=True)
"""The class of a model's results."""


@dataclass(frozen=True)
class SavedModel(AttributeHints):
    """What a loaded result knows of its model."""

    formula: str | None
    endog_names: str
    exog_names: list[str]

    def _missing_attribute(self, name: str) -> object:
        if name in compat.DATA_ATTRIBUTES:
            raise AttributeError(needs_the_data(name))
        return super()._missing_attribute(name)


class Model(AttributeHints, Generic[R_co]):
    """A formula with its data, ready to `fit`."""

    _fitted: FittedEquation | None = None

    def __init__(self, specification: Specification, results: Callable[[Fit, Model[Any]], R_co]) -> None:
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

    def _with_fit(self, fit: Fit) -> Self:
        """A copy of the model whose names and data are those of one of its fits."""
        model = copy.copy(self)
        model._fitted = fit.equation
        model._outcome, model._column_names = fit.equation.outcome_name, list(fit.inference.names.labels)
        return model

    def _missing_attribute(self, name: str) -> object:
        if name not in compat.DATA_ATTRIBUTES:
            return super()._missing_attribute(name)
        with compat.as_attribute_error():
            data = self._specification.data
            data.fingerprint.check(data.table, fully=True)
            equation = self._fitted or self._specification.fit(None, True, None, None, {}).equation
            return compat.data_attribute(equation, name, len(self.exog_names))


def emit_warnings(fit: Fit) -> Fit:
    """Issue the fit's `WarningNote`s as warnings, and return the fit."""
    for note in fit.estimation_notes:
        if isinstance(note, WarningNote):
            warn(note)
    return fit


def needs_the_data(feature: str) -> str:
    """The message for a feature that a loaded result cannot offer."""
    return f"{feature} needs the rows of the data, which a saved result does not hold. Fit the model again."
