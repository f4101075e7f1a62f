"""Least squares under linear constraints Rβ = r.

In the orthonormal basis of the regressors the constraints are a plane, and the estimate is the free one's
projection on it. Its Q is the part of that basis along the plane, so every covariance is that of the regression
with the constraints substituted, and the degrees of freedom are n − k + q.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
"""What is this small beside the terms that made it is zero."""


@dataclass(frozen=True, kw_only=True)
class ConstrainedEquation(FittedEquation):
    restrictions: Restrictions
    """On all the regressors, omitted ones too."""

    @property
    def footer(self) -> Sequence[str]:
        return [f"{'Constraints:' if not i else '':<12} {words}" for i, words in enumerate(self.restrictions.words)]

    @property
    def has_constant(self) -> bool:
        return super().has_constant or self.design.ones == 0

    @cached_property
    def constant(self) -> Array | None:
        """Only if the constraints leave it free."""
        constant, jacobian = super().constant, self.restrictions.jacobian[:, self.kept]
        return None if constant is None or _product(jacobian, constant).any() else constant

    def overall_f_contrasts(self) -> Array:
        """As many as are free; none if the constraints rule out that all slopes are zero."""
        contrasts = super().overall_f_contrasts()
        if self.restrictions.targets.any() or not len(contrasts):
            return contrasts[:0]
        root = _product(contrasts, self.solution.bread_root)
        return contrasts[_independent(root.T)]


@dataclass(frozen=True)
class Constrained(Estimator):
    command = "cnsreg"

    free: Estimator
    constraints: Hypothesis

    @property
    def title(self) -> str:
        return "Constrained linear regression"

    def regressors(self, info: DesignInfo) -> tuple[Columns, list[str]]:
        return self.free.regressors(info)

    def check(self, sample: Sample, covariance: Covariance) -> None:
        self.free.check(sample, covariance)

    def estimate(self, sample: Sample) -> ConstrainedEquation:
        free = self.free.estimate(sample)
        solution, regressors = free.solution, free.regressors
        root = np.zeros((len(regressors), free.scores.k))
        root[free.kept] = solution.bread_root
        given = _read(self.constraints, regressors, free.coefficients, row_lengths(root))
        # A constraint may pin down a combination that the data cannot, as when all dummies are to sum to zero.
        null = free.unidentified
        pinned = _independent(_product(given.jacobian, null))
        along, rest = np.hsplit(np.linalg.qr(given.jacobian @ null[:, pinned], mode="complete")[0], [len(pinned)])
        pull = null[:, pinned] @ np.linalg.solve(along.T @ given.jacobian @ null[:, pinned], along.T)
        params, root = free.coefficients - pull @ given.gap, root - pull @ (given.jacobian @ root)
        normals, targets = rest.T @ given.jacobian @ root, rest.T @ (given.jacobian @ params - given.targets)
        basis, triangle = np.linalg.qr(normals.T, mode="complete")
        across, plane = np.hsplit(basis, [len(normals)])
        q = len(normals)
        step = across @ np.linalg.solve(triangle[:q].T, targets)
        params, root = params - root @ step, _product(root, plane, rows=True)
        fixed = ~root.any(axis=1)
        params[fixed] = _fixed_values(given, params)[fixed]
        kept = free.kept.copy()
        kept[np.flatnonzero(~free.kept)[pinned]] = True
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
            ConstrainedEquation, solution=constrained, method=method, restrictions=given, notes=given.notes
        )


def _read(constraints: Hypothesis, regressors: Columns, params: Array, errors: Array) -> Restrictions:
    names = Names(tuple(regressors.names), tuple(regressors.terms))
    given = HypothesisReader(names, params, errors).restrictions(constraints, None)
    if not given.linear:
        raise HypothesisError("Constraints must be linear in the coefficients. For a ratio a/b = c, write a - c*b = 0.")
    return given.independent(errors, params)


def _fixed_values(given: Restrictions, params: Array) -> Array:
    """The coefficients, with each that one constraint alone sets at exactly that value."""
    values = params.copy()
    for row, target in zip(given.jacobian, given.targets, strict=True):
        if np.count_nonzero(row) == 1:
            values[row != 0] = target / row[row != 0] + 0.0
    return values


def _product(a: Array, b: Array, *, rows: bool = False) -> Array:
    """a b, with zero for the entries, or the whole `rows`, that cancel to rounding."""
    product = a @ b
    if rows:
        return product * (row_lengths(product) > _CANCELLED * row_lengths(a))[:, None]
    return np.where(np.abs(product) > _CANCELLED * (np.abs(a) @ np.abs(b)), product, 0.0)


def _independent(columns: Array) -> list[int]:
    """Those that are no combinations of earlier ones."""
    lengths, chosen = np.hypot.reduce(columns, axis=0, initial=0.0), list[int]()
    for j in np.flatnonzero(lengths).tolist():
        unit = columns[:, [*chosen, j]] / lengths[[*chosen, j]]
        if len(chosen) < len(columns) and linalg.svdvals(unit)[-1] > _CANCELLED:
            chosen.append(j)
    return chosen
