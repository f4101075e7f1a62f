"""The front doors of instrumental variables: 2SLS, LIML and two-step GMM."""

from __future__ import annotations

from numbers import Real
from typing import Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from robustreg.data.dataset import Data
from robustreg.errors import EstimationError, RobustregError
from robustreg.estimation.iv.estimators import KClass, TwoStepGMM
from robustreg.estimation.least_squares import Estimator
from robustreg.models.base import FormulaModel, Missing, SampleOptions, accepts_aliases
from robustreg.results.iv import IVResults
from robustreg.roles import Role, Values, WeightType
from robustreg.sample.model_data import SampleRules


class _IV(FormulaModel[IVResults]):
    _estimator: Estimator

    @accepts_aliases(dependent="y")
    def __init__(
        self,
        y: ArrayLike,
        exog: ArrayLike | None,
        endog: ArrayLike,
        instruments: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        weight_type: WeightType = "analytic",
        missing: Missing = "drop",
    ) -> None:
        blocks, rules = {"exog": exog, "endog": endog, "instruments": instruments}, SampleRules(missing, weight_type)
        self._from_arrays(self._estimator, IVResults, y, blocks, rules, {Role.WEIGHTS: weights})
        if not self._specification.data.bound.formula.endogenous:
            raise EstimationError("There are no endogenous regressors. Use OLS.")

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        weights: Values | None = None,
        weight_type: WeightType = "analytic",
        missing: Missing = "drop",
        **options: Unpack[SampleOptions],
    ) -> Self:
        """The model of a formula such as "y ~ x + [e1 + e2 ~ z1 + z2 + z3]"; see `WLS` and `OLS.from_formula`."""
        return cls._from_formula(
            cls._estimator, IVResults, formula, data, missing, options, {Role.WEIGHTS: weights}, weight_type
        )


class IV2SLS(_IV):
    """Two-stage least squares, b = (X′P_Z X)⁻¹X′P_Z y: Stata's `ivregress 2sls, small` and `ivreghdfe`.

    Parameters
    ----------
    y, exog, endog, instruments : arrays or pandas objects
        `exog` may be None. No constant is added.
    weights, weight_type : as in `WLS`
    missing : {"drop", "raise"}

    Examples
    --------
    >>> data = {"y": [1.0, 2.0, 4.0, 7.0], "e": [1.0, 2.0, 3.0, 4.0], "z": [0, 0, 1, 1]}
    >>> round(float(IV2SLS.from_formula("y ~ [e ~ z]", data).fit().params["e"]), 6)
    2.0
    """

    _estimator = KClass()


class IVLIML(_IV):
    """Limited-information maximum likelihood, b = (X′(I − κM_Z)X)⁻¹X′(I − κM_Z)y: Stata's `ivregress liml`.

    It takes the arguments of `IV2SLS`, and `fuller`: Fuller's α, which lowers κ by α/(n − K_Z).
    κ is the smallest root of |Y′M₁Y − κ Y′M_Z Y| = 0, where Y holds the outcome and the endogenous
    regressors, and M₁ removes the exogenous ones.

    Examples
    --------
    >>> data = {"y": [1.0, 2.0, 4.0, 7.0], "e": [1.0, 2.0, 3.0, 4.0], "z": [0, 0, 1, 1]}
    >>> IVLIML.from_formula("y ~ [e ~ z]", data, fuller=1).fit().kappa
    0.5
    """

    @accepts_aliases(dependent="y")
    def __init__(
        self,
        y: ArrayLike,
        exog: ArrayLike | None,
        endog: ArrayLike,
        instruments: ArrayLike,
        *,
        fuller: float = 0,
        weights: ArrayLike | None = None,
        weight_type: WeightType = "analytic",
        missing: Missing = "drop",
    ) -> None:
        self._estimator = _liml(fuller)
        super().__init__(y, exog, endog, instruments, weights=weights, weight_type=weight_type, missing=missing)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        weights: Values | None = None,
        weight_type: WeightType = "analytic",
        fuller: float = 0,
        missing: Missing = "drop",
        **options: Unpack[SampleOptions],
    ) -> Self:
        """The model of a formula, with `fuller` as above; see `IV2SLS.from_formula`."""
        return cls._from_formula(
            _liml(fuller), IVResults, formula, data, missing, options, {Role.WEIGHTS: weights}, weight_type
        )


def _liml(fuller: float) -> KClass:
    if not (isinstance(fuller, Real) and 0 <= float(fuller) < np.inf):
        raise RobustregError(f"fuller must be a number of at least 0, usually 1 or 4; got {fuller!r}.")
    return KClass(float(fuller))


class IVGMM(_IV):
    """Two-step efficient GMM: Stata's `ivregress gmm`. It takes the arguments of `IV2SLS`.

    b = (X′Z S⁻¹Z′X)⁻¹X′Z S⁻¹Z′y. S is the covariance of the moments Z′e, from the 2SLS residuals under
    the fit's covariance, which is "robust" by default.

    Examples
    --------
    >>> data = {"y": [1.0, 2.0, 4.0, 7.0, 6.0] * 4, "e": [1.0, 2.0, 3.0, 4.0, 4.0] * 4, "z": [0, 0, 1, 1, 2] * 4}
    >>> IVGMM.from_formula("y ~ [e ~ C(z)]", data).fit().overid_test().df_num
    1
    """

    _estimator = TwoStepGMM()
