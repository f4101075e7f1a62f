"""Instrumental-variable estimators as small algebra on one factorization.

The factorized matrix is A = [exogenous, instruments, endogenous, outcome]. In its orthonormal basis
Q, partialling out the exogenous regressors is dropping the first coordinates, and projecting on the
instruments is keeping the next ones. No estimator here goes back to the rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from robustreg.algebra.factorization import Factorization
from robustreg.algebra.least_squares import Solution
from robustreg.algebra.matrix import Array


@dataclass(frozen=True)
class Equation:
    """A structural equation. Instruments start at column `first_instrument` of A, and so on."""

    factors: Factorization
    first_instrument: int
    first_endogenous: int
    outcome: int

    @cached_property
    def exogenous(self) -> Array:
        return self.factors.independent(0, self.first_instrument)

    @cached_property
    def instruments(self) -> Array:
        return self.factors.independent(self.first_instrument, self.first_endogenous)

    @cached_property
    def endogenous(self) -> Array:
        """The endogenous regressors that are not collinear with earlier regressors."""
        return self._independent(np.arange(self.first_endogenous, self.outcome), slice(None))

    @cached_property
    def identified(self) -> Array:
        """Those whose projections on the instruments are independent: the rank condition."""
        return self._independent(self.endogenous, self.instruments)

    @cached_property
    def partialled(self) -> Array:
        """The coordinates of each column of A, net of the exogenous regressors."""
        start = self.first_instrument
        out = np.zeros_like(self.factors.transform)
        out[start:, start:] = self.factors.norms[start:, None] * self.factors.loadings(start)
        return out

    def _on_exogenous(self, columns: Array | int) -> Array:
        """The coefficients of later columns, regressed on the exogenous regressors."""
        start = self.first_instrument
        loadings = self.factors.loadings(start)[:, columns - start]
        return -self.factors.transform[self.exogenous, start:] @ loadings

    def _independent(self, columns: Array, coordinates: Array | slice) -> Array:
        noise = self.factors.noise
        vectors = self.partialled[coordinates]
        kept: list[int] = []
        for j in columns:
            earlier = vectors[:, kept] / noise[kept]
            slopes = np.linalg.lstsq(earlier, vectors[:, j], rcond=None)[0]
            on_exogenous = self._on_exogenous(j) - self._on_exogenous(np.array(kept, dtype=int)) @ (
                slopes / noise[kept]
            )
            rounding = noise[j] + np.abs(slopes).sum() + noise[self.exogenous] @ np.abs(on_exogenous)
            if np.hypot.reduce(vectors[:, j] - earlier @ slopes, initial=0.0) > rounding:
                kept.append(j)
        return np.array(kept, dtype=int)

    @cached_property
    def _normaliser(self) -> Array:
        """The matrix that turns the endogenous regressors into ones with orthonormal projections."""
        triangle = np.linalg.qr(self.partialled[self.instruments][:, self.endogenous], mode="r")
        return solve_triangular(triangle, np.eye(len(triangle)))

    @cached_property
    def regressors(self) -> Array:
        """Coordinates of a well-scaled basis of the regressors: exogenous, then endogenous."""
        exogenous = np.eye(len(self.partialled))[:, self.exogenous]
        return np.hstack([exogenous, self.partialled[:, self.endogenous] @ self._normaliser])

    @cached_property
    def projected(self) -> Array:
        """P_Z `regressors`, which is orthonormal."""
        return self.regressors * (np.arange(len(self.regressors)) < self.first_endogenous)[:, None]

    def residual(self, solution: Solution) -> Array:
        """The coordinates of y − Xb, net of the exogenous regressors."""
        slopes = solution.params[len(self.exogenous) :]
        return self.partialled[:, self.outcome] - self.partialled[:, self.endogenous] @ slopes

    def liml_kappa(self) -> float:
        """The smallest eigenvalue of (Y′M_Z Y)⁻¹ Y′M_exogenous Y, Y = [endogenous, outcome]."""
        if len(self.instruments) == len(self.endogenous) or self.k_class(1.0).perfect:
            return 1.0
        basis = np.linalg.qr(self.partialled[:, [*self.endogenous, self.outcome]])[0]
        unexplained = np.linalg.norm(basis[self.first_endogenous :], 2) ** 2
        return 1 / unexplained if unexplained > 1e-24 else 1.0

    def k_class(self, kappa: float) -> Solution:
        """b = (X′(I − κM_Z)X)⁻¹ X′(I − κM_Z)y. 2SLS is κ = 1."""
        blend = self.projected + (1 - kappa) * (self.regressors - self.projected)
        middle = blend.T @ self.regressors
        return self._solve(blend, self.projected, None if kappa == 1 else middle)

    def gmm(self, meat: Array) -> Solution:
        """Efficient GMM, given the covariance of the moments [exogenous, instruments]′e.

        The exogenous regressors' moments are exactly identified, so only the instruments' block of
        `meat` is inverted. Singleton dummies among the exogenous regressors then do no harm.
        """
        k = len(self.exogenous)
        moments = self.projected.copy()
        right = np.hstack([-meat[k:, :k], self.projected[self.instruments, k:]])
        moments[self.instruments] = np.linalg.solve(meat[k:, k:], right)
        basis = np.linalg.qr(moments)[0]
        return self._solve(basis, basis, None)

    def _solve(self, moments: Array, scores: Array, classical: Array | None) -> Solution:
        """The estimator that makes the residuals orthogonal to `moments`."""
        factors, exogenous = self.factors, self.exogenous
        y, k = self.partialled[:, self.outcome], len(exogenous)
        inverse = np.linalg.inv(moments.T @ self.regressors)
        theta = inverse @ (moments.T @ y)
        residual = y - self.regressors @ theta

        exogenous_root = factors.transform[exogenous][:, exogenous] / factors.norms[exogenous]
        to_params = block_diag(exogenous_root, self._normaliser)
        to_params[:k, k:] = -self._on_exogenous(self.endogenous) @ self._normaliser
        params = to_params @ theta
        params[:k] += self._on_exogenous(self.outcome)

        columns = np.concatenate([exogenous, self.endogenous])
        ssr = float(residual @ residual)
        rounding = factors.noise[self.outcome] + factors.noise[columns] @ np.abs(params)
        return Solution(
            params,
            columns,
            root=to_params @ inverse,
            directions=factors.basis @ scores,
            residual=factors.basis @ residual,
            ssr=ssr,
            perfect=bool(factors.collinear[self.outcome] and np.sqrt(ssr) <= rounding),
            classical=classical,
        )
