"""When a test rests on too few of the units that its covariance takes to be independent.

An estimate is a weighted sum Σ zᵢyᵢ with Σ zᵢ² = 1, and its robust variance is Σᵢⱼ Kᵢⱼ zᵢzⱼ eᵢeⱼ. Under independent
errors of one variance that is as precise as an average over

    G* = 1 / Σᵢⱼ Kᵢⱼ² zᵢ² zⱼ²

equal units: rows, clusters (Carter, Schnepel and Steigerwald 2017), or stretches of time or space. Fitting uses
up one of them, which leaves G* − 1 degrees of freedom and a variance too small by the share 1/G*. From these follows
how often the test rejects. For q restrictions the variance is matched to a Wishart's, as in `satterthwaite`.
Two things make the variance smaller still: other regressors that vary between clusters, each of which uses up part
of one, and correlation beyond the reach of a kernel. `benchmarks/size.py` shows what the thresholds catch.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from robustreg.algebra.hat import LEVERAGE_ONE
from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.rows import Block
from robustreg.algebra.vectors import orthonormal, unit_rows
from robustreg.covariance.base import CLUSTERED, HOMOSKEDASTIC, INDEPENDENT, Covariance, Meat
from robustreg.covariance.sandwich import SizeWarning
from robustreg.covariance.scores import Scores
from robustreg.covariance.size.bounds import EffectiveDfBounds
from robustreg.errors import Note, count, listing

MAX_REJECTION_RATE = 0.085
"""A 5% test is pointed out if it would reject more often than this."""
ONE_UNIT = 1.9
"""An estimate with a smaller G* rests on one unit. Two treated clusters among any number give a little over 2."""
_FEW_FOR_BOOTSTRAP = 6.0
"""The wild bootstrap may lose its size if G* is below this, and also below the share `_LOPSIDED` of the clusters."""
_LOPSIDED = 0.4
_MOST_FAMILY_SIZE = 0.1
"""Likewise for several adjusted tests. Their size is reckoned as if they were independent, which overstates it."""
_LEAST_CAPTURED = 0.85
"""A kernel that captures more of the variance than this is taken to capture all: the estimate is rough."""
_NEGLIGIBLE_LOSS = 0.05
"""If the meat suggests that regressors use up a smaller share of the clusters, the rows are not read to find out."""
_PROBES = 4
"""How many columns of each unit's q × q matrix stand for all of them."""
_MOST_LEVELS_FOR_NOTE = 300
"""Beyond this, a note looks for leverage one with the largest absorbed effect only, so as to stay cheap."""


def depends_on(root: Array, inestimable_space: Array) -> Array:
    """Which contrasts (rows of `root`) have a part in the directions that `inestimable_space` spans."""
    unit = unit_rows(root)
    return np.einsum("ij,ij->i", unit @ inestimable_space, unit) > 1e-13


