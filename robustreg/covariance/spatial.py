"""Errors that are correlated in space (Conley 1999): Ω = Σ_ij K(dᵢⱼ / cutoff) sᵢsⱼ′."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from robustreg.covariance.base import Covariance, Meat, Scores
from robustreg.errors import DataError, EstimationError, RobustregError, choose

EARTH_RADIUS_KM = 6371.0
_PAIRS_AT_ONCE = 2_000_000
_STRIDE = 16


@dataclass(frozen=True, kw_only=True)
class Conley(Covariance):
    """Distances are along great circles. A k-d tree finds the pairs within `cutoff` kilometres."""

    lat: Any
    lon: Any
    cutoff: float
    kernel: str = "uniform"

    def __post_init__(self) -> None:
        object.__setattr__(self, "kernel", choose("kernel", self.kernel, ("uniform", "bartlett")))
        if not (isinstance(self.cutoff, Real) and 0 < self.cutoff < np.inf):
            raise RobustregError(f"cutoff must be a positive distance in kilometres, not {self.cutoff!r}.")

    @property
    def name(self) -> str:
        return "conley"

    @property
    def needs(self) -> dict[str, Any]:
        return {"lat": self.lat, "lon": self.lon}

    def meat(self, scores: Scores) -> Meat:
        from scipy.spatial import KDTree

        scores.require_whole_blocks(self.name)
        rows = scores.rows.in_memory("Conley's covariance")
        lat, lon = (rows.whole()[role].astype(float) for role in ("lat", "lon"))
        if np.abs(lat).max() > 90 or np.abs(lon).max() > 360:
            raise DataError("lat must be within ±90 degrees and lon within ±360. Are they swapped, or not in degrees?")
        places, codes = np.unique(np.radians(lat) + 1j * np.radians(lon), return_inverse=True)
        sums = rows.group_sums([(codes, len(places))], scores.fill())[0].T @ scores.solution.directions
        lat, lon = places.real, places.imag
        points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        chord = 2 * np.sin(min(self.cutoff / EARTH_RADIUS_KM, np.pi) / 2) * (1 + 1e-12)

        tree = KDTree(points, balanced_tree=False)
        order = tree.indices  # neighbours in this order are neighbours in space
        neighbours = tree.query_ball_point(points[order[::_STRIDE]], chord, return_length=True)
        reached = np.cumsum(np.repeat(neighbours, _STRIDE)[: len(places)])  # roughly, to size the parts
        matrix, found = np.zeros((scores.k, scores.k)), 0
        for part in np.split(order, 1 + np.flatnonzero(np.diff(reached // _PAIRS_AT_ONCE))):
            nearby = KDTree(points[part], balanced_tree=False)
            pairs = nearby.sparse_distance_matrix(tree, chord, output_type="ndarray")
            weight = np.ones(len(pairs))
            if self.kernel == "bartlett":
                weight -= 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(pairs["v"] / 2, 1)) / self.cutoff
            near = sparse.coo_array((weight, (pairs["i"], pairs["j"])), shape=(len(part), len(places)))
            matrix += sums[part].T @ (near @ sums)
            found += len(pairs)
        if found == len(places) ** 2 and (self.kernel == "uniform" or len(places) == 1):
            raise EstimationError(
                f"All rows are within {self.cutoff:g} km of each other, so they form one cluster and the "
                "covariance is zero. Lower cutoff."
            )
        factor = scores.nobs / scores.df_resid if self.small else 1.0
        caption = f"(Std. err. adjusted for correlation within {self.cutoff:g} km, {self.kernel} kernel)"
        return Meat(factor * (matrix + matrix.T) / 2, scores.df_resid, "Conley", caption)
