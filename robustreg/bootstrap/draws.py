"""What the bootstrap resamples, and the weights that it draws."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from time import monotonic
from typing import Protocol

import numpy as np
from scipy import sparse

from robustreg.algebra.matrix import Array, Sparse
from robustreg.algebra.rows import example_rows
from robustreg.covariance.assemble import residual_factor
from robustreg.covariance.base import Covariance
from robustreg.covariance.cluster import Cluster
from robustreg.covariance.scores import Scores
from robustreg.roles import VariableKey

POINTS = {"rademacher": np.array([1.0, -1.0]), "webb": np.outer([1, -1], np.sqrt([0.5, 1.0, 1.5])).ravel()}
_BATCH_ENTRIES = 2**16
_QUIET_SECONDS = 3.0


class Replications(Protocol):
    def statistics(self, gap: Array) -> tuple[float, Array]:
        """The sample's statistic and each draw's, if the estimate misses the null by `gap`.

        They are t for one restriction, and otherwise Wald's. A draw without a positive variance has NaN.
        """


@dataclass(frozen=True)
class ClusterCells:
    """The rows that share all their clusters, and so a weight and a score."""

    codes: Array | None
    """Each row's; None if each observation is one."""
    size: int
    factor: float
    key: VariableKey | None = None
    """The cluster variable by which weights are drawn."""
    group_of: Array | None = None
    """With several cluster variables, each cell's cluster in that one."""
    combine: Sparse | None = None
    """And the sums of cells that make every term's clusters, with each one's `weights` in the variance."""
    weights: Array | None = None

    @classmethod
    def of(cls, scores: Scores, covariance: Covariance) -> ClusterCells:
        rows = scores.rows.in_memory("wild_bootstrap")
        keys = list(scores.layout.clusters.values())
        if not keys:
            return cls(None, scores.nobs, residual_factor(scores))
        studentize = covariance.with_factor()
        studentize = studentize if isinstance(studentize, Cluster) else Cluster(groups="")
        groupings = studentize.groupings(scores)
        groups = [rows.codes(grouping) for grouping in groupings]
        (codes, size), fewest = groups[-1], int(np.argmin([size for _, size in groups[: len(keys)]]))
        factor = studentize.factor(scores, groups[fewest][1])
        if len(keys) == 1:
            return cls(codes, size, factor, keys[0])
        example, ones = example_rows(codes), np.ones(size)
        combine = sparse.vstack([sparse.csr_array((ones, (own[example], np.arange(size)))) for own, _ in groups])
        terms = zip(groupings, groups, strict=True)
        weights = np.concatenate(
            [np.full(n, studentize.term_weight(one, n, groups[fewest][1])) for one, (_, n) in terms]
        )
        return cls(codes, size, factor, keys[fewest], groups[fewest][0][example], sparse.csr_array(combine), weights)

    @property
    def groups(self) -> int:
        return self.size if self.group_of is None else int(self.group_of.max()) + 1

    def spread(self, v: Array) -> Array:
        """From each group's weights to each cell's."""
        return v if self.group_of is None else v[self.group_of]

    def covariance(self, a: Array, b: Array, pattern: str = "gb,gb->b") -> Array:
        """Draw by draw, from the cells' scores (cells × draws) of two estimates."""
        if self.combine is None or self.weights is None:
            return self.factor * np.einsum(pattern, a, b)
        return self.factor * np.einsum(pattern, self.weights[:, None] * (self.combine @ a), self.combine @ b)

    def studentized(self, estimates: Array, scores: Array) -> Array:
        """Each draw's t or Wald statistic, from its estimates (q × draws) and scores (q × cells × draws)."""
        variances = np.array([[self.covariance(a, b) for a in scores] for b in scores]).transpose(2, 0, 1)
        if len(estimates) == 1:
            return self.t(estimates[0], variances[:, 0, 0])
        wald = np.einsum("sb,bst,tb->b", estimates, np.linalg.pinv(variances, hermitian=True), estimates)
        return wald if self.combine is None else np.where(np.linalg.eigvalsh(variances)[:, 0] > 0, wald, np.nan)

    def t(self, estimates: Array, variances: Array) -> Array:
        with np.errstate(all="ignore"):
            return estimates / np.sqrt(variances if self.combine is not None else np.maximum(variances, 1e-300))


@dataclass(frozen=True)
class Draws:
    """The same batches of weights, groups × draws, each time that they are asked for."""

    points: Array
    groups: int
    reps: int
    enumerated: bool
    generator: Callable[[], np.random.Generator]

    def batches(self, cells: int) -> Iterator[Array]:
        generator = self.generator()
        batch = max(8, _BATCH_ENTRIES // cells)
        size = len(self.points)
        for start in range(0, self.reps, batch):
            numbers = np.arange(start, min(start + batch, self.reps))
            if self.enumerated:
                yield self.points[numbers // size ** np.arange(self.groups)[:, None] % size]
            else:
                yield self.points[generator.integers(size, size=(self.groups, len(numbers)), dtype=np.uint8)]


def with_progress(batches: Iterator[Array], reps: int) -> Iterator[Array]:
    start, done, shown = monotonic(), 0, None
    for batch in batches:
        yield batch
        done += batch.shape[1]
        elapsed = monotonic() - start
        if elapsed > 0.5 and elapsed * reps / done > _QUIET_SECONDS and shown != 100 * done // reps:
            shown = 100 * done // reps
            left = elapsed * (reps - done) / done
            print(
                f"\rwild_bootstrap: {shown}% of {reps:,}, about {left:.0f} s left ", end="", file=sys.stderr, flush=True
            )
    if shown is not None:
        print(file=sys.stderr)
