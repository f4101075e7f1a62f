"""Errors that are independent and of one variance, once whitened."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.covariance.assemble import residual_factor
from robustreg.covariance.base import HOMOSKEDASTIC, Covariance, Meat
from robustreg.covariance.scores import Scores


def unit_meat(scores: Scores) -> Array:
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
        factor = residual_factor(scores) if self.small else 1.0
        return Meat(scores.solution.ssr / scores.nobs * unit_meat(scores), factor, scores.df_resid)

    def df_lost(self, scores: Scores) -> float:
        return scores.rank - scores.nobs / (scores.df_resid + 1)  # `fragility` adds the rest
