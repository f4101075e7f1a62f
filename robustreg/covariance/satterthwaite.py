"""Degrees of freedom that depend on the contrast: Satterthwaite's for one, Hotelling's (HTZ) for several.

For contrasts s and t, the adjusted variance estimate is Σ_g (p_sg′ε)(p_tg′ε), where p_sg is
(I − H) applied to cluster g's part u_sg of the adjusted regressors. Under independent normal errors
its variance follows from the inner products

    p_sg′p_th = [g = h] u_sg′u_tg − F_sg·F_th,    F_sg = Q_g′u_sg,

and matching that variance to a Wishart's gives η (Bell and McCaffrey 2002; Pustejovsky and Tipton
2018). The sums over pairs of clusters are traces of the small matrices F_s′F_t.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from robustreg.algebra.hat import Basis
from robustreg.algebra.matrix import Array
from robustreg.errors import HypothesisError

_MOST_WORK = 1e12
_CACHED_ENTRIES = 1e7


@dataclass(frozen=True)
class Satterthwaite:
    basis: Basis
    adjusted: Array
    """(I − H_gg)^−½ Q_g for every cluster."""
    clusters: Array | None
    """None if each row is its own cluster."""
    blind: Array | None
    counts: Array | None = None
    """How many identical clusters each row stands for."""

    def __call__(self, contrasts: Array) -> float:
        """η for q × k contrasts of Q′y."""
        q = len(contrasts)
        groups = len(self.adjusted) if self.clusters is None else self.clusters.max() + 1
        width = self.basis.dense.shape[1]
        if q > 1 and q**2 * (groups * width * min(groups, width) + 30 * len(self.adjusted)) > _MOST_WORK:
            raise HypothesisError(
                f"Satterthwaite degrees of freedom for {q:,} joint restrictions would take too long on a "
                'design this wide. Test fewer, absorb large categories with `| name`, or use dof="residual".'
            )
        contrasts = np.linalg.qr(contrasts.T)[0]
        if self.blind is not None:
            expected, vectors = np.linalg.eigh(np.eye(q) - contrasts.T @ self.blind @ contrasts)
            if expected[0] < 1e-10:
                return np.nan
            contrasts = contrasts @ vectors / np.sqrt(expected)
        u = contrasts.T @ self.adjusted.T

        @lru_cache(maxsize=max(2, int(_CACHED_ENTRIES // (groups * width))))
        def f(s: int) -> Any:
            return self.basis.products(u[s], self.clusters)

        counts = 1.0 if self.counts is None else self.counts
        variance, diagonal = 0.0, 0.0
        own_trace, shared_trace = np.zeros(groups), np.zeros(groups)
        for s, t in combinations_with_replacement(range(q), 2):
            a, b, times = f(s), f(t), 1 if s == t else 2
            own = u[s] * u[t] if self.clusters is None else np.bincount(self.clusters, u[s] * u[t])
            shared = _line_products(a, b)
            variance += times * np.sum(own * (counts * own - 2 * shared))
            if groups < min(a.shape[1], 3000):  # the same traces, from the other and smaller side
                pairs = a @ b.T
                variance += times * (pairs * pairs.T).sum()
                diagonal = diagonal + pairs if s == t else diagonal
            else:
                small = a.T @ b
                variance += times * ((small * small.T).sum() + (small * small).sum())
            if s == t:
                own_trace, shared_trace = own_trace + own, shared_trace + shared
        variance += np.sum(own_trace * (counts * own_trace - 2 * shared_trace)) + np.sum(diagonal * diagonal)
        return float(q * (q + 1) / variance)


def _line_products(a: Any, b: Any) -> Array:
    return np.einsum("ij,ij->i", a, b) if isinstance(a, np.ndarray) else np.ravel((a * b).sum(axis=1))
