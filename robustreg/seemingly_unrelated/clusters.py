"""The clusters of the joint covariance, and the fits that need some."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import (
    is_nested,
)
from robustreg.coefficient_names import equation_prefix
from robustreg.covariance.base import CLUSTERED, HOMOSKEDASTIC, INDEPENDENT
from robustreg.data.role_values import Roles
from robustreg.data.variables import kind_of
from robustreg.errors import DataError, EstimationError, WarningNote, listing
from robustreg.estimation.equation import Method
from robustreg.estimation.fit import Fit
from robustreg.roles import Role, Values, VariableKey
from robustreg.seemingly_unrelated.rows import positions_of

INDEPENDENT_ROW_METHODS = (Method.LEAST_SQUARES, Method.CONSTRAINED, Method.FEASIBLE, Method.K_CLASS, Method.GMM)
_MAX_OMITTED_FACTOR = 1.1
"""The largest degrees-of-freedom correction for fixed effects that may be omitted without a warning."""


def clusters_of(fits: Mapping[str, Fit], groups: Values | Sequence[Values] | None, rows: Array) -> dict[str, Array]:
    """The codes of each cluster variable, fit after fit. The dict is empty if the rows are independent."""
    samples = [fit.equation.sample for fit in fits.values()]
    roles = [
        sample.roles if groups is None else Roles.of({Role.CLUSTER: groups}, sample.data.table) for sample in samples
    ]
    if groups is None and not all(
        fit.covariance.dependence == CLUSTERED and fit_roles.clusters.keys() == roles[0].clusters.keys()
        for fit, fit_roles in zip(fits.values(), roles, strict=True)
    ):
        for name, fit in fits.items():
            _require_independent(name, fit)
        return {}
    clusters = {}
    for name, key in roles[0].clusters.items():
        first, *others = (
            _cluster_labels(fit, fit_roles, key) for fit, fit_roles in zip(fits.values(), roles, strict=True)
        )
        if len({kind_of(labels.infer_objects().array) for labels in (first, *others)}) > 1:
            raise DataError(f"{name} has labels of different types in the fits, so none would match. Give it one type.")
        clusters[name] = codes = pd.factorize(first.append(others))[0]
        if not is_nested(rows, codes):
            raise DataError(f"The fits put the same row in different clusters of {name}. Name one column as groups=.")
    return clusters


def _require_independent(name: str, fit: Fit) -> None:
    equation = fit.equation
    if fit.covariance.dependence not in (HOMOSKEDASTIC, INDEPENDENT) and fit.covariance.exact_scale is None:
        cause = f"allows {fit.covariance.dependence.description}"
    elif equation.whitening.effects is not None or equation.method not in INDEPENDENT_ROW_METHODS:
        cause = "has fixed effects" if equation.whitening.effects else f"is {equation.method.value}"
    else:
        return
    raise EstimationError(f"The fit {name} {cause}, so suest cannot assume independent rows. Give it groups=.")


def _cluster_labels(fit: Fit, roles: Roles, key: VariableKey) -> pd.Index:
    at = positions_of(fit)
    variable = roles.given[key].labels_for_sample(fit.equation.sample.data.table, at)
    if (codes := variable.codes[at]).min() < 0:
        raise DataError(f"{roles.names[key]} is missing in rows of a fit's sample. Fit without those rows.")
    if (blocks := fit.equation.whitening.blocks) is not None and not is_nested(blocks, codes):
        fit.equation.scores.refuse_split_gls_blocks("clustering that splits a block of sigma")
    return pd.Index(np.asarray(variable.levels)).take(codes)


def non_nested_effects_notes(fits: Mapping[str, Fit], clusters: Mapping[str, Array]) -> list[str]:
    """A warning for each fit whose fixed effects are not nested in the clusters, and have many levels.

    With L such levels the residuals are too small, and CR1 corrects the variance by about (n − 1)/(n − L). The joint
    covariance has no such factor.
    """
    notes: list[str] = []
    end = 0
    for name, fit in fits.items():
        rows, effects = fit.equation.rows.in_memory("suest"), fit.equation.whitening.effects
        start, end = end, end + rows.n
        if effects is None:
            continue
        non_nested = [
            i
            for i, term in enumerate(effects.terms)
            if not any(is_nested(rows.whole()[term.key], codes[start:end]) for codes in clusters.values())
        ]
        factor = (fit.equation.nobs - 1) / (fit.equation.nobs - effects.rank_of(non_nested))
        if non_nested and factor > _MAX_OMITTED_FACTOR:
            keys = {effects.terms[i].key for i in non_nested}
            terms = [term.names[0] for term in fit.equation.sample.effects if term.key in keys]
            text = (
                f"The fixed effects of {name} ({listing(terms)}) are not nested in the clusters, and suest makes no "
                f"correction for their degrees of freedom. Its standard errors may be {1 - factor**-0.5:.0%} too "
                "small. Use groups= that contain the fixed effects, or fit one regression with interactions."
            )
            notes.append(WarningNote(text, (equation_prefix(name) + label for label in fit.inference.names.labels)))
    return notes
