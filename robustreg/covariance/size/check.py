"""Whether a test has too few effective clusters, observations or periods to keep its size.

An estimate is a weighted sum Σ zᵢyᵢ with Σ zᵢ² = 1, and its robust variance is Σᵢⱼ Kᵢⱼ zᵢzⱼ eᵢeⱼ. Under independent
errors of one variance that is as precise as an average over

    G* = 1 / Σᵢⱼ Kᵢⱼ² zᵢ² zⱼ²

equal units: rows, clusters (Carter, Schnepel and Steigerwald 2017), or stretches of time or space. Fitting uses
up one of them, which leaves G* − 1 degrees of freedom and a variance too small by the share 1/G*. From these follows
how often the test rejects. For q restrictions the variance is matched to a Wishart's, as in `satterthwaite`.
Two things make the variance smaller still: other regressors that vary between clusters, each of which uses up part
of one, and correlation beyond the reach of a kernel. So does an average over small groups that each have their own
coefficient, where fitting uses up one unit in every group: see `shrinkage`.
Analytic weights are inverse variances, so there y is the weighted outcome. Sampling weights say nothing of the errors'
variance, so there y is the outcome itself, and unequal weights lower G* more.
`benchmarks/size.py` shows what the thresholds catch.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from robustreg.algebra.matrix import NARROW, Array
from robustreg.algebra.triangles import Orthonormal
from robustreg.algebra.vectors import unit_rows
from robustreg.caching import cached_property
from robustreg.covariance.base import CLUSTERED, HOMOSKEDASTIC, INDEPENDENT, SURVEY, Covariance, Meat
from robustreg.covariance.regression_scores import RegressionScores
from robustreg.covariance.scores import Scores
from robustreg.covariance.size import effective
from robustreg.covariance.size.bounds import EffectiveDfBounds
from robustreg.covariance.size.joint import joint_effective_units
from robustreg.covariance.size.shrinkage import declared_leverage, residual_shrinkage, unit_leverage_share
from robustreg.covariance.size.unit_leverage import UnitLeverageRows, depends_on
from robustreg.covariance.size_model import IndependentClusters, SizeModel
from robustreg.errors import Note, count, listing

MAX_REJECTION_RATE = 0.085
"""A 5% test gets a note if it would reject a true null more often than this."""
ONE_UNIT = 1.9
"""An estimate with a smaller G* depends on one cluster. Two treated clusters among any number give a little over 2."""
_FEW_FOR_BOOTSTRAP = 6.0
"""The wild bootstrap may lose its size if G* is below this, and also below the share `_UNBALANCED` of the clusters."""
_UNBALANCED = 0.4
_MAX_FAMILY_REJECTION_RATE = 0.1
"""The limit for several adjusted tests. Their size is computed as if they were independent, which overstates it."""
_LEAST_CAPTURED = 0.85
"""A kernel that captures more of the variance than this is assumed to capture all, because the estimate is rough."""
_MUCH_USED_UP = 0.25
"""A survey's variance has no factor for the parameters. If they use up more of it than this, a note names them."""
_LEAST_EXCESS = 0.1
"""A variance that is too small by less than this share beyond what G* predicts is left to that prediction."""
_MAX_SHRUNK_REJECTION_RATE = 0.11
"""The limit for a test with such an excess, whose predicted rate errs high by a point or two."""
_MOST_WORK_FOR_COEFFICIENTS, _MOST_WORK_FOR_COMBINATIONS = 1e6, 1e9
"""Limits on n · k · q for the exact shrinkage of q contrasts. The first keeps the tables of large fits fast."""


@lru_cache(maxsize=256)
def _f_critical(q: int, df: float, level: float) -> float:
    """The critical value of F(q, df), which the check of one test needs several times."""
    return float(special.fdtri(q, df, 1 - level))


class SizeWarning(NamedTuple):
    """Why a test may over-reject. The text is empty if there is no such reason."""

    text: str = ""
    rejection_rate: float = 0.05
    """How often the test would reject a true null at the 5% level."""