@dataclass(frozen=True)
class SizeCheck:
    """Doubts about the tests under one covariance. Contrasts are rows of a bread's root."""

    scores: Scores
    covariance: Covariance
    meat: Meat

    def effective_units(self, contrasts: Array) -> Array:
        """G* for each contrast."""
        scores = self.scores
        working = scores.working
        weights = scores.solution.q_weights @ unit_rows(contrasts[:, : scores.k]).T

        def shares(block: Block) -> Matrix:
            z = working(block).times(weights)
            return Matrix.of(np.square(z, out=z))

        return 1 / np.maximum(self.covariance.overlap(scores, shares), 1e-300)

    def _joint_units(self, contrasts: Array) -> float:
        """q(q + 1) / Σ [tr P² + (tr P)²], over the units' sums P of zz′."""
        q, scores = min(len(contrasts), self.scores.k), self.scores
        mixed = np.random.default_rng(0).normal(size=(q, q)) if q > _PROBES else np.eye(q)
        basis = orthonormal(unit_rows(contrasts[:, : scores.k]).T)[0] @ orthonormal(mixed)[0]
        working = scores.working
        weights = scores.solution.q_weights @ basis
        probes = min(q, _PROBES)

        def shares(block: Block) -> Matrix:
            z = working(block).times(weights)
            return Matrix.of(np.vstack([np.einsum("ji,ji->i", z, z), *(z * one for one in z[:probes])]))

        trace, *entries = self.covariance.overlap(scores, shares)
        return float(q * (q + 1) / (trace + q / probes * sum(entries)))

    @cached_property
    def _bounds(self) -> EffectiveDfBounds:
        return EffectiveDfBounds(self.scores, self.covariance)

    @cached_property
    def _clusters_used_up(self) -> float:
        """The share of the variance that is lost because the other regressors fit the clusters' common errors."""
        scores, meat, k = self.scores, self.meat, self.scores.k
        if self.covariance.dependence != CLUSTERED or k - 1 <= _NEGLIGIBLE_LOSS * (meat.df + 1):
            return 0.0
        variance = scores.solution.ssr / scores.nobs
        inflated = np.sum(np.linalg.eigvalsh(meat.matrix[:k, :k]) > 2 * variance)
        if inflated <= _NEGLIGIBLE_LOSS * (meat.df + 1):
            return 0.0
        working, weights = scores.working, scores.whitening.weights
        columns = np.column_stack(
            [scores.solution.q_weights, scores.solution.residual_weights / np.sqrt(scores.solution.ssr)]
        )

        def with_ones(block: Block) -> Matrix:
            w = np.ones(block.size) if weights is None else weights(block)
            return Matrix.of(np.vstack([working(block).times(columns) * np.sqrt(w), w]))

        def between(sums: Array) -> Array:
            return np.square(sums[:-1]) @ (1 / np.maximum(sums[-1], 1e-300))

        losses, groupings = [], [(key,) for key in scores.layout.clusters.values()]
        for size, shares in scores.rows.group_totals(groupings, with_ones, between):
            used, errors = shares[:-1].sum(), shares[-1]
            # A typical regressor's variance comes from the clusters' means, and from the deviations from them.
            common = used / k * errors / max(size - used, 1.0)
            own = (1 - used / k) * (1 - errors) / max(scores.nobs - size, 1)
            losses.append(used * (1 - 1 / k) / size * common / max(common + own, 1e-300))
        return max(losses)

    def _captured(self, contrasts: Array) -> Array:
        shares = self.covariance.captured(self.scores, self.meat, unit_rows(contrasts[:, : self.scores.k]))
        return np.where((shares > 0) & (shares < _LEAST_CAPTURED), shares, 1.0)

    def size(
        self, units: Array | float, use_t: bool, q: int = 1, captured: Array | float = 1.0, level: float = 0.05
    ) -> Array:
        """How often a test of q restrictions rejects, if the kernel has `captured` that share of the variance."""
        scores, meat, expected = self.scores, self.meat, captured
        if not self.covariance.uses_leverage:
            others = max(self.covariance.df_lost(scores) / scores.nobs, self._clusters_used_up)
            expected = captured * meat.factor * np.maximum(1 - others - 1 / np.maximum(units, 1.0), 1e-3)
        eta = np.minimum(np.maximum(units - 1, 0.5), 1e7)
        critical = q * special.fdtri(q, meat.df, 1 - level) if use_t else special.chdtri(q, level)
        df = eta if self.covariance.dependence == HOMOSKEDASTIC else np.maximum(eta - q + 1, 1e-2)
        return special.fdtrc(q, df, critical * expected / scores.solution.variance_inflation(eta) * df / (eta * q))

    def defeats_bootstrap(self, units: Array) -> bool:
        """Whether an estimate rests on one unit, or on a few clusters that are unlike the rest."""
        lopsided = min(_FEW_FOR_BOOTSTRAP, _LOPSIDED * (self.meat.df + 1)) * (self.covariance.dependence == CLUSTERED)
        return bool(units.min() < max(ONE_UNIT, lopsided))

    def _units_of(self, contrasts: Array) -> Array:
        if self.covariance.dependence == HOMOSKEDASTIC:
            return np.full(len(contrasts), self.scores.df_resid + 1.0)
        return self.effective_units(contrasts)

    def _cleared(self, contrasts: Array, is_sound: Callable[[float], Array | bool]) -> bool:
        """Whether the contrasts' own tests are sound even with a lower bound in place of G*."""
        return any(map(is_sound, self._bounds.each(unit_rows(contrasts[:, : self.scores.k]))))

    def each(self, contrasts: Array, names: Sequence[str], use_t: bool, remedies: Sequence[str] = ()) -> list[str]:
        """Notes on the contrasts whose own tests cannot be trusted. `remedies` are bootstraps that are defined."""
        labels = np.array(names, dtype=object)
        covariance = self.covariance
        captured = self._captured(contrasts)
        notes, exposed = self._leverage_one(contrasts, labels)
        if self._cleared(
            contrasts, lambda units: self.size(units, use_t, captured=captured.min()) <= MAX_REJECTION_RATE
        ):
            return notes
        units = self._units_of(contrasts)
        alone = (units < ONE_UNIT) & ~exposed & (covariance.dependence != HOMOSKEDASTIC)
        few = (
            (self.size(units, use_t) > MAX_REJECTION_RATE)
            & ~alone
            & ~exposed
            & (not use_t or self.meat.satterthwaite_df is None)
        )
        persistent = (captured < 1) & (self.size(units, use_t, captured=captured) > MAX_REJECTION_RATE) & ~alone
        few &= ~persistent
        if persistent.any():
            text = f"The standard errors of {listing(labels[persistent], 4)} are too small: {self._beyond_reach()}"
            notes.append(Note(text, labels[persistent]))
        if alone.any():
            text = (
                f"The standard errors of {listing(labels[alone], 5)} rest on about one of the {covariance.units}, so "
                "their tests reject far too often. No robust covariance or bootstrap cures that."
            )
            notes.append(Note(text, labels[alone]))
        if few.any() and covariance.dependence == HOMOSKEDASTIC:
            text = (
                "With small=False or use_t=False, tests on so few degrees of freedom reject too often. Leave them out."
            )
            notes.append(Note(text, labels[few]))
        elif few.any():
            remedies = () if self.defeats_bootstrap(units[few]) else remedies
            df, fragile = np.maximum(units[few] - 1, 0), labels[few]
            worst_first = listing((f"{fragile[j]} ({df[j]:.1f})" for j in np.argsort(df.round(6), kind="stable")), 4)
            text = (
                f"Some standard errors rest on few {covariance.units}, so their tests may reject too often. "
                f"Effective degrees of freedom: {worst_first}. {self.advice(remedies)}"
            )
            notes.append(Note(text, fragile))
        return notes

    def together(self, contrasts: Array, use_f: bool, most: float | None = None) -> SizeWarning:
        """A doubt about the joint test. One that rejects no more often than `most` need not be looked into."""
        q = len(contrasts)
        covariance = self.covariance
        captured = self._captured(contrasts).mean()
        bounds = self._bounds.together(orthonormal(unit_rows(contrasts[:, : self.scores.k]).T)[0].T)
        if any(self.size(units, use_f, q, captured) <= (most or MAX_REJECTION_RATE) for units in bounds):
            return SizeWarning()
        if captured < _LEAST_CAPTURED:
            size = float(self.size(self._joint_units(contrasts), use_f, q, captured))
            if size > MAX_REJECTION_RATE:
                return SizeWarning(
                    f"This test has too few effective lags, and may reject too often: {self._beyond_reach()}", size
                )
        if q == 1 or covariance.dependence == HOMOSKEDASTIC:
            units = float(self._units_of(contrasts[:1])[0])
        else:
            units = self._joint_units(contrasts)
        size = float(self.size(units, use_f, q))
        if q == 1 and units < ONE_UNIT:
            return SizeWarning(
                f"This test rests on about one of the {covariance.units}, so it cannot be trusted.", size
            )
        if size <= MAX_REJECTION_RATE or (use_f and self.meat.satterthwaite_df is not None):
            return SizeWarning()
        text = (
            f"There are too few effective {covariance.units} ({units:.1f}) for a test of {count(q, 'restriction')}: "
            f"at 5% it may reject a true null {min(size, 0.99):.0%} of the time. {self.advice()}"
        )
        return SizeWarning(text, size)

    def family(self, contrasts: Array, use_t: bool) -> SizeWarning:
        """Adjusted tests lie further in the tails, where a noisy variance does more harm."""
        q, covariance = len(contrasts), self.covariance
        captured, level = self._captured(contrasts), 1 - 0.95 ** (1 / q)

        def size_with(units: Array | float) -> float:
            return float(1 - np.prod(1 - self.size(units, use_t, 1, captured, level)))

        if self._cleared(contrasts, lambda units: size_with(units) <= _MOST_FAMILY_SIZE):
            return SizeWarning()
        units = self._units_of(contrasts)
        if covariance.dependence != HOMOSKEDASTIC and units.min() < ONE_UNIT:
            text = f"One of these tests rests on about one of the {covariance.units}, so it cannot be trusted."
            return SizeWarning(f"{text} The notes under summary() say which coefficient.", size_with(units))
        if (size := size_with(units)) <= _MOST_FAMILY_SIZE or (use_t and self.meat.satterthwaite_df is not None):
            return SizeWarning()
        text = (
            f"There are too few effective {covariance.units} for {count(q, 'adjusted test')}: at 5%, some true null "
            f"may be rejected {min(size, 0.99):.0%} of the time. {self.advice()}"
        )
        return SizeWarning(text, size)

    def _beyond_reach(self) -> str:
        advice = "More lags cure that only in a long series; otherwise model the dynamics."
        if self.scores.layout.clusters:
            advice = 'Use cov_type="CR2" on the units, or more lags if the units are few and the series long.'
        return f"the errors stay correlated beyond maxlags. {advice}"

    def advice(self, more: Sequence[str] = ()) -> str:
        remedies = [*filter(None, [self.covariance.remedy(self.scores) * self.scores.solution.has_leverage]), *more]
        return f"Use {', or '.join(remedies)}." if remedies else f"Only more {self.covariance.units} would cure that."

    def _leverage_one(self, contrasts: Array, labels: Array) -> tuple[list[str], Array]:
        """A note on the contrasts that HC0 and HC1 get wrong for rows of leverage one, and which they are."""
        scores, none = self.scores, np.zeros(len(contrasts), dtype=bool)
        if self.covariance.dependence != INDEPENDENT or self.covariance.uses_leverage:
            return [], none
        if self._bounds.has_little_leverage:
            return [], none
        working, directions, effects = scores.working, scores.solution.q_weights, scores.whitening.effects
        cheap = effects is None or sum(effects.widths[i] for i in effects.others) <= _MOST_LEVELS_FOR_NOTE
        leverage = scores.leverage(self.covariance.name, all_effects=cheap and scores.layout.row_names is not None)

        def alone(block: Block) -> list[UnitLeverageRows]:
            matrix = working(block)
            return UnitLeverageRows.among(block, matrix, leverage(block, matrix) > 1 - LEVERAGE_ONE, directions)

        lost = scores.rows.total(alone)
        if (
            not lost
            or not (exposed := depends_on(contrasts[:, : scores.k], UnitLeverageRows.inestimable_space(lost))).any()
        ):
            return [], none
        text = (
            f"Leverage is one in {UnitLeverageRows.which(scores, lost)}, where the residual is zero whatever the "
            f"error. The robust standard errors of {listing(labels[exposed])} leave that variance out and are too "
            "small."
        )
        return [Note(text, labels[exposed])], exposed


@dataclass(frozen=True)
class UnitLeverageRows:
    """A block's rows of leverage one."""

    lines: Array
    """Their rows of Q."""
    positions: Array
    """Where they stand in the data."""

    @classmethod
    def among(cls, block: Block, matrix: Matrix, chosen: Array, directions: Array) -> list[UnitLeverageRows]:
        """The chosen rows, in a list that is empty if there are none."""
        if not chosen.any():
            return []
        scattered = [(index[chosen], value[chosen]) for index, value in matrix.scattered]
        lines = Matrix(matrix.dense[:, chosen], matrix.at, matrix.width, scattered).times(directions).T
        return [cls(lines, block.rows.positions()[block.span][chosen])]

    @staticmethod
    def inestimable_space(lost: list[UnitLeverageRows]) -> Array:
        return np.sum([part.lines.T @ part.lines for part in lost], axis=0)

    @staticmethod
    def which(scores: Scores, lost: list[UnitLeverageRows]) -> str:
        positions = np.concatenate([part.positions for part in lost])
        names = scores.layout.row_names
        return count(len(positions), "row") + ("" if names is None else f" (index {listing(names(positions))})")
