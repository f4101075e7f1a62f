"""The restricted wild bootstrap: its front door, its p-values, and the sets that come from inverting them."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import Literal

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.bootstrap import linear
from robustreg.bootstrap.draws import POINTS, ClusterCells, Draws, Replications
from robustreg.bootstrap.iv import InstrumentalReplications
from robustreg.covariance.assemble import sandwich_of
from robustreg.covariance.base import CLUSTERED
from robustreg.covariance.cluster import Cluster
from robustreg.covariance.heteroskedastic import White
from robustreg.covariance.sandwich import Sandwich
from robustreg.covariance.size.check import ONE_UNIT, SizeCheck
from robustreg.errors import HypothesisError, RobustregError, choose, count, warn
from robustreg.estimation.fit import BOOTSTRAP_ERRORS, BOOTSTRAP_METHODS, Fit
from robustreg.estimation.iv.estimators import IVEquation
from robustreg.inference.distributions import check_alpha
from robustreg.inference.restrictions import Hypothesis
from robustreg.inference.sets import ConfidenceSet
from robustreg.report import stata
from robustreg.report.cells import NumberText
from robustreg.report.table import Printable, Table
from robustreg.results.base import Results, fit_of

_WEBB_BELOW = 12
_TIE = 1e-9
"""A draw's statistic that is this close to the sample's counts as at least as extreme."""
_LADDER = 1.5 ** np.arange(-4.0, 20)
"""The distances from the estimate, in standard errors, at which a confidence set is looked for."""


@dataclass(frozen=True)
class _PValueCurve:
    """The p-value as a function of the null, which for one restriction is estimate − scale · gap."""

    replications: Replications
    equal_tailed: bool
    estimate: float
    scale: float
    error: float
    halvings: int

    def test(self, gap: Array) -> tuple[float, float]:
        """The sample's statistic and its p-value."""
        observed, drawn = self.replications.statistics(gap)
        drawn, tie = drawn[~np.isnan(drawn)], _TIE * abs(observed)
        if np.isnan(observed) or not len(drawn):
            raise HypothesisError("The wild bootstrap cannot test this: its multiway variance is negative.")
        if not self.equal_tailed:
            return observed, float(np.mean(np.abs(drawn) >= abs(observed) - tie))
        return observed, float(min(1.0, 2 * min(np.mean(drawn >= observed - tie), np.mean(drawn <= observed + tie))))

    def accepted(self, alpha: float) -> tuple[tuple[float, float], ...]:
        def stands(t: float) -> bool:
            return not t or self.test(np.array([-t * self.error / self.scale]))[1] > alpha

        marks = np.concatenate([-_LADDER[::-1], [0.0], _LADDER])
        inside = [stands(t) for t in marks]
        ends = [-np.inf] if inside[0] else []
        for i in np.flatnonzero(np.diff(inside)):
            good, bad = marks[i : i + 2] if inside[i] else marks[i : i + 2][::-1]
            for _ in range(self.halvings):
                good, bad = (middle, bad) if stands(middle := (good + bad) / 2) else (good, middle)
            ends.append(float(self.estimate + self.error * good))
        if inside[-1]:
            ends.append(np.inf)
        return tuple(zip(ends[::2], ends[1::2], strict=True))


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
    notes: tuple[str, ...]
    _units: str
    _curve: _PValueCurve | None
    _sets: dict[float, ConfidenceSet] = field(default_factory=dict)

    def conf_set(self, alpha: float = 0.05) -> ConfidenceSet:
        """The null values that the same draws do not reject at `alpha`. After IV it may be unbounded, or in parts."""
        if self._curve is None:
            raise HypothesisError("A confidence interval needs a hypothesis with one restriction.")
        if check_alpha(alpha) not in self._sets:
            self._sets[alpha] = ConfidenceSet(self._curve.accepted(alpha), alpha, "wild bootstrap confidence set")
        return self._sets[alpha]

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The lowest and the highest value of `conf_set(alpha)`."""
        intervals = self.conf_set(alpha).intervals
        return intervals[0][0], intervals[-1][1]

    def summary(self) -> Table:
        letter = "F" if self._curve is None else "t"
        rows = {
            letter: stata.fixed(self.statistic, 4),
            "Prob > F" if letter == "F" else "Prob > |t|": stata.fixed(self.pvalue, 4),
        }
        if self._curve is not None:
            rows["95% conf. interval"] = self.conf_set().in_words()
        draws = f"all {self.reps:,} patterns" if self.enumerated else count(self.reps, "replication")
        above = [
            f"Restricted wild bootstrap over {self._units}: {draws}, {self.weights.title()} weights",
            f"H0: {self.null}",
        ]
        text = "\n".join([*above, "", *(f"{label:>20} = {value:>9}" for label, value in rows.items())])
        frame = pd.DataFrame([{"statistic": self.statistic, "pvalue": self.pvalue}])
        return Table([list(rows)], [[list(map(NumberText, rows.values()))]], above, self.notes, text, frame)


def wild_bootstrap(
    fit: Results,
    hypothesis: Hypothesis,
    *,
    reps: int = 9999,
    weights: Literal["rademacher", "webb"] | None = None,
    seed: int | np.random.Generator | None = None,
    equal_tailed: bool = False,
) -> WildBootstrap:
    """Test a linear hypothesis by the restricted wild bootstrap: Stata's `boottest`.

    It resamples by cluster if the fit is clustered (by the variable with the fewest, if there are several), and
    otherwise by row. After IV it is the restricted efficient bootstrap of Davidson and MacKinnon (2010). Each
    replication is studentized with CR1 or HC1. A run of more than a few seconds shows its progress on stderr.

    Parameters
    ----------
    fit : Results
        Of OLS, WLS, 2SLS or LIML, with or without absorbed effects.
    hypothesis : as in `wald_test`
    reps : int
        If there are no more patterns of weights than this, each is used once.
    weights : {"rademacher", "webb"}, optional
        By default Webb's six points under 12 clusters, and otherwise Rademacher's ±1.
    seed : int or numpy Generator, optional
    equal_tailed : bool
        Take twice the smaller tail of t for the p-value, rather than the tail of |t|.

    Returns
    -------
    A result with `pvalue`, `conf_int(alpha)` and `conf_set(alpha)`.

    Examples
    --------
    >>> import robustreg as rr
    >>> data = pd.DataFrame({"x": np.arange(24.0) % 5, "g": np.arange(24) // 4})
    >>> fit = rr.OLS.from_formula("y ~ x", data.assign(y=data.x + np.sin(data.index))).fit("cluster", groups="g")
    >>> test = rr.wild_bootstrap(fit, "x = 0", weights="rademacher")
    >>> test.reps, test.pvalue
    (64, 0.03125)
    """
    fitted = _resamplable(fit)
    equation, scores, inference = fitted.equation, fitted.equation.scores, fitted.inference
    given = (
        inference.reader()
        .restrictions(hypothesis, None)
        .independent(inference.sandwich.standard_errors, inference.params)
    )
    if not given.linear:
        raise HypothesisError("The wild bootstrap needs a linear hypothesis. For a ratio a/b = c, test a - c*b = 0.")
    if equal_tailed and len(given.gap) > 1:
        raise HypothesisError("equal_tailed is for one restriction: the F of several has only one tail.")
    covariance = Cluster(groups="") if fitted.covariance.dependence == CLUSTERED else White()
    robust = _robust_sandwich(fitted, covariance, given.jacobian)
    root = given.jacobian @ scores.solution.bread_root
    size = np.sqrt(scores.solution.ssr / scores.nobs)
    contrasts, triangle = np.linalg.qr(root.T)
    signs = np.sign(triangle.diagonal())
    contrasts, triangle = contrasts * signs, triangle * signs[:, None]
    cells = ClusterCells.of(scores, fitted.covariance)
    if weights is None:
        weights = "webb" if cells.groups < _WEBB_BELOW else "rademacher"
    kind = choose("weights", weights, ("rademacher", "webb"))
    draws = _draws(POINTS[kind], cells.groups, reps, seed)
    replications: Replications
    if isinstance(equation, IVEquation):
        replications = InstrumentalReplications.of(equation, contrasts, size, cells, draws)
        halvings = 16
    else:
        replications = linear.replications(scores, contrasts, size, cells, draws)
        halvings = 40
    curve = _PValueCurve(
        replications, bool(equal_tailed), given.values[0], triangle[0, 0] * size, robust.standard_errors[0], halvings
    )
    statistic, pvalue = curve.test(np.linalg.solve(triangle.T, given.gap) / size)
    q = len(root)
    notes = _cautions(SizeCheck(scores, covariance, fitted.meat), root)
    units = count(cells.groups, "row" if cells.codes is None else "cluster")
    null = ", ".join(given.words)
    return WildBootstrap(
        pvalue, statistic / q, draws.reps, kind, draws.enumerated, null, notes, units, curve if q == 1 else None
    )


def _robust_sandwich(fit: Fit, covariance: Cluster | White, jacobian: Array) -> Sandwich:
    """The restrictions' covariance under the estimator that studentizes each replication."""
    is_own = type(fit.covariance) is type(covariance)
    whole = fit.inference.sandwich if is_own else sandwich_of(fit.equation.scores, covariance)
    robust = whole.transformed(jacobian)
    if robust.has_zero_variance.any():
        raise HypothesisError(
            "The wild bootstrap cannot test this: its robust variance is zero, as that of a singleton dummy is."
        )
    robust.require_invertible()
    return robust


def _cautions(fragility: SizeCheck, root: Array) -> tuple[str, ...]:
    units, kind = fragility.effective_units(root), fragility.covariance.units
    if units.min() < ONE_UNIT:
        warn(text := f"The estimate rests on about one of the {kind}, so no bootstrap test of it can be trusted.")
        return (text,)
    text = (
        f"The estimate rests on a few of the clusters (in effect {units.min():.1f}), so this test may reject too often "
        f"or too seldom. {fragility.advice()}"
    )
    return (text,) if fragility.defeats_bootstrap(units) else ()


def _resamplable(results: Results) -> Fit:
    fit, feature = fit_of(results, "wild_bootstrap"), "wild_bootstrap"
    fit.equation.require(
        feature, BOOTSTRAP_METHODS, "It is for OLS and WLS, 2SLS and LIML, which it estimates again in each draw."
    )
    fit.equation.refuse_perfect_fit(feature)
    fit.equation.rows.in_memory(feature)
    fit.covariance.require(
        feature, BOOTSTRAP_ERRORS, 'It resamples independent rows or clusters: fit with "HC1" or "cluster".'
    )
    return fit


def _draws(points: Array, groups: int, reps: int, seed: int | np.random.Generator | None) -> Draws:
    if not (isinstance(reps, Integral) and reps > 0):
        raise RobustregError(f"reps must be a positive whole number, not {reps!r}.")
    enumerated = groups < 64 and len(points) ** groups <= int(reps)
    start = copy.deepcopy(generator := np.random.default_rng(seed))
    if generator is seed:  # the caller's moves on, as if it had made the draws
        generator.bit_generator.state = type(generator.bit_generator)(generator.integers(2**63)).state
    return Draws(
        points, groups, len(points) ** groups if enumerated else int(reps), enumerated, partial(copy.deepcopy, start)
    )
