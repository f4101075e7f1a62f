"""A covariance matrix kept as root · meat · root′.

The root carries the units and the conditioning of the regressors; the meat is well scaled. Any linear
function of the estimates has the same meat and the root R · root. So a Wald test can judge singularity
on the meat, where "zero" has a meaning that does not depend on units, and never inverts R V R′, whose
condition number is that of the root squared.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
from scipy.linalg import lapack

from robustreg.algebra.extended import power_of_two
from robustreg.algebra.matrix import Array, panel_product
from robustreg.algebra.triangles import Orthonormal, cholesky
from robustreg.caching import cached_property
from robustreg.covariance.size.check import SizeCheck, SizeWarning
from robustreg.errors import HypothesisError

_NEGLIGIBLE = 1e-13


@dataclass(frozen=True)
class Sandwich:
    """V = bread_root · meat · bread_root′, with its degrees of freedom and the check of its tests' size."""

    bread_root: Array
    meat: Array
    df: float
    """The denominator degrees of freedom, unless `satterthwaite_df` says otherwise."""
    floor: float
    """The largest eigenvalue of the meat that counts as rounding error."""
    satterthwaite_df: Callable[[Array], float] | None = None
    """A function from some rows of the root to their Satterthwaite degrees of freedom η."""
    inestimable_space: Array | None = None
    """A matrix that spans the directions of the meat in which the variance could not be estimated."""
    max_restrictions: tuple[int, str] | None = None
    why_singular: str = ""
    size_check: SizeCheck | None = field(default=None, compare=False)
    unrepaired: Sandwich | None = None
    """The covariance before its negative eigenvalues were clipped; None if none were."""
    adjusts_f: bool = False
    """Whether a joint test has Hotelling's distribution on `df`, as in a survey, even without `satterthwaite_df`."""

    @classmethod
    def from_matrix(cls, cov: Array, df: float) -> Sandwich:
        """The sandwich of a given covariance matrix, in which NaN marks a variance that is not estimable."""
        unknown = np.isnan(cov.diagonal())
        cov = np.where(unknown | unknown[:, None], 0.0, cov)
        scale = power_of_two(np.sqrt(cov.diagonal()))  # powers of two lose no digits
        inestimable_space = np.diag(unknown * 1.0) if unknown.any() else None
        # An estimate without a variance has no scale of its own. A fixed one must not drown the others
        # in a combination, and an unknown one must not be drowned.
        root = np.where(unknown, scale.max(), scale * (cov.diagonal() > 0))
        return cls(np.diag(root), cov / scale / scale[:, None], df, _NEGLIGIBLE, inestimable_space=inestimable_space)

    def transformed(self, jacobian: Array) -> Sandwich:
        """The covariance J·V·J′ of linear functions of the estimates, for the Jacobian J."""
        with np.errstate(over="ignore", invalid="ignore"):
            root, uncancelled = panel_product(jacobian, self.bread_root), np.abs(jacobian) @ self._largest
        if (uncancelled > 1e305).any():
            raise HypothesisError("A standard error is beyond the range of float64. Rescale the expression.")
        root[np.abs(root).max(axis=1, initial=0) < _NEGLIGIBLE * uncancelled] = 0.0
        return replace(self, bread_root=root, unrepaired=self.unrepaired and self.unrepaired.transformed(jacobian))

    def without(self, rows: Array) -> Sandwich:
        """This covariance, with the variance of some estimates marked as not estimable."""
        inestimable_space = np.pad(
            np.zeros_like(self.meat) if self.inestimable_space is None else self.inestimable_space, (0, 1)
        )
        inestimable_space[-1, -1] = 1.0
        root = np.column_stack([self.bread_root * ~rows[:, None], rows * (self._largest.max() or 1.0)])
        return replace(self, bread_root=root, meat=np.pad(self.meat, (0, 1)), inestimable_space=inestimable_space)

    def repair_notes(self) -> list[str]:
        """A note if the multiway variance of one of these estimates was negative before it was repaired."""
        if self.unrepaired is None or not self.unrepaired.has_negative_variance.any():
            return []
        return [
            "A multiway variance was negative, and was repaired to a value that may be far too small. "
            "Do not trust a test that uses it: cluster on one variable."
        ]

    def size_notes(
        self, names: Sequence[str], use_t: bool, chosen: Array | bool = True, remedies: Sequence[str] = ()
    ) -> list[str]:
        """Notes on those of the chosen estimates whose t tests may over-reject."""
        if self.size_check is None or not (usable := chosen & ~(self.has_zero_variance | self.has_no_variance)).any():
            return []
        labels = list(compress(names, usable.tolist()))
        return self.size_check.each((self.unrepaired or self).bread_root[usable], labels, use_t, remedies)

    def joint_size_warning(self, use_f: bool, limit: float | None = None) -> SizeWarning:
        """The warning for the estimates' joint test. With a `limit`, its rate is only on the right side of it."""
        own, check = self.unrepaired or self, self.size_check
        warning = SizeWarning() if check is None else check.together(own.bread_root, own._qr.basis.T, use_f, limit)
        return warning._replace(text=" ".join([*self.repair_notes(), warning.text]).strip())

    def family_size_warning(self, use_t: bool) -> SizeWarning:
        """The warning for the estimates' t tests, once these are adjusted for multiplicity."""
        return (
            SizeWarning()
            if self.size_check is None
            else self.size_check.family((self.unrepaired or self).bread_root, use_t)
        )

    @cached_property
    def _largest(self) -> Array:
        return np.abs(self.bread_root).max(axis=1, initial=0)

    @cached_property
    def _size(self) -> Array:
        return power_of_two(self._largest)

    @cached_property
    def _unit(self) -> Array:
        return self.bread_root / self._size[:, None]

    @cached_property
    def _variances(self) -> Array:
        return np.einsum("ij,ij->i", panel_product(self._unit, self.meat), self._unit)

    @cached_property
    def _lengths(self) -> Array:
        return np.einsum("ij,ij->i", self._unit, self._unit)

    @cached_property
    def has_no_variance(self) -> Array:
        """Which estimates have no variance, because it could not be estimated."""
        if self.inestimable_space is None:
            return np.zeros(len(self.bread_root), dtype=bool)
        return np.einsum("ij,ij->i", self._unit @ self.inestimable_space, self._unit) > _NEGLIGIBLE * self._lengths

    @cached_property
    def has_negative_variance(self) -> Array:
        return self._variances / np.maximum(self._lengths, 0.25) < -self.floor

    @cached_property
    def has_zero_variance(self) -> Array:
        """Which estimates have a variance that is only rounding error."""
        return (np.abs(self._variances) / np.maximum(self._lengths, 0.25) <= self.floor) & ~self.has_no_variance

    @cached_property
    def standard_errors(self) -> Array:
        errors = self._size * np.sqrt(np.maximum(self._variances, 0))
        return np.where(self.has_no_variance | self.has_negative_variance, np.nan, errors)

    def matrix(self) -> Array:
        """The covariance matrix V. The root is scaled by powers of two in the product, so nothing overflows early."""
        half = panel_product(self._unit, panel_product(self._unit, self.meat).T)
        with np.errstate(over="ignore"):
            cov = (half + half.T) / 2 * self._size * self._size[:, None]
        return np.where(self.has_no_variance | self.has_no_variance[:, None], np.nan, cov)

    @cached_property
    def dfs(self) -> Array:
        """The degrees of freedom of each estimate."""
        if self.satterthwaite_df is None:
            return np.full(len(self.bread_root), float(self.df))
        unusable = self.has_no_variance | self.has_zero_variance
        return np.array(
            [np.nan if bad else self.satterthwaite_df(row[None]) for row, bad in zip(self._unit, unusable, strict=True)]
        )

    def joint_df(self) -> float:
        """Satterthwaite's degrees of freedom for all the estimates jointly."""
        return self.df if self.satterthwaite_df is None else self.satterthwaite_df(self._unit)

    def f_reference(self) -> tuple[float, float]:
        """The pair (c, df) such that c · W/q is F(q, df), where W is the Wald statistic of all q estimates."""
        if self.satterthwaite_df is None and not self.adjusts_f:
            return 1.0, self.df
        q, eta = len(self.bread_root), self.joint_df()
        if not eta - q + 1 > 0:
            raise HypothesisError(
                f"There are too few effective clusters or observations to test {q} restrictions jointly: the "
                "Hotelling (HTZ) test has no degrees of freedom left. Test fewer restrictions."
            )
        return (eta - q + 1) / eta, eta - q + 1

    @cached_property
    def _qr(self) -> Orthonormal:
        return Orthonormal.of(self._unit.T)

    @cached_property
    def _upper(self) -> Array:
        """The upper triangle U with V = T′U′UT, where T is that of `_qr`. Raises an error if V is singular."""
        q, k = self.bread_root.shape
        if self.max_restrictions is not None and q > self.max_restrictions[0]:
            raise HypothesisError(f"Cannot test {q} restrictions jointly: {self.max_restrictions[1]}.")
        if self.has_no_variance.any():
            raise HypothesisError(
                "The test involves a coefficient that is not estimable, or that depends on observations with a "
                "leverage of one, as a singleton dummy does. Its variance cannot be estimated. Leave that coefficient "
                "out."
            )
        if not self._largest.all():
            raise HypothesisError(
                "The covariance is singular: the hypothesis involves a quantity whose variance is zero."
            )
        if q > k or np.abs(self._qr.packed.diagonal()).min() < _NEGLIGIBLE:
            raise HypothesisError("The covariance is singular: some of these estimates are functions of the others.")
        to_basis = self._qr.basis.T
        meat = panel_product(to_basis, panel_product(to_basis, self.meat).T)
        upper = cholesky(meat)
        if len(upper) < q or not _exceeds(meat, self.floor):
            is_negative = np.linalg.eigvalsh(meat)[0] < -self.floor
            reason = "it is not positive definite" if is_negative else self.why_singular
            raise HypothesisError(f"The covariance cannot support this test: {reason or 'it is singular'}.")
        return upper

    def require_invertible(self) -> None:
        """Raise an error with the reason if the estimates cannot be tested jointly."""
        _ = self._upper

    def wald(self, discrepancy: Array) -> float:
        """The Wald statistic d′V⁻¹d of the discrepancy d. Raises an error with the reason if V has no inverse."""
        upper = self._upper
        with np.errstate(over="ignore", invalid="ignore"):
            z = lapack.dtrtrs(upper, self._qr.solve_transposed(discrepancy / self._size), trans=1)[0]
            return float(z @ z) if np.isfinite(z).all() else np.inf

    def ellipsoid(self) -> Array:
        """The matrix that maps the unit sphere onto {d: wald(d) = 1}."""
        values, vectors, _ = lapack.dsyevd(self._upper.T @ self._upper, lower=True)
        return self._size[:, None] * (self._qr.triangle.T @ (vectors * np.sqrt(values)))


def _exceeds(matrix: Array, floor: float) -> bool:
    """Whether every eigenvalue of a symmetric matrix is above the floor."""
    shifted = matrix.copy()
    shifted.flat[:: len(matrix) + 1] -= floor
    return floor < np.inf and len(cholesky(shifted)) == len(matrix)
