"""Least squares under linear constraints Rβ = r.

    b_c = b − (X′X)⁻¹R′[R(X′X)⁻¹R′]⁻¹(Rb − r).

In the orthonormal basis of the regressors the constraints are a plane, and b_c is the projection of b on that plane.
The constrained Q is the part of the basis along the plane. So every covariance equals that of the regression
with the constraints substituted, and the degrees of freedom are n − k + q.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from robustreg.algebra.matrix import Array
from robustreg.algebra.vectors import row_lengths
from robustreg.caching import cached_property
from robustreg.covariance.base import Covariance
from robustreg.errors import HypothesisError
from robustreg.estimation.equation import FittedEquation, Method
from robustreg.estimation.least_squares import Estimator
from robustreg.formula.columns import Columns
from robustreg.formula.design_info import DesignInfo
from robustreg.inference.names import Names
from robustreg.inference.restrictions import Hypothesis, HypothesisReader, Restrictions
from robustreg.sample.model_data import Sample

_CANCELLED = 1e-10
"""A sum that is this small relative to its terms is treated as zero."""


@dataclass(frozen=True, kw_only=True)
class ConstrainedEquation(FittedEquation):
    """A regression that was estimated under linear constraints."""

    restrictions: Restrictions
    """The constraints Rβ = r, with a column of R for every regressor, including the omitted ones."""

    @property
    def footer(self) -> Sequence[str]:
        return [f"{'Constraints:' if not i else '':<12} {words}" for i, words in enumerate(self.restrictions.words)]

    @property
    def has_constant(self) -> bool:
        return super().has_constant or self.design.ones == 0

    @cached_property
    def constant(self) -> Array | None:
        """The coefficients that make a column of ones; None if the constraints restrict that combination."""
        constant, jacobian = super().constant, self.restrictions.jacobian[:, self.kept]
        return None if constant is None or _exact_product(jacobian, constant).any() else constant

    def overall_f_contrasts(self) -> Array:
        """The contrasts of the unconstrained slopes; none if the constraints rule out that all slopes are zero."""
        contrasts = super().overall_f_contrasts()
        if self.restrictions.targets.any() or not len(contrasts):
            return contrasts[:0]
        root = _exact_product(contrasts, self.solution.bread_root)
        return contrasts[_independent_columns(root.T)]


@dataclass(frozen=True)
class Constrained(Estimator):
    """The estimator that imposes linear constraints on OLS, WLS or GLS."""

    command = "cnsreg"

    unconstrained: Estimator
    constraints: Hypothesis

    @property
    def title(self) -> str:
        return "Constrained linear regression"

    @property
    def has_known_sigma(self) -> bool:
        return self.unconstrained.has_known_sigma

    def regressors(self, info: DesignInfo) -> tuple[Columns, list[str]]:
        return self.unconstrained.regressors(info)

    def check(self, sample: Sample, covariance: Covariance) -> None:
        self.unconstrained.check(sample, covariance)

    def estimate(self, sample: Sample) -> ConstrainedEquation:
        # A constraint may give an empty cell a coefficient, so each needs its own column.
        free = self.unconstrained.estimate(replace(sample, merges_empty_cells=False))
        solution, regressors = free.solution, free.regressors
        root = np.zeros((len(regressors), free.scores.k))
        root[free.kept] = solution.bread_root
        restrictions = _read_constraints(self.constraints, regressors, free.coefficients, row_lengths(root))
        # A constraint may pin down a combination that the data cannot, as when all dummies are to sum to zero.
        null = free.unidentified
        identified = _independent_columns(_exact_product(restrictions.jacobian, null))
        identifying, binding = np.hsplit(
            np.linalg.qr(restrictions.jacobian @ null[:, identified], mode="complete")[0], [len(identified)]
        )
        shift_per_gap = null[:, identified] @ np.linalg.solve(
            identifying.T @ restrictions.jacobian @ null[:, identified], identifying.T
        )
        params, root = (
            free.coefficients - shift_per_gap @ restrictions.gap,
            root - shift_per_gap @ (restrictions.jacobian @ root),
        )
        normals, targets = (
            binding.T @ restrictions.jacobian @ root,
            binding.T @ (restrictions.jacobian @ params - restrictions.targets),
        )
        basis, triangle = np.linalg.qr(normals.T, mode="complete")
        across, plane = np.hsplit(basis, [len(normals)])
        q = len(normals)
        step = across @ np.linalg.solve(triangle[:q].T, targets)
        params, root = params - root @ step, _exact_product(root, plane, rows=True)
        fixed = ~root.any(axis=1)
        params[fixed] = _fixed_values(restrictions, params)[fixed]
        kept = free.kept.copy()
        kept[np.flatnonzero(~free.kept)[identified]] = True
        ssr = solution.ssr + float(step @ step)
        constrained = replace(
            solution,
            params=params[kept],
            columns=free.design_columns[kept],
            bread_root=root[kept],
            q_weights=solution.q_weights @ plane,
            residual_weights=solution.residual_weights + solution.q_weights @ step,
            ssr=ssr,
            is_perfect_fit=solution.is_perfect_fit
            and np.sqrt(ssr) <= free.design.factors.noise @ np.abs(free.residual_combination),
        )
        method = Method.CONSTRAINED if free.method is Method.LEAST_SQUARES else free.method
        return free.extended(
            ConstrainedEquation,
            solution=constrained,
            method=method,
            restrictions=restrictions,
            notes=restrictions.notes,
        )


def snapshot_of(constraints: Any) -> Any:
    """A copy of the constraints that later edits cannot affect. They are parsed again if the sample changes."""
    if isinstance(constraints, Mapping):
        return {name: snapshot_of(value) for name, value in constraints.items()}
    if isinstance(constraints, list | tuple):
        return (list if isinstance(constraints, list) else tuple)(map(snapshot_of, constraints))
    return constraints.copy() if hasattr(constraints, "copy") else constraints  # arrays and pandas objects


def _read_constraints(
    constraints: Hypothesis, regressors: Columns, params: Array, standard_errors: Array
) -> Restrictions:
    """Parse the constraints into Rβ = r, and drop the redundant ones."""
    names = Names(tuple(regressors.names), tuple(regressors.terms))
    restrictions = HypothesisReader(names, params, standard_errors).restrictions(constraints, None)
    if not restrictions.linear:
        raise HypothesisError("Constraints must be linear in the coefficients. For a ratio a/b = c, write a - c*b = 0.")
    return restrictions.independent(standard_errors, params)


def _fixed_values(restrictions: Restrictions, params: Array) -> Array:
    """The coefficients, where each one that a single constraint fixes has exactly its constrained value."""
    values = params.copy()
    for row, target in zip(restrictions.jacobian, restrictions.targets, strict=True):
        if np.count_nonzero(row) == 1:
            values[row != 0] = target / row[row != 0] + 0.0
    return values


def _exact_product(a: Array, b: Array, *, rows: bool = False) -> Array:
    """The product a·b, with exact zeros for the entries (or, if `rows`, the rows) that cancel to rounding error."""
    product = a @ b
    if rows:
        return product * (row_lengths(product) > _CANCELLED * row_lengths(a))[:, None]
    return np.where(np.abs(product) > _CANCELLED * (np.abs(a) @ np.abs(b)), product, 0.0)


def _independent_columns(columns: Array) -> list[int]:
    """The positions of the columns that are not linear combinations of earlier ones."""
    lengths, chosen = np.hypot.reduce(columns, axis=0, initial=0.0), list[int]()
    for j in np.flatnonzero(lengths).tolist():
        unit = columns[:, [*chosen, j]] / lengths[[*chosen, j]]
        if len(chosen) < len(columns) and linalg.svdvals(unit)[-1] > _CANCELLED:
            chosen.append(j)
    return chosen
