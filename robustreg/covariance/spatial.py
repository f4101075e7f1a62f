"""Errors that are correlated in space (Conley 1999): V = (X′X)⁻¹ (Σᵢⱼ K(dᵢⱼ / cutoff) xᵢeᵢ eⱼxⱼ′) (X′X)⁻¹."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Literal

import numpy as np
from scipy import sparse

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import MatrixKernel, cell_codes, example_rows
from robustreg.covariance.base import SPATIAL, Covariance, CovarianceLabels, Meat
from robustreg.covariance.scores import Scores
from robustreg.covariance.size_model import SizeModel
from robustreg.errors import DataError, EstimationError, RobustregError, choose
from robustreg.roles import Role, Values

EARTH_RADIUS_KM = 6371.0
_PAIRS_AT_ONCE = 2_000_000
_STRIDE = 16


@dataclass(frozen=True, kw_only=True)
class Conley(Covariance):
    """Conley's covariance, with great-circle distances. A k-d tree finds the pairs within `cutoff` kilometres."""

    dependence = SPATIAL

    lat: Values
    lon: Values
    cutoff: float
    kernel: Literal["uniform", "bartlett"] = "uniform"

    def __post_init__(self) -> None:
        object.__setattr__(self, "kernel", choose("kernel", self.kernel, ("uniform", "bartlett")))
        if not (isinstance(self.cutoff, Real) and 0 < self.cutoff < np.inf):
            raise RobustregError(f"cutoff must be a positive distance in kilometres, not {self.cutoff!r}.")

    @property
    def name(self) -> str:
        return "conley"

    @property
    def needs(self) -> dict[Role, Values]:
        return {Role.LATITUDE: self.lat, Role.LONGITUDE: self.lon}

    def meat(self, scores: Scores) -> Meat:
        scores.refuse_split_gls_blocks(self.name)
        sums, points = _by_place(scores, scores.kernel())
        sums = sums @ scores.to_basis
        matrix, n_pairs = np.zeros((sums.shape[1],) * 2), 0
        for part, kernel_weights in self.neighbours(points):
            matrix += sums[part].T @ (kernel_weights @ sums)
            n_pairs += kernel_weights.nnz
        if n_pairs == len(points) ** 2 and (self.kernel == "uniform" or len(points) == 1):
            raise EstimationError(
                f"All rows are within {self.cutoff:g} km of each other, so they form one cluster and the "
                "covariance is zero. Lower cutoff."
            )
        caption = f"(Std. err. adjusted for correlation within {self.cutoff:g} km, {self.kernel} kernel)"
        factor = scores.residual_factor if self.small else 1.0
        return Meat((matrix + matrix.T) / 2, factor, scores.df_resid, CovarianceLabels("Conley", caption))

    def size_model(self, scores: Scores) -> SizeModel:
        return _DistanceKernel(scores, self)

    def neighbours(self, points: Array, power: int = 1) -> Iterator[tuple[slice, sparse.coo_array]]:
        """Yield slices of the places, each with the kernel weights K^power between those places and all places."""
        from scipy.spatial import KDTree

        chord = 2 * np.sin(min(self.cutoff / EARTH_RADIUS_KM, np.pi) / 2) * (1 + 1e-12)
        tree = KDTree(points, balanced_tree=False)
        sampled_counts = tree.query_ball_point(points[::_STRIDE], chord, return_length=True)
        cumulative_pairs = np.cumsum(np.repeat(sampled_counts, _STRIDE)[: len(points)])  # roughly, to size the parts
        for start, stop in pairwise(
            [0, *(1 + np.flatnonzero(np.diff(cumulative_pairs // _PAIRS_AT_ONCE))), len(points)]
        ):
            nearby = KDTree(points[start:stop], balanced_tree=False)
            pairs = nearby.sparse_distance_matrix(tree, chord, output_type="ndarray")
            weight = np.ones(len(pairs))
            if self.kernel == "bartlett":
                weight -= 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(pairs["v"] / 2, 1)) / self.cutoff
            shape = stop - start, len(points)
            yield slice(start, stop), sparse.coo_array((weight**power, (pairs["i"], pairs["j"])), shape=shape)


@dataclass(frozen=True)
class _DistanceKernel(SizeModel):
    """Kᵢⱼ is the kernel's weight at the distance between two rows."""

    covariance: Conley

    def overlap(self, shares: MatrixKernel) -> Array:
        sums, points = _by_place(self.scores, shares)
        neighbours = self.covariance.neighbours(points, power=2)
        return np.sum(
            [np.einsum("ij,ij->j", sums[part], kernel_weights @ sums) for part, kernel_weights in neighbours], axis=0
        )

    def reach(self) -> float:
        return np.inf

    def df_lost(self) -> float:
        return self.scores.rank - 1

    def captured(self, meat: Array, contrasts: Array) -> Array:
        return np.ones(len(contrasts))

    def remedy(self) -> str:
        return ""


def _by_place(scores: Scores, columns: MatrixKernel) -> tuple[Array, Array]:
    """The column sums of each distinct place, and its point on the unit sphere. Nearby places get nearby rows."""
    from scipy.spatial import KDTree

    rows = scores.rows.in_memory("Conley's covariance")
    lat, lon = (rows.whole()[role].astype(float) for role in (Role.LATITUDE, Role.LONGITUDE))
    if np.abs(lat).max() > 90 or np.abs(lon).max() > 360:
        raise DataError("lat must be within ±90 degrees and lon within ±360. Are they swapped, or not in degrees?")
    codes = cell_codes([np.unique(degrees, return_inverse=True)[1] for degrees in (lat, lon)])
    example = example_rows(codes)
    lat, lon = np.radians(lat[example]), np.radians(lon[example])
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    order = KDTree(points, leafsize=64, balanced_tree=False).indices
    return np.ascontiguousarray(rows.group_sums([(codes, len(points))], columns)[0].T)[order], points[order]
