"""The restricted wild bootstrap, by the algebra of Roodman, MacKinnon, Nielsen and Webb (2019).

Write the tested contrasts as Z′y, with Z orthonormal columns in the span Q of the regressors. If the
estimate misses the null by δ, the restricted residuals are u = e + Zδ. A replication multiplies cluster
g's residuals by v_g, and has

    estimate  Σ_g v_g Z_g′u_g,        score of cluster g   v_g Z_g′u_g − Z_g′Q_g Σ_h v_h Q_h′u_h.

Only the cluster sums Q_g′e_g and Q_g′Z_g appear, so the rows are read once. Both expressions are linear
in δ, so five numbers a replication give its t statistic under every null, and hence the interval.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from robustreg.algebra.hat import Basis, check_size
from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.rows import Block
from robustreg.covariance.base import Scores
from robustreg.covariance.cluster import counted_parameters
from robustreg.diagnostics.access import least_squares_of
from robustreg.errors import EstimationError, HypothesisError, RobustregError, choose, count
from robustreg.inference.distributions import check_alpha
from robustreg.models.results import Results
from robustreg.report import stata
from robustreg.report.table import Figure, Printable, Table

_WEIGHTS = {"rademacher": np.array([1.0, -1.0]), "webb": np.outer([1, -1], np.sqrt([0.5, 1.0, 1.5])).ravel()}
_WEBB_BELOW = 12
_TIE = 1 - 1e-9
_BATCH_ENTRIES = 2**16
_QUIET_SECONDS = 3.0


@dataclass(frozen=True, repr=False, eq=False)
class WildBootstrap(Printable):
    """A bootstrap test.

    Attributes
    ----------
    pvalue : float
        The share of replications whose statistic is at least as extreme as the sample's.
    statistic : float
        The sample's t, or F for several restrictions, under CR1 or HC1.
    reps : int
        The replications made: all the patterns of weights, if `enumerated`.
    """

    pvalue: float
    statistic: float
    reps: int
    weights: str
    enumerated: bool
    null: str
    _units: str
    _curve: _Curve | None

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The lowest and highest null values that the test does not reject, using the same draws."""
        if self._curve is None:
            raise HypothesisError("A confidence interval needs a hypothesis with one restriction.")
        return self._curve.end(-1, check_alpha(alpha)), self._curve.end(1, alpha)

    def summary(self) -> Table:
        letter = "F" if self._curve is None else "t"
        rows = {
            letter: stata.fixed(self.statistic, 4),
            "Prob > F" if letter == "F" else "Prob > |t|": stata.fixed(self.pvalue, 4),
        }
        if self._curve is not None:
            rows["95% conf. interval"] = "[{}, {}]".format(*map(stata.g, self.conf_int()))
        draws = f"all {self.reps:,} patterns" if self.enumerated else count(self.reps, "replication")
        above = [
            f"Restricted wild bootstrap over {self._units}: {draws}, {self.weights.title()} weights",
            f"H0: {self.null}",
        ]
        text = "\n".join([*above, "", *(f"{label:>20} = {value:>9}" for label, value in rows.items())])
        frame = pd.DataFrame([{"statistic": self.statistic, "pvalue": self.pvalue}])
        return Table([list(rows)], [[list(map(Figure, rows.values()))]], above, (), text, frame)


