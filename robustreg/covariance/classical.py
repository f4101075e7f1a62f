"""The classical covariance, for whitened errors that are independent and homoskedastic."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.covariance.base import HOMOSKEDASTIC, Covariance, Meat
from robustreg.covariance.regression_scores import RegressionScores, regression_of
from robustreg.covariance.scores import Scores
from robustreg.covariance.size_model import IndependentRows, SizeModel


def unit_meat(scores: RegressionScores) -> Array:
    """The meat if the whitened errors have variance one."""
    return np.eye(scores.k) if scores.solution.classical_meat is None else scores.solution.classical_meat


@dataclass(frozen=True, kw_only=True)
class Classical(Covariance):
    """V = s² (X′X)⁻¹, with s² = e′e/(n − k), or e′e/n if not `small`. The meat is s² X′X."""

    dependence = HOMOSKEDASTIC

    @property
    def name(self) -> str:
        return "nonrobust"

    def meat(self, scores: Scores) -> Meat:
        scores = regression_of(scores, self.name)
        factor = scores.residual_factor if self.small else 1.0
        return Meat(scores.error_variance * unit_meat(scores), factor, scores.df_resid)

    def size_model(self, scores: Scores) -> SizeModel:
        return _PooledVariance(scores)


class _PooledVariance(IndependentRows):
    """The size model of s², which has n − k degrees of freedom for every contrast."""

    def reach(self) -> float:
        return np.inf

    def df_lost(self) -> float:
        return self.scores.rank - self.scores.nobs / (self.scores.df_resid + 1)  # the size check adds the rest

    def remedy(self) -> str:
        return ""
