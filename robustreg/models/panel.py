"""The front doors of the random-effects and between estimators."""

from __future__ import annotations

from typing import Self, Unpack

import numpy as np
import pandas as pd

from robustreg.data.dataset import Data
from robustreg.data.variables import kind_of
from robustreg.estimation.panel import Between, RandomEffectsGLS
from robustreg.models.base import FormulaModel, Missing, SampleOptions
from robustreg.results.model import R_co
from robustreg.results.panel import PanelResults, RandomEffectsResults


class _Panel(FormulaModel[R_co]):
    def __init__(self, *arrays: object, **options: object) -> None:
        raise TypeError(f"Use {type(self).__name__}.from_formula(formula, data, unit=...).")

    @classmethod
    def _with_unit(cls, data: Data, options: SampleOptions) -> SampleOptions:
        """An index of two levels gives the unit and the time."""
        index = data.index if isinstance(data, pd.DataFrame) else None
        if options.get("unit") is None and index is not None and index.nlevels == 2:
            unit, time = (
                name if isinstance(name, str) else index.get_level_values(i) for i, name in enumerate(index.names)
            )
            timed = options.get("time") is None and kind_of(index.levels[1].array) in ("number", "date")
            return options | SampleOptions(unit=unit) | (SampleOptions(time=time) if timed else {})
        if options.get("unit") is None:
            raise TypeError(f"{cls.__name__} needs unit=, or data whose index has two levels: the unit and the time.")
        return options


class RandomEffects(_Panel[RandomEffectsResults]):
    """Random effects, y = Xb + u_i + e_it, by GLS: Stata's `xtreg, re`.

    It is OLS on each row less θ times its unit's mean, where θ = 1 − σe/√(T σu² + σe²). Tests use z and χ² unless
    `fit` is given `use_t=True`, and `cov_type="robust"` clusters on the unit.

    Examples
    --------
    >>> data = {"y": [1.0, 2.5, 2.9, 6.0, 7.4, 9.0, 1.0, 1.2, 3.0], "x": [0, 1, 2] * 3, "id": list("aaabbbccc")}
    >>> round(RandomEffects.from_formula("y ~ x", data, unit="id").fit().rho, 2)
    0.98
    """

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        mundlak: bool = False,
        missing: Missing = "drop",
        **options: Unpack[SampleOptions],
    ) -> Self:
        """The model of a formula; see `OLS.from_formula`. It needs `unit`, or an index of unit and time.

        With `mundlak` the unit means of the regressors that vary within units are added, as `mean(x)`.
        """
        if not isinstance(mundlak, bool | np.bool_):
            raise TypeError(f"mundlak must be True or False, not {mundlak!r}.")
        options = cls._with_unit(data, options)
        return cls._from_formula(RandomEffectsGLS(bool(mundlak)), RandomEffectsResults, formula, data, missing, options)


class BetweenOLS(_Panel[PanelResults]):
    """OLS on the units' means: Stata's `xtreg, be`. `nobs` counts units, and `resid` has a row for each.

    Examples
    --------
    >>> data = {"y": [1.0, 2.0, 4.0, 4.0, 9.0, 7.0], "x": [0, 1, 1, 2, 2, 3], "id": list("aabbcc")}
    >>> BetweenOLS.from_formula("y ~ x", data, unit="id").fit().nobs
    3
    """

    @classmethod
    def from_formula(
        cls, formula: str, data: Data, *, missing: Missing = "drop", **options: Unpack[SampleOptions]
    ) -> Self:
        """The model of a formula; see `OLS.from_formula`. It needs `unit`, or an index of unit and time."""
        return cls._from_formula(Between(), PanelResults, formula, data, missing, cls._with_unit(data, options))