def wild_bootstrap(
    fit: Results, hypothesis: Any, *, reps: int = 9999, weights: str | None = None, seed: Any = None
) -> WildBootstrap:
    """Test a linear hypothesis by the restricted wild bootstrap: Stata's `boottest`.

    It resamples by cluster if the fit is clustered, and otherwise by row. Each replication is
    studentized with CR1 or HC1. A run of more than a few seconds shows its progress on stderr.

    Parameters
    ----------
    fit : Results
        Of OLS or WLS, with or without absorbed effects.
    hypothesis : as in `wald_test`
    reps : int
        If there are no more patterns of weights than this, each is used once.
    weights : {"rademacher", "webb"}, optional
        By default Webb's six points under 12 clusters, and otherwise Rademacher's ±1.
    seed : int or numpy Generator, optional

    Returns
    -------
    A result with `pvalue` and `conf_int(alpha)`.
    """
    scores = _scores(fit)
    if not (isinstance(reps, Integral) and reps > 0):
        raise RobustregError(f"reps must be a positive whole number, not {reps!r}.")
    given = fit._reader().restrictions(hypothesis, None).independent(fit._sandwich.errors, fit._params)
    if not given.linear:
        raise HypothesisError("The wild bootstrap needs a linear hypothesis. For a ratio a/b = c, test a - c*b = 0.")
    fit._sandwich.of(given.jacobian).wald(given.gap)  # raises, with the reason, if there is no test
    contrasts, triangle = np.linalg.qr((given.jacobian @ scores.solution.root).T)
    size = np.sqrt(scores.solution.ssr / scores.nobs)
    gap, sums = np.linalg.solve(triangle.T, given.gap) / size, _Sums.of(scores, contrasts, size)

    (q, groups), reps = sums.own[0].shape, int(reps)
    weights = choose("weights", weights or ("webb" if groups < _WEBB_BELOW else "rademacher"), list(_WEIGHTS))
    enumerated = groups < 64 and len(_WEIGHTS[weights]) ** groups <= reps
    reps = len(_WEIGHTS[weights]) ** groups if enumerated else reps
    batches = _with_progress(_draws(_WEIGHTS[weights], groups, reps, enumerated, seed), reps)
    variance, factor = sums.own[0] @ sums.own[0].T, _factor(scores, groups)
    observed, curve = gap @ np.linalg.solve(variance, gap), None
    if q == 1:
        terms = np.hstack([sums.polynomials(v) for v in batches])
        curve = _Curve(terms, variance[0, 0], given.values[0], abs(triangle[0, 0]) * size, np.sign(triangle[0, 0]))
        pvalue, statistic = curve.pvalue(gap[0]), np.sign(given.gap[0]) * np.sqrt(observed / factor)
    else:
        pvalue = sum(np.sum(sums.wald(v, gap) >= observed * _TIE) for v in batches) / reps
        statistic = observed / factor / q
    units = count(groups, "cluster" if scores.clusters else "row")
    return WildBootstrap(
        float(pvalue), float(statistic), reps, weights, enumerated, ", ".join(given.words), units, curve
    )


def _scores(fit: Results) -> Scores:
    regression = least_squares_of(fit, "wild_bootstrap")
    scores, name = regression.scores, fit._request.covariance.name
    scores.rows.in_memory("wild_bootstrap")
    if scores.mixing is not None or "variance" in regression.details:
        raise EstimationError("wild_bootstrap is for OLS and WLS; it does not estimate GLS or FGLS again in each draw.")
    if len(scores.clusters) > 1 or name in ("HAC", "driscoll-kraay", "conley", "known"):
        raise EstimationError(
            "wild_bootstrap resamples independent rows or clusters, so it does not fit this covariance. Fit with "
            'cov_type="HC1", or "cluster" on one variable.'
        )
    return scores


def _factor(scores: Scores, groups: int) -> float:
    if not scores.clusters:
        return scores.nobs / scores.df_resid
    return groups / (groups - 1) * (scores.nobs - 1) / (scores.nobs - counted_parameters(scores))


