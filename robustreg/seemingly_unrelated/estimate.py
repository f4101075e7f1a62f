"""`suest`: the estimates of several fits, with the covariance V = G/(G − 1) · Σ_g ψ_g ψ_g′.

Here ψ_g is the sum over cluster g of all the fits' influence functions, side by side. Fits that share a HAC
covariance get V = Σₛₜ K(|s − t|) ψₛψₜ′ instead, where ψₜ is the sum over period t. Fits that share a survey
design get its linearized covariance.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.coefficient_names import Component, equation_prefix
from robustreg.covariance.base import Covariance
from robustreg.covariance.cluster import Cluster
from robustreg.covariance.heteroskedastic import White
from robustreg.covariance.layout import SampleLayout
from robustreg.covariance.serial import NeweyWest
from robustreg.covariance.survey import Survey
from robustreg.errors import EstimationError, Note, RobustregError, WarningNote, listing, warn
from robustreg.estimation.comparability import CoefficientDefinitions, conflicts_between
from robustreg.inference.estimates import Estimates, estimates_of, inherited_notes_of
from robustreg.inference.names import Names
from robustreg.inference.state import Inference, TableText
from robustreg.inference.titled import with_titles
from robustreg.results.base import Results
from robustreg.results.did import DiDResults
from robustreg.roles import Role, Values
from robustreg.seemingly_unrelated.clusters import clusters_of
from robustreg.seemingly_unrelated.member import Member
from robustreg.seemingly_unrelated.notes import (
    common_period_notes,
    correction_notes,
    dropped_correlation_notes,
    non_nested_effects_notes,
)
from robustreg.seemingly_unrelated.periods import joint_hac
from robustreg.seemingly_unrelated.rows import MatchedRows, frequencies_of
from robustreg.seemingly_unrelated.scores import joint_layout, joint_scores
from robustreg.seemingly_unrelated.surveys import shared_design


def suest(
    fits: Mapping[Any, Results | DiDResults] | Iterable[Results | DiDResults],
    *,
    groups: Values | Sequence[Values] | None = None,
) -> Estimates:
    """The estimates of several fits with their joint robust, clustered, HAC or survey covariance: Stata's `suest`.

    Parameters
    ----------
    fits : Fits, dict of Results, or list of Results
        The fits by name; those of a list are named m1, m2, and so on. Their models and weights may differ. Their rows
        are matched by their index labels, so the samples may overlap or not. A `DiD` fit contributes its `ATT`.
    groups : column name, Series, or a list of them, optional
        The cluster variables. The default is the clusters that all the fits share, or the HAC or Driscoll-Kraay
        covariance that they share. If they share neither, the rows are treated as independent, which is an error if a
        fit has clusters, fixed effects, or HAC or Conley standard errors. Survey fits keep their design, and take no
        `groups`.

    Returns
    -------
    Estimates
        The coefficients of all the fits, with names such as `[a]educ`. Tests use z and χ², or t and the adjusted F
        after survey fits. In a hypothesis, a bare name such as `educ` stands for that coefficient of every fit.

    Warns
    -----
    RobustregWarning
        If a coefficient's name has different meanings in the fits, because of an omitted column, another reference
        level or a transformation that depends on the sample; if many fixed effects are not nested in the clusters; if
        `groups` leave out a correlation that a fit allows; or if the fits are of different units in the same periods,
        and nothing links them.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import robustreg as rr
    >>> data = pd.DataFrame({"x": np.arange(40.0), "y": np.sin(np.arange(40)), "z": np.cos(np.arange(40))})
    >>> both = rr.suest({name: rr.OLS.from_formula(f"{name} ~ x", data).fit() for name in "yz"})
    >>> both.wald_test("[y]x = [z]x").distribution
    'chi2'
    """
    if isinstance(fits, Results) or not isinstance(fits, Iterable):
        raise TypeError("suest takes a list of fits, or a dict of them by name.")
    results = {str(name): fit for name, fit in with_titles(fits, "m{}")}
    by_name = {name: Member.of(fit) for name, fit in results.items()}
    if not by_name:
        raise RobustregError("There are no fits. Give a list of them, or a dict by name.")
    rows = MatchedRows.of(by_name)
    joint = _joint_covariance(by_name, rows, groups)
    notes = [*_comparability_notes(by_name), *joint.notes]
    for name, fit in results.items():
        labels = [equation_prefix(name) + label for label in by_name[name].inference.names.labels]
        notes += inherited_notes_of(fit, np.eye(len(labels)), labels)
    inference = Inference.from_scores(
        _joint_names(by_name),
        np.concatenate([fit.inference.params for fit in by_name.values()]),
        joint_scores(list(by_name.values()), rows, joint.layout, joint.counts),
        joint.covariance,
        use_t=isinstance(joint.covariance, Survey),
        text=TableText(above=(f"Simultaneous results for {listing(by_name)}",), notes=tuple(notes)),
    )
    notes = [*inference.text.notes, *correction_notes(by_name, inference.sandwich.standard_errors)]
    inference = replace(inference, text=replace(inference.text, notes=tuple(notes)))
    for note in inference.text.notes:
        if isinstance(note, WarningNote):
            warn(note)
    return estimates_of(inference)


class _JointCovariance(NamedTuple):
    covariance: Covariance
    layout: SampleLayout
    notes: Sequence[str] = ()
    counts: Array | None = None


def _joint_covariance(
    fits: Mapping[str, Member], rows: MatchedRows, groups: Values | Sequence[Values] | None
) -> _JointCovariance:
    """The survey or HAC covariance that the fits share; or else a clustered or robust one."""
    if any(isinstance(fit.covariance, Survey) for fit in fits.values()):
        if groups is not None:
            raise EstimationError("suest uses the PSUs and strata of survey fits, so leave out groups=.")
        survey, layout = shared_design(fits, rows)
        psus = survey.design(layout).psus
        notes = non_nested_effects_notes(fits, rows, {} if psus is None else {"PSU": psus})
        return _JointCovariance(survey, layout, notes)
    if groups is None and (hac := joint_hac(fits, rows)) is not None:
        layout = joint_layout(rows.size, hac.units)
        timed = layout.rows.in_memory("suest").with_values({Role.TIME: hac.periods})
        period = next(iter(fits.values())).sample.layout.period
        notes = hac.notes + non_nested_effects_notes(fits, rows, {})
        notes += common_period_notes(fits, rows, hac.units) if isinstance(hac.covariance, NeweyWest) else []
        return _JointCovariance(hac.covariance, replace(layout, rows=timed, time=Role.TIME, period=period), notes)
    clusters = clusters_of(fits, groups, rows)
    notes = non_nested_effects_notes(fits, rows, clusters)
    notes += [] if groups is None else dropped_correlation_notes(fits, rows, clusters)
    notes += common_period_notes(fits, rows, clusters)
    if clusters:
        return _JointCovariance(Cluster(groups=""), joint_layout(rows.size, clusters), notes)
    return _JointCovariance(White(), joint_layout(rows.size, {}), notes, frequencies_of(list(fits.values()), rows))


def _joint_names(fits: Mapping[str, Member]) -> Names:
    prefixed = [(equation_prefix(name), fit.inference.names) for name, fit in fits.items()]
    return Names(
        tuple(prefix + label for prefix, names in prefixed for label in names.labels),
        tuple(prefix + term for prefix, names in prefixed for term in names.terms),
        tuple((prefix + label, prefix + term) for prefix, names in prefixed for label, term in names.omitted),
        tuple(prefix + label for prefix, names in prefixed for label in names.listed),
        {
            prefix + label: (Component(prefix), *components)
            for prefix, names in prefixed
            for label, components in names.identities.items()
        },
    )


def _comparability_notes(fits: Mapping[str, Member]) -> list[str]:
    """Notes on coefficients that share a name but not a meaning. If only the constants differ, there is no warning."""
    notes: list[str] = []
    definitions = {name: CoefficientDefinitions.of(fit.equation) for name, fit in fits.items() if fit.equation}
    for conflict in conflicts_between(definitions):
        about = [equation_prefix(name) + label for name, label in conflict.coefficients]
        labels = dict.fromkeys(label for _, label in conflict.coefficients)
        only_constants = all(label == definitions[name].names.constant for name, label in conflict.coefficients)
        text = f"{conflict.cause}, so {listing(labels)} cannot be compared across the fits. {conflict.remedy}"
        kind = Note if only_constants else WarningNote
        notes.append(kind(text, about, caution="the coefficient has different meanings in the equations"))
    effects = {
        name: sorted(label for term in fit.sample.effects for label in term.names)
        for name, fit in fits.items()
        if fit.equation
    }
    if len(set(map(tuple, effects.values()))) > 1:
        each = listing(f"{' + '.join(labels) or 'none'} in {name}" for name, labels in effects.items())
        notes.append(
            f"The fits have different fixed effects, so their coefficients belong to different models: {each}."
        )
    return notes
