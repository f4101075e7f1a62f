"""Errors whose covariance Λ is known, so that nothing is estimated from the residuals."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import Block
from robustreg.covariance.base import KNOWN, Covariance, CovarianceLabels, Meat
from robustreg.covariance.classical import unit_meat
from robustreg.covariance.regression_scores import RegressionScores, regression_of
from robustreg.covariance.scores import Scores
from robustreg.errors import EstimationError, RobustregError
from robustreg.roles import Role, Values


@dataclass(frozen=True, kw_only=True)
class Known(Covariance):
    """A known error covariance Λ: V = (X′X)⁻¹X′ΛX(X′X)⁻¹ for a given `sigma`, or else (X′Λ⁻¹X)⁻¹ for the model's Λ."""

    dependence = KNOWN

    sigma: Values | None = None
    scale: float = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.scale, Real) and 0 < self.scale < np.inf):
            raise RobustregError(f"scale must be a positive number, not {self.scale!r}.")

    @property
    def name(self) -> str:
        return "known"

    @property
    def needs(self) -> dict[Role, Values]:
        return {} if self.sigma is None else {Role.SIGMA: self.sigma}

    @property
    def exact_scale(self) -> float | None:
        return self.scale if self.sigma is None else None

    def size_model(self, scores: Scores) -> None:
        return None

    def meat(self, scores: Scores) -> Meat:
        scores = regression_of(scores, self.name)
        notes: tuple[str, ...] = ()
        whitening = scores.whitening
        if self.sigma is not None:
            matrix = _meat_from_sigma(scores)
        elif whitening.known_variance is None:
            matrix = unit_meat(scores) * scores.solution.ssr / scores.df_resid
        else:
            matrix = unit_meat(scores) * whitening.known_variance
            if whitening.whitener is None and whitening.precisions is None:
                notes = (f"The error variance is taken to be {self.scale:g}. Give sigma= if it is not.",)
        return Meat(matrix, self.scale, scores.df_resid, CovarianceLabels("Known"), notes=notes)


def _meat_from_sigma(scores: RegressionScores) -> Array:
    """The meat Q′PΛP′Q, where P is the whitening matrix."""
    working, sigma, whitener = scores.working, scores.layout.sigma, scores.whitening.whitener
    weights, counts = scores.whitening.weights, scores.whitening.counts
    if sigma is None and whitener is None:

        def diagonal(block: Block) -> Array:
            w = 1.0 if weights is None or counts is not None else weights(block)
            return working(block).scale(np.sqrt(w * block[Role.SIGMA])).gram()

        return scores.meat_from(scores.rows.total(diagonal))
    if counts is not None:
        raise EstimationError("With frequency weights, sigma must be a vector of variances, not a matrix.")
    feature = "A sigma that is not diagonal"
    basis = scores.columns(feature, scores.solution.q_weights)
    whole = scores.rows.in_memory(feature).whole()
    if whitener is not None:
        basis = whitener.transposed(whole.rows, basis)
    elif weights is not None:
        basis *= np.sqrt(weights(whole))[:, None]
    meat = basis.T @ (basis * whole[Role.SIGMA][:, None] if sigma is None else sigma @ basis)
    return (meat + meat.T) / 2