@dataclass(frozen=True)
class _Sums:
    """Cluster sums for the vectors e, Z₁, …, Z_q, in that order."""

    own: list[Array]
    """Z_g′ times the vector: q × G."""
    products: list[Any]
    """Q_g′ times the vector: G × the width of Q."""

    @classmethod
    def of(cls, scores: Scores, contrasts: Array, size: float) -> _Sums:
        rows, directions = scores.rows.in_memory("wild_bootstrap"), scores.solution.directions
        vectors = np.column_stack([scores.solution.residual / size, directions @ contrasts])
        codes, groups = rows.codes(tuple(scores.clusters.values())) if scores.clusters else (None, rows.n)
        if codes is not None and (scores.effects is None or not scores.effects.crossing([codes])):

            def weighted(block: Block) -> Matrix:
                matrix = scores.working(block)
                return Matrix.beside(*(matrix.copy().scale(vector) for vector in matrix.times(vectors)))

            sums = np.split(rows.group_sums([(codes, groups)], weighted)[0], vectors.shape[1])
            products = [part.T @ directions for part in sums]
        else:
            check_size(scores.nobs if codes is None else rows.n, scores.k, "wild_bootstrap")
            basis = Basis.of(scores.basis("wild_bootstrap"), scores.effects, codes, "wild_bootstrap")
            values = rows.gather(lambda block: scores.working(block).times(vectors))
            products = [basis.products(vector, codes) for vector in values.T]
            if codes is None and scores.counts is not None:  # each repeat of a row draws its own weight
                counts = rows.gather(scores.counts).astype(int)
                products = [
                    (sparse.diags_array(1 / counts) @ part)[np.repeat(np.arange(rows.n), counts)] for part in products
                ]
        return cls([(part[:, : scores.k] @ contrasts).T for part in products], products)

    def _replicate(self, v: Array, which: int) -> tuple[Array, Array]:
        """The estimates (q × draws) and cluster scores (q × G × draws) when vector `which` is resampled."""
        refit = self.products[which].T @ v
        scores = self.own[which][:, :, None] * v
        for s, part in enumerate(self.products[1:]):
            scores[s] -= part @ refit
        return self.own[which] @ v, scores

    def polynomials(self, v: Array) -> Array:
        """For one restriction, t² = (a₀ + a₁δ)² / (c₀ + 2c₁δ + c₂δ²): the five coefficients of each draw."""
        ((a0,), (s0,)), ((a1,), (s1,)) = self._replicate(v, 0), self._replicate(v, 1)
        return np.array([a0, a1, *(np.einsum("gb,gb->b", x, y) for x, y in ((s0, s0), (s0, s1), (s1, s1)))])

    def wald(self, v: Array, gap: Array) -> Array:
        parts = [self._replicate(v, which) for which in range(len(self.own))]
        estimates, scores = (np.tensordot(np.append(1.0, gap), np.array(one), 1) for one in zip(*parts, strict=True))
        inverse = np.linalg.pinv(np.einsum("sgb,tgb->bst", scores, scores), hermitian=True)
        return np.einsum("sb,bst,tb->b", estimates, inverse, estimates)


@dataclass(frozen=True)
class _Curve:
    """The p-value as a function of the null, which is estimate − sign · scale · δ."""

    terms: Array
    variance: float
    estimate: float
    scale: float
    sign: float

    def pvalue(self, gap: float) -> float:
        a0, a1, c0, c1, c2 = self.terms
        spread = c0 + gap * (2 * c1 + gap * c2)
        return float(np.mean((a0 + a1 * gap) ** 2 * self.variance >= _TIE**2 * gap**2 * spread))

    def end(self, side: int, alpha: float) -> float:
        """The furthest null on one side of the estimate whose p-value is above alpha."""
        steps = np.sqrt(self.variance) * np.append(0, 1.5 ** np.arange(-4.0, 20))
        direction = -side * self.sign
        last = max(i for i, step in enumerate(steps) if not i or self.pvalue(direction * step) > alpha)
        if last == len(steps) - 1:
            return side * np.inf
        inside, outside = steps[last : last + 2]
        for _ in range(40):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if self.pvalue(direction * middle) > alpha else (inside, middle)
        return float(self.estimate + side * self.scale * inside)


def _draws(points: Array, groups: int, reps: int, enumerated: bool, seed: Any) -> Iterator[Array]:
    """Batches of weights, groups × draws."""
    generator, batch = np.random.default_rng(seed), max(8, _BATCH_ENTRIES // groups)
    for start in range(0, reps, batch):
        numbers = np.arange(start, min(start + batch, reps))
        if enumerated:
            yield points[numbers // len(points) ** np.arange(groups)[:, None] % len(points)]
        else:
            yield points[generator.integers(len(points), size=(groups, len(numbers)), dtype=np.uint8)]


def _with_progress(batches: Iterator[Array], reps: int) -> Iterator[Array]:
    start, done, shown = time.monotonic(), 0, None
    for batch in batches:
        yield batch
        done += batch.shape[1]
        elapsed = time.monotonic() - start
        if elapsed > 0.5 and elapsed * reps / done > _QUIET_SECONDS and shown != 100 * done // reps:
            shown = 100 * done // reps
            left = elapsed * (reps - done) / done
            print(
                f"\rwild_bootstrap: {shown}% of {reps:,}, about {left:.0f} s left ", end="", file=sys.stderr, flush=True
            )
    if shown is not None:
        print(file=sys.stderr)
