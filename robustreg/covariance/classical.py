"""Errors that are independent and of one variance, once whitened."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.covariance.base import Covariance, Meat, Scores


def unit_meat(scores: Scores) -> Array:
    """The meat if the whitened errors have variance one."""
    return np.eye(scores.k) if scores.solution.classical is None else scores.solution.classical


@dataclass(frozen=True, kw_only=True)
class Classical(Covariance):
    """s² (X′X)⁻¹, with s² = e′e/(n − k), or e′e/n if not `small`."""

    @property
    def name(self) -> str:
        return "nonrobust"

    def meat(self, scores: Scores) -> Meat:
        variance = scores.solution.ssr / (scores.df_resid if self.small else scores.nobs)
        return Meat(variance * unit_meat(scores), scores.df_resid)
