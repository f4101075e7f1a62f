"""Independent errors of unequal variance: V = (X′X)⁻¹ (Σ xᵢxᵢ′ eᵢ² / (1 − hᵢ)^δ) (X′X)⁻¹."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from robustreg.algebra.hat import LEVERAGE_ONE
from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.rows import Block, Totals, VectorKernel
from robustreg.covariance.assemble import residual_factor
from robustreg.covariance.base import INDEPENDENT, Covariance, CovarianceLabels, Meat
from robustreg.covariance.satterthwaite import Dof, Satterthwaite
from robustreg.covariance.scores import Scores
from robustreg.covariance.size.check import UnitLeverageRows
from robustreg.errors import choose

# δ, from a row's leverage and the largest leverage, both as multiples of the mean.
_EXPONENTS: dict[str, Callable[[Array, float], Array | float]] = {
    "HC2": lambda ratio, most: 1,  # MacKinnon and White (1985)
    "HC3": lambda ratio, most: 2,
    "HC4": lambda ratio, most: np.minimum(ratio, 4),  # Cribari-Neto (2004)
    "HC4m": lambda ratio, most: np.minimum(ratio, 1) + np.minimum(ratio, 1.5),  # and da Silva (2011)
    "HC5": lambda ratio, most: np.minimum(ratio, max(4, 0.7 * most)) / 2,  # and Souza, Vasconcellos (2007)
}


@dataclass(frozen=True, kw_only=True)
class _Independent(Covariance):
    dependence = INDEPENDENT

    def reach(self, scores: Scores) -> float:
        return 1.0

    def remedy(self, scores: Scores) -> str:
        return 'cov_type="HC2", dof="satterthwaite"'


@dataclass(frozen=True, kw_only=True)
class White(_Independent):
    """HC0, with the meat Σ xᵢxᵢ′eᵢ²; or with `small` HC1, which is HC0 times n/(n − k)."""

    @property
    def name(self) -> str:
        return "HC1" if self.small else "HC0"

    def meat(self, scores: Scores) -> Meat:
        scores.refuse_split_gls_blocks(self.name)
        fill, counts = scores.fill(), scores.whitening.counts
        products = scores.rows.total(lambda block: _outer_products(block, fill(block), counts))
        factor = residual_factor(scores) if self.small else 1.0
        return Meat(scores.meat_from(products), factor, scores.df_resid, CovarianceLabels("Robust"))


@dataclass(frozen=True, kw_only=True)
class LeverageAdjustedHC(_Independent):
    """HC2 to HC5, with the meat Σ xᵢxᵢ′eᵢ²/(1 − hᵢ)^δ: residuals are small where the leverage h is high."""

    uses_leverage = True

    kind: Literal["HC2", "HC3", "HC4", "HC4m", "HC5"]
    dof: Dof = "residual"

    def __post_init__(self) -> None:
        object.__setattr__(self, "dof", choose("dof", self.dof, ("residual", "satterthwaite")))

    @property
    def name(self) -> str:
        return self.kind

    def uncorrected(self) -> Covariance:
        return White(small=False)

    def meat(self, scores: Scores) -> Meat:
        scores.refuse_split_gls_blocks(self.name)
        working = scores.working
        more = scores.extra_scores
        counts = scores.whitening.counts
        exponent = _EXPONENTS[self.kind]
        residual, directions = scores.solution.residual_weights, scores.solution.q_weights
        leverage, mean = scores.leverage(self.kind), scores.rank / scores.nobs
        most = 0.0
        if self.kind == "HC5":
            most = max(scores.rows.total(lambda block: [_below_one(leverage(block, working(block))).max()]))

        def outer_products(block: Block) -> Totals:
            matrix = working(block)
            h, e = leverage(block, matrix), matrix.times(residual)
            full = h > 1 - LEVERAGE_ONE
            lost = UnitLeverageRows.among(block, matrix, full, directions)
            if lost:
                h[full], e[full] = 0.0, 0.0
            # Halving δ first keeps HC5's large exponents from overflowing any sooner than they must.
            with np.errstate(all="ignore"):
                e /= (1 - h) ** (exponent(h / mean, most / mean) / 2)
                matrix = matrix.scale(e) if more is None else Matrix.beside(matrix.scale(e), more(block))
                return Totals([_outer_products(block, matrix, counts), lost])

        products, lost = scores.rows.total(outer_products)
        inestimable_space = UnitLeverageRows.inestimable_space(lost) if lost else None
        with np.errstate(all="ignore"):
            matrix = scores.meat_from(products)
        return Meat(
            matrix,
            1.0,
            scores.df_resid,
            CovarianceLabels(f"Robust {self.kind}"),
            satterthwaite_df=_bell_mccaffrey(scores, inestimable_space) if self.dof == "satterthwaite" else None,
            inestimable_space=inestimable_space,
            notes=(f"Leverage is one in {UnitLeverageRows.which(scores, lost)}, left out of {self.kind}.",)
            if lost
            else (),
        )


def _outer_products(block: Block, scores: Matrix, counts: VectorKernel | None) -> Array:
    """A row that stands for several has the sum of their scores."""
    return (scores if counts is None else scores.scale(counts(block) ** -0.5)).gram()


def _below_one(leverage: Array) -> Array:
    return np.where(leverage > 1 - LEVERAGE_ONE, 0.0, leverage)


def _bell_mccaffrey(scores: Scores, inestimable_space: Array | None) -> Satterthwaite:
    feature, weights = 'dof="satterthwaite"', scores.whitening.counts
    basis = scores.hat_basis(feature, None)
    counts = None if weights is None else scores.rows.in_memory(feature).gather(weights)
    h = basis.leverage() if counts is None else basis.leverage() / counts
    gain = np.where(h > 1 - LEVERAGE_ONE, np.inf, (1 - h) * (1.0 if counts is None else counts)) ** -0.5
    return Satterthwaite(basis, scores.q_from(basis, feature) * gain[:, None], None, inestimable_space, counts)