@dataclass(frozen=True)
class SizeCheck:
    """The predicted size of tests under one covariance. Contrasts are combinations of the rows of `bread_root`."""

    scores: Scores
    covariance: Covariance
    meat: Meat

    @cached_property
    def model(self) -> SizeModel:
        model = self.covariance.size_model(self.scores)
        assert model is not None  # a known covariance has no size to check
        return model

    @cached_property
    def _equal_variances(self) -> tuple[SizeModel, Array | None]:
        """The model for outcomes whose errors have one variance, and the map of contrasts to its basis, if any."""
        unweighted = self.scores.for_unweighted_errors(is_survey=self.covariance.dependence == SURVEY)
        return (self.model, None) if unweighted is None else (replace(self.model, scores=unweighted[0]), unweighted[1])

    def _rotated(self, contrasts: Array) -> Array:
        """Contrasts for the model of `_equal_variances`."""
        rotation = self._equal_variances[1]
        return contrasts if rotation is None else unit_rows(self.scores.in_outcome_basis(contrasts)) @ rotation

    @property
    def units(self) -> str:
        return self.covariance.dependence.units

    @property
    def _is_classical(self) -> bool:
        return self.covariance.dependence == HOMOSKEDASTIC

    def effective_units(self, contrasts: Array) -> Array:
        """G* for each contrast."""
        if self._is_classical:
            return np.full(len(contrasts), self.scores.df_resid + 1.0)
        return effective.effective_units(self._equal_variances[0], self._rotated(contrasts))

    def size(
        self, units: Array | float, use_t: bool, q: int = 1, captured: Array | float = 1.0, level: float = 0.05
    ) -> Array:
        """How often a test of q restrictions rejects a true null, given G* and the share of the variance captured."""
        scores, meat, expected = self.scores, self.meat, captured
        if not self.covariance.uses_leverage:
            expected = captured * meat.factor * np.maximum(1 - self._share_used_up - 1 / np.maximum(units, 1.0), 1e-3)
        eta = np.minimum(np.maximum(units - 1, 0.5), 1e7)
        reference = meat.df if meat.survey is None else max(meat.df - q + 1, 1)  # a survey has the adjusted F
        critical = q * meat.df / reference * _f_critical(q, reference, level) if use_t else special.chdtri(q, level)
        df = eta if self._is_classical else np.maximum(eta - q + 1, 1e-2)
        return special.fdtrc(q, df, critical * expected / scores.variance_inflation(eta) * df / (eta * q))

    def defeats_bootstrap(self, units: Array) -> bool:
        """Whether an estimate depends on one cluster or row, or on a few clusters that are unlike the rest."""
        fewest = ONE_UNIT
        if self.covariance.dependence == CLUSTERED:
            fewest = max(fewest, min(_FEW_FOR_BOOTSTRAP, _UNBALANCED * (self.meat.df + 1)))
        return bool(units.min() < fewest)

    def each(self, contrasts: Array, names: Sequence[str], use_t: bool, remedies: Sequence[str] = ()) -> list[str]:
        """Notes on the contrasts whose t tests may over-reject. `remedies` name the bootstraps that are available."""
        labels, captured = np.array(names, dtype=object), self._captured(contrasts)
        notes, has_note = self._leverage_one(contrasts, labels)
        bounds = self._lower_bounds(contrasts)
        if any(self._keeps_size(units, use_t, 1, captured.min(), contrasts) for units in bounds):
            return notes
        units = self.effective_units(contrasts)
        one_unit = (units < ONE_UNIT) & ~has_note & (not self._is_classical)
        persistent = (captured < 1) & (self.size(units, use_t, captured=captured) > MAX_REJECTION_RATE) & ~one_unit
        few = (self.size(units, use_t) > MAX_REJECTION_RATE) & ~(one_unit | has_note | persistent)
        few &= not self._has_satterthwaite(use_t)
        unexplained = ~(one_unit | has_note | persistent | few)
        if unexplained.any() and not self._keeps_size(units[unexplained].min(), use_t, 1, 1.0, contrasts):
            retained = self._retained(contrasts[unexplained], units[unexplained])
            rates = self.size(units[unexplained], use_t, captured=retained)
            if len(shrunk := labels[unexplained][(retained < 1) & (rates > self._shrunk_limit)]):
                text = f"The standard errors of {listing(shrunk, 5)} are too small: {self._small_groups()}"
                notes.append(
                    Note(text, shrunk, caution=f"the standard errors are too small, as groups have few {self.units}")
                )
        if persistent.any():
            text = f"The standard errors of {listing(labels[persistent], 4)} are too small: {self._beyond_lags()}"
            caution = "the standard errors are too small, as the errors stay correlated beyond the longest lag"
            notes.append(Note(text, labels[persistent], caution=caution))
        if one_unit.any():
            text = (
                f"For {listing(labels[one_unit], 5)}, the estimate depends almost entirely on one of the {self.units}, "
                "so its t test over-rejects severely. No robust covariance or bootstrap corrects that."
            )
            caution = f"the estimate depends almost entirely on one of the {self.units}, so its test is unreliable"
            notes.append(Note(text, labels[one_unit], caution=caution))
        if few.any():
            notes.append(self._few_units(labels[few], units[few], remedies))
        return notes

    def together(self, contrasts: Array, span: Array, use_f: bool, limit: float | None = None) -> SizeWarning:
        """The warning for the joint test. With a `limit`, its rate need only lie on the right side of that limit.

        `span` holds the contrasts after they are orthonormalized.
        """
        q, captured = len(contrasts), self._captured(contrasts).mean()
        least = self._least_size(q, use_f)
        if limit is not None and least > limit:
            return SizeWarning(f"There are too few {self.units} for a test of {count(q, 'restriction')}.", least)
        directions = self.scores.in_outcome_basis(self._rotated(contrasts))
        basis = span if np.array_equal(directions, contrasts) else Orthonormal.of(unit_rows(directions).T).basis.T
        bounds = () if least > (limit or MAX_REJECTION_RATE) or self._bounds is None else self._bounds.together(basis)
        if any(self._keeps_size(units, use_f, q, captured, contrasts, limit) for units in bounds):
            return SizeWarning()
        if q == 1 or self._is_classical:
            units = float(self.effective_units(contrasts[:1])[0])
        else:
            units = joint_effective_units(self._equal_variances[0], basis)
        if captured < _LEAST_CAPTURED and (size := float(self.size(units, use_f, q, captured))) > MAX_REJECTION_RATE:
            text = f"This test has too few effective lags, and may reject too often: {self._beyond_lags()}"
            return SizeWarning(text, size)
        size = float(self.size(units, use_f, q))
        if q == 1 and units < ONE_UNIT:
            return SizeWarning(
                f"This test depends almost entirely on one of the {self.units}, so it cannot be trusted.", size
            )
        if self._keeps_size(units, use_f, q, 1.0, contrasts):
            return SizeWarning()
        if size <= MAX_REJECTION_RATE or self._has_satterthwaite(use_f):
            if self._least_retained(units, contrasts) == 1:
                return SizeWarning()
            retained = self._retained(span, self.effective_units(span)).mean()
            size = float(self.size(units, use_f, q, retained))
            text = f"This test may over-reject, because its variance is too small: {self._small_groups()}"
            return SizeWarning(text, size) if retained < 1 and size > self._shrunk_limit else SizeWarning()
        text = (
            f"There are too few effective {self.units} ({units:.1f}) for a test of {count(q, 'restriction')}: "
            f"at 5% it may reject a true null {min(size, 0.99):.0%} of the time. {self.advice()}"
        )
        return SizeWarning(text, size)

    def family(self, contrasts: Array, use_t: bool) -> SizeWarning:
        """The warning for tests that are adjusted for multiplicity, where a noisy variance does more harm."""
        q, captured = len(contrasts), self._captured(contrasts)
        level = 1 - 0.95 ** (1 / q)

        def family_size(units: Array | float, retained: Array | float) -> float:
            return float(1 - np.prod(1 - self.size(units, use_t, 1, captured * retained, level)))

        for bound in self._lower_bounds(contrasts):
            if family_size(bound, self._least_retained(bound, contrasts)) <= _MAX_FAMILY_REJECTION_RATE:
                return SizeWarning()
        units = self.effective_units(contrasts)
        is_exposed = self._least_retained(units.min(), contrasts) < 1
        size = family_size(units, self._retained(contrasts, units) if is_exposed else 1.0)
        if not self._is_classical and units.min() < ONE_UNIT:
            text = f"One of these tests depends almost entirely on one of the {self.units}, so it cannot be trusted."
            return SizeWarning(f"{text} The notes under summary() say which coefficient.", size)
        if size <= _MAX_FAMILY_REJECTION_RATE or self._has_satterthwaite(use_t):
            return SizeWarning()
        text = (
            f"There are too few effective {self.units} for {count(q, 'adjusted test')}: at 5%, some true null "
            f"may be rejected {min(size, 0.99):.0%} of the time. {self.advice()}"
        )
        return SizeWarning(text, size)

    def advice(self, more: Sequence[str] = ()) -> str:
        """A sentence that names the remedies for few effective clusters."""
        remedies = [*filter(None, [self.scores.remedy(self.model.remedy())]), *more]
        if not remedies and self.meat.survey is not None and self._share_used_up > _MUCH_USED_UP:
            return (
                "Fitting the other coefficients and any fixed effects makes the variance about "
                f"{min(self._share_used_up, 0.99):.0%} too small, so use fewer of them."
            )
        return f"Use {', or '.join(remedies)}." if remedies else f"Only more {self.units} would correct that."

    def _least_size(self, q: int, use_f: bool) -> float:
        """A lower bound on the size of any test of q restrictions. It is zero if the exact size is cheap.

        The traces tr P of G clusters or rows sum to q. Their squares sum to at least q²/G, so G* ≤ G(q + 1)/q.
        """
        scores = self.scores
        if q <= NARROW or self.covariance.dependence not in (CLUSTERED, INDEPENDENT) or self._has_satterthwaite(use_f):
            return 0.0
        if not isinstance(scores, RegressionScores) or scores.solution.classical_meat is not None:
            return 0.0  # the columns of Q may not be orthonormal
        fewest = min(self.meat.clusters.values(), default=scores.nobs)
        return float(self.size(fewest * (q + 1) / q, use_f, q))

    def _has_satterthwaite(self, use_t: bool) -> bool:
        """Whether the tests already use their effective degrees of freedom."""
        return use_t and self.meat.satterthwaite_df is not None

    @cached_property
    def _bounds(self) -> EffectiveDfBounds | None:
        scores = self._equal_variances[0].scores
        clusters = self.model if isinstance(self.model, IndependentClusters) else None
        return EffectiveDfBounds(scores, self.model.reach(), clusters) if isinstance(scores, RegressionScores) else None

    def _lower_bounds(self, contrasts: Array) -> Iterator[float]:
        """Ever tighter lower bounds on the smallest G*. One that is large enough spares the exact computation."""
        if self._bounds is not None:
            yield from self._bounds.each(unit_rows(self.scores.in_outcome_basis(self._rotated(contrasts))))

    @cached_property
    def _share_used_up(self) -> float:
        """The share of the variance that fitting the other parameters takes from the meat."""
        share = self.model.df_lost() / self.scores.nobs
        if self.covariance.dependence == CLUSTERED:
            return max(share, effective.share_of_clusters_used_up(self.scores, self.meat))
        return share

    def _keeps_size(
        self, units: float, use_t: bool, q: int, captured: float, contrasts: Array, limit: float | None = None
    ) -> bool:
        """Whether a test with at least this G* keeps its size, however its contrasts average over small groups."""
        least = captured * self._least_retained(units, contrasts)
        return bool(self.size(units, use_t, q, least) <= (limit or MAX_REJECTION_RATE))

    def _least_retained(self, units: float, contrasts: Array) -> float:
        """A low guess at `_retained`, in which each other coefficient uses up one unit. One if it is not computed."""
        scores, covariance = self.scores, self.covariance
        if (leverage := declared_leverage(scores)) is not None:
            most = max(scores.rows.total(lambda block: [float(leverage(block).max())]))
            return 1.0 if most < _LEAST_EXCESS else max(1 - most, 1e-3)
        excess = (scores.k - 1) / units
        if excess < _LEAST_EXCESS or covariance.dependence not in (CLUSTERED, INDEPENDENT):
            return 1.0
        if covariance.uses_leverage and covariance.name != "CR2":  # these give no variance where leverage is one
            return 1.0
        if any(one.residual_weights is None for one in scores.outcome_weights):
            return 1.0
        if (work := scores.nobs * scores.k * len(contrasts)) > _MOST_WORK_FOR_COEFFICIENTS:
            are_coefficients = all(row.tobytes() in self._coefficient_rows for row in contrasts + 0.0)
            if are_coefficients or (work > _MOST_WORK_FOR_COMBINATIONS and len(contrasts) > 1):
                return 1.0
        return max(1 - excess, 1e-3)

    @cached_property
    def _coefficient_rows(self) -> set[bytes]:
        return {row.tobytes() for row in self.scores.bread_root + 0.0}  # the sum turns −0 into 0

    def _retained(self, contrasts: Array, units: Array) -> Array:
        """Each contrast's expected variance, as a share of what `size` expects from G* alone."""
        if self.covariance.uses_leverage:
            lost = unit_leverage_share(self.scores, self.meat, contrasts, _LEAST_EXCESS)
            return np.where(lost > _LEAST_EXCESS, np.maximum(1 - lost, 1e-3), 1.0)
        predicted = np.maximum(1 - self._share_used_up - 1 / np.maximum(units, 1.0), 1e-3)
        exact = 1 - residual_shrinkage(self.scores, contrasts, clustered=self.covariance.dependence == CLUSTERED)
        return np.where(exact < predicted - _LEAST_EXCESS, np.maximum(exact, 1e-3) / predicted, 1.0)

    @property
    def _shrunk_limit(self) -> float:
        """With a declared leverage, simulation shows that the predicted rate does not err high."""
        return _MAX_SHRUNK_REJECTION_RATE if declared_leverage(self.scores) is None else MAX_REJECTION_RATE

    def _small_groups(self) -> str:
        advice = f"If a group has only one of the {self.units}, pool it with another: its variance cannot be estimated."
        if not self.covariance.uses_leverage:
            advice = f"{self.advice()} {advice}"
        cause = f"there are too few effective {self.units} for each coefficient, as in an average over small groups."
        return f"{cause} {advice}"

    def _captured(self, contrasts: Array) -> Array:
        shares = self.model.captured(self.meat.matrix, contrasts[:, : self.scores.k])
        return np.where((shares > 0) & (shares < _LEAST_CAPTURED), shares, 1.0)

    def _few_units(self, labels: Array, units: Array, remedies: Sequence[str]) -> Note:
        if self._is_classical:
            text = "With small=False or use_t=False, tests on so few degrees of freedom reject too often."
            return Note(
                f"{text} Leave those options out.",
                labels,
                caution="large-sample tests over-reject in so small a sample",
            )
        df = np.maximum(units - 1, 0)
        worst_first = np.argsort(df.round(6), kind="stable")
        entries = [f"{labels[j]} ({df[j]:.1f})" for j in worst_first]
        advice = self.advice(() if self.defeats_bootstrap(units) else remedies)
        text = (
            f"The effective number of {self.units} is small for some coefficients, so their t tests may over-reject. "
            f"Effective degrees of freedom: {listing(entries, 4)}. {advice}"
        )
        caution = f"the effective number of {self.units} is small, so tests may over-reject"
        return Note(text, labels[worst_first], entries, caution=caution)

    def _beyond_lags(self) -> str:
        advice = "More lags correct that only in a long series; otherwise model the dynamics."
        if self.scores.layout.clusters:
            advice = 'Use cov_type="CR2" on the units, or more lags if the units are few and the series long.'
        return f"the errors stay correlated beyond maxlags. {advice}"

    def _leverage_one(self, contrasts: Array, labels: Array) -> tuple[list[str], Array]:
        """A note on the contrasts that HC0 and HC1 get wrong because of rows of leverage one, and which they are."""
        covariance, scores, none = self.covariance, self.scores, np.zeros(len(contrasts), dtype=bool)
        if covariance.dependence != INDEPENDENT or covariance.uses_leverage:
            return [], none
        if not isinstance(scores, RegressionScores):
            return [], none
        bounds = self._bounds if self._bounds and self._bounds.scores is scores else EffectiveDfBounds(scores, 1.0)
        if bounds.rules_out_leverage_one:
            return [], none
        if not (found := UnitLeverageRows.search(scores, covariance.name)):
            return [], none
        affected = depends_on(scores.in_outcome_basis(contrasts), UnitLeverageRows.inestimable_space(found))
        text = (
            f"Leverage is one in {UnitLeverageRows.described(scores, found)}, where the residual is zero whatever the "
            f"error. The robust standard errors of {listing(labels[affected])} leave that variance out and are too "
            "small."
        )
        caution = "the standard errors are too small, as some observations have a leverage of one"
        return [Note(text, labels[affected], caution=caution)] if affected.any() else [], affected
