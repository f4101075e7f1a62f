"""The sandwich: V = factor · bread · meat · bread.

For least squares the textbook writes

    V = c · (X′X)⁻¹ (Σᵢⱼ Kᵢⱼ eᵢeⱼ xᵢxⱼ′) (X′X)⁻¹.

Here the bread is kept as its square root. With X = QR and Q orthonormal, b − β = R⁻¹Q′ε, so

    V = c · bread_root · Ω · bread_root′,    bread_root = R⁻¹,    Ω = Σᵢⱼ Kᵢⱼ eᵢeⱼ qᵢqⱼ′.

An estimator gives `bread_root` and Q: of the whitened regressors, or for IV of their projection. A covariance
gives the meat Ω, which is a choice of K, and one of the factors c below. In this basis the classical meat is s²I,
leverage is a row's squared length, and nothing depends on the regressors' units.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from robustreg.algebra.matrix import Array
from robustreg.algebra.vectors import row_lengths, unit_rows
from robustreg.covariance.base import KNOWN, Covariance, Meat
from robustreg.covariance.sandwich import Sandwich
from robustreg.covariance.scores import Scores
from robustreg.covariance.size.check import SizeCheck
from robustreg.errors import EstimationError

_ROUNDING = 2e-12
"""Relative to the meat's largest entry; the working columns may cost up to three digits."""


def residual_factor(scores: Scores) -> float:
    """n/(n − k), for s², HC1, HAC and Conley."""
    return scores.nobs / scores.df_resid


def cluster_factor(scores: Scores, clusters: int, *, count_nested: bool = False) -> float:
    """G/(G − 1) · (n − 1)/(n − k). As in `reghdfe`, k leaves out the effects nested in a cluster variable."""
    k, effects = scores.rank, scores.whitening.effects
    if effects is not None and not count_nested:
        k += effects.rank_of(effects.crossing(list(scores.layout.clusters.values()))) - effects.rank
    return clusters / (clusters - 1) * (scores.nobs - 1) / (scores.nobs - k)


def sandwich_of(scores: Scores, covariance: Covariance, meat: Meat | None = None) -> Sandwich:
    """The covariance of the coefficients. `meat` is the covariance's for these scores, if that is at hand."""
    meat = covariance.meat(scores) if meat is None else meat
    bread_root, matrix = scores.solution.bread_root, meat.factor * meat.matrix
    if not np.isfinite(matrix).all():
        raise EstimationError(
            "The covariance overflows float64. Rescale the outcome; or, if a row has extreme leverage, use HC3."
        )
    if scores.extra_scores is not None:
        bread_root = block_diag(bread_root, np.eye(len(matrix) - scores.k))
    floor = _ROUNDING * np.abs(matrix.diagonal()).max(initial=0)
    from_residuals = covariance.dependence != KNOWN
    if from_residuals:
        floor = max(floor, 1e-20 * scores.solution.ssr / scores.nobs)
    why = "some combination of the coefficients has a variance of zero, as singleton dummies do"
    if meat.clusters:
        why = "it is singular, because there are too few clusters or a regressor is nonzero in only one"
    sandwich = Sandwich(
        np.ascontiguousarray(bread_root),
        np.ascontiguousarray(matrix),
        meat.df,
        float(floor),
        meat.satterthwaite_df,
        None if meat.inestimable_space is None else np.pad(meat.inestimable_space, (0, len(matrix) - scores.k)),
        meat.max_restrictions,
        why,
        SizeCheck(scores, covariance, meat) if from_residuals and scores.k else None,
    )
    if meat.clip_negative_eigenvalues and np.linalg.eigvalsh(matrix).min(initial=0) < -floor:
        sandwich = _repaired(sandwich)
    if scores.solution.is_perfect_fit and from_residuals:
        why = "the fit is perfect, so there is no error variance"
        return replace(sandwich, floor=np.inf, why_singular=why, size_check=None)
    return sandwich


def _repaired(sandwich: Sandwich) -> Sandwich:
    """Clip the covariance's eigenvalues after scaling by the bread's diagonal, so that units do not matter."""
    scale = row_lengths(sandwich.bread_root)
    unit = unit_rows(sandwich.bread_root)
    values, vectors = np.linalg.eigh(unit @ sandwich.meat @ unit.T)
    meat: Array = (vectors * np.maximum(values, 0)) @ vectors.T
    return replace(
        sandwich,
        bread_root=np.diag(scale),
        meat=meat,
        floor=float(_ROUNDING * meat.diagonal().max()),
        why_singular="the repaired multiway cluster covariance is singular",
        unrepaired=sandwich,
    )
