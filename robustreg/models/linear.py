"""OLS, WLS and GLS: least squares after three kinds of whitening."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Self, TypeVar, Unpack

from numpy.typing import ArrayLike

from robustreg.algebra.matrix import Sparse
from robustreg.covariance.registry import CovarianceOptions, CovType
from robustreg.data.dataset import Data
from robustreg.estimation.constraints import Constrained
from robustreg.estimation.least_squares import GeneralizedLeastSquares, LeastSquares
from robustreg.inference.restrictions import Hypothesis
from robustreg.models.base import FormulaModel, Missing, SampleOptions, accepts_aliases
from robustreg.results.base import Results
from robustreg.results.model import emit_warnings
from robustreg.roles import Role, Values, WeightType
from robustreg.sample.model_data import SampleRules

_Value = TypeVar("_Value")


class _Linear(FormulaModel[Results]):
    def fit_constrained(
        self,
        constraints: Hypothesis,
        cov_type: CovType | None = None,
        *,
        small: bool = True,
        use_t: bool | None = None,
        cov_kwds: Mapping[str, object] | None = None,
        **options: Unpack[CovarianceOptions],
    ) -> Results:
        """Estimate under linear constraints: Stata's `cnsreg`.

        The result has every coefficient, a singular covariance and n − k + q degrees of freedom. A coefficient
        that the constraints fix has a standard error of zero, and no test.

        Parameters
        ----------
        constraints : any linear hypothesis that `wald_test` takes
            Such as "a + b = 1" or "a = b, c = 0.5".
        cov_type, small, use_t, cov_kwds, **options : as in `fit`

        Examples
        --------
        >>> data = {"y": [1.0, 3.0, 2.0, 6.0], "a": [0, 1, 2, 3], "b": [1, 1, 0, 3]}
        >>> round(float(OLS.from_formula("y ~ a + b", data).fit_constrained("a + b = 1").params[["a", "b"]].sum()), 9)
        1.0
        """
        constrained = replace(self._specification, estimator=Constrained(self._specification.estimator, constraints))
        return Results(emit_warnings(constrained.fit(cov_type, small, use_t, cov_kwds, options)), self)


class OLS(_Linear):
    """Ordinary least squares, b = (X′X)⁻¹X′y: Stata's `regress`, and with `| effects`, `reghdfe`.

    Parameters
    ----------
    y, X : arrays or pandas objects
        No constant is added. pandas objects are aligned on their index.
    missing : {"drop", "raise"}

    Examples
    --------
    >>> data = {"y": [1.0, 3.0, 2.0, 6.0], "x": [0, 1, 2, 3]}
    >>> OLS.from_formula("y ~ x", data).fit(cov_type="HC1").params.round(3)
    Intercept    0.9
    x            1.4
    dtype: float64
    """

    @accepts_aliases(endog="y", exog="X")
    def __init__(self, y: ArrayLike, X: ArrayLike, *, missing: Missing = "drop") -> None:
        self._from_arrays(LeastSquares(), Results, y, {"X": X}, SampleRules(missing), {})

    @classmethod
    def from_formula(
        cls, formula: str, data: Data, *, missing: Missing = "drop", **options: Unpack[SampleOptions]
    ) -> Self:
        """The model of a formula such as "y ~ x + C(g)" or "y ~ L(x) | firm + year".

        A formula is Python code and runs with the caller's variables in scope, so never take one from an untrusted
        source. Every model's `from_formula` takes these arguments.

        Parameters
        ----------
        formula : str
        data : pandas, polars or Dask frame, Arrow table, or dict of columns
        missing : {"drop", "raise"}
        **options
            `unit` and `time`, each a column, an index level or one value a row, are Stata's `xtset`: lags go by
            them, and covariances take them when given no `groups` or `time`. `step` says how much of a whole-number
            time is one period. `subset`, a condition or a flag for each row, is Stata's `if`: it comes after lags
            and other expressions, and before levels and centres are learned. `singletons="keep"` keeps the rows
            that are alone in a level of an absorbed effect.
        """
        return cls._from_formula(LeastSquares(), Results, formula, data, missing, options)


class WLS(_Linear):
    """Weighted least squares, b = (X′WX)⁻¹X′Wy: Stata's `regress [aweight]`, `[fweight]` or `[pweight]`.

    Parameters
    ----------
    y, X : arrays or pandas objects
    weights : Series or array; with a formula, also a column name
        Rows of weight zero are not in the sample.
    weight_type : {"analytic", "frequency", "probability"}
        Inverse variances; counts of identical rows; or inverse sampling probabilities, which imply a
        robust covariance.
    missing : {"drop", "raise"}

    Examples
    --------
    >>> data = {"y": [1.0, 3.0, 2.0], "x": [0, 1, 2], "n": [2, 1, 4]}
    >>> WLS.from_formula("y ~ x", data, weights="n", weight_type="frequency").fit().nobs
    7
    """

    @accepts_aliases(endog="y", exog="X")
    def __init__(
        self,
        y: ArrayLike,
        X: ArrayLike,
        weights: ArrayLike,
        *,
        weight_type: WeightType = "analytic",
        missing: Missing = "drop",
    ) -> None:
        roles = {Role.WEIGHTS: _required("weights", weights)}
        self._from_arrays(LeastSquares(), Results, y, {"X": X}, SampleRules(missing, weight_type), roles)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        weights: Values,
        weight_type: WeightType = "analytic",
        missing: Missing = "drop",
        **options: Unpack[SampleOptions],
    ) -> Self:
        """The model of a formula, with `weights` and `weight_type` as above; see `OLS.from_formula`."""
        roles = {Role.WEIGHTS: _required("weights", weights)}
        return cls._from_formula(LeastSquares(), Results, formula, data, missing, options, roles, weight_type)


class GLS(_Linear):
    """Generalised least squares with a known error covariance Λ: b = (X′Λ⁻¹X)⁻¹X′Λ⁻¹y.

    By default Λ is taken as known up to scale; `fit(cov_type="known")` takes it as exact.

    Parameters
    ----------
    y, X : arrays or pandas objects
    sigma : vector of variances (with a formula, also a column name), or a dense or scipy-sparse matrix
        Rows dropped from the data leave Λ too. A labelled one is aligned on the index.
    missing : {"drop", "raise"}

    Examples
    --------
    >>> sigma = [[1.0, 0.5, 0.0], [0.5, 1.0, 0.0], [0.0, 0.0, 1.5]]
    >>> fit = GLS.from_formula("y ~ 1", {"y": [1.0, 3.0, 5.0]}, sigma=sigma).fit(cov_type="known")
    >>> round(float(fit.params["Intercept"]), 6), round(float(fit.bse["Intercept"]) ** 2, 6)
    (3.0, 0.5)
    """

    @accepts_aliases(endog="y", exog="X")
    def __init__(self, y: ArrayLike, X: ArrayLike, sigma: ArrayLike | Sparse, *, missing: Missing = "drop") -> None:
        roles = {Role.VARIANCES: _required("sigma", sigma)}
        self._from_arrays(GeneralizedLeastSquares(), Results, y, {"X": X}, SampleRules(missing), roles)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        sigma: Values | Sparse,
        missing: Missing = "drop",
        **options: Unpack[SampleOptions],
    ) -> Self:
        """The model of a formula, with `sigma` as above; see `OLS.from_formula`."""
        roles = {Role.VARIANCES: _required("sigma", sigma)}
        return cls._from_formula(GeneralizedLeastSquares(), Results, formula, data, missing, options, roles)


def _required(option: str, value: _Value | None) -> _Value:
    if value is None:
        raise TypeError(f"{option} must be given. Without it, use OLS.")
    return value
