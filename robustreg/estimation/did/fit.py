"""A whole difference-in-differences: the sample, the cells' effects, and the covariance of their averages,

    V = f Σ_s (Σ_{i∈s} ψᵢ)(Σ_{i∈s} ψᵢ)′,

where s is a cluster and f a small-sample factor.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.caching import cached_property
from robustreg.data.periods import RepeatedRowsError
from robustreg.errors import DataError, EstimationError, RobustregError, WarningNote, listing
from robustreg.estimation.did.cells import Averages, CellEffects, Method
from robustreg.estimation.did.cohorts import Cohorts
from robustreg.estimation.did.design import Design
from robustreg.estimation.did.grouping import Grouping
from robustreg.estimation.did.scores import UsedUnits
from robustreg.estimation.options import FitOptions
from robustreg.formula.quoting import display
from robustreg.inference.state import Inference, TableText
from robustreg.roles import Role
from robustreg.sample.model_data import ModelData, Sample

_NO_SURVEY = (
    "Its standard errors do not allow for strata or a finite population. Give the model the sampling weights as "
    "weights=, and cluster on the primary sampling units with groups=. Ignoring strata is usually conservative."
)


@dataclass(frozen=True)
class DiDSpecification:
    """A difference-in-differences before it is fitted."""

    data: ModelData
    cohorts: Cohorts
    method: Method
    anticipation: int

    def fit(
        self,
        cov_type: str,
        small: bool | None,
        use_t: bool | None,
        cov_kwds: Mapping[str, object] | None,
        given: Mapping[str, object],
    ) -> DiDFit:
        options = self._options(cov_type, self.method.small if small is None else small, use_t, cov_kwds, given)
        try:
            sample = self.data.sample(options.covariance.needs)
        except RepeatedRowsError as error:
            raise DataError(
                f"{error} If the rows are members of the unit, such as people in a state, leave out unit=, give "
                "cohort=, and cluster with fit(groups=...)."
            ) from None
        cells = self.method.estimate(Design.of(sample, self.cohorts, self.anticipation))
        if not cells.sizes[cells.design.event >= 0].any():
            raise EstimationError(" ".join(["No treated cell can be estimated.", *cells.notes]))
        return DiDFit(self.method, sample, cells, options, small_leads=small is None or bool(small))

    def _options(
        self,
        cov_type: str,
        small: bool,
        use_t: bool | None,
        cov_kwds: Mapping[str, object] | None,
        given: Mapping[str, object],
    ) -> FitOptions:
        """The clusters are `groups`, or else the units, or else the rows."""
        if (name := str(cov_type).casefold()) not in ("cluster", "robust"):
            advice = _NO_SURVEY if name == "survey" else "For a small-sample factor and t tests, give small=True."
            raise RobustregError(f'DiD takes cov_type="cluster" or "robust", not {cov_type!r}. {advice}')
        if not isinstance(cov_kwds, Mapping | None):
            raise TypeError(f"cov_kwds must be a dict such as {{'groups': ...}}, not {type(cov_kwds).__name__}.")
        options = {option for option, value in [*given.items(), *(cov_kwds or {}).items()] if value is not None}
        if others := options - {"groups"}:
            raise TypeError(f"The only covariance option of DiD is groups=, not {listing(sorted(map(str, others)))}.")
        if not options:
            name = "cluster" if Role.UNIT in self.data.roles.given else "robust"
            return FitOptions.read(self.data, name, {}, small=small, use_t=use_t)
        if name == "robust":
            raise TypeError('cov_type="robust" takes no groups=. Use cov_type="cluster", which is the default.')
        return FitOptions.read(self.data, name, given, cov_kwds=cov_kwds, small=small, use_t=use_t)


@dataclass(frozen=True)
class DiDFit:
    """The effects of the cells, from which any averages follow without another fit."""

    method: Method
    sample: Sample
    cells: CellEffects
    options: FitOptions
    small_leads: bool
    """Whether the regression of the leads has its small-sample factor, which it does unless `small=False`."""

    @property
    def nobs(self) -> int:
        return int(np.count_nonzero(self.cells.used))

    @cached_property
    def used_sample(self) -> Sample:
        """The sample without the rows that no estimate uses."""
        rows, used = self.sample.rows.in_memory("DiD"), self.cells.design.positions[self.cells.used]
        kept = np.searchsorted(rows.positions(), used)
        rows = replace(rows, n=len(kept), kept=kept if rows.kept is None else rows.kept[kept])
        return replace(self.sample, rows=rows, size=len(kept))

    @cached_property
    def units(self) -> UsedUnits:
        return UsedUnits.of(self.cells)

    @cached_property
    def notes(self) -> list[str]:
        """What happened to the sample and the model."""
        return [*self.sample.notes, *self.cells.design.notes, *self.cells.notes]

    def inference(self, grouping: Grouping, title: str = "", remedies: tuple[str, ...] = ()) -> Inference:
        """Some averages of the effects, preceded by the leads if those are among them."""
        parts = grouping.averages(self.cells)
        covariance, use_t = self.options.covariance, self.options.use_t
        scores = self.units.scores(parts, [self._root_factor(cells) for cells, _ in parts], self.sample.roles.clusters)
        remedies += () if covariance.small else ("fit(small=True), which corrects part of that",)
        scores = replace(scores, advice=", or ".join(remedies))
        names = grouping.names(parts)
        text = TableText(
            display(self.sample.info.bound.formula.outcome),
            (title,) if title else (),
            (*self.notes, *grouping.notes(self.cells), *self._one_cluster_notes(parts, names.labels)),
        )
        effects = np.concatenate([averages.effects for _, averages in parts])
        use_t = covariance.small if use_t is None else use_t
        return Inference.from_scores(names, effects, scores, covariance, use_t=bool(use_t), text=text)

    def before_treatment(self) -> DiDFit:
        """The fit that tests the effects before treatment: this one, or the regression of the leads."""
        if self.cells.leads is None:
            return self
        covariance = replace(self.options.covariance, small=self.small_leads)
        return replace(self, cells=self.cells.leads, options=replace(self.options, covariance=covariance))

    def overall_influence_by_row(self) -> Array:
        """∂θ̂/∂y and ψ of the overall average, in each row of `used_sample`."""
        ((_, averages),) = Grouping().averages(self.cells)
        return self.units.by_row(averages)

    def _root_factor(self, cells: CellEffects) -> float:
        """What the scores are multiplied by, so that the leads have their own regression's factor in place of f."""
        if cells is self.cells:
            return 1.0
        own = self.before_treatment().units.factor if self.small_leads else 1.0
        return float(np.sqrt(own / (self.units.factor if self.options.covariance.small else 1.0)))

    def _one_cluster_notes(self, parts: Sequence[tuple[CellEffects, Averages]], names: Sequence[str]) -> list[str]:
        """A warning on the averages that include a cohort, or controls, whose noise the clusters cannot show."""
        design, is_alone = self.cells.design, self.units.clusters_by_cohort == 1
        affected, cohorts = [], set[int]()
        for _, averages in parts:
            cells = np.flatnonzero((averages.target >= 0) & (is_alone[design.cohort_of_cell] | is_alone[-1]))
            affected += np.isin(np.arange(len(averages)), averages.target[cells]).tolist()
            cohorts.update(design.cohort_of_cell[cells].tolist())
        if not cohorts:
            return []
        alone = [design.labels[design.cohorts[cohort]] for cohort in sorted(cohorts) if is_alone[cohort]]
        groups = [f"{'each of the cohorts' if len(alone) > 1 else 'cohort'} {listing(alone)}"] if alone else []
        groups += ["the never treated"] if is_alone[-1] else []
        text = (
            f"There is only one cluster in {' and in '.join(groups)}. The standard errors leave out the sampling "
            "variance of such a group, and are too small. Check whether the results hold without such a cohort."
        )
        caution = "the standard errors are too small, as a cohort or the control group is a single cluster"
        return [WarningNote(text, np.array(names)[affected], caution=caution)]
