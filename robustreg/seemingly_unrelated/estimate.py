"""`suest`: the estimates of several fits, with the covariance V = G/(G − 1) · Σ_g ψ_g ψ_g′.

Here ψ_g is the sum over cluster g of all the fits' influence functions, side by side.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from robustreg.coefficient_names import Component, equation_prefix
from robustreg.covariance.base import ESTIMATED, KNOWN
from robustreg.covariance.cluster import Cluster
from robustreg.covariance.heteroskedastic import White
from robustreg.errors import Note, RobustregError, WarningNote, listing, warn
from robustreg.estimation.comparability import CoefficientDefinitions, conflicts_between
from robustreg.estimation.equation import Method
from robustreg.estimation.fit import Fit
from robustreg.inference.estimates import Estimates, estimates_of
from robustreg.inference.names import Names
from robustreg.inference.state import Inference, TableText
from robustreg.results.base import Results, fit_of
from robustreg.roles import Values
from robustreg.seemingly_unrelated.clusters import INDEPENDENT_ROW_METHODS, clusters_of, non_nested_effects_notes
from robustreg.seemingly_unrelated.rows import frequencies_of, matched_rows
from robustreg.seemingly_unrelated.scores import joint_scores


def suest(
    fits: Mapping[str, Results] | Iterable[Results], *, groups: Values | Sequence[Values] | None = None
) -> Estimates:
    """The estimates of several fits with their joint robust or clustered covariance: Stata's `suest`.

    Parameters
    ----------
    fits : dict of Results, or list of Results
        The fits by name; those of a list are named m1, m2, and so on. Their models and weights may differ. Their rows
        are matched by their index labels, so the samples may overlap or not.
    groups : column name, Series, or a list of them, optional
        The cluster variables. The default is the clusters that all the fits share. If there are none, the rows are
        treated as independent, which is an error if a fit has clusters, fixed effects, or HAC or Conley errors.

    Returns
    -------
    Estimates
        The coefficients of all the fits, with names such as `[a]educ`. Tests use z and χ².

    Warns
    -----
    RobustregWarning
        If a coefficient's name has different meanings in the fits, because of an omitted column, another reference
        level or a transformation that depends on the sample; or if many fixed effects are not nested in the clusters.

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
    named = fits.items() if isinstance(fits, Mapping) else ((f"m{i}", fit) for i, fit in enumerate(fits, 1))
    by_name = {str(name): _supported_fit(fit) for name, fit in named}
    if not by_name:
        raise RobustregError("There are no fits. Give a list of them, or a dict by name.")
    rows = matched_rows(by_name)
    clusters = clusters_of(by_name, groups, rows)
    counts = None if clusters else frequencies_of(list(by_name.values()), rows)
    notes = (*_comparability_notes(by_name), *non_nested_effects_notes(by_name, clusters))
    inference = Inference.from_scores(
        _joint_names(by_name),
        np.concatenate([fit.inference.params for fit in by_name.values()]),
        joint_scores(list(by_name.values()), rows, clusters, counts),
        Cluster(groups="") if clusters else White(),
        use_t=False,
        text=TableText(above=(f"Simultaneous results for {listing(by_name)}",), notes=notes),
    )
    for note in inference.text.notes:
        if isinstance(note, WarningNote):
            warn(note)
    return estimates_of(inference)


def _supported_fit(results: Results) -> Fit:
    fit = fit_of(results, "suest")
    fit.equation.require(
        "suest", (*INDEPENDENT_ROW_METHODS, Method.GLS, Method.RANDOM_EFFECTS), "Its rows are not those of the data."
    )
    fit.equation.refuse_perfect_fit("suest")
    fit.equation.rows.in_memory("suest")
    fit.covariance.require("suest", (*ESTIMATED, KNOWN), "Fit with another covariance first.")
    return fit


def _joint_names(fits: Mapping[str, Fit]) -> Names:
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


def _comparability_notes(fits: Mapping[str, Fit]) -> list[str]:
    """Notes on coefficients that share a name but not a meaning. If only the constants differ, there is no warning."""
    notes: list[str] = []
    definitions = {name: CoefficientDefinitions.of(fit.equation) for name, fit in fits.items()}
    for conflict in conflicts_between(definitions):
        about = [equation_prefix(name) + label for name, label in conflict.coefficients]
        labels = dict.fromkeys(label for _, label in conflict.coefficients)
        only_constants = all(label == definitions[name].names.constant for name, label in conflict.coefficients)
        text = f"{conflict.cause}, so {listing(labels)} cannot be compared across the fits. {conflict.remedy}"
        notes.append(Note(text, about) if only_constants else WarningNote(text, about))
    effects = {
        name: sorted(label for term in fit.equation.sample.effects for label in term.names)
        for name, fit in fits.items()
    }
    if len(set(map(tuple, effects.values()))) > 1:
        each = listing(f"{' + '.join(labels) or 'none'} in {name}" for name, labels in effects.items())
        notes.append(f"The fits have different fixed effects, so their coefficients are of different models: {each}.")
    return notes
